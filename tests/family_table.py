"""Every family with every link that it allows, and every likelihood with an independent loss.

`likelihood/test_every_likelihood.py` tests each row of LIKELIHOODS on every route.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats
from toy_likelihoods import RHO, Breslow, Pairs

import distreg
from distreg import links

ALLOWED = [
    (distreg.Gaussian, {}, [links.Identity(), links.Log(), links.InversePower()]),
    (distreg.Poisson, {}, [links.Log(), links.Identity(), links.Sqrt()]),
    (
        distreg.Binomial,
        {},
        [
            *(links.Logit(), links.Probit(), links.Cauchy(), links.Log(), links.LogC()),
            *(links.CLogLog(), links.LogLog(), links.Identity(), links.CDFLink(stats.t(5))),
        ],
    ),
    (distreg.Gamma, {}, [links.InversePower(), links.Log(), links.Identity()]),
    (
        distreg.InverseGaussian,
        {},
        [links.InverseSquared(), links.InversePower(), links.Identity(), links.Log()],
    ),
    (
        distreg.NegativeBinomial,
        {"alpha": 0.4},
        [
            links.Log(),
            links.Identity(),
            links.NegativeBinomial(0.4),
            links.Power(0.3),
            links.CLogLog(),
        ],
    ),
    (distreg.Tweedie, {"var_power": 1.5}, [links.Log(), links.Power(0.5), links.Power(-0.5)]),
    (distreg.Tweedie, {"var_power": 1.0}, [links.Log()]),
    (distreg.Tweedie, {"var_power": 2.5}, [links.Log()]),
]
FAMILIES = {
    f"{kind.__name__}{options.get('var_power', '')}-{type(link).__name__}{index}": kind(
        link, **options
    )
    for kind, options, allowed in ALLOWED
    for index, link in enumerate(allowed)
}


def _usual(family):
    """Give a linear predictor in the middle of the range, and the change that adds a tenth."""
    binary = isinstance(family, distreg.Binomial) or isinstance(family.link, links.CLogLog)
    middle = 0.45 if binary else 3.0
    return family.link(middle), abs(family.link(middle * 1.1) - family.link(middle))


def _draw(family, mean, rng):
    if isinstance(family, distreg.Binomial):
        return rng.binomial(1, mean).astype(float)
    if isinstance(family, distreg.Poisson | distreg.NegativeBinomial):
        return rng.poisson(mean).astype(float)
    if 1 <= getattr(family, "var_power", 0) < 2:
        return rng.gamma(rng.poisson(3, len(mean)), mean / 3)
    return rng.gamma(20, mean / 20)


def simulate(family, rng, n_rows=400):
    design = np.column_stack([np.ones(n_rows), rng.uniform(-1, 1, (n_rows, 3))])
    middle, spread = _usual(family)
    offset = rng.uniform(-spread, spread, n_rows) / 2
    mean = family.link.inverse(design @ [middle, spread, -spread, 0.0] + offset)
    return _draw(family, mean, rng), design, offset


@dataclass(frozen=True)
class Row:
    """A family, and what is known of it without distreg.

    ``draw(signal, rng)`` gives a response that follows a signal between -1 and 1, and
    ``loss(y, design, params)`` half the deviance, up to a constant. `block` begins the names of
    the coefficients that are to be constrained.
    """

    family: object
    draw: Callable
    loss: Callable
    block: str = ""


def _glm_row(family, like=None):
    like = like or family
    middle, spread = _usual(like)
    return Row(
        family,
        lambda signal, rng: _draw(like, like.link.inverse(middle + 4 * spread * signal), rng),
        lambda y, design, params: like.deviance(y, like.link.inverse(design @ params)) / 2,
    )


def _variance(mean):
    return mean**2.5


def _classes(signal, rng):
    shares = special.softmax(np.outer(signal, [0, 1, -0.5]), axis=1)
    return pd.Categorical.from_codes(rng.multinomial(1, shares).argmax(axis=1), list("uvw"))


def _pairs_loss(y, design, params):
    errors = (y - design @ params).reshape(-1, 2)
    return -stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]]).logpdf(errors).sum()


def _classes_loss(y, design, params):
    eta = np.c_[np.zeros(len(y)), design @ params.reshape(2, -1).T]
    return -special.log_softmax(eta, axis=1)[np.arange(len(y)), y.codes].sum()


def _cox_loss(y, design, params):
    eta = design @ params
    return np.sum(np.log((y >= y[:, None]) @ np.exp(eta)) - eta)


LIKELIHOODS = {name: _glm_row(family) for name, family in FAMILIES.items()} | {
    # At this power statsmodels takes the logarithm of a zero.
    "Tweedie1.0-Log0": _glm_row(FAMILIES["Tweedie1.0-Log0"], sm.families.Poisson()),
    "Quasi": _glm_row(distreg.Quasi(_variance, links.Log()), sm.families.Tweedie(var_power=2.5)),
    "Multinomial": Row(distreg.Multinomial(), _classes, _classes_loss, "v:"),
    "Pairs": Row(Pairs(), lambda signal, rng: rng.normal(signal), _pairs_loss),
    "Breslow": Row(Breslow(), lambda signal, rng: rng.exponential(np.exp(-signal)), _cox_loss),
}
