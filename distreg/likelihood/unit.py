"""One row's Bregman divergence, half its unit deviance, as a function of the linear predictor."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from distreg.arrays import Floats, Mask
from distreg.likelihood.links import TINY, Link, LogitLink, LogLink, PowerLink
from distreg.likelihood.mean import MeanModel


class UnitLoss(MeanModel):
    """The loss of one row. It is `quadratic` in least squares alone."""

    quadratic = False

    @abstractmethod
    def evaluate(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Give the divergence and its derivative in eta."""

    @abstractmethod
    def curvature(self, y: Floats, eta: Floats) -> Floats:
        """Give the second derivative in eta, which a non-canonical link can make negative."""

    def squared_pearson(self, y: Floats, eta: Floats) -> Floats:
        """Give the squared residual over the variance; zero where the fit is exact."""
        mean = self.mean(eta)
        return (y - mean) ** 2 / np.maximum(self.variance(mean), TINY**3)

    @cached_property
    def convex(self) -> bool:
        """Whether the loss is convex for every response, as seen over the whole range of means.

        The curvature is linear in the response, so the extreme responses decide.
        """
        (low, high), sizes = self.means, np.logspace(-6, 6, 49)
        means = low + sizes * (high - low) / (1 + sizes) if np.isfinite(high) else sizes
        with np.errstate(all="ignore"):
            eta = self.link.predictor(means)
            least = -1e-6 * self.information(eta)
            responses = [
                y + 0 * eta if np.isfinite(y) else np.sign(y) * 1e4 * means for y in self.responses
            ]
            return all(np.all(self.curvature(y, eta) >= least) for y in responses)

    def divergence(self, values: Floats, means: Floats) -> Floats:
        return self.evaluate(*np.broadcast_arrays(values, self.link.predictor(means)))[0]

    def separated(self, y: Floats, eta: Floats, closeness: Floats | float) -> Mask:
        """Mark rows whose mean has come within `closeness` of an end that it can never reach."""
        marked = np.zeros(len(y), dtype=bool)
        for side, end, eta_at_end in zip((1, -1), self.means, self.ends, strict=True):
            if np.isfinite(end) and np.isinf(eta_at_end):
                marked |= (side * (y - end) <= 0) & (side * (self.mean(eta) - end) <= closeness)
        return marked


class SquaredLoss(UnitLoss):
    """Constant variance: the Gaussian family."""

    responses = (-np.inf, np.inf)
    constant_variance = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.quadratic = link == PowerLink(1.0)

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def evaluate(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        if self.quadratic:
            residual = eta - y
            return residual**2 / 2, residual
        residual = self.mean(eta) - y
        return residual**2 / 2, residual * self.link.derivatives(eta)[0]

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        slope, bend = self.link.derivatives(eta)
        return slope**2 + (self.mean(eta) - y) * bend


class PositiveLoss(UnitLoss):
    """A family of non-negative responses, written to stay finite at a mean of zero."""

    @abstractmethod
    def _ratio(self, log_mean: Floats) -> tuple[Floats, Floats]:
        """Give mean / variance, and the derivative of its logarithm in log(mean)."""

    @abstractmethod
    def _divergence(self, y: Floats, log_mean: Floats) -> Floats: ...

    def evaluate(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        log_mean, first, _ = self.link.log_mean(eta)
        score = self._ratio(log_mean)[0] * first * (np.exp(log_mean) - y)
        return self._divergence(y, log_mean), score

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        log_mean, first, second = self.link.log_mean(eta)
        ratio, elasticity = self._ratio(log_mean)
        residual = np.exp(log_mean) - y
        bend = self.link.derivatives(eta)[1]
        return ratio * (elasticity * first**2 * residual + bend - y * second)

    def information(self, eta: Floats) -> Floats:
        log_mean, first, _ = self.link.log_mean(eta)
        return self._ratio(log_mean)[0] * first * (first * np.exp(log_mean))


def _box_cox(log_value: Floats, power: float) -> Floats:
    return np.expm1(power * log_value) / power if power else log_value


def _power_divergence(y: Floats, log_mean: Floats, power: float) -> Floats:
    # In log(mean / y) the large terms cancel on paper, which matters for a close fit.
    upper, is_zero = 2 - power, y == 0
    y = np.where(is_zero, 1.0, y)
    gap = log_mean - np.log(y)
    divergence = y**upper * (_box_cox(gap, upper) - _box_cox(gap, upper - 1))
    return (
        np.where(is_zero, np.exp(upper * log_mean) / upper, divergence) if upper > 0 else divergence
    )


class PowerLoss(PositiveLoss):
    """Variance mean ** power: Poisson (1), Gamma (2), inverse Gaussian (3) and Tweedie."""

    def __init__(self, link: Link, power: float) -> None:
        super().__init__(link)
        self.power = power
        self.excludes_zero = power >= 2

    def variance(self, mean: Floats) -> Floats:
        return mean**self.power

    def _ratio(self, log_mean: Floats) -> tuple[Floats, Floats]:
        exponent = 1 - self.power
        return np.exp(np.minimum(exponent * log_mean, 700)), np.asarray(exponent)

    def _divergence(self, y: Floats, log_mean: Floats) -> Floats:
        return _power_divergence(y, log_mean, self.power)


class PoissonLogLoss(PowerLoss):
    """The Poisson family with its canonical link, in fewer operations."""

    def __init__(self) -> None:
        super().__init__(LogLink(), 1.0)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def evaluate(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        score = np.exp(eta) - y
        divergence = score - y * (eta - np.log(np.maximum(y, TINY)))
        if divergence.sum() < 1e-3 * y.sum():
            divergence = self._divergence(y, eta)
        return divergence, score

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return np.exp(eta)

    def information(self, eta: Floats) -> Floats:
        return np.exp(eta)


class NegativeBinomialLoss(PositiveLoss):
    """Variance mean + alpha * mean ** 2."""

    def __init__(self, link: Link, alpha: float) -> None:
        super().__init__(link)
        self.alpha = alpha

    def variance(self, mean: Floats) -> Floats:
        return mean + self.alpha * mean**2

    def _ratio(self, log_mean: Floats) -> tuple[Floats, Floats]:
        log_excess = log_mean + np.log(self.alpha)
        return special.expit(-log_excess), -special.expit(log_excess)

    def _divergence(self, y: Floats, log_mean: Floats) -> Floats:
        size, is_zero = 1 / self.alpha, y == 0
        gap = log_mean - np.log(np.where(is_zero, 1.0, y))
        # Two forms of one expression, each free of cancellation on its side of y = size.
        small = (y + size) * np.log1p(y / (y + size) * np.expm1(gap)) - y * gap
        large = (y + size) * np.log1p(size / (y + size) * np.expm1(-gap)) + size * gap
        zero = size * np.logaddexp(0.0, log_mean - np.log(size))
        return np.where(is_zero, zero, np.where(y < size, small, large))


def _is_binary(y: Floats) -> bool:
    return not (y * (1 - y)).any()


class BinomialLoss(UnitLoss):
    """Variance mean * (1 - mean), for a proportion."""

    responses = (0.0, 1.0)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def evaluate(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        success, failure = self.link.log_mean(eta), self.link.log_complement(eta)
        if _is_binary(y):
            divergence = -y * success[0] - (1 - y) * failure[0]
        else:
            divergence = _power_divergence(y, success[0], 1) + _power_divergence(
                1 - y, failure[0], 1
            )
        return divergence, -y * success[1] - (1 - y) * failure[1]

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return -y * self.link.log_mean(eta)[2] - (1 - y) * self.link.log_complement(eta)[2]

    def information(self, eta: Floats) -> Floats:
        return -self.link.log_mean(eta)[1] * self.link.log_complement(eta)[1]

    def squared_pearson(self, y: Floats, eta: Floats) -> Floats:
        success = np.exp(self.link.log_mean(eta)[0])
        failure = np.exp(self.link.log_complement(eta)[0])
        residual = y * failure - (1 - y) * success
        return residual**2 / np.maximum(success * failure, TINY**3)


class LogisticLoss(BinomialLoss):
    """The binomial family with its canonical link, in fewer operations."""

    def __init__(self) -> None:
        super().__init__(LogitLink())

    def evaluate(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        if not _is_binary(y):
            return super().evaluate(y, eta)
        odds = np.exp(-np.abs(eta))
        surprise: Floats = (eta > 0) - y
        divergence = np.log1p(odds) + surprise * eta
        return divergence, surprise - np.where(eta > 0, odds, -odds) / (1 + odds)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return self.information(eta)

    def information(self, eta: Floats) -> Floats:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def squared_pearson(self, y: Floats, eta: Floats) -> Floats:
        if not _is_binary(y):
            return super().squared_pearson(y, eta)
        return np.exp(np.minimum(eta * (1 - 2 * y), 700))
