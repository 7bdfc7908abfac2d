"""Likelihoods and abundance with states, against a list of every life that an animal can lead."""

from collections import Counter, defaultdict

import numpy as np
import pytest
from scipy.stats import multinomial

import lmte
import oracle
import state_lives
from lmte import Design
from support import constant_model

DESIGNS = {
    "two states": Design([2, 1, 1], [0.5, 2], states="AB"),
    "three states": Design([1, 2, 1], states="ABC"),
    "a site skipped once": Design([1, 2, 1], skipped=[(2, 1, "B")], states="AB"),
    "a site skipped for a period": Design([2, 1, 1], skipped=[(2, 1, "B")], states="AB"),
}
# No two states share a value and psi is not symmetric, so that a wrong index changes the result.
BY_STATE = {
    "p": {"A": 0.5, "B": 0.3, "C": 0.65},
    "phi": {"A": 0.8, "B": 0.6, "C": 0.9},
    "phi_older": {"A": 0.55, "B": 0.95, "C": 0.7},
    "state_known": {"A": 0.85, "B": 0.6, "C": 0.75},
}
ENTRY = {2: [0.7, 0.3], 3: [0.5, 0.2, 0.3]}
PSI = {2: [[0.75, 0.25], [0.4, 0.6]], 3: [[0.5, 0.3, 0.2], [0.15, 0.6, 0.25], [0.35, 0.1, 0.55]]}

every_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
every_emigration = pytest.mark.parametrize("emigration", ["none", "random", "markov"])
every_extra = pytest.mark.parametrize(
    "extra",
    [(), ("state_known",), ("phi_older",), ("state_known", "phi_older")],
    ids=["plain", "unknown states", "age", "unknown states and age"],
)


def values_for(design, *extra):
    """Return values as `state_lives` takes them."""
    states = design.states
    values = {"N": 2000, "gamma": [0.5, 0.2, 0.3], "alpha": 0.35, "beta": 0.55}
    values["entry_state"] = dict(zip(states, ENTRY[len(states)]))
    values["psi"] = {(a, b): x for a, row in zip(states, PSI[len(states)]) for b, x in zip(states, row)}
    return values | {family: {s: BY_STATE[family][s] for s in states} for family in ("p", "phi", *extra)}


def named(values):
    """Return the same values under lmte's names."""
    given = {name: values[name] for name in ("N", "gamma", "alpha", "beta")}
    given |= {f"psi[{a},{b}]": x for (a, b), x in values["psi"].items() if a != b}
    for family in ("entry_state", "p", "state_known"):
        given |= {f"{family}[{s}]": x for s, x in values.get(family, {}).items()}
    ages = {"phi": ",tsm0", "phi_older": ",tsm1"} if "phi_older" in values else {"phi": ""}
    return given | {f"phi[{s}{age}]": x for family, age in ages.items() for s, x in values[family].items()}


def model_for(emigration, values):
    options = {"p": "~ state", "phi": "~ state", "gamma": "time"}
    if "state_known" in values:
        options["state_known"] = "~ state"
    if "phi_older" in values:
        options |= {"phi": "~ state * I(age >= 1)", "max_age": 1}
    return constant_model(emigration, **options)


def study(design, emigration, values):
    """Return the probability of each history, a sample's frequency of each, and that sample for lmte."""
    probabilities = state_lives.history_probabilities(design, emigration, values)
    drawn = np.random.default_rng(1).multinomial(values["N"], list(probabilities.values()))
    counts = dict(zip(probabilities, drawn.tolist()))
    seen = {history: n for history, n in counts.items() if n and history.strip("0")}
    return probabilities, counts, lmte.Histories(list(seen), design, list(seen.values()))


def multinomial_loglik(histories, counts, probabilities):
    """Return the log-probability of these histories' frequencies, given their total."""
    n, pi = (np.array([table[history] for history in histories]) for table in (counts, probabilities))
    return multinomial.logpmf(n, n.sum(), pi / pi.sum())


@every_design
@every_emigration
def test_the_listed_lives_have_a_total_probability_of_one(design, emigration):
    found = state_lives.lives(design, emigration, values_for(design, "state_known", "phi_older"))
    assert sum(life.probability for life in found) == pytest.approx(1, abs=1e-12)


@every_design
@every_emigration
@every_extra
def test_histories_have_the_multinomial_likelihood(design, emigration, extra):
    values = values_for(design, *extra)
    probabilities, counts, data = study(design, emigration, values)
    found = lmte.loglik(data, model_for(emigration, values), named(values), "exact")
    assert found == pytest.approx(multinomial_loglik(probabilities, counts, probabilities), abs=1e-8)


@every_design
@every_emigration
@every_extra
def test_given_first_captures_the_likelihood_ratio_is_that_of_the_listed_lives(design, emigration, extra):
    """A ratio is free of the multinomial coefficient, which the next test checks."""
    values = values_for(design, *extra)
    _, counts, data = study(design, emigration, values)
    even = {family: dict.fromkeys(design.states, 0.5) for family in ("p", "phi", *extra)}
    even |= {
        family: dict.fromkeys(values[family], 1 / len(design.states)) for family in ("entry_state", "psi")
    }
    found, expected = [], []
    for at in (values, values | even | {"alpha": 0.2, "beta": 0.7}):
        probabilities = state_lives.conditional_probabilities(design, emigration, at)
        expected.append(sum(counts[history] * np.log(x) for history, x in probabilities.items()))
        found.append(lmte.loglik(data, model_for(emigration, at), named(at), "exact", conditional=True))
    assert found[0] - found[1] == pytest.approx(expected[0] - expected[1], abs=1e-8)


@pytest.mark.parametrize("extra", [(), ("state_known",)], ids=["states known", "some unknown"])
def test_given_first_captures_the_histories_of_each_cohort_are_multinomial(extra):
    """A cohort is the animals first caught on one occasion with one record: a state, or ?."""
    design = DESIGNS["two states"]
    values = values_for(design, *extra)
    _, counts, data = study(design, "markov", values)
    probabilities, cohorts = (
        state_lives.conditional_probabilities(design, "markov", values),
        defaultdict(list),
    )
    for history in probabilities:
        rest = history.lstrip("0")
        cohorts[len(rest), rest[0]].append(history)
    expected = sum(multinomial_loglik(cohort, counts, probabilities) for cohort in cohorts.values())
    found = lmte.loglik(data, model_for("markov", values), named(values), "exact", conditional=True)
    assert found == pytest.approx(expected, abs=1e-8)


@every_design
@every_emigration
@pytest.mark.parametrize("pooled", [False, True], ids=["batch", "pooled"])
def test_counts_have_the_plain_saddlepoint_likelihood_on_both_engines(design, emigration, pooled):
    values = values_for(design)
    probabilities, counts, histories = study(design, emigration, values)
    data = histories.to_batch().totals() if pooled else histories.to_batch()
    columns = {history: state_lives.batch_column(history, design, pooled) for history in probabilities}
    observed = Counter()
    for history, column in columns.items():
        observed.update({row: n * counts[history] for row, n in column.items()})
    tables = {"m": data.marked, "n": data.recaptured}
    assert observed == Counter({(row, *at): n for row in tables for at, n in np.ndenumerate(tables[row])})

    size = values["N"]
    link = oracle.reduced(zip(columns.values(), probabilities.values()), observed)
    # lmte has gamma functions in N where the plain formula has Stirling's approximation.
    expected = oracle.saddlepoint_loglik(*link, size)
    expected += oracle.stirling_error(size) - oracle.stirling_error(size - data.n_marked)
    for engine in ("recursive", "sparse"):
        found = lmte.loglik(data, model_for(emigration, values), named(values), "saddlepoint", engine)
        assert found == pytest.approx(expected, abs=1e-8), engine


@pytest.mark.parametrize(
    ("name", "emigration", "kind"),
    [
        ("two states", "markov", "histories"),
        ("two states", "none", "batch"),
        ("three states", "random", "histories"),
        ("three states", "markov", "batch"),
        ("a site skipped for a period", "markov", "histories"),
    ],
)
def test_abundance_by_state_is_the_expected_number_at_the_estimates(name, emigration, kind):
    design = DESIGNS[name]
    states, truth = design.states, values_for(design)
    data = study(design, emigration, truth)[2]
    fit = lmte.fit(data.to_batch() if kind == "batch" else data, model_for(emigration, truth), ci="wald")
    at = fit.estimates.estimate
    values = {"N": at["N"], "alpha": at.get("alpha"), "beta": at.get("beta")}
    values["gamma"] = [at[f"gamma[{k}]"] for k in (1, 2, 3)]
    values["psi"] = {(a, b): at[f"psi[{a},{b}]"] for a in states for b in states}
    values |= {family: {s: at[f"{family}[{s}]"] for s in states} for family in ("entry_state", "p", "phi")}
    available, alive = state_lives.expected_numbers(design, emigration, values)
    assert fit.abundance_by_state["available"].to_dict() == pytest.approx(available, rel=1e-10)
    assert fit.abundance_by_state["alive"].to_dict() == pytest.approx(alive, rel=1e-10)


@pytest.mark.parametrize("emigration", ["none", "markov"])
@pytest.mark.parametrize("kind", ["histories", "batch", "pooled"])
def test_one_state_is_the_same_as_no_states(kind, emigration):
    occasions, model = [2, 2, 2, 2], constant_model(emigration, gamma="time")
    truth = {"N": 400, "p": 0.45, "phi": 0.8, "alpha": 0.3, "beta": 0.6}
    plain = lmte.simulate(occasions, model, truth, "histories")
    rows = ["".join("0A"[caught] for caught in row) for row in plain.matrix.tolist()]
    pair = [plain, lmte.Histories(rows, Design(occasions, states="A"), plain.counts)]
    if kind != "histories":
        pair = [data.to_batch().totals() if kind == "pooled" else data.to_batch() for data in pair]
    assert lmte.loglik(pair[1], model, truth) == pytest.approx(lmte.loglik(pair[0], model, truth), abs=1e-9)

    expected, found = (lmte.fit(data, model) for data in pair)
    assert (found.loglik, found.aic) == pytest.approx((expected.loglik, expected.aic), abs=1e-6)
    assert list(found.estimates.index) == list(expected.estimates.index)
    np.testing.assert_allclose(found.estimates, expected.estimates, rtol=1e-6)
    for column in found.abundance_by_state.columns.drop("confounded"):
        np.testing.assert_allclose(found.abundance_by_state[column], expected.abundance[column], rtol=1e-6)
