"""How far covariates move with time, and what that does to a monotone fit of pure noise.

A covariate that drifts can cancel any trend that the steps put in, so the two together follow
noise much further than the steps alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from distreg.arrays import Floats, Indices, Mask
from distreg.linalg.descent import Precision, Step, descend
from distreg.linalg.square_root import positive

# Numbers of stretches: enough to see a drift, and enough to hold the jumps that it brings.
COARSE, FINE = 200, 20_000
_MOST_DIRECTIONS = 50
_UNDETERMINED = 1e-9
_PRECISION = Precision(1e-8, 0.0)


class _Fit(NamedTuple):
    """Slopes with the best monotone trend beside them, whose plateaus begin at `starts`."""

    slopes: Floats
    objective: float
    gradient: Floats
    starts: Indices


@dataclass(frozen=True, eq=False)
class Drift:
    """Uncorrelated combinations of the covariates, over stretches of consecutive times.

    Attributes
    ----------
    weights
        The information of each stretch.
    means
        Each stretch's mean of each combination, whose whole information is one.
    shares
        The share of a step, placed at random, that each combination can imitate; largest first.
    moves
        For each combination, the row that makes it from the covariates.
    spread
        The Gram matrix of the centred covariates.
    """

    weights: Floats
    means: Floats
    shares: Floats
    moves: Floats
    spread: Floats

    @classmethod
    def of(cls, weights: Floats, sums: Floats, gram: Floats) -> "Drift":
        """Take the stretches' information, their sums of covariates, and the rows' Gram matrix."""
        weights, sums = weights[weights > 0], sums[weights > 0]
        centre = sums.sum(axis=0) / weights.sum()
        scales = positive(np.sqrt(gram.diagonal()))
        centred = (gram - weights.sum() * np.outer(centre, centre)) / scales / scales[:, None]
        values, vectors = np.linalg.eigh(centred)
        whiten = vectors[:, values > _UNDETERMINED] / np.sqrt(values[values > _UNDETERMINED])
        sums = (sums - np.outer(weights, centre)) / scales @ whiten
        before, running = np.cumsum(weights)[:-1], np.cumsum(sums, axis=0)[:-1]
        steps = np.sum(before * (1 - before / weights.sum())) or 1.0
        shares, turn = np.linalg.eigh(running.T @ running / steps)
        shares, turn = shares[::-1][:_MOST_DIRECTIONS], turn[:, ::-1][:, :_MOST_DIRECTIONS]
        moves, spread = (whiten @ turn).T / scales, centred * scales * scales[:, None]
        return cls(weights, sums @ turn / weights[:, None], shares, moves, spread)

    @property
    def readings(self) -> Floats:
        """For each combination, the row that gives its slope from those of the covariates."""
        return self.moves @ self.spread

    def covariates_beyond(self, share: float, terms: Indices) -> Mask:
        """Mark the main terms of the combinations that imitate more than this share of a step.

        `terms` labels the covariates. A term is marked whole, so that its coding does not matter.
        """
        moves, together = self.moves[self.shares > share].T, terms == terms[:, None]
        squares = together @ (moves * ((self.spread * together) @ moves))
        return np.any(squares >= squares.max(axis=0, initial=0.0) / 4, axis=1)

    @cached_property
    def _within(self) -> tuple[Floats, Floats]:
        """The axes of the information that lies within the stretches, and its root along each."""
        between = (self.means.T * self.weights) @ self.means
        values, axes = np.linalg.eigh(np.eye(len(between)) - between)
        return axes, np.sqrt(values.clip(0.0))

    def jumps_in_noise(self, rng: np.random.Generator) -> int:
        """Draw a flat series, and count the dimensions that a monotone trend adds to its fit."""
        weights, means, (axes, spreads) = self.weights, self.means, self._within
        identity = np.eye(means.shape[1])
        series = rng.normal(size=len(weights)) / np.sqrt(weights)
        # The rows also tell of the slopes by how they differ within a stretch.
        score = (weights * series) @ means + axes @ rng.normal(scale=spreads)

        def at(slopes: Floats) -> _Fit:
            fit = isotonic_regression(series - means @ slopes, weights=weights)
            loss = slopes @ (slopes / 2 - score) - weights @ fit.x**2 / 2
            return _Fit(slopes, loss, slopes - score + (weights * fit.x) @ means, fit.blocks[:-1])

        def hessian(fit: _Fit) -> Floats:
            totals = np.add.reduceat(means * weights[:, None], fit.starts)
            return identity - (totals.T / np.add.reduceat(weights, fit.starts)) @ totals

        def propose(fit: _Fit, _: float) -> Step[_Fit]:
            step = -np.linalg.solve(hessian(fit) + _UNDETERMINED * identity, fit.gradient)
            gain = float(-fit.gradient @ step)
            return Step(lambda t: at(fit.slopes + t * step), gain, gain, _PRECISION)

        end = descend(propose, at(score), 30, ceiling=np.inf).end
        # A jump that a covariate could make by itself adds nothing.
        n_shared = int(np.sum(np.linalg.eigvalsh(hessian(end)) < _UNDETERMINED))
        return max(len(end.starts) - 1 - n_shared, 0)
