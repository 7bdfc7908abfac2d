"""Hold the input as a table of text, parse its cells, and give its columns their roles."""

from lmte.readers.table.grid import Column, InputTable, Notes, first_true, is_blank, listed
from lmte.readers.table.read_options import ReadOptions

__all__ = ["Column", "InputTable", "Notes", "ReadOptions", "first_true", "is_blank", "listed"]
