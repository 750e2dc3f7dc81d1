"""The errors and the notes of a fit by steps, which come from its plateaus in linear time."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distreg.arrays import Mask
from distreg.inference.covariance import Covariance
from distreg.inference.fit import Fit
from distreg.inference.fitted import CurveSummary
from distreg.inference.identification import Identification
from distreg.inference.normal_model import IrregularError, NormalModel
from distreg.inference.notes import Note, Obstacle, Remark
from distreg.inference.statistics import Statistics, statistics
from distreg.trend import notes
from distreg.trend.fit import TrendFit

# The share of a step that covariates must imitate to be warned of.
_MUCH_DRIFT = 0.1
_SURELY_STRATA = 1e-5


def fit_of(steps: TrendFit) -> Fit:
    """Give a fit by steps as results and reports read it."""
    inference = StepInference(steps)
    return Fit(steps.optimum, inference, inference)


class StepInference:
    """The `Errors` and `Diagnoses` of steps, which allow for overdispersion and autocorrelation."""

    obstacle = Obstacle.AUTOCORRELATION

    def __init__(self, steps: TrendFit) -> None:
        self.steps = steps
        self.smooths: list[CurveSummary] = []
        self.shape_pvalues: list[tuple[float, float]] = []
        self.failure = steps.optimum.solution.advice or None

    @cached_property
    def identification(self) -> Identification:
        aliased, diverging = self.steps.plateaus.undetermined()
        n_separated = int(self.steps.plateaus.exact_rows.sum()) if diverging.any() else 0
        return Identification(aliased, diverging, n_separated)

    @cached_property
    def held(self) -> Mask:
        return np.diff(self.steps.plateaus.basis.indptr) == 0

    @cached_property
    def deviance(self) -> float:
        return self.steps.deviance

    @cached_property
    def statistics(self) -> Statistics:
        optimum, plateaus = self.steps.optimum, self.steps.plateaus
        used, scale = float(len(plateaus.starts) + plateaus.n_slopes), optimum.options.scale
        return statistics(optimum.problem.loss, optimum.params, self.deviance, used, scale)

    @cached_property
    def covariance(self) -> Covariance | None:
        return self.steps.plateaus.covariance(self.steps.fit_noise, self.steps.slope_root)

    def normal_model(self) -> NormalModel:
        raise IrregularError(self.obstacle)

    @cached_property
    def cautions(self) -> Sequence[Note]:
        steps, plateaus, factor = self.steps, self.steps.plateaus, self.steps.factor
        cautions: list[Note] = []
        rows = np.bincount(factor.codes)
        if rows.min() < rows.max() and steps.own_scatter.strata_pvalue < _SURELY_STRATA:
            cautions.append(notes.UnevenStrata(int(rows.min()), int(rows.max())))
        if len(factor.others) == 0:
            return cautions
        names = steps.specification.layout.names_of(factor.others)
        undetermined = np.asarray(plateaus.open_directions.any(axis=1))
        if undetermined.any() and not plateaus.at_end.all():
            causes = bool(plateaus.confounded.any()), plateaus.separated, factor.mean_model.bounded
            cautions.append(notes.Undetermined(names[undetermined], *causes))
        drifting = steps.imitated(_MUCH_DRIFT) & ~names.str.startswith("seasons(")
        if drifting.any():
            cautions.append(notes.Drifting(names[drifting]))
        return cautions

    @cached_property
    def notes(self) -> Sequence[Note]:
        steps, optimum, findings = self.steps, self.steps.optimum, self.steps.findings
        specification, plateaus = steps.specification, steps.plateaus
        found: list[Note] = [
            *notes.ShownAt.of(specification, len(steps.factor.others), plateaus.separated),
            *(notes.AtEnd(findings, int(each)) for each in np.flatnonzero(plateaus.at_end)),
        ]
        if findings.jumps is not None:
            found.append(notes.JumpLimit(findings.jumps, steps.chosen))
            if not (optimum.problem.convex or optimum.solution.bound == np.inf):
                found.append(Remark.JUMPS_UNPROVEN)
        estimated = optimum.options.scale is None, steps.autocorrelation is None
        return [*found, notes.NoiseAssumed(findings, specification.likelihood, *estimated)]
