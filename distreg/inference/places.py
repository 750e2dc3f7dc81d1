"""What BIC charges for the places of changes, which the data chose as they did their sizes.

A change among m effects costs log(m). For a series with one row at each time, that counts its place
as one more parameter (Yao 1988).
"""

import numpy as np

from distreg.constraints.chain import shaped_effects
from distreg.constraints.fused import Fused
from distreg.constraints.intersection import AllOf
from distreg.constraints.isotonic import Isotonic
from distreg.constraints.union import rises
from distreg.fitting.optimum import Optimum


def cost_of_places(optimum: Optimum) -> float:
    """Add up the cost of the changes under each `Fused`, and each order whose jumps are counted."""
    total, specification = 0.0, optimum.specification
    for constraint, (selection, region), penalty in zip(
        specification.constraints, specification.bound, optimum.penalties, strict=True
    ):
        counted = isinstance(constraint, Isotonic) and constraint.jumps is not None
        if not (penalty.v and (counted or isinstance(constraint, Fused))):
            continue
        # A limit that allows every change is charged too, or it would win any path over limits.
        sequences = [shaped_effects(selection, named=False).matrix]
        if isinstance(region, AllOf):
            sequences = [each.effects for each in region.members]
        point = optimum.projected[selection.columns]
        for effects in sequences:
            total += np.count_nonzero(rises(effects, point)) * np.log(effects.shape[0])
    return float(total)
