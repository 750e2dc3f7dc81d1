"""How the linear predictor changes with one variable, against a reference value."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Matrix, slices
from distreg.constraints.base import numbers
from distreg.constraints.selection import compact, select
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.slices import smoothed_variables
from distreg.design.encoders.variables import Variable, design_at, partners, variables_of
from distreg.design.layout import Term
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.blocks import SparseDesign
from distreg.design.tables.times import format_times
from distreg.errors import DistregError, list_names, suggest, warn
from distreg.fitting.geometry import place
from distreg.inference.covariance import AbsorbedCovariance, changes_along
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Contrasts, Method, named, reference_df

COLUMNS = ("variable", "value", "estimate", "lower", "upper", "exposure", "status")
UNDETERMINED = ("diverges", "not identified")
_GRID, _SURFACE_GRID, _MOST_CURVES, _DENSE_CELLS = 50, 10, 500, 2**22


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
    try:
        columns = select(name, layout).columns
    except DistregError:
        raise DistregError(
            f"The model has no variable {name!r}. {suggest(name, variables)}"
        ) from None
    term = next((each for each in layout.terms if np.array_equal(each.columns, columns)), None)
    if term is not None and len(smoothed := smooth_variables(fit, name)) == 1:
        return smoothed[0]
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
    smooths = (term for term in layout.terms if term.kind == "smooth")
    term = next((each for each in smooths if compact(each.name) == compact(str(name))), None)
    if term is None or not isinstance(encoder, FormulaEncoder):
        return []
    variables = all_variables(fit)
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


def _values(variable: Variable, given: Any, count: int) -> pd.Index:
    if given is not None:
        values = pd.Index(given if np.iterable(given) and not isinstance(given, str) else [given])
        if values.empty or values.hasnans:
            raise DistregError(f"Give at least one value of {variable.name!r}, and no missing one.")
        return values
    if variable.levels is not None:
        return variable.levels
    if variable.span is None:
        raise DistregError(
            f"{variable.name!r} has no levels and no known range. Give values in at=."
        )
    return pd.Index(np.linspace(*variable.span, count))


def _whole_numbers(variable: Variable, encoder: Any) -> Any:
    """Give every value of an integer column that code reads, if they are few; otherwise None."""
    whole = (getattr(encoder, "kinds", None) or {}).get(variable.name) == "i"
    if whole and variable.span and variable.levels is None and np.ptp(variable.span) < _GRID:
        return np.arange(variable.span[0], variable.span[1] + 1).astype(np.int64)
    return None


def _rows(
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
    if term and term.effects and len(variable.terms) == 1 and values is variable.levels:
        return place(term.effects.matrix, columns, layout.size)
    return place(design_at(encoder, settings, variable.terms).tosparse(), columns, layout.size)


def _errors(fit: Fitted, rows: sparse.csr_array) -> Floats:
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


def _ties(fit: Fitted, rows: sparse.csr_array) -> Indices:
    """Give each row a number, which it shares with those that the constraints tie it to.

    A row that is equal to zero gets 0, and one that is fixed at another value gets -1.
    """
    probe = fit.params
    if fit.covariance is not None:
        # Only rows that are tied stay equal under a random move along the constraints.
        basis = fit.covariance.basis
        probe = basis @ np.random.default_rng(0).uniform(1, 2, basis.shape[1])
    moves, values = np.r_[0.0, rows @ probe], np.r_[0.0, rows @ fit.params]
    slack = [1e-11 * (abs(rows) @ np.abs(each)).max() for each in (probe, fit.params)]
    order = np.lexsort((values, moves))
    apart = (np.diff(moves[order]) > slack[0]) | (np.abs(np.diff(values[order])) > slack[1])
    groups = np.r_[0, np.cumsum(apart)][np.argsort(order)]
    numbered = np.where(groups == groups[0], 0, groups + 1)
    return np.where((np.abs(moves) <= slack[0]) & (numbered != 0), -1, numbered)[1:]


def _status(values: pd.Index, reference: Any, ties: Indices, *, levels: bool) -> Any:
    """Say of each value whether it is held, or is tied to an earlier one."""
    first = np.unique(ties, return_index=True, return_inverse=True)
    leader = first[1][first[2]]
    tied = (leader != np.arange(len(ties))) & (ties > 0)
    status = np.full(len(ties), "", dtype=object)
    leaders, which = np.unique(leader[tied], return_inverse=True)
    status[tied] = np.array([f"tied to {shown(values[[at]])}" for at in leaders], object)[which]
    status[ties == 0] = f"tied to {shown(pd.Index([reference]))}" if levels else "held"
    status[ties == -1] = "held"
    return status


def _undetermined(fit: Fitted, rows: sparse.csr_array, errors: Floats) -> Any:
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
    return f"{value[0]:.6g}" if value.dtype.kind == "f" else format_times(value)[0]


def effects_of(
    fit: Fitted,
    variable: Variable,
    at: Any,
    reference: Any,
    alpha: float,
    method: Method,
    *,
    centred: bool = False,
    corner: Mapping[Variable, Any] | None = None,
) -> pd.DataFrame:
    """Tabulate one variable's effects. `at` may be a dict that sets its partners too.

    If `centred`, they are its terms' own values, with no reference taken from them. With a
    `corner`, the reference has those values of its partners, whatever theirs are in a row.
    """
    encoder = fit.specification.dataset.encoder
    others = partners(variable, encoder) if isinstance(encoder, FormulaEncoder) else []
    at = at if isinstance(at, Mapping) else {} if at is None else {variable.name: at}
    values = _values(variable, at.get(variable.name, _whole_numbers(variable, encoder)), _GRID)
    if reference is None:
        is_number = variable.levels is None
        reference = (variable.span or values)[0] if is_number else variable.reference
    grids = [_values(each, at.get(each.name), 3) for each in others]
    if (n_curves := np.prod([len(grid) for grid in grids])) > _MOST_CURVES:
        raise DistregError(
            f"{variable.name!r} has an effect for each of {n_curves:,} values of "
            f"{list_names([each.name for each in others])}. Choose some with a dict in at=."
        )
    base, exposure, tables = _values(variable, [reference], 1), np.nan, []
    if (term := main_effect(fit, variable)) and term.name in fit.exposures:
        exposure = pd.Series(fit.exposures[term.name], variable.levels).reindex(values).to_numpy()
    method = method.for_curves if (smooth := is_smoothed(fit, variable)) else method
    for setting in product(*grids):
        fixed = dict(zip(others, setting, strict=True))
        rows = _rows(fit, variable, values, fixed)
        origin = _rows(fit, variable, base, {**fixed, **(corner or {})})
        rows = sparse.csr_array(
            rows if centred else rows - origin[np.zeros(len(values), dtype=np.intp)]
        )
        rows.eliminate_zeros()
        ties, estimates = _ties(fit, rows), rows @ fit.params
        # The errors of a smooth leave a flat stretch free to move, so `ties` does not show it.
        flat = smooth & (np.abs(estimates) <= 1e-11 * (abs(rows) @ np.abs(fit.params)))
        estimates[(ties == 0) | flat] = 0.0
        own, errors = np.diff(rows.indptr) == 0, _errors(fit, rows)
        undetermined = _undetermined(fit, rows, errors)
        # Wald's interval for what the constraints fix would have no width, so it has none at all.
        errors = np.where(own, 0.0, np.where(ties <= 0, np.nan, errors))
        limits = Contrasts(fit, method, estimates, errors, rows, reference_df(fit)).limits(alpha)
        status = _status(values, reference, ties, levels=variable.span is None)
        status[flat] = "held"
        marked = undetermined != ""
        status[marked], limits[marked] = undetermined[marked], np.nan
        status[own] = np.where((values[own] == reference) | (own.sum() == 1), "reference", "")
        cells = (variable.name, values, estimates, *limits.T, exposure, status)
        labels = {f"{v.name}_" if v.name in COLUMNS else v.name: at for v, at in fixed.items()}
        tables.append(pd.DataFrame(dict(zip(COLUMNS, cells, strict=True)) | labels))
    table = pd.concat(tables, ignore_index=True)
    table.attrs = {} if centred else {"reference": shown(base)}
    return named(table, method)


def warn_of_left_out(names: list[str]) -> None:
    """Warn of variables that are neither a factor nor one number."""
    if names:
        warn(f"{list_names(names)} has no levels and no range of numbers, and is left out.")


def _jointly(pair: list[Variable]) -> Variable:
    """Give the first of two variables, with the terms of both."""
    return replace(pair[0], terms=tuple(dict.fromkeys(pair[0].terms + pair[1].terms)))


def surface_groups(fit: Fitted, pair: list[Variable]) -> list[dict[str, Any]]:
    """List the settings of the other variables at which a surface has effects by default."""
    encoder = fit.specification.dataset.encoder
    assert isinstance(encoder, FormulaEncoder)
    others = (each for each in partners(_jointly(pair), encoder) if each.name != pair[1].name)
    grids = {each.name: _values(each, None, 3) for each in others}
    return [dict(zip(grids, values, strict=True)) for values in product(*grids.values())]


def _surface(
    fit: Fitted, pair: list[Variable], at: Any, reference: Any, alpha: float, method: Method
) -> pd.DataFrame:
    """Tabulate a surface on a grid, against one point of it."""
    first, second = _jointly(pair), pair[1]
    if not all(each is None or isinstance(each, Mapping) for each in (at, reference)):
        raise DistregError("For a surface, at= and reference= must be dicts by variable.")
    grids = {each.name: _values(each, None, _SURFACE_GRID) for each in (first, second)}
    origin = {name: grid[0] for name, grid in grids.items()} | dict(reference or {})
    corner = {second: origin[second.name]}
    table = effects_of(
        fit, first, grids | dict(at or {}), origin[first.name], alpha, method, corner=corner
    )
    table.attrs["reference"] += f", {shown(pd.Index([origin[second.name]]))}"
    return table


def effects(
    fit: Fitted, name: Any, at: Any, reference: Any, alpha: float, method: Method
) -> pd.DataFrame:
    """Tabulate the effects of one variable, or with no name those of all."""
    variables = all_variables(fit)
    for role, given in (("at", at), ("reference", reference)):
        for key in given if isinstance(given, Mapping) else ():
            if key not in variables:
                raise DistregError(f"{role}= names {key!r}, no variable. {suggest(key, variables)}")
        if name is None and given is not None and not isinstance(given, Mapping):
            raise DistregError(f"For all variables at once, {role}= must be a dict by variable.")
    if len(pair := smooth_variables(fit, name)) == 2:
        return _surface(fit, pair, at, reference, alpha, method)
    chosen = list(variables.values()) if name is None else [find_variable(fit, name)]
    if name is None:
        kept = [v for v in chosen if v.levels is not None or v.span or v.name in (at or ())]
        warn_of_left_out([each.name for each in chosen if each not in kept] * bool(kept))
        chosen = kept
    if not chosen:
        raise DistregError("The model has no factor and no number, so it has no effects.")
    tables = []
    for each in chosen:
        own = reference.get(each.name) if isinstance(reference, Mapping) else reference
        table = effects_of(fit, each, at, own, alpha, method)
        tables.append(table)
    if len(tables) == 1:
        return tables[0]
    whole = pd.concat([table.astype({"value": object}) for table in tables], ignore_index=True)
    names = {table.attrs["method"] for table in tables}
    if len(names) > 1:
        method = replace(method, fallback="The bands of the smooth terms are Wald's.")
    return named(whole, method if method.name in names else method.for_curves)
