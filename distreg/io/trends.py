"""What a file holds of a trend beyond its fit: its `Findings`, and its simultaneous band at 95%.

The keys are the fields of `Findings`, whose defaults are the values for older files, and then
"whole_band" and, for a smooth trend, "times". Cycles are saved in words.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from distreg.arrays import Floats, run_lengths, run_starts
from distreg.errors import DistregError
from distreg.inference.fitted import Fitted
from distreg.report.trend.notes import cycle_words
from distreg.trend.asked import Asked
from distreg.trend.change import Ends
from distreg.trend.findings import Findings
from distreg.trend.fitted import FittedTrend
from distreg.trend.outliers import Outlier
from distreg.trend.reversal import Reversal
from distreg.trend.steps import timeline_of
from distreg.trend.turn import Turn

_ALPHA = 0.05


def _refuse(saved: str) -> NoReturn:
    raise DistregError(f"A file holds no data, and has this only for {saved}. Fit it again.")


@dataclass(frozen=True, eq=False)
class SavedTrend(FittedTrend):
    """A trend as a file holds it. Only a smooth one has `curve_times`, as its layout lacks them."""

    fit: Fitted
    findings: Findings
    band: Floats | None
    curve_times: pd.Index | None

    steps = None

    @cached_property
    def times(self) -> pd.Index:
        if self.curve_times is None:
            return timeline_of(self.fit.specification).times
        term = next(each for each in self.fit.specification.layout.terms if each.kind == "smooth")
        return self.curve_times.rename(term.variables[0])

    def ends(self, start: range, end: range, *, named: bool) -> Ends:
        _refuse("window=None, with no start= or end=")

    def whole_band(self, alpha: float) -> Floats:
        if alpha != _ALPHA or self.band is None:
            _refuse(f"alpha={_ALPHA}")
        return self.band


def trend_to_extras(trend: FittedTrend) -> dict[str, Any]:
    """Give a trend as plain values."""
    findings = trend.findings
    missed, turn = findings.missed, findings.turn
    extras = vars(findings) | {
        "asked": vars(findings.asked) | {"cycles": tuple(map(cycle_words, findings.asked.cycles))},
        "ends": findings.ends and vars(findings.ends),
        "reversal": findings.reversal and findings.reversal._asdict(),
        "turn": turn and vars(turn) | {"legs": [*map(vars, turn.legs)]},
        "outliers": [*map(vars, findings.outliers)],
        "missed": missed and (cycle_words(missed), missed),
    }
    band = trend.band if isinstance(trend, SavedTrend) else trend.whole_band(_ALPHA)
    if band is not None:
        starts = run_starts((band[:, 1:] != band[:, :-1]).any(axis=0))
        extras["whole_band"] = starts, band[:, starts]
    return extras | {"times": trend.times if findings.smooth else None}


def trend_from_extras(fit: Fitted, extras: dict[str, Any]) -> SavedTrend:
    """Invert `trend_to_extras`."""
    band, times, ends, missed = (
        extras.pop(key, None) for key in ("whole_band", "times", "ends", "missed")
    )
    asked = Asked(**extras.pop("asked", {}))
    if reversal := extras.get("reversal"):
        extras["reversal"] = Reversal(**reversal)
    if turn := extras.get("turn"):
        extras["turn"] = Turn(**turn | {"legs": tuple(Ends(**each) for each in turn["legs"])})
    extras["outliers"] = tuple(Outlier(**each) for each in extras.get("outliers", ()))
    findings = Findings(
        **extras, asked=asked, ends=ends and Ends(**ends), missed=missed and missed[1]
    )
    if band is not None:
        band = np.repeat(band[1], run_lengths(band[0], findings.n_times), axis=1)
    return SavedTrend(fit, findings, band, times)
