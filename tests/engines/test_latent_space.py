import itertools

import numpy as np
import pytest
from scipy import sparse

import lmte
import oracle
from support import TRUTH, VALUES


@pytest.mark.parametrize("emigration", ["none", "random", "markov"])
@pytest.mark.parametrize("occasions", [[1], [3], [1, 1, 1, 1], [2, 1, 2], [1, 2, 1, 2]])
def test_enumeration_equals_a_filter_of_all_histories(occasions, emigration):
    rng, periods, width = np.random.default_rng(1), len(occasions), sum(occasions)
    gamma, (phi, alpha, beta), p = (
        rng.dirichlet(np.ones(periods)),
        rng.random((3, periods - 1)),
        rng.random(width),
    )
    truth = {"gamma": gamma, "phi": phi, "alpha": alpha, "beta": beta[1:], "p": p}
    alpha, beta = {"none": (0 * alpha, beta), "random": (alpha, 1 - alpha), "markov": (alpha, beta)}[
        emigration
    ]
    everything = itertools.product(range(5), repeat=width)
    chances = {h: oracle.paper_probability(h, occasions, gamma, phi, alpha, beta, p) for h in everything}
    valid = {history: probability for history, probability in chances.items() if probability > 0}

    space = lmte.LatentSpace(lmte.Design(occasions), lmte.Model(emigration))
    histories = [tuple(row) for chunk in space.histories(chunk_size=7) for row in chunk.tolist()]
    assert histories == list(valid)
    assert space.size == len(valid)
    np.testing.assert_allclose(space.probabilities(truth), list(valid.values()), rtol=1e-12)
    assert space.probabilities(truth).sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("kind", ["batch", "pooled", "histories"])
def test_link_matrix_counts_each_history(kind):
    occasions = [3, 1, 2]
    space = lmte.LatentSpace(occasions)
    link = space.link(kind)
    assert sparse.issparse(link) and link.format == "csr" and link.has_canonical_format
    if kind == "batch":
        rows = [("m", t) for t in range(6)] + [
            ("n", k, t) for k, first in enumerate((0, 3, 4)) for t in range(first + 1, 6)
        ]
    else:
        rows = [("m", k) for k in range(3)] + [("n", k, t) for k in range(3) for t in range(k + (k == 1), 3)]
    for history, column in zip(np.vstack(list(space.histories())), link.toarray().T):
        pattern = tuple(history == 2)
        if kind == "histories":
            expected = [pattern == other for other in itertools.product((0, 1), repeat=6)][1:]
        else:
            expected = [oracle.batch_column(pattern, occasions, kind == "pooled")[row] for row in rows]
        assert column.tolist() == expected


def test_the_papers_example_history():
    space = lmte.LatentSpace([2, 2, 2, 2])
    position = np.vstack(list(space.histories())).tolist().index([0, 0, 2, 1, 3, 3, 1, 2])
    # The paper's expression, with the two survivals that it leaves out.
    assert space.probabilities(TRUTH)[position] == pytest.approx(
        0.25 * 0.4 * 0.6 * 0.9 * 0.2 * 0.9 * 0.7 * 0.6 * 0.4
    )


def test_history_counts():
    assert lmte.LatentSpace([2] * 6).size == 19_524
    assert lmte.LatentSpace([3, 3, 3, 4, 4, 4]).size == 3_805_464
    assert f"{lmte.LatentSpace([5] * 20).size:.1e}" == "2.4e+30"


def test_mantella_scale():
    space = lmte.LatentSpace([3, 3, 3, 4, 4, 4])
    pi, link = space.probabilities(TRUTH), space.link("batch")
    assert link.shape == (93, 3_805_464)
    assert pi.sum() == pytest.approx(1, abs=1e-11)
    assert (link @ pi)[:2] == pytest.approx([0.4 / 6, 0.6 * 0.4 / 6])


def test_histories_are_lazy():
    chunk = next(lmte.LatentSpace([5] * 20).histories(chunk_size=100))
    assert chunk.shape == (100, 100) and len(np.unique(chunk, axis=0)) == 100


def test_values_that_rule_out_histories_keep_their_places():
    space = lmte.LatentSpace([2, 1, 2])
    pi, histories = space.probabilities(TRUTH | {"phi": 1.0}), np.vstack(list(space.histories()))
    assert ((pi == 0) == (histories == 4).any(axis=1)).all()
    assert pi.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "model",
    [
        lmte.Model("trap-dependent", phi_away="constant"),
        lmte.Model(open_periods=True),
        lmte.Model(closed=True),
    ],
    ids=str,
)
def test_variants_give_the_chances_of_capture_patterns(model):
    design = lmte.Design([2, 3, 1], intervals=[0.5, 2])
    space, patterns = lmte.LatentSpace(design, model), oracle.capture_patterns(design, model, VALUES)
    expected = [patterns.get(pattern, 0) for pattern in itertools.product((0, 1), repeat=6)][1:]
    np.testing.assert_allclose(space.link("histories") @ space.probabilities(VALUES), expected, rtol=1e-12)
    assert len(np.unique(np.vstack(list(space.histories())), axis=0)) == space.size


def test_a_design_too_large_is_refused_with_count_memory_and_engine():
    space, data = lmte.LatentSpace([5] * 20), lmte.simulate([5] * 20, None, TRUTH)
    for attempt in (space.link, lambda: space.probabilities(TRUTH), lambda: lmte.fit(data, engine="sparse")):
        with pytest.raises(lmte.TooLargeError, match=r"2\.\de30 latent histories.*GB.*engine='recursive'"):
            attempt()
