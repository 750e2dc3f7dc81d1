"""Every choice of search and route, and every size at which that choice changes."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy import sparse

from distreg.arrays import Indices
from distreg.constraints.level_cone import is_one_each
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.columns import dummy_runs, level_of_columns
from distreg.design.sample import Sample
from distreg.likelihood.absorbed import can_absorb
from distreg.likelihood.factor import FactorDesign
from distreg.likelihood.loss import Loss
from distreg.linalg.stacks import Groups
from distreg.solvers.absorbing import Absorbing
from distreg.solvers.joining import Joining
from distreg.solvers.problem import Problem, Settings
from distreg.solvers.steps.blocks import GroupedProblem
from distreg.solvers.steps.working_set import corner, joint_form

METHODS = ("auto", "mm", "mm-qn")

# p x p matrices serve up to the first size, and up to the second if there are as many rows.
ALWAYS_DENSE, DENSE_LIMIT = 300, 1500
# Above this size they come second where flat directions, slacks or curved sets make steps slow.
CHEAP_DENSE = 100
# Steps are slow from so many cells of a p x p matrix to a row: with slacks, curved sets or bounds.
SLACK_CELLS, CURVED_CELLS, BOUND_CELLS = 10, 150, 300
# The working set takes an L1 norm on more than the first size, and may hold up to the second.
CHEAP_NORM, MOST_FREE = 20, 1000
# Up to this size they take over from any other route that fails the check.
DENSE_FALLBACK = 2500
# Overlapping sets are projected onto by a dense quadratic program up to this size.
DENSE_PROJECTION = 500
# From this many levels a factor is eliminated, if it has at most so many columns beside it.
LONG_FACTOR, MOST_COVARIATES = 30, 1000
# Above this many coefficients a factor with no shape is eliminated, and any is absorbed in errors.
LARGE_FACTOR = 200
# Columns that lie in groups are eliminated group by group, from this many groups of equal size.
FEWEST_GROUPS = 4
# With more columns or cells beside a large factor, conjugate gradients beat eliminating it.
MOST_BESIDE, BESIDE_CELLS = 400, 1e8
# Beside such a factor, others with more coefficients than this are eliminated with it.
SMALL_FACTOR = 8
# Above this many coordinates, a derivative by differences costs more than MM's slow steps.
DIFFERENCING_LIMIT = 1000
# From this many columns and cells, a Hessian is kept and updated while it works.
COSTLY_COLUMNS, COSTLY_CELLS = 12, 500_000
# From this many rows, rows for each column, and columns, a tenth of the rows gives the start.
PILOT_ROWS, PILOT_ROWS_A_COLUMN, PILOT_COLUMNS = 100_000, 1000, 8
# A branch and bound may make this many convex fits, and fewer where they visit too many rows.
_FITS, _MOST_ROWS_VISITED = (60, 2500), 5e6
# On a long factor, it only checks the jumps that dynamic programming found, with this share.
_CHECKING_SHARE = 0.1
# Unasked, a proof of a subset may update so many cells or make so many fits, among so many columns.
_PROOF_CELLS, _PROOF_FITS, PROOF_COLUMNS = 2_000_000, 24, (100, 30)
# A subset search proposes swaps among so many columns, and tries so many subsets for a first one.
POOL_COLUMNS, MOST_ENUMERATED = 100, 500
# Its perturbations number these cells over the design's. From the next, it trusts a warm start.
PERTURBATION_CELLS, FOLLOWING_CELLS = 1.9e6, 500_000
# Its quadratic model refits up to this many of the columns that are always kept.
MOST_PROFILED = 500
# There, a design of more cells than this is replaced by its triangular factor, if that is smaller.
COMPRESSED_CELLS = 2e6
# At a finite v, that model is exact up to so many rows and cells.
WHITENED_ROWS, WHITENED_CELLS = 2000, 5e7
# Up to this many coefficients outside groups, REML starts from a fit without the smooths' shapes.
MOST_FOR_FREE_START = 1000
# Up to this many it runs on one BLAS thread, as idle ones spin and starve the passes over the rows.
MOST_FOR_ONE_THREAD = 500
# The most directions that are examined, or given a covariance, as one dense matrix.
MAX_DIRECTIONS = 4000
# The most that are examined off the active face, unless p x p matrices serve anyway.
MOST_RELEASED = 500
# With more directions than rows, a fit's sensitivity is found from the rows, up to so many cells.
WIDE_CELLS = 5e7
# The most columns whose rank is worth a decomposition, to warn of a k that they cannot use.
MOST_EXAMINED = 1500


class Route(Enum):
    """A way to descend to a stationary point."""

    DENSE = auto()
    FACTOR = auto()
    GROUPED = auto()
    WORKING_SET = auto()
    MATRIX_FREE = auto()
    LOW_RANK = auto()
    MM = auto()


@dataclass(frozen=True, eq=False)
class Plan:
    """The positions of the penalties to search over, if any, and the routes to try in turn."""

    routes: tuple[Route, ...]
    subsets: tuple[int, ...] = ()
    ranks: tuple[int, ...] = ()
    unions: tuple[int, ...] = ()
    factor: FactorDesign | None = None
    grouped: GroupedProblem | None = None


def make(problem: Problem, settings: Settings, factor: FactorDesign | None = None) -> Plan:
    """Choose how to solve a problem, whose `factor` the caller may have found already."""
    if settings.method != "auto":
        return Plan((Route.MM,))
    ranks, in_matrix = [], np.zeros(problem.loss.n_params, dtype=bool)
    for at, each in enumerate(problem.penalties):
        if each.region.low_rank and not in_matrix[each.columns].any():
            ranks.append(at)
            in_matrix[each.columns] = True
    # Zeros within a low-rank matrix cannot be chosen one by one, so the rank search finds them.
    penalties = list(enumerate(problem.penalties))
    subsets = [at for at, p in penalties if p.region.sparsity and not in_matrix[p.columns].any()]
    if subsets or not problem.euclidean:
        return Plan((Route.DENSE,), subsets=tuple(subsets))
    unions = tuple(at for at, each in penalties if each.region.pieces)
    factor = None if ranks else factor or _long_factor(problem)
    if not (ranks or unions or factor):
        factor = _free_factor(problem)
    chosen = Plan(routes(problem, factor), ranks=tuple(ranks), factor=factor)
    if factor is None and (grouped := _grouped(problem)):
        return replace(chosen, routes=(Route.GROUPED, *chosen.routes), grouped=grouped)
    return chosen if ranks else replace(chosen, unions=unions)


def joined(problem: Problem, settings: Settings) -> tuple[Joining, Plan] | None:
    """Join two shapes of a long factor, and plan for the result, if that lets it be eliminated."""
    if (joining := Joining.of(problem)) is None:
        return None
    chosen = make(joining.problem, settings)
    eliminated = chosen.routes[0] is Route.FACTOR
    return (joining, replace(chosen, routes=(Route.FACTOR,))) if eliminated else None


def routes(problem: Problem, factor: FactorDesign | None) -> tuple[Route, ...]:
    """List the routes for a problem that needs no search, the fastest first."""
    dense = (is_dense(problem) or _is_tall(problem.loss)) and not _slows_dense(problem)
    order = [Route.DENSE if dense else Route.MATRIX_FREE]
    if _mostly_held(problem):
        order.insert(0, Route.WORKING_SET)
    regions = ((each.region, len(each.columns)) for each in problem.penalties)
    if any(not region.exact_jacobian and size > DIFFERENCING_LIMIT for region, size in regions):
        return (Route.MM,)
    # The dense route lands exactly on a boundary of the means, so it is preferred there.
    if factor and problem.convex and not (factor.needs_barrier and factor.n_levels <= ALWAYS_DENSE):
        order.insert(0, Route.FACTOR)
    n_slacks = sum(len(p.columns) for p in problem.penalties if not p.hard and p.region.polyhedron)
    affordable = is_dense(problem) or problem.loss.n_params + n_slacks <= DENSE_FALLBACK
    if Route.DENSE not in order and affordable:
        order.append(Route.DENSE)
    elif Route.MATRIX_FREE not in order and isinstance(problem.loss.rows, Sample):
        order.append(Route.MATRIX_FREE)
    return tuple(order)


def _is_tall(loss: Loss) -> bool:
    """Tell whether a few Hessians cost less than the many passes of conjugate gradients."""
    stored_densely = isinstance(loss.rows, Sample) and isinstance(loss.rows.design, DenseDesign)
    return stored_densely and loss.n_params <= min(loss.totals.n_rows / 4, DENSE_FALLBACK)


def _has_choice_of_routes(problem: Problem, least: int) -> bool:
    """Tell whether a problem is large enough, and plain enough, to have a choice of routes."""
    loss = problem.loss
    plain = isinstance(loss.rows, Sample) and problem.euclidean and problem.convex
    return plain and loss.n_params > least and not loss.likelihood.bounded


def _slows_dense(problem: Problem) -> bool:
    """Tell whether each dense step would need an SVD, or many factorisations of a large matrix."""
    if not _has_choice_of_routes(problem, CHEAP_DENSE):
        return False
    loss, n_rows = problem.loss, problem.loss.n_predictions
    quick = [each for each in problem.penalties if each.region.separable or each.region.levels]
    n_slacks = sum(len(each.columns) for each in quick if not each.hard)
    n_bounds = sum(len(each.columns) for each in quick if each.hard and each.region.separable)
    curved = any(each.region.polyhedron is None for each in problem.penalties)
    return (
        n_rows + int(np.count_nonzero(loss.ridge)) < loss.n_params
        or (n_slacks > CHEAP_DENSE and n_slacks * loss.n_params > SLACK_CELLS * n_rows)
        or (n_bounds > 2 * ALWAYS_DENSE and n_bounds * loss.n_params > BOUND_CELLS * n_rows)
        or (curved and loss.n_params**2 > CURVED_CELLS * n_rows)
    )


def _mostly_held(problem: Problem) -> bool:
    """Tell whether bounds or an L1 norm are likely to hold most coefficients still."""
    loss, has_choice = problem.loss, _has_choice_of_routes(problem, CHEAP_NORM)
    if not has_choice or (form := joint_form(problem.penalties, loss.n_params)) is None:
        return False
    n_rows, n_free = loss.n_predictions, form.free(corner(form, problem.constant)).sum()
    wide = max(n_rows, CHEAP_DENSE) < loss.n_params
    return bool(n_free <= min(n_rows, loss.n_params) / 4 and (wide or np.isfinite(form.radius)))


def is_dense(problem: Problem) -> bool:
    """Tell whether p x p matrices are the better way."""
    loss = problem.loss
    if not (isinstance(loss.rows, Sample) and problem.euclidean):
        return True
    return loss.n_params <= max(ALWAYS_DENSE, min(loss.totals.n_rows, DENSE_LIMIT))


def centres(route: Route, problem: Problem, factor: FactorDesign | None) -> bool:
    """Tell whether a route needs columns that lie far from zero to be centred for it."""
    if route is Route.DENSE:
        loss = problem.loss
        curved = any(each.region.polyhedron is None for each in problem.penalties)
        return loss.totals.n_rows < loss.n_params or loss.likelihood.bounded or curved
    return not (route is Route.FACTOR and factor and factor.free and not factor.needs_barrier)


def keeps_hessian(loss: Loss) -> bool:
    """Tell whether forming a Hessian costs so many passes that an old one is worth updating."""
    large = loss.n_params >= COSTLY_COLUMNS and loss.totals.n_rows * loss.n_params >= COSTLY_CELLS
    return large and not loss.likelihood.bounded


def takes_pilot(problem: Problem) -> bool:
    """Tell whether a fit to some of the rows pays as a start."""
    loss, likelihood = problem.loss, problem.loss.likelihood
    stored_densely = isinstance(loss.rows, Sample) and isinstance(loss.rows.design, DenseDesign)
    tall = loss.totals.n_rows >= max(PILOT_ROWS, PILOT_ROWS_A_COLUMN * loss.n_params)
    plain = problem.convex and problem.euclidean and likelihood.independent_rows
    plain = plain and not (likelihood.bounded or likelihood.quadratic)
    return stored_densely and tall and plain and loss.n_params >= PILOT_COLUMNS


def most_fits(problem: Problem, factor: FactorDesign | None, *, checking: bool) -> int:
    """Give the number of convex fits that a branch and bound may make."""
    limit = min(_FITS[1], _MOST_ROWS_VISITED / problem.loss.totals.n_rows)
    if checking and factor is not None and factor.n_levels > LONG_FACTOR:
        return int(_CHECKING_SHARE * limit)
    if factor is None:
        limit *= min(LONG_FACTOR / problem.loss.n_params, 1) ** 2
    return max(int(limit), _FITS[0])


def proof_nodes(loss: Loss, n_columns: int) -> tuple[int, int]:
    """Give the nodes that a proof among some columns gets unasked: by updates, and by fits."""
    updates = _PROOF_CELLS // n_columns**2 if n_columns <= PROOF_COLUMNS[0] else 0
    fits = min(_PROOF_FITS, _PROOF_CELLS // 8 // (loss.totals.n_rows * loss.n_params))
    return updates, fits if n_columns <= PROOF_COLUMNS[1] else 0


def find_factor(problem: Problem, columns: Indices) -> FactorDesign | None:
    """Read some columns as a factor, if they have no penalty or one whose set allows that."""
    loss, touched = problem.loss, np.zeros(problem.loss.n_params, dtype=bool)
    penalty = next((p for p in problem.penalties if np.array_equal(p.columns, columns)), None)
    others = [each for each in problem.penalties if each is not penalty]
    for other in others:
        touched[other.columns] = True
    if penalty is None:
        probe = 1.0 * np.isin(np.arange(loss.n_params), columns)
        has_reference = not loss.rows.in_memory("A factor").counted.design.matvec(probe).all()
        effects = sparse.eye_array(len(columns) + 1, format="csr")[1 - has_reference :, 1:]
    elif (region := penalty.region.levels or penalty.region.pieces) and is_one_each(region.effects):
        effects = region.effects
    else:
        return None
    found = FactorDesign.of(loss, columns, effects, touched, hard=penalty is None or penalty.hard)
    # Beside a barrier's curvature, the multipliers of a curved set would be lost to rounding.
    curved = any(each.region.polyhedron is None for each in others)
    return None if found and curved and found.needs_barrier else found


def large_factors(loss: Loss) -> list[Indices]:
    """Give the coefficients of each large factor, the largest first."""
    single = isinstance(loss.rows, Sample) and loss.likelihood.single_index
    if loss.n_params <= LARGE_FACTOR or not single:
        return []
    return dummy_runs(loss.rows.in_memory("A factor").counted.design, LARGE_FACTOR)


def grouped_columns(loss: Loss) -> Indices | None:
    """Give each coefficient's group, or -1, if enough lie in groups that no row shares.

    These are the curves of ``s(x, by=g)`` or the slopes of ``x:g``, each with its own level of g.
    """
    single = isinstance(loss.rows, Sample) and loss.likelihood.single_index
    if loss.n_params <= LARGE_FACTOR or not single or loss.likelihood.bounded:
        return None
    groups = level_of_columns(loss.rows.in_memory("A factor").counted.design)
    sizes = np.bincount(groups + 1)
    enough = sizes[1:].sum() > max(LARGE_FACTOR, sizes[0]) and sizes[0] <= MOST_COVARIATES
    return groups if enough and FEWEST_GROUPS * sizes[1:].max() <= sizes[1:].sum() else None


def _grouped(problem: Problem) -> GroupedProblem | None:
    """Find groups of columns that are worth eliminating, and that no penalty joins."""
    labels = grouped_columns(problem.loss) if problem.convex else None
    if labels is None or not (groups := Groups.of(labels)).even:
        return None
    return GroupedProblem.of(problem, groups)


def absorbing(problem: Problem, settings: Settings, chosen: Plan | None = None) -> Absorbing | None:
    """Profile out the free factors, if one is large and not too many other columns are left.

    With one large factor, a `chosen` plan that eliminates a factor is faster, if it is accurate.
    """
    loss = problem.loss
    if settings.method != "auto" or not (large := large_factors(loss)):
        return None
    sample, free = loss.rows.in_memory("A factor").counted, loss.ridge == 0
    for each in problem.penalties:
        free[each.columns] = False
    rival = chosen.factor if chosen and len(large) == 1 else None
    if rival and not (free[large[0]].all() and rival.cancels):
        return None
    factors = [each for each in dummy_runs(sample.design, SMALL_FACTOR) if free[each].all()]
    sizes = [len(each) for each in factors]
    n_others = loss.n_params - sum(sizes)
    few = n_others <= min(MOST_BESIDE, sum(sizes) / 2, BESIDE_CELLS / loss.totals.n_rows)
    if not (few and max(sizes, default=0) > LARGE_FACTOR and can_absorb(loss.likelihood, sample)):
        return None
    return Absorbing.of(problem, factors, free)


def _free_factor(problem: Problem) -> FactorDesign | None:
    """Find a large factor without a penalty that is worth eliminating."""
    for columns in large_factors(problem.loss)[:1]:
        few = problem.loss.n_params - len(columns) <= min(MOST_BESIDE, len(columns) / 2)
        if few and not problem.loss.likelihood.bounded:
            return find_factor(problem, columns)
    return None


def _long_factor(problem: Problem) -> FactorDesign | None:
    """Find a factor with a shape that is worth eliminating."""
    sizes = [len(p.columns) if p.region.levels or p.region.pieces else 0 for p in problem.penalties]
    if not any(sizes):
        return None
    position = int(np.argmax(sizes))
    penalty, n_others = problem.penalties[position], problem.loss.n_params - sizes[position]
    long = sizes[position] >= max(LONG_FACTOR, 2 * n_others) or not is_dense(problem)
    worth = long or (penalty.hard and (n_others <= 1 or penalty.region.segmented))
    return find_factor(problem, penalty.columns) if worth and n_others <= MOST_COVARIATES else None
