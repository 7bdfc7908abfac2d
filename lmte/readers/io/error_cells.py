"""Find the cells of a binary Excel sheet that hold errors such as #REF!, which calamine gives as blanks."""

from __future__ import annotations

import io
import posixpath
import struct
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

# By row number from 1 and column position from 0.
ErrorCells = dict[tuple[int, int], str]

# The codes of errors and the types of records are those of Microsoft's specification [MS-XLSB].
_ERRORS = {
    0x00: "#NULL!",
    0x07: "#DIV/0!",
    0x0F: "#VALUE!",
    0x17: "#REF!",
    0x1D: "#NAME?",
    0x24: "#NUM!",
    0x2A: "#N/A",
}
_ROW, _ERROR_VALUE, _ERROR_FORMULA, _SHEET = 0, 3, 11, 156


def xls_errors(xlrd: Any, content: bytes) -> dict[str, ErrorCells]:
    """Return the errors in each sheet of an .xls file, by its title. `xlrd` is that library."""
    found: dict[str, ErrorCells] = {}
    for sheet in xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True).sheets():
        found[sheet.name] = {
            (i + 1, j): _ERRORS.get(sheet.cell_value(i, j), "#VALUE!")
            for i in range(sheet.nrows)
            for j, kind in enumerate(sheet.row_types(i))
            if kind == xlrd.XL_CELL_ERROR
        }
    return found


def xlsb_errors(archive: zipfile.ZipFile) -> dict[str, ErrorCells]:
    """Return the errors in each sheet of an .xlsb file, by its title."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    found = {}
    for kind, body in _records(archive.read("xl/workbook.bin")):
        if kind == _SHEET:
            link, rest = _wide_string(body[8:])
            if link in targets:
                name = posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/")
                found[_wide_string(rest)[0]] = _sheet_errors(archive.read(name))
    return found


def _sheet_errors(sheet: bytes) -> ErrorCells:
    errors, number = {}, 0
    for kind, body in _records(sheet):
        if kind == _ROW:
            number = struct.unpack_from("<I", body)[0] + 1
        elif kind in (_ERROR_VALUE, _ERROR_FORMULA):
            column, _, code = struct.unpack_from("<IIB", body)
            errors[number, column] = _ERRORS.get(code, "#VALUE!")
    return errors


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each record in a part of an .xlsb file."""
    stream = io.BytesIO(part)
    while stream.tell() < len(part):
        kind = _variable_integer(stream)
        yield kind, stream.read(_variable_integer(stream))


def _variable_integer(stream: io.BytesIO) -> int:
    """Read an integer of up to four bytes. Each holds seven bits, and its eighth says that more follow."""
    value = 0
    for shift in range(0, 28, 7):
        (byte,) = stream.read(1)
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value


def _wide_string(body: bytes) -> tuple[str, bytes]:
    """Return the text with which `body` starts, which is its length and then UTF-16, and what follows."""
    (length,) = struct.unpack_from("<i", body)
    end = 4 + 2 * max(length, 0)
    return body[4:end].decode("utf-16-le"), body[end:]
