"""Likelihood-ratio tests of linear constraints, after Silvapulle and Sen (2005).

Three fits are compared: the free one, the constrained one, and the one at the corner where the
inequalities hold as equalities. Two-sided bounds have several corners, and the nearest is taken.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from distreg.arrays import Floats, Indices, Mask, Matrix
from distreg.constraints.linear import PolyhedralSet
from distreg.constraints.polyhedron import Polyhedron
from distreg.errors import DistregError
from distreg.fitting.geometry import Geometry, flat_directions, hessian_rows
from distreg.inference.chibar import Mixture, chi_bar_tail, mixture
from distreg.inference.identification import identify
from distreg.inference.notes import (
    Remark,
)
from distreg.inference.sensitivity import sensitivity
from distreg.inference.statistics import deviance, statistics
from distreg.likelihood.base import Curvature
from distreg.linalg.elimination import CANCELLATION, null_basis
from distreg.linalg.square_root import (
    NULL_TOLERANCE,
    SquareRoot,
    cholesky_root,
    positive,
    unit_rows,
)
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import ConflictError, Problem, Settings, Start

_MOST_COEFFICIENTS = 1500
_ZERO = 1e-8


@dataclass(frozen=True, eq=False)
class Outcome:
    """One test. `weights` maps degrees of freedom to their weight in the null distribution."""

    statistic: float
    pvalue: float
    weights: dict[int, float]
    exact: bool = False


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Both tests, the name of their null distribution, and notes on what went wrong."""

    equality: Outcome
    violation: Outcome
    distribution: str
    cautions: list[Remark]


@dataclass(frozen=True, eq=False)
class System:
    """All constraints as ``rows @ params <= limits``, with the equalities marked."""

    rows: Floats
    limits: Floats
    equality: Mask
    scales: Floats

    @classmethod
    def of(cls, geometry: Geometry) -> "System":
        """Collect the rows of a fit whose sets are all polyhedra."""
        parts = [(np.empty((0, geometry.problem.loss.n_params)), np.empty(0), np.empty(0, bool))]
        for penalty in geometry.problem.penalties:
            assert penalty.region.polyhedron is not None
            own, limits, equality = penalty.region.polyhedron.one_sided()
            rows = np.zeros((len(limits), geometry.problem.loss.n_params))
            rows[:, penalty.columns] = own
            parts.append((rows, limits, equality))
        rows, limits, equality = map(np.concatenate, zip(*parts, strict=True))
        equality |= _implied(rows, limits, equality, geometry.solution.params)
        return cls(rows, limits, equality, geometry.column_sizes)

    @cached_property
    def basis(self) -> Matrix:
        """The directions that the equalities allow."""
        return null_basis(self.rows[self.equality], self.scales)

    @cached_property
    def inequalities(self) -> Indices:
        """The rows that the equalities do not already decide."""
        moved = np.abs(self.rows @ self.basis) > CANCELLATION * (
            np.abs(self.rows) @ abs(self.basis)
        )
        return np.flatnonzero(moved.any(axis=1) & ~self.equality)

    def whitened(
        self, geometry: Geometry, kind: Curvature, closeness: float | None = None
    ) -> tuple[Floats, Floats] | None:
        """Give the inequalities as unit rows where the mean information is the identity.

        That includes the penalty of any smooths. Their former lengths come too. None if the
        information does not determine them all.
        """
        information = geometry.information(self.basis, kind, closeness)
        if len(penalty := hessian_rows([geometry.ridge], self.basis)):
            scales = np.hypot(information.scales, np.linalg.norm(penalty, axis=0))
            information = SquareRoot(np.vstack([information.rows, penalty]), scales)
        _, values, right = np.linalg.svd(information.rows / information.scales, full_matrices=False)
        right, values = right[values > NULL_TOLERANCE / 10], values[values > NULL_TOLERANCE / 10]
        rows = self.rows[self.inequalities] @ self.basis / information.scales
        seen = rows @ right.T
        if np.any(
            np.linalg.norm(rows - seen @ right, axis=1) > 1e-6 * np.linalg.norm(rows, axis=1)
        ):
            return None
        lengths = np.linalg.norm(seen / values, axis=1)
        return seen / values / lengths[:, None], lengths

    def regular(self, geometry: Geometry) -> tuple[Floats, Floats] | None:
        """Whiten by the information at a fit, unless a mean at the end of its range spoils it."""
        if geometry.boundary[0]:
            return None
        return self.whitened(geometry, "expected", identify(geometry).closeness)

    def corner(self, pivots: Indices) -> Penalty:
        """Give the constraint that the equalities and some of the inequalities hold exactly."""
        held = np.r_[np.flatnonzero(self.equality), self.inequalities[pivots]]
        columns = np.flatnonzero(self.rows[held].any(axis=0))
        flat = Polyhedron(self.rows[np.ix_(held, columns)], self.limits[held], self.limits[held])
        return Distance(columns, PolyhedralSet(flat), np.inf)


def _implied(rows: Floats, limits: Floats, equality: Mask, point: Floats) -> Mask:
    """Mark the inequalities that no feasible point leaves, as in ``a <= b <= a``.

    They are those of a vanishing sum of tight rows with positive weights (Freund, Roundy and Todd
    1985). One linear program finds the sum with the most.
    """
    rounding = CANCELLATION * (np.abs(rows) @ np.abs(point))
    tight = np.flatnonzero(equality | (limits - rows @ point <= rounding))
    marks, size = np.zeros(len(rows), dtype=bool), len(tight)
    if equality[tight].all():
        return marks
    normals = unit_rows(rows[tight] / positive(np.abs(rows[tight]).max(axis=0)))
    if size <= len(point) and cholesky_root(normals @ normals.T):
        return marks
    # Each weight is a part up to one, which counts, and any more that it needs.
    columns, bounds = sparse.csr_array(normals.T), [(0, 1)] * size + [(0, 1e4)] * size
    costs, sums = np.repeat([-1.0, 0.0], size), sparse.hstack([columns, columns])
    found = linprog(costs, A_eq=sums, b_eq=np.zeros(len(point)), bounds=bounds)
    marks[tight] = found.success and found.x[:size] > 0.5
    return marks


def walk_to_a_corner(normals: Floats, slack: Floats) -> tuple[Indices, Floats]:
    """Move to the nearest face again and again; give the rows met, and the slack that is left."""
    normals, slack, sizes = normals.copy(), slack.clip(0), 1 + np.abs(slack)
    pivots: list[int] = []
    while True:
        lengths = np.linalg.norm(normals, axis=1)
        movable = np.flatnonzero(lengths > _ZERO)
        if len(movable) == 0:
            return np.array(pivots, dtype=np.intp), np.where(slack > _ZERO * sizes, slack, 0.0)
        row = movable[np.argmin(slack[movable] / lengths[movable])]
        direction = normals[row] / lengths[row]
        approach = normals @ direction
        change = approach * max(slack[row], 0.0) / lengths[row]
        slack, sizes = slack - change, sizes + np.abs(change)
        normals -= np.outer(approach, direction)
        pivots.append(row)


def _rank(geometry: Geometry, basis: Matrix) -> int:
    flat = flat_directions(
        geometry.information(basis, "prior"), hessian_rows([geometry.ridge], basis)
    )
    return basis.shape[1] - flat.shape[1]


def _refit(problem: Problem, penalties: tuple[Penalty, ...], start: Start | None) -> Geometry:
    problem = replace(problem, penalties=penalties)
    return Geometry(problem, solve(problem, Settings(), start), bool(problem.loss.ridge.any()))


def _fit_at(corner: Penalty, problem: Problem) -> Geometry | None:
    """Fit at a corner, which may lie where no mean is valid or finite."""
    try:
        geometry = _refit(problem, (corner,), None)
    except (ConflictError, DistregError):
        return None
    return geometry if geometry.solution.converged else None


def _deviance(geometry: Geometry) -> float:
    """Give the deviance, with the penalty of any smooths."""
    loss, params = geometry.problem.loss, geometry.solution.params
    return deviance(loss, params) + 2 * loss.totals.n_obs * float(loss.ridge @ params**2)


@dataclass(frozen=True)
class Reference:
    """How a fall in deviance is judged. `df_resid` is infinite for a known dispersion."""

    scale: float
    df_resid: float
    gaussian: bool

    @property
    def name(self) -> str:
        """The name of the null distribution."""
        if np.isinf(self.df_resid):
            return "chi-bar-square"
        return "E-bar-square" if self.gaussian else "F-bar"

    def outcome(self, null: float, alternative: float, found: Mixture, dfs: Indices) -> Outcome:
        """Compare two deviances, given the degrees of freedom that go with each weight."""
        fall = null - alternative
        # The p-value jumps at zero, so rounding must not pass for a fall.
        statistic = fall / self.scale if fall > 1e-9 * self.scale + 1e-13 * null else 0.0
        pvalue = chi_bar_tail(statistic, found.weights, dfs, self.df_resid) if statistic else 1.0
        if self.gaussian:
            # The same test on the scale on which each F distribution becomes a beta.
            statistic /= statistic + self.df_resid
        order = [at for at in np.argsort(dfs) if dfs[at] >= 0 and found.weights[at] > 0]
        weights = {int(dfs[at]): float(found.weights[at]) for at in order}
        return Outcome(statistic, pvalue, weights, found.exact)


def _reference(free: Geometry, rank: int, scale: str | float | None) -> Reference:
    loss, params = free.problem.loss, free.solution.params
    used, n_idle = float(rank), 0.0
    if free.smoothed or loss.n_certain(params)[0]:
        response = sensitivity(free, identify(free))
        used, n_idle = response.n_effective, response.n_idle
    used += loss.likelihood.n_absorbed
    found = statistics(loss, params, deviance(loss, params), used, scale, n_idle)
    if not loss.likelihood.estimates_scale(scale):
        return Reference(found.scale, np.inf, gaussian=False)
    if not found.scale > 0:
        raise DistregError(
            "The fit without constraints leaves no residuals from which to estimate the "
            "dispersion. Use fewer coefficients or pass a known scale=; or, for a series, use the "
            "trend_test() of isotonic_trend."
        )
    return Reference(found.scale, found.df_resid, loss.likelihood.profiles_scale)


def compare_fits(
    constrained: Geometry, scale: str | float | None, n_draws: int | None, seed: int
) -> Outcomes:
    """Run both tests for a fit whose constraints are all hard and polyhedral."""
    problem, params = constrained.problem, constrained.solution.params
    n_params, n_obs = problem.loss.n_params, problem.loss.totals.n_obs
    if n_params > _MOST_COEFFICIENTS:
        raise DistregError(
            f"The tests need a fit without constraints, which is limited to {_MOST_COEFFICIENTS:,} "
            f"coefficients, and there are {n_params:,}. Use fewer, as by a lower df of smooths; "
            "for a long series use trend_test()."
        )
    system = System.of(constrained)
    by_design = system.whitened(constrained, "prior")
    if by_design is None:
        raise DistregError(
            "Without the inequalities the coefficients in them are not identified, because columns "
            "are collinear or too many for the rows, so no test is valid. Drop a column; or, for a "
            "series, use the trend_test() of isotonic_trend."
        )
    free = _refit(problem, (), Start(params, constrained.solution.root))
    if not free.solution.converged:
        raise DistregError(f"The fit without constraints did not converge. {free.solution.advice}")
    rank = _rank(free, np.eye(n_params))
    n_equalities = rank - _rank(free, system.basis) if system.equality.any() else 0
    reference = _reference(free, rank, scale)

    at_fit = system.regular(constrained)
    normals, lengths = at_fit or by_design
    error = np.sqrt(reference.scale / n_obs)
    gaps = (system.limits - system.rows @ params)[system.inequalities]
    pivots, slack = walk_to_a_corner(normals, gaps / (lengths * error))
    gaps, tight = slack * lengths * error, slack == 0
    corner = _fit_at(system.corner(pivots), problem) if len(pivots) else constrained
    at_corner = None if corner is None else system.regular(corner)

    # Each test takes the information at the fit under its own null hypothesis, if it can.
    cautions, middle = [], _deviance(constrained)
    equality = violation = Outcome(np.nan, np.nan, {})
    if (whitened := at_fit or at_corner) is not None:
        found = mixture(whitened[0], gaps / (whitened[1] * error), n_draws, seed)
        dfs = n_equalities + np.arange(len(found.weights))
        violation = reference.outcome(middle, _deviance(free), found, dfs)
    else:
        cautions.append(Remark.VIOLATION_ON_BOUNDARY)
    if corner is not None and at_corner is not None:
        if not (problem.loss.likelihood.quadratic and tight.all()):
            found = mixture(at_corner[0][tight], slack[tight], n_draws, seed)
        dfs = len(pivots) - np.arange(len(found.weights))
        equality = reference.outcome(_deviance(corner), middle, found, dfs)
    else:
        cautions.append(Remark.EQUALITY_ON_BOUNDARY if corner else Remark.EQUALITY_NOT_FITTED)
    if free.boundary[0] or identify(free).diverging.any():
        cautions.append(Remark.FREE_FIT_ON_BOUNDARY)
    return Outcomes(equality, violation, reference.name, cautions)
