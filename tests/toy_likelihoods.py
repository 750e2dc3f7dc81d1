"""Two likelihoods whose rows depend on each other, written against the interface alone."""

import numpy as np
import pandas as pd

from distreg.design.matrices.base import DenseDesign
from distreg.likelihood.base import Family, Likelihood

RHO = 0.6


class Toy(Family, Likelihood):
    """A likelihood that is its own family."""

    family = property(lambda self: self)

    def _pair(self, dataset):
        return self, dataset


class Breslow(Toy):
    """Cox's partial likelihood, for distinct times that are all events. It claims no ability."""

    name = "Breslow"

    def check_response(self, sample, name):
        assert sample.weights.min() == sample.weights.max() == 1

    def _risk_sets(self, sample, params):
        order = np.argsort(-sample.response)
        eta = sample.linear_predictor(params)[order]
        risks = np.exp(eta - eta.max())
        totals = np.cumsum(risks)
        return order, risks, totals, np.cumsum(1 / totals[::-1])[::-1]

    @np.errstate(all="ignore")
    def evaluate(self, sample, params):
        order, risks, totals, hazards = self._risk_sets(sample, params)
        scores = (risks * hazards - 1)[np.argsort(order)]
        return np.log(totals / risks).sum(), sample.design.rmatvec(scores)

    def curvature(self, sample, params, kind, closeness=None):
        # Each row adds to the spread of every risk set that it is in, by Welford's recursion.
        order, risks, totals, hazards = self._risk_sets(sample, params * (kind != "prior"))
        rows = sample.design.toarray()[order]
        rows = rows - rows[0]
        means = np.cumsum(rows * risks[:, None], axis=0) / totals[:, None]
        return DenseDesign(rows[1:] - means[:-1]), (risks * hazards / totals)[1:] * totals[:-1]


class Pairs(Toy):
    """Normal responses of unit variance. Rows 2i and 2i + 1 have the correlation RHO."""

    name, quadratic, separable = "Pairs", True, False

    def groups(self, sample):
        return pd.factorize(sample.index // 2)[0]

    def _whitened(self, sample, values):
        assert (np.diff(sample.index)[::2] == 1).all()
        means = np.repeat(values[::2] + values[1::2], 2, axis=0) / 2
        return (values - means) / np.sqrt(1 - RHO) + means / np.sqrt(1 + RHO)

    def _errors(self, sample, params):
        return self._whitened(sample, sample.linear_predictor(params) - sample.response)

    def evaluate(self, sample, params):
        errors = self._errors(sample, params)
        scores = self._whitened(sample, sample.weights * errors)
        return sample.weights @ errors**2 / 2, sample.design.rmatvec(scores)

    def curvature(self, sample, params, kind, closeness=None):
        return DenseDesign(self._whitened(sample, sample.design.toarray())), sample.weights

    def scores(self, sample, params):
        design, weights = self.curvature(sample, params, "observed")
        return design, weights * self._errors(sample, params)
