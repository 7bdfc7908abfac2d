"""Families whose values sum to 1."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from scipy.linalg import helmert

from lmte.autodiff.tape import Node, Value, exp, expit, total
from lmte.model.parameters.free import FreeParameters, Guess, Quantity, grouped
from lmte.model.parameters.given_values import remaining_share
from lmte.model.specification.model import is_formula, spec_of
from lmte.model.specification.names import Cell, label


def share_values(
    free: FreeParameters,
    family: str,
    cells: list[Cell],
    fixed: dict[Cell, float],
    groups: Sequence[str | None],
) -> tuple[dict[Cell, Value], list[Quantity]]:
    """The value of each of the free `cells`, and the rows that report them."""
    spec, values = spec_of(free.space.model, family), dict[Cell, Value]()
    open_sets, taken = (grouped(own, lambda cell: cell.simplex) for own in (cells, fixed))
    estimated = []
    for key in open_sets | taken:
        own = open_sets.get(key, [])
        left = remaining_share(family, [fixed[cell] for cell in taken.get(key, [])], len(own), key.key)
        values |= {cell: left / len(own) for cell in own}
        if left > 0 and len(own) > 1 and not free.space.is_unobserved(family, own[0].at):
            estimated.append((own, left))
    sets = [own for own, _ in estimated]
    if family == "share":
        logits, rule = _class_contrasts(free, family, sets), _multinomial_logit
    elif is_formula(spec):
        logits, rule = _log_ratios(free, family, sets), _multinomial_logit
    else:
        logits, rule = _stick_logits(free, family, sets), _stick_breaking
    # Groups with the same free parameters get the very same values, and so one row of results.
    known: dict[tuple[object, ...], list[Value]] = {}
    for own, left in estimated:
        theirs = [logits.get(cell) for cell in own]
        if (left, *theirs) not in known:
            known[left, *theirs] = [share * left for share in rule(theirs)]
        values |= zip(own, known[left, *theirs])
    shown = {cell: values[cell] for own in sets for cell in own if isinstance(values[cell], Node)}
    by_group = len({(cell.key, value) for cell, value in shown.items()}) > len({cell.key for cell in shown})
    named = {}
    for cell, value in shown.items():
        at = () if family == "gamma" and spec == "constant" and cell.at != (1,) else cell.key
        named[label(family, at, groups[cell.group] if by_group else None)] = value
    return values, [Quantity(name, value) for name, value in named.items()]


def _class_contrasts(free: FreeParameters, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
    """Orthogonal contrasts, so that the penalty does not depend on how the classes are numbered.

    With two classes the contrast is the logit of the first share.
    """
    logits: dict[Cell, Value] = {cell: 0.0 for cells in sets for cell in cells}
    for size, alike in grouped(sets, len).items():
        firsts = {cells[0].simplex: cells for cells in alike}
        for c, weights in enumerate((helmert(size) / math.sqrt(2)).tolist(), start=1):

            def target(guess: Guess, first: Cell, weights: list[float] = weights, of: Any = firsts) -> float:
                logs = [math.log(guess[first.group][family][cell.key]) for cell in of[first]]
                return 2 * sum(weight * own for weight, own in zip(weights, logs))

            name = f"{family} contrast {c}" if size > 2 else f"logit {family}"
            if is_formula(spec_of(free.space.model, family)):
                contrast = free.linear_predictors(family, list(firsts), target, name)
            else:
                contrast = free.shared(name, list(firsts), target)
            # Groups with the same contrast get the very same logits, and so one row of results.
            for same in grouped(firsts, contrast.get).values():
                own = [logits[cell] + contrast[same[0]] * w for cell, w in zip(firsts[same[0]], weights)]
                logits |= {cell: logit for first in same for cell, logit in zip(firsts[first], own)}
    return logits


def _log_ratios(free: FreeParameters, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
    first = {cell: cells[0] for cells in sets for cell in cells[1:]}

    def target(guess: Guess, cell: Cell) -> float:
        return math.log(guess[cell.group][family][cell.key] / guess[cell.group][family][first[cell].key])

    return free.linear_predictors(family, list(first), target)


def _stick_logits(free: FreeParameters, family: str, sets: list[list[Cell]]) -> dict[Cell, Value]:
    """The paper's gamma*: the logit of each share, given that it is not an earlier one."""
    spec = spec_of(free.space.model, family)
    later = {cell: cells[i + 1 :] for cells in sets for i, cell in enumerate(cells[:-1])}
    if spec != "time" and (family, spec) != ("gamma", "period"):
        later = {cell: rest for cell, rest in later.items() if cell.at[-1] == 1}

    def target(guess: Guess, cell: Cell) -> float:
        shares = guess[cell.group][family]
        return math.log(shares[cell.key] / sum(shares[other.key] for other in later[cell]))

    logits: dict[Cell, Value] = {}
    for at, alike in grouped(later, lambda cell: cell.at[-1:] if spec == "constant" else cell.at).items():
        logits |= free.shared(f"logit {label(family + '*', at)}", alike, target)
    return logits


def _stick_breaking(logits: list[Value | None]) -> list[Value]:
    """A share without a logit takes an equal part of what is left."""
    shares: list[Value] = []
    left: Value = 1.0
    for position, logit in enumerate(logits):
        probability = 1 / (len(logits) - position) if logit is None else expit(logit)
        shares.append(left * probability)
        left = left * (1 - probability)
    return shares


def _multinomial_logit(logits: list[Value | None]) -> list[Value]:
    weights = [1.0 if logit is None else exp(logit) for logit in logits]
    whole = total(weights)
    return [weight / whole for weight in weights]
