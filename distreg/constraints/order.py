"""Coefficients or level effects ordered along the edges of a directed graph."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distreg.constraints.base import describe
from distreg.constraints.linear import linear_set
from distreg.constraints.selection import Selection, select
from distreg.constraints.sets import Set
from distreg.constraints.shapes import Shape
from distreg.design.layout import Layout, Term
from distreg.design.memory import require_memory
from distreg.errors import DistregError, list_names, suggest


@dataclass(frozen=True, eq=False, repr=False)
class Order(Shape):
    """For each edge ``(a, b)`` of a directed graph, the effect of a is at most that of b.

    The graph may be a tree, an umbrella, a grid or any other. The nodes of a cycle are equal.

    Parameters
    ----------
    edges : sequence of pairs
        The nodes are levels of the factor in `on`, the reference level included, or the names of
        coefficients. Where `on` is not a factor, a whole number counts through it from 0.
    on : str, int or list, optional
        A factor, or some coefficients. By default the coefficients that the edges name, or else
        the one factor that has all the nodes as levels, or else all but the intercept.
    where : dict, optional
        Limits the shape to some values of the variables that this one interacts with, as in
        ``{"g": "b"}`` or ``{"g": ["a", "b"]}``.
    divergence : str, Mahalanobis or Bregman, default "euclidean"
        How the distance to the set is measured.

    Examples
    --------
    >>> Order([(0, 1), (0, 2)]).project([3, 1, 5]).round(12)
    array([2., 2., 5.])
    """

    edges: Any
    on: Any = None
    _orders = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.edges, str | dict) or not np.iterable(self.edges):
            raise DistregError(f"edges must be a list of pairs (a, b), not {self.edges!r}.")
        edges = self.edges.to_numpy() if hasattr(self.edges, "to_numpy") else self.edges
        self._store(edges=[_pair(edge) for edge in edges])
        if not self.edges:
            raise DistregError("edges is empty. Give at least one pair (a, b), for a <= b.")

    @property
    def _nodes(self) -> list[Any]:
        return list(dict.fromkeys(node for edge in self.edges for node in edge))

    def _bind(self, layout: Layout) -> tuple[Selection, Set]:
        selection = select(_implied(self._nodes, layout) if self.on is None else self.on, layout)
        return selection, self._measured(selection)

    def _build_mixtures(self, slices: list[Selection]) -> Set:
        if (term := slices[0].term) and term.kind == "spline":
            raise DistregError(
                f"Its nodes must be levels, and the model is a curve in {term.name!r}. Use "
                f"Isotonic or Unimodal, or write C({term.name}) in the formula."
            )
        return super()._build_mixtures(slices)

    def _build(self, selection: Selection) -> Set:
        require_memory(
            80 * len(self.edges) * len(selection),
            f"An order of {len(self.edges):,} edges on {len(selection):,} coefficients",
            "Merge some levels, or use Isotonic for a single chain.",
        )
        effects = {node: _effect(node, selection) for node in self._nodes}
        rows = np.array([effects[high] - effects[low] for low, high in self.edges])
        rows = rows[rows.any(axis=1)]
        return linear_set(rows, np.zeros(len(rows)), np.full(len(rows), np.inf))


def _pair(edge: Any) -> tuple[Any, ...]:
    ordered = np.iterable(edge) and not isinstance(edge, str | set | frozenset | dict)
    nodes = tuple(edge) if ordered else ()
    if len(nodes) != 2 or not all(isinstance(node, Hashable) for node in nodes):
        raise DistregError(
            f"Each edge must be a pair (a, b), for a <= b, not {edge!r}. For one edge write "
            "[(a, b)], and for a chain [(a, b), (b, c)]."
        )
    return tuple(node.item() if isinstance(node, np.number | np.str_) else node for node in nodes)


def _level(node: Any, term: Term | None) -> int | None:
    """Give a node's position among the levels of a factor, if it is one of them."""
    if term is None or term.effects is None or term.kind == "spline":
        return None
    with suppress(KeyError, TypeError, ValueError):
        found = term.effects.labels.get_loc(node)
        # Text may pick a whole span of dates, which is a level only if it holds just one.
        (position,) = np.atleast_1d(np.arange(len(term.effects.labels))[found])
        return int(position)
    return None


def _implied(nodes: Sequence[Any], layout: Layout) -> Any:
    """Work out ``on=`` from the nodes."""
    named = all(isinstance(node, str) for node in nodes)
    if named and all(node in layout.names for node in nodes):
        return nodes
    factors = [
        term.name for term in layout.terms if all(_level(node, term) is not None for node in nodes)
    ]
    if len(factors) > 1:
        raise DistregError(f"Its nodes are levels of {list_names(factors)}. Choose one with on=.")
    if factors:
        return factors[0]
    if select(None, layout).term is not None:
        return None
    if not named and any(term.kind in ("factor", "steps") for term in layout.terms):
        raise DistregError(
            f"No factor has all of {list_names(nodes)} as levels. Correct them, or name the "
            "factor or the coefficients with on=."
        )
    return nodes if named else None


def _effect(node: Any, selection: Selection) -> Any:
    """Give the row that turns the selected coefficients into a node's effect."""
    term, layout = selection.term, selection.layout
    levels = None if term is None or term.kind == "spline" else term.effects
    position = _level(node, term)
    if levels is not None and position is not None:
        return levels.matrix[[position]].toarray()[0]
    if isinstance(node, str):
        try:
            found = select(node, layout)
        except DistregError:
            if levels is None:
                raise
        else:
            if len(found) > 1 or any(each.effects for each in found.terms):
                raise DistregError(f"{node!r} is a whole term. Name one coefficient or level.")
            if found.columns[0] not in selection.columns:
                raise DistregError(f"{node!r} is not among the {describe(selection)}. Widen on=.")
            return (selection.columns == found.columns[0]).astype(float)
    if term is not None and levels is not None:
        raise DistregError(
            f"{term.name!r} has no level {node!r}; its levels are of type "
            f"{levels.labels.inferred_type}. {suggest(node, levels.labels[:5000])}"
        )
    if not isinstance(node, int) or isinstance(node, bool) or not 0 <= node < len(selection):
        raise DistregError(
            f"The node {node!r} is neither a name nor a position among the {describe(selection)}. "
            "For a level, name its factor with on=."
        )
    return np.eye(1, len(selection), node)[0]
