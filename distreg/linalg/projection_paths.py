"""Follow the projections of many moving points onto a polyhedron, all at once.

A point moves by u along a unit vector e. Its projection moves along e by f(u), which is piecewise
linear, and bends where a row enters or leaves the active set. Each such change is one sweep of the
rows' Gram matrix (Goodnight 1979), which a path keeps as an update of rank one. That is less
accurate than solving afresh at each bend, and hundreds of times faster.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distreg.arrays import Floats, Indices, Mask, slices

_BATCH_CELLS = 2**16
# A rate below this is rounding, and a slope is taken as at least the next.
_ZERO, _LEAST_SLOPE = 1e-9, 1e-11


class Place(NamedTuple):
    """How far some paths have come: u, the rise in f, and the integral of ``2 u df``.

    That is by how much the squared distance from the starting point to the polyhedron grows, once
    the polyhedron is cut down to where f has risen so far.
    """

    u: Floats
    rise: Floats
    square: Floats


# From the numbers of some paths, their places and their slopes, how much further u is to go.
Remaining = Callable[[Indices, Place, Floats], Floats]


def swept(gram: Floats, active: Mask) -> Floats:
    """Sweep a Gram matrix on some independent rows."""
    inverse = np.linalg.pinv(gram[np.ix_(active, active)], hermitian=True)
    loadings = inverse @ gram[active]
    tableau = gram - gram[:, active] @ loadings
    tableau[active], tableau[:, active] = loadings, loadings.T
    tableau[np.ix_(active, active)] = -inverse
    return tableau


class Starts(NamedTuple):
    """Some projections, each with its `active` rows and the Gram matrix `swept` on them.

    The `margins` are the multipliers of those rows, and the excess of the others.
    """

    tableaus: Floats
    active: Mask
    margins: Floats

    def follow(self, cosines: Floats, remaining: Remaining) -> Place:
        """Follow a path from every start in each of its directions; NaN where one goes in a circle.

        A direction is given by its `cosines` with the unit rows. Paths are numbered start by start.
        """
        held = cosines * self.active[:, None]
        rates = cosines - held - held @ self.tableaus
        slopes = 1 - np.sum(rates * held, axis=2).ravel()
        rates, paths = rates.reshape(len(slopes), -1), np.arange(len(slopes))
        ends = np.full((3, len(paths)), np.nan)
        for run in slices(len(paths), max(_BATCH_CELLS // rates.shape[1], 1)):
            start = paths[run] // cosines.shape[1]
            with np.errstate(all="ignore"):
                self._follow(paths[run], start, rates[run], slopes[run], remaining, ends)
        return Place(*ends)

    def _follow(
        self,
        paths: Indices,
        start: Indices,
        rates: Floats,
        slopes: Floats,
        remaining: Remaining,
        ends: Floats,
    ) -> None:
        first, size = np.where(self.active, 1.0, -1.0), rates.shape[1]
        margins, signs, places = self.margins[start], first[start], np.zeros((len(paths), 3))
        updates, pivots = np.empty((len(paths), 0, size)), np.empty((len(paths), 0))
        for _ in range(6 * size + 10):
            closing = signs * rates < -_ZERO
            lengths = np.where(closing, (signs * margins).clip(0) / np.abs(rates), np.inf)
            row, slope = lengths.argmin(axis=1), np.where(slopes > _LEAST_SLOPE, slopes, 0.0)
            to_end = remaining(paths, Place(*places.T), slopes.clip(_LEAST_SLOPE))
            length = np.minimum(lengths.min(axis=1), to_end)
            square = slope * length * (2 * places[:, 0] + length)
            places += np.column_stack([length, slope * length, square])
            going = length < to_end
            ends[:, paths[~going]] = places[~going].T
            if not going.any():
                return
            margins += rates * length[:, None]
            state = paths, start, row, signs, margins, rates, slopes, places, updates, pivots
            paths, start, row, signs, margins, rates, slopes, places, updates, pivots = (
                each[going] for each in state
            )
            at = np.arange(len(row)), row
            weights = updates[at[0], :, row] / pivots
            column = self.tableaus[start, row] - (weights[:, None] @ updates)[:, 0]
            # The updates miss 2 on the diagonal of a row that has entered or left.
            pivot = column[at] - signs[at] + first[start, row]
            column[at], share = pivot + signs[at], rates[at] / pivot
            slopes, rates = slopes - rates[at] * share, rates - column * share[:, None]
            signs[at], margins[at] = -signs[at], 0.0
            updates = np.hstack([updates, column[:, None]])
            pivots = np.column_stack([pivots, pivot])
