"""Where a model's rows lie along its variables, in a few numbers that outlast the rows."""

from contextlib import suppress
from dataclasses import dataclass, field
from math import prod

import numpy as np
from scipy import ndimage

from distreg.arrays import Floats, Indices, Mask
from distreg.design.dataset import Dataset
from distreg.design.encoders.formula import FormulaEncoder
from distreg.design.encoders.slices import smoothed_variables
from distreg.design.encoders.variables import (
    Variable,
    column_itself,
    jointly,
    level_positions,
    own_values,
    partners,
    variables_of,
)
from distreg.design.formulas.calendar import clock
from distreg.design.sample import Sample
from distreg.design.tables.table import Table
from distreg.errors import DistregError

MOST_GROUPS, SURFACE_GRID = 500, 40
# A point of a surface is far from the data beyond this share of the ranges, as in mgcv's plots.
_TOO_FAR = 0.1


@dataclass(frozen=True, eq=False)
class Support:
    """A summary of the rows, which count by their frequency weights and trials. Times are in days.

    It is empty if they were not in memory. A group is a combination of the levels of the factors
    that a variable interacts with, and each such factor is a leading axis of an array.

    Attributes
    ----------
    centres
        For each variable its median, and a value where the rows are dense. For one with levels,
        they are the positions of its middle level and of that with the most exposure.
    groups
        For a number or steps with groups: each one's least, dense and greatest value, or NaN.
    surfaces
        For each surface, by the name of its term: marks the points of an even grid over its two
        variables that are near some row of a group.
    offset
        The median offset, without the exposure.
    """

    centres: dict[str, tuple[float, float]] = field(default_factory=dict)
    groups: dict[str, Floats] = field(default_factory=dict)
    surfaces: dict[str, Mask] = field(default_factory=dict)
    offset: float = 0.0


def fitted_rows(dataset: Dataset) -> tuple[Table, Sample] | None:
    """Give the columns that a formula read, and the rows that it made of them, if both are here."""
    source, sample, encoder = dataset.source, dataset.rows, dataset.encoder
    if not (source and isinstance(sample, Sample) and isinstance(encoder, FormulaEncoder)):
        return None
    if source.table is None or len(rows := np.flatnonzero(source.complete)) != len(sample.index):
        return None
    if len(sample.counted.index) == len(source.table):
        return source.table, sample
    return source.table.take(rows[sample.weights > 0], encoder.scope.columns), sample.counted


def grouping(variable: Variable, encoder: FormulaEncoder) -> list[Variable]:
    """List the factors that a variable interacts with."""
    return [each for each in partners(variable, encoder) if each.levels is not None]


def support_of(dataset: Dataset) -> Support:
    """Sum up where the rows lie."""
    if (found := fitted_rows(dataset)) is None:
        return Support()
    (table, sample), encoder = found, dataset.encoder
    assert isinstance(encoder, FormulaEncoder)
    offset = np.zeros(1) if sample.offset is None else sample.offset
    if sample.exposure is not None:
        offset = offset - np.log(sample.exposure)
    support = Support(offset=round(float(np.median(offset)), 12))
    variables = variables_of(encoder)
    dates = (column_itself(encoder, name) for name in encoder.times if name not in variables)
    for variable in (*variables.values(), *filter(None, dates)):
        if not (variable.factor and variable.factor.text in encoder.pooling):
            with suppress(DistregError):
                _add_variable(support, encoder, variable, table, sample)
    for term in (each for each in dataset.layout.terms if each.kind == "smooth"):
        pair = [
            variables[key] for key in smoothed_variables(encoder, term.name) if key in variables
        ]
        if len(pair) == 2 and all(map(_has_range, pair)):
            factors = [v for v in grouping(jointly(pair), encoder) if v.name != pair[1].name]
            with suppress(DistregError):
                if (near := _near(encoder, pair, factors, table)) is not None:
                    support.surfaces[term.name] = near
    return support


def _has_range(variable: Variable) -> bool:
    return variable.span is not None and bool(np.isfinite(variable.span).all())


def _add_variable(
    support: Support, encoder: FormulaEncoder, variable: Variable, table: Table, sample: Sample
) -> None:
    counts = sample.repeats if sample.trials is None else sample.repeats * sample.trials
    if variable.levels is not None:
        positions = level_positions(encoder, variable, table)
        totals = np.bincount(positions, counts)
        middle = np.searchsorted(np.cumsum(totals), totals.sum() / 2)
        commonest = np.bincount(positions, sample.volumes).argmax()
        support.centres[variable.name] = float(middle), float(commonest)
        if not variable.has_numeric_levels:
            return
        values = clock(variable.levels)[positions]
    elif _has_range(variable):
        values = own_values(encoder, variable, table)
        support.centres[variable.name] = _centres(values, counts)
    else:
        return
    factors = grouping(variable, encoder)
    if factors and (groups := _groups(encoder, factors, table)) is not None:
        shape, members = groups
        ranges = np.full((len(members), 3), np.nan)
        for at, rows in enumerate(members):
            if np.isfinite(own := values[rows]).any():
                ranges[at] = np.nanmin(own), _centres(own, counts[rows])[1], np.nanmax(own)
        support.groups[variable.name] = ranges.reshape(*shape, 3)


def _centres(values: Floats, counts: Floats) -> tuple[float, float]:
    """Give the median; and the same, or if it lies in a gap, the middle of the densest tenth."""
    known = ~np.isnan(values)
    values, counts = values[known], counts[known]
    if np.ptp(counts):
        order = np.argsort(values)
        values, counts = values[order], counts[order]
    else:
        values = np.sort(values)
    shares, wanted = np.cumsum(counts) / counts.sum(), np.arange(1, 20) / 20
    below, above = (values[np.searchsorted(shares, wanted + side)] for side in (-1e-10, 1e-10))
    median, widths = float(below[9] + above[9]) / 2, above[2:] - below[:-2]
    if widths[8] <= 3 * np.median(widths):
        return median, median
    return median, float(below[1 + widths.argmin()])


def _groups(
    encoder: FormulaEncoder, factors: list[Variable], table: Table
) -> tuple[list[int], list[Indices]] | None:
    """Give the numbers of some factors' levels, and the rows of each group; None if too many."""
    shape = [len(each.levels) for each in factors if each.levels is not None]
    if prod(shape) > MOST_GROUPS:
        return None
    codes = np.zeros(len(table), dtype=np.intp)
    for each, size in zip(factors, shape, strict=True):
        codes = codes * size + level_positions(encoder, each, table)
    ends = np.cumsum(np.bincount(codes, minlength=prod(shape)))
    return shape, np.split(np.argsort(codes, kind="stable"), ends[:-1])


def cells_of(variable: Variable, places: Floats) -> Indices:
    """Give the nearest points of a surface's grid along one variable."""
    assert variable.span is not None
    low, high = variable.span
    return np.rint((places - low) / (high - low or 1.0) * (SURFACE_GRID - 1)).astype(np.intp)


def _near(
    encoder: FormulaEncoder, pair: list[Variable], factors: list[Variable], table: Table
) -> Mask | None:
    if (groups := _groups(encoder, factors, table)) is None:
        return None
    shape, members = groups
    places = [own_values(encoder, each, table) for each in pair]
    known = np.isfinite(places[0]) & np.isfinite(places[1])
    first, second = (cells_of(v, np.nan_to_num(own)) for v, own in zip(pair, places, strict=True))
    near = np.zeros((len(members), SURFACE_GRID, SURFACE_GRID), dtype=bool)
    for at, rows in enumerate(each[known[each]] for each in members):
        if len(rows):
            near[at, first[rows], second[rows]] = True
            near[at] = ndimage.distance_transform_edt(~near[at]) <= _TOO_FAR * (SURFACE_GRID - 1)
    return near.reshape(*shape, SURFACE_GRID, SURFACE_GRID)
