"""A loss seen through one factor of many levels, beside a few other columns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix, run_lengths, to_dense
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.columns import constant_column, copy_columns, factor_codes
from distreg.design.sample import Sample
from distreg.likelihood.boundary import touching
from distreg.likelihood.glm import GLMLikelihood
from distreg.likelihood.links import TINY
from distreg.likelihood.loss import Loss
from distreg.likelihood.mean import MeanModel
from distreg.likelihood.unit import PowerLoss, SquaredLoss
from distreg.linalg.square_root import positive


@dataclass(frozen=True, eq=False)
class FactorDesign:
    """The linear predictor as ``levels[codes] + covariates @ slopes``, plus the offset.

    Attributes
    ----------
    columns, effects
        The factor's coefficients, and the map from them to its levels.
    others
        The coefficients of the covariates, whose design less `centre` is `beside`.
    free
        Whether the levels may all shift together at no cost. They then take in the `intercept`,
        a column's position and value. Otherwise the reference level is zero.
    """

    sample: Sample
    likelihood: GLMLikelihood
    columns: Indices
    effects: sparse.csr_array
    codes: Indices
    others: Indices
    beside: Design
    centre: Floats
    free: bool
    intercept: tuple[int, float] | None

    @classmethod
    def of(
        cls, loss: Loss, columns: Indices, effects: sparse.csr_array, touched: Mask, *, hard: bool
    ) -> "FactorDesign | None":
        """Read some columns as a factor, if they are one.

        `touched` marks the coefficients under other penalties, and `hard` an infinite v.
        """
        rows, likelihood = loss.rows, loss.likelihood
        if not (isinstance(rows, Sample) and isinstance(likelihood, GLMLikelihood)):
            return None
        if touched[columns].any():
            return None
        sample = rows.counted
        if (codes := factor_codes(sample.design, columns, effects)) is None:
            return None
        others = np.delete(np.arange(loss.n_params), columns)
        design = sample.design.take_columns(others)
        free, intercept = hard and not loss.ridge[columns].any(), None
        kept = np.ones(len(others), dtype=bool)
        if free and effects.shape[0] > len(columns):
            found = constant_column(design, ~touched[others] & (loss.ridge[others] == 0))
            free = found is not None
            if found is not None:
                kept[found[0]], intercept = False, (int(others[found[0]]), found[1])
        beside = others[kept], *copy_columns(design, kept, centred=free)
        return cls(sample, likelihood, columns, effects, codes, *beside, free, intercept)

    @property
    def cancels(self) -> bool:
        """Whether a covariate varies so little within levels that eliminating them loses digits."""
        means = to_dense(self.sums(self.sample.weights)) / positive(self.weights)[:, None]
        whole = self.beside.gram_diagonal(self.sample.weights)
        return bool(np.any(self.weights @ means**2 > (1 - 1e-6) * whole))

    @cached_property
    def covariates(self) -> Matrix:
        """That design as a dense or sparse array."""
        stored_densely = isinstance(self.beside, DenseDesign)
        return self.beside.toarray() if stored_densely else self.beside.tosparse()

    @property
    def mean_model(self) -> MeanModel:
        """The link and the variance function."""
        return self.likelihood.unit

    @np.errstate(all="ignore")
    def evaluate(self, eta: Floats, response: Floats | None = None) -> tuple[Floats, Floats]:
        """Give the rows' divergences and scores before weights, by default at their responses."""
        y = self.sample.response if response is None else response
        return self.likelihood.unit.evaluate(y, eta)

    def curvature(self, eta: Floats, response: Floats) -> Floats:
        """Give the rows' observed information, before weights."""
        return self.likelihood.unit.curvature(response, eta)

    def pearson_chi2(self, eta: Floats, rows: Mask) -> Floats:
        """Add up some rows' weighted squared Pearson residuals by level."""
        squares = self.likelihood.unit.squared_pearson(self.sample.response[rows], eta[rows])
        return np.bincount(self.codes[rows], self.sample.weights[rows] * squares, self.n_levels)

    @property
    def reduces_exactly(self) -> bool:
        """Whether the `working_data` give the loss itself."""
        unit = self.likelihood.unit
        scales = isinstance(unit, PowerLoss | SquaredLoss) and self.likelihood.logarithmic
        return self.bare or (len(self.others) == 0 and (unit.quadratic or scales))

    @property
    def n_levels(self) -> int:
        """The number of levels, the reference included."""
        return self.effects.shape[0]

    @property
    def bare(self) -> bool:
        """Whether a row's mean depends on its level alone."""
        return self.free and len(self.others) == 0 and self.sample.offset is None

    @cached_property
    def needs_barrier(self) -> bool:
        """Whether means may come to lie on a boundary, which elimination then only nears."""
        return not self.bare and bool(touching(self.likelihood.unit, self.sample.response).any())

    @cached_property
    def _row_by_row(self) -> bool:
        """Whether the rows are the levels, one each and in order."""
        return np.array_equal(self.codes, np.arange(self.n_levels))

    def total(self, values: Floats) -> Floats:
        """Add up a value of each row by level. The result must not be written to."""
        return values if self._row_by_row else np.bincount(self.codes, values, self.n_levels)

    def by_row(self, values: Floats) -> Floats:
        """Give each row the value of its level. The result must not be written to."""
        return values if self._row_by_row else values.take(self.codes)

    @cached_property
    def weights(self) -> Floats:
        """The weight of each level's rows."""
        return self.total(self.sample.weights)

    def split(self, params: Floats) -> tuple[Floats, Floats]:
        """Give the levels and the slopes of some coefficients."""
        slopes = params[self.others]
        shift = 0.0 if self.intercept is None else params[self.intercept[0]] * self.intercept[1]
        return self.effects @ params[self.columns] + (shift + self.centre @ slopes), slopes

    def join(self, levels: Floats, slopes: Floats, shift: float = 0.0) -> Floats:
        """Give the coefficients of some slopes, and of some levels plus a `shift`."""
        params = np.empty(self.sample.n_columns)
        params[self.others] = slopes
        # In extended precision, since a large centre makes this the intercept's last digit.
        base = self.centre.astype(np.longdouble) @ slopes - shift
        if self.intercept is not None:
            reference = levels[np.diff(self.effects.indptr).argmin()]
            params[self.intercept[0]], base = (reference - base) / self.intercept[1], reference
        params[self.columns] = self.effects.T @ (levels - float(base)) + 0.0
        return params

    def predictor(self, levels: Floats, slopes: Floats) -> Floats:
        """Give each row's linear predictor."""
        eta = self.by_row(levels) + (self.beside.matvec(slopes) if slopes.any() else 0.0)
        if self.sample.offset is not None:
            eta += self.sample.offset
        return eta

    def sums(self, weights: Floats, starts: Indices | None = None) -> Matrix:
        """Add up the weighted covariates by level, or by the runs of levels from `starts`."""
        if starts is None or len(starts) == self.n_levels:
            return self.beside.sums(self.codes, self.n_levels, weights)
        if self._row_by_row and isinstance(self.beside, DenseDesign):
            columns = [np.add.reduceat(column * weights, starts) for column in self.covariates.T]
            return np.reshape(columns, (-1, len(starts))).T
        run = np.repeat(np.arange(len(starts)), run_lengths(starts, self.n_levels))
        return self.beside.sums(self.by_row(run), len(starts), weights)

    def working_data(
        self, levels: Floats, slopes: Floats, shown: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Give each level one response and one weight that stand for its rows.

        They match the rows' score and information at the fit given. For any other levels they
        give the same loss too, up to a constant, wherever the covariates and the offset only
        multiply the mean of a power variance, or are added to a Gaussian mean. They are on the
        scale of the mean at the linear predictors `shown`, by default the levels themselves.
        """
        sample, unit, weights = self.sample, self.likelihood.unit, self.sample.weights
        if self.bare:
            totals = np.maximum(self.weights, TINY)
            return self.total(weights * sample.response) / totals, totals
        eta, shown = self.predictor(levels, slopes), levels if shown is None else shown
        with np.errstate(all="ignore"):
            score = self.total(weights * unit.evaluate(sample.response, eta)[1])
            information = np.maximum(self.total(weights * unit.information(eta)), TINY**2)
            response = unit.mean(shown) - score / information * unit.link.derivatives(shown)[0]
            return response, information / np.maximum(unit.information(shown), TINY)

    def at_ends(self, pool: Callable[[Floats, Floats], Floats]) -> list[Mask]:
        """For each end of the range of means, mark the levels that nothing keeps away from it.

        `pool` fits weighted means in the order that the levels must keep.
        """
        marks, weights = [], np.maximum(self.weights, TINY)
        for inward, end in zip((1, -1), self.likelihood.unit.means, strict=True):
            away = inward * self.sample.response > inward * end
            if away.all():
                marks.append(np.zeros(self.n_levels, dtype=bool))
                continue
            share = inward * self.total(self.sample.weights * away) / weights
            marks.append(pool(share, weights) == 0)
        return marks
