"""What is inferred from a fit by steps: its test, what it may have missed, and its findings."""

from dataclasses import dataclass, replace
from functools import cached_property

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
from distreg.trend.noise import (
    FEWEST_FOR_AUTOCORRELATION,
    FLAT_COST,
    Noise,
    plausible_autocorrelation,
)
from distreg.trend.permutation import is_irregular, permutation_pvalue
from distreg.trend.seasons import Cycle, candidates, clearest
from distreg.trend.steps import DRIFT, StepFit, order_of, problem_of, solved

# The 95% point of the likelihood ratio for the place of one jump (Siegmund 1988).
_JUMP_ALLOWANCE = -2 * np.log(1 - np.sqrt(0.95))
# The p-values below which a move the other way, or a cycle, is clear.
_CLEAR_MOVE, _CLEAR_CYCLE = 0.01, 1e-5
_WORTH_SHUFFLING = 0.2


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
    return fit.reversed if asked.two_sided and fit.reversed.deviance < fit.deviance else fit


@dataclass(frozen=True, eq=False)
class TrendFit(StepFit):
    """A fit by steps, with its test and its findings."""

    @cached_property
    def test(self) -> tuple[float, float]:
        """The statistic and the p-value of the test against a flat series."""
        if self.unlimited is not None:
            return self.unlimited.test
        if len(self.plateaus.starts) == 1 or (gain := self.flat.deviance - self.deviance) <= 0:
            return 0.0, 1.0
        flat, plateaus, noise = self.flat.plateaus, self.plateaus, self._cautious_noise()
        live = flat.information > 0
        weights = flat.information[live]
        variance = noise.long_run(len(weights))
        statistic = float(gain / variance) if variance else np.inf
        drifting = self.drift is not None and self.drift.shares.sum() > DRIFT
        chances = jump_probabilities(weights, noise, flat.drift(FINE) if drifting else None)
        unknown_scale = (
            self.optimum.options.scale is None and not self.specification.likelihood.fixed_scale
        )
        if unknown_scale and noise.order == 0 and not noise.dispersion > noise.row_dispersion:
            df = plateaus.n_obs - plateaus.n_slopes - 1
            pvalue = e_bar_tail(gain, plateaus.pearson_chi2, chances, df)
        else:
            pvalue = chi_bar_tail(statistic, chances, np.arange(len(chances)), noise.df)
        if pvalue < _WORTH_SHUFFLING and self._irregular:
            residuals = flat.residuals[live] * (1 if self.increasing else -1)
            pvalue = max(pvalue, permutation_pvalue(residuals, weights, flat.n_slopes))
        return statistic, min(pvalue * (1 + self.asked.two_sided), 1.0)

    @cached_property
    def _irregular(self) -> bool:
        """Whether the times' residuals about a flat series are far from normal."""
        flat = self.flat.plateaus
        by_row = (
            flat.n_obs > self.factor.n_levels and self.factor.n_levels < FEWEST_FOR_AUTOCORRELATION
        )
        trusted = by_row or self.optimum.options.scale is not None
        return not trusted and is_irregular(flat.residuals[flat.information > 0])

    def _cautious_noise(self) -> Noise:
        """Give the noise for the test: at the most dependence that a short series could hide."""
        noise, plateaus = self.noise_about(FLAT_COST), self.plateaus
        if self.autocorrelation is not None or not noise.dispersion > 0:
            return noise
        correlation = plausible_autocorrelation(plateaus.residuals[plateaus.information > 0])
        if self.specification.likelihood.fixed_scale:
            # The family's own part of the variance is independent from time to time.
            correlation *= max(1 - 1 / noise.dispersion, 0.0)
        if correlation <= 0:
            return noise
        other, size = self.noise_about(FLAT_COST, correlation), self.factor.n_levels
        other = replace(other, df=other.df * (1 - correlation**2) / (1 + correlation**2))
        return other if other.long_run(size) > noise.long_run(size) else noise

    @cached_property
    def other_way(self) -> float | None:
        """The p-value of a clear move against the direction fitted, if there is one."""
        free = self.unlimited or self
        clear = free.either_way is not free and free.either_way.test[1] < _CLEAR_MOVE
        return free.either_way.test[1] if clear else None

    def cycle(self, alpha: float, *, any_period: bool) -> Cycle | None:
        """Give the clearest cycle that the residuals show at some level, and the model lacks."""
        found = candidates(self.timeline, any_period=any_period)
        lacking = [each for each in found if each.name not in self.asked.cycles]
        return clearest(lacking, (self.unlimited or self).plateaus.residuals, alpha)

    @cached_property
    def missed(self) -> str | float | None:
        """A clear cycle that the model lacks, by its name in ``season=``."""
        cycle = self.cycle(_CLEAR_CYCLE, any_period=False)
        return None if cycle is None else cycle.name

    @property
    def level(self) -> tuple[float, float]:
        """The mean of the first plateau, and its relative variance."""
        variances = self.plateaus.variances(self.noise, self.slope_root)
        return float(self.plateaus.means[0]), float(variances[0])

    @cached_property
    def findings(self) -> Findings:
        """The plateaus, their variances, the test and the noise, as plain values."""
        plateaus, noise, n_times = self.plateaus, self.noise, self.factor.n_levels
        order, sample, ranges = order_of(self.specification), self.factor.sample, None
        if order.jumps is not None:
            ranges = plateaus.jump_ranges(_JUMP_ALLOWANCE * noise.long_run(n_times))
        free, flat = self.unlimited or self, None
        if len(plateaus.starts) > 1 and free._irregular:
            flat = self.flat.level
        pooled = (
            sample.exposure is not None
            or self.specification.likelihood.response_kind == "proportion"
        )
        return Findings(
            self.increasing,
            n_times,
            plateaus.starts,
            plateaus.means,
            plateaus.variances(noise, self.slope_root),
            noise.df,
            order.jumps,
            ranges,
            *self.test,
            noise.dispersion,
            float(noise.autocorrelations(2)[1]),
            noise.order,
            float(noise.inflation(np.array([n_times]))[0]),
            asked=self.asked,
            ends=Ends.of(self.blocks, default_size(self.timeline, self.asked.cycles)),
            drifting=self.factor.others[self.drifting],
            bounds=self.bounds,
            events=sudden_steps(free.plateaus, free.noise, increasing=self.increasing),
            other_way=self.other_way,
            missed=self.missed,
            flat=flat,
            rows_a_time=1.0 if pooled else float(sample.repeats.sum() / n_times),
            signed=bool(sample.response.min() < 0),
        )
