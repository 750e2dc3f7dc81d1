"""Draw what is particular to smooth terms: a rug of the data, and a surface."""

from typing import Any

import numpy as np
import pandas as pd

from distreg.design.encoders.variables import Variable
from distreg.design.tables.table import as_numbers
from distreg.inference.fitted import Fitted
from distreg.report.plots import axes, plain

_MOST_MARKS = 1000


def observed(fit: Fitted, names: list[str]) -> np.ndarray:
    """Give the distinct fitted rows of some numeric columns, if the model still has them."""
    dataset = fit.specification.dataset
    if dataset.source is None or (table := dataset.source.table) is None:
        return np.empty((0, len(names)))
    rows = np.flatnonzero(dataset.source.complete)[dataset.rows.in_memory("A rug").weights > 0]
    columns = pd.DataFrame({name: as_numbers(table[name], name)[rows] for name in names})
    distinct = columns.drop_duplicates().sort_values(names).to_numpy()
    return distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_MARKS)).astype(int)]


def rug(ax: Any, fit: Fitted, variable: Variable) -> None:
    """Mark along the x axis where the data lie."""
    if variable.factor is None and len(values := observed(fit, [variable.name])[:, 0]):
        limits, look = ax.get_xlim(), {"color": "0.3", "alpha": 0.5, "linewidth": 0.6}
        ax.vlines(values, 0, 0.025, transform=ax.get_xaxis_transform(), **look)
        ax.set_xlim(limits)


def contours(fit: Fitted, table: pd.DataFrame, other: str, label: str, ax: Any) -> Any:
    """Draw effects on a grid of two variables, with a dot at the data."""
    ax, name = axes(ax, (6.4, 4.8)), table["variable"].iloc[0]
    grid = table.pivot(index=table.columns[-1], columns="value", values="estimate")
    places = grid.columns.to_numpy(float), grid.index.to_numpy(float)
    known = grid.notna().to_numpy()
    if (known[1:, 1:] & known[:-1, :-1]).any():
        filled = ax.contourf(*places, grid, levels=10, cmap="viridis")
        lines = {"colors": "white", "linewidths": 0.5, "linestyles": "-"}
        ax.contour(*places, grid, levels=filled.levels, **lines)
        ax.figure.colorbar(filled, ax=ax, label=label)
    ax.plot(*observed(fit, [name, other]).T, ".", color="black", alpha=0.3, markersize=2)
    ax.set(xlabel=plain(name), ylabel=plain(other))
    ax.set(xlim=(places[0][0], places[0][-1]), ylim=(places[1][0], places[1][-1]))
    return ax
