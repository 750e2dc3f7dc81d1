"""At most k non-zero coefficients, or groups of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.base import Constraint, describe, whole_number
from distreg.constraints.polyhedron import Face
from distreg.constraints.selection import Selection, select
from distreg.constraints.sets import Set
from distreg.constraints.tunable import Tunable
from distreg.errors import DistregError, list_names
from distreg.linalg.symmetric import Symmetric

_K = Tunable("k", follows="alone", saturates=True)


@dataclass(frozen=True, eq=False)
class SparseSet(Set):
    """The points that are zero outside at most `k` groups; `groups` numbers them from 0."""

    k: int
    groups: Indices
    separable = True

    @property
    def sparsity(self) -> "SparseSet":
        return self

    @cached_property
    def n_groups(self) -> int:
        """The number of groups."""
        return int(self.groups.max()) + 1

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return not 0 < self.k < self.n_groups

    def n_used(self, point: Floats) -> int:
        """Count the groups that are not zero."""
        return len(np.unique(self.groups[point != 0]))

    def kept(self, point: Floats) -> Mask:
        """Mark the coordinates of the k longest groups."""
        lengths = np.bincount(self.groups, (point / (np.abs(point).max() or 1.0)) ** 2)
        chosen = np.zeros(self.n_groups, dtype=bool)
        chosen[np.argsort(-lengths, kind="stable")[: self.k]] = True
        return chosen[self.groups]

    def project(self, point: Floats) -> Floats:
        return np.where(self.kept(point), point, 0.0)

    def jacobian(self, point: Floats) -> Symmetric:
        return Symmetric.from_diagonal(self.kept(point).astype(float))

    def face(self, point: Floats, multiplier: Floats) -> Face:
        unused = np.bincount(self.groups, point != 0) == 0
        held = np.flatnonzero(unused[self.groups] & (self.k < self.n_groups))
        entries = (np.ones(len(held)), held, np.arange(len(held) + 1))
        return Face.from_normals(sparse.csr_array(entries, shape=(len(held), len(point))))


@dataclass(frozen=True, eq=False, repr=False)
class Sparse(Constraint):
    """At most k coefficients are not zero: best-subset regression.

    Parameters
    ----------
    k : int
        The most non-zero coefficients.
    on : str, int or list, optional
        The coefficients to choose among; by default all but the intercept. The others are always
        kept, and do not count.
    divergence : str, default "euclidean"
        Only the Euclidean distance applies.

    Examples
    --------
    >>> Sparse(2).project([1.0, -4.0, 3.0]).tolist()
    [0.0, -4.0, 3.0]
    """

    k: int
    on: Any = None
    _tunables = (_K,)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(k=whole_number(self.k, "k"))

    def _build(self, selection: Selection) -> Set:
        return SparseSet(self.k, np.arange(len(selection)))


@dataclass(frozen=True, eq=False, repr=False)
class GroupSparse(Constraint):
    """At most k terms, or groups of coefficients, are not zero.

    Parameters
    ----------
    k : int
        The most groups with a non-zero coefficient.
    on : str, int or list, optional
        The coefficients to choose among; by default all but the intercept. The others are always
        kept, and do not count.
    groups : sequence, Series or dict, optional
        A label for each of those coefficients, in order or by name; or a list of groups, each a
        list written as for `on`. By default each term is a group, so that a factor or a spline
        enters whole, and so does a predictor across the classes of a multinomial response.
    divergence : str, default "euclidean"
        Only the Euclidean distance applies.

    Examples
    --------
    >>> GroupSparse(1, groups=["a", "a", "b"]).project([3.0, 3.0, 4.0]).tolist()
    [3.0, 3.0, 0.0]
    """

    k: int
    on: Any = None
    groups: Any = None
    _takes_smooths = True
    _tunables = (_K,)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(k=whole_number(self.k, "k"), groups=_copied(self.groups))

    def _build(self, selection: Selection) -> Set:
        if self.groups is None:
            terms = selection.layout.terms
            names = pd.factorize(np.array([term.name for term in terms], dtype=object))[0]
            labels = np.repeat(names, [term.stop - term.start for term in terms])[selection.columns]
        elif isinstance(self.groups, dict):
            labels = _by_members(list(self.groups), selection)
            labels = np.array(list(self.groups.values()), dtype=object)[labels]
        elif any(isinstance(item, list) for item in self.groups):
            labels = _by_members(self.groups, selection)
        elif len(self.groups) == len(selection):
            labels = np.array(self.groups, dtype=object)
        else:
            raise DistregError(
                f"groups has {len(self.groups):,} label(s) for {describe(selection)}. Give one "
                "each, or choose the coefficients with on=."
            )
        numbers = pd.factorize(labels)[0]
        if numbers.min() < 0:
            raise DistregError("groups has a missing label. Give every coefficient a group.")
        return SparseSet(self.k, numbers)


def _copied(groups: Any) -> Any:
    """Give the groups as plain lists, or as a dict from names to labels."""
    if isinstance(groups, pd.Series) and groups.index.inferred_type == "string":
        groups = groups.to_dict()
    if groups is None:
        return None
    if isinstance(groups, dict):
        copied = [_plain(item) for item in groups.values()]
        has_members = any(isinstance(item, list) for item in copied)
        return copied if has_members else dict(zip(groups, copied, strict=True))
    if isinstance(groups, set | frozenset) or not isinstance(copied := _plain(groups), list):
        raise DistregError(
            f"groups must be a list with a label for each coefficient, not {groups!r}."
        )
    return [_plain(item) for item in copied]


def _plain(item: Any) -> Any:
    item = item.tolist() if hasattr(item, "tolist") else item
    return list(item) if np.iterable(item) and not isinstance(item, str) else item


def _by_members(groups: list[Any], selection: Selection) -> Indices:
    """Give the position of the one group that lists each selected coefficient."""
    layout = selection.layout
    labels, counts = np.zeros((2, len(layout.names)), dtype=np.intp)
    for position, members in enumerate(groups):
        columns = select(members, layout).columns
        labels[columns] = position
        counts[columns] += 1
    wanted = np.isin(np.arange(len(counts)), selection.columns)
    for wrong, fault in (
        (counts > 1, "in more than one group. Groups may not overlap."),
        (counts < wanted, "in no group. Add them to one, or leave them out of on= to keep them."),
        (counts > wanted, "in a group but not in on=. Add them to on=, or drop them."),
    ):
        if wrong.any():
            raise DistregError(f"The coefficient(s) {list_names(layout.names[wrong])} are {fault}")
    return labels[selection.columns]
