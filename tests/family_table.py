"""Every family with every link that it allows, and data that suit each."""

import numpy as np
from scipy import stats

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


def simulate(family, rng, n_rows=400):
    design = np.column_stack([np.ones(n_rows), rng.uniform(-1, 1, (n_rows, 3))])
    binary = isinstance(family, distreg.Binomial) or isinstance(family.link, links.CLogLog)
    middle = 0.45 if binary else 3.0
    spread = abs(family.link(middle * 1.1) - family.link(middle))
    offset = rng.uniform(-spread, spread, n_rows) / 2
    mean = family.link.inverse(design @ [family.link(middle), spread, -spread, 0.0] + offset)
    if isinstance(family, distreg.Binomial):
        y = rng.binomial(1, mean)
    elif isinstance(family, distreg.Poisson | distreg.NegativeBinomial):
        y = rng.poisson(mean)
    elif 1 <= getattr(family, "var_power", 0) < 2:
        y = rng.gamma(rng.poisson(3, n_rows), mean / 3)
    else:
        y = rng.gamma(20, mean / 20)
    return y.astype(float), design, offset
