"""The result of a fit.

The methods that need a higher layer import it when called, so that `import lmte` stays one-way.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lmte.data import Data, Groups
from lmte.engines.likelihood import make_plan
from lmte.errors import ModelError
from lmte.fitting.custom import CustomProblem
from lmte.fitting.objective import Objective
from lmte.fitting.problem import Problem
from lmte.fitting.tables import COLUMNS, Table
from lmte.model.families import family_of
from lmte.model.spec import Model

if TYPE_CHECKING:
    from lmte.inference.bootstrap import Bootstrap
    from lmte.inference.goodness import GoodnessOfFit
    from lmte.inference.intervals import Profile

MOSTLY_PENALTY = 0.5


@dataclass(frozen=True)
class Settings:
    """The arguments of `lmte.fit`, with every "auto" settled."""

    penalty: float | None
    method: str
    engine: str
    starts: int
    conditional: bool


class Note(NamedTuple):
    topic: str
    text: str
    urgent: bool = False


@dataclass(frozen=True)
class Diagnosis:
    boundary: np.ndarray
    penalty_share: np.ndarray
    confounded: tuple[tuple[str, ...], ...]
    products: tuple[str, ...]


class Text(str):
    """A string that a console or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model. Its tables are fresh copies, so changing one changes nothing here.

    Attributes:
        loglik: The log-likelihood at the estimates.
        objective: What was minimised: -loglik plus the penalty.
        n_params: The number of free parameters.
        n_estimable: How many combinations of them the design can identify.
        converged: Whether the gradient is zero and the Hessian has no direction of descent.
        c_hat: The overdispersion by which the intervals are widened; see `adjusted`.
    """

    data: Any
    model: Any
    settings: Settings
    loglik: float
    objective: float
    n_params: int
    n_estimable: int
    converged: bool
    _estimates: Table
    _coefficients: Table
    _abundance: Table
    _diagnosis: Diagnosis
    _notes: tuple[Note, ...]
    _theta: np.ndarray
    _hessian: np.ndarray
    c_hat: float = 1.0

    @property
    def estimates(self) -> pd.DataFrame:
        """N and the probabilities, with standard errors and 95% intervals."""
        return self._widened(self._estimates).frame()

    @property
    def coefficients(self) -> pd.DataFrame:
        """The free parameters on their own scale, such as the coefficients of formulas."""
        return self._widened(self._coefficients).frame()

    @property
    def abundance(self) -> pd.DataFrame:
        """The expected animals available in the study area, and alive anywhere, by period."""
        return abundance_frame(self._widened(self._abundance), self.data)

    @property
    def estimability(self) -> pd.DataFrame:
        """By parameter: whether it is confounded, on the boundary, or determined mostly by the penalty."""
        diagnosis, names = self._diagnosis, self._estimates.names
        confounded = {name for group in diagnosis.confounded for name in group}
        flags = {
            "confounded": [name in confounded for name in names],
            "boundary": diagnosis.boundary,
            "mostly_penalty": diagnosis.penalty_share > MOSTLY_PENALTY,
            "penalty_share": diagnosis.penalty_share,
        }
        return pd.DataFrame(flags, pd.Index(names, name="parameter"))

    @property
    def confounded(self) -> tuple[tuple[str, ...], ...]:
        """Sets of parameters that can change together without changing the likelihood."""
        return self._diagnosis.confounded

    @property
    def estimable_products(self) -> tuple[str, ...]:
        """Products of confounded parameters that the design does identify."""
        return self._diagnosis.products

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything that makes a number here doubtful."""
        return tuple(note.text for note in self._notes)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_estimable."""
        return -2 * self.loglik + 2 * self.n_estimable

    @property
    def penalized_aic(self) -> float:
        """The paper's criterion: 2 objective + 2 n_params."""
        return 2 * self.objective + 2 * self.n_params

    @property
    def qaic(self) -> float:
        """-2 loglik / c_hat + 2 n_estimable, and 2 more for a c_hat above 1."""
        return -2 * self.loglik / self.c_hat + 2 * (self.n_estimable + (self.c_hat > 1))

    def adjusted(self, c_hat: float) -> Fit:
        """This fit for overdispersed data: its intervals widen by sqrt(c_hat).

        A value below 1 counts as 1.
        """
        if not isinstance(c_hat, Real) or not 0 < c_hat < math.inf:
            raise ModelError(
                f"c_hat is {c_hat!r}. Give a positive number, such as fit.goodness_of_fit().c_hat."
            )
        return replace(self, c_hat=max(float(c_hat), 1.0))

    def summary(self) -> str:
        """The result in words and tables."""
        from lmte.output.text import fit_summary

        return Text(fit_summary(self))

    def residuals(self) -> pd.DataFrame:
        """Observed against expected counts, with Freeman-Tukey residuals."""
        from lmte.inference.goodness import residuals

        return residuals(self)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile-likelihood interval of a row of `estimates` or `coefficients`."""
        from lmte.inference.intervals import profile

        return profile(self, name, level)

    def bootstrap(self, replicates: int = 200, seed: int = 1, **running: Any) -> Bootstrap:
        """Refit data simulated from this fit.

        `workers`, `executor`, `checkpoint` and `progress` are as in `lmte.study`.
        """
        from lmte.inference.bootstrap import bootstrap

        return bootstrap(self, replicates, seed, **running)

    def goodness_of_fit(self, replicates: int = 200, seed: int = 1, **running: Any) -> GoodnessOfFit:
        """A parametric bootstrap test of the model, and c-hat. The arguments are those of `bootstrap`."""
        return self.bootstrap(replicates, seed, **running).goodness_of_fit()

    def approximation_error(self) -> pd.DataFrame:
        """How far the saddlepoint moved each estimate from the exact likelihood's, in standard errors."""
        from lmte.inference.intervals import approximation_error

        return approximation_error(self)

    def plot(self, what: str | None = None, ax: Any = None) -> Any:
        """Draw "abundance", "residuals" or a family such as "phi", and return the axes."""
        from lmte.plots import of_fits

        return of_fits(self, what, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        from lmte.output.report import write_report

        write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, model, settings and results as JSON, atomically. `lmte.load` reads it."""
        from lmte.output.saving import save

        save(self, path)

    @property
    def _effective_model(self) -> Any:
        """With one period there is no interval in which to emigrate, whatever the model says."""
        if isinstance(self.model, Model) and self.data.design.n_periods == 1:
            unused = {"alpha": "time", "beta": "time", "alpha_caught": None, "phi_away": None}
            fixed = {name: value for name, value in self.model.fixed if family_of(name) not in unused}
            return self.model._with(emigration="none", fixed=fixed, **unused)
        return self.model

    def _widened(self, table: Table) -> Table:
        return table if self.c_hat == 1 else table.widened(math.sqrt(self.c_hat))

    def _problem(self, method: str | None = None) -> Objective:
        """The fitted problem built afresh, or the same model under another `method`."""
        settings = self.settings
        problem: Objective
        if isinstance(self.model, Model):
            engine = settings.engine if method is None else "auto"
            plan = make_plan(self.data, self.model, method or settings.method, engine, settings.conditional)
            problem = Problem(self.data, plan, settings.penalty)
        else:
            problem = CustomProblem(self.data, self.model, settings.penalty)
        if problem.n_free != len(self._theta):
            raise ModelError("The saved estimates do not belong to this model and these data. Fit it again.")
        return problem

    def _repr_html_(self) -> str:
        from lmte.output.html import fit_html

        return fit_html(self)

    def __repr__(self) -> str:
        state = f"AIC {self.aic:.2f}" if self.converged else "NOT CONVERGED"
        flagged = f", {len(self._notes)} warning(s)" if self._notes else ""
        return f"<Fit of {self.model}: {state}{flagged}; see .summary()>"


def abundance_frame(table: Table, data: Data) -> pd.DataFrame:
    """The table's rows alternate available and alive, by group and then period."""
    periods = range(1, data.design.n_periods + 1) if table.names else range(0)
    index = (
        pd.MultiIndex.from_product([list(data), periods], names=["group", "period"])
        if isinstance(data, Groups)
        else pd.Index(periods, name="period")
    )
    columns = {
        what if column == "estimate" else f"{what}_{column}": getattr(table, column)[offset::2]
        for offset, what in enumerate(("available", "alive"))
        for column in COLUMNS
    }
    return pd.DataFrame(columns, index)
