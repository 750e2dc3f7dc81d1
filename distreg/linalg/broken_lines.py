"""The best line with k joins at observed points, by branch and bound (Land and Doig 1960).

A node confines each join to a window of points. A line that may bend all over a window passes
through the points inside it, so the fit with a join at both ends of each window, and without those
points, bounds the node from below. Many nodes are fitted side by side.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distreg.arrays import Floats, Indices, slices

_BATCH_CELLS, _MOST_STEPS, _RIDGE, _FEWEST_EVENTS = 2**17, 80, 1e-13, 1e-12


def end_gap(gap: int) -> int:
    """Give the least distance of a join from an end, which leaves as many points as between two."""
    return max(gap - 1, 1)


def most_joins(size: int, gap: int) -> int:
    """Give the number of joins for which so many points have room."""
    return max((size - 1 - 2 * end_gap(gap)) // gap + 1, 0)


def hats(x: Floats, joins: Indices, at: Indices | slice = slice(None)) -> Floats:
    """Give the linear B-splines for each row of `joins`, by row, spline and point.

    A join that is repeated, or lies at the last point, adds a spline of zeros at the end.
    """
    last = len(x) - 1
    knots = np.sort(np.pad(joins, ((0, 0), (1, 1)), constant_values=(0, last)), axis=1)
    knots[:, 1:][np.diff(knots, axis=1) == 0] = last
    places = x[np.sort(knots, axis=1)][:, :, None]
    widths = np.diff(places, axis=1)
    ramps = np.ones((*knots.shape, len(x[at])))
    np.subtract(x[at], places[:, :-1], out=ramps[:, 1:])
    ramps[:, 1:] *= 1 / np.where(widths > 0, widths, np.inf)
    np.clip(ramps, 0, 1, out=ramps)
    ramps[:, :-1] -= ramps[:, 1:]
    return ramps


def regular(grams: Floats) -> Floats:
    """Make some Gram matrices invertible, in place. A column of zeros gets a coefficient of 0."""
    diagonals = np.einsum("bii->bi", grams)
    diagonals[:] = np.where(diagonals > 0, diagonals * (1 + _RIDGE), 1.0)
    return grams


@dataclass(frozen=True, eq=False)
class Line:
    """A fit: the positions of its `joins`, its `deviance`, and its linear predictor."""

    joins: Indices
    deviance: float
    eta: Floats


@dataclass(frozen=True, eq=False)
class BrokenLines:
    """Points `x` in order with their responses, and a row in `others` for each further column.

    The loss is the weighted sum of squares. With `counts` it is the Poisson deviance under the log
    link, of rates `y` with the exposures `weights`. Joins are at least `gap` points apart.
    """

    x: Floats
    y: Floats
    weights: Floats
    others: Floats
    counts: bool
    gap: int

    @property
    def allowed(self) -> Indices:
        """The points at which a join may lie."""
        return np.arange(end_gap(self.gap), len(self.x) - end_gap(self.gap))

    def design(self, joins: Indices) -> Floats:
        """Give the `hats` with the other columns after them."""
        own = hats(self.x, joins)
        if not len(self.others):
            return own
        return np.hstack([own, np.broadcast_to(self.others, (len(own), *self.others.shape))])

    def working(self, eta: Floats) -> tuple[Floats, Floats]:
        """Give the response and the weights of the least-squares problem near a predictor."""
        if not self.counts:
            return self.y, self.weights
        # No optimum expects more events at one point than there are in all.
        limits = np.log(np.array([[_FEWEST_EVENTS], [self.y @ self.weights]]) / self.weights)
        means = np.exp(eta := np.clip(eta, *limits))
        return eta + self.y / means - 1, self.weights * means

    def _fit(
        self, low: Indices, high: Indices, near: Floats, ceiling: float
    ) -> tuple[Floats, Floats, Floats]:
        """Give the bound, the deviance and the predictor of each node.

        Newton's method leaves a node once it is known on which side of the ceiling it lies, except
        for a leaf below it. Each step gives means that meet the score equations, and so a bound by
        duality.
        """
        points, leaf = np.arange(len(self.x)), (high - low).sum(axis=1) == 0
        kept = ((low[:, :, None] < points) & (points < high[:, :, None])).sum(axis=1) == 0
        design = self.design(low if leaf.all() else np.hstack([low, high]))
        bounds, values = np.zeros(len(low)), np.full(len(low), np.inf)
        etas, live = np.empty(kept.shape), np.arange(len(low))
        rounding = 1e-14 * abs(self.y @ self.weights)
        eta = np.log(0.8 * np.exp(near) + 0.2 * self.y + 1e-300) if self.counts else near
        for _ in range(_MOST_STEPS):
            target, weights = self.working(eta)
            weighted = design * (weights * kept)[:, None]
            grams = regular(weighted @ design.transpose(0, 2, 1))
            slopes = np.linalg.solve(grams, weighted @ target[..., None])
            etas[live] = eta = (slopes.transpose(0, 2, 1) @ design)[:, 0]
            if not self.counts:
                values = (kept * (self.y - eta) ** 2) @ self.weights
                return values, values, etas
            means = np.exp(np.clip(eta, -600, 200))
            value = 2 * np.where(kept, special.kl_div(self.y, means), 0) @ self.weights
            dual = self.y - weights / self.weights * (target - eta)
            slack = 2 * np.where(kept, special.kl_div(dual, means), 0) @ self.weights
            done = np.minimum(slack, abs(values[live] - value)) <= 1e-11 * (1 + value) + rounding
            done &= eta.max(axis=1, where=kept, initial=0) < 200
            bound = np.where(done, value, value - slack - 1e-11 * value)
            bounds[live], values[live] = np.maximum(bounds[live], bound), value
            going = ~done & (bounds[live] < ceiling) & (leaf[live] | (value >= ceiling))
            if not going.any():
                break
            live, design, kept, eta = live[going], design[going], kept[going], eta[going]
        return bounds, values, etas

    def _batch(self, n_joins: int) -> int:
        return max(_BATCH_CELLS // (len(self.x) * (2 * n_joins + 2 + len(self.others))), 1)

    def best_of(self, joins: Indices, best: Line) -> Line:
        """Give the best of a line and those with some rows of joins, if they keep the gap."""
        spaced = (np.diff(joins, axis=1) >= self.gap).all(axis=1)
        joins = joins[spaced & np.isin(joins, self.allowed).all(axis=1)]
        for part in slices(len(joins), self._batch(joins.shape[1])):
            _, values, etas = self._fit(joins[part], joins[part], best.eta, best.deviance)
            if values[at := np.argmin(values)] < best.deviance * (1 - 1e-10):
                best = Line(joins[part][at], float(values[at]), etas[at])
        return best

    def polished(self, best: Line) -> Line:
        """Move one join, or two neighbours, for as long as that helps."""
        unit = np.eye(len(best.joins), dtype=int)
        moves = np.vstack([unit, 4 * unit, unit[1:] + unit[:-1], unit[1:] - unit[:-1]])
        while (moved := self.best_of(best.joins + np.vstack([moves, -moves]), best)) is not best:
            best = moved
        return best

    def search(self, best: Line, ceiling: float, cells: float) -> tuple[Line, bool]:
        """Improve on a line, and tell whether none with as many joins is below it and the ceiling.

        The search gives up once the designs of its nodes have had so many `cells`.
        """
        if not (count := len(best.joins)):
            return best, True
        steps, size, proved = self.gap * np.arange(count), self._batch(count), True
        waiting = np.array([[self.allowed[0] + steps, self.allowed[-1] - steps[::-1]]])
        while len(waiting):
            nodes, waiting = waiting[-size:], waiting[:-size]
            if (cells := cells - _BATCH_CELLS * len(nodes) / size) < 0:
                return self.polished(best), False
            limit = min(ceiling, best.deviance * (1 - 1e-10))
            bounds, values, etas = self._fit(nodes[:, 0], nodes[:, 1], best.eta, limit)
            leaf = (nodes[:, 1] - nodes[:, 0]).sum(axis=1) == 0
            if values[at := np.argmin(np.where(leaf, values, np.inf))] < limit and leaf[at]:
                best, limit = Line(nodes[at, 0], float(values[at]), etas[at]), values[at]
            proved &= not np.any(leaf & (bounds < limit))
            order = np.argsort(-bounds)
            halves = _halves(nodes[order[((bounds < limit) & ~leaf)[order]]], steps)
            waiting = np.concatenate([waiting, halves])
        return best, proved


def _halves(nodes: Indices, steps: Indices) -> Indices:
    """Halve each node's widest window, and narrow the others to what the gap then leaves."""
    each, widest = np.arange(len(nodes)), np.argmax(nodes[:, 1] - nodes[:, 0], axis=1)
    middle = nodes[each, :, widest].sum(axis=1) // 2
    halves = np.repeat(nodes, 2, axis=0)
    halves[2 * each, 1, widest], halves[2 * each + 1, 0, widest] = middle, middle + 1
    halves -= steps
    halves[:, 0] = np.maximum.accumulate(halves[:, 0], axis=1)
    halves[:, 1, ::-1] = np.minimum.accumulate(halves[:, 1, ::-1], axis=1)
    return halves + steps
