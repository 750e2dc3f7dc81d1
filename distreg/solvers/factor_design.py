"""A design seen as one ordered factor of many levels, beside a few other columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask, Matrix
from distreg.constraints.chain import is_chain, run_lengths
from distreg.constraints.sets import Chain
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import Indicators
from distreg.design.sample import Sample
from distreg.likelihood.boundary import touching
from distreg.likelihood.links import TINY
from distreg.likelihood.unit import UnitLoss
from distreg.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class FactorDesign:
    """The linear predictor as ``levels[codes] + covariates @ slopes``, plus the offset.

    Attributes
    ----------
    position, columns, effects
        The penalty on the factor, its coefficients, and the map from them to its levels.
    others
        The coefficients of the `covariates`, from whose columns `centre` has been taken.
    free
        Whether the levels may all shift together at no cost. They then take in the `intercept`,
        a column's position and value. Otherwise the reference level is zero.
    """

    sample: Sample
    unit: UnitLoss
    position: int
    columns: Indices
    effects: sparse.csr_array
    codes: Indices
    others: Indices
    covariates: Matrix
    centre: Floats
    free: bool
    intercept: tuple[int, float] | None

    @classmethod
    def find(cls, problem: Problem, position: int) -> "FactorDesign | None":
        """Read a penalty's columns as a factor, if they are one and no other penalty touches it."""
        loss, penalty = problem.loss, problem.penalties[position]
        region, columns = penalty.region.chain or penalty.region.pieces, penalty.columns
        if region is None or not is_chain(region.effects):
            return None
        if not isinstance(loss.rows, Sample) or loss.n_params != loss.rows.n_columns:
            return None
        if loss.likelihood.n_predictors > 1:
            return None
        touched = np.zeros(loss.n_params, dtype=bool)
        for other in problem.penalties:
            touched[other.columns] |= other is not penalty
        sample = loss.rows.counted
        codes = None if touched[columns].any() else _codes(sample.design, columns, region.effects)
        if codes is None:
            return None

        others = np.delete(np.arange(loss.n_params), columns)
        design = sample.design.take_columns(others)
        free, intercept = penalty.hard and not loss.ridge[columns].any(), None
        kept = np.ones(len(others), dtype=bool)
        if free and region.effects.shape[0] > len(columns):
            found = _constant_column(design, ~touched[others] & (loss.ridge[others] == 0))
            free = found is not None
            if found is not None:
                kept[found[0]], intercept = False, (int(others[found[0]]), found[1])
        covariates, centre = _covariates(design, kept, centred=free)
        levels = position, columns, region.effects, codes
        return cls(
            sample, loss.likelihood.unit, *levels, others[kept], covariates, centre, free, intercept
        )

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
        return not self.bare and bool(touching(self.unit, self.sample.response).any())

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

    def join(self, levels: Floats, slopes: Floats) -> Floats:
        """Give the coefficients of some levels and slopes."""
        params = np.empty(self.sample.n_columns)
        params[self.others] = slopes
        # In extended precision, since a large centre makes this the intercept's last digit.
        base = self.centre.astype(np.longdouble) @ slopes
        if self.intercept is not None:
            reference = levels[np.diff(self.effects.indptr).argmin()]
            params[self.intercept[0]], base = (reference - base) / self.intercept[1], reference
        params[self.columns] = self.effects.T @ (levels - float(base)) + 0.0
        return params

    def predictor(self, levels: Floats, slopes: Floats) -> Floats:
        """Give each row's linear predictor."""
        eta = self.by_row(levels) + (self.covariates @ slopes if slopes.any() else 0.0)
        if self.sample.offset is not None:
            eta += self.sample.offset
        return eta

    def sums(self, weights: Floats, starts: Indices | None = None) -> Matrix:
        """Add up the weighted covariates by level, or by the runs of levels from `starts`."""
        groups = Indicators(self.codes, self.n_levels)
        if starts is not None:
            run = np.repeat(np.arange(len(starts)), run_lengths(starts, self.n_levels))
            groups = Indicators(self.by_row(run), len(starts))
        sums = groups.scaled(weights).T @ self.covariates
        return sparse.csr_array(sums) if sparse.issparse(sums) else sums

    def working_data(
        self, levels: Floats, slopes: Floats, shown: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Give each level one response and one weight that stand for its rows.

        They match the rows' score and information at the fit given. For any other levels they
        give the same loss too, up to a constant, wherever the covariates and the offset only
        multiply the mean of a power variance, or are added to a Gaussian mean. They are on the
        scale of the mean at the linear predictors `shown`, by default the levels themselves.
        """
        sample, unit, weights = self.sample, self.unit, self.sample.weights
        if self.bare:
            totals = np.maximum(self.weights, TINY)
            return self.total(weights * sample.response) / totals, totals
        eta, shown = self.predictor(levels, slopes), levels if shown is None else shown
        with np.errstate(all="ignore"):
            score = self.total(weights * unit.evaluate(sample.response, eta)[1])
            information = np.maximum(self.total(weights * unit.information(eta)), TINY**2)
            response = unit.mean(shown) - score / information * unit.link.derivatives(shown)[0]
            return response, information / np.maximum(unit.information(shown), TINY)

    def on_means(self, order: Chain) -> Chain:
        """Turn an order of the levels into the order of their means."""
        return order if self.unit.increasing else order.reversed()

    def at_ends(self, order: Chain) -> list[Mask]:
        """For each end of the range of means, mark the levels that nothing keeps away from it."""
        marks, weights = [], np.maximum(self.weights, TINY)
        for inward, end in zip((1, -1), self.unit.means, strict=True):
            away = inward * self.sample.response > inward * end
            if away.all():
                marks.append(np.zeros(self.n_levels, dtype=bool))
                continue
            share = inward * self.total(self.sample.weights * away) / weights
            marks.append(self.on_means(order).pool(share, weights, pinned=False)[0] == 0)
        return marks


def _codes(design: Design, columns: Indices, effects: sparse.csr_array) -> Indices | None:
    """Give each row's level, if every row of these columns is a row of `effects`."""
    probe = np.zeros(design.shape[1])
    probe[columns] = np.arange(1, len(columns) + 1)
    level_of = np.zeros(len(columns) + 1, dtype=np.intp)
    level_of[(effects @ probe[columns]).astype(np.intp)] = np.arange(effects.shape[0])
    codes = level_of[np.clip(design.matvec(probe), 0, len(columns)).astype(np.intp)]
    probe[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
    return (
        codes if np.array_equal(design.matvec(probe), (effects @ probe[columns])[codes]) else None
    )


def _some_rows(design: Design) -> Floats:
    rows = np.linspace(0, design.shape[0] - 1, 101).astype(np.intp)
    return design.take_rows(rows).matvec(np.eye(design.shape[1]))


def _constant_column(design: Design, eligible: Mask) -> tuple[int, float] | None:
    if not eligible.any():
        return None
    some = _some_rows(design)
    for at in np.flatnonzero(eligible & (some[0] != 0) & (some == some[0]).all(axis=0)):
        if np.all(design.matvec(np.eye(1, design.shape[1], int(at))[0]) == some[0, at]):
            return int(at), float(some[0, at])
    return None


def _covariates(design: Design, kept: Mask, *, centred: bool) -> tuple[Matrix, Floats]:
    """Copy some columns, as a sparse matrix if they are many and mostly zero."""
    n_rows, n_columns = design.shape[0], int(kept.sum())
    if n_columns == 0:
        return np.empty((n_rows, 0)), np.empty(0)
    # A column far from zero would lose its digits to the levels, with which it is nearly aliased.
    some = _some_rows(design)[:, kept]
    means = some.mean(axis=0)
    centre = np.where(centred & (means**2 > 3 * some.var(axis=0)), means, 0.0)
    if n_columns <= 24 or n_rows * n_columns < 1e6:
        values = design.matvec(np.eye(len(kept))[:, kept])
        return values - centre if centre.any() else values, centre
    blocks = (design.take_rows(rows).toarray()[:, kept] - centre for rows in design.row_blocks())
    stacked = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return stacked if stacked.nnz < n_rows * n_columns / 4 else stacked.toarray(), centre
