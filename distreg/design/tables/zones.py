"""Find the time zone of times that come with just their offsets from UTC."""

import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta, timezone

import numpy as np
import pandas as pd

# Many zones keep one clock, so the best known are tried first.
_USUAL = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)
NO_ONE_ZONE = (
    "The offsets in {0!r} fit no one time zone, so seasons follow the clock of UTC. For each "
    "row's own clock, cut the offsets off the text."
)


def zone_of(instants: pd.DatetimeIndex, clocks: pd.DatetimeIndex) -> str | None:
    """Name a zone in which some `instants` show these `clocks`, or give their one offset."""
    offsets = (clocks - instants.tz_convert(None)).total_seconds().to_numpy()
    if np.ptp(offsets) == 0:
        return timezone(timedelta(seconds=offsets[0])).tzname(None)
    extremes = offsets.argmin(), offsets.argmax()
    probes = [(instants[at].to_pydatetime(warn=False), offsets[at]) for at in extremes]
    for name in _names():
        with suppress(KeyError, ValueError, OSError):
            zone = zoneinfo.ZoneInfo(name)
            if all(
                moment.astimezone(zone).utcoffset() == timedelta(seconds=offset)
                for moment, offset in probes
            ) and np.all(instants.tz_convert(name).tz_localize(None) == clocks):
                return name
    return None


def _names() -> Iterator[str]:
    yield from _USUAL
    yield from sorted(zoneinfo.available_timezones())
