"""One fit as unlabelled numbers. What costs a pass over the rows is computed when first needed."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from distreg.arrays import Floats, Mask
from distreg.design.exposures import level_exposures
from distreg.errors import IdentificationWarning, warn
from distreg.fitting.estimation import optimize
from distreg.fitting.optimum import Optimum
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference import statistics as measures
from distreg.inference.covariance import Covariance
from distreg.inference.identification import Identification
from distreg.inference.normal_model import IrregularError, NormalModel
from distreg.inference.optimality import gap_of, search_notes
from distreg.inference.sampling import Sampling
from distreg.inference.size_warnings import size_warnings
from distreg.inference.spline_notes import smoothing_notes, spline_advice
from distreg.likelihood.parameter import ParameterProfile, notes_on_estimate
from distreg.solvers.problem import Start

MOST_FOR_CLR = 1000
_DROP_A_COLUMN = "Drop a column, add a constraint, or use ridge=."


@dataclass(frozen=True, eq=False)
class ConstraintStatus:
    """How each constraint stands at the solution."""

    labels: list[str]
    v: Floats
    distances: Floats
    active: Mask
    multipliers: Floats


@dataclass(frozen=True, eq=False)
class Fit(Optimum):
    """An optimum with all that is reported of it."""

    @cached_property
    def sampling(self) -> Sampling:
        """How the estimates vary with the data."""
        return Sampling(self)

    @cached_property
    def identification(self) -> Identification:
        """Which coefficients are not determined."""
        return self.sampling.identification

    @cached_property
    def held(self) -> Mask:
        """Marks the coefficients that the active constraints fix."""
        return self.sampling.held

    @cached_property
    def deviance(self) -> float:
        """The deviance."""
        return self.sampling.deviance

    @cached_property
    def statistics(self) -> measures.Statistics:
        """Degrees of freedom, dispersion and log-likelihood."""
        return self.sampling.statistics

    @cached_property
    def covariance(self) -> Covariance | None:
        """The covariance of the kind asked for; None if it is too large to compute."""
        return self.sampling.covariance

    @cached_property
    def smooths(self) -> list[tuple[str, int, float, tuple[float, ...], float]]:
        """For each curve its name, first column, degrees of freedom, weights and p-value."""
        return self.sampling.smooths

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with an intercept alone."""
        return measures.null_deviance(self.problem.loss)

    @property
    def n_estimated(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self.statistics.n_effective + self.specification.likelihood.estimates

    @cached_property
    def parameter_limits(self) -> tuple[float, float]:
        """The 95% interval of a family's parameter that was estimated."""
        value = self.specification.likelihood.parameter
        return ParameterProfile(self.problem.loss, self.params).limits(value, 0.05)

    @cached_property
    def has_inequality(self) -> bool:
        """Whether some constraint is not a linear equality."""
        sets = (each.region.plain.polyhedron for each in self.problem.penalties)
        return any(each is None or each.n_inequalities for each in sets)

    @cached_property
    def n_inequalities(self) -> int:
        """The number of linear conditions with a bound on either side."""
        sets = (each.region.plain.polyhedron for each in self.problem.penalties)
        return sum(each.n_inequalities for each in sets if each is not None)

    @cached_property
    def obstacle(self) -> str | None:
        """What rules out a `normal` model, of all that can be seen without building one."""
        penalties, options = self.problem.penalties, self.options
        if options.ridge or not all(each.hard for each in penalties):
            return f"{'A ridge' if options.ridge else 'A finite v'} biases the estimates."
        if not self.problem.convex:
            return "A constraint set is not convex; for valid intervals use model.fit_split()."
        if any(each.region.plain.polyhedron is None for each in penalties):
            return "A constraint set is not given by linear inequalities."
        if not self.solution.converged:
            return "The fit did not converge."
        if max(len(self.params), self.n_inequalities) > MOST_FOR_CLR:
            return f"There are more than {MOST_FOR_CLR:,} coefficients or inequalities."
        return None

    @cached_property
    def normal(self) -> NormalModel | str:
        """The fit as a normal estimate under inequalities, or a sentence on why it is not one."""
        if self.obstacle:
            return self.obstacle
        try:
            return self.sampling.normal_model()
        except IrregularError as error:
            return str(error)

    @cached_property
    def exposures(self) -> dict[str, Floats]:
        """For each factor's main effect, by its name, every level's exposure or else its rows."""
        return level_exposures(self.specification.dataset)

    @cached_property
    def status(self) -> ConstraintStatus:
        """The distance from each set, whether it restricts the fit, and how hard."""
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
    def failure(self) -> str | None:
        """Why the fit did not converge, or None if it did."""
        if self.identification.n_separated == self.specification.totals.n_rows:
            return "The separation involves every row, so there is no finite optimum."
        if self.solution.converged:
            return self.unsettled
        slow = " MM slows as v grows; method='auto' does not."
        return self.solution.advice + slow * (self.options.settings.method != "auto")

    @cached_property
    def optimality_gap(self) -> float:
        """The objective's relative distance above a proven lower bound; NaN if there is none."""
        return gap_of(self.problem, self.solution) if self.failure is None else np.nan

    @cached_property
    def cautions(self) -> list[str]:
        """Sentences on coefficients that are not determined, or could not be."""
        layout, found = self.specification.layout, self.identification
        sentences = size_warnings(self.problem, self.params)
        if found.diverging.any():
            sentences.append(
                f"Separation: the fit keeps improving as {layout.listed(found.diverging)} "
                f"grow(s) in size, which fits {found.n_separated:,} row(s) perfectly, as "
                "happens for a level with only zero counts. These estimates are arbitrary large "
                "numbers and have no standard error. Use ridge= or a tight bound, or merge levels."
            )
        if found.aliased.any():
            sentences.append(
                f"Not identified: other values of {layout.listed(found.aliased)} fit just "
                "as well, because their columns are collinear or too many for the rows. These "
                "estimates are one choice among many and have no standard error. "
                + (spline_advice(layout, found.aliased) or _DROP_A_COLUMN)
            )
        return sentences

    @cached_property
    def notes(self) -> list[str]:
        """Sentences on how the optimum is to be read."""
        notes = search_notes(self.problem, self.optimality_gap)
        notes += list(
            dict.fromkeys(each._note for each in self.specification.constraints if each._note)
        )
        domains = self.geometry.faces[np.count_nonzero(self.status.v) :]
        if any(face.active for _, face in domains):
            notes.append(
                "A coefficient lies at the edge of a divergence's domain, which acts as one more "
                "bound."
            )
        if n_rows := self.geometry.boundary[0]:
            notes.append(
                f"The fitted mean of {n_rows:,} row(s) lies on the boundary of its range. The "
                "standard errors are conditional on that."
            )
        notes += smoothing_notes(self.specification.layout)
        notes += notes_on_estimate(self.specification.likelihood)
        ordering = any(each._orders for each in self.specification.constraints)
        if (
            ordering
            and (model := self.specification.likelihood.mean_model)
            and not model.increasing
        ):
            notes.append(
                "The link is decreasing, so an order on the effects is the reverse order on the "
                "means."
            )
        return notes

    def warnings(self) -> list[tuple[str, type[Warning]]]:
        """Give what the user must be told at once."""
        found: list[tuple[str, type[Warning]]]
        found = [(caution, IdentificationWarning) for caution in self.cautions]
        if self.failure is not None:
            found.append((f"The fit did not converge. {self.failure}", ConvergenceWarning))
        return found


def estimate(specification: Specification, options: Options, start: Start | None = None) -> Fit:
    """Fit a model, without issuing warnings."""
    optimum = optimize(specification, options, start, _dependence)
    return Fit(**{each.name: getattr(optimum, each.name) for each in fields(Optimum)})


def _dependence(optimum: Optimum) -> tuple[float, float, float]:
    sampling = Sampling(optimum)
    return sampling.statistics.scale, *sampling.dependence()


def report(*fits: Fit) -> None:
    """Issue each distinct warning of some fits once."""
    for message, category in dict.fromkeys(item for fit in fits for item in fit.warnings()):
        warn(message, category)
