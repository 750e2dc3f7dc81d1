"""Quasi-likelihood: a variance function and a link, with no distribution behind them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod.families import links, varfuncs

from distreg.arrays import Floats
from distreg.design.sample import Sample
from distreg.errors import DistregError, suggest
from distreg.likelihood.base import Sampler
from distreg.likelihood.foreign import exact_link
from distreg.likelihood.glm import GLMLikelihood, unit_loss
from distreg.likelihood.links import Link
from distreg.likelihood.simulation import cannot_draw
from distreg.likelihood.unit import UnitLoss

_NAMED = {
    "constant": varfuncs.constant,
    "mu": varfuncs.mu,
    "mu^2": varfuncs.mu_squared,
    "mu^3": varfuncs.mu_cubed,
    "mu(1-mu)": varfuncs.binary,
}
_CLOSED_FORM = (
    varfuncs.VarianceFunction,
    varfuncs.Power,
    varfuncs.Binomial,
    varfuncs.NegativeBinomial,
)

# The tanh-sinh rule on (0, 1), which copes with a variance that vanishes at an end.
_STEP = 1 / 12
_GRID = np.arange(-54, 55) * _STEP
_NODES, _RESTS = (special.expit(sign * np.pi * np.sinh(_GRID)) for sign in (1, -1))
_WEIGHTS = _STEP * np.pi * np.cosh(_GRID) * _NODES * _RESTS


class QuasiFamily:
    """Holds a checked variance function and link."""

    def __init__(self, variance: Any = "constant", link: Any = None) -> None:
        self._label = getattr(variance, "__name__", None) or type(variance).__name__
        if isinstance(variance, str):
            name = variance.replace(" ", "").replace("**", "^").replace("*", "")
            if name not in _NAMED:
                raise DistregError(f"There is no variance {variance!r}. {suggest(name, _NAMED)}")
            self._label, variance = repr(name), _NAMED[name]
        elif isinstance(variance, int | float) and np.isfinite(variance):
            self._label, variance = repr(variance), varfuncs.Power(float(variance))
        if not callable(variance) or isinstance(variance, type):
            raise DistregError(
                f"variance must be a name such as 'mu', a power, or a function of the mean, not "
                f"{variance!r}."
            )
        if link is None:
            defaults = {varfuncs.VarianceFunction: links.Identity, varfuncs.Binomial: links.Logit}
            link = defaults.get(type(variance), links.Log)()
        if not isinstance(link, links.Link):
            raise DistregError(f"link must be a link object, such as links.Log(), not {link!r}.")
        try:
            variance(np.array([0.25, 0.5]))
        except (TypeError, ValueError) as error:
            raise DistregError(
                f"The variance function must take an array of means, so use NumPy in it: {error}"
            ) from error
        self.variance, self.link = variance, link

    def __repr__(self) -> str:
        return f"Quasi({self._label}, {type(self.link).__name__}())"


class IntegratedLoss(UnitLoss):
    """Any variance function; the divergence is the integral of ``(t - y) / variance(t)``."""

    def __init__(self, link: Link, function: Callable[[Floats], Any]) -> None:
        super().__init__(link)
        self.function, self.responses = function, link.means

    def variance(self, mean: Floats) -> Floats:
        return np.broadcast_to(np.asarray(self.function(mean), dtype=float), mean.shape)

    @np.errstate(all="ignore")
    def evaluate(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean, total = self.mean(eta), np.zeros(len(y))
        for node, rest, weight in zip(_NODES, _RESTS, _WEIGHTS, strict=True):
            between = rest * y + node * mean
            total += np.where(between == y, 0.0, weight * node / self.variance(between))
        variance = self.variance(mean)
        divergence = np.where((variance > 0) & (total >= 0), (mean - y) ** 2 * total, np.inf)
        return divergence, (mean - y) * self.link.derivatives(eta)[0] / variance

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        def gain(eta: Floats) -> Floats:
            return self.link.derivatives(eta)[0] / self.variance(self.mean(eta))

        step = 1e-5 * (np.abs(eta) if self.bounded else 1.0)
        with np.errstate(all="ignore"):
            change = np.nan_to_num(
                (gain(eta + step) - gain(eta - step)) / (2 * step), posinf=0, neginf=0
            )
        return self.information(eta) + (self.mean(eta) - y) * change

    def has_finite_divergence(self, y: Floats, middle: float) -> Any:
        """Mark the responses at which the integral converges and the variance is not negative."""
        with np.errstate(all="ignore"):
            near, nearer = (
                share**2 / self.variance(y + share * (middle - y)) for share in (1e-6, 1e-12)
            )
        return (near > 0) & (nearer >= 0) & (nearer < near / 2)


class QuasiLikelihood(GLMLikelihood):
    """Has a deviance and an estimated dispersion, but no log-likelihood."""

    def __init__(self, family: QuasiFamily, *, fixed_scale: bool = False) -> None:
        if type(family.variance) in _CLOSED_FORM and np.all(getattr(family.variance, "n", 1) == 1):
            unit = unit_loss(family.variance, family.link)
        else:
            unit = IntegratedLoss(exact_link(family.link), family.variance)
        super().__init__(family, unit, "Quasi", fixed_scale=fixed_scale)

    def check_response(self, sample: Sample, name: str) -> None:
        super().check_response(sample, name)
        y = sample.response
        if isinstance(self.unit, IntegratedLoss) and np.ptp(y):
            finite = self.unit.has_finite_divergence(y, y.mean())
            if not finite.all():
                raise DistregError(
                    f"With this variance function the deviance is not finite at {name!r} = "
                    f"{y[finite.argmin()]:g}. The variance must be positive there, or vanish more "
                    "slowly than a square. Change it, or move such responses inward."
                )

    def saturated_loglike(self, sample: Sample, scale: float) -> float:
        return np.nan

    def sampler(self, sample: Sample, params: Floats, scale: float) -> Sampler:
        cannot_draw("A Quasi family has no distribution")

    def statsmodels_family(self) -> None:
        return None
