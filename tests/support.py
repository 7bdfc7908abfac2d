"""What several test files share."""

from pathlib import Path

import numpy as np

import lmte
from lmte.fitting.objective.problem import Problem
from lmte.fitting.optimisation.starts import starting_points
from lmte.observation.plan import make_plan

REFERENCE = Path(__file__).parent / "reference"
TRUTH = {"N": 5000, "phi": 0.9, "p": 0.4, "alpha": 0.2, "beta": 0.7}
VALUES = {
    "phi": 0.8,
    "p": 0.45,
    "alpha": 0.35,
    "beta": 0.55,
    "alpha_caught": 0.6,
    "phi_away": 0.6,
    "arrival": 0.5,
    "stay": 0.75,
}
CONSTANT = {"p": "constant", "phi": "constant", "alpha": "constant", "beta": "constant", "gamma": "constant"}


def constant_model(*arguments, **changes):
    return lmte.Model(*arguments, **CONSTANT | changes)


def problem_of(data, model, method="auto", engine="auto", conditional=False):
    return Problem(data, make_plan(data, model, method, engine, conditional), 2.5)


def somewhere(problem, seed=0):
    return next(starting_points(problem)) + 0.4 * np.random.default_rng(seed).normal(size=problem.n_free)


def assert_gradient_matches_differences(problem, seed=0):
    theta = somewhere(problem, seed)
    gradient = problem(theta)[1]
    steps = 1e-5 * np.eye(len(theta))
    differences = [(problem(theta + step)[0] - problem(theta - step)[0]) / 2e-5 for step in steps]
    assert np.isfinite(differences).all()
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-5)


def assert_engines_agree(data, model, seed=0, method="auto", **options):
    """The sparse engine computes the saddlepoint, which for plain histories is exact but for a constant."""
    recursive, sparse, as_asked = (
        problem_of(data, model, *choice, **options)
        for choice in (("saddlepoint", "recursive"), ("saddlepoint", "sparse"), (method, "recursive"))
    )
    theta = somewhere(recursive, seed)
    (value, gradient), (other, other_gradient) = recursive(theta), sparse(theta)
    assert np.isfinite(value)
    assert abs(value - other) < 1e-8
    np.testing.assert_allclose(gradient, other_gradient, rtol=0, atol=1e-6)
    np.testing.assert_allclose(as_asked(theta)[1], other_gradient, rtol=0, atol=1e-6)


def assert_recovers(fit, truth, most=4.0):
    """Each named estimate lies within `most` standard errors of the truth, and is precise enough to show
    it.
    """
    assert fit.converged
    for name, value in truth.items():
        row = fit.estimates.loc[name]
        assert abs(row.estimate - value) < most * row.se, name
        assert row.se < 0.1 * max(value, 0.5), name


def small_study(seed):
    """N from 30 to 500 and p from 0.05 to 0.9, with uneven entry so that batches can be tiny or empty."""
    rng = np.random.default_rng(seed)
    occasions = rng.integers(1, 4, rng.integers(3, 7)).tolist()
    varying = {family: str(rng.choice(["time", "constant"])) for family in ("alpha", "beta")}
    model = lmte.Model(str(rng.choice(["markov", "markov", "random", "none"])), **varying)
    truth = {
        "N": round(np.exp(rng.uniform(np.log(30), np.log(500)))),
        "p": rng.uniform(0.05, 0.9),
        "gamma": rng.dirichlet(np.ones(len(occasions))),
        "phi": rng.uniform(0.5, 0.98),
        "alpha": rng.uniform(0.05, 0.7),
        "beta": rng.uniform(0.2, 0.9),
    }
    return lmte.simulate(occasions, model, truth, "pooled" if seed % 4 == 0 else "batch", seed), model


def example_fit(name):
    """Fits that between them have every kind of data, and use every part of the saved format."""
    design = lmte.Design([2, 3, 2], [1.5, 0.5], covariates={"rain": [1, 4, 2.5]}, skipped=[(2, 2)])
    truth = VALUES | {"N": 80, "accuracy": 0.9, "both_marks": 0.3, "linked": 0.5}
    if name == "totals":
        return lmte.fit(lmte.datasets.mantella(), lmte.Model(alpha="constant")).adjusted(1.5)
    if name == "custom":
        link, start = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]]), {"p": 0.5}
        return lmte.fit_custom(
            link, [40, 30, 12], lambda v: np.outer(*[[1 - v["p"], v["p"]]] * 2).ravel(), start
        )
    model, extra, options = {
        "batch": (lmte.Model("random", fixed={"phi[1]": 0.9}), {"loss": 0.1, "marking": 0.8}, {}),
        "histories": (
            constant_model(p="~ rain + group"),
            {"N": {"é": 60, "2": 50}, "loss": 0.1},
            {"penalty": None},
        ),
        "two-mark": (constant_model(closed=True), {}, {}),
    }[name]
    return lmte.fit(lmte.simulate(design, model, truth | extra, name), model, **options)
