"""A trend for each group of a table."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from distreg.design.packing import Unstorable, pack
from distreg.errors import DistregError, suggest
from distreg.io import archive
from distreg.report.trend import figures, groups_page
from distreg.report.trend.markup import write
from distreg.results.trend import TrendResults

_COLUMNS = [
    *("n_times", "increasing", "start", "end", "difference", "difference_lower"),
    *("difference_upper", "ratio", "ratio_lower", "ratio_upper"),
    *("pvalue", "pvalue_adjusted", "note", "turn"),
]


Member = TypeVar("Member")


class Groups(Mapping[Any, Member]):
    """The results of each group by its label, and the reason for each that `failed`."""

    _kind: str

    def __init__(
        self, index: pd.Index, trends: Mapping[Any, Member], failed: Mapping[Any, str]
    ) -> None:
        self._index, self.failed = index, dict(failed)
        self._trends: dict[Any, Any] = dict(trends)

    def __getitem__(self, group: Any) -> Member:
        if group in self.failed:
            raise KeyError(f"The group {group!r} could not be fitted. {self.failed[group]}")
        if group not in self._trends:
            raise KeyError(f"There is no group {group!r}. {suggest(group, self._trends)}")
        return self._trends[group]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._trends)

    def __len__(self) -> int:
        return len(self._trends)

    @property
    def _by(self) -> str:
        return " and ".join(map(str, self._index.names))

    def save(self, path: Any) -> None:
        """Write every group's trend to one file, as `Results.save` does.

        Parameters
        ----------
        path : str or os.PathLike
            The file, for `distreg.load`.
        """
        names, levels = self._index.names, range(self._index.nlevels)
        try:
            labels = pack({names[at]: self._index.get_level_values(at) for at in levels})
        except Unstorable as error:
            raise DistregError(str(error)) from None
        members = [self.failed.get(key) or self._trends[key]._content() for key in self._index]
        archive.write(path, {"kind": self._kind, "labels": labels, "members": members})

    @classmethod
    def _of(cls, labels: Mapping[str, Any], members: list[Any]) -> Self:
        """Take a column of labels for each name in ``by``, and each group's trend or reason."""
        index = pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))
        index = index if index.nlevels > 1 else index.get_level_values(0)
        pairs = list(zip(index, members, strict=True))
        failed = {group: each for group, each in pairs if isinstance(each, str)}
        return cls(index, {group: each for group, each in pairs if group not in failed}, failed)


class TrendGroups(Groups[TrendResults]):
    """The trend of each group, from ``isotonic_trend(..., by=)``. ``groups["Ohio"]`` gives one.

    Attributes
    ----------
    failed : dict
        The reason for each group that could not be fitted.
    """

    _kind = "trends"

    @cached_property
    def _adjusted(self) -> dict[Any, float]:
        pvalues = np.nan_to_num([each._trend.findings.pvalue for each in self.values()], nan=1.0)
        return dict(zip(self, multipletests(pvalues, method="holm")[1].tolist(), strict=True))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each group, those that failed included.

        The columns are ``n_times``, ``increasing``, and the ``start``, ``end``, ``difference`` and
        ``ratio`` of `TrendResults.change`, the last two with their 95% limits, as in
        ``ratio_lower``; ``pvalue``, and ``pvalue_adjusted`` for the number of groups, by Holm's
        method; ``note``, with a group's warnings or why it failed; and ``turn``, the time at which
        its series turns, if that is clear among so many groups.
        """
        return pd.DataFrame([*map(self._row, self._index)], self._index.copy(), _COLUMNS)

    def _row(self, group: Any) -> list[Any]:
        if group in self.failed:
            return [*[np.nan] * (len(_COLUMNS) - 2), self.failed[group], None]
        view = self[group]._view.among(len(self), 0.05)
        findings, change, notes = view.findings, view.change(0.05), view.warnings()
        if findings.outliers:
            notes.append(f"The finding leaves out {' and '.join(view.outlier_names)}.")
        turn = findings.turn and view.times[findings.turn.position]
        change = findings.ends.quoted(change) if findings.ends else change
        numbers = *change[:2, 0], *change[2:].ravel(), findings.pvalue, self._adjusted[group]
        return [findings.n_times, findings.increasing, *numbers, " ".join(notes), turn]

    def plot(self, groups: Any = None) -> Any:
        """Draw a small panel for each group.

        Parameters
        ----------
        groups : list, optional
            The groups to draw. By default all, or of more than 60 those with the least p-values.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if groups is None:
            clearest = set(sorted(self, key=lambda key: self[key]._trend.findings.pvalue)[:60])
            groups = [group for group in self if group in clearest]
        chosen = groups if isinstance(groups, list) else [groups]
        return figures.small_multiples(
            {
                groups_page.named(g): self[g]._view.among(len(self), 0.05).at_averages()
                for g in chosen
            }
        )

    def report(self, path: Any, *, title: str | None = None, alpha: float = 0.05) -> None:
        """Write one HTML file with a sortable overview, small figures and a section for each group.

        Parameters
        ----------
        path, title, alpha
            As for `TrendResults.report`. The findings go by the adjusted p-values.
        """
        views = {group: each._view for group, each in self.items()}
        write(path, groups_page.render(views, self._adjusted, self.failed, self._by, title, alpha))

    def __repr__(self) -> str:
        told = (
            "ratio"
            if all(each._trend.findings.asked.relative for each in self.values())
            else "difference"
        )
        shown = self.table[["start", "end", told, "pvalue", "pvalue_adjusted", "turn"]]
        shown = shown.drop(columns="turn") if shown.turn.isna().all() else shown
        failures = f", and {len(self.failed):,} that failed" if self.failed else ""
        return f"Trends of {len(self):,} group(s){failures}\n{shown.to_string(max_rows=20)}"
