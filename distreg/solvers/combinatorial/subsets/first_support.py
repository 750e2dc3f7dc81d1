"""A first support, where the other constraints or the link rule out the empty one."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations
from math import comb

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from distreg.arrays import Floats
from distreg.solvers import plan
from distreg.solvers.combinatorial.subsets.budget import Support
from distreg.solvers.combinatorial.subsets.refitting import Candidate, Refitter
from distreg.solvers.feasibility import nearest_point, projection_problem
from distreg.solvers.problem import ConflictError, Settings

# The integer program looks this many times further out than the nearest feasible point.
_REACH = 1e4
_MOST_NODES = 10_000


def first_candidate(refitter: Refitter) -> tuple[Candidate | None, bool]:
    """Fit the first feasible support found; or give None, and whether there is provably none.

    A ConflictError is among the other constraints.
    """
    budget, tried = refitter.budget, set()
    if budget.limits.min() < 0:
        return None, True
    n_units, k = len(budget.sizes), int(budget.limits[0])
    # A feasible support stays feasible as it grows, so the largest ones settle the matter.
    largest = map(Support, combinations(range(n_units), min(k, n_units)))
    few = len(budget.limits) == 1 and comb(n_units, min(k, n_units)) <= plan.MOST_ENUMERATED
    for support in chain(_supports(refitter), largest if few else ()):
        if support not in tried and (candidate := refitter.refit(support, None, np.inf)):
            return candidate, False
        tried.add(support)
    return None, few and refitter.all_refuted


def _supports(refitter: Refitter) -> Iterator[Support]:
    rest, budget = refitter.rest, refitter.budget
    yield Support()
    hard = rest.only(rest.hard).penalties
    try:
        nearest = nearest_point(hard, rest.constant)
    except ConflictError as error:
        raise error.among(rest.hard) from None
    yield budget.largest(nearest**2)
    yield _by_integer_program(refitter, _REACH * (np.abs(nearest).max() or 1.0))
    # The sparse point with the least squared distances to the other sets, curved ones included.
    near = projection_problem(refitter.searched, nearest)
    for seed, weight in enumerate((1e6, 1e3, 1e6) if hard else ()):
        soft = (replace(each, v=weight) for each in hard)
        relaxed = replace(near, penalties=(*near.penalties, *soft))
        yield budget.largest(
            refitter.inner(relaxed, Settings(tol=1e-3, seed=seed), None).params ** 2
        )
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
