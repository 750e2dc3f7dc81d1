"""A fit as a plain record without its rows. The fields of `SavedFit` are the saved format.

So are those of the classes in `RECORDS`. A new key needs only a value for older files. To change
the meaning of one needs a new format number and a migration.
"""

# A cached property stands for a plain attribute of the base class.
# mypy: disable-error-code="override"
# ruff: noqa: RUF009

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from operator import attrgetter, getitem, itemgetter
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices, Mask
from distreg.constraints.base import Constraint
from distreg.design.dataset import Dataset
from distreg.design.encoders.state import encoder_from_state, layout_from_state, layout_to_state
from distreg.design.packing import pack, unpack
from distreg.design.sample import Rows
from distreg.design.support import Support
from distreg.errors import DistregError
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.absorbed_levels import AbsorbedLevels
from distreg.inference.covariance import AbsorbedCovariance, Covariance
from distreg.inference.feasible import FeasibleRegion
from distreg.inference.fit import Fit
from distreg.inference.fitted import ConstraintStatus, CurveSummary, Fitted
from distreg.inference.identification import Identification
from distreg.inference.intervals import is_small_for_clr
from distreg.inference.normal_model import NormalModel
from distreg.inference.notes import Note, Obstacle
from distreg.inference.statistics import Statistics
from distreg.likelihood.choice import pair
from distreg.likelihood.loss import Totals
from distreg.likelihood.state import family_to_state
from distreg.report.notes import words
from distreg.solvers.problem import Settings


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise DistregError(
        "A loaded model has no training rows, so it cannot give residuals or fitted values, or "
        "refit. Use predict(data), or fit the model again."
    )


class _NoRows(Rows):
    map = collect = in_memory = _refuse


@dataclass(frozen=True, eq=False)
class SavedSpecification(Specification):
    """A model without its rows, of which it keeps the `totals`."""

    totals: Totals = field(kw_only=True)


@dataclass(frozen=True, eq=False, repr=False)
class SavedConstraint(Constraint):
    """What a saved model remembers of a constraint: enough to describe it, not to impose it."""

    label: str
    text: str
    on: Indices
    convex: bool
    shape: tuple[int, int] | None

    _bind = _build = _refuse

    def __post_init__(self) -> None:
        pass

    def __str__(self) -> str:
        return self.label

    def __repr__(self) -> str:
        return self.text


def _plateau_covariance(factor: Any, n_plateaus: int, **others: Any) -> AbsorbedCovariance:
    return AbsorbedCovariance(root=factor, n_levels=n_plateaus, **others)


# What builds each record, by its name in a file. A class is also written under that name. A
# function, which is called with the saved fields, opens a record that is no longer written.
RECORDS: dict[str, Callable[..., Any]] = {
    "AbsorbedCovariance": AbsorbedCovariance,
    "AbsorbedLevels": AbsorbedLevels,
    "ConstraintStatus": ConstraintStatus,
    "Covariance": Covariance,
    "FeasibleRegion": FeasibleRegion,
    "Identification": Identification,
    "PlateauCovariance": _plateau_covariance,
    "SavedConstraint": SavedConstraint,
    "Settings": Settings,
    "Statistics": Statistics,
    "Support": Support,
    "Totals": Totals,
}


def _constraints(fit: Fit) -> list[SavedConstraint]:
    pairs = zip(fit.specification.constraints, fit.specification.bound, strict=True)
    return [
        SavedConstraint(
            str(each), repr(each), chosen.columns, region.convex, getattr(each, "shape", None)
        )
        for each, (chosen, region) in pairs
    ]


def _covariance(fit: Fit) -> Covariance | None:
    """Rotate a root with a column for each row or cluster, so that only the covariance remains."""
    if (covariance := fit.covariance) is None:
        return None
    basis, root, n_rows = covariance.basis, covariance.root, fit.specification.totals.n_rows
    if root.shape[1] >= min(n_rows, root.shape[0] + 1) and not sparse.issparse(root):
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T
    basis = sparse.csr_array(basis) if sparse.issparse(basis) else basis
    return replace(covariance, basis=basis, root=root, notes=tuple(map(words, covariance.notes)))


def _normal(fit: Fit) -> dict[str, Floats] | str:
    if not (fit.obstacle or is_small_for_clr(fit) or fit.options.conf_method == "clr"):
        return words(Obstacle.TOO_LARGE_TO_SAVE)
    return vars(fit.normal) if isinstance(fit.normal, NormalModel) else words(fit.normal)


def _was_split(found: Mapping[str, Any]) -> bool:
    """Tell a split fit in a file that has no key for it, by how its constraints were printed."""
    return any(each.text.endswith(", as chosen") for each in found["constraints"])


def _region_of_normal(found: Mapping[str, Any]) -> FeasibleRegion | None:
    """Take the inequalities of the normal model, in a file that has no key for the region."""
    if isinstance(parts := found["normal_parts"], str):
        return None
    return FeasibleRegion(sparse.csr_array(parts["rows"]), parts["limits"])


def _key(*path: str | int, of: str | Callable[[Fit], Any] = "", **older: Any) -> Any:
    """Declare a field that lies at `path` in the file; a number there is a place in a list.

    It is taken from the fit's attribute of the same name, or by the dotted path or the function
    `of`. With ``older=``, a file may lack it, and it then has that value, or that function of the
    fields above it.
    """
    return field(metadata={"path": path, "of": of, **older})


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedFit(Fitted):
    """A fit as a file holds it. Its notes are finished sentences."""

    specification: Specification

    formula: str | None = _key("formula", of="specification.formula")
    family: dict = _key("family", of=lambda fit: family_to_state(fit.specification.likelihood))
    response_name: str = _key("data", 0, of="specification.dataset.response_name")
    response_levels: Any = _key("data", 1, of="specification.dataset.response_levels")
    n_dropped: int = _key("data", 2, of="specification.dataset.n_dropped")
    has_exposure: bool = _key("data", 3, of="specification.dataset.has_exposure")
    totals: Totals = _key("totals", of="specification.totals")
    constraints: list[SavedConstraint] = _key("constraints", of=_constraints)

    v: Floats = _key("options", 0, of="options.v")
    ridge: float = _key("options", 1, of="options.ridge")
    settings: Settings = _key("options", 2, of="options.settings")
    scale: str | float | None = _key("options", 3, of="options.scale")
    cov_type: str = _key("options", 4, of="options.cov_type")
    conf_method: str | None = _key(
        "inference", "options", "conf_method", of="options.conf_method", older=None
    )
    use_t: bool = _key("inference", "options", "use_t", of="options.use_t", older=False)

    params: Floats = _key("params")
    projection: Floats | None = _key(
        "projected", of=lambda fit: None if fit.projected is fit.params else fit.projected
    )
    history: Sequence[float] = _key("solver", 0, of=lambda fit: np.array(fit.history))
    n_iter: int = _key("solver", 1)
    advice: str | None = _key("solver", 2, of=lambda fit: fit.solution.advice or None)

    identification: Identification = _key(
        "computed", "identification", of=lambda fit: replace(fit.identification, directions=None)
    )
    held: Mask = _key("computed", "held")
    deviance: float = _key("computed", "deviance")
    null_deviance: float = _key("computed", "null_deviance")
    statistics: Statistics = _key("computed", "statistics")
    covariance: Covariance | None = _key("computed", "covariance", of=_covariance)
    status: ConstraintStatus = _key("computed", "status")
    cautions: list[str] = _key("computed", "cautions", of=lambda fit: [*map(words, fit.cautions)])
    notes: list[str] = _key("computed", "notes", of=lambda fit: [*map(words, fit.notes)])
    failure: str | None = _key(
        "computed", "trouble", of=lambda fit: fit.failure and words(fit.failure)
    )

    normal_parts: dict[str, Floats] | str = _key(
        "inference", "normal", of=_normal, older=words(Obstacle.OLDER_FILE)
    )
    obstacle: str | None = _key(
        "inference", "obstacle", of=lambda fit: fit.obstacle and words(fit.obstacle), older=None
    )
    has_inequality: bool = _key(
        "inference", "has_inequality", older=lambda found: bool(found["constraints"])
    )
    n_inequalities: int = _key("inference", "n_inequalities", older=0)
    region: FeasibleRegion | None = _key("inference", "region", older=_region_of_normal)
    exposures: dict[str, Floats] = _key("inference", "exposures", older={})
    smooths: list[CurveSummary] = _key("inference", "smooths", older=[])
    shape_pvalues: list[tuple[float, float]] = _key(
        "inference", "shape_pvalues", older=lambda found: [(np.nan, np.nan)] * len(found["smooths"])
    )
    optimality_gap: float = _key("inference", "optimality_gap", older=np.nan)
    parameter_limits: tuple[float, float] | None = _key("inference", "parameter_limits", older=None)
    cost_of_places: float = _key("inference", "cost_of_places", older=0.0)
    split: bool = _key("inference", "split", older=_was_split)
    support: Support = _key("inference", "support", older=Support())
    relaxed_parts: dict[str, Floats] | None = _key(
        "inference", "relaxed", of=lambda fit: fit.relaxed and vars(fit.relaxed), older=None
    )

    absorbed: AbsorbedLevels | None = _key("absorbed", "levels", older=None)
    n_singletons: int = _key(
        "absorbed", "n_singletons", of="specification.dataset.n_singletons", older=0
    )
    n_separated: int = _key(
        "absorbed", "n_separated", of="specification.dataset.n_separated", older=0
    )

    live = _refuse

    @cached_property
    def options(self) -> Options:
        given = self.v, self.ridge, self.settings, self.scale, self.cov_type
        return Options(*given, conf_method=self.conf_method, use_t=self.use_t)

    @cached_property
    def projected(self) -> Floats:
        return self.params if self.projection is None else self.projection

    @cached_property
    def solved(self) -> bool:
        return self.advice is None

    @cached_property
    def constrained(self) -> list[Indices]:
        return [each.on for each in self.constraints]

    @cached_property
    def convex(self) -> bool:
        pairs = zip(self.constraints, self.status.v, strict=True)
        return all(each.convex for each, v in pairs if v)

    @cached_property
    def normal(self) -> NormalModel | Note:
        parts = self.normal_parts
        return parts if isinstance(parts, str) else NormalModel(**parts)

    @cached_property
    def relaxed(self) -> NormalModel | None:
        return None if self.relaxed_parts is None else NormalModel(**self.relaxed_parts)

    def __post_init__(self) -> None:
        """Raise a ValueError unless all that is given for each item has their number."""
        layout, found, covariance = self.specification.layout, self.identification, self.covariance
        size = len(layout.names)
        vectors = self.params, self.projected, self.held, found.aliased, found.diverging
        agree = layout.size == size and all(each.shape == (size,) for each in vectors)
        agree &= not covariance or covariance.basis.shape == (size, covariance.root.shape[0])
        sizes = [len(each.cells) for each in self.specification.dataset.encoder.absorbed]
        agree &= sizes == [len(each) for each in (self.absorbed.effects if self.absorbed else ())]
        if not agree or len(self.status.v) != len(self.constraints):
            raise ValueError("The arrays differ in length.")


_KEYS = {each.name: each.metadata for each in fields(SavedFit) if each.metadata}


def _taken(fit: Fitted, name: str) -> Any:
    """Give the value of a field of the record for a fit, which may have been loaded itself."""
    source = name if isinstance(fit, SavedFit) else _KEYS[name]["of"] or name
    return (attrgetter(source) if isinstance(source, str) else source)(fit)


def fit_to_state(fit: Fitted) -> dict[str, Any]:
    """Give what a summary and a prediction need, as nested JSON values and arrays."""
    values: dict[str, Any] = {}
    for name, key in _KEYS.items():
        (*sections, last), section = key["path"], values
        in_list = isinstance(last, int)
        for each in sections:
            section = section.setdefault(each, [] if in_list else {})
        if in_list:
            section.insert(last, _taken(fit, name))  # type: ignore[attr-defined]
        else:
            section[last] = _taken(fit, name)
    return {
        "values": pack(values, RECORDS),
        "layout": layout_to_state(fit.specification.layout.predictors),
        "encoder": fit.specification.dataset.encoder.to_state(),
    }


def _read(values: dict[str, Any]) -> dict[str, Any]:
    """Give each field of the record by its name."""
    found: dict[str, Any] = {}
    for name, key in _KEYS.items():
        try:
            found[name] = reduce(getitem, key["path"], values)
        except KeyError:
            found[name] = key["older"](found) if callable(key["older"]) else key["older"]
    return found


def fit_from_state(
    state: dict[str, Any], make_family: Callable[[dict[str, Any]], Any], context: Mapping[str, Any]
) -> SavedFit:
    """Invert `fit_to_state`. A state that is damaged raises a LookupError or a ValueError."""
    found = _read(unpack(state["values"], RECORDS))
    dataset = Dataset(
        _NoRows(),
        layout_from_state(state["layout"]),
        encoder_from_state(state["encoder"], context),
        *itemgetter("response_name", "response_levels", "n_dropped", "has_exposure")(found),
        **{name: found[name] for name in ("n_singletons", "n_separated")},
    )
    likelihood, dataset = pair(make_family(found["family"]), dataset)
    if likelihood.estimates:
        likelihood = likelihood.with_parameter(found["family"]["fitted"])
    specification = SavedSpecification(
        dataset, likelihood, tuple(found["constraints"]), found["formula"], totals=found["totals"]
    )
    return SavedFit(specification=specification, **found)
