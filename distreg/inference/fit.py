"""A fit that has its rows. What costs a pass over them is computed when first needed."""

# A cached property stands for a plain attribute of the base class.
# mypy: disable-error-code="override"

from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, Protocol, Self

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.design.exposures import level_exposures
from distreg.design.sample import Rows
from distreg.design.support import Support, support_of
from distreg.fitting.estimation import optimize
from distreg.fitting.geometry import Geometry
from distreg.fitting.optimum import Optimum
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.absorbed_levels import AbsorbedLevels
from distreg.inference.covariance import Covariance
from distreg.inference.diagnosis import Diagnosis, count_inequalities, was_chosen
from distreg.inference.feasible import FeasibleRegion
from distreg.inference.fitted import ConstraintStatus, CurveSummary, Fitted
from distreg.inference.identification import Identification
from distreg.inference.normal_model import IrregularError, NormalModel
from distreg.inference.notes import Note, Obstacle
from distreg.inference.optimality import gap_of
from distreg.inference.places import cost_of_places
from distreg.inference.relaxation import relaxed_model
from distreg.inference.sampling import Sampling
from distreg.inference.statistics import Statistics, null_deviance
from distreg.likelihood.parameter import ParameterProfile
from distreg.solvers.problem import Problem, Solution, Start


class Errors(Protocol):
    """How the estimates vary with the data: `Sampling`, or a trend's own account of it."""

    @property
    def identification(self) -> Identification: ...
    @property
    def held(self) -> Mask: ...
    @property
    def deviance(self) -> float: ...
    @property
    def statistics(self) -> Statistics: ...
    @property
    def covariance(self) -> Covariance | None: ...
    @property
    def smooths(self) -> list[CurveSummary]: ...
    @property
    def shape_pvalues(self) -> list[tuple[float, float]]: ...
    def normal_model(self) -> NormalModel:
        """See the fit as a normal estimate under inequalities, or raise an IrregularError."""


class Diagnoses(Protocol):
    """What must be said of a fit: `Diagnosis`, or a trend's own account of it."""

    @property
    def failure(self) -> Note | None: ...
    @property
    def obstacle(self) -> Note | None: ...
    @property
    def cautions(self) -> Sequence[Note]: ...
    @property
    def notes(self) -> Sequence[Note]: ...


def _forward(path: str) -> Any:
    """Give a property that reads a dotted path of attributes."""
    return property(attrgetter(path))


class Fit(Fitted):
    """An `optimum`, with the `sampling` that gives its errors and the `diagnosis` of its notes."""

    def __init__(self, optimum: Optimum, sampling: Errors, diagnosis: Diagnoses) -> None:
        self.optimum, self.sampling, self.diagnosis = optimum, sampling, diagnosis

    @classmethod
    def of(cls, optimum: Optimum) -> Self:
        """Give an optimum the usual errors and notes."""
        sampling = Sampling(optimum)
        return cls(optimum, sampling, Diagnosis(optimum, sampling))

    def live(self) -> Self:
        return self

    # What a loaded fit lacks.
    rows: Rows = _forward("optimum.specification.dataset.rows")
    problem: Problem = _forward("optimum.problem")
    solution: Solution = _forward("optimum.solution")
    geometry: Geometry = _forward("optimum.geometry")
    start: Start = _forward("optimum.start")
    penalties = _forward("optimum.penalties")

    specification: Specification = _forward("optimum.specification")
    options: Options = _forward("optimum.options")
    params: Floats = _forward("optimum.params")
    projected: Floats = _forward("optimum.projected")
    history: Sequence[float] = _forward("solution.history")
    n_iter: int = _forward("solution.n_iter")
    solved: bool = _forward("solution.converged")
    convex: bool = _forward("problem.convex")
    identification: Identification = _forward("sampling.identification")
    held: Mask = _forward("sampling.held")
    deviance: float = _forward("sampling.deviance")
    statistics: Statistics = _forward("sampling.statistics")
    covariance: Covariance | None = _forward("sampling.covariance")
    smooths: list[CurveSummary] = _forward("sampling.smooths")
    shape_pvalues: list[tuple[float, float]] = _forward("sampling.shape_pvalues")
    failure: Note | None = _forward("diagnosis.failure")
    obstacle: Note | None = _forward("diagnosis.obstacle")
    cautions: Sequence[Note] = _forward("diagnosis.cautions")
    notes: Sequence[Note] = _forward("diagnosis.notes")

    @cached_property
    def optimality_gap(self) -> float:
        return gap_of(self.problem, self.solution) if self.failure is None else np.nan

    @cached_property
    def status(self) -> ConstraintStatus:
        distances = np.sqrt(
            [2 * each.region.penalty(self.params[each.columns])[0] for each in self.penalties]
        )
        active, multipliers = np.zeros(len(distances), dtype=bool), np.zeros(len(distances))
        imposed = [position for position, each in enumerate(self.penalties) if each.v > 0]
        for position, multiplier, (_, face) in zip(
            imposed, self.solution.multipliers, self.geometry.faces, strict=False
        ):
            active[position] = face.active
            multipliers[position] = np.linalg.norm(multiplier)
        return ConstraintStatus(
            [str(constraint) for constraint in self.specification.constraints],
            np.array([each.v for each in self.penalties]),
            distances,
            active,
            multipliers,
        )

    @cached_property
    def constrained(self) -> list[Indices]:
        return [each.columns for each in self.penalties]

    @cached_property
    def cost_of_places(self) -> float:
        return cost_of_places(self.optimum)

    @cached_property
    def split(self) -> bool:
        return was_chosen(self.specification)

    @cached_property
    def has_inequality(self) -> bool:
        sets = (each.region.plain.polyhedron for each in self.problem.penalties)
        return any(each is None or each.n_inequalities for each in sets)

    @cached_property
    def n_inequalities(self) -> int:
        return count_inequalities(self.problem)

    @cached_property
    def null_deviance(self) -> float:
        return null_deviance(self.problem.loss)

    @cached_property
    def normal(self) -> NormalModel | Note:
        try:
            return self.obstacle or self.sampling.normal_model()
        except IrregularError as error:
            return error.args[0]

    @cached_property
    def region(self) -> FeasibleRegion | None:
        if not self.has_inequality:
            return None
        return FeasibleRegion.of(self.problem.penalties, self.specification.layout.in_smooths)

    @cached_property
    def exposures(self) -> dict[str, Floats]:
        return level_exposures(self.specification.dataset)

    @cached_property
    def support(self) -> Support:
        return support_of(self.specification.dataset)

    def __getstate__(self) -> dict[str, Any]:
        # A pickle leaves behind the table from which this is found.
        return vars(self) | {"support": self.support}

    @cached_property
    def relaxed(self) -> NormalModel | None:
        kinds = Obstacle.FINITE_V, Obstacle.NOT_CONVEX, Obstacle.NOT_LINEAR
        if self.obstacle not in kinds or not isinstance(self.sampling, Sampling):
            return None
        return relaxed_model(self.optimum, self.statistics.scale)

    @cached_property
    def absorbed(self) -> AbsorbedLevels | None:
        return AbsorbedLevels.of(self.optimum, self.identification)

    @cached_property
    def parameter_limits(self) -> tuple[float, float] | None:
        likelihood = self.specification.likelihood
        if not likelihood.estimates:
            return None
        return ParameterProfile(self.problem.loss, self.params).limits(likelihood.parameter, 0.05)


def estimate(specification: Specification, options: Options, start: Start | None = None) -> Fit:
    """Fit a model, without issuing warnings."""
    return Fit.of(optimize(specification, options, start, _dependence))


def _dependence(optimum: Optimum) -> tuple[float, float, float]:
    sampling = Sampling(optimum)
    return sampling.statistics.scale, *sampling.dependence()
