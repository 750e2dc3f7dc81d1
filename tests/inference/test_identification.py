"""Which coefficients are reported as not determined, against a linear program."""

import warnings

import numpy as np
import pytest
from scipy import special
from scipy.optimize import linprog

import distreg as d


def unbounded(design, y, counts, bounds):
    """Mark the coefficients that change along a direction in which the loss never rises."""
    if counts:
        rows = {"A_ub": design[y == 0], "A_eq": design[y > 0]}
    else:
        rows = {"A_ub": design * (1 - 2 * y)[:, None]}
    rows |= {name.replace("A", "b"): np.zeros(len(part)) for name, part in rows.items()}
    reach = [-linprog(goal, bounds=bounds, **rows).fun for goal in np.r_[np.eye(4), -np.eye(4)]]
    return np.reshape(reach, (2, 4)).max(axis=0) > 1e-7


@pytest.mark.parametrize("seed", range(36))
def test_small_sparse_tables(seed):
    rng, counts, signed = np.random.default_rng(seed), seed % 2, seed % 3 == 0
    size = rng.integers(8, 25)
    design = np.column_stack([np.ones(size), rng.random((size, 2)) < 0.25, rng.normal(size=size)])
    if seed % 4 == 0:
        design[:, 2] = design[:, 1]
    eta = design @ [-0.5, -1.5, 1.5, 1]
    y = rng.poisson(np.exp(eta)) if counts else rng.binomial(1, special.expit(eta))
    units = np.r_[1, 10.0 ** rng.integers(-4, 5, 3)]
    family, constraint = d.Poisson() if counts else d.Binomial(), d.NonNegative([1, 2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tidy = d.GLM(y, design * units, family, constraint if signed else ()).fit().summary_frame()

    slope = (0, 1) if signed else (-1, 1)
    expected = unbounded(design, y, counts, [(-1, 1), slope, slope, (-1, 1)])
    assert tidy["std_err"][expected].isna().all()
    assert not (tidy["status"][~expected] == "diverges").any()
    if np.linalg.matrix_rank(design) == 4:
        assert not (tidy["status"] == "not identified").any()
