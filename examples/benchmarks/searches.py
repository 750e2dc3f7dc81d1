"""Best subsets, their proofs, and a low-rank fit at the size of the paper's EEG study."""

import warnings
from functools import partial

import numpy as np
from harness import Match, Side
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import distreg

MM_ITERATIONS = 500


def wide_data(draw):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(1000, 2000))
    eta = columns[:, ::200] @ (rng.uniform(0.15, 0.5, 10) * rng.choice([-1, 1], 10))
    return draw(rng, eta).astype(float), columns, np.column_stack([np.ones(1000), columns])


def bernoulli(rng, eta):
    return rng.binomial(1, special.expit(eta))


def subsets(family, peer_name, draw):
    import abess

    y, columns, design = wide_data(draw)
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
        target=3,
        repeats=15,
    )


def cross_validation():
    import abess

    y, columns, design = wide_data(bernoulli)
    model, sizes = distreg.GLM(y, design, distreg.Binomial(), distreg.Sparse(1)), range(1, 21)
    return Match(
        "Cross-validation of k = 1 to 20, 5 folds, logistic, 1,000 x 2,000",
        Side("distreg", lambda: model.cross_validate(k=sizes)),
        Side("abess", lambda: abess.LogisticRegression(support_size=sizes, cv=5).fit(columns, y)),
        target=1,
        repeats=3,
    )


def proof(family, draw, n_columns, k):
    """Neighbouring columns correlate at 0.7, and k of them have effects of which some are weak."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(n_columns), np.arange(n_columns)))
    columns = rng.multivariate_normal(np.zeros(n_columns), 0.7**lags, 500, method="cholesky")
    y = draw(rng, columns[:, :: n_columns // k] @ rng.normal(scale=0.3, size=k))
    model = distreg.GLM(y, np.column_stack([np.ones(500), columns]), family, distreg.Sparse(k))

    def objective(fit):
        return fit.objective if fit.optimality_gap == 0 else np.inf

    return Match(
        f"Proof, {type(family).__name__}, k = {k} of {n_columns} correlated columns",
        Side("distreg", lambda: model.fit(certify=True), objective),
        Side("one search without a proof", lambda: model.fit(certify=False), lambda f: f.objective),
        target=1 / 100,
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
    "sparse-logistic": partial(subsets, distreg.Binomial(), "LogisticRegression", bernoulli),
    "cross-validation": cross_validation,
    "proof-gaussian": partial(proof, distreg.Gaussian(), lambda rng, eta: rng.normal(eta), 50, 10),
    "proof-logistic": partial(proof, distreg.Binomial(), bernoulli, 25, 5),
    "low-rank": low_rank,
}
