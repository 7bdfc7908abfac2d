"""A recording that has served other data gives what a fresh one does."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmte
from lmte import BatchCounts, Design, Histories, Model
from lmte.autodiff.tape import Tape
from lmte.engines.terms import ImpossibleData
from lmte.fitting.objective import problem_cache
from lmte.fitting.objective.problem import Problem
from lmte.fitting.record import tables
from lmte.model.specification.parameter_types import Centring
from lmte.observation.plan import make_plan
from support import VALUES, somewhere

pytestmark = pytest.mark.filterwarnings("ignore::lmte.LmteWarning")
UNEVEN = Design([2, 3, 0, 2, 1], [1, 0.5, 2, 1], covariates={"rain": [1, 4, 2, 3, 0]}, skipped=[(2, 2)])
MODELS = [
    Model(),
    Model("none", closed=True),
    Model("random", phi="~ rain", fixed={"p[1,2]": 0}),
    Model(open_periods=True),
    Model("trap-dependent"),
    Model("none", p="~ recapture"),
    Model("none", mixtures=2, p="~ mixture"),
]


def everything(data, model, **options):
    try:
        fit = lmte.fit(data, model, starts=2, **options)
    except lmte.LmteError as error:
        return str(error)
    tables = fit.estimates, fit.coefficients, fit.abundance, fit.estimability
    numbers = fit.objective, fit.test_of_fit, fit.settings
    return [(own.index.tolist(), own.to_numpy(float).tobytes()) for own in tables], fit.warnings, numbers


def afresh(data, model, **options):
    problem_cache.forget()
    return everything(data, model, **options)


@pytest.fixture
def recorded(monkeypatch):
    """Whether each problem that is built is open."""
    built, build = [], Problem.__init__
    monkeypatch.setattr(
        Problem, "__init__", lambda own, *a, **k: build(own, *a, **k) or built.append(own.tape.is_rebindable)
    )
    return built


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    model=st.sampled_from(MODELS),
    kind=st.sampled_from(["batch", "pooled", "histories"]),
    sizes=st.lists(st.sampled_from([40, 200, 3000]), min_size=2, max_size=2),
    is_grouped=st.booleans(),
    conditional=st.booleans(),
    penalty=st.sampled_from(["auto", 1.5]),
)
def test_no_bit_depends_on_what_was_fitted_before(seed, model, kind, sizes, is_grouped, conditional, penalty):
    truth = Model(closed=model.closed, fixed=model.fixed)
    before, data = (
        lmte.simulate(
            UNEVEN, truth, VALUES | {"N": {"a": n, "b": 2 * n} if is_grouped else n}, kind, seed + i
        )
        for i, n in enumerate(sizes)
    )
    afresh(before, model, conditional=conditional)
    options = {"conditional": conditional, "penalty": penalty}
    assert everything(data, model, **options) == afresh(data, model, **options)


@pytest.mark.parametrize("kind", ["batch", "pooled", "histories"])
@pytest.mark.parametrize("model", MODELS[:2] + MODELS[4:], ids=str)
def test_a_tape_that_has_turned_is_the_closed_one_of_those_data(kind, model):
    """The second data set has counts of 0 where the first has none."""
    rich, poor = (lmte.simulate([2, 1, 2, 1], None, VALUES | {"N": n}, "histories") for n in (3000, 90))
    poor = Histories(poor.matrix[~(poor.matrix[:, :2].any(axis=1) & (poor.matrix[:, 2] > 0))], poor.design)
    if kind != "histories":
        rich, poor = (own.to_batch().totals() if kind == "pooled" else own.to_batch() for own in (rich, poor))
    plans = [make_plan(data, model, "auto", "auto", False) for data in (rich, poor)]
    if kind == "histories" and not plans[0].space.is_renewed_by_capture:
        assert plans[0].kind.layout(rich, plans[0]) is None
        return
    penalty = Centring(2.5, 0.5, 0.3)
    turned, closed = Problem(rich, plans[0], None, is_rebindable=True), Problem(poor, plans[1], penalty)
    turned.moments(theta := somewhere(closed))
    turned(theta), turned.abundance()
    assert turned.rebind(poor, plans[1], penalty)
    for ours, theirs in zip(*(described(own, theta) for own in (turned, closed)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    assert (closed.moments(theta).observed == 0).any()


def described(problem, theta):
    moments, rows = problem.moments(theta), problem.quantities + problem.abundance()
    yield from (*problem(theta), problem.hessian(theta), moments.observed, moments.mean)
    yield from (series.covariance for series in moments.blocks)
    yield from (problem.evaluate([row.value for row in rows], theta), [row.floor or 0 for row in rows])
    yield problem.counts(theta)["observed"]


@pytest.mark.parametrize("kind", ["batch", "pooled", "histories"])
def test_a_study_records_its_model_once(kind, recorded):
    lmte.study([2] * 4, Model(), VALUES | {"N": 400}, kind, replicates=5, workers=1)
    assert recorded == [True]


def test_a_face_of_the_support_is_found_anew():
    def counts(again):
        return BatchCounts([30, 2, 10], [[0, 9, 7], [0, 0, again], [0, 0, 0]], [1, 1, 1])

    model, fresh = (
        Model("none", p="constant"),
        [afresh(counts(n), Model("none", p="constant")) for n in (1, 2)],
    )
    assert [everything(counts(n), model) for n in (1, 2, 1, 2)] == fresh * 2


def test_a_history_that_the_recording_ruled_out_is_still_refused():
    model, rows = (
        Model("none", phi="constant", p="constant", fixed={"phi[1]": 0}),
        ["100", "010", "011", "001"],
    )
    assert lmte.fit(Histories(rows, [1, 1, 1], [9, 7, 5, 8]), model).converged
    with pytest.raises(ImpossibleData, match="A capture in period 1, occasion 1 with the next in period 3"):
        lmte.fit(Histories([*rows, "101"], [1, 1, 1], [9, 7, 5, 8, 1]), model)


@pytest.mark.parametrize(
    ("changes", "model", "options"),
    [
        ({"loss": 0.1}, Model(), {}),
        ({"marking": 0.8}, Model(), {}),
        ({}, Model(fixed={"N": 900}), {}),
        ({}, Model(retention=0.9), {}),
        ({}, Model(), {"engine": "sparse"}),
        ({"N": 60}, Model("none"), {"method": "exact"}),
    ],
)
def test_what_a_tape_cannot_read_is_recorded_each_time(changes, model, options, recorded):
    lmte.fit(lmte.simulate([2, 2, 2], None, VALUES | {"N": 300} | changes), model, starts=1, **options)
    assert recorded and not any(recorded) and not problem_cache._idle


@pytest.mark.parametrize("kind", ["batch", "histories"])
def test_other_designs_groups_and_empty_occasions_have_recordings_of_their_own(kind):
    model, truth = Model("none", phi="~ rain", p="~ group"), VALUES | {"N": {"a": 300, "b": 200}}
    designs = [
        Design([2, 1, 2], gaps, covariates={"rain": rain})
        for gaps, rain in (([1, 1], [1, 2, 3]), ([1, 2], [1, 2, 3]), ([1, 1], [5, 1, 3]))
    ]
    studies = [lmte.simulate(design, None, truth, kind) for design in designs]
    for changes in ({"N": {"c": 300, "a": 200}}, {"p": [0.4, 0.0, 0.4, 0.4, 0.4]}):
        studies.append(lmte.simulate(designs[0], None, truth | changes, kind))
    in_turn = [everything(data, model) for data in studies]
    assert len(problem_cache._idle) == len(studies) and in_turn == [afresh(data, model) for data in studies]


def test_threads_never_share_a_problem():
    studies = [lmte.simulate([2] * 5, None, VALUES | {"N": 900}, seed=seed) for seed in range(24)]
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(lambda data: everything(data, None), studies))
    assert together == [afresh(data, None) for data in studies]


@pytest.mark.parametrize("limit", ["_MOST_COUNTS", "_MOST_ROWS", "_MOST_CODES", "_MOST_IDLE"])
def test_what_is_kept_is_limited(limit, monkeypatch):
    monkeypatch.setattr(problem_cache, limit, 1)
    for periods in (3, 4):
        lmte.fit(lmte.simulate([2] * periods, None, VALUES | {"N": 300}, "histories"), starts=1)
    assert [own.data.design.n_periods for own in problem_cache._idle.values()] == [4] * (
        limit == "_MOST_IDLE"
    )


def test_a_tape_refuses_a_number_where_it_took_a_0_for_granted():
    tape = Tape([first := np.array([2, 0, 5])])
    values = tape.given(first, np.array)
    outputs = tape.outputs(tape.slots([values[0] + values[1] + values[2]]))
    assert tape.rebind([np.array([0, 0, 4])]) and not tape.rebind([np.array([2, 1, 5])])
    assert outputs.linearise(np.zeros(0))[0] == [4]


@pytest.mark.parametrize("kind", ["batch", "histories"])
def test_one_sample_in_two_groups_leaves_no_recording(kind):
    few, many = (lmte.simulate([2] * 3, None, VALUES | {"N": n}, kind) for n in (200, 2000))
    afresh(lmte.Groups({"x": few, "y": few}), Model("none"))
    both = lmte.Groups({"x": few, "y": many})
    assert everything(both, Model("none")) == afresh(both, Model("none"))


def test_tables_share_no_labels():
    """Before pandas 3 they are arrays that a user can write to."""
    with pd.option_context("future.infer_string", False):
        fit = lmte.fit(lmte.simulate([2] * 3, None, VALUES | {"N": 200}))
        tables._index.cache_clear()
        first, second = fit.estimates, fit.estimates
        tables._index.cache_clear()
    assert not any(np.shares_memory(a.values, b.values) for a, b in zip(first.axes, second.axes))
