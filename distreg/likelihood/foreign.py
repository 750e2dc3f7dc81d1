"""From a statsmodels link, or a user's own, to the link that a fit uses.

A subclass inherits whatever it does not override, and that may no longer agree with the rest. So a
user's link is judged by what its methods give at a few points, not by its class.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from distreg.arrays import Floats
from distreg.errors import DistregError
from distreg.likelihood.links import (
    CauchyLink,
    CLogLogLink,
    Link,
    LogDerivatives,
    LogitLink,
    LogLink,
    MirroredLink,
    NegativeBinomialLink,
    PowerLink,
    ProbitLink,
    logarithm,
)

_MEANS = np.array([0.01, 0.1, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.99, 1.5, 3.0, 10.0, 1e2, 1e4, 1e6])


def _difference(function: Callable[[Floats], Floats], eta: Floats, share: float) -> Floats:
    step = share * (1e-3 + np.abs(eta))
    return (function(eta + step) - function(eta - step)) / (2 * step)


@np.errstate(all="ignore")
def _probe(link: Any) -> tuple[Floats, Floats]:
    """Give some means, with their linear predictors, at which the link and its inverse agree."""
    name = type(link).__name__
    try:
        # Two lengths, so that a link with a value for each row fails at one of them.
        link.inverse(link(_MEANS[:4]))
        eta = np.asarray(link(_MEANS), dtype=float)
        valid = np.isclose(link.inverse(eta), _MEANS, rtol=1e-6, atol=0)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise DistregError(
            f"The link {name} must map any array of means, and its inverse must map them back, "
            f"but that failed: {error}. What differs by row belongs in offset= or exposure=."
        ) from error
    if np.count_nonzero(valid) < 3:
        raise DistregError(
            f"The inverse of the link {name} does not undo it. Define both __call__ and inverse."
        )
    return _MEANS[valid], eta[valid]


@dataclass(frozen=True)
class ForeignLink(Link):
    """Any other link, through its own methods."""

    link: Any

    @property
    def means(self) -> tuple[float, float]:  # type: ignore[override]
        unit_interval = isinstance(self.link, links.Logit) and self._probed[0].max() < 1
        return (0.0, 1.0) if unit_interval else (-np.inf, np.inf)

    @cached_property
    def _probed(self) -> tuple[Floats, Floats]:
        return _probe(self.link)

    def _slope_by_deriv(self, eta: Floats) -> Floats:
        return 1 / self.link.deriv(self.link.inverse(eta))

    def _slope_by_differences(self, eta: Floats) -> Floats:
        step = 1e-5 * (1 + np.abs(eta))
        return (self.mean(eta + step) - self.mean(eta - step)) / (2 * step)

    @cached_property
    def _slope(self) -> Callable[[Floats], Floats]:
        """The derivative of the mean: the link's own, if that is the derivative of its inverse."""
        eta = self._probed[1]
        for slope in (self.link.inverse_deriv, self._slope_by_deriv):
            with suppress(TypeError, ValueError, NotImplementedError), np.errstate(all="ignore"):
                if np.allclose(slope(eta), _difference(self.mean, eta, 1e-6), rtol=1e-4, atol=0):
                    return slope
        return self._slope_by_differences

    def predictor(self, mean: Floats) -> Floats:
        if type(self.link) is links.CDFLink:
            return self.link.dbn.ppf(mean)
        eta = np.asarray(self.link(mean), dtype=float)
        # The link's own clipping would give a finite value at an end that is never reached.
        unreached = np.isin(mean, self.means) & (self.link.inverse(eta) != mean)
        rising = np.sign(self._probed[1][-1] - self._probed[1][0])
        return np.where(unreached, np.where(mean > 0, rising, -rising) * np.inf, eta)

    def mean(self, eta: Floats) -> Floats:
        return self.link.inverse(eta)

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        step, slope = 1e-5 * (1 + np.abs(eta)), self._slope
        return slope(eta), (slope(eta + step) - slope(eta - step)) / (2 * step)

    def log_mean(self, eta: Floats) -> LogDerivatives:
        return logarithm(self.mean(eta), *self.derivatives(eta))


def _by_class(link: Any) -> Link | None:
    # Probit, CLogLog and others inherit from Logit, so a link is known by who defines its inverse.
    owner = next(kind for kind in type(link).__mro__ if "inverse" in vars(kind))
    if owner is links.Power:
        return PowerLink(1 / link.power) if link.power else LogLink()
    if owner is links.NegativeBinomial:
        return NegativeBinomialLink(link.alpha)
    if owner is links.CDFLink and isinstance(link, links.Probit | links.Cauchy):
        return ProbitLink() if isinstance(link, links.Probit) else CauchyLink()
    known = {
        links.Log: LogLink(),
        links.Logit: LogitLink(),
        links.CLogLog: CLogLogLink(),
        links.LogLog: MirroredLink(CLogLogLink(), -1.0),
        links.LogC: MirroredLink(LogLink(), 1.0),
    }
    return known.get(owner)


def exact_link(link: Any) -> Link:
    """Give the tail-accurate form of a link, if it behaves as one that is known."""
    known = _by_class(link)
    replaceable = "inverse" in vars(link) or "dbn" in vars(link)
    if known and type(link).__module__ == links.__name__ and not replaceable:
        return known
    means, eta = _probe(link)
    with np.errstate(all="ignore"):
        same = known is not None and np.allclose(known.mean(eta), means, rtol=1e-6, atol=0)
    return known if known and same else ForeignLink(link)
