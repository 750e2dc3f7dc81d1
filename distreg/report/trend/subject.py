"""What a trend is the mean of, and how its change is quoted."""

import re
import textwrap
from dataclasses import dataclass, replace

import numpy as np

from distreg.arrays import Floats
from distreg.fitting.specification import Specification
from distreg.report.trend.wording import digits_for, listed, number, with_sign
from distreg.trend.asked import Asked
from distreg.trend.findings import Findings
from distreg.trend.standardising import EFFECTIVE

_USUAL_BASES = (100, 1000, 100_000, 10**6, 10**9)
_MOST_NAMED, _AXIS_WIDTH, _NOTICEABLE = 3, 44, 0.05
_SEASONAL = "seasonally adjusted"


def _adjustment(specification: Specification, asked: Asked) -> str:
    """Say what a trend is standardised and adjusted for, if anything."""
    layout = specification.layout
    terms = [term for term in layout.terms if np.isin(term.columns, layout.slopes).any()]
    trend = next((term for term in terms if term.kind in ("steps", "smooth")), None)
    names: list[str] = []
    for term in terms:
        if term is not trend and not term.name.startswith("seasons("):
            parts = re.findall(r"\.dt\.(\w+)", term.name)
            names += parts or term.variables or [term.name]
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMED:
        names = [f"{len(names)} covariates"]
    said = [f"standardised for {listed([*asked.standardized])}"] if asked.standardized else []
    if names:
        said.append(f"adjusted for {listed(names + ['season'] * bool(asked.cycles))}")
    elif asked.cycles:
        said.append(_SEASONAL)
    return ", ".join(said)


@dataclass(frozen=True)
class Subject:
    """What a trend is the mean of, in words, and the factor by which its values are quoted.

    That factor, `per`, includes the `lift` of `Ends`.
    """

    kind: str
    name: str
    per: float = 1.0
    adjustment: str = ""
    lift: float = 1.0

    @classmethod
    def of(cls, specification: Specification, findings: Findings) -> "Subject":
        """Name a trend, with what it is adjusted for."""
        lift = findings.ends.lift if findings.ends else 1.0
        return cls.of_levels(specification, findings.asked, findings.means, lift)

    @classmethod
    def of_levels(
        cls, specification: Specification, asked: Asked, means: Floats, lift: float = 1.0
    ) -> "Subject":
        """Name any kind of trend, whose values are `means`."""
        adjusted = cls("", "", 1.0, _adjustment(specification, asked), lift)
        return adjusted.in_units_of(cls._plain(specification, asked, means))

    @classmethod
    def _plain(cls, specification: Specification, asked: Asked, means: Floats) -> "Subject":
        """Name a trend. A small rate with no ``per=`` is quoted for a round amount of exposure."""
        dataset = specification.dataset
        kind = specification.likelihood.response_kind
        name, per = asked.label or dataset.response_name, asked.per or 1.0
        amount = f" per {per:,.10g}" if asked.per is not None and " per " not in name else ""
        if kind == "proportion":
            return cls("share", (asked.label or name.partition(" + ")[0]) + amount, per)
        if not dataset.has_exposure:
            counted = asked.label and kind == "count"
            return cls("number" if counted else "level", name)
        if asked.per is None and 0 < (most := means.max()) < 0.1:
            per = next((base for base in _USUAL_BASES if base * most >= 1), 1.0)
        if asked.per is None or not asked.label:
            unit = dataset.encoder.shifts["exposure"] or "units of exposure"
            unit = unit.removeprefix(EFFECTIVE) if asked.standardized else unit
            amount = (
                f" per {per:,.10g} {unit}" if per != 1 else f" per unit of {unit.split(' of ')[-1]}"
            )
        return cls("rate", name + amount, per)

    def in_units_of(self, other: "Subject") -> "Subject":
        """Take the name and the amount of exposure of another trend, and keep the adjustment."""
        per = other.per / other.lift * self.lift
        return replace(self, kind=other.kind, name=other.name, per=per)

    @property
    def at_averages(self) -> "Subject":
        """The same at average covariates, as the values of a trend are."""
        said = self.adjustment + ", at average covariates" * (abs(self.lift - 1) > _NOTICEABLE)
        return replace(self, per=self.per / self.lift, adjustment=said, lift=1.0)

    @property
    def title(self) -> str:
        """The name with the adjustment."""
        return f"{self.name} ({self.adjustment})" if self.adjustment else self.name

    @property
    def lines(self) -> list[str]:
        """The `title` in lines that fit beside a figure."""
        return [self.name, *textwrap.wrap(self.adjustment, _AXIS_WIDTH)]

    def __str__(self) -> str:
        plain = self.kind if self.name.lower() == self.kind else f"{self.kind} of {self.name}"
        if self.adjustment == _SEASONAL:
            return f"the {_SEASONAL} {plain}"
        if found := re.fullmatch(r"standardised for ([a-z]+)", self.adjustment):
            return f"the {found[1]}-standardised {plain}"
        return f"the {plain}{self.title.removeprefix(self.name)}"


def percents(ratios: Floats, *, signed: bool = True) -> list[str]:
    """Write ratios as changes in percent, with decimals only where they tell something."""
    changes = 100 * (ratios - 1)
    # The limits of a narrow interval must not round to the same figure.
    width = np.ptp(changes)
    least = int(np.clip(np.ceil(np.log10(2 / width)), 0, 4)) if width > 0 else 0
    texts = []
    for ratio, change in zip(ratios, changes, strict=True):
        own = int(abs(change) < 9.95 or 0.0005 < ratio < 0.05) + int(abs(change) < 0.095)
        if 1e-7 < abs(change) < 0.005:
            # A limit that is rounded to 0 would hide on which side of it the interval lies.
            own = int(np.ceil(-np.log10(abs(change))))
        style = f",.{max(own, least)}f"
        texts.append(f"{change:+{style}}%" if signed else f"{abs(change):{style}}%")
    return texts


def is_relative(findings: Findings) -> bool:
    """Tell whether a trend's scale has a true zero, so that ratios have a meaning."""
    return findings.asked.relative and not findings.signed


def has_percent(table: Floats, findings: Findings) -> bool:
    """Tell whether the change in a table of `Ends` has a meaning as a percentage."""
    return bool(table[0, 1] > 0 and np.isfinite(table[3]).all() and is_relative(findings))


def amount(table: Floats, findings: Findings, per: float, alpha: float, *, signed: bool) -> str:
    """Write the change in a table of `Ends` with its interval, in percent if it can be."""
    ratios = table[3]
    if has_percent(table, findings):
        texts = percents(ratios, signed=signed)
        values = ratios - 1
    else:
        values = per * table[2]
        digits = max(digits_for(values) - 2, 3)
        texts = [with_sign(x, digits) if signed else number(abs(x), digits) for x in values]
    if not np.isfinite(values).all():
        return f"{texts[0]} (with no interval)"
    limits = texts[1:] if signed or values[0] > 0 else texts[:0:-1]
    return f"{texts[0]} ({100 * (1 - alpha):g}% interval {limits[0]} to {limits[1]})"
