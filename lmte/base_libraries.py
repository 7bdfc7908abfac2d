"""Import the large libraries first, while the collector of cycles is paused."""

from importlib import import_module

from lmte.collector import paused

with paused(lasting=True):
    for _name in ("pandas", "numba", "scipy.linalg", "scipy.sparse", "scipy.special"):
        import_module(_name)
