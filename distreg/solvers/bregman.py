"""Fit with Bregman penalties, whose generators confine the coefficients to a domain."""

from dataclasses import replace

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.box import BoxSet
from distreg.constraints.bregman import BregmanSet
from distreg.likelihood.start import starting_loss
from distreg.solvers import mm, newton
from distreg.solvers.problem import ConflictError, Penalty, Problem, Settings, Solution, Start

# How close to the edge of its domain a coefficient may come at finite v.
_EDGE = 1e-12


def _domain_box(penalty: Penalty, margin: Floats | float) -> Penalty:
    assert isinstance(penalty.region, BregmanSet)
    low, high = penalty.region.domain
    margin = np.broadcast_to(np.minimum(margin, (high - low) / 4), len(penalty.columns))
    return Penalty(penalty.columns, BoxSet(low + margin, high - margin), np.inf)


def _has_edge(penalty: Penalty) -> bool:
    return isinstance(penalty.region, BregmanSet) and bool(np.isfinite(penalty.region.domain).any())


def confine(penalties: tuple[Penalty, ...]) -> tuple[tuple[Penalty, ...], list[int]]:
    """Add a box for each domain, and give the position of the penalty behind each item.

    At infinite v the divergence no longer matters, and the box is closed.
    """
    confined = [position for position, each in enumerate(penalties) if _has_edge(each)]
    boxes = [_domain_box(penalties[at], 0.0 if penalties[at].hard else _EDGE) for at in confined]
    own = [each.euclidean() if each.hard else each for each in penalties]
    return (*own, *boxes), [*range(len(penalties)), *confined]


def solve(problem: Problem, settings: Settings, start: Start | None) -> Solution:
    """Minimise from a start inside every domain; the problem has been through `confine`."""
    if start is None or not np.isfinite(problem.objective(start.params)):
        start = _inner_start(problem)
    if settings.method == "auto":
        return newton.solve(problem, settings, start)
    n_own = len(problem.penalties) - sum(map(_has_edge, problem.penalties))
    own, walls = problem.penalties[:n_own], problem.penalties[n_own:]
    solution = mm.solve(replace(problem, penalties=own), settings, start, walls)
    unused = [np.zeros(len(each.columns)) for each in walls]
    return replace(solution, forces=solution.forces + unused)


def _inner_start(problem: Problem) -> Start:
    """Fit under the hard constraints alone, keeping as clear of the edges as they allow."""
    hard = tuple(each for each in problem.penalties if each.hard)
    scales = starting_loss(problem.loss).root(problem.constant).scales
    for share in (1e-1, 1e-3, 1e-6, 0.0):
        boxes = [
            _domain_box(each, np.maximum(share / scales[each.columns], _EDGE))
            for each in problem.penalties
            if _has_edge(each)
        ]
        try:
            return Start(
                newton.solve(replace(problem, penalties=(*hard, *boxes)), Settings(tol=1.0)).params
            )
        except ConflictError:
            continue
    raise ConflictError(range(len(problem.penalties)))
