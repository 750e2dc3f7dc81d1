"""What a family computes on one Sample of rows. `Loss` adds these up over all parts."""

import copy
from typing import Any, Literal

import numpy as np
from statsmodels.genmod import families

from distreg.arrays import Floats, Indices, Mask
from distreg.design.matrices.base import Design
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.likelihood import passes
from distreg.likelihood.foreign import exact_link
from distreg.likelihood.links import LogitLink, LogLink
from distreg.likelihood.unit import (
    BinomialLoss,
    LogisticLoss,
    NegativeBinomialLoss,
    PoissonLogLoss,
    PowerLoss,
    SquaredLoss,
    UnitLoss,
)

Curvature = Literal["observed", "expected", "prior"]
Residual = Literal["response", "pearson", "deviance"]

PARAMETERS = {"NegativeBinomial": "alpha", "Tweedie": "var_power"}
# A linear predictor is on the boundary within these shares of its size, and of that of its terms.
_BOUNDARY_ROUNDING, _TERM_ROUNDING = 1e-11, 1e-13


class Likelihood:
    """A family and a link.

    Attributes
    ----------
    family
        A private copy of the user's family object.
    fixed_scale
        Whether the dispersion is one unless the user asks for an estimate.
    n_predictors
        How many linear predictors a row has.
    estimates
        Whether a fit is to estimate the family's own parameter, starting from its present value.
    """

    n_predictors = 1
    estimates = False

    def __init__(self, family: Any, unit: UnitLoss, name: str, *, fixed_scale: bool) -> None:
        self.family, self.unit, self.name, self.fixed_scale = family, unit, name, fixed_scale

    @property
    def link_name(self) -> str:
        """The link, as statsmodels prints it."""
        return type(self.family.link).__name__

    @property
    def parameter_name(self) -> str | None:
        """The name of the family's own parameter, if it has one."""
        return PARAMETERS.get(self.name)

    @property
    def parameter(self) -> float:
        """The value of that parameter."""
        return float(getattr(self.family, PARAMETERS[self.name]))

    @property
    def distribution(self) -> Any:
        """The family whose formulas apply: Poisson's for a negative binomial with no excess."""
        if self.parameter_name == "alpha" and self.parameter == 0:
            return families.Poisson(self.family.link, check_link=False)
        return self.family

    @property
    def logarithmic(self) -> bool:
        """Whether the link is the logarithm, under which an exposure is an offset."""
        return isinstance(self.unit.link, LogLink)

    @property
    def profiles_scale(self) -> bool:
        """Whether the log-likelihood is the greatest over all dispersions, as in least squares."""
        return isinstance(self.family, families.Gaussian) and self.unit.constant_curvature

    def held(self) -> "Likelihood":
        """Give the likelihood with its family's own parameter fixed where it is."""
        held = copy.copy(self)
        held.estimates = False
        return held

    def check_response(self, sample: Sample, name: str) -> None:
        """Raise a DistregError unless every response lies in the family's range."""
        y, (low, high) = sample.response, self.unit.responses
        if sample.trials is not None and high != 1:
            raise DistregError(
                f"The response {name!r} has two columns, which only Binomial reads, as successes "
                f"and failures. Give the {self.name} family one column."
            )
        outside = (y <= low if self.unit.excludes_zero else y < low) | (y > high)
        if not outside.any():
            return
        if high == 1:
            remedy = "between 0 and 1. For counts, write 'successes + failures ~ ...'"
        else:
            allowed = "above 0" if self.unit.excludes_zero else "of 0 or more"
            remedy = f"{allowed}. Correct those rows or choose another family"
        first = int(outside.argmax())
        raise DistregError(
            f"The response {name!r} is outside the range of the {self.name} family in "
            f"{outside.sum():,} row(s), such as {y[first]:g} in row {sample.index[first]}. "
            f"It needs values {remedy}."
        )

    def take_columns(self, columns: Indices) -> tuple["Likelihood", Indices]:
        """Give the likelihood of some coefficients, and the columns of the design that it reads."""
        return self, columns

    def intercept_only(self) -> "Likelihood":
        """Give the likelihood for a design of one column."""
        return self

    def linear(self, design: Design, params: Floats) -> Floats:
        """Give the linear predictor of any rows, without an offset."""
        return design.matvec(params)

    def predictor(self, sample: Sample, params: Floats) -> Floats:
        """Give the linear predictor, with rounding at the edge of its domain removed."""
        eta = passes.linear_predictor(sample, params)
        if not self.unit.bounded:
            return eta
        inside = np.clip(eta, *self.unit.domain)
        return np.where(np.abs(eta - inside) <= self.boundary_rounding(sample, params), inside, eta)

    def boundary_rounding(self, sample: Sample, params: Floats) -> float:
        """Give how far a linear predictor may lie from the boundary and still be on it."""
        sizes = np.abs(sample.design.matvec(np.column_stack([params, np.abs(params)])))
        return float(sizes.max(axis=0, initial=0.0) @ (_BOUNDARY_ROUNDING, _TERM_ROUNDING))

    def may_touch(self, sample: Sample, end: int) -> Mask:
        """Mark the rows whose loss is finite at one end of the range of means."""
        return sample.response == self.unit.means[end]

    def evaluate(self, sample: Sample, params: Floats) -> tuple[float, Floats]:
        """Give the weighted sum of divergences, infinite at an invalid mean, and its gradient."""
        with np.errstate(all="ignore"):
            if passes.is_long(sample) and not self.unit.bounded:
                return passes.evaluate_in_runs(sample, self.unit, params)
            eta = self.predictor(sample, params)
            if self.unit.bounded and not self._valid(sample, eta):
                return np.inf, np.zeros_like(params)
            divergence, score = self.unit.evaluate(sample.response, eta)
            return float(sample.weights @ divergence), sample.design.rmatvec(sample.weights * score)

    def _valid(self, sample: Sample, eta: Floats) -> bool:
        low, high = self.unit.domain
        valid = (eta > low) & (eta < high)
        for end, eta_at_end in enumerate(self.unit.ends):
            valid |= (eta == eta_at_end) & self.may_touch(sample, end)
        return bool(valid.all())

    def scores(self, sample: Sample, params: Floats) -> tuple[Design, Floats]:
        """Give a design and values such that row i's gradient is ``values[i] * design[i]``."""
        with np.errstate(all="ignore"):
            score = self.unit.evaluate(sample.response, self.predictor(sample, params))[1]
        return sample.design, sample.weights * score

    def curvature(
        self, sample: Sample, params: Floats, kind: Curvature, closeness: float | None = None
    ) -> tuple[Design, Floats]:
        """Give a design and weights whose Gram matrix is the Hessian of `evaluate`.

        The expected Hessian leaves out rows on the boundary, where it is infinite. The prior one
        ignores the fit, and so shows what the design alone determines. With `closeness`, rows
        that are `separated` are left out too.
        """
        if closeness is not None:
            design, weights = self.curvature(sample, params, kind)
            return design, np.where(self.separated(sample, params, closeness), 0.0, weights)
        if kind == "prior" or self.unit.constant_curvature:
            return sample.design, sample.weights
        eta = self.predictor(sample, params)
        if kind == "observed":
            return sample.design, sample.weights * self.unit.curvature(sample.response, eta)
        weights = sample.weights * self.unit.information(eta)
        if self.unit.bounded:
            weights[self.on_boundary(sample, params)] = 0.0
        return sample.design, weights

    def on_boundary(self, sample: Sample, params: Floats) -> Mask:
        """Mark the rows whose mean lies at an end of its range that the link can reach."""
        eta, rounding = sample.linear_predictor(params), self.boundary_rounding(sample, params)
        marked = np.zeros(len(eta), dtype=bool)
        for end, eta_at_end in enumerate(self.unit.ends):
            marked |= (np.abs(eta - eta_at_end) <= rounding) & self.may_touch(sample, end)
        return marked

    def separated(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        """Mark the rows that only an infinite linear predictor would fit better."""
        eta = self.predictor(sample, params)
        return self.unit.separated(sample.response, eta, closeness / sample.weights)

    def mean(self, eta: Floats) -> Floats:
        """Give the mean for a linear predictor."""
        return self.unit.mean(eta)

    def divergences(self, sample: Sample, params: Floats) -> Floats:
        """Give each row's divergence, before weights."""
        with np.errstate(all="ignore"):
            divergence = self.unit.evaluate(sample.response, self.predictor(sample, params))[0]
        return np.maximum(divergence, 0.0)

    def residuals(self, sample: Sample, params: Floats, kind: Residual) -> Floats:
        """Give each row's residual, weighted as statsmodels weights it."""
        y, eta = sample.response, self.predictor(sample, params)
        residual = y - self.mean(eta)
        if kind == "response":
            return residual if sample.trials is None else residual * sample.trials
        if kind == "pearson":
            squares = self.unit.squared_pearson(y, eta)
        else:
            squares = 2 * self.divergences(sample, params)
        for weights in (sample.var_weights, sample.trials):
            squares = squares if weights is None else np.where(weights == 0, 0.0, squares * weights)
        return np.sign(residual) * np.sqrt(squares)

    def pearson_chi2(self, sample: Sample, params: Floats) -> float:
        """Give the weighted sum of squared Pearson residuals."""
        squares = self.unit.squared_pearson(sample.response, self.predictor(sample, params))
        return float(sample.weights @ squares)

    def saturated_loglike(self, sample: Sample, scale: float) -> float:
        """Give the log-likelihood of a perfect fit, from which the deviance is measured."""
        y = sample.response
        # A zero is certain under a mean of zero, and statsmodels would take its logarithm.
        kept = y != 0 if self.unit.responses[0] == 0 else np.ones(len(y), dtype=bool)
        if not kept.any():
            return 0.0

        def column(values: Floats | None) -> Floats:
            return np.ones(kept.sum()) if values is None else values[kept]

        family = copy.copy(self.distribution)
        family.n = column(sample.trials)
        y = y[kept]
        with np.errstate(all="ignore"):
            loglike = family.loglike_obs(y, y, column(sample.var_weights), scale)
        return float(np.sum(column(sample.freq_weights) * loglike))

    def loglike_scale(self, scale: float, deviance: float, n_obs: float) -> float:
        """Give the dispersion at which statsmodels evaluates the log-likelihood."""
        if self.profiles_scale:
            return deviance / n_obs
        return 1.0 if isinstance(self.family, families.Binomial) else scale


def unit_loss(variance: Any, link: Any) -> UnitLoss:
    """Give the loss of a statsmodels variance function and link."""
    exact, functions = exact_link(link), families.varfuncs
    if isinstance(variance, functions.Binomial):
        return LogisticLoss() if isinstance(exact, LogitLink) else BinomialLoss(exact)
    if isinstance(variance, functions.NegativeBinomial):
        if not 0 < variance.alpha < np.inf:
            raise DistregError(
                f"NegativeBinomial needs a positive alpha, not {variance.alpha}. "
                "For alpha = 0 use Poisson."
            )
        return NegativeBinomialLoss(exact, variance.alpha)
    power = variance.power if isinstance(variance, functions.Power) else 0.0
    if power == 0:
        return SquaredLoss(exact)
    if power == 1 and isinstance(exact, LogLink):
        return PoissonLogLoss()
    return PowerLoss(exact, power)
