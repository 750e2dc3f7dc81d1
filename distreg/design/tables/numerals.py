"""Recognise numbers that were read as text, and say how to convert them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from distreg.arrays import Floats

_NUMBER_LIKE = re.compile(
    r"[(<>~]?\s*[-+\u2212]?[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?"
)
_BAND = re.compile(r"[<>\u2264\u2265]=?\s*\d[\d.,]*|\d[\d.,]*\s*(\+|([-\u2013]|to)\s*\d[\d.,]*)")
_GAP_WORDS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "nd", "null", "none", "missing"}
_SYMBOLS = re.compile(r"[$€£¥%'\u2019\s]")
_COMMA_THOUSANDS = re.compile(r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?")
# Bands may stand beside a run of at most this many whole numbers, as in 0, 1, 2, 3+.
_MOST_SINGLE_BANDS = 12


def words_of(values: Iterable[Any]) -> list[str]:
    """Give some values as trimmed text, without those that mark a gap."""
    words = (str(value).strip() for value in values)
    return [word for word in words if word.lower() not in _GAP_WORDS]


def look_like_numbers(words: Sequence[str]) -> bool:
    """Tell whether most of some distinct words are numbers, and not the names of bands."""
    bands = [word for word in words if _BAND.fullmatch(word)]
    single = [word for word in words if _NUMBER_LIKE.fullmatch(word) and not _BAND.fullmatch(word)]
    if bands and len(single) <= _MOST_SINGLE_BANDS and all(map(str.isdecimal, single)):
        whole = sorted(map(int, single))
        if len(single) < len(bands) or whole == list(range(whole[0], whole[-1] + 1)):
            return False
    count = len(single) + len(bands) * bool(single)
    return bool(single) and 2 * count >= len(words) and 2 * len(single) >= len(bands)


def doubt_about_thousands(name: str, values: Floats, *, counts: bool) -> str | None:
    """Warn of numbers such as 1.058 beside 987, or among `counts`, whose point marks thousands."""
    distinct = np.unique(values[:: len(values) // 5000 + 1])
    distinct = distinct[distinct > 0]
    if len(distinct) < 3 or distinct[0] < 1 or distinct[-1] >= 1000:
        return None
    units = np.rint(1000 * distinct)
    whole = units % 1000 == 0
    if whole.all() or np.abs(1000 * distinct - units).max() > 1e-6:
        return None
    # Of measurements to three decimals, only one in a thousand is whole.
    large = whole[distinct >= 100]
    mixed = large.sum() >= (1 if counts else 2) and large.mean() > 0.05
    if np.mean(units[~whole] % 10 > 0) < 0.5 or not (mixed or counts):
        return None
    beside = f" beside {distinct[whole][-1]:g}" if mixed else " as a count"
    return (
        f"{name!r} has {distinct[~whole][0]:.3f}{beside}, and nothing above 999. If its points "
        "mark thousands, the fit is wrong: read the file with thousands='.' and decimal=','."
    )


def how_to_convert(name: str, values: Sequence[Any]) -> str:
    """Give a sentence with code that turns a column of a pandas frame into numbers."""
    values = list(values[:10_000])
    words, column = words_of(values), f"data[{name!r}]"
    numbers = [word for word in words if _NUMBER_LIKE.fullmatch(word)]
    if symbols := sorted(set(_SYMBOLS.findall("".join(numbers)))):
        column += f".replace({'[' + ''.join(symbols) + ']'!r}, '', regex=True)"
    if "\u2212" in "".join(numbers):
        column += ".replace('\u2212', '-', regex=True)"
    bare = [_SYMBOLS.sub("", word).replace("\u2212", "-") for word in numbers]
    usable = [word for word in bare if word[0] not in "(<>~"]
    readings = {"": column}
    if any("," in word or word.count(".") > 1 for word in usable):
        readings = {}
        if all(map(_COMMA_THOUSANDS.fullmatch, usable)):
            readings["commas mark thousands"] = f"{column}.replace(',', '', regex=True)"
        if all(map(_DECIMAL_COMMA.fullmatch, usable)):
            if any("." in word for word in usable):
                column += ".replace('[.]', '', regex=True)"
            readings["the comma is the decimal mark"] = f"{column}.replace(',', '.', regex=True)"
    elif pd.to_numeric(pd.Series(usable, dtype=object), errors="coerce").isna().any():
        readings = {}
    # A value with digits in it, such as "(8.5)", must not be advised away as a gap.
    if not readings or len(usable) < max(
        1, sum(any(map(str.isdigit, w)) and w[0] != "#" for w in words)
    ):
        return "Correct such values, and convert the column with pd.to_numeric."
    lost = len(usable) < len(values)
    calls = {
        when: f"pd.to_numeric({code}{', errors=' + repr('coerce') if lost else ''})"
        for when, code in readings.items()
    }
    ways = [f"{call} if {when}" if len(calls) > 1 else call for when, call in calls.items()]
    return (
        f"Convert it with {', or '.join(ways)}{', which makes gaps of the rest' if lost else ''}."
    )
