"""Multiply encoded factors out into named columns, stored in the leanest form."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import compress
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from distreg.arrays import Floats, Indices, Matrix, to_dense
from distreg.design.formulas.parser import FormulaFactor, Piece, Product, full_rank_pieces
from distreg.design.formulas.values import Columns, SmoothColumns
from distreg.design.layout import Argument, Curve, DeferredLayout, Layout, Term, TermKind
from distreg.design.matrices.base import DenseDesign, Design
from distreg.design.matrices.blocks import (
    SMALL_CELLS,
    Block,
    BlockDesign,
    Indicators,
    SparseDesign,
    cross_sparse,
)
from distreg.design.memory import require_dense, require_memory
from distreg.design.tables.levels import Levels
from distreg.errors import DistregError, list_names

Coder: TypeAlias = Levels | Columns

_BYTES_PER_NAME = 200


@dataclass(frozen=True)
class Run:
    """Consecutive columns that are the product of some factors: those `kept`, or else all."""

    term: Product
    piece: Piece
    start: int
    stop: int
    kept: tuple[int, ...] | None = None

    @property
    def taken(self) -> Any:
        """Picks its columns from the whole product."""
        return slice(None) if self.kept is None else list(self.kept)


def _split(
    term: Product, coders: Mapping[FormulaFactor, Coder]
) -> tuple[frozenset[FormulaFactor], frozenset[FormulaFactor]]:
    """Give the factors that sort a term's smooth into groups, and the rest."""
    smooth = any(isinstance(coders[factor], SmoothColumns) for factor in term.factors)
    groups = frozenset(
        factor
        for factor in term.factors
        if smooth and isinstance(own := coders[factor], Levels)
        if own.spans_intercept and not own.always_contrast
    )
    return groups, frozenset(term.factors) - groups


def with_levels_alike(
    terms: Sequence[Product], coders: Mapping[FormulaFactor, Coder]
) -> tuple[Product, ...]:
    """Give every level a curve of its own, where a contrast would leave the reference none.

    A penalty on differences from one level would make the fit depend on which that is. So
    ``s(x) * g`` loses the common curve, and in ``s(x):g + s(x):h`` both terms have every level.
    """
    if not any(isinstance(coder, SmoothColumns) for coder in coders.values()):
        return tuple(terms)
    parts = {term: _split(term, coders) for term in terms}
    grouped = [(groups, rest) for groups, rest in parts.values() if groups]
    kept, seen = [], set()
    for term, (groups, rest) in parts.items():
        if (groups, rest) in seen or any(rest == r and groups < g for g, r in grouped):
            continue
        crossed = groups and any(rest == r and not (groups <= g or g <= groups) for g, r in grouped)
        kept.append(replace(term, every_level=bool(crossed)))
        seen |= {(groups, rest)} if groups else set()
    return tuple(kept)


def _not_spanned(
    term: Product, earlier: Sequence[Product], coders: Mapping[FormulaFactor, Coder]
) -> tuple[int, ...]:
    """List a term's columns in full coding, but for the unpenalised ones that `earlier` span."""
    groups, rest = _split(term, coders)
    grid = np.indices([coders[factor].width(False) for factor in term.factors[::-1]])
    places = dict(zip(term.factors[::-1], grid.reshape(len(grid), -1), strict=True))
    own, smooth = next((f, c.smooth) for f in rest if isinstance(c := coders[f], SmoothColumns))
    free = (np.not_equal(smooth.weights, 0) @ smooth.roughness == 0)[places[own]]
    spanned = np.zeros(len(free), dtype=bool)
    for others in (g for g, r in (_split(each, coders) for each in earlier) if r == rest):
        spanned |= free & np.all([places[factor] == 0 for factor in groups - others], axis=0)
    return tuple(np.flatnonzero(~spanned).tolist())


def plan_runs(
    terms: Sequence[Product], coders: Mapping[FormulaFactor, Coder], *, has_constant: bool = False
) -> list[Run]:
    """Lay the terms out as runs of columns that are not redundant by construction.

    `has_constant` says that something other than these terms acts as the intercept.
    """
    spanning = {factor for factor, coder in coders.items() if coder.spans_intercept}
    runs, start = [], 0
    # A smooth with by= stands among the main effects, but is coded as the interaction that it is.
    by_degree = sorted(terms, key=lambda term: len(term.factors))
    if has_constant:
        by_degree.insert(0, Product("Intercept", ()))
    pieces = dict(zip(by_degree, full_rank_pieces(by_degree, spanning), strict=True))
    for term in terms:
        if term.every_level:
            kept = _not_spanned(term, by_degree[: by_degree.index(term)], coders)
            whole = tuple((factor, False) for factor in term.factors)
            runs.append(Run(term, whole, start, start := start + len(kept), kept))
            continue
        for piece in pieces[term]:
            width = prod(coders[factor].width(reduced) for factor, reduced in piece)
            runs.append(Run(term, piece, start, start + width))
            start += width
    require_memory(
        _BYTES_PER_NAME * start,
        f"A model of {start:,} coefficients",
        "Remove the interaction of factors with many levels.",
    )
    return runs


def side_by_side(runs: Iterable[Run]) -> list[Run]:
    """Close the gaps between some runs, for a design of them alone."""
    start, moved = 0, []
    for run in runs:
        moved.append(replace(run, start=start, stop=(start := start + run.stop - run.start)))
    return moved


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
        own = reduce(_cross_names, parts) if parts else ["Intercept"]
        names += own if run.kept is None else [own[at] for at in run.kept]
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
    if any(isinstance(coders[factor], SmoothColumns) for factor in term.factors):
        curves = tuple(curve for run in runs for curve in _curves(run, span[0], coders))
        return Term(term.name, "smooth", *span, used, curves=curves)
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


def _curves(run: Run, start: int, coders: Mapping[FormulaFactor, Coder]) -> list[Curve]:
    """Give a smooth's curve for each column of what it is multiplied by."""
    parts = [(coders[factor], reduced) for factor, reduced in run.piece]
    smooths = [(at, each) for at, (each, _) in enumerate(parts) if isinstance(each, SmoothColumns)]
    if len(smooths) > 1:
        raise DistregError(
            f"{run.term.name} multiplies two smooths. For a surface, write te(x, z)."
        )
    ((axis, own),) = smooths
    names = [[own.name] if each is own else each.column_names(reduced) for each, reduced in parts]
    widths = [each.width(reduced) for each, reduced in parts]
    places: Indices = np.full(prod(widths), -1)
    places[run.taken] = np.arange(run.start - start, run.stop - start)
    places = places.reshape(widths, order="F")
    places = np.moveaxis(places, axis, 0).reshape(widths[axis], -1, order="F")
    return [
        Curve(name, columns[kept], own.smooth.roughness[:, kept], np.array(own.smooth.weights))
        for name, columns in zip(reduce(_cross_names, names), places.T, strict=True)
        if (kept := columns >= 0).any()
    ]


def assemble(
    runs: Sequence[Run],
    coders: Mapping[FormulaFactor, Coder],
    encoded: Mapping[FormulaFactor, Any],
    n_rows: int,
) -> Design:
    """Build the design from each factor's numbers or level codes."""
    width = runs[-1].stop if runs else 0
    runs = [run for run in runs if run.stop > run.start]
    lean = Levels | SmoothColumns
    labelled = [any(isinstance(coders[f], lean) for f, _ in run.piece) for run in runs]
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
        block, coding = _block(run.piece, coders, encoded)
        coding = coding if run.kept is None else coding[:, run.taken]
        blocks.append(block)
        codings.append(_shifted(sparse.csr_array(coding), run, width))
    if not blocks:
        return DenseDesign(_dense(dense, coders, encoded, n_rows, order="F"))
    if dense:
        blocks.insert(0, DenseDesign(_dense(dense, coders, encoded, n_rows, order="C")))
        positions = np.concatenate([np.arange(run.start, run.stop) for run in dense])
        codings.insert(0, Indicators(positions, width).values)
    return BlockDesign(blocks, sparse.vstack(codings, format="csr"))


def _block(
    piece: Piece, coders: Mapping[FormulaFactor, Coder], encoded: Mapping[FormulaFactor, Any]
) -> tuple[Block, Matrix]:
    """Give a run as codes or a sparse matrix, and the map from that to its columns."""
    factor, first = piece[0][0], coders[piece[0][0]]
    if len(piece) == 1 and isinstance(first, SmoothColumns):
        return first.smooth.block(encoded[factor])
    labelled = {f: coder for f, _ in piece if isinstance(coder := coders[f], Levels)}
    if len(labelled) == len(piece):
        cells, coding = encoded[factor], labelled[factor].coding(piece[0][1])
        for factor, reduced in piece[1:]:
            cells = cells + coding.shape[0] * encoded[factor]
            coding = sparse.kron(labelled[factor].coding(reduced), coding, format="csr")
        return Indicators(cells, coding.shape[0]), coding
    parts, coding = [], sparse.eye_array(1)
    for factor, reduced in piece:
        if isinstance(coder := coders[factor], SmoothColumns):
            parts.append(coder.smooth.basis(encoded[factor]))
            coding = sparse.kron(coder.smooth.controls, coding, format="csr")
        else:
            parts.append(sparse.csr_array(_columns(coder, encoded[factor], reduced, False)))
            coding = sparse.kron(sparse.eye_array(parts[-1].shape[1]), coding, format="csr")
    finest = max(labelled, key=lambda factor: coders[factor].width(False), default=None)
    codes = None if finest is None else encoded[finest]
    return SparseDesign(reduce(cross_sparse, parts), codes), coding


def _shifted(coding: sparse.csr_array, run: Run, width: int) -> sparse.csr_array:
    """Move a run's coding to its columns of the whole design, and scale it."""
    parts = coding.data * float(run.term.scale), coding.indices + run.start, coding.indptr.copy()
    shifted = sparse.csr_array(parts, (coding.shape[0], width))
    shifted.eliminate_zeros()
    return shifted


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
    order = "C" if 2 * max(widths, default=0) > sum(widths) > 16 else order
    values, start = np.empty((n_rows, sum(widths)), order=order), 0
    for run, width in zip(runs, widths, strict=True):
        parts = [_columns(coders[f], encoded[f], reduced, True) for f, reduced in run.piece]
        values[:, start : start + width] = (
            reduce(_cross_dense, parts)[:, run.taken] if parts else 1.0
        )
        if run.term.scale != 1:
            values[:, start : start + width] *= run.term.scale
        start += width
    return values


def _columns(coder: Coder, encoded: Any, reduced: bool, dense: bool) -> Matrix:
    if isinstance(coder, SmoothColumns):
        return coder.smooth.basis(encoded) @ coder.smooth.controls
    if isinstance(coder, Columns):
        return encoded[:, None] if encoded.ndim == 1 else encoded[:, int(reduced) :]
    coding = coder.coding(reduced)
    if dense and len(coder.levels) <= len(encoded):
        return coding.toarray().take(encoded, axis=0)
    return to_dense(coding[encoded]) if dense else coding[encoded]


def _cross_dense(fast: Floats, slow: Floats) -> Floats:
    return (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), fast.shape[1] * slow.shape[1])
