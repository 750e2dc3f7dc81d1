"""How a row's mean depends on its linear predictor, and its variance on that mean."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from distreg.arrays import EPS, Floats, Mask
from distreg.design.sample import Sample
from distreg.likelihood.links import TINY, Link, LogLink

# A mean whose optimum is infinite stops this near its end, unless that is farther than _FARTHEST.
NEARLY, _FARTHEST = 1e-15, 1e7

# A linear predictor is on the boundary within these shares of its size, and of that of its terms.
_BOUNDARY_ROUNDING, _TERM_ROUNDING = 1e-11, 1e-13


def boundary_rounding(sample: Sample, params: Floats) -> float:
    """Give how far a linear predictor may lie from the boundary and still be on it."""
    sizes = np.abs(sample.design.matvec(np.column_stack([params, np.abs(params)])))
    return float(sizes.max(axis=0, initial=0.0) @ (_BOUNDARY_ROUNDING, _TERM_ROUNDING))


class MeanModel(ABC):
    """A link with a variance function.

    Attributes
    ----------
    responses
        The closed range of the response, which is also the range of the mean.
    excludes_zero
        True where a response must be strictly positive.
    constant_variance
        True where the variance does not depend on the mean.
    """

    responses: tuple[float, float] = (0.0, np.inf)
    excludes_zero = False
    constant_variance = False

    def __init__(self, link: Link) -> None:
        self.link = link

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """Give the variance function."""

    @abstractmethod
    def divergence(self, values: Floats, means: Floats) -> Floats:
        """Give the Bregman divergence that the variance function defines, for valid means."""

    def clipped_divergence(self, values: Floats, means: Floats) -> Floats:
        """Give the divergence of values from means, taking both to the nearest in their range."""
        low, high = self.means
        inside = np.clip(means, low + TINY**0.5, high - EPS)
        with np.errstate(all="ignore"):
            return self.divergence(np.clip(values, low, high), inside)

    def information(self, eta: Floats) -> Floats:
        """Give a row's Fisher information about its linear predictor."""
        slope = self.link.derivatives(eta)[0]
        return slope * (slope / np.maximum(self.variance(self.mean(eta)), TINY**3))

    def mean(self, eta: Floats) -> Floats:
        """Give the mean."""
        return self.link.mean(eta)

    @cached_property
    def means(self) -> tuple[float, float]:
        """The range of means that both the family and the link allow."""
        low, high = self.link.means
        return max(low, self.responses[0]), min(high, self.responses[1])

    @cached_property
    def ends(self) -> Floats:
        """The linear predictors at the two ends of `means`."""
        if self.means == (-np.inf, np.inf):
            return np.array(self.means)
        with np.errstate(all="ignore"):
            return self.link.predictor(np.array(self.means)) + 0.0

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The interval of linear predictors that give a valid mean."""
        return float(self.ends.min()), float(self.ends.max())

    @cached_property
    def bounded(self) -> bool:
        """Whether some linear predictors give an invalid mean."""
        return bool(np.isfinite(self.ends).any())

    @cached_property
    def increasing(self) -> bool:
        """Whether the mean rises with the linear predictor."""
        with np.errstate(all="ignore"):
            low, high = self.link.predictor(np.array([0.25, 0.75]))
        return bool(low < high)

    def on_boundary(self, sample: Sample, params: Floats) -> Mask:
        """Mark the rows whose mean and response lie at an end of the range, if it is finite."""
        eta, rounding = sample.linear_predictor(params), boundary_rounding(sample, params)
        marked = np.zeros(len(eta), dtype=bool)
        for mean, eta_at_end in zip(self.means, self.ends, strict=True):
            marked |= (np.abs(eta - eta_at_end) <= rounding) & (sample.response == mean)
        return marked

    def starting_predictor(self, y: Floats, middle: float) -> Floats:
        """Give the linear predictor of a valid mean halfway between each response and `middle`."""
        low, high = self.means
        if np.isfinite(high):
            mean = (np.clip(y, low, high) + np.clip(middle, 0.02 * high, 0.98 * high)) / 2
        elif np.isfinite(low):
            mean = (np.maximum(y, low) + (abs(middle) or 0.1)) / 2
        else:
            mean = (y + middle) / 2
            mean = np.where(mean == 0, 1.0, mean)
        return self.link.predictor(mean)

    def usual_predictor(self, middle: float) -> Floats:
        """Give, as an array of one item, the linear predictor of a valid mean near `middle`."""
        return self.starting_predictor(np.array([middle]), middle)

    @np.errstate(all="ignore")
    def far_predictor(self, end: int, means: Floats) -> float:
        """Give a linear predictor that stands for one end of the range, beyond some other means."""
        if np.isfinite(self.ends[end]):
            return float(self.ends[end])
        gap = NEARLY * (means.min(initial=1.0) if self.means[1] > 1 else 1.0)
        eta = self.link.predictor(np.array([self.means[end] + (-gap if end else gap)]))[0]
        eta = np.clip(eta, -_FARTHEST, _FARTHEST)
        # A Tweedie loss falls far more slowly than the mean.
        while -300 < eta < -1 and isinstance(self.link, LogLink):
            if self.divergence(np.array([self.means[end]]), np.exp([eta]))[0] <= 10 * gap:
                break
            eta *= 2
        return float(eta)
