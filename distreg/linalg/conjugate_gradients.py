"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), on several columns at once."""

from collections.abc import Callable

import numpy as np

from distreg.arrays import Floats
from distreg.linalg.square_root import positive

Operator = Callable[[Floats], Floats]


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    rhs: Floats,
    tolerance: float,
    limit: int,
    floor: Floats | float = 0.0,
) -> tuple[Floats, int, bool]:
    """Give the solution for each column, the number of iterations, and whether all converged.

    Residuals are measured in the preconditioner's metric. One is small enough at `tolerance` times
    its first length, or once its square is below `floor`.
    """
    residual, solution = rhs.copy(), np.zeros_like(rhs)
    direction = precondition(residual)
    size = np.einsum("ij,ij->j", residual, direction)
    goal = np.maximum(tolerance**2 * size, floor)
    for count in range(1, limit + 1):
        product = multiply(direction)
        bend = np.einsum("ij,ij->j", direction, product)
        moving = (size > goal) & (bend > 0)
        length = np.where(moving, size, 0.0) / np.where(moving, bend, 1.0)
        solution += length * direction
        residual -= length * product
        smoothed = precondition(residual)
        last_size, size = size, np.einsum("ij,ij->j", residual, smoothed)
        if not np.any(moving & (size > goal)):
            return solution, count, bool(np.all(size <= goal))
        direction = smoothed + size / positive(last_size) * direction
    return solution, limit, False
