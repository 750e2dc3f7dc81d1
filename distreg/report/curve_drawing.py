"""Draw tables of levels, steps or curves with their limits, and say what is left out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask, run_starts
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.variables import (
    Variable,
    column_itself,
    factors_of_variable,
    level_positions,
    own_values,
)
from distreg.design.support import fitted_rows
from distreg.design.tables.times import format_times
from distreg.errors import DistregError, import_extra
from distreg.inference.curves import (
    UNDETERMINED,
    Curve,
    find_variable,
    is_ordered,
    main_effect,
    read_values,
    search_grid,
    shown,
)
from distreg.inference.effects import check_names
from distreg.inference.fitted import Fitted
from distreg.inference.turning import LIMITS
from distreg.report.plots import CUT_OFF, as_ratios, caption, footnote, in_view, plain, ratio_axis

_GRID, _MOST_POINTS, _MOST_CORNERS, MOST_MARKS = 100, 1000, 500, 5000
_MOST_TICKS, _ENTRIES_INSIDE, _MOST_ENTRIES = 30, 6, 40
_DASHES = ("-", "--", ":", "-.")
_MARKS = {
    "reference": ("reference", "D"),
    "tied": ("tied to another level by a constraint", "o"),
    "held": ("held by a constraint", "s"),
}


def time_axis(ax: Any, times: pd.Index, *, upright: bool = False) -> Floats:
    """Label the x axis, or the `upright` one, for some times or numbers, and give their places."""
    axis, label = ax.yaxis if upright else ax.xaxis, plain(times.name)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.TimedeltaIndex):
        times, label = times / pd.Timedelta(days=1), f"{label} (days)"
    if not isinstance(times, pd.DatetimeIndex):
        if isinstance(
            axis.get_major_locator(), import_extra("matplotlib.ticker", "plot").MaxNLocator
        ):
            ax.locator_params(axis=axis.axis_name, integer=times.dtype.kind in "iu")
        axis.set_label_text(label)
        return times.to_numpy(float)
    dates = import_extra("matplotlib.dates", "plot")
    axis.axis_date(times.tz)
    axis.set_major_locator(locator := dates.AutoDateLocator(times.tz))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, times.tz))
    axis.set_label_text(label if times.tz is None else f"{label} ({plain(times.tz)})")
    return dates.date2num((times if times.tz is None else times.tz_convert(None)).to_numpy())


def variable_to_draw(fit: Fitted, name: Any, at: Any, reference: Any) -> Variable:
    """Find a variable. A slope per day is drawn against its dates, unless days were given."""
    variable, encoder = find_variable(fit, name), fit.specification.dataset.encoder
    check_names(fit, name, at, reference)
    if variable.factor and isinstance(encoder, FormulaEncoder) and at is None and reference is None:
        column = column_itself(encoder, encoder.scope.compile(variable.factor).columns[0])
        if (
            column
            and column.time_kind
            and factors_of_variable(encoder, column) == [variable.factor]
        ):
            return column
    return variable


def kind_of(fit: Fitted, variable: Variable) -> str:
    """Tell whether a variable is drawn as a "curve", as "steps" or as "levels"."""
    term = main_effect(fit, variable)
    discrete = "steps" if term and term.kind == "steps" else "levels"
    return "curve" if variable.levels is None else discrete


def values_to_draw(curve: Curve, ends: Any, notes: list[str]) -> pd.Index:
    """Give the default values for a curve, between the `ends` of its rows if those are known."""
    fit, variable = curve.fit, curve.variable
    if variable.levels is None:
        width = len(np.unique(curve.rows(read_values(variable, None, _GRID)).indices))
        count = min(max(5 * width, _GRID), _MOST_POINTS)
        return variable.values_at(search_grid(variable, ends, count))
    if kind_of(fit, variable) == "levels":
        return variable.levels
    values = variable.levels if ends is None else curve.grid
    if len(values) <= _MOST_CORNERS:
        return values
    corners = run_starts(np.diff(curve.rows(values) @ fit.params) != 0)
    corners = np.union1d(corners, np.linspace(0, len(values) - 1, _GRID).astype(np.intp))
    if len(corners) > 4 * _MOST_CORNERS:
        notes.append(f"Drawn at {4 * _MOST_CORNERS:,} of {len(values):,} times. See effects().")
        corners = corners[np.linspace(0, len(corners) - 1, 4 * _MOST_CORNERS).astype(np.intp)]
    return values[corners]


def own_ends(curve: Curve, notes: list[str]) -> Floats | None:
    """Give the range of a group's rows: NaN if it has none, and None if that is not known."""
    if kind_of(curve.fit, curve.variable) == "levels":
        return None
    if curve.own_range is None:
        if any(each.levels is not None for each in curve.setting):
            notes.append("The groups' own ranges are not known, so each is drawn over all.")
        return None
    return curve.own_range[[0, 2]]


def group_label(setting: Mapping[Variable, Any]) -> str:
    """Name some values of variables."""
    return ", ".join(f"{each.name} = {shown(pd.Index([at]))}" for each, at in setting.items())


def style_of(number: int) -> dict[str, Any]:
    """Give the colour and the dashes of one of several curves."""
    return {"color": f"C{number % 10}", "linestyle": _DASHES[number // 10 % len(_DASHES)]}


@dataclass(eq=False)
class Picture:
    """Curves of one variable, by their labels, each with the columns of `effects` that it needs.

    `notes` say what is left out.
    """

    fit: Fitted
    variable: Variable
    curves: list[tuple[str, pd.DataFrame]]
    notes: list[str]
    _drawn: list[pd.DataFrame] = field(default_factory=list, init=False)

    def draw(self, ax: Any, always: Any, *, ratios: bool = False) -> None:
        """Draw them all, in a view that takes in some values `always`."""
        if not self.curves:
            raise DistregError("No row lies in that group, so it has no curve. Choose another.")
        table = pd.concat([each for _, each in self.curves], keys=range(len(self.curves)))
        table.loc[table["status"].isin(UNDETERMINED), "estimate"] = np.nan
        table, view = in_view(table, always)
        if ratios:
            table[LIMITS] = as_ratios(table[LIMITS])
        kind = kind_of(self.fit, self.variable)
        for number, (label, _) in enumerate(self.curves):
            curve, style = table.loc[number], style_of(number) | {"label": plain(label) or None}
            places = self.places(ax, number)
            self._drawn.append(curve)
            ax.update_datalim(np.column_stack([places, places]), updatey=False)
            if kind == "levels":
                _levels(ax, curve, places, style, ordered=is_ordered(self.fit, self.variable))
            else:
                _band(ax, curve, places, style, steps=kind == "steps")
        if ratios:
            ax.set_yscale("log")
        if view:
            ax.set_ylim(as_ratios(view) if ratios else view)
            self.notes.append(CUT_OFF)
        if ratios:
            ratio_axis(ax.yaxis)

    def places(self, ax: Any, number: int) -> Floats:
        """Give the places of one curve's values. The levels of several lie side by side."""
        values = pd.Index(self.curves[number][1]["value"], name=self.variable.name)
        if kind_of(self.fit, self.variable) != "levels":
            return time_axis(ax, values)
        places, count = level_axis(ax, values), len(self.curves)
        shift = (number - (count - 1) / 2) / (2 + count)
        return places + shift * np.abs(np.diff(places)).min(initial=1.0)

    def _free_corner(self, ax: Any, labels: list[str]) -> str:
        """Place a legend where it hides least. matplotlib's own choice misses the intervals."""
        ax.autoscale_view()
        to_axes, parts = ax.transData + ax.transAxes.inverted(), []
        for number, curve in enumerate(self._drawn):
            places = self.places(ax, number)
            parts.append(
                [to_axes.transform(np.column_stack([places, curve[key]])) for key in LIMITS]
            )
        points = np.concatenate(parts, axis=1)
        across, high = np.fmax.reduce(points).T
        low = np.fmin.reduce(points)[:, 1]
        width, depth = 0.15 + 0.012 * max(map(len, labels)), 0.05 + 0.07 * len(labels)
        sides = {"left": across < width, "right": across > 1 - width}
        sides["center"] = abs(across - 0.5) < width / 2 + 0.025
        heights = {"upper": high > 1 - depth, "lower": low < depth + 0.03}
        hidden = {f"{a} {b}": np.sum(heights[a] & sides[b]) for a in heights for b in sides}
        return min(hidden, key=lambda corner: hidden[corner])

    def finish(self, ax: Any, heading: str) -> None:
        """Add the legend, the title and the notes, with the method that the tables record."""
        attrs = self.curves[0][1].attrs
        if "fallback" in attrs:
            self.notes.append(plain(attrs["fallback"], 400))
        entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        marks = {label: marker for label, marker in _MARKS.values() if label in entries}
        line = import_extra("matplotlib.lines", "plot").Line2D
        for label, marker in marks.items():
            # They come last, and in no group's colour.
            del entries[label]
            entries[label] = line([], [], marker=marker, color="0.3", mfc="white", linestyle="")
        if len(entries) > _MOST_ENTRIES:
            self.notes.append(f"The {len(self.curves)} curves are too many to name. Choose in at=.")
        elif len(entries) > _ENTRIES_INSIDE:
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(entries) // 20)}
            ax.legend(entries.values(), entries, frameon=False, fontsize="x-small", **place)
        elif entries:
            corner = self._free_corner(ax, list(entries))
            ax.legend(entries.values(), entries, loc=corner, fontsize="small")
        blank = left_blank(pd.concat([each["status"] for _, each in self.curves]))
        entitle(ax, [heading, f"with {caption(attrs['method'])}", *blank], self.notes)


def level_axis(ax: Any, labels: pd.Index) -> Floats:
    """Label the x axis for some levels, and give their places along it."""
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
    return places


def _levels(ax: Any, curve: pd.DataFrame, places: Floats, style: dict, *, ordered: bool) -> None:
    ax.vlines(places, curve["lower"], curve["upper"], color=style["color"], alpha=0.6)
    if len(places) <= _MOST_TICKS:
        # Caps show where an interval ends among observed points.
        caps = {"marker": "_", "ms": 7, "linestyle": "", "color": style["color"]}
        ax.plot(np.tile(places, 2), np.r_[curve["lower"], curve["upper"]], **caps)
    ax.plot(places, curve["estimate"], marker="o", ms=4, lw=1 if ordered else 0, **style)
    words = curve["status"].str.partition(" ")[0].to_numpy()
    for word, (label, marker) in _MARKS.items():
        if (marked := words == word).any():
            look = {"marker": marker, "facecolors": "white", "edgecolors": style["color"]}
            ax.scatter(places[marked], curve["estimate"][marked], 45, zorder=3, label=label, **look)


def _band(ax: Any, curve: pd.DataFrame, places: Floats, style: dict, *, steps: bool) -> None:
    shading = {"step": "post" if steps else None, "color": style["color"], "alpha": 0.2, "lw": 0}
    ax.fill_between(places, curve["lower"], curve["upper"], **shading)
    marker = "." if len(places) == 1 else ""
    drawstyle = "steps-post" if steps else "default"
    ax.plot(places, curve["estimate"], drawstyle=drawstyle, marker=marker, **style)


def outcome_name(fit: Fitted) -> str:
    """Name the response; of successes and failures, the successes."""
    name = fit.specification.dataset.response_name
    parts = name.split(" + ")
    heads = (" + ".join(parts[:count]) for count in range(1, len(parts)))
    # A sum within brackets is one column.
    return next((each for each in heads if each.count("(") == each.count(")")), name)


def quantity(fit: Fitted, *, ratios: bool) -> str:
    """Name what an effect is."""
    likelihood, response = fit.specification.likelihood, outcome_name(fit)
    if not ratios:
        link = likelihood.link_name.lower()
        effect = f"effect on {plain(response)}"
        return effect if link == "identity" else f"{effect}, {link} scale"
    is_rate = fit.specification.dataset.has_exposure
    return f"{'rate ratio' if is_rate else likelihood.ratio_name} for {plain(response)}"


def left_blank(status: pd.Series) -> list[str]:
    """Give a line for the title, if some effects are not drawn."""
    reasons = [each for each in UNDETERMINED if (status == each).any()]
    return [f"left blank: {', '.join(reasons)}"] if reasons else []


def entitle(ax: Any, lines: list[str], notes: list[str]) -> None:
    """Give some axes a title and notes. If they have a title already, ours joins the notes."""
    if any(ax.get_title(side) for side in ("left", "center", "right")):
        notes = ["; ".join(lines) + ".", *notes]
    else:
        ax.set_title("\n".join(lines), fontsize="medium")
    footnote(ax, list(dict.fromkeys(notes)))


def in_group(fit: Fitted, table: Any, setting: Mapping[Variable, Any]) -> Mask:
    """Mark the rows of a table that have the levels of a setting."""
    encoder, marks = fit.specification.dataset.encoder, np.ones(len(table), dtype=bool)
    assert isinstance(encoder, FormulaEncoder)
    for each, value in setting.items():
        if each.levels is not None:
            marks &= level_positions(encoder, each, table) == each.levels.get_indexer([value])[0]
    return marks


def observed(
    fit: Fitted, variables: list[Variable], setting: Mapping[Variable, Any]
) -> list[pd.Index]:
    """Give some numbers in a group's distinct rows, evenly thinned; none if the rows are gone."""
    dataset, columns = fit.specification.dataset, np.empty((0, len(variables)))
    if (found := fitted_rows(dataset)) and isinstance(dataset.encoder, FormulaEncoder):
        columns = np.column_stack([own_values(dataset.encoder, v, found[0]) for v in variables])
        frame = pd.DataFrame(columns[in_group(fit, found[0], setting)]).drop_duplicates()
        columns = frame.sort_values(list(frame)).to_numpy()
    kept = np.linspace(0, len(columns) - 1, min(len(columns), MOST_MARKS)).astype(np.intp)
    return [
        v.values_at(own).rename(v.name) for v, own in zip(variables, columns[kept].T, strict=True)
    ]


def rug(ax: Any, fit: Fitted, variable: Variable) -> None:
    """Mark along the x axis where the data lie."""
    if variable.span and len(values := observed(fit, [variable], {})[0]):
        limits, look = ax.get_xlim(), {"color": "0.3", "linewidth": 0.6}
        look["alpha"] = 0.5 if len(values) <= 1000 else 0.15
        ax.vlines(time_axis(ax, values), 0, 0.025, transform=ax.get_xaxis_transform(), **look)
        ax.set_xlim(limits)
