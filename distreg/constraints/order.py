"""Coefficients or level effects ordered along the edges of a directed graph."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import EPS, Floats, Indices
from distreg.constraints.base import describe
from distreg.constraints.level_cone import FEW_EFFECTS, LevelCone, is_one_each
from distreg.constraints.linear import linear_set
from distreg.constraints.polyhedron import Polyhedron
from distreg.constraints.selection import Selection, select
from distreg.constraints.sets import Set
from distreg.constraints.shapes import Shape
from distreg.design.layout import Effects, Layout, Term
from distreg.design.memory import require_memory
from distreg.errors import DistregError, list_names, suggest
from distreg.linalg.order_regression import OrderRegression, components

_PLAIN = (int, float, str)


@dataclass(frozen=True, eq=False)
class OrderSet(LevelCone):
    """The effect at each of `low` is at most that at `high`. Each level's block names a face."""

    low: Indices
    high: Indices
    # The last regression's blocks, from which the next one starts.
    _last: dict[str, Indices] = field(default_factory=dict)

    def pool(self, values: Floats, weights: Floats, *, pinned: bool) -> tuple[Floats, Indices]:
        pin = self.reference if pinned else None
        regression = OrderRegression(values, weights, self.low, self.high, pin)
        levels, blocks = regression.solve(self._last.get("blocks"))
        self._last["blocks"] = blocks
        return levels, blocks

    def span(self, face: Indices, *, pinned: bool) -> sparse.csr_array:
        return self._indicators(face, pinned=pinned)

    def holds(self, levels: Floats) -> bool:
        return bool(np.all(levels[self.low] <= levels[self.high]))

    def reversed(self) -> "OrderSet":
        return OrderSet(self.effects, self.high, self.low)

    def tidied(self, levels: Floats, base: float, floor: float) -> Floats:
        low, high = levels[self.low], levels[self.high]
        tied = high - low <= 16 * EPS * np.maximum(np.maximum(np.abs(low), np.abs(high)), floor)
        blocks = components(len(levels), self.low[tied], self.high[tied])
        return levels[np.unique(blocks, return_index=True)[1]][blocks] - base

    @cached_property
    def polyhedron(self) -> Polyhedron:
        rows = sparse.csr_array(self.effects[self.high] - self.effects[self.low])
        return Polyhedron(rows, np.zeros(len(self.low)), np.full(len(self.low), np.inf))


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
        edges = map(tuple, edges.tolist()) if _is_table(edges) else edges
        self._store(edges=[_pair(edge) for edge in edges])
        if not self.edges:
            raise DistregError("edges is empty. Give at least one pair (a, b), for a <= b.")

    @property
    def _nodes(self) -> list[Any]:
        return list(dict.fromkeys(chain.from_iterable(self.edges)))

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
        effects, places = _places(self._nodes, selection)
        ends = np.fromiter(map(places.__getitem__, chain.from_iterable(self.edges)), np.intp)
        low, high = ends[::2], ends[1::2]
        if len(selection) >= FEW_EFFECTS and is_one_each(effects) and np.any(low != high):
            size = effects.shape[0]
            return OrderSet(effects, *np.divmod(np.unique((low * size + high)[low != high]), size))
        require_memory(
            80 * len(self.edges) * len(selection),
            f"An order of {len(self.edges):,} edges on {len(selection):,} coefficients",
            "Use treatment coding for the factor.",
        )
        rows = (effects[high] - effects[low]).toarray()
        rows = rows[rows.any(axis=1)]
        return linear_set(rows, np.zeros(len(rows)), np.full(len(rows), np.inf))


def _is_table(edges: Any) -> TypeGuard[np.ndarray]:
    return isinstance(edges, np.ndarray) and edges.shape[1:] == (2,) and edges.dtype.kind in "iufU"


def _pair(edge: Any) -> tuple[Any, ...]:
    if type(edge) is tuple and len(edge) == 2 and type(edge[0]) is type(edge[1]) in _PLAIN:
        return edge
    ordered = np.iterable(edge) and not isinstance(edge, str | set | frozenset | dict)
    nodes = tuple(edge) if ordered else ()
    if len(nodes) != 2 or not all(isinstance(node, Hashable) for node in nodes):
        raise DistregError(
            f"Each edge must be a pair (a, b), for a <= b, not {edge!r}. For one edge write "
            "[(a, b)], and for a chain [(a, b), (b, c)]."
        )
    return tuple(node.item() if isinstance(node, np.number | np.str_) else node for node in nodes)


def _factor_effects(term: Term | None) -> Effects | None:
    """Give a term's effects, if they are levels that a node can name."""
    return None if term is None or term.kind == "spline" else term.effects


def _level(node: Any, term: Term | None) -> int | None:
    """Give a node's position among the levels of a factor, if it is one of them."""
    if (levels := _factor_effects(term)) is None:
        return None
    with suppress(KeyError, TypeError, ValueError):
        found = levels.labels.get_loc(node)
        # Text may pick a whole span of dates, which is a level only if it holds just one.
        (position,) = np.atleast_1d(np.arange(len(levels.labels))[found])
        return int(position)
    return None


def _levels(nodes: Sequence[Any], term: Term | None) -> Iterator[int | None]:
    """Give each node's position among the levels, quickly where it is just a level's label."""
    levels = _factor_effects(term)
    labels = [] if levels is None else levels.labels.tolist()
    known = {label: at for at, label in enumerate(labels) if type(label) in _PLAIN}
    for node in nodes:
        yield known[node] if type(node) in _PLAIN and node in known else _level(node, term)


def _implied(nodes: Sequence[Any], layout: Layout) -> Any:
    """Work out ``on=`` from the nodes."""
    named = all(isinstance(node, str) for node in nodes)
    if named and pd.Index(nodes).isin(layout.names).all():
        return nodes
    factors = [term.name for term in layout.terms if None not in _levels(nodes, term)]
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


def _places(nodes: Sequence[Any], selection: Selection) -> tuple[sparse.csr_array, dict[Any, int]]:
    """Give rows that turn the selected coefficients into effects, and each node's row."""
    term, effects = selection.term, sparse.eye_array(len(selection), format="csr")
    rows = np.arange(len(selection))
    if (found := _factor_effects(term)) is not None:
        levels = found.matrix
        if is_one_each(levels):
            effects, rows = levels, levels.tocsc().indices
        else:
            effects, rows = sparse.vstack([levels, effects], format="csr"), levels.shape[0] + rows
    return effects, {
        node: rows[_coefficient(node, selection)] if level is None else level
        for node, level in zip(nodes, _levels(nodes, term), strict=True)
    }


def _coefficient(node: Any, selection: Selection) -> int:
    """Give the position among the selected coefficients of a node that is no level."""
    term, layout = selection.term, selection.layout
    levels = _factor_effects(term)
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
            return int(np.argmax(selection.columns == found.columns[0]))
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
    return node
