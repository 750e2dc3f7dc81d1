"""A first support, where the other constraints or the link rule out the empty one."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from distreg.arrays import Floats
from distreg.solvers.nearest import nearest_point
from distreg.solvers.search.budget import Support
from distreg.solvers.search.refitting import Candidate, Refitter

# The integer program looks this many times further out than the nearest feasible point.
_REACH = 1e4
_MOST_NODES = 10_000


def first_candidate(refitter: Refitter) -> Candidate | None:
    """Fit the first feasible support found. A ConflictError is among the other constraints."""
    if refitter.budget.limits.min() >= 0:
        for support in _supports(refitter):
            if (candidate := refitter.refit(support, None, np.inf)) is not None:
                return candidate
    return None


def _supports(refitter: Refitter) -> Iterator[Support]:
    rest, budget = refitter.rest, refitter.budget
    yield Support()
    nearest = nearest_point([each for each in rest.penalties if each.hard], rest.constant)
    yield budget.largest(nearest**2)
    yield _by_integer_program(refitter, _REACH * (np.abs(nearest).max() or 1.0))
    sizes = (refitter.inner(rest, refitter.settings, None).params * refitter.scales) ** 2
    # Only the link can be at fault now, and one column of the right sign may satisfy it.
    yield budget.largest(sizes)
    for unit in np.argsort(-budget.by_unit(sizes))[:100]:
        yield budget.largest(sizes + sizes.sum() * (budget.units == unit))


def _by_integer_program(refitter: Refitter, reach: float) -> Support:
    """Find a support on which the polyhedra meet, with a binary variable for each group."""
    budget, size = refitter.budget, refitter.loss.n_params
    firsts = size + np.r_[0, np.cumsum(budget.groups.max(axis=1, initial=-1) + 1)]
    identity = sparse.eye_array(firsts[-1], format="csr")
    conditions = [
        LinearConstraint(
            sparse.csr_array(each.rows) @ identity[penalty.columns], each.lower, each.upper
        )
        for penalty in refitter.rest.penalties
        if penalty.hard and (each := penalty.region.polyhedron) is not None
    ]
    searched = np.flatnonzero(budget.units >= 0)
    for position, groups in enumerate(budget.groups[:, budget.units[searched]]):
        own, switches = (
            identity[searched[groups >= 0]],
            identity[firsts[position] + groups[groups >= 0]],
        )
        conditions += [LinearConstraint(sign * own - reach * switches, ub=0) for sign in (1, -1)]
        count = identity[firsts[position] : firsts[position + 1]].sum(axis=0)
        conditions.append(LinearConstraint(count, ub=budget.limits[position]))
    is_switch = np.arange(firsts[-1]) >= size
    found: Floats | None = milp(
        np.zeros(firsts[-1]),
        integrality=is_switch,
        bounds=Bounds(np.where(is_switch, 0, -np.inf), np.where(is_switch, 1, np.inf)),
        constraints=conditions,
        options={"node_limit": _MOST_NODES},
    ).x
    return Support() if found is None else budget.largest(found[:size] ** 2)
