"""Directly standardised rates, as one row a time that a trend can be fitted to.

With weights w that add up to one, a time's rate is ``R = sum(w * y / n)`` over the strata. Its row
has ``R * N`` events in an effective exposure ``N = V(R) / sum(w**2 * V(r) / n)``, where V is the
variance function, so that the family gives R its true variance. The strata's rates r are taken from
the neighbouring times too: a time's own would leave N undefined at zero counts, and would give
less weight to the times at which a rare stratum happens to have an event.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from distreg.arrays import Floats, Indices
from distreg.design.build import from_formula
from distreg.design.dataset import Dataset
from distreg.design.tables.table import Table, quote
from distreg.design.tables.times import format_times, read_times
from distreg.errors import DistregError, list_names, warn
from distreg.fitting.building import specify
from distreg.likelihood.choice import pair

# The column of effective exposures has the exposure's name after this.
EFFECTIVE = "effective "
# The pattern over the strata is that of this share of the times on each side, and of so many
# further events that follow the pattern of the whole series. A cell's own count has the greater
# say once it is above the last figure.
_NEIGHBOURS, _PRIOR_EVENTS, _ENOUGH_EVENTS = 0.1, 10.0, 50.0


@dataclass(frozen=True, eq=False)
class Standardised:
    """One row a time, with the `response` and the `arguments` of `glm` that read it.

    `rates` has, by time, the standardised rate, its standard error and the crude rate.
    """

    data: pd.DataFrame
    response: str
    arguments: Mapping[str, Any]
    rates: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Standard:
    """The `columns` that tell the strata apart, and each stratum's weight by its labels."""

    columns: tuple[str, ...]
    weights: Mapping[tuple[str, ...], float]

    @classmethod
    def of(
        cls, standardize: Any, standard: Any, data: Any, response: str, arguments: Mapping[str, Any]
    ) -> "Standard | None":
        """Read ``standardize=`` and ``standard=``. `data` has the rows of every group."""
        if standardize is None:
            if standard is not None:
                raise DistregError("standard= needs standardize=, the column of the strata.")
            return None
        names = list(standardize) if isinstance(standardize, list | tuple) else [standardize]
        if not names or not all(type(name) is int or isinstance(name, str) for name in names):
            raise DistregError(
                f"standardize must name the column of the strata, such as 'age', or be a list of "
                f"names, not {standardize!r}."
            )
        columns, table = tuple(dict.fromkeys(map(str, names))), Table(data)
        codes, strata = _strata(table, columns)
        rows, _, sizes = _counts(_read(data, response, arguments), arguments["family"])
        if standard is not None:
            return cls(columns, _read_weights(standard, columns))
        pooled = np.bincount(codes[rows] + 1, sizes, len(strata) + 1)[1:]
        return cls(columns, {key: own for key, own in zip(strata, pooled, strict=True) if own > 0})

    def apply(
        self,
        data: Any,
        response: str,
        time: str,
        arguments: Mapping[str, Any],
        covariates: Sequence[str] = (),
    ) -> Standardised:
        """Standardise one series. The columns that `covariates` name are carried along."""
        if time in self.columns:
            raise DistregError(f"{time!r} is the time. Take it out of standardize=.")
        table, dataset = Table(data), _read(data, response, arguments)
        binomial = specify(dataset, arguments["family"], ()).likelihood.response_kind != "count"
        rows, events, sizes = _counts(dataset, arguments["family"])
        stratum, strata = _strata(table, self.columns)
        read = read_times(table[time], time)[0]
        placed = (stratum[rows] >= 0) & ~read.isna()[rows]
        if n_lost := dataset.n_dropped + int(np.sum(~placed)):
            lost = f"{n_lost:,} row(s) have a missing value"
            if arguments["missing"] != "drop" or not placed.any():
                raise DistregError(f"{lost} of {list_names([time, *self.columns])}. Fill them in.")
            warn(f"{lost}, and are left out of the standardised rates.")
        rows, events, sizes = rows[placed], events[placed], sizes[placed]
        moment, times = pd.factorize(read[rows], sort=True)
        y, n = np.zeros((2, len(times), len(strata)))
        np.add.at(y, (moment, stratum[rows]), events)
        np.add.at(n, (moment, stratum[rows]), sizes)
        crude, weights = y.sum(axis=1) / n.sum(axis=1), self._weights_for(strata, n, times)
        y, n, weights = y[:, weights > 0], n[:, weights > 0], weights[weights > 0]

        own = y / n
        rates = np.minimum(own @ weights, 1.0 if binomial else np.inf)
        errors = np.sqrt(own * (1 - binomial * own) / n @ weights**2)
        exposures = _effective_exposures(y, n, weights, binomial=binomial)
        columns = _carried(table, time, covariates, rows, moment)
        name, plain = dataset.response_name, dict.fromkeys(("freq_weights", "var_weights"))
        if binomial:
            name = name.partition(" + ")[0].strip("`")
            columns[f"not {name}"] = (1 - rates) * exposures
            response = f"{quote(name)} + {quote(f'not {name}')}"
        else:
            name = response = name.strip("`")
            exposure = EFFECTIVE + (dataset.encoder.shifts["exposure"] or "units of exposure")
            columns[exposure], plain["exposure"] = exposures, exposure
        columns[name] = rates * exposures
        listed = {"standardized": rates, "se": errors, "crude": crude}
        by_time = pd.DataFrame(listed, times.rename(time))
        return Standardised(pd.DataFrame(columns), response, {**arguments, **plain}, by_time)

    def _weights_for(self, strata: list[tuple[str, ...]], n: Floats, times: pd.Index) -> Floats:
        """Give the strata's shares of the standard, if each that counts is seen at every time."""
        seen = dict.fromkeys(strata[at] for at in np.flatnonzero(n.any(axis=0)))
        if lacking := [key for key in seen if key not in self.weights]:
            raise DistregError(
                f"standard has no weight for {_named(lacking)} of {list_names(self.columns)}; it "
                f"has {_named([*self.weights])}. Give each stratum a weight, or 0 to leave it out."
            )
        if unseen := [key for key, weight in self.weights.items() if weight and key not in seen]:
            raise DistregError(
                f"The standard population has {_named(unseen)} of {list_names(self.columns)}, but "
                "the series has no such complete row. Add the rows, or pass a standard= that gives "
                "such a stratum a weight of 0."
            )
        weights = np.array([self.weights.get(key, 0.0) for key in strata])
        if len(empty := np.argwhere((n == 0) & (weights > 0))):
            (at, stratum), more = empty[0], len(empty) - 1
            others = f", and {more:,} more cell(s) are empty" if more else ""
            raise DistregError(
                f"{_named([strata[stratum]])} of {list_names(self.columns)} has no complete row at "
                f"{format_times(times[[at]])[0]}{others}. A standardised rate needs every stratum "
                "at every time. If it had no events, add a row with a count of 0; otherwise merge "
                "strata, or leave out those times."
            )
        return weights / weights.sum()


def _effective_exposures(y: Floats, n: Floats, weights: Floats, *, binomial: bool) -> Floats:
    """Give each time's effective exposure, from the events and exposures by time and stratum."""
    # Half an event, shared by exposure, keeps a stratum with none from having no variance.
    pooled = (y.sum(axis=0) / n.sum(axis=0) + 0.5 / n.sum()) / (1 + binomial / n.sum())
    width = 2 * int(np.ceil(_NEIGHBOURS * len(y))) + 1
    near_y, near_n = (
        width * ndimage.uniform_filter1d(each, width, axis=0, mode="constant") for each in (y, n)
    )
    added = near_n * (_PRIOR_EVENTS / (near_n @ pooled))[:, None]
    rates = (np.maximum(near_y, 0) + added * pooled) / (near_n + added)
    rates = (y + _ENOUGH_EVENTS) / (n + _ENOUGH_EVENTS / rates)
    total = rates @ weights
    return total * (1 - binomial * total) / (rates * (1 - binomial * rates) / n @ weights**2)


def _read(data: Any, response: str, arguments: Mapping[str, Any]) -> Dataset:
    if arguments["offset"] is not None:
        raise DistregError("standardize= takes no offset. Pass the population as exposure=.")
    options = {name: value for name, value in arguments.items() if name != "family"}
    name = quote(response) if response in Table(data) else response
    return from_formula(f"{name} ~ 1", data, **options)


def _counts(dataset: Dataset, family: Any) -> tuple[Indices, Floats, Floats]:
    """Give the positions of the complete rows, their events, and their exposures or trials."""
    likelihood = pair(family, dataset)[0]
    if likelihood.response_kind != ("count" if dataset.has_exposure else "proportion"):
        raise DistregError(
            "standardize= needs counts, with family=Poisson() and exposure=, or binomial counts. "
            "To adjust any other mean for the strata, pass them as covariates=."
        )
    sample = dataset.rows.in_memory("Standardising")
    assert dataset.source is not None
    sizes = sample.weights * (1.0 if sample.exposure is None else sample.exposure)
    return np.flatnonzero(dataset.source.complete), sample.weights * sample.response, sizes


def _labels(key: Any) -> tuple[str, ...]:
    """Write a stratum's labels, so that 5, 5.0 and "5" are one."""
    parts = key if isinstance(key, tuple) else (key,)
    whole = (isinstance(part, float | np.floating) and part.is_integer() for part in parts)
    return tuple(str(int(part) if own else part) for part, own in zip(parts, whole, strict=True))


def _named(strata: list[tuple[str, ...]]) -> str:
    return list_names([", ".join(key) for key in strata])


def _strata(table: Table, columns: tuple[str, ...]) -> tuple[Indices, list[tuple[str, ...]]]:
    """Give each row's stratum, or -1 where a label is missing, and the labels of the strata."""
    frame = pd.DataFrame({name: table[name] for name in columns})
    grouped = frame.groupby(list(columns), observed=True, sort=True)
    return grouped.ngroup().fillna(-1).to_numpy(int), [*map(_labels, grouped.size().index)]


def _read_weights(standard: Any, columns: tuple[str, ...]) -> dict[tuple[str, ...], float]:
    if not isinstance(standard, Mapping | pd.Series):
        raise DistregError(
            "standard must be a dict or a Series from each stratum to its weight or population, "
            f"not {type(standard).__name__}."
        )
    if (
        isinstance(standard, pd.Series)
        and len(columns) > 1
        and {*standard.index.names} == {*columns}
    ):
        standard = standard.reorder_levels(list(columns))
    weights: dict[tuple[str, ...], float] = {}
    for key, weight in standard.items():
        if len(labels := _labels(key)) != len(columns):
            raise DistregError(
                f"Each key of standard needs one label for each of {list_names(columns)}, not "
                f"{key!r}. For several columns, use tuples or a MultiIndex."
            )
        if labels in weights:
            raise DistregError(f"standard has {_named([labels])} twice. Add its weights up.")
        if not (pd.api.types.is_number(weight) and 0 <= weight < np.inf):
            raise DistregError(
                f"standard gives {_named([labels])} the weight {weight}. Give it a number of 0 or "
                "more."
            )
        weights[labels] = float(weight)
    if not any(weights.values()):
        raise DistregError("standard has no weight above 0. Give the strata their populations.")
    return weights


def _carried(
    table: Table, time: str, covariates: Sequence[str], rows: Indices, moment: Indices
) -> dict[str, Any]:
    """Give the time and the covariates, a row a time. `moment` numbers the times of `rows`."""
    firsts = rows[np.unique(moment, return_index=True)[1]]
    columns, text = {time: table[time][firsts]}, " ".join(covariates)
    known = [*table.names, *(name for name in table.index.names if isinstance(name, str))]
    for name in known:
        if "." in covariates or re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text):
            codes = pd.factorize(table[name])[0]
            if np.any(codes[rows] != codes[firsts][moment]):
                raise DistregError(
                    f"{name!r} differs between the rows of one time, which are standardised into "
                    "one. Take it out of covariates; to adjust for it, list it in standardize=."
                )
            columns[name] = table[name][firsts]
    return columns
