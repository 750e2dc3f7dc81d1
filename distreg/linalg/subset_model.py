"""A quadratic model as least squares, which gives the gain of adding or swapping a column."""

from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.design.matrices.base import Design
from distreg.linalg.square_root import NULL_TOLERANCE, positive

# A column with less than this share of its squared length left beside others depends on them.
DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Bounds:
    """Bounds on single coefficients, as far as a model without constraints can respect them.

    `release_cost` is what dropping a coefficient costs beyond the model, because a bound holds it.
    """

    lower: Floats
    upper: Floats
    release_cost: Floats

    def take(self, columns: Indices, scales: Floats | float = 1.0) -> "Bounds":
        """Give the bounds on some coefficients, each multiplied by its scale."""
        lower, upper = self.lower[columns] * scales, self.upper[columns] * scales
        return Bounds(lower, upper, self.release_cost[columns])


def gains(score: Floats, curvature: Floats, bounds: Bounds | None) -> Floats:
    """Give how far ``curvature * t**2 / 2 - score * t`` can fall, with t within its bounds."""
    step = score / curvature
    if bounds is None:
        return step * score / 2
    step = np.clip(step, bounds.lower, bounds.upper)
    return step * (score - curvature * step / 2) + bounds.release_cost


@dataclass(frozen=True, eq=False)
class Pool:
    """A model of a few columns, each of length one, with the kept columns fitted beside them.

    A step from `point` changes the objective by ``step @ gram @ step / 2 - score @ step``.
    `columns` are in order of strength, which does not depend on their order in the design.
    """

    columns: Indices
    gram: Floats
    score: Floats
    point: Floats
    bounds: Bounds | None
    scales: Floats
    kept: Indices
    kept_response: Floats

    def step_to(self, chosen: Mask) -> Floats:
        """Give the best step that leaves only some columns non-zero."""
        step, own = np.where(chosen, 0.0, -self.point), np.flatnonzero(chosen)
        rows = self.gram[own]
        block = rows[:, own] + DEPENDENT * np.eye(len(own))
        step[own] = np.linalg.solve(block, self.score[own] - rows @ step)
        return step

    def predict(self, params: Floats, chosen: Mask) -> Floats:
        """Give the coefficients that the model expects when only some columns are non-zero."""
        step, params = self.step_to(chosen[self.columns]), params.copy()
        params[self.columns] += step / self.scales
        params[self.kept] -= self.kept_response @ step
        return params


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The objective near a fit, over the coefficients `columns` of the whole problem.

    The Hessian is the weighted Gram matrix of the design, plus `ridge` on the diagonal, plus the
    Gram matrix of `ties`: heavily weighted rows that stand in for equality constraints.
    """

    columns: Indices
    design: Design
    weights: Floats
    ridge: Floats
    ties: Floats
    gradient: Floats
    point: Floats
    bounds: Bounds | None

    def take(self, own: Indices) -> "LocalModel":
        """Give the model of the coefficients at some of its own positions."""
        return replace(
            self,
            columns=self.columns[own],
            design=self.design.take_columns(own),
            ridge=self.ridge[own],
            ties=self.ties[:, own],
            gradient=self.gradient[own],
            point=self.point[own],
            bounds=self.bounds and self.bounds.take(own),
        )

    def _rows(self) -> Floats:
        """Give dense rows whose Gram matrix is the Hessian without the ridge."""
        rows = self.design.toarray() * np.sqrt(self.weights)[:, None]
        return np.vstack([rows, self.ties]) if len(self.ties) else rows

    def screen(self, fitted: Indices, leaving: Mask, lengths: Floats) -> tuple[Floats, Floats]:
        """Give each column's gain if it is added, and if it replaces its best match.

        `fitted` are the columns in the fit, `leaving` marks those of them that may be replaced,
        and `lengths` is the diagonal of the design's weighted Gram matrix.
        """
        lengths = lengths + self.ridge + np.sum(self.ties**2, axis=0)
        basis, inverse_root = _orthonormal(self.take(fitted)._rows(), self.ridge[fitted])
        n_rows = len(self.weights)
        overlap = self.design.rmatvec(basis[:n_rows] * np.sqrt(self.weights)[:, None]).T
        if len(self.ties):
            overlap += basis[n_rows:].T @ self.ties
        # A column that depends on the fitted ones keeps about 1e-14 of its length, by rounding.
        left = positive(np.maximum(lengths - np.sum(overlap**2, axis=0), 1e-14 * lengths))
        score = (self.gradient[fitted] @ inverse_root) @ overlap - self.gradient
        adding = gains(score, left, self.bounds)
        if not leaving.any():
            return adding, adding
        spreads = positive(np.linalg.norm(inverse_root[leaving], axis=1, keepdims=True))
        shares = (inverse_root[leaving] / spreads) @ overlap
        effects = self.point[fitted[leaving], None] / spreads
        swapping = gains(score + effects * shares, left + shares**2, self.bounds) - effects**2 / 2
        return adding, swapping.max(axis=0)

    def pool(self, is_kept: Mask) -> Pool:
        """Fit the kept columns out of the others."""
        kept, others = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
        rows = self._rows()
        basis, inverse_root = _orthonormal(rows[:, kept], self.ridge[kept])
        rows = rows[:, others]
        overlap = basis.T @ rows
        # Subtracting in the rows keeps the digits of a column whose mean dwarfs its spread.
        rows -= basis @ overlap
        response = inverse_root @ overlap
        gram = rows.T @ rows + (response.T * self.ridge[kept]) @ response
        gram += np.diag(self.ridge[others])
        left = gram.diagonal()
        usable = left > NULL_TOLERANCE**2 * (left + np.sum(overlap**2, axis=0))
        scales = np.sqrt(np.where(usable, left, 1.0))
        gram = gram * np.outer(usable / scales, usable / scales)
        score = usable * (self.gradient[kept] @ response - self.gradient[others]) / scales
        point = self.point[others] * scales
        order = np.argsort(-np.abs(score + gram @ point), kind="stable")
        return Pool(
            self.columns[others[order]],
            gram[order][:, order],
            score[order],
            point[order],
            self.bounds and self.bounds.take(others[order], scales[order]),
            scales[order],
            self.columns[kept],
            response[:, order] / scales[order],
        )


def _orthonormal(rows: Floats, ridge: Floats) -> tuple[Floats, Floats]:
    """Give ``rows @ R`` and R, where ``R @ R.T`` inverts the rows' Gram matrix plus a ridge."""
    if rows.shape[1] == 0:
        return rows, np.empty((0, 0))
    stacked = np.vstack([rows, np.diag(np.sqrt(ridge))]) if ridge.any() else rows
    lengths = positive(np.linalg.norm(stacked, axis=0))
    basis, values, right = np.linalg.svd(stacked / lengths, full_matrices=False)
    rank = np.count_nonzero(values > NULL_TOLERANCE)
    return basis[: len(rows), :rank], right[:rank].T / values[:rank] / lengths[:, None]
