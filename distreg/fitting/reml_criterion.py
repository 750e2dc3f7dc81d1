"""The REML criterion near a fit, with its derivatives in the logarithms of the weights.

Let the columns of Z span the directions that the active constraints leave free, H be the
information, S the penalty and D the deviance. The criterion is half of (Wood 2011)

    (D + b'Sb) / dispersion + log det Z'(H + S)Z - log pdet Z'SZ,

with Z and H held fixed and D replaced by its quadratic model. Where the coefficients lie in groups,
``Z'(H + S)Z`` is factored group by group, and second derivatives between groups are left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix, to_dense
from distreg.errors import DistregError
from distreg.fitting.geometry import (
    Geometry,
    hessian_rows,
    place,
    shared_directions,
)
from distreg.linalg.factorisation import Factorisation, diagonal_matrix, factor_stack, from_stacks
from distreg.linalg.square_root import positive
from distreg.linalg.stacks import Bordered, Groups, diagonals, padded, times, transposed
from distreg.solvers.plan import CHEAP_DENSE, MAX_DIRECTIONS


class _Model(NamedTuple):
    """The `hessian` of half the deviance along the columns of a `basis`.

    Each of the coefficients, the columns and the weights has its groups. `n_unpenalised` is the
    rank of the directions that cost no penalty, and `n_flat` counts those in groups that the data
    leave open.
    """

    basis: Matrix
    hessian: Matrix
    coefficients: Groups
    columns: Groups
    weights: Groups
    n_unpenalised: int
    n_flat: int = 0


def _face_basis(geometry: Geometry, penalty: Floats) -> Matrix:
    """Give directions along the face, among which those that cost no penalty are columns.

    Conditions are solved for the least penalised coefficients. The others are the coordinates, so
    that Cholesky's method is accurate however far apart the weights are.
    """
    faces = [geometry.boundary[1]]
    for columns, face in geometry.hard_faces:
        if not face.active:
            continue
        normals = sparse.csr_array(face.normals, copy=True)
        # A line has no bend, but for rounding.
        sizes, row = np.abs(normals.data), normals.tocoo(copy=False).row
        normals.data[sizes < 1e-15 * np.bincount(row, sizes)[row]] = 0.0
        faces.insert(-1, (columns, replace(face, normals=normals)))
    return shared_directions(faces, np.sqrt(penalty + 1e-24 * penalty[penalty > 0].min()))


def _dense_model(geometry: Geometry, basis: Matrix, penalised: Mask, n_weights: int) -> _Model:
    """Fit the unpenalised directions out, on a root of the information."""
    if basis.shape[1] > MAX_DIRECTIONS:
        raise DistregError(
            f"REML cannot choose weights among more than {MAX_DIRECTIONS:,} free coefficients. "
            "Give each smooth a fixed one, as in s(x, weight=100)."
        )
    rows = np.vstack(
        [geometry.information(basis).rows, hessian_rows(geometry.penalty_hessians, basis)]
    )
    rest = rows[:, ~penalised] / positive(np.linalg.norm(rows[:, ~penalised], axis=0))
    fitted, _, rank, _ = np.linalg.lstsq(rest, rows[:, penalised], rcond=1e-10)
    root, basis = rows[:, penalised] - rest @ fitted, to_dense(basis)[:, penalised]
    ungrouped = (Groups(np.full(size, -1), 0) for size in (*basis.shape, n_weights))
    hessian = geometry.problem.loss.totals.n_obs * root.T @ root
    return _Model(basis, hessian, *ungrouped, int(rank))  # type: ignore[call-arg, arg-type]


def _grouped_model(
    geometry: Geometry, basis: Matrix, penalised: Mask, groups: Groups, roughness: sparse.csr_array
) -> _Model | None:
    """Keep the groups apart; None if a constraint or a weight joins them."""
    loss, basis = geometry.problem.loss, sparse.csr_array(basis)
    columns, weights = groups.of_rows(sparse.csr_array(basis.T)), groups.of_rows(roughness)
    if columns is None or weights is None:
        return None
    design, curvature = loss.curvature(geometry.solution.params, "expected")
    hessian = design.sparse_gram(curvature)
    for own, part in geometry.penalty_hessians:
        vectors = place(part.vectors.T, own, loss.n_params)
        if groups.of_rows(vectors) is None:
            return None
        hessian = hessian + diagonal_matrix(np.bincount(own, part.diagonal, loss.n_params))
        hessian = hessian + vectors.T @ diagonal_matrix(part.weights) @ vectors
    hessian = sparse.csr_array(basis.T @ hessian @ basis) * loss.totals.n_obs

    # Shared directions that repeat others are dropped, and those that no row sees.
    kept = penalised | (hessian.diagonal() > 0)
    free = np.flatnonzero(kept & ~penalised)
    among = Groups(columns.labels[free], groups.count)
    factored = among.split(hessian[free][:, free]).factorisation()
    kept[free[among.shared]] = factored.schur_inverse_root.any(axis=1)
    n_flat, at = factored.blocks.null.shape[1], np.flatnonzero(kept)
    columns, rank = Groups(columns.labels[at], groups.count), np.sum(kept & ~penalised) - n_flat
    return _Model(basis[:, at], hessian[at][:, at], groups, columns, weights, int(rank), n_flat)


class _Stack(NamedTuple):
    """Blocks of coefficients, each with its rows of the basis, its weights and their roughness."""

    coefficients: Indices
    basis: Floats
    weights: Indices
    roughness: Floats


class Criterion:
    """The criterion of the free weights, near the solution of a `geometry` that lacks the penalty.

    The diagonal of S is ``fixed + exp(logs) @ roughness``, and the fit was made at `logs`. `scale`
    is the option of that name, and `groups` those of the coefficients, if they have any.
    """

    def __init__(
        self,
        geometry: Geometry,
        fixed: Floats,
        roughness: sparse.csr_array,
        logs: Floats,
        scale: str | float | None,
        groups: Groups | None,
    ) -> None:
        loss, self.params = geometry.problem.loss, geometry.solution.params
        # With few coefficients, setting up a sparse product takes longer than a dense one.
        small = loss.n_params <= CHEAP_DENSE
        self.roughness = roughness.toarray() if small else roughness
        self.fixed, self.scale = fixed, scale
        self.fitted_penalty = penalty = self.penalty(logs)
        basis = _face_basis(geometry, penalty)
        basis = to_dense(basis) if small else basis
        penalised = (penalty > 0) @ abs(basis) > 0
        # Otherwise the weights do not matter, and nothing more is set.
        self.informative = bool(penalised.any() and np.isfinite(geometry.solution.history[-1]))
        if not self.informative:
            return
        grouped = groups and _grouped_model(geometry, basis, penalised, groups, roughness)
        self.model = model = grouped or _dense_model(geometry, basis, penalised, len(logs))
        self.hessian = model.columns.split(model.hessian)
        self.stacks = [self._stack_of_groups(), self._stack_of_shared()]
        n_obs, n_unpenalised = loss.totals.n_obs, model.n_unpenalised + loss.likelihood.n_absorbed
        self.spread, self.df = None, max(n_obs - n_unpenalised, 1.0)
        if loss.likelihood.estimates_scale(scale):
            self.spread = loss.rows.sum(loss.likelihood.pearson_chi2, self.params)
            self.floor = 1e-3 * self.spread + n_obs * (1e-10 * (loss.data_size or 1.0)) ** 2

    def _stack_of_groups(self) -> _Stack:
        basis, _, coefficients, columns, weights, *_ = self.model
        roughness = coefficients.stack(self.roughness, weights)
        return _Stack(
            coefficients.members, columns.stack(basis, coefficients), weights.members, roughness
        )

    def _stack_of_shared(self) -> _Stack:
        basis, _, coefficients, columns, weights, *_ = self.model
        own = coefficients.shared[self.fitted_penalty[coefficients.shared] > 0]
        basis = to_dense(basis[own])[:, columns.shared]
        roughness = to_dense(self.roughness[weights.shared])[:, own]
        return _Stack(own[None], basis[None], weights.shared[None], roughness[None])

    @cached_property
    def ranks(self) -> Floats | None:
        """The rank of each weight's penalty on the face, if no direction has two weights."""
        moved = abs(self.model.basis)
        touched = self.roughness @ moved > 0
        if np.any(touched.sum(axis=0) + (self.fixed @ moved > 0) > 1):
            return None
        return 1.0 * touched.sum(axis=1)

    def penalty(self, logs: Floats) -> Floats:
        """Give the diagonal of S."""
        return self.fixed + np.exp(logs) @ self.roughness

    def misfit(self, change: Any) -> tuple[Any, Any]:
        """Give the criterion's first part and the dispersion, for a change in ``D + b'Sb``."""
        if self.spread is None:
            return change / (scale := float(self.scale or 1.0)), scale
        # The dispersion is profiled out; below the floor, along the tangent.
        total = np.maximum(self.spread + change, self.floor)
        return self.df * (np.log(total) + (self.spread + change) / total), total / self.df


@dataclass(frozen=True, eq=False)
class Trial:
    """An informative `criterion` at some log weights. Each part is computed when first needed."""

    criterion: Criterion
    logs: Floats

    def at(self, logs: Floats) -> "Trial":
        """Give the same criterion at other log weights."""
        return Trial(self.criterion, logs)

    @cached_property
    def _penalty(self) -> Floats:
        return self.criterion.penalty(self.logs)

    @cached_property
    def _priors(self) -> list[Floats]:
        """The blocks of Z'SZ."""
        roots = np.sqrt(np.append(self._penalty, 0.0))
        rows = (each.basis * roots[each.coefficients, None] for each in self.criterion.stacks)
        return [transposed(each) @ each for each in rows]

    @cached_property
    def _factored(self) -> Factorisation:
        (blocks, cross, corner), (own, shared) = self.criterion.hessian, self._priors
        return Bordered(blocks + own, cross, corner + shared[0]).factorisation()

    @cached_property
    def _factored_priors(self) -> list[tuple[Floats, Floats, float]]:
        return [
            factor_stack(padded(each)) if each.size else (each, each, 0.0) for each in self._priors
        ]

    @cached_property
    def _fit(self) -> tuple[Floats, float]:
        """The coefficients, and the change in ``D + b'Sb`` from D at the criterion's own fit."""
        criterion, model = self.criterion, self.criterion.model
        # At that fit, the gradient of the rest of the objective balances that of the penalty.
        balanced, columns = criterion.fitted_penalty * criterion.params, model.columns
        rhs = (balanced - self._penalty * criterion.params) @ model.basis
        solved = self._factored.solve(np.append(columns.gather(rhs), rhs[columns.shared]))
        own, shared = np.split(solved, [columns.members.size])
        step = columns.scatter(own.reshape(columns.members.shape), shared)
        params = criterion.params + (moved := model.basis @ step)
        change = step @ (model.hessian @ step) - 2 * balanced @ moved + self._penalty @ params**2
        return params, float(change)

    @cached_property
    def objective(self) -> float:
        """Minus the restricted log-likelihood, up to a constant; infinite where singular."""
        criterion, factored = self.criterion, self._factored
        if factored.blocks.null.shape[1] > criterion.model.n_flat or not factored.schur.full_rank:
            return np.inf
        if criterion.ranks is not None:
            log_pdet = float(criterion.ranks @ self.logs)
        elif any(null.any() for _, null, _ in self._factored_priors):
            return np.inf
        else:
            log_pdet = sum(logdet for *_, logdet in self._factored_priors)
        return float(criterion.misfit(self._fit[1])[0] + factored.logdet - log_pdet) / 2

    def _by_stack(self) -> Iterator[tuple[_Stack, Floats, Floats, Floats, Floats | None]]:
        """Give each stack with its weighted roughness, its coefficients, and two roots.

        These are of the blocks of ``Z inv(Z'(H + S)Z) Z'`` and, unless `ranks` serve, of
        ``Z pinv(Z'SZ) Z'``.
        """
        criterion, factored = self.criterion, self._factored
        blocks: Any = factored.blocks
        following = factored.following_root[: len(factored.followers)]
        following = following.reshape(criterion.hessian.cross.shape)
        roots = np.concatenate([blocks.roots, following], 2), factored.schur_inverse_root[None]
        weights, params = np.append(np.exp(self.logs), 0.0), np.append(self._fit[0], 0.0)
        for at, stack in enumerate(criterion.stacks):
            if stack.weights.size:
                prior = None
                if criterion.ranks is None:
                    prior = stack.basis @ self._factored_priors[at][0]
                roughness = stack.roughness * weights[stack.weights, None]
                yield stack, roughness, params[stack.coefficients], stack.basis @ roots[at], prior

    def derivatives(self) -> Iterator[tuple[Indices, Floats, Floats]]:
        """Give stacks of the positions of some log weights, their gradient and their Hessian."""
        criterion = self.criterion
        scale = criterion.misfit(self._fit[1])[1]
        for stack, roughness, params, root, prior in self._by_stack():
            inverse, costs = root @ transposed(root), times(roughness, params**2) / scale
            gradient = costs + times(roughness, diagonals(inverse))
            products = inverse * (inverse + 2 / scale * params[:, None] * params[..., None])
            ranks: Floats | float = 0.0
            if prior is None:
                assert criterion.ranks is not None
                ranks = np.append(criterion.ranks, 0.0)[stack.weights]
            else:
                inverse = prior @ transposed(prior)
                gradient -= times(roughness, diagonals(inverse))
                products -= inverse**2
            hessian = -roughness @ products @ transposed(roughness)
            diagonals(hessian)[:] += gradient
            if criterion.spread is not None:
                hessian -= costs[:, None] * costs[..., None] / criterion.df
            yield stack.weights, (gradient - ranks) / 2, hessian / 2

    @property
    def hessian(self) -> sparse.csr_array:
        """The second derivatives, within each group and among the shared weights."""
        members, _, stacks = zip(*self.derivatives(), strict=True)
        return from_stacks(list(members), stacks, len(self.logs) + 1)[:-1, :-1]

    def sections(self) -> Iterator[tuple[int, "Section"]]:
        """Give each log weight's position, and the fit as that weight alone takes other values."""
        penalty = np.append(self._penalty, 0.0)
        for stack, roughness, params, root, prior in self._by_stack():
            for block, slot in np.argwhere(stack.weights < len(self.logs)):
                at, own = stack.weights[block, slot], np.flatnonzero(roughness[block, slot])
                roots = np.sqrt(roughness[block, slot, own])
                rows = root[block, own] * roots[:, None]
                shares, turn = np.linalg.eigh(rows @ rows.T)
                if prior is None:
                    assert self.criterion.ranks is not None
                    prior_shares, others = np.ones(int(self.criterion.ranks[at])), 0 * shares
                else:
                    rest = (penalty[stack.coefficients[block]] - roughness[block, slot]).clip(0)
                    others = rest @ (root[block] @ rows.T @ turn) ** 2 / positive(shares)
                    rows = prior[block, own] * roots[:, None]
                    prior_shares = np.linalg.svd(rows, compute_uv=False) ** 2
                axes = roots[:, None] * turn
                # Along an axis that the data do not inform, the fit is zero but for rounding.
                loads = params[block, own] @ axes * (_rest(shares) > 0)
                parts = axes, loads, shares, others, prior_shares
                yield at, Section(self, self.logs[at], *parts)


@dataclass(frozen=True, eq=False)
class Section:
    """A `trial` as one log weight leaves its value `log`. Each method takes a vector of others.

    That is a change of low rank, so two small eigenproblems give it for all values at once.

    Attributes
    ----------
    axes
        A root of the weight's penalty, on its own coefficients, that makes ``inv(H + S)`` diagonal.
    loads
        The coefficients times those.
    shares, others
        Along each, the share in ``H + S`` of this weight's penalty, and of a surface's others.
    prior_shares
        Its shares in S, along axes of their own.
    """

    trial: Trial
    log: float
    axes: Floats
    loads: Floats
    shares: Floats
    others: Floats
    prior_shares: Floats

    def _factors(self, shares: Floats, logs: Floats) -> Floats:
        """Give the factors by which a matrix grows in which the weight has these shares."""
        return _rest(shares) + np.exp(logs - self.log)[:, None] * shares.clip(0)

    def _moves(self, logs: Floats) -> Floats:
        return -np.expm1(logs - self.log)[:, None] * self.loads / self._factors(self.shares, logs)

    def rise(self, logs: Floats) -> Floats:
        """Give the rise of the criterion."""
        change, misfit = self.trial._fit[1], self.trial.criterion.misfit
        moved = change - self._moves(logs) @ self.loads
        log_det, log_pdet = (
            np.log(self._factors(each, logs)).sum(axis=1)
            for each in (self.shares, self.prior_shares)
        )
        return (misfit(moved)[0] - misfit(change)[0] + log_det - log_pdet) / 2

    def edf(self, logs: Floats) -> Floats:
        """Give the effective degrees of freedom, up to a constant."""
        informed = (_rest(self.shares) - self.others).clip(0)
        return np.sum(informed / self._factors(self.shares, logs), axis=1)

    def forces(self, logs: Floats, farthest: float) -> Floats:
        """Give rows that the trial's ``inv(H + S)`` turns into the changes in the fit.

        Along each axis a change is cut to `farthest` standard errors.
        """
        dispersion = self.trial.criterion.misfit(self.trial._fit[1])[1]
        most = farthest * np.sqrt(dispersion / positive(self.shares))
        return self._moves(logs).clip(-most, most) @ self.axes.T


def _rest(shares: Floats) -> Floats:
    """Give one less each share, or zero where that is rounding."""
    return np.where(shares < 1 - 1e-12, 1 - shares, 0.0)
