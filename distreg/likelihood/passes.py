"""One pass over many rows, in runs that stay in the processor's cache."""

from weakref import WeakKeyDictionary

import numpy as np

from distreg.arrays import Floats, slices
from distreg.design.matrices.base import DenseDesign
from distreg.design.sample import Sample
from distreg.likelihood.unit import UnitLoss

_RUN_CELLS = 2**17
_RUN_ROWS = 2**14

# The last pass's linear predictor, which the Hessian and the statistics would compute again.
_last_pass: WeakKeyDictionary[Sample, tuple[Floats, Floats]] = WeakKeyDictionary()


def is_long(sample: Sample) -> bool:
    """Tell whether a sample has enough rows for `evaluate_in_runs` to pay."""
    return len(sample.response) > _RUN_ROWS


def linear_predictor(sample: Sample, params: Floats) -> Floats:
    """Give the linear predictor as a new array, from the last pass if that had these params."""
    if not is_long(sample):
        return sample.linear_predictor(params)
    last = _last_pass.get(sample)
    if last is None or not np.array_equal(last[0], params):
        _last_pass[sample] = last = params.copy(), sample.linear_predictor(params)
    return last[1].copy()


def evaluate_in_runs(sample: Sample, unit: UnitLoss, params: Floats) -> tuple[float, Floats]:
    """Give the weighted sum of divergences and its gradient, reading a dense design only once."""
    design, y, weights = sample.design, sample.response, sample.weights
    total, gradient = 0.0, np.zeros(len(params))
    if isinstance(design, DenseDesign):
        size = int(np.clip(_RUN_CELLS // max(len(params), 1), 256, _RUN_ROWS))
        eta = np.zeros(len(y)) if sample.offset is None else sample.offset.copy()
    else:
        size, eta, scores = _RUN_ROWS, sample.linear_predictor(params), np.empty(len(y))
    for run in slices(len(y), size):
        if isinstance(design, DenseDesign):
            eta[run] += design.values[run] @ params
        divergence, score = unit.evaluate(y[run], eta[run])
        # einsum, as BLAS would wake its threads for this short sum.
        total += float(np.einsum("i,i", weights[run], divergence))
        if isinstance(design, DenseDesign):
            gradient += (weights[run] * score) @ design.values[run]
        else:
            np.multiply(weights[run], score, out=scores[run])
    _last_pass[sample] = params.copy(), eta
    return total, gradient if isinstance(design, DenseDesign) else design.rmatvec(scores)
