"""The short cuts for many rows change no answer."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import simulate
from scipy import special

import distreg as d
from distreg.solvers import plan

N_ROWS = 100_000


@pytest.fixture(scope="module")
def counts():
    return simulate("poisson", np.random.default_rng(0), N_ROWS, 14)


def newton_step(design, y, mean, variance):
    """Give the distance to the optimum in standard errors, and the errors."""
    covariance = np.linalg.inv(design.T @ (design * variance[:, None]))
    errors = np.sqrt(np.diag(covariance))
    return covariance @ design.T @ (y - mean) / errors, errors


@pytest.mark.parametrize("order", ["C", "F"])
def test_sorted_rows_with_weights_and_an_offset(counts, order):
    rows = np.argsort(counts[1])
    design, y = np.asarray(counts[0][rows], order=order), counts[1][rows]
    offset, weights = (
        np.linspace(-0.2, 0.2, N_ROWS),
        np.resize([1.0, 0.0, 2.0, 3.0] * 5 + [1.0], N_ROWS),
    )
    results = d.GLM(y, design, d.Poisson(), offset=offset, var_weights=weights).fit()
    mean = np.exp(design @ results.params.to_numpy() + offset)
    step, errors = newton_step(design, y * weights, mean * weights, mean * weights)
    assert np.abs(step).max() < 1e-6
    assert_allclose(results.bse, errors, rtol=1e-9)
    assert results.deviance == pytest.approx(2 * weights @ special.kl_div(y, mean), rel=1e-12)
    assert results.objective == pytest.approx(results.deviance / 2 / results.nobs, rel=1e-12)


def test_logistic():
    design, y = simulate("logistic", np.random.default_rng(1), N_ROWS, 14)
    mean = d.GLM(y, design, d.Binomial()).fit().fittedvalues.to_numpy()
    assert np.abs(newton_step(design, y, mean, mean * (1 - mean))[0]).max() < 1e-6


@pytest.mark.parametrize("n_rare", [1, 12, 60])
def test_a_rare_level_that_the_pilot_misjudges(counts, n_rare):
    rare = np.arange(N_ROWS) < n_rare
    design, y = np.column_stack([counts[0], rare]), np.where(rare, 0, counts[1])
    y[0] = 500
    results = d.GLM(y, design, d.Poisson()).fit()
    assert results.fittedvalues[rare].sum() == pytest.approx(500, rel=1e-7)


def test_a_level_with_only_zeros_is_still_found(counts):
    rare = np.arange(N_ROWS) % 500 == 0
    with pytest.warns(d.IdentificationWarning, match="'x15' grow"):
        d.GLM(counts[1] * ~rare, np.column_stack([counts[0], rare]), d.Poisson()).fit()


@pytest.mark.parametrize("constraint", [d.NonNegative(), d.Ball(0.3), d.Isotonic()])
def test_constrained_fits_and_paths_equal_plain_newton(counts, constraint, monkeypatch):
    model, weights = d.GLM(counts[1], counts[0], d.Poisson(), constraint), [0.1, 3.0, np.inf]
    quick = model.fit()
    path = quick.path(v=weights)
    monkeypatch.setattr(plan, "COSTLY_CELLS", np.inf)
    monkeypatch.setattr(plan, "PILOT_ROWS", np.inf)
    for v, results in zip([*weights, np.inf], [*path, quick], strict=True):
        plain = model.fit(v)
        assert_allclose(results.params, plain.params, atol=1e-9, rtol=0)
        assert (results.params == 0).equals(plain.params == 0)
        assert results.objective == pytest.approx(plain.objective, rel=1e-12)


def test_the_design_is_not_copied(counts):
    design, y = counts
    tracemalloc.start()
    d.GLM(y, design, d.Poisson(), d.NonNegative()).fit().summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < design.nbytes
