"""Tell a sudden step from a smooth change, which a monotone fit also draws as steps."""

from itertools import compress

import numpy as np
from scipy import special

from distreg.arrays import Floats, Indices
from distreg.design.formulas.knots import Margin
from distreg.design.matrices.blocks import scale_rows
from distreg.trend.growth import rate_ratios
from distreg.trend.noise import Noise
from distreg.trend.plateaus import Plateaus

_FEWEST_TIMES, _MOST_STEPS, _LEVEL = 12, 3, 0.01
# A step must lead ramps over these shares of the series by this much in chi-square.
_RAMPS, _LEAD = (0.1, 0.2, 0.4), 4.0
_N_STRETCHES = 20


def sudden_steps(plateaus: Plateaus, noise: Noise, *, increasing: bool) -> tuple[int, ...]:
    """Give the first time after each step that stands out from a cubic in time and the others.

    A step must be away from the ends, significant among all the places that it could have, and a
    better fit than a ramp.
    """
    mean_model, (values, weights) = plateaus.factor.mean_model, plateaus.adjusted
    size, fitted = len(values), np.repeat(plateaus.means, plateaus.sizes)
    margin, times = max(3, size // 20), np.arange(size)
    places = plateaus.starts[(plateaus.starts >= margin) & (plateaus.starts <= size - margin)]
    if size < _FEWEST_TIMES or len(places) == 0 or plateaus.confounded.any():
        return ()
    # Towards the mean of all, so that no level at an end of its range counts as exact.
    fitted = 0.9 * fitted + 0.1 * np.average(fitted, weights=weights)
    factors = noise.factors(rate_ratios(mean_model, fitted, weights))
    roots = np.sqrt(weights / mean_model.variance(fitted) / factors)
    y, cubic = values * roots * (1 if increasing else -1), np.vander(times / size - 0.5, 4)
    least = noise.row_dispersion if np.isinf(noise.df) else 0.0
    least = np.fmax(least, 1e-18 * (y @ y))

    def basis(steps: list[int]) -> Floats:
        return np.linalg.qr(
            np.column_stack([cubic, *(times >= at for at in steps)]) * roots[:, None]
        )[0]

    def scores(at: int, steps: list[int]) -> Floats:
        """Give the standardised sizes of one step, and of each ramp in its place."""
        others = basis([each for each in steps if each != at])
        ramps = [np.clip((times - at + 0.5) / max(share * size, 4), -0.5, 0.5) for share in _RAMPS]
        shapes = np.column_stack([times >= at, *ramps]) * roots[:, None]
        shapes -= others @ (others.T @ shapes)
        return y @ shapes / np.linalg.norm(shapes, axis=0)

    steps: list[int] = []
    while len(steps) < _MOST_STEPS and len(places):
        steps.append(_best_step(y, roots, basis(steps), places))
        places = places[np.abs(places - steps[-1]) >= margin]
    # Steps hide one another, so the last found are dropped until the rest are all significant.
    while steps:
        whole = basis(steps)
        left = y - whole @ (y @ whole)
        variance = max(_long_run(left, whole.shape[1]), least)
        found = np.array([scores(at, steps) for at in steps]) / np.sqrt(variance)
        needed = -special.stdtrit(size - whole.shape[1], _LEVEL / size)
        if found[:, 0].min() > needed and not _spline_is_better(y, roots, left @ left, len(steps)):
            sudden = found[:, 0] ** 2 >= found[:, 1:].max(axis=1) ** 2 + _LEAD
            return tuple(sorted(compress(steps, sudden)))
        steps.pop()
    return ()


def _spline_is_better(y: Floats, roots: Floats, left: float, n_steps: int) -> bool:
    """Tell by AIC whether a curve beats the steps, which leave a sum of squares of `left`."""
    size, spent = len(y), 4 + 2 * n_steps
    margin = Margin(0, size - 1, min(spent + 2 + n_steps, size // 2))
    spline = scale_rows(margin.basis(np.arange(size), extend=False), roots)
    residuals = (
        y - spline @ np.linalg.lstsq((spline.T @ spline).toarray(), y @ spline, rcond=None)[0]
    )
    return bool(
        residuals @ residuals + 2 * (margin.size - spent) * _long_run(residuals, margin.size) < left
    )


def _best_step(y: Floats, roots: Floats, others: Floats, places: Indices) -> int:
    """Give the place at which an upward step adds most to a fit by some orthonormal columns."""

    def from_each(rows: Floats) -> Floats:
        return np.cumsum(rows[::-1], axis=0)[::-1][places]

    lengths = from_each(roots**2) - np.sum(from_each(others * roots[:, None]) ** 2, axis=1)
    scores = from_each((y - others @ (y @ others)) * roots)
    return int(places[np.argmax(scores / np.sqrt(np.maximum(lengths, 1e-12 * roots @ roots)))])


def _long_run(residuals: Floats, spent: int) -> float:
    """Give the long-run variance of the residuals of a fit that has `spent` parameters."""
    size, total = len(residuals), residuals @ residuals
    lag_one = np.clip(residuals[1:] @ residuals[:-1] / (total or 1.0), 0.0, 0.95)
    length = max(size // _N_STRETCHES, 1)
    inflation = Noise(1.0, 1.0, np.inf, np.array([1.0, lag_one])).long_run(2 * length)
    sums = np.add.reduceat(residuals, np.arange(0, size, length))
    # A long series may have long-range dependence, which lag one does not show.
    by_stretch = sums @ sums / length / max(len(sums) - spent, 1) if length >= 20 else 0.0
    return float(max(total / (size - spent) * inflation, by_stretch))
