"""What orders and shapes share: on a variable, they hold through every term that uses it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from distreg.constraints.base import Constraint
from distreg.constraints.intersection import intersection
from distreg.constraints.selection import Selection, compact, select
from distreg.constraints.sets import Set
from distreg.design.encoders.base import Encoder
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.frames import slots_of
from distreg.design.encoders.slices import slices_along, smoothed_arguments
from distreg.design.layout import Effects, Layout, Term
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
        if isinstance(encoder, FormulaEncoder):
            limited = bool(self.where) or (len(blocks) > 1 and not _is_slope(on, layout))
            name = _variable(on, layout.predictors, encoder, limited=limited)
        if name is None:
            if self.where:
                raise DistregError(
                    "where= limits a shape on a variable of a formula. Name the variable in on=."
                )
            return self._bind(layout)
        assert isinstance(encoder, FormulaEncoder)
        where = {k: v if isinstance(v, list) else [v] for k, v in (self.where or {}).items()}
        slices = slices_along(encoder, name, where, bends=self._bends)
        columns = np.concatenate([slices.columns + block.start for block in blocks])
        groups = [
            [
                Selection(layout, columns, (term,), by_variable=True)
                for effects in (_in_block(each, at, len(blocks)) for each in group)
                for term in [Term(name, slices.kind, 0, len(columns), (name,), effects)]
            ]
            for at in range(len(blocks))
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
        on, labels = getattr(self, "on", None), selection.layout.labels
        if self._shapes and len(selection) > 1 and labels and _is_slope(on, selection.layout):
            return [
                f"{self!r} compares the slopes of {on} from class to class. To keep this, pass "
                f"on={[f'{label}:{on}' for label in labels]}. For a sign in every class, use "
                "NonNegative or NonPositive."
            ]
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


def _is_slope(on: Any, layout: Layout) -> bool:
    """Tell whether ``on=`` is a number that enters only as itself."""
    terms = [term for term in layout.predictors.terms if on in term.variables]
    return [(term.name, term.kind) for term in terms] == [(on, "numeric")]


def _in_block(effects: Effects, at: int, count: int) -> Effects:
    """Give the effects of one class, as functions of the coefficients of all."""
    matrix = sparse.kron(sparse.eye_array(1, count, k=at), effects.matrix, format="csr")
    return effects if count == 1 else replace(effects, matrix=sparse.csr_array(matrix))


def _crosses(term: Term, main: Term) -> bool:
    return term.kind in ("interaction", "smooth") and f":{main.name}:" in f":{term.name}:"


def _variable(on: Any, layout: Layout, encoder: FormulaEncoder, *, limited: bool) -> str | None:
    """Give the column that ``on=`` names, unless one term's own effects say all there is of it."""
    name = on.strip("` ") if isinstance(on, str) else None
    terms = [term for term in layout.terms if name in term.variables]
    if not terms:
        return _smoothed(on, layout, encoder) if layout.in_smooths.any() else None
    factors = (factor for factor, coder in encoder.coders.items() if isinstance(coder, Levels))
    labelled = any(name in encoder.scope.compile(factor).columns for factor in factors)
    alone = len(terms) == 1 and (terms[0].effects is not None or terms[0].name == name)
    smoothed = any(term.kind == "smooth" for term in terms)
    is_number = name in encoder.ranges or name in encoder.times or smoothed
    return name if (labelled or is_number) and (limited or not alone) else None


def _smoothed(on: Any, layout: Layout, encoder: FormulaEncoder) -> str | None:
    """Give what a smooth is a function of, if ``on=`` names it, its term or its argument."""
    arguments, text = smoothed_arguments(encoder), compact(str(on))
    if named := next((each for each in arguments if compact(each) == text), None):
        return named
    factors = [factor for factor in encoder.coders if compact(factor.text) == text]
    if not factors and (term := select(on, layout).term) and term.kind == "smooth":
        factors = [*next(each for each in encoder.terms if each.name == term.name).factors]
    codes = [slot.code for factor in factors for slot in slots_of(encoder, factor) if slot.margin]
    names = [code.text if code.text in arguments else code.columns[0] for code in codes]
    if len(names) > 1:
        raise DistregError(
            f"The smooth is a function of {list_names(names)}. Name the one that is meant."
        )
    return names[0] if names else None
