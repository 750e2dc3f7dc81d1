"""Tests of linear hypotheses, and of the constraints themselves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from distreg.constraints.base import flag, whole_number
from distreg.errors import DistregError, warn
from distreg.inference.contrasts import Hypothesis
from distreg.inference.inequalities import compare_fits
from distreg.results.estimates import Estimates
from distreg.results.fit import Fit, estimate
from distreg.results.uncertainty import known_covariance, why_no_likelihood_ratio
from distreg.solvers.problem import Settings


def _denominator_df(fit: Fit) -> float:
    n_clusters = known_covariance(fit).n_clusters
    return fit.statistics.df_resid if n_clusters is None else n_clusters - 1


def _fully_constrained(fit: Fit) -> Fit:
    """Give the fit with every constraint imposed exactly, if the constraints can be tested."""
    if not fit.penalties:
        raise DistregError("The model has no constraint to test. Add one, or use wald_test.")
    _ = fit.geometry.scales  # A loaded model, whose sets are only described, raises here.
    for label, penalty in zip(fit.status.labels, fit.penalties, strict=True):
        if penalty.euclidean().region.polyhedron is None:
            raise DistregError(
                f"Only linear equalities and inequalities can be tested, and {label} is not given "
                "by a list of them. Leave it out of the model that is tested."
            )
    if reason := why_no_likelihood_ratio(fit):
        raise DistregError(f"The constraints cannot be tested from this fit. {reason}")
    if not all(penalty.hard for penalty in fit.penalties):
        options = replace(fit.options, v=np.array(np.inf), settings=Settings())
        fit = estimate(fit.specification, options, fit.start)
    if not fit.solution.converged:
        raise DistregError(f"The constrained fit did not converge. {fit.solution.advice}")
    return fit


class Hypotheses(Estimates):
    """The part of Results that tests."""

    def t_test(self, r_matrix: Any, *, use_t: bool = False) -> ContrastResults:
        """Test linear functions of the coefficients one by one, conditional on the active face.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Equalities such as ``"x1 = x2, x3 = 1"``, where a bare ``"x1 - x2"`` is compared with
            zero; or a matrix R with a column for each coefficient; or ``(R, q)``, for
            ``R @ params == q``. A DataFrame's columns name the coefficients.
        use_t : bool, default False
            Whether to refer to Student's t rather than the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue``, ``conf_int()`` and ``summary()``. All
            but the effect are NaN for a row that the constraints hold or that is not identified.
        """
        fit = self._fit
        hypothesis = Hypothesis.read(r_matrix, fit.specification.layout)
        effect, errors = hypothesis.rows @ fit.params, hypothesis.errors(known_covariance(fit))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (effect - hypothesis.values) / errors
        law = {"t": ratio} if flag(use_t, "use_t") else {"statistic": ratio, "distribution": "norm"}
        return ContrastResults(effect=effect, sd=errors, df_denom=_denominator_df(fit), **law)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool = False, scalar: bool = True
    ) -> ContrastResults:
        """Test several linear equalities together, conditional on the active face.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            The hypothesis, as for `t_test`. Redundant rows are ignored.
        use_f : bool, default False
            Whether to refer to the F rather than the chi-square distribution.
        scalar : bool, default True
            If False the statistic is a 1 x 1 array, as in older versions of statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        Raises
        ------
        DistregError
            If the constraints hold part of the hypothesis, or the data do not identify it.
        """
        fit = self._fit
        hypothesis = Hypothesis.read(r_matrix, fit.specification.layout)
        value, df = hypothesis.wald(fit.params, known_covariance(fit))
        statistic: Any = value if flag(scalar, "scalar") else np.array([[value]])
        if flag(use_f, "use_f"):
            return ContrastResults(F=statistic / df, df_num=df, df_denom=_denominator_df(fit))
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def test_constraints(self, *, n_draws: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Test linear constraints by the likelihood ratio, whatever `v` the fit used.

        Row ``"equality"`` has the null hypothesis that every inequality holds as an equality, and
        the constraints as its alternative. Row ``"violation"`` has the constraints as its null
        hypothesis, against no constraint. With two-sided bounds, the equalities are those of the
        corner nearest the fit.

        Parameters
        ----------
        n_draws : int, optional
            Draws for the weights that have no closed form; by default 20,000, and fewer for more
            than 25 inequalities.
        seed : int, default 0
            Seeds those draws.

        Returns
        -------
        pandas.DataFrame
            Columns ``statistic`` and ``pvalue``. ``attrs["distribution"]`` is "chi-bar-square"
            for a known dispersion, "E-bar-square" for a linear model, and otherwise "F-bar".
            ``attrs["weights"][row]`` maps degrees of freedom to their weights, and
            ``attrs["exact"][row]`` is False if those were simulated.

        Raises
        ------
        DistregError
            For a constraint that is not linear, a ridge or a robust covariance.
        """
        n_draws = None if n_draws is None else whole_number(n_draws, "n_draws", 100)
        seed, fit = whole_number(seed, "seed"), _fully_constrained(self._fit)
        found = compare_fits(fit.geometry, fit.options.scale, n_draws, seed)
        for caution in found.cautions:
            warn(caution)
        tests = {"equality": found.equality, "violation": found.violation}
        values = [(test.statistic, test.pvalue) for test in tests.values()]
        table = pd.DataFrame(values, index=list(tests), columns=["statistic", "pvalue"])
        table.attrs = {
            "distribution": found.distribution,
            "weights": {name: test.weights for name, test in tests.items()},
            "exact": {name: test.exact for name, test in tests.items()},
        }
        return table
