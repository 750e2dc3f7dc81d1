"""Newton steps along the matrices of one rank.

Around ``L = U diag(s) V'`` they are ``L + U A' + C V'`` to first order, and a truncated SVD leads
back onto them. At a finite v the coefficients are such a matrix plus a remainder that is
penalised, and both move at once, so the number of steps does not grow with v.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices
from distreg.constraints.rank import RankSet, tangent_map
from distreg.linalg.square_root import positive
from distreg.linalg.symmetric import Symmetric
from distreg.linalg.systems import IndefiniteError
from distreg.linalg.truncated import truncated_svd
from distreg.solvers.matrix_free import Chart, NewtonModel
from distreg.solvers.problem import Penalty

# Shares of the set's own curvature that are tried until the Hessian is positive definite.
_BENDINGS = (1.0, 0.9, 0.6, 0.0)
_MAX_INNER_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class _Factors:
    """One constraint's low-rank matrix. Its coordinates are those of A and then those of C."""

    penalty: Penalty
    left: Floats
    values: Floats
    right: Floats

    @classmethod
    def of(cls, penalty: Penalty, entries: Floats) -> "_Factors":
        region = penalty.region
        assert isinstance(region, RankSet)
        return cls(penalty, *truncated_svd(entries.reshape(region.shape), region.rank))

    @property
    def entries(self) -> Floats:
        return (self.left * self.values @ self.right.T).ravel()

    @property
    def size(self) -> int:
        return self.left.size + self.right.size

    def split(self, step: Floats) -> tuple[Floats, Floats]:
        """Give A and C."""
        first, second = step[: self.right.size], step[self.right.size :]
        return first.reshape(self.right.shape), second.reshape(self.left.shape)

    def change(self, step: Floats) -> Floats:
        across, down = self.split(step)
        return (self.left @ across.T + down @ self.right.T).ravel()

    def basis(self, n_params: int) -> sparse.csr_array:
        """Give the matrix that `change` multiplies by, placed among all the coefficients."""
        own = tangent_map(self.left, self.right).tocoo()
        places = self.penalty.columns[own.row], own.col
        return sparse.csr_array((own.data, places), shape=(n_params, self.size))

    def gauge(self) -> Floats:
        """Give the columns that measure ``U' C``, the part of C that A could stand in for."""
        own = np.kron(self.left, np.eye(len(self.values)))
        return np.vstack([np.zeros((self.right.size, own.shape[1])), own])

    def normal_part(self, gradient: Floats) -> Floats:
        matrix = gradient[self.penalty.columns].reshape(len(self.left), -1)
        matrix = matrix - self.left @ (self.left.T @ matrix)
        return matrix - matrix @ self.right @ self.right.T

    def bend(self, normal: Floats, step: Floats) -> Floats:
        """Multiply by the Hessian's share of the set's curvature, under a normal gradient."""
        across, down = self.split(step)
        values = positive(np.maximum(self.values, 1e-12 * self.values[0]))
        return np.r_[(normal.T @ down / values).ravel(), (normal @ across / values).ravel()]


class RankChart(Chart):
    """Coordinates along some rank constraints on separate coefficients.

    The `straight` coefficients come first: those outside the matrices, and the remainders.
    """

    def __init__(self, params: Floats, factors: Sequence[_Factors]) -> None:
        super().__init__(params)
        self.factors = factors
        self.remainder = np.zeros(len(params))
        is_straight = np.ones(len(params), dtype=bool)
        for each in factors:
            columns = each.penalty.columns
            if each.penalty.hard:
                is_straight[columns] = False
            else:
                self.remainder[columns] = params[columns] - each.entries
                self.stiffness[columns] = each.penalty.v
        self.straight: Indices = np.flatnonzero(is_straight)
        self.penalty = float(self.stiffness @ self.remainder**2) / 2
        stops = np.cumsum([len(self.straight), *(each.size for each in factors)])
        self.spans = [slice(*ends) for ends in pairwise(stops)]

    @classmethod
    def at(cls, params: Floats, penalties: Sequence[Penalty]) -> "RankChart":
        """Give the chart at the nearest coefficients that meet the hard constraints."""
        params = params.copy()
        factors = [_Factors.of(penalty, params[penalty.columns]) for penalty in penalties]
        for each in factors:
            if each.penalty.hard:
                params[each.penalty.columns] = each.entries
        return cls(params, factors)

    def moved(self, step: Floats) -> "RankChart":
        params = self.params.copy()
        params[self.straight] += step[: len(self.straight)]
        for each, span in zip(self.factors, self.spans, strict=True):
            change = each.change(step[span])
            if not each.penalty.hard:
                change = each.penalty.region.project(each.entries + change) - each.entries
            params[each.penalty.columns] += change
        return self.at(params, [each.penalty for each in self.factors])

    def step(self, model: NewtonModel, diagonal: Floats) -> tuple[Floats, float]:
        n_params, n_straight = len(self.params), len(self.straight)
        straight = sparse.eye_array(n_params, format="csr")[:, self.straight]
        basis = sparse.hstack([straight, *(each.basis(n_params) for each in self.factors)], "csr")
        squares = (basis * basis).T
        diagonal, simple = squares @ diagonal, squares @ model.extra.diagonal
        gradient, own = basis.T @ model.gradient, np.zeros(basis.shape[1])
        gradient[:n_straight] += (self.stiffness * self.remainder)[self.straight]
        own[:n_straight] = self.stiffness[self.straight]
        extra = Symmetric.from_diagonal(simple + own)
        for each, span in zip(self.factors, self.spans, strict=True):
            weights = np.full(len(each.values) ** 2, np.median((diagonal + simple)[span]))
            gauge = Symmetric(np.zeros(each.size), each.gauge(), weights)
            extra += gauge.embed(np.arange(span.start, span.stop), len(own))
        along = replace(model, gradient=gradient, design=model.design.combine(basis), extra=extra)
        system, accuracy = along.damped(positive(diagonal))
        normals = [each.normal_part(model.gradient) for each in self.factors]

        def correct(direction: Floats) -> Floats:
            # The system holds only the diagonal of what `extra` becomes in these coordinates.
            product = basis.T @ (model.extra @ (basis @ direction)) - simple[:, None] * direction
            for each, normal, span in zip(self.factors, normals, self.spans, strict=True):
                product[span, 0] += bending * each.bend(normal, direction[span, 0])
            return product

        step = -gradient / system.diagonal
        for bending in _BENDINGS:  # noqa: B007
            with suppress(IndefiniteError):
                step = -system.solve(gradient, accuracy, _MAX_INNER_ITERATIONS, correct)
                break
        return step, -float(gradient @ step)
