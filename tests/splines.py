"""Data for smooth terms, and P-splines in their textbook form."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline


def sample(n_rows=400, seed=0):
    """Group a rises with x, b falls, and c has a hump."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(1, 3, n_rows), "z": rng.uniform(-1, 2, n_rows)})
    data["g"], data["t"] = rng.choice(list("abc"), n_rows), rng.integers(6, size=n_rows)
    curves = {"a": np.log(data.x), "b": 1 - data.x / 2, "c": np.sin(3 * data.x - 3) / 2}
    eta = sum(curve * (data.g == level) for level, curve in curves.items())
    eta += 0.3 * np.sin(2 * data.z) * (data.x - 2) + 0.1 * data.t * (data.g == "a")
    data["y"], data["count"] = rng.normal(eta, 0.3), rng.poisson(np.exp(1 + eta))
    return data


def even_basis(values, size):
    lower, upper = values.min(), values.max()
    knots = lower + (upper - lower) / (size - 3) * np.arange(-3, size + 1)
    return BSpline(knots, np.eye(size), 3)(values)


def grid(data, **others):
    """Give a fine grid of x for each combination of the others, x fastest."""
    axes = others | {"x": np.linspace(data.x.min(), data.x.max(), 401)}
    return pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)


def curves_of(results, points):
    return results.predict(points, which="linear").to_numpy().reshape(-1, 401)
