"""Draw from a posterior with nutpie's No-U-Turn sampler, on lmte's own gradient."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lmte.errors import LmteError, ModelError
from lmte.fitting.optimisation.bfgs import minimise_bfgs
from lmte.fitting.record.fit_record import FitRecord, details_of
from lmte.fitting.uncertainty.identifiability import typical_point
from lmte.inference.bayes.priors import Prior
from lmte.inference.execution.processes import START_SECONDS, cores, map_jobs, require_whole
from lmte.inference.execution.replicates import generator_for
from lmte.inference.refitting import fitted_problem
from lmte.model.specification.parameter_types import PAPER_SIGMA
from lmte.runtime.blas import single_threaded_blas
from lmte.runtime.progress import progress_bar

# What is kept of each step, under ArviZ's names.
_STATISTICS = {"diverging": "diverging", "energy": "energy", "logp": "lp", "n_steps": "n_steps"}
_LEAST_CURVATURE = 0.05


@dataclass(frozen=True)
class SamplerSettings:
    """The arguments of `Fit.sample` that decide the draws."""

    draws: int
    chains: int
    seed: int
    tune: int
    target_accept: float
    priors: Mapping[str, Any]

    def __post_init__(self) -> None:
        require_whole("draws", self.draws, 10, 1_000_000)
        require_whole("chains", self.chains, 1, 100)
        require_whole("seed", self.seed, 0, 2**63)
        require_whole("tune", self.tune, 50, 1_000_000)
        if not isinstance(self.target_accept, Real) or not 0 < self.target_accept < 1:
            raise ModelError(f"target_accept is {self.target_accept!r}. Give a probability such as 0.95.")


class Draws(NamedTuple):
    """The free parameters and the sampler's statistics, by chain and draw."""

    theta: np.ndarray
    statistics: dict[str, np.ndarray]


class NegativeLogPosterior:
    """The negative log posterior and its gradient. The log-likelihood is divided by the fit's c-hat."""

    def __init__(self, fit: FitRecord, priors: Mapping[str, Any]) -> None:
        if fit.settings.penalty is None:
            # A flat prior on a logit makes no posterior, since the likelihood need not vanish at 0 or 1.
            fit = replace(fit, settings=replace(fit.settings, penalty=PAPER_SIGMA))
        self.problem, self._c_hat = fitted_problem(fit), fit.c_hat
        self.prior = Prior(self.problem, priors)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        (loglik, score), (prior, prior_gradient) = self.problem.likelihood(theta), self.prior(theta)
        value, gradient = -(loglik / self._c_hat + prior), -(score / self._c_hat + prior_gradient)
        return (value if math.isfinite(value + gradient @ gradient) else math.inf), gradient


def bayes_module(name: str) -> Any:
    """Import and return nutpie or ArviZ, or say why that fails."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
            return __import__(name, fromlist=["*"])
    except Exception as error:
        package = name.partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise LmteError(
                "Posteriors need nutpie and ArviZ, the `bayes` extra. Run `pip install nutpie arviz`."
            ) from None
        raise LmteError(
            f"{package} is installed, but cannot be imported ({type(error).__name__}: {error}). Install it "
            f"again with `pip install --upgrade --force-reinstall {package}`."
        ) from error


def draw_posterior(
    fit: FitRecord, sampling: SamplerSettings, workers: int | None, progress: bool | None
) -> Draws:
    """Draw every chain by NUTS, in several processes if the work is long enough to repay them."""
    with single_threaded_blas():
        target = NegativeLogPosterior(fit, sampling.priors)
        # Either would otherwise fail only after much work.
        bayes_module("nutpie")
        bayes_module("arviz")
        if target.problem.n_free == 0:
            raise ModelError("The model fixes every value, so there is nothing to sample. Free one.")
        mode, root, seconds = _normal_approximation(target, details_of(fit).theta)
    if workers is None:
        gradients_per_draw = 3 * math.sqrt(len(mode))
        seconds *= gradients_per_draw * (sampling.tune + sampling.draws) * sampling.chains
        # A new process must import the sampler too.
        workers = cores() if seconds > 4 * START_SECONDS else 1
    with progress_bar(sampling.chains, progress, "chain") as bar:
        task = partial(_run_chain, fit, sampling, mode, root)
        chains = map_jobs(task, range(sampling.chains), workers, bar.update)
    names = chains[0].statistics
    statistics = {name: np.array([chain.statistics[name] for chain in chains]) for name in names}
    return Draws(np.array([chain.theta for chain in chains]), statistics)


def _normal_approximation(
    target: NegativeLogPosterior, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the posterior's mode, a square root of the covariance there, and the seconds of a gradient."""
    problem = target.problem
    theta = typical_point(theta, problem.size_indices)
    mode = minimise_bfgs(target, theta, problem.inverse_information(theta), problem.rounding).theta
    start, steps = time.perf_counter(), 1e-4 * np.eye(len(mode))
    hessian = np.array([target(mode + step)[1] - target(mode - step)[1] for step in steps]) / 2e-4
    seconds = (time.perf_counter() - start) / (2 * len(mode))
    if not np.isfinite(hessian).all():
        raise ModelError(
            "The posterior has no mode at which to start. Give firmer priors, or simplify the model."
        )
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return mode, (axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))) @ axes.T, seconds


def _run_chain(
    fit: FitRecord, sampling: SamplerSettings, mode: np.ndarray, root: np.ndarray, number: int
) -> Draws:
    """Draw one chain, in coordinates in which the normal approximation is a standard normal.

    The chain builds its own problem, so that its saddlepoints do not depend on other chains or on the process
    that runs it. The free parameters are `mode + root @ z`, and `number` is the chain's, which seeds it.
    """
    target, generator = NegativeLogPosterior(fit, sampling.priors), generator_for(sampling.seed, number)

    def log_density(z: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = target(mode + root @ z)
            return -value, -(gradient @ root)

    model = bayes_module("nutpie.compiled_pyfunc").from_pyfunc(
        len(mode),
        lambda: log_density,
        lambda *_: lambda z: {"theta": mode + root @ z},
        [np.dtype(float)],
        [mode.shape],
        ["theta"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, len(mode)),
    )
    options = {name: getattr(sampling, name) for name in ("draws", "tune", "target_accept")}
    options |= {"chains": 1, "cores": 1, "seed": int(generator.integers(2**63)), "progress_bar": False}
    with single_threaded_blas():
        # Left to wait by itself, nutpie would answer Ctrl-C with part of a chain.
        sampler = bayes_module("nutpie").sample(model, save_warmup=False, blocking=False, **options)
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
    statistics = {ours: trace.sample_stats[theirs].to_numpy()[0] for theirs, ours in _STATISTICS.items()}
    return Draws(trace.posterior["theta"].to_numpy()[0], statistics)
