"""Choose among the solvers that work for any set."""

from dataclasses import replace

from distreg.solvers import matrix_free, mm, newton
from distreg.solvers.problem import Problem, Settings, Solution, Start

# Above this many coordinates, a derivative by differences costs more than MM's slow steps.
_DIFFERENCING_LIMIT = 1000


def solve_locally(problem: Problem, settings: Settings, start: Start | None = None) -> Solution:
    """Descend to a stationary point, which is the optimum if every set is convex."""
    if any(
        not each.region.exact_jacobian and len(each.columns) > _DIFFERENCING_LIMIT
        for each in problem.penalties
    ):
        return mm.solve(problem, replace(settings, method="mm-qn"), start)
    return (newton if problem.dense else matrix_free).solve(problem, settings, start)
