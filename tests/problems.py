"""Simulated data, and the same problems written for cvxpy."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import special

import distreg
from distreg import links

# name: (family, the divergence in cvxpy up to a constant, the divergence itself)
CONVEX_FAMILIES = {
    "gaussian": (
        distreg.Gaussian(),
        lambda y, eta: cp.square(y - eta) / 2,
        lambda y, eta: (y - eta) ** 2 / 2,
    ),
    "poisson": (
        distreg.Poisson(),
        lambda y, eta: cp.exp(eta) - cp.multiply(y, eta),
        lambda y, eta: special.kl_div(y, np.exp(eta)),
    ),
    "logistic": (
        distreg.Binomial(),
        lambda y, eta: cp.logistic(eta) - cp.multiply(y, eta),
        lambda y, eta: np.logaddexp(0, eta) - y * eta,
    ),
    "gamma": (
        distreg.Gamma(links.Log()),
        lambda y, eta: cp.multiply(y, cp.exp(-eta)) + eta,
        lambda y, eta: y * np.exp(-eta) + eta - np.log(y) - 1,
    ),
    "negative binomial": (
        distreg.NegativeBinomial(alpha=1.0),
        lambda y, eta: cp.multiply(y + 1, cp.logistic(eta)) - cp.multiply(y, eta),
        lambda y, eta: (
            special.xlogy(y, y) - y * eta + (y + 1) * (np.logaddexp(0, eta) - np.log1p(y))
        ),
    ),
}


def draw_response(family, eta, rng):
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    if family == "logistic":
        return rng.binomial(1, special.expit(eta)).astype(float)
    if family == "gamma":
        return rng.gamma(3.0, np.exp(eta) / 3)
    spread = rng.gamma(1.0, size=len(eta)) if family == "negative binomial" else 1.0
    return rng.poisson(np.exp(eta) * spread).astype(float)


def simulate(family, rng, n_rows=150, n_slopes=6):
    """Give a design with an intercept first, and a response."""
    columns = rng.normal(size=(n_rows, n_slopes)) + 0.5 * rng.normal(size=(n_rows, 1))
    eta = 0.3 + columns @ rng.normal(scale=1 / np.sqrt(n_slopes), size=n_slopes) * 0.8
    return np.column_stack([np.ones(n_rows), columns]), draw_response(family, eta, rng)


def solve_quietly(problem):
    """Solve tightly, and more loosely where Clarabel cannot."""
    for tolerance in (1e-11, 1e-9, 1e-8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(
                    cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
                )
            except cp.SolverError:
                continue
        if problem.status != "optimal_inaccurate":
            break
    return problem.status


def reference_fit(family, design, y, sets, v, *, ridge=0.0, weights=None, units=None):
    """Minimise with cvxpy; `sets` pairs columns with a function that constrains a variable.

    The coefficients are the variable divided by `units`, which keeps cvxpy well scaled.
    Gives the coefficients and the objective, or None if the solver finds no answer.
    """
    _, expression, divergence = CONVEX_FAMILIES[family]
    weights = np.ones(len(y)) if weights is None else weights
    units = np.ones(design.shape[1]) if units is None else units
    scaled = cp.Variable(design.shape[1])
    params = cp.multiply(scaled, 1 / units)
    penalty, conditions = ridge * cp.sum_squares(params[1:]), []
    for (columns, constrain), weight in zip(sets, np.broadcast_to(v, len(sets)), strict=True):
        point = params[columns]
        if np.isfinite(weight):
            excess = cp.Variable(len(columns))
            penalty += cp.sum_squares(excess) / 2
            point = point - excess / np.sqrt(weight)
        conditions += constrain(point)
    loss = weights @ expression(y, (design / units) @ scaled) / len(y)
    if solve_quietly(cp.Problem(cp.Minimize(loss + penalty), conditions)) is None:
        return None
    if params.value is None:
        return None
    return params.value, weights @ divergence(y, design @ params.value) / len(y) + penalty.value
