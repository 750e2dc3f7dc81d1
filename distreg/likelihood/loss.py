"""The smooth part of the objective: the mean divergence over all rows, plus the ridge."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distreg.arrays import EPS, Floats, Indices
from distreg.design.matrices.base import Design
from distreg.design.memory import require_memory
from distreg.design.sample import Rows, Sample
from distreg.errors import DistregError
from distreg.likelihood.base import Curvature, Likelihood
from distreg.linalg.descent import Precision
from distreg.linalg.square_root import SquareRoot, cholesky_root, positive, refined_root

_WORKING_COPIES = 4
# Under a link with a boundary, a row's loss may be straight. It is given this share of a usual
# row's curvature, or the rounding in the gradient would move the coefficients without limit.
_LEAST_CURVATURE = 1e-14

# Gives the design and the weights of one part's Gram matrix.
Weigh = Callable[[Sample], tuple[Design, Floats]]


@dataclass(frozen=True)
class Totals:
    """Sums over the rows of positive weight.

    `n_obs` adds up the frequency weights, `weight` all weights, and the rest are weighted means.
    """

    n_rows: int
    n_obs: float
    weight: float
    mean_response: float
    mean_size: float
    mean_offset: float

    @classmethod
    def of(cls, rows: Rows) -> "Totals":
        """Take the sums in one pass."""
        n_rows, n_obs, weight, *sums = rows.sum(_totals)
        return cls(n_rows, n_obs, weight, *(total / weight for total in sums))


def _totals(sample: Sample) -> tuple:
    y, weights = sample.response, sample.weights
    n_obs = sample.repeats.sum()
    offset = 0.0 if sample.offset is None else weights @ sample.offset
    return len(y), float(n_obs), weights.sum(), weights @ y, weights @ np.abs(y), offset


def _count_separated(sample: Sample, likelihood: Likelihood, params: Floats, close: float) -> int:
    return int(np.count_nonzero(likelihood.separated(sample, params, close)))


def _count_certain(
    sample: Sample, likelihood: Likelihood, params: Floats, close: float
) -> tuple[int, float]:
    marks = likelihood.certain(sample, params, close)
    return int(marks.sum()), float(sample.repeats @ marks)


@np.errstate(over="ignore", invalid="ignore")
def _gram(sample: Sample, weigh: Weigh) -> tuple[Floats, int]:
    design, weights = weigh(sample)
    return design.gram(weights), int(weights.min() < 0)


def _remeasure(sample: Sample, weigh: Weigh, directions: Floats) -> tuple[Floats, Floats]:
    design, weights = weigh(sample)
    cross, inner = np.zeros_like(directions), np.zeros((directions.shape[1],) * 2)
    for rows in design.row_blocks():
        block = design.take_rows(rows)
        moved = block.matvec(directions)
        weighted = moved * weights[rows, None]
        cross += block.rmatvec(weighted)
        inner += moved.T @ weighted
    return cross, inner


def _curvature(
    sample: Sample, likelihood: Likelihood, params: Floats, kind: Curvature, least: float
) -> tuple[Design, Floats]:
    design, weights = likelihood.curvature(sample, params, kind)
    return design, weights + least * sample.weights if least else weights


def _squared_lengths(sample: Sample, weigh: Weigh) -> Floats:
    design, weights = weigh(sample)
    return design.gram_diagonal(np.abs(weights))


def gram_root(rows: Rows, weigh: Weigh, divisor: float, diagonal: Floats) -> SquareRoot | None:
    """Factor ``Gram / divisor + diag(diagonal)``; None if negative weights make it indefinite."""
    size = len(diagonal)
    require_memory(
        _WORKING_COPIES * 8 * size**2,
        f"Factoring the {size:,} x {size:,} Hessian",
        "Use fewer coefficients; or, for a fit that forms no Hessian, pass the data in memory and "
        "use the Euclidean distance.",
    )
    gram, n_signed = rows.sum(_gram, weigh)
    if not np.isfinite(gram).all():
        raise DistregError(
            f"The squares of the values in column {np.isfinite(gram.diagonal()).argmin()} of the "
            "design, counting from 0, overflow. Rescale that column, or the response."
        )
    matrix = gram / divisor + np.diag(diagonal)

    def remeasure(weak: Floats) -> tuple[Floats, Floats]:
        cross, inner = rows.sum(_remeasure, weigh, weak)
        added = diagonal[:, None] * weak
        return cross / divisor + added, inner / divisor + weak.T @ added

    return cholesky_root(matrix) or (None if n_signed else refined_root(matrix, remeasure))


@dataclass(frozen=True, eq=False)
class Loss:
    """``sum(weights * divergences) / n_obs + sum(ridge * params**2)``, with a ridge for each."""

    rows: Rows
    likelihood: Likelihood
    ridge: Floats
    totals: Totals

    @property
    def n_params(self) -> int:
        """The number of coefficients."""
        return len(self.ridge)

    @property
    def n_predictions(self) -> int:
        """The number of linear predictors over all rows, which limits the rank of the Hessian."""
        return self.totals.n_rows * self.likelihood.n_predictors

    def evaluate(self, params: Floats) -> tuple[float, Floats]:
        """Give the value and the gradient. The value is infinite where either is not finite."""
        total, gradient = self.rows.sum(self.likelihood.evaluate, params)
        if not (np.isfinite(total) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(params)
        shrink = self.ridge * params
        n_obs = self.totals.n_obs
        return max(total, 0.0) / n_obs + float(shrink @ params), gradient / n_obs + 2 * shrink

    @cached_property
    def usual_row(self) -> tuple[float, float]:
        """The information and the variance function at a valid mean near the mean response."""
        return self.likelihood.usual_row(self.totals.mean_response)

    def for_start(self) -> "Loss":
        """Give a loss whose quadratic model, at any coefficients, is minimised by a good start."""
        model = self.likelihood.starting_model(self.totals.mean_response)
        return self if model is self.likelihood else replace(self, likelihood=model)

    def intercepts(self) -> Floats:
        """Give the intercept of each linear predictor that puts every mean near the usual one."""
        totals = self.totals
        return self.likelihood.intercepts(self.rows, totals.mean_response, totals.mean_offset)

    @property
    def response_size(self) -> float:
        """The mean absolute response; one where it is a class or a time, and sets no units."""
        return 1.0 if self.likelihood.mean_model is None else self.totals.mean_size

    @cached_property
    def data_size(self) -> float:
        """The size of the responses and the offset, in units in which the loss is a square."""
        totals, (information, variance) = self.totals, self.usual_row
        square = self.response_size**2 / variance + information * totals.mean_offset**2
        square *= totals.weight / totals.n_obs
        return math.sqrt(square) if math.isfinite(square) else 0.0

    def _weigh(self, params: Floats, kind: Curvature) -> Weigh:
        floored = self.likelihood.bounded and kind != "prior"
        least = _LEAST_CURVATURE * self.usual_row[0] if floored else 0.0
        return partial(
            _curvature, likelihood=self.likelihood, params=params, kind=kind, least=least
        )

    def scales(self, params: Floats, kind: Curvature = "observed") -> Floats:
        """Give the square roots of the Hessian's diagonal, with ones for zeros."""
        squares = self.rows.sum(_squared_lengths, self._weigh(params, kind))
        return np.sqrt(positive(squares / self.totals.n_obs + 2 * self.ridge))

    @cached_property
    def usual_scales(self) -> Floats | None:
        """Under a link with a boundary, `scales` with every mean near the mean response."""
        if not self.likelihood.bounded:
            return None
        return self.scales(np.zeros(self.n_params), "prior") * np.sqrt(self.usual_row[0])

    def root(self, params: Floats, kind: Curvature = "observed") -> SquareRoot:
        """Factor the Hessian. The expected one stands in for an observed one that is indefinite."""
        weigh = self._weigh(params, kind)
        root = gram_root(self.rows, weigh, self.totals.n_obs, 2 * self.ridge)
        return root or self.root(params, "expected")

    def curvature(self, params: Floats, kind: Curvature = "observed") -> tuple[Design, Floats]:
        """Give a design and non-negative weights whose Gram is the Hessian without the ridge."""
        sample = self.rows.in_memory("A search, or a fit of very many coefficients,").counted
        design, weights = self._weigh(params, kind)(sample)
        if weights.min() < 0:
            design, weights = self._weigh(params, "expected")(sample)
        return design, weights / self.totals.n_obs

    def take_columns(self, columns: Indices) -> "Loss":
        """Give the loss of some coefficients, with the others held at zero."""
        sample = self.rows.in_memory("A search among columns").counted
        likelihood, used = self.likelihood.take_columns(columns)
        rows = replace(sample, design=sample.design.take_columns(used))
        return Loss(rows, likelihood, self.ridge[columns], self.totals)

    @property
    def closeness(self) -> float:
        """How near, times its weight, a mean must be to an unreachable end to count as there."""
        return 1e-6 * self.totals.weight / self.totals.n_rows * (self.response_size or 1.0)

    def n_separated(self, params: Floats) -> int:
        """Count the rows whose mean is within `closeness` of such an end."""
        return self.rows.sum(_count_separated, self.likelihood, params, self.closeness)

    def n_certain(self, params: Floats) -> tuple[int, float]:
        """Count the rows whose fitted variance vanishes, and their observations."""
        return self.rows.sum(_count_certain, self.likelihood, params, self.closeness)

    def negligible(self, value: float, tol: float) -> float:
        """Give the fall in the objective that a step of `tol` standard errors is worth."""
        totals, floor = self.totals, 0.0
        # Separated data drive the loss to zero, where a relative test would never be met.
        if self.likelihood.separable:
            floor = 1e-3 * totals.weight / totals.n_obs * min(self.response_size or 1.0, 1.0)
        return tol**2 * (2 * value + floor) / max(totals.n_obs, totals.n_rows)

    def precision(
        self, value: float, gradient: Floats, params: Floats, scales: Floats, tol: float
    ) -> Precision:
        """Say when to stop, from an objective's value, gradient and roots of curvatures."""
        # The linear predictor is off by eps times its terms, and f by that times the residuals.
        terms = scales * params
        error = 16 * EPS * (math.sqrt(terms @ terms) + self.data_size)
        first_order = EPS * float(np.abs(gradient) @ np.abs(params))
        noise = 16 * (EPS * value + first_order) + math.sqrt(2 * max(value, 0.0)) * error + error**2
        # At a boundary of the means the gradient stays large, and hides smaller gains.
        floor = error**2 + first_order * self.likelihood.bounded
        return Precision(self.negligible(value, tol) + floor, noise)
