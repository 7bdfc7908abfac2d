"""A chain with states can be read in stages, in each of which only one state is surveyed.

`lmte.data.by_state.stages` says why. The staged chain has no events: an animal is seen or is not.
"""

from __future__ import annotations

from lmte.data.by_state.stages import StagedDesign, staged_design
from lmte.model.hmm.chain import Chain, Step, emissions
from lmte.model.hmm.state_space import DEAD
from lmte.model.hmm.state_variables import NOT_SEEN, SEEN, State
from lmte.model.hmm.vectors import Matrix, Vector, advance, targets
from lmte.model.specification.names import Rates

# What is done with an animal in the hand is looked up by occasion, after the chain is built.
_BY_OCCASION = ("accuracy", "marking", "loss", "unmarked_loss")


def in_stages(chain: Chain) -> Chain:
    """Return the chain over the stages of its design, or the chain itself if that has no states."""
    if not chain.design.states:
        return chain
    if "stages" not in chain.derived:
        chain.derived["stages"] = _staged(chain)
    return chain.derived["stages"]


def _staged(chain: Chain) -> Chain:
    space, design, steps = chain.space, staged_design(chain.design), []
    code_of = {state: animal[State.name] for state, animal in enumerate(space.states)}
    reached: set[int] = set()
    for stage in design.stages:
        step, is_opening = chain.steps[stage.t], stage.occasion == 1
        if is_opening and stage.code == 0:
            transition = step.transition
        else:
            # The animals of the other states wait for their turn, or have had it.
            moving = {state for state in reached if code_of.get(state) == stage.code and not is_opening}
            transition = {
                state: step.transition[state] if state in moving else {state: 1.0}
                for state in sorted(reached)
            }
        capture = {state: p for state, p in step.capture.items() if code_of[state] == stage.code}
        # A capture whose state goes unrecorded counts at no stage.
        events = {
            state: {
                SEEN if event == SEEN + stage.code else NOT_SEEN: share
                for event, share in step.events[state].items()
            }
            for state in capture
        }
        newcomer, introduced = (
            _placed(chain, animals, stage.code) for animals in (step.newcomer, step.introduced)
        )
        emission = emissions(space, transition, capture, events, 2)
        steps.append(Step(transition, capture, events, emission, {SEEN: newcomer}, newcomer, introduced))
        reached = (
            targets(transition)
            | targets(emission[SEEN])
            | targets(emission[NOT_SEEN])
            | {*newcomer, *introduced}
        )
    unchanged: Matrix = {state: {state: 1.0} for state in (*code_of, DEAD)}
    openings = [
        matrix
        for opening in chain.openings
        for matrix in (opening, *[unchanged] * (len(chain.design.states) - 1))
    ]
    return Chain(
        space.without_events(), design, _staged_rates(chain.rates, design), chain.start, steps, openings
    )


def _placed(chain: Chain, animals: Vector, code: int) -> Vector:
    """Return the distribution of the other variables of these animals, with all of them in one state."""
    space = chain.space
    moved: Matrix = {
        state: {space.state([*(space.states[state] | {State.name: code}).values()]): 1.0} for state in animals
    }
    return advance(animals, moved)


def _staged_rates(rates: Rates, design: StagedDesign) -> Rates:
    """Return the rates, with those that are looked up after a chain is built indexed by the stages."""
    staged, n_states = dict(rates), len(design.origin.states)
    for family in rates.keys() & _BY_OCCASION:
        staged[family] = {
            ((stage.period - 1) * n_states + stage.code + 1, stage.occasion): rates[family][
                stage.period, stage.occasion
            ]
            for stage in design.stages
        }
    if "retention" in rates:
        # No time passes between the states of one period, so any value serves there.
        last = design.origin.n_periods - 1
        staged["retention"] = {
            (k + 1,): rates["retention"][min(k // n_states + 1, last),] for k in range(design.n_periods - 1)
        }
    return staged
