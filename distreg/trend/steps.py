"""A trend fitted by steps, with its variants and its noise, in time linear in its length."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.chain import ChainSet
from distreg.constraints.isotonic import Isotonic
from distreg.constraints.segments import plateau_cuts
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.tables.table import quote
from distreg.errors import DistregError, InfeasibleError
from distreg.fitting.optimum import Optimum
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference import statistics as measures
from distreg.likelihood.factor import FactorDesign
from distreg.penalties.distance import Distance
from distreg.solvers.combinatorial.segmentation import working_data
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import ConflictError, Problem, Start
from distreg.trend.asked import Asked
from distreg.trend.blocks import BlockMeans
from distreg.trend.drift import COARSE, Drift
from distreg.trend.noise import Noise
from distreg.trend.plateaus import Plateaus
from distreg.trend.reversal import TurningFit
from distreg.trend.scatter import SLOPING_COST, Scatter
from distreg.trend.series import Assumed, Series
from distreg.trend.slopes import limits_of, slope_bounds
from distreg.trend.timeline import Timeline

# The share of a step that covariates must imitate to upset the test and their own errors.
DRIFT = 0.03


def order_of(specification: Specification) -> Isotonic:
    """Give the one constraint of a trend."""
    (order,) = specification.constraints
    assert isinstance(order, Isotonic)
    return order


def timeline_of(specification: Specification) -> Timeline:
    """Give the distinct times of a model that has ``steps``."""
    term = next(each for each in specification.layout.terms if each.kind == "steps")
    encoder = specification.dataset.encoder
    assert term.effects is not None and isinstance(encoder, FormulaEncoder)
    coder = next(each for each in encoder.coders.values() if each.name == term.name)
    (name,) = term.variables
    return Timeline(term.effects.labels.rename(name), quote(name), getattr(coder, "spelling", None))


def _sign(specification: Specification) -> float:
    return 1.0 if order_of(specification).increasing else -1.0


def problem_of(specification: Specification) -> Problem:
    """Give a trend's loss under its exact order, as the solver takes it."""
    ((selection, region),) = specification.bound
    penalty = Distance(selection.columns, region, np.inf)
    return Problem(specification.loss(0.0), (penalty,), specification.constant)


def solved(
    specification: Specification, options: Options, factor: FactorDesign, start: Start | None
) -> Optimum:
    """Solve a trend whose factor of times is known."""
    problem = problem_of(specification)
    try:
        solution = solve(problem, options.settings, start, design=factor)
    except ConflictError:
        raise InfeasibleError(
            f"No trend gives every row a valid mean under the {specification.likelihood.link_name} "
            "link. Check the offset, or use another link."
        ) from None
    params = Plateaus(factor, _sign(specification), solution.params).without_idle_ends()
    if params is not solution.params:
        solution = replace(solution, params=params)
    return Optimum(specification, options, problem.penalties, problem, solution, params)


@dataclass(frozen=True, eq=False)
class StepFit:
    """The `optimum` over one ordered `factor` of times, with infinite v and no ridge.

    Attributes
    ----------
    autocorrelation
        The correlation of neighbouring times that the user fixed, or None to estimate it.
    unlimited
        The same trend with any number of jumps, unless this is that one.
    chosen
        Whether the number of jumps was chosen from the data.
    """

    optimum: Optimum
    factor: FactorDesign
    autocorrelation: float | None
    asked: Asked
    unlimited: Self | None = None
    chosen: bool = False

    @property
    def specification(self) -> Specification:
        """The data, the family and the order that were fitted."""
        return self.optimum.specification

    @cached_property
    def deviance(self) -> float:
        """The deviance of the steps."""
        return measures.deviance(self.optimum.problem.loss, self.optimum.params)

    def _with_order(self, start: Start | None, **changes: Any) -> Optimum:
        order = replace(order_of(self.specification), **changes)
        specification = self.specification.with_constraints((order,))
        return solved(specification, self.optimum.options, self.factor, start)

    def with_jumps(self, jumps: int | None) -> Self:
        """Fit the same trend with at most so many jumps; with None, as many as BIC chooses."""
        count = self._jumps_by_bic() if jumps is None else jumps
        return self.limited(self._with_order(self.optimum.start, jumps=count), chosen=jumps is None)

    def limited(self, optimum: Optimum, *, chosen: bool = False) -> Self:
        """Take over a fit of the same trend that has a limit on its jumps."""
        return replace(self, optimum=optimum, unlimited=self.unlimited or self, chosen=chosen)

    @cached_property
    def reversed(self) -> Self:
        """The trend in the other direction, with any number of jumps."""
        other = not order_of(self.specification).increasing
        optimum = self._with_order(None, increasing=other, jumps=None)
        return replace(self, optimum=optimum, unlimited=None, chosen=False)

    @property
    def either_way(self) -> Self:
        """The fit itself, or the reversed one if the residuals point to it and it is closer."""
        return self.reversed if self._slants and self.reversed.deviance < self.deviance else self

    @cached_property
    def _slants(self) -> bool:
        residuals = self.plateaus.residuals
        place = np.linspace(-1, 1, len(residuals)) * (-1 if self.increasing else 1)
        slant = residuals @ place / (np.linalg.norm(residuals) * np.linalg.norm(place) or 1.0)
        return not self.asked.two_sided and bool(slant > min(1.5 / np.sqrt(len(place)), 0.8))

    def check_means(self) -> None:
        """Raise a DistregError if the trend cannot be shown."""
        if not np.isfinite(self.plateaus.means).all():
            raise DistregError(
                f"Under the {self.specification.likelihood.link_name} link the trend has no finite "
                "mean at an offset of zero and average covariates, where it is shown. Subtract a "
                "typical value from the offset, or use the log link."
            )

    @property
    def increasing(self) -> bool:
        """Whether the mean rises with time, whichever way the link runs."""
        return order_of(self.specification).increasing == self.factor.mean_model.increasing

    @cached_property
    def timeline(self) -> Timeline:
        """The distinct times."""
        return timeline_of(self.specification)

    @cached_property
    def plateaus(self) -> Plateaus:
        """The fit as a step function."""
        return Plateaus(self.factor, _sign(self.specification), self.optimum.params)

    @cached_property
    def series(self) -> Series:
        """The data by time, adjusted by this fit's covariates."""
        least, scale = float(self.specification.likelihood.fixed_scale), self.optimum.options.scale
        assert not isinstance(scale, str)
        grows = scale is None and self.asked.relative and self.factor.sample.response.min() >= 0
        assumed = Assumed(least, scale, self.autocorrelation, bool(grows))
        return Series.of(self.plateaus, self.timeline.places, assumed)

    @cached_property
    def own_scatter(self) -> Scatter:
        """What this fit leaves over."""
        return Scatter.of(self.plateaus, self.series)

    @cached_property
    def turning(self) -> TurningFit:
        """The best fit that turns once."""
        free = (self.unlimited or self).either_way
        return TurningFit(self.own_scatter) if free is self else free.turning

    @property
    def scatter(self) -> Scatter:
        """What this fit leaves over; or if the series turns, what is left about the turn."""
        return self.turning.scatter if self.turning.is_clear else self.own_scatter

    @cached_property
    def flat(self) -> Self:
        """The fit with no jump."""
        factor, mean = self.factor, self.specification.totals.mean_response
        if self.unlimited or not (
            factor.bare and factor.mean_model.means[0] < mean < factor.mean_model.means[1]
        ):
            return self.unlimited.flat if self.unlimited else self.with_jumps(0)
        # With nothing else in the model, that is the mean.
        params = factor.join(
            factor.mean_model.link.predictor(np.full(factor.n_levels, mean)), np.empty(0)
        )
        solution = replace(self.optimum.solution, params=params, evaluated=None)
        return replace(self, optimum=replace(self.optimum, solution=solution, projected=params))

    @cached_property
    def noise(self) -> Noise:
        """The dispersion and the autocorrelation of the series."""
        return self.scatter.noise(SLOPING_COST) if self.turning.is_clear else self.fit_noise

    @cached_property
    def fit_noise(self) -> Noise:
        """The same about this fit, whose misfit, if the series turns, upsets its slopes too."""
        own, y = self.own_scatter.noise(SLOPING_COST), self.factor.sample.response
        if len(self.plateaus.starts) > 1 and np.mean(y == np.median(y)) > 0.5:
            # Steps at the ends can then take up all that is not that value, and leave no residual.
            flat = self.flat.fit_noise
            return flat if not own.dispersion > flat.dispersion / 2 else own
        return own

    def imitated(self, share: float) -> Mask:
        """Mark the determined slopes whose covariates explain more than this `share` of a step."""
        plateaus = self.plateaus
        if self.drift is None or order_of(self.specification).jumps == 0:
            return np.zeros(len(self.factor.others), dtype=bool)
        starts = [term.start for term in self.specification.layout.terms]
        terms = np.searchsorted(starts, self.factor.others, side="right")
        marks = self.drift.covariates_beyond(share + plateaus.n_slopes / plateaus.n_obs, terms)
        return marks & ~plateaus.open_directions.any(axis=1)

    @cached_property
    def drifting(self) -> Indices:
        """The positions of the slopes that are confounded with time enough to be biased."""
        return np.flatnonzero(self.imitated(DRIFT))

    @cached_property
    def bounds(self) -> Floats:
        """A row of `slope_bounds` for each slope that drifts."""
        return self._bounds(self._drifting_axes, self._drifting_axes)

    @property
    def _drifting_axes(self) -> Floats:
        return 1.0 * np.equal.outer(self.drifting, np.arange(len(self.factor.others)))

    def _bounds(self, moves: Floats, readings: Floats) -> Floats:
        free, pairs = self.unlimited or self, zip(moves, readings, strict=True)
        found = [slope_bounds(free.plateaus, free.fit_noise, *pair) for pair in pairs]
        return np.reshape(found, (-1, 4))

    def _widened(self, moves: Floats, readings: Floats, bounds: Floats) -> Floats:
        """Give a root of the slopes' covariance by which Wald's 95% limits take in some bounds."""
        root = self.plateaus.slope_root(self.fit_noise)
        estimates = readings @ self.optimum.params[self.factor.others]
        reach = np.abs(limits_of(bounds, estimates, 0.05, self.fit_noise.df).T - estimates)
        wanted = np.where(np.isinf(reach), np.nan, reach / 1.96).max(axis=0) ** 2
        added = np.sqrt(np.maximum(wanted - np.sum((readings @ root) ** 2, axis=1), 0))
        return np.hstack([root, np.where(moves.T == 0, 0.0, moves.T * added)])

    @cached_property
    def slope_root(self) -> Floats:
        """A root of the slopes' covariance, widened for each one that drifts."""
        return self._widened(self._drifting_axes, self._drifting_axes, self.bounds)

    @cached_property
    def adjustment_root(self) -> Floats:
        """The same for the levels' errors: widened along combinations, which no coding changes."""
        drift, plateaus = self.drift, self.plateaus
        if drift is None or len(self.factor.others) == 1 or order_of(self.specification).jumps == 0:
            return self.slope_root
        opened = plateaus.open_directions
        unknown = np.abs(drift.readings @ opened) > 1e-6 * np.abs(drift.readings) @ np.abs(opened)
        kept = (drift.shares > DRIFT + plateaus.n_slopes / plateaus.n_obs) & ~unknown.any(axis=1)
        moves, readings = drift.moves[kept], drift.readings[kept]
        return self._widened(moves, readings, self._bounds(moves, readings))

    @cached_property
    def blocks(self) -> BlockMeans:
        """The means of runs of times, which assume no limit on the jumps."""
        free = (self.unlimited or self).either_way
        return BlockMeans(free.plateaus, free.noise, free.adjustment_root)

    def _jumps_by_bic(self) -> int:
        """Add jumps while each lowers the deviance by more than its level and its place cost."""
        plateaus = self.plateaus
        cost = (
            2
            * np.log(self.specification.totals.n_obs)
            * self.fit_noise.long_run(plateaus.sizes.sum())
        )
        if not cost > 0:
            return len(plateaus.starts) - 1
        values, weights, divergence, increasing = working_data(self.factor, self.optimum.params)
        order = ChainSet(self.factor.effects, plateaus.sign if increasing else -plateaus.sign)
        segments, count = plateau_cuts(order, values, weights, divergence), 0
        # Each jump saves no more than the one before, so the first that fails is the last.
        while segments.extend() and 2 * (segments.savings[-1] - segments.savings[-2]) > cost:
            count += 1
        return count

    @cached_property
    def drift(self) -> Drift | None:
        """How the covariates move with time; None if no slope is determined."""
        return self.plateaus.drift(COARSE) if self.plateaus.n_slopes else None
