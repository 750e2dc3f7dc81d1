"""Encoders and layouts as nested JSON values and plain NumPy arrays.

The class and field names of the dataclasses that they consist of are part of the saved format.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from distreg.design.encoders.arrays import ArrayEncoder
from distreg.design.encoders.base import Encoder
from distreg.design.encoders.formula import RECORDS, opened
from distreg.design.formulas.functions import FORMER
from distreg.design.layout import Effects, Layout, Term
from distreg.design.packing import is_module, pack, unpack
from distreg.errors import DistregError, list_names

_LAYOUT_RECORDS = (Layout, Term, Effects)


def layout_to_state(layout: Layout) -> dict[str, Any]:
    """Give a layout as nested JSON values and NumPy arrays."""
    return pack(Layout(layout.names, layout.terms), _LAYOUT_RECORDS)


def layout_from_state(state: dict[str, Any]) -> Layout:
    """Invert `layout_to_state`."""
    return unpack(state, _LAYOUT_RECORDS)


def encoder_from_state(state: dict[str, Any], context: Mapping[str, Any] | None = None) -> Encoder:
    """Invert `Encoder.to_state`. `context` gives back the user's functions and modules."""
    context = context or {}
    if lacking := [name for name in state["needs"] if name not in context]:
        raise DistregError(
            f"The saved model's formula uses {list_names(lacking)}, which could not be saved with "
            f"it. Pass context={{{lacking[0]!r}: {lacking[0]}}} when you load it."
        )
    packed, given = state["encoder"], {name: context[name] for name in state["needs"]}
    if "scope" not in packed:
        encoder = unpack(packed, (ArrayEncoder,))
        return replace(encoder, adds_intercept=bool(state.get("adds_intercept")))
    stored, kept = packed["scope"]["context"], {}
    for name, value in zip(stored["keys"], stored["values"], strict=True):
        # A module that is given back is not imported, and need not be installed.
        root = name.partition(".")[0]
        if not (is_module(value) and isinstance(context.get(root), ModuleType)):
            kept[name] = value
        elif name == root:
            given[name] = context[name]
    stored |= {"keys": list(kept), "values": list(kept.values())}
    encoder, kinds = unpack(packed, RECORDS), state.get("kinds")
    former = FORMER if kinds is None else {}
    context, spellings = former | encoder.scope.context | given, state.get("spellings", {})
    scope = replace(encoder.scope, context=context, spellings=spellings)
    coders = {f: opened(coder, scope.compile(f)) for f, coder in encoder.coders.items()}
    binary = tuple(state.get("binary", ()))
    absorbed = unpack(state["absorbed"], RECORDS) if "absorbed" in state else ()
    times = {name: tuple(each) for name, each in state.get("times", {}).items()}
    return replace(
        encoder,
        scope=scope,
        coders=coders,
        kinds=kinds,
        binary=binary,
        absorbed=absorbed,
        times=times,
    )
