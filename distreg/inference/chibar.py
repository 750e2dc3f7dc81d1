"""Chi-bar-square distributions: their weights and their tails (Silvapulle and Sen 2005).

A standard normal vector is projected onto the polyhedron ``normals @ x <= slack``, of which the
origin is a corner. Weight j is the chance that j independent rows hold at the projection.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from distreg.arrays import Floats, Indices, Mask
from distreg.errors import DistregError
from distreg.linalg.square_root import unit_rows

_ZERO = 1e-8
# Each draw solves a least-squares problem whose cost grows with the cube of this.
_MOST_SIMULATED = 300
# The most draws that a user may ask of any simulation.
MOST_DRAWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weight for each number of rows that hold, from none on, and whether none was simulated.

    `n_equalities` counts the equalities that the rows imply, which always hold.
    """

    weights: Floats
    exact: bool
    n_equalities: int = 0


def mixture(normals: Floats, slack: Floats, n_draws: int | None, seed: int) -> Mixture:
    """Find the weights for rows of length one, which may be redundant or imply equalities."""
    normals, slack, n_equalities = _essential(normals, slack)
    weights, exact = np.eye(n_equalities + 1)[-1], True
    n_blocks, block_of = connected_components(np.abs(normals @ normals.T) > _ZERO, directed=False)
    generator = np.random.default_rng(seed)
    # Orthogonal blocks of rows are projected onto apart, so their counts are independent.
    for block in range(n_blocks):
        rows, limits = _in_own_span(normals[block_of == block]), slack[block_of == block]
        part = _closed_form(rows, limits)
        if part is None:
            part, exact = _simulated(rows, limits, n_draws, generator), False
        weights = np.convolve(weights, part)
    return Mixture(weights, exact, n_equalities)


def projected_variance(
    normals: Floats, root: Floats, n_draws: int | None, seed: int
) -> tuple[float, float, float]:
    """Project ``root @ z``, for a standard normal z, onto the cone ``normals @ x <= 0``.

    Gives its variance within the span of the normals, how much of that the projection removes, and
    the chance that it lies in the cone already.
    """
    if len(normals) == 0:
        return 0.0, 0.0, 1.0
    if len(normals) > 2 * _MOST_SIMULATED:
        raise DistregError(
            f"The penalty of {len(normals):,} inequalities would have to be simulated, and the "
            f"limit is {2 * _MOST_SIMULATED}. Lower the df of the smooths, or merge groups."
        )
    span = _span(normals)
    normals, root = normals @ span.T, span @ root
    n_draws = n_draws or int(np.clip(2e5 / len(normals), 400, 10_000))
    draws = np.random.default_rng(seed).standard_normal((n_draws // 2, root.shape[1])) @ root.T
    # What is left is the smaller part, so its mean has the smaller error.
    left = [nnls(normals.T, each, maxiter=30 * len(normals))[1] for each in (*draws, *-draws)]
    inside = np.mean([np.all(each @ normals.T <= 0, axis=1) for each in (draws, -draws)])
    variance = float(np.sum(root**2))
    return variance, variance - float(np.mean(np.square(left))), float(inside)


def sum_of_coins(chances: Floats) -> Floats:
    """Give the distribution of the number of heads among independent coins."""
    return reduce(np.convolve, ([1 - chance, chance] for chance in chances), np.ones(1))


def chi_bar_tail(statistic: float, weights: Floats, dfs: Indices, df_resid: float) -> float:
    """Give the chance of exceeding a positive statistic, whose variance has `df_resid`."""
    used = (dfs > 0) & (weights > 0)
    if np.isinf(df_resid):
        return float(weights[used] @ special.chdtrc(dfs[used], statistic))
    return float(weights[used] @ special.fdtrc(dfs[used], df_resid, statistic / dfs[used]))


def e_bar_tail(gain: float, residual: float, weights: Floats, df_null: float) -> float:
    """Give the chance of a larger share ``gain / (gain + residual)``, for weights on 0, 1, ... df.

    This is the test of Bartholomew (1961), exact for Gaussian rows of unknown variance however few.
    """
    dfs = np.arange(1, len(weights))
    spare = np.maximum(df_null - dfs, 0.0)
    tails = special.betainc(
        np.where(spare > 0, spare, 1.0) / 2, dfs / 2, residual / (gain + residual)
    )
    return float(weights[1:] @ np.where(spare > 0, tails, 1.0))


def _span(rows: Floats) -> Floats:
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    return right[values > _ZERO]


def _in_own_span(rows: Floats) -> Floats:
    return rows @ _span(rows).T


def _in_cone(vector: Floats, rows: Floats) -> bool:
    return len(rows) > 0 and nnls(rows.T, vector, maxiter=30 * len(rows))[1] < _ZERO


def _essential(normals: Floats, slack: Floats) -> tuple[Floats, Floats, int]:
    """Drop the rows that are implied or out of reach; count and remove implied equalities."""
    near = slack < np.sqrt(normals.shape[1]) + 6
    normals, slack = normals[near], slack[near]
    if len(normals) == 0 or len(_span(normals)) == len(normals):
        return normals, slack, 0
    tight = slack == 0
    fixed = [at for at in np.flatnonzero(tight) if _in_cone(-normals[at], normals[tight])]
    n_equalities = 0
    if fixed:
        span = _span(normals[fixed])
        normals, n_equalities = normals - normals @ span.T @ span, len(span)
    lengths = np.linalg.norm(normals, axis=1)
    kept: Mask = lengths > _ZERO
    normals = unit_rows(normals)
    for row in np.flatnonzero(kept):
        kept[row] = False
        kept[row] = not _in_cone(normals[row], normals[kept & tight])
    return normals[kept], slack[kept] / lengths[kept], n_equalities


def _orthant(covariance: Floats) -> float:
    """Give the chance that up to three normal variables of mean zero are all positive."""
    sizes = np.sqrt(covariance.diagonal())
    correlations = (covariance / sizes / sizes[:, None])[np.triu_indices(len(sizes), 1)]
    return (1 + 2 / np.pi * np.arcsin(correlations.clip(-1, 1)).sum()) / 2 ** len(sizes)


def _closed_form(normals: Floats, slack: Floats) -> Floats | None:
    n_rows, rank = normals.shape
    if rank == 1:
        beyond = 0.5 + special.ndtr(-slack[slack > 0].min(initial=np.inf))
        return np.array([1 - beyond, beyond])
    if n_rows > rank:
        return None
    gram = normals @ normals.T
    if rank <= 3:
        # The weights of even counts add up to a half, as do those of odd counts.
        none, every = _orthant(gram), _orthant(np.linalg.inv(gram))
        return np.array([none, 0.5, every] if rank == 2 else [none, 0.5 - every, 0.5 - none, every])
    off = gram - np.eye(rank)
    linked = np.abs(off) > _ZERO
    is_path = linked.sum() == 2 * (rank - 1) and linked.sum(axis=1).max() == 2
    if not (is_path and np.all(np.abs(off[linked] + 0.5) < _ZERO)):
        return None
    # Equal groups in order: the number of levels is that of the cycles of a random permutation.
    return sum_of_coins(1 / np.arange(2, rank + 2))[::-1]


def _simulated(
    normals: Floats, slack: Floats, n_draws: int | None, generator: np.random.Generator
) -> Floats:
    n_rows, rank = normals.shape
    if rank > _MOST_SIMULATED:
        raise DistregError(
            f"The weights of {rank:,} related inequalities would have to be simulated, and the "
            f"limit is {_MOST_SIMULATED}. Merge levels; for a long series use trend_test()."
        )
    if n_draws is None:
        n_draws = int(np.clip(5e5 / n_rows, 2000, 20_000))
    # Lawson and Hanson's least-distance problem, whose last row changes with the draw.
    system = np.vstack([-normals.T, np.zeros(n_rows)])
    target, counts = np.eye(rank + 1)[-1], np.zeros(rank + 1)
    for _ in range(n_draws):
        system[-1] = normals @ generator.standard_normal(rank) - slack
        counts[min(np.count_nonzero(nnls(system, target, maxiter=30 * n_rows)[0]), rank)] += 1
    if not slack.any() and counts[::2].any() and counts[1::2].any():
        # For a cone each parity has half the weight, which removes some of the noise.
        counts[::2] /= counts[::2].sum()
        counts[1::2] /= counts[1::2].sum()
    return counts / counts.sum()
