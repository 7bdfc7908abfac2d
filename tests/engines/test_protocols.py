"""Every use of batch marks, on both engines and against brute force."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lmte
from lmte import Protocol
from lmte.engines.likelihood import by_differences
from lmte.engines.recursive import mixed_marks
from lmte.observation.kinds import batches
from marked_lives import Lives
from oracle import stirling_error
from support import (
    assert_engines_agree,
    assert_gradient_matches_differences,
    constant_model,
    problem_of,
    somewhere,
)

DESIGN = lmte.Design([2, 1, 2], [1.0, 1.5])
BASE = {"phi": 0.8, "alpha": 0.3, "beta": 0.6, "p": 0.45}
SHARED_COLOUR = {(1, 2): {"batch1": 60, "pink": 50}, (2, 1): {"pink": 40}}
# The protocol, what the model says of marks, and the handling.
PROTOCOLS = {
    "paper": (Protocol(), {}, {"loss": 0.1, "marking": 0.8}),
    "one mark": (Protocol("one"), {}, {"loss": 0.1}),
    "cycle": (Protocol(2), {}, {}),
    "by occasion": (Protocol("occasion"), {}, {}),
    "two at once": (Protocol([["a", "b"], "a", None]), {}, {}),
    "introduced": (Protocol("one", introduced=SHARED_COLOUR), {}, {}),
    "removal": (Protocol(["a", None, None], introduced=SHARED_COLOUR, removal=True), {}, {}),
    "recaptures removed": (Protocol("one", removal="recaptures"), {}, {}),
    "re-marking": (Protocol(remarking=True), {}, {}),
    "m-array": (Protocol("occasion", remarking=True, introduced={1: 70}), {}, {"loss": 0.1}),
    "lost": (Protocol(), {"retention": 0.7}, {}),
    "lost, handled": (
        Protocol(2, introduced=SHARED_COLOUR),
        {"retention": 0.7},
        {"loss": 0.1, "marking": 0.8},
    ),
    "misread": (Protocol(), {"misidentification": True}, {}),
    "misread pair": (Protocol(), {"misidentification": True, "confusable": {"batch2": "batch1"}}, {}),
    "misread, removed": (Protocol(introduced={1: 80}, removal=True), {"misidentification": True}, {}),
    "everything": (Protocol(2, remarking=True), {"misidentification": True, "retention": 0.8}, {"loss": 0.1}),
}
AS_TOTALS = ["one mark", "cycle", "introduced", "removal", "recaptures removed", "re-marking", "lost"]
AS_TOTALS += ["misread", "misread pair", "misread, removed"]


def alike(family, animal):
    return BASE[family]


def unless(trait, family, value):
    return lambda own, animal: value if own == family and animal[trait] else BASE[own]


# The model's formulas, their values, and the same for the brute force.
EFFECTS = {
    "none": ({}, {}, [(1.0, alike)]),
    "classes": (
        {"mixtures": 2, "p": "~ mixture"},
        {"share": 0.3, "p": {"class1": 0.7, "class2": 0.45}},
        [(0.3, lambda family, animal: 0.7 if family == "p" else BASE[family]), (0.7, alike)],
    ),
    "recapture": (
        {"p": "~ recapture"},
        {"p": {"first_capture": 0.45, "recapture": 0.3}},
        [(1.0, unless("ever", "p", 0.3))],
    ),
    "in period": (
        {"p": "~ recapture_in_period"},
        {"p": {"first_in_period": 0.45, "recapture_in_period": 0.6}},
        [(1.0, unless("in_period", "p", 0.6))],
    ),
    "transients": (
        {"phi": "~ newly_marked"},
        {"phi": {"not_newly_marked": 0.8, "newly_marked": 0.6}},
        [(1.0, unless("newly", "phi", 0.6))],
    ),
    "reared": (
        {"p": "~ introduced"},
        {"p": {"wild": 0.45, "introduced": 0.3}},
        [(1.0, unless("introduced", "p", 0.3))],
    ),
}


def study(name, effect="none", kind="batch", size=600, seed=1):
    """The data, the model, its values, and the brute force."""
    (protocol, marks, handling), (formulas, values, classes) = PROTOCOLS[name], EFFECTS[effect]
    if size < 100:
        few = [(when, mark, 1) for when, mark, _ in protocol.introduced or ()]
        protocol = replace(protocol, introduced=few)
    model, values = constant_model(**marks | formulas), BASE | {"N": size, "accuracy": 0.8} | values
    data = lmte.simulate(
        DESIGN, model, values | (handling if kind == "batch" else {}), kind, seed, protocol=protocol
    )
    accuracy, pairs = 0.8 if model.misidentification else 1.0, {1: [0]} if model.confusable else None
    return data, model, values, Lives(data, classes, model.retention, accuracy, pairs)


def cases(names):
    """Each protocol alone, and with half of the effects in turn."""
    for i, name in enumerate(names):
        others = ["classes", "recapture", "in period", "transients"][i % 2 :: 2]
        yield from ((name, effect) for effect in ("none", *others))
        if PROTOCOLS[name][0].introduced:
            yield name, "reared"


@pytest.mark.parametrize(
    ("kind", "name", "effect"),
    [("batch", *case) for case in cases(PROTOCOLS)] + [("pooled", *case) for case in cases(AS_TOTALS)],
)
def test_both_engines_are_the_saddlepoint_of_every_life(kind, name, effect):
    data, model, values, lives = study(name, effect, kind)
    floor = problem_of(data, model).parameters.sizes[0].floor
    last_is_unmarked = data.unmarked[-1] > 0 and model.retention == 1
    edges = [600 - floor] + [600 - data.n_marked - data.lost.sum()] * int(last_is_unmarked)
    expected = lives.saddlepoint(600) + stirling_error(600) - sum(map(stirling_error, edges))
    for engine in ("recursive", "sparse"):
        assert lmte.loglik(data, model, values, engine=engine) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_the_engines_agree_on_small_studies_whose_counts_lie_on_edges(name, conditional):
    for seed, effect in enumerate(("none", "classes")):
        data, model, *_ = study(name, effect, "pooled" if seed and name in AS_TOTALS else "batch", 25, seed)
        model = replace(model, retention="constant") if model.retention != 1 else model
        assert_engines_agree(data, model, seed, conditional=conditional)


@pytest.mark.parametrize("name", ["everything", "lost, handled", "misread"])
def test_the_gradient_of_the_joint_block(name):
    data, model, *_ = study(name, "classes")
    assert_gradient_matches_differences(problem_of(data, replace(model, retention="time")))


def test_a_joint_block_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(mixed_marks, "MAX_CELLS", 100)
    with pytest.raises(lmte.TooLargeError, match="name the confusable pairs"):
        lmte.fit(*study("misread")[:2])


def test_the_hessian_of_the_joint_block():
    data, model, *_ = study("misread")
    problem = problem_of(data, model)
    theta = somewhere(problem)
    differences = by_differences(problem, theta)
    np.testing.assert_allclose(problem.hessian(theta), differences, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("kind", ["batch", "pooled"])
@pytest.mark.parametrize("name", ["cycle", "introduced", "removal", "re-marking"])
def test_one_block_of_all_animals_equals_the_batches_apart(name, kind, monkeypatch):
    data, model, values, _ = study(name, "classes" if name == "cycle" else "none", kind)
    apart = lmte.loglik(data, model, values)
    monkeypatch.setattr(batches, "_unmarked_mix", lambda *_: True)
    assert lmte.loglik(data, model, values) == pytest.approx(apart, abs=1e-9)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    "name", ["one mark", "cycle", "by occasion", "introduced", "removal", "re-marking", "m-array"]
)
def test_the_exact_likelihood_is_the_sum_over_every_life(name, seed):
    data, model, values, lives = study(name, size=6, seed=seed)
    assert lmte.loglik(data, model, values, "exact") == pytest.approx(lives.exact(6), abs=1e-9)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_exact_likelihood_of_one_mark_with_trap_dependent_emigration(seed):
    data = study("introduced", size=6, seed=seed)[0]
    values = BASE | {"N": 6, "alpha_caught": 0.6}
    lives = Lives(data, [(1.0, unless("in_period", "alpha", 0.6))])
    found = lmte.loglik(data, constant_model("trap-dependent"), values, "exact")
    assert found == pytest.approx(lives.exact(6), abs=1e-9)


def test_the_exact_likelihood_of_totals_with_removal():
    introduced, again = [[2, 2, 0], [0, 0, 0]], [[0, 1, 2], [1, 0, 1]]
    data = lmte.BatchCounts(
        [[0, 0, 0], [3, 0, 0]],
        again,
        DESIGN,
        pooled=True,
        lost=[0, 1, 1],
        introduced=introduced,
        removal=True,
    )
    found = lmte.loglik(data, constant_model(), BASE | {"N": 7}, "exact")
    assert found == pytest.approx(Lives(data, [(1.0, alike)]).exact(7), abs=1e-9)


def test_a_normal_effect_on_marks_that_are_lost_and_misread():
    data, model, *_ = study("everything", size=200)
    assert_engines_agree(data, replace(model, mixtures="normal", nodes=3))


def test_with_removal_a_cohort_is_multinomial():
    counts, size = [410, 260, 190, 105], 30_000
    data = lmte.BatchCounts(
        [[0] * 5], [[0, *counts]], [1] * 5, introduced=[[size, 0, 0, 0, 0]], removal="recaptures"
    )
    chances = [0.7**day * 0.98 ** (day - 1) * 0.02 for day in (1, 2, 3, 4)]
    expected = stats.multinomial.logpmf([*counts, size - sum(counts)], size, [*chances, 1 - sum(chances)])
    model, values = constant_model("none"), {"phi": 0.7, "p": 0.02}
    assert lmte.loglik(data, model, values, "exact") == pytest.approx(expected, abs=1e-8)
    stirling = sum(map(stirling_error, [*counts, size - sum(counts)])) - stirling_error(size)
    assert lmte.loglik(data, model, values) == pytest.approx(expected + stirling, abs=1e-8)


def test_a_retention_trial_adds_its_binomial():
    data, model, values, _ = study("lost")
    trials = [(45, 50), (20, 30, 2.5)]
    tried = lmte.BatchCounts(data.marked, data.recaptured, DESIGN, retention_trial=trials)
    binomials = stats.binom.logpmf([45, 20], [50, 30], [0.7, 0.7**2.5]).sum()
    assert lmte.loglik(tried, model, values) == pytest.approx(lmte.loglik(data, model, values) + binomials)


def test_with_lost_marks_n_can_be_less_than_the_number_marked():
    data = lmte.BatchCounts([6, 4, 4], [[0, 2, 1], [0, 0, 2], [0, 0, 0]], [1, 1, 1])
    model = lmte.Model("none", closed=True, p="constant", retention=0.4)
    # Period 3 has its 4 unmarked animals and 3 recaptures.
    assert problem_of(data, model).parameters.sizes[0].floor == 7
    for engine in ("recursive", "sparse"):
        near = [lmte.loglik(data, model, {"N": size, "p": 0.8}, engine=engine) for size in (7.0001, 7.01)]
        assert math.isfinite(near[0]) and np.ptp(near) < 0.1
