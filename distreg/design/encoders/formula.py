"""Encode any table as a fitted formula encoded its data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from distreg.arrays import Mask
from distreg.design.encoders.absorbed import AbsorbedTerm
from distreg.design.encoders.base import Builder, Encoder
from distreg.design.formulas.assembly import (
    Coder,
    Run,
    assemble,
    make_layout,
    plan_runs,
    side_by_side,
)
from distreg.design.formulas.calendar import holds_times
from distreg.design.formulas.expression import Expression, Scope
from distreg.design.formulas.functions import FORMER
from distreg.design.formulas.knots import Margin
from distreg.design.formulas.operands import like_fitted
from distreg.design.formulas.parser import FormulaFactor, Product, factors_of
from distreg.design.formulas.smooths import Smooth
from distreg.design.formulas.syntax import names_in
from distreg.design.formulas.transforms import State
from distreg.design.formulas.values import Columns, SmoothColumns, Value, input_gaps, read_value
from distreg.design.layout import Argument, Layout
from distreg.design.matrices.base import Design
from distreg.design.matrices.blocks import Indicators
from distreg.design.packing import Unstorable, in_zone, n_values, pack
from distreg.design.tables.levels import Levels
from distreg.design.tables.outcomes import refuse, refuse_infinite
from distreg.design.tables.packed import PACKED
from distreg.design.tables.table import Table, as_column, as_numbers, is_dask
from distreg.design.tables.times import read_times
from distreg.errors import DistregError, warn

TimeRange = tuple[float, float, str, str | float | None]

# A variable with more values than this may be data rather than a constant.
_FEW_VALUES = 20


@dataclass(frozen=True, eq=False)
class FormulaEncoder(Encoder):
    """The right-hand side of a formula, with all that was fitted to the data.

    Attributes
    ----------
    states
        Each transform's fitted state, by the text of its call.
    ranges
        The least and greatest value of each numeric factor, and of each column that one reads.
    pooling
        The factors whose value in one row depends on the other rows.
    arguments
        For a curve or a factor of a computed argument, how that moves with its variable.
    kinds
        For each numeric column that code reads, its kind in NumPy's terms: "i", "f" or "b". None
        in a model that was saved before these were kept.
    binary
        Those of them that held just 0 and 1.
    times
        For each column of times that is read as a number: its least and greatest value in days,
        "M" for dates or "m" for durations, and its time zone if it has one.
    """

    NOT_SAVED: ClassVar = ("arguments", "kinds", "binary", "absorbed", "times")

    terms: tuple[Product, ...]
    scope: Scope
    states: dict[str, State]
    coders: dict[FormulaFactor, Coder]
    ranges: dict[str, tuple[float, float]]
    shifts: dict[str, str | None]
    pooling: tuple[str, ...] = ()
    arguments: dict[FormulaFactor, Argument] = field(default_factory=dict)
    kinds: dict[str, str] | None = None
    binary: tuple[str, ...] = ()
    absorbed: tuple[AbsorbedTerm, ...] = ()
    times: dict[str, TimeRange] = field(default_factory=dict)

    @cached_property
    def runs(self) -> list[Run]:
        """The runs of columns."""
        return plan_runs(self.terms, self.coders, has_constant=bool(self.absorbed))

    @cached_property
    def term_places(self) -> dict[FormulaFactor, list[int]]:
        """The positions of the terms that each factor enters."""
        found: dict[FormulaFactor, list[int]] = {factor: [] for factor in self.coders}
        for place, term in enumerate(self.terms):
            for factor in term.factors:
                found[factor].append(place)
        return found

    def layout(self) -> Layout:
        """Describe the columns."""
        if not (self.absorbed or (self.runs and self.runs[-1].stop)):
            raise DistregError(
                "The formula has no coefficient to fit. Add a term or the intercept."
            )
        variables = {factor: self.scope.compile(factor).columns for factor in self.coders}
        return make_layout(self.runs, self.coders, variables, self.arguments)

    def design(
        self,
        values: Mapping[FormulaFactor, Value],
        index: pd.Index,
        needed: Mask,
        kept: Mask | None,
    ) -> tuple[Design, Mask]:
        """Give the design of the rows `kept`, and mark the rows that could be encoded.

        A row that cannot be is an error if it is `needed`, and gets a stand-in if not.
        """
        encoded, usable = self._encoded({f: values[f] for f in self.coders}, index, needed, kept)
        n_rows = len(index) if kept is None else int(kept.sum())
        return assemble(self.runs, self.coders, encoded, n_rows), usable

    def _encoded(
        self,
        values: Mapping[FormulaFactor, Value],
        index: pd.Index,
        needed: Mask,
        kept: Mask | None,
    ) -> tuple[dict[FormulaFactor, Any], Mask]:
        encoded, usable = {}, np.ones(len(index), dtype=bool)
        rows = None if kept is None or kept.all() else np.flatnonzero(kept)
        for factor, value in values.items():
            columns = self.scope.compile(factor).columns
            variable = columns[0] if len(columns) == 1 else ""
            array, bad = _encode_factor(self.coders[factor], variable, value, index, needed)
            usable &= ~bad
            if rows is not None:
                array, bad = array[rows], bad[rows]
            if bad.any():
                array = array.copy()
                array[bad] = 0
            encoded[factor] = array
        return encoded, usable

    def encode_terms(
        self, terms: Sequence[Product], table: Table, fixed: Mapping[FormulaFactor, Value]
    ) -> Design:
        """Give the columns of some terms alone. The values of some factors may be `fixed`."""
        factors = dict.fromkeys(f for term in terms for f in term.factors if f not in fixed)
        encoded = self._encoded_everywhere({**self._evaluate(factors, table), **fixed}, table)
        runs = side_by_side(run for run in self.runs if run.term in terms)
        return assemble(runs, self.coders, encoded, len(table))

    def encode_factor(self, factor: FormulaFactor, table: Table) -> Any:
        """Give one factor's level codes or numbers."""
        return self._encoded_everywhere(self._evaluate([factor], table), table)[factor]

    def _encoded_everywhere(
        self, values: Mapping[FormulaFactor, Value], table: Table
    ) -> dict[FormulaFactor, Any]:
        for factor, value in values.items():
            refuse(value.gaps, table.index, f"{factor.text} is not defined", "Choose other values.")
        return self._encoded(values, table.index, np.ones(len(table), dtype=bool), None)[0]

    def _reads(self, term: AbsorbedTerm) -> list[str]:
        expressions = map(self.scope.compile, term.term.factors)
        return list(dict.fromkeys(name for each in expressions for name in each.columns))

    def to_state(self) -> dict[str, Any]:
        stored, lacking = {}, []
        for name, value in self.scope.context.items():
            try:
                pack(value)
                stored[name] = value
            except Unstorable:
                if value is not FORMER.get(name):
                    lacking.append(name)
        self._warn_of_rows(stored)
        encoder = pack(replace(self, scope=replace(self.scope, context=stored)), RECORDS)
        state = {"encoder": encoder, "needs": lacking, "kinds": self.kinds, "binary": self.binary}
        if self.absorbed:
            state["absorbed"] = pack(self.absorbed, RECORDS)
        if self.times:
            state["times"] = self.times
        if self.scope.spellings:
            state["spellings"] = self.scope.spellings
        return state

    def _warn_of_rows(self, stored: Mapping[str, Any]) -> None:
        """Warn of long variables, other than knots and levels, that would go into a file."""
        code = (factor.text for factor in self.coders if factor.is_code)
        uses = (use for text in code for use in names_in(text, self.scope.columns))
        kept = {name: stored[name] for name, role in uses if role == "value" and name in stored}
        for factor in self.coders:
            for key, _ in self.scope.compile(factor).calls:
                if key.partition("(")[0] in self.scope.seen_by(factor.text).context:
                    kept[key] = self.states[key]
        for name, value in kept.items():
            if (size := n_values(value)) > _FEW_VALUES:
                warn(
                    f"The file holds all {size:,} values of {name}, which the formula needs. If "
                    "they are private, compute the term as a column of the data, and fit again."
                )

    def _evaluate(
        self, factors: Iterable[FormulaFactor], table: Table
    ) -> dict[FormulaFactor, Value]:
        values = {}
        for name, kind in (self.kinds or {}).items():
            if name in table:
                table.add(name, like_fitted(table[name], kind))
        for name, (_, _, kind, zone) in self.times.items():
            if name in table and table[name].dtype.kind in "OU" and not holds_times(table[name]):
                spelling = self.scope.spellings.get(name)
                table.add(name, _times_from_text(table[name], name, kind, spelling, zone))
            if name in table and zone is not None and getattr(table[name].dtype, "tz", None):
                # Times count on the local clock, so the same instant must show the same time.
                utc = pd.DatetimeIndex(table[name]).tz_convert(None)
                table.add(name, as_column(in_zone(utc, zone), name))
        for factor in factors:
            if factor.text in self.pooling:
                warn(
                    f"{factor.text} depends on all the rows it is given, so it may mean something "
                    "else on new data than in the fit. Use center() or scale(), which remember."
                )
            expression = self.scope.compile(factor)
            as_labels = not isinstance(self.coders.get(factor), Columns)
            if expression.passes_gaps_on and (gaps := input_gaps(expression, table)).all():
                values[factor] = Value(gaps)  # a column of nothing but gaps has no usable type
                continue
            result = expression.evaluate(table, self.scope, self.states)
            if not as_labels and not factor.is_code and result.ndim == 1:
                result = as_numbers(result, factor.text)
            values[factor] = read_value(result, expression, table, as_labels)
        return values

    def _read(self, data: Any) -> tuple[Table, Builder]:
        if is_dask(data):
            raise DistregError(
                "New data must be in memory. For a Dask frame, use "
                "frame.map_partitions(results.predict, meta=(None, float))."
            )
        if isinstance(data, pd.Series):
            # A Series is the column that it is named after, or else one row.
            is_row = self.scope.columns <= set(map(str, data.index[: 10 * len(self.scope.columns)]))
            is_column = str(data.name) in self.scope.columns and not is_row
            data = data.to_frame() if is_column else data.to_dict()
        table = Table(data)
        return table, partial(self._build, table)

    @property
    def absorbed_columns(self) -> set[str]:
        codes = map(self.scope.compile, factors_of([each.term for each in self.absorbed]))
        return {name for each in codes if each.gives_own_levels for name in each.columns}

    def _build(self, table: Table, wanted: Mask) -> tuple[Design, Mask, tuple[Indicators, ...]]:
        factors = [*self.coders, *factors_of([each.term for each in self.absorbed])]
        values, complete = self._evaluate(factors, table), wanted.copy()
        for value in values.values():
            complete &= ~value.gaps
        absorbed = tuple(each.locate(values) for each in self.absorbed)
        return self.design(values, table.index, complete, None)[0], complete, absorbed


RECORDS: tuple[type, ...] = (FormulaEncoder, Scope, Product, FormulaFactor, Levels, Columns)
RECORDS += (SmoothColumns, Smooth, Margin, AbsorbedTerm)


def opened(coder: Coder, expression: Expression) -> Coder:
    """Let a hashed factor take buckets that no fitted row had."""
    if isinstance(coder, Levels) and expression.outer == "hashed":
        return replace(coder, open=True)
    return coder


def _encode_factor(
    coder: Coder, variable: str, value: Value, index: pd.Index, needed: Mask
) -> tuple[Any, Mask]:
    """Give a factor's level codes or numbers, and mark the rows in which they mean nothing."""
    if isinstance(coder, Levels):
        if value.labels is None:
            return np.zeros(len(index), dtype=np.intp), value.gaps
        codes = coder.locate(value.labels, variable)
        unknown = codes < 0
        if (unknown & needed).any():
            raise coder.unknown(value.labels, unknown & needed)
        return codes, unknown
    if value.columns is None or value.infinite is None:
        if needed.any():
            raise DistregError(f"{coder.name} was numeric in the fit, but is now a factor.")
        return np.zeros((len(index), coder.n_values)), ~needed
    _check_shape(coder, value.columns)
    refuse_infinite(value.infinite & needed, index, coder.name)
    if isinstance(coder, SmoothColumns) and len(coder.smooth.margins) > 1:
        lower, upper = np.array([(each.lower, each.upper) for each in coder.smooth.margins]).T
        if n_rows := np.sum(
            ((value.numbers < lower) | (value.numbers > upper))[needed].any(axis=1)
        ):
            warn(
                f"{coder.name} is outside its fitted range in {n_rows:,} of {len(index):,} rows, "
                "where the surface is held at its edge."
            )
    basis = value.basis
    if basis is not None and basis.bounds is not None and basis.outside is not None:
        span = f"{basis.bounds[0]:g} to {basis.bounds[1]:g}"
        problem, outside = f"{coder.name} is outside its range of {span}", basis.outside & needed
        if basis.strict:
            refuse(outside, index, problem, "Set lower_bound= and upper_bound= to cover it.")
        elif outside.any():
            warn(
                f"{problem} in {outside.sum():,} of {len(index):,} rows, where the curve is held "
                "at its end value. Choose extrapolation='clip', 'extend', 'na' or 'raise' in bs()."
            )
    return value.numbers, value.gaps | value.infinite


def _times_from_text(column: Any, name: str, kind: str, spelling: str | None, zone: Any) -> Any:
    """Read text in a column that held dates ("M") or durations ("m") in the fit."""
    if pd.isna(column).all():
        return column
    times = read_times(column, name, spelling)[0] if kind == "M" else None
    # An offset says nothing of the clock on which times without a zone were fitted.
    placed = zone is not None or getattr(times, "tz", None) is None
    if times is not None and placed and (holds_times(times) or spelling in PACKED):
        return as_column(times, name)
    what, remedy = ("dates", "to_datetime") if kind == "M" else ("durations", "to_timedelta")
    raise DistregError(
        f"{name!r} held {what} in the fit, but now holds text. Convert it with pd.{remedy}()."
    )


def _check_shape(fitted: Columns, found: Columns) -> None:
    if (fitted.shape, fitted.fields) != (found.shape, found.fields):
        raise DistregError(
            f"Each row of {fitted.name} had {fitted.fields or f'shape {fitted.shape}'} in the "
            f"fit, but now has {found.fields or f'shape {found.shape}'}."
        )
