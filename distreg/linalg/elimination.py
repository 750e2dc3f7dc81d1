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
from distreg.linalg.stacks import Groups

# A sum this much smaller than its terms is rounding error.
CANCELLATION = 1e-11
# So many rows are solved among themselves, and then taken out of the rest by one matrix product.
_PANEL = 24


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

    for start in range(0, len(others), _PANEL):
        panel = others[start : start + _PANEL]
        for row in panel.tolist():
            leverage = np.abs(table[row, :-1]) / stiffness
            pivot = leverage.argmax()
            if leverage[pivot] == 0:
                continue
            pivot_of[row] = pivot
            sizes[row] /= abs(table[row, pivot])
            table[row] /= table[row, pivot]
            touched = panel[(table[panel, pivot] != 0) & (panel != row)]
            if len(touched):
                change = table[touched, pivot, None] * table[row]
                table[touched], sizes[touched] = _less(table[touched], sizes[touched], change)
        if len(others) > _PANEL:
            _clear(table, sizes, np.setdiff1d(others, panel), panel, pivot_of[panel])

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


def _less(
    table: Floats, sizes: Floats, change: Floats, terms: Floats | None = None
) -> tuple[Floats, Floats]:
    """Subtract, with zeros where only rounding is left; and update the sizes of the terms."""
    table, sizes = table - change, np.maximum(sizes, np.abs(change) if terms is None else terms)
    table[np.abs(table) <= CANCELLATION * sizes] = 0.0
    return table, sizes


def _clear(table: Floats, sizes: Floats, rows: Indices, solved: Indices, pivots: Indices) -> None:
    """Take the pivots of the solved rows, where they have one, out of some other rows."""
    solved, pivots = solved[pivots >= 0], pivots[pivots >= 0]
    left, right = table[:, pivots], table[solved]
    rows = rows[left[rows].any(axis=1)]
    change, terms = left[rows] @ right, np.abs(left[rows]) @ np.abs(right)
    table[rows], sizes[rows] = _less(table[rows], sizes[rows], change, terms)


def eliminate_stack(rows: Floats, stiffness: Floats) -> tuple[Floats, Indices]:
    """Solve ``rows[i] @ x = 0`` for each matrix of a stack, with pivots chosen as in `eliminate`.

    Gives square bases, in which a pivot has a column of zeros and a free variable a row of the
    identity; and the pivot of each row, or -1 if it depends on others.
    """
    count, n_rows, size = rows.shape
    used = rows.any(axis=2)
    order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max(initial=0)]
    table = np.take_along_axis(rows, order[..., None], axis=1)
    sizes, pivots = np.abs(table), np.full((count, n_rows), -1)
    for row in range(table.shape[1]):
        at = np.flatnonzero(table[:, row].any(axis=1))
        pivots[at, order[at, row]] = pivot = (np.abs(table[at, row]) / stiffness[at]).argmax(axis=1)
        factors, divisor = table[at, :, pivot], table[at, row, pivot, None]
        table[at, row] /= divisor
        sizes[at, row] /= np.abs(divisor)
        factors[:, row] = 0.0
        table[at], sizes[at] = _less(
            table[at], sizes[at], factors[..., None] * table[at, row, None]
        )
    basis, solved = np.tile(np.eye(size), (count, 1, 1)), np.take_along_axis(pivots, order, axis=1)
    kept = np.nonzero(solved >= 0)
    basis[kept[0], solved[kept]] -= table[kept]
    return basis, pivots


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
    reduced = sparse.csr_array(rest @ basis)
    reduced = sparse.csr_array(reduced.multiply(abs(reduced) > CANCELLATION * (abs(rest) @ basis)))
    reduced.eliminate_zeros()
    stiffness = basis.T @ stiffness
    if (groups := Groups.apart(reduced)) is None:
        return basis @ eliminate(reduced.toarray(), np.zeros(rest.shape[0]), stiffness).basis()
    own = eliminate_stack(groups.stack_rows(reduced)[0], groups.gather(stiffness, 1.0))[0]
    return sparse.hstack([basis[:, groups.shared], basis @ groups.columns_of(own)], format="csr")
