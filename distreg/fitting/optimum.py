"""A solved model, before any inference."""

from dataclasses import dataclass, field
from functools import cached_property

from distreg.arrays import Floats
from distreg.fitting.geometry import Geometry
from distreg.fitting.options import Options
from distreg.fitting.reml import Smoothing
from distreg.fitting.specification import Specification
from distreg.penalties.base import Penalty
from distreg.solvers.problem import Problem, Solution, Start


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solved model.

    Attributes
    ----------
    penalties
        One for each constraint. The problem leaves out those whose v is zero, and ends with a box
        for the domain of each divergence that has one.
    projected
        A nearest point that meets every constraint.
    smoothing
        The penalty of the smooth terms, which the problem's loss includes.
    unsettled
        The name of the family's own parameter, if its estimate did not converge.
    """

    specification: Specification
    options: Options
    penalties: tuple[Penalty, ...]
    problem: Problem
    solution: Solution
    projected: Floats
    smoothing: Smoothing | None = field(default=None, kw_only=True)
    unsettled: str | None = field(default=None, kw_only=True)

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
        return Geometry(self.problem, self.solution, self.smoothing is not None)
