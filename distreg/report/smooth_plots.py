"""Draw a surface, and all the smooth terms of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from distreg.arrays import Floats, Mask
from distreg.constraints.selection import compact
from distreg.design.encoders.variables import (
    Variable,
    jointly,
)
from distreg.design.formulas.calendar import clock
from distreg.design.support import SURFACE_GRID, cells_of
from distreg.errors import DistregError, import_extra
from distreg.inference.curves import (
    UNDETERMINED,
    Curve,
    centre_of,
    group_position,
    groups_of,
    read_values,
    smooth_variables,
)
from distreg.inference.effects import COLUMNS, check_names, effects, surface_groups
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Method
from distreg.report.curve_drawing import (
    MOST_MARKS,
    entitle,
    group_label,
    left_blank,
    observed,
    quantity,
    time_axis,
)
from distreg.report.plots import (
    SMALL_PRINT,
    as_ratios,
    axes,
    panels,
    plain,
    some_names,
)
from distreg.report.term_plot import plot_effects

_MOST_PANELS = 24


def plot_term(
    fit: Fitted, name: Any, at: Any, reference: Any, method: Method, ax: Any, *, ratios: bool
) -> Any:
    """Draw a surface, or else the effects of one variable."""
    if len(pair := smooth_variables(fit, name)) == 2:
        return _plot_surface(fit, name, pair, at, reference, ax, ratios=ratios)
    return plot_effects(fit, name, at, reference, method, ax, ratios=ratios)


def plot_smooths(fit: Fitted, method: Method, *, ratios: bool) -> Any:
    """Draw each smooth term in a panel of its own, and a surface in one for each group."""
    drawn: dict[str, tuple[str, dict | None]] = {}
    terms, covered = fit.specification.layout.terms, set()
    for term in (each for each in terms if each.kind == "smooth"):
        own = smooth_variables(fit, term.name)
        groups = surface_groups(fit, own) if len(own) == 2 else [None]
        # The terms in one variable add up to one curve.
        drawn |= {str(([v.name for v in own] or term.name, at)): (term.name, at) for at in groups}
        covered |= {each.name for variable in own for each in variable.terms}
    chosen, notes = list(drawn.values())[:_MOST_PANELS], []
    if len(drawn) > len(chosen):
        names = list(dict.fromkeys(name for name, _ in list(drawn.values())[_MOST_PANELS:]))
        notes.append(f"{len(drawn) - len(chosen):,} more panel(s) of {some_names(names)}")
    kinds = "intercept", "smooth"
    if others := [t.name for t in terms if t.kind not in kinds and t.name not in covered]:
        notes.append(some_names(others))
    grid = panels(len(chosen), min(len(chosen), 3), (4.0, 3.8), (1.6, 0.3))
    for ax, (name, at) in zip(grid, chosen, strict=True):
        plot_term(fit, name, at, None, method, ax, ratios=ratios)
    if notes:
        text = f"Not drawn: {'; '.join(notes)}.\nName a variable in plot() to see it."
        grid[0].figure.supxlabel(text, **SMALL_PRINT)
    return grid[0].figure


def _plot_surface(
    fit: Fitted, name: str, pair: list[Variable], at: Any, reference: Any, ax: Any, *, ratios: bool
) -> Any:
    """Draw contours where there are data, with a dot at each row."""
    check_names(fit, name, at, reference)
    if not (at is None or isinstance(at, Mapping)):
        raise DistregError("For a surface, at= and reference= must be dicts by variable.")
    at = {each.name: read_values(each, None, SURFACE_GRID) for each in pair} | dict(at or {})
    setting, notes = _one_group(fit, pair, at), []
    near = _near_data(fit, name, setting)
    if reference is None or isinstance(reference, Mapping):
        reference = _dense_point(fit, pair, near) | dict(reference or {})
    table = effects(fit, name, at, reference, 0.05, Method("wald"))
    second = f"{pair[1].name}_" if pair[1].name in COLUMNS else pair[1].name
    heights = table.assign(estimate=table["estimate"].mask(table["status"].isin(UNDETERMINED)))
    grid = heights.pivot(index="value", columns=second, values="estimate")
    values = grid.index.rename(pair[0].name), grid.columns.rename(pair[1].name)
    if near is None:
        notes.append("Where the rows lie is not known, so nothing is masked.")
    elif not (kept := _on_grid(near, pair, values)).all():
        grid = grid.where(kept)
        notes.append("Blank: far from any data.")
    ax = axes(ax, (6.4, 4.8))
    places = time_axis(ax, values[0]), time_axis(ax, values[1], upright=True)
    _contours(ax, places, grid.T, quantity(fit, ratios=ratios), ratios=ratios)
    across, up = observed(fit, pair, setting)
    if len(across) == MOST_MARKS:
        notes.append(f"Dots: {MOST_MARKS:,} of the rows.")
    dots = time_axis(ax, across), time_axis(ax, up, upright=True)
    ax.plot(*dots, ".", color="black", alpha=0.3, markersize=2)
    if isinstance(reference, Mapping):
        across, up = (
            read_values(v, [_resolved(fit, v, reference[v.name])], 1).rename(v.name) for v in pair
        )
        origin = time_axis(ax, across), time_axis(ax, up, upright=True)
        ax.scatter(*origin, 30, marker="D", facecolors="white", edgecolors="black", zorder=3)
    ax.set(xlim=(places[0][0], places[0][-1]), ylim=(places[1][0], places[1][-1]))
    lines = [
        f"{plain(name)}, against ({plain(table.attrs['reference'])})",
        plain(group_label(setting)),
    ]
    entitle(ax, [*filter(None, lines), *left_blank(table["status"])], notes)
    return ax.figure


def _resolved(fit: Fitted, variable: Variable, reference: Any) -> Any:
    curve = Curve(fit, variable, {})
    return curve.point(reference) if curve.names_point(reference) else reference


def _one_group(fit: Fitted, pair: list[Variable], at: Mapping[str, Any]) -> dict[Variable, Any]:
    """Give the one value that each other variable of a surface must have."""
    others = (each for each in groups_of(fit, jointly(pair)) if each.name != pair[1].name)
    grids = {each: read_values(each, at.get(each.name), 3) for each in others}
    for each, grid in grids.items():
        if len(grid) > 1:
            raise DistregError(
                f"There is a surface for each value of {each.name!r}. Choose one, as in "
                f"at={{{each.name!r}: {grid.tolist()[0]!r}}}."
            )
    return {each: grid[0] for each, grid in grids.items()}


def _near_data(fit: Fitted, name: str, setting: Mapping[Variable, Any]) -> Mask | None:
    """Mark the points of a surface's even grid that are near a group's rows, if those are known."""
    known = {compact(key): near for key, near in fit.support.surfaces.items()}
    near, position = known.get(compact(name)), group_position(setting)
    return None if near is None or position is None else near[position]


def _on_grid(near: Mask, pair: list[Variable], values: tuple[pd.Index, pd.Index]) -> Mask:
    """Read such marks at other values. Beyond the ranges nothing is near."""
    cells = (cells_of(each, clock(own)) for each, own in zip(pair, values, strict=True))
    return np.pad(near, 1)[np.ix_(*(own.clip(-1, SURFACE_GRID) + 1 for own in cells))]


def _dense_point(fit: Fitted, pair: list[Variable], near: Mask | None) -> dict[str, Any]:
    """Give the variables' own dense values, or if no rows lie there, the point deepest in them."""
    centres = [centre_of(fit, each, dense=True) for each in pair]
    if any(each is None for each in centres):
        return {each.name: read_values(each, None, 3)[1] for each in pair}
    point = {each.name: centre for each, centre in zip(pair, centres, strict=True)}
    if near is None or not near.any():
        return point
    depth = ndimage.distance_transform_edt(near)
    cell = tuple(cells_of(each, clock([point[each.name]]))[0] for each in pair)
    if near.all() or depth[cell] >= min(0.1 * SURFACE_GRID, depth.max()):
        return point
    deepest = np.unravel_index(
        ndimage.distance_transform_edt(np.pad(near, 1))[1:-1, 1:-1].argmax(), near.shape
    )
    return {v.name: v.grid(SURFACE_GRID)[at] for v, at in zip(pair, deepest, strict=True)}


def _ratio_levels(low: float, high: float) -> Floats:
    """Give round ratios, about even on a log scale, that enclose two. One is among any near it."""
    ends = np.log10([low, high])
    if (decades := ends[1] - ends[0]) < 0.5:
        locator = import_extra("matplotlib.ticker", "plot").MaxNLocator(10, steps=[1, 2, 5, 10])
        return locator.tick_values(low * (1 - 1e-9), high * (1 + 1e-9))
    stride = np.ceil(decades / 12)
    powers = stride * np.arange(np.floor(ends[0] / stride), np.ceil(ends[1] / stride) + 1)
    multiples = [1, 1.5, 2, 3, 5, 7] if decades < 2 else [1, 2, 5] if decades < 4 else [1, 3]
    levels = np.outer(10.0**powers, multiples if decades < 7 else [1]).ravel()
    return levels[max(np.sum(levels <= low) - 1, 0) : np.sum(levels < high) + 1]


def _contours(
    ax: Any, places: tuple[Floats, Floats], grid: pd.DataFrame, label: str, *, ratios: bool
) -> None:
    """Draw effects. As `ratios` they keep their colours, and the contours are at round ratios."""
    known = grid.notna().to_numpy()
    if not (known[1:, 1:] & known[:-1, :-1]).any():
        return
    levels: Any = 10
    if ratios:
        heights = as_ratios(grid.to_numpy())
        marks = _ratio_levels(np.nanmin(heights), np.nanmax(heights))
        grid, levels = np.log(heights), np.log(marks)
    filled = ax.contourf(*places, grid, levels=levels, cmap="viridis")
    # The contour through the reference stands out.
    widths = np.where(np.abs(filled.levels) < 1e-6 * np.ptp(filled.levels), 1.8, 0.5)
    lines = {"colors": "white", "linewidths": widths, "linestyles": "-"}
    ax.contour(*places, grid, levels=filled.levels, **lines)
    bar = ax.figure.colorbar(filled, ax=ax, label=label)
    if ratios:
        bar.set_ticks(levels, labels=[f"{each:.10g}" for each in marks])
