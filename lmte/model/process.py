"""The latent process, defined once: engines, simulation and abundance all read it from here."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

from lmte.data import Design
from lmte.model.families import Rates
from lmte.model.spec import EMIGRATION, Model
from lmte.model.tape import Value

# CAUGHT is present and already caught in this period; only trap-dependent emigration tells it from PRESENT.
# WAITING, LEFT and LEFT_CAUGHT belong to open periods: the animal visits in this period, but not just now.
PRESENT, CAUGHT, AWAY, WAITING, LEFT, LEFT_CAUGHT, UNBORN, DEAD = range(8)
CAPTURABLE = (PRESENT, CAUGHT)
AVAILABLE = (PRESENT, CAUGHT, WAITING, LEFT, LEFT_CAUGHT)
_STATUS = {PRESENT: "missed", LEFT: "missed", CAUGHT: "caught", LEFT_CAUGHT: "caught", AWAY: "away"}
_AFTER_LEAVING = {PRESENT: LEFT, CAUGHT: LEFT_CAUGHT}

# Sparse by state. An absent entry is an event that cannot happen.
Vector = dict[int, Value]
Matrix = dict[int, Vector]


@dataclass(frozen=True)
class Step:
    """An occasion: the move that leads up to it, and then the chance of capture."""

    move: Matrix
    capture: Value
    miss: Matrix  # the move, jointly with not being caught
    catch: Vector  # by the state before the move


@dataclass(frozen=True)
class Chain:
    """One animal's life. It starts UNBORN, and every capture leaves it in the state `caught`."""

    design: Design
    rates: Rates
    steps: list[Step]
    openings: list[Matrix]  # the move into each period, skipped ones too
    caught: int


def build_chain(model: Model, design: Design, rates: Rates) -> Chain:
    caught = CAUGHT if model.emigration == "trap-dependent" else PRESENT
    shares = [1.0] + [0.0] * (design.n_periods - 1) if model.closed else list(rates["gamma"].values())
    entry = _hazards(shares)
    steps, openings = [], []
    states: list[int] = [UNBORN]
    pending: Matrix | None = None
    for k, size in enumerate(design.occasions, start=1):
        open_now = model.open_periods and size > 0
        arrival = _hazards([rates["arrival"][k, j] for j in range(1, size + 1)] if open_now else [1.0])
        joining = {PRESENT: arrival[0][0], WAITING: arrival[0][1]}
        move = {
            state: _between_periods(state, k, model, design, rates, entry[k - 1], joining) for state in states
        }
        openings.append(move)
        states = _targets(move)
        pending = move if pending is None else compose(pending, move)
        for j in range(1, size + 1):
            if pending is None:
                stay = rates["stay"][k, j - 1] if open_now else 1.0
                pending = {
                    state: _within_period(state, stay, arrival[j - 1 if open_now else 0]) for state in states
                }
            steps.append(_step(pending, 0.0 if (k, j) in design.skipped else rates["p"][k, j]))
            states, pending = sorted({caught, *_targets(pending)}), None
    return Chain(design, rates, steps, openings, caught)


def _between_periods(
    state: int,
    k: int,
    model: Model,
    design: Design,
    rates: Rates,
    entry: tuple[Value, Value],
    joining: Vector,
) -> Vector:
    """Where an animal in `state` at the end of period k - 1 starts period k."""
    if state == DEAD:
        return {DEAD: 1.0}
    if state == UNBORN:
        return possible({**scaled(joining, entry[0]), UNBORN: entry[1]})
    interval = (k - 1,)
    survival: Value = 1.0
    if not model.closed:
        family = "phi_away" if state == AWAY and "phi_away" in rates else "phi"
        survival = rates[family][interval] ** design.intervals[k - 2]
    mover = EMIGRATION[model.emigration].get(_STATUS[state])
    rate = 0.0 if mover is None else rates[mover][interval]
    here, away = (rate, 1 - rate) if mover == "beta" else (1 - rate, rate)
    return possible({**scaled(joining, survival * here), AWAY: survival * away, DEAD: 1 - survival})


def _within_period(state: int, stay: Value, arrival: tuple[Value, Value]) -> Vector:
    if state in CAPTURABLE:
        return possible({state: stay, _AFTER_LEAVING[state]: 1 - stay})
    if state == WAITING:
        return possible({PRESENT: arrival[0], WAITING: arrival[1]})
    return {state: 1.0}


def _step(move: Matrix, capture: Value) -> Step:
    escape = 1 - capture
    miss, catch = {}, {}
    for state, row in move.items():
        miss[state] = possible(
            {j: weight * escape if j in CAPTURABLE else weight for j, weight in row.items()}
        )
        catch[state] = (row.get(PRESENT, 0.0) + row.get(CAUGHT, 0.0)) * capture
    return Step(move, capture, miss, possible(catch))


def _hazards(shares: list[Value] | list[float]) -> list[tuple[Value, Value]]:
    """For shares that sum to 1: the chances of now and of later, given not earlier."""
    remaining = [*reversed(list(accumulate(reversed(shares)))), 0.0]
    return [
        (1.0, 0.0) if later == 0 else (share / left, later / left)
        for share, left, later in zip(shares, remaining, remaining[1:])
    ]


def _targets(matrix: Matrix) -> list[int]:
    return sorted({state for row in matrix.values() for state in row})


def possible(vector: Vector) -> Vector:
    return {state: weight for state, weight in vector.items() if weight != 0}


def scaled(vector: Vector, factor: Value) -> Vector:
    return {} if factor == 0 else {state: weight * factor for state, weight in vector.items()}


def added(vector: Vector, state: int, weight: Value) -> Vector:
    return vector if weight == 0 else {**vector, state: vector.get(state, 0.0) + weight}


def advance(vector: Vector, matrix: Matrix, ignoring: int = -1) -> Vector:
    """vector @ matrix, without the entry `ignoring`."""
    result: Vector = {}
    for state, weight in vector.items():
        for target, chance in matrix[state].items():
            if target != ignoring:
                flow = weight * chance
                result[target] = result[target] + flow if target in result else flow
    return result


def compose(first: Matrix, second: Matrix) -> Matrix:
    return {state: advance(row, second) for state, row in first.items()}


def inner(a: Vector, b: Vector) -> Value:
    result: Value = 0.0
    for state, weight in a.items():
        if state in b:
            result = weight * b[state] + result
    return result
