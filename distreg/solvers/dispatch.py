"""Choose the algorithm for a problem."""

from distreg.arrays import Floats
from distreg.solvers import bregman, mm
from distreg.solvers.nearest import nearest_point, overlapping_groups
from distreg.solvers.problem import Penalty, Problem, Settings, Solution, Start
from distreg.solvers.search import routing

METHODS = ("auto", "mm", "mm-qn")


def solve(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Minimise the objective by the method asked for, or else by the best that applies."""
    if settings.method == "auto":
        return routing.solve(problem, settings, start)
    return (mm if problem.euclidean else bregman).solve(problem, settings, start)


def project(penalties: tuple[Penalty, ...], params: Floats) -> Floats:
    """Give a nearest point that meets every constraint, or raise a ConflictError."""
    for group in overlapping_groups(penalties, len(params)):
        if len(group) > 1 and any(routing.is_searched(penalties[at]) for at in group):
            return routing.project(penalties, params)
    return nearest_point(penalties, params)
