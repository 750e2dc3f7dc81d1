"""All that results and reports read of a fit, whether it was just made or loaded from a file."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.design.support import Support
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.absorbed_levels import AbsorbedLevels
from distreg.inference.covariance import Covariance
from distreg.inference.feasible import FeasibleRegion
from distreg.inference.identification import Identification
from distreg.inference.normal_model import NormalModel
from distreg.inference.notes import Note
from distreg.inference.statistics import Statistics

if TYPE_CHECKING:
    from distreg.inference.fit import Fit

# A curve's name, first column, effective degrees of freedom, weights and p-value.
CurveSummary = tuple[str, int, float, tuple[float, ...], float]


@dataclass(frozen=True, eq=False)
class ConstraintStatus:
    """For each constraint: its weight, its distance, whether it restricts the fit, and how hard."""

    labels: list[str]
    v: Floats
    distances: Floats
    active: Mask
    multipliers: Floats


class Fitted(ABC):
    """A fit as unlabelled numbers and notes. `Fit` computes them, and `SavedFit` holds them.

    Whatever needs more, such as the rows, the sets or a refit, asks for `live`.

    Attributes
    ----------
    params, projected
        The coefficients, and a nearest point that meets every constraint. Neither is written to.
    history, n_iter, solved
        The objective at the start and after each iteration, their number, and whether the solver
        converged.
    failure
        Why the fit as a whole did not converge; None if it did.
    optimality_gap
        The objective's relative distance above a proven lower bound; NaN if there is none.
    constrained
        The columns of each constraint.
    convex, split
        Whether every set that is imposed is convex, and whether a search on other rows chose them.
    has_inequality, n_inequalities
        Whether some constraint is not a linear equality, and how many linear ones have a bound.
    held
        Marks the coefficients that the active constraints fix.
    covariance
        Of the kind asked for; None if it is too large to compute.
    obstacle, normal
        What can be seen cheaply to rule out a normal model; and that model, or why there is none.
    region
        Linear conditions that follow from the hard constraints; None if all are equalities.
    shape_pvalues
        For each of the `smooths`, the p-values of the tests that it is a line and has its shape.
    exposures
        For each factor's main effect, by its name, every level's exposure or else its rows.
    support
        Where the rows lie along each variable.
    relaxed
        Where `normal` is ruled out by the constraints: that model without those which are not
        hard and linear, or None.
    absorbed
        The levels of the factors after a formula's ``|``; None if it has none.
    parameter_limits
        The 95% interval of the family's own parameter, if that was estimated.
    cost_of_places
        What BIC charges for the places of changes and jumps.
    cautions, notes
        What the user is warned of at once, and how the fit is to be read.
    """

    specification: Specification
    options: Options
    params: Floats
    projected: Floats
    history: Sequence[float]
    n_iter: int
    solved: bool
    failure: Note | None
    optimality_gap: float
    status: ConstraintStatus
    constrained: list[Indices]
    convex: bool
    split: bool
    has_inequality: bool
    n_inequalities: int
    identification: Identification
    held: Mask
    deviance: float
    null_deviance: float
    statistics: Statistics
    covariance: Covariance | None
    obstacle: Note | None
    normal: NormalModel | Note
    region: FeasibleRegion | None
    smooths: list[CurveSummary]
    shape_pvalues: list[tuple[float, float]]
    exposures: dict[str, Floats]
    support: Support
    relaxed: NormalModel | None
    absorbed: AbsorbedLevels | None
    parameter_limits: tuple[float, float] | None
    cost_of_places: float
    cautions: Sequence[Note]
    notes: Sequence[Note]

    @abstractmethod
    def live(self) -> "Fit":
        """Give the fit with its rows and its problem, or raise a DistregError if it was loaded."""

    @property
    def df_model(self) -> float:
        """The effective number of parameters, less the intercepts that are free."""
        n_intercepts = np.count_nonzero(~self.held[self.specification.layout.intercepts])
        n_intercepts += bool(self.specification.dataset.encoder.absorbed)
        return self.statistics.n_effective - int(n_intercepts)

    @property
    def n_estimated(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self.statistics.n_effective + self.specification.likelihood.estimates

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.statistics.llf + 2 * self.n_estimated

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return -2 * self.statistics.llf + self.bic_penalty

    @property
    def bic_penalty(self) -> float:
        """What that criterion adds to minus twice the log-likelihood."""
        n_obs = self.specification.totals.n_obs
        return float(np.log(n_obs)) * self.n_estimated + self.cost_of_places
