"""The multinomial logit: one linear predictor for each class but the first."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from distreg.arrays import Floats, Indices, Mask
from distreg.design.dataset import Dataset
from distreg.design.layout import Block, BlockLayout
from distreg.design.matrices.base import Design
from distreg.design.matrices.classes import ClassDesign, ShareDesign
from distreg.design.sample import Rows, Sample
from distreg.errors import DistregError
from distreg.likelihood.base import Curvature, Family, Likelihood, Residual, Sampler
from distreg.likelihood.links import TINY
from distreg.likelihood.simulation import cannot_draw, check_dispersion


class MultinomialFamily(Family):
    """Marks a family whose response is one of several classes."""

    link = links.Logit()
    _categorical = True

    def _pair(self, dataset: Dataset) -> tuple[Likelihood, Dataset]:
        name, levels = dataset.response_name, dataset.response_levels
        if levels is None or len(levels) < 2:
            raise DistregError(
                f"Multinomial needs one column with two or more classes; {name!r} is not."
            )
        if levels.dtype.kind == "f" and (levels % 1 != 0).any():
            raise DistregError(
                f"The response {name!r} has fractional values, so it does not look like classes. "
                "Use another family, or convert it to text."
            )
        size = dataset.layout.size
        blocks = [Block(label, at * size, dataset.layout) for at, label in enumerate(levels[1:])]
        likelihood = MultinomialLikelihood.of(self, len(levels), size)
        return likelihood, replace(dataset, layout=BlockLayout.of(blocks))

    def _arguments(self) -> dict[str, Any]:
        return {}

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


def _draw_classes(shares: Floats, generator: np.random.Generator) -> Floats:
    below = np.cumsum(shares[:, :-1], axis=1) < generator.random((len(shares), 1))
    return below.sum(axis=1).astype(float)


def _class_weights(sample: Sample, n_classes: int) -> Floats:
    return np.bincount(sample.response.astype(np.intp), sample.weights, n_classes)


class MultinomialLikelihood(Likelihood):
    """The likelihood of a flat vector of coefficients.

    Coefficient j belongs to column ``predictors[j]`` of the design and to class
    ``classes[j] + 1``.
    """

    name, link_name, ratio_name = "Multinomial", "Logit", "odds ratio"
    independent_rows = True

    def __init__(self, family: Any, n_classes: int, classes: Indices, predictors: Indices) -> None:
        self.family = family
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

    def usual_row(self, mean_response: float) -> tuple[float, float]:
        return 0.25, 0.25

    def intercepts(self, rows: Rows, mean_response: float, mean_offset: float) -> Floats:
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

    def prediction_gradients(self, sample: Sample, params: Floats) -> Design:
        return self.curvature(sample, params, "expected")[0]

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

    def certain(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        shares = self.mean(self.predictor(sample, params))
        return np.asarray(
            self._ruled_out(sample, shares, closeness).sum(axis=1) == self.n_predictors
        )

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

    def sampler(self, sample: Sample, params: Floats, scale: float) -> Sampler:
        check_dispersion(self, scale)
        if np.any(sample.weights != 1):
            cannot_draw("There is no Multinomial distribution with var_weights")
        return partial(_draw_classes, self.mean(self.predictor(sample, params)))
