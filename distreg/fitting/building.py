"""Put a user's data, family and constraints together as a `Specification`."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from distreg.constraints.text import as_constraints
from distreg.design.build import from_formula
from distreg.design.dataset import Dataset
from distreg.design.sample import Sample
from distreg.design.tables.numerals import doubt_about_thousands
from distreg.errors import DistregError, warn
from distreg.fitting.absorbed import with_absorbed
from distreg.fitting.specification import Specification
from distreg.likelihood.base import Likelihood
from distreg.likelihood.choice import is_categorical, pair


def _check_response(sample: Sample, likelihood: Likelihood, name: str, exposure: str) -> str | None:
    """Refuse a response that the likelihood cannot have, and give any doubt about its digits."""
    likelihood.check_response(sample, name)
    if sample.trials is not None:
        sides = (sample.response, 1 - sample.response)
        columns = [(name, side * sample.trials, True) for side in sides]
    else:
        bare = sample.var_weights is None and sample.freq_weights is None
        columns = [(name, sample.response, bare and likelihood.response_kind == "count")]
    columns += [] if sample.exposure is None else [(exposure, sample.exposure, False)]
    doubts = (doubt_about_thousands(label, own, counts=counts) for label, own, counts in columns)
    return next(filter(None, doubts), None)


def specify(
    dataset: Dataset,
    family: Any,
    constraints: Any,
    formula: str | None = None,
    *,
    counted: bool = False,
) -> Specification:
    """Put a model together, and raise now whatever can be known before a fit.

    `counted` says that the user gave frequency weights, which are then checked too.
    """
    likelihood, dataset = pair(family, dataset)
    if dataset.has_exposure and not likelihood.logarithmic:
        raise DistregError(
            f"An exposure multiplies the mean, so it needs the log link, not {likelihood.link_name}"
            ". Use the log link, or pass offset= instead."
        )
    exposure = dataset.encoder.shifts.get("exposure") or "exposure"
    doubts = dataset.rows.map(_check_response, likelihood, dataset.response_name, exposure)
    if misread := next(filter(None, doubts), None):
        warn(misread)
    specification = Specification(dataset, likelihood, as_constraints(constraints), formula)
    specification = with_absorbed(specification)
    for doubt in specification.doubts():
        warn(doubt)
    if counted and specification.weights_doubt:
        warn(specification.weights_doubt)
    return specification


def specify_formula(
    formula: str, data: Any, family: Any, constraints: Any = (), context: Any = None, **rows: Any
) -> Specification:
    """Put a model together from the arguments of `glm`."""
    context = caller_variables() if context is None else context
    labels = is_categorical(family)
    dataset = from_formula(formula, data, context=context, categorical_response=labels, **rows)
    return specify(dataset, family, constraints, formula, counted=rows["freq_weights"] is not None)


def caller_variables() -> Mapping[str, Any]:
    """Give the variables of the nearest caller outside distreg, for a formula to use."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "distreg":
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
