"""Make a Dataset from a formula and a table, or from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from distreg.design.dataset import Dataset
from distreg.design.encoders.arrays import ArrayEncoder, Exog
from distreg.design.encoders.fitting import (
    FittedEncoder,
    Part,
    Recipe,
    fit_encoder,
    with_arguments_and_kinds,
)
from distreg.design.formulas.expression import CARET, Scope
from distreg.design.formulas.grouping import with_groups
from distreg.design.formulas.parser import as_dummies, parse
from distreg.design.formulas.rowwise import is_lag
from distreg.design.formulas.syntax import adds_comparisons, has_caret_power
from distreg.design.formulas.time_columns import warn_of_packed, warn_of_packed_ranges
from distreg.design.layout import Layout
from distreg.design.partitions import empty_table, encode_partitions
from distreg.design.sample import Rows
from distreg.design.tables.levels import Levels
from distreg.design.tables.outcomes import Options, Outcomes, no_rows
from distreg.design.tables.source_rows import SourceRows
from distreg.design.tables.subset import Subset, SubsetVariables
from distreg.design.tables.table import Table, is_dask, is_frame, unusable_rows
from distreg.errors import DistregError, warn


def from_formula(
    formula: str,
    data: Any,
    *,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    categorical_response: bool = False,
    subset: Any = None,
    written: Sequence[str] = (),
) -> Dataset:
    """Encode a table by a formula. Of `context`, only what the formula names is kept.

    `written` lists the calls that distreg put there, whose functions `context` cannot replace.
    """
    extras = {"offset": offset, "exposure": exposure}
    extras |= {"freq_weights": freq_weights, "var_weights": var_weights}
    if subset is not None:
        subset = Subset.of(data, subset)
        data, extras = subset.of_data(data), subset.of_data(extras)
        context = SubsetVariables(context or {}, subset)
    options = Options.of(missing, categorical_response, **extras)
    table = empty_table(data) if is_dask(data) else Table(data)
    free = [name for name in table.names if name not in options.columns]
    known = {*table.names, *table.index.names, *(context or {})} if "." in str(formula) else set()
    given = parse(formula, free, known)
    parsed = with_groups(given, table, context or {})
    added = [factor.text for factor in {*parsed.predictors} - {*given.predictors} if factor.is_code]
    scope = Scope.resolve(parsed.factors, table, context or {}, [*written, *added])
    recipe = Recipe(parsed, scope, options)
    rows: Rows
    source = None
    if is_dask(data):
        if parsed.absorbed:
            raise DistregError(
                "Absorbing factors needs all rows in one process, so it cannot run on a Dask "
                f"frame. Pass data.compute(), or write {as_dummies(parsed.absorbed)} among the "
                "predictors, in place of the part after the '|'."
            )
        fitted, layout, rows = encode_partitions(recipe, data)
        warn_of_packed_ranges(parsed.predictors, table, fitted.encoder.ranges)
    else:
        fitted, layout, rows, source = _encode_table(recipe, table)
        source = replace(source, subset=subset)
    _warn_of_misreadings(recipe, table)
    return Dataset(
        rows,
        layout,
        fitted.encoder,
        " + ".join(factor.text for factor in parsed.responses),
        None if fitted.classes is None else fitted.classes.levels,
        fitted.n_dropped,
        exposure is not None,
        source,
    )


def _warn_of_misreadings(recipe: Recipe, table: Table) -> None:
    for doubt in recipe.formula.doubts:
        warn(doubt)
    warn_of_packed(recipe.formula.predictors, table)
    for role, source in recipe.options.extras.items():
        name = getattr(source, "name", None)
        if isinstance(name, str) and name in recipe.formula.from_dot:
            warn(f"'.' takes in {name!r}, though it is the {role}. Pass {role}={name!r}, by name.")
    for factor in recipe.formula.factors:
        if factor.is_code and "+" in factor.text and adds_comparisons(factor.text):
            warn(
                f"In {factor.text}, + between comparisons means 'or', as in pandas. To count them, "
                "write each as 1 * (...). For 'or', write |."
            )
        if factor.is_code and "^" in factor.text:
            flags = [name for name in recipe.scope.columns if table[name].dtype.kind == "b"]
            if has_caret_power(factor.text, flags):
                warn(f"In {factor.text}, {CARET}")


def _encode_table(recipe: Recipe, table: Table) -> tuple[FittedEncoder, Layout, Rows, SourceRows]:
    part = Part(recipe, table)
    fitted = with_arguments_and_kinds(fit_encoder(recipe, part), table)
    states = fitted.encoder.states
    # A lag is meant to look at the neighbouring rows of whatever it is given.
    pooling = tuple(
        e.text for e in part.pooling(states) if not is_lag(e, table, recipe.scope, states)
    )
    if pooling:
        fitted = replace(fitted, encoder=replace(fitted.encoder, pooling=pooling))
    source = SourceRows(table, part.complete(fitted.encoder.states))
    return fitted, fitted.encoder.layout(), part.sample(fitted), source


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
    categorical_response: bool = False,
) -> Dataset:
    """Take a response and a matrix as they are: no intercept is added, nor float64 copied."""
    extras = {"offset": offset, "exposure": exposure}
    extras |= {"freq_weights": freq_weights, "var_weights": var_weights}
    options = Options.of(missing, categorical_response, **extras)
    if isinstance(endog, str):
        raise DistregError(f"endog must be an array. For a formula, use glm({endog!r}, data).")
    predictors = Exog.of(exog)
    if not predictors.values.shape[1]:
        raise DistregError("exog has no columns. Give at least a column of ones.")
    table = predictors.table
    if options.columns and predictors.names is None:
        raise DistregError(
            f"exog has no column {options.columns[0]!r}, since it is not a frame. Pass an array."
        )
    name = _response_name(endog)
    response = table.conform(endog, name)
    if isinstance(endog, pd.Series | pd.DataFrame):
        table.label(endog.index)
    outcomes = Outcomes(table, {name: response}, options)

    lacking, infinite = unusable_rows(predictors.values)
    gaps = {predictors.describe(lacking, np.isnan): lacking} if lacking.any() else {}
    complete = outcomes.complete(gaps)
    counted = complete & outcomes.weighted
    if not counted.any():
        raise no_rows(
            len(table), {k: int(rows.sum()) for k, rows in (outcomes.gaps | gaps).items()}
        )
    predictors.refuse_infinite(infinite & counted)
    labels = outcomes.classes
    classes = None if labels is None else Levels.fit(name, name, [labels.present(counted)])
    layout = predictors.layout(counted)
    named = predictors.names is not None
    return Dataset(
        outcomes.sample(predictors.design(~infinite, complete), complete, ~infinite, classes),
        layout,
        ArrayEncoder(layout.names.tolist(), named, predictors.shape, options.shifts),
        name,
        None if classes is None else classes.levels,
        int(np.count_nonzero(~complete)),
        exposure is not None,
        SourceRows(table, complete),
    )


def _response_name(endog: Any) -> str:
    if is_frame(endog):
        return " + ".join(Table(endog).names)
    name = getattr(endog, "name", None)
    return "y" if name is None or name == "" else str(name)
