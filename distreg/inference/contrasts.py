"""Linear hypotheses about the coefficients, and their Wald statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats, Mask
from distreg.constraints.base import numbers
from distreg.constraints.parser import parse
from distreg.design.layout import Layout
from distreg.design.matrices.base import DenseDesign
from distreg.design.matrices.blocks import as_design
from distreg.errors import DistregError, suggest
from distreg.inference.covariance import Covariance
from distreg.linalg.elimination import CANCELLATION, eliminate
from distreg.linalg.square_root import positive, unit_rows


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The statement that ``rows @ params == values``. For `errors` the rows may be sparse."""

    rows: Floats
    values: Floats

    @classmethod
    def read(cls, given: Any, layout: Layout) -> "Hypothesis":
        """Accept what statsmodels does: strings, a matrix, or a matrix with its values."""
        texts = [given] if isinstance(given, str) else given
        if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
            parts = [_from_text(text, layout) for text in texts]
            return cls(*map(np.concatenate, zip(*parts, strict=True)))
        paired = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
        matrix, values = given if paired else (given, 0.0)
        rows, values = _matrix(matrix, layout), numbers(values, "The values of r_matrix").ravel()
        if values.size not in (1, len(rows)):
            raise DistregError(f"r_matrix has {len(rows)} row(s) but {values.size} values.")
        if not (len(rows) and rows.any(axis=1).all()):
            raise DistregError("Each row of r_matrix must involve a coefficient.")
        return cls(rows, np.broadcast_to(values, len(rows)))

    def errors(self, covariance: Covariance) -> Floats:
        """Give the standard error of each row; NaN for one that is held or not identified."""
        variances = covariance.of_rows(as_design(self.rows))
        return np.where(abs(self._along(covariance)).sum(axis=1) > 0, np.sqrt(variances), np.nan)

    def wald(self, params: Floats, covariance: Covariance) -> tuple[float, int]:
        """Give the statistic for all rows together, and how many of them are independent."""
        unknown: Mask = covariance.unknown_rows(DenseDesign(self.rows))
        if unknown.any():
            raise DistregError(
                f"Row {unknown.argmax() + 1} of the hypothesis has no standard error, as it "
                "involves coefficients that are not identified or that diverge. See the summary."
            )
        ones = np.ones(len(params))
        solved = eliminate(self.rows, self.values, ones)
        point = solved.complete(np.zeros(len(solved.free)))
        if np.any(np.abs(self.rows @ point - self.values) > 1e-9 * np.abs(self.rows) @ abs(point)):
            raise DistregError("The rows of the hypothesis contradict each other. Drop one.")
        along, kept = self._along(covariance)[solved.kept], solved.kept
        if len(eliminate(along, np.zeros(len(kept)), ones[: along.shape[1]]).kept) < len(kept):
            raise DistregError(
                "The active constraints hold part of this hypothesis fixed, so it has no Wald "
                "test. Use test_constraints()."
            )
        root = along @ covariance.root
        if np.isnan(root).any():
            return np.nan, len(kept)
        left, values, _ = np.linalg.svd(unit_rows(root), full_matrices=False)
        limit = 1e-12 if covariance.n_clusters is None else 1e-7
        if np.count_nonzero(values > limit) < len(kept):
            raise DistregError(
                f"The covariance of these {len(kept)} rows is singular, as happens with too few "
                "clusters, so they have no joint test. Test fewer at once."
            )
        gaps = (self.rows @ params - self.values)[kept] / positive(np.linalg.norm(root, axis=1))
        return float(np.sum((gaps @ left / values) ** 2)), len(kept)

    def _along(self, covariance: Covariance) -> Floats:
        """Give the rows in the coordinates of the active face, with rounding set to zero."""
        along = self.rows @ covariance.basis
        size = abs(self.rows) @ abs(covariance.basis)
        return along * (abs(along) > 100 * CANCELLATION * size)


def _from_text(text: str, layout: Layout) -> tuple[Floats, Floats]:
    parsed = parse(text, layout.names.tolist(), layout.shared_names, bare=True)
    if np.any(parsed.lower != parsed.upper):
        raise DistregError(
            f"A Wald test takes equalities, not {text!r}. To test an inequality, make it a "
            "constraint and use test_constraints()."
        )
    rows = np.zeros((len(parsed.rows), len(layout.names)))
    rows[:, parsed.columns] = parsed.rows
    return rows, parsed.lower + 0.0


def _matrix(given: Any, layout: Layout) -> Floats:
    given = given.to_frame().T if isinstance(given, pd.Series) else given
    if isinstance(given, pd.DataFrame) and given.columns.inferred_type == "string":
        for name in given.columns.difference(layout.names):
            raise DistregError(f"There is no coefficient {name!r}. {suggest(name, layout.names)}")
        given = given.reindex(columns=layout.names, fill_value=0.0)
    rows = np.atleast_2d(numbers(given, "r_matrix"))
    if rows.shape[1:] != (len(layout.names),):
        raise DistregError(
            f"r_matrix has shape {rows.shape}, but needs a column for each of the "
            f"{len(layout.names):,} coefficient(s), the intercept included."
        )
    return rows
