"""Convex fits of a thousand coefficients or more."""

import numpy as np
from harness import Match, Side
from scipy import optimize

import distreg


def sparse_signal(n_rows, n_columns, draw="normal"):
    """Give columns, and a response that 20 of them explain with positive coefficients."""
    rng = np.random.default_rng(0)
    columns = getattr(rng, draw)(size=(n_rows, n_columns))
    return rng.normal(columns[:, :20] @ rng.uniform(0.5, 1.5, 20)), columns


def counts(n_rows, n_columns):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(n_rows), rng.normal(size=(n_rows, n_columns - 1))]
    slopes = rng.normal(scale=0.5 / np.sqrt(n_columns), size=n_columns - 1)
    return rng.poisson(np.exp(design @ np.r_[1.0, slopes])), design


def _squares(y, columns):
    # With the total added, exact fits compare as equal whatever their rounding.
    return lambda params: float(np.sum((y - columns @ params) ** 2) + 1e-9 * y @ y)


def lasso():
    from sklearn.linear_model import Lasso

    y, columns = sparse_signal(500, 2000)

    def peer():
        return Lasso(alpha=0.1, fit_intercept=False, tol=1e-8).fit(columns, y).coef_

    ball = distreg.Ball(np.abs(peer()).sum(), norm=1)
    return Match(
        "L1 ball, 500 x 2,000",
        Side(
            "distreg",
            lambda: distreg.GLM(y, columns, None, ball).fit().params,
            _squares(y, columns),
        ),
        Side("scikit-learn, Lasso", peer, _squares(y, columns)),
        target=0.3,
        repeats=15,
    )


def non_negative(draw):
    y, columns = sparse_signal(200, 2000, draw)

    def ours():
        return distreg.GLM(y, columns, None, distreg.NonNegative()).fit().params

    return Match(
        f"Non-negative least squares, 200 x 2,000, {draw} columns",
        Side("distreg", ours, _squares(y, columns)),
        Side("scipy, nnls", lambda: optimize.nnls(columns, y)[0], _squares(y, columns)),
        target=1,
        repeats=15,
    )


def soft_box():
    def fit(y, design):
        return distreg.GLM(y, design, distreg.Poisson(), distreg.Box(-0.01, 0.01)).fit(v=1)

    narrower, wider = counts(1800, 1500), counts(1800, 1501)
    return Match(
        "Box at v = 1, Poisson, 1,800 x 1,500",
        Side("distreg", lambda: fit(*narrower)),
        Side("one more column", lambda: fit(*wider)),
        target=0.5,
    )


WORKLOADS = {
    "lasso": lasso,
    "nnls": lambda: non_negative("normal"),
    "nnls, positive": lambda: non_negative("uniform"),
    "soft box": soft_box,
}
