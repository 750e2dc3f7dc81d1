"""Plots of coefficients and paths. matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask
from distreg.errors import import_extra
from distreg.inference.intervals import NAMES

_MOST_LABELS = 10
_MOST_LINES = 200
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
    """Draw a line for each column; those that move most are named."""
    ax = axes(ax, (8.0, 4.2))
    params = params.loc[:, params.any()] if params.to_numpy().any() else params
    places = setting_axis(ax, params.index, logarithmic=logarithmic)
    order = np.argsort(places)
    values = params.to_numpy()[order]
    by_movement = np.argsort(-np.ptp(values, axis=0), kind="stable")[:_MOST_LINES]
    named, unnamed = np.sort(by_movement[:_MOST_LABELS]), by_movement[_MOST_LABELS:]
    ax.axhline(0, color="0.8", linewidth=0.8)
    if len(unnamed):
        ax.plot(places[order], values[:, unnamed], color="0.75", linewidth=0.7)
    lines = ax.plot(places[order], values[:, named], marker=".", markersize=4)
    labels = [plain(name) for name in params.columns[named]]
    ax.legend(
        lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    ax.set_ylabel("coefficient")
    return ax.figure


def caption(method: str) -> str:
    """Say what the intervals in a plot are."""
    return f"95% {NAMES[method]} intervals"


def ratio_axis(axis: Any) -> None:
    """Label a logarithmic axis of ratios with plain numbers."""
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = axis.get_view_interval()
    wide = ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,))
    axis.set_major_locator(wide if high / low > 8 else ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def coefficients(
    table: pd.DataFrame, held: Mask, undetermined: Mask, intervals: str, ax: Any, *, ratios: bool
) -> Any:
    """Draw estimates with their intervals. One that is not determined is only named."""
    ax = axes(ax, (7.0, 1.2 + 0.28 * len(table)))
    table = np.exp(table.where(table.abs() < 700)) if ratios else table
    rows, held, params = np.arange(len(table)), held & ~undetermined, table["estimate"]
    usual = ~(held | undetermined)
    ax.axvline(float(ratios), color="0.8", linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], color="C0")
    ax.plot(params[usual], rows[usual], "o", color="C0")
    ax.plot(params[held], rows[held], "s", color="C3", fillstyle="none")
    if ratios:
        ax.set_xscale("log")
        ratio_axis(ax.xaxis)
    marks = np.select([held, undetermined], [" (held)", " (not determined)"], "")
    ax.set_yticks(
        rows, [plain(name) + mark for name, mark in zip(params.index, marks, strict=True)]
    )
    ax.set_ylim(len(params) - 0.5, -0.5)
    ax.set_xlabel(f"{'ratio' if ratios else 'coefficient'}, with {intervals}")
    return ax.figure


def heat_map(matrix: Floats, title: str, ax: Any) -> Any:
    """Draw a matrix of coefficients, with white at zero."""
    ax = axes(ax, (5.5, 4.6))
    reach = np.abs(matrix).max() or 1.0
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="coefficient")
    ax.locator_params(integer=True)
    ax.set(title=ax.get_title() or plain(title), xlabel="column", ylabel="row")
    return ax.figure
