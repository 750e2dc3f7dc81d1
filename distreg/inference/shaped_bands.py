"""Make the band of a smooth obey its shape.

Wald's limits are the extremes of a function over the ellipsoid of coefficients that lie within so
many standard errors of the fit. Leaving out those that break the shape makes the band an envelope
of curves that all have it. So the limits of a rising curve rise, and no rising effect has a
negative one. Only the shapes of the curves that a function involves count.

On a flat stretch each limit is then the best of several, which would cost two points of coverage.
So the ellipsoid grows with how deeply the conditions cut into it; if none does, the band is Wald's.
"""

from functools import partial

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, to_dense
from distreg.inference.covariance import Covariance, runs
from distreg.inference.feasible import FeasibleRegion
from distreg.linalg.projection_paths import Place, Starts

# A function that meets more conditions than this keeps Wald's limits, cut to its sign.
MOST_CONDITIONS = 200
# The share by which the radius grows if every condition passes through the fit.
_GROWTH = 0.12
# A spline cannot stay flat right up to a bend, so it would rule out an effect of zero by a hair. A
# limit within this share of the conditions' least error from zero is taken out to zero.
_HAIR = 0.4


def reaches(
    region: FeasibleRegion,
    covariance: Covariance,
    params: Floats,
    functions: sparse.csr_array,
    errors: Floats,
    quantile: float,
) -> Floats:
    """Give how many of their `errors` the limits of some functions lie below and above the fit."""
    assert region.shaped is not None
    found, sought = np.full((len(errors), 2), quantile), np.flatnonzero(errors > 0)
    is_effect = abs(functions) @ ~region.shaped == 0
    for alike, own in region.parts(functions[sought], region.shaped):
        if not 0 < len(own) <= MOST_CONDITIONS:
            continue
        rows = region.rows[own]
        normals = to_dense(rows @ covariance.basis @ covariance.root)
        lengths = np.linalg.norm(normals, axis=1)
        if not (moving := lengths > 1e-9 * lengths.max()).any():
            continue
        slack = (region.limits[own] - rows @ params)[moving].clip(0) / lengths[moving]
        slack[slack < 1e-9] = 0.0
        normals = normals[moving] / lengths[moving, None]
        start = Starts((normals @ normals.T)[None], np.zeros((1, len(slack)), bool), -slack[None])
        moves = covariance.basis @ (covariance.root @ normals.T)
        depth = float(np.mean((1 - slack / quantile).clip(0)))
        radius = quantile * (1 + _GROWTH * depth)
        # The control points of a coarse basis are far less sure than the curve.
        hair = min(_HAIR * depth * lengths[moving].min(), 0.1 * errors[sought[alike]].max())
        found[sought[alike]], remaining = radius, partial(_to_radius, radius)
        for run in runs(len(alike), len(slack)):
            members = sought[alike[run]]
            cosines = functions[members] @ moves / errors[members, None]
            for side, sign in enumerate((-1, 1)):
                if (breaks := (sign * radius * cosines > slack).any(axis=1)).any():
                    rises = start.follow(sign * cosines[None, breaks], remaining).rise
                    found[members[breaks], side] = np.fmin(rises, radius)
            to_zero = np.outer(functions[members] @ params / errors[members], [1, -1])
            gaps = (to_zero - found[members]) * errors[members, None]
            found[members] = np.where(
                (gaps > 0) & (gaps < hair) & is_effect[members, None], to_zero, found[members]
            )
    return found


def _to_radius(radius: float, _: Indices, place: Place, slopes: Floats) -> Floats:
    return np.sqrt(place.u**2 + (radius**2 - place.square) / slopes) - place.u
