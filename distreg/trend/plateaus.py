"""A fitted trend as its plateaus, and what the rows say about each."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from distreg.arrays import EPS, Floats, Indices, Mask, run_lengths, run_starts, to_dense
from distreg.constraints.chain import ChainSet
from distreg.constraints.level_cone import pooled_means
from distreg.design.matrices.base import grouping
from distreg.design.matrices.blocks import gram
from distreg.fitting.geometry import flat_directions
from distreg.inference.covariance import AbsorbedCovariance
from distreg.inference.identification import NOTICEABLE, classify, orthonormal
from distreg.likelihood.factor import FactorDesign
from distreg.likelihood.links import TINY
from distreg.linalg.factorisation import BlockDiagonal, Factorisation
from distreg.linalg.square_root import SquareRoot, positive
from distreg.trend.drift import Drift
from distreg.trend.growth import rate_ratios
from distreg.trend.noise import Noise

# A mean this near an end of its range, relative to the responses, is at that end.
_AT_END = 1e-8


def _flat(information: SquareRoot) -> Floats:
    directions = flat_directions(information, np.empty((0, len(information.scales))))
    return directions * (np.abs(directions) > NOTICEABLE) / information.scales[:, None]


@dataclass(frozen=True, eq=False)
class Plateaus:
    """The coefficients `params` of a model whose `factor` is the time, ordered by `sign`."""

    factor: FactorDesign
    sign: float
    params: Floats

    @cached_property
    def _split(self) -> tuple[Floats, Floats]:
        return self.factor.split(self.params)

    @cached_property
    def _ends(self) -> list[Mask]:
        """For each end of the range of means, marks the times that are fitted at it."""
        factor = self.factor
        tied = np.diff(factor.effects @ self.params[factor.columns]) == 0
        order = ChainSet(factor.effects, self.sign, tied)
        marks = factor.at_ends(
            partial(pooled_means, order, increasing=factor.mean_model.increasing)
        )
        # Where the link reaches an end, covariates may still hold the level away from it.
        certain = np.isinf(factor.mean_model.ends) | factor.bare
        return [mark & sure for mark, sure in zip(marks, certain, strict=True)]

    @cached_property
    def starts(self) -> Indices:
        """The first time of each plateau."""
        moved = np.diff(self.factor.effects @ self.params[self.factor.columns]) != 0
        for marks in self._ends:
            moved &= ~(marks[1:] & marks[:-1])
        return run_starts(moved)

    @cached_property
    def sizes(self) -> Indices:
        """The number of times in each plateau."""
        return run_lengths(self.starts, self.factor.n_levels)

    @cached_property
    def at_end(self) -> Mask:
        """Marks the plateaus whose mean is an end of its range, such as those of zero counts."""
        return (self._ends[0] | self._ends[1])[self.starts]

    @cached_property
    def _eta(self) -> Floats:
        return np.clip(self.factor.predictor(*self._split), *self.factor.mean_model.domain)

    @cached_property
    def exact_rows(self) -> Mask:
        """Marks the rows that are fitted at an end of the range, and so carry no information."""
        marked = (self._ends[0] | self._ends[1])[self.factor.codes]
        return marked if self.factor.bare else marked | self._rows_at_end(self._eta)

    def _rows_at_end(self, eta: Floats) -> Mask:
        mean_model, y = self.factor.mean_model, self.factor.sample.response
        marked = np.zeros(len(y), dtype=bool)
        for end in mean_model.means:
            if np.any(y == end):
                near = _AT_END * (np.mean(np.abs(y - end)) or 1.0)
                marked |= (y == end) & (np.abs(mean_model.mean(eta) - end) <= near)
        return marked

    def without_idle_ends(self) -> Floats:
        """Give `params`, but join to its neighbour an end of the range that covariates explain.

        The zero count of a month that is always zero says nothing of the trend.
        """
        factor, params = self.factor, self.params
        if len(factor.others) == 0 or not self.at_end.any() or self.at_end.all():
            return params
        levels, slopes = self._split
        for plateau in np.flatnonzero(self.at_end):
            own = np.repeat(np.arange(len(self.starts)) == plateau, self.sizes)
            joined = np.where(own, levels[self.starts[plateau - 1 if plateau else 1]], levels)
            eta = np.clip(factor.predictor(joined, slopes), *factor.mean_model.domain)
            if self._rows_at_end(eta)[own[factor.codes]].all():
                levels, params = joined, factor.join(joined, slopes)
        return params

    @cached_property
    def row_information(self) -> Floats:
        """The information of each row about its linear predictor."""
        with np.errstate(all="ignore"):
            information = self.factor.sample.weights * self.factor.mean_model.information(self._eta)
        return np.where(self.exact_rows, 0.0, information)

    @cached_property
    def information(self) -> Floats:
        """The information of each time about its level."""
        return self.factor.total(self.row_information)

    @cached_property
    def _plateau_information(self) -> Floats:
        return np.add.reduceat(self.information, self.starts)

    @property
    def _covariate_means(self) -> Floats:
        """Each plateau's covariates, averaged by information."""
        return self._factorisation.followers

    @cached_property
    def _gram(self) -> Floats:
        return gram(self.factor.covariates, self.row_information)

    @cached_property
    def _factorisation(self) -> Factorisation:
        return self._factorised(self.row_information, self._gram)

    def _factorised(self, weights: Floats, corner: Floats) -> Factorisation:
        """Factor the Gram matrix of the plateaus and the covariates, given its `corner`."""
        factor, size = self.factor, len(self.starts)

        def remeasure(moves: Floats) -> tuple[Floats, Floats]:
            plateau = np.repeat(np.arange(size), self.sizes)[factor.codes]
            moved = moves[plateau] + factor.covariates @ moves[size:]
            weighted = moved * weights[:, None]
            sums = grouping(plateau, size, weights) @ moved, factor.covariates.T @ weighted
            return np.vstack(sums), moved.T @ weighted

        levels = BlockDiagonal.of(np.add.reduceat(factor.total(weights), self.starts))
        return Factorisation.of(levels, factor.sums(weights, self.starts), corner, remeasure)

    def drift(self, n_stretches: int) -> Drift:
        """Measure how the covariates move with time, over at most so many stretches of times."""
        starts = np.unique(np.arange(n_stretches) * self.factor.n_levels // n_stretches)
        sums = to_dense(self.factor.sums(self.row_information, starts))
        return Drift.of(np.add.reduceat(self.information, starts), sums, self._gram)

    @cached_property
    def open_directions(self) -> Floats:
        """Columns of changes in the slopes that cost nothing once the levels follow."""
        return _flat(self._factorisation.schur)

    def undetermined(self) -> tuple[Mask, Mask]:
        """Mark the coefficients that are aliased, and those that diverge."""
        ends, opened = self.unknown
        infinite = np.asarray(ends.any(axis=1)) & bool(np.isinf(self.factor.mean_model.ends).all())
        flat, weights = opened, self.factor.sample.weights
        if self.separated:
            # Without the rows at an infinite level, which follows any slope.
            weights = weights * ~np.repeat(self.at_end, self.sizes)[self.factor.codes]
            found = self._factorised(weights, gram(self.factor.covariates, weights))
            flat = self._in_params(_flat(found.schur))
        sizes, scales = np.ones(len(self.params)), self._factorisation.schur.scales
        sizes[self.factor.others] = scales / np.sqrt(positive(self.information.sum()))
        unseen, open_ended = (orthonormal(sizes[:, None] * each) for each in (flat, opened))
        aliased, diverging = classify(unseen, open_ended)
        return aliased & ~(diverging | infinite), diverging | infinite

    @property
    def n_slopes(self) -> int:
        """The number of slopes that are determined."""
        return len(self.factor.others) - self.open_directions.shape[1]

    @cached_property
    def separated(self) -> bool:
        """Whether a covariate takes some rows to an end of the range that is never reached."""
        beyond_the_trend = self.exact_rows & ~np.repeat(self.at_end, self.sizes)[self.factor.codes]
        return bool(self.open_directions.size and beyond_the_trend.any())

    @cached_property
    def shown_at(self) -> Floats:
        """The covariates at which the trend is shown: their means over the rows."""
        counts = self.factor.sample.repeats
        if self.separated and not self.exact_rows.all():
            # One infinite effect would make the average infinite too.
            counts = counts * ~self.exact_rows
        return counts @ self.factor.covariates / counts.sum()

    @cached_property
    def confounded(self) -> Mask:
        """Marks the plateaus whose level depends on an undetermined slope."""
        change = np.abs((self._covariate_means - self.shown_at) @ self.open_directions)
        change *= np.sqrt(self._plateau_information.sum())
        return np.any(change > NOTICEABLE, axis=1) & (self._plateau_information > 0)

    @cached_property
    def _shown_levels(self) -> Floats:
        levels, slopes = self._split
        return np.clip(levels + self.shown_at @ slopes, *self.factor.mean_model.domain)

    @cached_property
    def means(self) -> Floats:
        """The mean of each plateau."""
        mean_model = self.factor.mean_model
        with np.errstate(all="ignore"):
            means = mean_model.mean(self._shown_levels[self.starts])
        if np.any(self.factor.sample.response < (low := mean_model.means[0])):
            # Responses below the range, as under a Gaussian log link, can also take a mean there.
            means = np.where(means - low < 1e-12 * (means.max() - low), low, means)
        return np.select([marks[self.starts] for marks in self._ends], mean_model.means, means)

    @cached_property
    def adjusted(self) -> tuple[Floats, Floats]:
        """Each time's response as it would be where the trend is shown, and its weight."""
        factor, (levels, slopes) = self.factor, self._split
        if not factor.needs_barrier:
            return factor.working_data(levels, slopes, self._shown_levels)
        residuals = factor.sample.weights * (
            factor.sample.response - factor.mean_model.mean(self._eta)
        )
        weights = np.maximum(factor.weights, TINY)
        return np.repeat(self.means, self.sizes) + factor.total(residuals) / weights, weights

    @cached_property
    def _scores(self) -> Floats:
        """The derivative of each row's log-likelihood in its linear predictor."""
        sample = self.factor.sample
        with np.errstate(all="ignore"):
            scores = sample.weights * self.factor.evaluate(self._eta)[1]
        return np.where(self.exact_rows | self._fitted_exactly, 0.0, -scores)

    @property
    def working_residuals(self) -> Floats:
        """Each row's residual on the scale of the link."""
        return self._scores / positive(self.row_information)

    @cached_property
    def residuals(self) -> Floats:
        """Each time's residual over its standard deviation, at a dispersion of one."""
        scores = self.factor.total(self._scores) * (1 if self.factor.mean_model.increasing else -1)
        return scores / positive(np.sqrt(self.information))

    @cached_property
    def _fitted_exactly(self) -> bool:
        """Whether all that is left of the responses is rounding."""
        y = self.factor.sample.response
        with np.errstate(all="ignore"):
            gaps = np.abs(y - self.factor.mean_model.mean(self._eta))[~self.exact_rows]
        return bool(np.all(gaps <= EPS * (50 + self.sizes.max() / 4) * np.abs(y).max()))

    @cached_property
    def pearson_chi2(self) -> Floats:
        """Each time's weighted sum of its rows' squared Pearson residuals."""
        return self.factor.pearson_chi2(self._eta, ~self.exact_rows & (not self._fitted_exactly))

    @cached_property
    def counts(self) -> Floats:
        """The number of each time's observations that carry information."""
        return self.factor.total(self.factor.sample.repeats * ~self.exact_rows)

    @property
    def n_obs(self) -> float:
        """The number of all such observations."""
        return float(self.counts.sum())

    def ratios(self, starts: Indices | None = None) -> Floats:
        """Give the `rate_ratios` of the times, or of the plateaus if given their `starts`."""
        means, weights = np.repeat(self.means, self.sizes), self.adjusted[1]
        if starts is not None:
            totals = np.maximum(np.add.reduceat(weights, starts), TINY)
            means, weights = self.means, np.add.reduceat(weights**2, starts) / totals
        return rate_ratios(self.factor.mean_model, means, weights)

    def _covariance(self, loadings: Floats, noise: Noise) -> Floats:
        """Give the covariance of ``loadings.T @ residuals``."""
        if noise.growth:
            loadings = loadings * np.sqrt(noise.factors(self.ratios()))[:, None]
        return noise.covariance(loadings)

    def slope_root(self, noise: Noise) -> Floats:
        """Give a square root of the slopes' covariance, with the levels estimated too."""
        rows, scales = self._factorisation.schur.rows, self._factorisation.schur.scales
        within = rows.T @ rows
        if self.n_slopes == 0 or np.isnan(noise.dispersion):
            return np.full(within.shape, np.nan if self.n_slopes else 0.0)
        meat = noise.row_dispersion * within
        if noise.order or noise.growth or noise.dispersion != noise.row_dispersion:
            loadings = to_dense(self.factor.sums(self.row_information))
            loadings /= positive(self.information)[:, None]
            loadings -= np.repeat(self._covariate_means, self.sizes, axis=0)
            loadings *= np.sqrt(self.information)[:, None]
            meat += self._covariance(loadings, noise) - noise.row_dispersion * (
                loadings.T @ loadings
            )
        inverse = self._factorisation.schur_inverse_root
        spread, turn = np.linalg.eigh(meat / scales / scales[:, None])
        return inverse @ (inverse.T * scales) @ (turn * np.sqrt(np.maximum(spread, 0.0)))

    def variance_of(self, contrast: Floats, noise: Noise) -> float:
        """Give the variance of the product of the working response with a value for each row."""
        by_time = self.factor.total(contrast) / positive(np.sqrt(self.information))
        within = contrast @ (contrast / positive(self.row_information)) - by_time @ by_time
        return float(
            noise.row_dispersion * max(float(within), 0.0)
            + self._covariance(by_time[:, None], noise)[0, 0]
        )

    def _dispersions(self, noise: Noise) -> Floats:
        """Give the dispersion of each plateau's mean."""
        factors = noise.factors(self.ratios(self.starts))
        return noise.dispersion * noise.inflation(self.sizes) * factors

    def variances(self, noise: Noise, slope_root: Floats) -> Floats:
        """Give the variance of each plateau's mean, as a multiple of the variance function."""
        own = self._dispersions(noise)
        through_slopes = (self._covariate_means - self.shown_at) @ slope_root
        own += self._plateau_information * np.einsum("ij,ij->i", through_slopes, through_slopes)
        weights = np.add.reduceat(self.adjusted[1], self.starts)
        return np.where(self.confounded, np.nan, own / np.maximum(weights, TINY))

    def jump_ranges(self, allowances: Floats) -> Indices:
        """Give the first and last time to which each jump can move within its added deviance."""
        factor, (levels, slopes) = self.factor, self._split
        values, sample = levels[self.starts], factor.sample

        def deviances(own: Floats) -> Floats:
            eta = factor.predictor(np.repeat(own, self.sizes), slopes)
            with np.errstate(all="ignore"):
                rows = factor.evaluate(np.clip(eta, *factor.mean_model.domain))[0]
            return 2 * factor.total(sample.weights * rows)

        here = deviances(values)
        if_early = deviances(np.r_[values[1:], values[-1]]) - here
        if_late = deviances(np.r_[values[0], values[:-1]]) - here
        ranges, edges = [], np.append(self.starts, factor.n_levels)
        for before, at, after, allowance in zip(
            edges, edges[1:], edges[2:], allowances, strict=False
        ):
            moves = (if_early[at - 1 : before : -1], if_late[at : after - 1])
            early, late = (np.flatnonzero(np.cumsum(each) <= allowance) + 1 for each in moves)
            ranges.append((at - early.max(initial=0), at + late.max(initial=0)))
        return np.array(ranges, dtype=np.intp).reshape(-1, 2)

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The map from the plateaus' levels, at covariates of zero, and the slopes to `params`."""
        factor, n_plateaus = self.factor, len(self.starts)
        plateau = np.repeat(np.arange(n_plateaus), self.sizes)[int(factor.intercept is not None) :]
        entries = [(factor.others, n_plateaus + np.arange(len(factor.others)), 1.0)]
        if factor.intercept is None:
            entries.append((factor.columns, plateau, 1.0))
        else:
            later = np.flatnonzero(plateau)
            entries.append((factor.columns[later], plateau[later], 1.0))
            entries.append((factor.columns[later], 0 * later, -1.0))
            entries.append(
                (np.array(factor.intercept[:1]), np.zeros(1, int), 1 / factor.intercept[1])
            )
        rows, columns = (np.concatenate([each[axis] for each in entries]) for axis in (0, 1))
        values = np.concatenate([np.full(len(each[0]), each[2]) for each in entries])
        shape = (len(self.params), n_plateaus + len(factor.others))
        return sparse.csr_array((values, (rows, columns)), shape)

    def _with_levels(self, slopes: Floats) -> Floats:
        """Extend columns of changes in the slopes by the changes that they bring in the levels."""
        means, informed = self._covariate_means, self._plateau_information[:, None] > 0
        return np.vstack([-(means @ slopes + self.factor.centre @ slopes) * informed, slopes])

    @cached_property
    def unknown(self) -> tuple[Floats, Floats]:
        """Directions of `params` without a variance: of infinite levels, and of open slopes."""
        ends = self.basis[:, np.flatnonzero(self._plateau_information == 0)[:50]].toarray()
        return ends, self._in_params(self.open_directions)

    def _in_params(self, directions: Floats) -> Floats:
        """Give the change in `params` along some directions of the slopes, without rounding."""
        moves = self._with_levels(directions)
        opened = self.basis @ moves
        opened[np.abs(opened) <= 1e-7 * (abs(self.basis) @ np.abs(moves))] = 0.0
        levels = np.delete(np.arange(len(opened)), self.factor.others)
        size = NOTICEABLE / np.sqrt(positive(self._plateau_information.sum()))
        opened[levels] *= np.abs(opened[levels]) > size
        return opened

    def covariance(self, noise: Noise, slope_root: Floats) -> AbsorbedCovariance:
        """Give the covariance of `params`, taking the plateaus' extents as known."""
        information, size = self._plateau_information, self.basis.shape[1]
        own = self._dispersions(noise) / positive(information)
        levels = sparse.diags_array(np.sqrt(own), shape=(size, len(own)), format="csr")
        root = sparse.hstack([levels, sparse.csr_array(self._with_levels(slope_root))], "csr")
        unknown = np.hstack(self.unknown)
        return AbsorbedCovariance(
            self.basis, root, unknown if unknown.size else None, n_levels=len(own)
        )
