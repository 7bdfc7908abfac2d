"""The engines against each other, brute force and finite differences."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import lmte
import oracle
from lmte import Design, Model
from lmte.data import calendar_of
from support import VALUES, assert_engines_agree, assert_gradient_matches_differences, problem_of

EMIGRATION = ["none", "random", "markov", "trap-dependent"]
DESIGN = Design([2, 3, 2, 2])
VARIANTS = {
    **{kind: (DESIGN, Model(kind), {}) for kind in EMIGRATION},
    "closed": (DESIGN, Model(closed=True), {}),
    "one period": (Design([5]), Model(closed=True), {}),
    "no robust design": (Design([1] * 6), Model(), {}),
    "open periods": (DESIGN, Model(open_periods=True), {}),
    "open periods, trap-dependent": (DESIGN, Model("trap-dependent", open_periods=True), {}),
    "survival away": (DESIGN, Model(phi_away="time"), {}),
    "intervals": (Design([2, 3, 2, 2], [0.5, 2, 1.3]), Model(), {}),
    "skipped": (Design([3, 0, 3, 2], skipped=[(1, 1), (3, 2)]), Model(), {}),
    "fixed": (DESIGN, Model(fixed={"phi[1]": 1, "p[2]": 0.45, "gamma[3]": 0.25}), {}),
    "formulas": (
        Design([2, 3, 2, 2], covariates={"rain": [3, 1, 4, 9]}),
        Model(p="~ rain", phi="~ Time", gamma="~ rain"),
        {},
    ),
    "groups": (DESIGN, Model(p="~ group + period"), {"N": {"a": 150, "b": 250}}),
    "losses": (DESIGN, Model(), {"loss": 0.1}),
    "losses, trap-dependent": (DESIGN, Model("trap-dependent"), {"loss": 0.1}),
    "unmarked": (DESIGN, Model(), {"marking": 0.7, "loss": 0.05}),
    "unmarked, trap-dependent": (DESIGN, Model("trap-dependent", open_periods=True), {"marking": 0.7}),
    "unmarked last period": (DESIGN, Model(), {"marking": [1, 1, 1, 0]}),
}
NOT_FOR_TOTALS = ("open", "losses", "unmarked,")


def variant_data(name, kind, size=400):
    design, model, extra = VARIANTS[name]
    return lmte.simulate(design, model, VALUES | {"N": size} | extra, kind), model


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("kind", ["batch", "pooled", "histories"])
@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_on_both_engines(name, kind, conditional):
    data, model = variant_data(name, kind)
    if kind == "pooled" and (name.startswith(NOT_FOR_TOTALS) or name == "unmarked"):
        with pytest.raises(lmte.ModelError, match="counts per occasion"):
            lmte.fit(data, model, conditional=conditional)
        return
    for method in ("auto", "saddlepoint") if kind == "histories" else ("auto",):
        assert_engines_agree(data, model, method=method, conditional=conditional)
    assert_gradient_matches_differences(problem_of(data, model, conditional=conditional))


@pytest.mark.parametrize("kind", ["batch", "pooled"])
def test_sparse_gradient(kind):
    assert_gradient_matches_differences(problem_of(*variant_data("markov", kind), engine="sparse"))


@settings(max_examples=250)
@given(
    occasions=st.lists(st.integers(1, 3), min_size=1, max_size=4),
    emigration=st.sampled_from(EMIGRATION),
    kind=st.sampled_from(["batch", "pooled"]),
    size=st.sampled_from([3, 8, 25, 200, 3000]),
    handling=st.sampled_from([{}, {}, {"loss": 0.3}, {"marking": 0.6}]),
    seed=st.integers(0, 10**6),
)
def test_engines_agree_on_random_studies(occasions, emigration, kind, size, handling, seed):
    rng, model = np.random.default_rng(seed), Model(emigration)
    truth = {family: rng.uniform(0.05, 0.95) for family in VALUES} | {
        "N": size,
        "p": rng.uniform(0.03, 0.97, sum(occasions)),
    }
    data = lmte.simulate(occasions, model, truth | (handling if kind == "batch" else {}), kind, seed)
    assume(data.n_marked > 0)
    assert_engines_agree(data, model, seed)
    # The true N can be the number marked, which is an edge of the support.
    at_truth = [lmte.loglik(data, model, truth, engine=engine) for engine in ("recursive", "sparse")]
    assert abs(at_truth[0] - at_truth[1]) < 1e-8


@pytest.mark.parametrize("kind", ["batch", "pooled"])
@pytest.mark.parametrize(
    "name", ["markov", "trap-dependent", "survival away", "intervals", "skipped", "closed"]
)
def test_saddlepoint_equals_the_plain_formula(name, kind):
    data, model = variant_data(name, kind)
    patterns = oracle.capture_patterns(data.design, model, VALUES)
    columns = [
        (oracle.batch_column(pattern, data.design.occasions, data.pooled), probability)
        for pattern, probability in patterns.items()
    ]
    plain = oracle.saddlepoint_loglik(*oracle.reduced(columns, oracle.batch_observed(data)), 400)
    gamma_function = oracle.stirling_error(400) - oracle.stirling_error(400 - data.n_marked)
    assert lmte.loglik(data, model, VALUES | {"N": 400}) == pytest.approx(plain + gamma_function, abs=1e-8)


@pytest.mark.parametrize(
    "name", [name for name, (_, model, extra) in VARIANTS.items() if not extra and not model.fixed]
)
def test_histories_have_the_multinomial_likelihood(name):
    from scipy.stats import multinomial

    data, model = variant_data(name, "histories")
    patterns, observed = oracle.capture_patterns(data.design, model, VALUES), oracle.history_observed(data)
    observed[(0,) * data.design.n_occasions] = 400 - data.n_marked
    expected = multinomial.logpmf([observed[pattern] for pattern in patterns], 400, list(patterns.values()))
    assert lmte.loglik(data, model, VALUES | {"N": 400}) == pytest.approx(expected, abs=1e-8)


def test_unmarked_releases_in_a_closed_population_are_binomial():
    from scipy.stats import binom

    data = lmte.BatchCounts([300, 0, 200], [[0, 140, 130]], [3], unmarked=[100, 320, 90])
    exact = binom.logpmf([400, 320, 290, 140, 130], [1000, 700, 700, 300, 300], 0.45).sum()
    assert lmte.loglik(data, Model(closed=True), {"N": 1000, "p": 0.45}) == pytest.approx(exact, abs=0.005)


def test_a_long_study_does_not_underflow():
    truth = {"N": 3000, "phi": 1.0, "p": 0.9}
    data = lmte.simulate([5] * 120, Model("none"), truth)
    # With no death or emigration every count is binomial, so the exact likelihood is a closed form.
    from scipy.stats import binom

    released = np.where(calendar_of(data.design).period_of == np.arange(120)[:, None], data.marked, 0)
    at_large = np.cumsum(released, axis=1) - released
    exact = binom.logpmf(data.recaptured, at_large, 0.9).sum()
    interior = (data.recaptured > 0) & (data.recaptured < at_large)
    n, y = at_large[interior], data.recaptured[interior]
    stirling = sum(
        oracle.stirling_error(a) - oracle.stirling_error(b) - oracle.stirling_error(a - b)
        for a, b in zip(n, y)
    )
    assert lmte.loglik(data, Model("none"), truth, conditional=True) == pytest.approx(
        exact - stirling, rel=1e-10
    )


@pytest.mark.parametrize("engine", ["recursive", "sparse"])
def test_impossible_data_have_no_likelihood(engine):
    data = lmte.BatchCounts([5, 0, 0], [[0, 2, 4], [0, 0, 0], [0, 0, 0]], [1, 1, 1])
    assert lmte.loglik(data, Model("none"), {"N": 9, "p": [0.5, 1, 1], "phi": 0.5}, engine=engine) == -np.inf
    with pytest.raises(lmte.ModelError, match="cannot occur under this model"):
        lmte.fit(data, Model("none", fixed={"p[2]": 1}), engine=engine)
