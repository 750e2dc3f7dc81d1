"""Keep the coefficients inside the domain of each Bregman divergence, such as b > 0 for entropy."""

from dataclasses import replace

import numpy as np

from distreg.arrays import Floats
from distreg.constraints.box import BoxSet
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance
from distreg.solvers.problem import ConflictError, Problem, Settings, Start
from distreg.solvers.steps import dense

# How close to the edge of its domain a coefficient may come at finite v.
_EDGE = 1e-12


def _domain_box(penalty: Penalty, margin: Floats | float) -> Penalty:
    low, high = penalty.region.domain
    margin = np.broadcast_to(np.minimum(margin, (high - low) / 4), len(penalty.columns))
    return Distance(penalty.columns, BoxSet(low + margin, high - margin), np.inf)


def has_edge(penalty: Penalty) -> bool:
    """Tell whether a penalty is infinite anywhere."""
    return bool(np.isfinite(penalty.region.domain).any())


def confine(penalties: tuple[Penalty, ...]) -> tuple[tuple[Penalty, ...], list[int]]:
    """Add a box for each domain, last, and give the position of the penalty behind each item.

    At infinite v the divergence no longer matters, and the box is closed.
    """
    confined = [position for position, each in enumerate(penalties) if has_edge(each)]
    boxes = [_domain_box(penalties[at], 0.0 if penalties[at].hard else _EDGE) for at in confined]
    own = [each.euclidean() if each.hard else each for each in penalties]
    return (*own, *boxes), [*range(len(penalties)), *confined]


def inner_start(problem: Problem, start: Start | None) -> Start:
    """Keep a start inside every domain; else fit under the hard sets, well clear of the edges."""
    if start is not None and np.isfinite(problem.objective(start.params)):
        return start
    hard, conflict = problem.only(problem.hard).penalties, ConflictError(())
    scales = problem.loss.for_start().scales(problem.constant)
    for share in (1e-1, 1e-3, 1e-6, 0.0):
        edged = filter(has_edge, problem.penalties)
        boxes = [_domain_box(p, np.maximum(share / scales[p.columns], _EDGE)) for p in edged]
        try:
            inside = replace(problem, penalties=(*hard, *boxes))
            return Start(dense.solve(inside, Settings(tol=1.0)).params)
        except ConflictError as error:
            conflict = error
    edged_at = [at for at, each in enumerate(problem.penalties) if has_edge(each)]
    raise conflict.among([*problem.hard, *edged_at])
