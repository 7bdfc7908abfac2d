"""Field sheets that say which mark was given when: with `marked_red` and the like, or a column `colour`."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmte.data import BatchCounts, Design, columns_of
from lmte.data.batch import changed, ledger_of, total_catch
from lmte.data.ledger import CountError
from lmte.errors import DataError
from lmte.readers.batch.field_sheets import has_batch_columns
from lmte.readers.batch.sheet_rows import SHEET_ROLES, arrange_rows
from lmte.readers.table import Column, Options, Table, cells, is_blank, listed, roles
from lmte.readers.table.vocabulary import SPELLED, plain_name, suggests

JOINING = ("marked", "introduced", "remarked")
_PREFIXED = re.compile(r"(marked|introduced|re_?marked|lost)_(.+)")
# With this many wild animals in an average catch, an empty one more likely means that nobody sampled.
_SURE_CATCH = 10
# What a series counts: the name of an argument of BatchCounts, and the batch, or "" for unmarked animals.
CountKey = tuple[str, str]


class Series(NamedTuple):
    """Counts by column, and where they stand in the file."""

    values: np.ndarray
    blank: np.ndarray
    error: Callable[[int, str], DataError]


def tagged(column: Column, field: str, batch: str) -> Column:
    return replace(column, role=f"{field}:{batch}")


def keys_of(titles: list[str]) -> dict[int, CountKey]:
    """By position: the titles such as `marked_red`, and `red` itself. Empty unless some give a mark."""
    names = list(map(plain_name, titles))
    found = {i: match for i, name in enumerate(names) if (match := _PREFIXED.fullmatch(name))}
    given = {match[2] for match in found.values() if match[1] != "lost"}
    if given.isdisjoint(names):
        return {}
    spelt = {name: name for name in given} | dict(zip(names, titles))
    keys = {i: ("recaptured", titles[i]) for i, name in enumerate(names) if name in given}
    for i, match in found.items():
        if match[2] in given:
            field = {"lost": "lost_recaptured", "re_marked": "remarked"}.get(match[1], match[1])
            keys[i] = field, spelt[match[2]]
    return keys


def as_protocol_sheet(table: Table) -> Table | None:
    """The table with each column of a batch tagged, if its headings say which mark was given."""
    keys = keys_of([column.title for column in table.columns])
    columns = [tagged(column, *keys[i]) if i in keys else column for i, column in enumerate(table.columns)]
    return Table(columns) if keys else None


def as_other_sheet(table: Table, options: Options) -> Table | None:
    """A sheet that has not one batch for each period: it names its colours, has one mark, or has none."""
    marked, colours = table.having("marked"), table.having("batch")
    extra = [column for column in table.having(None) if column.name in JOINING]
    if colours and (extra or (marked and not _is_by_period(table, colours[0], marked[0]))):
        return _by_colour(table, colours[0], [*marked, *extra], options)
    again = [c for c in table.having(None, "count") if suggests(c.title, "recaptures") >= SPELLED]
    alone = len(again) == 1 and roles.holds_counts(again[0]) and not has_batch_columns(table)
    if colours or not (marked or extra) or not alone or table.having("type"):
        return None
    options.notes.say("There is one column of recaptures, so one mark was used throughout.")
    rest = table.without([*marked, *extra, *again])
    losses = [column for column in rest.columns if column.name == f"lost_{again[0].name}"]
    fields = [(column, column.role or column.name) for column in (*marked, *extra)]
    fields += [(again[0], "recaptured"), *((column, "lost_recaptured") for column in losses)]
    return Table(
        [*rest.without(losses).columns, *(tagged(column, field, "batch1") for column, field in fields)]
    )


def is_removal_sheet(table: Table, options: Options) -> bool:
    """Catches alone, with no marks."""
    catches = table.having("lost", "unmarked", "caught") if options.removal is True else table.having("lost")
    tallies = [c for c in catches if roles.holds_counts(c) and set(roles.sample(c)) - {"0", "1"}]
    marks = any(suggests(c.title, "recaptures") or c.role in ("marked", "batch") for c in table.columns)
    return bool(tallies) and not marks


def _is_by_period(table: Table, colours: Column, marked: Column) -> bool:
    periods = cells.filled_down(found[0]).cells if (found := table.having("period")) else range(len(table))
    pairs = {
        (period, plain_name(colour))
        for period, colour, count in zip(periods, colours.cells, marked.cells)
        if not is_blank(colour) and cells.plain_number(count) not in (None, "0")
    }
    return len(pairs) == len({period for period, _ in pairs}) == len({colour for _, colour in pairs})


def _by_colour(table: Table, colours: Column, joining: list[Column], options: Options) -> Table:
    """Each row's marked, introduced and re-marked animals have that row's colour."""
    labels, columns = cells.labels(colours, options.notes), []
    names = {plain_name(label): label for label in labels if label}
    for column in joining:
        for i, cell in enumerate(column.cells):
            if not labels[i] and cells.is_nonzero(cell):
                raise colours.error(i, f"the cell is blank. Name the mark of the {cell} in {column}.")
        for name in names.values():
            masked = [cell if label == name else "" for cell, label in zip(column.cells, labels)]
            columns.append(tagged(replace(column, cells=masked), column.role or column.name, name))
    for column in table.columns:
        if name := names.get(column.name.removeprefix("lost_").removeprefix("batch_"), ""):
            is_loss = column.name.startswith("lost_")
            columns.append(tagged(column, "lost_recaptured" if is_loss else "recaptured", name))
        elif column not in (colours, *joining):
            columns.append(column)
    return Table(columns)


def read_protocol_sheet(table: Table, options: Options) -> BatchCounts:
    rows = arrange_rows(table, options)
    table = rows.table
    row_of = dict(zip(rows.place.tolist(), range(len(table))))

    def series(column: Column, may_be_blank: bool) -> Series:
        blank = np.zeros(len(rows.period_of), dtype=bool)
        blank[rows.place] = np.array(list(map(is_blank, column.cells))) & ~rows.idle
        return Series(rows.counts(column, may_be_blank), blank, lambda c, why: column.error(row_of[c], why))

    found: dict[CountKey, Series] = {}
    for column in table.columns:
        field, is_tagged, batch = (column.role or "").partition(":")
        if is_tagged or field in ("unmarked", "lost"):
            if (field, batch) in found:
                raise DataError(f"{column.subject} counts what another column does. Keep one of them.")
            found[field, batch] = series(column, field != "unmarked")
        elif field == "marked" or column.name.startswith("lost_"):
            raise DataError(f"{column.subject} names no batch. Add its name, as in marked_red or lost_red.")
    captures = ("marked", "recaptured", "unmarked", "lost")
    caught = [counts.values for (field, _), counts in found.items() if field in captures]
    unlisted = rows.unlisted_catch(sum(caught, rows.counts(None)), options)
    covariates = [c for c in table.others(*SHEET_ROLES) if c.name and ":" not in (c.role or "")]
    counts = assembled(found, rows.design(covariates, options), rows.pooled, options, unlisted)
    return counts.totals() if options.kind == "pooled" else counts


def assembled(
    found: dict[CountKey, Series],
    design: Design,
    pooled: bool,
    options: Options,
    unlisted: np.ndarray | int = 0,
) -> BatchCounts:
    """`unlisted` are further unmarked releases."""
    width = design.n_periods if pooled else design.n_occasions
    nothing = Series(
        np.zeros(width, dtype=np.int64), np.ones(width, dtype=bool), lambda _, why: DataError(why)
    )
    names = list(dict.fromkeys(batch for _, batch in found if batch))

    def table(field: str, part: str = "values") -> np.ndarray:
        rows = [getattr(found.get((field, name), nothing), part) for name in names]
        return np.array(rows, dtype=getattr(nothing, part).dtype).reshape(len(names), width)

    marked, handling = table("marked"), options.handling()
    if handling.pop("remarked") and not table("remarked").any():
        # Where nobody was newly marked, a stated 0 still names the day's mark.
        handling["remarked"] = np.where(marked.any(axis=0), marked > 0, ~table("marked", "blank"))
    handling = {field: table(field) for field in ("lost_recaptured", "introduced", "remarked")} | handling
    try:
        counts = BatchCounts(
            marked,
            table("recaptured"),
            design,
            pooled=pooled,
            unmarked=found.get(("unmarked", ""), nothing).values + unlisted,
            lost=found.get(("lost", ""), nothing).values,
            names=names,
            **handling,
        )
    except CountError as error:
        field, k, column = error.cell
        raise found.get((field or "recaptured", names[k]), nothing).error(column, str(error)) from None
    possible = ledger_of(counts).in_use & (columns_of(counts).effort > 0)
    if (missing := table("recaptured", "blank") & possible).any():
        k, column = np.argwhere(missing)[0].tolist()
        if ("recaptured", names[k]) not in found:
            raise DataError(
                f"There are no counts for {names[k]!r}, which could have been recaptured. Add them."
            )
        raise found["recaptured", names[k]].error(column, f"the cell is blank {cells.MISSING_COUNT}")
    _doubt_empty_catches(counts, options)
    return counts


def _doubt_empty_catches(counts: BatchCounts, options: Options) -> None:
    columns, wild = columns_of(counts), counts.marked + counts.lost + counts.unmarked
    empty = np.flatnonzero(counts.introduced.any(axis=0) & (total_catch(counts) == 0) & (columns.effort > 0))
    if len(empty) and wild.mean() > _SURE_CATCH:
        places = listed(map(columns.place, empty.tolist()), between="; ")
        options.notes.assume(
            f"Animals were introduced, and none was caught, in {places}. That "
            "was taken for an empty catch. If nobody sampled, write yes in a column `skipped`."
        )


def by_period_if_it_is(counts: BatchCounts) -> BatchCounts:
    """With a batch for every period, empty ones too, if no mark is used in any other way."""
    period_of, periods = columns_of(counts).period_of, counts.design.n_periods
    used = [np.unique(period_of[row > 0]).tolist() for row in counts.given]
    if counts.introduced.any() or counts.remarked.any() or not used or any(len(when) > 1 for when in used):
        return counts
    name_of = {when[0]: name for when, name in zip(used, counts.names) if when}
    unused = [name for when, name in zip(used, counts.names) if not when]
    names = [name_of.get(k, f"batch{k + 1}") for k in range(periods)]
    if len(name_of) + len(unused) < len(used) or len(set(names)) < periods:
        return counts
    place = np.array([[k in when for when in used] for k in range(periods)], dtype=np.int64)
    tables = {"recaptured": place @ counts.recaptured, "lost_recaptured": place @ counts.lost_recaptured}
    return changed(counts, marked=counts.marked, names=names, introduced=None, remarked=None, **tables)
