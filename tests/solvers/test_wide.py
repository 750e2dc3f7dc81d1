"""More columns than rows: the linear systems, and fits that form no p x p matrix."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import solve_quietly
from scipy import sparse

import distreg as d
from distreg import links
from distreg.design.matrices.blocks import SparseDesign
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import NormalSystem


@pytest.mark.parametrize("ridge", [1e-3, 10.0])
@pytest.mark.parametrize("shape", [(60, 20), (30, 200), (450, 600), (1300, 1400)])
def test_every_way_of_solving_leaves_no_residual(shape, ridge):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array(shape, density=10 / shape[1], rng=rng)
    weights, vector = rng.uniform(size=shape[0]), rng.normal(size=(shape[1], 1))
    extra = Symmetric(np.full(shape[1], ridge), vector, np.ones(1))
    rhs = rng.normal(size=shape[1])
    found = NormalSystem(SparseDesign(matrix), weights, extra).solve(rhs)
    product = matrix.T @ (weights * (matrix @ found)) + ridge * found + vector @ (found @ vector)
    assert_allclose(product, rhs, atol=1e-7)


@pytest.mark.parametrize("v", [np.inf, 50.0])
def test_a_sparse_fit_and_its_summary_stay_small(v):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 6000))
    y = design[:, :3] @ [3.0, -2.0, 2.0] + rng.normal(size=60) / 2
    tracemalloc.start()
    fit = d.GLM(y, design, None, d.Sparse(3)).fit(v)
    assert "5,997 that are zero" in " ".join(str(fit.summary()).split())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 4
    # The rest is a ridge regression, which leaves generalised least squares for the three.
    spread = np.eye(60) + design[:, 3:] @ design[:, 3:].T / 60 / v
    whitened = np.linalg.solve(spread, design[:, :3]).T
    assert_allclose(fit.params[:3], np.linalg.solve(whitened @ design[:, :3], whitened @ y))


def test_a_wide_fit_follows_the_edge_of_the_valid_means():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(30, 320)), rng.poisson(1.0, 30)
    model = d.GLM(y, np.column_stack([np.ones(30), design]), d.Poisson(links.Identity()))
    fit, params = model.fit(ridge=1.0), cp.Variable(321)
    objective = cp.sum(cp.kl_div(y, params[0] + design @ params[1:])) / 30
    reference = cp.Problem(cp.Minimize(objective + cp.sum_squares(params[1:])))
    solve_quietly(reference)
    assert fit.converged
    assert fit.fittedvalues.min() < 1e-7
    assert_allclose(fit.objective, reference.value, atol=1e-7)


def test_a_wide_fit_names_the_constraints_in_conflict():
    rng = np.random.default_rng(0)
    constraints = [d.Ball(5.0, on=[5, 6]), "x1 >= 1", "x1 <= 0"]
    model = d.GLM(rng.normal(size=20), rng.normal(size=(20, 320)), None, constraints)
    with pytest.raises(d.InfeasibleError, match=r"constraints 'x1 >= 1' and 'x1 <= 0' cannot"):
        model.fit([1.0, np.inf, np.inf], ridge=0.1)
