"""The likelihood of a family with a link (McCullagh and Nelder 1989)."""

import copy
from typing import Any

import numpy as np
from statsmodels.genmod import families

from distreg.arrays import Floats, Mask
from distreg.design.matrices.base import Design
from distreg.design.sample import Rows, Sample
from distreg.errors import DistregError
from distreg.likelihood import passes
from distreg.likelihood.base import Curvature, Likelihood, Residual, Sampler
from distreg.likelihood.foreign import exact_link
from distreg.likelihood.links import CLogLogLink, LogitLink, LogLink
from distreg.likelihood.mean import boundary_rounding
from distreg.likelihood.simulation import check_dispersion, sampler_of, thin_events, thin_trials
from distreg.likelihood.unit import (
    BinomialLoss,
    LogisticLoss,
    NegativeBinomialLoss,
    PoissonLogLoss,
    PowerLoss,
    SquaredLoss,
    UnitLoss,
)

PARAMETERS = {"NegativeBinomial": "alpha", "Tweedie": "var_power"}

_RESPONSE_KINDS: dict[str, Any] = {
    "Poisson": "count",
    "NegativeBinomial": "count",
    "Binomial": "proportion",
}
_RATIO_NAMES = {LogLink: "ratio", LogitLink: "odds ratio", CLogLogLink: "hazard ratio"}


class GLMLikelihood(Likelihood):
    """The weighted sum of a `unit` loss over the rows."""

    independent_rows = single_index = True

    def __init__(self, family: Any, unit: UnitLoss, name: str, *, fixed_scale: bool) -> None:
        self.family, self.name, self.fixed_scale = family, name, fixed_scale
        self.unit = self.mean_model = unit
        self.quadratic, self.bounded = unit.quadratic, unit.bounded
        self.separable = bool(np.isfinite(unit.means[0]) and not unit.excludes_zero)
        self.profiles_scale = isinstance(family, families.Gaussian) and unit.quadratic
        self.parameter_name, self.response_kind = PARAMETERS.get(name), _RESPONSE_KINDS.get(name)
        self.link_name, self.logarithmic = type(family.link).__name__, type(unit.link) is LogLink
        self.ratio_name = _RATIO_NAMES.get(type(unit.link))
        if self.logarithmic and self.response_kind == "proportion":
            self.ratio_name = "relative risk"

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.unit.convex

    def statsmodels_family(self) -> Any:
        if self.parameter_name == "alpha" and self.parameter == 0:
            return families.Poisson(self.family.link, check_link=False)
        return self.family

    def intercepts(self, rows: Rows, mean_response: float, mean_offset: float) -> Floats:
        return self.unit.usual_predictor(mean_response) - mean_offset

    def starting_model(self, mean_response: float) -> Likelihood:
        return self if self.quadratic else _LeastSquares(self, mean_response)

    @np.errstate(all="ignore")
    def usual_row(self, mean_response: float) -> tuple[float, float]:
        unit, eta = self.unit, self.unit.usual_predictor(mean_response)
        return float(unit.information(eta)[0]), float(unit.variance(unit.mean(eta))[0])

    def check_response(self, sample: Sample, name: str) -> None:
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

    def predictor(self, sample: Sample, params: Floats) -> Floats:
        """Give the linear predictor, with rounding at the edge of its domain removed."""
        eta = passes.linear_predictor(sample, params)
        if not self.unit.bounded:
            return eta
        inside = np.clip(eta, *self.unit.domain)
        return np.where(np.abs(eta - inside) <= boundary_rounding(sample, params), inside, eta)

    def evaluate(self, sample: Sample, params: Floats) -> tuple[float, Floats]:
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
            valid |= (eta == eta_at_end) & (sample.response == self.unit.means[end])
        return bool(valid.all())

    def scores(self, sample: Sample, params: Floats) -> tuple[Design, Floats]:
        with np.errstate(all="ignore"):
            score = self.unit.evaluate(sample.response, self.predictor(sample, params))[1]
        return sample.design, sample.weights * score

    def curvature(
        self, sample: Sample, params: Floats, kind: Curvature, closeness: float | None = None
    ) -> tuple[Design, Floats]:
        """Give the Hessian. The expected one leaves out rows on the boundary."""
        if closeness is not None:
            design, weights = self.curvature(sample, params, kind)
            return design, np.where(self.separated(sample, params, closeness), 0.0, weights)
        if kind == "prior" or self.unit.quadratic:
            return sample.design, sample.weights
        eta = self.predictor(sample, params)
        if kind == "observed":
            return sample.design, sample.weights * self.unit.curvature(sample.response, eta)
        weights = sample.weights * self.unit.information(eta)
        if self.unit.bounded:
            weights[self.unit.on_boundary(sample, params)] = 0.0
        return sample.design, weights

    def separated(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        eta = self.predictor(sample, params)
        return self.unit.separated(sample.response, eta, closeness / sample.weights)

    def certain(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        y, eta = sample.response, self.predictor(sample, params)
        marks = self.unit.separated(y, eta, closeness / sample.weights)
        if self.unit.bounded:
            marks |= self.unit.on_boundary(sample, params)
        return marks & np.isin(y, self.unit.responses)

    def mean(self, eta: Floats) -> Floats:
        return self.unit.mean(eta)

    def divergences(self, sample: Sample, params: Floats) -> Floats:
        with np.errstate(all="ignore"):
            divergence = self.unit.evaluate(sample.response, self.predictor(sample, params))[0]
        return np.maximum(divergence, 0.0)

    def residuals(self, sample: Sample, params: Floats, kind: Residual) -> Floats:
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
        squares = self.unit.squared_pearson(sample.response, self.predictor(sample, params))
        return float(sample.weights @ squares)

    def saturated_loglike(self, sample: Sample, scale: float) -> float:
        y = sample.response
        # A zero is certain under a mean of zero, and statsmodels would take its logarithm.
        kept = y != 0 if self.unit.responses[0] == 0 else np.ones(len(y), dtype=bool)
        if not kept.any():
            return 0.0

        def column(values: Floats | None) -> Floats:
            return np.ones(kept.sum()) if values is None else values[kept]

        family = copy.copy(self.statsmodels_family())
        family.n = column(sample.trials)
        y = y[kept]
        with np.errstate(all="ignore"):
            loglike = family.loglike_obs(y, y, column(sample.var_weights), scale)
        return float(np.sum(column(sample.freq_weights) * loglike))

    def loglike_scale(self, scale: float, deviance: float, n_obs: float) -> float:
        if self.profiles_scale:
            return deviance / n_obs
        return 1.0 if isinstance(self.family, families.Binomial) else scale

    def held_out_deviances(self, training: Sample, held_out: Sample, params: Floats) -> Floats:
        deviances = super().held_out_deviances(training, held_out, params)
        if self.bounded:
            eta, (low, high) = self.predictor(held_out, params), self.unit.domain
            deviances[~((low < eta) & (eta < high) | self.unit.on_boundary(held_out, params))] = (
                np.inf
            )
        return deviances

    def sampler(self, sample: Sample, params: Floats, scale: float) -> Sampler:
        check_dispersion(self, scale)
        mean = self.mean(self.predictor(sample, params))
        return sampler_of(self.unit, mean, sample.weights, scale)

    def thinned(
        self, sample: Sample, share: float, rng: np.random.Generator
    ) -> list[Sample] | None:
        counts = sample.response * (1 if sample.trials is None else sample.trials)
        events = np.round(counts).astype(np.int64)
        if not np.allclose(events, counts, rtol=0, atol=1e-6):
            return None
        if self.response_kind == "count" and self.logarithmic and not self.parameter_name:
            return thin_events(sample, events, share, rng)
        if sample.trials is None or (sample.trials % 1).any():
            return None
        failures = sample.trials.astype(np.int64) - events
        return thin_trials(sample, np.array([events, failures]), share, rng)

    def with_parameter(self, value: float) -> Likelihood:
        return estimating(copy.copy(self.family), self.name, value)


class _LeastSquares(GLMLikelihood):
    """The quadratic model at the starting means: the first step of reweighted least squares."""

    def __init__(self, original: Likelihood, middle: float) -> None:
        vars(self).update(vars(original))
        self.middle = middle

    def evaluate(self, sample: Sample, params: Floats) -> tuple[float, Floats]:
        eta = self.unit.starting_predictor(sample.response, self.middle)
        with np.errstate(all="ignore"):
            score = self.unit.evaluate(sample.response, eta)[1]
        change = sample.linear_predictor(params) - eta
        slope = sample.weights * (score + self.unit.information(eta) * change)
        return 0.0, sample.design.rmatvec(slope)

    def curvature(
        self, sample: Sample, params: Floats, kind: Curvature, closeness: float | None = None
    ) -> tuple[Design, Floats]:
        eta = self.unit.starting_predictor(sample.response, self.middle)
        return sample.design, sample.weights * self.unit.information(eta)


def estimating(family: Any, name: str, value: float) -> GLMLikelihood:
    """Set a family's own parameter to a value, and give the likelihood that estimates it."""
    functions, counts = families.varfuncs, name == "NegativeBinomial"
    variance = functions.NegativeBinomial(value) if counts else functions.Power(value)
    vars(family).update({PARAMETERS[name]: value, "variance": variance, "_fitted": True})
    unit = unit_loss(variance if value else functions.Power(1.0), family.link)
    likelihood = GLMLikelihood(family, unit, name, fixed_scale=counts)
    likelihood.estimates = True
    return likelihood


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
