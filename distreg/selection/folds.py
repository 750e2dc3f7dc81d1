"""Split the rows of a model into training and held-out parts."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.base import whole_number
from distreg.design.dataset import Dataset
from distreg.design.memory import require_memory
from distreg.design.sample import Sample
from distreg.errors import DistregError
from distreg.inference.cov_options import on_kept_rows, require_whole_groups
from distreg.likelihood.base import Likelihood

Fold = tuple[Indices, Indices]

_MOST_FOLDS = 10_000


def split(dataset: Dataset, likelihood: Likelihood, cv: Any, groups: Any, seed: int) -> list[Fold]:
    """Give the training and the held-out rows of each fold, as positions in the model's rows.

    A splitter and its indices refer to the user's rows, the incomplete ones included.
    Rows of zero weight are in no fold, and rows that depend on each other stay together.
    """
    sample = dataset.rows.in_memory("Cross-validation")
    counted = sample.weights > 0
    units = likelihood.sampling_units(sample.counted, "cross-validation")
    labels = None if groups is None else _group_numbers(dataset, sample, groups)
    if labels is None and units is not None:
        labels = np.zeros(len(counted), dtype=np.intp)
        labels[counted] = units
    if isinstance(cv, str) or not (hasattr(cv, "split") or np.iterable(cv)):
        folds = _random_folds(sample, whole_number(cv, "cv", 2), labels, seed)
    else:
        folds = _given_folds(dataset, sample, cv, labels)
    for rows in () if units is None else chain(*folds):
        require_whole_groups(
            likelihood, sample.counted, np.isin(np.flatnonzero(counted), rows), "fold"
        )
    return folds


def _require_few(n_folds: int, n_rows: int) -> None:
    if n_folds > _MOST_FOLDS:
        raise DistregError(f"cv makes over {_MOST_FOLDS:,} folds, the limit. Use fewer, as cv=10.")
    require_memory(8 * n_folds * n_rows, f"A split into {n_folds:,} folds", "Use fewer folds.")


def _pairs(cv: Any, *data: Any) -> Iterator[Any]:
    """Run a scikit-learn splitter, unless it says beforehand that it makes too many folds."""
    try:
        if hasattr(cv, "get_n_splits"):
            _require_few(cv.get_n_splits(*data), len(data[0]))
        yield from cv.split(*data)
    except DistregError:
        raise
    except ValueError as error:
        raise DistregError(f"The splitter {cv!r} cannot split these rows: {error}") from None


def _given_folds(dataset: Dataset, sample: Sample, cv: Any, labels: Indices | None) -> list[Fold]:
    """Read a scikit-learn splitter, or pairs of positions."""
    assert dataset.source is not None
    pairs, complete = cv, dataset.source.complete
    if hasattr(cv, "split"):
        response = _widened(sample.response, complete)
        labels = None if labels is None else _widened(labels, complete)
        pairs = _pairs(cv, np.zeros((len(complete), 1)), response, labels)
    positions = np.full(len(complete), -1)
    positions[complete] = np.where(sample.weights > 0, np.arange(len(sample.weights)), -1)
    folds: list[Fold] = []
    for pair in pairs:
        folds.append(_own_rows(pair, positions))
        _require_few(len(folds), sum(map(len, folds[0])))
    folds = [fold for fold in folds if len(fold[1])]
    if not folds or any(len(training) == 0 for training, _ in folds):
        raise DistregError(
            "cv leaves no row to train on, or none to hold out. Use another split, or a number."
        )
    return folds


def _own_rows(pair: Any, positions: Indices) -> Fold:
    try:
        training, held_out = (positions[np.asarray(part)] for part in pair)
    except (IndexError, TypeError, ValueError):
        raise DistregError(
            "cv must be a number of folds, a scikit-learn splitter, or pairs of training and "
            f"held-out positions among the {len(positions):,} rows."
        ) from None
    return training[training >= 0], held_out[held_out >= 0]


def _group_numbers(dataset: Dataset, sample: Sample, groups: Any) -> Indices:
    labels = on_kept_rows(groups, dataset, sample)
    if labels.ndim != 1:
        raise DistregError(f"groups must have one label for each row, not {labels.shape}.")
    numbers = pd.factorize(labels)[0]
    if np.any((numbers < 0) & (sample.weights > 0)):
        raise DistregError("groups has a missing value. Give every row a group.")
    return numbers


def _widened(values: Floats, complete: Mask) -> Floats:
    """Give a value for each of the user's rows; an incomplete one repeats the first."""
    widened = np.full(len(complete), values[0])
    widened[complete] = values
    return widened


def _random_folds(sample: Sample, n_folds: int, groups: Indices | None, seed: int) -> list[Fold]:
    """Deal the rows, or their groups, into folds; class by class if the response has a few."""
    rows = np.flatnonzero(sample.weights)
    units = np.arange(len(rows)) if groups is None else pd.factorize(groups[rows])[0]
    if (n_units := units.max() + 1) < n_folds:
        raise DistregError(
            f"cv={n_folds} asks for more folds than the {n_units:,} "
            f"{'row' if groups is None else 'group'}(s). Lower it."
        )
    _require_few(n_folds, len(rows))
    order = np.random.default_rng(seed).permutation(n_units)
    response = sample.response[rows]
    if groups is None and len(np.unique(response)) <= 10:
        order = order[np.argsort(response[order], kind="stable")]
    fold_of = (np.argsort(order) % n_folds)[units]
    return [(rows[fold_of != fold], rows[fold_of == fold]) for fold in range(n_folds)]
