"""Read field sheets that say which mark was given when, in columns such as `marked_red` or `colour`.

These allow any marking protocol: a mark may be reused, or given to introduced animals or to recaptures.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmte.data import BatchCounts, Design, calendar_of, columns_of
from lmte.data.accounts import CountError
from lmte.data.batch import accounts_of, changed, total_catch
from lmte.errors import DataError
from lmte.readers.batch.field_sheets import has_batch_columns
from lmte.readers.batch.same_day import releases_before_catch, with_skipped_before
from lmte.readers.batch.sheet_rows import SHEET_ROLES, arrange_rows
from lmte.readers.table import Column, InputTable, ReadOptions, cells, is_blank, listed, roles
from lmte.readers.table.vocabulary import SPELLED, plain_name, suggests

JOINING = ("marked", "introduced", "remarked")
_PREFIXED = re.compile(r"(marked|introduced|re_?marked|lost)_(.+)")
# With this many wild animals in an average catch, an empty one more likely means that nobody sampled.
_SURE_CATCH = 10
# What a series counts: the name of an argument of BatchCounts, and the batch, or "" for unmarked animals.
CountKey = tuple[str, str]


class CountSeries(NamedTuple):
    """One kind of count over the occasions or periods, with the means to place an error in the file."""

    values: np.ndarray
    blank: np.ndarray  # whether each count was left blank, and so read as 0
    error: Callable[[int, str], DataError]  # from the position of a count, and what is wrong with it

    def moved(self, origin: np.ndarray, is_kept: np.ndarray) -> CountSeries:
        """Return the series on other occasions. Each takes the count at its `origin` if it
        `is_kept`, or 0.
        """
        values, blank = self.values[origin] * is_kept, self.blank[origin] & is_kept
        return CountSeries(values, blank, lambda j, cause: self.error(origin[j], cause))


def with_batch_role(column: Column, field: str, batch: str) -> Column:
    """Return the column with a role such as "recaptured:red", which says what it counts of which batch."""
    return replace(column, role=f"{field}:{batch}")


def count_keys(headings: list[str]) -> dict[int, CountKey]:
    """Return what each heading such as `marked_red` or `red` counts, by its position.

    The result is empty unless some mark has both a heading that gives it and a heading for its recaptures.
    For example, ["day", "marked_red", "red"] gives {1: ("marked", "red"), 2: ("recaptured", "red")}.
    """
    names = list(map(plain_name, headings))
    found = {i: match for i, name in enumerate(names) if (match := _PREFIXED.fullmatch(name))}
    given = {match[2] for match in found.values() if match[1] != "lost"}
    if given.isdisjoint(names):
        return {}
    spelt = {name: name for name in given} | dict(zip(names, headings))
    keys = {i: ("recaptured", headings[i]) for i, name in enumerate(names) if name in given}
    for i, match in found.items():
        if match[2] in given:
            field = {"lost": "lost_recaptured", "re_marked": "remarked"}.get(match[1], match[1])
            keys[i] = field, spelt[match[2]]
    return keys


def as_protocol_sheet(table: InputTable) -> InputTable | None:
    """Return the table with the roles of its batches, if its headings say which mark was given."""
    keys = count_keys([column.heading for column in table.columns])
    columns = [with_batch_role(c, *keys[i]) if i in keys else c for i, c in enumerate(table.columns)]
    return InputTable(columns) if keys else None


def as_reused_mark_sheet(table: InputTable, options: ReadOptions) -> InputTable | None:
    """Return the table with the roles of its batches, if its marks do not change with the period.

    Such a sheet either names each row's colour, or has one mark throughout. For any other the result is None.
    """
    marked, colours = table.having("marked"), table.having("batch")
    extra = [column for column in table.having(None) if column.name in JOINING]
    if colours and (extra or (marked and not _is_by_period(table, colours[0], marked[0]))):
        return _by_colour(table, colours[0], [*marked, *extra], options)
    recaptured = [c for c in table.having(None, "count") if suggests(c.heading, "recaptures") >= SPELLED]
    alone = len(recaptured) == 1 and roles.holds_counts(recaptured[0]) and not has_batch_columns(table)
    if colours or not (marked or extra) or not alone or table.having("type"):
        return None
    options.notes.say("There is one column of recaptures, so one mark was used throughout.")
    rest = table.without([*marked, *extra, *recaptured])
    losses = [column for column in rest.columns if column.name == f"lost_{recaptured[0].name}"]
    fields = [(column, column.role or column.name) for column in (*marked, *extra)]
    fields += [(recaptured[0], "recaptured"), *((column, "lost_recaptured") for column in losses)]
    batch = [with_batch_role(column, field, "batch1") for column, field in fields]
    return InputTable([*rest.without(losses).columns, *batch])


def is_removal_sheet(table: InputTable, options: ReadOptions) -> bool:
    """Return whether a table has the catches of a removal study, with no marks."""
    catches = table.having("lost", "unmarked", "caught") if options.removal is True else table.having("lost")
    marks = any(suggests(c.heading, "recaptures") or c.role in ("marked", "batch") for c in table.columns)
    return not marks and any(roles.holds_counts(c) and not roles.is_binary(c) for c in catches)


def _is_by_period(table: InputTable, colours: Column, marked: Column) -> bool:
    """Return whether each period gave one colour, which no other period gave."""
    periods = cells.filled_down(found[0]).cells if (found := table.having("period")) else range(len(table))
    pairs = {
        (period, plain_name(colour))
        for period, colour, count in zip(periods, colours.cells, marked.cells)
        if not is_blank(colour) and cells.plain_number(count) not in (None, "0")
    }
    return len(pairs) == len({period for period, _ in pairs}) == len({colour for _, colour in pairs})


def _by_colour(table: InputTable, colours: Column, joining: list[Column], options: ReadOptions) -> InputTable:
    """Split each column of marked, introduced or re-marked animals by the colour named in its row.

    With red and blue in `colours`, a column `marked` becomes two, with the roles marked:red and marked:blue.
    Columns headed red or lost_red get their roles too.
    """
    labels, columns = cells.parse_labels(colours, options.notes), []
    names = {plain_name(label): label for label in labels if label}
    for column in joining:
        for i, cell in enumerate(column.cells):
            if not labels[i] and cells.is_nonzero(cell):
                raise colours.error(i, f"the cell is blank. Name the mark of the {cell} in {column}.")
        for name in names.values():
            masked = [cell if label == name else "" for cell, label in zip(column.cells, labels)]
            columns.append(with_batch_role(replace(column, cells=masked), column.role or column.name, name))
    for column in table.columns:
        if name := names.get(column.name.removeprefix("lost_").removeprefix("batch_"), ""):
            is_loss = column.name.startswith("lost_")
            columns.append(with_batch_role(column, "lost_recaptured" if is_loss else "recaptured", name))
        elif column not in (colours, *joining):
            columns.append(column)
    return InputTable(columns)


def read_protocol_sheet(table: InputTable, options: ReadOptions) -> BatchCounts:
    """Read a field sheet whose columns have the roles that `with_batch_role` gives."""
    rows = arrange_rows(table, options)
    table = rows.table
    row_of = dict(zip(rows.index.tolist(), range(len(table))))

    def series(column: Column, may_be_blank: bool) -> CountSeries:
        """Return a column of the sheet as counts by occasion or period, with 0 where it has no row."""
        blank = np.zeros(len(rows.period_of), dtype=bool)
        blank[rows.index] = np.array(list(map(is_blank, column.cells))) & ~rows.unsampled
        values = rows.counts(column, may_be_blank)
        return CountSeries(values, blank, lambda j, cause: column.error(row_of[j], cause))

    found: dict[CountKey, CountSeries] = {}
    for column in table.columns:
        field, has_batch, batch = (column.role or "").partition(":")
        if has_batch or field in ("unmarked", "lost"):
            if (field, batch) in found:
                raise DataError(f"{column.opening} counts what another column does. Keep one of them.")
            found[field, batch] = series(column, field != "unmarked")
        elif field == "marked" or column.name.startswith("lost_"):
            raise DataError(f"{column.opening} names no batch. Add its name, as in marked_red or lost_red.")
    captures = ("marked", "recaptured", "unmarked", "lost")
    caught = [counts.values for (field, _), counts in found.items() if field in captures]
    unlisted = rows.unlisted_catch(sum(caught, rows.counts(None)), options)
    covariates = [c for c in table.besides(*SHEET_ROLES) if c.name and ":" not in (c.role or "")]
    design = rows.design(covariates, options)
    # Numbered occasions follow lmte's convention, in which a release comes after the catch.
    has_days = table.having("date") or any(column.name == "day" for column in table.columns)
    if has_days and not rows.pooled and (before := _early_releases(found, design)).any():
        options.notes.assume(
            f"A batch is recaptured on the day of its release, so {before.sum()} release(s) were taken to "
            "come before that day's catch. Each has an occasion of its own, on which nobody sampled."
        )
        design, origin, is_new = with_skipped_before(design, before)
        kept = {"introduced": is_new | ~before[origin]}
        found = {key: counts.moved(origin, kept.get(key[0], ~is_new)) for key, counts in found.items()}
        unlisted = unlisted[origin] * ~is_new
    counts = assemble_counts(found, design, rows.pooled, options, unlisted)
    return counts.totals() if options.kind == "pooled" else counts


def _early_releases(found: dict[CountKey, CountSeries], design: Design) -> np.ndarray:
    """Return whether each occasion was sampled, and had animals introduced before its catch."""
    names = list(dict.fromkeys(batch for _, batch in found if batch))
    tables = {
        field: np.zeros((len(names), design.n_occasions), dtype=np.int64)
        for field in (*JOINING, "recaptured")
    }
    for (field, batch), counts in found.items():
        if field in tables:
            tables[field][names.index(batch)] = counts.values
    given = tables["marked"] + tables["remarked"]
    return (
        releases_before_catch(tables["introduced"], given, tables["recaptured"]) & calendar_of(design).sampled
    )


def assemble_counts(
    found: dict[CountKey, CountSeries],
    design: Design,
    pooled: bool,
    options: ReadOptions,
    unlisted: np.ndarray | int = 0,
) -> BatchCounts:
    """Make batch counts from the series found in a file, and place any error in that file.

    `unlisted` counts further animals that were released unmarked.
    """
    width = design.n_periods if pooled else design.n_occasions
    zeros, all_blank = np.zeros(width, dtype=np.int64), np.ones(width, dtype=bool)
    absent = CountSeries(zeros, all_blank, lambda _, why: DataError(why))
    names = list(dict.fromkeys(batch for _, batch in found if batch))

    def by_batch(field: str, part: str = "values") -> np.ndarray:
        """Stack the `values`, or the `blank` flags, of one kind of count, with a row for each batch."""
        rows = [getattr(found.get((field, name), absent), part) for name in names]
        return np.array(rows, dtype=getattr(absent, part).dtype).reshape(len(names), width)

    marked, handling = by_batch("marked"), options.batch_arguments()
    if handling.pop("remarked") and not by_batch("remarked").any():
        # Where nobody was newly marked, a stated 0 still names the day's mark.
        handling["remarked"] = np.where(marked.any(axis=0), marked > 0, ~by_batch("marked", "blank"))
    handling = {field: by_batch(field) for field in ("lost_recaptured", "introduced", "remarked")} | handling
    recaptured, lost = by_batch("recaptured"), found.get(("lost", ""), absent).values
    unmarked = found.get(("unmarked", ""), absent).values + unlisted
    try:
        counts = BatchCounts(
            marked, recaptured, design, pooled=pooled, unmarked=unmarked, lost=lost, names=names, **handling
        )
    except CountError as error:
        field, k, column = error.cell
        raise found.get((field or "recaptured", names[k]), absent).error(column, str(error)) from None
    possible = accounts_of(counts).in_use & (columns_of(counts).effort > 0)
    if (missing := by_batch("recaptured", "blank") & possible).any():
        k, column = np.argwhere(missing)[0].tolist()
        if ("recaptured", names[k]) not in found:
            raise DataError(
                f"There are no counts for {names[k]!r}, which could have been recaptured. Add them."
            )
        raise found["recaptured", names[k]].error(column, f"the cell is blank {cells.MISSING_COUNT}")
    _note_empty_catches(counts, options)
    return counts


def _note_empty_catches(counts: BatchCounts, options: ReadOptions) -> None:
    """Warn of an occasion with introductions and no catch, on which perhaps nobody sampled."""
    columns, wild = columns_of(counts), counts.marked + counts.lost + counts.unmarked
    empty = np.flatnonzero(counts.introduced.any(axis=0) & (total_catch(counts) == 0) & (columns.effort > 0))
    if len(empty) and wild.mean() > _SURE_CATCH:
        places = listed(map(columns.place, empty.tolist()), between="; ")
        options.notes.assume(
            f"Animals were introduced, and none was caught, in {places}. That was taken for an empty catch. "
            "If nobody sampled, write yes in a column `skipped`."
        )


def as_period_batches(counts: BatchCounts) -> BatchCounts:
    """Give every period a batch, even an empty one, if each mark belongs to a single period."""
    period_of, periods = columns_of(counts).period_of, counts.design.n_periods
    used = [np.unique(period_of[row > 0]).tolist() for row in counts.given]
    if counts.introduced.any() or counts.remarked.any() or not used or any(len(when) > 1 for when in used):
        return counts
    name_of = {when[0]: name for when, name in zip(used, counts.names) if when}
    unused = [name for when, name in zip(used, counts.names) if not when]
    names = [name_of.get(k, f"batch{k + 1}") for k in range(periods)]
    if len(name_of) + len(unused) < len(used) or len(set(names)) < periods:
        return counts
    member = np.array([[k in when for when in used] for k in range(periods)], dtype=np.int64)
    tables = {"recaptured": member @ counts.recaptured, "lost_recaptured": member @ counts.lost_recaptured}
    return changed(counts, marked=counts.marked, names=names, introduced=None, remarked=None, **tables)
