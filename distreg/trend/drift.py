"""How far covariates move with time, and what that does to a monotone fit of pure noise.

A covariate that drifts can cancel any trend that the steps put in, so the two together follow
noise much further than the steps alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from distreg.arrays import Floats, Mask
from distreg.linalg.square_root import positive

# Numbers of stretches: enough to see a drift, and enough to hold the jumps that it brings.
COARSE, FINE = 200, 20_000
_MOST_DIRECTIONS = 50
_UNDETERMINED = 1e-9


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
    loadings
        The combinations, in terms of the standardised covariates.
    """

    weights: Floats
    means: Floats
    shares: Floats
    loadings: Floats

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
        return cls(weights, sums @ turn / weights[:, None], shares, whiten @ turn)

    def covariates_beyond(self, share: float) -> Mask:
        """Mark the main parts of the combinations that imitate more than this share of a step."""
        sizes = np.abs(self.loadings[:, self.shares > share])
        return np.any(sizes >= sizes.max(axis=0, initial=0.0) / 2, axis=1)

    def jumps_in_noise(self, rng: np.random.Generator) -> int:
        """Draw a flat series, and count the dimensions that a monotone trend adds to its fit."""
        weights, means = self.weights, self.means
        size = means.shape[1]
        series = rng.normal(size=len(weights)) / np.sqrt(weights)
        # The rows also tell of the slopes by how they differ within a stretch.
        within, axes = np.linalg.eigh(np.eye(size) - (means.T * weights) @ means)
        score = (weights * series) @ means + axes @ rng.normal(scale=np.sqrt(within.clip(0.0)))

        def fitted(slopes: Floats) -> tuple[float, Floats, Floats]:
            fit = isotonic_regression(series - means @ slopes, weights=weights)
            loss = slopes @ (slopes / 2 - score) - weights @ fit.x**2 / 2
            return loss, slopes - score + (weights * fit.x) @ means, fit.blocks[:-1]

        slopes = score
        loss, gradient, starts = fitted(slopes)
        for _ in range(30):
            totals = np.add.reduceat(means * weights[:, None], starts)
            hessian = np.eye(size) - (totals.T / np.add.reduceat(weights, starts)) @ totals
            step = -np.linalg.solve(hessian + _UNDETERMINED * np.eye(size), gradient)
            while (gain := -gradient @ step) > 1e-8:
                trial = fitted(slopes + step)
                if trial[0] <= loss - gain / 100:
                    break
                step /= 2
            else:
                break
            slopes, (loss, gradient, starts) = slopes + step, trial
        # A jump that a covariate could make by itself adds nothing.
        return max(len(starts) - 1 - int(np.sum(np.linalg.eigvalsh(hessian) < _UNDETERMINED)), 0)
