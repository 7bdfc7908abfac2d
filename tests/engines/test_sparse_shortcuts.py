"""What makes the sparse engine fast, each against the plain way."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import lmte
from lmte import Model
from lmte.engines import factored_matrix
from lmte.engines.cholesky import cholesky, inverse_from, solve
from lmte.engines.sparse import batches, cumulants, pair_table, pairs
from lmte.engines.sparse.pair_table import PairTable, dimensions_lost_in_table
from support import VALUES, assert_engines_agree, assert_gradient_matches_differences, problem_of, somewhere


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), in_order=st.booleans())
def test_shared_beginnings_and_endings_change_no_product(seed, in_order):
    rng = np.random.default_rng(seed)
    beginnings, endings = (rng.integers(0, 3, (count, 7)) for count in (9, 14))
    link = np.array([[*a, *b] for a in beginnings for b in endings if rng.random() < 0.9] + [[0] * 14], float)
    link = link if in_order else rng.permutation(link)
    log_pi, s, precision = rng.normal(size=len(link)), rng.normal(size=14), np.cov(rng.normal(size=(14, 30)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factored_matrix, "_WORTH_SPLITTING", 0)
        patch.setattr(cumulants, "_KERNEL_ENTRIES", 0)
        tilted = cumulants.TiltedHistories(sparse.csr_array(link))
        cumulant, covariance = tilted.cumulant(log_pi, s), tilted.covariance()
    assert len(tilted.factored._factors) == 2
    weights = np.exp(log_pi + link @ s)
    assert cumulant == pytest.approx(np.log(weights.sum()), abs=1e-12)
    centred = link - weights @ link / weights.sum()
    np.testing.assert_allclose(covariance, (centred.T * weights) @ centred / weights.sum(), atol=1e-12)
    np.testing.assert_allclose(
        tilted.mahalanobis(precision), ((centred @ precision) * centred).sum(axis=1), atol=1e-11
    )


@pytest.mark.parametrize("occasions", [18, 26])
def test_pairs_of_histories_split_into_parts(occasions, monkeypatch):
    model, rng = Model(closed=True), np.random.default_rng(0)
    # Each part of a history takes one of three forms.
    forms = rng.random((3, occasions)) < 0.8
    rows = forms[np.repeat(rng.integers(0, 3, (200, 4)), 7, axis=1)[:, :occasions], np.arange(occasions)]
    data = lmte.TwoMarkHistories(
        rows[rows.any(axis=1)] * rng.integers(1, 3, (rows.any(axis=1).sum(), 1)), [occasions]
    )
    monkeypatch.setattr(factored_matrix, "_WORTH_SPLITTING", 0)
    products = problem_of(data, model).likelihood.terms[0]._products
    logs, by_row = rng.normal(size=products.histories.shape[1]), rng.normal(size=products.histories.shape[0])
    assert products._factored._factors[0].nnz == round(occasions / 6) * len(by_row)
    np.testing.assert_allclose(products._factored.matvec(logs), products.histories @ logs, atol=1e-12)
    np.testing.assert_allclose(products._factored.vecmat(by_row), by_row @ products.histories, atol=1e-10)


@pytest.mark.parametrize("order", [0, 5, 140])
def test_factors_and_inverses(order):
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(order, order + 20)), rng.normal(size=(order, 2))
    matrix = root @ root.T
    factor = cholesky(matrix)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-10)
    np.testing.assert_allclose(inverse_from(factor), np.linalg.inv(matrix), atol=1e-12)
    for own in (right, right[:, 0]):
        np.testing.assert_allclose(matrix @ solve(factor, own), own, atol=1e-10)
    for spoilt in (-1.0, np.nan) if order else ():
        matrix[3, 3] = spoilt
        assert cholesky(matrix) is None


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize(
    ("kind", "model", "extra", "terms"),
    [
        ("batch", Model(), {"loss": 0.1, "marking": 0.8}, 3),
        ("batch", Model("trap-dependent"), {}, 3),
        ("pooled", Model(), {}, 3),
        ("batch", Model(open_periods=True), {}, 1),
        ("batch", Model(mixtures=2, p="~ mixture"), {}, 1),
    ],
)
def test_batches_enumerated_apart(kind, model, extra, terms, conditional, monkeypatch):
    monkeypatch.setattr(batches, "_DETACHED_FROM", 1)
    plain = model if model.mixtures == 1 else Model()
    data = lmte.simulate([3, 2, 2], plain, VALUES | {"N": 400} | extra, kind)
    assert len(problem_of(data, model, engine="sparse", conditional=conditional).likelihood.terms) == terms
    assert_engines_agree(data, model, conditional=conditional)


def two_marks(model, seed, size=40, both=0.3):
    truth = VALUES | {"N": size, "both_marks": both, "linked": 0.3 * (seed % 2)}
    return lmte.simulate([2, 2, 1], model, truth, "two-mark", seed)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", [Model(), Model(closed=True), Model(closed=True, both_marks=0.0)])
def test_the_table_of_pairs_is_the_general_saddlepoint(model, seed, monkeypatch):
    data = two_marks(Model(closed=model.closed), seed, both=0.0 if model.both_marks == 0 else 0.3)

    monkeypatch.setattr(pairs, "_TABLE_FROM", 1000)
    general = problem_of(data, model)
    monkeypatch.setattr(pairs, "_TABLE_FROM", 1)
    monkeypatch.setattr(pair_table, "_SHARED_FROM", 0 if seed % 2 else 10**9)
    tabled, theta = problem_of(data, model), somewhere(general, seed)
    for log_excess in (3.0, -4.0):
        theta[general.size_indices] = log_excess
        (value, gradient), (other, other_gradient) = general(theta), tabled(theta)
        assert other == pytest.approx(value, abs=1e-8)
        np.testing.assert_allclose(other_gradient, gradient, atol=1e-6)
    (plain,), (table,) = general.likelihood.terms, tabled.likelihood.terms
    assert isinstance(table, PairTable) and table.exponent == pytest.approx(
        plain._likelihood.exponent, abs=1e-8
    )
    ((s, plain_at),), ((table_s, table_at),) = (
        term.cgf_hessians(problem.likelihood._program.values(theta))
        for term, problem in ((plain, general), (table, tabled))
    )
    np.testing.assert_allclose(table_s, s, atol=1e-7)
    np.testing.assert_allclose(table_at(s + 0.1), plain_at(s + 0.1), atol=1e-9)


@pytest.mark.parametrize("model", [Model(), Model(closed=True)])
def test_a_search_on_the_surrogate_ends_at_the_same_fit(model, monkeypatch):
    data = lmte.simulate([3] * 3, model, VALUES | {"N": 250, "both_marks": 0.2, "linked": 0.0}, "two-mark")
    plain = lmte.fit(data, model, penalty=2.5)
    monkeypatch.setattr(pair_table, "_SURROGATE_FROM", 1)
    assert lmte.fit(data, model, penalty=2.5).objective == pytest.approx(plain.objective, abs=1e-7)
    monkeypatch.setattr(pair_table, "_SURROGATE_TOLERANCE", 1e-8)
    assert_gradient_matches_differences(problem_of(data, model).surrogate())


@given(seed=st.integers(0, 10**6))
def test_counts_that_become_certain_at_the_bound(seed):
    rng = np.random.default_rng(seed)
    allowed = np.pad(rng.random(rng.integers(1, 5, 2)) < rng.random(), (1, 0), constant_values=True)
    cells = np.argwhere(allowed)
    link = sparse.csr_array(np.hstack([np.eye(n)[own, 1:] for n, own in zip(allowed.shape, cells.T)]))
    y = rng.integers(1, 4, link.shape[1]).astype(float)
    animals = pairs._fewest_animals_by_pair(pairs.Pairs(link, y, None, cells))
    assert (animals @ link == y).all() and animals.sum() == pairs.fewest_animals(link.T, y)
    assert dimensions_lost_in_table(cells, animals) == cumulants.dimensions_lost(link, y, animals.sum())
