"""Compute the log prior: the user's distributions where given, 1/N for N, and the penalty for the rest."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmte.autodiff.tape import Value, log, total
from lmte.engines.likelihood import Likelihood
from lmte.engines.terms import LikelihoodTerms
from lmte.errors import ModelError
from lmte.fitting.objective.base import Objective
from lmte.model.parameters.free import Quantity
from lmte.model.specification.links import IDENTITY, LOGIT
from lmte.model.specification.model import require_choice
from lmte.model.specification.names import coefficient_name, family_of, is_coefficient
from lmte.model.specification.parameter_types import PARAMETER_TYPES

# For each kind of value, its distributions, and how many numbers each takes.
_FORMS = {
    "a probability": {"estimate": 2, "beta": 2, "uniform": 0, "logitnormal": 2},
    "a family of shares": {"dirichlet": 1, "uniform": 0},
    "a number of animals": {"estimate": 2, "lognormal": 2, "uniform": 0, "reciprocal": 0},
    "a positive number": {"estimate": 2, "lognormal": 2},
    "a coefficient": {"estimate": 2, "normal": 2},
}
_ARGUMENTS = {"estimate": "(mean, se)", "beta": "(a, b)", "dirichlet": "(a)", "uniform": "", "reciprocal": ""}
# The log of ten thousand million, which is more animals than lmte takes.
_LARGEST_LOG = 23.0
_CALL = re.compile(r"\s*([a-z]+)\s*(?:\((.*)\))?\s*")


@dataclass(frozen=True)
class Distribution:
    """A prior distribution, such as beta(8, 2), by its name and its parameters."""

    name: str
    numbers: tuple[float, ...] = ()

    def __str__(self) -> str:
        listed = ", ".join(f"{number:.4g}" for number in self.numbers)
        return f"{self.name}({listed})" if listed else self.name.replace("reciprocal", "1/N")


def parse_prior(name: str, given: Any, kind: str) -> Distribution:
    """Return the distribution that was `given` for `name`, whose `kind` is a key of `_FORMS`.

    An estimate becomes the usual distribution for that kind of value, with its mean and standard error.
    """
    forms = _FORMS[kind]
    choices = ", ".join(repr(form + _ARGUMENTS.get(form, "(mean, sd)")) for form in forms)
    mistake = ModelError(
        f"The prior of {name} is {given!r}, which does not suit {kind}. Give one of {choices}."
    )
    if isinstance(given, str):
        call = _CALL.fullmatch(given.lower().replace("1/n", "reciprocal"))
        form, parts = (call[1], call[2].split(",") if call[2] else []) if call else ("", [])
    else:
        form, parts = "estimate", given
    try:
        numbers = tuple(map(float, parts))
    except (TypeError, ValueError):
        raise mistake from None
    signed = "normal" in form or kind == "a coefficient"
    if forms.get(form) != len(numbers) or not all(map(math.isfinite, numbers)):
        raise mistake
    if any(number <= 0 for number in numbers[1 if signed else 0 :]):
        raise ModelError(
            f"The prior of {name} is {given!r}. Its numbers must be positive, but for a normal mean."
        )
    if form == "uniform" and kind == "a probability":
        return Distribution("beta", (1.0, 1.0))
    if form == "uniform" and kind == "a family of shares":
        return Distribution("dirichlet", (1.0,))
    return _from_estimate(name, kind, *numbers) if form == "estimate" else Distribution(form, numbers)


def _require_log_scale(name: str, prior: Distribution, fewest: float) -> None:
    """Refuse a log-normal prior whose mean looks like the value itself, and not like its log.

    It does if no value has such a log, or if it is large and could itself be N, which is at least `fewest`.
    """
    if prior.name != "lognormal":
        return
    mean, sd = prior.numbers
    if mean > _LARGEST_LOG or 0 < fewest <= mean and mean > _LARGEST_LOG / 2:
        raise ModelError(
            f"The prior of {name} is {prior}, whose numbers are the mean and the standard deviation of log "
            f"{name}. On that log scale {mean:g} stands for about 1e{mean / math.log(10):.0f}. For an "
            f"estimate of {mean:g} with a standard error of {sd:g}, give ({mean:g}, {sd:g})."
        )


def _from_estimate(name: str, kind: str, mean: float, se: float) -> Distribution:
    """Return the normal, log-normal or beta distribution with this mean and standard error."""
    if kind == "a coefficient":
        return Distribution("normal", (mean, se))
    if kind != "a probability":
        variance = math.log1p((se / mean) ** 2)
        return Distribution("lognormal", (math.log(mean) - variance / 2, math.sqrt(variance)))
    if se**2 >= mean * (1 - mean):
        raise ModelError(
            f"The prior of {name} has mean {mean:g} and standard error {se:g}, which no probability can "
            "have. Give a mean between 0 and 1, and a smaller standard error."
        )
    concentration = mean * (1 - mean) / se**2 - 1
    return Distribution("beta", (mean * concentration, (1 - mean) * concentration))


class Prior:
    """The log prior density of the free parameters, and its gradient.

    Attributes:
        stated: The distribution of each name that has its own.
        sizes: Each free N's row, by the position of its free parameter.
    """

    def __init__(self, problem: Objective, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping):
            raise ModelError(
                f"priors={given!r} is not understood. Give a mapping such as {{'phi': (0.8, 0.05)}}."
            )
        self._problem, self._point = problem, np.sin(np.arange(1, problem.n_free + 1) ** 2)
        rows = [row for row in problem.quantities if family_of(row.name) == "N"]
        self.sizes = dict(zip(problem.size_indices, rows[len(rows) - len(problem.size_indices) :]))
        self.stated = {"N": Distribution("reciprocal")} if self.sizes else {}
        chosen = dict.fromkeys(self.sizes.values(), Distribution("reciprocal"))
        # A single value's prior overrides its family's.
        for name in sorted(given, key=lambda name: family_of(str(name)) != name):
            rows = self._rows_named(name)
            self.stated[name] = parse_prior(name, given[name], self._kind_of_value(name, rows[0]))
            _require_log_scale(name, self.stated[name], rows[0].floor)
            chosen |= dict.fromkeys(rows, self.stated[name])
        self._of_sizes = [(i, row.floor, chosen.pop(row)) for i, row in self.sizes.items()]
        self._centre, self._precision = problem.penalty.centre, problem.penalty.matrix
        self._stated_density: Likelihood | None = None
        if chosen:
            self._replace_penalty(chosen)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        offset = theta - self._centre
        gradient = -(self._precision @ offset)
        value = 0.5 * float(gradient @ offset)
        for i, floor, distribution in self._of_sizes:
            density, derivative = _size_density(distribution, floor, theta[i])
            value, gradient[i] = value + density, gradient[i] + derivative
        if self._stated_density is not None:
            density, derivatives = self._stated_density(theta)
            value, gradient = value + density, gradient + derivatives
        return value, gradient

    def _rows_named(self, name: str) -> list[Quantity]:
        """Return the rows that a prior's name stands for: those of a family, or a single one."""
        rows = [row for row in self._problem.quantities if family_of(row.name) != "N"]
        rows += self.sizes.values()
        families = [family_of(row.name) for row in rows if not is_coefficient(row.name)]
        rows += [row for row in self._problem.coefficient_rows() if is_coefficient(row.name)]
        choices = dict.fromkeys(families + [row.name for row in rows])
        require_choice("The name of a prior", name, tuple(choices))
        return [row for row in rows if name in (row.name, family_of(row.name))]

    def _kind_of_value(self, name: str, row: Quantity) -> str:
        """Return the key of `_FORMS` that says which distributions suit a row."""
        if row in self.sizes.values():
            return "a number of animals"
        if row.link == LOGIT:
            is_simplex = any(entry.name == name and entry.is_simplex for entry in PARAMETER_TYPES)
            return "a family of shares" if is_simplex else "a probability"
        return "a coefficient" if row.link == IDENTITY else "a positive number"

    def _replace_penalty(self, chosen: dict[Quantity, Distribution]) -> None:
        """Put the chosen distributions in place of the penalty, in the directions that move their values.

        The penalty is a normal prior, and keeps its distribution conditional on those values.
        """
        shares = [row for row, distribution in chosen.items() if distribution.name == "dirichlet"]
        single = [row for row in chosen if row not in shares]
        links = [_on_link_scale(row) for row in single]
        (_, jacobian), (_, elsewhere) = self._problem.linearise(links, self._point, -self._point)
        # A link that is linear in the free parameters has the same derivatives at any two points.
        if len(curved := np.flatnonzero(np.abs(jacobian - elsewhere).max(axis=1) > 1e-6)):
            raise ModelError(
                f"{single[curved[0]].name} is made of several free parameters, so it cannot have a prior of "
                "its own. Give one to its family, or to the families that it is made of."
            )
        # As in the penalty, values that share parameters count by their leverage, and so only once.
        leverage = (jacobian * np.linalg.pinv(jacobian, 1e-9).T).sum(axis=1).tolist()
        density = total(h * _link_density(chosen[row], row, x) for row, x, h in zip(single, links, leverage))
        for family in dict.fromkeys(family_of(row.name) for row in shares):
            members = [row for row in shares if family_of(row.name) == family]
            distinct, moving = self._distinct_shares(family, members)
            density += total(log(share) for share in distinct) * chosen[members[0]].numbers[0]
            jacobian = np.vstack([jacobian, moving])
        held = self._precision @ jacobian.T
        self._precision = self._precision - held @ np.linalg.pinv(jacobian @ held, 1e-9) @ held.T
        self._stated_density = Likelihood(self._problem.tape, LikelihoodTerms(density))

    def _distinct_shares(self, family: str, rows: list[Quantity]) -> tuple[list[Value], np.ndarray]:
        """Return the distinct shares of a family with a Dirichlet prior, and the Jacobian of its rows.

        Their product is the Jacobian determinant of their logits only if all but the last are free, so shares
        that are tied are refused.
        """
        ((values, jacobian),) = self._problem.linearise([row.value for row in rows], self._point)
        distinct = np.unique(values.round(12), return_index=True)[1]
        # The contrasts of class shares have other headings, and are judged by the rank alone.
        heading = coefficient_name(family, "")
        by_formula = any(name.startswith(heading) for name, _ in self._problem.coefficients)
        if by_formula or len(distinct) > 2 * np.linalg.matrix_rank(jacobian):
            raise ModelError(
                f"The shares of {family} are tied to one another, so they cannot be Dirichlet. Give a "
                f"prior to {rows[0].name}, or to the coefficients of the formula."
            )
        return [rows[i].value for i in distinct], jacobian


def _on_link_scale(row: Quantity) -> Value:
    if row.link == LOGIT:
        return log(row.value) - log(1 - row.value)
    return row.value if row.link == IDENTITY else log(row.value)


def _link_density(distribution: Distribution, row: Quantity, link: Value) -> Value:
    """Return the log prior density of a value on its link scale, up to a constant."""
    first, second = distribution.numbers
    if distribution.name == "beta":
        return first * log(row.value) + second * log(1 - row.value)
    return (link - first) * (link - first) * (-0.5 / second**2)


def _size_density(distribution: Distribution, floor: float, theta: float) -> tuple[float, float]:
    """Return the log prior density of log(N - floor), and its derivative.

    N is sampled as a real number and then rounded. Only half an animal's width rounds to the floor itself,
    so a narrow peak there supplies the other half.
    """
    excess = math.exp(min(theta, 700.0))
    size, peak = floor + excess, 4 * math.exp(-8 * excess)
    value, by_log = (0.0, 0.0) if distribution.name == "uniform" else (-math.log(size), -1.0)
    if distribution.name == "lognormal":
        z = (math.log(size) - distribution.numbers[0]) / distribution.numbers[1]
        value, by_log = value - z**2 / 2, by_log - z / distribution.numbers[1]
    return value + theta + math.log1p(peak), 1 + excess * (by_log / size - 8 * peak / (1 + peak))
