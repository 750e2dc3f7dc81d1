"""Choose the algorithm for a problem."""

from distreg.solvers import mm
from distreg.solvers.local import solve_locally
from distreg.solvers.problem import Problem, Settings, Solution, Start

METHODS = ("auto", "mm", "mm-qn")


def solve(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Minimise the objective by the method asked for, or else by the best that applies."""
    if settings.method != "auto":
        return mm.solve(problem, settings, start)
    return solve_locally(problem, settings, start)
