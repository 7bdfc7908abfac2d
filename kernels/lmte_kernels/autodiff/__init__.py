"""The kernels here evaluate a recorded program, and differentiate it in reverse and forward mode."""
