"""Tell whether a file without a checksum was edited, by the parts that no longer fit together.

An edit that leaves a possible model cannot be told.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from itertools import chain
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from distreg.design.encoders.base import Encoder
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.formulas.assembly import assemble
from distreg.design.layout import Layout
from distreg.design.tables.levels import Levels
from distreg.inference.fitted import Fitted
from distreg.io.trends import SavedTrend

# What may stand for a declared type. Classes that are neither here nor records are not checked.
_STAND_INS: dict[Any, Any] = {
    NoneType: NoneType,
    str: str,
    bool: bool | np.bool_,
    int: Integral,
    float: Real,
    pd.Index: pd.Index,
}
_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


def _has_type(value: Any, hint: Any = Any) -> bool:
    """Tell whether a value is of a declared type, and so are the fields of each record in it."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        return any(_has_type(value, part) for part in parts)
    if kind is Literal:
        return isinstance(value, str) and value in parts
    if kind in _STAND_INS:
        is_flag = isinstance(value, bool) and kind is int
        return isinstance(value, _STAND_INS[kind]) and not is_flag
    if is_dataclass(value):
        hints = _hints(type(value))
        return all(_has_type(getattr(value, each.name), hints[each.name]) for each in fields(value))
    if (
        kind is np.ndarray
        or not parts
        or not isinstance(kind, type)
        or not issubclass(kind, Collection)
    ):
        return not is_dataclass(kind)
    if not isinstance(value, Collection) or isinstance(value, str):
        return False
    if issubclass(kind, Mapping):
        pair = tuple[parts]  # type: ignore[valid-type]
        return isinstance(value, Mapping) and all(_has_type(each, pair) for each in value.items())
    if kind is tuple and parts[-1] is not ...:
        return len(value) == len(parts) and all(map(_has_type, value, parts))
    return all(_has_type(each, parts[0]) for each in value)


def require_consistent(fit: Fitted, trend: SavedTrend | None) -> None:
    """Raise a ValueError unless all parts have their types, and agree with each other."""
    layout, encoder = fit.specification.layout.predictors, fit.specification.dataset.encoder
    typed = all(map(_has_type, (fit, layout, encoder, trend and trend.findings)))
    agreements = chain(_of_counts(fit), _of_terms(layout, encoder), _of_trend(trend))
    if not (typed and all(agreements)):
        raise ValueError("The parts of the model do not fit together.")


def _of_counts(fit: Fitted) -> Iterator[bool]:
    totals, statistics = fit.specification.totals, fit.statistics
    yield min(totals.n_rows, totals.n_obs, totals.weight) > 0
    yield not statistics.scale < 0
    yield len(fit.status.labels) == len(fit.constrained)
    yield fit.identification.directions is None
    if (classes := fit.specification.dataset.response_levels) is not None:
        yield len(set(classes)) == len(classes)
    yield all(np.all((columns >= 0) & (columns < len(fit.params))) for columns in fit.constrained)


def _of_terms(layout: Layout, encoder: Encoder) -> Iterator[bool]:
    stops = [term.stop for term in layout.terms]
    yield [0, *stops] == [*(term.start for term in layout.terms), len(layout.names)]
    for term in layout.terms:
        if (effects := term.effects) is not None:
            yield effects.matrix.shape == (len(effects.labels), term.stop - term.start)
            yield effects.positions.shape == effects.labels.shape
    if not isinstance(encoder, FormulaEncoder):
        return
    yield all(isinstance(name, str) for name in layout.names)
    # Prediction goes by the encoder's own terms and levels, and the summary by the layout's.
    for term, built in zip(layout.terms, encoder.layout().terms, strict=True):
        yield (term.name, term.stop) == (built.name, built.stop)
        if term.kind == "factor" and term.effects and built.effects:
            yield list(term.effects.labels) == list(built.effects.labels)
    # A row of zeros goes through all of a prediction but the formula's own code.
    row: dict[Any, Any] = {}
    for factor, coder in encoder.coders.items():
        if isinstance(coder, Levels):
            yield coder.reference is None or coder.reference in range(len(coder.levels))
            row[factor] = np.zeros(1, dtype=np.intp)
        else:
            row[factor] = np.zeros((1, coder.n_values))
    assemble(encoder.runs, encoder.coders, row, 1)


def _of_trend(trend: SavedTrend | None) -> Iterator[bool]:
    if trend is not None:
        findings = trend.findings
        yield findings.n_times == len(trend.times)
        yield findings.starts.shape == findings.means.shape == findings.variances.shape
        yield findings.ranges is None or np.ndim(findings.ranges) > 0
        yield not (findings.pvalue < 0 or findings.pvalue > 1)
