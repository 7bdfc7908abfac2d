"""A fit of animals that differ has its classes ordered, its quadrature checked, and its own warnings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lmte.autodiff.tape import Value, total
from lmte.fitting.objective.by_animal import problem_for
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.bfgs import Point, minimise_bfgs
from lmte.fitting.record.warning_records import WarningRecord, warning
from lmte.model.formulas.grammar import formula_variables
from lmte.model.hmm.chain import Chain
from lmte.model.hmm.forward import ForwardProbabilities, caught_and_missed, huggins_windows
from lmte.model.hmm.state_variables import CaughtEver, NormalEffect
from lmte.model.parameters.class_order import renumbered
from lmte.model.specification.model import MAX_NODES, Model, spec_of
from lmte.observation.plan import make_plan

# The most by which twice the nodes may change the log-likelihood, or any estimate in standard errors.
_QUADRATURE_TOLERANCE = 0.01
# An animal less likely than this ever to be caught is elusive. N is fragile if they are this share of it.
_ELUSIVE, _MANY = 0.4, 0.25


def with_classes_in_order(problem: Problem, point: Point) -> Point:
    """Return the same optimum with its classes renumbered, unless what the model fixes tells them apart."""
    parameters = problem.parameters
    if "share" not in parameters.space.families:
        return point
    rates = problem.rates_at(point.theta, inside=True)
    theta = renumbered(parameters, rates, point.theta)
    if theta is None or not abs(problem(theta)[0] - point.value) < 1e-3:
        return point
    return minimise_bfgs(problem, theta, problem.inverse_information(theta), problem.rounding)


def finer_model(problem: Problem, theta: np.ndarray) -> Model | None:
    """Return the model with twice the nodes, if these are too few and that many can still be checked."""
    model = problem.plan.model
    if model.mixtures != "normal" or 4 * _nodes(model) > MAX_NODES:
        return None
    is_coarse = _quadrature_error(problem, theta) > _QUADRATURE_TOLERANCE
    return replace(model, nodes=2 * _nodes(model)) if is_coarse else None


def _nodes(model: Model) -> int:
    return model.nodes or NormalEffect.DEFAULT_NODES


def _quadrature_error(problem: Problem, theta: np.ndarray) -> float:
    """Return the error of the normal effect's quadrature, judged against one with twice the nodes.

    It is the larger of the change in the log-likelihood, and the length in standard errors of the Newton step
    that the change in the gradient implies. Past `MAX_NODES`, three quarters of the nodes serve instead.
    """
    plan, nodes = problem.plan, _nodes(problem.plan.model)
    model = replace(plan.model, nodes=2 * nodes if 2 * nodes <= MAX_NODES else 3 * nodes // 4)
    other_plan = make_plan(problem.data, model, plan.method, plan.engine, plan.conditional)
    other = problem_for(problem.data, other_plan, None)
    (loglik, gradient), (other_loglik, other_gradient) = problem.likelihood(theta), other.likelihood(theta)
    change = other_gradient - gradient
    return max(abs(other_loglik - loglik), float(change @ problem.inverse_information(theta) @ change) ** 0.5)


def heterogeneity_warnings(problem: Problem, theta: np.ndarray) -> Iterator[WarningRecord]:
    """Warn of an inaccurate quadrature, and where N rests on how animals differ in capture."""
    space, model = problem.plan.space, problem.plan.model
    # Without `nodes`, the fit has already passed this check.
    if model.nodes is not None and not (error := _quadrature_error(problem, theta)) <= _QUADRATURE_TOLERANCE:
        text = (
            f"The quadrature of the normal effect is inaccurate: with other than {model.nodes} nodes, the "
            f"log-likelihood or an estimate of N or p, in standard errors, moves by {error:.2g}. Raise nodes "
            f"(up to {MAX_NODES}), or use classes."
        )
        yield warning("quadrature", text, ["N"])
    if not (problem.size_indices or space.given_seen):
        return
    if model.mixtures != 1 and (elusive := _elusive_share(problem, theta)) > _MANY:
        text = (
            f"N is fragile: {elusive:.0%} of it is animals with less than a {_ELUSIVE:.0%} chance of ever "
            "being caught. Other forms of heterogeneity can fit as well and give a very different N. Trust "
            "its lower limit more than its upper, and compare classes with mixtures='normal'."
        )
        yield warning("elusive animals", text, ["N"])
    responses = [variable for variable in space.state_covariates.get("p", ()) if variable.is_indicator]
    if responses and space.by_period and model.emigration != "none":
        text = (
            "Period totals can hardly tell a response to capture from emigration, so N can be far from the "
            "truth with a narrow interval. Use counts per occasion, or fix the response."
        )
        yield warning("response in totals", text, ["N"])
    is_permanent = any(isinstance(variable, CaughtEver) for variable in responses)
    if is_permanent and "time" in formula_variables(str(spec_of(model, "p"))):
        text = (
            "With a permanent response to capture and a p for each occasion, nothing but an additive formula "
            "identifies N, and the data cannot check that. Use `period`, a covariate such as effort, or "
            "recapture_in_period."
        )
        yield warning("response and time", text, ["N"])


def _elusive_share(problem: Problem, theta: np.ndarray) -> float:
    """Return the share of animals that are unlikely ever to be caught, in the group where it is greatest.

    Each state in which an animal can start counts as a class.
    """

    def share_in_group(chain: Chain) -> float:
        never = _never_caught(chain)
        shares, unseen = problem.evaluate([*chain.start.values(), *never], theta).reshape(2, -1)
        return float(shares @ (unseen > 1 - _ELUSIVE))

    return max(map(share_in_group, problem.chains))


def _never_caught(chain: Chain) -> list[Value]:
    """Return the probability of never being caught, for each first state.

    Given seen, an open population is counted anew in each period, and this is the mean over them.
    """
    if not chain.space.given_seen:
        return list(map(ForwardProbabilities(chain).never_caught, chain.start))

    def mean_missed(state: int) -> Value:
        """Return the probability of being missed in a window given presence in it, averaged over windows."""
        outcomes = [caught_and_missed(chain, {state: 1.0}, window) for window in huggins_windows(chain)]
        return total(missed / (caught + missed) for caught, missed in outcomes) / len(outcomes)

    return list(map(mean_missed, chain.start))
