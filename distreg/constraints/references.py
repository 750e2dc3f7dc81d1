"""Notice values by name that seem to come from a model with another reference level.

A label such as ``fuel[T.gasoline]`` does not say what it is measured against. A new level that
sorts first becomes the reference, and the old one gets a coefficient that the values do not name.
"""

import numpy as np
import pandas as pd

from distreg.design.layout import Layout, Term

# The name of a Series that was made from a dict, which often picks out one level on purpose.
BY_HAND = "written as a dict"


def new_reference(values: pd.Series, term: Term, layout: Layout) -> str | None:
    """Give a warning if some values name a factor's later levels, but not its first."""
    if term.kind != "factor" or term.effects is None:
        return None
    names, levels = layout.names[term.columns], term.effects.labels
    named = names.isin(values.index)
    by_default = "[T." in names[0] and not term.effects.matrix[[0]].count_nonzero()
    if (
        named[0]
        or not named.any()
        or not by_default
        or not pd.Index(list(levels)).is_monotonic_increasing
    ):
        return None
    first = int(np.argmax(named))
    if values.name == BY_HAND and not (first == 1 < named.sum() == len(named) - 1):
        return None
    return (
        f"{names[first]!r} is measured against {str(levels[0])!r}, and no value is given for "
        f"{names[first - 1]!r}. If the values come from a model in which {str(levels[first])!r} "
        "was the reference, they now mean something else: make the column a pandas Categorical "
        f"with that level first. If not, give {names[0]!r} a value too; a limit may be infinite."
    )
