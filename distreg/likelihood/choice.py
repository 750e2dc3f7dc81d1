"""From the user's family object to its likelihood."""

import copy
from typing import Any

import numpy as np
from statsmodels.genmod import families

from distreg.design.dataset import Dataset
from distreg.errors import DistregError
from distreg.likelihood.base import Family, Likelihood
from distreg.likelihood.glm import PARAMETERS, GLMLikelihood, estimating, unit_loss
from distreg.likelihood.mean import MeanModel
from distreg.likelihood.quasi import QuasiFamily, QuasiLikelihood
from distreg.likelihood.unit import LogisticLoss

_FIXED_SCALE = (families.Poisson, families.Binomial, families.NegativeBinomial)
_FIRST_VALUES = {"alpha": 0.0, "var_power": 1.5}
_STANDARD = (
    *_FIXED_SCALE,
    families.Gaussian,
    families.Gamma,
    families.InverseGaussian,
    families.Tweedie,
)
# The scale on which the probability of one class among several gets its interval.
ONE_AGAINST_THE_REST: MeanModel = LogisticLoss()


def likelihood_for(family: Any) -> GLMLikelihood:
    """Give the likelihood of a family with one linear predictor. The family is left unchanged."""
    if isinstance(family, QuasiFamily):
        return QuasiLikelihood(copy.deepcopy(family))
    family = families.Gaussian() if family is None else family
    kind = next((kind for kind in _STANDARD if isinstance(family, kind)), None)
    if kind is None:
        if isinstance(family, type):
            remedy = f"Call it: family={family.__name__}()."
        else:
            remedy = "Pass, for example, family=distreg.Poisson()."
        raise DistregError(f"family must be a GLM family object, not {family!r}. {remedy}")
    family, name = copy.deepcopy(family), PARAMETERS.get(kind.__name__, "")
    if isinstance(value := getattr(family, name, None), str):
        return estimating(family, kind.__name__, _FIRST_VALUES[name])
    if value == 0 and getattr(family, "_fitted", False):
        return estimating(family, kind.__name__, 0.0).held()
    if (standard := _standard_variance(kind, family)) is None:
        # statsmodels would solve these equations too, but report the parent's likelihood.
        quasi = QuasiFamily(family.variance, family.link)
        return QuasiLikelihood(quasi, fixed_scale=kind in _FIXED_SCALE)
    unit = unit_loss(standard, family.link)
    return GLMLikelihood(family, unit, kind.__name__, fixed_scale=kind in _FIXED_SCALE)


def _standard_variance(kind: type, family: Any) -> Any:
    """Give the variance function of a kind of family, or None if this one has another."""
    functions, standard = families.varfuncs, kind.variance  # type: ignore[attr-defined]
    if kind is families.Binomial:
        standard = functions.binary
    elif kind is families.NegativeBinomial:
        standard = functions.NegativeBinomial(family.alpha)
    elif kind is families.Tweedie:
        standard = functions.Power(family.var_power)
    if family.variance is standard:
        return standard
    means = np.array([0.05, 0.4, 0.9] if kind is families.Binomial else [0.05, 0.4, 0.9, 7, 300])
    same = np.allclose(family.variance(means), standard(means), rtol=1e-12, atol=0, equal_nan=True)
    return standard if same else None


def is_categorical(family: Any) -> bool:
    """Tell whether a family reads its response as labels."""
    return isinstance(family, Family) and family._categorical


def pair(family: Any, dataset: Dataset) -> tuple[Likelihood, Dataset]:
    """Give a family's likelihood for some data, and the data laid out for its coefficients."""
    if isinstance(family, Family):
        likelihood, dataset = family._pair(dataset)
        if not likelihood.independent_rows:
            dataset.rows.in_memory(f"The {likelihood.name} likelihood, which is no sum over rows,")
        return likelihood, dataset
    likelihood, name = likelihood_for(family), dataset.response_name
    if (levels := dataset.response_levels) is not None:
        raise DistregError(
            f"The response {name!r} is text or categorical. Convert it to numbers; for a "
            f"binary outcome compare it, as in I({name} == {levels.tolist()[-1]!r}), and for "
            "several classes use Multinomial."
        )
    return likelihood, dataset
