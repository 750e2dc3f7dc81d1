"""The estimated levels of the factors after a formula's ``|``, and predictions from them."""

from dataclasses import dataclass

import numpy as np

from distreg.arrays import Floats
from distreg.design.encoders.base import NewRows
from distreg.errors import warn
from distreg.fitting.optimum import Optimum
from distreg.inference.identification import Identification
from distreg.linalg.crossed import Crossed


@dataclass(frozen=True, eq=False)
class AbsorbedLevels:
    """The effects of absorbed factors.

    Attributes
    ----------
    effects
        Those of each factor's levels; NaN for a level with no row in the fit.
    level_moves, slope_move
        A random move of the levels and the coefficients that changes no fitted row. The data
        determine a new row's prediction just if it does not change either.
    """

    effects: list[Floats]
    level_moves: list[Floats]
    slope_move: Floats

    @classmethod
    def of(cls, optimum: Optimum, found: Identification) -> "AbsorbedLevels | None":
        """Read the levels of a fit, if it absorbed any."""
        loss, params = optimum.problem.loss, optimum.params
        if not optimum.specification.dataset.encoder.absorbed:
            return None
        sample, move = loss.rows.in_memory("Absorbing factors").counted, np.zeros(len(params))
        if found.directions is not None:
            move = found.directions @ np.random.default_rng(0).uniform(
                1, 2, len(found.directions.T)
            )
            move *= found.aliased
            move /= np.abs(sample.design.matvec(np.abs(move))).max() or 1.0
        crossed = Crossed.of(sample.absorbed)
        moves = crossed.split(crossed.null_move - crossed.fit(sample.design.matvec(move)))
        return cls(loss.likelihood.estimated_levels(sample, params, centred=False), moves, move)

    def of_rows(self, rows: NewRows) -> Floats:
        """Give what the levels add to new rows: NaN, with a warning, if that is not determined."""
        total, moved = (
            sum(own[factor.codes] for own, factor in zip(values, rows.absorbed, strict=True))
            for values in (self.effects, self.level_moves)
        )
        total = np.where(np.abs(moved + rows.design.matvec(self.slope_move)) > 1e-6, np.nan, total)
        if count := np.count_nonzero(np.isnan(total) & rows.complete):
            warn(
                f"{count:,} row(s) are predicted as NaN. Their levels had only rows that were left "
                "out as singletons or as separated, or the fitted rows do not determine that "
                "combination of levels and predictors."
            )
        return total
