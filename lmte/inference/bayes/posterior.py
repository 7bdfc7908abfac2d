"""Summarise the draws from a posterior, and check that the chains have converged."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from lmte.autodiff.program import Outputs
from lmte.fitting.checks.possible_closure import MAY_BE_CLOSED, allowing_for_closure
from lmte.fitting.objective.introduced import introduced_abundance
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record.fit_record import NOTABLE_SHIFT, RELEASES, FitRecord, abundance_frame, details_of
from lmte.fitting.record.tables import QUANTILES, EstimateTable
from lmte.fitting.record.warning_records import MOST_NAMED, listed
from lmte.fitting.uncertainty.horvitz_thompson import counted_draws
from lmte.inference.bayes.nuts import Draws, NegativeLogPosterior, SamplerSettings, bayes_module
from lmte.inference.derived.dynamics import DURATIONS, dynamics_table, is_estimated_as_n, rates_of_change
from lmte.inference.derived.prediction import curves_on_grid, labelled
from lmte.inference.derived.realised_abundance import RealisedAbundance
from lmte.inference.derived.run_timing import SHARES, timing_table
from lmte.inference.derived.state_abundance import by_state_frame, rows_by_state
from lmte.inference.execution.replicates import generator_for
from lmte.inference.refitting import delta_method_at, population_problem
from lmte.model.parameters.class_order import renumbered
from lmte.model.parameters.free import SMALLEST_EXCESS, Quantity, scales_of
from lmte.model.specification.links import IDENTITY
from lmte.model.specification.model import Model
from lmte.model.specification.names import family_of, is_coefficient
from lmte.runtime.blas import single_threaded_blas

# The limits that Vehtari and colleagues (2021, Bayesian Analysis 16) recommend.
MOST_R_HAT, FEWEST_EFFECTIVE = 1.01, 400
# Predictions are summarised in chunks, of about this many rows times draws.
_MOST_VALUES = 2_000_000
# A posterior carries its fit's warnings. It leaves out those about the fit's own intervals, and words those
# about the penalty anew, since that is now the prior.
_OF_THE_INTERVALS = ("profile lost", "N on its bound", "confounded")
_OF_THE_PENALTY = (
    "penalty shift",
    "mostly penalty",
    "probability on boundary",
    "flat likelihood",
    "no upper limit",
)


class PosteriorRecord:
    """The draws of a fit's parameters and abundance, with their summaries and diagnostics."""

    def __init__(self, fit: FitRecord, sampling: SamplerSettings, draws: Draws) -> None:
        self._fit, self._sampling, self._statistics = fit, sampling, draws.statistics
        target = NegativeLogPosterior(fit, sampling.priors)
        problem, self._stated = target.problem, target.prior.stated
        with single_threaded_blas():
            self._theta = with_classes_numbered(target, draws.theta.reshape(-1, problem.n_free).copy())
        self._counted = counted_draws(problem, self._theta, generator_for(sampling.seed, sampling.chains))
        self._coefficients = self._at_each_draw(problem, problem.coefficient_rows())
        # N was sampled as a real number, and is reported as a whole one.
        for i, size in target.prior.sizes.items():
            floor = size.floor
            whole = np.maximum(np.round(floor + np.exp(self._theta[:, i])), math.ceil(floor - 1e-9))
            self._theta[:, i] = np.log(np.maximum(whole - floor - SMALLEST_EXCESS, 1e-300))
        periods = problem.abundance()
        self._draws = self._at_each_draw(problem, problem.quantities)
        self._abundance = self._at_each_draw(problem, periods)
        self._releases = self._at_each_draw(problem, introduced_abundance(problem, periods))

    @property
    def draws(self) -> pd.DataFrame:
        """Return a column for each row of `estimates`, and a row for each chain and draw."""
        return self._draws.copy()

    @property
    def estimates(self) -> pd.DataFrame:
        """Return the mean, the standard deviation and the central 95% interval of N and the probabilities."""
        table, details = _summarised(self._draws), details_of(self._fit)
        if self._allows_for_closure and MAY_BE_CLOSED.code in (warning.code for warning in details.warnings):
            table = allowing_for_closure(
                replace(table, floor=details.estimates.floor), _summarised(self._abundance)
            )
        return table.frame()

    @property
    def coefficients(self) -> pd.DataFrame:
        """Return the same summaries of the free parameters, such as the coefficients of formulas."""
        return _summarised(self._coefficients).frame()

    @property
    def abundance(self) -> pd.DataFrame:
        """Return the posterior of the expected abundance by period, laid out as `Fit.abundance` is."""
        table = abundance_frame(_summarised(self._abundance), self._fit.data)
        if self._releases.empty:
            return table
        return table.join(abundance_frame(_summarised(self._releases), self._fit.data, RELEASES))

    @property
    def abundance_by_state(self) -> pd.DataFrame:
        """Return the posterior of the abundance by period and state, laid out as
        `Fit.abundance_by_state` is.
        """
        if not isinstance(self._fit.model, Model) or not self._fit.data.design.states:
            return pd.DataFrame()
        with single_threaded_blas():
            problem = population_problem(self._fit, "abundance by state")
            rows = rows_by_state(problem)
            flags = delta_method_at(self._fit, problem, "wald").table(rows)[1]
        return by_state_frame(
            _summarised(self._at_each_draw(problem, rows)), self._fit.data, flags.confounded
        )

    def timing(self, shares: Any = SHARES) -> pd.DataFrame:
        """Return the posterior of the timing of a stratified run, as `Fit.timing` lays it out."""
        problem = population_problem(self._fit, "timing of a run")
        return timing_table(problem, lambda rows: _summarised(self._at_each_draw(problem, rows)), shares)

    @property
    def dynamics(self) -> pd.DataFrame:
        """Return the posterior of the number present, growth and the rest, laid out as `Fit.dynamics` is."""
        return self._dynamics.copy()

    @property
    def priors(self) -> dict[str, str]:
        """Return the prior of each name that has its own. The penalty is the prior of the rest."""
        return {name: str(distribution) for name, distribution in self._stated.items()}

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Return `r_hat`, the effective draws `ess_bulk` and `ess_tail`, and the mean's error `mcse`."""
        return self._diagnostics.copy()

    @property
    def divergences(self) -> int:
        """Return the number of draws whose trajectory diverged."""
        return int(self._statistics["diverging"].sum())

    @property
    def converged(self) -> bool:
        """Say whether R-hat, the effective draws and the divergences all pass."""
        return not sampling_warnings(self)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return every reason to doubt a number here: first of the sampling, and then of the model."""
        return (*sampling_warnings(self), *self._model_warnings())

    def predict(self, family: str, /, **values: Any) -> pd.DataFrame:
        """Return the posterior of a family at the variables' values, as given to `Fit.predict`."""
        problem = population_problem(self._fit, "predictions")
        (curve,), grid = curves_on_grid([problem], family, values)
        rows, step = curve.quantities(grid), max(_MOST_VALUES // len(self._theta), 1)
        slots, program, tables = problem.tape.slots(row.value for row in rows), problem.tape.compile(), []
        for first in range(0, len(rows), step):
            chunk = slice(first, first + step)
            tables.append(_summarised(self._evaluated(program.only(slots[chunk]), rows[chunk])).frame())
        return labelled(pd.concat(tables), grid, family)

    def to_arviz(self) -> Any:
        """Return the draws of the estimates and of the formulas' coefficients, for ArviZ.

        They are an InferenceData before ArviZ 1, and a DataTree since.
        """
        table = self._draws.join(self._coefficients[list(filter(is_coefficient, self._coefficients))])
        posterior = {name: self._by_chain(column) for name, column in table.items()}
        arviz, groups = bayes_module("arviz"), {"posterior": posterior, "sample_stats": self._statistics}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def _by_chain(self, column: pd.Series) -> np.ndarray:
        """Return one quantity's draws with a row for each chain."""
        return column.to_numpy().reshape(self._sampling.chains, -1)

    def _at_each_draw(self, problem: Any, rows: Sequence[Quantity]) -> pd.DataFrame:
        """Return the value of each quantity in `rows`, with a row for each chain and draw."""
        return self._evaluated(problem.tape.outputs(problem.tape.slots(row.value for row in rows)), rows)

    def _evaluated(self, outputs: Outputs, rows: Sequence[Quantity]) -> pd.DataFrame:
        """Return the table of `_at_each_draw`, given the `outputs` of the tape that compute the rows."""
        values = np.array([outputs.program.values(theta)[outputs.slots] for theta in self._theta])
        for i, row in enumerate(rows):
            values[:, i] = self._counted.get(row.name, values[:, i])
        # N is kept a trace above its floor, which is no part of the answer.
        is_near_whole = (np.abs(values - values.round()) < 100 * SMALLEST_EXCESS).all(axis=0)
        values = np.where((scales_of(rows)[1] > 0) & is_near_whole, values.round(), values)
        numbers = range(self._sampling.chains), range(self._sampling.draws)
        index = pd.MultiIndex.from_product(numbers, names=["chain", "draw"])
        return pd.DataFrame(values, index, [row.name for row in rows])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        rows = [_convergence_statistics(self._by_chain(column)) for _, column in self._draws.items()]
        index = pd.Index(self._draws.columns, name="parameter")
        return pd.DataFrame(rows, index, ["r_hat", "ess_bulk", "ess_tail", "mcse"])

    @cached_property
    def _dynamics(self) -> pd.DataFrame:
        with single_threaded_blas():
            problem = population_problem(self._fit, "dynamics")
            delta_method, named = delta_method_at(self._fit, problem, "wald"), rates_of_change(problem)
            draws = {name: self._at_each_draw(problem, named[name]) + (name in DURATIONS) for name in named}
            if available := problem.abundance()[::2]:
                named["present"], draws["present"] = available, self._present(problem)
            tables = {name: _summarised(draws[name]).frame() for name in named}
            for name, rows in named.items():
                tables[name]["confounded"] = delta_method.table(rows)[1].confounded
        return dynamics_table(tables, problem)

    def _present(self, problem: Problem) -> pd.DataFrame:
        """Draw the number really present in each period, once for each draw of the parameters.

        The number missed is drawn from a gamma distribution, with the ratio of variance to mean that it has
        at the fit's estimates.
        """
        available, is_n = self._abundance.iloc[:, ::2], is_estimated_as_n(problem)
        if is_n.all():
            return available
        realised, fitted = RealisedAbundance(self._fit), details_of(self._fit).theta
        ratio = np.maximum(realised.spread(fitted)[0] / np.maximum(realised.missed(fitted), 1e-6), 1e-9)
        means = np.array([realised.missed(theta) for theta in self._theta])
        generator = generator_for(self._sampling.seed, self._sampling.chains)
        missed = generator.gamma(means / ratio, ratio)
        # Rounding at random keeps the mean.
        present = realised.fewest + np.floor(missed + generator.random(missed.shape))
        return available.where(np.broadcast_to(is_n, available.shape), present)

    @property
    def _allows_for_closure(self) -> bool:
        """Say whether N's interval may be extended. A prior that the user gave already says what N can be."""
        return {"N", "gamma", "phi"}.isdisjoint(map(family_of, self._sampling.priors))

    def _model_warnings(self) -> Iterator[str]:
        """Yield the warnings about the model and the data that hold for the posterior too."""
        fit = self._fit
        if fit.settings.penalty is None:
            yield "The fit has no penalty, which would make no prior, so the paper's stands in for it."
        if confounded := [name for group in fit.confounded for name in group]:
            yield f"The design confounds {listed(confounded)}, so their posteriors depend on the priors."
        details = details_of(fit)
        omitted = (
            *_OF_THE_INTERVALS,
            *_OF_THE_PENALTY,
            *([] if self._allows_for_closure else [MAY_BE_CLOSED.code]),
        )
        yield from (each.text for each in details.warnings if each.code not in omitted)
        # Quantiles do not allow for the prior's pull, so a smaller shift counts than in a fit.
        pulled = list(
            compress(details.estimates.names, np.abs(details.estimability.penalty_shift) > NOTABLE_SHIFT)
        )
        pulled += [
            name for each in details.warnings if each.code in _OF_THE_PENALTY for name in each.quantities
        ]
        stated = self._sampling.priors.keys()
        if pulled := [name for name in dict.fromkeys(pulled) if not {name, family_of(name)} & stated]:
            yield (
                "The default prior, which is the fit's penalty, has much influence on "
                f"{listed(pulled, MOST_NAMED)}, so those intervals may miss the truth. Give priors of your "
                "own, or compare the fit's intervals."
            )


def sampling_warnings(posterior: PosteriorRecord) -> list[str]:
    """Return a warning for each check of convergence that fails: R-hat, effective draws and divergences."""
    table, messages = posterior.diagnostics, []
    if len(poor := table["r_hat"][table["r_hat"] > MOST_R_HAT].sort_values(ascending=False)):
        messages.append(
            f"The chains disagree about {listed(list(poor.index), 6)}: R-hat reaches {poor.iloc[0]:.3f}, and "
            f"should be at most {MOST_R_HAT}. Take more draws, or give firmer priors."
        )
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(few := effective[effective < FEWEST_EFFECTIVE].sort_values()):
        messages.append(
            f"There are too few effective draws of {listed(list(few.index), 6)}: {few.iloc[0]:.0f} at worst, "
            f"where {FEWEST_EFFECTIVE} are needed. Take more draws."
        )
    if posterior.divergences:
        messages.append(
            f"{posterior.divergences} of {len(posterior.draws):,} draws ended in a divergence, so part of "
            "the posterior may have been missed. Raise target_accept, or give firmer priors."
        )
    return messages


def _convergence_statistics(draws: np.ndarray) -> list[float]:
    """Return R-hat, the bulk and tail effective draws and the Monte Carlo error, of draws by chain."""
    arviz = bayes_module("arviz")
    # R-hat needs two chains, so a single one is compared with itself in halves.
    chains = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        r_hat, error = arviz.rhat(chains), np.ravel(arviz.mcse(draws))[0]
        effective = arviz.ess(draws, method="bulk"), arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    # Chains that are stuck in different places have no variance within, and ArviZ gives them no R-hat.
    stuck = math.isnan(r_hat) and np.ptp(draws) > 0
    return [float(value) for value in (math.inf if stuck else r_hat, *effective, error)]


def origin_of(posterior: PosteriorRecord) -> tuple[FitRecord, SamplerSettings]:
    """Return the fit whose posterior this is, and the settings of its sampler."""
    return posterior._fit, posterior._sampling


def _summarised(draws: pd.DataFrame) -> EstimateTable:
    """Return the mean, the standard deviation and the central 95% interval of each column."""
    values = draws.to_numpy()
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0, method="inverted_cdf").reshape(2, -1)
    spread = np.where(lower == upper, np.ptp(values, axis=0) > 0, 1) * values.std(axis=0, ddof=1)
    link, floor, ceiling, method = (np.full(len(lower), value) for value in (IDENTITY, 0.0, 1.0, QUANTILES))
    mean = values.mean(axis=0)
    return EstimateTable(tuple(draws.columns), mean, spread, lower, upper, link, floor, ceiling, method)


def with_classes_numbered(target: NegativeLogPosterior, draws: np.ndarray) -> np.ndarray:
    """Undo label switching: return the draws with the hidden classes of each numbered as a fit's are.

    The likelihood leaves the numbering open, so a chain may swap the classes. A draw stays as it is if a
    prior or a fixed value tells its classes apart.
    """
    problem = target.problem
    if not isinstance(problem, Problem) or "share" not in problem.plan.space.families:
        return draws
    numbered = draws.copy()
    for i, theta in enumerate(draws):
        swapped = renumbered(problem.parameters, problem.rates_at(theta, inside=True), theta)
        if swapped is not None and abs(target(swapped)[0] - target(theta)[0]) < 1e-3:
            numbered[i] = swapped
    return numbered
