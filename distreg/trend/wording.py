"""The sentences that say what a trend shows, and what was assumed."""

from collections.abc import Sequence

import numpy as np

from distreg.arrays import Floats, Mask
from distreg.likelihood.family import Likelihood
from distreg.results.fit import SEARCH_NOTES
from distreg.results.specification import Specification
from distreg.solvers.status import Optimum
from distreg.trend.findings import Findings
from distreg.trend.noise import LEAST_DF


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


def _end_span(findings: Findings) -> int | None:
    """Give how many times to average at each end, if an end level is too short to trust."""
    span = findings.n_times // 50
    return span if findings.jumps is None and findings.sizes[[0, -1]].min() < span else None


def finding(findings: Findings, subject: str, times: Sequence[str], alpha: float) -> str:
    """Say in plain words what happened.

    `times` are the first, the last, and that of the clearest jump.
    """
    means, (first, last, clearest) = findings.means, times
    moved, move = ("rose", "rise") if findings.increasing else ("fell", "fall")
    start, end = (number(mean, digits_for(means)) for mean in means[[0, -1]])
    if (span := _end_span(findings)) is not None:
        trend = np.repeat(means, findings.sizes)
        ends = (trend[:span].mean(), trend[-span:].mean())
        start, end = (f"about {number(mean, digits_for(means))}" for mean in ends)
    chance = f"p {p_value(findings.pvalue)}"
    if len(means) == 1 and findings.pvalue < alpha:
        return (
            f"There is evidence of a {move} in {subject} between {first} and {last} ({chance}), "
            f"but the fit has no jump, and stays at {start}."
        )
    if len(means) == 1:
        return (
            f"There is no evidence of a {move} in {subject} between {first} and {last} "
            f"({chance}): the fit is flat at {start}."
        )
    steps = f"in one step, at {clearest}"
    if len(means) > 2:
        steps = f"in {len(means) - 1:,} steps, the clearest at {clearest}"
    change = f"from {start} to {end} between {first} and {last}, {steps}"
    if findings.pvalue < alpha:
        return f"The level of {subject} {moved} {change}. Chance is an unlikely cause ({chance})."
    return (
        f"There is no clear evidence of a {move} in {subject} ({chance}). The fit goes {change}, "
        "which chance alone could produce."
    )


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
        f"Drift: {names} and the trend both move with time, and can stand in for each other. Their "
        "estimates may be biased, and their standard errors and the band too narrow; the trend "
        "test allows for it. For a covariate's own effect, use glm with a spline bs() of time."
    )


def other_way(findings: Findings, residuals: Floats) -> list[str]:
    """Point out a series that seems to move against the direction fitted."""
    place = np.linspace(-1, 1, len(residuals)) * (-1 if findings.increasing else 1)
    spread = np.linalg.norm(residuals) * np.linalg.norm(place)
    if not residuals @ place > spread * max(0.3, min(3 / np.sqrt(len(place)), 0.9)):
        return []
    return [
        f"The residuals {'fall' if findings.increasing else 'rise'} with time. If that is the "
        f"direction in question, pass increasing={not findings.increasing}."
    ]


def shown_at(specification: Specification, n_covariates: int, separated: bool) -> list[str]:
    """Say at which values of the other variables the trend is shown."""
    shifts, places = specification.dataset.encoder.shifts, []
    if n_covariates:
        rows = "the rows whose effect is finite" if separated else "all rows"
        places.append(
            f"with the covariates at their averages over {rows} (for a factor, its effects "
            "averaged on the scale of the link)"
        )
    if "exposure" in shifts:
        places.append("as a rate per unit of exposure")
    if "offset" in shifts:
        places.append("at an offset of zero")
    return [f"The trend is shown {' and '.join(places)}."] if places else []


def ends(findings: Findings, at_end: Mask) -> list[str]:
    """Say how the ends of the series were read, and where the mean is at an end of its range."""
    sentences = []
    if (span := _end_span(findings)) is not None:
        sentences.append(
            f"The finding compares the trend's averages over the first and the last {span:,} times."
        )
    for plateau in np.flatnonzero(at_end):
        size, mean = int(findings.sizes[plateau]), findings.means[plateau]
        where = "all" if len(at_end) == 1 else "the first" if plateau == 0 else "the last"
        sentences.append(
            f"The fitted mean is exactly {mean:g} at {where} {count(size, 'time')}, where no "
            f"response is {'above' if mean == 0 else 'below'} {mean:g}. In params such a level is "
            "a stand-in for its limit, and has no standard error."
        )
    return sentences


def jumps(findings: Findings, optimum: Optimum | None, *, chosen: bool) -> list[str]:
    """Say how the jumps were limited and found."""
    if findings.jumps is None:
        return []
    how = f"The fit has at most {count(findings.jumps, 'jump')}"
    if chosen:
        how = f"BIC chose {count(findings.jumps, 'jump')}, charging each for its size and its time"
    found = [SEARCH_NOTES[optimum]] if optimum is Optimum.SEARCH_ENDED else []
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
    return [f"The band, the test and the standard errors assume {size}, and {memory}."]
