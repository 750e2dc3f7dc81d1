"""A likelihood with a free effect for each level of some factors, which are profiled out.

At any coefficients the levels are at their optimum. So the gradient is that of the full model, and
the Hessian is the Gram matrix of the columns less their weighted fit by the factors (Frisch and
Waugh 1933; Lovell 1963). Solvers and inference see a model of the few other coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from distreg.arrays import EPS, Floats, Indices, Mask
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import Indicators
from distreg.design.sample import Rows, Sample
from distreg.likelihood.base import Curvature, Likelihood, Sampler
from distreg.likelihood.boundary import touching
from distreg.likelihood.glm import GLMLikelihood
from distreg.likelihood.separation import Cut, Within, cuts
from distreg.likelihood.unit import UnitLoss
from distreg.linalg.crossed import Crossed, CrossedGram
from distreg.linalg.descent import Precision, Step, descend
from distreg.parallel import one_blas_thread

_MOST_STEPS = 100
# The last step of the levels is at most this many standard errors, and leaves about its square.
_LAST_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class _Factors:
    """The absorbed factors of a sample.

    Attributes
    ----------
    cuts
        The rows that infinite levels fit perfectly.
    far
        A stand-in for the linear predictor of those rows, and zero elsewhere.
    weights
        The sample's weights, with zeros in those rows.
    """

    sample: Sample
    crossed: Crossed
    cuts: list[Cut]
    far: Floats
    weights: Floats

    @classmethod
    def of(cls, sample: Sample, unit: UnitLoss) -> "_Factors":
        found, far = cuts(sample, unit), np.zeros(len(sample.response))
        usual = np.array([sample.response.mean() or 1.0])
        for cut, end in product(found, np.flatnonzero(np.isfinite(unit.means)).tolist()):
            far[cut.rows[cut.outward * np.inf == unit.ends[end]]] = unit.far_predictor(end, usual)
        crossed = Crossed.of(sample.absorbed)
        return cls(sample, crossed, found, far, np.where(far == 0, sample.weights, 0.0))

    def serves(self, sample: Sample) -> bool:
        """Tell whether a sample differs from this one at most in its design and offset."""
        names = ("absorbed", "response", "freq_weights", "var_weights", "trials")
        return all(getattr(sample, name) is getattr(self.sample, name) for name in names)

    @cached_property
    def gram(self) -> CrossedGram:
        return self.crossed.gram(self.weights)


@dataclass(frozen=True, eq=False)
class _Point:
    """Some levels, with the rows' linear predictors and weighted scores."""

    levels: Floats
    eta: Floats
    scores: Floats
    objective: float


class _Profile:
    """The best levels at some coefficients, found by Newton's method from an `earlier` profile.

    Columns are taken `within` the levels, so those of `point` include what the columns lost.
    """

    def __init__(
        self, unit: UnitLoss, sample: Sample, params: Floats, earlier: "_Profile | None"
    ) -> None:
        self.unit, self.sample, self.params = unit, sample, params.copy()
        earlier = earlier if earlier and earlier.factors.serves(sample) else None
        self.factors: _Factors = earlier.factors if earlier else _Factors.of(sample, unit)
        same = earlier is not None and earlier.sample.design is sample.design
        self.within: Within = (
            earlier.within if earlier and same else Within.of(sample.design, self.factors.gram)
        )
        self._base = self.within.design.matvec(params)
        if sample.offset is not None:
            self._base += sample.offset
        self._gram: CrossedGram = self.factors.gram
        self._curvatures: dict[Curvature, tuple[Design, Floats]] = {}
        with np.errstate(all="ignore"), one_blas_thread():
            self.point = self._optimum(earlier)

    def _at(self, levels: Floats) -> _Point:
        factors, unit = self.factors, self.unit
        eta = self._base + factors.crossed.dummies @ levels
        eta = np.where(factors.far == 0, eta, factors.far) if factors.cuts else eta
        divergences, scores = unit.evaluate(self.sample.response, eta)
        value = float(factors.weights @ divergences)
        valid = not unit.bounded or unit.domain[0] < eta.min() <= eta.max() < unit.domain[1]
        value = value if valid and np.isfinite(value) else np.inf
        return _Point(levels, eta, factors.weights * scores, value)

    def _optimum(self, earlier: "_Profile | None") -> _Point:
        if self.unit.quadratic:
            if earlier and earlier.sample.offset is self.sample.offset:
                return self._at(earlier.point.levels)
            return self._at(self._gram.fit(self.sample.response - self._base))
        start = None
        if earlier:
            # The levels follow the change in the rest of the linear predictor.
            change = earlier._base - self._base
            start = self._at(earlier.point.levels + earlier._gram.fit(change, 1e-6))
        if not (earlier and start and start.objective < 4 * earlier.point.objective):
            start = min(filter(None, (start, self._from_data())), key=lambda each: each.objective)
        if not np.isfinite(start.objective):
            return start
        found = descend(self._propose, start, _MOST_STEPS)
        settled = found.decrement <= 1e3 * self._precision(found.end).enough
        return found.end if settled else replace(found.end, objective=np.inf)

    def _from_data(self) -> _Point:
        """Take one step of reweighted least squares, and shift the levels until means are valid."""
        unit, y, crossed = self.unit, self.sample.response, self.factors.crossed
        middle = float(np.average(y, weights=self.sample.weights))
        eta = unit.starting_predictor(y, middle)
        information = unit.information(eta)
        working = eta - unit.evaluate(y, eta)[1] / information - self._base
        found = self._at(crossed.gram(self.factors.weights * information).fit(working, 1e-3))
        if np.isfinite(found.objective):
            return found
        levels, rising = np.zeros(crossed.size), np.isfinite(unit.domain[0])
        extreme = self._base.min() if rising else self._base.max()
        levels[: crossed.sizes[0]] = unit.usual_predictor(middle) - extreme
        return self._at(levels)

    def _precision(self, point: _Point) -> Precision:
        value, weights = max(point.objective, 0.0), self._gram.weights
        sizes = (np.einsum("i,i,i", weights, each, each) for each in (point.eta, self._base))
        rounding = (16 * EPS) ** 2 * float(sum(map(abs, (weights.sum(), *sizes))))
        noise = 16 * EPS * value + np.sqrt(2 * value * rounding) + rounding
        return Precision(_LAST_STEP**2 * 2 * value / len(weights) + rounding, noise)

    def _propose(self, point: _Point, _: float) -> Step[_Point]:
        unit, factors = self.unit, self.factors
        gradient = factors.crossed.totals @ point.scores
        curvature = unit.curvature(self.sample.response, point.eta)
        self._gram = factors.crossed.gram(factors.weights * curvature)
        precision = self._precision(point)
        step = -self._gram.solve(gradient, 1e-4, 1e-10 * precision.enough)
        if curvature.min() < 0 and not (self._gram.diagonal.min() >= 0 > gradient @ step):
            curvature = np.maximum(curvature, 0.05 * unit.information(point.eta))
            self._gram = factors.crossed.gram(factors.weights * curvature)
            step = -self._gram.solve(gradient, 1e-4, 1e-10 * precision.enough)
        gain = -float(gradient @ step)
        return Step(lambda length: self._at(point.levels + length * step), gain, gain, precision)

    def columns(self, weights: Floats) -> tuple[Design, Floats]:
        """Give the columns less their fit by the factors under some weights, and those."""
        if np.array_equal(weights, self.factors.weights):
            return self.within.design, weights
        for design, known in self._curvatures.values():
            if np.allclose(weights, known, rtol=1e-12, atol=0):
                return design, weights
        return self.within.under(self.factors.crossed.gram(weights)), weights

    def curvature(self, kind: Curvature) -> tuple[Design, Floats]:
        """Give the design and the weights of a Hessian."""
        if kind == "prior" or self.unit.quadratic:
            return self.within.design, self.factors.weights
        if kind not in self._curvatures:
            unit, y, eta = self.unit, self.sample.response, self.point.eta
            rows = unit.curvature(y, eta) if kind == "observed" else unit.information(eta)
            self._curvatures[kind] = self.columns(self.factors.weights * rows)
        return self._curvatures[kind]

    def levels(self) -> Floats:
        """Give the levels beside the design as it is. An infinite one has a distant stand-in."""
        factors, crossed = self.factors, self.factors.crossed
        levels = self.point.levels - self.within.followers @ self.params
        for cut in reversed(factors.cuts):
            eta = self.sample.linear_predictor(self.params) + crossed.dummies @ levels
            levels += cut.move(crossed, (factors.far - eta)[cut.rows])
        return levels


def can_absorb(likelihood: Likelihood, sample: Sample) -> bool:
    """Tell whether each row has one mean, which cannot come to lie on a boundary."""
    return (
        isinstance(likelihood, GLMLikelihood)
        and not touching(likelihood.unit, sample.response).any()
    )


class AbsorbedLikelihood(GLMLikelihood):
    """The `inner` likelihood at the best levels of a sample's absorbed factors.

    Where `can_absorb` holds, the levels keep the means valid at any coefficients. Each search for
    them starts from the last one, until `anchor` fixes the start.
    """

    independent_rows = single_index = False
    independent_responses = True

    def __init__(self, inner: Likelihood, rows: Rows) -> None:
        vars(self).update(vars(inner))
        self.inner, self.bounded, self._rows = inner, False, rows
        self._start: _Profile | None = None
        self._last: _Profile | None = None
        self._anchored = False

    def with_parameter(self, value: float) -> Likelihood:
        other = AbsorbedLikelihood(self.inner.with_parameter(value), self._rows)
        other._start = self._start
        return other

    def for_fit(self, rows: Rows) -> Self:
        return type(self)(self.inner, rows)

    def anchor(self, params: Floats) -> None:
        self._start, self._anchored = self._profile(self._sample, params), True

    def held(self) -> Self:
        return type(self)(self.inner.held(), self._rows)

    @property
    def _sample(self) -> Sample:
        return self._rows.in_memory("Absorbing factors").counted

    def _profile(self, sample: Sample, params: Floats) -> _Profile:
        for known in (self._start, self._last):
            same = known and known.sample is sample and known.unit is self.unit
            if known and same and np.array_equal(known.params, params):
                return known
        self._last = _Profile(self.unit, sample, params, self._start)
        # A wild trial of a line search is no start: its levels lie where the loss has no curvature.
        start = self._start
        alike = start is not None and start.sample is sample and start.unit is self.unit
        most = 10 * start.point.objective if start and alike else np.inf
        if not self._anchored and self._last.point.objective < most:
            self._start = self._last
        return self._last

    def evaluate(self, sample: Sample, params: Floats) -> tuple[float, Floats]:
        profile = self._profile(sample, params)
        if not np.isfinite(profile.point.objective):
            return np.inf, np.zeros_like(params)
        return profile.point.objective, profile.within.design.rmatvec(profile.point.scores)

    def curvature(
        self, sample: Sample, params: Floats, kind: Curvature, closeness: float | None = None
    ) -> tuple[Design, Floats]:
        if kind == "prior" and closeness is None and self._start and self._start.sample is sample:
            return self._start.curvature(kind)
        profile = self._profile(sample, params)
        design, weights = profile.curvature(kind)
        if closeness is None:
            return design, weights
        return profile.columns(np.where(self.separated(sample, params, closeness), 0.0, weights))

    def scores(self, sample: Sample, params: Floats) -> tuple[Design, Floats]:
        profile = self._profile(sample, params)
        return profile.curvature("observed")[0], profile.point.scores

    def separated(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        """Mark the separated rows, but for those that their own level fits."""
        beside = self._profile(sample, params).factors.far == 0
        return super().separated(sample, params, closeness) & beside

    def starting_model(self, mean_response: float) -> Likelihood:
        return self

    def intercept_only(self) -> Likelihood:
        return self.inner

    def levels(self, sample: Sample, params: Floats) -> list[Floats]:
        """Give the effects of each factor's levels, in one of the equivalent normalisations."""
        profile = self._profile(sample.counted, params)
        return profile.factors.crossed.split(profile.levels())

    def estimated_levels(self, sample: Sample, params: Floats, *, centred: bool) -> list[Floats]:
        """Give those as `Crossed.normalised` does, and NaN where there is no finite estimate."""
        profile = self._profile(sample.counted, params)
        crossed = profile.factors.crossed
        crossed = crossed.take_rows(profile.factors.far == 0) if profile.factors.cuts else crossed
        levels = profile.point.levels - profile.within.followers @ params
        return crossed.split(crossed.normalised(levels, centred=centred))

    def _with_levels(self, sample: Sample, levels: Sequence[Floats]) -> Sample:
        """Move the absorbed factors of a sample into its offset."""
        offset = np.sum(list(map(Indicators.matvec, sample.absorbed, levels)), axis=0)
        offset = offset if sample.offset is None else offset + sample.offset
        return replace(sample, offset=offset, absorbed=())

    def predictor(self, sample: Sample, params: Floats) -> Floats:
        if sample.counted is sample:
            return self._profile(sample, params).point.eta.copy()
        return self._with_levels(sample, self.levels(sample, params)).linear_predictor(params)

    def deviance(self, sample: Sample, params: Floats) -> float:
        return 2 * float(sample.weights @ self.divergences(sample, params))

    def held_out_deviances(self, training: Sample, held_out: Sample, params: Floats) -> Floats:
        """Give the deviances. A level with no finite estimate takes its factor's mean effect."""
        factors, levels = self._profile(training.counted, params).factors, []
        estimates = self.estimated_levels(training, params, centred=True)
        for own, weights in zip(
            estimates, factors.crossed.split(factors.gram.diagonal), strict=True
        ):
            levels.append(np.nan_to_num(own, nan=np.nansum(own * weights) / (weights.sum() or 1.0)))
        return self.inner.held_out_deviances(training, self._with_levels(held_out, levels), params)

    def sampler(self, sample: Sample, params: Floats, scale: float) -> Sampler:
        fixed = self._with_levels(sample, self.levels(sample, params))
        return self.inner.sampler(fixed, params, scale)

    def saturated_loglike(self, sample: Sample, scale: float) -> float:
        return self.inner.saturated_loglike(sample, scale)

    def statsmodels_family(self) -> Any:
        return self.inner.statsmodels_family()

    @cached_property
    def n_absorbed(self) -> int:  # type: ignore[override]
        return Crossed.of(self._sample.absorbed).rank

    def n_absorbed_for_correction(self, clusters: Sequence[Indices]) -> int:
        """Count as fixest does: the constant, and the other levels of factors not in clusters."""
        count = 1
        for factor in self._sample.absorbed:
            if not any(_is_nested(factor.codes, each) for each in clusters):
                count += int(np.count_nonzero(np.bincount(factor.codes))) - 1
        return count


def _is_nested(codes: Indices, clusters: Indices) -> bool:
    cluster_of = np.zeros(codes.max() + 1, dtype=clusters.dtype)
    cluster_of[codes] = clusters
    return np.array_equal(cluster_of[codes], clusters)
