"""Measure how far the saddlepoint approximation has moved the estimates from the exact likelihood's."""

from __future__ import annotations

import math
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from lmte.engines.next_term import next_term
from lmte.errors import EstimabilityWarning, ModelError, TooLargeError
from lmte.fitting.objective.base import Objective
from lmte.fitting.optimisation.bfgs import minimise_bfgs
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.inference.refitting import delta_method_at, fitted_problem, require_converged
from lmte.model.specification.model import Model
from lmte.runtime.blas import single_threaded_blas

_DIFFERENCE = 1e-4
# Each stands for a nanosecond, as in `Term.operations`, so this is about a minute.
_MOST_OPERATIONS = 6e10
# Where a count's variance is below this, the next term is no longer small, and is a poor guide.
_NEARLY_CERTAIN = 0.2


def approximation_error(fit: FitRecord) -> pd.DataFrame:
    """Return each estimate beside the exact likelihood's, and their difference in standard errors.

    Where the exact likelihood is out of reach, the next term of the saddlepoint expansion stands in for it.
    """
    if fit.settings.method == "exact":
        raise ModelError("This fit is already exact: it has no approximation error.")
    details, exact = details_of(require_converged(fit)), None
    with single_threaded_blas():
        if isinstance(fit.model, Model):
            with suppress(ModelError, TooLargeError):
                exact = fitted_problem(fit, "exact")
        problem = exact or fitted_problem(fit, "saddlepoint")
        covariance = delta_method_at(fit, problem).covariance
        theta = (exact_optimum if exact else corrected_optimum)(problem, details.theta, covariance)
        values = problem.evaluate([quantity.value for quantity in problem.quantities], theta)
    estimate, se = fit.estimates["estimate"], fit.estimates["se"]
    table = pd.DataFrame({"saddlepoint": estimate, "exact": values, "se": se})
    table["shift"] = (estimate - values) / se
    table.attrs["method"] = "exact likelihood" if exact else "next term"
    return table


def exact_optimum(problem: Objective, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the optimum of the exact likelihood, found by BFGS from the saddlepoint's estimates."""
    point = minimise_bfgs(problem, theta, covariance, problem.rounding, 1e-8)
    if not math.isfinite(point.value) or point.gradient @ point.inverse_hessian @ point.gradient > 1e-6:
        raise ModelError("The exact likelihood did not converge from these estimates. Try a simpler model.")
    return point.theta


def corrected_optimum(problem: Objective, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the estimates after one Newton step on the log-likelihood with its second-order term."""
    # The expansion fails within an animal of N's bound, where the gamma function does its work already.
    inside, of_sizes = theta.copy(), problem.size_indices
    inside[of_sizes] = np.maximum(theta[of_sizes], 0.0)
    operations = (len(theta) + 1) * _error_operations(problem, inside)
    if operations > _MOST_OPERATIONS:
        raise TooLargeError(
            f"The next term of the approximation would take about {operations:.1e} operations, and the limit "
            f"is {_MOST_OPERATIONS:.0e}. fit.bootstrap() shows the bias of the estimates."
        )
    error, least_variance = loglik_error(problem, inside)
    nearby = [loglik_error(problem, inside + step)[0] for step in _DIFFERENCE * np.eye(len(theta))]
    gradient = (np.array(nearby) - error) / _DIFFERENCE * np.exp(theta - inside)
    if not np.isfinite(gradient).all():
        raise ModelError(
            "The next term of the approximation cannot be computed at these estimates, where a count is "
            "certain. Fit with a penalty, or see fit.bootstrap()."
        )
    if least_variance < _NEARLY_CERTAIN:
        warnings.warn(
            f"A count is nearly certain under this fit (variance {least_variance:.2g}), so the "
            "approximation is poor, and these shifts are only rough. fit.bootstrap() shows the bias of the "
            "estimates.",
            EstimabilityWarning,
            stacklevel=4,
        )
    # A parameter on its boundary has no curvature to stop the step.
    return theta + np.clip(covariance @ gradient, -2.0, 2.0)


def _error_operations(problem: Objective, theta: np.ndarray) -> float:
    """Return roughly how many operations one call of `loglik_error` takes."""
    n = np.array([len(tilts) for tilts, _ in problem.likelihood.cgf_hessians(theta)], dtype=float)
    # Each of a saddlepoint's n counts takes a few calls, two dense K'', and two products of matrices.
    dense = n @ (20_000 + 40 * n**2 + 0.15 * n**3)
    # Where latent histories are listed, each K'' visits them all, as the likelihood does.
    return float(dense + n.max(initial=0) * problem.likelihood.operations(theta))


def loglik_error(problem: Objective, theta: np.ndarray) -> tuple[float, float]:
    """Return the estimated error of the saddlepoint log-likelihood, and the least variance of a count.

    The error is the next term of the expansion, less the correction that the likelihood already makes at the
    edges of the support.
    """
    found = [next_term(*curvature) for curvature in problem.likelihood.cgf_hessians(theta)]
    corrected = problem.evaluate([problem.likelihood.correction], theta)[0]
    return sum(term for term, _ in found) - corrected, min((least for _, least in found), default=math.inf)
