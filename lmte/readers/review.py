"""Judge the result of a reading as a fieldworker would, knowing nothing of the file's layout.

No list of layouts is complete, so a file can be read without an error and still be misread. The signs of that
are in what came out, and in the columns that were left over. docs/files.md lists them.
"""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from lmte.data import Data, kind_of, samples_of
from lmte.readers.schedule.gaps import LONGEST_PERIOD, natural_gap, spans, split_at, visits_of
from lmte.readers.table import Column, InputTable, ReadOptions, cells, listed, remedy, roles
from lmte.readers.table.dates import days_if_clear, looks_like_date
from lmte.readers.table.grid import determines
from lmte.readers.table.notes import Captures, DatedRows
from lmte.readers.table.remedies import Remedy
from lmte.readers.table.tag_signs import avoids_repeats, has_dates_within, numbers_the_rows
from lmte.readers.table.vocabulary import (
    dates_no_capture,
    describes_animal,
    is_ancillary,
    role_of,
    suggests,
    words_of,
)

# Almost no tag repeats if fewer than this share of the captures are recaptures.
_FEW_RECAPTURES = 0.1
# Chance is ruled out below these probabilities: where there is another sign too, and where there is none.
_UNLIKELY, _VERY_UNLIKELY = 0.01, 0.001
# Visits this many days apart are clearly periods of their own.
_MONTH = 28
# A form of tag is rare if at most this share have it; and so many animals would have had a recapture.
_RARE, _MANY_ANIMALS = 0.1, 8
_REPLACED = {"old", "new", "previous", "former", "replaced", "replacement", "retag"}


class Action(Enum):
    """What to do about a finding."""

    DOUBT = "keep the reading, and warn"
    UNCLEAR = "refuse, and let the user choose"
    BETTER = "read again with the remedy, and say so"


class Finding(NamedTuple):
    """A sign that a file was misread. `remedy` gives the other reading, and `keep` confirms this one."""

    action: Action
    text: str
    remedy: Remedy | None = None
    keep: Remedy | None = None


def review(data: Data, options: ReadOptions) -> Iterator[Finding]:
    """Yield the signs of a misreading. Each may make those after it void, so the gravest come first."""
    if (captures := options.notes.captures) is not None:
        yield from _dates_left_out(captures, options)
        if "id" not in options.columns:
            yield from _other_tags(captures, options)
            yield from _tags_across_rows(captures)
        yield from _dates_of_animals(captures, options)
        yield from _placeholders(captures, options)
        yield from _occasions_left_out(captures, options)
        yield from _visits_joined(captures, options)
        yield from _caught_too_often(captures)
        yield from _tags_nearly_alike(captures)
        yield from _tags_replaced(captures)
        yield from _no_recaptures(captures, options)
    elif kind_of(data) == "two-mark" and options.kind is None:
        yield _flanks_or_states(data)
    yield from _long_periods(options.notes.dated)


def _days_in(column: Column, options: ReadOptions) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the rows in which a column has a date, and their days; or None if it is no column of dates."""
    if not roles.holds_dates(column):
        return None
    # One mistyped date must not hide the others. A spreadsheet's serial number starts with five digits.
    dates = {
        cell for cell in set(column.cells) if looks_like_date(cell) or cell[:5].isdecimal() and len(cell) > 4
    }
    rows = [i for i, cell in enumerate(column.cells) if cell in dates]
    day = days_if_clear(column.subset(rows), options)
    return None if day is None else (np.array(rows), day)


def _dates_left_out(captures: Captures, options: ReadOptions) -> Iterator[Finding]:
    """Find a column of dates that holds further captures, or that shows an occasion to span months."""
    if "date" in options.columns:
        return
    used = next((column for column in captures.times if column.role == "date"), None)
    read = _days_in(used, options) if used else None
    further = []
    for column in captures.unused:
        if is_ancillary(column.heading) or (found := _days_in(column, options)) is None:
            continue
        if used is None:
            yield from _occasions_of_months(captures, column, *found, options)
        elif read is not None and len(read[0]) == len(used.cells) and not dates_no_capture(column.heading):
            further += [(column, action) for action in _further_captures(captures, read[1], *found)]
    if used is None or not further:
        return
    columns, actions = zip(*further)
    action = Action.BETTER if Action.BETTER in actions else Action.UNCLEAR
    together = remedy(columns={"date": [column.reference for column in (used, *columns)]})
    text = f"There are dates in {listed(columns)} on which their animals were not caught by {used}."
    yield Finding(action, f"{text} They seem to be captures too.", together, used.role_option("date"))


def _further_captures(
    captures: Captures, day: np.ndarray, rows: np.ndarray, other: np.ndarray
) -> Iterator[Action]:
    """Yield what to do about an unused column, if the days `other` in its `rows` seem to be captures."""
    known = set(zip(captures.animal.tolist(), day.tolist()))
    further = set(zip(captures.animal[rows].tolist(), other.tolist())) - known
    # A date that keeps its distance from the capture's is that of setting the trap, or of the release.
    keeps_distance = len(rows) == len(day) > 3 and len(np.unique(other - day)) <= 2
    sampled = set(day.tolist())
    is_on_sampled_days = 2 * sum(one_day in sampled for _, one_day in further) >= len(further)
    could_be_recaptures = (
        _share_of_recaptures(captures) < _FEW_RECAPTURES and (other >= day[rows]).mean() > 0.9
    )
    if keeps_distance or not further or not (is_on_sampled_days or could_be_recaptures):
        return
    is_clear = is_on_sampled_days and could_be_recaptures and len(rows) < len(day)
    yield Action.BETTER if is_clear else Action.UNCLEAR


def _occasions_of_months(
    captures: Captures, column: Column, rows: np.ndarray, day: np.ndarray, options: ReadOptions
) -> Iterator[Finding]:
    """Judge occasions that were read without the dates, which the unused `column` has in its `rows`."""
    if (longest := spans(day, captures.occasion[rows]).max()) <= LONGEST_PERIOD:
        return
    gap, days = natural_gap(day), np.unique(day)
    between = np.diff(days)[np.diff(split_at(days, gap)) > 0]
    is_stated = any(role_of(time.heading) or time.role in options.columns for time in captures.times)
    text = f"By {column}, what was read as one occasion spans {longest} days."
    if not is_stated and options.gap is None and len(between) and between.min() >= _MONTH:
        keep = remedy(columns={"date": None})
        yield Finding(Action.BETTER, f"{text} Its visits are a month or more apart.", remedy(gap=gap), keep)
    else:
        yield Finding(
            Action.DOUBT,
            f"{text} Animals may die or arrive in that time. To use the dates, give {remedy(gap=gap)}.",
        )


def _dates_of_animals(captures: Captures, options: ReadOptions) -> Iterator[Finding]:
    """Find that the dates which were read are the same on all of an animal's records, as that of birth is."""
    used = next((column for column in captures.times if column.role == "date"), None)
    if used is None or "date" in options.columns or _share_of_recaptures(captures):
        return
    if (np.bincount(captures.animal) > 1).sum() >= 5 and determines(captures.animal.tolist(), used.cells):
        text = (
            f"{used.opening} is the same on every record of an animal, so it seems not to date the captures."
        )
        yield Finding(Action.UNCLEAR, text, remedy(columns={"date": None}), used.role_option("date"))


def _share_of_recaptures(captures: Captures) -> float:
    sightings = set(zip(captures.animal.tolist(), captures.occasion.tolist()))
    return 1 - len(set(captures.animal.tolist())) / len(sightings)


def _other_tags(captures: Captures, options: ReadOptions) -> Iterator[Finding]:
    """Find an unused column that repeats as tags do, where those read hardly repeat or count the rows."""
    tags, when, share = captures.tags, captures.occasion.tolist(), _share_of_recaptures(captures)
    is_serial = numbers_the_rows(tags)
    if share >= _FEW_RECAPTURES and not is_serial:
        return
    possible = roles.identity_candidates(InputTable([*captures.times, *captures.unused]), options)
    possible = [c for c in possible if is_serial or roles.recapture_fraction(c, when) > 3 * share]
    possible = [column for column in possible if not has_dates_within(column)]
    likely = [column for column in possible if avoids_repeats(column, when)]
    if not likely and not (possible and share < _FEW_RECAPTURES and (is_serial or not share)):
        return
    column = (likely or possible)[0]
    sign = (
        f"{tags.opening} numbers the rows"
        if is_serial
        else f"Almost no value of {tags} repeats ({share:.0%} of captures)"
    )
    text = (
        f"{sign}, but the values of {column} repeat as tags do "
        f"({roles.recapture_fraction(column, when):.0%} of captures)."
    )
    if len(likely) == 1 and (is_serial or tags.guessed):
        yield Finding(Action.BETTER, text, column.role_option("id"), tags.role_option("id"))
    elif is_serial or tags.guessed or not share:
        yield Finding(Action.UNCLEAR, text, column.role_option("id"), tags.role_option("id"))
    else:
        # A trap that holds one animal at a time repeats in that way too.
        yield Finding(Action.DOUBT, f"{text} If it holds the tags, give {column.role_option('id')}.")


def _tags_across_rows(captures: Captures) -> Iterator[Finding]:
    """Find an unused column that joins rows of the file, where each row has several captures and a new tag.

    The rows of one animal share the occasion of its marking, which those of a measurement's values do not.
    """
    tags = captures.tags
    marked: dict[int, int] = {}  # by row of the file: the position of its first capture
    for i in np.argsort(captures.occasion, kind="stable").tolist():
        marked.setdefault(tags.rows[i], i)
    if len(marked) == len(tags.cells) or len(marked) > len(set(tags.cells)):
        return
    when = captures.occasion[list(marked.values())].tolist()
    for column in captures.unused:
        values = column.subset(list(marked.values())).cells
        is_known = describes_animal(column.heading) and not suggests(column.heading, "id")
        is_varied = max(len(values) / 10, 2 * len(set(when))) < len(set(values)) < len(values)
        if is_varied and all(values) and not is_known and determines(values, when):
            text = f"No two rows share a value of {tags}, but those of {column} repeat as tags do."
            yield Finding(Action.UNCLEAR, text, column.role_option("id"), tags.role_option("id"))


def _placeholders(captures: Captures, options: ReadOptions) -> Iterator[Finding]:
    """Find a tag that is always alone on its occasions, as a note that nothing was caught would be."""
    if options.empty is not None:
        return
    animal, tags = captures.animal, captures.tags.cells
    is_alone = np.bincount(captures.occasion)[captures.occasion] == 1
    caught, alone = np.bincount(animal), np.bincount(animal, is_alone)
    forms = Counter(_form_of(tag) for tag in set(tags))
    for a in np.flatnonzero((alone == caught) & (caught > 1)).tolist():
        tag = tags[int(np.argmax(animal == a))]
        probability = math.comb(is_alone.sum(), caught[a]) / math.comb(len(animal), caught[a])
        text = (
            f"The tag {tag!r} is alone on each of its {caught[a]} occasions, so it seems to mark those with "
            "no catch."
        )
        is_odd = forms[form := _form_of(tag)] == 1 and len(forms) <= 3 + 0.1 * forms.total()
        # A tag with a number, such as A102b, is a real one however odd.
        is_odd = is_odd and (form.startswith("=") or "9" not in form)
        if is_odd and probability < _UNLIKELY:
            yield Finding(Action.BETTER, text, remedy(empty=tag), remedy(empty=False))
        elif probability * (caught >= caught[a]).sum() < _VERY_UNLIKELY:
            yield Finding(Action.UNCLEAR, text, remedy(empty=tag), remedy(empty=False))


def _form_of(tag: str) -> str:
    """Return the pattern of a tag's letters and digits, such as "a9" for B17; or the tag, if it is
    like 999.
    """
    if re.fullmatch(r"0+|-?99+|-1", tag):
        return f"={tag}"
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", tag))


def _occasions_left_out(captures: Captures, options: ReadOptions) -> Iterator[Finding]:
    """Find an unused column that tells apart the captures of an animal in what was read as one occasion."""
    if "occasion" in options.columns or any(time.role != "period" for time in captures.times):
        return
    sightings = list(zip(captures.animal.tolist(), captures.occasion.tolist()))
    if (n_repeats := len(sightings) - len(set(sightings))) < max(3, 0.03 * len(sightings)):
        return
    for column in captures.unused:
        values = set(column.cells)
        is_known = (
            is_ancillary(column.heading)
            or describes_animal(column.heading)
            or suggests(column.heading, "site")
        )
        is_numbering = values == {str(n + 1) for n in range(len(values))} and 2 * len(values) < len(sightings)
        if (
            is_numbering
            and not is_known
            and len(sightings) - len(set(zip(sightings, column.cells))) <= 0.1 * n_repeats
        ):
            text = (
                f"{n_repeats:,} records repeat an animal in one period, and {column} tells them apart, as "
                "occasions would."
            )
            yield Finding(
                Action.UNCLEAR, text, column.role_option("occasion"), remedy(columns={"occasion": None})
            )


def _visits_joined(captures: Captures, options: ReadOptions) -> Iterator[Finding]:
    """Find an unused column that numbers visits, of which one period has several."""
    used = next((column for column in captures.times if column.role == "date"), None)
    if used is None or (read := _days_in(used, options)) is None or len(read[0]) < len(used.cells):
        return
    period_of = {
        day: k for rows in options.notes.dated for day, k in zip(rows.day.tolist(), rows.period.tolist())
    }
    period = [period_of.get(day) for day in read[1].tolist()]
    for column in captures.unused:
        is_number = all(cells.looks_like_count(cell) for cell in roles.sample_cells(column))
        if is_number and visits_of(column, read[1]) is not None and not determines(period, column.cells):
            yield Finding(
                Action.DOUBT,
                f"{column.opening} numbers {len(set(column.cells))} visits, which were read as "
                f"{len(set(period))} closed period(s). If each is a period, give "
                f"{column.role_option('period')} and no gap.",
            )
            return


def _caught_too_often(captures: Captures) -> Iterator[Finding]:
    """Find a tag with many times the records of any other, as a code for untagged animals would have."""
    (first, most), (_, next_most) = [
        *Counter(captures.animal.tolist()).most_common(2),
        (0, len(captures.animal)),
    ][:2]
    if most >= max(10, 4 * next_most):
        tag = captures.tags.cells[int(np.argmax(captures.animal == first))]
        yield Finding(
            Action.DOUBT,
            f"The tag {tag!r} has {most:,} records, and no other has more than {next_most}. If it stands for "
            f"animals with no tag, leave its cells blank, or give {captures.tags.exclusion([tag])}.",
        )


def _tags_nearly_alike(captures: Captures) -> Iterator[Finding]:
    """Find tags of a rare form that are another tag but for punctuation or a remark, as A-101 and
    A101? are.
    """
    tags = set(captures.tags.cells)
    forms = Counter(map(_form_of, tags))
    bare = {
        tag: re.sub(r"\(.*\)|[\W_]", "", tag)
        for tag in sorted(tags)
        if forms[_form_of(tag)] <= _RARE * len(tags)
    }
    # Between two digits a sign may matter, as it does in the toe clips 1-23 and 123.
    if pairs := [
        f"{tag!r} and {plain!r}"
        for tag, plain in bare.items()
        if plain != tag and plain in tags and not re.search(r"\d\W+\d|^-", tag)
    ]:
        yield Finding(
            Action.DOUBT,
            f"These tags were read as different animals: {listed(pairs, 5, '; ')}. If each pair is one "
            "animal, spell them alike.",
        )


def _tags_replaced(captures: Captures) -> Iterator[Finding]:
    """Find an unused column of old or new tags that names other animals of the file."""
    tags = set(captures.tags.cells)
    for column in captures.unused:
        words = words_of(column.heading)
        if not _REPLACED.isdisjoint(words) and any(role_of(word) == "id" for word in words):
            pairs = [
                f"{tag!r} and {other!r}"
                for tag, other in dict.fromkeys(zip(captures.tags.cells, column.cells))
                if other != tag and other in tags
            ]
            if pairs:
                yield Finding(
                    Action.DOUBT,
                    f"{column.opening} links tags that were read as different animals: "
                    f"{listed(pairs, 5, '; ')}. Give an animal that was tagged again one tag in all its "
                    "rows.",
                )


def _no_recaptures(captures: Captures, options: ReadOptions) -> Iterator[Finding]:
    """Find that many animals were read and none of them twice, which few real studies show."""
    if (n_animals := len(set(captures.animal.tolist()))) < _MANY_ANIMALS or _share_of_recaptures(captures):
        return
    advice = "Check that each cell of tags has one tag, and that recaptures are in that column."
    used = [column for column in captures.times if column.role == "date"]
    if (dated := list(filter(has_dates_within, captures.unused))) and used:
        together = remedy(columns={"date": [column.reference for column in (*used, *dated)]})
        advice = f"If {listed(dated)} date recaptures, put one date in each cell, and give {together}."
    yield Finding(
        Action.DOUBT,
        f"None of the {n_animals:,} animals of {captures.tags} was caught on two occasions. {advice}",
    )


def _flanks_or_states(data: Data) -> Finding:
    """Say that codes above 1 were read as two marks, and that they could be states unless marks are
    linked.
    """
    text = (
        "Codes above 1 were read as two marks: 1 first only, 2 second only, 3 both unlinked, 4 both linked."
    )
    if all(sample.matrix.max(initial=0) < 4 for sample in samples_of(data)):
        text += (
            " No capture links them, so they could as well be sites or states, and N would then be far too "
            "low. Give --kind two-mark if they are marks, --kind multistate if they are states, or --kind "
            "histories to count each as a capture."
        )
    return Finding(Action.DOUBT, text)


def _long_periods(dated: list[DatedRows]) -> Iterator[Finding]:
    """Find the longest period, if it spans months at any one place."""
    if not dated:
        return
    rows = max(dated, key=lambda rows: spans(*rows).max())
    k = int(spans(*rows).argmax())
    days = rows.day[rows.period == k]
    if days.size and days.max() - days.min() > LONGEST_PERIOD:
        first, last = (datetime.date.fromordinal(day) for day in (days.min(), days.max()))
        yield Finding(
            Action.DOUBT,
            f"Period {k + 1} runs for {(last - first).days} days, from {first} to {last}, and a period is "
            "taken as closed. If animals die, arrive or leave in that time, make shorter periods (the "
            f"dates suggest {remedy(gap=natural_gap(rows.day))}), or fit open periods (--open-periods).",
        )
