"""Orders, shapes and factors of thousands of levels."""

from functools import partial

import numpy as np
import pandas as pd
from harness import Match, Side
from scipy import optimize, sparse, special

import distreg


def grid(size, seed=0):
    """Give a noisy surface that rises both ways, a row for each cell, and its order's edges."""
    cells = np.arange(size**2).reshape(size, size)
    low = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    high = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    surface = np.add(*np.divmod(cells.ravel(), size)) / size
    data = pd.DataFrame({"cell": cells.ravel(), "y": np.random.default_rng(seed).normal(surface)})
    return data, np.c_[low, high]


def bowl(size, seed=0):
    x = np.linspace(-1, 1, size)
    return pd.DataFrame({"x": x, "y": np.random.default_rng(seed).normal(2 * x**2, 0.3)})


def panel(n_rows, n_firms, n_years=30):
    rng = np.random.default_rng(0)
    firm, year = rng.integers(n_firms, size=n_rows), rng.integers(n_years, size=n_rows)
    effects = rng.normal(scale=0.3, size=n_firms)
    x, z = rng.normal(effects[firm]), rng.normal(size=n_rows)
    eta = effects[firm] + year / 100 + 0.2 * x - 0.1 * z
    return pd.DataFrame({"y": rng.poisson(np.exp(eta)), "x": x, "z": z, "firm": firm, "year": year})


def scores(n_rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n_rows)
    return pd.DataFrame({"x": x, "y": rng.binomial(1, special.expit(x))})


def _least_squares(title, data, ours, rows, feasible=np.asarray):
    """Set a fit beside cvxpy's of the levels, under ``rows() @ levels >= 0``."""
    import cvxpy as cp

    y = data.y.to_numpy()

    def peer():
        levels = cp.Variable(len(y))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(levels - y)), [rows() @ levels >= 0])
        problem.solve(cp.CLARABEL)
        return levels.value

    return Match(
        title,
        Side("distreg", ours, lambda fit: fit.deviance),
        Side("cvxpy, Clarabel", peer, lambda levels: float(np.sum((feasible(levels) - y) ** 2))),
        target=1,
        repeats=9,
    )


def order(size):
    data, edges = grid(size)

    def rows():
        identity = sparse.eye_array(size**2, format="csr")
        return identity[edges[:, 1]] - identity[edges[:, 0]]

    def ours():
        return distreg.glm("y ~ C(cell)", data, None, distreg.Order(edges, on="cell")).fit()

    return _least_squares(f"Order on a {size} x {size} grid", data, ours, rows)


def convex(size):
    data = bowl(size)

    def rows():
        return sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))

    def ours():
        return distreg.glm("y ~ steps(x)", data, None, distreg.Convex("x")).fit()

    def feasible(levels):
        # Clarabel's slopes fall slightly in places, so its answer is scored with them in order.
        return levels[0] + np.r_[0, np.cumsum(optimize.isotonic_regression(np.diff(levels)).x)]

    return _least_squares(f"Convex on {size:,} steps", data, ours, rows, feasible)


def firms(cov_type):
    import pyfixest

    data, clustered = panel(500_000, 10_000), cov_type == "cluster"

    def ours():
        model = distreg.glm("y ~ x + z + C(firm) + C(year)", data, distreg.Poisson(), "x >= 0")
        results = model.fit(cov_type=cov_type, cov_kwds={"groups": "firm"} if clustered else None)
        return results, results.bse[["x", "z"]]

    def peer():
        vcov = {"CRV1": "firm"} if clustered else "iid"
        results = pyfixest.fepois("y ~ x + z | firm + year", data, vcov=vcov)
        return results, results.se()

    return Match(
        f"Poisson, 500,000 rows, 10,000 firms, 30 years, {cov_type} errors",
        Side("distreg, one sign", ours, lambda found: found[0].deviance),
        Side("pyfixest, free", peer, lambda found: float(found[0].deviance)),
        target=1,
    )


def calibration():
    from sklearn.isotonic import IsotonicRegression

    data = scores(1_000_000)

    def loss(mean):
        return float(np.mean(special.kl_div(data.y, mean) + special.kl_div(1 - data.y, 1 - mean)))

    def ours():
        return distreg.glm("y ~ steps(x)", data, distreg.Binomial(), distreg.Isotonic("x")).fit()

    return Match(
        "Isotonic binomial, a million scores",
        Side("distreg", ours, lambda fit: loss(fit.fittedvalues)),
        Side(
            "scikit-learn",
            lambda: IsotonicRegression().fit(data.x, data.y),
            lambda fit: loss(fit.predict(data.x)),
        ),
        target=0.5,
    )


WORKLOADS = {
    "order 60": partial(order, 60),
    "order 100": partial(order, 100),
    "convex 2,000": partial(convex, 2000),
    "convex 10,000": partial(convex, 10_000),
    "firms": partial(firms, "nonrobust"),
    "firms, clustered": partial(firms, "cluster"),
    "calibration": calibration,
}
