"""Choose settings by the deviance of rows that a fit has not seen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from distreg.arrays import Floats, Mask
from distreg.constraints.tunable import Tunable
from distreg.design.matrices.columns import level_codes
from distreg.design.sample import Sample
from distreg.errors import DistregError, warn
from distreg.fitting.specification import Specification
from distreg.inference.fit import Fit, estimate
from distreg.parallel import parallel_map
from distreg.report import plots
from distreg.report.notes import issue_warnings
from distreg.selection.folds import Fold, split
from distreg.selection.tuning import (
    Variant,
    default_grid,
    follow,
    labels_of,
    precedence,
    tunable,
    values_of,
    vary,
)

R = TypeVar("R")

_MOST_LEGEND_LINES = 10
_MOST_SETTINGS = 100_000


class CrossValidation(Generic[R]):
    """Held-out deviance over a grid of settings, made by `GLM.cross_validate`.

    Attributes
    ----------
    table : pandas.DataFrame
        For each setting: ``deviance``, the held-out Bregman deviance per observation; ``std_err``,
        its standard error over the folds; and ``n_failed``, the folds that did not converge.
    fold_deviances : pandas.DataFrame
        The held-out deviance per observation, with a column for each fold.
    best_params : dict
        The setting with the lowest deviance.
    best_results : Results
        Its fit to all the rows.
    one_se_params : dict
        The simplest setting within one standard error of the best: that with the lowest k, rank
        and jumps, and then the highest ridge and v.
    """

    def __init__(
        self,
        grid: dict[str, list[Any]],
        variants: Sequence[Variant],
        scores: "_Scores",
        wrap: Callable[[Fit], R],
    ) -> None:
        levels = [labels_of(name, values) for name, values in grid.items()]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
        self.fold_deviances = pd.DataFrame(scores.deviances, index).rename_axis(columns="fold")
        means, errors = scores.summarized()
        columns = {"deviance": means, "std_err": errors, "n_failed": scores.n_failed}
        self.table = pd.DataFrame(columns, index)

        settings = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
        self._tunables = {name: tunable(variants[0][0], name) for name in grid}
        complexities = [
            list(map(_complexity, self._tunables.values(), each.values())) for each in settings
        ]
        order = np.array(sorted(range(len(settings)), key=complexities.__getitem__))
        # Settings that give the same fit differ by rounding, and the simplest of them wins.
        self._best = order[np.argmax(means[order] <= means.min() * (1 + 1e-9))]
        reach = means[self._best] + np.nan_to_num(errors[self._best])
        self._one_se = order[np.argmax(means[order] <= reach)]
        self.best_params, self.one_se_params = settings[self._best], dict(settings[self._one_se])
        self._variants, self._wrap = variants, wrap
        self.best_results = self._refit(self._best)

    def _refit(self, position: int) -> R:
        fit = estimate(*self._variants[position])
        issue_warnings(fit)
        return self._wrap(fit)

    @cached_property
    def one_se_results(self) -> R:
        """The fit of `one_se_params` to all the rows."""
        return self.best_results if self._one_se == self._best else self._refit(self._one_se)

    def plot(self, ax: Any = None) -> Any:
        """Draw the held-out deviance with its standard error, and mark the two choices.

        The setting with the most values runs along the x axis, with a line for each value of the
        others.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ax, index = plots.axes(ax), self.table.index
        levels = [index.get_level_values(name) for name in index.names]
        along = max(levels, key=lambda level: len(set(level)))
        logarithmic = self._tunables[along.name].logarithmic
        places = plots.setting_axis(ax, along.unique(), logarithmic=logarithmic)
        places = places[along.unique().get_indexer(along)]
        others = [level for level in levels if level is not along]
        lines = np.array(
            [", ".join(f"{each.name}={each[at]}" for each in others) for at in range(len(index))]
        )
        means, errors = (self.table[name].to_numpy() for name in ("deviance", "std_err"))
        means = np.where(np.isfinite(means), means, np.nan)
        for line in (names := list(dict.fromkeys(lines))):
            own = np.flatnonzero(lines == line)
            own = own[np.argsort(places[own])]
            label = plots.plain(line) if len(names) <= _MOST_LEGEND_LINES else None
            ax.errorbar(places[own], means[own], errors[own], marker=".", capsize=2, label=label)
        ax.axhline(means[self._best] + errors[self._best], color="0.6", linestyle=":")
        for at, marker, label in ((self._best, "o", "lowest"), (self._one_se, "s", "one s.e.")):
            ax.plot(places[at], means[at], f"k{marker}", fillstyle="none", ms=11, label=label)
        if np.nanmax(means) > 30 * np.nanmin(means) > 0:
            ax.set_yscale("log")
        ax.set_ylabel("held-out deviance per observation")
        ax.legend(frameon=False, fontsize="small")
        notes = []
        if count := np.count_nonzero(np.isnan(means)):
            notes.append(f"{count:,} setting(s) have no finite deviance, and are not drawn.")
        if len(names) > _MOST_LEGEND_LINES:
            notes.append(f"The {len(names):,} lines are too many to name. See table.")
        plots.footnote(ax, notes)
        return ax.figure

    def _heading(self) -> str:
        best, one_se = (
            ", ".join(f"{name}={value}" for name, value in params.items())
            for params in (self.best_params, self.one_se_params)
        )
        n_folds = self.fold_deviances.shape[1]
        return f"Cross-validation, {n_folds} fold(s). Best: {best}. Within one s.e.: {one_se}."

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.table}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self.table.to_html()}"


def _complexity(setting: Tunable, value: Any) -> float:
    """Give a number that is lower for the simpler model. Of several weights the least counts."""
    least = np.inf if value is None else float(np.min(value))
    return least if setting.simpler == "lower" else -least


@dataclass(frozen=True, eq=False)
class _Scores:
    """The deviance per observation of each setting in each fold, and the folds' sizes."""

    deviances: Floats
    sizes: Floats
    n_failed: Floats

    def summarized(self) -> tuple[Floats, Floats]:
        """Give each setting's mean and its standard error, weighing the folds by their size."""
        shares = self.sizes / self.sizes.sum()
        with np.errstate(all="ignore"):
            means = self.deviances @ shares
            variances = (self.deviances - means[:, None]) ** 2 @ shares
            return means, np.sqrt(
                variances / (len(shares) - 1) if len(shares) > 1 else means * np.nan
            )


def cross_validate(
    model: Variant,
    given: dict[str, Any],
    cv: Any,
    groups: Any,
    n_jobs: int | None,
    wrap: Callable[[Fit], R],
) -> CrossValidation[R]:
    """Score every combination of the settings given. A single number is held fixed."""
    folds = split(model[0].dataset, model[0].likelihood, cv, groups, model[1].settings.seed)
    given = {name: given[name] for name in sorted(given, key=precedence)}
    grid = {name: values_of(name, each) for name, each in given.items() if np.iterable(each)}
    if (size := math.prod(map(len, grid.values()))) > _MOST_SETTINGS:
        raise DistregError(
            f"The values of {' and '.join(grid)} make {size:,} settings, and the limit is "
            f"{_MOST_SETTINGS:,}. Give fewer values."
        )
    for name in given.keys() - grid.keys():
        model = vary(*model, name, given[name])
    if not grid:
        grid = {name: [value] for name, value in given.items()}
        grid = grid or default_grid(estimate(*model))

    # The fits of a run differ only in settings along which they start from each other.
    follows = [tunable(model[0], name).follows for name in grid]
    alone = follows == ["alone"]
    variants: list[Variant] = []
    runs: dict[tuple, list[int]] = {}
    for values in product(*grid.values()):
        variant = model
        for name, value in zip(grid, values, strict=True):
            variant = vary(*variant, name, value)
        apart = (value for value, how in zip(values, follows, strict=True) if how != "always")
        runs.setdefault(() if alone else tuple(apart), []).append(len(variants))
        variants.append(variant)
    if alone:
        runs[()].sort(key=next(iter(grid.values())).__getitem__)
    # A fold's own subset is never reported, so it gets no proof.
    scored = [
        (each, replace(options, settings=replace(options.settings, certify=0, following=alone)))
        for each, options in variants
    ]
    if model[0].likelihood.estimates:
        # Deviances compare only under one variance, so the folds keep that of the whole data.
        held = estimate(*model).specification.likelihood.held()
        scored = [(each.with_likelihood(held), options) for each, options in scored]
    scores = _score(scored, list(runs.values()), folds, n_jobs)
    return CrossValidation(grid, variants, scores, wrap)


def _score(
    variants: list[Variant], runs: list[list[int]], folds: list[Fold], n_jobs: int | None
) -> _Scores:
    sample = variants[0][0].dataset.rows.in_memory("Cross-validation")
    tasks = [([variants[at] for at in run], fold) for fold in folds for run in runs]
    answers = iter(parallel_map(_held_out, tasks, n_jobs, "Cross-validation"))
    totals, sizes = np.empty((len(variants), len(folds))), np.empty(len(folds))
    n_failed, n_lost = np.zeros(len(variants), dtype=int), 0
    for number, (_, rows) in enumerate(folds):
        deviances = np.empty((len(variants), len(rows)))
        endless = np.empty(deviances.shape, dtype=bool)
        for run in runs:
            deviances[run], endless[run], failed = next(answers)
            n_failed[run] += failed
        # A row that no setting can predict cannot tell them apart.
        scored = np.any(np.isfinite(deviances) & ~endless, axis=0)
        n_lost += int(np.sum(~scored))
        totals[:, number] = deviances[:, scored].sum(axis=1)
        sizes[number] = sample.repeats[rows] @ scored
    if not (sizes.any() and np.isfinite(totals).all(axis=1).any()):
        raise DistregError(
            "Every setting gives some held-out row an invalid mean, and so an infinite deviance. "
            "Use a link whose means are always valid, such as the log or the logit."
        )
    if n_lost:
        warn(
            f"{n_lost:,} held-out row(s) have no valid mean under any setting, or one that rules "
            "out their response, as when a level's training rows are all zero. They were left out."
        )
    if n_failed.any():
        warn(
            f"{n_failed.sum():,} of the {totals.size:,} fits to the folds did not converge, and "
            "were scored as they stood; see n_failed in the table. If the data separate, use "
            "ridge=.",
            ConvergenceWarning,
        )
    return _Scores(totals[:, sizes > 0] / sizes[sizes > 0], sizes[sizes > 0], n_failed)


def _held_out(task: tuple[list[Variant], Fold]) -> tuple[Floats, Mask, list[bool]]:
    """Fit some variants to a fold; give the rows' deviances, which diverge, and the failures."""
    variants, fold = task
    sample = variants[0][0].dataset.rows.in_memory("Cross-validation")
    training, held_out = (sample.take(rows) for rows in fold)

    def scored(fit: Fit, params: Floats) -> Floats:
        rows = _with_unseen_levels(fit.specification, params, training, held_out)
        return fit.specification.likelihood.held_out_deviances(training, rows, params)

    deviances, endless, failed = [], [], []
    for fit in follow((model.with_rows(training), options) for model, options in variants):
        deviances.append(here := scored(fit, fit.params))
        further = _further(fit, training)
        there = here if further is None else scored(fit, further)
        endless.append(there > 1.01 * here + 1e-6 * held_out.weights)
        failed.append(fit.failure is not None)
    return np.array(deviances), np.array(endless), failed


def _further(fit: Fit, training: Sample) -> Floats | None:
    """Give the coefficients at which a fit might as well have stopped, if some of them diverge."""
    likelihood = fit.specification.likelihood
    if fit.failure is not None or not likelihood.separated(training, fit.params, 1e-6).any():
        return None
    moves = fit.identification.directions
    if moves is None or not fit.identification.diverging.any():
        return None
    return fit.params + 0.1 * moves @ np.linalg.lstsq(moves, fit.params, rcond=None)[0]


def _with_unseen_levels(
    specification: Specification, params: Floats, training: Sample, held_out: Sample
) -> Sample:
    """Shift the rows of a level that the training rows lack, whose coefficient is arbitrary.

    A time of ``steps`` takes the last level before it, as in `predict`, and a level of a factor
    takes the mean effect of the training rows.
    """
    shift = np.zeros(len(held_out.response))
    for term in specification.layout.terms if specification.likelihood.n_predictors == 1 else ():
        if term.kind not in ("factor", "steps") or term.effects is None:
            continue
        effects = term.effects.matrix @ params[term.columns]
        weights = np.bincount(level_codes(training.design, term), training.weights, len(effects))
        seen = np.flatnonzero(weights)
        if term.kind == "steps":
            before = np.searchsorted(seen, np.arange(len(effects)), side="right") - 1
            assumed = effects[seen[np.maximum(before, 0)]]
        else:
            assumed = np.where(weights > 0, effects, np.average(effects, weights=weights))
        shift += (assumed - effects)[level_codes(held_out.design, term)]
    if not shift.any():
        return held_out
    return replace(held_out, offset=shift if held_out.offset is None else held_out.offset + shift)
