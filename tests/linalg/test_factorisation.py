"""A factorisation with blocks eliminated gives what dense algebra does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

from distreg.linalg.factorisation import BlockDiagonal, Factorisation


def grouped_design(widths, n_beside, rng, n_rows=12):
    """Give columns that each lie in one group of rows, in any order, and then dense ones."""
    blocks = block_diag(*(rng.normal(size=(n_rows, width)) for width in widths))
    columns = np.hstack([rng.permutation(blocks, axis=1), rng.normal(size=(len(blocks), n_beside))])
    return columns * 10.0 ** rng.integers(-3, 4, columns.shape[1])


def factored(design, n_first, remeasured):
    def remeasure(directions):
        moved = design @ directions
        return design.T @ moved, moved.T @ moved

    gram = design.T @ design
    blocks = BlockDiagonal.of(sparse.csr_array(gram[:n_first, :n_first]))
    cross, corner = gram[:n_first, n_first:], gram[n_first:, n_first:]
    return Factorisation.of(blocks, cross, corner, remeasure if remeasured else None)


@pytest.mark.parametrize("n_beside", [0, 3])
@pytest.mark.parametrize("widths", [(1, 1, 1, 1), (3, 3, 3), (1, 4, 2, 4, 1)])
def test_solve_logdet_and_inverse(widths, n_beside):
    rng = np.random.default_rng(0)
    design = grouped_design(widths, n_beside, rng)
    gram, inverse = design.T @ design, np.linalg.inv(design.T @ design)
    rhs = gram @ rng.normal(size=(len(gram), 2))
    for found in (factored(design, sum(widths), False), Factorisation.dense(gram)):
        assert_allclose(found.solve(rhs), inverse @ rhs, rtol=1e-6)
        assert_allclose(found.logdet, np.linalg.slogdet(gram)[1], rtol=1e-10)
        assert_allclose(found.inverse_diagonal(), inverse.diagonal(), rtol=1e-8)


@pytest.mark.parametrize("remeasured", [False, True])
def test_flat_directions_in_the_blocks_and_beside_them(remeasured):
    rng = np.random.default_rng(1)
    design = grouped_design((2, 5, 3), 1, rng, n_rows=4)
    design = np.column_stack([design, design[:, :4] @ rng.normal(size=4)])
    found, gram = factored(design, 10, remeasured), design.T @ design
    assert (found.blocks.rank, found.rank) == (9, 10)
    assert_allclose(design[:, :10] @ found.blocks.null, 0, atol=1e-9)
    rhs = gram @ rng.normal(size=12)
    assert_allclose(gram @ found.solve(rhs), rhs, rtol=1e-6)
