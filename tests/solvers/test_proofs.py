"""`optimality_gap` and `certify=`, against enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import proofs
import pytest
from numpy.testing import assert_allclose

import distreg as d
from distreg import links
from distreg.linalg.leaps import Leaps
from distreg.solvers import plan
from distreg.solvers.combinatorial import effort
from distreg.solvers.combinatorial.subsets.local_search import LocalSearch


def words(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("seed", range(len(proofs.KINDS)))
def test_a_gap_never_disagrees_with_enumeration(seed):
    assert proofs.faults(seed) == []


@pytest.mark.parametrize("seed", range(len(proofs.KINDS)))
def test_the_proof_alone_finds_the_best_subset(seed, monkeypatch):
    monkeypatch.setattr(LocalSearch, "search", lambda *_: None)
    monkeypatch.setattr(LocalSearch, "descend", lambda *_, **__: None)
    assert proofs.faults(100 + seed) == []


@pytest.mark.parametrize("k", [0, 1, 4, 11, 12])
def test_leaps_visits_every_subset_once_if_nothing_is_ruled_out(k):
    rng, seen = np.random.default_rng(0), []
    X = rng.normal(size=(30, 12))

    def offer(columns):
        seen.append(tuple(sorted(columns)))
        return np.inf

    assert Leaps(X.T @ X, rng.normal(size=12), k).search(np.inf, offer, lambda *_: np.inf) == np.inf
    assert sorted(seen) == list(combinations(range(12), k))


@pytest.mark.parametrize(("name", "response"), [("hitters", "Salary"), ("prostate", "lpsa")])
def test_a_default_fit_proves_every_k(data_dir, name, response):
    data = pd.read_csv(data_dir / f"{name}.csv").drop(columns="train", errors="ignore")
    fit = d.glm(f"{response} ~ .", data, constraints=d.Sparse(1)).fit()
    path = fit.path(k=range(1, len(fit.params)))
    assert [each.optimality_gap for each in path] == [0] * (len(fit.params) - 1)
    assert "subset is proven best" in words(path[3])


def correlated(n_rows, n_columns, family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns)) + rng.normal(size=(n_rows, 1))
    eta = X[:, :6] @ rng.normal(scale=0.25, size=6)
    y = rng.normal(eta) if family is None else rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return y, np.c_[np.ones(n_rows), X]


@pytest.mark.parametrize(("family", "size", "k"), [(None, 40, 9), (d.Binomial(), 18, 5)])
def test_more_nodes_close_the_gap(family, size, k, tmp_path):
    model = d.GLM(*correlated(200, size, family), family, d.Sparse(k))
    fits = [model.fit(certify=nodes) for nodes in (1, 10, True)]
    gaps = [each.optimality_gap for each in fits]
    assert gaps[0] >= gaps[1] > gaps[2] == 0
    assert fits[0].objective * (1 - gaps[0]) <= fits[2].objective <= fits[0].objective
    assert f"optimality gap is {100 * gaps[0]:.3g}%" in words(fits[0])
    assert "may be local" not in words(fits[2])
    assert np.isnan(model.fit(certify=False).optimality_gap)
    assert model.fit(certify=10).optimality_gap == gaps[1]
    fits[0].save(tmp_path / "fit.distreg")
    assert d.load(tmp_path / "fit.distreg").optimality_gap == gaps[0]


@pytest.mark.parametrize(
    ("family", "most"), [(None, plan.PROOF_COLUMNS[0]), (d.Binomial(), plan.PROOF_COLUMNS[1])]
)
def test_the_default_effort_on_both_sides_of_its_limit(family, most):
    for size in (most, most + 1):
        results = d.GLM(*correlated(400, size, family), family, d.Sparse(3)).fit()
        assert np.isnan(results.optimality_gap) == (size > most)


def test_more_columns_than_rows_have_no_bound_but_can_be_enumerated():
    y, X = correlated(12, 20, None)
    model = d.GLM(y, X, None, d.Sparse(2))
    assert np.isnan(model.fit(certify=3).optimality_gap)
    results = model.fit(certify=True)
    losses = (
        np.linalg.lstsq(X[:, [0, *pair]], y, None)[1][0] for pair in combinations(range(1, 21), 2)
    )
    assert results.optimality_gap == 0
    assert results.deviance == pytest.approx(min(losses))


@pytest.mark.parametrize("shape", [d.Unimodal("g"), d.Fused(2, "g"), d.Isotonic("g", jumps=2)])
def test_jumps_and_peaks(shape, monkeypatch):
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(14), 4)
    x = rng.normal(g / 3)
    model = d.glm("y ~ C(g) + x", {"y": rng.poisson(3 + g / 2), "g": g, "x": x}, d.Poisson(), shape)
    best = model.fit()
    monkeypatch.setattr(plan, "most_fits", lambda *_, **__: 2)
    early, proven = model.fit(), model.fit(certify=True)
    assert best.optimality_gap == proven.optimality_gap == 0 < early.optimality_gap
    assert early.objective * (1 - early.optimality_gap) <= best.objective
    assert_allclose(proven.params, best.params, atol=1e-7)
    assert "proven best" in words(proven)
    assert "optimality gap is" in words(early)


CONVEX = [d.Gaussian(), d.Poisson(), d.Gamma(), d.Gamma(links.Log()), d.Tweedie(var_power=1.5)]
CONVEX += [d.NegativeBinomial(), d.Poisson(links.Identity()), d.Poisson(links.Sqrt())]
CONVEX += [d.Binomial(link()) for link in (links.Logit, links.Probit, links.CLogLog, links.Log)]
OTHER = [d.Gaussian(links.Log()), d.Gamma(links.Identity()), d.InverseGaussian(links.Log())]
OTHER += [d.Binomial(links.Cauchy()), d.NegativeBinomial(links.Identity())]


@pytest.mark.parametrize("family", CONVEX + OTHER)
def test_only_a_convex_loss_has_a_proof(family):
    rng = np.random.default_rng(0)
    y, X = rng.uniform(0.3, 0.6, 40), np.c_[np.ones(40), rng.normal(size=(40, 3))]
    convex = any(family is each for each in CONVEX)
    assert (d.GLM(y, X, family).fit().optimality_gap == 0) == convex
    if convex:
        assert d.GLM(y, X, family, d.Sparse(1)).fit(certify=True).optimality_gap == 0
    else:
        with pytest.warns(d.DistregWarning, match="not be certified. The loss is not convex"):
            assert np.isnan(d.GLM(y, X, family, d.Sparse(1)).fit(certify=True).optimality_gap)


def test_a_rank_has_no_proof_and_bad_values_are_refused():
    y, X = correlated(50, 6, None)
    model = d.GLM(y, X, None, d.Rank(1, shape=(2, 3)))
    with pytest.warns(d.DistregWarning, match="Proofs are for subsets"):
        assert np.isnan(model.fit(certify=True).optimality_gap)
    for value in (-1, 2.5, "yes"):
        with pytest.raises(d.DistregError, match="certify must be"):
            model.fit(certify=value)
    with pytest.raises(d.DistregError, match="local optima only"):
        model.fit(certify=True, method="mm")


def test_only_a_proof_that_was_asked_for_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(effort, "_QUIET_SECONDS", 0)
    model = d.GLM(*correlated(200, 20, None), None, d.Sparse(4))
    model.fit()
    assert not capsys.readouterr().err
    model.fit(certify=True)
    assert "Proof" in capsys.readouterr().err
