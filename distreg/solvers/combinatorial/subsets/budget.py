"""Which columns may be non-zero together, under one or several sparsity constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.sets import Sparsity
from distreg.penalties.base import Penalty

# The units that are chosen.
Support: TypeAlias = frozenset[int]


def sparsity_of(penalty: Penalty) -> Sparsity:
    """Give the limit and the groups of a penalty that is searched."""
    assert penalty.region.sparsity is not None
    return penalty.region.sparsity


def as_indices(support: Support) -> Indices:
    """Give the units of a support in rising order."""
    return np.array(sorted(support), dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Budget:
    """Limits on how many groups are used. A unit is the columns that no constraint tells apart.

    Attributes
    ----------
    units
        Each column's unit, or -1 for a column that is always kept.
    groups
        For each constraint, each unit's group, or -1 for a unit that it does not count.
    limits
        For each constraint, the most groups; negative if too many are forced in.
    """

    units: Indices
    groups: Indices
    limits: Indices

    @classmethod
    def of(cls, penalties: Sequence[Penalty], forced: Mask) -> "Budget":
        """Join some sparsity constraints. The groups of `forced` columns are paid for at once."""
        labels, limits = np.full((len(penalties), len(forced)), -1), []
        for own, penalty in zip(labels, penalties, strict=True):
            sparsity = sparsity_of(penalty)
            groups = sparsity.groups
            paid = np.unique(groups[forced[penalty.columns]])
            own[penalty.columns] = np.where(np.isin(groups, paid), -1, groups)
            limits.append(sparsity.k - len(paid))
        searched = np.flatnonzero(labels.max(axis=0) >= 0)
        units, joint = np.full(len(forced), -1), np.zeros(len(searched), dtype=np.intp)
        for own in labels:
            pairs = joint * (len(forced) + 1) + own[searched] + 1
            _, first, joint = np.unique(pairs, return_index=True, return_inverse=True)
        units[searched] = joint
        return cls(units, labels[:, searched[first]], np.array(limits))

    @cached_property
    def sizes(self) -> Indices:
        """The number of columns in each unit."""
        return np.bincount(self.units[self.units >= 0], minlength=self.groups.shape[1])

    @cached_property
    def plain(self) -> bool:
        """Whether there is one limit, on single columns."""
        return len(self.limits) == 1 and bool(np.all(self.sizes == 1))

    def columns(self, support: Support) -> Mask:
        """Mark the columns of some units, and those that are always kept."""
        chosen = np.zeros(len(self.sizes) + 1, dtype=bool)
        chosen[[*support, -1]] = True
        return chosen[self.units]

    def by_unit(self, values: Floats) -> Floats:
        """Add up a value for each column over each unit."""
        return np.bincount(self.units + 1, values, len(self.sizes) + 1)[1:]

    def allows(self, support: Support) -> bool:
        """Tell whether a support keeps within every limit."""
        used = ({*groups.tolist()} - {-1} for groups in self.groups[:, as_indices(support)])
        return all(len(groups) <= limit for groups, limit in zip(used, self.limits, strict=True))

    def affordable(self, support: Support) -> Mask:
        """Mark the units that could be added to a support."""
        members = as_indices(support)
        allowed = np.ones(len(self.sizes), dtype=bool)
        allowed[members] = False
        for groups, limit in zip(self.groups, self.limits, strict=True):
            used = np.zeros(groups.max(initial=0) + 2, dtype=bool)
            used[groups[members]] = used[-1] = True
            if used.sum() > limit:
                allowed &= used[groups]
        return allowed

    def largest(self, sizes: Floats) -> Support:
        """Choose greedily among the units whose columns have a positive size."""
        totals, support = self.by_unit(sizes), Support()
        while (scores := totals * self.affordable(support)).any():
            support |= {int(scores.argmax())}
        return support

    def releases(self, support: Support) -> Iterator[Support]:
        """Give each part of a support whose removal frees a place: a unit or a whole group."""
        members = sorted(support)
        parts = [Support([unit]) for unit in members]
        for groups in self.groups[:, members]:
            parts += [Support(np.compress(groups == one, members).tolist()) for one in set(groups)]
        return iter(dict.fromkeys(parts))
