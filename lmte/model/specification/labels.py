"""A label of histories is either a covariate of individuals, or a factor that makes groups."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from lmte.data import Data, Groups, Records, group_names, samples_of
from lmte.data.histories import as_strings, labels_of, tag_of
from lmte.errors import DataError, ModelError
from lmte.model.formulas.grammar import formula_factors, variables_in, with_user_names
from lmte.model.specification.model import Model, formulas_of, variables_of

# False for the full likelihood, True given each animal's release, "seen" given that it was caught at all.
Conditional = bool | Literal["seen"]
# How a formula uses a variable: by its name alone, inside C(), or in arithmetic or any other function.
PLAIN, FACTOR, COMPUTED = "plain", "factor", "computed"
_MISSING = ("", "na", "nan", "n/a", "none", "null", ".", "?", "-")
_SHOWN_LABELS = 4


def checked_conditional(conditional: object) -> Conditional:
    """Return the argument `conditional` as False, True or "seen"."""
    if isinstance(conditional, str) and conditional != "seen":
        raise ModelError(f"conditional={conditional!r} is not understood. Give False, True or 'seen'.")
    return "seen" if isinstance(conditional, str) else bool(conditional)


def use_of(factor: ast.expr) -> str:
    """Return how a factor of a formula uses its variable: PLAIN, FACTOR or COMPUTED."""
    if isinstance(factor, ast.Call) and ast.unparse(factor.func) == "C":
        return FACTOR
    if isinstance(factor, ast.Call) and ast.unparse(factor.func) == "I" and len(factor.args) == 1:
        factor = factor.args[0]
    return PLAIN if isinstance(factor, ast.Name) else COMPUTED


def covariates_of(data: Data, model: Model, conditional: Conditional) -> tuple[str, ...]:
    """Return the labels that the model takes as numbers. Every animal must have them."""
    names = []
    for name in sorted(variables_of(model)):
        if not all(name in labels_of(sample) for sample in samples_of(data)):
            continue
        uses = _uses(model, name)
        is_group = isinstance(data, Groups) and name in data.by
        if COMPUTED not in uses and (is_group or PLAIN not in uses):
            continue
        numbers, given = _given_numbers(data, name)
        # A few typing errors must not turn a measurement into a factor.
        if 2 * len(numbers) > given and (COMPUTED in uses or conditional == "seen" or (numbers % 1).any()):
            names.append(name)
    for name in names:
        _require_complete(data, name)
    return tuple(names)


def grouping_labels(data: Records, models: Sequence[Model], conditional: Conditional) -> list[str]:
    """Return the labels that any of the models takes as a factor."""
    numbers, names = [covariates_of(data, model, conditional) for model in models], []
    for name in labels_of(data):
        uses = [(_uses(model, name), name in covariates) for model, covariates in zip(models, numbers)]
        if any(FACTOR in ways or (ways and not is_number) for ways, is_number in uses):
            names.append(name)
            if any(is_number and COMPUTED not in ways for ways, is_number in uses):
                raise ModelError(
                    f"C({name}) makes groups, and {name} alone then means the groups too. Where the number "
                    f"is meant, write center({name})."
                )
    return names


def whole_number_factors(data: Data, model: Model, covariates: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Yield each label that makes groups but might be meant as a number, with its number of values."""
    if not isinstance(data, Groups):
        return
    for name in data.by:
        is_label = all(name in labels_of(sample) for sample in samples_of(data))
        if is_label and name not in covariates and PLAIN in _uses(model, name):
            numbers, given = _given_numbers(data, name)
            if len(numbers) == given and not (numbers % 1).any():
                yield name, len(np.unique(numbers))


def capture_totals(data: Data, model: Model) -> Iterator[str]:
    """Yield the labels in the formulas that count an animal's captures, or its misses."""
    samples = [sample for sample in samples_of(data) if isinstance(sample, Records)]
    for name in sorted(variables_of(model)):
        if samples and all(name in labels_of(sample) for sample in samples):
            numbers = np.concatenate([_parsed(sample, name)[0] for sample in samples])
            captures = np.concatenate([np.count_nonzero(sample.matrix, axis=1) for sample in samples])
            if np.ptp(captures) and 0 in (np.ptp(numbers - captures), np.ptp(numbers + captures)):
                yield name


def covariate_frame(sample: Records, names: Sequence[str]) -> pd.DataFrame:
    """Return the covariates, with a row for each history that was seen."""
    rows = sample.counts > 0
    return pd.DataFrame({name: _parsed(sample, name)[0][rows] for name in names}, range(rows.sum()))


def covariate_means(data: Data, names: Sequence[str]) -> dict[str, float]:
    """Return the mean of each covariate over the animals seen, in all the groups."""
    sums = sum(s.counts[s.counts > 0] @ covariate_frame(s, names).to_numpy() for s in samples_of(data))
    return dict(zip(names, (np.asarray(sums) / data.n_marked).tolist()))


def _uses(model: Model, name: str) -> set[str]:
    """Return the ways in which the model's formulas use a variable."""
    factors = (
        factor for formula in formulas_of(model) for term in formula_factors(formula) for factor in term
    )
    return {use_of(factor) for factor in factors if name in map(with_user_names, variables_in(factor))}


def _parsed(sample: Records, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each history's number, or NaN, and whether its entry is missing."""
    codes, texts = pd.factorize(labels_of(sample)[name])
    numbers = np.array(pd.to_numeric(texts, errors="coerce"), dtype=float)
    numbers[np.isinf(numbers)] = np.nan
    missing = np.isnan(numbers)
    missing[missing] = [text.strip().lower() in _MISSING for text in texts[missing]]
    return numbers[codes], missing[codes]


def _given_numbers(data: Data, name: str) -> tuple[np.ndarray, int]:
    """Return the entries that are numbers, and how many entries are not missing."""
    numbers, missing = map(np.concatenate, zip(*(_parsed(sample, name) for sample in samples_of(data))))
    return numbers[~np.isnan(numbers)], int(np.count_nonzero(~missing))


def _require_complete(data: Data, name: str) -> None:
    """Refuse a covariate unless every animal has a number for it."""
    for group, sample in zip(group_names(data), samples_of(data)):
        numbers, missing = _parsed(sample, name)
        lacking = np.flatnonzero(np.isnan(numbers) & (sample.counts > 0))
        if len(lacking):
            raise _missing_covariate(sample, group, name, lacking, missing[lacking[0]])


def _missing_covariate(
    sample: Records, group: str | None, name: str, lacking: np.ndarray, is_blank: bool
) -> DataError:
    """Return the error for the histories that lack a number, which names the first of them."""
    i, labels = lacking[0], labels_of(sample)
    others = [f"{other} {column[i]}" for other, column in labels.items() if other != name and column[i]]
    animal = f"Animal {tag_of(sample, i)}" if tag_of(sample, i) else f"History {i + 1}"
    animal += "" if group is None else f" of group {group}"
    animal += f" ({', '.join([as_strings(sample)[i], *others[:_SHOWN_LABELS]])})"
    more = f", and {len(lacking) - 1:,} more lack a number" if len(lacking) > 1 else ""
    if is_blank:
        return DataError(
            f"{animal} has no {name}{more}. A covariate is needed for every animal: fill it in, or take "
            f"{name} out of the formulas. Leaving such animals out would bias the estimates."
        )
    return DataError(
        f"{animal} has {name} {labels[name][i]!r}, which is not a number{more}. Correct it, or write "
        f"C({name}) if the values name groups."
    )
