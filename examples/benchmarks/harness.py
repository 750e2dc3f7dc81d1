"""Time a workload beside its peer in one run.

A workload is a function that builds its data and returns a `Match`. Both sides then start from
the same input and are timed until they have coefficients.
"""

import gc
import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# Objectives closer than this, relative to their size, are equal.
SAME_OBJECTIVE = 1e-9


@dataclass(frozen=True)
class Side:
    """`run` is timed. `objective` scores its result afterwards, in the same way for both sides."""

    name: str
    run: Callable[[], Any]
    objective: Callable[[Any], float] | None = None


@dataclass(frozen=True)
class Match:
    """Our side against a peer. It is won if the peer's time over ours is at least `target`."""

    title: str
    ours: Side
    peer: Side
    target: float
    repeats: int = 5


@dataclass(frozen=True)
class Outcome:
    """Median seconds and peak megabytes, ours first, and our objective less the peer's."""

    match: Match
    seconds: tuple[float, float]
    megabytes: tuple[float, float]
    objective_gap: float | None

    @property
    def ratio(self):
        return self.seconds[1] / self.seconds[0]

    @property
    def met(self):
        no_worse = self.objective_gap is None or self.objective_gap <= SAME_OBJECTIVE
        return no_worse and self.ratio >= self.match.target


def _seconds(side):
    gc.collect()
    start = time.perf_counter()
    side.run()
    return time.perf_counter() - start


def _warm_up(side):
    """Run once, untimed, for the result and the peak of memory that Python and NumPy allocate."""
    tracemalloc.start()
    result = side.run()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return (None if side.objective is None else side.objective(result)), peak


def measure(match):
    """Warm both sides up, then alternate them."""
    sides = (match.ours, match.peer)
    (ours, our_peak), (theirs, their_peak) = map(_warm_up, sides)
    times = [[_seconds(side) for side in sides] for _ in range(match.repeats)]
    gap = None if ours is None or theirs is None else (ours - theirs) / max(abs(theirs), 1e-300)
    medians = tuple(map(statistics.median, zip(*times, strict=True)))
    return Outcome(match, medians, (our_peak, their_peak), gap)


HEADER = (
    "| Workload | Peer | Ours (s) | Peer (s) | Peer / ours | Target | Ours (MB) | Peer (MB) "
    "| Objective, ours - peer | Met |\n|---|---|--:|--:|--:|--:|--:|--:|--:|---|"
)


def table_row(outcome):
    """Write an outcome as a row of the Markdown table that `HEADER` opens."""
    match, gap = outcome.match, outcome.objective_gap
    cells = [
        match.title,
        match.peer.name,
        *(f"{seconds:.3g}" for seconds in outcome.seconds),
        f"{outcome.ratio:.3g}",
        f"{match.target:.3g}",
        *(f"{megabytes:.1f}" for megabytes in outcome.megabytes),
        "" if gap is None else f"{gap:.0e}",
        "yes" if outcome.met else "no",
    ]
    return f"| {' | '.join(cells)} |"
