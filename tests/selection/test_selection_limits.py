"""Past a limit on draws, folds or settings, a call is refused before any work is done."""

import itertools

import numpy as np
import pytest
from sklearn.model_selection import LeaveOneOut, LeavePOut

import distreg as d
from distreg.selection import folds, tuning, validation

X = np.random.default_rng(0).normal(size=(12_000, 2))
PAIR = np.arange(1, 5), [0]


def model(n_rows=12_000):
    return d.glm("y ~ x", {"y": X[:n_rows, 0], "x": X[:n_rows, 1]}, None, "x >= 0")


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda m: m.fit().bootstrap(10**6 + 1), "1,000,000"),
        (lambda m: m.fit().bootstrap(1e300, kind="parametric"), "1,000,000"),
        (lambda m: m.fit().test_constraints(n_draws=10**12), "1,000,000"),
        (lambda m: d.goric({"rise": m.fit()}, n_draws=10**12), "1,000,000"),
        (lambda m: m.fit().path(v=range(10**12)), "10,000"),
        (lambda m: m.fit().path(ridge=itertools.count()), "10,000"),
        (lambda m: m.cross_validate(v=np.arange(10_001)), "10,000"),
        (lambda m: m.cross_validate(v=range(1000), ridge=range(101)), "100,000"),
        (lambda m: m.cross_validate(cv=10_001), "10,000"),
        (lambda m: m.cross_validate(cv=LeaveOneOut()), "10,000"),
        (lambda m: m.cross_validate(cv=LeavePOut(9)), "10,000"),
        (lambda m: m.cross_validate(cv=itertools.repeat(PAIR)), "10,000"),
    ],
)
def test_past_a_limit(call, limit):
    with pytest.raises(d.DistregError, match=f"{limit}.*limit|limit.* {limit}"):
        call(model())


def test_at_the_limits(monkeypatch):
    monkeypatch.setattr(folds, "_MOST_FOLDS", 8)
    monkeypatch.setattr(tuning, "_MOST_VALUES", 2)
    monkeypatch.setattr(validation, "_MOST_SETTINGS", 4)
    for cv in (8, LeaveOneOut()):
        found = model(8).cross_validate(v=[1, 2], ridge=[1, 2], cv=cv)
        assert found.fold_deviances.shape == (4, 8)
    assert len(model(8).fit().path(v=iter([1, 2]))) == 2
    assert model(8).fit().test_constraints(n_draws=10**6).equals(model(8).fit().test_constraints())
