"""Each type of parameter is one record, which holds all that the rest of lmte needs to know of it.

A type's name, such as "phi", is called its family, as in `Fit.predict`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

from scipy.special import logit

from lmte.data import Design, calendar_of
from lmte.model.specification.links import LOG, LOGIT
from lmte.model.specification.names import Index

PAPER_SIGMA = 2.5
# Data say little about ghosts, so even a slight pull on accuracy moves N. The penalty is centred here.
ACCURACY = 0.95
# For each kind of emigration: the parameter that moves an animal that was missed, caught or away.
EMIGRATION: dict[str, dict[str, str]] = {
    "none": {},
    "random": {"missed": "alpha", "caught": "alpha", "away": "alpha"},
    "markov": {"missed": "alpha", "caught": "alpha", "away": "beta"},
    "trap-dependent": {"missed": "alpha", "caught": "alpha_caught", "away": "beta"},
}


@dataclass(frozen=True)
class Centring:
    """What penalty="auto" came to. With the defaults it is the paper's penalty.

    Attributes:
        sigma: The standard deviation of each logit about its centre.
        weight: How far the centres have moved from the paper's, from 0 to 1.
        capture: The rough capture probability on which the mean of the p's is centred.
        interval: The length of time over which survival is centred on one half.
    """

    sigma: float = PAPER_SIGMA
    weight: float = 0.0
    capture: float = 0.5
    interval: float = 1.0


class PenaltyCentre(NamedTuple):
    """The normal penalty on the logits of one family. The defaults are the paper's."""

    logit: float = 0.0
    spread: float = 1.0  # the standard deviation, over the paper's
    freedom: float = 0.0  # from 0 to 1: how far the values are drawn to their own mean instead


class RoughValues(NamedTuple):
    """What the counts suggest for one starting point of a search."""

    phi: float  # survival from one period to the next
    alpha: float
    beta: float
    interval: float  # the mean time between periods
    capture: dict[Index, float]
    entering: dict[Index, float]  # numbers of animals


def lifelong(design: Design) -> list[Index]:
    """Return the one index of a parameter that does not vary over time."""
    return [()]


def periods(design: Design) -> list[Index]:
    """Return an index for each period."""
    return [(k,) for k in range(1, design.n_periods + 1)]


def intervals(design: Design) -> list[Index]:
    """Return an index for each interval between periods: that of the period before it."""
    return periods(design)[:-1]


def later_intervals(design: Design) -> list[Index]:
    """Return the indices of the intervals but the first, at whose start nobody is away."""
    return periods(design)[1:-1]


def occasions(design: Design) -> list[Index]:
    """Return an index for each occasion."""
    return list(calendar_of(design).pairs)


def steps_within_periods(design: Design) -> list[Index]:
    """Return an index for each occasion that another of the same period follows."""
    return [(k, j) for k, j in calendar_of(design).pairs if j < design.occasions[k - 1]]


@dataclass(frozen=True)
class ParameterType:
    """A type of real parameter, such as survival.

    Attributes:
        meaning: What it is, as the heading of its estimates.
        indices: The times at which it has a value.
        default: How it varies unless the model says otherwise.
        is_in: Whether a `Model` has it. `needs` says in words what that takes.
        link: The scale of its formulas, its penalty and its Wald intervals.
        most: The largest value that a user may give.
        is_simplex: Whether its values sum to 1: over the last index, or with none over the classes.
        over: The variable over which they sum to 1 instead: "state", or "to_state" for the state that is
            reached.
        by_state: Whether it moves or catches an animal, so that its formula may name state variables.
        implied: Its value in a model that lacks it, or the family that stands in for it there. Of a simplex,
            the number is the first value.
        start: Its starting value, or one for each index. Those of a simplex need not sum to 1.
        centre: Its penalty under penalty="auto", if that is not the paper's.
    """

    name: str
    meaning: str
    indices: Callable[[Design], list[Index]] = occasions
    _: KW_ONLY
    default: Any = "time"
    is_in: Callable[[Any], bool] = lambda model: True
    needs: str = ""
    link: int = LOGIT
    most: float = 1.0
    is_simplex: bool = False
    over: str = ""
    by_state: bool = False
    implied: float | str | None = None
    start: Callable[[RoughValues], float | dict[Index, float]] = lambda rough: 0.5
    centre: Callable[[Centring], PenaltyCentre] | None = None

    @property
    def by_interval(self) -> bool:
        """Say whether its values belong to the intervals between periods."""
        return self.indices in (intervals, later_intervals)

    @property
    def range_in_words(self) -> str:
        """Say what a user may give, for messages."""
        if self.link == LOGIT:
            return "a probability from 0 to 1"
        return "a number of animals" if self.name == "N" else f"a number from 0 to {self.most:g}"


def _survival_centre(centring: Centring) -> PenaltyCentre:
    """Centre on the logit per unit of time that halves the animals in `centring.interval`.

    Over a short interval a small change of survival is a large one per unit of time, so the spread widens.
    """
    log_survival = -math.log(2) / centring.interval
    death = -math.expm1(log_survival)
    return PenaltyCentre(log_survival - math.log(death), max(0.5 / (centring.interval * death), 1.0))


GAMMA = ParameterType(
    "gamma",
    "share of N that enters at the period (MARK's pent)",
    periods,
    is_in=lambda model: not model.closed,
    needs="closed=False",
    is_simplex=True,
    by_state=True,
    implied=1.0,
    start=lambda rough: rough.entering,
    centre=lambda centring: PenaltyCentre(freedom=centring.weight),
)
PHI = ParameterType(
    "phi",
    "survival to the next period, per unit of time",
    intervals,
    is_in=lambda model: not model.closed,
    needs="closed=False",
    by_state=True,
    implied=1.0,
    start=lambda rough: rough.phi ** (1 / rough.interval),
    centre=lambda centring: _survival_centre(centring)._replace(freedom=centring.weight),
)
PHI_AWAY = replace(
    PHI,
    name="phi_away",
    meaning="survival while away, per unit of time",
    indices=later_intervals,
    default=None,
    is_in=lambda model: not model.closed and model.phi_away is not None and model.emigration != "none",
    needs="an open population with emigration, and phi_away given",
    implied="phi",
    centre=_survival_centre,
)
ALPHA = ParameterType(
    "alpha",
    "temporary emigration: away in the next period (MARK's gamma'')",
    intervals,
    is_in=lambda model: model.emigration != "none",
    needs="emigration other than 'none'",
    by_state=True,
    implied=0.0,
    start=lambda rough: rough.alpha,
)
ALPHA_CAUGHT = replace(
    ALPHA,
    name="alpha_caught",
    meaning="temporary emigration of an animal caught in the period",
    default=None,
    is_in=lambda model: model.emigration == "trap-dependent",
    needs="emigration='trap-dependent'",
    implied="alpha",
)
BETA = ParameterType(
    "beta",
    "return of an animal that is away (1 - MARK's gamma')",
    later_intervals,
    is_in=lambda model: "beta" in EMIGRATION[model.emigration].values(),
    needs="emigration='markov' or 'trap-dependent'",
    by_state=True,
    start=lambda rough: rough.beta,
)
P = ParameterType(
    "p",
    "capture on one occasion of an animal that is present",
    by_state=True,
    start=lambda rough: rough.capture,
    centre=lambda centring: PenaltyCentre(centring.weight * logit(centring.capture), 1.0, centring.weight),
)
ARRIVAL = ParameterType(
    "arrival",
    "share of a period's animals that arrive at the occasion",
    is_in=lambda model: model.open_periods,
    needs="open_periods=True",
    is_simplex=True,
    by_state=True,
    implied=1.0,
    start=lambda rough: {at: 3.0 if at[1] == 1 else 1.0 for at in rough.capture},
)
STAY = replace(
    ARRIVAL,
    name="stay",
    meaning="remaining in the study area until the period's next occasion",
    indices=steps_within_periods,
    default="constant",
    is_simplex=False,
    start=lambda rough: 0.8,
)
IDENTIFICATION = ParameterType(
    "accuracy",
    "a capture is identified correctly",
    default="constant",
    is_in=lambda model: model.misidentification,
    needs="misidentification=True",
    implied=1.0,
    start=lambda rough: 0.9,
    centre=lambda centring: PenaltyCentre(logit(ACCURACY), 2.0, 1.0),
)
SHARE = ParameterType(
    "share",
    "share of the animals in the class",
    lifelong,
    default="constant",
    is_in=lambda model: model.mixtures not in (1, "normal"),
    needs="mixtures=2 or more",
    is_simplex=True,
)
P_SD = ParameterType(
    "p_sd",
    "standard deviation of logit p between animals; p itself is the median animal's",
    lifelong,
    default="constant",
    is_in=lambda model: model.mixtures == "normal",
    needs="mixtures='normal'",
    link=LOG,
    most=20.0,
)
RETENTION = ParameterType(
    "retention",
    "a batch mark is kept to the next period, per unit of time",
    intervals,
    default=1.0,
    is_in=lambda model: model.retention != 1,
    needs="retention other than 1",
    implied=1.0,
    start=lambda rough: 0.9 ** (1 / rough.interval),
    centre=_survival_centre,
)
# No model has these three by itself: two-mark data bring them.
_OF_DATA: dict[str, Any] = {"is_in": lambda model: False, "needs": "two-mark data"}
BOTH_MARKS = ParameterType(
    "both_marks", "a capture shows both marks", default="constant", start=lambda rough: 0.3, **_OF_DATA
)
FIRST_MARK = ParameterType(
    "first_mark", "a capture of a single mark shows the first", default=0.5, **_OF_DATA
)
LINKING = ParameterType("linked", "a capture of both marks links them", default="auto", **_OF_DATA)
TWO_MARK_FAMILIES = (BOTH_MARKS.name, FIRST_MARK.name, LINKING.name)

# Nor these three, which data with states bring.
_OF_STATES: dict[str, Any] = {
    "is_in": lambda model: False,
    "needs": "data with two or more states",
    "by_state": True,
}
PSI = ParameterType(
    "psi",
    "movement of a survivor from one state to another by the next period",
    intervals,
    default="constant",
    is_simplex=True,
    over="to_state",
    **_OF_STATES,
)
ENTRY_STATE = ParameterType(
    "entry_state",
    "share of a period's new animals that enter in the state",
    periods,
    default="constant",
    is_simplex=True,
    over="state",
    **_OF_STATES,
)
STATE_KNOWN = ParameterType(
    "state_known", "the state is recorded at a capture", default="auto", start=lambda rough: 0.8, **_OF_STATES
)
STATE_FAMILIES = (PSI.name, ENTRY_STATE.name, STATE_KNOWN.name)
DATA_FAMILIES = (*TWO_MARK_FAMILIES, *STATE_FAMILIES)

# The arguments of `Model`, in the order of the estimates.
PARAMETER_TYPES = (
    *(
        GAMMA,
        ENTRY_STATE,
        PHI,
        PHI_AWAY,
        PSI,
        ALPHA,
        ALPHA_CAUGHT,
        BETA,
        P,
        STATE_KNOWN,
        ARRIVAL,
        STAY,
        IDENTIFICATION,
    ),
    *(SHARE, P_SD, RETENTION, BOTH_MARKS, FIRST_MARK, LINKING),
)
# What else has a name among estimates or true values.
OTHER_TYPES = (
    ParameterType(
        "N", "superpopulation: all animals ever present during the study", lifelong, link=LOG, most=1e15
    ),
    ParameterType("marking", "an unmarked animal is marked when it is released", default=1.0),
    ParameterType("loss", "a captured animal is not released", default=0.0),
    ParameterType("first_only", "a capture shows the first mark only"),
    ParameterType("second_only", "a capture shows the second mark only"),
    ParameterType("slope", "effect of a covariate of individuals on the logit"),
    ParameterType(
        "product", "last interval: alive and present in the last period (only the product can be estimated)"
    ),
)
