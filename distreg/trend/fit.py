"""A fit whose inference comes from its plateaus, in time linear in the length of the series."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.constraints.chain import ChainSet
from distreg.constraints.isotonic import Isotonic
from distreg.constraints.segments import plateau_cuts
from distreg.errors import DistregError, InfeasibleError, list_names
from distreg.inference.chibar import chi_bar_tail, e_bar_tail
from distreg.inference.covariance import Covariance, Sensitivity
from distreg.inference.identification import Identification
from distreg.likelihood.factor import FactorDesign
from distreg.results.fit import Fit
from distreg.results.options import Options
from distreg.results.specification import Specification
from distreg.solvers.combinatorial.segmentation import working_data
from distreg.solvers.dispatch import solve
from distreg.solvers.plan import MOST_COVARIATES, find_factor
from distreg.solvers.problem import ConflictError, Penalty, Problem, Start
from distreg.trend import wording
from distreg.trend.drift import COARSE, FINE, Drift
from distreg.trend.findings import Findings
from distreg.trend.flatness import jump_probabilities
from distreg.trend.noise import FLAT_COST, SLOPING_COST, Noise
from distreg.trend.plateaus import Plateaus

# The 95% point of the likelihood ratio for the place of one jump (Siegmund 1988).
_JUMP_ALLOWANCE = -2 * np.log(1 - np.sqrt(0.95))
# Shares of a step that covariates must imitate to upset the test, and their own standard errors.
_DRIFT_FOR_TEST, _DRIFT_FOR_ERRORS = 0.03, 0.1


def order_of(specification: Specification) -> Isotonic:
    """Give the one constraint of a trend."""
    (order,) = specification.constraints
    assert isinstance(order, Isotonic)
    return order


def _sign(specification: Specification) -> float:
    return 1.0 if order_of(specification).increasing else -1.0


def _problem(specification: Specification) -> Problem:
    ((selection, region),) = specification.bound
    penalty = Penalty(selection.columns, region, np.inf)
    return Problem(specification.loss(0.0), (penalty,), specification.constant)


def _solved(
    specification: Specification, options: Options, factor: FactorDesign, start: Start | None
) -> Fit:
    problem = _problem(specification)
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
    return Fit(specification, options, problem.penalties, problem, solution, params)


def fit_trend(
    specification: Specification, options: Options, autocorrelation: float | None
) -> "TrendFit":
    """Fit a model whose one constraint orders its times, with any number of jumps."""
    problem = _problem(specification)
    n_others = problem.loss.n_params - len(problem.penalties[0].columns)
    factor = find_factor(problem, 0) if n_others <= MOST_COVARIATES else None
    if factor is None or not factor.free:
        raise DistregError(
            f"A trend takes at most {MOST_COVARIATES:,} columns of covariates, beside a plain "
            "intercept. Merge levels, or use glm with steps() and Isotonic."
        )
    return TrendFit.of(_solved(specification, options, factor, None), factor, autocorrelation)


@dataclass(frozen=True, eq=False)
class TrendFit(Fit):
    """A fit of one ordered `factor` of times, with infinite v and no ridge.

    Attributes
    ----------
    autocorrelation
        The correlation of neighbouring times that the user fixed, or None to estimate it.
    unlimited
        The same trend with any number of jumps, unless this is that one.
    chosen
        Whether the number of jumps was chosen from the data.
    """

    factor: FactorDesign
    autocorrelation: float | None
    unlimited: "TrendFit | None" = None
    chosen: bool = False

    @classmethod
    def of(cls, fit: Fit, factor: FactorDesign, autocorrelation: float | None) -> "TrendFit":
        """Take over a fit without a limit on its jumps."""
        parts = {field.name: getattr(fit, field.name) for field in fields(Fit)}
        return cls(**parts, factor=factor, autocorrelation=autocorrelation)

    def with_jumps(self, jumps: int | None) -> "TrendFit":
        """Fit the same trend with at most so many jumps; with None, as many as BIC chooses."""
        count = self._jumps_by_bic() if jumps is None else jumps
        order = replace(order_of(self.specification), jumps=count)
        specification = replace(self.specification, constraints=(order,))
        fit = _solved(specification, self.options, self.factor, self.start)
        return self.limited(fit, chosen=jumps is None)

    def limited(self, fit: Fit, *, chosen: bool = False) -> "TrendFit":
        """Take over a fit of the same trend that has a limit on its jumps."""
        own = TrendFit.of(fit, self.factor, self.autocorrelation)
        return replace(own, unlimited=self.unlimited or self, chosen=chosen)

    @cached_property
    def plateaus(self) -> Plateaus:
        """The fit as a step function."""
        return Plateaus(self.factor, _sign(self.specification), self.params)

    def _noise(self, cost: float) -> Noise:
        return self.plateaus.noise(
            cost=cost,
            least=float(self.specification.likelihood.fixed_scale),
            scale=self.options.scale,  # type: ignore[arg-type]
            autocorrelation=self.autocorrelation,
        )

    @cached_property
    def noise(self) -> Noise:
        """The noise about this fit."""
        return self._noise(SLOPING_COST)

    @cached_property
    def _slope_root(self) -> Floats:
        return self.plateaus.slope_root(self.noise)

    def _jumps_by_bic(self) -> int:
        """Add jumps while each lowers the deviance by more than its level and its place cost."""
        plateaus = self.plateaus
        cost = (
            2 * np.log(self.specification.totals.n_obs) * self.noise.long_run(plateaus.sizes.sum())
        )
        if not cost > 0:
            return len(plateaus.starts) - 1
        values, weights, divergence, increasing = working_data(self.factor, self.params)
        order = ChainSet(self.factor.effects, plateaus.sign if increasing else -plateaus.sign)
        segments, count = plateau_cuts(order, values, weights, divergence), 0
        # Each jump saves no more than the one before, so the first that fails is the last.
        while segments.extend() and 2 * (segments.savings[-1] - segments.savings[-2]) > cost:
            count += 1
        return count

    @cached_property
    def _drift(self) -> Drift | None:
        return self.plateaus.drift(COARSE) if self.plateaus.n_slopes else None

    @cached_property
    def test(self) -> tuple[float, float]:
        """The statistic and the p-value of the test against a flat series."""
        if self.unlimited is not None:
            return self.unlimited.test
        plateaus = self.plateaus
        if len(plateaus.starts) == 1:
            return 0.0, 1.0
        flat = self.with_jumps(0)
        gain = flat.deviance - self.deviance
        if gain <= 0:
            return 0.0, 1.0
        weights = flat.plateaus.information[flat.plateaus.information > 0]
        noise = self._noise(FLAT_COST)
        variance = noise.long_run(len(weights))
        statistic = float(gain / variance) if variance else np.inf
        drifting = self._drift is not None and self._drift.shares.sum() > _DRIFT_FOR_TEST
        chances = jump_probabilities(
            weights, noise, flat.plateaus.drift(FINE) if drifting else None
        )
        unknown_scale = self.options.scale is None and not self.specification.likelihood.fixed_scale
        if unknown_scale and noise.order == 0 and not noise.dispersion > noise.row_dispersion:
            df = plateaus.n_obs - plateaus.n_slopes - 1
            return statistic, e_bar_tail(gain, plateaus.pearson_chi2, chances, df)
        return statistic, chi_bar_tail(statistic, chances, np.arange(len(chances)), noise.df)

    @cached_property
    def findings(self) -> Findings:
        """What is reported."""
        plateaus, noise, n_times = self.plateaus, self.noise, self.factor.n_levels
        order, ranges = order_of(self.specification), None
        if order.jumps is not None:
            ranges = plateaus.jump_ranges(_JUMP_ALLOWANCE * noise.long_run(n_times))
        return Findings(
            order.increasing == self.factor.unit.increasing,
            n_times,
            plateaus.starts,
            plateaus.means,
            plateaus.variances(noise, self._slope_root),
            noise.df,
            order.jumps,
            ranges,
            *self.test,
            noise.dispersion,
            float(noise.autocorrelations(2)[1]),
            noise.order,
            float(noise.inflation(np.array([n_times]))[0]),
        )

    @cached_property
    def identification(self) -> Identification:
        aliased, diverging = self.plateaus.undetermined()
        n_exact = int(self.plateaus.exact_rows.sum())
        return Identification(aliased, diverging, n_exact * bool(diverging.any()))

    @cached_property
    def held(self) -> Mask:
        return np.diff(self.plateaus.basis.indptr) == 0

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(None, float(len(self.plateaus.starts) + self.plateaus.n_slopes))

    @cached_property
    def covariance(self) -> Covariance:
        return self.plateaus.covariance(self.noise, self._slope_root)

    @cached_property
    def obstacle(self) -> str:
        return "The errors of a trend allow for autocorrelation, which that method does not."

    @cached_property
    def failure(self) -> str | None:
        return self.solution.advice or None

    @cached_property
    def cautions(self) -> list[str]:
        def listed(marks: Mask) -> str:
            return list_names(self.specification.layout.names_of(self.factor.others[marks]))

        plateaus = self.plateaus
        undetermined, sentences = np.asarray(plateaus.open_directions.any(axis=1)), []
        if undetermined.any() and not plateaus.at_end.all():
            confounded, bounded = bool(plateaus.confounded.any()), self.factor.unit.bounded
            names = listed(undetermined)
            sentences.append(wording.undetermined(names, plateaus.separated, confounded, bounded))
        if self._drift is not None and order_of(self.specification).jumps != 0:
            by_chance = plateaus.n_slopes / plateaus.n_obs
            drifting = self._drift.covariates_beyond(_DRIFT_FOR_ERRORS + by_chance) & ~undetermined
            if drifting.any():
                sentences.append(wording.drifting(listed(drifting)))
        return sentences

    @cached_property
    def notes(self) -> list[str]:
        estimated = (self.options.scale is None, self.autocorrelation is None)
        return [
            *wording.shown_at(self.specification, len(self.factor.others), self.plateaus.separated),
            *wording.ends(self.findings, self.plateaus.at_end),
            *wording.other_way(self.findings, self.plateaus.residuals),
            *wording.jumps(self.findings, self.solution.optimum, chosen=self.chosen),
            *wording.noise(self.findings, self.specification.likelihood, *estimated),
        ]
