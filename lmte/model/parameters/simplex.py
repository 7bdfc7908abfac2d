"""The values of a simplex sum to 1. They come from stick-breaking or from a multinomial logit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from scipy.linalg import helmert

from lmte.autodiff.tape import Node, Value, exp, expit, total
from lmte.model.parameters.free import FreeParameters, Quantity, StartingValues, grouped
from lmte.model.parameters.given_values import is_staying, remaining_share
from lmte.model.specification.model import is_formula, spec_of
from lmte.model.specification.names import Cell, label


def share_values(
    free: FreeParameters,
    family: str,
    cells: list[Cell],
    fixed: dict[Cell, float],
    groups: Sequence[str | None],
) -> tuple[dict[Cell, Value], list[Quantity]]:
    """Add a simplex's free parameters, and return the value of each free cell and the rows to report.

    `cells` are the free cells, and `fixed` has the values of the rest. Classes and formulas use a multinomial
    logit, and keywords use stick-breaking.
    """
    spec, values = spec_of(free.space.model, family), dict[Cell, Value]()
    open_sets, taken = (grouped(some, partial(free.space.simplex_of, family)) for some in (cells, fixed))
    estimated = []
    for key in open_sets | taken:
        members = open_sets.get(key, [])
        left = remaining_share(family, [fixed[cell] for cell in taken.get(key, [])], len(members), key.key)
        values |= {cell: left / len(members) for cell in members}
        if left > 0 and len(members) > 1 and not free.space.is_unobserved(family, members[0].at):
            estimated.append((members, left))
    sets, is_over_states = [members for members, _ in estimated], bool(free.space.type_of(family).over)
    if family == "share":
        logits, rule = _class_contrasts(free, family, sets), _multinomial_logit
    elif is_over_states:
        logits, rule = _state_log_ratios(free, family, sets), _multinomial_logit
    elif is_formula(spec):
        logits, rule = _log_ratios(free, family, sets), _multinomial_logit
    else:
        logits, rule = _stick_logits(free, family, sets), _stick_breaking
    # Groups with the same free parameters get the very same values, and so one row of results.
    known: dict[tuple[object, ...], list[Value]] = {}
    for members, left in estimated:
        theirs = [logits.get(cell) for cell in members]
        if (left, *theirs) not in known:
            known[left, *theirs] = [share * left for share in rule(theirs)]
        values |= zip(members, known[left, *theirs])
    shown = {cell: values[cell] for members in sets for cell in members if isinstance(values[cell], Node)}
    by_group = len({(cell.key, value) for cell, value in shown.items()}) > len({cell.key for cell in shown})
    by_level = {(cell.group, cell.levels, value) for cell, value in shown.items()}
    is_constant = is_over_states and len(by_level) == len({entry[:2] for entry in by_level})
    named = {}
    for cell, value in shown.items():
        at = () if family == "gamma" and spec == "constant" and cell.at != (1,) else cell.key
        named[label(family, cell.levels if is_constant else at, groups[cell.group] if by_group else None)] = (
            value
        )
    return values, [Quantity(name, value) for name, value in named.items()]


def _class_contrasts(free: FreeParameters, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
    """Return the classes' logits from orthogonal contrasts, which make the penalty symmetric in them.

    With two classes the contrast is the logit of the first share.
    """
    logits: dict[Cell, Value] = {cell: 0.0 for cells in sets for cell in cells}
    for n_classes, alike in grouped(sets, len).items():
        firsts = {free.space.simplex_of(family, cells[0]): cells for cells in alike}
        for c, weights in enumerate((helmert(n_classes) / math.sqrt(2)).tolist(), start=1):

            def target(
                guess: StartingValues, first: Cell, weights: list[float] = weights, of: Any = firsts
            ) -> float:
                """Return the starting value of a Helmert contrast of the log shares in simplex `first`."""
                logs = [math.log(guess[first.group][family][cell.key]) for cell in of[first]]
                return 2 * sum(weight * log for weight, log in zip(weights, logs))

            name = f"{family} contrast {c}" if n_classes > 2 else f"logit {family}"
            if is_formula(spec_of(free.space.model, family)):
                contrast = free.linear_predictors(family, list(firsts), target, name)
            else:
                contrast = free.shared(name, list(firsts), target)
            # Groups with the same contrast get the very same logits, and so one row of results.
            for same in grouped(firsts, contrast.get).values():
                updated = [logits[cell] + contrast[same[0]] * w for cell, w in zip(firsts[same[0]], weights)]
                logits |= {cell: logit for first in same for cell, logit in zip(firsts[first], updated)}
    return logits


def _log_ratios(free: FreeParameters, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
    """Return a formula's linear predictors for the log of each share over the first of its simplex."""
    first = {cell: cells[0] for cells in sets for cell in cells[1:]}

    def target(guess: StartingValues, cell: Cell) -> float:
        return math.log(guess[cell.group][family][cell.key] / guess[cell.group][family][first[cell].key])

    return free.linear_predictors(family, list(first), target)


def _state_log_ratios(free: FreeParameters, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
    """Return the log of each move's probability over that of staying, or else over the first that is free."""
    reference: dict[Cell, Cell] = {}
    for cells in sets:
        first = next((cell for cell in cells if is_staying(family, cell)), cells[0])
        reference |= {cell: first for cell in cells if cell != first}

    def target(guess: StartingValues, cell: Cell) -> float:
        rough, first = guess[cell.group][family], reference[cell]
        # At the start, four survivors in five stay.
        odds = 4 * (len(free.space.design.states) - 1) if is_staying(family, first) else 1
        return math.log(rough[cell.key] / rough[first.key] / odds)

    if is_formula(spec := spec_of(free.space.model, family)):
        return free.linear_predictors(family, list(reference), target)
    logits: dict[Cell, Value] = {}
    for key, alike in grouped(
        reference, lambda cell: cell.key if spec in ("time", "period") else cell.levels
    ).items():
        logits |= free.shared(f"mlogit {label(family, key)}", alike, target)
    return logits


def _stick_logits(free: FreeParameters, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
    """Return the paper's gamma*: the logit of each share, given that it is not an earlier one."""
    spec = spec_of(free.space.model, family)
    later = {cell: cells[i + 1 :] for cells in sets for i, cell in enumerate(cells[:-1])}
    if spec != "time" and (family, spec) != ("gamma", "period"):
        later = {cell: rest for cell, rest in later.items() if cell.at[-1] == 1}

    def target(guess: StartingValues, cell: Cell) -> float:
        shares = guess[cell.group][family]
        return math.log(shares[cell.key] / sum(shares[other.key] for other in later[cell]))

    logits: dict[Cell, Value] = {}
    for at, alike in grouped(later, lambda cell: cell.at[-1:] if spec == "constant" else cell.at).items():
        logits |= free.shared(f"logit {label(family + '*', at)}", alike, target)
    return logits


def _stick_breaking(logits: list[Value | None]) -> list[Value]:
    """Return the shares that such logits give.

    A share without a logit takes an equal part of what is left.
    """
    shares: list[Value] = []
    left: Value = 1.0
    for position, logit in enumerate(logits):
        probability = 1 / (len(logits) - position) if logit is None else expit(logit)
        shares.append(left * probability)
        left = left * (1 - probability)
    return shares


def _multinomial_logit(logits: list[Value | None]) -> list[Value]:
    """Return the shares in proportion to the exponentials of the logits, where None stands for 0."""
    weights = [1.0 if logit is None else exp(logit) for logit in logits]
    whole = total(weights)
    return [weight / whole for weight in weights]
