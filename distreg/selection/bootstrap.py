"""Refit a model to many resampled or simulated data sets."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask
from distreg.constraints.base import whole_number
from distreg.design.memory import require_memory
from distreg.errors import DistregError, warn
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.chibar import MOST_DRAWS
from distreg.inference.fit import Fit, estimate
from distreg.inference.intervals import critical_value
from distreg.parallel import parallel_map
from distreg.selection.resampling import Draw, resampler, simulator
from distreg.solvers.problem import Start


class Bootstrap:
    """The coefficients of many refits, made by `Results.bootstrap`.

    Attributes
    ----------
    params : pandas.DataFrame
        A row for each refit. A coefficient is NaN where it was not identified or the refit failed,
        and infinite where it diverged.
    n_failed : int
        How many refits did not converge.
    """

    def __init__(self, fit: Fit, draws: Floats, chosen: Mask, failed: Mask, source: str) -> None:
        self._fit, self._chosen, self._source = fit, chosen[~failed], source
        self._names = fit.specification.layout.names
        self.params = pd.DataFrame(draws, columns=self._names)
        self.n_failed = int(failed.sum())

    @cached_property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient; infinite if it ever diverged."""
        infinite = np.isinf(self.params)
        errors = (self.params.mask(infinite) - self._fit.params).std().mask(infinite.any(), np.inf)
        return errors.mask(self._fit.identification.undetermined)

    @cached_property
    def selection_frequency(self) -> pd.Series:
        """The share of the refits in whose `support` each coefficient but the intercept lies."""
        slopes = self._fit.specification.layout.slopes
        return pd.Series(self._chosen[:, slopes].mean(axis=0), self._names[slopes])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give percentile intervals.

        They describe the spread of the estimator. Where a bound is active, the data select among
        sets or a penalty biases the fit, they need not cover at their level, and a warning says so.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits in columns 0 and 1; NaN for a coefficient that is held or
            not identified in the original fit.
        """
        limits = self._percentiles(alpha)
        if doubt := _doubt(self._fit):
            warn(f"These intervals need not cover at their level, because {doubt}.")
        return pd.DataFrame(limits, self._names)

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate each coefficient's estimate, and its spread over the refits.

        Returns
        -------
        pandas.DataFrame
            Columns ``coef``, ``median``, ``std_err`` and ``selection_frequency``.
        """
        columns = {
            "coef": self._fit.params,
            "median": self._quantiles(np.array([0.5]))[:, 0],
            "std_err": self.bse,
            "selection_frequency": self.selection_frequency,
        }
        return pd.DataFrame(columns, self._names)

    def _quantiles(self, levels: Floats) -> Floats:
        # Order statistics, since interpolating next to an infinite value gives NaN.
        ordered = np.sort(self.params.to_numpy().T, axis=1)
        last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=1) - 1, 0)[:, None]
        ranks = np.rint(levels * (last + 2) - 1).clip(0, last).astype(np.intp)
        return np.take_along_axis(ordered, ranks, axis=1)

    def _percentiles(self, alpha: float) -> Floats:
        critical_value(alpha)
        if (len(self._chosen) + 1) * alpha < 2 - 1e-9:
            raise DistregError(
                f"{len(self._chosen):,} refit(s) are too few for alpha={alpha:g}. Use at least "
                f"{int(np.ceil(2 / alpha)) - 1:,}."
            )
        limits = self._quantiles(np.array([alpha / 2, 1 - alpha / 2]))
        limits[self._fit.held | self._fit.identification.undetermined] = np.nan
        return limits

    def _heading(self) -> str:
        failures = f", of which {self.n_failed:,} failed" if self.n_failed else ""
        return f"Bootstrap of {self._source}: {len(self.params):,} refits{failures}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self.summary_frame()._repr_html_()}"


def _doubt(fit: Fit) -> str | None:
    """Say why percentile intervals are not valid for a fit, if that is so."""
    if not fit.problem.convex:
        return "the data select among the parts of a set that is not convex"
    penalised = fit.problem.loss.ridge.any() or np.isfinite(fit.status.v).any()
    if fit.geometry.penalty_hessians and penalised:
        return "a penalty biases the fit"
    faces = [face for _, face in fit.geometry.faces]
    curved = any(
        face.active and penalty.region.polyhedron is None
        for face, penalty in zip(faces, fit.problem.penalties, strict=True)
    )
    if curved or fit.geometry.boundary[0] or any(face.one_sided.any() for face in faces):
        return "the fit lies on a boundary; conf_int(method='profile') of the fit allows for that"
    return None


@dataclass(frozen=True, eq=False)
class _Refit:
    specification: Specification
    options: Options
    start: Start | None
    draw: Draw

    def __call__(self, seed: np.random.SeedSequence) -> tuple[Floats, Mask, str | None]:
        """Give the coefficients of one refit, which are chosen, and why it failed if it did."""
        specification = self.specification.with_rows(self.draw(np.random.default_rng(seed)))
        nothing = np.full(len(specification.layout.names), np.nan)
        try:
            fit = estimate(specification, self.options, self.start)
        except DistregError as error:
            return nothing, nothing > 0, str(error)
        if not fit.solution.converged:
            return nothing, nothing > 0, fit.solution.advice
        found = fit.identification
        params = np.where(found.diverging, np.copysign(np.inf, fit.params), fit.params)
        return np.where(found.aliased, np.nan, params), fit.projected != 0, None


def bootstrap(fit: Fit, n: int, kind: str, seed: int | None, n_jobs: int | None) -> Bootstrap:
    """Refit a model to `n` resampled or simulated data sets (Efron and Tibshirani 1993)."""
    n = whole_number(n, "n", 2, MOST_DRAWS)
    sequence = np.random.SeedSequence(0 if seed is None else whole_number(seed, "seed"))
    specification, options = fit.specification, fit.options
    sample = specification.dataset.rows.in_memory("The bootstrap").counted
    require_memory(24 * n * len(fit.params), f"A bootstrap of {n:,} refits", "Lower n.")
    if kind == "rows":
        draw, source = resampler(sample, specification.likelihood, options.cov_kwds)
    elif kind != "parametric":
        raise DistregError(f"kind must be 'rows' or 'parametric', not {kind!r}.")
    elif options.cov_type != "nonrobust":
        raise DistregError(
            "The parametric bootstrap trusts the family's variance, and "
            f"cov_type={options.cov_type!r} does not. Use kind='rows'."
        )
    else:
        draw = simulator(sample, specification.likelihood, fit.params, fit.statistics.scale)
        source = "responses from the fitted model"
    # A start at the fit would favour its own selection, or keep a coefficient at infinity.
    warm = fit.problem.convex and not fit.identification.undetermined.any()
    # A resample's own subset is never reported, so it gets a proof only if one was asked for.
    settings = replace(options.settings, certify=options.settings.certify or 0)
    options = replace(options, settings=settings, cov_type="nonrobust", cov_kwds={})
    refit = _Refit(specification, options, Start(fit.params) if warm else None, draw)
    answers = parallel_map(refit, sequence.spawn(n), n_jobs, "bootstrap")

    draws, chosen, troubles = zip(*answers, strict=True)
    failed = np.array([trouble is not None for trouble in troubles])
    if failed.any():
        message = f"{failed.sum():,} of {n:,} refits failed. {troubles[failed.argmax()]}"
        if failed.all():
            raise DistregError(message)
        warn(f"{message} They are left out, which may bias the rest.")
    return Bootstrap(fit, np.array(draws), np.array(chosen), failed, source)
