"""Parse dates as people type them, deciding the order of day, month and year for a column as a whole."""

from __future__ import annotations

import datetime
import re
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lmte.errors import DataError
from lmte.readers.table.grid import Column, cell_texts
from lmte.readers.table.notes import Notes
from lmte.readers.table.read_options import ReadOptions
from lmte.readers.table.remedies import remedy
from lmte.readers.table.vocabulary import unaccented

# English, German, French, Spanish, Italian, Portuguese and Dutch. The start of a name stands for it.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari i",
    "february februar fevrier febrero febbraio fevereiro februari ii",
    "march marz mrz mars marzo marco maart mrt iii",
    "april avril abril aprile iv",
    "may mai mayo maggio maio mei v",
    "june juni juin junio giugno junho vi",
    "july juli juillet julio luglio julho vii",
    "august aout agosto augustus viii",
    "september septembre septiembre settembre setembro ix",
    "october oktober octobre octubre ottobre outubro x",
    "november novembre noviembre novembro xi",
    "december dezember decembre diciembre dicembre dezembro xii",
)
_WEEKDAYS = (
    "monday montag lundi lunes lunedi segunda maandag",
    "tuesday dienstag mardi martes martedi terca dinsdag",
    "wednesday weds mittwoch mercredi miercoles mercoledi quarta woensdag",
    "thursday donnerstag jeudi jueves giovedi quinta donderdag",
    "friday freitag vendredi viernes venerdi sexta vrijdag",
    "saturday samstag samedi sabado sabato zaterdag",
    "sunday sonntag dimanche domingo domenica zondag",
)
_JOINING = {"st", "nd", "rd", "th", "er", "of", "de", "the", "at", "den", "le", "feira", "年", "月", "日"}
_TIME = re.compile(
    r"""(?:T|\b) \d{1,2}[:h]\d\d (?::\d\d(?:[.,]\d+)?)?           # 07:30:15.5
        (?:\s?[aApP]\.?[mM]\.?)? (?:\s?(?:Z|UTC|GMT|[A-Z]{1,3}T)\b)?  # PM EST
        (?:\s?[-+]\d\d:?(?:\d\d)?$)?                                # +02:00
      | (?:(?<=\d{4}[\s,]) | (?<=[-/.]\d\d[\sT])) \d{1,2}\.\d\d (?:\.\d\d)?$  # 7.30, after the date
    """,
    re.VERBOSE,
)
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
_ORDERS = {"dmy": remedy(dayfirst=True), "mdy": remedy(dayfirst=False), "ymd": remedy(yearfirst=True)}

DateByText = dict[str, datetime.date]


class _DateParts(NamedTuple):
    """The numbers and weekday in the text of a date, before their order is known."""

    numbers: tuple[str, ...]  # day, month and year, in the order in which they were written
    orders: tuple[str, ...]  # the orders of day, month and year that the text allows
    weekdays: frozenset[int] = frozenset()


def looks_like_date(cell: str) -> bool:
    """Return whether a cell is evidently a date, which a bare number is not."""
    if not 6 <= len(cell) <= 60 or cell.replace(".", "", 1).isdecimal():
        return False
    return any(_parse_date(cell, order) for order in _ORDERS)


def parse_dates(column: Column, options: ReadOptions) -> np.ndarray:
    """Parse a column of dates as day numbers, those of `datetime.date.toordinal`.

    Every order of day, month and year is tried, unless the user gave one. It is an error if none fits the
    whole column, or if two plausible ones give different dates.
    """
    options.notes.used |= {"dayfirst", "yearfirst"}
    cells = cell_texts(column)
    first_row = {cell: i for i, cell in reversed(list(enumerate(cells)))}
    stated = "ymd" if options.yearfirst else {True: "dmy", False: "mdy", None: None}[options.dayfirst]
    orders = [stated] if stated else _ORDERS
    tried = {order: {cell: _parse_date(cell, order) for cell in first_row} for order in orders}
    parsed = {order: {cell: date for cell, date in found.items() if date} for order, found in tried.items()}
    readings = {order: dates for order, dates in parsed.items() if len(dates) == len(first_row)}
    if not readings:
        found = min(tried.values(), key=lambda found: list(found.values()).count(None))
        i = min(first_row[cell] for cell, date in found.items() if date is None)
        order = f"order that {_ORDERS[stated]} gives" if stated else "order of the others"
        weekday = ", or not on that weekday" if (parts := _split_date(cells[i])) and parts.weekdays else ""
        year_may_lead = stated and all(_parse_date(cell, "ymd") for cell in first_row)
        other = ", or give --year-first" if year_may_lead else ""
        raise column.error(
            i, f"{cells[i]!r} is not a whole date in the {order}{weekday}. Write dates as 2024-05-31{other}."
        )
    chosen = _only_reading(column, first_row, _plausible(readings, column, options))
    _require_unconverted(column, first_row)
    options.notes.say(f"The dates run from {min(chosen.values())} to {max(chosen.values())}.")
    return np.array([chosen[cell].toordinal() for cell in cells])


def days_if_clear(column: Column, options: ReadOptions) -> np.ndarray | None:
    """Parse dates that are not needed, with no notes; or return None if they cannot be parsed."""
    try:
        return parse_dates(column, replace(options, notes=Notes()))
    except DataError:
        return None


def _plausible(
    readings: dict[str, DateByText], column: Column, options: ReadOptions
) -> dict[str, DateByText]:
    """Drop the orders that put a two-digit year in an implausible place.

    Such a year may come first or last, but days mistaken for years spread a study over decades. `readings`
    has the dates under each order that fits the column, such as "dmy". The year is not first if that makes
    the study over four times as long, or puts it in the future or before 1950.
    """
    others = {order: found for order, found in readings.items() if order != "ymd"}
    if "ymd" not in readings or readings["ymd"] in others.values() or (others and options.yearfirst is False):
        return others or readings
    cell = cell_texts(column)[0]
    date = readings["ymd"][cell]
    if not others:
        if not options.yearfirst:
            options.notes.assume(f"In {column}, the year was taken to come first: {cell!r} is {date}.")
        return readings
    span_ymd, span_other = _span(readings["ymd"]), min(map(_span, others.values()))
    today = datetime.date.today()
    others_are_past = all(max(reading.values()) <= today for reading in others.values())
    to_come = max(readings["ymd"].values()) > today and others_are_past
    if span_ymd > 4 * span_other or to_come or date.year < 1950:
        return others
    # Only with hyphens and digits alone is it common to put a short year first.
    if re.search(r"[A-Za-z]{3}\W*\d+$", cell) or (2 * span_ymd >= span_other and "-" not in cell):
        if len(others) == 1 or others["dmy"] == others["mdy"]:
            options.notes.assume(
                f"In {column}, the year was taken to come last: {cell!r} is "
                f"{next(iter(others.values()))[cell]}. If it is {date}, give yearfirst=True (--year-first)."
            )
        return others
    return readings


def _span(reading: DateByText) -> int:
    """Return the number of days from the first date to the last."""
    return (max(reading.values()) - min(reading.values())).days


def _only_reading(column: Column, first_row: dict[str, int], readings: dict[str, DateByText]) -> DateByText:
    """Return the dates on which all remaining orders agree, or raise an error that asks for the order."""
    one = next(iter(readings.values()))
    doubtful = [cell for cell in first_row if any(found[cell] != one[cell] for found in readings.values())]
    if not doubtful:
        return one
    cell = min(doubtful, key=first_row.__getitem__)
    choices = " or ".join(f"{_ORDERS[order]} for {found[cell]}" for order, found in readings.items())
    part, keyword = ("year", " or yearfirst=True") if "ymd" in readings else ("month", "")
    raise column.error(
        first_row[cell],
        f"in {cell!r} the day and the {part} could be swapped, and no other date settles it. Give {choices} "
        f"(in Python, dayfirst=True or False{keyword}), or write dates as 2024-05-31.",
        # Days that are taken for months spread a few days of sampling over a year.
        _ORDERS[min(readings, key=lambda order: _span(readings[order]))],
    )


def _require_unconverted(column: Column, first_row: dict[str, int]) -> None:
    """Refuse a column in which a spreadsheet seems to have swapped days and months.

    A spreadsheet set to the other order converts the dates that it can, wrongly, and leaves the rest as text.
    """
    parts = {cell: found for cell in first_row if (found := _split_date(cell))}
    converted = [cell for cell, found in parts.items() if len(found.numbers[0]) == 4]
    left = [cell for cell, found in parts.items() if "mdy" in found.orders and "dmy" in found.orders]
    swappable = converted and all(int(parts[cell].numbers[2]) <= 12 for cell in converted)
    if swappable and left and all(max(map(int, parts[cell].numbers[:2])) > 12 for cell in left):
        raise column.error(
            first_row[converted[0]],
            f"{converted[0]!r} stands beside dates such as {left[0]!r}, so a spreadsheet may have swapped "
            "its day and month. Check the dates, and write them all as 2024-05-31.",
        )


def _parse_date(text: str, order: str) -> datetime.date | None:
    """Parse a date in this order, or in the usual one if the text does not allow it. None if invalid."""
    if (parts := _split_date(text)) is None:
        return None
    field = dict(zip(order if order in parts.orders else parts.orders[0], parts.numbers))
    year_cannot_lead = order == "ymd" and order not in parts.orders and len(parts.orders) > 1
    if len(field["y"]) not in (2, 4) or year_cannot_lead:
        return None
    year = int(field["y"])
    if len(field["y"]) == 2:
        year += 2000 if 2000 + year <= datetime.date.today().year + 10 else 1900
    try:
        date = datetime.date(year, int(field["m"]), int(field["d"]))
    except ValueError:
        return None
    return date if not parts.weekdays or date.weekday() in parts.weekdays else None


@lru_cache(maxsize=4096)
def _split_date(text: str) -> _DateParts | None:
    """Split the text of a date, or a spreadsheet's serial number, into its parts. None if it is no date."""
    if re.fullmatch(r"[1-6]\d{4}([.,]\d+)?", text):
        text = str(_SPREADSHEET_EPOCH + datetime.timedelta(days=int(text[:5])))
    bare = unaccented(_TIME.sub(" ", text[:80], count=1)).casefold().strip()
    bare = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", bare)
    tokens = [token for token in re.findall(r"[0-9]+|[^\W\d_]+|[^\s\-/.,'()]", bare) if token not in _JOINING]
    numbers = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    if len(numbers) == 2 and words:
        # "mar." is a Tuesday in French and Spanish, but the month is the later word.
        word = next((word for word in reversed(words) if len(_meanings(word, _MONTHS, 3)) == 1), None)
        if word is None:
            return None
        words.remove(word)
        month = str(min(_meanings(word, _MONTHS, 3)) + 1)
        month_leads = word not in tokens[tokens.index(numbers[0]) :]
        numbers = [numbers[0], month, numbers[1]]
        orders: tuple[str, ...] = ("dmy",) if month_leads else ("dmy", "ymd")
    else:
        orders = ("dmy", "mdy", "ymd")
    weekdays = _meanings(words[0], _WEEKDAYS, 2) if words else frozenset()
    if len(numbers) != 3 or max(map(len, numbers)) > 4 or len(words) > bool(weekdays):
        return None
    if len(numbers[0]) == 4:
        orders = ("ymd",)
    elif len(numbers[2]) == 4:
        orders = tuple(order for order in orders if order != "ymd")
    return _DateParts(tuple(numbers), orders, weekdays)


def _meanings(word: str, table: tuple[str, ...], shortest: int) -> frozenset[int]:
    """Return the months or weekdays, from 0, that a word names in full, or else that it abbreviates.

    `table` has the names of each, and an abbreviation needs at least `shortest` letters.
    """
    whole = frozenset(n for n, names in enumerate(table) if word in names.split())
    started = (n for n, names in enumerate(table) if any(name.startswith(word) for name in names.split()))
    return whole or frozenset(started if len(word) >= shortest else ())
