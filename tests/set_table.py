"""Every constraint set, described independently of the library. A new set needs one row here."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import cvxpy as cp
import numpy as np

import distreg as d

SIZE = 6
WEIGHTS = np.array([1.0, -2.0, 0.5, 3.0, 1.0, -1.0])
ROWS = np.array(
    [[1.0, 1, 0, 0, 0, 0], [0, 1, -1, 0, 2, 0], [1, 2, -1, 0, 2, 0], [0, 0, 1, 1, 1, 1]]
)
LOWER = np.array([-0.2, -np.inf, -1.0, 0.5])
UPPER = np.array([0.3, 0.1, np.inf, 0.5])
FLOOR = np.array([-0.1, 0.0, -np.inf, 0.2, -1.0, 0.1])
CEILING = np.array([0.2, np.inf, 0.1, 0.2, 1.0, 0.4])
PLACES = np.array([0.0, 1.0, 1.5, 4.0, 5.0, 9.0])
EDGES = [(0, 1), (0, 2), (2, 3), (2, 4), (5, 1), (1, 4)]


@dataclass(frozen=True)
class Row:
    """A constraint on SIZE coefficients.

    `conditions` states a convex set for cvxpy. A set that is not convex has `pieces` instead, the
    convex sets whose union it is, or else `slow_projection`.
    """

    constraint: d.Constraint
    conditions: Callable | None = None
    pieces: tuple[Callable, ...] = ()
    slow_projection: Callable | None = None


def onto_cone(point):
    """Project onto the second-order cone, as a user might write it."""
    height, rest = point[0], point[1:]
    length = np.linalg.norm(rest)
    if length <= height:
        return point
    return max(height + length, 0) / 2 * np.r_[1, rest / (length or 1)]


def jumping_at(gaps):
    return lambda x: [cp.diff(x) >= 0, cp.diff(x)[np.delete(np.arange(SIZE - 1), gaps)] == 0]


def changing_at(gaps):
    return lambda x: [cp.diff(x)[np.delete(np.arange(SIZE - 1), gaps)] == 0]


def peaking_at(peak):
    return lambda x: [cp.multiply(np.where(np.arange(SIZE - 1) < peak, 1, -1), cp.diff(x)) >= 0]


def zero_at(positions):
    return lambda x: [x[list(positions)] == 0]


def onto_rank_one(point):
    matrix = point.reshape(2, 3)
    leading = np.linalg.eigh(matrix @ matrix.T)[1][:, -1]
    return np.outer(leading, leading @ matrix).ravel()


SETS = {
    "non-negative": Row(d.NonNegative(), lambda x: [x >= 0]),
    "non-positive": Row(d.NonPositive(), lambda x: [x <= 0]),
    "box": Row(
        d.Box(FLOOR, CEILING),
        lambda x: [
            x[[0, 1, 3, 4, 5]] >= FLOOR[[0, 1, 3, 4, 5]],
            x[[0, 2, 3, 4, 5]] <= CEILING[[0, 2, 3, 4, 5]],
        ],
    ),
    "hyperplane": Row(d.Hyperplane(WEIGHTS, 0.7), lambda x: [WEIGHTS @ x == 0.7]),
    "half-space": Row(d.HalfSpace(WEIGHTS, -0.2), lambda x: [WEIGHTS @ x <= -0.2]),
    "linear": Row(
        d.Linear(ROWS, LOWER, UPPER),
        lambda x: [
            ROWS[[0, 2, 3]] @ x >= LOWER[[0, 2, 3]],
            ROWS[[0, 1, 3]] @ x <= UPPER[[0, 1, 3]],
        ],
    ),
    "ball": Row(d.Ball(0.6, center=0.05), lambda x: [cp.norm2(x - 0.05) <= 0.6]),
    "taxicab ball": Row(d.Ball(1.1, norm=1), lambda x: [cp.norm1(x) <= 1.1]),
    "simplex": Row(d.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "rising": Row(d.Isotonic(), lambda x: [cp.diff(x) >= 0]),
    "falling": Row(d.Isotonic(increasing=False), lambda x: [cp.diff(x) <= 0]),
    "two jumps": Row(
        d.Isotonic(jumps=2), pieces=tuple(map(jumping_at, combinations(range(SIZE - 1), 2)))
    ),
    "fused": Row(d.Fused(2), pieces=tuple(map(changing_at, combinations(range(SIZE - 1), 2)))),
    "graph": Row(d.Order(EDGES), lambda x: [x[low] <= x[high] for low, high in EDGES]),
    "convex": Row(
        d.Convex(positions=PLACES), lambda x: [cp.diff(cp.diff(x) / np.diff(PLACES)) >= 0]
    ),
    "concave": Row(d.Concave(), lambda x: [cp.diff(x, 2) <= 0]),
    "unimodal": Row(d.Unimodal(), pieces=tuple(map(peaking_at, range(SIZE)))),
    "sparse": Row(
        d.Sparse(2), pieces=tuple(zero_at(rest) for rest in combinations(range(SIZE), SIZE - 2))
    ),
    "group-sparse": Row(
        d.GroupSparse(2, groups=list("abacbb")),
        pieces=(zero_at([0, 2]), zero_at([1, 4, 5]), zero_at([3])),
    ),
    "rank": Row(d.Rank(1, shape=(2, 3)), slow_projection=onto_rank_one),
    "own cone": Row(d.Projection(onto_cone, convex=True), lambda x: [cp.norm2(x[1:]) <= x[0]]),
    "own box": Row(
        d.Projection(lambda x: np.clip(x, -0.1, 0.3), convex=True), lambda x: [x >= -0.1, x <= 0.3]
    ),
    "own sphere": Row(
        d.Projection(lambda x: x / np.linalg.norm(x)),
        slow_projection=lambda x: x / np.sqrt(sum(value**2 for value in x)),
    ),
}
CONVEX_SETS = {name: row for name, row in SETS.items() if row.conditions}
