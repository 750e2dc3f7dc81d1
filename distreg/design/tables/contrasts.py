"""patsy's ways to name a contrast's special level, which formulaic lacks."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import SumContrasts

from distreg.arrays import Floats
from distreg.errors import suggest, warn


def position_of(level: Any, levels: Sequence[Any], name: str) -> int:
    """Read a whole number that is no level as a position among the levels, as patsy does."""
    whole = isinstance(level, int | np.integer) and not isinstance(level, bool)
    if not (whole and -len(levels) <= level < len(levels)):
        raise ValueError(f"no row has the level {level!r}. {suggest(level, levels)}")
    if level >= 0 and isinstance(levels[0], int | float):
        warn(
            f"No row of {name} has the level {level}, so it is read as a position, which is that "
            f"of the level {levels[level]!r}. Name the level that is meant."
        )
    return int(level) % len(levels)


@dataclass
class Sum(SumContrasts):
    """Sum-to-zero coding in which any level, by default the last, may be the one left out."""

    omit: Any = None

    def coding(self, levels: Sequence[Hashable], omitted: int) -> tuple[Floats, list[Hashable]]:
        """Give the matrix and the levels of its columns."""
        matrix = np.insert(np.eye(len(levels) - 1), omitted, -1.0, axis=0)
        return matrix, [level for at, level in enumerate(levels) if at != omitted]
