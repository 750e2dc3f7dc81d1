"""The scores of one penalised curve, and the candidate curves that its tests try."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from distreg.arrays import Floats
from distreg.design.layout import Curve
from distreg.linalg.square_root import unit_rows

_N_CANDIDATES = 40
# Dips are as wide as smoothers with about so many degrees of freedom make them, at so many places.
_DIP_DFS, _N_PLACES = (1, 2, 4, 8), 40


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores of one curve at zero, with all other coefficients fitted.

    Attributes
    ----------
    precision, information
        The mean information on the curve, with its penalty and without.
    sampling, bias
        Roots of the scores' variance: for a dispersion of one, and from smoothing other curves.
    normals
        The rows with ``normals @ coefficients <= 0`` that its shapes impose on it alone.
    free
        Whether no other constraint holds any of it.
    """

    curve: Curve
    values: Floats
    precision: Floats
    information: Floats
    sampling: Floats
    bias: Floats
    normals: Floats
    free: bool

    @cached_property
    def roughness(self) -> Floats:
        """The penalty on each coefficient, at weights of one."""
        return self.curve.roughness.sum(axis=0)

    def fitted(self, null: Floats) -> Floats:
        """Give the map from scores to the coefficients that fit best within some columns' span."""
        return null @ np.linalg.pinv(null.T @ self.information @ null, 1e-10, True) @ null.T

    def departures(self, null: Floats) -> tuple[Floats, Floats]:
        """Give candidates that leave the span of orthonormal columns, and the cost of each.

        They are some smooth curves at random, and those that are uncorrelated at the data, from the
        smoothest on (Demmler and Reinsch 1975). They have any shape that the whole span lies at the
        edge of; one that it does not, as an order for lines, rules out no way of leaving it.
        """
        roughness, size = self.roughness, len(self.values)
        apart = np.eye(size) - self.information @ self.fitted(null)
        least = roughness[roughness > 0].min(initial=1.0)
        spread = 1 / np.sqrt(roughness + least)
        natural = np.linalg.svd(apart @ self.sampling * spread[:, None])[0].T
        natural = natural[: size - null.shape[1]]
        draws = np.random.default_rng(0).normal(size=(_N_CANDIDATES, size))
        rows = np.vstack([natural, draws]) * spread
        rows = unit_rows(rows - rows @ null @ null.T)
        ranks = np.r_[1 + np.arange(len(natural)), np.full(len(draws), np.inf)]
        rows, ranks = np.vstack([rows, -rows]), np.tile(ranks, 2)
        if len(normals := self.normals[np.linalg.norm(self.normals @ null, axis=1) < 1e-8]):
            # The projection onto a cone is what is left of that onto its polar cone.
            rows = rows - _onto_span(rows, normals)
            left = np.linalg.norm(rows, axis=1) > 1e-6
            rows, ranks = unit_rows(rows[left]), ranks[left]
        return rows @ apart, np.minimum(np.log1p(rows**2 @ roughness / least), 3 * np.log(ranks))

    def dips(self) -> tuple[Floats, Floats]:
        """Give candidates whose scores have no positive mean under the shape, and their costs."""
        roughness, identity = self.roughness, np.eye(len(self.values))
        values, vectors = np.linalg.eigh(self.information)
        # Between distant rows the data may say nothing of some coefficients.
        root = vectors * np.sqrt(np.maximum(values, 1e-9 * values.max()))
        information, inverse = root @ root.T, np.linalg.inv(root)
        apart = root - information @ self.fitted(identity[:, roughness == 0]) @ root
        rough = apart[roughness > 0] / np.sqrt(roughness[roughness > 0, None])
        # At the k-th of these weights, a smoother keeps half of the k-th smoothest bend.
        weights = np.linalg.svd(rough, compute_uv=False) ** 2
        weights = np.r_[30 * weights.max(initial=0.0), weights]
        # Past the bends that the data tell of, it runs through their means.
        told = values > 1e-9 * values.max()
        n_bends = max(np.sum(told) - np.sum(roughness == 0), 0)
        weights[n_bends + 1 :] = weights[n_bends] / 1000
        places = np.unique(np.linspace(0, len(self.normals) - 1, _N_PLACES).round().astype(int))
        dfs = [df for df in _DIP_DFS if df <= len(weights)]
        # The smooth curve that breaks a condition most is the smoother's response to it.
        systems = [information + np.diag(weights[df - 1] * roughness) for df in dfs]
        dips = np.vstack([np.linalg.solve(each, self.normals[places].T).T for each in systems])
        rows = _onto_span(unit_rows(dips @ root), unit_rows(self.normals @ inverse.T))
        # What lies where the data say nothing would be judged by the floor above, and not by them.
        seen = np.linalg.norm(rows[:, told], axis=1)
        left = seen > np.maximum(0.01, 0.5 * np.linalg.norm(rows, axis=1))
        return unit_rows(rows[left]) @ inverse, np.repeat(np.log(dfs), len(places))[left]


def _onto_span(rows: Floats, edges: Floats) -> Floats:
    """Project each row onto the combinations of some edges that have no negative weight."""
    return np.array([nnls(edges.T, row, maxiter=10_000)[0] for row in rows]) @ edges
