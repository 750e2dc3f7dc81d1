"""Best subsets of 2,000 columns, and a low-rank fit at the size of the paper's EEG study."""

import warnings
from functools import partial

import numpy as np
from harness import Match, Side
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import distreg

MM_ITERATIONS = 500


def subsets(family, peer_name, draw):
    import abess

    rng = np.random.default_rng(0)
    columns = rng.normal(size=(1000, 2000))
    eta = columns[:, ::200] @ (rng.uniform(0.15, 0.5, 10) * rng.choice([-1, 1], 10))
    y, design = draw(rng, eta).astype(float), np.column_stack([np.ones(1000), columns])
    return Match(
        f"{type(family).__name__}, k = 10 of 2,000 columns, 1,000 rows",
        Side(
            "distreg",
            lambda: distreg.GLM(y, design, family, distreg.Sparse(10)).fit().params,
            lambda params: family.deviance(y, family.fitted(design @ params.to_numpy())),
        ),
        Side(
            "abess",
            lambda: getattr(abess, peer_name)(support_size=10).fit(columns, y),
            lambda fit: family.deviance(y, family.fitted(fit.intercept_ + columns @ fit.coef_)),
        ),
        target=1,
        repeats=15,
    )


def low_rank():
    """MM is stopped while its objective is still the higher, so the ratio is a lower bound."""
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(122, 256, 64))
    truth = rng.normal(size=(256, 2)) @ rng.normal(size=(2, 64)) / 100
    data = {"y": rng.binomial(1, special.expit(np.tensordot(matrices, truth))), "eeg": matrices}

    def fit(**options):
        model = distreg.glm("y ~ eeg", data, distreg.Binomial(), distreg.Rank(2))
        return model.fit(ridge=0.1, **options).objective

    def by_mm():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return fit(method="mm", maxiter=MM_ITERATIONS)

    return Match(
        "Logistic, rank 2 with a ridge, 122 matrices of 256 x 64",
        Side("distreg", fit, float),
        Side(f'method="mm", stopped at {MM_ITERATIONS} iterations', by_mm, float),
        target=10,
        repeats=1,
    )


WORKLOADS = {
    "sparse-gaussian": partial(
        subsets, distreg.Gaussian(), "LinearRegression", lambda rng, eta: rng.normal(eta)
    ),
    "sparse-poisson": partial(
        subsets, distreg.Poisson(), "PoissonRegression", lambda rng, eta: rng.poisson(np.exp(eta))
    ),
    "sparse-logistic": partial(
        subsets,
        distreg.Binomial(),
        "LogisticRegression",
        lambda rng, eta: rng.binomial(1, special.expit(eta)),
    ),
    "low-rank": low_rank,
}
