"""How animals come and go, read from the chain."""

from __future__ import annotations

import math
from collections.abc import Iterator

from lmte.autodiff.tape import Value, total
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import Presence, Visit
from lmte.model.hmm.vectors import Matrix, Vector, advance, mass


def _undisturbed(chain: Chain) -> Iterator[tuple[Vector, Matrix]]:
    """For each period, the state of an animal that is never caught, and its move into that period."""
    before = chain.start
    for move, span in zip(chain.openings, chain.calendar.spans):
        yield before, move
        for own in (move, *(chain.steps[t].transition for t in span[1:])):
            before = advance(before, own, ignoring=DEAD)


def _among(chain: Chain, animals: Vector, where: int) -> Vector:
    return {state: share for state, share in animals.items() if chain.presence(state) == where}


def entering(chain: Chain) -> list[Value]:
    """By period: the share of N that enters."""
    return [
        mass(_among(chain, advance(_among(chain, before, Presence.UNBORN), move), Presence.HERE))
        for before, move in _undisturbed(chain)
    ]


def further_periods(chain: Chain, where: int) -> list[Value]:
    """By interval: for how many more periods an animal is here, or away, if that interval's rates held.

    NaN if no animal is there, or some never leave.
    """
    result: list[Value] = []
    for before, move in list(_undisturbed(chain))[1:]:
        animals, spells = _among(chain, before, where), []
        for state, share in animals.items():
            ending = total(
                probability for to, probability in move[state].items() if chain.presence(to) != where
            )
            spells.append(None if ending == 0 else share * mass(_among(chain, move[state], where)) / ending)
        known = [spell for spell in spells if spell is not None]
        result.append(total(known) / mass(animals) if known and known == spells else math.nan)
    return result


def further_occasions(chain: Chain) -> list[Value]:
    """By period, with open periods: the occasions after its first on which a visitor is in the area."""
    result: list[Value] = []
    for (before, move), span in zip(_undisturbed(chain), chain.calendar.spans):
        animals = _among(chain, advance(before, move), Presence.HERE)
        visitors, visits = mass(animals), []
        for t in span:
            animals = animals if t == span.start else advance(animals, chain.steps[t].transition)
            visits += [n for i, n in animals.items() if chain.space.states[i][Visit.name] == Visit.STAYING]
        result.append(total(visits) / visitors - 1 if len(span) > 1 and visitors != 0 else math.nan)
    return result
