"""Multiply encoded factors out into named columns, stored in the leanest form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import compress
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Matrix, to_dense
from distreg.design.formulas.parser import FormulaFactor, Piece, Product, full_rank_pieces
from distreg.design.formulas.values import Columns
from distreg.design.layout import Argument, DeferredLayout, Layout, Term, TermKind
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import SMALL_CELLS, Block, BlockDesign, Indicators, SparseDesign
from distreg.design.memory import require_dense, require_memory
from distreg.design.tables.levels import Levels
from distreg.errors import DistregError, list_names

Coder: TypeAlias = Levels | Columns

_BYTES_PER_NAME = 200


@dataclass(frozen=True)
class Run:
    """Consecutive columns that are the product of some factors."""

    term: Product
    piece: Piece
    start: int
    stop: int


def plan_runs(terms: Sequence[Product], coders: Mapping[FormulaFactor, Coder]) -> list[Run]:
    """Lay the terms out as runs of columns that are not redundant by construction."""
    spanning = {factor for factor, coder in coders.items() if coder.spans_intercept}
    runs, start = [], 0
    for term, pieces in zip(terms, full_rank_pieces(terms, spanning), strict=True):
        for piece in pieces:
            width = prod(coders[factor].width(reduced) for factor, reduced in piece)
            runs.append(Run(term, piece, start, start + width))
            start += width
    require_memory(
        _BYTES_PER_NAME * start,
        f"A model of {start:,} coefficients",
        "Remove the interaction of factors with many levels.",
    )
    return runs


def make_layout(
    runs: Sequence[Run],
    coders: Mapping[FormulaFactor, Coder],
    variables: Mapping[FormulaFactor, Sequence[str]],
    arguments: Mapping[FormulaFactor, Argument],
) -> Layout:
    """Name the columns and describe the terms."""
    by_term: dict[Product, list[Run]] = {}
    for run in runs:
        by_term.setdefault(run.term, []).append(run)
    if not runs or not runs[-1].stop:
        raise DistregError("The formula has no coefficient to fit. Add a term or the intercept.")
    terms = tuple(_term(own, coders, variables, arguments) for own in by_term.values())
    # Times are distinct, so their names can clash with no others.
    long = {term.name for term in terms if term.kind == "steps" and term.stop - term.start > 1000}
    short = [run for run in runs if run.term.name not in long]
    index = pd.Index(_names(short, coders))
    if not index.is_unique:
        twice = index[index.duplicated()]
        raise DistregError(
            f"Several coefficients would be named {list_names(twice)}. Rename the column, or "
            f"write Q({twice[0]!r})."
        )
    if not long:
        return Layout(index, terms)
    positions = [at for run in short for at in range(run.start, run.stop)]
    return DeferredLayout(partial(_names, runs, coders), terms, pd.Series(index, positions))


def _names(runs: Sequence[Run], coders: Mapping[FormulaFactor, Coder]) -> list[str]:
    names: list[str] = []
    for run in runs:
        parts = [coders[factor].column_names(reduced) for factor, reduced in run.piece]
        names += reduce(_cross_names, parts) if parts else ["Intercept"]
    return names


def _cross_names(fast: list[str], slow: list[str]) -> list[str]:
    return [f"{first}:{second}" for second in slow for first in fast]


def _term(
    runs: list[Run],
    coders: Mapping[FormulaFactor, Coder],
    variables: Mapping[FormulaFactor, Sequence[str]],
    arguments: Mapping[FormulaFactor, Argument],
) -> Term:
    term, span = runs[0].term, (runs[0].start, runs[-1].stop)
    used = tuple(dict.fromkeys(name for factor in term.factors for name in variables[factor]))
    if len(term.factors) != 1:
        return Term(term.name, "interaction" if term.factors else "intercept", *span, used)
    factor, reduced = runs[0].piece[0]
    coder = coders[factor]
    effects = coder.effects(reduced)
    effects = effects and replace(effects, argument=arguments.get(factor))
    kind: TermKind = "numeric" if effects is None else "spline"
    if isinstance(coder, Levels):
        kind = "steps" if coder.is_steps else "factor"
    elif len(coder.shape) == 2:
        return Term(term.name, "matrix", *span, used, shape=(coder.shape[0], coder.shape[1]))
    return Term(term.name, kind, *span, used, effects)


def assemble(
    runs: Sequence[Run],
    coders: Mapping[FormulaFactor, Coder],
    encoded: Mapping[FormulaFactor, Any],
    n_rows: int,
) -> Design:
    """Build the design from each factor's numbers or level codes."""
    width = runs[-1].stop
    runs = [run for run in runs if run.stop > run.start]
    labelled = [any(isinstance(coders[f], Levels) for f, _ in run.piece) for run in runs]
    n_dummies = sum(run.stop - run.start for run in compress(runs, labelled))
    # Level codes repay their bookkeeping only in a large design with a fair share of dummies.
    all_dense = n_rows * width <= SMALL_CELLS or 8 * n_dummies <= width
    dense: list[Run] = []
    blocks: list[Block] = []
    codings = []
    for run, has_levels in zip(runs, labelled, strict=True):
        if all_dense or not has_levels or run.stop - run.start <= 2:
            dense.append(run)
            continue
        first = coders[run.piece[0][0]]
        placement = _placement(np.arange(run.start, run.stop), width) * run.term.scale
        if isinstance(first, Levels) and len(run.piece) == 1:
            factor, reduced = run.piece[0]
            blocks.append(Indicators(encoded[factor], len(first.levels) + first.open))
            codings.append(first.coding(reduced) @ placement)
        else:
            parts = [_columns(coders[f], encoded[f], reduced, False) for f, reduced in run.piece]
            blocks.append(SparseDesign(reduce(_cross_sparse, map(sparse.csr_array, parts))))
            codings.append(placement)
    if not blocks:
        return DenseDesign(_dense(dense, coders, encoded, n_rows, order="F"))
    if dense:
        blocks.insert(0, DenseDesign(_dense(dense, coders, encoded, n_rows, order="C")))
        positions = np.concatenate([np.arange(run.start, run.stop) for run in dense])
        codings.insert(0, _placement(positions, width))
    return BlockDesign(blocks, sparse.vstack(codings, format="csr"))


def _placement(positions: Any, width: int) -> sparse.csr_array:
    return Indicators(positions, width).values


def _dense(
    runs: Sequence[Run],
    coders: Mapping[FormulaFactor, Coder],
    encoded: Mapping[FormulaFactor, Any],
    n_rows: int,
    order: Any,
) -> Floats:
    widths = [run.stop - run.start for run in runs]
    require_dense(n_rows, sum(widths))
    # Filling is quick along the axis that is contiguous in most of the sources.
    order = "C" if 2 * max(widths) > sum(widths) > 16 else order
    values, start = np.empty((n_rows, sum(widths)), order=order), 0
    for run, width in zip(runs, widths, strict=True):
        parts = [_columns(coders[f], encoded[f], reduced, True) for f, reduced in run.piece]
        values[:, start : start + width] = reduce(_cross_dense, parts) if parts else 1.0
        if run.term.scale != 1:
            values[:, start : start + width] *= run.term.scale
        start += width
    return values


def _columns(coder: Coder, encoded: Any, reduced: bool, dense: bool) -> Matrix:
    if isinstance(coder, Columns):
        return encoded[:, None] if encoded.ndim == 1 else encoded[:, int(reduced) :]
    coding = coder.coding(reduced)
    if dense and len(coder.levels) <= len(encoded):
        return coding.toarray().take(encoded, axis=0)
    return to_dense(coding[encoded]) if dense else coding[encoded]


def _cross_dense(fast: Floats, slow: Floats) -> Floats:
    return (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), fast.shape[1] * slow.shape[1])


def _cross_sparse(fast: sparse.csr_array, slow: sparse.csr_array) -> sparse.csr_array:
    """Multiply every column of one matrix by every column of the other, row by row."""
    fast_counts, slow_counts = (np.diff(part.indptr).astype(np.intp) for part in (fast, slow))
    counts = fast_counts * slow_counts
    starts = np.concatenate([[0], np.cumsum(counts)])
    require_memory(
        64 * int(starts[-1]),
        f"An interaction with {starts[-1]:,} non-zero entries",
        "Use treatment contrasts in it, or fewer levels.",
    )
    rows = np.repeat(np.arange(len(counts)), counts)
    outer, inner = np.divmod(np.arange(starts[-1]) - starts[rows], fast_counts[rows])
    left, right = fast.indptr[rows] + inner, slow.indptr[rows] + outer
    columns = slow.indices[right].astype(np.intp) * fast.shape[1] + fast.indices[left]
    shape = (len(counts), fast.shape[1] * slow.shape[1])
    return sparse.csr_array((fast.data[left] * slow.data[right], columns, starts), shape=shape)
