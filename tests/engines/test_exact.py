"""The exact likelihood of batch counts."""

import math

import numpy as np
import pytest

import lmte
import oracle
from lmte import Design, Model
from lmte.engines.exact import count_grid
from support import TRUTH, VALUES, assert_gradient_matches_differences, constant_model, problem_of

EMIGRATION = ["none", "random", "markov", "trap-dependent"]


@pytest.mark.parametrize("beta", [0.3, 0.65, 0.9])
@pytest.mark.parametrize("kind", ["batch", "pooled"])
@pytest.mark.parametrize(
    "design", [Design([2, 2, 1]), Design([3, 0, 1, 2], [0.5, 1, 2], skipped=[(1, 1)])], ids=repr
)
@pytest.mark.parametrize(
    "model", [*map(Model, EMIGRATION), Model(phi_away="constant"), Model(closed=True)], ids=str
)
def test_equals_brute_force(model, design, kind, beta):
    values = VALUES | {"beta": beta}
    patterns = oracle.capture_patterns(design, model, values)
    columns = [
        (oracle.batch_column(pattern, design.occasions, kind == "pooled"), probability)
        for pattern, probability in patterns.items()
    ]
    for seed in range(3):
        data = lmte.simulate(design, model, values | {"N": 9}, kind, seed)
        expected = oracle.exact_loglik(*oracle.reduced(columns, oracle.batch_observed(data)), 9)
        assert lmte.loglik(data, model, values | {"N": 9}, method="exact") == pytest.approx(
            expected, abs=1e-10
        )


@pytest.mark.parametrize("emigration", EMIGRATION)
def test_chances_sum_to_one_given_the_losses(emigration):
    """Of two animals, the one caught first in period 2 is lost, if there is one; then every outcome is
    listed.
    """
    total = 0.0
    for first, second, third in np.ndindex(3, 3, 3):
        lost = min(first, 1)
        if max(second, third) <= 2 - lost:
            counts, losses = np.zeros((2, 3, 4))
            counts[0], losses[0, 1] = [0, first, second, third], lost
            data = lmte.BatchCounts([2, 0, 0, 0], counts, [1, 2, 1], lost_recaptured=losses)
            total += math.exp(lmte.loglik(data, Model(emigration), VALUES, method="exact", conditional=True))
    assert total == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("kind", ["batch", "pooled"])
@pytest.mark.parametrize("emigration", EMIGRATION)
def test_gradient(emigration, kind):
    data = lmte.simulate(
        [2, 2, 1, 2], Model(emigration), VALUES | {"N": 200, "loss": 0.1 * (kind == "batch")}, kind
    )
    for seed in range(2):
        assert_gradient_matches_differences(problem_of(data, Model(emigration), method="exact"), seed)


def test_gradient_where_markovian_emigration_is_random():
    data = lmte.simulate([2, 2, 2], None, VALUES | {"N": 300})
    problem = problem_of(data, constant_model(), method="exact")
    theta = np.array([0.0] * (problem.n_free - 1) + [4.0])
    differences = [
        (problem(theta + step)[0] - problem(theta - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(problem(theta)[1], differences, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("values", [TRUTH, TRUTH | {"p": 0.1, "phi": 0.5}], ids=["near", "far"])
def test_truncation_keeps_within_its_bound(values, monkeypatch):
    data = lmte.simulate([2, 2, 2, 2], None, TRUTH | {"N": 1500})
    truncated = lmte.loglik(data, None, values, method="exact")
    monkeypatch.setattr(count_grid.CountGrid, "_window", lambda self, marginal: (0, len(marginal)))
    assert truncated == pytest.approx(lmte.loglik(data, None, values, method="exact"), abs=1e-10)


def test_mantella_is_close_to_its_saddlepoint(mantella_fit):
    exact = lmte.loglik(mantella_fit.data, None, mantella_fit.estimates.estimate, method="exact")
    # Stirling's formula alone is off by 0.08 for the count of 1, and by 0.04 for the count of 2.
    assert -0.3 < exact - mantella_fit.loglik < -0.1


def test_approximation_error_is_the_move_to_the_exact_fit():
    data, model = lmte.simulate([2, 2, 2, 2], None, VALUES | {"N": 150}), constant_model()
    rough, exact = lmte.fit(data, model), lmte.fit(data, model, method="exact")
    error = rough.approximation_error()
    assert exact.converged
    np.testing.assert_allclose(
        error["shift"], (rough.estimates.estimate - exact.estimates.estimate) / rough.estimates.se, atol=1e-3
    )
    assert 1e-3 < error["shift"].abs().max() < 0.5
    with pytest.raises(lmte.ModelError, match="already exact"):
        exact.approximation_error()


def test_refusals():
    with pytest.raises(lmte.TooLargeError, match="operations.*saddlepoint"):
        lmte.fit(lmte.simulate([2] * 6, None, TRUTH | {"N": 100_000}), method="exact")
    data = lmte.simulate([2] * 4, None, TRUTH | {"N": 200, "marking": 0.5})
    with pytest.raises(lmte.ModelError, match="conditional=True"):
        lmte.fit(data, method="exact")
    with pytest.raises(lmte.ModelError, match="closed"):
        lmte.fit(data, Model(open_periods=True), method="exact", conditional=True)
