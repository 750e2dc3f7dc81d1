"""Solve linear equalities for some variables in terms of the others.

Gaussian elimination, unlike QR, does not depend on the variables' units, and it turns a bound or
a tie into an exact copy of a number.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distreg.arrays import Floats, Indices, Matrix

# A sum this much smaller than its terms is rounding error.
CANCELLATION = 1e-11


@dataclass(frozen=True, eq=False)
class Elimination:
    """The solutions of ``rows @ x = rhs``, as ``x[pivots] = shift + slopes @ x[free]``.

    `kept` lists the independent rows, one for each pivot, and `square` holds them at the pivots.
    """

    kept: Indices
    pivots: Indices
    free: Indices
    shift: Floats
    slopes: Floats
    square: Floats

    @cached_property
    def inverse(self) -> Floats:
        """The inverse of `square`, from which multipliers follow."""
        # Without row scaling, LU would pick its pivots by the rows' units.
        sizes = np.abs(self.square).max(axis=1, initial=0.0)
        return np.linalg.inv(self.square / sizes[:, None]) / sizes

    def complete(self, free_values: Floats) -> Floats:
        """Give the solution with these values of the free variables."""
        point = np.empty(len(self.pivots) + len(self.free))
        point[self.free] = free_values
        point[self.pivots] = self.shift + self.slopes @ free_values
        return point

    def restrict(self, rows: Floats) -> Floats:
        """Give ``rows @ basis()``: linear functions of x as functions of the free variables."""
        return rows[..., self.free] + rows[..., self.pivots] @ self.slopes

    def spans(self, row: Floats) -> bool:
        """Tell whether a row is a combination of the kept rows."""
        size = np.abs(row[self.free]) + np.abs(row[self.pivots]) @ np.abs(self.slopes)
        return bool(np.all(np.abs(self.restrict(row)) <= 10 * CANCELLATION * size))

    def basis(self) -> sparse.csr_array:
        """Give the directions along which the equalities keep holding."""
        stacked = sparse.vstack([sparse.eye_array(len(self.free)), sparse.csr_array(self.slopes)])
        return sparse.csr_array(stacked)[np.argsort(np.r_[self.free, self.pivots])]


def eliminate(rows: Floats, rhs: Floats, stiffness: Floats) -> Elimination:
    """Solve ``rows @ x = rhs``, skipping each row that depends on others.

    A row is solved for the variable that can satisfy it most cheaply, where a unit change in
    variable j costs ``stiffness[j]``. That keeps what remains well conditioned.
    """
    n_rows, n_variables = rows.shape
    table = np.column_stack([rows, rhs])
    sizes = np.abs(table)
    pivot_of = np.full(n_rows, -1)

    # Bounds are most rows of most problems, and need no loop.
    nonzero = rows != 0
    is_bound = nonzero.sum(axis=1) == 1
    others = np.flatnonzero(~is_bound)
    if len(others) < n_rows:
        fixed, first = np.unique(nonzero[is_bound].argmax(axis=1), return_index=True)
        bounds = np.flatnonzero(is_bound)[first]
        pivot_of[bounds] = fixed
        table[bounds] /= table[bounds, fixed][:, None]
        block = np.ix_(others, fixed)
        table[others, -1] -= table[block] @ table[bounds, -1]
        sizes[others, -1] += sizes[block] @ np.abs(table[bounds, -1])
        table[block] = 0.0

    for row in others:
        leverage = np.abs(table[row, :-1]) / stiffness
        pivot = leverage.argmax()
        if leverage[pivot] == 0:
            continue
        pivot_of[row] = pivot
        sizes[row] /= abs(table[row, pivot])
        table[row] /= table[row, pivot]
        touched = table[:, pivot].nonzero()[0]
        if len(touched) > 1:
            touched = touched[touched != row]
            columns = table[row].nonzero()[0]
            block = np.ix_(touched, columns)
            change = np.outer(table[touched, pivot], table[row, columns])
            sizes[block] = size = np.maximum(sizes[block], np.abs(change))
            updated = table[block] - change
            updated[np.abs(updated) <= CANCELLATION * size] = 0.0
            table[block] = updated

    kept = np.flatnonzero(pivot_of >= 0)
    pivots = pivot_of[kept]
    is_free = np.ones(n_variables, dtype=bool)
    is_free[pivots] = False
    free = np.flatnonzero(is_free)
    solved = table[kept]
    # Adding zero turns -0.0 into 0.0.
    return Elimination(
        kept, pivots, free, solved[:, -1] + 0.0, -solved[:, free], rows[kept][:, pivots]
    )


def null_basis(rows: Matrix, stiffness: Floats) -> sparse.csr_array:
    """Give a sparse basis of ``{d: rows @ d = 0}``, in linear time for bounds and ties."""
    rows = sparse.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    n_variables = rows.shape[1]
    counts, starts = np.diff(rows.indptr), rows.indptr[:-1]
    is_tie = (counts == 2) & (rows.sum(axis=1) == 0)
    bounds, ties = starts[counts == 1], starts[is_tie]

    # An extra node stands for zero, so a bound is a tie to that node.
    heads = np.r_[rows.indices[bounds], rows.indices[ties]]
    tails = np.r_[np.full(len(bounds), n_variables), rows.indices[ties + 1]]
    graph = sparse.coo_array((np.ones(len(heads)), (heads, tails)), (n_variables + 1,) * 2)
    n_groups, group = connected_components(graph, directed=False)
    moving = np.flatnonzero(group[:-1] != group[-1])
    column = group[moving] - (group[moving] > group[-1])
    basis = sparse.csr_array((np.ones(len(moving)), (moving, column)), (n_variables, n_groups - 1))

    rest = rows[(counts > 1) & ~is_tie]
    if rest.shape[0] == 0 or n_groups == 1:
        return basis
    reduced = (rest @ basis).toarray()
    reduced[np.abs(reduced) <= CANCELLATION * (abs(rest) @ basis).toarray()] = 0.0
    return basis @ eliminate(reduced, np.zeros(len(reduced)), basis.T @ stiffness).basis()
