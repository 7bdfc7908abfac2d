"""Find the hidden cells, merged cells and uncalculated formulas of a sheet, which its values do not show."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from lmte.readers.io.error_cells import ErrorCells
from lmte.readers.io.limits import require_size
from lmte.readers.table.grid import MergedRange

_TRUE = ("1", "true")


@dataclass
class SheetMarkup:
    """The hidden, merged and uncalculated cells of a sheet. Rows count from 1, and columns from 0."""

    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    merged: list[MergedRange] = field(default_factory=list)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)
    doubtful: list[tuple[int, int]] = field(default_factory=list)  # formulas with a suspect 0
    errors: ErrorCells = field(default_factory=dict)  # those that the sheet's values give as blanks


def xlsx_markup(archive: zipfile.ZipFile, title: str) -> SheetMarkup:
    """Read the markup of one sheet from the XML of an .xlsx file."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link = next(_attributes(page)["id"] for page in book.iterfind(".//{*}sheet") if page.get("name") == title)
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    markup, stored, number = SheetMarkup(), {}, 0
    for tag, element in _elements(archive, posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")):
        if tag == "row":
            number = int(element.get("r", number + 1))
            if element.get("hidden") in _TRUE:
                markup.hidden_rows.append(range(number, number + 1))
            for j, cell in enumerate(element):
                if cell.find("{*}f") is not None:
                    position = _cell_position(cell.attrib["r"]) if "r" in cell.attrib else (number, j)
                    # A formula that gives an empty text has been calculated.
                    stored[position] = cell.findtext("{*}v") or ("text" if cell.get("t") == "str" else "")
            element.clear()
        elif tag == "col" and element.get("hidden") in _TRUE:
            markup.hidden_columns.append(range(int(element.attrib["min"]) - 1, int(element.attrib["max"])))
        elif tag == "mergeCell" and ":" in element.attrib["ref"]:
            (top, left), (bottom, right) = map(_cell_position, element.attrib["ref"].split(":"))
            markup.merged.append(MergedRange(range(top, bottom + 1), range(left, right + 1)))
    # A spreadsheet that calculates a workbook drops this request when it saves.
    pending = any(entry.get("fullCalcOnLoad") in _TRUE for entry in book.iterfind("{*}calcPr"))
    placeholders = ("", "0") if pending and set(stored.values()) <= {"", "0"} else ("",)
    markup.uncalculated = [cell for cell, value in stored.items() if value in placeholders]
    zeros = [cell for cell, value in stored.items() if value == "0"]
    markup.doubtful = zeros if pending and "0" not in placeholders else []
    return markup


def ods_markup(archive: zipfile.ZipFile) -> dict[str, SheetMarkup]:
    """Read the markup of every sheet, by its title, from the XML of an .ods file."""
    markups, markup, number, column, width = {}, SheetMarkup(), 1, 0, 0
    for tag, element in _elements(archive, "content.xml"):
        attributes = _attributes(element) if tag.startswith("table") else {}
        hidden = attributes.get("visibility", "visible") != "visible"
        if tag == "table-column":
            run = range(column, column := column + int(attributes.get("number-columns-repeated", 1)))
            if hidden:
                markup.hidden_columns.append(run)
        elif tag == "table-row":
            run = range(number, number := number + int(attributes.get("number-rows-repeated", 1)))
            if hidden:
                markup.hidden_rows.append(run)
            filled, errors = _ods_row(element, run.start, markup)
            if filled:
                width = max(width, filled)
                require_size(cells=width * run[-1], rows=run[-1], columns=width)
            markup.errors |= {(n, j): text for span, text in errors for j in span for n in run}
            element.clear()
        elif tag == "table":
            markups[attributes["name"]] = markup
            markup, number, column, width = SheetMarkup(), 1, 0, 0
    return markups


def _ods_row(
    row: ElementTree.Element, number: int, markup: SheetMarkup
) -> tuple[int, list[tuple[range, str]]]:
    """Add a row's merged and uncalculated cells to `markup`.

    Return its width up to the last value, and the columns and the text of each error in it.
    """
    j, filled, errors = 0, 0, []
    for cell in row:
        attributes = _attributes(cell)
        down, across = (int(attributes.get(f"number-{what}-spanned", 1)) for what in ("rows", "columns"))
        if down * across > 1:
            markup.merged.append(MergedRange(range(number, number + down), range(j, j + across)))
        if "formula" in attributes and "value-type" not in attributes and len(cell) == 0:
            markup.uncalculated.append((number, j))
        span = range(j, j := j + int(attributes.get("number-columns-repeated", 1)))
        if any(name.endswith("}value-type") and value == "error" for name, value in cell.attrib.items()):
            errors.append((span, "".join(cell.itertext()).strip() or "#VALUE!"))
        filled = j if "value-type" in attributes or "formula" in attributes or len(cell) else filled
    return filled, errors


def _elements(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[str, ElementTree.Element]]:
    """Yield each element of an XML file in the archive, after its tag without the namespace."""
    with archive.open(name) as file:
        for _, element in ElementTree.iterparse(file):
            yield element.tag.rpartition("}")[2], element


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _cell_position(reference: str) -> tuple[int, int]:
    """Return the row number and column position of a cell reference: B3 is (3, 1)."""
    column = 0
    for letter in re.sub(r"[^A-Z]", "", reference):
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(re.sub(r"\D", "", reference)), column - 1
