"""Count the nodes of a branch and bound against their limit, and show a long one's progress."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

# A proof that ends sooner shows no bar.
_QUIET_SECONDS = 2.0


class Effort:
    """The number of nodes that are `left`."""

    def __init__(self, limit: float, bar: tqdm | None) -> None:
        self.left, self._bar = limit, bar

    def spend(self, n_nodes: float, bound: float, best: float) -> float:
        """Count some nodes, with the objective known to lie between two values; give those left."""
        self.left -= n_nodes
        if self._bar is not None:
            gap = 1 - max(bound, 0.0) / best if 0 < best < np.inf else 1.0
            self._bar.set_postfix_str(f"gap {max(gap, 0.0):.2%}", refresh=False)
            self._bar.update(round(n_nodes))
        return self.left


@contextmanager
def effort_of(limit: float, *, shown: bool) -> Iterator[Effort]:
    """Allow some nodes, with a progress bar if it is `shown`."""
    if not shown:
        yield Effort(limit, None)
        return
    total = int(limit) if np.isfinite(limit) else None
    with tqdm(None, "Proof", total, leave=False, unit=" nodes", delay=_QUIET_SECONDS) as bar:
        yield Effort(limit, bar)
