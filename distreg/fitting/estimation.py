"""From a specification to its fit: the family's parameter, the smooths' weights, the solver."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distreg.errors import DistregError, InfeasibleError
from distreg.fitting.geometry import Geometry
from distreg.fitting.optimum import Optimum
from distreg.fitting.options import Options
from distreg.fitting.reml import choose_weights
from distreg.fitting.specification import Specification
from distreg.likelihood.parameter import ParameterProfile
from distreg.linalg.status import Status
from distreg.penalties.distance import Distance
from distreg.solvers import bregman
from distreg.solvers.dispatch import project, solve
from distreg.solvers.problem import ConflictError, Problem, Solution, Start
from distreg.solvers.verdict import meets

_MOST_ROUNDS, _DEPENDENCE_ROUNDS = 50, 7
# The dispersion that allows for dependent rows has settled once it moves by less than this share.
_SETTLED = 2e-4


# Gives a fit's dispersion, and the `inflation` and the `shortfall` of its `Smoothing`.
Dependence = Callable[[Optimum], tuple[float, float, float]]


def optimize(
    specification: Specification, options: Options, start: Start | None, dependence: Dependence
) -> Optimum:
    """Solve a model, without issuing warnings."""
    if not specification.likelihood.estimates:
        return _at_fixed_family(specification, options, start, dependence)
    # The weights of smooths move a little with every round, and the likelihood with them.
    least_gain, settled = 1e-3 if specification.layout.curves else 1e-8, False
    # A start from another fit may hold the Hessian of another variance.
    start = start and Start(start.params)
    for _ in range(_MOST_ROUNDS):
        fit = _at_fixed_family(specification, options, start, dependence)
        likelihood = specification.likelihood
        if settled:
            return fit
        profile = ParameterProfile(fit.problem.loss, fit.params)
        value, best = profile.maximum()
        settled = best - profile.loglike(likelihood.parameter) < least_gain + 1e-13 * abs(best)
        specification = specification.with_likelihood(likelihood.with_parameter(value))
        start = Start(fit.params)
    return replace(fit, unsettled=likelihood.parameter_name)


def _at_fixed_family(
    specification: Specification, options: Options, start: Start | None, dependence: Dependence
) -> Optimum:
    if not specification.layout.curves:
        return _solved(specification, options, start, options.scale)
    if options.cov_type not in ("cluster", "HAC"):
        fit = _solved(specification, options, start, options.scale)
        for _ in range(2 if _miscounts(fit) else 0):
            if (dispersion := dependence(fit)[0]) > 0:
                fit = _solved(specification, options, start, dispersion)
        return fit
    # REML would fit the noise that rows share, unless its dispersion counts that in. Once fitted it
    # cannot be seen, so the first measure is about straight lines, as an infinite dispersion gives.
    fit, used, was_plain = _solved(specification, options, start, np.inf), np.inf, False
    tried: list[tuple[float, float]] = []
    for _ in range(_DEPENDENCE_ROUNDS):
        dispersion, inflation, shortfall = dependence(fit)
        plain, wanted = (
            inflation == 1 and not (dispersion > 0 and _miscounts(fit)),
            dispersion * inflation,
        )
        if was_plain if plain else abs(wanted - used) <= _SETTLED * wanted:
            break
        tried = [] if plain or was_plain or np.isinf(used) else [*tried[-1:], (used, wanted)]
        used, was_plain = _fixed_point(tried) if len(tried) == 2 else wanted, plain
        fit = _solved(specification, options, start, options.scale if plain else used)
    assert fit.smoothing is not None
    return replace(fit, smoothing=replace(fit.smoothing, inflation=inflation, shortfall=shortfall))


def _fixed_point(tried: list[tuple[float, float]]) -> float:
    """Take a secant step from two dispersions, each with the one that its fit asked for."""
    (before, asked), (used, wanted) = tried
    slope = np.clip((wanted - asked) / (used - before), -4.0, 0.5)
    return float(used * (wanted / used) ** (1 / (1 - slope)))


def _miscounts(fit: Optimum) -> bool:
    """Tell whether REML's own dispersion would be spread over rows that cannot vary."""
    loss = fit.problem.loss
    estimated = loss.likelihood.separable and loss.likelihood.estimates_scale(fit.options.scale)
    return estimated and loss.n_certain(fit.params)[0] > 0


def _solved(
    specification: Specification, options: Options, start: Start | None, scale: str | float | None
) -> Optimum:
    """Solve at the weights that REML chooses under a dispersion."""
    likelihood = specification.likelihood.for_fit(specification.dataset.rows)
    specification = specification.with_likelihood(likelihood)
    weights = np.broadcast_to(options.v, len(specification.constraints))
    penalties = tuple(
        Distance(selection.columns, region, float(v))
        for (selection, region), v in zip(specification.bound, weights, strict=True)
    )
    imposed = np.flatnonzero(weights)
    confined, owners = bregman.confine(tuple(penalties[position] for position in imposed))
    problem = Problem(specification.loss(options.ridge), confined, specification.constant)
    smoothing, settings = None, options.settings
    try:
        if curves := specification.curves:
            smoothing, near = choose_weights(problem, curves, scale, settings, start)
            problem = smoothing.added_to(problem)
            # The paper's algorithm is asked for to see its own way, from the user's start.
            start = near if settings.method == "auto" else start and Start(start.params)
        solution = solve(problem, settings, start)
    except ConflictError as error:
        positions = np.unique(imposed[[owners[position] for position in error.positions]])
        raise _infeasible(specification, positions.tolist(), error) from None
    if solution.status is Status.INVALID:
        raise DistregError(
            "No coefficients were found that meet the constraints and give every row a valid mean. "
            "Add an intercept, loosen a constraint, pass start_params, or use another link."
        )
    if specification.dataset.encoder.absorbed:
        solution = _zero_if_absorbed(problem, solution)
    likelihood.anchor(solution.params)
    # Only where its v is finite and positive does a divergence keep the fit inside its domain.
    penalties = tuple(each if 0 < each.v < np.inf else each.euclidean() for each in penalties)
    projected = solution.params
    if not all(penalty.hard for penalty in penalties):
        try:
            projected = project(penalties, solution.params)
        except ConflictError as error:
            raise _infeasible(specification, error.positions, error) from None
        if solution.converged and not meets(
            penalties, projected, 1e-9 * np.abs(solution.params).max()
        ):
            solution = replace(solution, status=Status.UNMET)
    return Optimum(
        specification, options, penalties, problem, solution, projected, smoothing=smoothing
    )


def _zero_if_absorbed(problem: Problem, solution: Solution) -> Solution:
    """Set to zero the free coefficients of the columns that the absorbed factors explain."""
    idle = Geometry(problem, solution, False).squared_lengths() == 0
    for penalty in problem.penalties:
        idle[penalty.columns] = False
    return (
        replace(solution, params=np.where(idle, 0.0, solution.params)) if idle.any() else solution
    )


def _infeasible(
    specification: Specification, positions: list[int], error: ConflictError
) -> InfeasibleError:
    constraints = [specification.constraints[position] for position in positions]
    named = " and ".join(map(repr, constraints))
    if not error.proved:
        valid = " and gives every row a valid mean" if error.with_means else ""
        return InfeasibleError(
            f"The search found no point that meets {named}{valid}. A set is not convex, so one may "
            "still exist: pass it as start_params, try another seed, or loosen a constraint.",
            proved=False,
        )
    if not error.with_means:
        measured = any(each.divergence != "euclidean" for each in constraints)
        where = " within the domain of the divergence" if measured else ""
        return InfeasibleError(
            f"The constraints {named} cannot all hold{where}. Loosen or drop one."
        )
    link = specification.likelihood.link_name
    meeting = f" that meet {named}" if named else ""
    return InfeasibleError(
        f"No coefficients{meeting} give every row a valid mean under the {link} link. Add an "
        "intercept, loosen a constraint, or use another link."
    )
