"""Keep means valid under a link that can leave their range, such as identity for Poisson.

A row whose response lies at the end of the range, a zero count say, may have its mean there too:
it is a linear constraint. Any other row has an infinite loss there, and only limits the step.

Where those constraints would be too many to hold, the response is moved inward by t instead. That
adds ``-t * log(mean)`` to the row's loss, which is a logarithmic barrier, and t falls by tenths
(Fiacco and McCormick 1968). The objective ends within about t of its optimum.
"""

from dataclasses import replace

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.design.sample import Sample
from distreg.likelihood.loss import Loss
from distreg.likelihood.mean import MeanModel, boundary_rounding

# A step may use up this much of a row's distance from the boundary.
_APPROACH = 0.95
# The `margins` of `crossed_rows` for a start, to be tried in turn.
MARGINS = ((0.1, 0.1), (1e-3, 1e-3), (0.0, 1e-3), (0.0, 1e-6), (0.0, 1e-9))
# The barrier ends at this share of the objective, or at the stage where it nears rounding.
BARRIER_GAP, _LAST_STAGE = 1e-10, 13


def _mean_model(loss: Loss) -> MeanModel:
    return loss.likelihood.require_mean_model("a boundary of the means")


def touching(model: MeanModel, response: Floats) -> Mask:
    """Mark the rows whose mean may lie at an end of its range."""
    return np.isin(response, np.array(model.means)[np.isfinite(model.ends)])


def _finite_ends(model: MeanModel) -> list[tuple[int, float, float]]:
    """Give each finite end's number, its linear predictor, and the sign that points outward."""
    return [
        (end, eta, -1.0 if eta == model.domain[0] else 1.0)
        for end, eta in enumerate(model.ends)
        if np.isfinite(eta)
    ]


def _crossed(
    sample: Sample, model: MeanModel, params: Floats, middle: float, margins: Floats
) -> Floats:
    eta, rounding = sample.linear_predictor(params), boundary_rounding(sample, params)
    inner = model.starting_predictor(sample.response, middle)
    found = []
    for end, edge, outward in _finite_ends(model):
        margin = np.where(sample.response == model.means[end], margins[0], margins[1])
        limit = outward * edge - margin * np.abs(inner - edge)
        excess = outward * eta - limit
        crossed = np.flatnonzero(excess > rounding / 10)
        # Equal rows, as in a factorial design, would use up the quota without adding anything.
        crossed = crossed[np.unique(-excess[crossed], return_index=True)[1][: 2 * len(params) + 8]]
        if sample.offset is not None:
            limit = limit - outward * sample.offset
        rows = outward * sample.design.take_rows(crossed).toarray()
        found.append(np.column_stack([rows, limit[crossed]]))
    return np.vstack(found)


def crossed_rows(
    loss: Loss, params: Floats, margins: tuple[float, float] = (0.0, np.nan)
) -> tuple[Floats, Floats]:
    """Give the worst broken conditions for a valid mean, as ``rows @ params <= limits``.

    `margins` ask the rows that may touch the boundary, and the others, to keep that share of their
    starting distance from it. NaN asks nothing.
    """
    middle = loss.totals.mean_response
    found = np.vstack(loss.rows.map(_crossed, _mean_model(loss), params, middle, np.array(margins)))
    return found[:, :-1], found[:, -1]


def longest_change(model: MeanModel, response: Floats, eta: Floats, change: Floats) -> float:
    """Give the multiple of a change in the linear predictor that `longest_step` allows."""
    longest = np.inf
    for end, edge, outward in _finite_ends(model):
        nearing = (outward * change > 0) & (response != model.means[end])
        longest = min(longest, np.min((edge - eta[nearing]) / change[nearing], initial=np.inf))
    return _APPROACH * longest


def _longest(sample: Sample, model: MeanModel, params: Floats, step: Floats) -> float:
    eta, change = sample.linear_predictor(params), sample.design.matvec(step)
    return longest_change(model, sample.response, eta, change)


def longest_step(loss: Loss, params: Floats, step: Floats) -> float:
    """Give the multiple of a step that stays well clear of an infinite loss."""
    if not loss.likelihood.bounded:
        return np.inf
    return min(loss.rows.map(_longest, _mean_model(loss), params, step))


class Barrier:
    """Losses that approach one loss, and keep every mean off the boundary.

    Attributes
    ----------
    loss, last
        The loss of the present stage, and whether it is close enough to be the last.
    """

    def __init__(self, loss: Loss, *, wanted: bool = True) -> None:
        self.loss = self._original = loss
        self._stage, self._inward = 0, np.zeros(0)
        if wanted and loss.likelihood.bounded:
            model = _mean_model(loss)
            self._sample = loss.rows.in_memory("A fit of very many coefficients").counted
            usual = model.mean(model.usual_predictor(loss.totals.mean_response))
            self._inward = touching(model, self._sample.response) * (usual - self._sample.response)
        self.needed = bool(self._inward.any())
        self.last = not self.needed
        self.lower(np.inf)

    def tolerance(self, tol: float) -> float:
        """Give the tolerance of this stage. Its decrement must be small beside t itself."""
        return tol if self.last else max(tol, min(1e-3, 0.1 * 10.0 ** (-self._stage / 2)))

    def lower(self, objective: float) -> None:
        """Go on to the next stage, unless this is the last."""
        if not self.last:
            self._stage += 1
            shift, size = self._inward / 10.0**self._stage, np.abs(self._inward).max()
            rows = replace(self._sample, response=self._sample.response + shift)
            self.loss = replace(self._original, rows=rows)
            close = np.abs(shift).max() <= 1.1 * BARRIER_GAP * min(objective + min(size, 1.0), size)
            self.last = bool(close) or self._stage == _LAST_STAGE


def _touching(sample: Sample, model: MeanModel, params: Floats) -> tuple[int, Floats]:
    rows = np.flatnonzero(model.on_boundary(sample, params))
    return len(rows), np.unique(sample.design.take_rows(rows).toarray(), axis=0)


def touching_rows(loss: Loss, params: Floats) -> tuple[int, Floats]:
    """Count the rows whose mean lies on the boundary, and give the distinct ones."""
    if not loss.likelihood.bounded:
        return 0, np.empty((0, len(params)))
    counts, rows = zip(*loss.rows.map(_touching, _mean_model(loss), params), strict=True)
    return sum(counts), np.vstack(rows)
