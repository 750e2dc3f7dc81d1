"""Tests of linear hypotheses, and of the constraints themselves."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from distreg.arrays import Floats, Indices
from distreg.constraints.base import flag, whole_number
from distreg.constraints.selection import select
from distreg.errors import DistregError, suggest, warn
from distreg.inference.chibar import MOST_DRAWS
from distreg.inference.contrasts import Hypothesis
from distreg.inference.fitted import Fitted
from distreg.inference.intervals import (
    NAMES,
    Contrasts,
    denominator_df,
    known_covariance,
    reference_df,
)
from distreg.report.methods import for_contrasts
from distreg.report.notes import words
from distreg.results.constraint_tests import compare_parts, joined
from distreg.results.estimates import Estimates


class _ContrastResults(ContrastResults):
    """statsmodels' results of a t test, with intervals and p-values by any method."""

    def __init__(self, contrasts: Contrasts, values: Floats, df_denom: float) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (contrasts.estimates - values) / contrasts.errors
        referred = (
            {"statistic": ratio, "distribution": "norm"} if np.isinf(contrasts.df) else {"t": ratio}
        )
        super().__init__(
            effect=contrasts.estimates, sd=contrasts.errors, df_denom=df_denom, **referred
        )
        self._contrasts, self.method = contrasts, contrasts.method.name
        self.pvalue = np.squeeze(contrasts.pvalues(values))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return self._contrasts.limits(alpha)

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        named = f"Test for Constraints ({NAMES[self.method]})"
        return super().summary(xname, alpha, named if title is None else title)


def _smooth_test(fit: Fitted, columns: Indices) -> SimpleNamespace:
    """Test a smooth term by the least p-value of its curves, with Bonferroni's correction."""
    own = [(edf, pvalue) for _, first, edf, _, pvalue in fit.smooths if first in columns]
    edfs, pvalues = np.array(own).T
    pvalue, df = np.minimum(len(pvalues) * np.fmin.reduce(pvalues), 1.0), edfs.sum()
    return SimpleNamespace(statistic=np.nan, pvalue=pvalue, df_num=df, df_denom=df)


class Hypotheses(Estimates):
    """The part of Results that tests."""

    def t_test(
        self, r_matrix: Any, *, use_t: bool | None = None, conf_method: str | None = None
    ) -> ContrastResults:
        """Test linear functions of the coefficients one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Equalities such as ``"x1 = x2, x3 = 1"``, where a bare ``"x1 - x2"`` is compared with
            zero; or a matrix R with a column for each coefficient; or ``(R, q)``, for
            ``R @ params == q``. A DataFrame's columns name the coefficients.
        use_t : bool, optional
            Whether to refer to Student's t rather than the normal; by default as the fit does.
        conf_method : {"clr", "wald"}, optional
            The method of the p-values and intervals; by default "clr" if that is the fit's.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue``, ``conf_int()``, ``summary()`` and
            ``method``. Wald's numbers are NaN for a row that is held or not identified.
        """
        fit, method = self._fit, for_contrasts(self._fit, conf_method, automatic=False)
        hypothesis = Hypothesis.read(r_matrix, fit.specification.layout)
        effect, errors = hypothesis.rows @ fit.params, hypothesis.errors(known_covariance(fit))
        df = reference_df(fit, None if use_t is None else flag(use_t, "use_t"))
        contrasts = Contrasts(fit, method, effect, errors, hypothesis.rows, df)
        return _ContrastResults(contrasts, hypothesis.values, denominator_df(fit))

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test several linear equalities together, given which constraints are active.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            The hypothesis, as for `t_test`. Redundant rows are ignored.
        use_f : bool, optional
            Whether to refer to F rather than chi-square; by default if the fit has ``use_t``.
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
        if fit.options.use_t if use_f is None else flag(use_f, "use_f"):
            return ContrastResults(F=statistic / df, df_num=df, df_denom=denominator_df(fit))
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test several linear equalities together, as ``wald_test(use_f=True)`` does.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            The hypothesis, as for `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test for each term that all its coefficients are zero, by `wald_test`.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms of one coefficient.
        extra_constraints : list of (str, hypothesis), optional
            More rows for the table, each with its name.
        combine_terms : list of str, optional
            For each, one more test of all terms whose names contain it.
        scalar : bool, default True
            Accepted as in statsmodels. The table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            With ``table``. A term that the active constraints hold in part, or that is not
            identified, has NaN and a warning; `test_constraints` tests an order as a whole. A
            smooth term has no statistic, and takes its p-value from `smooths`.
        """
        layout, use_f = self._fit.specification.layout, self._fit.options.use_t
        terms = layout.predictors.terms
        chosen = {term.name: select(term.name, layout).columns for term in terms}
        groups = {name: own for name, own in chosen.items() if len(own) > skip_single}
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            if not (found := [own for name, own in chosen.items() if part in name]):
                raise DistregError(f"No term's name contains {part!r}. {suggest(part, chosen)}")
            groups[part] = np.concatenate(found)
        identity = sparse.eye_array(layout.size, format="csr")
        rows: dict[str, Any] = {}
        smooths = {term.name for term in terms if term.kind == "smooth"}
        for name, columns in groups.items():
            if name in smooths:
                rows[name] = _smooth_test(self._fit, columns)
                continue
            try:
                rows[name] = self.wald_test(identity[columns].toarray())
            except DistregError as error:
                warn(f"The test of {name} is NaN. {error}")
                rows[name] = None
        rows |= {name: self.wald_test(given) for name, given in extra_constraints or ()}
        cells = [
            (np.nan,) * 3 if test is None else
            (test.statistic, float(test.pvalue), test.df_num if use_f else test.df_denom)
            for test in rows.values()
        ]  # fmt: skip
        table = pd.DataFrame(cells, list(rows), ["statistic", "pvalue", "df_constraint"])
        if use_f:
            table["df_denom"] = denominator_df(self._fit)
        return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)

    def test_constraints(self, *, n_draws: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Test linear constraints, whatever `v` the fit used.

        The tests are by the likelihood ratio, or under a robust covariance by Wald statistics.

        Row ``"equality"`` has the null hypothesis that every inequality holds as an equality, and
        the constraints as its alternative. Row ``"violation"`` has the constraints as its null
        hypothesis, against no constraint. With two-sided bounds, the equalities are those of the
        corner nearest the fit.

        The shape of each smooth is a part of its own, tested by contrasts as in `smooths`, and all
        other constraints are one more part. A row has the statistic of the part with the least
        p-value, and that p-value times the number of parts.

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
            ``attrs["exact"][row]`` is False if those were simulated. For the shape of one smooth
            the distribution is "max-t", which has no weights, and for several parts "Bonferroni".
            ``attrs["parts"][row]`` maps each part's name to its own p-value.

        Raises
        ------
        DistregError
            For a constraint that is not linear, or a ridge.
        """
        n_draws = None if n_draws is None else whole_number(n_draws, "n_draws", 100, MOST_DRAWS)
        parts = compare_parts(self._fit, n_draws, whole_number(seed, "seed"))
        for caution in (each for part in parts.values() for each in part.cautions):
            warn(words(caution))
        rows = {
            row: {name: getattr(part, row) for name, part in parts.items()}
            for row in ("equality", "violation")
        }
        tests = {row: joined(list(outcomes.values())) for row, outcomes in rows.items()}
        distributions = [part.distribution for part in parts.values()]
        values = [(test.statistic, test.pvalue) for test in tests.values()]
        table = pd.DataFrame(values, index=list(tests), columns=["statistic", "pvalue"])
        table.attrs = {
            "distribution": distributions[0] if len(parts) == 1 else "Bonferroni",
            "weights": {name: test.weights for name, test in tests.items()},
            "exact": {name: test.exact for name, test in tests.items()},
            "parts": {
                row: {name: test.pvalue for name, test in outcomes.items()}
                for row, outcomes in rows.items()
            },
        }
        return table
