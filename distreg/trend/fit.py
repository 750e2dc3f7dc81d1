"""What is inferred from a fit by steps: its test, what it may have missed, and its findings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distreg.errors import DistregError
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.chibar import chi_bar_tail, e_bar_tail
from distreg.solvers.plan import MOST_COVARIATES, find_factor
from distreg.trend.asked import Asked
from distreg.trend.change import Ends, default_size
from distreg.trend.drift import FINE
from distreg.trend.events import sudden_steps
from distreg.trend.findings import Findings
from distreg.trend.flatness import jump_probabilities
from distreg.trend.growth import rate_ratios
from distreg.trend.noise import FEWEST_FOR_AUTOCORRELATION, Noise
from distreg.trend.outliers import Outlier, find_outliers
from distreg.trend.permutation import SKEWED, is_irregular, permutation_pvalue, skewness
from distreg.trend.scatter import FEWEST_FOR_LOGS, FLAT_COST, Scatter
from distreg.trend.seasons import Cycle, candidates, clearest
from distreg.trend.steps import DRIFT, StepFit, order_of, problem_of, solved
from distreg.trend.turn import Turn

# The 95% point of the likelihood ratio for the place of one jump (Siegmund 1988).
_JUMP_ALLOWANCE = -2 * np.log(1 - np.sqrt(0.95))
# The p-values below which a move the other way, or a cycle, is clear.
_CLEAR_MOVE, _CLEAR_CYCLE = 0.01, 1e-5
_WORTH_SHUFFLING = 0.2
_EVEN, _ENOUGH_EVENTS = 1.2, 5.0


def fit_trend(
    specification: Specification, options: Options, autocorrelation: float | None, asked: Asked
) -> "TrendFit":
    """Fit a model whose one constraint orders its times, with any number of jumps."""
    problem = problem_of(specification)
    n_others = problem.loss.n_params - len(problem.penalties[0].columns)
    factor = (
        find_factor(problem, problem.penalties[0].columns) if n_others <= MOST_COVARIATES else None
    )
    if factor is None or not factor.free:
        raise DistregError(
            f"A trend takes at most {MOST_COVARIATES:,} columns of covariates, beside a plain "
            "intercept. Merge levels, or use glm with steps() and Isotonic."
        )
    plain = solved(specification, options, factor, None)
    fit = TrendFit(plain, factor, autocorrelation, asked)
    if not asked.two_sided:
        return fit
    fit = fit.closer
    # An outlier must not choose the direction.
    return fit if fit.core is fit or fit.core.increasing == fit.increasing else fit.reversed


@dataclass(frozen=True, eq=False)
class TrendFit(StepFit):
    """A fit by steps, with its test and its findings."""

    @property
    def closer(self) -> Self:
        """The fit itself or the reversed one, whichever is closer to the data."""
        return self.reversed if self.reversed.deviance < self.deviance else self

    @cached_property
    def outliers(self) -> tuple[Outlier, ...]:
        """The single times that lie far off the rest."""
        if self.unlimited is not None:
            return self.unlimited.outliers
        return () if self.asked.keep_outliers else find_outliers(self.series)

    @cached_property
    def core(self) -> "TrendFit":
        """The fit that the finding rests on: with any number of jumps, and no `outliers`."""
        if self.unlimited is not None or not self.outliers:
            return self.unlimited.core if self.unlimited else self
        sample = self.factor.sample
        kept = ~np.isin(self.factor.codes, [each.position for each in self.outliers])
        rows = self.specification.with_rows(sample.take(np.flatnonzero(kept)))
        asked = replace(self.asked, keep_outliers=True)
        return fit_trend(rows, self.optimum.options, self.autocorrelation, asked)

    @cached_property
    def test(self) -> tuple[float, float]:
        """The statistic and the p-value of the test against a flat series."""
        if self.core is not self:
            return self.core.test
        if len(self.plateaus.starts) == 1 or (gain := self.flat.deviance - self.deviance) <= 0:
            return 0.0, 1.0
        # A turn that chance could give must not lower the noise, or this test would err with it.
        turns = self.turning.test[1] < _CLEAR_MOVE
        flat, plateaus = self.flat.plateaus, self.plateaus
        scatter = self.turning.scatter if turns else self.own_scatter
        weights, residuals = (
            each[flat.information > 0] for each in (flat.information, flat.residuals)
        )
        if logged := self._calls_for_logs(scatter):
            series = self.flat.series.logged(scatter.growth, self.flat.series.mean)
            means = series.monotone(increasing=self.increasing)
            gain, weights = series.gain(means), series.weights
            residuals = (series.values - series.mean) * np.sqrt(weights)
            scatter = Scatter.plain(
                series, self.turning.means(series) if turns else means, flat.n_slopes
            )
        noise = scatter.cautious_noise(FLAT_COST)
        variance = noise.long_run(len(weights))
        statistic = float(gain / variance) if variance else np.inf
        drifting = self.drift is not None and self.drift.shares.sum() > DRIFT
        chances = jump_probabilities(weights, noise, flat.drift(FINE) if drifting else None)
        if not (turns or logged) and self._is_bartholomews(noise):
            df = plateaus.n_obs - plateaus.n_slopes - 1
            pvalue = e_bar_tail(gain, plateaus.pearson_chi2.sum(), chances, df)
        else:
            pvalue = chi_bar_tail(statistic, chances, np.arange(len(chances)), noise.df)
        if (
            pvalue < _WORTH_SHUFFLING
            and self._may_shuffle
            and not turns
            and is_irregular(residuals)
        ):
            residuals = residuals * (1 if self.increasing else -1)
            pvalue = max(pvalue, permutation_pvalue(residuals, weights, flat.n_slopes))
        return statistic, min(pvalue * (1 + self.asked.two_sided), 1.0)

    def _calls_for_logs(self, scatter: Scatter) -> bool:
        """Tell whether to test the logs: those of noisy rates, or if they are less skewed."""
        series, least = self.flat.series, self.series.assumed.least
        if not series.assumed.grows or len(series) < FEWEST_FOR_LOGS:
            return False
        if least and series.weights.max() > _EVEN * series.weights.min():
            # Small counts in unequal exposures have logs that are not flat when their rate is.
            events = rate_ratios(series.mean_model, np.array([series.mean]), series.weights.min())
            if events[0] < _ENOUGH_EVENTS:
                return False
        if scatter.is_lognormal:
            return True
        skew, left = skewness(series.values), abs(skewness(series.logs))
        noisy = scatter.noise(FLAT_COST).dispersion > 2 * least
        return skew > max(SKEWED, 2 * left) and noisy and not scatter.by_rows

    def _is_bartholomews(self, noise: Noise) -> bool:
        """Tell whether the noise is that of independent rows, and of unknown size."""
        assumed = self.series.assumed
        known = assumed.least or assumed.scale is not None
        between = noise.order or noise.growth or noise.dispersion > noise.row_dispersion
        return not (known or between or self.own_scatter.by_totals or self.own_scatter.is_steep)

    @property
    def _may_shuffle(self) -> bool:
        """Whether the noise is judged by the times' residuals, which may be far from normal."""
        n_times = self.factor.n_levels
        by_row = self.flat.plateaus.n_obs > n_times and n_times < FEWEST_FOR_AUTOCORRELATION
        return not by_row and self.optimum.options.scale is None

    @cached_property
    def other_way(self) -> float | None:
        """The p-value of a clear move against the direction fitted, if there is one."""
        closer = self.core.either_way
        return closer.test[1] if closer is not self.core and closer.test[1] < _CLEAR_MOVE else None

    def cycle(self, alpha: float, *, any_period: bool) -> Cycle | None:
        """Give the clearest cycle that the residuals show at some level, and the model lacks."""
        found = candidates(self.timeline, any_period=any_period)
        lacking = [each for each in found if each.name not in self.asked.cycles]
        cycle, turning = clearest(lacking, self.core.plateaus.residuals, alpha), self.core.turning
        if not ((cycle or any_period) and turning.is_clear):
            return cycle
        # What a monotone fit misses of a turn can pass for a cycle, or hide one.
        residuals = np.zeros(self.factor.n_levels)
        residuals[turning.scatter.positions] = turning.scatter.scaled
        return clearest(lacking, residuals, alpha)

    @cached_property
    def missed(self) -> str | float | None:
        """A clear cycle that the model lacks, by its name in ``season=``."""
        cycle = self.cycle(_CLEAR_CYCLE, any_period=False)
        return None if cycle is None else cycle.name

    @property
    def level(self) -> tuple[float, float]:
        """The mean of the first plateau, and its relative variance."""
        variances = self.plateaus.variances(self.fit_noise, self.adjustment_root)
        return float(self.plateaus.means[0]), float(variances[0])

    @cached_property
    def findings(self) -> Findings:
        """The plateaus, their variances, the tests and the noise, as plain values."""
        plateaus, noise, n_times = self.plateaus, self.noise, self.factor.n_levels
        order, sample, ranges = order_of(self.specification), self.factor.sample, None
        if order.jumps is not None:
            factors = noise.factors(plateaus.ratios()[plateaus.starts])
            dispersions = noise.long_run(n_times) * np.sqrt(factors[1:] * factors[:-1])
            ranges = plateaus.jump_ranges(_JUMP_ALLOWANCE * dispersions)
        core, about_flat, flat = self.core, self.flat.plateaus, None
        if len(plateaus.starts) > 1 and self._may_shuffle:
            irregular = is_irregular(about_flat.residuals[about_flat.information > 0])
            flat = self.flat.level if irregular else None
        size, cycle = default_size(self.timeline, self.asked.cycles)
        ends = Ends.of(core.blocks, size)
        pooled = (
            sample.exposure is not None
            or self.specification.likelihood.response_kind == "proportion"
        )
        return Findings(
            self.increasing,
            n_times,
            plateaus.starts,
            plateaus.means,
            plateaus.variances(noise, self.adjustment_root),
            noise.df,
            order.jumps,
            ranges,
            *self.test,
            noise.dispersion,
            float(noise.autocorrelations(2)[1]),
            noise.order,
            float(noise.inflation(np.array([n_times]))[0]),
            asked=self.asked,
            ends=ends,
            drifting=self.factor.others[self.drifting],
            bounds=self.bounds,
            events=sudden_steps(core.plateaus, core.noise, increasing=core.increasing),
            other_way=self.other_way,
            missed=self.missed,
            flat=flat,
            rows_a_time=1.0 if pooled else float(sample.repeats.sum() / n_times),
            signed=bool(sample.response.min() < 0),
            rate_noise=float(np.sqrt(noise.growth * noise.dispersion / noise.usual_factor)),
            rate_shares=noise.rate_shares(plateaus.ratios(plateaus.starts)),
            by_totals=self.scatter.by_totals,
            reversal=core.turning.reversal,
            turn=Turn.of(core.turning, core.blocks, ends, cycle) if core.turning.is_clear else None,
            outliers=self.outliers,
        )
