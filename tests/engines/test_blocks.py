"""The kernels of blocks against a plain twin, which lists every path of every animal."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from lmte.autodiff.tape import Tape, exp
from lmte.engines.likelihood import Likelihood, by_differences
from lmte.engines.recursive import independent_blocks
from lmte.engines.recursive.blocks import BlockBuilder, Stage
from lmte.engines.recursive.independent_blocks import IndependentBlocks
from lmte.engines.recursive.shared_counts import SharedCounts
from lmte.engines.terms import ImpossibleData, LikelihoodTerms, Term
from lmte.runtime import threads as parallel

FREE, STEPS = 17, 5


def random_block(rng):
    """Steps of (edges, joining, stays). A weight or a joining is a factor and its parameter."""
    states, steps = rng.integers(1, 5), []
    for t in range(STEPS):
        moves, edges = rng.random() < 0.6, []
        for i in range(states):
            targets = rng.integers(0, states, 3) if moves else [i] * 3
            if i == 0:
                edges += [(0, 0, 0), (0, 0, 1), (0, int(targets[0]), 1), (0, int(targets[1]), 2)]
            elif rng.random() < 0.7:
                edges += [(i, int(j), int(rng.integers(0, 3))) for j in targets[: rng.integers(1, 3)]]
        stays = bool(rng.random() < 0.6)
        if stays and states > 1 and rng.random() < 0.4:
            # The kernels have a path of their own for states that only leak into another.
            edges = [edge for i in range(states - 1) for edge in ((i, i, 0), (i, states - 1, 1 + i % 2))]
        weighted = [(*edge, (rng.uniform(0.2, 1), rng.integers(FREE))) for edge in edges]
        joining = (rng.uniform(20, 60) * (t == 0 or rng.random() < 0.5), rng.integers(FREE))
        steps.append((weighted, joining, stays))
    return steps


def paths_from(steps, t, state, theta):
    """The weight and the counts of each way to go on."""
    if t == len(steps):
        return [(1.0, [])]
    edges, _, stays = steps[t]
    ways = [(j, count, factor * np.exp(theta[k])) for i, j, count, (factor, k) in edges if i == state]
    return [
        (weight * later, [count, *counts])
        for j, count, weight in ways or [(state, 0, 1.0)] * stays
        for later, counts in paths_from(steps, t + 1, j, theta)
    ]


def plain_cumulants(blocks, theta):
    cohorts = []
    for steps in blocks:
        for t, (_, (factor, k), _) in enumerate(steps):
            weights, counts = zip(*paths_from(steps, t, 0, theta))
            cohorts.append((factor * np.exp(theta[k]), np.array(weights), np.pad(counts, ((0, 0), (t, 0)))))

    def cumulants(s):
        value, mean, covariance = 0.0, 0.0, 0.0
        for animals, weights, counts in cohorts:
            tilted = weights * np.exp(counts @ s)
            own = tilted @ counts / tilted.sum()
            value, mean = value + animals * np.log(tilted.sum()), mean + animals * own
            covariance = covariance + animals * (
                (counts.T * tilted) @ counts / tilted.sum() - np.outer(own, own)
            )
        return value, mean, covariance

    return cumulants


def plain_saddlepoint(blocks, theta, y):
    """The log-likelihood, the tilts and K''."""
    cumulants = plain_cumulants(blocks, theta)
    s = minimize(lambda s: (cumulants(s)[0] - s @ y, cumulants(s)[1] - y), np.zeros(STEPS), jac=True).x
    for _ in range(3):
        value, mean, covariance = cumulants(s)
        s = s + np.linalg.solve(covariance, y - mean)
    return value - s @ y - 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1], s, covariance


def likelihood_of(blocks, ys, shared=False, wrap=lambda term: [term]):
    tape = Tape()
    scales, builder = [exp(tape.free()) for _ in range(FREE)], BlockBuilder(tape, 0)
    for steps, y in zip(blocks, ys):
        stages = []
        for t, (edges, (animals, k), stays) in enumerate(steps):
            own = builder.add_edges((i, j, count, scales[at] * factor) for i, j, count, (factor, at) in edges)
            stages.append(Stage(own, scales[k] * animals, t, y[t], stays))
        builder.add_block(stages)
    term = SharedCounts(builder, sum(ys)) if shared else IndependentBlocks(builder, ["A block"] * len(blocks))
    return Likelihood(tape, LikelihoodTerms(scales[0] * scales[16], wrap(term))), term


def random_problem(seed, count=2):
    rng = np.random.default_rng(seed)
    blocks, theta = [random_block(rng) for _ in range(count)], 0.2 * rng.normal(size=FREE)
    return blocks, theta, [plain_cumulants([b], theta)(0.4 * rng.normal(size=STEPS))[1] for b in blocks]


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), shared=st.booleans())
def test_blocks_match_their_listed_paths(seed, shared):
    blocks, theta, ys = random_problem(seed)
    # Dead ends can make a count certain, which the twin does not handle.
    assume(all(np.linalg.eigvalsh(plain_cumulants([b], theta)(np.zeros(STEPS))[2])[0] > 1e-3 for b in blocks))
    likelihood, term = likelihood_of(blocks, ys, shared)
    groups = [(blocks, sum(ys))] if shared else [([block], y) for block, y in zip(blocks, ys)]
    plain = [plain_saddlepoint(own, theta, y) for own, y in groups]
    value, gradient = likelihood(theta)
    assert value - np.exp(theta[0] + theta[16]) == pytest.approx(sum(own[0] for own in plain), abs=1e-8)
    halves = sum(0.5 * np.linalg.slogdet(2 * np.pi * own[2])[1] for own in plain)
    assert term.exponent - halves == pytest.approx(sum(own[0] for own in plain), abs=1e-8)
    for (s, curvature_at), (_, plain_s, covariance) in zip(
        term.cgf_hessians(likelihood._program.values(theta)), plain, strict=True
    ):
        np.testing.assert_allclose(s, plain_s, atol=1e-8)
        np.testing.assert_allclose(curvature_at(s), covariance, atol=1e-7)
    differences = [(likelihood(theta + h)[0] - likelihood(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(FREE)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-5)


class GradientOnly(Term):
    def __init__(self, term):
        self.prepare, self._term = term.prepare, term

    def __call__(self, values, adjoint):
        return self._term(values, adjoint)


@pytest.mark.parametrize("seed", range(10))
def test_duals_give_the_differences_of_the_gradient(seed, monkeypatch):
    # The tolerance of the inner solve would show in differences over a shorter step.
    monkeypatch.setattr("lmte.engines.likelihood._DIFFERENCE", 1e-4)
    blocks, theta, ys = random_problem(seed)
    likelihood, _ = likelihood_of(blocks, ys, wrap=lambda term: [term, GradientOnly(term)][: 1 + seed % 2])
    exact = likelihood.hessian(theta)
    np.testing.assert_allclose(exact, by_differences(likelihood, theta), rtol=1e-6, atol=1e-6)


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr("lmte.engines.likelihood._WORK_FOR_THREADS", 0)
    monkeypatch.setattr(independent_blocks, "_WORK_OF_A_PIECE", 30)
    blocks, theta, ys = random_problem(0, count=12)
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(parallel, "thread_count", lambda threads=threads: threads)
        likelihood, term = likelihood_of(blocks, ys)
        results.append(np.hstack([*likelihood(theta), likelihood.hessian(theta).ravel()]).tobytes())
    assert len(term._pieces) > 5 and len(set(results)) == 1


def two_occasions(y):
    """Three animals are caught with probability 0.3 and then 0.4, and then wait in a state with no edges."""
    tape = Tape()
    builder = BlockBuilder(tape, 0)
    first, second = (builder.add_edges([(0, 0, 0, 1 - p), (0, 1, 1, p)]) for p in (0.3, 0.4))
    builder.add_block([Stage(first, 3.0, observed=y[0]), Stage(second, observed=y[1], stays=True)])
    return Likelihood(tape, LikelihoodTerms(terms=[IndependentBlocks(builder, ["The catches"])]))(
        np.zeros(0)
    )[0]


def test_an_edge_of_the_support_in_a_block_whose_states_stay():
    binomial = np.log(0.3 * 0.7**2 / ((1 / 3) * (2 / 3) ** 2)) - 0.5 * np.log(2 * np.pi * 3 * 2 / 9)
    assert two_occasions([1, 2]) == pytest.approx(binomial + 2 * np.log(0.4), abs=1e-10)
    with pytest.raises(ImpossibleData, match="The catches"):
        two_occasions([2, 2])
