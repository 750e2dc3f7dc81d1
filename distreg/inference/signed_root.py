"""The mean of the signed root of a likelihood ratio, where inequalities hold as equalities.

Tight constraints push an estimate one way. The root of its likelihood ratio, with the sign of its
error, is then still nearly normal with a variance of at most about one, but its mean is not zero
(compare DiCiccio and Stern 1994). That mean needs only a few draws, which all functions share.

In the terms of `clr`, a draw's ratio is twice the area under f up to its root. The paths of all
draws and functions are followed together, by the sweep operator (Goodnight 1979). That is less
accurate than solving afresh at each knot, and hundreds of times faster.
"""

import numpy as np
from scipy.optimize import nnls

from distreg.arrays import Floats, Indices, Mask, slices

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
    margins, gram = np.where(active, multipliers, nearest @ normals.T), normals @ normals.T
    tableaus, means = np.array([_swept(gram, each) for each in active]), np.zeros(len(inside))
    for run in slices(len(inside), max(_BATCH_CELLS // (2 * active.size), 1)):
        cosines, rest = inside[run] @ normals.T, 1 - np.sum(inside[run] ** 2, axis=1)
        rates = cosines * ~active[:, None] - (cosines * active[:, None]) @ tableaus
        slopes = 1 - np.sum(rates * cosines * active[:, None], axis=2)
        # The part of a function that no constraint sees is set one standard error up, and down.
        unseen = np.sqrt(np.where(rest > _ZERO, rest, 0.0))
        errors = nearest @ inside[run].T + np.array([unseen, -unseen])[:, None]
        _, draw, function = np.indices(errors.shape).reshape(3, -1)
        signs = np.sign(errors).ravel()
        rates = -signs[:, None] * rates[draw, function]
        with np.errstate(all="ignore"):
            ratios = _ratios(
                tableaus, active, margins, draw, rates, slopes[draw, function], abs(errors).ravel()
            )
            means[run] = (signs * np.sqrt(ratios)).reshape(-1, len(cosines)).mean(axis=0)
    return means


def _swept(gram: Floats, active: Mask) -> Floats:
    """Sweep a Gram matrix on some independent rows."""
    inverse = np.linalg.pinv(gram[np.ix_(active, active)], hermitian=True)
    loadings = inverse @ gram[active]
    swept = gram - gram[:, active] @ loadings
    swept[active], swept[:, active] = loadings, loadings.T
    swept[np.ix_(active, active)] = -inverse
    return swept


def _ratios(
    tableaus: Floats,
    active: Mask,
    margins: Floats,
    draw: Indices,
    rates: Floats,
    slopes: Floats,
    gaps: Floats,
) -> Floats:
    """Follow paths until their `gaps` close, and give twice the area under each gap.

    Each `draw` has a tableau, active rows, and margins: the multipliers of those rows, and the
    excess of the others. Along a path the margins change at some `rates`, and the gap closes at a
    slope. A sweep changes a tableau by rank one, so a path keeps only those `updates`.
    """
    ratios, paths = np.zeros(len(draw)), np.arange(len(draw))
    margins, signs = margins[draw], np.where(active, 1.0, -1.0)[draw]
    updates, pivots = np.empty((len(draw), 0, active.shape[1])), np.empty((len(draw), 0))
    for _ in range(4 * active.shape[1] + 10):
        lengths = np.where(signs * rates < -_ZERO, (signs * margins).clip(0) / abs(rates), np.inf)
        row, to_end = lengths.argmin(axis=1), np.where(gaps > 1e-6, gaps / slopes.clip(1e-9), 0.0)
        length = np.minimum(lengths.min(axis=1), to_end)
        ratios[paths] += length * (2 * gaps - slopes * length)
        if not (going := length < to_end).any():
            return ratios
        gaps, margins = gaps - slopes * length, margins + rates * length[:, None]
        paths, draw, row, signs, margins, rates, slopes, gaps, updates, pivots = (
            each[going]
            for each in (paths, draw, row, signs, margins, rates, slopes, gaps, updates, pivots)
        )
        at = np.arange(len(row)), row
        column = tableaus[draw, row] - ((updates[at[0], :, row] / pivots)[:, None] @ updates)[:, 0]
        # The updates miss 2 on the diagonal of a row that has entered or left.
        pivot = column[at] - signs[at] + np.where(active[draw, row], 1.0, -1.0)
        column[at], share = pivot + signs[at], rates[at] / pivot
        slopes, rates = slopes - rates[at] * share, rates - column * share[:, None]
        signs[at], margins[at] = -signs[at], 0.0
        updates, pivots = np.hstack([updates, column[:, None]]), np.column_stack([pivots, pivot])
    ratios[paths] = np.nan  # redundant rows have led these round in a circle
    return ratios
