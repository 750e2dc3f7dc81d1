"""A design for a run of fits that often ask for the same Gram matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from distreg.arrays import Floats
from distreg.design.matrices.blocks import BlockDesign


class RememberingDesign(BlockDesign):
    """Keeps its last Gram matrix of either kind, which must not be written to."""

    def __init__(self, design: BlockDesign) -> None:
        super().__init__(design.blocks, design.coding)
        self._last: dict[str, tuple[Floats, Any]] = {}

    def _remembered(self, compute: Callable[[Floats], Any], weights: Floats) -> Any:
        last = self._last.get(compute.__name__)
        if last is None or not np.array_equal(last[0], weights):
            last = self._last[compute.__name__] = weights.copy(), compute(weights)
        return last[1]

    def gram(self, weights: Floats) -> Floats:
        return self._remembered(super().gram, weights)

    def sparse_gram(self, weights: Floats) -> sparse.csr_array:
        return self._remembered(super().sparse_gram, weights)
