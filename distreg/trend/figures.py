"""Figures of a trend, which stay small however long the series is."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from distreg.arrays import Floats, Indices, run_starts
from distreg.results.plots import axes, plain
from distreg.results.term_plot import time_axis
from distreg.trend.fit import TrendFit
from distreg.trend.noise import lagged_products
from distreg.trend.view import View

_MOST_POINTS = 2500
_BINS = 500
_MOST_CORNERS = 3000
_INK, _TINT, _DATA = "#0b5394", "#cfe0f3", "#555555"


def _bins(places: Floats) -> Indices:
    """Cut a long series into stretches of equal duration, and a short one into its times."""
    if len(places) <= _MOST_POINTS:
        return np.arange(len(places))
    bins = np.minimum((places - places[0]) * _BINS // np.ptp(places), _BINS - 1)
    return run_starts(np.diff(bins) != 0)


def _dots(ax: Any, places: Floats, values: Floats, label: str | None = None) -> None:
    size = float(np.clip(45 / np.sqrt(max(len(values), 1)), 2.0, 5.0))
    ax.plot(places, values, "o", color=_DATA, markersize=size, mew=0, alpha=0.65, label=label)


def trend(view: View, alpha: float, ax: Any) -> Any:
    """Draw the data, the trend and its band."""
    ax, findings = axes(ax, (8.0, 4.2)), view.findings
    places, seen = time_axis(ax, view.times), [findings.means]
    if (fit := view.with_rows) is not None:
        (values, weights), bins = fit.plateaus.adjusted, _bins(places)
        totals = np.add.reduceat(weights, bins)
        # A time that a covariate alone explains says nothing of the trend.
        telling = totals > 1e-9 * np.median(totals)
        means = (np.add.reduceat(values * weights, bins) / totals)[telling]
        label = "data, adjusted for covariates" if len(view.covariates) else "data"
        if len(bins) < len(places):
            label += f" (means of about {len(places) / len(bins):,.0f} times)"
        middles = (bins + np.append(bins[1:], len(places)) - 1) // 2
        _dots(ax, places[middles[telling]], means, label)
        seen.append(means)

    lower, upper = findings.band(view.limits(alpha))
    level = np.repeat(findings.means, findings.sizes)
    corners = findings.starts
    if findings.ranges is not None:
        corners = np.union1d(corners, findings.ranges)
    if len(corners) > _MOST_CORNERS:
        corners = corners[np.linspace(0, len(corners) - 1, _MOST_CORNERS).astype(np.intp)]
    low, high = np.min([each.min() for each in seen]), np.max([each.max() for each in seen])
    # The band of a short plateau at an end can be wide enough to flatten all the rest.
    room = 0.5 * (high - low) or max(abs(high), 1.0)
    lower, upper = (np.clip(each[corners], low - room, high + room) for each in (lower, upper))
    # The last level would have no width if the steps ended at its first time.
    edges = np.append(places[corners], places[-1] + np.median(np.diff(places)))
    lower, upper, level = (np.append(each, each[-1]) for each in (lower, upper, level[corners]))
    ax.step(edges, level, where="post", color=_INK, linewidth=1.8, label="trend")
    if np.isfinite(lower).any():
        label = f"{100 * (1 - alpha):g}% pointwise band"
        ax.fill_between(edges, lower, upper, step="post", color=_TINT, lw=0, zorder=0, label=label)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - room), min(top, high + room))
    ax.set_ylabel(plain(view.subject))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax.figure


def residual_correlations(fit: TrendFit) -> Floats:
    """Give the autocorrelations of the times' residuals from lag 0, as far as is worth showing."""
    residuals = fit.plateaus.residuals[fit.plateaus.information > 0]
    products = lagged_products(residuals, min(max(len(residuals) // 4, 1), 60))
    return products / products[0]


def diagnostics(fit: TrendFit, times: pd.Index, figure: Any) -> None:
    """Draw the residuals over time, their autocorrelations and their quantiles."""
    panels = figure.subplot_mosaic([["time", "time"], ["lags", "quantiles"]])
    live = fit.plateaus.information > 0
    residuals = fit.plateaus.residuals[live] / np.sqrt(fit.noise.dispersion)
    for ax in panels.values():
        ax.spines[["top", "right"]].set_visible(False)

    ax = panels["time"]
    places = time_axis(ax, times)[live]
    bins = _bins(places)
    ax.axhline(0, color=_INK, linewidth=0.8)
    if len(bins) == len(places):
        _dots(ax, places, residuals)
        ax.set_title("Standardised residuals", loc="left", fontsize="medium")
    else:
        least, most = (ends.reduceat(residuals, bins) for ends in (np.minimum, np.maximum))
        ax.vlines(places[bins], least, most, color="0.82", linewidth=0.9, zorder=0)
        sizes = np.diff(bins, append=len(places))
        _dots(ax, places[bins], np.add.reduceat(residuals, bins) / sizes)
        title = "Standardised residuals: mean and range of each stretch"
        ax.set_title(title, loc="left", fontsize="medium")

    ax, found = panels["lags"], residual_correlations(fit)
    lags, margin = np.arange(1, len(found)), 1.96 / np.sqrt(len(residuals))
    ax.axhspan(-margin, margin, color=_TINT, lw=0, label="independence")
    ax.vlines(lags, 0, found[1:], color=_DATA, linewidth=1.5)
    ax.plot(
        lags,
        fit.noise.autocorrelations(len(found))[1:],
        ".-",
        color=_INK,
        lw=1,
        ms=3,
        label="assumed",
    )
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel("lag, in times")
    ax.set_title("Autocorrelation", loc="left", fontsize="medium")
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 0.98),
        ncols=2,
        frameon=False,
        fontsize="x-small",
        columnspacing=1,
        handlelength=1.2,
    )

    ax, size = panels["quantiles"], len(residuals)
    ranks = np.arange(size)
    if size > _MOST_POINTS:
        reach = special.ndtri(1 - 0.5 / size)
        ranks = np.unique((special.ndtr(np.linspace(-reach, reach, 300)) * size).astype(np.intp))
    ax.axline((0, 0), slope=1, color=_INK, linewidth=0.8)
    _dots(ax, special.ndtri((ranks + 0.5) / size), np.sort(residuals)[ranks])
    ax.set_xlabel("normal quantile")
    ax.set_title("Quantiles", loc="left", fontsize="medium")
