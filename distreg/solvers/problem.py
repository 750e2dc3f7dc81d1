"""What a solver is given, and what it gives back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np

from distreg.arrays import Floats, Indices
from distreg.constraints.sets import Set
from distreg.likelihood.loss import Loss
from distreg.linalg.square_root import SquareRoot
from distreg.linalg.status import Status
from distreg.penalties.base import Penalty
from distreg.penalties.distance import Distance


@dataclass(frozen=True, eq=False)
class Iterate:
    """Coefficients with the value and the gradient of the loss there, and the whole objective."""

    params: Floats
    loss: float
    gradient: Floats
    objective: float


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
        """Whether every set, and every other penalty, is convex."""
        return all(penalty.convex for penalty in self.penalties)

    @cached_property
    def euclidean(self) -> bool:
        """Whether every distance is Euclidean."""
        return all(penalty.region.euclidean for penalty in self.penalties)

    @property
    def has_one_minimum(self) -> bool:
        """Whether a local minimum is global, as the loss, the sets and the distances are convex."""
        distances = all(each.hard or each.region.euclidean for each in self.penalties)
        return self.convex and distances and self.loss.likelihood.convex

    @cached_property
    def hard(self) -> list[int]:
        """The positions of the penalties that must be met exactly."""
        return [at for at, penalty in enumerate(self.penalties) if penalty.hard]

    def position(self, columns: Indices) -> int:
        """Give the position of the first penalty on just these coefficients."""
        return [np.array_equal(each.columns, columns) for each in self.penalties].index(True)

    def only(self, positions: Iterable[int]) -> "Problem":
        """Give the problem with some of its penalties."""
        return replace(self, penalties=tuple(self.penalties[at] for at in positions))

    def with_sets(self, positions: Sequence[int], regions: Iterable[Set]) -> "Problem":
        """Give the problem with other sets in some of its penalties."""
        penalties = list(self.penalties)
        for position, region in zip(positions, regions, strict=True):
            penalties[position] = Distance(
                penalties[position].columns, region, penalties[position].v
            )
        return replace(self, penalties=tuple(penalties))

    def penalty_value(self, params: Floats) -> float:
        """Add up the penalties, taking the hard constraints as met."""
        return float(sum(penalty.value(params) for penalty in self.penalties))

    def at(self, params: Floats, known: Iterate | None = None) -> Iterate:
        """Evaluate, taking hard constraints as met. `known` may spare the pass over the rows."""
        reused = known is not None and known.params is params
        loss, slope = (
            (known.loss, known.gradient) if known and reused else self.loss.evaluate(params)
        )
        return Iterate(params, loss, slope, loss + self.penalty_value(params))

    def objective(self, params: Floats) -> float:
        """Give the objective, taking the hard constraints as met."""
        return self.at(params).objective


@dataclass(frozen=True)
class Settings:
    """How to solve. A `maxiter` of None leaves the limit to the solver.

    `tol` is the distance from the optimum, in standard errors, at which to stop. `certify` is
    the number of nodes for a proof: infinite for all it needs, or None for a small, fixed effort.
    `following` says that the start is the searched optimum of a problem with nearly the same k.
    """

    NOT_SAVED: ClassVar = ("certify", "following")

    method: str = "auto"
    tol: float = 1e-7
    maxiter: int | None = None
    seed: int = 0
    certify: float | None = 0
    following: bool = False

    def limit(self, default: int) -> int:
        """Give the most iterations allowed."""
        return default if self.maxiter is None else self.maxiter


@dataclass(frozen=True, eq=False)
class Start:
    """Coefficients to start from, which need not meet the constraints.

    An earlier fit of the same loss may have left `root` and `evaluated`, as in `Solution`. One
    under the same constraints, which the coefficients then meet, may have left `active`.
    """

    params: Floats
    root: SquareRoot | None = None
    evaluated: Iterate | None = None
    active: Indices | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. Its `status` is a claim until `verdict.check` has replaced it.

    Attributes
    ----------
    multipliers
        For each penalty, the Lagrange multipliers as a normal vector, or ``v * excess``.
    history
        The objective at the start and after each iteration; the last is that of `params`.
    decrement
        The squared Newton decrement that the route expects to remain, beyond rounding.
    lowest
        The least objective of any iterate that met the constraints.
    boundary
        The multipliers of the conditions for valid means, as a normal vector.
    rounding
        The error in the multipliers, for each coefficient.
    barrier
        The last barrier loss, if that stood in for the loss.
    residual
        The optimality residual over what `tol` allows, once it has been measured.
    root, scales, evaluated
        Roughly the Hessian, the roots of its diagonal, and the last pass, where they are at hand.
    definite
        True if the solver saw that the Hessian is positive definite along the active face,
        but for the moves that are `receding`.
    receding
        Columns along which the loss falls without end, if the solver knows them all.
    bound
        What a search proved of the global minimum: that it is at least this, or with infinity that
        this is it. NaN where nothing was proved.
    active
        The rows of the dense route's quadratic program that hold as equalities.
    """

    params: Floats
    multipliers: list[Floats]
    history: list[float]
    n_iter: int
    status: Status = Status.CONVERGED
    decrement: float = 0.0
    lowest: float = np.inf
    boundary: Floats | float = 0.0
    rounding: Floats | float = 0.0
    barrier: Loss | None = field(default=None, repr=False)
    residual: float | None = None
    root: SquareRoot | None = field(default=None, repr=False)
    scales: Floats | None = field(default=None, repr=False)
    evaluated: Iterate | None = field(default=None, repr=False)
    definite: bool = False
    receding: Floats | None = field(default=None, repr=False)
    bound: float = np.nan
    active: Indices | None = field(default=None, repr=False)

    @classmethod
    def invalid(cls, problem: Problem) -> "Solution":
        """Give the answer of a route that found no start with valid means."""
        multipliers = [np.zeros(len(each.columns)) for each in problem.penalties]
        return cls(problem.constant, multipliers, [np.inf], 0, Status.INVALID, np.inf)

    @property
    def converged(self) -> bool:
        """Whether the answer is optimal, to within the tolerance."""
        return self.status is Status.CONVERGED

    @property
    def advice(self) -> str:
        """A sentence on why the fit did not converge, and what to try."""
        return self.status.value.format(n_iter=self.n_iter)

    def after(self, earlier: "Solution") -> "Solution":
        """Count in the iterations of the solution that this one started from."""
        history = earlier.history + self.history[1:]
        return replace(self, history=history, n_iter=earlier.n_iter + self.n_iter)


Solver: TypeAlias = Callable[[Problem, Settings, Start | None], Solution]


class ConflictError(Exception):
    """The penalties at these positions have no point in common, or none with valid means.

    Unless that is `proved`, a search merely found none.
    """

    def __init__(
        self, positions: Iterable[int], *, with_means: bool = False, proved: bool = True
    ) -> None:
        super().__init__()
        self.positions, self.with_means, self.proved = sorted(set(positions)), with_means, proved

    def among(self, positions: Sequence[int]) -> "ConflictError":
        """Give the same conflict in a larger problem, where the penalties lie at `positions`."""
        own = (positions[at] for at in self.positions)
        return ConflictError(own, with_means=self.with_means, proved=self.proved)
