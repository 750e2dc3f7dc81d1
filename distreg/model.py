"""The model that a user makes and fits."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from distreg.constraints.base import flag
from distreg.design.build import from_arrays
from distreg.errors import DistregError, warn
from distreg.fitting.building import specify, specify_formula
from distreg.fitting.options import (
    Options,
    read_conf_method,
    read_ridge,
    read_scale,
    read_settings,
    read_start,
    read_v,
)
from distreg.fitting.specification import Specification
from distreg.inference.cov_options import read_covariance
from distreg.inference.fit import Fit, estimate
from distreg.inference.optimality import why_no_proof
from distreg.likelihood.choice import is_categorical
from distreg.report.notes import issue_warnings, words
from distreg.results.model_data import ModelAttributes
from distreg.results.results import Results
from distreg.selection import splitting
from distreg.selection.tuning import given_settings
from distreg.selection.validation import CrossValidation, cross_validate
from distreg.solvers.problem import Start


class GLM(ModelAttributes):
    """A generalized linear model with constraints, from arrays. For a formula, see `glm`.

    Parameters
    ----------
    endog : array_like
        The response. A binomial one is 0/1, bool, a proportion, or two columns of successes and
        failures.
    exog : array_like, DataFrame or scipy sparse matrix
        The design. No intercept is added; a constant non-zero column is taken as the intercept.
    family : family object, optional
        One of distreg's or statsmodels' families; by default Gaussian.
    constraints : constraint, str, or a list of them, optional
        What is known about the coefficients.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Multiplies the mean, under the log link.
    freq_weights : array_like, optional
        How many times each row occurs.
    var_weights : array_like, optional
        Each row's variance is divided by its weight.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that has a missing value.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        constraints: Any = (),
        *,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        dataset = from_arrays(
            endog,
            exog,
            offset=offset,
            exposure=exposure,
            freq_weights=freq_weights,
            var_weights=var_weights,
            missing=missing,
            categorical_response=is_categorical(family),
        )
        self._specification = specify(
            dataset, family, constraints, counted=freq_weights is not None
        )

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **arguments: Any) -> "GLM":
        """Make a model from a formula, as `glm` does.

        Parameters
        ----------
        formula, data, subset, **arguments
            As for `glm`.

        Returns
        -------
        GLM
        """
        return glm(formula, data, subset=subset, **arguments)

    @classmethod
    def _like(cls, specification: Specification) -> "GLM":
        model = cls.__new__(cls)
        model._specification = specification
        return model

    def fit_distance_penalized(
        self,
        v: Any = np.inf,
        *,
        method: str = "auto",
        ridge: float = 0.0,
        start_params: Any = None,
        tol: float | None = None,
        maxiter: int | None = None,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = None,
        conf_method: str | None = None,
        use_t: bool | None = None,
        certify: bool | int | None = None,
        disp: Any = None,
    ) -> Results:
        """Minimise the mean divergence plus ``v / 2`` times each squared distance to a set.

        `fit` is the same method.

        Parameters
        ----------
        v : float or sequence of float, default inf
            The penalty weight, or one for each constraint. Infinity imposes a constraint exactly.
        method : {"auto", "mm", "mm-qn"}, default "auto"
            The best solver for the problem, the majorisation algorithm of Xu, Chi and Lange, or
            that algorithm with quasi-Newton acceleration.
        ridge : float, default 0
            Adds this multiple of the sum of squared coefficients, the intercept excepted.
        start_params : array_like, optional
            Coefficients to start from, which need not meet the constraints.
        tol : float, default 1e-7
            Stop within about this many standard errors of the optimum.
        maxiter : int, optional
            The most iterations; the default depends on the solver.
        scale : {"X2", "dev"} or float, optional
            The dispersion: from Pearson's statistic, from the deviance, or given. By default 1
            for Poisson, Binomial and NegativeBinomial, and "X2" otherwise.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
            The kind of covariance, as in statsmodels. HC1 to HC3 have the corrections for small
            samples that its OLS applies and its GLM omits.
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column's name or an array, or two of them. For "HAC",
            ``maxlags`` and ``kernel``. For both, ``use_correction``.
        seed : int, default 0
            Seeds the restarts of a search over a set that is not convex.
        conf_method : {"clr", "wald", "profile"}, optional
            The method of all intervals and p-values; see `Results.conf_int`. Left out, `summary`,
            `effects` and the plots use "clr" where it applies, and the other calls "wald".
        use_t : bool, default False
            Whether to refer to Student's t and F, with the residual degrees of freedom or one
            less than the number of clusters.
        certify : bool or int, optional
            How hard to try to prove that a subset, or a placement of jumps or a peak, is the best:
            True until it is done, or for a number of nodes. By default a small, fixed effort. A
            better answer that the proof finds is the one returned. See `Results.optimality_gap`.
        disp : optional
            Accepted as in statsmodels. Nothing is printed.

        Returns
        -------
        Results

        Raises
        ------
        InfeasibleError
            If the constraints cannot all hold, whatever `v` is.
        """
        solving = {"method": method, "tol": tol, "maxiter": maxiter, "seed": seed}
        solving["certify"] = certify
        errors = {"scale": scale, "cov_type": cov_type, "cov_kwds": cov_kwds}
        options = self._options(v, ridge, **solving, **errors, conf_method=conf_method, use_t=use_t)
        start = read_start(start_params, self._specification.layout)
        fit = estimate(self._specification, options, None if start is None else Start(start))
        issue_warnings(fit)
        if certify and fit.optimality_gap != 0 and (reason := why_no_proof(fit.problem)):
            warn(f"The fit could not be certified. {words(reason)}")
        return Results(self, fit)

    fit = fit_distance_penalized

    def _options(
        self,
        v: Any = np.inf,
        ridge: Any = 0.0,
        *,
        method: Any = "auto",
        tol: Any = None,
        maxiter: Any = None,
        seed: Any = None,
        scale: Any = None,
        cov_type: Any = "nonrobust",
        cov_kwds: Any = None,
        conf_method: Any = None,
        use_t: Any = None,
        certify: Any = None,
    ) -> Options:
        specification = self._specification
        return Options(
            read_v(v, len(specification.constraints)),
            read_ridge(ridge),
            read_settings(method, tol, maxiter, seed, certify),
            read_scale(scale),
            *read_covariance(cov_type, cov_kwds, specification.dataset, specification.likelihood),
            None if conf_method is None else read_conf_method(conf_method),
            use_t is not None and flag(use_t, "use_t"),
        )

    def fit_split(
        self,
        train: float = 0.5,
        seed: int = 0,
        *,
        k: Any = None,
        rank: Any = None,
        jumps: Any = None,
        **options: Any,
    ) -> Results:
        """Search on some of the rows, and estimate on the rest, so that intervals are valid.

        The support of a sparse fit, or the places of jumps or a peak, come from the training rows
        alone. Under ``cov_type="cluster"`` whole clusters are split, and under "HAC" the first
        rows train. Where a factor has only a few rows for each level, Poisson and binomial counts
        are split within each row instead.

        Parameters
        ----------
        train : float, default 0.5
            The share of the rows for the search.
        seed : int, default 0
            Seeds the split and the search.
        k, rank, jumps : int or sequence of int, optional
            Values for the one constraint that has this argument. The training rows choose among
            them by the extended BIC.
        **options
            As for `fit`, without ``start_params``.

        Returns
        -------
        Results
            The fit to the other rows, of the model that was chosen.
        """
        given = given_settings(locals())
        options.pop("disp", None)
        if unknown := options.keys() - inspect.signature(self._options).parameters.keys():
            raise DistregError(f"fit_split takes no {min(unknown)}=. Leave it out.")
        checked = self._options(seed=seed, **options)
        fit = splitting.fit_split(self._specification, checked, train, given)
        issue_warnings(fit)
        return self._results(fit)

    def cross_validate(
        self,
        v: Any = None,
        *,
        k: Any = None,
        rank: Any = None,
        jumps: Any = None,
        ridge: Any = None,
        cv: Any = 5,
        groups: Any = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        method: str = "auto",
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> CrossValidation[Results]:
        """Choose settings by the Bregman deviance of held-out rows.

        Every combination of the sequences given is scored, and a single number is held fixed. With
        no setting at all, 30 values of `v` run from nearly free to infinity.

        Parameters
        ----------
        v : float or sequence, optional
            Penalty weights; an item may hold one weight for each constraint. By default infinity.
        k, rank, jumps : int or sequence of int, optional
            Values for the one constraint that has this argument.
        ridge : float or sequence of float, optional
            Ridge weights. By default 0.
        cv : int, splitter or sequence of pairs, default 5
            A number of random folds, a scikit-learn splitter, or the positions of the training and
            the held-out rows of each fold.
        groups : str or array_like, optional
            Rows with the same label stay in one fold. A splitter is passed the labels.
        seed : int, default 0
            Seeds the random folds and the restarts of a search.
        n_jobs : int, optional
            The number of processes; -1 for one on each core. The result does not depend on it.
        method, tol, maxiter : optional
            As for `fit_distance_penalized`.

        Returns
        -------
        CrossValidation
        """
        settings = given_settings(locals())
        model = self._specification, Options(settings=read_settings(method, tol, maxiter, seed))
        return cross_validate(model, settings, cv, groups, n_jobs, self._results)

    def _results(self, fit: Fit) -> Results:
        return Results(self._like(fit.specification), fit)


def glm(
    formula: str,
    data: Any,
    family: Any = None,
    constraints: Any = (),
    *,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    subset: Any = None,
) -> GLM:
    """Make a generalized linear model with constraints from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(dose)"``, or ``"successes + failures ~ x"`` for binomial counts.
        In ``"y ~ x | firm + exporter^year"`` the factors after the bar are absorbed: each level has
        a free effect, which is in `Results.fixed_effects` and not among the coefficients. A
        formula is Python code, so it must come from a source that you trust.
    data : frame or dict
        A pandas, polars, pyarrow or Dask frame, or a dict of arrays whose first axis is the row.
    family : family object, optional
        One of distreg's or statsmodels' families; by default Gaussian.
    constraints : constraint, str, or a list of them, optional
        What is known about the coefficients.
    offset : str or array_like, optional
        Added to the linear predictor.
    exposure : str or array_like, optional
        Multiplies the mean, under the log link.
    freq_weights : str or array_like, optional
        How many times each row occurs.
    var_weights : str or array_like, optional
        Each row's variance is divided by its weight.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that has a missing value.
    context : dict, optional
        Variables and functions that the formula uses beside `data`; by default the caller's.
    subset : array_like, optional
        The rows to use: a mask, or labels of the index.

    Returns
    -------
    GLM

    Examples
    --------
    >>> data = {"y": [1, 0, 2, 4], "x": [0.0, 1.0, 2.0, 3.0]}
    >>> float(glm("y ~ x", data, constraints="x <= 0.5").fit().params["x"])
    0.5
    """
    weights = {"freq_weights": freq_weights, "var_weights": var_weights}
    rows = {"offset": offset, "exposure": exposure, "subset": subset, "missing": missing}
    return GLM._like(
        specify_formula(formula, data, family, constraints, context, **weights, **rows)
    )
