"""What solvers and inference need from a likelihood. It works on one part of the rows at a time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, NoReturn, Self

import numpy as np

from distreg.arrays import Floats, Indices, Mask
from distreg.design.dataset import Dataset
from distreg.design.matrices.base import Design
from distreg.design.sample import Rows, Sample
from distreg.errors import DistregError
from distreg.likelihood.mean import MeanModel

Curvature = Literal["observed", "expected", "prior"]
Residual = Literal["response", "pearson", "deviance"]
# Draws a new response for each row.
Sampler = Callable[[np.random.Generator], Floats]


class Family(ABC):
    """What a user passes as ``family=``, other than a family of statsmodels."""

    # Whether the response is read as labels, and not as numbers.
    _categorical = False

    @abstractmethod
    def _pair(self, dataset: Dataset) -> tuple["Likelihood", Dataset]:
        """Give the likelihood for some data, and the data laid out for its coefficients."""

    def _arguments(self) -> dict[str, Any] | None:
        """Give the plain arguments that, with any `link`, make it again; None to refuse saving."""
        return None


class Likelihood(ABC):
    """Half the deviance of some coefficients, with its derivatives.

    `evaluate` and `curvature` are enough for a fit under any constraint, with errors and tests.
    The rest are abilities. Each shortcut asks for the one that it needs, and the defaults claim
    nothing, so that a new likelihood is slow or refused before it is wrong.

    It must read the rows from the Sample that it is handed, which may be a fold or a resample, or
    have fewer or centred columns. It honours weights and offsets, or `check_response` refuses them.

    Attributes
    ----------
    name, family
        What the summary calls it, and a private copy of the user's family object.
    independent_rows
        Whether it is a sum over the rows, so that it may be evaluated part by part.
    single_index
        Whether, beyond that, a row enters by one linear predictor. `curvature` and `scores` then
        weigh the rows of the design itself, so a factor can be eliminated and rows have leverages.
    mean_model
        The link and the variance function, if each row has one mean.
    n_predictors
        How many linear predictors a row has.
    n_absorbed
        How many parameters are profiled out, and so are not among the coefficients.
    quadratic, convex
        Whether the deviance is that in the coefficients.
    bounded
        Whether the `mean_model` has linear predictors that give no valid mean.
    separable
        Whether the deviance can fall without end as coefficients grow.
    fixed_scale
        Whether the dispersion is one unless the user asks for an estimate.
    profiles_scale
        Whether the log-likelihood is the greatest over all dispersions, as in least squares.
    parameter_name, estimates
        The name of the family's own parameter, and whether a fit is to estimate it.
    link_name, logarithmic
        The link as statsmodels prints it, and whether it makes an exposure an offset.
    ratio_name
        What the exponential of an effect is, such as "odds ratio"; None if it is no ratio.
    response_kind
        "count" or "proportion", if the response is known to be one.
    """

    name: str
    family: Any
    independent_rows = False
    single_index = False
    mean_model: MeanModel | None = None
    n_predictors = 1
    n_absorbed = 0
    quadratic = False
    convex = True
    bounded = False
    separable = True
    fixed_scale = True
    profiles_scale = False
    parameter_name: str | None = None
    estimates = False
    link_name = "Identity"
    logarithmic = False
    ratio_name: str | None = None
    response_kind: Literal["count", "proportion"] | None = None

    @abstractmethod
    def evaluate(self, sample: Sample, params: Floats) -> tuple[float, Floats]:
        """Give half the deviance and its gradient. It is never negative; if not valid, infinite."""

    @abstractmethod
    def curvature(
        self, sample: Sample, params: Floats, kind: Curvature, closeness: float | None = None
    ) -> tuple[Design, Floats]:
        """Give a design and weights whose Gram matrix is the Hessian of `evaluate`.

        The design may have any rows, but the same for the observed and the expected Hessian. Only
        the observed one may have negative weights. The prior one ignores the fit, and so shows what
        the design alone determines. With `closeness`, rows that are `separated` are left out.
        """

    def refuse(self, what: str, remedy: str) -> NoReturn:
        """Raise the error for an ability that is lacking. `remedy` is a whole sentence."""
        raise DistregError(f"The {self.name} likelihood has no {what}. {remedy}")

    def require_mean_model(self, purpose: str, remedy: str = "Use params.") -> MeanModel:
        """Give the `mean_model`, or say that something needs it."""
        if self.mean_model is None:
            self.refuse(f"single mean for each row, which {purpose} needs", remedy)
        return self.mean_model

    def is_same_kind(self, other: "Likelihood") -> bool:
        """Tell whether another likelihood has the same family and link."""
        return (self.name, self.link_name) == (other.name, other.link_name)

    # Reading the response, and starting.

    def check_response(self, sample: Sample, name: str) -> None:  # noqa: B027
        """Raise a DistregError unless the response suits the likelihood."""

    def intercepts(self, rows: Rows, mean_response: float, mean_offset: float) -> Floats:
        """Give a first guess at each coefficient of the model that has only intercepts."""
        return np.zeros(self.n_predictors)

    def starting_model(self, mean_response: float) -> "Likelihood":
        """Give a likelihood whose first Newton step is a good start, from any coefficients."""
        return self

    def usual_row(self, mean_response: float) -> tuple[float, float]:
        """Give the information and the variance of a typical row, which set the units."""
        return 1.0, 1.0

    # Fewer coefficients.

    def take_columns(self, columns: Indices) -> tuple["Likelihood", Indices]:
        """Give the likelihood of some coefficients, and the columns of the design that it reads."""
        return self, columns

    def intercept_only(self) -> "Likelihood":
        """Give the likelihood for a design of one column."""
        return self

    # Parameters that are profiled out.

    def for_fit(self, rows: Rows) -> Self:
        """Give the likelihood for one fit to some rows, with no warm start left by another."""
        return self

    def anchor(self, params: Floats) -> None:  # noqa: B027
        """End a fit, so that what is computed from then on does not depend on its order."""

    def estimated_levels(self, sample: Sample, params: Floats, *, centred: bool) -> list[Floats]:
        """Give the effects of each absorbed factor's levels."""
        return []

    def n_absorbed_for_correction(self, clusters: Sequence[Indices]) -> int:
        """Give what stands for `n_absorbed` in the small-sample correction of robust errors."""
        return self.n_absorbed

    # Rows and groups of rows.

    @property
    def independent_responses(self) -> bool:
        """Whether the rows are independent draws, even if the deviance is no sum over them.

        They may then be resampled and held out one by one, and `scores` gives HC and HAC errors.
        """
        return self.independent_rows

    def groups(self, sample: Sample) -> Indices | None:
        """Give each row's group, numbered from 0, if the deviance is a sum over groups of rows.

        A frequency weight that a whole group shares must count as that many copies of the group.
        """
        return None

    def sampling_units(self, sample: Sample, purpose: str) -> Indices | None:
        """Give the `groups` that `purpose` must keep whole; None if single rows are independent."""
        if self.independent_responses:
            return None
        if (groups := self.groups(sample)) is None:
            self.refuse(
                f"independent rows or groups of rows, which {purpose} needs",
                "Fit all the rows with the default cov_type, and compare fits by aic.",
            )
        return groups

    @property
    def has_scores(self) -> bool:
        """Whether `scores` is implemented."""
        return type(self).scores is not Likelihood.scores

    def scores(self, sample: Sample, params: Floats) -> tuple[Design, Floats]:
        """Give a design and values such that row i's gradient is ``values[i] * design[i]``."""
        self.refuse("score for each row", "Use params and bse.")

    def divergences(self, sample: Sample, params: Floats) -> Floats:
        """Give half of each row's deviance, before weights."""
        self.refuse("deviance for each row", "Use deviance, or compare fits by aic.")

    def separated(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        """Mark the rows that only an infinite linear predictor would fit better."""
        return np.zeros(len(sample.response), dtype=bool)

    def certain(self, sample: Sample, params: Floats, closeness: float) -> Mask:
        """Mark the rows whose fitted variance vanishes, so that they say nothing of the noise."""
        return self.separated(sample, params, closeness)

    # Means and residuals.

    def linear(self, design: Design, params: Floats) -> Floats:
        """Give the linear predictor of any rows, without an offset."""
        return design.matvec(params)

    def predictor(self, sample: Sample, params: Floats) -> Floats:
        """Give the linear predictor, with the offset."""
        return sample.linear_predictor(params)

    def prediction_gradients(self, sample: Sample, params: Floats) -> Design:
        """Give the gradient of each linear predictor; for classes, that of each log-probability."""
        return sample.design

    def mean(self, eta: Floats) -> Floats:
        """Give what is predicted for a linear predictor."""
        self.refuse("mean", "Use predict(which='linear').")

    def residuals(self, sample: Sample, params: Floats, kind: Residual) -> Floats:
        """Give each row's residual, weighted as statsmodels weights it."""
        self.refuse("residuals", "Use predict(which='linear').")

    # Measures of fit.

    def deviance(self, sample: Sample, params: Floats) -> float:
        """Give the deviance."""
        if self.independent_rows:
            return 2 * float(sample.weights @ self.divergences(sample, params))
        return 2 * self.evaluate(sample, params)[0]

    def held_out_deviances(self, training: Sample, held_out: Sample, params: Floats) -> Floats:
        """Give the weighted deviance of each row that a fit did not see; infinite if not valid."""
        if self.independent_rows or self.groups(held_out) is None:
            deviances = 2 * held_out.weights * self.divergences(held_out, params)
        else:
            # Whole groups are held out, and their rows share the deviance.
            deviances = self.deviance(held_out, params) * held_out.weights / held_out.weights.sum()
        return np.where(np.isnan(deviances), np.inf, deviances)

    def estimates_scale(self, scale: str | float | None) -> bool:
        """Tell whether this choice of ``scale=`` estimates the dispersion from the residuals."""
        if scale == "X2" and type(self).pearson_chi2 is Likelihood.pearson_chi2:
            self.refuse("Pearson residuals, which scale='X2' needs", "Use 'dev', or a number.")
        return isinstance(scale, str) or (scale is None and not self.fixed_scale)

    def pearson_chi2(self, sample: Sample, params: Floats) -> float:
        """Give the weighted sum of squared Pearson residuals; NaN if there are none."""
        return np.nan

    def saturated_loglike(self, sample: Sample, scale: float) -> float:
        """Give the log-likelihood of a perfect fit, from which the deviance is measured."""
        return 0.0

    def loglike_scale(self, scale: float, deviance: float, n_obs: float) -> float:
        """Give the dispersion at which statsmodels evaluates the log-likelihood."""
        return 1.0

    # The family's own parameter.

    @property
    def parameter(self) -> float:
        """The value of the family's own parameter."""
        return float(getattr(self.family, self.parameter_name or ""))

    def with_parameter(self, value: float) -> "Likelihood":
        """Give a likelihood that `estimates` its family's own parameter, with that at a value."""
        self.refuse("parameter of its own to estimate", "Give the family a number.")

    def held(self) -> Self:
        """Give the likelihood with its family's own parameter fixed where it is."""
        held = copy.copy(self)
        held.estimates = False
        return held

    # Simulation, and other libraries.

    def sampler(self, sample: Sample, params: Floats, scale: float) -> Sampler:
        """Give a function that draws responses from the fitted model."""
        self.refuse("distribution from which responses can be drawn", "Use kind='rows'.")

    def thinned(
        self, sample: Sample, share: float, rng: np.random.Generator
    ) -> list[Sample] | None:
        """Split each row's response into two independent parts of the same model, if it can be."""
        return None

    def statsmodels_family(self) -> Any:
        """Give the family under which statsmodels fits the same model, if there is one."""
        return None
