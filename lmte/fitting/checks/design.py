"""These warnings concern designs and data on which a model misleads, even though its fit is sound."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from lmte.autodiff.tape import Node
from lmte.data import samples_of
from lmte.data.batch import accounts_of
from lmte.data.design import interval_ratio, mean_interval
from lmte.fitting.checks.heterogeneity import heterogeneity_warnings
from lmte.fitting.checks.specification import specification_warnings
from lmte.fitting.checks.states import state_warnings
from lmte.fitting.objective.by_animal import AnimalProblem
from lmte.fitting.objective.centring import recaptures_in
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.tables import EstimateTable
from lmte.fitting.record.warning_records import MOST_NAMED, WarningRecord, listed, warning
from lmte.fitting.uncertainty.horvitz_thompson import dominance_warnings

_USUAL_INTERVALS = (0.25, 4.0)
_ROUGHLY_WHOLE = 0.25
_NEXT_TO_NONE = 0.01
# Data are thin with fewer recaptures, or where N's upper limit is more than this many times its lower.
_FEW_RECAPTURES, _WIDE = 10, 5.0
# By the code of a warning about N: the families that are in doubt with it, beside the abundance.
_TRADED_FOR_N = {"wide interval": ("gamma",), "removal hides emigration": ("gamma", "alpha", "beta", "p")}


def design_warnings(
    problem: Problem, theta: np.ndarray, estimates: EstimateTable, abundance: EstimateTable
) -> Iterator[WarningRecord]:
    """Yield the warnings that need to know the population model, and so do not apply to a custom one.

    They concern heterogeneity, thin data, N under this kind of data, states, long absences, skipped periods,
    the unit of time, abundance below the catch, animals that dominate Huggins' N, and the formulas.
    """
    yield from heterogeneity_warnings(problem, theta)
    upper_ratio = 1.0
    if "N" in estimates.names:
        row = estimates.names.index("N")
        upper_ratio = estimates.upper[row] / estimates.estimate[row]
        upper_ratio = math.inf if math.isnan(upper_ratio) else upper_ratio
        yield from (
            _extended(each, problem, estimates, abundance) for each in _on_thin_data(problem, estimates)
        )
    evaluate = partial(problem.evaluate, theta=theta)
    kind, groups = problem.plan.kind, zip(samples_of(problem.data), problem.chains, problem.sizes)
    found = (each for group in groups for each in kind.size_warnings(*group, evaluate, upper_ratio))
    for code, text in dict.fromkeys(found):
        yield _extended(
            warning(code, text, estimates.names_in("N", "accuracy")), problem, estimates, abundance
        )
    yield from state_warnings(problem, estimates)
    yield from _on_long_absences(estimates, abundance)
    yield from _on_skipped_periods(problem, estimates)
    interval = mean_interval(problem.data.design)
    usual = _USUAL_INTERVALS[0] <= interval <= _USUAL_INTERVALS[1]
    if not usual and problem.penalty and not problem.penalty.centre.any() and _is_estimated(problem, "phi"):
        text = (
            "The penalty pulls survival per unit of time toward 0.5, and the intervals average "
            f"{interval:.3g} units, so it biases survival between periods. Choose a unit of time near the "
            "length of an interval, or penalty='auto'."
        )
        yield warning("unit of time", text, estimates.names_in("phi"))
    yield from _on_abundance(problem, abundance)
    if isinstance(problem, AnimalProblem) and problem.plan.space.given_seen:
        yield from dominance_warnings(problem, theta)
    yield from specification_warnings(problem, estimates, abundance)


def _extended(
    record: WarningRecord, problem: Problem, estimates: EstimateTable, abundance: EstimateTable
) -> WarningRecord:
    """Add to a warning about N the rows that trade off against N, where their intervals would not show it."""
    # A closed population's abundance is N again.
    if record.code not in _TRADED_FOR_N or problem.plan.model.closed:
        return record
    names = [*estimates.names_in(*_TRADED_FOR_N[record.code]), *abundance.names]
    text = f"{record.text} The same goes for {listed(names, MOST_NAMED)}."
    return record._replace(text=text, quantities=(*record.quantities, *names))


def _on_thin_data(problem: Problem, estimates: EstimateTable) -> Iterator[WarningRecord]:
    """Warn where N rests on few recaptures, or has a very wide interval."""
    summaries = problem.plan.batch_summaries(problem.data)
    recaptures = recaptures_in(summaries)
    # A study that releases nothing has no recaptures, and needs none.
    released = (accounts_of(batch).joining[:, :-1].any() for batch in summaries)
    ratios = {i: estimates.upper[i] / estimates.lower[i] for i in (estimates.floor > 0).nonzero()[0].tolist()}
    wide = [i for i, ratio in ratios.items() if _WIDE < ratio < math.inf]
    if recaptures < _FEW_RECAPTURES and any(released):
        code, name = "few recaptures", "N"
        cause = f"N rests on {recaptures or 'no'} {'recapture' if recaptures == 1 else 'recaptures'}"
    elif wide:
        code, name = "wide interval", estimates.names[widest := max(wide, key=ratios.__getitem__)]
        cause = f"{name} is barely determined, since its upper limit is {ratios[widest]:,.0f} times its lower"
    else:
        return
    text = f"{cause}. Its estimate can be far from the truth, and its interval is only a rough guide."
    yield warning(code, text, [name])


def _on_long_absences(estimates: EstimateTable, abundance: EstimateTable) -> Iterator[WarningRecord]:
    """Warn where the data show no animal leaving and returning, under a model in which it may stay away.

    Such data are also explained by animals that leave and hardly ever return, in place of dying. That is a
    second, distant ridge of the likelihood, which no interval about the estimates reaches.
    """
    lower = dict(zip(estimates.names, estimates.lower.tolist()))
    leaving, returning, survival = (estimates.names_in(family) for family in ("alpha", "beta", "phi"))
    is_unseen = leaving and all(lower[name] < _NEXT_TO_NONE for name in leaving)
    if is_unseen and survival and any(lower[name] < 2 * _NEXT_TO_NONE for name in returning):
        names = [*survival, *leaving, *abundance.names_in("alive")[1:]]
        text = (
            "The data show no clear temporary emigration, so they cannot tell long absences from deaths. "
            f"If animals do leave for long, then {listed(names, MOST_NAMED)} are higher than their "
            "intervals allow. Read survival as apparent survival, and compare emigration='none'."
        )
        yield warning("long absences", text, names)


def _on_skipped_periods(problem: Problem, estimates: EstimateTable) -> Iterator[WarningRecord]:
    """Warn of intervals that look like skipped periods.

    Survival scales with an interval's length. Movement does not: it happens once in each.
    """
    design, model = problem.data.design, problem.plan.model
    if model.emigration in ("none", "random") or interval_ratio(design) < 1.5:
        return
    multiples = np.array(design.intervals) / min(design.intervals)
    whole = np.round(multiples).astype(int)
    if np.abs(multiples - whole).max() > _ROUGHLY_WHOLE:
        return
    occasions = [design.occasions[0]]
    for steps, size in zip(whole.tolist(), design.occasions[1:]):
        occasions += [0] * (steps - 1) + [size]
    long = int(np.argmax(whole > 1))
    layout = f" (--occasions {','.join(map(str, occasions))})" if len(occasions) <= 30 else ""
    text = (
        f"The interval after period {long + 1} is {whole[long]} times the shortest, but animals move only "
        "once in an interval, which biases alpha and beta. If periods were skipped, give them 0 "
        f"occasions{layout}, with equal intervals."
    )
    yield warning("skipped periods", text, estimates.names_in("alpha", "beta"))


def _on_abundance(problem: Problem, abundance: EstimateTable) -> Iterator[WarningRecord]:
    """Warn where the expected abundance is below the number of animals caught."""
    if not abundance.names:
        return
    caught = np.concatenate([problem.plan.fewest_wild(sample) for sample in samples_of(problem.data)])
    if short := list(compress(abundance.names[::2], (abundance.estimate[::2] < caught - 0.5).tolist())):
        text = (
            f"More animals were caught than {listed(short)}. Abundance is what the model expects, and the "
            "true number varies about that. See the number present, in fit.dynamics or --dynamics."
        )
        yield warning("below the catch", text, short)


def _is_estimated(problem: Problem, family: str) -> bool:
    """Return whether any value of the family depends on the free parameters."""
    values = (value for chain in problem.chains for value in chain.rates.get(family, {}).values())
    return any(isinstance(value, Node) for value in values)
