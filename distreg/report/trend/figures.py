"""Figures of a trend, which stay small however long the series is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from distreg.arrays import Floats, Indices, run_lengths, run_starts
from distreg.report.curve_drawing import time_axis
from distreg.report.plots import axes, panels, plain, unboxed
from distreg.report.trend.view import View, shared_subject
from distreg.trend.fit import TrendFit
from distreg.trend.noise import lagged_products
from distreg.trend.timeline import Timeline

_MOST_POINTS = 2500
_BINS = 500
_MOST_CORNERS = 3000
INK, TINT, _DATA, _ALERT = "#0b5394", "#cfe0f3", "#555555", "#b45309"


def _bins(places: Floats, most: int = _MOST_POINTS) -> Indices:
    """Cut a long series into stretches of equal duration, and a short one into its times."""
    if len(places) <= most:
        return np.arange(len(places))
    count = min(most, _BINS)
    bins = np.minimum((places - places[0]) * count // np.ptp(places), count - 1)
    return run_starts(np.diff(bins) != 0)


def draw_dots(ax: Any, places: Floats, values: Floats, label: str | None = None) -> None:
    """Draw data as dots, the smaller the more there are."""
    size = float(np.clip(45 / np.sqrt(max(len(values), 1)), 2.0, 5.0))
    ax.plot(places, values, "o", color=_DATA, markersize=size, mew=0, alpha=0.65, label=label)


@dataclass(frozen=True, eq=False)
class Drawing:
    """What a figure of a trend shows, in the quoted units.

    The data are `values` at `places`, each the mean of about `pooled` times. The trend and its band
    change at `edges`, and `span` is the range of heights that is worth showing. The band may
    have been `cut` off at its bottom or its top.
    """

    places: Floats
    values: Floats
    pooled: float
    edges: Floats
    level: Floats
    lower: Floats
    upper: Floats
    span: tuple[float, float]
    cut: tuple[bool, bool] = (False, False)

    @classmethod
    def of(
        cls, view: View, places: Floats, alpha: float, most_points: int, most_corners: int
    ) -> "Drawing":
        """Thin a trend whose times lie at `places`; if the series turns, the fit that turns."""
        findings, per = view.findings, view.subject.per
        dots, means, pooled = np.empty(0), np.empty(0), 1.0
        if (fit := view.with_rows) is not None:
            (values, weights), bins = fit.core.plateaus.adjusted, _bins(places, most_points)
            totals = np.add.reduceat(weights, bins)
            # A time that a covariate alone explains says nothing of the trend.
            telling = totals > 1e-9 * np.median(totals)
            means = per * (np.add.reduceat(values * weights, bins) / totals)[telling]
            middles = (bins + np.append(bins[1:], len(places)) - 1) // 2
            dots, pooled = places[middles[telling]], len(places) / len(bins)
        dots = np.r_[dots, places[[each.position for each in findings.outliers]]]
        means = np.r_[means, [per * each.value for each in findings.outliers]]
        corners, smooth = findings.starts, findings.smooth
        if (turn := findings.turn) is not None:
            corners, smooth = turn.starts, False
            steps = np.vstack([turn.means, turn.limits(view.trend.mean_model, alpha)])
            curves = np.repeat(steps, run_lengths(corners, len(places)), axis=1)
        else:
            band = findings.band(view.limits(alpha))
            curves = np.array([np.repeat(findings.means, findings.sizes), *band])
            if findings.ranges is not None:
                corners = np.union1d(corners, findings.ranges)
        if len(corners) > most_corners:
            corners = corners[np.linspace(0, len(corners) - 1, most_corners).astype(np.intp)]
        edges, (level, lower, upper) = places[corners], per * curves[:, corners]
        if not smooth:
            # The last level would have no width if the steps ended at its first time.
            edges = np.append(edges, places[-1] + np.median(np.diff(places)))
            level, lower, upper = (np.append(each, each[-1]) for each in (level, lower, upper))
        low, high = np.min(np.r_[level, means]), np.max(np.r_[level, means])
        # The band of a short plateau at an end can be wide enough to flatten all the rest.
        room = 0.5 * (high - low) or max(abs(high), 1.0)
        cut = bool(np.any(lower < low - room)), bool(np.any(upper > high + room))
        lower, upper = (np.clip(each, low - room, high + room) for each in (lower, upper))
        low, high = np.fmin.reduce(lower, initial=low), np.fmax.reduce(upper, initial=high)
        span = (low, high) if low < high else (low - room, high + room)
        return cls(dots, means, pooled, edges, level, lower, upper, span, cut)


def _draw(view: View, alpha: float, ax: Any) -> None:
    places, findings, turn = (
        time_axis(ax, Timeline(view.times).dates),
        view.findings,
        view.findings.turn,
    )
    drawn = Drawing.of(view, places, alpha, _MOST_POINTS, _MOST_CORNERS)
    if view.with_rows is not None:
        others = "seasons" if view.only_seasons else "covariates"
        label = f"data, adjusted for {others}" if len(view.covariates) else "data"
        if drawn.pooled > 1:
            label += f" (means of about {drawn.pooled:,.0f} times)"
        draw_dots(ax, drawn.places, drawn.values, label)
    style, step = ("default", None) if findings.smooth and not turn else ("steps-post", "post")
    label = "fit that turns" if turn else "trend"
    ax.plot(drawn.edges, drawn.level, drawstyle=style, color=INK, linewidth=1.8, label=label)
    if turn:
        shown = _bins(places, _MOST_CORNERS)
        monotone = view.subject.per * np.repeat(findings.means, findings.sizes)[shown]
        look = {"color": _DATA, "lw": 0.9, "ls": "--", "label": "monotone trend"}
        ax.plot(places[shown], monotone, drawstyle="default" if findings.smooth else style, **look)
        ax.axvline(places[turn.position], color=_ALERT, lw=1, ls=":", label="turn")
    if count := len(findings.outliers):
        look = {"mfc": "none", "mec": _ALERT, "ms": 9, "label": "left out of the finding"}
        ax.plot(drawn.places[-count:], drawn.values[-count:], "o", **look)
    if np.isfinite(drawn.lower).any():
        label = f"{100 * (1 - alpha):g}% pointwise band"
        look = {"color": TINT, "lw": 0, "zorder": 0, "label": label}
        ax.fill_between(drawn.edges, drawn.lower, drawn.upper, step=step, **look)
    if any(drawn.cut):
        # A band that was cut runs off the axes, so that the cut does not look like a limit.
        ax.set_ylim(*np.where(drawn.cut, drawn.span, ax.get_ylim()))


def trend(view: View, alpha: float, ax: Any) -> Any:
    """Draw the data, the trend and its band."""
    ax = axes(ax, (8.0, 4.2))
    _draw(view, alpha, ax)
    ax.set_ylabel("\n".join(map(plain, view.subject.lines)))
    n_columns = 3 if ax.figure.bbox.width > 6 * ax.figure.dpi else 1
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=n_columns, frameon=False, fontsize="small"
    )
    return ax.figure


def small_multiples(views: Mapping[str, View]) -> Any:
    """Draw each of some named trends in a small panel, on its own scale."""
    n_columns = min(int(np.ceil(np.sqrt(len(views)))), 6)
    grid = panels(len(views), n_columns, (2.6, 1.7), (0.6, 0.4))
    figure, subject = grid[0].figure, shared_subject(views.values())
    for ax, (name, view) in zip(grid, views.items(), strict=True):
        _draw(view.quoted_as(subject), 0.05, unboxed(ax))
        ax.set_title(plain(name, 30), loc="left", fontsize="medium")
        ax.set_xlabel("")
        ax.tick_params(labelsize="x-small")
    figure.supylabel("\n".join(map(plain, subject.lines)), fontsize="medium")
    return figure


def residual_correlations(fit: TrendFit) -> Floats:
    """Give the autocorrelations of the times' residuals from lag 0, as far as is worth showing."""
    residuals = fit.scatter.scaled
    products = lagged_products(residuals, min(max(len(residuals) // 4, 1), 60))
    return products / products[0]


def diagnostics(fit: TrendFit, times: pd.Index, figure: Any) -> None:
    """Draw the residuals over time, their autocorrelations and their quantiles."""
    grid = figure.subplot_mosaic([["time", "time"], ["lags", "quantiles"]])
    residuals = fit.scatter.scaled / np.sqrt(fit.noise.dispersion)

    ax = unboxed(grid["time"])
    places = time_axis(ax, Timeline(times).dates)[fit.scatter.positions]
    bins = _bins(places)
    ax.axhline(0, color=INK, linewidth=0.8)
    if len(bins) == len(places):
        draw_dots(ax, places, residuals)
        ax.set_title("Standardised residuals", loc="left", fontsize="medium")
    else:
        least, most = (ends.reduceat(residuals, bins) for ends in (np.minimum, np.maximum))
        ax.vlines(places[bins], least, most, color="0.82", linewidth=0.9, zorder=0)
        sizes = np.diff(bins, append=len(places))
        draw_dots(ax, places[bins], np.add.reduceat(residuals, bins) / sizes)
        title = "Standardised residuals: mean and range of each stretch"
        ax.set_title(title, loc="left", fontsize="medium")

    ax, found = unboxed(grid["lags"]), residual_correlations(fit)
    lags, margin = np.arange(1, len(found)), 1.96 / np.sqrt(len(residuals))
    ax.axhspan(-margin, margin, color=TINT, lw=0, label="independence")
    ax.vlines(lags, 0, found[1:], color=_DATA, linewidth=1.5)
    assumed = fit.noise.autocorrelations(len(found))[1:]
    ax.plot(lags, assumed, ".-", color=INK, lw=1, ms=3, label="assumed")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel("lag, in times")
    ax.set_title("Autocorrelation", loc="left", fontsize="medium")
    look = {"frameon": False, "fontsize": "x-small", "columnspacing": 1, "handlelength": 1.2}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, **look)

    ax, size = unboxed(grid["quantiles"]), len(residuals)
    ranks = np.arange(size)
    if size > _MOST_POINTS:
        reach = special.ndtri(1 - 0.5 / size)
        ranks = np.unique((special.ndtr(np.linspace(-reach, reach, 300)) * size).astype(np.intp))
    ax.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    draw_dots(ax, special.ndtri((ranks + 0.5) / size), np.sort(residuals)[ranks])
    ax.set_xlabel("normal quantile")
    ax.set_title("Quantiles", loc="left", fontsize="medium")
