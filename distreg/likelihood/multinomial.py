"""The multinomial logit: one linear predictor for each class but the first."""

from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from distreg.arrays import Floats, Indices, Mask
from distreg.design.matrices.base import Design
from distreg.design.matrices.classes import ClassDesign, ShareDesign
from distreg.design.sample import Rows, Sample
from distreg.errors import DistregError
from distreg.likelihood.family import Curvature, Likelihood, Residual
from distreg.likelihood.links import TINY
from distreg.likelihood.unit import LogisticLoss


class MultinomialFamily:
    """Marks a family whose response is one of several classes."""

    link = links.Logit()

    def __repr__(self) -> str:
        return "Multinomial()"


def _log_shares(eta: Floats) -> Floats:
    """Give the log-probability of every class, the reference first."""
    # With a row for each class, sums and maxima over the classes run along whole rows.
    logs = np.zeros((eta.shape[1] + 1, len(eta)))
    logs[1:] = eta.T
    logs -= logs.max(axis=0)
    # Leaving the largest term out of the sum keeps the digits of a probability near one.
    top = logs == 0
    others = np.exp(logs)
    others -= top
    logs -= np.log1p(others.sum(axis=0) + (np.count_nonzero(top, axis=0) - 1))
    return logs.T


def _class_weights(sample: Sample, n_classes: int) -> Floats:
    return np.bincount(sample.response.astype(np.intp), sample.weights, n_classes)


class MultinomialLikelihood(Likelihood):
    """The likelihood of a flat vector of coefficients.

    Coefficient j belongs to column ``predictors[j]`` of the design and to class
    ``classes[j] + 1``. The binary logit stands in as `unit`, having the same traits.
    """

    def __init__(self, family: Any, n_classes: int, classes: Indices, predictors: Indices) -> None:
        super().__init__(family, LogisticLoss(), "Multinomial", fixed_scale=True)
        self.n_predictors, self.classes, self.predictors = n_classes - 1, classes, predictors

    @classmethod
    def of(cls, family: Any, n_classes: int, n_columns: int) -> "MultinomialLikelihood":
        """Give the likelihood in which every class has every column."""
        return cls(family, n_classes, *np.divmod(np.arange((n_classes - 1) * n_columns), n_columns))

    def take_columns(self, columns: Indices) -> tuple[Likelihood, Indices]:
        used, predictors = np.unique(self.predictors[columns], return_inverse=True)
        n_classes = self.n_predictors + 1
        return MultinomialLikelihood(
            self.family, n_classes, self.classes[columns], predictors
        ), used

    def intercept_only(self) -> Likelihood:
        return self.of(self.family, self.n_predictors + 1, 1)

    def class_intercepts(self, rows: Rows) -> Floats:
        """Give the intercepts that reproduce each class's share."""
        weights = rows.sum(_class_weights, self.n_predictors + 1)
        # A fold or a resample may lack a class.
        logs = np.log(np.maximum(weights, 1e-3 * weights[weights > 0].min()))
        return logs[1:] - logs[0]

    def check_response(self, sample: Sample, name: str) -> None:
        if sample.trials is not None or (sample.offset is not None and sample.offset.any()):
            raise DistregError(
                "Multinomial takes one column of classes and no offset. For counts, give a row to "
                "each class and pass the counts as freq_weights."
            )

    def linear(self, design: Design, params: Floats) -> Floats:
        matrix = np.zeros((design.shape[1], self.n_predictors))
        matrix[self.predictors, self.classes] = params
        return design.matvec(matrix)

    def predictor(self, sample: Sample, params: Floats) -> Floats:
        eta = self.linear(sample.design, params)
        # The only offset is the NaN that marks a row that cannot be encoded.
        return eta if sample.offset is None else eta + sample.offset[:, None]

    def mean(self, eta: Floats) -> Floats:
        return np.exp(_log_shares(eta))

    def _observed(self, sample: Sample) -> Mask:
        return sample.response[:, None] == np.arange(self.n_predictors + 1)

    def _own(self, sample: Sample) -> tuple[Indices, Indices]:
        return np.arange(len(sample.response)), sample.response.astype(np.intp)

    def _excess(self, sample: Sample, log_shares: Floats) -> Floats:
        excess, own = np.exp(log_shares), self._own(sample)
        excess[own] = np.expm1(log_shares[own])
        return excess

    def evaluate(self, sample: Sample, params: Floats) -> tuple[float, Floats]:
        log_shares = _log_shares(self.predictor(sample, params))
        scores = self._excess(sample, log_shares)[:, 1:] * sample.weights[:, None]
        gradient = sample.design.rmatvec(scores)[self.predictors, self.classes]
        return -float(sample.weights @ log_shares[self._own(sample)]), gradient

    def scores(self, sample: Sample, params: Floats) -> tuple[Design, Floats]:
        mix = self._excess(sample, _log_shares(self.predictor(sample, params)))[:, 1:]
        rows = np.arange(len(mix))
        return ClassDesign(sample.design, rows, mix, self.classes, self.predictors), sample.weights

    def curvature(
        self, sample: Sample, params: Floats, kind: Curvature, closeness: float | None = None
    ) -> tuple[Design, Floats]:
        # diag(p) - p p' is the sum over classes of p[k] (e[k] - p)(e[k] - p)': a row for each.
        shares = self.mean(self.predictor(sample, params * (kind != "prior")))
        if closeness is not None:
            shares[self._ruled_out(sample, shares, closeness)] = 0.0
            shares /= shares.sum(axis=1, keepdims=True)
        design = ShareDesign(sample.design, shares, self.classes, self.predictors)
        return design, (sample.weights[:, None] * shares).ravel()

    def _ruled_out(self, sample: Sample, shares: Floats, closeness: float) -> Mask:
        limit = np.minimum(closeness / sample.weights, 0.5 / shares.shape[1])
        return (shares <= limit[:, None]) & ~self._observed(sample)

    def separated(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        shares = self.mean(self.predictor(sample, params))
        return np.asarray(self._ruled_out(sample, shares, closeness).any(axis=1))

    def divergences(self, sample: Sample, params: Floats) -> Floats:
        log_shares = _log_shares(self.predictor(sample, params))
        return -np.sum(log_shares * self._observed(sample), axis=1)

    def residuals(self, sample: Sample, params: Floats, kind: Residual) -> Floats:
        spread = np.ones(len(sample.response)) if sample.var_weights is None else sample.var_weights
        if kind == "deviance":
            return np.sqrt(2 * spread * self.divergences(sample, params))
        log_shares = _log_shares(self.predictor(sample, params))
        residual = -self._excess(sample, log_shares)
        if kind == "response":
            return residual
        return residual * np.sqrt(spread[:, None] / np.maximum(np.exp(log_shares), TINY))

    def pearson_chi2(self, sample: Sample, params: Floats) -> float:
        return float(sample.weights @ np.expm1(np.minimum(self.divergences(sample, params), 700)))

    def saturated_loglike(self, sample: Sample, scale: float) -> float:
        return 0.0

    def loglike_scale(self, scale: float, deviance: float, n_obs: float) -> float:
        return 1.0
