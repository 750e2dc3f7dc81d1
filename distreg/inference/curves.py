"""Find a model's variables, and follow its linear predictor along one of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Matrix, slices
from distreg.constraints.base import numbers
from distreg.constraints.selection import compact, select
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.slices import smoothed_variables
from distreg.design.encoders.variables import (
    Variable,
    column_itself,
    design_at,
    partners,
    variables_of,
)
from distreg.design.formulas.calendar import clock, holds_times, read_dates
from distreg.design.formulas.values import SmoothColumns
from distreg.design.layout import Term
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.tables.times import format_times
from distreg.errors import DistregError, list_names, suggest
from distreg.fitting.geometry import place
from distreg.inference.covariance import AbsorbedCovariance, changes_along
from distreg.inference.fitted import Fitted

UNDETERMINED = ("diverges", "not identified")
SIGNS = {"min": 1, "max": -1}
KEYWORDS = (*SIGNS, "median")
_DENSE_CELLS, _SEARCH_GRID = 2**22, 201
# The points of each finer grid in the search for an extreme, and for a crossing.
ZOOM, _PARTS = 33, 9


def all_variables(fit: Fitted) -> dict[str, Variable]:
    """Describe a model's variables. Those of an array are its columns, from 0 to 1."""
    layout, encoder = fit.specification.layout, fit.specification.dataset.encoder
    if layout.labels:
        raise DistregError(
            f"A {fit.specification.likelihood.name} term has an effect for each class. Use params, "
            "or get_prediction()."
        )
    if isinstance(encoder, FormulaEncoder):
        absorbed = encoder.absorbed_columns
        return {name: each for name, each in variables_of(encoder).items() if name not in absorbed}
    names = (term.name for term in layout.terms if term.kind == "numeric")
    return {name: Variable(name, (), pd.Index([0, 1]), 0, (0.0, 1.0)) for name in names}


def find_variable(fit: Fitted, name: Any) -> Variable:
    """Find a variable by its name, or by that of a term in which it stands alone."""
    variables, layout = all_variables(fit), fit.specification.layout
    if isinstance(name, str) and name.strip("`") in variables:
        return variables[name.strip("`")]
    if isinstance(name, str) and name in fit.specification.dataset.encoder.absorbed_columns:
        fit.specification.dataset.encoder.refuse_absorbed(
            f"fixed_effects has the estimates. The table of the effects of {name!r}"
        )
    encoder = fit.specification.dataset.encoder
    if isinstance(name, str) and isinstance(encoder, FormulaEncoder):
        alone = (v for v in variables.values() if v.is_argument and v.factor)
        found = next(
            (v for v in alone if v.factor and compact(v.factor.text) == compact(name)), None
        )
        if found := found or column_itself(encoder, name.strip("`")):
            return found
    if len(smoothed := smooth_variables(fit, name)) == 1:
        return smoothed[0]
    try:
        columns = select(name, layout).columns
    except DistregError:
        raise DistregError(
            f"The model has no variable {name!r}. {suggest(name, variables)}"
        ) from None
    term = next((each for each in layout.terms if np.array_equal(each.columns, columns)), None)
    if term is not None and term.kind != "interaction":
        names = [key for key in (term.name, *term.variables) if key in variables]
        # A column must not be taken for a number that is computed from it.
        computed = names and variables[names[0]].factor and name in term.variables
        if names and not computed and (len(term.variables) == 1 or names[0] == term.name):
            return variables[names[0]]
    raise DistregError(
        f"{name!r} is not a term of one variable, so it has no effect of its own. Choose from "
        f"{list_names(list(variables))}."
    )


def smooth_variables(fit: Fitted, name: Any) -> list[Variable]:
    """List what a smooth is a function of, if `name` is that of its term."""
    layout, encoder = fit.specification.layout, fit.specification.dataset.encoder
    if not isinstance(encoder, FormulaEncoder):
        return []
    smooths, text = (
        {each.name for each in layout.terms if each.kind == "smooth"},
        compact(str(name)),
    )
    terms = [each for each in encoder.terms if each.name in smooths]
    named = [each for each in terms if compact(each.name) == text]
    # The smooth of s(x) * g has no term to itself.
    named += [
        t
        for t in terms
        if any(
            compact(f.text) == text and isinstance(encoder.coders[f], SmoothColumns)
            for f in t.factors
        )
    ]
    if (term := next(iter(named), None)) is None:
        return []
    variables = all_variables(fit)
    smoothed = [f for f in term.factors if encoder.scope.compile(f).outer == "s"]
    if found := [v for v in variables.values() if v.is_argument and v.factor in smoothed]:
        return found
    return [variables[key] for key in smoothed_variables(encoder, term.name) if key in variables]


def is_smoothed(fit: Fitted, variable: Variable) -> bool:
    """Tell whether a variable enters a smooth term."""
    names = {each.name for each in variable.terms}
    return any(t.kind == "smooth" and t.name in names for t in fit.specification.layout.terms)


def columns_of(fit: Fitted, variable: Variable) -> Indices:
    """Give the columns of the terms that a variable enters."""
    names, terms = {term.name for term in variable.terms}, fit.specification.layout.terms
    return np.concatenate([term.columns for term in terms if term.name in names])


def main_effect(fit: Fitted, variable: Variable) -> Term | None:
    """Give the term whose effects are a variable's levels, if there is one."""
    names = {term.name for term in variable.terms}
    terms = (t for t in fit.specification.layout.terms if t.name in names and t.kind != "spline")
    levels = variable.levels
    return next(
        (t for t in terms if t.effects and levels is not None and t.effects.labels.equals(levels)),
        None,
    )


def read_values(variable: Variable, given: Any, count: int) -> pd.Index:
    """Give the values that the user asked for, or else every level or `count` over the range."""
    if given is not None:
        values = pd.Index(given if np.iterable(given) and not isinstance(given, str) else [given])
        if values.empty or values.hasnans:
            raise DistregError(f"Give at least one value of {variable.name!r}, and no missing one.")
        if variable.time_kind is None:
            return values
        if variable.time_kind == "m" and values.dtype.kind == "O":
            values = pd.to_timedelta(values)
        times = read_dates(values, variable.name, variable.spelling)
        return times if holds_times(times) else variable.values_at(clock(times))
    if variable.levels is not None:
        return variable.levels
    if variable.span is None:
        raise DistregError(
            f"{variable.name!r} has no levels and no known range. Give values in at=."
        )
    return variable.grid(count)


def rows_at(
    fit: Fitted, variable: Variable, values: pd.Index, others: Mapping[Variable, Any]
) -> Matrix:
    """Give the design at some values of a variable, in the terms that it enters."""
    layout, encoder = fit.specification.layout, fit.specification.dataset.encoder
    if not isinstance(encoder, FormulaEncoder):
        column = select(variable.name, layout).columns
        return place(numbers(values, variable.name)[:, None], column, layout.size)
    settings = {variable: values} | {
        v: pd.Index([at]).repeat(len(values)) for v, at in others.items()
    }
    columns = columns_of(fit, variable)
    term = main_effect(fit, variable)
    if term and term.effects and len(variable.terms) == 1 and values.equals(variable.levels):
        return place(term.effects.matrix, columns, layout.size)
    return place(design_at(encoder, settings, variable.terms).tosparse(), columns, layout.size)


def wald_errors(fit: Fitted, rows: sparse.csr_array) -> Floats:
    """Give Wald's standard errors, of very many rows without making them dense."""
    if (covariance := fit.covariance) is None:
        return np.full(rows.shape[0], np.nan)
    if isinstance(covariance, AbsorbedCovariance):
        return np.sqrt(covariance.of_rows(SparseDesign(rows)))
    if rows.shape[0] * rows.shape[1] <= _DENSE_CELLS:
        return np.sqrt(covariance.of_rows(DenseDesign(rows.toarray())))
    moves, size = rows @ covariance.basis, max(_DENSE_CELLS // max(covariance.root.shape[1], 1), 1)
    roots = (moves[run] @ covariance.root for run in slices(rows.shape[0], size))
    variances = np.concatenate([(root * root).sum(axis=1) for root in roots])
    return np.where(covariance.unknown_rows(SparseDesign(rows)), np.nan, np.sqrt(variances))


def undetermined_rows(fit: Fitted, rows: sparse.csr_array, errors: Floats) -> Any:
    """Give the status of each row that the fit leaves open, and nothing for the others."""
    found = fit.identification
    if found.directions is None:
        moved = np.isnan(errors)
    else:
        moved = changes_along(SparseDesign(rows), found.directions)
    kinds = [moved & (abs(rows) @ marks > 0) for marks in (found.diverging, found.aliased)]
    return np.select(kinds, UNDETERMINED, "")


def shown(value: pd.Index) -> str:
    """Write the one value of an index briefly."""
    if isinstance(value, pd.DatetimeIndex):
        value = value.round("s") if value.tz is None else value
    return f"{value[0]:.6g}" if value.dtype.kind == "f" else format_times(value)[0]


def groups_of(fit: Fitted, variable: Variable) -> list[Variable]:
    """List the other variables that a variable's effects depend on."""
    encoder = fit.specification.dataset.encoder
    return partners(variable, encoder) if isinstance(encoder, FormulaEncoder) else []


def group_position(setting: Mapping[Variable, Any]) -> tuple[int, ...] | None:
    """Give the positions of a setting's levels, as `Support` takes them; None if one is unknown."""
    pairs = ((v.levels, at) for v, at in setting.items() if v.levels is not None)
    found = tuple(int(levels.get_indexer([at])[0]) for levels, at in pairs)
    return None if -1 in found else found


def centre_of(fit: Fitted, variable: Variable, *, dense: bool) -> Any:
    """Give a variable's median, or else a value where its rows are dense; None if not known."""
    if (found := fit.support.centres.get(variable.name)) is None:
        return None
    if variable.levels is not None:
        return variable.levels[int(found[dense])]
    return variable.values_at(np.array([found[dense]]))[0]


def require_centre(fit: Fitted, variable: Variable, remedy: str, *, dense: bool = False) -> Any:
    """Give what `centre_of` does, or raise a DistregError that ends in a `remedy`."""
    if (found := centre_of(fit, variable, dense=dense)) is None:
        raise DistregError(
            f"The model does not know the median of {variable.name!r}. It keeps those of a "
            "formula's numbers and factors, but not from a Dask frame or in an older file. "
            + remedy
        )
    return found


@dataclass(frozen=True, eq=False)
class Curve:
    """The linear predictor along a variable, with its partners at a `setting`, up to a constant."""

    fit: Fitted
    variable: Variable
    setting: Mapping[Variable, Any]

    def rows(self, values: pd.Index) -> sparse.csr_array:
        """Give the design in the variable's terms, at some values or for times at days."""
        return sparse.csr_array(rows_at(self.fit, self.variable, values, self.setting))

    @cached_property
    def own_range(self) -> Floats | None:
        """The least, a dense and the greatest place of the group's rows, if those are known."""
        ranges = self.fit.support.groups.get(self.variable.name) if self.setting else None
        position = group_position(self.setting)
        if ranges is None or position is None or len(position) != ranges.ndim - 1:
            return None
        return ranges[position]

    @cached_property
    def grid(self) -> pd.Index:
        """The levels, or many places, over the range of the group's rows."""
        levels, own = self.variable.levels, self.own_range
        ends = None if own is None or np.isnan(own[0]) else own[[0, 2]]
        if levels is None:
            read_values(self.variable, None, 2)  # Refuses a variable without a range.
            return pd.Index(search_grid(self.variable, ends))
        if ends is None:
            return levels
        return levels[(clock(levels) >= ends[0]) & (clock(levels) <= ends[1])]

    def lowest(self, params: Floats) -> Any:
        """Give the first level or place at which the curve of some coefficients is least."""
        values = self.grid
        rows = self.rows(values)
        heights, rounding = rows @ params, 1e-12 * (abs(rows) @ np.abs(params)).max()
        best = int(np.argmax(heights <= heights.min() + rounding))
        for _ in range(3 if self.variable.levels is None else 0):
            low, high = values[[max(best - 1, 0), min(best + 1, len(values) - 1)]]
            values = np.linspace(low, high, ZOOM)
            heights = self.rows(pd.Index(values)) @ params
            best = int(np.argmax(heights <= heights.min() + rounding))
        return values[best]

    def value_of(self, found: Any) -> Any:
        """Give an item of the `grid`, or a place between them, as a value of the variable."""
        if self.variable.levels is not None:
            return found
        return self.variable.values_at(np.array([found]))[0]

    def names_point(self, reference: Any) -> bool:
        """Tell whether a reference is a keyword, and not a level of the same name."""
        levels = self.variable.levels
        is_word = isinstance(reference, str) and reference in KEYWORDS
        return is_word and (
            levels is None or levels.dtype.kind != "O" or reference not in levels.tolist()
        )

    def point(self, keyword: str) -> Any:
        """Give the value that "min", "max" or "median" stands for."""
        variable = self.variable
        if keyword != "median":
            return self.value_of(self.lowest(SIGNS[keyword] * self.fit.params))
        if variable.levels is not None and not is_ordered(self.fit, variable):
            raise DistregError(
                f"The levels of {variable.name!r} have no order, so it has no median. Name a level."
            )
        return require_centre(self.fit, variable, "Give the reference as a value.")


def require_line(fit: Fitted, variable: Variable, purpose: str) -> None:
    """Raise a DistregError unless a variable has a known range of numbers or times."""
    if not isinstance(fit.specification.dataset.encoder, FormulaEncoder):
        raise DistregError(
            f"{purpose} needs the range of a variable, which a model of arrays does not keep. "
            "Fit it with glm() and a formula."
        )
    if not (variable.span or variable.levels is not None):
        raise DistregError(f"{variable.name!r} has no levels and no known range, so no curve.")


def is_ordered(fit: Fitted, variable: Variable) -> bool:
    """Tell whether a variable's levels have an order."""
    term = main_effect(fit, variable)
    return variable.has_numeric_levels or bool(term and term.effects and term.effects.ordered)


def search_grid(variable: Variable, ends: Any = None, count: int = _SEARCH_GRID) -> Floats:
    """Give even places over a range; for a positive number, more where its logarithm needs them."""
    assert variable.span is not None
    low, high = variable.span if ends is None else ends
    places = np.linspace(low, high, count)
    if 0 < 30 * low < high and variable.time_kind is None:
        steps = np.geomspace(low, high, count // 2)
        fine = steps[:-1][np.diff(steps) < places[1] - low]
        places = np.r_[fine, places[places > fine.max(initial=0.0)]]
    return np.unique(places)


def crossing(function: Callable[[pd.Index], Floats], ends: Floats, n_zooms: int) -> float:
    """Find where a function first stops being positive, from one end to the other."""
    for _ in range(n_zooms):
        places = np.linspace(ends[0], ends[1], _PARTS)
        values = function(pd.Index(places))
        stopped = np.flatnonzero(~(values > 0))
        first = max(int(stopped[0]), 1) if len(stopped) else _PARTS - 1
        ends, values = places[first - 1 : first + 1], values[first - 1 : first + 1]
    if not values[0] > 0 >= values[1]:
        return float(ends[int(values[1] > 0)])
    return float(ends[0] + values[0] / (values[0] - values[1]) * (ends[1] - ends[0]))
