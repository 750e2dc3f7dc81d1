"""The normal model of a fit without the constraints that rule one out, such as `Unimodal`."""

from dataclasses import replace

from distreg.fitting.optimum import Optimum
from distreg.inference.normal_model import IrregularError, NormalModel, normal_model

_MOST_COEFFICIENTS = 200


def relaxed_model(optimum: Optimum, scale: float) -> NormalModel | None:
    """Keep only the hard, linear constraints. None for a penalised, large or irregular fit."""
    geometry, options, layout = optimum.geometry, optimum.options, optimum.specification.layout
    if options.ridge or layout.in_smooths.any() or layout.size > _MOST_COEFFICIENTS:
        return None
    penalties = enumerate(geometry.problem.penalties)
    kept = [at for at, each in penalties if each.hard and each.region.polyhedron is not None]
    multipliers = [geometry.solution.multipliers[at] for at in kept]
    solution = replace(geometry.solution, multipliers=multipliers)
    loose = replace(geometry, problem=geometry.problem.only(kept), solution=solution)
    try:
        return normal_model(loose, scale, options.cov_type, options.cov_kwds)
    except IrregularError:
        return None
