"""Fit a model, or load a saved fit, and give the user everything that can be computed from it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lmte.data import Data, LinkedCounts
from lmte.errors import ConvergenceWarning
from lmte.fitting.custom import fit_linked
from lmte.fitting.fit import announce, checked_ci, checked_penalty, checked_starts, fit_quietly
from lmte.fitting.record.fit_record import FitRecord, Settings
from lmte.inference.bayes.nuts import SamplerSettings, draw_posterior
from lmte.inference.bayes.posterior import PosteriorRecord, origin_of, sampling_warnings
from lmte.inference.checks.approximation_error import approximation_error
from lmte.inference.checks.goodness_of_fit import GoodnessOfFit, residuals
from lmte.inference.derived.dynamics import dynamics
from lmte.inference.derived.history_table import history_table
from lmte.inference.derived.prediction import RANGE, predict
from lmte.inference.derived.profile_intervals import ProfileRecord, profile
from lmte.inference.derived.run_timing import SHARES, run_timing
from lmte.inference.derived.state_abundance import abundance_by_state
from lmte.inference.refitting import require_converged
from lmte.inference.simulation.bootstrap import BootstrapRecord, fit_to_repeat, refit_simulations
from lmte.model.specification.custom import CustomModel
from lmte.model.specification.labels import Conditional
from lmte.model.specification.model import Model
from lmte.output.files.saving import read_saved, save
from lmte.output.html import fit_html
from lmte.output.plots import diagnostics
from lmte.output.plots.figures import plot_fits, prediction
from lmte.output.report import Extras, write_report
from lmte.output.text import Text, bootstrap_summary, fit_summary, posterior_summary


@dataclass(frozen=True, repr=False, eq=False)
class Profile(ProfileRecord):
    """A profile-likelihood interval. With a penalty, it is the penalised objective that is profiled.

    `curve` has the parameter's `value`, and the `deviance`: twice the rise of the objective, over c-hat.
    """

    def plot(self, ax: Any = None) -> Any:
        """Draw the profile with its cut-off on `ax`, or on new axes, and return them."""
        return diagnostics.profile(self, ax=ax)


class Bootstrap(BootstrapRecord):
    """The fits to data simulated from a fit: the result of `Fit.bootstrap`."""

    def __repr__(self) -> str:
        return bootstrap_summary(self)


class Posterior(PosteriorRecord):
    """The draws from a posterior: the result of `Fit.sample`."""

    def summary(self) -> str:
        """Return the posterior in words and tables."""
        return Text(posterior_summary(self))

    def plot(self, what: str | None = None, ax: Any = None) -> Any:
        """Draw a histogram of `what`, a row of `estimates`, with an outline for each chain.

        By default it is the first row. It draws on `ax`, or on new axes, and returns them.
        """
        return diagnostics.posterior(self.draws, what, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the fit's HTML page to `path`, with its answer taken from the draws."""
        write_report(origin_of(self)[0], path, extras=Extras(posterior=self))

    def __repr__(self) -> str:
        return self.summary()


@dataclass(frozen=True, repr=False, eq=False)
class Fit(FitRecord):
    """A fitted model. Its tables are fresh copies, so changing one changes nothing here.

    Attributes:
        loglik: The log-likelihood at the estimates.
        objective: What was minimised: -loglik plus the penalty.
        n_params: The number of free parameters.
        n_estimable: How many combinations of them the design can identify.
        converged: Whether the gradient is zero and the Hessian has no direction of descent.
        c_hat: The overdispersion by which the intervals are widened; see `adjusted`.
        test_of_fit: Its `statistic`, `df`, `p_value` and `c_hat`, and whether the model is `rejected`. None
            if there is nothing to test, or the fit did not converge or was saved without one.
    """

    def summary(self) -> str:
        """Return the result in words and tables."""
        return Text(fit_summary(self))

    def residuals(self) -> pd.DataFrame:
        """Return the observed and the expected counts, with Freeman-Tukey residuals."""
        return residuals(self)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """Return the profile-likelihood interval of one parameter, with its curve.

        Args:
            name: A row of `estimates` or of `coefficients`, such as "N" or "phi[2]".
            level: The confidence level, between 0 and 1.
        """
        return Profile(**vars(profile(self, name, level)))

    def bootstrap(self, replicates: int = 200, seed: int = 1, **running: Any) -> Bootstrap:
        """Run a parametric bootstrap: simulate data from this fit, and refit the model to each set.

        Args:
            replicates: The number of data sets. One that cannot be fitted is left out, with a warning.
            seed: One seed gives the same results however the work is shared out.
            running: `workers`, `executor`, `checkpoint` and `progress`, as in `lmte.study`.
        """
        source = fit_to_repeat(self, running.get("checkpoint"))
        result = Bootstrap(source, refit_simulations(source, replicates, seed, **running))
        if len(failures := result.failures):
            message = (
                f"{len(failures)} of {replicates} simulations could not be fitted, and are left out. "
                f"The first: {failures.iloc[0]}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return result

    def goodness_of_fit(self, replicates: int = 200, seed: int = 1, **running: Any) -> GoodnessOfFit:
        """Test the model, and estimate c-hat, by a parametric bootstrap of the Freeman-Tukey statistic.

        The arguments are those of `bootstrap`.
        """
        return self.bootstrap(replicates, seed, **running).goodness_of_fit()

    def approximation_error(self) -> pd.DataFrame:
        """Return how far the saddlepoint moved each estimate from the exact one, in standard errors.

        Where the exact likelihood is out of reach, `exact` is estimated from the next term of the expansion.
        """
        return approximation_error(self)

    @property
    def abundance_by_state(self) -> pd.DataFrame:
        """Return the expected animals `available` and `alive` by period and state, with 95% intervals.

        An animal that is away counts as alive in the state to which it would return. `confounded` says where
        the design cannot identify the number. The table is empty if the data have no states.
        """
        return abundance_by_state(self)

    def timing(self, shares: Any = SHARES) -> pd.DataFrame:
        """Return the time by which each of the `shares` of a stratified run had passed, with 95% intervals.

        There are rows for the place of release and for that of recovery. Strata that are named by numbers or
        dates give the times, so that week 9 runs from 9 to 10. Others are numbered from 1.
        """
        return run_timing(self, shares)

    @property
    def dynamics(self) -> pd.DataFrame:
        """Return by period the number really `present`, `growth`, `recruitment`, `mean_stay` and `time_away`.

        Each has `_se`, `_lower`, `_upper` and `_confounded`. As survival does, the last four concern the
        interval after the period.
        """
        return dynamics(self)

    def predict(self, family: str, /, **values: Any) -> pd.DataFrame:
        """Return a `family` such as "phi" at every combination of the `values`, with 95% intervals.

        A variable takes a value, a list, or "range" for that of the data. One that is left out takes every
        level if it is a factor, and its mean if it is a number.
        """
        return predict(self, family, values)

    def predict_histories(self, histories: Any = None) -> pd.DataFrame:
        """Return the `probability` and the `expected` count of capture histories.

        `histories` are strings such as "0110". By default they are those that were seen.
        """
        return history_table(self, histories)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 1,
        *,
        priors: Mapping[str, Any] | None = None,
        tune: int = 300,
        target_accept: float = 0.9,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the posterior by NUTS. It needs the `bayes` extra.

        Args:
            chains: The number of independent chains.
            draws, tune: How many draws each chain keeps, and how many it first spends on tuning.
            seed: One seed gives the same draws however the work is shared out.
            priors: By family, row or coefficient: an outside estimate as (mean, se), or text such as
                "beta(8, 2)". The penalty is the prior of the rest, and N's is proportional to 1/N.
            target_accept: Raise it, up to 0.99, if there are divergences.
            workers, progress: As in `lmte.compare`.
        """
        sampling = SamplerSettings(draws, chains, seed, tune, target_accept, {} if priors is None else priors)
        drawn = draw_posterior(require_converged(self), sampling, workers, progress)
        result = Posterior(self, sampling, drawn)
        for message in sampling_warnings(result):
            warnings.warn(f"{self.model}: {message}", ConvergenceWarning, stacklevel=2)
        return result

    def plot(self, what: str | None = None, ax: Any = None, *, against: str | None = None) -> Any:
        """Draw a figure, and return its axes.

        Args:
            what: "abundance", "residuals", a family such as "phi", or with states "movement" or
                "abundance_by_state". By default abundance, if there is any.
            ax: The matplotlib axes to draw on; by default new ones.
            against: A variable over whose range to predict the family, instead of drawing it by time.
        """
        if against is not None:
            return prediction(predict(self, str(what), {against: RANGE}), ax)
        return plot_fits(self, what, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the results to `path` as a self-contained HTML page."""
        write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, model, settings and results to `path` as JSON, atomically, for `lmte.load`."""
        save(self, path)

    def _repr_html_(self) -> str:
        return fit_html(self)


def fit(
    data: Data,
    model: Model | None = None,
    penalty: float | str | None = "auto",
    method: str = "auto",
    engine: str = "auto",
    starts: int | str = "auto",
    conditional: Conditional = False,
    ci: str = "auto",
) -> Fit:
    """Fit a model by penalised maximum likelihood.

    Args:
        data: From `lmte.read`, `lmte.simulate` or one of the data classes.
        model: By default, Markovian emigration with everything varying over time; or for stratified counts,
            Darroch's model.
        penalty: A number for the paper's normal penalty on each logit, with that standard deviation; None for
            no penalty; or "auto" for the paper's with 2.5, recentred as far as it would bias N in these data.
        method: "exact", "saddlepoint", or "auto": exact for plain individual histories, else the saddlepoint.
        engine: "recursive", "sparse", or "auto" for the fastest that applies.
        starts: The number of deterministic starting points, or "auto" for five.
        conditional: Use the marked animals alone, given their release, and estimate no N. "seen" is
            Huggins' likelihood of histories, given that each animal was caught, with Horvitz-Thompson
            abundance. Either allows covariates of individuals.
        ci: How the 95% intervals are made. "wald" gives the paper's, which are symmetric on the logit or log
            scale and the fastest. "auto" replaces them with profile-likelihood limits, under a weakened
            penalty, wherever the likelihood may be skewed or the penalty pulls the estimate. "profile" gives
            every row the limits of `Fit.profile`. The estimates and standard errors are the same with each.
    """
    result = fit_quietly(data, model, penalty, method, engine, starts, conditional, ci)
    announce(result)
    return Fit(**vars(result))


def fit_custom(
    link: Any,
    y: Any,
    probabilities: Callable[[dict[str, float]], Any],
    start: Mapping[str, float],
    *,
    unbounded: Iterable[str] = (),
    penalty: float | str | None = "auto",
    starts: int | str = "auto",
    name: str = "custom model",
    ci: str = "auto",
) -> Fit:
    """Fit y = link @ z, with z ~ Multinomial(N, pi), by the saddlepoint approximation.

    Args:
        link: A sparse or dense matrix of whole numbers, with a column for each latent history. Include a
            column of zeros for the animals that are never seen.
        y: The counts, one for each row.
        probabilities: A smooth function from a dict of parameter values to pi.
        start: The parameters' names, with starting values. N is added by lmte.
        unbounded: The parameters that are any real number, and are not penalised. The rest are probabilities.
        penalty: As in `lmte.fit`, but "auto" weakens the paper's penalty where it would bias N.
        starts, ci: As in `lmte.fit`.
        name: What to call the model in tables.
    """
    model = CustomModel(str(name), dict(start), tuple(unbounded), probabilities)
    model.check_start()
    sigma, n_starts = checked_penalty(penalty), checked_starts(starts)
    settings = Settings(sigma, "saddlepoint", "sparse", n_starts, conditional=False, ci=checked_ci(ci))
    result = fit_linked(LinkedCounts(link, y), model, settings)
    announce(result)
    return Fit(**vars(result))


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. Nothing is refitted, and nothing in the file is run."""
    return Fit(**vars(read_saved(path)))
