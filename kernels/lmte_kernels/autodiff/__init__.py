"""These kernels evaluate a recorded program, and differentiate it in reverse and forward mode."""
