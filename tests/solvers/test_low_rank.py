"""Rank against closed forms, a general optimiser and the paper's cross."""

import tracemalloc
from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special

import distreg as d
from distreg import links
from distreg.linalg.truncated import truncated_svd

SHAPE = (4, 3)


def data(seed=0, n_rows=120):
    rng = np.random.default_rng(seed)
    matrices, z = rng.normal(size=(n_rows, *SHAPE)), rng.normal(size=(n_rows, 4))
    eta = np.tensordot(matrices, np.outer([0.6, -0.4, 0.3, 0], [1, 0.7, -0.3])) + 0.5 * z[:, 2]
    return {
        "M": matrices,
        "z": z,
        "normal": rng.normal(eta),
        "count": rng.poisson(np.exp(eta)),
        "binary": rng.binomial(1, special.expit(eta)),
    }


def by_factors(objective, n_free, bounds=None):
    """Minimise over an outer product and some free numbers, from several starts."""
    rng = np.random.default_rng(0)
    return min(
        optimize.minimize(
            lambda x: objective(np.outer(x[:4], x[4:7]), x[7:]),
            rng.uniform(-0.5 * (bounds is None), 0.5, 7 + n_free),
            bounds=bounds,
            tol=1e-12,
        ).fun
        for _ in range(3)
    )


@pytest.mark.parametrize("v", [np.inf, 1e9, 0.3])
def test_identity_design_shrinks_the_small_singular_values(v):
    y = np.random.default_rng(0).normal(size=SHAPE)
    left, values, right = np.linalg.svd(y, full_matrices=False)
    values[2:] /= 1 + y.size * v
    fit = d.GLM(y.ravel(), np.eye(y.size), None, d.Rank(2, shape=SHAPE)).fit(v)
    assert_allclose(fit.matrix(), left * values @ right, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "family"), [("normal", d.Gaussian()), ("count", d.Poisson()), ("binary", d.Binomial())]
)
def test_beside_free_covariates_with_a_ridge_weights_and_an_offset(name, family):
    frame = data() | {"w": np.arange(120) % 3, "shift": np.linspace(-0.2, 0.2, 120)}

    def objective(matrix, free):
        eta = frame["shift"] + free[0] + frame["z"] @ free[1:] + np.tensordot(frame["M"], matrix)
        loss = family.deviance(frame[name], family.fitted(eta), freq_weights=frame["w"]) / 2 / 120
        return loss + 0.02 * (np.sum(matrix**2) + np.sum(free[1:] ** 2))

    model = d.glm(
        f"{name} ~ z + M", frame, family, d.Rank(1, on="M"), offset="shift", freq_weights="w"
    )
    fit = model.fit(ridge=0.02)
    assert_allclose(fit.objective, by_factors(objective, 5), atol=1e-8)
    assert np.linalg.matrix_rank(fit.matrix("M")) == 1


def test_degrees_of_freedom_and_sparse_input():
    frame = data()
    path = d.glm("normal ~ M", frame, None, d.Rank(1)).fit().path(rank=range(4))
    assert_allclose(path.table["df"], [1 + rank * (7 - rank) for rank in range(4)])
    assert path.best("bic").model.constraints[0].rank == 1
    design = sparse.csr_array(np.column_stack([np.ones(120), frame["M"].reshape(120, -1)]))
    stored = d.GLM(frame["normal"], design, None, d.Rank(2, shape=SHAPE)).fit()
    assert_allclose(stored.params, path[2].params, atol=1e-7)


def squares(frame, matrix, intercept):
    return np.mean((frame["normal"] - intercept - np.tensordot(frame["M"], matrix)) ** 2) / 2


def test_non_negative():
    frame = data()
    fit = d.glm("normal ~ M", frame, None, [d.Rank(1), d.NonNegative()]).fit()
    best = by_factors(lambda *x: squares(frame, *x), 1, [(0, None)] * 7 + [(None, None)])
    assert_allclose(fit.objective, best, atol=1e-8)
    assert fit.matrix().min(axis=None) == 0
    assert np.linalg.matrix_rank(fit.matrix()) == 1


@pytest.mark.parametrize(("seed", "k"), [(0, 2), (1, 3), (2, 4), (3, 5)])
def test_sparse_and_low_rank_finds_the_best_rectangle(seed, k):
    frame, deviances = data(seed), []
    for height, width in {(height, min(k // height, 3)) for height in range(1, min(k, 4) + 1)}:
        for rows, columns in product(combinations(range(4), height), combinations(range(3), width)):
            part = frame | {"M": frame["M"][:, rows][:, :, columns]}
            deviances.append(d.glm("normal ~ M", part, None, d.Rank(1)).fit().deviance)
    fit = d.glm("normal ~ M", frame, None, [d.Rank(1), d.Sparse(k)]).fit()
    assert_allclose(fit.deviance, min(deviances), rtol=1e-7)
    assert len(fit.support) <= k
    assert np.linalg.matrix_rank(fit.matrix()) == 1


def test_sparse_covariates_beside_a_low_rank_matrix():
    frame, rank = data(), d.Rank(1, on="M")
    fit = d.glm("count ~ z + M", frame, d.Poisson(), [rank, d.Sparse(1, on="z")]).fit()
    alone = d.glm("count ~ z + M", frame | {"z": frame["z"][:, 2]}, d.Poisson(), rank).fit()
    assert_allclose(fit.deviance, alone.deviance)


def test_means_on_the_boundary():
    rng = np.random.default_rng(0)
    matrices = rng.uniform(size=(100, *SHAPE))
    y = rng.poisson(4 * np.maximum(matrices[:, 0, 0] + matrices[:, 1, 0] - 0.7, 0))
    fit = d.glm("y ~ M", {"y": y, "M": matrices}, d.Poisson(links.Identity()), d.Rank(1)).fit()

    def mean(x):
        return x[7] + np.tensordot(matrices, np.outer(x[:4], x[4:7]))

    reference = optimize.minimize(
        lambda x: np.mean(special.kl_div(y, np.maximum(mean(x), 1e-12))),
        [1, 1, 0, 0, 1, 0, 0, 0.1],
        constraints={"type": "ineq", "fun": mean},
        tol=1e-13,
    )
    assert fit.converged
    assert fit.fittedvalues.min() < 1e-9
    assert_allclose(fit.objective, reference.fun, atol=1e-7)


def test_multinomial_has_a_row_for_each_class():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    y = np.argmax(np.outer(x @ [1, -1, 0.5], np.arange(5) / 2) + rng.gumbel(size=(200, 5)), axis=1)

    def objective(matrix, intercepts):
        eta = np.column_stack([np.zeros(200), intercepts + x @ matrix.T])
        return -special.log_softmax(eta, axis=1)[np.arange(200), y].mean()

    fit = d.glm("y ~ x", {"y": y, "x": x}, d.Multinomial(), d.Rank(1)).fit()
    assert_allclose(fit.objective, by_factors(objective, 4), atol=1e-8)


@pytest.mark.parametrize(("noise", "limit"), [(0.0, 1e-6), (0.7, 0.06)])
def test_the_cross(data_dir, noise, limit):
    truth, rng = np.loadtxt(data_dir / "cross32.csv", delimiter=","), np.random.default_rng(0)
    matrices = rng.normal(size=(300, 32, 32))
    y = np.tensordot(matrices, truth) + noise * rng.normal(size=300)
    found = d.glm("y ~ X", {"y": y, "X": matrices}, None, d.Rank(2)).fit().matrix().to_numpy()
    assert np.linalg.norm(found - truth) < limit * np.linalg.norm(truth)
    assert np.linalg.matrix_rank(found) == 2


def test_a_wide_matrix_needs_little_memory():
    rng = np.random.default_rng(0)
    frame = {"y": rng.binomial(1, 0.6, 122), "eeg": rng.normal(size=(122, 256, 64))}
    tracemalloc.start()
    fit = d.glm("y ~ eeg", frame, d.Binomial(), d.Rank(2)).fit(ridge=1.0)
    assert "not listed" in str(fit.summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert peak < 8 * frame["eeg"].nbytes


def test_separation_ends_with_advice():
    rng = np.random.default_rng(0)
    frame = {"y": rng.binomial(1, 0.5, 30), "M": rng.normal(size=(30, 20, 20))}
    with pytest.warns(Warning) as caught:
        d.glm("y ~ M", frame, d.Binomial(), d.Rank(2)).fit()
    assert any("ridge=" in str(each.message) for each in caught)


@pytest.mark.parametrize("smallest", [0.5, 1e-9, 0.0])
def test_truncated_svd_of_a_large_matrix(smallest):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(side, 120)))[0] for side in (150, 120))
    values = np.r_[2, 1, smallest * np.geomspace(1, 0.01, 118)]
    first, middle, last = truncated_svd(left * values @ right.T, 3)
    assert_allclose(first * middle @ last.T, (left * values)[:, :3] @ right[:, :3].T, atol=1e-13)


def test_bad_shapes_and_ranks():
    for formula, options, message in (
        ("normal ~ z + M", {}, r"Name a matrix term \('M'\)"),
        ("normal ~ z", {}, "Give shape"),
        ("normal ~ z", {"shape": (2, 3)}, "6 cell"),
        ("normal ~ z", {"shape": (2, 2, 1)}, "rows, columns"),
        ("normal ~ z", {"shape": (-2, -2)}, "whole number"),
        ("normal ~ M", {"shape": (3, 4)}, r"has shape \(4, 3\)"),
    ):
        with pytest.raises(d.DistregError, match=message):
            d.glm(formula, data(), None, d.Rank(1, **options))
    with pytest.warns(d.DistregWarning, match="restricts nothing"):
        d.glm("normal ~ M", data(), None, d.Rank(4)).fit()
    identity = np.eye(*SHAPE).ravel()
    with pytest.raises(d.InfeasibleError):
        d.glm("normal ~ M", data(), None, [d.Rank(1), d.Box(identity, identity)]).fit()


@pytest.mark.parametrize("seed", range(8))
def test_zeros_of_a_non_negative_matrix_are_exact(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 6))
    y = X @ [1, -1, 0.5, 0, 0, 0] + rng.normal(size=60)
    results = d.GLM(y, X, constraints=[d.Rank(1, shape=(2, 3)), d.NonNegative()]).fit()
    assert results.params[results.support].min() > 1e-8
