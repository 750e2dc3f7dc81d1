"""What the owner of a setting declares, so that paths and cross-validation can vary it."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Tunable:
    """A setting: an argument of a constraint, or an option of a fit.

    Attributes
    ----------
    simpler
        Whether lower or higher values give the simpler model. None counts as infinity.
    follows
        Whether, within a fold, each fit starts from the one at the value before. With "alone" it
        does so only if no other setting varies, from the lowest value up, and searches less.
    logarithmic
        Whether it is a weight, which is drawn on a log scale. Otherwise it is a count.
    saturates
        Whether high values buy so many parameters that an information criterion overfits.
    """

    name: str
    simpler: Literal["lower", "higher"] = "lower"
    follows: Literal["always", "alone", "never"] = "never"
    logarithmic: bool = False
    saturates: bool = False
