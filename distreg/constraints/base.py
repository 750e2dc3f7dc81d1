"""The base of the constraints that users write, and the checks their arguments share."""

import html
from abc import ABC, abstractmethod
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from distreg.arrays import Floats, to_dense
from distreg.constraints.bregman import BregmanSet
from distreg.constraints.references import BY_HAND, new_reference
from distreg.constraints.selection import Selection, select
from distreg.constraints.sets import Set
from distreg.constraints.tunable import Tunable
from distreg.design.encoders.base import Encoder
from distreg.design.layout import Layout, Term
from distreg.errors import DistregError, InfeasibleError, list_names, suggest
from distreg.likelihood.generators import NAMED, Generator


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(ABC):
    """What is known about some coefficients: the base class of every constraint.

    A constraint is immutable and belongs to no model, so one can serve many.
    """

    divergence: Any = field(default="euclidean", kw_only=True)
    # Whether it puts effects in an order, and whether it bends them.
    _orders: ClassVar[bool] = False
    _bends: ClassVar[bool] = False
    # Whether it means something for a smooth term, whose single coefficients do not.
    _takes_smooths: ClassVar[bool] = False
    # The arguments that a path or a cross-validation may vary.
    _tunables: ClassVar[tuple[Tunable, ...]] = ()

    @abstractmethod
    def _build(self, selection: Selection) -> Set:
        """Give the set, for the selected coefficients."""

    def _bind_in(self, layout: Layout, encoder: Encoder | None) -> tuple[Selection, Set]:
        """Bind to a model, for a constraint that needs to know how its columns were made."""
        return self._bind(layout)

    def _bind(self, layout: Layout) -> tuple[Selection, Set]:
        on = getattr(self, "on", None)
        selection = select(on, layout)
        if not self._takes_smooths:
            selection = selection.without_smooths(named=on is not None)
        return selection, self._measured(selection)

    def _measured(self, selection: Selection, region: Set | None = None) -> Set:
        region = region or self._build(selection)
        generator = NAMED[self.divergence] if isinstance(self.divergence, str) else self.divergence
        if generator is None:
            return region
        layout, columns = selection.layout, selection.columns
        return BregmanSet(region, generator._matched(len(columns), lambda: layout.names[columns]))

    def _doubts(self, selection: Selection) -> list[str]:
        """Give warnings that the constraint may hold for something other than what was meant."""
        given = (getattr(self, item.name) for item in fields(self))
        labels = [each for each in given if isinstance(each, pd.Series)]
        found = (
            new_reference(each, term, selection.layout)
            for each in labels
            for term in selection.layout.terms
        )
        return [f"In {self!r}: {each}" for each in dict.fromkeys(found) if each]

    @property
    def _shapes(self) -> bool:
        """Whether it puts effects in an order, or bends them."""
        return self._orders or self._bends

    def _store(self, **values: Any) -> None:
        """Keep checked copies of the arguments, out of reach of later changes by the caller."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __post_init__(self) -> None:
        named = isinstance(self.divergence, str) and self.divergence in NAMED
        if not (named or isinstance(self.divergence, Generator)):
            raise DistregError(
                f"There is no divergence {self.divergence!r}. {suggest(self.divergence, NAMED)} "
                "Mahalanobis(Q) and Bregman(...) work too."
            )
        on = getattr(self, "on", None)
        if np.iterable(on) and not isinstance(on, str | set | frozenset | range):
            self._store(on=on.tolist() if hasattr(on, "tolist") else list(on))

    def project(self, values: ArrayLike) -> Floats:
        """Find the nearest point of the set, under the constraint's divergence.

        Parameters
        ----------
        values : array_like
            The constrained coefficients alone, in order; ``on`` is not consulted.

        Returns
        -------
        numpy.ndarray
            A nearest point, in the shape of `values`.
        """
        point = numbers(values, "values")
        size = point.size
        shape = (point.shape[0], point.shape[1]) if point.ndim == 2 else None
        term = Term("values", "matrix" if shape else "numeric", 0, size, shape=shape)
        layout = Layout(pd.Index([f"x{index + 1}" for index in range(size)]), (term,))
        region = self._measured(Selection(layout, term.columns, (term,)))
        return region.project(point.ravel()).reshape(point.shape)

    def __repr__(self) -> str:
        shown = []
        for item in sorted(fields(self), key=lambda item: bool(item.kw_only)):
            text = _brief(getattr(self, item.name))
            if item.default is MISSING:
                shown.append(text)
            elif text != _brief(item.default):
                shown.append(f"{item.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        if value.size > 8:
            return f"<{' x '.join(map(str, value.shape))} array>"
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [_brief(item) for item in value[:6]] + (["..."] if len(value) > 6 else [])
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(items))
    if isinstance(value, float):
        return f"{value:.10g}"
    return getattr(value, "__name__", None) or repr(value)


def bind(
    constraint: Constraint, layout: Layout, encoder: Encoder | None = None
) -> tuple[Selection, Set]:
    """Give the coefficients that a constraint acts on in a model, and its set."""
    try:
        return constraint._bind_in(layout, encoder)
    except DistregError as error:
        raise type(error)(f"In the constraint {repr(constraint)[:120]}: {error}") from None


def numbers(values: Any, name: str, *, infinite: bool = False) -> Floats:
    """Copy an argument to a read-only array of floats."""
    try:
        array = np.array(to_dense(values), dtype=float)
    except (TypeError, ValueError):
        raise DistregError(f"{name} must be a number or numbers, not {values!r}.") from None
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        remedy = (
            "Give numbers; for an unlimited one use inf." if infinite else "Give finite numbers."
        )
        raise DistregError(
            f"{name} has a missing{'' if infinite else ' or infinite'} value. {remedy}"
        )
    array.flags.writeable = False
    return array


def labelled(values: Any, name: str, *, infinite: bool = False) -> Any:
    """Copy an argument as `numbers` does, but keep the names on a Series or a dict."""
    if isinstance(values, dict):
        values = pd.Series(values, name=BY_HAND)
    array = numbers(values, name, infinite=infinite)
    if isinstance(values, pd.Series) and values.index.inferred_type == "string":
        return pd.Series(array, index=values.index, name=values.name)
    return array


def number(value: Any, name: str) -> float:
    """Check that an argument is one finite number."""
    array = numbers(value, name)
    if array.size != 1:
        raise DistregError(f"{name} must be one number, not {array.size}.")
    return float(array.item())


def whole_number(value: Any, name: str, minimum: int = 0, limit: float = np.inf) -> int:
    """Check that an argument is a count."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if isinstance(value, bool) or not is_number or not minimum <= value < np.inf or value % 1:
        raise DistregError(f"{name} must be a whole number, {minimum} or more, not {value!r}.")
    if value > limit:
        raise DistregError(f"{name} is over the limit of {limit:,}. Lower it.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Check that an argument is True or False, since any text would count as True."""
    if not isinstance(value, bool | np.bool_):
        raise DistregError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_each(values: Any, selection: Selection, name: str, default: float | None = None) -> Floats:
    """Give one number for each selected coefficient, from a scalar, a vector or named values.

    With a `default`, named values may leave some coefficients out.
    """
    if isinstance(values, pd.Series):
        names = selection.layout.names[selection.columns]
        if default is not None and values.index.is_unique and values.index.isin(names).all():
            values = values.reindex(names, fill_value=default)
        if sorted(values.index) != sorted(names):
            raise DistregError(
                f"{name} is labelled {list_names(values.index)}, but the coefficients are "
                f"{list_names(names)}. Make the labels match, or choose others with on=."
            )
        return values[names].to_numpy()
    if values.ndim and values.size != len(selection):
        raise DistregError(
            f"{name} has {values.size} value(s) for {describe(selection)}. Give one each, or "
            "choose the coefficients with on=."
        )
    return np.broadcast_to(values.ravel(), len(selection))


def describe(selection: Selection) -> str:
    """Count and name the selected coefficients, for an error message."""
    names = selection.layout.names[selection.columns]
    return f"{len(names):,} coefficient(s): {list_names(names, 5)}"


def check_interval(lower: Floats, upper: Floats) -> None:
    """Raise an InfeasibleError if no number lies between a pair of bounds."""
    lower, upper = np.broadcast_arrays(np.atleast_1d(lower), upper)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        first = empty.argmax()
        raise InfeasibleError(
            f"No value lies between the lower bound {lower[first]:g} and the upper bound "
            f"{upper[first]:g}. Swap or correct them."
        )
