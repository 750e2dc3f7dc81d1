"""The sentences that say what a trend shows, and what was assumed."""

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.fitting.specification import Specification
from distreg.likelihood.base import Likelihood
from distreg.trend.findings import Findings
from distreg.trend.noise import FEWEST_FOR_MEMORY, LEAST_DF


def count(number: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def digits_for(means: Floats) -> int:
    """Give enough significant digits to show how some levels differ."""
    spread = np.ptp(means)
    if not 0 < spread < np.inf:
        return 4
    return int(np.clip(3 + np.round(np.log10(np.abs(means).max() / spread)), 3, 15))


def number(value: float, digits: int = 3) -> str:
    """Write a number to some significant digits, without an exponent where that reads well."""
    if np.isnan(value):
        return "n/a"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value + 0.0:.{digits}g}"
    decimals = digits - 1 - int(np.floor(np.log10(abs(float(f"{value:.{digits}g}")))))
    return f"{value:,.{max(decimals, 0)}f}"


def limit_names(alpha: float) -> list[str]:
    """Head the columns of a confidence interval."""
    return [f"{side} {100 * (1 - alpha):g}%" for side in ("lower", "upper")]


def p_value(value: float) -> str:
    """Write a p-value, to follow the letter p."""
    if np.isnan(value):
        return "not available"
    return "< 0.0001" if value < 1e-4 else f"= {value:.2g}"


def undetermined(names: str, separated: bool, confounded: bool, bounded: bool) -> str:
    """Say why some covariates have no estimate."""
    if confounded:
        return (
            f"Not identified: {names} cannot be told apart from the steps of the trend, so the "
            "trend shown is one of many that fit equally well, and has no band. Drop covariates "
            "that only rise or fall with time, or ask for few jumps."
        )
    if separated and bounded:
        return (
            f"The estimates of {names} rest on rows whose fitted mean lies on the boundary of its "
            "range, and have no standard error."
        )
    if separated:
        return (
            f"Separation: the fit keeps improving as {names} grow(s) without bound, as happens for "
            "a level with only zero counts. These estimates are arbitrary large numbers and have "
            "no standard error. Merge levels."
        )
    return (
        f"Not identified: other values of {names} fit just as well, because their columns are "
        "collinear. The trend is not affected. Drop a covariate."
    )


def drifting(names: str) -> str:
    """Say what follows from covariates that move with time."""
    return (
        f"Drift: {names} and the trend both move with time, and can stand in for each other, so "
        "their estimates may be biased. The intervals, the p-values and the trend test allow for "
        "it."
    )


def choices(findings: Findings) -> list[str]:
    """Say what the data chose, and which cycles were allowed for."""
    asked = findings.asked
    cycles = [f"The fit allows for {' and '.join(asked.cycles)}."] * bool(asked.cycles)
    return [
        "The data chose the direction, and the test allows for that."
    ] * asked.two_sided + cycles


def curve(findings: Findings) -> list[str]:
    """Say what the band of a smooth trend assumes."""
    return [
        f"The curve and its band assume a dispersion of {number(findings.dispersion)}, times "
        f"{findings.inflation:.2f} for autocorrelation. The test and the change do not assume that "
        "the trend is smooth."
    ]


def shown_at(
    specification: Specification, n_covariates: int, separated: bool, *, rate: bool = True
) -> list[str]:
    """Say at which values of the other variables the trend is shown."""
    shifts, places = specification.dataset.encoder.shifts, []
    if n_covariates:
        rows = "the rows whose effect is finite" if separated else "all rows"
        places.append(
            f"with the covariates at their averages over {rows} (for a factor, its effects "
            "averaged on the scale of the link)"
        )
    if "exposure" in shifts and rate:
        places.append("as a rate per unit of exposure")
    if "offset" in shifts:
        places.append("at an offset of zero")
    return [f"The trend is shown {' and '.join(places)}."] if places else []


def ends(findings: Findings, at_end: Mask) -> list[str]:
    """Say where the mean is at an end of its range."""
    sentences = []
    for plateau in np.flatnonzero(at_end):
        size, mean = int(findings.sizes[plateau]), findings.means[plateau]
        where = "all" if len(at_end) == 1 else "the first" if plateau == 0 else "the last"
        sentences.append(
            f"The fitted mean is exactly {mean:g} at {where} {count(size, 'time')}, where no "
            f"response is {'above' if mean == 0 else 'below'} {mean:g}. In params such a level is "
            "a stand-in for its limit, and has no standard error."
        )
    return sentences


def jumps(findings: Findings, *, proven: bool, chosen: bool) -> list[str]:
    """Say how the jumps were limited and found."""
    if findings.jumps is None:
        return []
    how = f"The fit has at most {count(findings.jumps, 'jump')}"
    if chosen:
        how = f"BIC chose {count(findings.jumps, 'jump')}, charging each for its size and its time"
    found = (
        []
        if proven
        else ["The search for the jumps ended early, and a better placement may exist."]
    )
    return [
        f"{how}. The band assumes that the true trend has no more; the test does not.",
        *found,
    ]


def noise(
    findings: Findings, likelihood: Likelihood, scale_estimated: bool, memory_estimated: bool
) -> list[str]:
    """Say what the band, the test and the standard errors assume of the residuals."""
    dispersion = number(findings.dispersion)
    if np.isnan(findings.dispersion):
        return [
            "Every time has a level of its own, which leaves no residuals to estimate the "
            "dispersion from, so there is no band. Pass scale=, or ask for few jumps."
        ]
    if not scale_estimated:
        size = f"the given dispersion of {dispersion}"
    elif findings.dispersion == 0:
        size = "a dispersion of 0, since the fit is exact"
    elif not likelihood.fixed_scale:
        size = f"an estimated dispersion of {dispersion}"
    elif findings.dispersion > 1.005:
        size = f"an estimated overdispersion of {dispersion} times the {likelihood.name} variance"
    else:
        size = f"the {likelihood.name} variance, as no overdispersion was found"
    if findings.order:
        memory = (
            f"{'an estimated' if memory_estimated else 'the given'} autocorrelation of "
            f"{findings.autocorrelation:.2f} from one time to the next, whatever their spacing: an "
            f"autoregression of order {findings.order}, which multiplies the variance of a long "
            f"mean by {findings.inflation:.2f}"
        )
    elif not memory_estimated:
        memory = "no autocorrelation, as given"
    elif findings.n_times - len(findings.starts) < LEAST_DF:
        memory = "no autocorrelation, which there are too few residuals to estimate"
    else:
        memory = "no autocorrelation, as none was found"
    more = " The test also allows for any that a series of this length could hide." * (
        memory_estimated
        and findings.n_times >= FEWEST_FOR_MEMORY
        and findings.autocorrelation < 0.4
    )
    return [f"The band and the standard errors assume {size}, and {memory}.{more}"]
