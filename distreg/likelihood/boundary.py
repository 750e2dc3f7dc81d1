"""Keep means valid under a link that can leave their range, such as identity for Poisson.

A row whose response lies at the end of the range, a zero count say, may have its mean there too:
it is a linear constraint. Any other row has an infinite loss there, and only limits the step.
"""

import numpy as np

from distreg.arrays import Floats
from distreg.design.sample import Sample
from distreg.likelihood.family import Likelihood
from distreg.likelihood.loss import Loss
from distreg.likelihood.start import starting_predictor

# A step may use up this much of a row's distance from the boundary.
_APPROACH = 0.95


def _finite_ends(likelihood: Likelihood) -> list[tuple[int, float, float]]:
    """Give each finite end's number, its linear predictor, and the sign that points outward."""
    unit = likelihood.unit
    return [
        (end, eta, -1.0 if eta == unit.domain[0] else 1.0)
        for end, eta in enumerate(unit.ends)
        if np.isfinite(eta)
    ]


def _crossed(
    sample: Sample, likelihood: Likelihood, params: Floats, middle: float, margins: Floats
) -> Floats:
    eta, rounding = sample.linear_predictor(params), likelihood.boundary_rounding(sample, params)
    inner = starting_predictor(likelihood.unit, sample.response, middle)
    found = []
    for end, edge, outward in _finite_ends(likelihood):
        margin = np.where(likelihood.may_touch(sample, end), margins[0], margins[1])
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
    found = np.vstack(loss.rows.map(_crossed, loss.likelihood, params, middle, np.array(margins)))
    return found[:, :-1], found[:, -1]


def _longest(sample: Sample, likelihood: Likelihood, params: Floats, step: Floats) -> float:
    eta, change = sample.linear_predictor(params), sample.design.matvec(step)
    longest = np.inf
    for end, edge, outward in _finite_ends(likelihood):
        nearing = (outward * change > 0) & ~likelihood.may_touch(sample, end)
        longest = min(longest, np.min((edge - eta[nearing]) / change[nearing], initial=np.inf))
    return _APPROACH * longest


def longest_step(loss: Loss, params: Floats, step: Floats) -> float:
    """Give the multiple of a step that stays well clear of an infinite loss."""
    if not loss.likelihood.unit.bounded:
        return np.inf
    return min(loss.rows.map(_longest, loss.likelihood, params, step))


def _touching(sample: Sample, likelihood: Likelihood, params: Floats) -> tuple[int, Floats]:
    rows = np.flatnonzero(likelihood.on_boundary(sample, params))
    return len(rows), np.unique(sample.design.take_rows(rows).toarray(), axis=0)


def touching_rows(loss: Loss, params: Floats) -> tuple[int, Floats]:
    """Count the rows whose mean lies on the boundary, and give the distinct ones."""
    if not loss.likelihood.unit.bounded:
        return 0, np.empty((0, len(params)))
    counts, rows = zip(*loss.rows.map(_touching, loss.likelihood, params), strict=True)
    return sum(counts), np.vstack(rows)
