"""Put the notes on a trend into words."""

import numpy as np

from distreg.errors import list_names
from distreg.report.trend.wording import count, number, p_value
from distreg.trend import notes
from distreg.trend.findings import Findings
from distreg.trend.noise import FEWEST_FOR_AUTOCORRELATION, LEAST_DF

_CYCLES = {"year": "a yearly cycle", "week": "a weekly cycle", "day": "a daily cycle"}


def cycle_words(name: str | float) -> str:
    """Write a cycle for a sentence, from its name in ``season=`` or the words in a saved file."""
    return _CYCLES.get(name, name) if isinstance(name, str) else f"a cycle of {name:g} times"


def doubts(increasing: bool, other_way: float | None, missed: str | float | None) -> list[str]:
    """Warn of a move against the direction fitted, by its p-value, and of a cycle left out."""
    found, (fitted, moves) = [], ("rise", "falls") if increasing else ("fall", "rises")
    if other_way is not None:
        found.append(
            f"The series {moves} (p {p_value(other_way)}), but the trend was fitted to {fitted}, "
            f"and cannot show that. To fit it, pass increasing={not increasing}, or "
            "increasing='auto'."
        )
    if missed is not None:
        found.append(
            f"The residuals show {cycle_words(missed)}, which can hide a trend or pass for one. "
            f"To allow for it, pass season={missed!r}, or season='auto'."
        )
    return found


def turned(valley: bool, time: str, increasing: bool) -> str:
    """Warn that a monotone trend does not describe a series."""
    return (
        f"The series turns from a {'fall to a rise' if valley else 'rise to a fall'} near {time}, "
        f"which a trend that never {'falls' if increasing else 'rises'} cannot show. For the rate "
        "of change on each side, use joinpoint_trend."
    )


def words(note: notes.TrendFact) -> str:
    """Give a note as one or more whole sentences."""
    match note:
        case notes.Undetermined():
            return _undetermined(note)
        case notes.Drifting(names):
            return (
                f"Drift: {list_names(names)} and the trend both move with time, and can stand in "
                "for each other, so their estimates may be biased. The intervals, the p-values and "
                "the trend test allow for it."
            )
        case notes.UnevenStrata(fewest, most):
            return (
                f"The rows of one time differ as strata do, and a time has from {fewest:,} to "
                f"{most:,} of them. A stratum that comes or goes can pass for a trend. Add the "
                "missing rows, or pass the strata's column in covariates=."
            )
        case notes.ShownAt():
            return _shown_at(note)
        case notes.AtEnd(findings, plateau):
            size, mean = int(findings.sizes[plateau]), findings.means[plateau]
            where = "all" if len(findings.means) == 1 else "the last" if plateau else "the first"
            return (
                f"The fitted mean is exactly {mean:g} at {where} {count(size, 'time')}, where no "
                f"response is {'above' if mean == 0 else 'below'} {mean:g}. In params such a level "
                "is a stand-in for its limit, and has no standard error."
            )
        case notes.JumpLimit(jumps, chosen):
            how = f"The fit has at most {count(jumps, 'jump')}"
            if chosen:
                how = f"BIC chose {count(jumps, 'jump')}, charging each for its size and its time"
            return f"{how}. The band assumes that the true trend has no more; the test does not."
        case notes.NoiseAssumed():
            return _noise(note)
    raise NotImplementedError(note)


def _undetermined(note: notes.Undetermined) -> str:
    names = list_names(note.names)
    if note.confounded:
        return (
            f"Not identified: {names} cannot be told apart from the steps of the trend, so the "
            "trend shown is one of many that fit equally well, and has no band. Drop covariates "
            "that only rise or fall with time, or ask for few jumps."
        )
    if note.separated and note.bounded:
        return (
            f"The estimates of {names} rest on rows whose fitted mean lies on the boundary of its "
            "range, and have no standard error."
        )
    if note.separated:
        return (
            f"Separation: the fit keeps improving as {names} grow(s) without bound, as happens for "
            "a level with only zero counts. These estimates are arbitrary large numbers and have "
            "no standard error. Merge levels."
        )
    return (
        f"Not identified: other values of {names} fit just as well, because their columns are "
        "collinear. The trend is not affected. Drop a covariate."
    )


def _shown_at(note: notes.ShownAt) -> str:
    places = []
    if note.covariates:
        rows = "the rows whose effect is finite" if note.separated else "all rows"
        places.append(
            f"with the covariates at their averages over {rows} (for a factor, its effects "
            "averaged on the scale of the link)"
        )
    if note.exposure:
        places.append("as a rate per unit of exposure")
    if note.offset:
        places.append("at an offset of zero")
    return f"The trend is shown {' and '.join(places)}."


def _noise(note: notes.NoiseAssumed) -> str:
    findings = note.findings
    if np.isnan(findings.dispersion):
        return (
            "Every time has a level of its own, which leaves no residuals to estimate the "
            "dispersion from, so there is no band. Pass scale=, or ask for few jumps."
        )
    text = (
        f"The band, the change and the tests assume {_dispersion(note)}, and "
        f"{_autocorrelation(findings, note.autocorrelation_estimated)}."
    )
    cautious = findings.n_times >= FEWEST_FOR_AUTOCORRELATION and findings.autocorrelation < 0.4
    if cautious and note.autocorrelation_estimated:
        text += " The tests also allow for any that a series of this length could hide."
    return text


def _dispersion(note: notes.NoiseAssumed) -> str:
    dispersion, family = note.findings.dispersion, note.likelihood.name
    if not note.scale_estimated:
        return f"the given dispersion of {number(dispersion)}"
    if dispersion == 0:
        return "a dispersion of 0, since the fit is exact"
    if note.findings.rate_noise:
        return (
            "a variance that grows with the square of the mean, as from noise of about "
            f"{number(100 * note.findings.rate_noise, 2)}% in the mean itself"
        )
    if not note.likelihood.fixed_scale:
        return f"an estimated dispersion of {number(dispersion)}"
    if dispersion > 1.005:
        return f"an estimated overdispersion of {number(dispersion)} times the {family} variance"
    return f"the {family} variance, as no overdispersion was found"


def _autocorrelation(findings: Findings, estimated: bool) -> str:
    if findings.order:
        return (
            f"{'an estimated' if estimated else 'the given'} autocorrelation of "
            f"{findings.autocorrelation:.2f} from one time to the next, whatever their spacing: an "
            f"autoregression of order {findings.order}, which multiplies the variance of a long "
            f"mean by {findings.inflation:.2f}"
        )
    if not estimated:
        return "no autocorrelation, as given"
    if findings.n_times - len(findings.starts) < LEAST_DF:
        return "no autocorrelation, which there are too few residuals to estimate"
    return "no autocorrelation, as none was found"
