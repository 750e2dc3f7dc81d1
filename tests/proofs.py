"""Seeded subset problems, whose proofs are judged by fitting every subset.

`search/test_proofs.py` runs a few of them, and `examples/proof_simulation.py` hundreds.
"""

import warnings
from itertools import combinations

import numpy as np
from problems import draw_response

import distreg as d
from distreg import links

SIZE = 8
FAMILIES = {
    "gaussian": d.Gaussian(),
    "poisson": d.Poisson(),
    "logistic": d.Binomial(),
    "gamma": d.Gamma(links.Log()),
}
KINDS = ("plain", "groups", "signs", "ridge", "soft", "twins", "ball", "two limits", "kept", "sum")
GROUPS = np.array([0, 0, 1, 2, 2, 3, 4, 5])


def draw(seed):
    """Give the model, its options, and each allowed subset of the columns after the intercept."""
    rng = np.random.default_rng(seed)
    kind, family = KINDS[seed % len(KINDS)], rng.choice([*FAMILIES, "gaussian"])
    n_rows, k = rng.choice([40, 150]), int(rng.integers(1, 3 if kind == "ball" else 5))
    # Differences of close columns matter, which a greedy search is slow to see.
    X = rng.normal(size=(n_rows, 3)) @ rng.normal(size=(3, SIZE))
    X += rng.choice([0.05, 0.5]) * rng.normal(size=X.shape)
    eta = np.linalg.qr(X)[0] @ rng.normal(size=SIZE) * np.sqrt(n_rows / SIZE) * 0.7
    X[:, -1] = X[:, 0] + X[:, 1] if kind == "twins" else X[:, -1]
    X *= 10 ** rng.uniform(-3, 3, SIZE) if kind in ("plain", "groups", "signs") else 1
    searched, subsets = [d.Sparse(k)], list(combinations(range(SIZE), k))
    if kind == "groups":
        searched = [d.GroupSparse(k, groups=GROUPS)]
        subsets = [np.flatnonzero(np.isin(GROUPS, each)) for each in combinations(range(6), k)]
    elif kind == "two limits":
        searched.append(d.Sparse(1, on=[1, 2, 3, 4]))
        subsets = [each for each in subsets if sum(at < 4 for at in each) <= 1]
    elif kind == "kept":
        searched = [d.Sparse(k, on=list(range(3, SIZE + 1)))]
        subsets = [(0, 1, *each) for each in combinations(range(2, SIZE), k)]
    others = {"signs": d.NonNegative(), "ball": d.Ball(0.5), "sum": d.Simplex()}
    options = {"ridge": 0.01 * (kind == "ridge"), "v": 0.05 if kind == "soft" else np.inf}
    data = draw_response(family, eta, rng), np.c_[np.ones(n_rows), X], FAMILIES[family]
    return data, searched, [others[kind]] if kind in others else [], options, subsets


def faults(seed):
    """List the ways in which the proofs of one problem disagree with enumeration."""
    data, searched, others, options, subsets = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", d.IdentificationWarning)
        zeros = ([at + 1 for at in range(SIZE) if at not in subset] for subset in subsets)
        least = min(
            d.GLM(*data, [*others, d.Box(0, 0, on=each)]).fit(**options).objective for each in zeros
        )
        model = d.GLM(*data, [*others, *searched])
        fits = {each: model.fit(certify=each, **options) for each in (None, 3, True)}
    found = [] if fits[True].optimality_gap == 0 else ["certify=True left a gap"]
    for certify, fit in fits.items():
        if fit.objective * (1 - fit.optimality_gap) > least * (1 + 1e-8):
            found.append(f"certify={certify} gave a bound above the best subset")
        if fit.objective < least * (1 - 1e-8):
            found.append(f"certify={certify} gave an objective below the best subset's")
    return found
