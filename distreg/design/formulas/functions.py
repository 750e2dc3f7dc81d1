"""The functions that every formula may call: formulaic's, with a few of them replaced."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from distreg.design.formulas import calendar
from distreg.design.tables import levels
from distreg.design.tables.contrasts import Sum

MAKES_LEVELS = ("C", "steps", "hashed", "seasons")


def _hashed(data: Any, levels_: int = 0, contrasts: Any = None, **options: Any) -> levels.Labels:
    count = options.pop("levels", levels_)
    buckets = np.asarray(TRANSFORMS["hashed"](data, count, **options).__wrapped__)
    spans = options.get("spans_intercept", False)
    return levels.factor(buckets, contrasts, spans_intercept=spans)


def _exp10(values: Any) -> Any:
    """Give 10 to a power. formulaic 1.2 gives the tenth power instead."""
    return np.power(10.0, values)


BUILT_IN = {
    **TRANSFORMS,
    "C": levels.factor,
    "steps": levels.steps,
    "hashed": _hashed,
    "exp10": _exp10,
    "Sum": Sum,
    "clock": calendar.clock,
    "seasons": calendar.seasons,
}
# A model that was saved before `exp10` was replaced keeps the function it was fitted with.
FORMER = {"exp10": TRANSFORMS["exp10"]}


def is_built_in(name: str, value: Any) -> bool:
    """Tell whether the caller merely imported formulaic's or patsy's version of one of ours."""
    from_patsy = str(getattr(value, "__module__", "")).startswith("patsy")
    return name in TRANSFORMS and (value is TRANSFORMS[name] or from_patsy)
