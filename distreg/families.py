"""The families, each able to fit a constrained model. statsmodels' seven still work in `sm.GLM`."""

import inspect
from typing import Any

import numpy as np
from statsmodels.genmod import families

from distreg.errors import DistregError
from distreg.likelihood.multinomial import MultinomialFamily
from distreg.likelihood.quasi import QuasiFamily
from distreg.model import GLM, glm
from distreg.results.results import Results

_MODEL_OPTIONS = frozenset(inspect.signature(glm).parameters)


class _Fitting:
    def fit_distance_penalized(
        self, formula: Any, data: Any, constraints: Any = (), v: Any = np.inf, **options: Any
    ) -> Results:
        """Make a model of this family and fit it.

        Parameters
        ----------
        formula : str or array_like
            A formula; or the response, if `data` is the design.
        data : frame, dict or array_like
            The data.
        constraints : constraint, str, or a list of them, optional
            What is known about the coefficients.
        v : float or sequence of float, default inf
            The penalty weight, or one for each constraint.
        **options
            Any other argument of `glm` or of `GLM.fit_distance_penalized`.

        Returns
        -------
        Results
        """
        for_model = {name: options.pop(name) for name in _MODEL_OPTIONS & options.keys()}
        build: Any = glm if isinstance(formula, str) else GLM
        return build(formula, data, self, constraints, **for_model).fit(v, **options)


class _Standard(_Fitting):
    links: list[type]

    def __init__(self, link: Any = None, *args: Any, **options: Any) -> None:
        checked = link is not None and options.get("check_link", True)
        if checked and not isinstance(link, tuple(self.links)):
            allowed = ", ".join(f"{kind.__name__}()" for kind in self.links)
            given = f"the class {link.__name__}" if isinstance(link, type) else type(link).__name__
            raise DistregError(
                f"{type(self).__name__} takes one of {allowed} from distreg.links, not {given}."
            )
        super().__init__(link, *args, **options)  # type: ignore[call-arg]

    def __repr__(self) -> str:
        link = vars(self)["_link"]
        power = f"{link.power:g}" if type(link) is families.links.Power else ""
        values = {name: vars(self)[name] for name in ("alpha", "var_power") if name in vars(self)}
        extras = [f"{k}={v!r}" if isinstance(v, str) else f"{k}={v:g}" for k, v in values.items()]
        return f"{type(self).__name__}({', '.join([f'{type(link).__name__}({power})', *extras])})"


def _is_to_estimate(value: Any, name: str) -> bool:
    if isinstance(value, str) and value != "estimate":
        raise DistregError(f"{name} must be a number or 'estimate', not {value!r}.")
    return isinstance(value, str)


class Gaussian(_Standard, families.Gaussian):
    """Responses of constant variance.

    Parameters
    ----------
    link : link object, optional
        Identity (the default), Log or InversePower, from `distreg.links`.
    """


class Poisson(_Standard, families.Poisson):
    """Counts, whose variance is their mean.

    Parameters
    ----------
    link : link object, optional
        Log (the default), Identity or Sqrt, from `distreg.links`.
    """


class Binomial(_Standard, families.Binomial):
    """Binary outcomes, proportions, or counts of successes and failures.

    Parameters
    ----------
    link : link object, optional
        Logit (the default), Probit, Cauchy, Log, LogC, CLogLog, LogLog or Identity, from
        `distreg.links`.
    """


class Gamma(_Standard, families.Gamma):
    """Positive responses with a constant coefficient of variation.

    Parameters
    ----------
    link : link object, optional
        InversePower (the default), Log or Identity, from `distreg.links`.
    """


class InverseGaussian(_Standard, families.InverseGaussian):
    """Positive responses whose variance grows as the cube of the mean.

    Parameters
    ----------
    link : link object, optional
        InverseSquared (the default), InversePower, Identity or Log, from `distreg.links`.
    """


class NegativeBinomial(_Standard, families.NegativeBinomial):
    """Overdispersed counts, with variance ``mean + alpha * mean**2``.

    Parameters
    ----------
    link : link object, optional
        Log (the default), CLogLog, Identity, NegativeBinomial or Power, from `distreg.links`.
    alpha : float or "estimate", default 1
        The overdispersion. An estimate, by maximum likelihood, is in ``results.family.alpha``.
    """

    def __init__(self, link: Any = None, alpha: float | str = 1.0, check_link: bool = True) -> None:
        estimated = _is_to_estimate(alpha, "alpha")
        # statsmodels 0.14 warns if it is passed the very object that is the default, so copy it.
        super().__init__(link, 1.0 * (1.0 if estimated else float(alpha)), check_link=check_link)
        if estimated:
            self.alpha = alpha


class Tweedie(_Standard, families.Tweedie):
    """Non-negative responses with variance proportional to ``mean**var_power``.

    Parameters
    ----------
    link : link object, optional
        Log (the default) or Power, from `distreg.links`.
    var_power : float or "estimate", default 1
        The power of the mean in the variance. An estimate, by maximum likelihood between 1 and 2,
        is in ``results.family.var_power``.
    eql : bool, default False
        Whether `llf` is the extended quasi-likelihood.
    """

    def __init__(
        self,
        link: Any = None,
        var_power: float | str = 1.0,
        eql: bool = False,
        check_link: bool = True,
    ) -> None:
        estimated = _is_to_estimate(var_power, "var_power")
        if estimated and eql:
            raise DistregError("The power is estimated from the exact likelihood. Leave out eql=.")
        super().__init__(link, 1.5 if estimated else var_power, eql, check_link=check_link)
        if estimated:
            self.var_power = var_power


class Quasi(_Fitting, QuasiFamily):
    """A variance function and a link, with no distribution: `llf`, `aic` and `bic` are NaN.

    The dispersion is estimated from Pearson's statistic.

    Parameters
    ----------
    variance : str, float or callable, default "constant"
        One of "constant", "mu", "mu^2", "mu^3" and "mu(1-mu)"; a power of the mean; a variance
        function of statsmodels; or your own function of an array of means, whose deviance is then
        integrated numerically.
    link : link object, optional
        From `distreg.links`. By default Identity for a constant variance, Logit for "mu(1-mu)",
        and otherwise Log.
    """


class Multinomial(_Fitting, MultinomialFamily):
    """A response that is one of several classes, with the first as the reference.

    `params` has a column for each other class, and `predict` a column of probabilities for every
    class. In a constraint, a predictor's name stands for its coefficient in each class, and
    ``"class:predictor"`` for one of them. To choose the reference, make the response a pandas
    Categorical with that class first.
    """
