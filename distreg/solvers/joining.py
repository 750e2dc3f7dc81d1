"""Two hard shapes on the same levels as one set, which a long factor's elimination needs."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from distreg.constraints.sets import Joined
from distreg.penalties.distance import Distance
from distreg.solvers.problem import Problem, Solution


@dataclass(frozen=True, eq=False)
class Joining:
    """A `problem` whose last penalty stands for those that were at `first` and `second`."""

    problem: Problem
    first: int
    second: int
    joined: Joined

    @classmethod
    def of(cls, problem: Problem) -> "Joining | None":
        """Join two penalties of a problem, if any can be."""
        penalties = problem.penalties
        shapes = [at for at in problem.hard if penalties[at].region.levels]
        for first, second in permutations(shapes, 2):
            one, other = penalties[first], penalties[second]
            same = np.array_equal(one.columns, other.columns)
            if joined := one.region.joined(other.region) if same else None:
                rest = [each for at, each in enumerate(penalties) if at not in (first, second)]
                whole = replace(
                    problem, penalties=(*rest, Distance(one.columns, joined.region, np.inf))
                )
                return cls(whole, first, second, joined)
        return None

    def leave(self, solution: Solution) -> Solution:
        """Give each of the two its own multiplier."""
        *multipliers, both = solution.multipliers
        share = self.joined.share(solution.params[self.problem.penalties[-1].columns], both)
        parts = {self.first: both - share, self.second: share}
        for position in sorted(parts):
            multipliers.insert(position, parts[position])
        return replace(solution, multipliers=multipliers)
