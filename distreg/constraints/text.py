"""Constraints written as strings, and the list of constraints that a model is given."""

from dataclasses import dataclass
from typing import Any

from distreg.constraints.base import Constraint
from distreg.constraints.linear import linear_set
from distreg.constraints.parser import ParsedRows, parse
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.design.layout import Layout
from distreg.errors import DistregError


@dataclass(frozen=True, eq=False, repr=False)
class Text(Constraint):
    """One set of linear comparisons, such as ``"0 <= x1 <= x2"``."""

    text: str

    def _parse(self, layout: Layout) -> ParsedRows:
        return parse(self.text, layout.names.tolist(), layout.shared_names)

    def _doubts(self, selection: Selection) -> list[str]:
        return self._parse(selection.layout).doubts if "," in self.text else []

    def _bind(self, layout: Layout) -> tuple[Selection, Set]:
        parsed = self._parse(layout)
        region = linear_set(parsed.rows, parsed.lower, parsed.upper)
        return Selection(layout, parsed.columns), region

    def _build(self, selection: Selection) -> Set:
        raise DistregError("A constraint string has a meaning only in a model.")

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return repr(self.text)


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """Accept None, one constraint or string, or several."""
    if given is None:
        return ()
    if isinstance(given, set | frozenset | dict):
        raise DistregError("Constraints are matched to v in order, so pass them as a list.")
    lone = isinstance(given, str) or not hasattr(given, "__iter__")
    constraints = tuple(
        Text(item) if isinstance(item, str) else item for item in ([given] if lone else given)
    )
    for item in constraints:
        if isinstance(item, type) and issubclass(item, Constraint):
            raise DistregError(f"{item.__name__} is a class. Call it: {item.__name__}(...).")
        if not isinstance(item, Constraint):
            raise DistregError(
                f"{item!r} is not a constraint. Use a string such as 'x1 >= 0', an object such as "
                "NonNegative(), or Projection(function) for a set of your own."
            )
    return constraints
