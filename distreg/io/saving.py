"""A fit as plain values without its rows, and back.

The keys written here, and the fields of the dataclasses in `_RECORDS`, are the saved format.
Changing one needs a new format number and a migration.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from distreg.arrays import Floats, Indices
from distreg.constraints.base import Constraint
from distreg.constraints.selection import Selection
from distreg.constraints.sets import Set
from distreg.design.dataset import Dataset
from distreg.design.encoders.state import encoder_from_state, layout_from_state, layout_to_state
from distreg.design.layout import Layout
from distreg.design.packing import pack, unpack
from distreg.design.sample import Rows
from distreg.errors import DistregError
from distreg.fitting.options import Options
from distreg.fitting.specification import Specification
from distreg.inference.covariance import AbsorbedCovariance, Covariance
from distreg.inference.fit import ConstraintStatus, Fit
from distreg.inference.identification import Identification
from distreg.inference.intervals import is_small_for_clr
from distreg.inference.normal_model import NormalModel
from distreg.inference.plateau_covariance import PlateauCovariance
from distreg.inference.statistics import Statistics
from distreg.likelihood.choice import pair
from distreg.likelihood.loss import Totals
from distreg.likelihood.state import family_to_state
from distreg.linalg.status import Status
from distreg.penalties.distance import Distance
from distreg.solvers.problem import Problem, Settings, Solution

# What a Fit computes from its rows, by its key in the file.
_COMPUTED = {
    name: name
    for name in (
        *("identification", "held", "deviance", "null_deviance", "statistics", "covariance"),
        *("status", "cautions", "notes"),
    )
} | {"trouble": "failure"}


def _needs_rows(*_: Any, **__: Any) -> NoReturn:
    raise DistregError(
        "A loaded model has no training rows, so it cannot give residuals or fitted values, or "
        "refit. Use predict(data), or fit the model again."
    )


class _NoRows(Rows):
    map = collect = in_memory = _needs_rows


class _UnsavedSet(Set):
    project = jacobian = _needs_rows

    def __init__(self, convex: bool) -> None:
        self.convex = convex


@dataclass(frozen=True, eq=False, repr=False)
class SavedConstraint(Constraint):
    """What a saved model remembers of a constraint: enough to describe it, not to impose it."""

    label: str
    text: str
    on: Indices
    convex: bool
    shape: tuple[int, int] | None

    _build = _needs_rows

    def __post_init__(self) -> None:
        pass

    def __str__(self) -> str:
        return self.label

    def __repr__(self) -> str:
        return self.text


_RECORDS = (
    AbsorbedCovariance,
    Covariance,
    ConstraintStatus,
    Identification,
    PlateauCovariance,
    SavedConstraint,
    Settings,
    Statistics,
    Totals,
)


def _without_rows(covariance: Covariance, n_rows: int) -> Covariance:
    """Rotate a root with a column for each row or cluster, so that only the covariance remains."""
    root = covariance.root
    if root.shape[1] >= min(n_rows, root.shape[0] + 1) and not sparse.issparse(root):
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T
    basis = covariance.basis
    return replace(
        covariance,
        basis=sparse.csr_array(basis) if sparse.issparse(basis) else basis,
        root=root,
    )


def _inference_to_state(fit: Fit) -> dict[str, Any]:
    """Give what intervals and effects need. The first files of format 1 lack it."""
    normal: Any = "A model of this size is saved with it only after fit(conf_method='clr')."
    if fit.obstacle or is_small_for_clr(fit) or fit.options.conf_method == "clr":
        normal = fit.normal
    return {
        "options": {"conf_method": fit.options.conf_method, "use_t": fit.options.use_t},
        "normal": vars(normal) if isinstance(normal, NormalModel) else normal,
        "obstacle": fit.obstacle,
        "has_inequality": bool(fit.has_inequality),
        "n_inequalities": fit.n_inequalities,
        "exposures": fit.exposures,
        "smooths": fit.smooths,
        "optimality_gap": fit.optimality_gap,
        "parameter_limits": fit.parameter_limits
        if fit.specification.likelihood.estimates
        else None,
    }


def _inference_from_state(values: dict[str, Any]) -> dict[str, Any]:
    lacking: dict[str, Any] = {
        "options": {},
        "normal": "The model was saved by a version that lacked that method; fit it again.",
        "obstacle": None,
        "has_inequality": bool(values["constraints"]),
        "n_inequalities": 0,
        "exposures": {},
        "smooths": [],
        "optimality_gap": np.nan,
    }
    found = lacking | values.get("inference", {})
    if isinstance(found["normal"], dict):
        found["normal"] = NormalModel(**found["normal"])
    return found


def fit_to_state(fit: Fit) -> dict[str, Any]:
    """Give what a summary and a prediction need, as nested JSON values and arrays."""
    specification, options, solution = fit.specification, fit.options, fit.solution
    dataset, layout = specification.dataset, specification.layout
    computed = {key: getattr(fit, name) for key, name in _COMPUTED.items()}
    computed["identification"] = replace(fit.identification, directions=None)
    computed["covariance"] = fit.covariance and _without_rows(
        fit.covariance, specification.totals.n_rows
    )
    constraints = [
        SavedConstraint(
            str(each), repr(each), chosen.columns, region.convex, getattr(each, "shape", None)
        )
        for each, (chosen, region) in zip(
            specification.constraints, specification.bound, strict=True
        )
    ]
    values = {
        "formula": specification.formula,
        "family": family_to_state(specification.likelihood),
        "data": [
            dataset.response_name,
            dataset.response_levels,
            dataset.n_dropped,
            dataset.has_exposure,
        ],
        "totals": specification.totals,
        "constraints": constraints,
        "options": [options.v, options.ridge, options.settings, options.scale, options.cov_type],
        "params": solution.params,
        "projected": None if fit.projected is fit.params else fit.projected,
        "solver": [np.array(solution.history), solution.n_iter, solution.advice or None],
        "computed": computed,
        "inference": _inference_to_state(fit),
    }
    return {
        "values": pack(values, _RECORDS),
        "layout": layout_to_state(layout.predictors),
        "encoder": dataset.encoder.to_state(),
    }


def _check_lengths(values: dict[str, Any], layout: Layout) -> None:
    """Raise a ValueError unless all that is given for each coefficient has their number."""
    computed, size = values["computed"], len(layout.names)
    found, covariance = computed["identification"], computed["covariance"]
    vectors = [
        values["params"],
        values["projected"],
        computed["held"],
        found.aliased,
        found.diverging,
    ]
    agree = layout.size == size and all(each is None or each.shape == (size,) for each in vectors)
    if not agree or (covariance and covariance.basis.shape != (size, covariance.root.shape[0])):
        raise ValueError("The arrays differ in length.")


def fit_from_state(
    state: dict[str, Any], make_family: Callable[[dict[str, Any]], Any], context: Mapping[str, Any]
) -> Fit:
    """Invert `fit_to_state`. Whatever would need the rows raises a DistregError."""
    values = unpack(state["values"], _RECORDS)
    layout, encoder = (
        layout_from_state(state["layout"]),
        encoder_from_state(state["encoder"], context),
    )
    likelihood, dataset = pair(
        make_family(values["family"]), Dataset(_NoRows(), layout, encoder, *values["data"])
    )
    if likelihood.estimates:
        likelihood = likelihood.with_parameter(values["family"]["fitted"])
    _check_lengths(values, dataset.layout)
    specification = Specification(
        dataset, likelihood, tuple(values["constraints"]), values["formula"]
    )
    bound = [
        (Selection(dataset.layout, each.on), _UnsavedSet(each.convex))
        for each in values["constraints"]
    ]
    vars(specification).update(totals=values["totals"], bound=bound)

    inference, computed = _inference_from_state(values), values["computed"]
    options = Options(*values["options"], **inference.pop("options"))
    penalties = tuple(
        Distance(chosen.columns, region, v)
        for (chosen, region), v in zip(specification.bound, computed["status"].v, strict=True)
    )
    params: Floats = values["params"]
    history, n_iter, advice = values["solver"]
    # The file has only the sentence, which the loaded fit gives as its `failure`.
    status = Status.CONVERGED if advice is None else Status.INEXACT
    fit = Fit(
        specification,
        options,
        penalties,
        Problem(
            specification.loss(options.ridge), tuple(each for each in penalties if each.v), params
        ),
        Solution(params, [], history.tolist(), n_iter, status),
        params if values["projected"] is None else values["projected"],
    )
    vars(fit).update({name: computed[key] for key, name in _COMPUTED.items()}, **inference)
    return fit
