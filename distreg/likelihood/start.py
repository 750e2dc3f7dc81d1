"""Starting values that need no coefficients: the first step of reweighted least squares."""

from dataclasses import replace

import numpy as np

from distreg.arrays import Floats
from distreg.design.matrices.base import Design
from distreg.design.sample import Sample
from distreg.likelihood.family import Curvature, Likelihood
from distreg.likelihood.loss import Loss
from distreg.likelihood.multinomial import MultinomialLikelihood


class _LeastSquares(Likelihood):
    """The quadratic model of a likelihood at its starting means."""

    def __init__(self, original: Likelihood, middle: float) -> None:
        vars(self).update(vars(original))
        self.middle = middle

    def evaluate(self, sample: Sample, params: Floats) -> tuple[float, Floats]:
        eta = self.unit.starting_predictor(sample.response, self.middle)
        with np.errstate(all="ignore"):
            score = self.unit.evaluate(sample.response, eta)[1]
        change = sample.linear_predictor(params) - eta
        slope = sample.weights * (score + self.unit.information(eta) * change)
        return 0.0, sample.design.rmatvec(slope)

    def curvature(
        self, sample: Sample, params: Floats, kind: Curvature, closeness: float | None = None
    ) -> tuple[Design, Floats]:
        eta = self.unit.starting_predictor(sample.response, self.middle)
        return sample.design, sample.weights * self.unit.information(eta)


def starting_loss(loss: Loss) -> Loss:
    """Give a loss whose quadratic model, at any coefficients, is minimised by a good start."""
    if loss.likelihood.unit.constant_curvature or isinstance(
        loss.likelihood, MultinomialLikelihood
    ):
        return loss
    return replace(loss, likelihood=_LeastSquares(loss.likelihood, loss.totals.mean_response))


def constant_predictor(loss: Loss) -> Floats:
    """Give the intercept of each linear predictor that puts every mean near the mean response."""
    if isinstance(loss.likelihood, MultinomialLikelihood):
        return loss.likelihood.class_intercepts(loss.rows)
    middle = loss.totals.mean_response
    eta = loss.likelihood.unit.starting_predictor(np.array([middle]), middle)
    return eta - loss.totals.mean_offset
