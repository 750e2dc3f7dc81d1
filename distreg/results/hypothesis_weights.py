"""The generalized order-restricted information criterion (Kuiper and others 2011).

It is ``-2 llf + 2 penalty``. The penalty is the expected number of free coefficients where all
inequalities are tight, ``sum(i * w_i)`` over the chi-bar weights, plus one for a dispersion and one
for an estimated family parameter. Smooths count by their effective degrees of freedom.

Where the likelihood is not to be trusted, the normal density of the free estimate stands in for it.
That is the GORICA (Altinisik and others 2021).
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from distreg.arrays import Floats, to_dense
from distreg.constraints.base import whole_number
from distreg.errors import DistregError
from distreg.inference import statistics
from distreg.inference.chibar import MOST_DRAWS, mixture, projected_variance
from distreg.inference.fit import Fit, estimate
from distreg.inference.inequalities import System
from distreg.inference.intervals import known_covariance
from distreg.inference.sampling import Sampling
from distreg.inference.wald_inequalities import Whitened
from distreg.likelihood.parameter import ParameterProfile
from distreg.linalg.square_root import positive
from distreg.report.methods import why_no_likelihood_ratio
from distreg.report.notes import words
from distreg.results.constraint_tests import without_constraints
from distreg.results.results import Results
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import ConflictError, Settings, Start


def goric(
    hypotheses: Mapping[Any, Results],
    against: str | None = "unconstrained",
    *,
    n_draws: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Weigh hypotheses that are linear constraints on one model, by the GORIC.

    Parameters
    ----------
    hypotheses : dict
        The Results of each hypothesis, by name. They differ only in their constraints.
    against : {"unconstrained", "complement", None}, default "unconstrained"
        The rival: no constraint; for a single hypothesis, everything that it rules out; or none.
    n_draws, seed : int, optional
        For weights that must be simulated, as in `Results.test_constraints`.

    Returns
    -------
    pandas.DataFrame
        A row for each hypothesis and then the rival, with the columns ``llf``, ``penalty``,
        ``goric`` and ``weight``. The ratio of two weights is the support for one over the other.

        Under a robust covariance or a quasi-likelihood, ``attrs["criterion"]`` is "GORICA", and
        ``llf`` is minus half the squared Wald distance from the free fit. Smooths take the weights
        of the free fit in every row, so ``llf`` may differ from that of the Results.

    Examples
    --------
    >>> import distreg
    >>> data = {"g": [0, 0, 1, 1], "y": [1, 2, 4, 6]}
    >>> rising = distreg.glm("y ~ C(g)", data, constraints=distreg.Isotonic("g")).fit()
    >>> distreg.goric({"rising": rising}).penalty.tolist()
    [2.5, 3.0]
    """
    fits = _checked(hypotheses, against)
    n_draws = None if n_draws is None else whole_number(n_draws, "n_draws", 100, MOST_DRAWS)
    seed, first = whole_number(seed, "seed"), next(iter(fits.values()))
    free, by_likelihood = without_constraints(first), _has_likelihood(first)
    if free.geometry.boundary[0]:
        raise DistregError(
            "The GORIC needs a fit without constraints whose means lie inside their range. Merge "
            "levels, or use the family's default link."
        )
    if (smoothing := free.optimum.smoothing) is not None:
        # The hypotheses must differ only in their constraints, so all are smoothed alike.
        free = _smoothed_by(free, smoothing.weights)
        if by_likelihood:
            fits = {name: _smoothed_by(fit, smoothing.weights) for name, fit in fits.items()}
    most, best = free.statistics.n_effective, 0.0
    if by_likelihood:
        scaled = free.specification.likelihood.estimates_scale(free.options.scale)
        most, best = free.n_estimated + scaled, free.statistics.llf
    rows = {}
    for name, fit in fits.items():
        if not fit.penalties:
            rows[name] = best, most
            continue
        system = System.of(fit.geometry)
        seen = Whitened.of(system, free.params, known_covariance(free))
        saved, saved_outside = _savings(system, seen, free, n_draws, seed)
        llf = fit.statistics.llf if by_likelihood else -(seen.nearest @ seen.nearest) / 2
        rows[name] = llf, most - saved
    if against == "unconstrained":
        rows[against] = best, most
    elif against == "complement":
        # The best point outside a hypothesis is the free fit, or else lies on its boundary.
        if not system.equality.any() and np.all(seen.slack >= 0):
            best = _boundary_llf(system, free) if by_likelihood else -(seen.slack.min() ** 2) / 2
        rows[against] = best, most - saved_outside
    table = pd.DataFrame(list(rows.values()), list(rows), ["llf", "penalty"], dtype=float)
    table["goric"] = 2 * (table["penalty"] - table["llf"])
    table["weight"] = special.softmax(-table["goric"].to_numpy() / 2)
    table.attrs["criterion"] = "GORIC" if by_likelihood else "GORICA"
    return table


def _checked(hypotheses: Any, against: Any) -> dict[Any, Fit]:
    if against not in ("unconstrained", "complement", None):
        raise DistregError(
            f"against must be 'unconstrained', 'complement' or None, not {against!r}."
        )
    given = dict(hypotheses) if isinstance(hypotheses, Mapping) else {}
    if not given or not all(isinstance(each, Results) for each in given.values()):
        raise DistregError("Pass a dict of fitted models by name, such as {'H1': model.fit()}.")
    if against in given:
        raise DistregError(f"{against!r} is the name of the rival. Rename that hypothesis.")
    fits = {name: results._fit.live() for name, results in given.items()}
    first = next(iter(fits.values()))
    if against == "complement" and (len(fits) > 1 or not first.penalties):
        raise DistregError("A complement is that of one hypothesis with constraints. Pass one.")
    for name, fit in fits.items():
        if reason := _why_not(fit, first):
            raise DistregError(f"The hypothesis {name!r} has no GORIC. {reason}")
    return fits


def _has_likelihood(fit: Fit) -> bool:
    quasi = fit.specification.likelihood.fixed_scale and fit.options.scale is not None
    return fit.options.cov_type == "nonrobust" and not (quasi or np.isnan(fit.statistics.llf))


def _why_not(fit: Fit, first: Fit) -> str | None:
    if any(not each.hard or each.region.polyhedron is None for each in fit.problem.penalties):
        return "Its constraints must be linear equalities and inequalities, at v=inf."
    if not _is_same_model(fit, first):
        return "All must have the same data, family and terms. Write a missing term as 'x = 0'."
    own, other = fit.options.cov_kwds, first.options.cov_kwds
    if fit.options.cov_type != first.options.cov_type or not all(
        np.array_equal(own.get(key, ()), other.get(key, ())) for key in own | other
    ):
        return "All must have the same cov_type and cov_kwds. Fit each with the same options."
    if fit.failure:
        return words(fit.failure)
    return why_no_likelihood_ratio(fit) if fit.options.ridge else None


def _is_same_model(fit: Fit, first: Fit) -> bool:
    own, other, at = fit.specification, first.specification, first.params
    if own.likelihood.estimates != other.likelihood.estimates:
        return False
    if (
        own.likelihood.estimates
        and own.likelihood.parameter_name == other.likelihood.parameter_name
    ):
        own = own.with_likelihood(own.likelihood.with_parameter(other.likelihood.parameter))
    return bool(
        own.layout.names.equals(other.layout.names)
        and (own.totals, fit.options.scale) == (other.totals, first.options.scale)
        and own.likelihood.is_same_kind(other.likelihood)
        and np.isclose(own.loss(0.0).evaluate(at)[0], other.loss(0.0).evaluate(at)[0], rtol=1e-12)
    )


def _smoothed_by(fit: Fit, weights: Floats) -> Fit:
    found = estimate(fit.specification.with_weights(weights), fit.options, Start(fit.params))
    if found.failure:
        raise DistregError(f"A fit at the free fit's weights failed. {words(found.failure)}")
    return found


def _savings(
    system: System, seen: Whitened, free: Fit, n_draws: int | None, seed: int
) -> tuple[float, float]:
    """Give the degrees of freedom that a hypothesis saves at its corner, and its complement.

    The second is the rank of the inequalities, times the chance that none of them is tight
    (Vanbrabant, Van Loey and Kuiper 2020).
    """
    on_smooths = system.rows[:, free.specification.layout.in_smooths].any(axis=1)
    if not on_smooths.any():
        found = mixture(seen.own, seen.left, n_draws, seed)
        weights, own = found.weights, found.weights[found.n_equalities :]
        return seen.n_equalities + float(weights @ np.arange(len(weights))), (len(own) - 1) * own[0]
    # A smoothed estimate varies less than the metric in which it is projected, so count what the
    # projection removes of its variance. Without smoothing that is the sum above.
    sampling = Sampling(free.optimum).sampling_covariance
    assert sampling is not None
    errors = positive(np.linalg.norm(system.rows @ seen.root, axis=1))[:, None]
    moves = system.rows @ to_dense(sampling.basis @ sampling.root) / errors
    noise = np.linalg.lstsq(seen.normals, moves, rcond=1e-10)[0]
    tight = (seen.left == 0) | (on_smooths & (system.limits == 0))[system.inequalities]
    along = seen.along.T @ noise
    spanned, removed, inside = projected_variance(seen.own[tight], along, n_draws, seed)
    return float(np.sum(noise**2) - np.sum(along**2)) + removed, spanned * inside


def _boundary_llf(system: System, free: Fit) -> float:
    """Give the log-likelihood of the best fit at which one of the inequalities is tight."""
    fits = []
    for row in range(len(system.inequalities)):
        edge = replace(free.problem, penalties=(system.corner(np.array([row])),))
        with suppress(ConflictError):
            fits.append(solve(edge, Settings(), free.start).params)
    if not fits:
        return -np.inf
    params, loss = min(fits, key=free.problem.objective), free.problem.loss
    if loss.likelihood.estimates:
        value = ParameterProfile(loss, params).maximum()[0]
        loss = replace(loss, likelihood=loss.likelihood.with_parameter(value))
    deviance, used = statistics.deviance(loss, params), free.statistics.n_effective - 1
    n_idle = loss.totals.n_obs - free.statistics.n_effective - free.statistics.df_resid
    return statistics.statistics(loss, params, deviance, used, free.options.scale, n_idle).llf
