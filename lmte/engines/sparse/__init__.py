"""Kernels enumerate the histories lazily into pi and A, and scipy.sparse computes the saddlepoint."""
