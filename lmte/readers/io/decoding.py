"""Decode the bytes of a text file, detecting the encoding if none is given."""

from __future__ import annotations

import codecs
import re
import unicodedata

from lmte.errors import DataError
from lmte.readers.table import Notes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
# The five bytes that Windows-1252 leaves out keep their Latin-1 meaning, so that no two labels merge.
_WINDOWS = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_STRAY = re.compile("[\udc80-\udcff]")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－／", "0123456789.-/")
_SAMPLE = 2_000_000


def clean_text(text: str) -> str:
    """Normalise Unicode text, drop invisible characters, and turn full-width digits into ASCII."""
    if text.isascii():
        return text
    return _INVISIBLE.sub("", unicodedata.normalize("NFC", text)).translate(_FULL_WIDTH)


def decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    """Return a file's text, with every line ending as a newline."""
    notes.used.add("encoding")
    name = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if name is None and content[:4000].count(0) > len(content[:4000]) // 4:
        name = "utf-16-le" if content[1:4000:2].count(0) > content[:4000:2].count(0) else "utf-16-be"
    try:
        text = content.decode(name or "utf-8")
    except LookupError:
        raise DataError(
            f"The encoding {encoding!r} is not known. Give one such as 'cp1250' or 'utf-8'."
        ) from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        if name is not None:
            raise DataError(
                f"The file is not valid {name} at byte {start}. Give its true encoding."
            ) from None
        text = _not_utf8(content, start, notes)
    if "\0" in text:
        raise DataError("This is not a text file. Save the data as CSV or .xlsx.")
    return re.sub(r"\r+\n?", "\n", clean_text(text).replace("\x1a", ""))


def _not_utf8(content: bytes, first_fault: int, notes: Notes) -> str:
    """Decode invalid UTF-8 as Windows-1252: only the stray bytes, or else the whole file.

    Text in a code page is hardly ever valid UTF-8 by accident, so valid non-ASCII words show that the file is
    UTF-8 with a few stray bytes.
    """
    text = content.decode("utf-8", "surrogateescape")
    words = {word for word in re.split(r'[\s,;|"]+', text[:_SAMPLE]) if not word.isascii()}
    spoilt = sum(_STRAY.search(word) is not None for word in words)
    if content.startswith(codecs.BOM_UTF8) or 3 * (len(words) - spoilt) >= max(spoilt, 1):
        row = len(re.findall(rb"\r\n?|\n", content[:first_fault])) + 1
        notes.assume(
            f"The file is UTF-8 except for {_STRAY.subn('', text)[1]:,} byte(s), the first in row {row}, "
            "which were read as Windows-1252. Check that cell."
        )
        return text.translate({0xDC00 + b: character for b, character in _WINDOWS.items()})
    notes.assume(
        "The file is not UTF-8, and was read as Windows-1252. Counts do not depend on this; if labels look "
        "wrong, give the encoding (encoding= or --encoding, such as cp1250, cp1251 or mac-roman)."
    )
    return content.decode("latin-1").translate(_WINDOWS)
