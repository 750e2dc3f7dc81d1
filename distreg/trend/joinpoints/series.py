"""Turn the rows of a table into one count or one log rate for each time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from distreg.arrays import Floats, Indices, Mask
from distreg.design.tables.table import Table, as_numbers, quote
from distreg.design.tables.times import format_times, read_times
from distreg.errors import DistregError
from distreg.fitting.building import specify_formula
from distreg.fitting.specification import Specification
from distreg.likelihood.base import Likelihood
from distreg.likelihood.mean import MeanModel
from distreg.trend import series
from distreg.trend.outliers import Outlier, find_outliers
from distreg.trend.seasons import Cycle

_FEWEST_TIMES, _MOST_TIMES = 3, 5000


def takes_counts(likelihood: Likelihood) -> bool:
    """Tell whether a family is for Poisson counts, or else for normal log rates. Refuse others."""
    if (model := likelihood.mean_model) is not None:
        if model.constant_variance:
            return False
        means = np.array([0.3, 7.0])
        if (
            likelihood.logarithmic
            and not likelihood.estimates
            and all(model.variance(means) == means)
        ):
            return True
    raise DistregError(
        f"A joinpoint trend has no {likelihood.name} fit with this link. For counts use Poisson(), "
        "whose overdispersion is estimated; for a share, pass the trials as exposure=. For other "
        "positive values use Gaussian(), which is fitted to their logarithms."
    )


def _unlike(counts: Floats, expected: Floats, n_times: int) -> bool:
    """Tell whether the rows of a time differ in their rates far more than Poisson counts do."""
    deviance, df = 2 * special.kl_div(counts, expected).sum(), len(counts) - n_times
    return bool(deviance > 3 * df and special.chdtrc(df, deviance) < 0.001)


@dataclass(frozen=True, eq=False)
class Series:
    """The `y` and the `weights` of `BrokenLines` at each time, and the rows that they came from.

    The times lie at some `positions` among all that the rows have. Where a stratum may be absent,
    `uneven` has the first position with another number of rows, and the fewest and most rows.
    """

    times: pd.Index
    positions: Indices
    y: Floats
    weights: Floats
    specification: Specification
    n_rows: int
    n_dropped: int
    uneven: tuple[int, ...]

    @classmethod
    def of(
        cls, data: Any, response: str, time: str, arguments: Mapping[str, Any], *, counts: bool
    ) -> "Series":
        """Read one series. `arguments` are those of `glm`, and ``se``."""
        table, options = Table(data), dict(arguments)
        se = options.pop("se")
        formula = f"{quote(response) if response in table else response} ~ 1"
        specification = specify_formula(formula, data, **options)
        dataset, read = specification.dataset, read_times(table[time], time)[0]
        assert dataset.source is not None
        sample, rows = dataset.rows.in_memory("A trend"), np.flatnonzero(dataset.source.complete)
        dated = np.flatnonzero(~read.isna()[rows])
        sample, rows = sample.take(dated), rows[dated]
        codes, times = pd.factorize(read[rows], sort=True)
        if len(times) < _FEWEST_TIMES:
            raise DistregError(
                f"A joinpoint trend needs at least {_FEWEST_TIMES} times, and the complete rows "
                f"have {len(times)}. Check {time!r}, and the rows with missing values."
            )
        if len(times) > _MOST_TIMES:
            raise DistregError(
                f"A joinpoint trend takes at most {_MOST_TIMES:,} times, not {len(times):,}. Add "
                "the rows up by week or by month."
            )

        def refuse(wrong: Mask, what: str, remedy: str) -> None:
            if wrong.any():
                first, more = format_times(times[[codes[wrong].min()]])[0], len({*codes[wrong]}) - 1
                others = f" and {more:,} more time(s)" if more else ""
                raise DistregError(f"{what} at {first}{others}. {remedy}")

        refuse(read[rows].isin([np.inf, -np.inf]), "The time is infinite", "Leave out those rows.")
        values, sizes = sample.response, np.bincount(codes)
        uneven: tuple[int, ...] = ()
        if counts:
            if not values.any():
                raise DistregError("Every count is 0, so there is no trend. Add up more rows.")
            # Rows that a time lacks are taken to be like its others.
            given = sample.exposure
            weights = sizes / sizes.max() if given is None else np.bincount(codes, given)
            y = np.bincount(codes, values) / weights
            if np.ptp(sizes) and (given is None or _unlike(values, y[codes] * given, len(y))):
                uneven = int(np.argmax(sizes != sizes[0])), int(sizes.min()), int(sizes.max())
        else:
            remedy = "Pass by= for a trend of each group, or counts, which are added up."
            refuse(sizes[codes] > 1, "There are several rates", remedy)
            remedy = (
                "It has no logarithm. Pass the counts behind a rate, with exposure= and no se=, or "
                "pool times. For a scale with no true zero, use isotonic_trend."
            )
            refuse(values <= 0, f"{dataset.response_name!r} is zero or negative", remedy)
            errors = values
            if se is not None:
                column = table[se] if isinstance(se, str) else table.conform(se, "se")
                errors = as_numbers(column, "se")[rows]
                remedy = "Give each rate an error above 0, leave out those rows, or drop se=."
                refuse(np.isnan(errors), "se is missing", remedy)
                refuse((errors <= 0) | np.isinf(errors), "se is zero, negative or infinite", remedy)
            y, weights = np.array([np.log(values), (values / errors) ** 2])[:, np.argsort(codes)]
        tally = len(rows), len(table) - len(rows), uneven
        return cls(times.rename(time), np.arange(len(y)), y, weights, specification, *tally)

    def outliers(
        self, places: Floats, seasons: Floats, kind: str, model: MeanModel
    ) -> tuple[Outlier, ...]:
        """Find the single times that lie far off, once the log factors `seasons` are taken out.

        The `model` has the variance of counts, or the square of the mean for rates with no errors.
        """
        values, weights = self.y / np.exp(seasons), self.weights * np.exp(seasons)
        if kind != "counts":
            values = np.exp(self.y - seasons)
            # A rate with an error is like a count over the exposure that gives it that error.
            weights = self.weights / values if kind == "errors" else self.weights
        assumed = series.Assumed(float(kind != "rates"), None, None, True)
        return find_outliers(series.Series(model, assumed, self.positions, places, values, weights))

    def without(self, outliers: tuple[Outlier, ...]) -> "Series":
        """Leave out some times."""
        kept = ~np.isin(self.positions, [each.position for each in outliers])
        names = "times", "positions", "y", "weights"
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def seasons(self, cycles: list[Cycle]) -> Floats:
        """Give rows that span some cycles, each with a mean of zero."""
        if not cycles:
            return np.empty((0, len(self.y)))
        columns = np.hstack([cycle.columns(self.positions) for cycle in cycles])
        return np.ascontiguousarray(linalg.orth(columns - columns.mean(axis=0), rcond=1e-7).T)
