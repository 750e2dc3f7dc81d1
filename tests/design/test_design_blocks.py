"""Every storage of a design does what the dense matrix does."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from distreg.design import memory
from distreg.design.build import from_arrays, from_formula
from distreg.design.matrices import blocks
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.blocks import BlockDesign, Indicators, SparseDesign
from distreg.design.matrices.columns import level_codes
from distreg.errors import DistregError

N = 300


def example(kind):
    rng = np.random.default_rng(1)
    thin = sparse.random_array((N, 9), density=0.2, random_state=rng, format="csr")
    thick = rng.normal(size=(N, 3))
    if kind == "dense":
        return DenseDesign(thick), thick
    if kind == "sparse":
        return SparseDesign(thin), thin.toarray()
    sizes = (5, 40, 2100) if kind == "wide blocks" else (5, 40)
    codes = [rng.integers(0, size, N) for size in sizes]
    parts = [Indicators(c, size) for c, size in zip(codes, sizes, strict=True)]
    dummies = [c[:, None] == np.arange(size) for c, size in zip(codes, sizes, strict=True)]
    raw = np.hstack([dummies[0], thick, thin.toarray(), *dummies[1:]])
    coding = sparse.random_array((raw.shape[1], 30), density=0.06, random_state=rng)
    design = BlockDesign([parts[0], DenseDesign(thick), SparseDesign(thin), *parts[1:]], coding)
    return design, raw @ coding.toarray()


def check(design, dense):
    rng = np.random.default_rng(2)
    n, p = dense.shape
    weights = rng.normal(size=n)
    assert design.shape == (n, p)
    assert_allclose(design.toarray(), dense, atol=1e-10)
    for tail in ((), (2,)):
        params, values = rng.normal(size=(p, *tail)), rng.normal(size=(n, *tail))
        assert_allclose(design.matvec(params), dense @ params, atol=1e-10)
        assert_allclose(design.rmatvec(values), dense.T @ values, atol=1e-10)
    gram = dense.T @ (weights[:, None] * dense)
    assert_allclose(design.gram(weights), gram, atol=1e-9)
    assert_allclose(design.gram_diagonal(weights), np.diag(gram), atol=1e-9)
    assert_allclose(design.gram_diagonal(np.full(n, 2.0)), 2 * np.sum(dense**2, axis=0), atol=1e-9)
    factor = design.triangular_factor(weights**2)
    assert_allclose(factor.T @ factor, dense.T @ (weights[:, None] ** 2 * dense), atol=1e-8)


@pytest.mark.parametrize("small_cells", [0, blocks.SMALL_CELLS])
@pytest.mark.parametrize("kind", ["dense", "sparse", "blocks", "wide blocks"])
def test_operations_equal_the_dense_matrix(kind, small_cells, monkeypatch):
    monkeypatch.setattr(blocks, "SMALL_CELLS", small_cells)
    design, dense = example(kind)
    width = dense.shape[1]
    check(design, dense)
    for rows in (slice(20, 90), np.array([9, 2, 2, 250]), slice(0, 0)):
        check(design.take_rows(rows), dense[rows])
    for columns in ([2, 0], [1], [], np.arange(width)[::-1]):
        columns = np.array(columns, dtype=int)
        check(design.take_columns(columns), dense[:, columns])
    basis = sparse.random_array((width, 4), density=0.4, random_state=3)
    check(design.combine(basis), dense @ basis.toarray())
    last = sparse.csr_array(np.eye(width)[:, -1:] * [2, 3])
    check(design.combine(last), dense[:, -1:] * [2, 3])
    check(design.combine(basis.toarray()), dense @ basis.toarray())


def test_a_formulas_blocks_equal_their_dense_matrix():
    rng = np.random.default_rng(0)
    data = {name: rng.integers(0, size, 3000) for name, size in {"a": 7, "b": 30, "c": 2}.items()}
    data |= {"y": rng.normal(size=3000), "x": rng.normal(size=3000)}
    design = from_formula("y ~ x * C(a, contr.sum) + C(b) + C(c)", data).rows.design
    assert isinstance(design, BlockDesign)
    check(design, design.toarray())


@pytest.mark.parametrize("n", [40, 30_000])
@pytest.mark.parametrize(
    "right", ["steps(k) + x", "0 + steps(k)", "C(k, contr.helmert)", "x + C(k, Treatment(2))"]
)
def test_level_codes(right, n):
    rng = np.random.default_rng(0)
    data = {"y": np.ones(n), "x": rng.normal(size=n), "k": rng.permutation(n) % 5}
    built = from_formula(f"y ~ {right}", data)
    term = next(term for term in built.layout.terms if term.effects)
    assert_array_equal(level_codes(built.rows.design, term), data["k"])


def test_a_level_for_every_row_stays_linear_in_memory():
    n = 30_000
    rng = np.random.default_rng(0)
    data = {"y": np.ones(n), "t": rng.permutation(n), "x": rng.normal(size=n)}
    data["month"] = data["t"] % 12
    tracemalloc.start()
    design = from_formula("y ~ 0 + steps(t) + C(month) + x", data).rows.design
    plateaus = sparse.block_diag([Indicators(np.arange(n) // 1000, 30).values, np.eye(12)])
    gram = design.combine(plateaus).gram(np.ones(n))
    diagonal = design.gram_diagonal(np.ones(n))
    rest = design.take_columns(np.arange(n, n + 12)).toarray()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * n
    assert_array_equal(np.diag(gram)[:30], 1000)
    assert_array_equal(diagonal[:n], 1)
    assert_array_equal(rest[:, -1], data["x"])


def test_a_dense_design_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    design = from_arrays(np.ones(20_000), sparse.eye_array(20_000)).rows.design
    with pytest.raises(DistregError, match=r"20,000 rows.*3\.2 GB.*2\.0 GB.*sparse"):
        design.toarray()
    wide = np.zeros((500, 1000))
    with pytest.raises(DistregError, match=r"500 rows and 1,000,001 columns needs 4\.0 GB"):
        from_formula("y ~ a:b", {"y": np.ones(500), "a": wide, "b": wide})


@pytest.mark.parametrize("n_rows", [2**14, 2**14 + 1, 40_000])
@pytest.mark.parametrize("n_groups", [7, 9000])
def test_long_sparse_products_are_those_of_dense_arrays(n_rows, n_groups):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(n_rows, 8)) * (rng.random((n_rows, 8)) < 0.3)
    codes, weights = rng.integers(n_groups, size=n_rows), rng.normal(size=n_rows)
    design, totals = SparseDesign(dense), np.zeros((n_groups, 8))
    np.add.at(totals, codes, dense * weights[:, None])
    assert np.allclose(design.sums(codes, n_groups, weights).toarray(), totals)
    assert np.allclose(design.gram(weights), dense.T @ (dense * weights[:, None]))
