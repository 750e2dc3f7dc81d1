"""One fit as unlabelled numbers. What costs a pass over the rows is computed when first needed."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from distreg.arrays import Floats, Mask
from distreg.design.exposures import level_exposures
from distreg.design.layout import Layout
from distreg.errors import DistregError, IdentificationWarning, InfeasibleError, list_names, warn
from distreg.inference import statistics as measures
from distreg.inference.covariance import Covariance, Sensitivity, sensitivity
from distreg.inference.geometry import Geometry
from distreg.inference.identification import Identification, identify
from distreg.inference.normal_model import IrregularError, NormalModel, normal_model
from distreg.inference.sandwich import covariance_of
from distreg.inference.size_warnings import size_warnings
from distreg.results.options import Options
from distreg.results.specification import Specification
from distreg.solvers import bregman
from distreg.solvers.dispatch import project, solve
from distreg.solvers.problem import ConflictError, Penalty, Problem, Solution, Start
from distreg.solvers.status import Optimum, Status
from distreg.solvers.verdict import meets

MOST_FOR_CLR = 1000
_DROP_A_COLUMN = "Drop a column, add a constraint, or use ridge=."
SEARCH_NOTES = {
    Optimum.GLOBAL: "Every placement of the jumps or the peak was ruled out, so the optimum is "
    "global.",
    Optimum.SEARCH_ENDED: "The search for the jumps or the peak ended early, and a better "
    "placement may exist.",
}


@dataclass(frozen=True, eq=False)
class ConstraintStatus:
    """How each constraint stands at the solution."""

    labels: list[str]
    v: Floats
    distances: Floats
    active: Mask
    multipliers: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """A solved model.

    Attributes
    ----------
    penalties
        One for each constraint. The problem leaves out those whose v is zero, and ends with a box
        for the domain of each divergence that has one.
    projected
        A nearest point that meets every constraint.
    """

    specification: Specification
    options: Options
    penalties: tuple[Penalty, ...]
    problem: Problem
    solution: Solution
    projected: Floats

    @property
    def params(self) -> Floats:
        """The coefficients, which must not be written to."""
        return self.solution.params

    @property
    def start(self) -> Start:
        """A warm start for another fit of the same loss."""
        return Start(self.params, self.solution.root, self.solution.evaluated)

    @cached_property
    def geometry(self) -> Geometry:
        """The directions that the active constraints leave, and their stiffness."""
        return Geometry(self.problem, self.solution)

    @cached_property
    def identification(self) -> Identification:
        """Which coefficients are not determined."""
        return identify(self.geometry)

    @cached_property
    def held(self) -> Mask:
        """Marks the coefficients that the active constraints fix."""
        return self.geometry.held

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The covariance for a dispersion of one, and the effective number of parameters."""
        return sensitivity(self.geometry, self.identification)

    @cached_property
    def deviance(self) -> float:
        """Twice the weighted sum of divergences."""
        return measures.deviance(self.problem.loss, self.params)

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with an intercept alone."""
        return measures.null_deviance(self.problem.loss)

    @cached_property
    def statistics(self) -> measures.Statistics:
        """Degrees of freedom, dispersion and log-likelihood."""
        n_effective, scale = self.sensitivity.n_effective, self.options.scale
        return measures.statistics(
            self.problem.loss, self.params, self.deviance, n_effective, scale
        )

    @cached_property
    def covariance(self) -> Covariance | None:
        """The covariance of the kind asked for; None if it is too large to compute."""
        kind, settings = self.options.cov_type, self.options.cov_kwds
        return covariance_of(self.geometry, self.sensitivity, self.statistics.scale, kind, settings)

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
            errors = self.options.cov_type, self.options.cov_kwds
            return normal_model(self.geometry, self.statistics.scale, *errors)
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
            return None
        slow = " MM slows as v grows; method='auto' does not."
        return self.solution.advice + slow * (self.options.settings.method != "auto")

    @cached_property
    def cautions(self) -> list[str]:
        """Sentences on coefficients that are not determined, or could not be."""
        names, found = self.specification.layout.names, self.identification
        sentences = size_warnings(self.problem, self.params)
        if found.diverging.any():
            sentences.append(
                f"Separation: the fit keeps improving as {list_names(names[found.diverging], 20)} "
                f"grow(s) in size, which fits {found.n_separated:,} row(s) perfectly, as "
                "happens for a level with only zero counts. These estimates are arbitrary large "
                "numbers and have no standard error. Use ridge= or a tight bound, or merge levels."
            )
        if found.aliased.any():
            sentences.append(
                f"Not identified: other values of {list_names(names[found.aliased], 20)} fit just "
                "as well, because their columns are collinear or too many for the rows. These "
                "estimates are one choice among many and have no standard error. "
                + (_centring_advice(self.specification.layout, found.aliased) or _DROP_A_COLUMN)
            )
        return sentences

    @cached_property
    def notes(self) -> list[str]:
        """Sentences on how the optimum is to be read."""
        optimum = self.solution.optimum
        notes = [] if optimum is None else [SEARCH_NOTES[optimum]]
        if not self.problem.convex:
            local = "" if optimum is Optimum.GLOBAL else "the optimum may be local, and "
            notes.append(
                f"A constraint set is not convex, so {local}the standard errors ignore the "
                "selection that the data made."
            )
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
        ordering = any(each._orders for each in self.specification.constraints)
        if ordering and not self.specification.likelihood.unit.increasing:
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


def _centring_advice(layout: Layout, aliased: Mask) -> str | None:
    """Name the cure for a cubic spline whose columns add up to the intercept."""
    for term in layout.terms:
        cubic = re.fullmatch(r"(c[rsc]\([^:]*)\)", term.name)
        if cubic and "constraints" not in term.name and aliased[term.columns].all():
            return (
                f"The columns of {term.name} add up to a constant. Write "
                f"{cubic[1]}, constraints='center') in its place."
            )
    return None


def report(*fits: Fit) -> None:
    """Issue each distinct warning of some fits once."""
    for message, category in dict.fromkeys(item for fit in fits for item in fit.warnings()):
        warn(message, category)


def estimate(specification: Specification, options: Options, start: Start | None = None) -> Fit:
    """Solve a model, without issuing warnings."""
    weights = np.broadcast_to(options.v, len(specification.constraints))
    penalties = tuple(
        Penalty(selection.columns, region, float(v))
        for (selection, region), v in zip(specification.bound, weights, strict=True)
    )
    imposed = np.flatnonzero(weights)
    confined, owners = bregman.confine(tuple(penalties[position] for position in imposed))
    problem = Problem(specification.loss(options.ridge), confined, specification.constant)
    try:
        solution = solve(problem, options.settings, start)
    except ConflictError as error:
        positions = np.unique(imposed[[owners[position] for position in error.positions]])
        raise _infeasible(specification, positions.tolist(), error) from None
    if solution.status is Status.INVALID:
        raise DistregError(
            "No coefficients were found that meet the constraints and give every row a valid mean. "
            "Add an intercept, loosen a constraint, pass start_params, or use another link."
        )
    # Only where its v is finite and positive does a divergence keep the fit inside its domain.
    penalties = tuple(each if 0 < each.v < np.inf else each.euclidean() for each in penalties)
    projected = solution.params
    if not all(penalty.hard for penalty in penalties):
        try:
            projected = project(penalties, solution.params)
        except ConflictError as error:
            raise _infeasible(specification, error.positions, error) from None
        if solution.converged and not meets(
            penalties, projected, 1e-9 * np.abs(solution.params).max()
        ):
            solution = replace(solution, status=Status.UNMET)
    return Fit(specification, options, penalties, problem, solution, projected)


def _infeasible(
    specification: Specification, positions: list[int], error: ConflictError
) -> InfeasibleError:
    constraints = [specification.constraints[position] for position in positions]
    named = " and ".join(map(repr, constraints))
    if not error.proved:
        valid = " and gives every row a valid mean" * error.with_means
        return InfeasibleError(
            f"The search found no point that meets {named}{valid}. A set is not convex, so one may "
            "still exist: pass it as start_params, try another seed, or loosen a constraint.",
            proved=False,
        )
    if not error.with_means:
        measured = any(each.divergence != "euclidean" for each in constraints)
        where = " within the domain of the divergence" if measured else ""
        return InfeasibleError(
            f"The constraints {named} cannot all hold{where}. Loosen or drop one."
        )
    link = specification.likelihood.link_name
    meeting = f" that meet {named}" if named else ""
    return InfeasibleError(
        f"No coefficients{meeting} give every row a valid mean under the {link} link. Add an "
        "intercept, loosen a constraint, or use another link."
    )
