"""How the linear predictor changes with one variable, against a reference value."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Indices
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.variables import Variable, jointly, partners
from distreg.design.formulas.calendar import clock
from distreg.design.support import MOST_GROUPS
from distreg.errors import DistregError, list_names, suggest, warn
from distreg.inference.curves import (
    KEYWORDS,
    Curve,
    all_variables,
    find_variable,
    groups_of,
    is_smoothed,
    main_effect,
    read_values,
    rows_at,
    shown,
    smooth_variables,
    undetermined_rows,
    wald_errors,
)
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import Contrasts, Method, named, reference_df

COLUMNS = ("variable", "value", "estimate", "lower", "upper", "exposure", "status")
_GRID, _SURFACE_GRID = 50, 10


def _whole_numbers(variable: Variable, encoder: Any) -> Any:
    """Give every value of an integer column that code reads, if they are few; otherwise None."""
    whole = (getattr(encoder, "kinds", None) or {}).get(variable.name) == "i"
    if whole and variable.span and variable.levels is None and np.ptp(variable.span) < _GRID:
        return np.arange(variable.span[0], variable.span[1] + 1).astype(np.int64)
    return None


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


def curves_of(fit: Fitted, variable: Variable, at: Mapping[str, Any]) -> list[Curve]:
    """Give a curve for each setting of a variable's partners: those in `at`, or the defaults."""
    others = groups_of(fit, variable)
    grids = [read_values(each, at.get(each.name), 3) for each in others]
    if (n_curves := np.prod([len(grid) for grid in grids], dtype=float)) > MOST_GROUPS:
        raise DistregError(
            f"{variable.name!r} has an effect for each of {n_curves:,.0f} values of "
            f"{list_names([each.name for each in others])}. Choose some with a dict in at=."
        )
    return [Curve(fit, variable, dict(zip(others, own, strict=True))) for own in product(*grids)]


def _origin(curve: Curve, reference: Any) -> pd.Index:
    """Give a curve's reference value, alone in an index."""
    value = curve.point(reference) if curve.names_point(reference) else reference
    return read_values(curve.variable, [value], 1)


def _with_value(grid: pd.Index, value: pd.Index) -> pd.Index:
    """Put a value from within an even grid in the place of its nearest inner point."""
    places, place = clock(grid), clock(value)[0]
    if not places[0] < place < places[-1] or len(grid) < 3 or grid.dtype.kind != value.dtype.kind:
        return grid
    nearest = 1 + int(np.abs(places[1:-1] - place).argmin())
    return grid[:nearest].append([value, grid[nearest + 1 :]])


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
    at = at if isinstance(at, Mapping) else {} if at is None else {variable.name: at}
    given = at.get(variable.name, _whole_numbers(variable, fit.specification.dataset.encoder))
    grid = read_values(variable, given, _GRID)
    if reference is None and variable.levels is None:
        reference = variable.grid(2)[0] if variable.span else grid[0]
    elif reference is None:
        reference = variable.reference
    exposure, tables, references = np.nan, [], []
    if (term := main_effect(fit, variable)) and term.name in fit.exposures:
        exposure = pd.Series(fit.exposures[term.name], variable.levels).reindex(grid).to_numpy()
    method = method.for_curves if (smooth := is_smoothed(fit, variable)) else method
    for curve in curves_of(fit, variable, at):
        fixed, values, base = curve.setting, grid, _origin(curve, reference)
        if curve.names_point(reference) and given is None and variable.levels is None:
            values = _with_value(grid, base)
        rows, origin = curve.rows(values), rows_at(fit, variable, base, {**fixed, **(corner or {})})
        own_values = {each.name: value for each, value in fixed.items()}
        at_corner = all(own_values[each.name] == value for each, value in (corner or {}).items())
        at_base = np.asarray(values == base[0]) & at_corner
        if not centred:
            # Rounding differs with the number of rows that are encoded together.
            rows = sparse.diags_array(1.0 * ~at_base) @ (
                rows - origin[np.zeros(len(values), dtype=np.intp)]
            )
        rows = sparse.csr_array(rows)
        rows.eliminate_zeros()
        references.append(shown(base))
        ties, estimates = _ties(fit, rows), rows @ fit.params
        # The errors of a smooth leave a flat stretch free to move, so `ties` does not show it.
        flat = smooth & (np.abs(estimates) <= 1e-11 * (abs(rows) @ np.abs(fit.params)))
        estimates[(ties == 0) | flat] = 0.0
        own, errors = np.diff(rows.indptr) == 0, wald_errors(fit, rows)
        undetermined = undetermined_rows(fit, rows, errors)
        # Wald's interval for what the constraints fix would have no width, so it has none at all.
        errors = np.where(own, 0.0, np.where(ties <= 0, np.nan, errors))
        limits = Contrasts(fit, method, estimates, errors, rows, reference_df(fit)).limits(alpha)
        status = _status(values, base[0], ties, levels=variable.span is None)
        status[flat] = "held"
        marked = undetermined != ""
        status[marked], limits[marked] = undetermined[marked], np.nan
        status[own] = np.where(at_base[own] | (own.sum() == 1), "reference", "")
        cells = (variable.name, values, estimates, *limits.T, exposure, status)
        labels = {f"{v.name}_" if v.name in COLUMNS else v.name: at for v, at in fixed.items()}
        tables.append(pd.DataFrame(dict(zip(COLUMNS, cells, strict=True)) | labels))
    table = pd.concat(tables, ignore_index=True)
    table.attrs = (
        {}
        if centred
        else {"reference": "; ".join(references if len({*references}) > 1 else references[:1])}
    )
    return named(table, method)


def warn_of_left_out(names: list[str]) -> None:
    """Warn of variables that are neither a factor nor one number."""
    if names:
        warn(f"{list_names(names)} has no levels and no range of numbers, and is left out.")


def surface_groups(fit: Fitted, pair: list[Variable]) -> list[dict[str, Any]]:
    """List the settings of the other variables at which a surface has effects by default."""
    encoder = fit.specification.dataset.encoder
    assert isinstance(encoder, FormulaEncoder)
    others = (each for each in partners(jointly(pair), encoder) if each.name != pair[1].name)
    grids = {each.name: read_values(each, None, 3) for each in others}
    return [dict(zip(grids, values, strict=True)) for values in product(*grids.values())]


def _surface(
    fit: Fitted, pair: list[Variable], at: Any, reference: Any, alpha: float, method: Method
) -> pd.DataFrame:
    """Tabulate a surface on a grid, against one point of it."""
    first, second = jointly(pair), pair[1]
    if isinstance(reference, str) and reference in KEYWORDS:
        reference = dict.fromkeys((first.name, second.name), reference)
    if not all(each is None or isinstance(each, Mapping) for each in (at, reference)):
        raise DistregError("For a surface, at= and reference= must be dicts by variable.")
    grids = {each.name: read_values(each, None, _SURFACE_GRID) for each in (first, second)}
    origin = {name: grid[0] for name, grid in grids.items()} | dict(reference or {})
    if any(isinstance(each, str) and each in ("min", "max") for each in origin.values()):
        raise DistregError(
            "'min' and 'max' are points of a curve, not of a surface. Use 'median' or values, or "
            f"follow one variable, as in effects({first.name!r}, reference='min')."
        )
    origin |= {v.name: _origin(Curve(fit, v, {}), origin[v.name])[0] for v in pair}
    corner = {second: origin[second.name]}
    table = effects_of(
        fit, first, grids | dict(at or {}), origin[first.name], alpha, method, corner=corner
    )
    table.attrs["reference"] += f", {shown(pd.Index([origin[second.name]]))}"
    return table


def check_names(fit: Fitted, name: Any, at: Any, reference: Any) -> None:
    """Raise a DistregError if a dict in `at` or `reference` has a key that is no variable."""
    variables, absorbed = all_variables(fit), fit.specification.dataset.encoder.absorbed_columns
    for role, given in (("at", at), ("reference", reference)):
        for key in given if isinstance(given, Mapping) else ():
            if key in variables or key == name:
                continue
            if key not in absorbed:
                raise DistregError(f"{role}= names {key!r}, no variable. {suggest(key, variables)}")
            # An absorbed factor has no effects of its own, but may choose among another's curves.
            groups = {each.name for v in variables.values() for each in groups_of(fit, v)}
            if role != "at" or key not in groups:
                raise DistregError(
                    f"{role}= names {key!r}, an absorbed factor, whose levels are in "
                    "fixed_effects. Leave it out."
                )


def effects(
    fit: Fitted, name: Any, at: Any, reference: Any, alpha: float, method: Method
) -> pd.DataFrame:
    """Tabulate the effects of one variable, of a list of them, or with no name those of all."""
    variables = all_variables(fit)
    check_names(fit, name, at, reference)
    listed = name if isinstance(name, list | tuple) and len(name) > 1 else []
    if listed and all(isinstance(each, str) and each in variables for each in listed):
        name, variables = None, {each: variables[each] for each in listed}
    for role, given in (("at", at), ("reference", reference)):
        is_keyword = role == "reference" and isinstance(given, str) and given in KEYWORDS
        if name is None and not (given is None or isinstance(given, Mapping) or is_keyword):
            raise DistregError(
                f"For several variables at once, {role}= must be a dict by variable."
            )
    if len(pair := smooth_variables(fit, name)) == 2:
        return _surface(fit, pair, at, reference, alpha, method)
    chosen = list(variables.values()) if name is None else [find_variable(fit, name)]
    if name is None:
        kept = [v for v in chosen if v.levels is not None or v.span or v.name in (at or ())]
        if kept:
            warn_of_left_out([each.name for each in chosen if each not in kept])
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
