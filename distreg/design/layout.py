"""What each column of a design means: its name, its term, and a factor's levels."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.errors import list_names

_MOST_NAMED = 20_000

TermKind = Literal[
    "intercept", "numeric", "factor", "steps", "spline", "smooth", "matrix", "interaction"
]


@dataclass(frozen=True)
class Argument:
    """What a curve or a factor is a function of, where that is computed from its variable.

    Attributes
    ----------
    direction
        1 if it rises with the variable, -1 if it falls, and 0 if it does neither.
    bent
        Whether it is not a straight line in the variable.
    """

    text: str
    direction: int
    bent: bool


@dataclass(frozen=True, eq=False)
class Effects:
    """The quantities that an order or a shape on a term refers to.

    For a factor or ``steps`` they are the level effects, the reference level included. For a
    ``bs`` curve they are its control points, whose order and convexity the curve inherits.

    Attributes
    ----------
    matrix
        Maps the term's coefficients to the effects, one row each, in their natural order.
    labels
        The level of each row.
    positions
        Where each row lies on a number line: a numeric level, a date's elapsed time, a control
        point's Greville abscissa; for text, its place among the declared levels.
    ordered
        False for text whose order nobody declared.
    argument
        What that order is an order of, if not of the variable itself.
    seen
        Marks the rows among a factor's declared levels, if some of those have none.
    """

    NOT_SAVED: ClassVar = ("argument", "seen")

    matrix: sparse.csr_array
    labels: pd.Index
    positions: Floats
    ordered: bool
    argument: Argument | None = None
    seen: Mask | None = None


@dataclass(frozen=True, eq=False)
class Curve:
    """One penalised curve or surface of a smooth term.

    Its penalty on the deviance is ``weights @ roughness @ params[columns]**2``, with a weight for
    each of its variables. A weight of NaN is for the data to choose.
    """

    name: str
    columns: Indices
    roughness: Floats
    weights: Floats


# Never changed, but not frozen either: that triples the time to lay out thousands of columns.
@dataclass(eq=False)
class Term:
    """One term of a formula, or one column of an array.

    Attributes
    ----------
    name
        As formulaic prints it, such as ``"C(dose)"``.
    start, stop
        Its run of columns.
    variables
        The data columns it reads.
    effects
        Set for the kinds factor, steps and spline.
    shape
        Set for the kind matrix, whose coefficients run row by row.
    curves
        Set for the kind smooth. Their columns count from `start`.
    """

    NOT_SAVED: ClassVar = ("curves",)

    name: str
    kind: TermKind
    start: int
    stop: int
    variables: tuple[str, ...] = ()
    effects: Effects | None = None
    shape: tuple[int, int] | None = None
    curves: tuple[Curve, ...] = ()

    @property
    def columns(self) -> Indices:
        """The positions of the term's coefficients."""
        return np.arange(self.start, self.stop)

    def shifted(self, by: int) -> "Term":
        """Give the term with other coefficients put before it."""
        return replace(self, start=self.start + by, stop=self.stop + by)


class Block(NamedTuple):
    """A run of coefficients that is laid out by itself, such as those of one class of a response.

    Attributes
    ----------
    label
        What stands before its names, as in ``label:name``; None if they stand alone.
    in_design
        Whether it has a coefficient for each column of the design. Thresholds have none.
    """

    label: Hashable | None
    start: int
    layout: "Layout"
    in_design: bool = True


@dataclass(frozen=True, eq=False)
class Layout:
    """The coefficients of a model: unique names, and the terms that cover them in order."""

    names: pd.Index
    terms: tuple[Term, ...]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.terms[-1].stop if self.terms else 0

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks that cover the coefficients in order. Those in the design come first."""
        return (Block(None, 0, self),)

    @property
    def predictors(self) -> "Layout":
        """The layout of the design's columns."""
        return self.blocks[0].layout

    @property
    def labels(self) -> list[Hashable]:
        """The labels under which the predictors are repeated; empty if they stand once, bare."""
        return [each.label for each in self.blocks if each.in_design and each.label is not None]

    @property
    def shared_names(self) -> list[str]:
        """The bare names that stand for a coefficient under each of the `labels`."""
        return self.predictors.names.tolist() if self.labels else []

    def locate(self, name: Any) -> tuple[Any, list[Block]]:
        """Take the label off a name, and give the blocks that it means: all, if it is bare."""
        blocks = [each for each in self.blocks if each.in_design]
        if self.labels and isinstance(name, str) and name not in self.predictors.names:
            for block in reversed(blocks):
                if name.startswith(f"{block.label}:"):
                    return name.removeprefix(f"{block.label}:"), [block]
        return name, blocks

    @cached_property
    def intercepts(self) -> Indices:
        """The positions of the intercepts of all blocks."""
        starts = [term.start for term in self.terms if term.kind == "intercept"]
        return np.array(starts, dtype=np.intp)

    @cached_property
    def slopes(self) -> Indices:
        """The positions of every coefficient but the intercept."""
        return np.delete(np.arange(self.size), self.intercepts)

    @cached_property
    def in_smooths(self) -> Mask:
        """Marks the coefficients of the smooth terms."""
        widths = [term.stop - term.start for term in self.terms]
        return np.array([term.kind == "smooth" for term in self.terms], dtype=bool).repeat(widths)

    @cached_property
    def curves(self) -> list[Curve]:
        """The curves of all smooth terms, with their columns among all coefficients."""
        return [
            replace(curve, columns=term.start + curve.columns)
            for term in self.terms
            for curve in term.curves
        ]

    def names_of(self, positions: Indices) -> pd.Index:
        """Give the names of some coefficients."""
        return self.names[positions]

    def listed(self, marks: Mask) -> str:
        """Name some coefficients for a message. Those of a very long term are only counted."""
        marks, counted = marks.copy(), []
        for term in self.terms:
            if term.stop - term.start > _MOST_NAMED and marks[term.start : term.stop].any():
                count = np.count_nonzero(marks[term.start : term.stop])
                counted.append(f"{count:,} coefficient(s) of {term.name!r}")
                marks[term.start : term.stop] = False
        named = [list_names(self.names_of(np.flatnonzero(marks)), 20)] if marks.any() else []
        return " and ".join(named + counted)


@dataclass(frozen=True, eq=False)
class BlockLayout(Layout):
    """Several blocks as one layout. A term keeps its name in every block."""

    stacked: tuple[Block, ...]

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "BlockLayout":
        """Put blocks together, each of which starts where the one before it ends."""
        names, terms = [], []
        for label, start, layout, _ in blocks:
            prefix = "" if label is None else f"{label}:"
            names += [f"{prefix}{name}" for name in layout.names]
            for term in layout.terms:
                curves = tuple(replace(each, name=prefix + each.name) for each in term.curves)
                terms.append(replace(term.shifted(start), curves=curves))
        return cls(pd.Index(names), tuple(terms), tuple(blocks))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.stacked


class DeferredLayout(Layout):
    """A layout that is named when first asked: to name a long series costs as much as to fit it."""

    def __init__(
        self, namer: Callable[[], list[str]], terms: tuple[Term, ...], known: pd.Series
    ) -> None:
        vars(self).update(_namer=namer, terms=terms, _known=known)

    @cached_property
    def names(self) -> pd.Index:  # type: ignore[override]
        """The coefficients' names."""
        return pd.Index(vars(self)["_namer"]())

    def names_of(self, positions: Indices) -> pd.Index:
        known = vars(self)["_known"].reindex(positions)
        return self.names[positions] if known.hasnans else pd.Index(known)
