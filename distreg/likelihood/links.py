"""Inverse links that stay accurate in the tails, where statsmodels clips the mean."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from distreg.arrays import Floats

# Stands for zero where a mean lies on its boundary: its square and cube are still floats.
TINY = 1e-100

LogDerivatives = tuple[Floats, Floats, Floats]


class Link(ABC):
    """The mean as a function of the linear predictor eta.

    Losses are written in the logarithms of the mean and of its complement, which neither
    underflow nor cancel.
    """

    means: tuple[float, float] = (0.0, np.inf)
    # Whether eta changes with the units of the response, so that no size of it is small in itself.
    has_units = False

    @abstractmethod
    def predictor(self, mean: Floats) -> Floats:
        """Give eta for a mean."""

    @abstractmethod
    def log_mean(self, eta: Floats) -> LogDerivatives:
        """Give log(mean) and its first two derivatives."""

    def mean(self, eta: Floats) -> Floats:
        """Give the mean."""
        return np.exp(self.log_mean(eta)[0])

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """Give the first two derivatives of the mean."""
        log_mean, first, second = self.log_mean(eta)
        mean = np.exp(log_mean)
        return mean * first, mean * (second + first**2)

    def log_complement(self, eta: Floats) -> LogDerivatives:
        """Give log(1 - mean) and its first two derivatives."""
        slope, bend = self.derivatives(eta)
        return logarithm(1 - self.mean(eta), -slope, -bend)


def logarithm(value: Floats, slope: Floats, bend: Floats) -> LogDerivatives:
    """Give the logarithm of a function and its derivatives, from the function's own."""
    value = np.maximum(value, TINY)
    first = slope / value
    return np.log(value), first, bend / value - first**2


def _log_one_minus_exp(eta: Floats) -> LogDerivatives:
    slope = -np.exp(eta)
    value, first, second = logarithm(-np.expm1(eta), slope, slope)
    return np.where(eta < -1, np.log1p(np.maximum(slope, -0.5)), value), first, second


class LogLink(Link):
    """mean = exp(eta)."""

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def log_mean(self, eta: Floats) -> LogDerivatives:
        return eta, np.ones_like(eta), np.zeros_like(eta)

    def log_complement(self, eta: Floats) -> LogDerivatives:
        return _log_one_minus_exp(eta)


@dataclass(frozen=True)
class PowerLink(Link):
    """mean = eta ** exponent. The identity and the inverse allow negative means too."""

    exponent: float
    has_units = True

    @property
    def means(self) -> tuple[float, float]:  # type: ignore[override]
        return (-np.inf if abs(self.exponent) == 1 else 0.0, np.inf)

    def predictor(self, mean: Floats) -> Floats:
        return mean ** (1 / self.exponent)

    def mean(self, eta: Floats) -> Floats:
        return eta**self.exponent

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        power = self.exponent
        if power == 1:
            return np.ones_like(eta), np.zeros_like(eta)
        eta = np.where(eta == 0, TINY ** (1 / max(abs(power), 1)), eta)
        return power * eta ** (power - 1), power * (power - 1) * eta ** (power - 2)

    def log_mean(self, eta: Floats) -> LogDerivatives:
        power = self.exponent
        eta = np.maximum(eta, TINY ** (1 / max(abs(power), 1)))
        return power * np.log(eta), power / eta, -power / eta**2


@dataclass(frozen=True)
class NegativeBinomialLink(Link):
    """The canonical link of the negative binomial, for eta < 0."""

    alpha: float

    def predictor(self, mean: Floats) -> Floats:
        return -np.log1p(1 / (self.alpha * mean))

    def log_mean(self, eta: Floats) -> LogDerivatives:
        value, first, second = _log_one_minus_exp(eta)
        return eta - value - np.log(self.alpha), 1 - first, -second


class SymmetricLink(Link):
    """The inverse link is a distribution function that is symmetric about zero."""

    means = (0.0, 1.0)

    def log_complement(self, eta: Floats) -> LogDerivatives:
        value, first, second = self.log_mean(-eta)
        return value, -first, second


class LogitLink(SymmetricLink):
    """The logistic distribution function."""

    def predictor(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def log_mean(self, eta: Floats) -> LogDerivatives:
        complement = special.expit(-eta)
        return special.log_expit(eta), complement, -complement * special.expit(eta)


class ProbitLink(SymmetricLink):
    """The normal distribution function."""

    def predictor(self, mean: Floats) -> Floats:
        return special.ndtri(mean)

    def log_mean(self, eta: Floats) -> LogDerivatives:
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        return special.log_ndtr(eta), hazard, -hazard * (eta + hazard)


class CauchyLink(SymmetricLink):
    """The Cauchy distribution function."""

    def predictor(self, mean: Floats) -> Floats:
        inside = np.tan(np.pi * (mean - 0.5))
        return np.where(mean <= 0, -np.inf, np.where(mean >= 1, np.inf, inside))

    def log_mean(self, eta: Floats) -> LogDerivatives:
        density = 1 / (np.pi * (1 + eta**2))
        tail = np.arctan2(1, np.abs(eta)) / np.pi
        mean = np.where(eta < 0, tail, 1 - tail)
        value, first, second = logarithm(mean, density, -2 * np.pi * eta * density**2)
        return np.where(eta < 0, value, np.log1p(-tail)), first, second


class CLogLogLink(Link):
    """mean = 1 - exp(-exp(eta))."""

    means = (0.0, 1.0)

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def log_mean(self, eta: Floats) -> LogDerivatives:
        rate = np.exp(np.minimum(eta, 6.5))
        first = 1 / special.exprel(rate)
        value = np.where(
            eta < 0, eta + np.log(special.exprel(-rate)), np.log1p(-np.exp(-np.maximum(rate, 1)))
        )
        return value, first, first * np.where(eta < -18, -rate / 2, 1 - rate - first)

    def log_complement(self, eta: Floats) -> LogDerivatives:
        value = -np.exp(np.minimum(eta, 500))
        return value, value, value


@dataclass(frozen=True)
class MirroredLink(Link):
    """mean = 1 - other.mean(sign * eta), as log-log is to complementary log-log."""

    other: Link
    sign: float
    means = (0.0, 1.0)

    def predictor(self, mean: Floats) -> Floats:
        return self.sign * self.other.predictor(1 - mean)

    def log_mean(self, eta: Floats) -> LogDerivatives:
        value, first, second = self.other.log_complement(self.sign * eta)
        return value, self.sign * first, second

    def log_complement(self, eta: Floats) -> LogDerivatives:
        value, first, second = self.other.log_mean(self.sign * eta)
        return value, self.sign * first, second
