"""The B-splines of one variable of a smooth, and where the data put their knots.

Knots are even, as in Eilers and Marx (1996), unless that would leave most of them where there are
no data: between a few uneven doses, or in the part of a cycle that was not observed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from distreg.arrays import Floats
from distreg.design.formulas.distributed_column import DistributedColumn
from distreg.errors import warn

# Knots may follow so many distinct values.
_MOST_DOSES = 60
# Values are the same within this share of their range, or of a cycle that they have gone round.
_SAME_VALUE, _SAME_PHASE = 1e-12, 2e-8
# A cycle is observed in part if this share of it is one gap.
_LONG_GAP, _BINS = 0.25, 4096
_CROWDED = 0.975


@dataclass(frozen=True)
class Margin:
    """The `size` B-splines of one variable. A cyclic margin joins `upper` to `lower`.

    `breaks` has the ends of the intervals as shares of the range, unless they are even. Those of a
    cycle may start anywhere in it.
    """

    lower: float
    upper: float
    size: int
    cyclic: bool = False
    breaks: tuple[float, ...] = ()

    @property
    def degree(self) -> int:
        """Three, unless there are too few functions for that."""
        return min(3, self.size - 1)

    @property
    def _n_intervals(self) -> int:
        return self.size if self.cyclic else self.size - self.degree

    @property
    def _unit_knots(self) -> Floats:
        degree, end = self.degree, self._n_intervals
        if not self.breaks:
            return np.arange(-degree, end + degree + 1.0)
        inner = end * np.array(self.breaks)
        if self.cyclic:
            return np.r_[inner[-degree - 1 : -1] - end, inner, inner[1 : degree + 1] + end]
        return np.pad(inner, degree, "edge")

    @property
    def knots(self) -> Floats:
        """The knots, with those at and beyond the ends of the range."""
        return self.lower + self._unit_knots * (self.upper - self.lower) / self._n_intervals

    @property
    def positions(self) -> Floats:
        """Where the control points lie: their Greville abscissae, on a scale of their own."""
        if not self.breaks:
            return np.arange(self.size + 2.0 * self.cyclic)
        windows = np.lib.stride_tricks.sliding_window_view(self._unit_knots[1:-1], self.degree)
        return windows.mean(axis=1)[: self.size + 2 * self.cyclic]

    def basis(self, values: Floats, *, extend: bool) -> sparse.csr_array:
        """Evaluate the functions. Outside the range they `extend` in a line, or else stay level."""
        knots, degree, end = self._unit_knots, self.degree, self._n_intervals
        places, first = (values - self.lower) / (self.upper - self.lower) * end, knots[degree]
        inside = first + (places - first) % end if self.cyclic else np.clip(places, 0, end)
        if len(values) == 0:
            return sparse.csr_array((0, self.size))
        rows = BSpline.design_matrix(inside, knots, degree, extrapolate=True)
        if self.cyclic:
            entries = (rows.data, rows.indices % self.size, rows.indptr)
            return sparse.csr_array(entries, shape=(len(values), self.size))
        if extend and (beyond := places - inside).any():
            slopes = BSpline(knots, np.eye(self.size), degree)([0, end], nu=1)
            sides = sparse.csr_array(np.column_stack([beyond.clip(max=0), beyond.clip(min=0)]))
            rows = rows + sides @ sparse.csr_array(slopes)
        return sparse.csr_array(rows)

    def components(self) -> tuple[Floats, Floats]:
        """Give the penalty's eigenvectors and eigenvalues, the constant one first.

        It sums the squares of twice each control point's depth below the chord between its
        neighbours. On even knots those are second differences.
        """
        identity, places = np.eye(self.size), self.positions
        points = np.vstack([identity, identity[:2]]) if self.cyclic else identity
        gaps = np.diff(places)[:, None]
        share = gaps[1:] / (gaps[1:] + gaps[:-1])
        bends = 2 * (share * points[:-2] - points[1:-1] + (1 - share) * points[2:])
        line = (places - places.mean())[: self.size]
        free = np.vander(line, 1 if self.cyclic else 2, increasing=True)
        n_rough = self.size - free.shape[1]
        _, values, vectors = np.linalg.svd(bends)
        rough = vectors[:n_rough][::-1].T
        return (
            np.hstack([free / np.linalg.norm(free, axis=0), rough * np.copysign(1, rough[-1])]),
            np.r_[np.zeros(free.shape[1]), values[:n_rough][::-1] ** 2],
        )


def fit_margin(column: DistributedColumn, size: int, period: float, *, penalised: bool) -> Margin:
    """Lay at most `size` B-splines over a column. `period` is False, True or a length."""
    lower, upper = column.range()
    if upper - lower <= 4 * np.spacing(abs(upper)):
        raise ValueError(f"a variable in it is constant at {lower:g}. Remove the term")
    if not isinstance(period, bool):
        upper = lower + period
    cyclic = bool(period)
    shares = column.mapped(_shares, lower, upper, cyclic)
    seen = shares.distinct(most := max(size, _MOST_DOSES) + 1)
    few = len(seen) < most
    seen = seen[np.diff(seen, prepend=-1) > (_SAME_PHASE if cyclic else _SAME_VALUE)]
    count = len(seen) if few else most
    if cyclic and min(size, count) < 3:
        raise ValueError("a cyclic curve needs df and distinct values of 3 or more. Use C()")
    counts = shares.sum(_histogram)
    if few and _is_uneven(seen, size, cyclic):
        # With three functions for each value, a monotone curve can pass through any rising means.
        size = min(size, 3 * count if penalised else count)
        return Margin(lower, upper, size, cyclic, _breaks(seen, size, cyclic))
    size = min(size, count)
    if cyclic and (arc := _observed_arc(counts)) is not None:
        breaks = (*np.linspace(*arc, size).tolist(), arc[0] + 1)
        return Margin(lower, upper, size, cyclic, breaks)
    running = np.cumsum(np.r_[0, counts.reshape(32, -1).sum(axis=1)])
    if size >= 10 and np.max(running[4:] - running[:-4]) > _CROWDED * running[-1]:
        warn(
            f"A smoothed variable runs from {lower:g} to {upper:g}, but nearly all rows lie in "
            "an eighth of that range. The knots are even, so the curve can hardly bend there. "
            "Check for outliers, or smooth a transform, as in s(np.log(x))."
        )
    return Margin(lower, upper, size, cyclic)


def _shares(values: Floats, lower: float, upper: float, cyclic: bool) -> Floats:
    shares = (values - lower) / (upper - lower)
    return np.round(shares % 1, 8) % 1 if cyclic else shares


def _histogram(shares: Floats, counts: Floats) -> Floats:
    return np.bincount(np.minimum(shares * _BINS, _BINS - 1).astype(int), counts, _BINS)


def _is_uneven(seen: Floats, size: int, cyclic: bool) -> bool:
    """Judge by the Kolmogorov distance from even values, or on a cycle by Kuiper's."""
    off = seen - np.linspace(0, 1, len(seen), endpoint=not cyclic)
    # The more values there are, the less one of them out of step matters.
    allowed = 0.02 if cyclic and len(seen) < size else min(len(seen) / 60, 0.3)
    return len(seen) > 2 and float(np.ptp(off) if cyclic else np.abs(off).max()) > allowed + 1e-7


def _breaks(seen: Floats, size: int, cyclic: bool) -> tuple[float, ...]:
    """Give quantiles of the distinct values. Those of a cycle start after its longest gap."""
    if not cyclic:
        n_intervals = size - min(3, size - 1)
        return (0.0, *np.quantile(seen, np.arange(1, n_intervals) / n_intervals).tolist(), 1.0)
    first = np.diff(seen, prepend=seen[-1] - 1).round(6).argmax()
    turn = np.r_[seen[first:], seen[:first] + 1]
    return (*np.quantile(turn, np.linspace(0, 1, size)).tolist(), float(turn[0]) + 1)


def _observed_arc(counts: Floats) -> tuple[float, float] | None:
    """Give the shares of a cycle between which its rows lie, if they leave a long gap."""
    starts = np.flatnonzero(counts) / _BINS
    gaps = np.diff(starts, prepend=starts[-1] - 1) - 1 / _BINS
    first = gaps.argmax()
    # Four even values leave such gaps too.
    if gaps[first] < _LONG_GAP or len(starts) in (3, 4):
        return None
    return float(starts[first]), float(starts[first] + 1 - gaps[first])
