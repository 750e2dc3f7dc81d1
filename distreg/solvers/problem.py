"""What a solver is given, and what it gives back."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distreg.arrays import EPS, Floats, Indices
from distreg.constraints.bregman import BregmanSet
from distreg.constraints.sets import Set
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.likelihood.loss import Loss
from distreg.linalg.square_root import SquareRoot, positive
from distreg.linalg.symmetric import Symmetric

_ALWAYS_DENSE = 300
_DENSE_LIMIT = 1500

STALLED = (
    "No step lowered the objective any further. Centre and scale the columns, or try a ridge, "
    "start_params or another link."
)


@dataclass(frozen=True, eq=False)
class Penalty:
    """``v / 2 * dist(params[columns], region)**2``; a constraint where `v` is infinite."""

    columns: Indices
    region: Set
    v: float

    @property
    def hard(self) -> bool:
        """Whether the set must be met exactly."""
        return self.v == np.inf

    def euclidean(self) -> "Penalty":
        """Give the same set and weight under the Euclidean distance."""
        return (
            replace(self, region=self.region.plain) if isinstance(self.region, BregmanSet) else self
        )

    def value(self, params: Floats) -> float:
        """Give the penalty, taking a constraint as met."""
        return 0.0 if self.hard else self.v * self.region.penalty(params[self.columns])[0]

    def excess(self, params: Floats) -> Floats:
        """Give the step from the nearest point of the set to the coefficients."""
        point = params[self.columns]
        return point - self.region.project(point)

    def hessian(self, params: Floats) -> Symmetric:
        """Give the generalised second derivative for a finite v, in the penalty's own columns."""
        return self.region.penalty_hessian(params[self.columns], self.v)


@dataclass(frozen=True, eq=False)
class Problem:
    """A loss and penalties to minimise.

    `constant` holds the coefficients of a model with nothing but an intercept near the mean.
    """

    loss: Loss
    penalties: tuple[Penalty, ...]
    constant: Floats

    @cached_property
    def convex(self) -> bool:
        """Whether every set is convex."""
        return all(penalty.region.convex for penalty in self.penalties)

    @cached_property
    def euclidean(self) -> bool:
        """Whether every distance is Euclidean."""
        return not any(isinstance(penalty.region, BregmanSet) for penalty in self.penalties)

    @property
    def dense(self) -> bool:
        """Whether p x p matrices are the better way."""
        n_params = self.loss.n_params
        if not (isinstance(self.loss.rows, Sample) and self.euclidean):
            return True
        return n_params <= max(_ALWAYS_DENSE, min(self.loss.totals.n_rows, _DENSE_LIMIT))

    def scales(self, params: Floats) -> Floats:
        """Give the square roots of the Hessian's diagonal, with ones for zeros."""
        if self.dense:
            return self.loss.root(params).scales
        design, weights = self.loss.curvature(params)
        return np.sqrt(positive(design.gram_diagonal(weights) + 2 * self.loss.ridge))

    def valid_start(self, start: "Start | None") -> Floats:
        """Give the start, or else the constant model, whichever first has a finite loss."""
        for params in ([start.params] if start else []) + [self.constant]:
            if np.isfinite(self.loss.evaluate(params)[0]):
                return params
        raise DistregError(
            "No start with valid means was found. Add an intercept, or pass start_params."
        )

    def penalty_value(self, params: Floats) -> float:
        """Add up the penalties of finite weight."""
        return float(sum(penalty.value(params) for penalty in self.penalties))

    def objective(self, params: Floats) -> float:
        """Give the objective, taking the hard constraints as met."""
        return self.loss.evaluate(params)[0] + self.penalty_value(params)


@dataclass(frozen=True)
class Settings:
    """How to solve. A `maxiter` of None leaves the limit to the solver.

    `tol` is the distance from the optimum, in standard errors, at which to stop.
    """

    method: str = "auto"
    tol: float = 1e-7
    maxiter: int | None = None
    seed: int = 0

    def limit(self, default: int) -> int:
        """Give the most iterations allowed."""
        return default if self.maxiter is None else self.maxiter


@dataclass(frozen=True, eq=False)
class Start:
    """Coefficients to start from, which need not meet the constraints.

    An earlier fit of the same loss may have left `root`, roughly the Hessian near them, and
    `evaluated` as in `Solution`.
    """

    params: Floats
    root: SquareRoot | None = None
    evaluated: tuple[Floats, float, Floats] | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer.

    Attributes
    ----------
    forces
        For each penalty, how hard the loss presses its coefficients out of the set: the Lagrange
        multipliers as a normal vector, or ``v * excess``.
    history
        The objective at the start and after each iteration; the last is that of `params`.
    trouble
        None if the fit converged; otherwise a sentence on why it did not and what to try.
    root
        Roughly the Hessian of the loss, if one was factored.
    notes
        Sentences for the summary.
    evaluated
        Coefficients, with the value and the gradient of the loss there.
    unsaturated
        True if the solver saw that no row is fitted as only an infinite predictor would fit it.
    definite
        True if the solver saw that the Hessian is positive definite along the active face.
    """

    params: Floats
    forces: list[Floats]
    history: list[float]
    n_iter: int
    trouble: str | None = None
    root: SquareRoot | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    evaluated: tuple[Floats, float, Floats] | None = field(default=None, repr=False)
    unsaturated: bool = False
    definite: bool = False


class ConflictError(Exception):
    """The penalties at these positions have no point in common, or none with valid means."""

    def __init__(self, positions: Iterable[int], *, with_means: bool = False) -> None:
        super().__init__()
        self.positions, self.with_means = sorted(set(positions)), with_means


def out_of_iterations(limit: int) -> str:
    """Word the trouble of a solver that reached its limit."""
    return f"It stopped at the limit of {limit:,} iteration(s); raise maxiter."


def rounding_error(value: float, gradient: Floats, params: Floats, scales: Floats) -> float:
    """Estimate how far rounding alone can move the objective.

    The linear predictor is off by about eps times its terms, and the loss multiplies that by the
    residuals, whose size is the square root of the loss.
    """
    size = float(np.linalg.norm(scales * params))
    spread = value + np.sqrt(2 * value) * size + np.abs(gradient) @ np.abs(params)
    return float(16 * EPS * spread + (16 * EPS * size) ** 2)
