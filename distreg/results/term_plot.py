"""Draw the fitted effect of one term."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Matrix, run_starts
from distreg.constraints.selection import select
from distreg.design.layout import Term
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.classes import ClassLayout
from distreg.design.tables.times import format_times
from distreg.errors import DistregError, import_extra
from distreg.results.estimates import matrices
from distreg.results.fit import Fit
from distreg.results.plots import axes, plain
from distreg.results.uncertainty import critical_value

_GRID = 200
_MOST_TICKS = 30
_MOST_CORNERS = 2000


def time_axis(ax: Any, times: pd.Index) -> Floats:
    """Label the x axis for some times or numbers, and give their places along it."""
    label = plain(times.name)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.TimedeltaIndex):
        times, label = times / pd.Timedelta(days=1), f"{label} (days)"
    if not isinstance(times, pd.DatetimeIndex):
        ax.locator_params(axis="x", integer=times.dtype.kind in "iu")
        ax.set_xlabel(label)
        return times.to_numpy(float)
    dates = import_extra("matplotlib.dates", "plot")
    ax.xaxis_date(times.tz)
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(times.tz))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, times.tz))
    ax.set_xlabel(label if times.tz is None else f"{label} ({plain(times.tz)})")
    return dates.date2num((times if times.tz is None else times.tz_convert(None)).to_numpy())


def names_matrix(fit: Fit, name: Any) -> bool:
    """Tell whether a name picks a matrix of coefficients, which is drawn as a heat map instead."""
    found = matrices(fit)
    if isinstance(name, str) and name in found:
        return True
    columns = select(name, fit.specification.layout).columns
    return any(np.isin(own, columns).all() for own, _ in found.values())


def plot_term(fit: Fit, name: Any, ax: Any) -> Any:
    """Draw a factor's levels, a step function or a curve, on the scale of the link."""
    layout = fit.specification.layout
    if isinstance(layout, ClassLayout):
        raise DistregError(
            "A Multinomial term has an effect for each class. Plot predict() instead."
        )
    columns = select(name, layout).columns
    term = next((each for each in layout.terms if np.array_equal(each.columns, columns)), None)
    if term is None or term.kind in ("intercept", "interaction") or len(term.variables) != 1:
        raise DistregError(
            f"{name!r} is not a term of one variable, so it has no effect to draw. Name a factor, "
            "a curve or a matrix term, or call plot() for the coefficients."
        )
    ax = axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    {"factor": _levels, "steps": _steps}.get(term.kind, _curve)(fit, term, ax)
    likelihood = fit.specification.likelihood
    scale = "" if likelihood.link_name == "Identity" else f", {likelihood.link_name.lower()} scale"
    ax.set_ylabel(f"effect on {plain(fit.specification.dataset.response_name)}{scale}")
    ax.set_title(f"{plain(term.name)}, with 95% intervals on the active face", fontsize="medium")
    return ax.figure


def _effects(fit: Fit, term: Term, rows: Matrix) -> tuple[Floats, Floats]:
    """Give the values of some rows of a term's columns, and their margins of error."""
    rows, errors = sparse.csr_array(rows), np.full(rows.shape[0], np.nan)
    if fit.covariance is not None and rows.shape[0] * len(fit.params) <= 2e7:
        widened = np.zeros((rows.shape[0], len(fit.params)))
        widened[:, term.columns] = rows.toarray()
        errors = np.sqrt(fit.covariance.of_rows(DenseDesign(widened)))
    elif fit.covariance is not None and np.diff(rows.indptr).max() <= 1:
        errors = abs(rows) @ np.sqrt(fit.covariance.variances()[term.columns])
    return rows @ fit.params[term.columns], critical_value(0.05) * errors


def _levels(fit: Fit, term: Term, ax: Any) -> None:
    assert term.effects is not None
    labels = term.effects.labels.rename(term.variables[0])
    values, margins = _effects(fit, term, term.effects.matrix)
    if labels.dtype.kind in "iuf" or (labels.dtype.kind in "mM" and len(labels) > _MOST_TICKS):
        places = time_axis(ax, labels)
    else:
        places, stride = np.arange(len(labels)), -(-len(labels) // _MOST_TICKS)
        texts = [plain(text, 20) for text in format_times(labels[::stride])]
        slanted = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 50 else {}
        ax.set_xticks(places[::stride], texts, **slanted)
        ax.set_xlabel(plain(labels.name))
    ax.vlines(places, values - margins, values + margins, color="C0", alpha=0.6)
    ax.plot(places, values, "o-" if term.effects.ordered else "o", color="C0", ms=4, lw=1)


def _steps(fit: Fit, term: Term, ax: Any) -> None:
    assert term.effects is not None
    levels = term.effects.matrix @ fit.params[term.columns]
    corners = np.union1d(run_starts(np.diff(levels) != 0), [len(levels) - 1])
    corners = corners[np.unique(np.linspace(0, len(corners) - 1, _MOST_CORNERS).astype(np.intp))]
    places = time_axis(ax, term.effects.labels[corners].rename(term.variables[0]))
    values, margins = _effects(fit, term, term.effects.matrix[corners])
    ax.step(places, values, where="post", color="C0")
    ax.fill_between(places, values - margins, values + margins, step="post", alpha=0.2, lw=0)


def _curve(fit: Fit, term: Term, ax: Any) -> None:
    encoder = fit.specification.dataset.encoder
    grid = np.linspace(*encoder.term_range(term.name), _GRID)
    values, margins = _effects(fit, term, encoder.encode_term(term.name, grid))
    ax.plot(grid, values, color="C0")
    ax.fill_between(grid, values - margins, values + margins, alpha=0.2, lw=0)
    ax.set_xlabel(plain(term.variables[0]))
