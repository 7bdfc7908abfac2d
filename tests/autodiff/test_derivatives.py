"""Duals and tiled Jacobians, each against a plain twin."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmte
from lmte import Model
from lmte.autodiff import jacobian, tape
from lmte.autodiff.jacobian import Jacobian
from lmte.autodiff.replay import VectorisedTape
from lmte.engines.likelihood import Likelihood, by_differences
from lmte.engines.terms import LikelihoodTerms
from lmte.fitting.uncertainty.identifiability import null_space
from lmte_kernels.autodiff import dual, replay
from lmte_kernels.autodiff import tape as ops
from lmte_kernels.autodiff.dual import lanes, new_duals
from support import VALUES, problem_of, somewhere


class PlainDual:
    """What a dual means: a value, and then its derivatives."""

    def __init__(self, x):
        x = x.lanes if isinstance(x, PlainDual) else x
        self.lanes = np.array(x) if np.ndim(x) else np.append(x, np.zeros(dual.DIRECTIONS))

    def chain_rule(self, value, derivative):
        return PlainDual(np.append(value, derivative * self.lanes[1:]))

    def __add__(self, other):
        return PlainDual(self.lanes + PlainDual(other).lanes)

    def __mul__(self, other):
        other = PlainDual(other)
        a, b = self.lanes[0], other.lanes[0]
        return self.chain_rule(0.0, b) + other.chain_rule(a * b, a)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other):
        return self + PlainDual(other) * -1.0

    def __rsub__(self, other):
        return self * -1.0 + other

    def __truediv__(self, other):
        return self * (1.0 / PlainDual(other))

    def __rtruediv__(self, other):
        return self.chain_rule(1 / self.lanes[0], -1 / self.lanes[0] ** 2) * other


def arithmetic(x, out):
    total = 0.0
    total += x[0] * x[1] - 2 * x[2]
    total /= 1.5 - x[1] * 0.1
    out[0], out[1], out[2] = total, 3.0 / x[0] + x[2] / 2, dual.chain_rule(x[1], dual.primal(x[0]), -2.0)
    out[3] = 0.5


def test_compiled_duals_are_the_plain_ones_in_packed_instructions(monkeypatch):
    x, compiled, plain = new_duals(3), new_duals(4), [None] * 4
    lanes(x)[:] = np.random.default_rng(0).normal(size=(3, 16))
    kernel = numba.njit(arithmetic)
    kernel(x, compiled)
    monkeypatch.setattr(dual, "primal", lambda number: number.lanes[0])
    monkeypatch.setattr(dual, "chain_rule", PlainDual.chain_rule)
    arithmetic(list(map(PlainDual, lanes(x))), plain)
    np.testing.assert_allclose(lanes(compiled), [PlainDual(number).lanes for number in plain], rtol=1e-13)
    assert "<16 x double>" in kernel.inspect_llvm(kernel.signatures[0])


def random_program(seed, free=35, size=300):
    """Positive values, each of the few before it, so that most depend on few parameters."""
    rng, record, values = np.random.default_rng(seed), tape.Tape(), []
    operations = [
        lambda a, b: a * b,
        lambda a, b: a + b,
        lambda a, b: a / (b + 0.5),
        lambda a, b: tape.expit(a - b),
        lambda a, b: 1 - tape.expit(a * 2.0),
        lambda a, b: tape.log(a + 1.5),
        lambda a, b: tape.exp(0.1 - a),
        lambda a, b: tape.times_log(a, b + 1.0),
        lambda a, b: tape.log_factorial(tape.expit(a) + 1.5),
    ]
    for i in range(size):
        if i < 2 or (record.n_free < free and i % 4 == 0):
            values.append(tape.expit(record.free()))
        else:
            a, b = (values[-k] for k in rng.integers(1, min(i, 6) + 1, 2))
            values.append(
                tape.expit(operations[rng.integers(len(operations))](a, b) * 0.7 + values[-1] * 0.1 - 0.5)
            )
    return record, values, rng.normal(size=record.n_free)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_the_hessian_of_a_tape(seed):
    record, values, theta = random_program(seed)
    likelihood = Likelihood(
        record, LikelihoodTerms(tape.total(tape.log(value) * 30.0 for value in values[::7]))
    )
    np.testing.assert_allclose(likelihood.hessian(theta), by_differences(likelihood, theta), atol=1e-7)


def test_a_count_of_0_ignores_a_probability_that_has_underflowed():
    counts = np.array([0, 3])
    record = tape.Tape([counts])
    none, some = record.given(counts, np.array, where=True)
    theta = record.free()
    terms = tape.times_log(none, tape.exp(theta * 1000.0)) + tape.times_log(some, tape.expit(theta))
    likelihood, probability = Likelihood(record, LikelihoodTerms(terms)), 1 / (1 + np.e)
    value, (derivative,) = likelihood(np.array([-1.0]))
    assert (value, derivative) == pytest.approx((3 * np.log(probability), 3 * (1 - probability)))
    assert likelihood.hessian(np.array([-1.0]))[0, 0] == pytest.approx(-3 * probability * (1 - probability))


@pytest.mark.parametrize("operation", [-1, ops.TIMES_LOG + 1])
def test_an_operation_that_the_tape_does_not_know_is_an_error(operation):
    record, theta = tape.Tape(), np.ones(1)
    record.free().apply(operation)
    program = record.compile()
    with pytest.raises(NotImplementedError, match="does not know"):
        program.values(theta)
    with pytest.raises(NotImplementedError, match="does not know"):
        program.gradient(np.ones(2), np.ones(2), 1)


@pytest.mark.parametrize("operation", [ops.LOG_FACTORIAL, ops.TIMES_LOG, ops.TIMES_LOG + 1])
def test_an_operation_that_the_replay_does_not_know_is_an_error(operation):
    record = tape.Tape()
    x = record.input(0.0)
    inputs = {x.slot: np.array([3.0, 4.0])}
    with pytest.raises(NotImplementedError, match="does not know"):
        VectorisedTape(record, inputs, [x.apply(operation)]).each(np.zeros(2), inputs, 2)
    # A replay never gets this far, so the reverse pass is run alone.
    program, varies, work = np.array([[operation, 0, 0]]), np.ones(2, dtype=bool), np.ones((2, 1))
    with pytest.raises(NotImplementedError, match="does not know"):
        replay._reverse_mode.py_func(program, varies, work, work.copy())


@pytest.mark.parametrize(("tile_rows", "short"), [(7, 0), (256, 0), (256, 10**6)])
def test_a_tiled_jacobian_acts_as_the_dense_one(tile_rows, short, monkeypatch):
    monkeypatch.setattr("lmte.autodiff.program._SHORT", short)
    monkeypatch.setattr("lmte.autodiff.program._TILE_ROWS", tile_rows)
    monkeypatch.setattr(jacobian, "_FEW_COLUMNS", 12)
    record, values, theta = random_program(1)
    slots, rng = record.slots([*[0.3] * 8, *values[:150:2]]), np.random.default_rng(0)
    program = record.compile()
    found, tiled = program.only(slots).linearise(theta)
    steps = 1e-6 * np.eye(len(theta))
    dense = np.transpose(
        [(program.values(theta + h) - program.values(theta - h))[slots] / 2e-6 for h in steps]
    )
    assert (found == program.values(theta)[slots]).all()
    np.testing.assert_allclose(tiled.dense(), dense, atol=1e-9)
    weights, right = rng.random(len(slots)), rng.normal(size=(len(theta), 3))
    np.testing.assert_allclose(tiled.scaled(weights).gram(), (dense.T * weights**2) @ dense, atol=1e-9)
    np.testing.assert_allclose(tiled @ right, dense @ right, atol=1e-8)
    for rows in ([0, 1], [15, 16], [30, 3, 9, 60]):
        used, entries = tiled.rows(np.array(rows))
        assert used.tolist() == np.flatnonzero(tiled.dense()[rows].any(axis=0)).tolist()
        assert (entries == tiled.dense()[rows][:, used]).all()


@given(seed=st.integers(0, 10**6), rows=st.sampled_from([5, 40]))
def test_null_directions_are_those_of_a_singular_value_decomposition(seed, rows):
    """Among the directions are some that are weak, but not null."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (rows, 12))
    singular = rng.choice([1.0, 1.0, 0.03, 1e-4, 1e-7, 0.0], min(rows, 12))
    singular[0] = 1.0
    matrix = left[:, : len(singular)] * singular @ right[: len(singular)]
    null = null_space(np.ones(rows), Jacobian.of(matrix), 1e-10)
    assert null.shape[1] == 12 - np.count_nonzero(singular)
    assert np.abs(matrix @ null).max(initial=0.0) < 1e-12


@pytest.mark.parametrize(
    ("kind", "model", "extra"),
    [
        ("batch", Model("trap-dependent", open_periods=True), {"marking": 0.7, "loss": 0.1}),
        ("batch", Model(), {"N": 25}),
        ("batch", Model(retention=0.8), {}),
        ("batch", Model(misidentification=True), {"accuracy": 0.9}),
        ("batch", Model(p="~ recapture"), {"p": [0.3, 0.5]}),
        ("pooled", Model(), {}),
        ("histories", Model(), {}),
        ("histories", Model(mixtures=2, p="~ mixture"), {"p": [0.6, 0.2], "share": 0.4}),
    ],
)
def test_the_hessian_of_a_model(kind, model, extra):
    problem = problem_of(lmte.simulate([2, 3, 2, 2], model, VALUES | {"N": 500} | extra, kind), model)
    theta = somewhere(problem)
    np.testing.assert_allclose(problem.hessian(theta), by_differences(problem, theta), rtol=1e-6, atol=1e-5)


def test_a_long_study_takes_every_shortcut_and_reaches_the_same_fit(monkeypatch):
    data = lmte.simulate([4] * 16, Model(), VALUES | {"N": 8000})
    with monkeypatch.context() as patch:
        patch.setattr("lmte.engines.recursive.independent_blocks._WORK_OF_A_PIECE", 500)
        quick = lmte.fit(data, penalty=2.5, starts=1)
    monkeypatch.setattr("lmte.fitting.fit.MANY_PARAMETERS", 10**6)
    monkeypatch.setattr("lmte.fitting.objective.base.Objective.hessian", by_differences)
    plain = lmte.fit(data, penalty=2.5, starts=1)
    assert quick.converged and quick.n_params > 100
    assert quick.objective == pytest.approx(plain.objective, abs=1e-7)
    np.testing.assert_allclose(*(own.estimates[["estimate", "se"]] for own in (quick, plain)), rtol=1e-4)


@pytest.mark.parametrize("occasions", [[3] * 8, [3] * 12, [3] * 16, [1] * 21, [3] * 17, [5] * 13, [5] * 24])
def test_fits_of_every_size_agree_with_the_other_way_to_their_jacobians(occasions, monkeypatch):
    """Between them they have one tile and several, a rebindable tape and a plain one."""
    data, tables = lmte.simulate(occasions, None, VALUES | {"N": 5000}), []
    for short in (0, 10**9):
        monkeypatch.setattr("lmte.autodiff.program._SHORT", short)
        fit = lmte.fit(data, starts=1)
        tables.append(np.hstack([fit.estimates.se, fit.abundance.available_se, fit.test_of_fit.statistic]))
    np.testing.assert_allclose(*tables, rtol=1e-4)
