"""Automatic differentiation: arithmetic is recorded on a tape, and kernels evaluate and differentiate it."""
