"""Least squares on hinge columns, for many sets of joins at once.

These move one join at a time: to its best place, to start the exact search, or to a random one, to
average over what the data leave open (Gibbs sampling; George and McCulloch 1993).
"""

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.linalg.broken_lines import BrokenLines, Line, regular

_MOST_PLACES, _STARTS = 300, 24
_CHAINS, _BURN_IN, _SWEEPS = 192, 4, 8
# The odds of one more join, before the data, with the cost of its slope. Higher odds cover weak
# joins more often and lengthen every interval; examples/joinpoint_simulation.py measures both.
_ODDS = 0.25
# The autocorrelations that are averaged over, and their chances before the data.
_CORRELATIONS = np.array([0.0, 0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.96])
_PRIORS = np.array([0.6, 0.1, 0.09, 0.07, 0.05, 0.04, 0.025, 0.015, 0.01])
# The distance in the log beyond which a parabola is no guide to the Poisson loss.
_FAR, _NEWTON_STEPS = 1.0, 8


def whitened(values: Floats, correlation: Floats | float, weights: Floats) -> Floats:
    """Give the innovations of a first-order autoregression along the last axis, weighted.

    The weights come last: those of rates carry the rates' noise, which differences would magnify.
    """
    first = values[..., :1] * np.sqrt(1 - correlation**2)
    rest = values[..., 1:] - correlation * values[..., :-1]
    return np.concatenate([first, rest], axis=-1) * np.sqrt(weights)


def _raised(lines: BrokenLines, eta: Floats) -> Floats:
    # Far beneath a count the loss is nothing like a parabola, so it is taken nearer to that count.
    nearer = np.maximum(lines.y - 2 / lines.weights, lines.y / 4 + 1e-300) / 3
    return np.maximum(eta, np.log(nearer))


def linearised(lines: BrokenLines, line: Line) -> tuple[Floats, Floats]:
    """Give a response and weights for which least squares is like the loss near a line."""
    return lines.working(_raised(lines, line.eta) if lines.counts else line.eta)


def linearised_by_row(lines: BrokenLines, line: Line, designs: Floats) -> tuple[Floats, Floats]:
    """Give rows of `linearised`. A design that reaches far from the line has it at its own fit.

    That fit has the adjustment of Firth (1993), which keeps a segment through zeros finite.
    """
    y, weights = (np.tile(each, (len(designs), 1)) for each in linearised(lines, line))
    live = np.arange(len(designs))
    for step in range(_NEWTON_STEPS if lines.counts else 0):
        design, own = designs[live], weights[live]
        solved = np.linalg.inv(regular(design * own[:, None] @ design.transpose(0, 2, 1))) @ design
        fitted = ((solved @ (own * y[live])[:, :, None]) * design).sum(axis=1)
        variances, before = abs(np.sum(design * solved, axis=1)), np.log(own / lines.weights)
        eta = _raised(lines, np.clip(fitted, before - 2 * _FAR, before + 2 * _FAR))
        far = abs(eta - before) > 0.02 if step else abs(eta - before) + np.sqrt(variances) > _FAR
        target, working = lines.working(eta)
        target += np.minimum(variances * own, 1) / 2 / working
        going = far.any(axis=1)
        if not len(live := live[going]):
            break
        y[live], weights[live] = target[going], working[going]
    return y, weights


def misfit(squares: Floats | float, df: float, least: float) -> Floats:
    """Give minus twice the log likelihood at the best dispersion that is at least `least`."""
    dispersion = np.maximum(squares / df, least)
    return df * np.log(dispersion) + squares / dispersion


class Hinges:
    """The hinges at some `places`, less the straight line and the seasons, by autocorrelation.

    A set of joins is a row of `n_slots` numbers of places. An empty slot has a column of its own
    after the places, which explains nothing. With no `correlation` given, several are tried.
    """

    def __init__(
        self, lines: BrokenLines, line: Line, n_slots: int, correlation: float | None
    ) -> None:
        self.priors = _PRIORS if correlation is None else np.ones(1)
        self.correlations = correlations = (
            _CORRELATIONS if correlation is None else np.array([correlation])
        )
        stride = 1 + len(lines.allowed) // _MOST_PLACES
        self.places = np.union1d(lines.allowed[::stride], line.joins)
        self.lines, self.n_slots, size = lines, n_slots, len(self.places)
        (y, weights), x = linearised(lines, line), lines.x
        plain = np.vstack([np.ones(len(x)), x - x[0], lines.others])
        rows = np.vstack([plain, np.maximum(x - x[self.places, None], 0), y])
        self.grams = np.tile(np.eye(size + n_slots), (len(correlations), 1, 1))
        self.targets = np.zeros(self.grams.shape[:2])
        self.totals, self.volumes = np.zeros((2, len(correlations)))
        for at, tried in enumerate(correlations):
            own = whitened(rows, tried, weights)
            basis, triangle = np.linalg.qr(own[: len(plain)].T)
            own = own[len(plain) :] - own[len(plain) :] @ basis @ basis.T
            hinges = own[:-1] / np.maximum(np.linalg.norm(own[:-1], axis=1), 1e-150)[:, None]
            self.grams[at, :size, :size] = hinges @ hinges.T
            self.targets[at, :size], self.totals[at] = hinges @ own[-1], own[-1] @ own[-1]
            self.volumes[at] = 2 * np.log(abs(triangle.diagonal())).sum()
        self.volumes -= np.log(1 - correlations**2)
        self.df = len(x) - len(plain)
        self.near = np.zeros((size + n_slots, size), dtype=bool)
        self.near[:size] = abs(self.places - self.places[:, None]) < lines.gap

    def _solved(self, joins: Indices, kinds: Indices) -> tuple[Floats, Floats, Floats]:
        """Give the inverse Gram matrix, the slopes and the sum of squares of each set."""
        grams = self.grams[kinds[:, None, None], joins[:, :, None], joins[:, None]]
        inverses, targets = np.linalg.inv(regular(grams)), self.targets[kinds[:, None], joins]
        slopes = (inverses @ targets[:, :, None])[:, :, 0]
        return inverses, slopes, self.totals[kinds] - np.sum(slopes * targets, axis=1)

    def _refilled(self, joins: Indices, slot: int, kinds: Indices) -> tuple[Floats, Floats]:
        """Give the sums of squares with a slot at each place and then empty; and which may be."""
        others, size = np.delete(joins, slot, axis=1), len(self.places)
        inverses, slopes, squares = self._solved(others, kinds)
        cross = self.grams[kinds[:, None], others, :size]
        spare = 1 - np.einsum("bjp,bjp->bp", cross, inverses @ cross)
        left = self.targets[kinds, :size] - (slopes[:, None] @ cross)[:, 0]
        gains = np.pad(left**2 / np.maximum(spare, 1e-12), ((0, 0), (0, 1)))
        return squares[:, None] - gains, np.pad(~self.near[others].any(axis=1), ((0, 0), (0, 1)))

    def descents(self, fewer: Indices) -> Indices:
        """Give good rows of joins, from random ones and from the best with one join `fewer`."""
        rng, lines, count = np.random.default_rng(0), self.lines, self.n_slots
        steps = lines.gap * np.arange(count)
        drawn = np.sort(
            rng.choice(lines.allowed[: len(lines.allowed) - steps[-1]], (_STARTS, count))
        )
        drawn += steps
        starts, drawn[0, 1:] = drawn.copy(), fewer
        joins = np.searchsorted(self.places, drawn).clip(max=len(self.places) - 1)
        for slot in np.tile(np.arange(count), 3):
            squares, free = self._refilled(joins, slot, np.zeros(_STARTS, dtype=int))
            joins[:, slot] = np.argmin(np.where(free, squares, np.inf), axis=1)
        return np.unique(np.vstack([np.sort(self.places[joins]), starts[:1]]), axis=0)

    def sample(self, start: Indices, least: float, *, fixed: bool) -> Indices:
        """Draw rows of an autocorrelation's number and the joins, as many as `start` if `fixed`.

        Each is as likely as its restricted likelihood says. An empty slot has the last time.
        """
        rng, size = np.random.default_rng(0), len(self.places)
        n_slots, drawn = len(start) if fixed else self.n_slots, []
        least = max(least, 1e-11 * self.totals.max() / self.df, 1e-300)
        first = np.r_[np.searchsorted(self.places, start), size + np.arange(len(start), n_slots)]
        joins, every = np.tile(first, (_CHAINS, 1)), np.arange(len(self.priors))

        # A slope's variance grows as the cube of its segment's shortness, so that joins at the very
        # ends would rule the tails if they were not made that much less likely.
        reach = np.minimum(self.places, len(self.lines.x) - 1 - self.places) / (self.lines.gap + 1)
        costs = 0.0 if fixed else np.append(-6 * np.log(np.minimum(reach, 1)), 0)

        def choose(scores: Floats) -> Indices:
            sums = np.cumsum(np.exp((scores.min(axis=1)[:, None] - scores) / 2), axis=1)
            return np.argmax(sums > sums[:, -1:] * rng.random((_CHAINS, 1)), axis=1)

        for _ in range(_BURN_IN + _SWEEPS):
            squares = self._solved(np.repeat(joins, len(every), axis=0), np.tile(every, _CHAINS))[2]
            scores = misfit(squares.reshape(_CHAINS, -1), self.df, least)
            kinds = choose(scores + self.volumes - 2 * np.log(self.priors))
            for slot in range(n_slots):
                squares, free = self._refilled(joins, slot, kinds)
                scores = misfit(squares, self.df, least) + costs
                free[:, -1] = not fixed
                # The slots can hold one set of joins in many ways, which must not favour it.
                n_others = np.sum(joins < size, axis=1) - (joins[:, slot] < size)
                scores[:, -1] += 2 * np.log(_ODDS / size * (n_others + 1) / (n_slots - n_others))
                chosen = choose(np.where(free, scores, np.inf))
                joins[:, slot] = np.where(chosen < size, chosen, size + slot)
            times = np.append(self.places, len(self.lines.x) - 1)[joins.clip(max=size)]
            drawn.append(np.column_stack([kinds, np.sort(times)]))
        return np.vstack(drawn[_BURN_IN:])
