"""Check text that is about to become a factor, for signs that it was meant otherwise."""

import html
import re
import unicodedata

import numpy as np
import pandas as pd

from distreg.design.tables.numerals import how_to_convert, look_like_numbers, words_of
from distreg.design.tables.table import quote
from distreg.design.tables.times import look_like_dates
from distreg.errors import DistregError, warn

# Terminal colours, HTML tags, control characters, and characters of no width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|[\x00-\x1f\u200b-\u200f\u2060\ufeff\xad]")
_EMPHASIS = re.compile(r"([*_`]+)(.+)\1")
_TYPESET = str.maketrans("\u2010\u2011\u2013\u2014\u2212\u2018\u2019", "-----''")


def refuse_numbers(
    name: str, levels: pd.Index, as_factor: str | None, *, is_column: bool = True
) -> None:
    """Raise a DistregError for numbers as text. `as_factor` is the term to write instead."""
    if look_like_numbers(words_of(levels[:10_000])):
        unreadable = np.isnan(pd.to_numeric(levels, errors="coerce"))
        otherwise = f" If a factor is meant, write {as_factor}." if as_factor else ""
        remedy = how_to_convert(name, levels) if is_column else f"Write I({name}.astype(float))."
        raise DistregError(
            f"{name!r} looks like numbers but holds text, such as {levels[unreadable.argmax()]!r}. "
            f"{remedy}{otherwise}"
        )


def check_implied_factor(name: str, levels: pd.Index, *, is_column: bool) -> None:
    """Warn of dates, and refuse numbers, in text that is a factor only by default."""
    written = quote(name) if is_column else name
    if look_like_dates(words_of(levels[:10_000])):
        warn(
            f"{name!r} holds dates as text, so each date gets a coefficient of its own, in "
            f"alphabetical order. Write steps({written}) for that in the order of time, or "
            f"C({written}) to keep this. For a slope, convert the dates to days since the start."
        )
    else:
        refuse_numbers(name, levels, f"C({written})", is_column=is_column)


def _plainest(level: str) -> str:
    if level.isascii() and level.isalnum():
        return level.lower()
    plain = _INVISIBLE.sub("", unicodedata.normalize("NFKC", html.unescape(level)))
    plain = "".join(plain.translate(_TYPESET).split()).rstrip(".").casefold()
    return emphasised[2] if (emphasised := _EMPHASIS.fullmatch(plain)) else plain or level.strip()


def warn_of_near_twins(name: str, levels: pd.Index) -> None:
    """Warn of two levels that a reader would take for one."""
    seen: dict[str, str] = {}
    for level in levels.tolist() if levels.dtype == object else ():
        if (twin := seen.setdefault(_plainest(level), level)) == level:
            continue
        simple = twin.strip().casefold() == level.strip().casefold()
        how = (
            "case or surrounding spaces"
            if simple
            else "Unicode form, spacing, markup or a full stop"
        )
        show = repr if simple else ascii
        warn(
            f"{name} has the levels {show(twin)} and {show(level)}, which differ only by {how}. "
            "They are fitted as different levels. If they are one, replace one by the other."
        )
        return
