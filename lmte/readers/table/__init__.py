"""Hold the input as a table of text, parse its cells, and give its columns their roles."""

from lmte.readers.table.grid import Column, InputTable, first_true, is_blank, listed
from lmte.readers.table.notes import Notes
from lmte.readers.table.read_options import ReadOptions
from lmte.readers.table.remedies import ReadError, remedy

__all__ = [
    "Column",
    "InputTable",
    "Notes",
    "ReadError",
    "ReadOptions",
    "first_true",
    "is_blank",
    "listed",
    "remedy",
]
