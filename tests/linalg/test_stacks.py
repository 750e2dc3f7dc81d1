"""Stacks of small problems, and elimination by panels, against one problem at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

from distreg.linalg.elimination import eliminate, null_basis
from distreg.linalg.square_root import invert_triangle
from distreg.linalg.stacked_cones import StackedCones


@pytest.mark.parametrize("n_rows", [24, 25, 70])
def test_elimination_skips_dependent_rows(n_rows):
    rng = np.random.default_rng(n_rows)
    rows = rng.normal(size=(n_rows, n_rows - 5)) @ rng.normal(size=(n_rows - 5, 90))
    rhs = rows @ rng.normal(size=90)
    found = eliminate(rows, rhs, np.exp(rng.normal(size=90)))
    assert len(found.kept) == n_rows - 5
    assert_allclose(rows @ found.complete(rng.normal(size=len(found.free))), rhs, atol=1e-8)


@pytest.mark.parametrize("n_groups", [20, 40])
def test_the_null_basis_of_many_groups(n_groups):
    rng = np.random.default_rng(0)
    rows = linalg.block_diag(*(rng.normal(size=(1 + at % 5, 5)) for at in range(n_groups)))
    rows = np.pad(np.vstack([rows, rows[:7]]), ((0, 0), (0, 3)))
    basis = null_basis(sparse.csr_array(rows), np.ones(rows.shape[1])).toarray()
    assert basis.shape[1] == np.linalg.matrix_rank(basis) == linalg.null_space(rows).shape[1]
    assert_allclose(rows @ basis, 0, atol=1e-12)


@pytest.mark.parametrize("size", [48, 49, 201])
def test_a_triangle_is_inverted(size):
    upper = np.triu(np.random.default_rng(0).normal(size=(size, size))) + 10 * np.eye(size)
    assert_allclose(invert_triangle(upper) @ upper, np.eye(size), atol=1e-12)


@pytest.mark.parametrize("spread", [0, 6])
def test_stacked_cones_give_isotonic_regressions_in_any_units(spread):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-spread, spread, (30, 8))
    cones = StackedCones(-np.diff(np.eye(8), axis=0) * units[:, None])
    for _ in range(3):
        values, weights = rng.normal(size=(30, 8)), np.exp(rng.normal(0, 3, (30, 8)))
        hessians = (weights * units**2)[:, None] * np.eye(8)
        found = cones.minimize(hessians, 0 * values, values / units) * units
        for fit, y, w in zip(found, values, weights, strict=True):
            assert_allclose(fit, optimize.isotonic_regression(y, weights=w).x, atol=1e-9)
