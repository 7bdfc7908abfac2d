"""The options that say how to read a file."""

from __future__ import annotations

import argparse
from typing import Any

from lmte.cli.protocols import handling_from
from lmte.cli.values import assignments
from lmte.errors import DataError
from lmte.readers.dispatch import KINDS as FILE_KINDS


def data_options(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("data")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", help="a CSV, TSV, xlsx, xls, ods or MARK .inp file")
    source.add_argument("--example", choices=["mantella"], help="built-in data, in place of a file")
    group.add_argument("--kind", choices=FILE_KINDS, help="what the file holds, if that is not plain")
    group.add_argument(
        "--groups",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="NAMES",
        help="columns that make groups; for .inp, the groups' names",
    )
    group.add_argument(
        "--column",
        action="append",
        metavar="ROLE=NAME",
        help="the column for a role, such as id=pit_tag; ROLE=none for no column; may be repeated",
    )
    group.add_argument(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="keep only these rows: species=PELE, plot=1,2, 'sex!=U' or 'date>=2024-05-01'; may be repeated",
    )
    group.add_argument(
        "--surveys", metavar="FILE", help="for capture records, a table of the days sampled and their effort"
    )
    group.add_argument(
        "--gap", type=float, metavar="DAYS", help="dates further apart than this start a new period"
    )
    group.add_argument(
        "--time-unit", type=float, metavar="DAYS", help="take the intervals from the dates, in this unit"
    )
    order = group.add_mutually_exclusive_group()
    order.add_argument(
        "--day-first", dest="dayfirst", action="store_const", const=True, help="01/02/2024 is in February"
    )
    order.add_argument(
        "--month-first", dest="dayfirst", action="store_const", const=False, help="01/02/2024 is in January"
    )
    order.add_argument(
        "--year-first", dest="yearfirst", action="store_const", const=True, help="24-04-03 is in 2024"
    )
    group.add_argument("--encoding", help="of a text file, such as cp1250")
    group.add_argument("--sheet", help="of a workbook")


def reading_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """What `lmte.read` takes, besides the source and the design."""
    names = (
        "kind",
        "groups",
        "gap",
        "time_unit",
        "dayfirst",
        "yearfirst",
        "encoding",
        "sheet",
        "where",
        "surveys",
    )
    columns: dict[str, str | None] = {}
    for role, name in assignments(options.column, "--column", "ROLE=NAME, such as id=pit_tag"):
        if role in columns:
            raise DataError(f"--column names {role} twice. Give each role one column.")
        columns[role] = None if name.strip().lower() in ("", "none") else name.strip()
    return {name: getattr(options, name) for name in names} | {"columns": columns} | handling_from(options)
