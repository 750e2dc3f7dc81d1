"""What a row has besides its predictors: response, weights, offset and exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask
from distreg.design.matrices.base import Design
from distreg.design.sample import Sample
from distreg.design.tables.levels import Labels, Levels
from distreg.design.tables.table import Table, as_numbers, is_numeric
from distreg.errors import DistregError, list_names

_WEIGHTS = ("freq_weights", "var_weights")


@dataclass(frozen=True, eq=False)
class Options:
    """How to read the rows. `extras` holds the weights, offset and exposure that were given."""

    extras: dict[str, Any]
    missing: str
    categorical_response: bool

    @classmethod
    def of(cls, missing: str, categorical_response: bool, **extras: Any) -> "Options":
        """Check the user's options."""
        if missing not in ("drop", "raise"):
            raise DistregError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        given = {role: source for role, source in extras.items() if source is not None}
        return cls(given, missing, categorical_response)

    @property
    def columns(self) -> list[str]:
        """The extras that were given by column name."""
        return [source for source in self.extras.values() if isinstance(source, str)]

    @property
    def shifts(self) -> dict[str, str | None]:
        """The column of the offset and of the exposure, if given; None for an array."""
        return {
            role: source if isinstance(source, str) else None
            for role, source in self.extras.items()
            if role not in _WEIGHTS
        }


def label(role: str, source: Any) -> str:
    """Name weights, an offset or an exposure as the user knows them: by the column, if any."""
    name = source if isinstance(source, str) else getattr(source, "name", None)
    return name if isinstance(name, str) and name else role


def read_extra(table: Table, role: str, source: Any) -> Floats:
    """Read weights, an offset or an exposure from a column's name or an array."""
    named = isinstance(source, str)
    values = as_numbers(
        table[source] if named else table.conform(source, role), label(role, source)
    )
    if values.size != len(table):
        raise DistregError(f"{role} must have one number for each row, not shape {values.shape}.")
    return values.reshape(-1)


def refuse(bad: Mask, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise a DistregError that points at the first bad row, if there is one."""
    if bad.any():
        count, first = int(bad.sum()), index[int(bad.argmax())]
        where = f"row {first}" if count == 1 else f"{count:,} rows, the first being row {first}"
        raise DistregError(f"{problem} in {where}. {remedy}")


def refuse_infinite(bad: Mask, index: pd.Index, name: str) -> None:
    """Raise a DistregError if any row is marked as having an infinite value."""
    refuse(bad, index, f"{name!r} is infinite", "Correct such values, or set them to NaN.")


def total_offset(
    extras: Mapping[str, Floats], sources: Mapping[str, Any], rows: Mask, index: pd.Index
) -> Floats | None:
    """Add the offset and the log of the exposure. Outside `rows`, bad values become NaN."""
    offset, exposure = extras.get("offset"), extras.get("exposure")
    if offset is not None:
        refuse_infinite(np.isinf(offset) & rows, index, label("offset", sources["offset"]))
    if exposure is not None:
        name = label("exposure", sources["exposure"])
        refuse_infinite(np.isinf(exposure) & rows, index, name)
        subject = "It" if name == "exposure" else repr(name)
        remedy = f"{subject} must be positive, since its log is the offset; remove those rows."
        refuse((exposure <= 0) & rows, index, "The exposure is zero or negative", remedy)
        with np.errstate(divide="ignore", invalid="ignore"):
            offset = np.log(exposure) if offset is None else offset + np.log(exposure)
    return None if offset is None else np.where(np.isfinite(offset), offset, np.nan)


def no_rows(n_rows: int, gaps: Mapping[str, int]) -> DistregError:
    """Word the error for data in which no row counts."""
    worst = sorted((name for name in gaps if gaps[name]), key=lambda name: -gaps[name])
    if not n_rows:
        return DistregError("The data have no rows.")
    if not worst:
        return DistregError("No rows are left to fit: every row has zero weight or zero trials.")
    if empty := [name for name in worst if gaps[name] == n_rows]:
        return DistregError(
            f"No rows are left to fit: {empty[0]!r} lacks {n_rows:,} values of {n_rows:,}, so "
            "it is empty. Check how it was read, or leave it out of the model."
        )
    return DistregError(
        f"No rows are left to fit: each of the {n_rows:,} has a missing value or zero weight. "
        f"Values are missing in {list_names(worst)}; {worst[0]!r} lacks {gaps[worst[0]]:,}."
    )


class Outcomes:
    """The response and the extras of every row of a table.

    Attributes
    ----------
    gaps
        For each input, the rows in which it is missing.
    weighted
        The rows of positive weight.
    classes
        The response, if it is categorical.
    """

    def __init__(self, table: Table, responses: Mapping[str, Any], options: Options) -> None:
        self.index, self._options = table.index, options
        self.name = " + ".join(responses)
        self._extras = {
            role: read_extra(table, role, source) for role, source in options.extras.items()
        }
        self.classes: Labels | None = None
        self._counts: list[Floats] = []
        self._read_response(responses)
        self.gaps = {
            source if isinstance(source, str) else role: np.isnan(self._extras[role])
            for role, source in options.extras.items()
        }
        self.weighted = np.ones(len(table), dtype=bool)
        for role in self._extras.keys() & _WEIGHTS:
            weights, name = self._extras[role], label(role, options.extras[role])
            refuse_infinite(np.isinf(weights), self.index, name)
            remedy = f"{'Weights' if name == role else repr(name)} must be zero or more."
            refuse(weights < 0, self.index, f"{role} is negative", remedy)
            self.weighted &= weights > 0
        if self.classes is not None:
            self.gaps[self.name] = self.classes.codes < 0
            return
        self.gaps[self.name] = np.logical_or.reduce([np.isnan(part) for part in self._counts])
        if len(self._counts) == 2:
            negative = (self._counts[0] < 0) | (self._counts[1] < 0)
            remedy = "The two must be the numbers of successes and of failures."
            refuse(negative, self.index, f"The response {self.name!r} has a negative count", remedy)
            self.weighted &= self._counts[0] + self._counts[1] > 0

    @property
    def repeats(self) -> Floats | float:
        """Each row's frequency weight, rounded up to a whole number of copies."""
        return np.ceil(self._extras.get("freq_weights", 1.0))

    def complete(self, predictor_gaps: Mapping[str, Mask]) -> Mask:
        """Mark the rows that lack nothing, or raise if gaps are not allowed."""
        lacking = np.zeros(len(self.index), dtype=bool)
        for name, gaps in (*self.gaps.items(), *predictor_gaps.items()):
            if self._options.missing == "raise":
                remedy = "Fill it in, or pass missing='drop' to leave such rows out."
                refuse(gaps, self.index, f"{name!r} is missing", remedy)
            lacking |= gaps
        return ~lacking

    def sample(
        self, design: Design, complete: Mask, encoded: Mask, classes: Levels | None
    ) -> Sample:
        """Join the complete rows to their design. `encoded` is False where that is a stand-in."""
        sources = self._options.extras
        offset = total_offset(self._extras, sources, complete & self.weighted, self.index)
        trials = None
        if classes is not None and self.classes is not None:
            codes = classes.locate(self.classes)
            response, encoded = np.maximum(codes, 0).astype(float), encoded & (codes >= 0)
        else:
            for part in self._counts:
                refuse_infinite(np.isinf(part) & complete, self.index, self.name)
            response = self._counts[0]
            if len(self._counts) == 2:
                trials = response + self._counts[1]
                counted = complete & (trials > 0)
                response = np.divide(response, trials, out=np.zeros(len(trials)), where=counted)
        if (complete & ~encoded).any():
            offset = np.where(encoded, 0.0 if offset is None else offset, np.nan)
        arrays = {"response": response, "offset": offset, "trials": trials}
        arrays |= {role: self._extras.get(role) for role in (*_WEIGHTS, "exposure")}
        # Indexing copies, so a later change to the caller's data does not reach the model.
        taken: dict[str, Any] = {k: v[complete] for k, v in arrays.items() if v is not None}
        return Sample(design, index=self.index if complete.all() else self.index[complete], **taken)

    def _read_response(self, responses: Mapping[str, Any]) -> None:
        for name, values in responses.items():
            if not isinstance(values, Labels) and values.ndim == 2 and values.shape[1] == 1:
                values = values[:, 0]
            numeric = not isinstance(values, Labels) and is_numeric(values)
            if len(responses) == 1 and (self._options.categorical_response or not numeric):
                self._read_classes(values)
            elif isinstance(values, Labels) or values.ndim > 2:
                raise DistregError(f"The response {name!r} must be a column of numbers.")
            else:
                numbers = as_numbers(values, name)
                self._counts.extend([numbers] if numbers.ndim == 1 else numbers.T)
        if self.classes is None and len(self._counts) not in (1, 2):
            raise DistregError(
                f"The response {self.name!r} has {len(self._counts)} columns. Give one, or two "
                "for successes and failures."
            )

    def _read_classes(self, values: Any) -> None:
        self.classes = values if isinstance(values, Labels) else Labels.of(values, self.name)
        if not self._options.categorical_response:
            self.classes.refuse_numbers_as_text(self.name, may_be_factor=False)
        self.classes = self.classes.as_factor()
