"""Encoders and layouts as nested JSON values and plain NumPy arrays.

The class and field names of the dataclasses that they consist of are part of the saved format.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from distreg.design.encoders.arrays import ArrayEncoder
from distreg.design.encoders.base import Encoder
from distreg.design.encoders.formula import RECORDS
from distreg.design.layout import Effects, Layout, Term
from distreg.design.packing import pack, unpack
from distreg.errors import DistregError, list_names

_LAYOUT_RECORDS = (Layout, Term, Effects)


def layout_to_state(layout: Layout) -> dict[str, Any]:
    """Give a layout as nested JSON values and NumPy arrays."""
    return pack(layout, _LAYOUT_RECORDS)


def layout_from_state(state: dict[str, Any]) -> Layout:
    """Invert `layout_to_state`."""
    return unpack(state, _LAYOUT_RECORDS)


def encoder_from_state(state: dict[str, Any], context: Mapping[str, Any] | None = None) -> Encoder:
    """Invert `Encoder.to_state`. `context` gives back the user's functions, which it left out."""
    context = context or {}
    if lacking := [name for name in state["needs"] if name not in context]:
        raise DistregError(
            f"The saved model's formula uses {list_names(lacking)}, which could not be saved with "
            f"it. Pass context={{{lacking[0]!r}: {lacking[0]}}} when you load it."
        )
    encoder = unpack(state["encoder"], (ArrayEncoder, *RECORDS))
    if not state["needs"]:
        return encoder
    given = encoder.scope.context | {name: context[name] for name in state["needs"]}
    return replace(encoder, scope=replace(encoder.scope, context=given))
