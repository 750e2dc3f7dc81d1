"""Test all the constraints of a fit: the shapes of its smooths, and then the linear rest.

A smoothed curve is biased, so each shape is tested by contrasts that are not. The other constraints
are tested with the shapes let go and the weights held at those of the free fit. That is the mixed
model in which the curves are random (Wood 2011), and its deviance includes their penalty. The parts
are joined by Bonferroni's inequality, which needs nothing of how they are related.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from distreg.arrays import Floats
from distreg.errors import DistregError
from distreg.inference.curve_tests import Verdict
from distreg.inference.fit import Fit, estimate
from distreg.inference.fitted import Fitted
from distreg.inference.inequalities import Outcome, Outcomes, System, compare_fits
from distreg.inference.intervals import known_covariance
from distreg.inference.sampling import Sampling
from distreg.inference.wald_inequalities import compare_estimate
from distreg.report.methods import why_no_likelihood_ratio
from distreg.report.notes import words
from distreg.solvers.problem import Settings

# A curve whose own coefficients are tested keeps a penalty of this share of its information.
_SLIGHT = 1e-3


def compare_parts(fitted: Fitted, n_draws: int | None, seed: int) -> dict[str, Outcomes]:
    """Run both tests on each part of the constraints, by its name."""
    fit = _fully_constrained(fitted)
    parts: dict[str, Outcomes] = {}
    if fit.specification.layout.curves:
        sampling = fit.sampling if isinstance(fit.sampling, Sampling) else Sampling(fit.optimum)
        shapes, verdicts = sampling.shapes, sampling.test_shapes()
        if not verdicts or np.isnan(list(verdicts.values())).any():
            shapes, verdicts = [], {}  # The linear tests take them, or say why they cannot.
        for name, (equality, violation) in verdicts.items():
            parts[name] = Outcomes(_outcome(equality), _outcome(violation), "max-t", [])
        rest = [at for at in range(len(fit.penalties)) if at not in shapes]
        if not rest:
            return parts
        fit = _at_free_weights(fit, rest)
    if fit.options.cov_type == "nonrobust":
        linear = compare_fits(fit.geometry, fit.options.scale, n_draws, seed)
    else:
        linear = _by_wald(fit, n_draws, seed)
    return parts | {"linear constraints": linear}


def joined(outcomes: list[Outcome]) -> Outcome:
    """Give the part with the least p-value, with that multiplied by the number of tests."""
    # Equalities alone leave the equality test nothing to test.
    tests = [each for each in outcomes if set(each.weights) != {0}] or outcomes[:1]
    least = tests[np.argmin([each.pvalue for each in tests])]
    return replace(least, pvalue=float(np.minimum(len(tests) * least.pvalue, 1.0)))


def without_constraints(fit: Fit) -> Fit:
    """Fit the same model with every constraint let go, or raise if that fails."""
    free = estimate(fit.specification, replace(fit.options, v=np.array(0.0)), fit.start)
    if free.failure:
        raise DistregError(f"The fit without constraints did not converge. {words(free.failure)}")
    return free


def _outcome(verdict: Verdict) -> Outcome:
    return Outcome(max(verdict.statistic, 0.0) ** 2, verdict.pvalue, {})


def _fully_constrained(fitted: Fitted) -> Fit:
    """Give the fit with every constraint imposed exactly, if the constraints can be tested."""
    if not fitted.constrained:
        raise DistregError("The model has no constraint to test. Add one, or use wald_test.")
    fit = fitted.live()
    for label, penalty in zip(fit.status.labels, fit.penalties, strict=True):
        if penalty.euclidean().region.polyhedron is None:
            raise DistregError(
                f"Only linear equalities and inequalities can be tested, and {label} is not given "
                "by a list of them. Leave it out of the model that is tested."
            )
    if fit.options.ridge:
        reason = why_no_likelihood_ratio(fit)
        raise DistregError(f"The constraints cannot be tested from this fit. {reason}")
    if not all(penalty.hard for penalty in fit.penalties):
        options = replace(fit.options, v=np.array(np.inf), settings=Settings())
        fit = estimate(fit.specification, options, fit.start)
    return _converged(fit)


def _converged(fit: Fit) -> Fit:
    if not fit.solution.converged:
        raise DistregError(f"The constrained fit did not converge. {fit.solution.advice}")
    return fit


def _at_free_weights(fit: Fit, kept: list[int]) -> Fit:
    """Fit under some of the constraints, with hardly any smoothing of the curves in those."""
    free, specification = without_constraints(fit), fit.specification
    assert free.optimum.smoothing is not None
    weights, tested = free.optimum.smoothing.weights.copy(), np.zeros(len(fit.params), dtype=bool)
    for at in kept:
        tested[fit.penalties[at].columns] = True
    loss = free.specification.loss(0.0)
    information = loss.totals.n_obs * loss.scales(free.params, "expected") ** 2
    owners = [curve.columns for curve in specification.layout.curves for _ in curve.weights]
    for at, columns in enumerate(owners):
        if tested[columns].any():
            weights[at] = min(weights[at], _SLIGHT * information[columns].mean())
    constraints = tuple(specification.constraints[at] for at in kept)
    specification = specification.with_constraints(constraints).with_weights(weights)
    options = replace(fit.options, v=np.array(np.inf), settings=Settings())
    return _converged(estimate(specification, options))


def _by_wald(fit: Fit, n_draws: int | None, seed: int) -> Outcomes:
    """Test the constraints from the free fit and its robust covariance."""
    free = without_constraints(fit)
    compare = partial(compare_estimate, System.of(fit.geometry), free.params)
    found, corner = compare(known_covariance(free), n_draws, seed)
    if fit.options.cov_type != "cluster" or not np.isfinite(free.problem.objective(corner)):
        return found

    def with_scores_at(params: Floats) -> Outcomes:
        solution = replace(free.solution, params=params, scales=None)
        null = Fit.of(replace(free.optimum, solution=solution))
        return compare(known_covariance(null), n_draws, seed)[0]

    # Residuals of the free fit understate the clusters' spread, so each test takes its null's.
    equality, violation = with_scores_at(corner).equality, with_scores_at(fit.params).violation
    return replace(found, equality=equality, violation=violation)
