"""What a trend has to tell its user, as values. `distreg.report.trend.notes` words them."""

from dataclasses import dataclass

import pandas as pd

from distreg.fitting.specification import Specification
from distreg.inference.notes import Fact
from distreg.likelihood.base import Likelihood
from distreg.trend.findings import Findings


class TrendFact(Fact):
    """The base class of the notes on a trend."""


@dataclass(frozen=True, eq=False)
class Undetermined(TrendFact):
    """Some covariates have no estimate.

    They are `confounded` with the steps, or `separated` under a link that may be `bounded`, or else
    collinear.
    """

    names: pd.Index
    confounded: bool
    separated: bool
    bounded: bool


@dataclass(frozen=True, eq=False)
class Drifting(TrendFact):
    """Some covariates move with time, so that they and the trend can stand in for each other."""

    names: pd.Index


@dataclass(frozen=True)
class UnevenStrata(TrendFact):
    """The rows of a time seem to be strata, of which times have from `fewest` to `most`."""

    fewest: int
    most: int


@dataclass(frozen=True)
class ShownAt(TrendFact):
    """The trend is shown at some values of its covariates, its exposure and its offset."""

    covariates: bool
    separated: bool
    exposure: bool
    offset: bool

    @classmethod
    def of(
        cls, specification: Specification, n_covariates: int, separated: bool, *, rate: bool = True
    ) -> list["ShownAt"]:
        """Give the note for a model, unless it has none of those. `rate` is for the exposure."""
        shifts = specification.dataset.encoder.shifts
        note = cls(n_covariates > 0, separated, rate and "exposure" in shifts, "offset" in shifts)
        return [note] if note.covariates or note.exposure or note.offset else []


@dataclass(frozen=True)
class AtEnd(TrendFact):
    """The mean of the first or the last `plateau` is exactly an end of its range."""

    findings: Findings
    plateau: int


@dataclass(frozen=True)
class JumpLimit(TrendFact):
    """The number of jumps was limited, by the user or as `chosen` by BIC."""

    jumps: int
    chosen: bool


@dataclass(frozen=True)
class NoiseAssumed(TrendFact):
    """What the band and the errors assume of the residuals, and which of that was estimated."""

    findings: Findings
    likelihood: Likelihood
    scale_estimated: bool
    autocorrelation_estimated: bool
