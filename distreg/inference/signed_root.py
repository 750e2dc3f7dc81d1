"""The mean of the signed root of a likelihood ratio, where inequalities hold as equalities.

Tight constraints push an estimate one way. The root of its likelihood ratio, with the sign of its
error, is then still nearly normal with a variance of at most about one, but its mean is not zero
(compare DiCiccio and Stern 1994). That mean needs only a few draws, which all functions share.
"""

import numpy as np
from scipy.optimize import nnls

from distreg.arrays import Floats, Indices, slices
from distreg.linalg.projection_paths import Place, Starts, swept

# Each draw is used with both signs, which cancels the part of the root that is linear in it.
_N_DRAWS = 12
_BATCH_CELLS = 2**18
# Rates and distances below this, in standard errors, are rounding.
_ZERO = 1e-7


def mean_roots(normals: Floats, directions: Floats) -> Floats:
    """Give the mean root for the function along each unit row of `directions`; NaN if unknown.

    The estimate is standard normal, and the constraints are ``normals @ x <= 0``.
    """
    if not len(normals):
        return np.zeros(len(directions))
    # Drawing one number for each constraint makes the result the same under any coding.
    left, values, right = np.linalg.svd(normals, full_matrices=False)
    kept = values > _ZERO * values[0]
    normals, inside = left[:, kept] * values[kept], directions @ right[kept].T
    draws = np.random.default_rng(0).normal(size=(_N_DRAWS, len(normals))) @ left[:, kept]
    draws = np.vstack([draws, -draws])
    multipliers = np.array([nnls(normals.T, each, maxiter=100_000)[0] for each in draws])
    nearest, active = draws - multipliers @ normals, multipliers > 0
    tableaus = np.array([swept(normals @ normals.T, each) for each in active])
    starts = Starts(tableaus, active, np.where(active, multipliers, nearest @ normals.T))
    runs = slices(len(inside), max(_BATCH_CELLS // active.size, 1))
    return np.concatenate([_mean_roots(starts, nearest, normals, inside[run]) for run in runs])


def _mean_roots(starts: Starts, nearest: Floats, normals: Floats, inside: Floats) -> Floats:
    # The part of a function that no constraint sees is set one standard error up, and then down.
    rest = 1 - np.sum(inside**2, axis=1)
    unseen, inside = np.sqrt(np.where(rest > _ZERO, rest, 0.0)), np.vstack([inside, inside])
    errors = nearest @ inside.T + np.r_[unseen, -unseen]
    gaps = np.abs(errors).ravel()

    def remaining(paths: Indices, place: Place, slopes: Floats) -> Floats:
        left = gaps[paths] - place.rise
        return np.where(left > 1e-6, left / slopes, 0.0)

    # The ratio of the true value is the integral of 2 u, as the fit is pushed back to that value.
    ends = starts.follow(-np.sign(errors)[:, :, None] * (inside @ normals.T), remaining)
    return (np.sign(errors).ravel() * np.sqrt(ends.square)).reshape(-1, len(rest)).mean(axis=0)
