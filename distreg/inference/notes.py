"""What a fit has to tell its user, as values. `distreg.report.notes` puts them into words."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

from distreg.arrays import Mask
from distreg.design.layout import Layout, Term


class Fact:
    """The base class of every note that is a value."""


# Text is a note that is in words already, as one from a saved file or a solver's advice is.
Note: TypeAlias = Fact | str


class Remark(Fact, Enum):
    """A note with no particulars."""

    COMPLETE_SEPARATION = auto()
    CHOSEN_ON_OTHER_ROWS = auto()
    DOMAIN_EDGE = auto()
    DECREASING_LINK = auto()
    WEIGHTS_UNSETTLED = auto()
    NO_OVERDISPERSION = auto()
    CLUSTERS_FITTED_EXACTLY = auto()
    NEGATIVE_EIGENVALUES = auto()
    STRAIGHT_LOSS = auto()
    LEVELS_WITHOUT_ERRORS = auto()
    OVERLAPS_UNCOUNTED = auto()
    VIOLATION_ON_BOUNDARY = auto()
    EQUALITY_ON_BOUNDARY = auto()
    EQUALITY_NOT_FITTED = auto()
    FREE_FIT_ON_BOUNDARY = auto()
    JUMPS_UNPROVEN = auto()


class Obstacle(Fact, Enum):
    """Why a fit cannot be seen as a normal estimate under linear inequalities."""

    RIDGE = auto()
    FINITE_V = auto()
    NOT_CONVEX = auto()
    NOT_LINEAR = auto()
    NOT_CONVERGED = auto()
    TOO_LARGE = auto()
    ON_BOUNDARY = auto()
    NOT_IDENTIFIED = auto()
    NO_RESIDUALS = auto()
    SINGULAR = auto()
    AUTOCORRELATION = auto()
    TOO_LARGE_TO_SAVE = auto()
    OLDER_FILE = auto()


class NoProof(Fact, Enum):
    """Why no amount of work could prove a fit the global optimum."""

    LOSS_NOT_CONVEX = auto()
    SOFT_DIVERGENCE = auto()
    MIXED_SETS = auto()
    SOFT_SUBSETS = auto()


@dataclass(frozen=True)
class Unconverged(Fact):
    """A solver stopped short, with some `advice`. `by_mm` says that it was the paper's MM."""

    advice: str
    by_mm: bool


@dataclass(frozen=True, eq=False)
class Separation(Fact):
    """The `diverging` coefficients grow without bound, and fit `n_rows` rows perfectly.

    In `n_narrowed` others they rule out some of the classes.
    """

    layout: Layout
    diverging: Mask
    n_rows: int
    n_narrowed: int = 0


@dataclass(frozen=True)
class IncidentalLevels(Fact):
    """Some `terms` spend a free parameter on every so many `trials` of a categorical response."""

    terms: tuple[str, ...]
    trials: float


@dataclass(frozen=True, eq=False)
class Collinearity(Fact):
    """Other values of the `aliased` coefficients fit as well."""

    layout: Layout
    aliased: Mask


@dataclass(frozen=True)
class AbsorbedCurve(Fact):
    """The absorbed factors explain the `whole` of a smooth's curve, or else its straight part."""

    name: str
    whole: bool


@dataclass(frozen=True, eq=False)
class AbsorbedColumns(Fact):
    """The absorbed factors explain the `aliased` coefficients' columns."""

    layout: Layout
    aliased: Mask


@dataclass(frozen=True)
class RankTooHigh(Fact):
    """A limit on the rank is above that of any matrix of its shape."""

    rank: int
    shape: tuple[int, int]


@dataclass(frozen=True)
class SubsetTooLarge(Fact):
    """A limit `k` is above the `most` groups, or independent columns, that there are to choose."""

    k: int
    most: int
    of_groups: bool


@dataclass(frozen=True)
class Proof(Fact):
    """A search over subsets, or else over jumps or peaks, ended with this optimality `gap`."""

    of_subset: bool
    gap: float


@dataclass(frozen=True)
class Selected(Fact):
    """The data chose among the parts of a set that is not convex, perhaps not the best part."""

    proven: bool


@dataclass(frozen=True)
class MeansOnBoundary(Fact):
    """So many rows have a fitted mean on the boundary of its range."""

    n_rows: int


@dataclass(frozen=True)
class Smoothed(Fact):
    """The model has smooth terms, and REML may have chosen some of their weights."""

    by_reml: bool


@dataclass(frozen=True)
class CentredGroups(Fact):
    """A smooth has a centred curve for each group, and no term lets their averages differ."""

    term: Term


@dataclass(frozen=True)
class ParameterUnsettled(Fact):
    """The estimate of the family's own parameter, which has this `name`, did not converge."""

    name: str


@dataclass(frozen=True)
class PowerAtEnd(Fact):
    """The estimate of a variance's `power` is an end of the range that was searched."""

    power: float


@dataclass(frozen=True)
class RobustErrors(Fact):
    """The errors are of a robust `kind`, with so many clusters in each way or so many lags."""

    kind: str
    n_clusters: tuple[int, ...]
    n_lags: int


@dataclass(frozen=True)
class WithinOneCluster(Fact):
    """These `terms` have columns that are zero outside one cluster."""

    terms: tuple[Term, ...]


@dataclass(frozen=True)
class LeverageOne(Fact):
    """Errors of this `kind` divide by one less a leverage, and some row's is one."""

    kind: str
