"""The kernels are Numba loops over plain arrays. They are internal to lmte, and import nothing of it."""
