"""Hold the input as a table of text, parse its cells, and give its columns their roles."""

from lmte.readers.table.grid import Column, Notes, Table, first_true, is_blank, listed
from lmte.readers.table.read_options import Options

__all__ = ["Column", "Notes", "Options", "Table", "first_true", "is_blank", "listed"]
