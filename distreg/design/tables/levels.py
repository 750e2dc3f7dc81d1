"""Factors: which levels there are, in what order, and how they are coded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.design.layout import Effects
from distreg.design.memory import require_memory
from distreg.design.tables import packed, text
from distreg.design.tables.contrasts import Sum, position_of
from distreg.design.tables.table import as_column, quote
from distreg.design.tables.times import (
    ISO,
    elapsed,
    format_times,
    last_known,
    read_times,
    undo_rounding,
)
from distreg.errors import DistregError, list_names, suggest


@dataclass(frozen=True, eq=False)
class Labels:
    """A column that is a factor, as each row's position among its distinct values.

    Attributes
    ----------
    codes
        -1 marks a gap.
    listed
        The levels of a Categorical or of ``C(x, levels=...)``, in their order.
    ordered
        Whether that order was declared to mean something.
    kind
        ``"text"`` is a factor only because it is not numbers.
    """

    codes: Indices
    distinct: pd.Index
    kind: Literal["text", "factor", "steps"]
    listed: pd.Index | None = None
    ordered: bool = False
    contrasts: Any = None
    spans_intercept: bool = True

    @classmethod
    def of(cls, values: Any, name: str) -> "Labels":
        """Find the distinct values of a column."""
        column = as_column(values, name)
        if column.ndim != 1:
            raise DistregError(f"{name!r} must have one value for each row to be a factor.")
        if isinstance(column, pd.Categorical):
            listed = _plain(column.categories)
            return cls(column.codes, listed, "factor", listed, bool(column.ordered))
        codes, distinct = _sorted_out(column) if _is_scores(column) else pd.factorize(column)
        distinct = _plain(distinct)
        return cls(codes, distinct, "text" if distinct.dtype == object else "factor")

    def as_factor(self) -> "Labels":
        """Mark the column as meant to be a factor, whatever its values look like."""
        return replace(self, kind="factor")

    def refuse_numbers_as_text(self, name: str, *, may_be_factor: bool = True) -> None:
        """Raise a DistregError if this is text that was probably meant as numbers."""
        if self.kind == "text":
            text.refuse_numbers(name, self.distinct, f"C({quote(name)})" if may_be_factor else "")

    def present(self, rows: Mask) -> "Labels":
        """Keep the distinct values of some complete rows, and nothing row-sized."""
        seen = np.zeros(len(self.distinct), dtype=bool)
        seen[self.codes if rows.all() else self.codes[rows]] = True
        distinct = self.distinct if seen.all() else self.distinct[seen]
        return replace(self, codes=np.empty(0, dtype=np.intp), distinct=distinct)


def _is_scores(column: Any) -> bool:
    """Tell whether a long column holds numbers that are mostly distinct and out of order."""
    if not (isinstance(column, np.ndarray) and column.dtype == np.float64 and len(column) > 10_000):
        return False
    first = column[:1000]
    return len(np.unique(first)) > 990 and bool(np.any(first[1:] < first[:-1]))


def _sorted_out(column: Floats) -> tuple[Indices, Floats]:
    """Factorise by one sort, which spares hashing the values and then sorting and finding them."""
    distinct, codes = np.unique(column, return_inverse=True)
    if np.isnan(distinct[-1]):
        distinct, codes = distinct[:-1], np.where(codes == len(distinct) - 1, -1, codes)
    return codes, distinct


def factor(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Labels:
    """Mark a column as a factor: ``C`` in a formula."""
    labels = data if isinstance(data, Labels) else Labels.of(data, "C(...)")
    if levels is not None:
        listed = _plain(as_column(list(levels), "levels"))
        if not listed.is_unique:
            raise DistregError(f"levels= names {listed[listed.duplicated()][0]!r} twice.")
        labels = replace(labels, listed=listed, ordered=True)
    return replace(labels, kind="factor", contrasts=contrasts, spans_intercept=spans_intercept)


def steps(times: Any) -> Labels:
    """Mark a column as times, each with a level of its own: ``steps`` in a formula."""
    return replace(Labels.of(times, "steps(...)"), kind="steps", listed=None, ordered=False)


@dataclass(frozen=True, eq=False)
class Levels:
    """What the data fixed about a factor.

    Attributes
    ----------
    levels
        In the order of the columns.
    declared
        Whether the user gave that order as the levels' natural one.
    reference
        The level that treatment coding leaves out; None under any other `contrast`.
    fields
        What stands in brackets in the name of each column of `contrast`.
    spelling
        How text dates were read.
    open
        Whether a new level is allowed, as a bucket of ``hashed`` is. It has no effect.
    seen
        Marks the `levels` among those that were declared in order, if some had no rows.
    """

    NOT_SAVED: ClassVar = ("open",)

    name: str
    levels: pd.Index
    is_steps: bool = False
    declared: bool = False
    spans_intercept: bool = True
    reference: int | None = 0
    contrast: Floats | None = None
    fields: tuple[str, ...] = ()
    always_contrast: bool = False
    spelling: str | None = None
    open: bool = False
    seen: Mask | None = None

    @classmethod
    def fit(cls, name: str, variable: str, parts: Sequence[Labels]) -> "Levels":
        """Agree on the levels that are present in any part of the data."""
        first = parts[0]
        found = first.distinct
        if len(parts) > 1:
            found = _plain(found.append([part.distinct for part in parts[1:]])).unique()
        if first.kind == "steps":
            times, spelling = read_times(found, variable or name)
            if times.dtype.kind == "f" and np.isinf(times).any():
                raise DistregError(f"{name} has an infinite time. Remove those rows.")
            times = times.sort_values()
            distinct = np.append(True, times.array[1:] != times.array[:-1])
            return cls(name, times[distinct], is_steps=True, spelling=spelling)
        if first.kind == "text":
            text.check_implied_factor(name, found, is_column=name == variable)
        listed = _agreed_listing(name, parts)
        levels = found.sort_values() if listed is None else _in_listed_order(name, found, listed)
        text.warn_of_near_twins(name, levels)
        fitted = cls(name, levels, declared=first.ordered, spans_intercept=first.spans_intercept)
        if first.ordered and listed is not None and len(levels) < len(listed):
            seen = np.isin(np.arange(len(listed)), _match(listed, found))
            fitted = replace(fitted, seen=seen)
        return fitted if first.contrasts is None else fitted._with(first.contrasts, listed)

    def locate(self, labels: Labels, variable: str = "") -> Indices:
        """Give each row's level number; -1 for a gap or an unknown level."""
        used = labels.distinct
        if used.empty:
            return np.full(len(labels.codes), -1)
        if self.is_steps:
            spelling = self.spelling or (ISO if self.levels.dtype.kind == "M" else None)
            times = read_times(used, variable or self.name, spelling)[0]
            positions = last_known(self.levels, times, self.name)
        else:
            if used.dtype == object and isinstance(self.levels, pd.DatetimeIndex):
                # pandas would guess at day and month.
                used = read_times(used, variable or self.name, ISO)[0]
            positions = _match(self.levels, used)
            positions[(positions < 0) & self.open] = len(self.levels)
        return np.append(positions, -1).take(labels.codes)

    def unknown(self, labels: Labels, rows: Mask) -> DistregError:
        """Word the error for rows whose level was not in the fit."""
        unseen = labels.present(rows).distinct
        advice = suggest(unseen[0], self.levels[:5000])
        if (unseen.dtype == object) != (self.levels.dtype == object):
            advice = f"Its levels have type {self.levels.inferred_type}; convert the new values."
        return DistregError(
            f"{self.name} has the level {list_names(unseen)}, which was not in the data that the "
            f"model was fitted to. {advice}"
        )

    def width(self, reduced: bool) -> int:
        """Count the columns."""
        if self.contrast is not None and (reduced or self.always_contrast):
            return self.contrast.shape[1]
        return len(self.levels) - reduced

    def coding(self, reduced: bool) -> sparse.csr_array:
        """Give the row of the design for each level, and if `open` one more for new levels."""
        if self.open:
            closed = replace(self, open=False).coding(reduced)
            return sparse.vstack([closed, sparse.csr_array((1, closed.shape[1]))], format="csr")
        if self.contrast is not None and (reduced or self.always_contrast):
            return sparse.csr_array(self.contrast)
        return identity_without(len(self.levels), self.reference if reduced else None)

    def column_names(self, reduced: bool) -> list[str]:
        """Name the columns."""
        if self.contrast is not None and (reduced or self.always_contrast):
            return [f"{self.name}[{field}]" for field in self.fields]
        labels = format_times(self.levels) if self.is_steps else self.levels.tolist()
        if reduced:
            del labels[self.reference or 0]
        start = f"{self.name}[T." if reduced else f"{self.name}["
        return [f"{start}{label}]" for label in labels]

    def effects(self, reduced: bool) -> Effects:
        """Give the level effects in their natural order."""
        matrix, labels = replace(self, open=False).coding(reduced), self.levels
        positions = 1.0 * (np.arange(len(labels)) if self.seen is None else self.seen.nonzero()[0])
        if labels.dtype == object:
            return Effects(matrix, labels, positions, self.declared, seen=self.seen)
        if not self.declared and not labels.is_monotonic_increasing:
            order = labels.argsort()
            matrix, labels = matrix[order], labels[order]
        times = packed.as_dates(labels, packed.PACKED) if self.is_steps else labels
        places = elapsed(times.mid if isinstance(times, pd.IntervalIndex) else times)
        for signed in (places, -places):
            if np.isfinite(signed).all() and (np.diff(signed) > 0).all():
                return Effects(matrix, labels, signed, True, seen=self.seen)
        return Effects(matrix, labels, positions, True, seen=self.seen)

    def _position(self, level: Any) -> int:
        found = int(_match(self.levels, _plain(as_column([level], self.name)))[0])
        return found if found >= 0 else position_of(level, self.levels.tolist(), self.name)

    def _with(self, contrasts: Any, listed: pd.Index | None) -> "Levels":
        """Fix a formulaic contrast as plain numbers."""
        levels = self.levels.tolist()
        try:
            contrasts = contrasts() if isinstance(contrasts, type) else contrasts
            if not isinstance(contrasts, Contrasts):
                contrasts = CustomContrasts(contrasts)
            if isinstance(contrasts, TreatmentContrasts):
                base = contrasts.get_drop_field(levels, reduced_rank=False)
                return replace(self, reference=self._position(base))
            require_memory(
                24 * len(levels) ** 2, f"A contrast of {len(levels):,} levels", "Use the default."
            )
            custom = isinstance(contrasts, CustomContrasts)
            matrix = np.zeros((1, 0))
            if custom:
                matrix = np.asarray(contrasts.contrasts, dtype=float)
                if listed is not None and len(matrix) == len(listed):
                    matrix = matrix[listed.get_indexer(self.levels)]
                if matrix.ndim != 2 or len(matrix) != len(levels):
                    raise ValueError(f"it needs a row for each of the {len(levels)} levels.")
            elif len(levels) > 1:
                matrix = np.asarray(contrasts.get_coding_matrix(levels), dtype=float)
            form = contrasts.get_factor_format(levels)
            names = contrasts.get_coding_column_names(levels)
            if isinstance(contrasts, Sum) and contrasts.omit is not None:
                matrix, names = contrasts.coding(levels, self._position(contrasts.omit))
        except (TypeError, ValueError) as error:
            raise DistregError(f"The contrast of {self.name} cannot be used: {error}") from error
        fields = tuple(form.format(name="", field=field)[1:-1] for field in names)
        return replace(self, reference=None, contrast=matrix, fields=fields, always_contrast=custom)


def identity_without(size: int, dropped: int | None) -> sparse.csr_array:
    """Give the identity matrix, less one column if `dropped` is given."""
    width, starts = size - (dropped is not None), np.arange(size + 1)
    if dropped is not None:
        starts[dropped + 1 :] -= 1
    return sparse.csr_array((np.ones(width), np.arange(width), starts), shape=(size, width))


def _plain(values: Any) -> pd.Index:
    """Give distinct values in one type for each kind, whatever their width or storage."""
    column = as_column(values, "levels")
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        column = column.astype(str).astype(float)  # 0.1 stays 0.1
    elif column.dtype.kind in "iu" and column.dtype.itemsize < 8:
        column = column.astype(np.int64)
    words = column.dtype == object or isinstance(column.dtype, pd.StringDtype)
    return pd.Index(column, dtype=object if words else None)


def _match(levels: pd.Index, values: pd.Index) -> Indices:
    if levels.equals(values):
        return np.arange(len(levels))
    if {levels.dtype.kind, values.dtype.kind} in ({"b", "i"}, {"b", "f"}):
        levels, values = levels.astype(float), values.astype(float)
    if isinstance(levels, pd.IntervalIndex):
        levels, values = levels.astype(object), values.astype(object)
    return levels.get_indexer(undo_rounding(levels, values))


def _agreed_listing(name: str, parts: Sequence[Labels]) -> pd.Index | None:
    listings = [part.listed for part in parts if part.listed is not None]
    longest = max(listings, key=len, default=None)
    if longest is None or all(listing.equals(longest) for listing in listings):
        return longest
    if not parts[0].ordered:
        return None
    if all(longest[longest.isin(listing)].equals(listing) for listing in listings):
        return longest
    raise DistregError(
        f"The partitions order the levels of {name} differently. Declare one order with "
        "C(x, levels=[...])."
    )


def _in_listed_order(name: str, found: pd.Index, listed: pd.Index) -> pd.Index:
    positions = _match(listed, found)
    if (positions < 0).any():
        raise DistregError(
            f"{name} has the value {found[positions < 0].tolist()[0]!r}, which is not among its "
            "declared levels. Add it to them, or remove those rows."
        )
    if listed.dtype == object:
        return found[np.argsort(positions)]
    return listed[np.sort(positions)]
