"""Tests of one penalised curve, by the greatest of many contrasts (Bretz et al. 2005).

Each contrast is the score for one candidate curve, over its standard error. The candidates are
fixed beforehand, and marked down for their roughness. The curve's own weight cancels from the
scores, so that neither its choice nor its bias distorts a test.

With I the information on the curve's coefficients b, the score for a candidate u has the mean
``u @ I @ b``. To test that b lies in a subspace, u is made orthogonal to that. To test that it lies
in a cone, u is projected onto the polar cone, so that the mean is at most zero for every b with the
shape. The candidates for that are dips of several widths, as in Duembgen and Spokoiny (2001).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from distreg.arrays import Floats, Matrix, to_dense
from distreg.design.layout import Curve
from distreg.fitting.geometry import place
from distreg.inference.covariance import Covariance
from distreg.inference.curve_contrasts import Contrasts
from distreg.inference.curve_scores import Scores
from distreg.inference.sandwich import LEVERAGE_POWERS, Leverages
from distreg.inference.sensitivity import Sensitivity
from distreg.inference.smooths import Smoother
from distreg.linalg.square_root import null_space, positive, triangle, unit_rows

_N_DRAWS = 20_000
# The projections that make the candidates cost with the cube of the number of coefficients.
_MOST_COLUMNS = 500
# With more clusters than this, a sum of their signs is as good as normal.
_MOST_SIGNS = 300
# The second robust test has its p-value multiplied by this, so that it adds little to the size.
_HANDICAP = 10


class Verdict(NamedTuple):
    """The ratio of the deciding contrast to its error, and the p-value; NaN if there is no test."""

    statistic: float = np.nan
    pvalue: float = np.nan


@dataclass(frozen=True, eq=False)
class CurveTests:
    """Tests that a curve is flat, that it is a line, and that it has its shape.

    Attributes
    ----------
    response
        The sensitivity of the `smoother`'s fit.
    errors
        The dispersion, and the kind and the settings of the covariance.
    df
        The degrees of freedom of the dispersion.
    """

    smoother: Smoother
    response: Sensitivity
    errors: tuple[float, str, Mapping[str, Any]]
    df: float
    _known: dict[bytes, Scores | None] = field(default_factory=dict)

    def shaped(self, curves: Sequence[Curve]) -> list[Curve]:
        """Give the curves that have a shape. Terms that share one are joined into one curve."""
        size = len(self.smoother.penalty)
        names, roughness = np.full(size, "", dtype=object), np.zeros(size)
        links = [self._conditions != 0]
        for curve in curves:
            names[curve.columns[0]], roughness[curve.columns] = curve.name, curve.roughness.sum(0)
            links.append(place(np.ones((1, len(curve.columns)), bool), curve.columns, size))
        linked = sparse.vstack(links, format="csr")
        graph = sparse.block_array([[None, linked.T], [linked, None]])
        labels = connected_components(graph, directed=False)[1][:size]
        found = []
        for label in np.unique(labels[self._conditions.indices]):
            columns = np.flatnonzero(labels == label)
            name = " + ".join(filter(None, names[columns])) or f"coefficient {columns[0]}"
            found.append(Curve(name, columns, roughness[None, columns], np.full(1, np.nan)))
        return found

    def flat(self, curve: Curve) -> Verdict:
        """Test that a curve is zero, towards any shape that it has."""
        if (scores := self._scores(curve)) is None:
            return Verdict()
        return self._within(scores, np.empty((len(curve.columns), 0)))

    def linear(self, curve: Curve) -> Verdict:
        """Test that a curve has no roughness, towards convexity or concavity if it has that."""
        scores = self._scores(curve)
        if scores is None or not scores.free or scores.roughness.all():
            return Verdict()
        return self._within(scores, np.eye(len(curve.columns))[:, scores.roughness == 0])

    def equality(self, curve: Curve) -> Verdict:
        """Test that all inequalities of a `shaped` curve are tight, towards its shape."""
        scores = self._scores(curve) if len(curve.columns) <= _MOST_COLUMNS else None
        if scores is None or not scores.free:
            return Verdict()
        return self._within(scores, null_space(scores.normals))

    def shape(self, curve: Curve) -> Verdict:
        """Test that a `shaped` curve has its shape, against any other curve."""
        scores = self._scores(curve) if len(curve.columns) <= _MOST_COLUMNS else None
        if scores is None or not scores.free:
            return Verdict()
        robust = None if self.errors[1] == "nonrobust" else self._at_fit
        return self._greatest(scores, *scores.dips(), robust)

    def _within(self, scores: Scores, null: Floats) -> Verdict:
        """Test that a curve lies in the span of some orthonormal columns."""
        if null.shape[1] == len(null):
            return Verdict()
        robust = None
        if self.errors[1] != "nonrobust":
            # A curve's residuals hide the noise that it has fitted, so a sandwich takes the null's.
            root = self.response.inverse_root
            excess = scores.values - scores.precision @ scores.fitted(null) @ scores.values
            columns, leverages = scores.curve.columns, None
            if self.errors[1] in LEVERAGE_POWERS:
                leverages = self.response.leverages_without(columns, null)
            robust = self._at(self._estimate - root @ (excess @ root[columns]), leverages)
        return self._greatest(scores, *scores.departures(null), robust)

    def _at(
        self, params: Floats, leverages: Leverages | None
    ) -> tuple[Sensitivity, Covariance | None]:
        """Give the `response` with its residuals at other coefficients, and its sandwich."""
        geometry = self.response.geometry
        there = replace(geometry, solution=replace(geometry.solution, params=params))
        response = replace(self.response, geometry=there, given_leverages=leverages)
        return response, response.covariance(*self.errors)

    @cached_property
    def _at_fit(self) -> tuple[Sensitivity, Covariance | None]:
        return self._at(self.response.geometry.solution.params, self.response.given_leverages)

    @cached_property
    def _estimate(self) -> Floats:
        """The coefficients after one Newton step that the shapes no longer stop."""
        smoother = self.smoother
        root = self.response.inverse_root
        press = self.smoother.eased.copy()
        for shape, multiplier in smoother.shapes:
            press[shape.columns] += multiplier
        return smoother.geometry.solution.params + root @ (press @ root)

    @cached_property
    def _bias_root(self) -> Matrix:
        return self.smoother.bias_root(self.response, self.errors[0])

    def _scores(self, curve: Curve) -> Scores | None:
        """Give a curve's scores; None if it is held whole, or not identified."""
        if (key := curve.columns.tobytes()) not in self._known:
            self._known[key] = self._new_scores(curve)
        return self._known[key]

    def _new_scores(self, curve: Curve) -> Scores | None:
        response, columns, unit = self.response, curve.columns, self.response.unit_covariance
        assert unit is not None
        own, whitened = unit.basis[columns], to_dense(response.inverse_root[columns])
        if not whitened.any() or (unit.unknown is not None and unit.unknown[columns].any()):
            return None
        sizes = positive(np.linalg.norm(whitened, axis=1))[:, None]
        gram = whitened @ whitened.T / sizes / sizes.T
        precision = np.linalg.pinv(gram, hermitian=True) / sizes / sizes.T
        others = ~np.isin(np.flatnonzero(self.smoother.penalty), columns)
        bias = precision @ to_dense(own @ self._bias_root)[:, others]
        if not np.isfinite(bias).all():
            return None
        return Scores(
            curve,
            precision @ self._estimate[columns],
            precision,
            precision - np.diag(2 * response.geometry.problem.loss.ridge[columns]),
            _square(precision @ to_dense(own @ unit.root)),
            _square(bias),
            self._normals(curve),
            bool(np.linalg.matrix_rank(gram, 1e-13, hermitian=True) == len(columns)),
        )

    @cached_property
    def _conditions(self) -> sparse.csr_array:
        """The rows with ``rows @ params <= 0`` that the hard shapes impose."""
        size = len(self.smoother.penalty)
        found = [sparse.csr_array((0, size))]
        for shape, _ in self.smoother.shapes:
            if shape.hard and (polyhedron := shape.region.plain.polyhedron) is not None:
                rows = place(polyhedron.rows, shape.columns, size)
                found += [rows[polyhedron.upper < np.inf], -rows[polyhedron.lower > -np.inf]]
        return sparse.vstack(found, format="csr")

    def _normals(self, curve: Curve) -> Floats:
        """Give those of the conditions that bind one curve alone, in its own coefficients."""
        own = self._conditions[:, curve.columns]
        alone = np.diff(own.indptr) == np.diff(self._conditions.indptr)
        return unit_rows(own[alone].toarray())

    def _greatest(
        self,
        scores: Scores,
        candidates: Floats,
        costs: Floats,
        robust: tuple[Sensitivity, Covariance | None] | None,
    ) -> Verdict:
        """Judge the greatest contrast, less its cost. `robust` has the residuals of the null."""
        plain = np.hstack([scores.sampling * np.sqrt(self.errors[0]), scores.bias])
        errors = np.linalg.norm(candidates @ plain, axis=1)
        if not (seen := errors > 1e-6 * errors.max(initial=0.0)).any():
            return Verdict()
        curve = scores.curve.columns, scores.precision, scores.information, scores.values
        contrasts = Contrasts(self.response, *curve, candidates[seen], costs[seen])
        if robust is None:
            ratios = contrasts.supported(candidates[seen] @ scores.values / errors[seen])[0]
            return self._verdict(contrasts, ratios, _square(plain))
        if (root := _robust_root(scores, robust[1])) is None:
            return Verdict() if robust[1] is None else self._beyond_null(scores, contrasts)
        ratios, n_signs = _ratios(contrasts, root), 0
        if (shares := self._by_cluster(scores, robust[0])) is not None:
            root, n_signs = np.hstack([shares, scores.bias]), shares.shape[1]
        verdict = self._verdict(contrasts, ratios, root, n_signs)
        second = self._beyond_null(scores, contrasts)
        return second if second.pvalue < verdict.pvalue else verdict

    def _beyond_null(self, scores: Scores, contrasts: Contrasts) -> Verdict:
        """Judge the contrasts by the residuals of a fit that has the effect, with a handicap.

        The null's residuals hold any effect, so that a few rows cap the ratios however strong it
        is. These do not, but they hide some noise. So no error is taken below the model's own.
        """
        ratios, params = contrasts.supported(_ratios(contrasts, self._plain_root(scores)))
        if ratios.max() < 2:
            return Verdict()
        response, covariance = self._at(params, self.response.given_leverages)
        if (root := _robust_root(scores, covariance)) is None:
            return Verdict()
        plain = contrasts.supported(_ratios(contrasts, self._plain_root(scores, response)))[0]
        ratios = np.minimum(_ratios(contrasts, root), plain)
        if (deviates := contrasts.as_normal(ratios, response.sandwich(*self.errors[1:]))) is None:
            return Verdict()
        statistic, pvalue = self._verdict(contrasts, deviates, root)
        return Verdict(statistic, min(_HANDICAP * pvalue, 1.0))

    def _plain_root(self, scores: Scores, response: Sensitivity | None = None) -> Floats:
        """Give a root of the scores' variance by the model, at the dispersion of some residuals."""
        dispersion = (response or self.response).sandwich(*self.errors[1:]).dispersion
        return np.hstack([scores.sampling * np.sqrt(dispersion), scores.bias])

    def _verdict(
        self, contrasts: Contrasts, ratios: Floats, root: Floats, n_signs: int = 0
    ) -> Verdict:
        marks, loadings = contrasts.marks(ratios), unit_rows(contrasts.candidates @ root)
        pvalue = self._tail(float(marks.max()), loadings, contrasts.costs, n_signs)
        return Verdict(float(ratios[marks.argmax()]), pvalue)

    def _by_cluster(self, scores: Scores, response: Sensitivity) -> Floats | None:
        """Give each cluster's share of the scores as a column, if there are few, in one way.

        A sum over its own root sum of squares has lighter tails than the normal. So the shares are
        given random signs instead, which is the score bootstrap of Kline and Santos (2012).
        """
        groups = self.errors[2].get("groups", ())
        if len(groups) != 1 or groups[0].max() >= _MOST_SIGNS:
            return None
        root, rows = self.response.inverse_root, response.sandwich(*self.errors[1:]).rows
        moves = root @ to_dense(root[scores.curve.columns]).T
        rows = replace(rows, basis=moves, bread=scores.precision)
        return response.geometry.problem.loss.rows.sum(rows.sums, groups[0]).T

    def _tail(self, observed: float, loadings: Floats, costs: Floats, n_signs: int) -> float:
        """Give the chance of a greater statistic: simulated, or Bonferroni's bound if less."""
        needed = np.sign(observed + costs) * np.sqrt(np.abs(observed + costs))
        tails = special.ndtr(-needed) if np.isinf(self.df) else special.stdtr(self.df, -needed)
        count = 0
        if tails.sum() > 1 / (_N_DRAWS + 1):
            contrasts = loadings.astype(np.float32) @ _draws(loadings.shape[1], self.df, n_signs)
            count = int(np.any(contrasts >= needed[:, None].astype(np.float32), axis=0).sum())
        return float(min((count + 1) / (_N_DRAWS + 1), tails.sum()))


def _robust_root(scores: Scores, covariance: Covariance | None) -> Floats | None:
    """Give a root of the scores' variance by a sandwich; None if that says nothing."""
    if covariance is None:
        return None
    own = covariance.basis[scores.curve.columns]
    sampling = scores.precision @ to_dense(own @ covariance.root)
    if not (np.isfinite(sampling).all() and sampling.any()):
        return None
    return _square(np.hstack([sampling, scores.bias]))


def _ratios(contrasts: Contrasts, root: Floats) -> Floats:
    """Divide each contrast by its error; zero for one whose error is lost in rounding."""
    errors = np.linalg.norm(contrasts.candidates @ root, axis=1)
    seen = errors > 1e-6 * errors.max()
    return contrasts.candidates @ contrasts.scores / np.where(seen, errors, np.inf)


def _square(root: Floats) -> Floats:
    """Give the one lower triangular root of the same variance whose diagonal is not negative."""
    upper = triangle(root.T)
    return upper.T * np.copysign(1, upper.diagonal())


@lru_cache(maxsize=2)
def _draws(size: int, df: float, n_signs: int) -> Floats:
    """Give seeded columns from the multivariate t distribution, which curves of one size share.

    The first `n_signs` rows are random signs.
    """
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(_N_DRAWS, size))
    draws[:, :n_signs] = np.sign(draws[:, :n_signs])
    if np.isfinite(df):
        draws /= np.sqrt(rng.chisquare(df, (_N_DRAWS, 1)) / df)
    return draws.T.astype(np.float32)
