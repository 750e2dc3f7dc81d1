"""Split the rows of a model into training and held-out parts."""

from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Indices, Mask
from distreg.constraints.base import whole_number
from distreg.design.dataset import Dataset
from distreg.design.sample import Sample
from distreg.design.table import as_column
from distreg.errors import DistregError

Fold = tuple[Indices, Indices]


def split(dataset: Dataset, cv: Any, groups: Any, seed: int) -> list[Fold]:
    """Give the training and the held-out rows of each fold, as positions in the model's rows.

    A splitter, its indices and `groups` refer to the user's rows, the incomplete ones included.
    Rows of zero weight are in no fold.
    """
    sample = dataset.rows.in_memory("Cross-validation")
    complete = np.ones(len(sample.response), dtype=bool)
    complete = complete if dataset.origin is None else dataset.origin.complete
    labels = None if groups is None else _group_numbers(dataset, groups, complete)
    if isinstance(cv, str) or not (hasattr(cv, "split") or np.iterable(cv)):
        kept = None if labels is None else labels[complete]
        return _random_folds(sample, whole_number(cv, "cv", 2), kept, seed)

    pairs = cv
    if hasattr(cv, "split"):
        response = np.full(len(complete), sample.response[0])
        response[complete] = sample.response
        try:
            pairs = list(cv.split(np.zeros((len(complete), 1)), response, labels))
        except ValueError as error:
            raise DistregError(f"The splitter {cv!r} cannot split these rows: {error}") from None
    positions = np.full(len(complete), -1)
    positions[complete] = np.where(sample.weights > 0, np.arange(len(sample.weights)), -1)
    folds = [_own_rows(pair, positions) for pair in pairs]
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


def _group_numbers(dataset: Dataset, groups: Any, complete: Mask) -> Indices:
    if isinstance(groups, str):
        if dataset.origin is None or dataset.origin.table is None:
            raise DistregError("The model no longer holds its table. Pass groups as an array.")
        groups = dataset.origin.table[groups]
    column = as_column(groups, "groups")
    if column.shape != complete.shape:
        raise DistregError(
            f"groups has shape {column.shape} for {len(complete):,} rows. Give one label each."
        )
    numbers = pd.factorize(column)[0]
    if np.any(numbers[complete] < 0):
        raise DistregError("groups has a missing value. Give every row a group.")
    return numbers


def _random_folds(sample: Sample, n_folds: int, groups: Indices | None, seed: int) -> list[Fold]:
    """Deal the rows, or their groups, into folds; class by class if the response has a few."""
    rows = np.flatnonzero(sample.weights)
    units = np.arange(len(rows)) if groups is None else pd.factorize(groups[rows])[0]
    if (n_units := units.max() + 1) < n_folds:
        raise DistregError(
            f"cv={n_folds} asks for more folds than the {n_units:,} "
            f"{'row' if groups is None else 'group'}(s). Lower it."
        )
    order = np.random.default_rng(seed).permutation(n_units)
    response = sample.response[rows]
    if groups is None and len(np.unique(response)) <= 10:
        order = order[np.argsort(response[order], kind="stable")]
    fold_of = (np.argsort(order) % n_folds)[units]
    return [(rows[fold_of != fold], rows[fold_of == fold]) for fold in range(n_folds)]
