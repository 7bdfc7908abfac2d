"""A new state variable serves every kind of data, with no other change."""

import itertools
import math

import numpy as np
import pytest

import lmte
import oracle
from lmte.model.hmm import state_variables
from support import assert_engines_agree, assert_gradient_matches_differences, assert_recovers, problem_of

TRUTH = {"phi": 0.8, "p[new]": 0.6, "p[settled]": 0.3, "accuracy": 0.9, "both_marks": 0.3, "linked": 0.5}


class Settled(state_variables.StateVariable):
    name, size = "newcomer", 3
    levels = ("settled", "new", "settled")  # not yet entered; in its first period; later

    def enter_period(self, animal, k, probabilities):
        entered = animal["presence"] != state_variables.Presence.UNBORN
        return {min(animal[self.name] + entered, 2): 1.0}


class SettlingModel(lmte.Model):
    _more_state_variables = (Settled,)


def toy_model(**changes):
    return SettlingModel("none", p="~ newcomer", phi="constant", **changes)


def pattern_chance(pattern, occasions):
    """Summed over the periods of entry and of last presence."""
    periods, period_of, chance = len(occasions), np.repeat(range(len(occasions)), occasions), 0.0
    for first, last in itertools.combinations_with_replacement(range(periods), 2):
        p = np.where(period_of == first, 0.6, 0.3) * (first <= period_of) * (period_of <= last)
        life = 0.8 ** (last - first) * (0.2 if last < periods - 1 else 1) / periods
        chance += life * np.where(pattern, p, 1 - p).prod()
    return chance


@pytest.mark.parametrize("engine", ["recursive", "sparse"])
def test_the_likelihood_is_that_of_brute_force(engine):
    occasions = [2, 1, 2]
    data = lmte.simulate(occasions, toy_model(), TRUTH | {"N": 50}, "histories")
    counts = oracle.history_observed(data) | {(0,) * 5: 50 - data.n_marked}
    expected = math.lgamma(51) + sum(
        n * math.log(pattern_chance(pattern, occasions)) - math.lgamma(n + 1) for pattern, n in counts.items()
    )
    assert lmte.loglik(data, toy_model(), TRUTH | {"N": 50}, engine=engine) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize(
    "kind, misread", [("batch", False), ("pooled", False), ("histories", False), ("histories", True)]
)
def test_the_engines_agree(kind, misread):
    model = toy_model(misidentification=misread)
    data = lmte.simulate([2, 1, 2], model, TRUTH | {"N": 150}, kind)
    assert_engines_agree(data, model)
    assert_gradient_matches_differences(problem_of(data, model))


def test_two_marks_have_a_gradient():
    data = lmte.simulate([2, 1, 2], toy_model(), TRUTH | {"N": 40}, "two-mark")
    assert_gradient_matches_differences(problem_of(data, toy_model()))


@pytest.mark.parametrize("kind", ["batch", "histories"])
def test_a_fit_recovers_the_simulated_values_and_abundance(kind):
    fit = lmte.fit(lmte.simulate([3] * 4, toy_model(), TRUTH | {"N": 20_000}, kind), toy_model())
    assert_recovers(fit, {"N": 20_000, "phi": 0.8, "p[new]": 0.6, "p[settled]": 0.3})
    np.testing.assert_allclose(fit.abundance["available"], 5000 * np.cumsum(0.8 ** np.arange(4)), rtol=0.04)
