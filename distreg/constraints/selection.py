"""Turn ``on=`` into the positions of coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Indices
from distreg.design.layout import Argument, Effects, Layout, Term
from distreg.errors import DistregError, list_names, suggest


@dataclass(frozen=True, eq=False)
class Selection:
    """The coefficients that a constraint acts on.

    `terms` are those that were picked whole, rather than coefficient by coefficient, and
    `by_variable` says that they were not picked by their own names.
    """

    layout: Layout
    columns: Indices
    terms: tuple[Term, ...] = ()
    by_variable: bool = False

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def term(self) -> Term | None:
        """The one term that is the whole selection, if there is one."""
        whole = len(self.terms) == 1 and len(self.terms[0].columns) == len(self)
        return self.terms[0] if whole else None

    @property
    def is_slope(self) -> bool:
        """Whether it is the one coefficient of a numeric term."""
        slopes = (t.start for t in self.layout.terms if t.kind == "numeric" and len(t.columns) == 1)
        return (
            len(self) == 1 and not (self.term and self.term.effects) and self.columns[0] in slopes
        )

    @property
    def shape(self) -> tuple[int, int] | None:
        """The matrix that the coefficients form row by row, if they form one by themselves.

        That is a matrix term, or the same predictors for each class of a response.
        """
        if self.term is not None and self.term.shape is not None:
            return self.term.shape
        if not self.layout.labels or len(self) % len(self.layout.labels):
            return None
        grid = self.columns.reshape(len(self.layout.labels), -1)
        aligned = np.all(np.diff(grid, axis=0) == self.layout.predictors.size)
        return (grid.shape[0], grid.shape[1]) if aligned else None

    @property
    def argument(self) -> Argument | None:
        """What the effects follow, if that is not the variable that was picked."""
        effects = self.term and self.term.effects
        return effects.argument if effects and self.by_variable else None

    def without_smooths(self, *, named: bool) -> "Selection":
        """Leave out the smooth terms of a default selection, and refuse any that is `named`."""
        smooths = [term for term in self.terms if term.kind == "smooth"]
        if not smooths:
            return self
        columns = self.columns[~self.layout.in_smooths[self.columns]]
        if named or len(columns) == 0:
            raise DistregError(
                f"The single coefficients of {smooths[0].name} mean nothing. Shape it with "
                "Isotonic, Convex, Concave or Unimodal, or keep or drop it with GroupSparse."
            )
        return replace(
            self, columns=columns, terms=tuple(t for t in self.terms if t not in smooths)
        )

    def effects(self, *, ordered: bool = True) -> Effects:
        """Give what an order or a shape refers to: level effects, or else the coefficients."""
        term = self.term
        if term is not None and term.effects is not None:
            if ordered and not term.effects.ordered:
                variable = term.variables[0] if term.variables else "x"
                raise DistregError(
                    f"The levels of {term.name!r} ({list_names(term.effects.labels[:9])}) are text "
                    f"with no declared order. Write C({variable}, levels=[...]) in the formula, or "
                    "make the column an ordered pandas Categorical."
                )
            return term.effects
        if term is None and self.layout.labels and self.terms:
            raise DistregError(
                f"The term {self.terms[0].name!r} has coefficients for each class. Order "
                f"them for one class, as in on='{self.layout.labels[0]}:{self.terms[0].name}'."
            )
        for part in self.terms:
            _check_sequence(part)
        return Effects(
            sparse.eye_array(len(self), format="csr"),
            self.layout.names[self.columns],
            np.arange(len(self), dtype=float),
            ordered=True,
        )


def _check_sequence(term: Term) -> None:
    """Refuse an order or shape on coefficients that are not the term's effects, in sequence."""
    several = term.stop - term.start > 1
    if term.kind == "smooth":
        problem = "stands beside other terms. Name its variable alone in on="
    elif term.effects is not None:
        problem = "stands beside other terms, which would leave out its reference. Put the "
        problem += "constraint on one factor alone with on="
    elif several and term.kind == "interaction":
        problem = "is an interaction, whose coefficients have no one order. For a shape in every "
        problem += f"group, name its variable in on=, such as {term.variables[-1]!r}"
    elif several and term.kind == "numeric" and term.name.endswith(")"):
        problem = "has coefficients whose order says nothing of its curve. Name its variable"
    else:
        return
    raise DistregError(f"An order or shape cannot be put on {term.name!r}: it {problem}.")


def compact(name: str) -> str:
    """Drop what two spellings of one formula term may differ in."""
    return "".join(name.split()).replace('"', "'").replace("`", "")


def select(on: Any, layout: Layout) -> Selection:
    """Find the coefficients that ``on=`` names, in its order."""
    if on is None:
        if len(layout.slopes) == 0:
            raise DistregError("The model has only an intercept. Name it with on= to constrain it.")
        terms = [term for term in layout.terms if term.kind != "intercept"]
        return Selection(layout, layout.slopes, tuple(terms), by_variable=True)
    items = _items(on, layout.size)
    found = _find_by_block(items, layout) if layout.labels else [_find(i, layout) for i in items]
    parts = [item.columns if isinstance(item, Term) else [item] for item in found]
    columns = np.concatenate([[], *parts]).astype(np.intp)
    if len(columns) == 0:
        raise DistregError(f"on={on!r} picks no coefficient. Name at least one.")
    repeated = np.flatnonzero(np.bincount(columns) > 1)
    if len(repeated):
        raise DistregError(
            f"on= picks {list_names(layout.names[repeated])} more than once. List each once."
        )
    terms = [item for item in found if isinstance(item, Term)]
    names = {str(item).rpartition(":")[2].strip("` ") for item in items}
    return Selection(layout, columns, tuple(terms), any(names & {*t.variables} for t in terms))


def _items(on: Any, n_params: int) -> list[Any]:
    if isinstance(on, slice):
        return list(range(n_params)[on])
    if isinstance(on, set | frozenset):
        raise DistregError("on= is read in order, and a set has none. Pass a list.")
    if isinstance(on, str) or not np.iterable(on):
        return [on]
    items = list(on)
    if len(items) == n_params and all(isinstance(item, bool | np.bool_) for item in items):
        return list(np.flatnonzero(items))
    return items


def _find(item: Any, layout: Layout) -> Term | int:
    n_params = layout.size
    if isinstance(item, str):
        return _find_name(item, layout)
    if not isinstance(item, int | np.integer) or isinstance(item, bool):
        raise DistregError(f"on= takes names and whole-number positions, not {item!r}.")
    if not -n_params <= item < n_params:
        raise DistregError(
            f"on= asks for position {item}, but the positions run from 0 to {n_params - 1}."
        )
    return int(item) % n_params


def _find_by_block(items: list[Any], layout: Layout) -> list[Term | int]:
    """Find "label:name" in that block and a bare name in every block, block by block."""
    found: list[Term | int] = []
    for turn in range(len(layout.labels)):
        for item in items:
            name, blocks = layout.locate(item)
            if not isinstance(item, str):
                found += [_find(item, layout)] if turn == 0 else []
            elif turn < len(blocks):
                own, start = _find_name(name, layout.predictors), blocks[turn].start
                found.append(own.shifted(start) if isinstance(own, Term) else own + start)
    return found


def _factors(name: str) -> str:
    """Spell ``a:b`` and ``b:a`` alike."""
    return ":".join(sorted(compact(name).split(":")))


def _find_name(name: str, layout: Layout) -> Term | int:
    # Naming a long series is slow, and its term or variable is the name of no coefficient.
    timed = {
        key for term in layout.terms if term.kind == "steps" for key in (term.name, *term.variables)
    }
    timed -= {term.name for term in layout.terms if term.kind != "steps"}
    if name not in timed and name in layout.names:
        return int(layout.names.get_loc(name))
    for spell in (str, compact, _factors):
        terms = [term for term in layout.terms if spell(term.name) == spell(name)]
        terms = terms or [term for term in layout.terms if name.strip("` ") in term.variables]
        if len(terms) == 1:
            return terms[0]
        if terms:
            raise DistregError(
                f"{name!r} is used by several terms: {list_names([term.name for term in terms])}. "
                "Name the one that is meant."
            )
    wanted = compact(name)
    matches = [index for index, known in enumerate(layout.names) if compact(known) == wanted]
    if len(matches) == 1:
        return matches[0]
    known = [*(term.name for term in layout.terms), *layout.names[:5000]]
    known += [variable for term in layout.terms for variable in term.variables]
    raise DistregError(
        f"The model has no term, variable or coefficient {name!r}. "
        + suggest(name, dict.fromkeys(known))
    )
