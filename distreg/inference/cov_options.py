"""Check ``cov_type`` and ``cov_kwds`` before a fit, and match cluster labels to its rows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices
from distreg.constraints.base import flag, numbers, whole_number
from distreg.design.dataset import Dataset
from distreg.design.sample import Sample
from distreg.design.tables.outcomes import refuse
from distreg.design.tables.table import Column, Table, is_frame
from distreg.errors import DistregError, list_names, suggest
from distreg.likelihood.base import Likelihood

_KEYWORDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("nonrobust", "HC0", "HC1", "HC2", "HC3"), ()),
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}
_KERNELS: dict[str, Callable[[int], Floats]] = {
    "bartlett": lambda lags: 1 - np.arange(lags + 1) / (lags + 1),
    "uniform": lambda lags: np.ones(lags + 1),
}


def read_covariance(
    cov_type: Any, cov_kwds: Any, dataset: Dataset, likelihood: Likelihood
) -> tuple[str, dict[str, Any]]:
    """Give the kind of covariance in its usual spelling, and its settings as `sandwich` reads them.

    Those are ``use_correction``, and either ``groups``, with a row of cluster numbers for each way
    of clustering, or ``lag_weights``, from lag zero on.
    """
    kind = {name.lower(): name for name in _KEYWORDS}.get(str(cov_type).lower())
    if kind is None:
        raise DistregError(
            f"There is no cov_type {cov_type!r}. Choose from {list_names(list(_KEYWORDS))}."
        )
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise DistregError(f"cov_kwds must be a dict, not {type(given).__name__}.")
    for key in given:
        if key not in _KEYWORDS[kind]:
            owners = [name for name, keys in _KEYWORDS.items() if key in keys]
            hint = suggest(key, _KEYWORDS[kind]) if _KEYWORDS[kind] else "Leave out cov_kwds."
            hint = f"It belongs to cov_type={owners[0]!r}." if owners else hint
            raise DistregError(f"cov_type={kind!r} takes no {key!r} in cov_kwds. {hint}")
    if kind != "nonrobust":
        _check_abilities(kind, dataset, likelihood)
    if not _KEYWORDS[kind]:
        return kind, {}
    sample = dataset.rows.in_memory(f"The {kind} covariance")
    corrected = flag(given.get("use_correction", kind == "cluster"), "use_correction")
    if kind == "HAC":
        return kind, {"lag_weights": _lag_weights(given, sample), "use_correction": corrected}
    groups = _groups(given, dataset, sample)
    for clusters in groups:
        require_whole_groups(likelihood, sample.counted, clusters, "cluster")
    return kind, {"groups": groups, "use_correction": corrected}


def _check_abilities(kind: str, dataset: Dataset, likelihood: Likelihood) -> None:
    """Raise a DistregError unless the likelihood can give a kind of robust covariance."""
    if not likelihood.has_scores:
        likelihood.refuse("score for each row, which robust errors need", "Leave out cov_type.")
    if kind != "cluster" and not likelihood.independent_responses:
        purpose = f"cov_type={kind!r}"
        likelihood.sampling_units(dataset.rows.in_memory(purpose).counted, purpose)
        likelihood.refuse(
            f"independent rows, which {purpose} needs",
            "Use cov_type='cluster', with clusters that hold its groups of rows whole.",
        )
    if kind in ("HC2", "HC3") and not likelihood.single_index:
        dataset.encoder.refuse_absorbed(f"{kind}, unlike HC1,")
        raise DistregError(
            f"{kind} needs one leverage for each row, which the {likelihood.name} likelihood "
            "does not have. Use HC0 or HC1."
        )


def require_whole_groups(
    likelihood: Likelihood, sample: Sample, labels: Indices, part: str
) -> None:
    """Raise a DistregError if rows that depend on each other differ in their cluster or fold."""
    if (groups := likelihood.sampling_units(sample, f"a division into {part}s")) is None:
        return
    first = np.unique(groups, return_index=True)[1][groups]
    if (apart := labels != labels[first]).any():
        one, other = sample.index[first[apart.argmax()]], sample.index[apart.argmax()]
        raise DistregError(
            f"Under the {likelihood.name} likelihood rows {one} and {other} depend on each other, "
            f"but are not in the same {part}. Keep each group of dependent rows in one {part}."
        )


def _lag_weights(given: Mapping[str, Any], sample: Sample) -> Floats:
    if "maxlags" not in given:
        raise DistregError(
            "cov_type='HAC' needs the longest lag, as in cov_kwds={'maxlags': 4}. None chooses it "
            "from the number of rows."
        )
    sample = sample.counted
    if sample.freq_weights is not None and np.any(sample.freq_weights != 1):
        raise DistregError(
            "cov_type='HAC' reads the rows as a series, in which freq_weights have no meaning. "
            "For rows that are averages, use var_weights."
        )
    n_rows, lags = len(sample.response), given["maxlags"]
    lags = int(4 * (n_rows / 100) ** (2 / 9)) if lags is None else whole_number(lags, "maxlags")
    if lags >= n_rows:
        raise DistregError(f"maxlags is {lags:,}, but there are only {n_rows:,} rows. Lower it.")
    kernel = given.get("kernel", given.get("weights_func", "bartlett"))
    if not callable(kernel):
        if str(kernel) not in _KERNELS:
            raise DistregError(f"There is no kernel {kernel!r}. {suggest(kernel, _KERNELS)}")
        kernel = _KERNELS[kernel]
    weights = numbers(kernel(lags), "The kernel's result")
    if weights.shape != (lags + 1,):
        raise DistregError(f"The kernel must give a weight for each lag from 0 to {lags}.")
    return weights


def _groups(given: Mapping[str, Any], dataset: Dataset, sample: Sample) -> Indices:
    if given.get("groups") is None:
        raise DistregError(
            "cov_type='cluster' needs each row's cluster, as in cov_kwds={'groups': 'firm'}: a "
            "column's name or an array."
        )
    groups, table = given["groups"], None if dataset.source is None else dataset.source.table
    if isinstance(groups, str) and "+" in groups and table is not None and groups not in table:
        raise DistregError(
            f"The data have no column {groups!r}. To cluster in two ways, pass groups as a list, "
            f"as in {[each.strip(' `') for each in groups.split('+')]}."
        )
    ways = _ways(groups)
    if len(ways) not in (1, 2):
        raise DistregError(f"groups has {len(ways)} columns. Cluster in one way or in two.")
    counted, found = sample.weights > 0, []
    for way in ways:
        labels = on_kept_rows(way, dataset, sample)
        if labels.ndim != 1:
            raise DistregError(f"groups must have one label for each row, not {labels.shape}.")
        codes = pd.factorize(labels[counted])[0]
        remedy = "Fill it in, or drop such rows from the data."
        refuse(codes < 0, sample.index[counted], "groups is missing", remedy)
        if codes.max() == 0:
            raise DistregError("groups puts every row in one cluster. There must be at least two.")
        found.append(codes)
    return np.array(found)


def _ways(groups: Any) -> list[Any]:
    """Split `groups` into the labels, or the column's name, of each way of clustering."""
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if is_frame(groups):
        table = Table(groups)
        return [table[name] for name in table.names]
    if isinstance(groups, list | tuple) and len(groups) <= 3:
        if all(isinstance(item, str) or np.ndim(item) == 1 for item in groups):
            return list(groups)
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    return [groups]


def _named(table: Table, name: str) -> Column:
    """Read a column, or number the combinations ``a^b`` of several; NaN where one is missing."""
    if name in table or "^" not in name:
        return table[name]
    parts = pd.DataFrame(dict(enumerate(table[each.strip(" `")] for each in name.split("^"))))
    return parts.groupby(list(parts), sort=False, observed=True).ngroup().to_numpy()


def on_kept_rows(labels: Any, dataset: Dataset, sample: Sample) -> Column:
    """Read labels that cover all rows of the data, or only those that lack nothing."""
    source = dataset.source
    assert source is not None
    if isinstance(labels, str):
        if source.table is None:
            raise DistregError(
                f"A model that was pickled no longer has the column {labels!r}. Pass an array."
            )
        return _named(source.table, labels)[source.complete]
    labels = labels if source.subset is None else source.subset.of_values(labels)
    if (
        not source.complete.all()
        and hasattr(labels, "__len__")
        and len(labels) == len(sample.index)
    ):
        return Table(pd.DataFrame(index=sample.index)).conform(labels, "groups")
    table = Table({"kept": source.complete}) if source.table is None else source.table
    return table.conform(labels, "groups")[source.complete]
