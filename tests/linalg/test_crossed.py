"""Crossed factors' dummies, against dense algebra."""

import numpy as np
import pytest

from distreg.linalg import crossed as module
from distreg.linalg.crossed import Crossed


def codes_of(kind):
    rng = np.random.default_rng(1)
    a, b, t = np.indices((7, 7, 4)).reshape(3, -1)
    worker = np.arange(900) // 3
    return {
        "one": [rng.integers(-1, 9, 60)],
        "two": [rng.integers(0, 12, 300), rng.integers(0, 40, 300)],
        "references": [rng.integers(-1, 12, 300), rng.integers(-1, 40, 300)],
        "islands": [rng.integers(0, 150, 200), rng.integers(-1, 120, 200)],
        "nested": [worker, worker // 10],
        "chain": [worker, (np.arange(900) + 1) // 6],
        "gravity": [4 * a + t, 4 * b + t, 7 * a + b],
        "gravity with references": [4 * a + t - 1, 4 * b + t - 1, 7 * a + b],
        "cohorts": [a, b, a + b],
    }[kind]


KINDS = ["one", "two", "references", "islands", "nested", "chain", "gravity"]
KINDS += ["gravity with references", "cohorts"]


def build(kind):
    codes = codes_of(kind)
    sizes = [each.max() + 2 for each in codes]
    dense = [each[:, None] == np.arange(size) for each, size in zip(codes, sizes, strict=True)]
    return Crossed(codes, sizes), np.hstack(dense).astype(float)


@pytest.mark.parametrize("kind", KINDS)
def test_a_solve_gives_the_least_squares_fit(kind):
    crossed, dense = build(kind)
    rng = np.random.default_rng(2)
    weights = rng.lognormal(0, 2, len(dense)) * (crossed.codes[0] != 3)
    values = np.column_stack([rng.normal(size=len(dense)), dense @ rng.normal(size=crossed.size)])
    roots = np.sqrt(weights)[:, None]
    expected = dense @ np.linalg.lstsq(roots * dense, roots * values, rcond=1e-11)[0]
    found = dense @ crossed.gram(weights).solve(dense.T @ (weights[:, None] * values))
    np.testing.assert_allclose(roots * found, roots * expected, atol=1e-7)
    if kind in ("chain", "gravity"):
        assert crossed.weakly_connected == (kind == "chain")


@pytest.mark.parametrize("kind", KINDS)
def test_the_rank_and_the_null_move(kind, monkeypatch):
    crossed, dense = build(kind)
    rank = np.linalg.matrix_rank(dense)
    assert (crossed.rank, crossed.rank_is_exact) == (rank, True)
    null = np.linalg.svd(dense)[2][rank:]
    assert np.array_equal(crossed.null_move != 0, np.abs(null).max(axis=0) > 1e-9)
    assert np.abs(dense @ crossed.null_move).max() < 1e-11
    monkeypatch.setattr(module, "_EXACT_RANK", 0)
    counted = build(kind)[0]
    assert counted.rank == rank + (kind == "cohorts")
    assert counted.rank_is_exact == (len(counted.codes) <= 2)
