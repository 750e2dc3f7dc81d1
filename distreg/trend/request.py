"""The checked arguments of `isotonic_trend`, and the fit of one series by them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from distreg.constraints.isotonic import Isotonic
from distreg.design.tables.table import Table, quote
from distreg.errors import DistregError
from distreg.fitting.building import specify_formula
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.fit import estimate
from distreg.trend.asked import Asked
from distreg.trend.fit import TrendFit, fit_trend
from distreg.trend.fitted import Trend, mean_model_of
from distreg.trend.seasons import Cycle, told_apart
from distreg.trend.smooth import fit_curve
from distreg.trend.standardising import Standard
from distreg.trend.steps import timeline_of

# season="auto" takes a cycle at this level, and at most so many.
_CYCLE_LEVEL, _MOST_CYCLES = 0.01, 3


@dataclass(frozen=True, eq=False)
class Request:
    """How to fit a trend. `increasing` and `season` are None where they were left out.

    `arguments` are those of `glm`, and `jumps` is a number, "bic" or None.
    """

    response: str
    time: str
    covariates: list[str]
    arguments: Mapping[str, Any]
    increasing: bool | None
    season: list[Any] | None
    jumps: int | str | None
    smooth: bool
    options: Options
    autocorrelation: float | None
    asked: Asked
    standard: Standard | None = None

    def fit(self, data: Any) -> Trend:
        """Fit one series, without issuing warnings."""
        if self.standard is not None:
            rows = self.standard.apply(
                data, self.response, self.time, self.arguments, self.covariates
            )
            plain = replace(self, response=rows.response, arguments=rows.arguments, standard=None)
            trend = plain.fit(rows.data)
            trend.rates = rows.rates
            return trend
        specification = self._specify(data, [])
        line, named = timeline_of(specification), self.season or []
        cycles = told_apart([Cycle.of(name, line) for name in named if name != "auto"])
        fit = self._steps(self._specify(data, cycles) if cycles else specification, cycles)
        for _ in range(len(cycles), _MOST_CYCLES if "auto" in named else 0):
            if (cycle := fit.cycle(_CYCLE_LEVEL, any_period=True)) is None:
                break
            cycles = told_apart([*cycles, cycle])
            fit = self._steps(self._specify(data, cycles), cycles)
        if self.jumps is not None:
            fit = fit.with_jumps(None if isinstance(self.jumps, str) else self.jumps)
        fit.check_means()
        if not self.smooth:
            return Trend(fit)
        clock = line.call("clock")
        return Trend(fit, fit_curve(fit, self._model(data, f"s({clock})", cycles, clock)))

    def _model(self, data: Any, trend: str, cycles: list[Cycle], *inner: str) -> Specification:
        """Give the model of a `trend`, which is a call that may hold some `inner` ones."""
        response = quote(self.response) if self.response in Table(data) else self.response
        seasons = [cycle.term for cycle in cycles]
        formula = f"{response} ~ {' + '.join([trend, *self.covariates, *seasons])}"
        return specify_formula(formula, data, written=[trend, *inner, *seasons], **self.arguments)

    def _specify(self, data: Any, cycles: list[Cycle]) -> Specification:
        """Give the model with a level for each time, in no order yet."""
        steps, response = f"steps({quote(self.time)})", self.response
        specification = self._model(data, steps, cycles)
        specification.dataset.encoder.refuse_absorbed("A trend")
        term = next((each for each in specification.layout.terms if each.kind == "steps"), None)
        if term is None or term.variables != (self.time,):
            raise DistregError(f"covariates must not take {steps} out of the model.")
        if any(each.name in (response, quote(response)) for each in specification.layout.terms):
            raise DistregError(f"{response!r} is the response. Take it out of covariates.")
        if term.effects is None or len(term.effects.labels) < 2:
            raise DistregError(
                f"A trend needs at least two times, and the complete rows have only one value of "
                f"{self.time!r}. Check the column, and the rows with missing values."
            )
        if specification.layout.curves:
            raise DistregError("A trend's covariates cannot be smooth terms. Write bs(x, df=5).")
        is_rate = (
            specification.dataset.has_exposure
            or specification.likelihood.response_kind == "proportion"
        )
        if self.asked.per is not None and not is_rate:
            raise DistregError(
                "per= quotes a rate, which needs exposure=. Pass that, or drop per=."
            )
        return specification

    def _steps(self, specification: Specification, cycles: list[Cycle]) -> TrendFit:
        term = next(each for each in specification.layout.terms if each.kind == "steps")
        rises = (self.increasing is not False) == mean_model_of(specification.likelihood).increasing
        specification = replace(specification, constraints=(Isotonic(term.name, rises),))
        asked = replace(self.asked, cycles=tuple(cycle.name for cycle in cycles))
        fit = fit_trend(specification, self.options, self.autocorrelation, asked)
        if specification.likelihood.estimates:
            specification = estimate(fit.specification, Options()).specification
            fit = fit_trend(specification, self.options, self.autocorrelation, asked)
        return fit
