"""What the user said of a trend beyond its model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Asked:
    """What the user said beyond the model. The fields are part of the saved format.

    `two_sided` says that the data chose the direction, and `cycles` names those allowed for.
    `standardized` names the columns of the strata, and `relative` allows percents. With
    `keep_outliers` none is looked for.
    """

    label: str | None = None
    per: float | None = None
    two_sided: bool = False
    cycles: tuple[str | float, ...] = ()
    standardized: tuple[str, ...] = ()
    relative: bool = True
    keep_outliers: bool = False
