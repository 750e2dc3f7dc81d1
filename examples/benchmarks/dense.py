"""Convex fits: tall arrays, factors, a small table, a path, and growth with the rows."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from harness import Match, Side
from scipy import special

import distreg

FACTORS = {"a": 12, "b": 20, "c": 50, "d": 100, "e": 200}


def arrays(n_rows, family="poisson", n_columns=50):
    """Give a design with an intercept first, and a response. Half of the slopes are negative."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n_rows, n_columns))
    design[:, 0] = 1.0
    eta = design @ np.r_[0.5, rng.normal(scale=0.1, size=n_columns - 1)]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    return y.astype(float), design


def poisson_loss(y, mean):
    return float(np.mean(special.kl_div(y, mean)))


def bounded_fit(y, design):
    return distreg.GLM(y, design, distreg.Poisson(), distreg.NonNegative()).fit()


def bounded():
    from glum import GeneralizedLinearRegressor

    y, design = arrays(500_000)
    slopes = np.ascontiguousarray(design[:, 1:])
    peer = GeneralizedLinearRegressor(family="poisson", alpha=0, lower_bounds=np.zeros(49))
    return Match(
        "Poisson, 500,000 x 50, non-negative slopes",
        Side("distreg", lambda: bounded_fit(y, design), lambda fit: poisson_loss(y, fit.predict())),
        Side("glum", lambda: peer.fit(slopes, y), lambda fit: poisson_loss(y, fit.predict(slopes))),
        target=5,
        repeats=15,
    )


def factors():
    from glum import GeneralizedLinearRegressor

    rng = np.random.default_rng(0)
    codes = {name: rng.integers(size, size=500_000) for name, size in FACTORS.items()}
    eta = sum(rng.normal(scale=0.1, size=FACTORS[name])[codes[name]] for name in "cde")
    eta += sum(0.3 * (codes[name] // 4) / (FACTORS[name] // 4) for name in "ab")
    data = pd.DataFrame({name: pd.Categorical(code, ordered=True) for name, code in codes.items()})
    data["y"] = y = rng.poisson(np.exp(eta))
    formula = "y ~ a + b + c + d + e"
    # glum's order leaves out the reference level, so ours does too: one problem for both.
    rising = [
        distreg.Isotonic([f"{name}[T.{level}]" for level in range(1, FACTORS[name])])
        for name in "ab"
    ]

    def peer():
        return GeneralizedLinearRegressor(
            family="poisson",
            alpha=0,
            formula=formula,
            drop_first=True,
            monotonic_constraints={"a": "increasing", "b": "increasing"},
        ).fit(data)

    def ours():
        return distreg.glm(formula, data, distreg.Poisson(), rising).fit()

    def loss(fit):
        return poisson_loss(y, fit.predict(data))

    return Match(
        "Poisson formula, 500,000 rows, 5 factors, 2 monotone",
        Side("distreg", ours, loss),
        Side("glum", peer, loss),
        target=5,
    )


def free(family):
    y, design = arrays(500_000, family)
    kind = distreg.Poisson if family == "poisson" else distreg.Binomial

    def through_summary(model):
        results = model(y, design, kind()).fit()
        str(results.summary())
        return results

    return Match(
        f"Free {family}, 500,000 x 50, through summary()",
        Side("distreg", partial(through_summary, distreg.GLM), lambda fit: fit.deviance),
        Side("statsmodels", partial(through_summary, sm.GLM), lambda fit: fit.deviance),
        target=10,
        repeats=3,
    )


def multinomial():
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss

    rng = np.random.default_rng(0)
    columns = rng.normal(size=(100_000, 30))
    utilities = columns @ rng.normal(scale=0.2, size=(30, 8)) + rng.gumbel(size=(100_000, 8))
    y, design = utilities.argmax(axis=1), np.c_[np.ones(100_000), columns]
    return Match(
        "Multinomial, 100,000 x 30, 8 classes",
        Side(
            "distreg",
            lambda: distreg.GLM(y, design, distreg.Multinomial()).fit(),
            lambda fit: log_loss(y, fit.predict()),
        ),
        Side(
            "scikit-learn, L-BFGS",
            lambda: LogisticRegression(C=np.inf, tol=1e-8).fit(columns, y),
            lambda fit: log_loss(y, fit.predict_proba(columns)),
        ),
        target=1,
    )


def small():
    y, design = arrays(200, n_columns=6)
    data = pd.DataFrame(design[:, 1:], columns=[f"x{index}" for index in range(1, 6)]).assign(y=y)
    formula = "y ~ x1 + x2 + x3 + x4 + x5"

    def peer():
        return smf.glm(formula, data, family=sm.families.Poisson()).fit()

    binding = f"{peer().params.idxmin()} >= 0"

    def ours():
        return distreg.glm(formula, data, distreg.Poisson(), binding).fit().params

    return Match(
        "200 rows, 5 terms, one binding inequality",
        Side("distreg", ours),
        Side("statsmodels, free", peer),
        target=1 / 1.5,
        repeats=51,
    )


def path():
    y, design = arrays(50_000)
    weights = np.logspace(-2, 4, 30)
    return Match(
        "Path of 30 values of v, 50,000 x 50",
        Side("distreg", lambda: bounded_fit(y, design).path(v=weights).params),
        Side("one cold fit", lambda: bounded_fit(y, design).params),
        target=1 / 8,
        repeats=15,
    )


def growth(n_rows):
    return Match(
        f"Non-negative Poisson, {10 * n_rows:,} x 50",
        Side("distreg", partial(bounded_fit, *arrays(10 * n_rows))),
        Side("a tenth of the rows", partial(bounded_fit, *arrays(n_rows))),
        target=1 / 12,
        repeats=7,
    )


WORKLOADS = {
    "bounded": bounded,
    "factors": factors,
    "free poisson": partial(free, "poisson"),
    "free logistic": partial(free, "logistic"),
    "multinomial": multinomial,
    "small": small,
    "path": path,
    "growth 500,000": partial(growth, 50_000),
    "growth 2,000,000": partial(growth, 200_000),
}
