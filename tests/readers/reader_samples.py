"""Small data sets, and the same as text."""

import datetime
import io
from pathlib import Path

import pytest

from lmte import BatchCounts, Histories

CASES = Path(__file__).parent / "cases"
COUNTS = BatchCounts([10, 5, 8, 2], [[0, 4, 6, 3], [0, 0, 0, 1]], [2, 2])
SHEET = "period,occasion,marked,batch1,batch2\n1,1,10,,\n1,2,5,4,\n2,1,8,6,\n2,2,2,3,1\n"
ANIMALS = Histories(["0110", "1001", "1001", "0001"], [2, 2])
SINGLE = BatchCounts([9, 7, 5], [[0, 4, 2], [0, 0, 3], [0, 0, 0]], [1, 1, 1])
RECORDS = "id,date\nA,{1}\nA,{2}\nB,{0}\nB,{3}\nC,{0}\nC,{3}\nD,{3}\n"
DAYS = [
    datetime.date(2024, 5, 1),
    datetime.date(2024, 5, 2),
    datetime.date(2024, 6, 20),
    datetime.date(2024, 6, 21),
]


def workbook(change=None, **sheets):
    """An .xlsx file of these sheets. `change` is given the last one before it is saved."""
    book, content = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    if change:
        change(page)
    book.save(content)
    return content.getvalue()


def typed(text):
    """The rows of a CSV text, as a spreadsheet holds them."""
    return [
        [int(cell) if cell.isdigit() else cell or None for cell in line.split(",")] for line in text.split()
    ]
