"""Formulas with covariates of individuals are factorised here.

Every column of such a formula is a function of the cell times a function of the animal, its feature. So the
table of all cells by all animals is never made.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
import pandas as pd

from lmte.autodiff.tape import Tape, Value, total
from lmte.data import Data, samples_of
from lmte.errors import ModelError
from lmte.model.formulas.design_matrices import Basis, basis_of, estimable_rows, evaluated, require_small
from lmte.model.formulas.grammar import (
    formula_factors,
    formula_variables,
    python_name,
    variables_in,
    with_user_names,
)
from lmte.model.specification.labels import FACTOR, covariate_frame, use_of
from lmte.model.specification.refusals import COVARIATES, MIXED_FUNCTION, refuse_among

# Functions such as scale() learn from every animal, or from a table thinned to about this many.
_MOST_ANIMALS = 1_000_000
# Features that agree to this share of their spread are one.
_COLLINEAR = 1e-9
# A product of columns of the animals' factors: for each, the factor's position and the column's.
Feature = tuple[tuple[int, int], ...]


def animals_frame(data: Data, names: Sequence[str]) -> pd.DataFrame:
    """Return the covariates with a row for each animal, however the file grouped them."""
    samples = samples_of(data)
    frame = pd.concat([covariate_frame(sample, names) for sample in samples], ignore_index=True)
    counts = np.concatenate([sample.counts[sample.counts > 0] for sample in samples])
    thinned = np.ceil(counts * min(1.0, _MOST_ANIMALS / counts.sum())).astype(int)
    return frame.loc[frame.index.repeat(thinned)].reset_index(drop=True)


def individual_factors(formula: str, covariates: Sequence[str]) -> list[str]:
    """Return the factors of a formula that are functions of an animal's covariates."""
    names, found = set(map(python_name, covariates)), {}
    for factor in (factor for term in formula_factors(formula) for factor in term):
        if use_of(factor) != FACTOR and variables_in(factor) & names:
            found[ast.unparse(factor)] = variables_in(factor) - names
    for source in (source for source, others in found.items() if others):
        refuse_among({COVARIATES: "", MIXED_FUNCTION: with_user_names(source)})
    return list(found)


class IndividualEffects:
    """One formula. Its features enter the tape standardised and uncorrelated, as `inputs`.

    On the tape itself the inputs are those of an animal whose covariates are at their means.

    Attributes:
        basis: Its rows are the cells' logits averaged over the animals, and then the cells' slopes on each
            input in turn. So the penalty takes a slope per standard deviation as one more logit.
        slopes: The names of the columns that depend on the animal.
    """

    def __init__(
        self, tape: Tape, family: str, formula: str, cells: pd.DataFrame, animals: pd.DataFrame
    ) -> None:
        self.family, self._formula = family, formula
        self.variables = [name for name in animals if name in formula_variables(formula)]
        sources = individual_factors(formula, list(animals))
        require_small(family, formula, cells.assign(**dict.fromkeys(animals, 1.0)))
        tables, matrices = zip(*(evaluated(family, formula, animals, f"~ 0 + {term}") for term in sources))
        self._specs = [table.model_spec for table in tables]
        names, by_cell, features = self._columns(sources, cells)
        self._features = list(dict.fromkeys(filter(None, features)))
        means, loadings = self._standardise(self._products(matrices))
        # Each column's feature: its mean, and its slope on each input. A column with no feature has 1.
        parts = np.column_stack([np.eye(len(means) + 1)[0], np.vstack([means, loadings])])
        self._feature_of = [1 + self._features.index(feature) if feature else 0 for feature in features]
        self._blocks = parts[:, None, self._feature_of] * by_cell
        self.basis: Basis = basis_of(family, formula, self._blocks.reshape(-1, len(names)), names)
        self._names = names
        self.slopes = [name for name in self.basis.names if features[names.index(name)]]
        self._at_means = self.input_values(animals.mean().to_frame().T)[0].tolist()
        self.inputs = [tape.input(value) for value in self._at_means]

    def input_values(self, animals: pd.DataFrame) -> np.ndarray:
        """Return the tape's inputs, with a row for each animal."""
        return (self._feature_values(animals) - self._means) @ self._whitening

    def rows_at(self, cells: pd.DataFrame, animals: pd.DataFrame) -> np.ndarray:
        """Return the basis's named columns at new values. The rows of the two frames go together."""
        by_cell = evaluated(self.family, self._formula, cells.assign(**self._ones), self._cell_spec)[1]
        features = np.column_stack([np.ones(len(animals)), self._feature_values(animals)])
        old = self._blocks.reshape(-1, len(self._names))
        rows = by_cell[:, self._positions] * features[:, self._feature_of]
        kept = [self._names.index(name) for name in self.basis.names]
        return estimable_rows(self.family, self._formula, old, rows, kept)

    def predictors(self, combination: Callable[[np.ndarray], Value]) -> list[Value]:
        """Return each cell's logit, which is an intercept plus a slope times each of the `inputs`.

        `combination` multiplies a row of the basis by the free parameters. Equal cells share one logit.
        """
        basis = self.basis
        rows = basis.row_of.reshape(len(self._blocks), -1).T.tolist()
        moves = self._blocks.reshape(len(basis.row_of), -1).any(axis=1)
        values = [combination(basis.columns[i]) if moves[i] else 0.0 for i in basis.first_rows]
        logits = {
            (level, *slopes): values[level] + total(values[row] * x for row, x in zip(slopes, self.inputs))
            for level, *slopes in dict.fromkeys(map(tuple, rows))
        }
        return [logits[tuple(cell_rows)] for cell_rows in rows]

    def shifts(self, slopes: Sequence[float]) -> list[Value]:
        """Return what given `slopes` add to each cell's logit, beside that of the animal at the means."""
        by_input = self._blocks[1:, :, [self._names.index(name) for name in self.slopes]] @ np.array(slopes)
        away = [x - at_mean for x, at_mean in zip(self.inputs, self._at_means)]
        return [total(x * slope for x, slope in zip(away, cell)) for cell in by_input.T.tolist()]

    def _columns(
        self, sources: list[str], cells: pd.DataFrame
    ) -> tuple[list[str], np.ndarray, list[Feature]]:
        """Return each column's name, its values by cell, and its feature.

        formulaic codes the factors of the cells, with a column of ones standing in for each of the animals'.
        """
        stand_ins = {source: f"_animal{i}_" for i, source in enumerate(sources)}
        terms = [[ast.unparse(factor) for factor in term] for term in formula_factors(self._formula)]
        spelt = [":".join(stand_ins.get(factor, factor) for factor in term) for term in terms]
        text = " + ".join(["~ 0", *spelt])
        self._ones = dict.fromkeys(stand_ins.values(), 1.0)
        table, matrix = evaluated(self.family, self._formula, cells.assign(**self._ones), text)
        self._cell_spec, self._positions = table.model_spec, list[int]()
        names, features = [], []
        for position, column in enumerate(table.columns):
            used = [i for i, stand_in in enumerate(stand_ins.values()) if stand_in in column.split(":")]
            for chosen in product(*(enumerate(self._specs[i].column_names) for i in used)):
                words = {stand_ins[sources[i]]: word for i, (_, word) in zip(used, chosen)}
                names.append(with_user_names(":".join(words.get(part, part) for part in column.split(":"))))
                self._positions.append(position)
                features.append(tuple((i, j) for i, (j, _) in zip(used, chosen)))
        return names, matrix[:, self._positions], features

    def _feature_values(self, animals: pd.DataFrame) -> np.ndarray:
        tables = [evaluated(self.family, self._formula, animals, spec)[1] for spec in self._specs]
        return self._products(tables)

    def _products(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """Return each animal's features, from the columns of its factors."""
        with np.errstate(all="ignore"):
            columns = [np.prod([tables[i][:, j] for i, j in feature], axis=0) for feature in self._features]
            values = np.column_stack(columns)
        if not (np.abs(values) < 1e150).all():
            raise ModelError(
                f"{self.family}={self._formula!r} is not finite for some animals. Check its functions "
                "against the covariates' values: a logarithm needs them above 0."
            )
        return values

    def _standardise(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and loadings, with which features = means + inputs @ loadings."""
        self._means, spread = features.mean(axis=0), features.std(axis=0)
        spread[spread <= 1e-12 * np.abs(self._means)] = np.inf
        standard = (features - self._means) / spread / np.sqrt(len(features))
        _, singular, axes = np.linalg.svd(standard, full_matrices=False)
        axes, singular = axes[singular > _COLLINEAR], singular[singular > _COLLINEAR]
        # The symmetric root does not depend on the order of the terms.
        self._whitening = (axes.T / singular) @ axes / spread[:, None]
        return self._means, (axes.T * singular) @ axes * np.where(np.isinf(spread), 0.0, spread)
