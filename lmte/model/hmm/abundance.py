"""Expected abundance, recruitment and the lengths of stays and absences are read from the chain."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from lmte.autodiff.tape import Value, total
from lmte.data.handling import Removals
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.marks import retained
from lmte.model.hmm.stages import in_stages
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import Presence, Visit
from lmte.model.hmm.vectors import Matrix, Vector, added, advance, mass, scaled


def period_abundance(
    chain: Chain, size: Value, removals: Removals, introduced: Sequence[int] = ()
) -> list[tuple[Value, Value]]:
    """Return the animals available and the animals alive as each period opens, over all the states."""
    return [
        available_and_alive(chain, animals) for animals in opening_animals(chain, size, removals, introduced)
    ]


def available_and_alive(chain: Chain, animals: Vector) -> tuple[Value, Value]:
    """Return how many of some animals are here, and how many are here or away."""
    here = mass(_among(chain, animals, Presence.HERE))
    return here, here + mass(_among(chain, animals, Presence.AWAY))


def opening_animals(
    chain: Chain, size: Value, removals: Removals, introduced: Sequence[int] = ()
) -> list[Vector]:
    """Return the expected animals in each state as each period opens.

    The `introduced` are added after each occasion's catch. With states, they and the `removals` are by stage.
    """
    result, n_stages, chain = [], len(chain.design.states) or 1, in_stages(chain)
    opening = unmarked = scaled(chain.start, size)
    marked: Vector = {}
    for transition, span in zip(chain.openings, chain.calendar.spans):
        opening = advance(opening, transition)
        result.append(opening)
        for t in span:
            if marked and (retention := retained(chain, t - 1, t)) != 1:
                unmarked, marked = added(unmarked, scaled(marked, 1 - retention)), scaled(marked, retention)
            step, marking = chain.steps[t], removals.marking[t]
            new = scaled(advance(unmarked, step.seen), 1 - removals.unmarked[t])
            again = scaled(advance(marked, step.seen), 1 - removals.marked[t])
            unmarked = added(advance(unmarked, step.not_seen), scaled(new, 1 - marking))
            marked = added(advance(marked, step.not_seen), added(again, scaled(new, marking)))
            if introduced:
                marked = added(marked, scaled(step.introduced, introduced[t]))
            opening = added(unmarked, marked)
    return result[::n_stages]


def _undisturbed(chain: Chain) -> Iterator[tuple[Vector, Matrix]]:
    """Yield for each period the living states of an animal that is never caught, and the transition
    into it.
    """
    before = chain.start
    for opening, span in zip(chain.openings, chain.calendar.spans):
        yield before, opening
        for matrix in (opening, *(chain.steps[t].transition for t in span[1:])):
            before = advance(before, matrix, ignoring=DEAD)


def _among(chain: Chain, animals: Vector, where: int) -> Vector:
    """Return the part of a vector whose `Presence` is `where`."""
    return {state: share for state, share in animals.items() if chain.presence(state) == where}


def entering(chain: Chain) -> list[Value]:
    """Return the share of N that enters in each period."""
    return [
        mass(_among(chain, advance(_among(chain, before, Presence.UNBORN), transition), Presence.HERE))
        for before, transition in _undisturbed(chain)
    ]


def further_periods(chain: Chain, where: int) -> list[Value]:
    """Return how many more periods an animal would stay here, or away, at each interval's rates.

    It is NaN if no animal is there, or some never leave.
    """
    result: list[Value] = []
    for before, transition in list(_undisturbed(chain))[1:]:
        animals, spells = _among(chain, before, where), []
        for state, share in animals.items():
            row = transition[state]
            ending = total(probability for to, probability in row.items() if chain.presence(to) != where)
            spells.append(None if ending == 0 else share * mass(_among(chain, row, where)) / ending)
        known = [spell for spell in spells if spell is not None]
        result.append(total(known) / mass(animals) if known and known == spells else math.nan)
    return result


def further_occasions(chain: Chain) -> list[Value]:
    """Return for each period the expected number of occasions that an animal stays after that of its arrival.

    This is for models with `open_periods`, in which animals arrive and leave within a period, as on a
    stopover. It is NaN for a period with one occasion or no animals.
    """
    result: list[Value] = []
    for (before, transition), span in zip(_undisturbed(chain), chain.calendar.spans):
        animals = _among(chain, advance(before, transition), Presence.HERE)
        visitors, visits = mass(animals), []
        for t in span:
            animals = animals if t == span.start else advance(animals, chain.steps[t].transition)
            visits += [n for i, n in animals.items() if chain.space.states[i][Visit.name] == Visit.STAYING]
        result.append(total(visits) / visitors - 1 if len(span) > 1 and visitors != 0 else math.nan)
    return result
