"""Read data from the files that people keep them in."""

from lmte.readers.dispatch import read, understand

__all__ = ["read", "understand"]
