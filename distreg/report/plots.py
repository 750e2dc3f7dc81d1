"""Plots of coefficients and paths. matplotlib is imported only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask
from distreg.errors import import_extra
from distreg.inference.intervals import NAMES

SMALL_PRINT = {"fontsize": "small", "color": "0.35"}
CUT_OFF = "Some limits lie beyond the axis."
_MOST_LABELS = 10
_MOST_LINES = 200
# Limits are in view up to this many times the spread of the estimates or their usual width.
_REACH = 2.0
# A width and a height, in inches.
Size = tuple[float, float]


def axes(ax: Any, size: Size = (7.0, 4.2)) -> Any:
    """Give the axes that were passed, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return unboxed(pyplot.subplots(figsize=size, layout="constrained")[1])


def unboxed(ax: Any) -> Any:
    """Take the top and the right side off the frame of some axes."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(count: int, n_columns: int, size: Size, margin: Size) -> list[Any]:
    """Give so many axes in the rows of a new figure, each of a `size` and all with a `margin`."""
    n_rows = -(-count // n_columns)
    figure = axes(None, (margin[0] + size[0] * n_columns, margin[1] + size[1] * n_rows)).figure
    figure.clear()
    return [figure.add_subplot(n_rows, n_columns, at + 1) for at in range(count)]


def plain(text: object, limit: int = 45) -> str:
    """Shorten a name, and keep matplotlib from reading it as mathematics."""
    shown = str(text)
    if len(shown) > limit:
        shown = f"{shown[: limit // 2 - 1]}\u2026{shown[-limit // 2 :]}"
    return shown.replace("$", r"\$")


def footnote(ax: Any, notes: Sequence[str]) -> None:
    """Write under some axes what they leave out; within them, if the figure would not make room."""
    if not notes:
        return
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    lines = (line for note in notes for line in textwrap.wrap(note, max(int(15 * inches), 30)))
    text, look = "\n".join(lines), {"ha": "center", "textcoords": "offset points", **SMALL_PRINT}
    if ax.figure.get_layout_engine() is not None:
        ax.annotate(text, (0.5, 0), (0, -4), xycoords=ax.xaxis.label, va="top", **look)
    else:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        ax.annotate(
            text, (0.5, 0), (0, 10), xycoords="axes fraction", va="bottom", bbox=box, **look
        )


def some_names(names: Sequence[Any]) -> str:
    """List the first few of some names."""
    more = f" and {len(names) - 4:,} more" if len(names) > 5 else ""
    return ", ".join(plain(name, 30) for name in names[: 4 if more else 5]) + more


def in_view(table: pd.DataFrame, always: Any) -> tuple[pd.DataFrame, tuple[float, float] | None]:
    """Keep a few huge limits from flattening a plot of ``estimate``, ``lower`` and ``upper``.

    Give the table with those limits just outside the view, and the view; None if none is cut. It
    takes in the estimates, and the values that are `always` shown.
    """
    limits = table[["lower", "upper"]].to_numpy(float)
    shown = np.r_[table["estimate"].dropna(), always]
    widths = np.diff(limits[np.isfinite(limits).all(axis=1)])
    if not len(shown):
        return table, None
    usual = float(np.quantile(widths[widths > 0], 0.5, method="lower")) if widths.any() else 0.0
    reach = _REACH * (max(np.ptp(shown), usual) or 1.0)
    low, high = shown.min() - reach, shown.max() + reach
    if not ((limits < low) | (limits > high)).any():
        return table, None
    inside = np.r_[limits.clip(low, high).ravel(), shown]
    margin = 0.04 * (np.nanmax(inside) - np.nanmin(inside))
    view = max(np.nanmin(inside) - margin, low), min(np.nanmax(inside) + margin, high)
    cut = limits.clip(low - margin, high + margin)
    return table.assign(lower=cut[:, 0], upper=cut[:, 1]), view


def as_ratios(values: Any) -> Any:
    """Give exponentials that stay finite and positive on a logarithmic axis."""
    return np.exp(np.clip(values, -600, 600))


def setting_axis(ax: Any, values: pd.Index, *, logarithmic: bool) -> Floats:
    """Lay the values of a setting along the x axis, and give their places.

    On a log scale, zero and infinity lie just beyond the ends.
    """
    ax.set_xlabel(plain(values.name))
    if not pd.api.types.is_numeric_dtype(values):
        ax.set_xticks(
            range(len(values)), [plain(value) for value in values], rotation=30, ha="right"
        )
        return np.arange(len(values), dtype=float)
    places = values.to_numpy(dtype=float, copy=True)
    if not logarithmic:
        ax.locator_params(axis="x", integer=True)
        return places
    inside = places[(places > 0) & (places < np.inf)]
    low, high = np.log10([inside.min(), inside.max()]) if len(inside) else (0.0, 0.0)
    stride = max(np.ceil((high - low) / 8), 1.0)
    powers = np.arange(np.floor(low), high + stride / 4, stride)
    ticks = {10.0**power: f"$10^{{{power:.0f}}}$" for power in powers}
    for end, place, label in (
        (0, np.floor(low) - stride, "0"),
        (np.inf, high + stride, r"$\infty$"),
    ):
        if end in places:
            places[places == end] = 10.0**place
            ticks[10.0**place] = label
    ax.set_xscale("log")
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.minorticks_off()
    return places


def path(params: pd.DataFrame, ax: Any, *, logarithmic: bool) -> Any:
    """Draw a line for each column, with gaps at NaN; those that move most are named."""
    ax, notes = axes(ax, (8.0, 4.2)), []
    if (open_ := params.isna().any()).any():
        notes.append(f"Left blank where not determined: {some_names(params.columns[open_])}.")
    if (moving := (params != 0).any()).any() and not moving.all():
        notes.append(f"Zero throughout, and not drawn: {some_names(params.columns[~moving])}.")
        params = params.loc[:, moving]
    if params.shape[1] > _MOST_LABELS:
        notes.append(f"The {_MOST_LABELS} that move most are named.")
    if params.shape[1] > _MOST_LINES:
        notes.append(
            f"{params.shape[1] - _MOST_LINES:,} that move least are not drawn. See params."
        )
    places = setting_axis(ax, params.index, logarithmic=logarithmic)
    order = np.argsort(places)
    values = params.to_numpy()[order]
    by_movement = np.argsort(-(params.max() - params.min()).to_numpy(), kind="stable")[:_MOST_LINES]
    named, unnamed = np.sort(by_movement[:_MOST_LABELS]), by_movement[_MOST_LABELS:]
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.update_datalim(np.column_stack([places, 0 * places]))
    if len(unnamed):
        ax.plot(places[order], values[:, unnamed], color="0.75", linewidth=0.7)
    lines = ax.plot(places[order], values[:, named], marker=".", markersize=4)
    labels = [plain(name) for name in params.columns[named]]
    ax.legend(
        lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    ax.set_ylabel("coefficient")
    footnote(ax, notes)
    return ax.figure


def caption(method: str) -> str:
    """Say what the intervals in a plot are."""
    return f"95% {NAMES[method]} intervals"


def ratio_axis(axis: Any) -> None:
    """Label a logarithmic axis of ratios with plain numbers."""
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = axis.get_view_interval()
    steps = {20: (1, 1.5, 2, 3, 5, 7), 300: (1, 2, 5), 10_000: (1, 3)}
    wide = ticker.LogLocator(subs=next((steps[most] for most in steps if high / low < most), (1,)))
    axis.set_major_locator(wide if high / low > 8 else ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def coefficients(
    table: pd.DataFrame,
    held: Mask,
    undetermined: Mask,
    intervals: str,
    notes: Sequence[str],
    ax: Any,
    *,
    ratios: bool,
) -> Any:
    """Draw estimates with their intervals. One that is not determined is only named."""
    ax = axes(ax, (7.0, 1.4 + min(0.28 * len(table), 4.0 + 0.16 * len(table))))
    table, view = in_view(table.mask(np.repeat(undetermined[:, None], 3, axis=1)), 0.0)
    table = as_ratios(table) if ratios else table
    rows, held, params = np.arange(len(table)), held & ~undetermined, table["estimate"]
    usual = ~(held | undetermined)
    ax.axvline(float(ratios), color="0.8", linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], color="C0")
    ax.plot(params[usual], rows[usual], "o", color="C0", markersize=5)
    ax.plot(params[held], rows[held], "s", color="C3", fillstyle="none")
    ax.set_xscale("log" if ratios else "linear")
    if view:
        ax.set_xlim(as_ratios(view) if ratios else view)
    if ratios:
        ratio_axis(ax.xaxis)
    marks = np.select([held, undetermined], [" (held)", " (not determined)"], "")
    points = 72 * ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi / len(table)
    labels = [plain(name) + mark for name, mark in zip(params.index, marks, strict=True)]
    ax.set_yticks(rows, labels, **({"fontsize": max(points, 3.0)} if points < 10 else {}))
    ax.set_ylim(len(params) - 0.5, -0.5)
    ax.set_xlabel(f"{'ratio' if ratios else 'coefficient'}, with {intervals}")
    footnote(ax, [*notes, CUT_OFF] if view else notes)
    return ax.figure


def heat_map(matrix: Floats, title: str, notes: Sequence[str], ax: Any) -> Any:
    """Draw a matrix of coefficients, with white at zero and grey at NaN."""
    ax = axes(ax, (5.5, 4.6))
    reach = np.abs(np.nan_to_num(matrix)).max() or 1.0
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="coefficient")
    ax.locator_params(integer=True)
    ax.set(title=ax.get_title() or plain(title), xlabel="column", ylabel="row", facecolor="0.6")
    if count := np.count_nonzero(np.isnan(matrix)):
        notes = [*notes, f"Grey: {count:,} coefficient(s) that are not determined."]
    footnote(ax, notes)
    return ax.figure
