"""Declare and parse the options that say how to read a file, and how batch marks were or will be used."""

from __future__ import annotations

import argparse
import inspect
import re
from typing import Any

from lmte.cli.values import add_repeatable, assignments
from lmte.data.protocol import Protocol
from lmte.errors import DataError, ModelError
from lmte.readers import read
from lmte.readers.table.read_options import KINDS as FILE_KINDS
from lmte.readers.table.read_options import WITHIN


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that name a file and say how to read it."""
    group = parser.add_argument_group("data")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "file",
        nargs="*",
        default=[],
        help="a CSV, TSV, xlsx, xls, ods or MARK .inp file; several are read as one",
    )
    source.add_argument("--example", choices=["mantella"], help="built-in data, in place of a file")
    group.add_argument("--kind", choices=FILE_KINDS, help="what the file holds, if that is not plain")
    group.add_argument(
        "--groups",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="NAMES",
        help="columns that make groups; for .inp, the groups' names",
    )
    add_repeatable(
        group, "--column", "ROLE=NAME", "the column for a role, such as id=pit_tag; ROLE=none for no column"
    )
    add_repeatable(
        group,
        "--where",
        "COLUMN=VALUE",
        "keep only these rows: species=PELE, plot=1,2, 'sex!=U' or 'date>=2024-05-01'",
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
    group.add_argument("--states", metavar="NAME", help="the column that holds the state, such as the site")
    add_repeatable(group, "--unknown", "CODE", "of a capture whose state was not recorded")
    group.add_argument(
        "--within", choices=WITHIN, help="the state to take for an animal seen in two within a period"
    )
    for strata in ("rows", "columns"):
        group.add_argument(
            f"--pool-{strata}",
            type=_labels,
            metavar="1,1,2",
            help=f"of a stratified table: join the {strata} with the same label, or all; - leaves one out",
        )
    group.add_argument("--encoding", help="of a text file, such as cp1250")
    add_repeatable(group, "--sheet", "NAME", "of a workbook; all for every sheet with data")
    group.add_argument(
        "--case-sensitive", action="store_true", help="tags that differ only in case are different animals"
    )
    add_repeatable(
        group, "--empty", "TAG", "what stands for a tag on an occasion with no catch; none for nothing"
    )


def _labels(text: str) -> list[str | None] | str:
    """Parse the labels of strata, as `StratifiedCounts.pool` takes them."""
    return (
        text if text == "all" else [None if part.strip() == "-" else part.strip() for part in text.split(",")]
    )


def reading_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `lmte.read` that the options give.

    The intervals among them are still text, and `design_arguments` has their parsed form.
    """
    columns: dict[str, list[str | None]] = {}
    for role, name in assignments(options.column, "--column", "ROLE=NAME, such as id=pit_tag"):
        if role in columns and role != "date":
            raise DataError(f"--column names {role} twice. Give each role one column.")
        columns.setdefault(role, []).append(None if name.strip().lower() in ("", "none") else name.strip())
    trials = []
    for text in getattr(options, "retention_trial", None) or ():
        if not re.fullmatch(r"\d+/\d+(/\d*\.?\d+)?", text):
            raise DataError(f"--retention-trial is {text!r}. Write KEPT/FOLLOWED, such as 45/50.")
        trials.append([float(part) for part in text.split("/")])
    parameters = inspect.signature(read).parameters
    same_name = {name: value for name, value in vars(options).items() if name in parameters}
    empty = False if options.empty == ["none"] else options.empty
    return same_name | {"columns": columns, "retention_trial": trials, "empty": empty}


def add_protocol_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add the options that describe the use of batch marks, in real data or in a simulation."""
    group = parser.add_argument_group("batch marks")
    fates = group.add_mutually_exclusive_group()
    fates.add_argument(
        "--removal", action="store_true", help="of all that is caught, only the newly marked are released"
    )
    fates.add_argument(
        "--remove-recaptures",
        dest="removal",
        action="store_const",
        const="recaptures",
        help="no recapture is released",
    )
    fates.add_argument(
        "--remarking", action="store_true", help="a recapture gets the day's mark in place of its own"
    )
    if command not in ("simulate", "study"):
        group.add_argument("--misread", action="store_true", help="accept a count that exceeds its batch")
        add_repeatable(
            group,
            "--retention-trial",
            "KEPT/FOLLOWED",
            "marks after one unit of time; 45/50/3 is after three",
        )
        return
    group.add_argument(
        "--marks",
        nargs="+" if command == "study" else 1,
        metavar="RULE",
        help="period (the default), occasion, one, none, a number of colours, or names in turn: red,blue+pink"
        + ("; several to compare" if command == "study" else ""),
    )
    group.add_argument(
        "--every", choices=["period", "occasion"], default="period", help="how often the colours move on"
    )
    add_repeatable(
        group,
        "--introduce",
        "WHEN:MARK=N",
        "animals brought in marked, after a period or a period,occasion: 2,1:pink=5000",
    )
    if command == "study":
        group.add_argument(
            "--retention-trial", type=int, default=0, metavar="N", help="marks followed for one unit of time"
        )


def protocols_from(options: argparse.Namespace) -> Protocol | dict[str, Protocol]:
    """Return the marking protocol of a simulation, or several that are named by their marks."""
    introduced = []
    for text in options.introduce or ():
        if not (match := re.fullmatch(r"(\d+(?:,\d+)?):([^=]+)=(\d+)", text)):
            raise DataError(f"--introduce is {text!r}. Write PERIOD:MARK=N or PERIOD,OCCASION:MARK=N.")
        introduced.append((tuple(map(int, match[1].split(","))), match[2].strip(), int(match[3])))
    shared: dict[str, Any] = {name: getattr(options, name) for name in ("removal", "remarking", "every")}
    shared |= {"introduced": introduced, "retention_trial": getattr(options, "retention_trial", 0)}
    protocols = {text: Protocol(_marks(text), **shared) for text in options.marks or ["period"]}
    return protocols if len(protocols) > 1 else protocols.popitem()[1]


def _marks(text: str) -> Any:
    """Parse one rule of --marks, as `Protocol` takes it."""
    if text.isdecimal() or text in ("period", "occasion", "one", "none"):
        return int(text) if text.isdecimal() else text
    turns = [[name.strip() for name in turn.split("+")] for turn in text.split(",")]
    return [[name for name in turn if name not in ("", "none")] for turn in turns]


def confusable_from(entries: list[str]) -> list[tuple[str, Any]]:
    """Parse the entries of --confusable, as `lmte.Model` takes them."""
    pairs: list[tuple[str, Any]] = []
    for text in entries:
        if not (match := re.fullmatch(r"\s*([^=:]+?)\s*([=:])\s*([^=:]+?)\s*", text)):
            raise ModelError(
                f"--confusable is {text!r}. Write red=pink if each can be read as the other, or pink:red if "
                "pink can be read as red."
            )
        pairs.append((match[1], match[3] if match[2] == "=" else [match[3]]))
    return pairs
