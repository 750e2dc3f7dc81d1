"""Draw the effects of one variable."""

from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, run_starts
from distreg.design.encoders.variables import Variable
from distreg.design.layout import Term
from distreg.design.tables.times import format_times
from distreg.errors import DistregError, import_extra
from distreg.inference.effects import (
    COLUMNS,
    UNDETERMINED,
    effects,
    effects_of,
    find_variable,
    main_effect,
    shown,
    smooth_variables,
    surface_groups,
)
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Method
from distreg.report.plots import axes, caption, panels, plain, ratio_axis
from distreg.report.smooth_plots import contours, rug

_GRID, _SURFACE_GRID = 100, 40
_MOST_TICKS, _MOST_ENTRIES, _MOST_CORNERS = 30, 12, 500
_MARKS = {
    "reference": ("reference", "D"),
    "tied": ("tied to another level by a constraint", "o"),
    "held": ("held by a constraint", "s"),
}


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


def plot_effects(
    fit: Fitted, name: Any, at: Any, reference: Any, method: Method, ax: Any, *, ratios: bool
) -> Any:
    """Draw a variable's levels, steps or curve; one for each value of those it interacts with."""
    if len(pair := smooth_variables(fit, name)) == 2:
        return _plot_surface(fit, name, pair, at, reference, ax, ratios=ratios)
    variable = find_variable(fit, name)
    term = main_effect(fit, variable)
    discrete = "steps" if term and term.kind == "steps" else "levels"
    kind = "curve" if variable.levels is None else discrete
    if at is None and kind != "levels":
        at = _corners(fit, term) if term else variable.span and np.linspace(*variable.span, _GRID)
    if reference is None and term and at is None and len(variable.terms) == 1 and _is_centred(term):
        table = effects_of(fit, variable, None, None, 0.05, method, centred=True)
    else:
        table = effects(fit, variable.name, at, reference, 0.05, method)
    table.loc[table["status"].isin(UNDETERMINED), "estimate"] = np.nan
    if ratios:
        numbers = table[["estimate", "lower", "upper"]]
        table[numbers.columns] = np.exp(numbers.where(numbers.abs() < 700))
    others = list(table.columns[len(COLUMNS) :])
    curves = list(table.groupby(others, sort=False)) if others else [((), table)]
    ax = axes(ax)
    ax.axhline(float(ratios), color="0.8", linewidth=0.8)
    for number, (key, curve) in enumerate(curves):
        label = ", ".join(
            f"{name} = {shown(pd.Index([value]))}" for name, value in zip(others, key, strict=True)
        )
        style = {"color": f"C{number % 10}", "label": plain(label) or None}
        if kind == "levels":
            ordered = bool(term and term.effects and term.effects.ordered)
            _levels(ax, curve, (number - (len(curves) - 1) / 2) / (2 + len(curves)), ordered, style)
        else:
            _band(ax, curve, style, steps=kind == "steps")
    if kind == "curve":
        rug(ax, fit, variable)
    _label(ax, fit, table, ratios=ratios)
    return ax.figure


def _plot_surface(
    fit: Fitted, name: str, pair: list[Variable], at: Any, reference: Any, ax: Any, *, ratios: bool
) -> Any:
    if at is None or isinstance(at, dict):
        at = {v.name: np.linspace(*v.span, _SURFACE_GRID) for v in pair if v.span} | (at or {})
    table = effects(fit, name, at, reference, 0.05, Method("wald"))
    others = [
        column for column in table.columns[len(COLUMNS) :] if column.rstrip("_") != pair[1].name
    ]
    if varying := [column for column in others if table[column].nunique() > 1]:
        raise DistregError(
            f"There is a surface for each value of {varying[0]!r}. Choose one, as in "
            f"at={{{varying[0]!r}: {table[varying[0]].tolist()[0]!r}}}."
        )
    against = table.attrs["reference"]
    table.loc[table["status"].isin(UNDETERMINED), "estimate"] = np.nan
    group = "".join("\n" + plain(f"{key} = {shown(pd.Index(table[key][:1]))}") for key in others)
    table = table.drop(columns=others)
    if ratios:
        table["estimate"] = np.exp(table["estimate"].clip(upper=700))
    ax = contours(fit, table, pair[1].name, _quantity(fit, ratios=ratios), ax)
    _entitle(ax, f"{plain(name)}, against ({plain(against)})" + group + _left_out(table))
    return ax.figure


def plot_smooths(fit: Fitted, method: Method, *, ratios: bool) -> Any:
    """Draw each smooth term in a panel of its own, and a surface in one for each group."""
    drawn: dict[str, tuple[str, dict | None]] = {}
    for term in (each for each in fit.specification.layout.terms if each.kind == "smooth"):
        own = smooth_variables(fit, term.name)
        groups = surface_groups(fit, own) if len(own) == 2 else [None]
        # The terms in one variable add up to one curve.
        drawn |= {str(([v.name for v in own], at)): (term.name, at) for at in groups}
    grid = panels(len(drawn), min(len(drawn), 3), (4.0, 3.8), (1.6, 0.0))
    for ax, (name, at) in zip(grid, drawn.values(), strict=True):
        plot_effects(fit, name, at, None, method, ax, ratios=ratios)
    return grid[0].figure


def _is_centred(term: Term) -> bool:
    """Tell whether a factor's coding has no reference level."""
    return (
        term.effects is not None
        and bool(np.diff(term.effects.matrix.indptr).all())
        and term.effects.matrix.shape[0] > len(term.columns)
    )


def _corners(fit: Fitted, term: Term) -> pd.Index | None:
    """Of very many times, give those at which the effect changes."""
    assert term.effects is not None
    levels = term.effects.matrix @ fit.params[term.columns]
    if len(levels) <= _MOST_CORNERS:
        return None
    corners = np.union1d(run_starts(np.diff(levels) != 0), [len(levels) - 1])
    corners = corners[np.unique(np.linspace(0, len(corners) - 1, _MOST_CORNERS).astype(np.intp))]
    return term.effects.labels[corners]


def _levels(ax: Any, curve: pd.DataFrame, shift: float, ordered: bool, style: dict) -> None:
    labels = pd.Index(curve["value"], name=curve["variable"].iloc[0])
    if labels.dtype.kind in "iuf" or (labels.dtype.kind in "mM" and len(labels) > _MOST_TICKS):
        places = time_axis(ax, labels)
        if len(places) <= 12 and np.abs(np.diff(places)).min(initial=np.inf) > np.ptp(places) / 25:
            ax.set_xticks(places)
    else:
        places, stride = np.arange(len(labels)), -(-len(labels) // _MOST_TICKS)
        texts = [plain(text, 20) for text in format_times(labels[::stride])]
        slanted = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 50 else {}
        ax.set_xticks(places[::stride], texts, **slanted)
        ax.set_xlabel(plain(labels.name))
    places = places + shift * np.abs(np.diff(places)).min(initial=1.0)
    _span(ax, places)
    ax.vlines(places, curve["lower"], curve["upper"], color=style["color"], alpha=0.6)
    ax.plot(places, curve["estimate"], "o-" if ordered else "o", ms=4, lw=1, **style)
    words = curve["status"].str.partition(" ")[0].to_numpy()
    for word, (label, marker) in _MARKS.items():
        if (marked := words == word).any():
            look = {"marker": marker, "facecolors": "white", "edgecolors": style["color"]}
            ax.scatter(places[marked], curve["estimate"][marked], 45, zorder=3, label=label, **look)


def _band(ax: Any, curve: pd.DataFrame, style: dict, *, steps: bool) -> None:
    places = time_axis(ax, pd.Index(curve["value"], name=curve["variable"].iloc[0]))
    shading = {"step": "post" if steps else None, "color": style["color"], "alpha": 0.2, "lw": 0}
    _span(ax, places)
    ax.fill_between(places, curve["lower"], curve["upper"], **shading)
    ax.plot(places, curve["estimate"], drawstyle="steps-post" if steps else "default", **style)


def _quantity(fit: Fitted, *, ratios: bool) -> str:
    """Name what an effect is."""
    likelihood, response = fit.specification.likelihood, fit.specification.dataset.response_name
    if not ratios:
        link = likelihood.link_name.lower()
        effect = f"effect on {plain(response)}"
        return effect if link == "identity" else f"{effect}, {link} scale"
    is_rate = fit.specification.dataset.has_exposure
    return f"{'rate ratio' if is_rate else likelihood.ratio_name} for {plain(response)}"


def _left_out(table: pd.DataFrame) -> str:
    """Give a line for the title, if some effects are not drawn."""
    reasons = [each for each in UNDETERMINED if (table["status"] == each).any()]
    return f"\nleft blank: {', '.join(reasons)}" if reasons else ""


def _span(ax: Any, places: Floats) -> None:
    """Keep the places of effects that are not drawn in view."""
    ax.update_datalim(np.column_stack([places, places]), updatey=False)


def _entitle(ax: Any, title: str) -> None:
    if not any(ax.get_title(side) for side in ("left", "center", "right")):
        ax.set_title(title, fontsize="medium")


def _label(ax: Any, fit: Fitted, table: pd.DataFrame, *, ratios: bool) -> None:
    if ratios:
        ax.set_yscale("log")
        ratio_axis(ax.yaxis)
    ax.set_ylabel(_quantity(fit, ratios=ratios))
    against = table.attrs.get("reference")
    heading = plain(table["variable"].iloc[0])
    heading += "" if against is None else f", against {plain(against)}"
    _entitle(ax, f"{heading}\nwith {caption(table.attrs['method'])}{_left_out(table)}")
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    if 0 < len(entries) <= _MOST_ENTRIES:
        # matplotlib's own choice of a corner would not see the intervals.
        rising = table["estimate"].iloc[-1] >= table["estimate"].iloc[0]
        corner = "upper left" if rising else "upper right"
        ax.legend(entries.values(), entries, loc=corner, fontsize="small")
