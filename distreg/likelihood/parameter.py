"""The maximum likelihood estimate of a family's own parameter, given the means.

The negative binomial's alpha and Tweedie's power are orthogonal to the means (Cox and Reid 1987).
So estimating the two in turn converges in a few rounds, and an interval for the parameter can take
the means as known. Tweedie's dispersion is profiled out (Dunn and Smyth 2005).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.optimize import brentq, minimize_scalar

from distreg.arrays import Floats
from distreg.likelihood.base import Likelihood
from distreg.likelihood.loss import Loss

_POWERS = (1.01, 1.99)
_GREATEST_ALPHA = 1e5
# An alpha that raises the log-likelihood by less than this is rounding, and counts as zero.
_NO_GAIN = 1e-4
_HOPELESS = -1e100


@dataclass(frozen=True, eq=False)
class ParameterProfile:
    """The log-likelihood of the parameter that a loss's family estimates, at some coefficients."""

    loss: Loss
    params: Floats

    @cached_property
    def _is_alpha(self) -> bool:
        return self.loss.likelihood.parameter_name == "alpha"

    @cached_property
    def _range(self) -> tuple[float, float]:
        least = 1e-5 / max(self.loss.totals.mean_response, 1.0)
        return (least, _GREATEST_ALPHA) if self._is_alpha else _POWERS

    def loglike(self, value: float) -> float:
        """Give the log-likelihood at a value of the parameter."""
        rows, likelihood = self.loss.rows, self.loss.likelihood.with_parameter(value)
        half_deviance = rows.sum(likelihood.evaluate, self.params)[0]

        def at(log_scale: float) -> float:
            scale = np.exp(log_scale)
            found = rows.sum(likelihood.saturated_loglike, scale) - half_deviance / scale
            return float(found) if np.isfinite(found) else _HOPELESS

        if self._is_alpha or not half_deviance > 0:
            return at(0.0)
        # The mean deviance is the saddlepoint approximation to the dispersion.
        guess = np.log(2 * half_deviance / self.loss.totals.n_obs)
        bounds, options = (guess - 3, guess + 10), {"xatol": 1e-6}
        return -minimize_scalar(lambda x: -at(x), bounds=bounds, options=options).fun

    def maximum(self) -> tuple[float, float]:
        """Give the estimate, and its log-likelihood."""
        found = minimize_scalar(
            lambda log_value: -self.loglike(np.exp(log_value)),
            bounds=np.log(self._range),
            options={"xatol": 1e-7 if self._is_alpha else 1e-5},
        )
        value, best = float(np.exp(found.x)), -float(found.fun)
        if self._is_alpha:
            poisson = self.loglike(0.0)
            return (0.0, poisson) if best < poisson + _NO_GAIN else (value, best)
        return next((end for end in _POWERS if abs(end - value) < 1e-4), value), best

    def limits(self, estimate: float, alpha: float) -> tuple[float, float]:
        """Give the values that the likelihood ratio does not reject, within the range."""
        cutoff = self.loglike(estimate) - special.chdtri(1, alpha) / 2

        def limit(end: float, beyond: float) -> float:
            inner = max(estimate, self._range[0])
            if self.loglike(end) >= cutoff:
                return beyond
            if self.loglike(inner) <= cutoff:
                return inner
            ends = np.log([inner, end])
            return float(
                np.exp(brentq(lambda x: self.loglike(np.exp(x)) - cutoff, *ends, xtol=1e-6))
            )

        beyond = (0.0, np.inf) if self._is_alpha else (1.0, 2.0)
        return limit(self._range[0], beyond[0]), limit(self._range[1], beyond[1])


def is_at_end(likelihood: Likelihood) -> bool:
    """Tell whether the family's own parameter was estimated at an end of its range."""
    return likelihood.estimates and likelihood.parameter in (0, *_POWERS)
