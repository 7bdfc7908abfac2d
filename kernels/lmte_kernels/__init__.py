"""Numba loops over plain arrays. Internal to lmte, and imports nothing of it."""
