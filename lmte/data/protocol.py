"""A protocol is a plan for giving batch marks, and for what becomes of the catch."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lmte.data.checks import set_fields, whole_numbers
from lmte.data.design import Design, calendar_of
from lmte.errors import DataError

_KEYWORDS = ("period", "occasion", "one", "none")


class Trial(NamedTuple):
    """Marked animals that were followed, to see how many kept the mark."""

    kept: int
    followed: int
    time: float = 1.0


@dataclass(frozen=True)
class MarkingScheme:
    """A protocol on one design. Its tables have batches down and occasions across."""

    names: tuple[str, ...]
    shares: np.ndarray  # of the newly marked; all 0 where no mark is given
    introduced: np.ndarray
    new_mark: tuple[int | None, ...]  # by occasion: what recaptures get in place of their own
    removal: bool | str = False
    trials: tuple[Trial, ...] = ()
    losses: np.ndarray | None = None  # the probability of not releasing a recapture, if batches differ


@dataclass(frozen=True, repr=False)
class Protocol:
    """How a simulated study uses batch marks. The default is the paper's.

    Args:
        marks: "period" for a new mark each period, "occasion" for one each occasion, "one" for the whole
            study, or "none". A number, or a list of names, is used in turn and then again from the start;
            a list within it is several marks at once, in equal shares, and None is no mark.
        every: "period" or "occasion": how often a number or list of marks moves on.
        introduced: Animals brought in already marked, as {(period, occasion): {"pink": 5000}}. A period
            alone means its last occasion, and a number alone gets a mark of its own.
        removal: "recaptures" if no recapture is released; True if no unmarked animal is either, unless it is
            marked.
        remarking: A recapture gets the day's mark in place of its own.
        retention_trial: The marks followed for one unit of time, to see how many are kept.
    """

    marks: Any = "period"
    _: KW_ONLY
    every: str = "period"
    introduced: Any = None
    removal: bool | str = False
    remarking: bool = False
    retention_trial: int = 0

    def __post_init__(self) -> None:
        if self.every not in ("period", "occasion"):
            raise DataError(f"every={self.every!r} is not understood. Give 'period' or 'occasion'.")
        if self.remarking not in (True, False):
            raise DataError(f"remarking={self.remarking!r} is not understood. Give True or False.")
        if self.remarking and self.removal:
            raise DataError("A recapture cannot be both removed and re-marked. Give one of the two.")
        followed = whole_numbers([self.retention_trial], lambda *_: "retention_trial, the marks followed,")
        if followed.shape != (1,):
            raise DataError("retention_trial is the number of marks followed. Give one whole number.")
        set_fields(self, retention_trial=int(followed[0]), removal=checked_removal(self.removal))
        set_fields(self, marks=_checked_marks(self.marks), introduced=_checked_introductions(self.introduced))

    def __repr__(self) -> str:
        return f"Protocol({', '.join(f'{name}={value!r}' for name, value in changes_of(self).items())})"


def changes_of(protocol: Protocol) -> dict[str, Any]:
    """Return the arguments of a protocol that differ from their defaults."""
    values = {entry.name: (getattr(protocol, entry.name), entry.default) for entry in fields(protocol)}
    return {name: value for name, (value, default) in values.items() if value != default}


def scheme_of(protocol: Protocol, design: Design) -> MarkingScheme:
    """Return the marks that a protocol gives, and the animals that it introduces, on each occasion."""
    calendar, marks = calendar_of(design), protocol.marks
    by_occasion = marks == "occasion" or (marks != "period" and protocol.every == "occasion")
    turns = np.arange(design.n_occasions) if by_occasion else calendar.period_of
    if not isinstance(marks, tuple):
        number = marks if isinstance(marks, int) else {"one": 1, "none": 0}.get(marks, turns[-1] + 1)
        marks = tuple((f"batch{k + 1}",) for k in range(number)) or ((),)
    arrivals = protocol.introduced or ()
    in_turn = [name for in_use in marks[: turns[-1] + 1] for name in in_use]
    names = list(dict.fromkeys([*in_turn, *(name for _, name, _ in arrivals)]))
    shares = np.zeros((len(names), design.n_occasions))
    for t, turn in enumerate(turns.tolist()):
        in_use = marks[turn % len(marks)]
        shares[[names.index(name) for name in in_use], t] = 1 / max(len(in_use), 1)
    introduced = np.zeros(shares.shape, dtype=np.int64)
    for when, name, animals in arrivals:
        occasions = [t for t, pair in enumerate(calendar.pairs) if pair[: len(when)] == when]
        if not occasions:
            raise DataError(
                f"introduced: {when} is not an occasion of {design!r}. Give (period, occasion) pairs, or "
                "periods, counted from 1."
            )
        introduced[names.index(name), occasions[-1]] += animals
    if protocol.remarking and (np.count_nonzero(shares, axis=0).max() != 1):
        raise DataError("Re-marking needs one mark for the day. Give marks one at a time.")
    new_mark = tuple(int(row.argmax()) if protocol.remarking and row.any() else None for row in shares.T)
    trials = (Trial(0, protocol.retention_trial),) if protocol.retention_trial else ()
    return MarkingScheme(tuple(names), shares, introduced, new_mark, protocol.removal, trials)


def checked_removal(removal: Any) -> bool | str:
    """Return the argument `removal` as True, False or "recaptures", and refuse anything else."""
    is_scalar = isinstance(removal, bool | np.bool_ | str | None)
    if not is_scalar or removal not in (True, False, None, "recaptures"):
        raise DataError(f"removal={removal!r} is not understood. Give True, False or 'recaptures'.")
    return removal if isinstance(removal, str) else bool(removal)


def checked_trials(trials: Any) -> tuple[Trial, ...]:
    """Return the argument `retention_trial`, which may be one trial or several, as a tuple of trials."""
    rows: Any = [] if trials is None else list(trials) if np.iterable(trials) else [[trials]]
    checked = []
    for row in [rows] if rows and not np.iterable(rows[0]) else rows:
        if np.array(row, dtype=object).shape not in ((2,), (3,)):
            raise DataError(
                f"retention_trial={trials!r} is not understood. Give (kept, followed) or (kept, followed, "
                "time), such as (45, 50)."
            )
        kept, followed = whole_numbers(row[:2], lambda *_: "A count of retention_trial").tolist()
        time = row[2] if len(row) == 3 else 1.0
        if kept > followed or followed == 0:
            raise DataError(f"The retention trial kept {kept} marks of {followed}. Give (kept, followed).")
        if not isinstance(time, Real) or not 0 < float(time) < math.inf:
            raise DataError(f"The retention trial's time is {time!r}. Give a positive length of time.")
        checked.append(Trial(kept, followed, float(time)))
    return tuple(checked)


def _checked_marks(marks: Any) -> str | int | tuple[tuple[str, ...], ...]:
    """Return the argument `marks` as a keyword, a number, or the names in use at each turn."""
    if marks is None or (isinstance(marks, str) and marks in _KEYWORDS):
        return marks or "none"
    if isinstance(marks, int | np.integer) and not isinstance(marks, bool) and 0 <= marks <= 1000:
        return int(marks)
    if isinstance(marks, list | tuple) and marks:
        turns = ([] if turn is None else turn if isinstance(turn, list | tuple) else [turn] for turn in marks)
        return tuple(tuple(dict.fromkeys(map(str, turn))) for turn in turns)
    raise DataError(
        f"marks={marks!r} is not understood. Give {', '.join(map(repr, _KEYWORDS))}, a number of colours, or "
        "a list of their names."
    )


def _checked_introductions(introduced: Any) -> tuple[tuple[tuple[int, ...], str, int], ...] | None:
    """Return each introduction as (when, name, animals). That form is accepted as the argument too."""
    if isinstance(introduced, Mapping):
        introduced = [
            (when, name, animals)
            for i, (when, group) in enumerate(introduced.items(), start=1)
            for name, animals in (group if isinstance(group, Mapping) else {f"release{i}": group}).items()
        ]
    if introduced is None:
        return None
    if not isinstance(introduced, Sequence) or any(
        not isinstance(entry, list | tuple) or len(entry) != 3 or np.ndim(entry[2]) for entry in introduced
    ):
        raise DataError(
            f"introduced={introduced!r} is not understood. Give a mapping such as "
            "{(1, 1): {'pink': 5000}}."
        )
    checked = []
    for when, name, animals in introduced:
        at = whole_numbers(np.ravel(when), lambda *_: "A period or occasion of introduced").tolist()
        number = whole_numbers([animals], lambda *_: "A number of introduced animals")[0]
        checked.append((tuple(at), str(name), int(number)))
    return tuple(checked) or None
