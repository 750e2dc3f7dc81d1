"""The generalized order-restricted information criterion (Kuiper and others 2011).

It is ``-2 llf + 2 penalty``. The penalty is the expected number of free coefficients where all
inequalities are tight, ``sum(i * w_i)`` over the chi-bar weights, plus one for a dispersion.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from distreg.constraints.base import whole_number
from distreg.errors import DistregError
from distreg.inference import statistics
from distreg.inference.chibar import Mixture, mixture
from distreg.inference.fit import Fit, estimate
from distreg.inference.inequalities import System, walk_to_a_corner
from distreg.report.methods import why_no_likelihood_ratio
from distreg.report.notes import words
from distreg.results.results import Results
from distreg.solvers.dispatch import solve
from distreg.solvers.problem import ConflictError, Settings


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

    Examples
    --------
    >>> import distreg
    >>> data = {"g": [0, 0, 1, 1], "y": [1, 2, 4, 6]}
    >>> rising = distreg.glm("y ~ C(g)", data, constraints=distreg.Isotonic("g")).fit()
    >>> distreg.goric({"rising": rising}).penalty.tolist()
    [2.5, 3.0]
    """
    fits = _checked(hypotheses, against)
    n_draws = None if n_draws is None else whole_number(n_draws, "n_draws", 100)
    first = next(iter(fits.values()))
    free = estimate(first.specification, replace(first.options, v=np.array(0.0)), first.start)
    if free.failure or free.identification.undetermined.any() or free.geometry.boundary[0]:
        raise DistregError(
            "The GORIC needs a fit without constraints that is identified, finite and inside the "
            "range of the means. Drop collinear columns, or merge levels."
        )
    most = len(free.params) + first.problem.loss.likelihood.estimates_scale(first.options.scale)
    rows = {}
    for name, fit in fits.items():
        system = System.of(fit.geometry)
        found = _mixture(system, fit, free, n_draws, whole_number(seed, "seed"))
        n_equalities, weights = len(free.params) - system.basis.shape[1], found.weights
        rows[name] = fit.statistics.llf, most - n_equalities - weights @ np.arange(len(weights))
    if against == "unconstrained":
        rows[against] = free.statistics.llf, most
    elif against == "complement":
        # Vanbrabant, Van Loey and Kuiper (2020): all coefficients, less the rank of the
        # inequalities times the chance that none of them is tight.
        own = weights[found.n_equalities :]
        rows[against] = _complement_llf(system, first, free), most - (len(own) - 1) * own[0]
    table = pd.DataFrame(list(rows.values()), list(rows), ["llf", "penalty"], dtype=float)
    table["goric"] = 2 * (table["penalty"] - table["llf"])
    return table.assign(weight=special.softmax(-table["goric"].to_numpy() / 2))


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


def _why_not(fit: Fit, first: Fit) -> str | None:
    likelihood, penalties = fit.specification.likelihood, fit.problem.penalties
    if any(not each.hard or each.region.polyhedron is None for each in penalties):
        return "Its constraints must be linear equalities and inequalities, at v=inf."
    if np.isnan(fit.statistics.llf) or (likelihood.fixed_scale and fit.options.scale is not None):
        return "It has only a quasi-likelihood. Refit without scale=, or use NegativeBinomial."
    if likelihood.estimates:
        return (
            f"All need one {likelihood.parameter_name}. Pass family=results.family of the free fit."
        )
    other = first.specification
    same = (
        fit.specification.layout.names.equals(other.layout.names)
        and (fit.specification.totals, fit.options.scale) == (other.totals, first.options.scale)
        and likelihood.is_same_kind(other.likelihood)
    )
    if not same or not np.isclose(
        fit.problem.loss.evaluate(first.params)[0],
        first.problem.loss.evaluate(first.params)[0],
        rtol=1e-12,
    ):
        return "All must have the same data, family and terms. Write a missing term as 'x = 0'."
    return words(fit.failure) if fit.failure else why_no_likelihood_ratio(fit)


def _mixture(system: System, fit: Fit, free: Fit, n_draws: int | None, seed: int) -> Mixture:
    """Give the chance of each number of tight inequalities, at the corner nearest the fit."""
    if len(system.inequalities) == 0:
        return Mixture(np.ones(1), exact=True)
    whitened = system.whitened(free.geometry, "expected")
    assert whitened is not None
    error = np.sqrt(free.statistics.scale / free.specification.totals.n_obs)
    gaps = (system.limits - system.rows @ fit.params)[system.inequalities]
    slack = walk_to_a_corner(whitened[0], gaps / (whitened[1] * error))[1]
    return mixture(whitened[0], slack, n_draws, seed)


def _complement_llf(system: System, fit: Fit, free: Fit) -> float:
    """Give the best log-likelihood outside a hypothesis: the free one, or one on its boundary."""
    if system.equality.any() or np.any(system.rows @ free.params > system.limits):
        return free.statistics.llf
    best, loss = -np.inf, fit.problem.loss
    for row in range(len(system.inequalities)):
        edge = replace(fit.problem, penalties=(system.corner(np.array([row])),))
        try:
            params = solve(edge, Settings(), free.start).params
        except ConflictError:
            continue
        deviance, scale = statistics.deviance(loss, params), fit.options.scale
        best = max(best, statistics.statistics(loss, params, deviance, len(params) - 1, scale).llf)
    return best
