"""A fit's results are kept in a plain record, which can be saved or sent to another process."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from lmte.data import Data, LinkedCounts, samples_of
from lmte.data.groups import period_index
from lmte.data.handling import animals_handled
from lmte.errors import ModelError, printable
from lmte.fitting.objective.penalty import PenaltyChoice
from lmte.fitting.record.pearson_test import TestOfFit
from lmte.fitting.record.tables import COLUMNS, EstimateTable
from lmte.fitting.record.warning_records import LACK_OF_FIT, WarningRecord
from lmte.model.specification.labels import Conditional
from lmte.model.specification.model import Model
from lmte.model.specification.names import family_of
from lmte.model.specification.parameter_types import Centring

RELEASES = ("introduced", "ratio")
MOSTLY_PENALTY = 0.5
CI_CHOICES = ("auto", "wald", "profile")
# The penalty's shift, in standard errors, that is warned of: that of an N, and that of one of the many
# others.
NOTABLE_SHIFT, NOTABLE_SHIFT_OF_OTHERS = 0.5, 0.75


@dataclass(frozen=True)
class Settings:
    """The arguments of `lmte.fit`, with every "auto" settled. For the penalty, `centring` settles it."""

    penalty: float | Literal["auto"] | None
    method: str
    engine: str
    starts: int
    conditional: Conditional
    centring: Centring | None = None
    ci: str = "wald"  # as in a file that records none


@dataclass(frozen=True)
class Estimability:
    """How well the design and the data determine each row of the estimates."""

    boundary: np.ndarray
    penalty_share: np.ndarray
    confounded: tuple[tuple[str, ...], ...]
    products: tuple[str, ...]
    penalty_shift: np.ndarray


@dataclass(frozen=True)
class FitDetails:
    """The rest of a fit, which users see only through its tables. No c-hat has widened these."""

    estimates: EstimateTable
    coefficients: EstimateTable
    abundance: EstimateTable
    introduced: EstimateTable | None  # where there are introduced animals as well as wild ones
    estimability: Estimability
    warnings: tuple[WarningRecord, ...]
    theta: np.ndarray
    hessian: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class FitRecord:
    """What fitting found. `lmte.Fit` documents it, and adds what needs further work."""

    data: Any
    model: Any
    settings: Settings
    loglik: float
    objective: float
    n_params: int
    n_estimable: int
    converged: bool
    _details: FitDetails
    c_hat: float = 1.0
    test_of_fit: TestOfFit | None = None

    @property
    def estimates(self) -> pd.DataFrame:
        """N and the probabilities, with standard errors and 95% intervals."""
        return self._details.estimates.widened(self.c_hat).frame()

    @property
    def coefficients(self) -> pd.DataFrame:
        """The free parameters on their own scale, such as the coefficients of formulas."""
        return self._details.coefficients.widened(self.c_hat).frame()

    @property
    def abundance(self) -> pd.DataFrame:
        """The expected animals available in the study area, and alive anywhere, by period.

        Those are wild. Any `introduced` animals that are available stand beside them, with their `ratio`.
        """
        table = abundance_frame(self._details.abundance.widened(self.c_hat), self.data)
        if self._details.introduced is None:
            return table
        return table.join(abundance_frame(self._details.introduced.widened(self.c_hat), self.data, RELEASES))

    @property
    def estimability(self) -> pd.DataFrame:
        """Whether each parameter is confounded or on the boundary, and what the penalty did to it."""
        estimability, names = self._details.estimability, self._details.estimates.names
        confounded = {name for group in estimability.confounded for name in group}
        flags = {
            "confounded": [name in confounded for name in names],
            "boundary": estimability.boundary,
            "mostly_penalty": estimability.penalty_share > MOSTLY_PENALTY,
            "penalty_share": estimability.penalty_share,
            "shifted": is_notable(estimability.penalty_shift, self._details.estimates.floor),
            "penalty_shift": estimability.penalty_shift,
        }
        return pd.DataFrame(flags, pd.Index(names, name="parameter"))

    @property
    def confounded(self) -> tuple[tuple[str, ...], ...]:
        """Sets of parameters that can change together without changing the likelihood."""
        return self._details.estimability.confounded

    @property
    def estimable_products(self) -> tuple[str, ...]:
        """Products of confounded parameters that the design does identify."""
        return self._details.estimability.products

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything that makes a number here doubtful, with what matters most to N first."""
        widened = f" The intervals shown are widened for a c-hat of {self.c_hat:.2f}."
        return tuple(
            record.text + widened if record.code == LACK_OF_FIT and self.c_hat > 1 else record.text
            for record in self._details.warnings
        )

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

    @property
    def sample_size(self) -> int:
        """What AICc counts as the sample: the animals marked, introduced or removed unmarked.

        For a custom model it is the sum of the counts.
        """
        if isinstance(self.data, LinkedCounts):
            return int(self.data.y.sum())
        return sum(animals_handled(sample) - int(sample.unmarked.sum()) for sample in samples_of(self.data))

    @property
    def aicc(self) -> float:
        """AIC + 2 k (k + 1) / (sample_size - k - 1), where k is n_estimable."""
        return self.aic + small_sample_term(self.n_estimable, self.sample_size)

    @property
    def qaicc(self) -> float:
        """QAIC with the same correction, in which a c_hat above 1 counts as a parameter."""
        return self.qaic + small_sample_term(self.n_estimable + (self.c_hat > 1), self.sample_size)

    def adjusted(self, c_hat: float) -> Self:
        """This fit for overdispersed data: its intervals widen by sqrt(c_hat).

        A value below 1 counts as 1.
        """
        if not isinstance(c_hat, Real) or not 0 < c_hat < math.inf:
            raise ModelError(
                f"c_hat is {c_hat!r}. Give a positive number, such as fit.goodness_of_fit().c_hat."
            )
        return replace(self, c_hat=max(float(c_hat), 1.0))

    def __repr__(self) -> str:
        state = f"AIC {self.aic:.2f}" if self.converged else "NOT CONVERGED"
        flagged = f", {len(self._details.warnings)} warning(s)" if self._details.warnings else ""
        return printable(f"<Fit of {self.model}: {state}{flagged}; see .summary()>")


def is_notable(shift: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Say of each row whether the penalty has shifted it notably. A row with a `floor` is an N."""
    return np.abs(shift) > np.where(floor > 0, NOTABLE_SHIFT, NOTABLE_SHIFT_OF_OTHERS)


def penalty_of(settings: Settings) -> PenaltyChoice:
    """Return the penalty that the settings came to."""
    return settings.centring if isinstance(settings.penalty, str) else settings.penalty


def encode_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings as plain values.

    A checkpoint is recognised by these values, so those that older ones lack are left out at their defaults.
    """
    defaults = {"centring": None, "ci": "wald"}
    return {name: value for name, value in asdict(settings).items() if (name, value) not in defaults.items()}


def small_sample_term(parameters: int, sample_size: float) -> float:
    """Return what AICc adds to AIC."""
    spare = sample_size - parameters - 1
    return 2 * parameters * (parameters + 1) / spare if spare > 0 else math.inf


def details_of(fit: FitRecord) -> FitDetails:
    """Return the part of a fit that is not public."""
    return fit._details


def effective_model(fit: FitRecord) -> Any:
    """Return the model without emigration if there is one period, and so no interval in which to emigrate."""
    if isinstance(fit.model, Model) and fit.data.design.n_periods == 1:
        unused: dict[str, Any] = {"alpha": "time", "beta": "time", "alpha_caught": None, "phi_away": None}
        fixed = {name: value for name, value in fit.model.fixed if family_of(name) not in unused}
        return replace(fit.model, emigration="none", fixed=fixed, **unused)
    return fit.model


def abundance_frame(
    table: EstimateTable, data: Data, pair: tuple[str, str] = ("available", "alive")
) -> pd.DataFrame:
    """Return a table by period, of rows that alternate the `pair` by group and then period."""
    index = period_index(data, data.design.n_periods if table.names else 0)
    columns = {
        what if column == "estimate" else f"{what}_{column}": getattr(table, column)[offset::2]
        for offset, what in enumerate(pair)
        for column in COLUMNS
    }
    return pd.DataFrame(columns, index)
