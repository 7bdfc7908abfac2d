"""Each way in which animals can differ, and each pair of them, against brute force and on both engines."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import expit

import lives
import lmte
import oracle
from support import assert_engines_agree, assert_gradient_matches_differences, problem_of

OCCASIONS = [2, 1, 1]
BASE = {"p": -0.3, "phi": 1.2, "alpha": -0.8, "beta": 0.3}
ENTRY = {"class1": [0.6, 0.2, 0.2], "class2": [0.3, 0.35, 0.35]}
# Each effect: the variable, and what it adds to the logit of each family.
EFFECTS = {
    "classes in p": ("mixture", {"p": -1.1}),
    "classes in the rest": ("mixture", {"phi": -0.9, "alpha": 0.7, "beta": -0.6, "gamma": None}),
    "normal": (None, {}),
    "response": ("recapture", {"p": 0.6}),
    "response in period": ("recapture_in_period", {"p": -0.5}),
    "transients": ("newly_marked", {"phi": -1.0, "alpha": 0.4}),
}
LEVELS = {
    "mixture": ("class1", "class2"),
    "recapture": ("first_capture", "recapture"),
    "recapture_in_period": ("first_in_period", "recapture_in_period"),
    "newly_marked": ("not_newly_marked", "newly_marked"),
}
PAIRS = [
    pair for pair in itertools.combinations(EFFECTS, 2) if not ("normal" in pair and "classes" in pair[0])
]
CASES = [(name,) for name in EFFECTS] + PAIRS
OTHERS = {"accuracy": 0.85, "both_marks": 0.3, "linked": 0.5, "share": 0.35, "p_sd": 0.5}


def shifts(case, family):
    return {EFFECTS[name][0]: EFFECTS[name][1][family] for name in case if family in EFFECTS[name][1]}


def chance(case, family, on, extra=0.0):
    return float(
        expit(BASE[family] + extra + sum(by * on[name] for name, by in shifts(case, family).items()))
    )


def model_and_truth(case, nodes=16, **changes):
    specs, truth = {}, dict(OTHERS)
    for family in BASE:
        names = list(shifts(case, family))
        specs[family] = "~ " + " + ".join(names or ["1"])
        for on in itertools.product((0, 1), repeat=len(names)):
            levels = ",".join(LEVELS[name][value] for name, value in zip(names, on))
            truth[f"{family}[{levels}]" if names else family] = chance(case, family, dict(zip(names, on)))
    if shifts(case, "gamma"):
        specs["gamma"], truth["gamma"] = "~ mixture", ENTRY
    if "normal" in case:
        changes = {"mixtures": "normal", "nodes": nodes} | changes
    elif any("classes" in name for name in case):
        changes["mixtures"] = 2
    return lmte.Model(**specs, **changes), truth


def true_patterns(case):
    def rate_of(second_class, deviate):
        def rate(family, *past):
            if family == "gamma":
                return ENTRY[f"class{second_class + 1}"] if shifts(case, "gamma") else [1 / 3] * 3
            on = dict(zip(LEVELS, (second_class, *past)))
            return chance(case, family, on, 0.5 * deviate * (family == "p"))

        return rate

    if "normal" in case:
        return lives.patterns(OCCASIONS, [(weight, rate_of(0, z)) for weight, z in lives.normal_deviates()])
    return lives.patterns(OCCASIONS, [(0.35, rate_of(0, 0)), (0.65, rate_of(1, 0))])


@pytest.mark.parametrize("case", CASES, ids=" and ".join)
def test_histories_have_the_likelihood_of_brute_force(case):
    (model, truth), patterns = model_and_truth(case, nodes=64), true_patterns(case)
    data = lmte.simulate(OCCASIONS, model, truth | {"N": 20_000}, "histories")
    counts = oracle.history_observed(data) | {(0,) * 4: 20_000 - data.n_marked}
    expected = math.lgamma(20_001) + sum(
        n * math.log(patterns[h]) - math.lgamma(n + 1) for h, n in counts.items()
    )
    for engine in ("recursive", "sparse"):
        assert lmte.loglik(data, model, truth | {"N": 20_000}, engine=engine) == pytest.approx(
            expected, abs=1e-6
        )
    # The simulation follows the same chances: chi-squared on 15 degrees of freedom passes 45 once in 13,000.
    assert sum((counts[h] - 20_000 * pi) ** 2 / (20_000 * pi) for h, pi in patterns.items()) < 45


@pytest.mark.parametrize("kind", ["batch", "pooled", "ghosts", "two-mark"])
@pytest.mark.parametrize("case", CASES, ids=" and ".join)
def test_latent_identities_have_the_saddlepoint_of_brute_force(case, kind):
    (model, truth), patterns = model_and_truth(case, misidentification=kind == "ghosts"), true_patterns(case)
    truth["N"] = 20_000
    data = lmte.simulate(OCCASIONS, model, truth, "histories" if kind == "ghosts" else kind)
    if kind in ("batch", "pooled"):
        columns = [(oracle.batch_column(h, OCCASIONS, kind == "pooled"), pi) for h, pi in patterns.items()]
        observed = oracle.batch_observed(data)
    else:
        column, events = {
            "ghosts": (oracle.ghost_column, [0.85, 0.15]),
            "two-mark": (oracle.two_mark_column, [0.35, 0.35, 0.15, 0.15]),
        }[kind]
        columns = [(column(h), pi) for h, pi in oracle.with_events(patterns, events)]
        observed = oracle.history_observed(data)
    plain = oracle.saddlepoint_loglik(*oracle.reduced(columns, observed), 20_000)
    # lmte has the gamma function for up to three factorials of thousands, and the oracle Stirling's formula.
    assert lmte.loglik(data, model, truth) == pytest.approx(plain, abs=3 / (12 * 2000))


@pytest.mark.parametrize(
    "kind, conditional",
    [*itertools.product(["batch", "pooled", "histories"], [False, True]), ("ghosts", False)],
)
@pytest.mark.parametrize("case", CASES, ids=" and ".join)
def test_the_engines_agree(case, kind, conditional):
    if conditional and "response" in case and kind != "pooled":
        case = tuple(name for name in case if name != "response")
    model, truth = model_and_truth(case, nodes=5, misidentification=kind == "ghosts")
    handling = {"loss": 0.1} if kind in ("batch", "histories") else {}
    data = lmte.simulate(OCCASIONS, model, truth | handling | {"N": 200}, kind.replace("ghosts", "histories"))
    assert_engines_agree(data, model, conditional=conditional)


@pytest.mark.parametrize("kind", ["batch", "pooled", "histories", "ghosts", "two-mark"])
@pytest.mark.parametrize(
    "case", [("classes in p", "classes in the rest", "transients"), ("normal", "response")]
)
def test_gradients(case, kind):
    model, truth = model_and_truth(case, misidentification=kind == "ghosts")
    data = lmte.simulate(OCCASIONS, model, truth | {"N": 80}, kind.replace("ghosts", "histories"))
    assert_gradient_matches_differences(problem_of(data, model))


@pytest.mark.parametrize("kind", ["batch", "histories"])
@pytest.mark.parametrize("emigration", ["none", "random", "trap-dependent"])
def test_classes_with_any_emigration_open_periods_and_skipped_occasions(kind, emigration):
    model = lmte.Model(emigration, mixtures=3, p="~ mixture", phi="~ newly_marked", open_periods=True)
    truth = {
        "N": 300,
        "p": [0.7, 0.4, 0.2],
        "phi": 0.8,
        "alpha": 0.3,
        "alpha_caught": 0.5,
        "beta": 0.6,
        "stay": 0.8,
    }
    data = lmte.simulate(lmte.Design([2, 0, 1, 2], skipped=[(4, 1)]), model, truth, kind)
    assert_engines_agree(data, model)


def test_a_response_in_the_period_to_emigration_is_trap_dependence():
    truth = {"N": 400, "phi": 0.8, "p": 0.4, "beta": 0.6}
    model = lmte.Model("trap-dependent")
    data = lmte.simulate([2, 2, 2], model, truth | {"alpha": 0.2, "alpha_caught": 0.5})
    by_formula = truth | {"alpha": {"first_in_period": 0.2, "recapture_in_period": 0.5}}
    for method in ("saddlepoint", "exact"):
        expected = lmte.loglik(data, model, truth | {"alpha": 0.2, "alpha_caught": 0.5}, method)
        found = lmte.loglik(data, lmte.Model(alpha="~ recapture_in_period"), by_formula, method)
        assert found == pytest.approx(expected, abs=1e-9)


def test_the_exact_likelihood_of_batches_with_a_permanent_response():
    model, truth = model_and_truth(("response",))
    data = lmte.simulate(OCCASIONS, model, truth | {"N": 9})
    columns = [(oracle.batch_column(h, OCCASIONS), pi) for h, pi in true_patterns(("response",)).items()]
    expected = oracle.exact_loglik(*oracle.reduced(columns, oracle.batch_observed(data)), 9)
    assert lmte.loglik(data, model, truth | {"N": 9}, "exact") == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("case", [("classes in p",), ("response in period",), ("transients",)])
def test_the_exact_likelihood_of_batches_refuses_richer_chains(case):
    model, truth = model_and_truth(case)
    with pytest.raises(lmte.ModelError, match="differ only in being present or away"):
        lmte.loglik(lmte.simulate(OCCASIONS, model, truth | {"N": 50}), model, truth | {"N": 50}, "exact")


def test_abundance_counts_every_class():
    model, truth = model_and_truth(("classes in the rest",), fixed={"N": 1000})
    problem = problem_of(lmte.simulate(OCCASIONS, model, truth), model)
    theta = np.linspace(-1, 1, problem.n_free)
    values = dict(
        zip(
            (row.name for row in problem.quantities),
            problem.evaluate([q.value for q in problem.quantities], theta),
        )
    )
    second = sum(
        1000
        * values[f"share[{c}]"]
        * (
            values[f"gamma[2,{c}]"]
            + values[f"gamma[1,{c}]"] * values[f"phi[{c}]"] * (1 - values[f"alpha[{c}]"])
        )
        for c in LEVELS["mixture"]
    )
    assert problem.evaluate([problem.abundance()[2].value], theta)[0] == pytest.approx(second)
