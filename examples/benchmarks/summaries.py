"""Summaries with intervals that allow for an order, against profile intervals and Wald's."""

from functools import partial

import numpy as np
import pandas as pd
from harness import Match, Side

import distreg


def tariff(n_params, peer, target):
    """Each side fits and summarises, since a Results keeps the work of its last summary."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"level": rng.integers(n_params, size=20_000)})
    data["y"] = rng.poisson(np.exp(data.level / n_params))
    model = distreg.glm("y ~ C(level)", data, distreg.Poisson(), distreg.Isotonic("level"))
    assert "CLR" in str(model.fit().summary())
    return Match(
        f"Fit and default summary, {n_params} ordered levels",
        Side("distreg", lambda: model.fit().summary()),
        Side(f'conf_method="{peer}"', lambda: model.fit().summary(conf_method=peer)),
        target,
        repeats=3,
    )


WORKLOADS = {
    "clr 20": partial(tariff, 20, "profile", 1),
    "clr 100": partial(tariff, 100, "profile", 1),
    "clr at its limit": partial(tariff, 200, "wald", 1 / 100),
}
