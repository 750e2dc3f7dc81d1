"""What orders and shapes share: on a variable, they hold through every term that uses it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distreg.constraints.base import Constraint
from distreg.constraints.intersection import intersection
from distreg.constraints.selection import Selection, select
from distreg.constraints.sets import Set
from distreg.design.encoders.base import Encoder
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.slices import slices_along, smoothed_variables
from distreg.design.layout import Layout, Term
from distreg.design.tables.levels import Levels
from distreg.errors import DistregError, list_names


@dataclass(frozen=True, eq=False, repr=False)
class Shape(Constraint):
    """A constraint on effects in sequence. `_build` gives its set for one sequence."""

    where: Any = field(default=None, kw_only=True)
    _takes_smooths = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.where is None:
            return
        if not isinstance(self.where, Mapping):
            raise DistregError(f"where must be a dict such as {{'g': 'b'}}, not {self.where!r}.")
        where = {
            key: list(given) if np.iterable(given) and not isinstance(given, str) else given
            for key, given in self.where.items()
        }
        if empty := [key for key, given in where.items() if isinstance(given, list) and not given]:
            raise DistregError(f"where= gives no value of {empty[0]!r}. List at least one.")
        self._store(where=where)

    def _bind_in(self, layout: Layout, encoder: Encoder | None) -> tuple[Selection, Set]:
        on, blocks = layout.locate(getattr(self, "on", None))
        name = None
        if isinstance(encoder, FormulaEncoder) and len(blocks) == 1:
            name = _variable(on, layout.predictors, encoder, limited=bool(self.where))
        if name is None:
            if self.where:
                raise DistregError(
                    "where= limits a shape on a variable of a formula. Name the variable in on=."
                )
            return self._bind(layout)
        assert isinstance(encoder, FormulaEncoder)
        where = {k: v if isinstance(v, list) else [v] for k, v in (self.where or {}).items()}
        slices = slices_along(encoder, name, where, bends=self._bends)
        columns = slices.columns + blocks[0].start
        groups = [
            [
                Selection(layout, columns, (term,), by_variable=True)
                for effects in group
                for term in [Term(name, slices.kind, 0, len(columns), (name,), effects)]
            ]
            for group in slices.groups
        ]
        region = intersection([self._build_mixtures(group) for group in groups])
        return groups[0][0], self._measured(groups[0][0], region)

    def _build_mixtures(self, slices: list[Selection]) -> Set:
        """Give a set in which every mixture of some sequences has the shape."""
        regions = [self._build(each) for each in slices]
        if len(regions) > 1 and not regions[0].convex:
            raise DistregError(
                "Its jumps cannot be counted at every value of a number that it interacts with. "
                "Choose values with where=, or make that number a factor."
            )
        return intersection(regions)

    def _doubts(self, selection: Selection) -> list[str]:
        term, terms = selection.term, selection.layout.terms
        if term is None or term.effects is None:
            return []
        found, argument, variable = [], selection.argument, " or ".join(term.variables)
        turns = argument and (not argument.direction or (self._bends and argument.bent))
        if argument and turns and self._shapes:
            keep = "" if term.name == variable else f" To keep this, pass on={term.name!r}."
            found.append(
                f"{self!r} holds along {argument.text}, which is not the same shape along "
                f"{variable}. For that, use the variable itself in the term.{keep}"
            )
        crossed = [each.name for each in terms if _crosses(each, term)]
        if crossed and term in terms:
            found.append(
                f"{self!r} holds for the main effect alone, and not once {list_names(crossed)} is "
                f"added to it. For a shape in every group pass on={variable!r}, and to choose "
                "groups add where=."
            )
        return found


def _crosses(term: Term, main: Term) -> bool:
    return term.kind in ("interaction", "smooth") and f":{main.name}:" in f":{term.name}:"


def _variable(on: Any, layout: Layout, encoder: FormulaEncoder, *, limited: bool) -> str | None:
    """Give the column that ``on=`` names, unless one term's own effects say all there is of it."""
    name = on.strip("` ") if isinstance(on, str) else None
    terms = [term for term in layout.terms if name in term.variables]
    if not terms:
        term = select(on, layout).term if layout.in_smooths.any() else None
        if term is None or term.kind != "smooth":
            return None
        if len(names := smoothed_variables(encoder, term.name)) != 1:
            raise DistregError(
                f"{term.name} is a function of {list_names(names)}. Name the one that is meant."
            )
        return names[0]
    factors = (factor for factor, coder in encoder.coders.items() if isinstance(coder, Levels))
    labelled = any(name in encoder.scope.compile(factor).columns for factor in factors)
    alone = len(terms) == 1 and (terms[0].effects is not None or terms[0].name == name)
    is_number = name in encoder.ranges or name in encoder.times
    return name if (labelled or is_number) and (limited or not alone) else None
