"""Terms say what their columns mean."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from distreg.design.build import from_formula
from distreg.errors import DistregError


def last_term(right, **columns):
    size = len(next(iter(columns.values())))
    built = from_formula(f"y ~ {right}", {"y": np.ones(size), **columns})
    return built, built.layout.terms[-1]


@pytest.mark.parametrize("start", ["1", "0"])
@pytest.mark.parametrize(
    "contrast", ["None", "Treatment(5)", "contr.SAS", "Sum", "Helmert", "Diff", "Poly"]
)
def test_level_effects_under_every_coding(start, contrast):
    dose = pd.Categorical([20, 1, 5, 5, 10], categories=[10, 20, 1, 7, 5])
    built, term = last_term(f"{start} + C(dose, {contrast})", dose=dose)
    assert (term.kind, term.variables, term.effects.ordered) == ("factor", ("dose",), True)
    assert list(term.effects.labels) == list(term.effects.positions) == [1, 5, 10, 20]
    rows = built.rows.design.toarray()[[1, 2, 4, 0]]
    assert_allclose(term.effects.matrix.toarray(), rows[:, term.columns])


WORDS = ["low", "high", "mid", "low"]
RANKED = ["low", "mid", "unused", "high"]


@pytest.mark.parametrize(
    ("right", "column", "labels", "positions", "ordered"),
    [
        ("g", WORDS, ["high", "low", "mid"], [0, 1, 2], False),
        ("g", pd.Categorical(WORDS, RANKED), ["low", "mid", "high"], [0, 1, 2], False),
        ("g", pd.Categorical(WORDS, RANKED, True), ["low", "mid", "high"], [0, 1, 3], True),
        (f"C(g, levels={RANKED})", WORDS, ["low", "mid", "high"], [0, 1, 3], True),
        ("C(g, levels=[9, 3, 1])", [1, 3, 9], [9, 3, 1], [-9, -3, -1], True),
        ("C(g, levels=[3, 9, 1])", [1, 3, 9], [3, 9, 1], [0, 1, 2], True),
        ("C(g)", [True, False], [False, True], [0, 1], True),
        ("g", pd.cut([1, 5], [0, 2, 8]), pd.IntervalIndex.from_breaks([0, 2, 8]), [1, 5], True),
    ],
)
def test_the_order_of_levels(right, column, labels, positions, ordered):
    effects = last_term(right, g=column)[1].effects
    assert list(effects.labels) == list(labels)
    assert list(effects.positions) == positions
    assert effects.ordered is ordered


@pytest.mark.parametrize(
    "right",
    [
        "bs(x, df=6)",
        "bs(x, df=6, include_intercept=True)",
        "0 + bs(x, df=6, include_intercept=True)",
    ],
)
def test_a_splines_effects_are_its_control_points(right):
    x = np.random.default_rng(0).exponential(size=50)
    built, term = last_term(right, x=x)
    assert term.kind == "spline"
    assert built.encoder.ranges["x"] == (x.min(), x.max())
    params = np.random.default_rng(1).normal(size=len(term.columns))
    points = term.effects.matrix @ params
    knots = np.pad(np.quantile(x, np.linspace(0, 1, len(points) - 2)), 3, "edge")
    grid = np.linspace(x.min(), x.max(), 30)
    curve = built.encoder.encode({"x": grid}).design.toarray()[:, term.columns] @ params
    assert_allclose(curve, BSpline(knots, points, 3)(grid), atol=1e-12)
    # Control points at the Greville abscissae reproduce the identity.
    assert_allclose(BSpline(knots, term.effects.positions, 3)(grid), grid)


def test_a_spline_with_knots_tied_at_both_ends_still_sums_to_one():
    x = np.r_[np.zeros(40), np.linspace(0, 1, 20), np.ones(40)]
    built = last_term("0 + bs(x, df=8, include_intercept=True)", x=x)[0]
    assert_allclose(built.rows.design.toarray().sum(axis=1), 1)


def test_matrix_and_wide_terms():
    eeg = np.asfortranarray(np.arange(24, dtype=np.float32).reshape(4, 2, 3))
    built, term = last_term("wide + eeg", eeg=eeg, wide=np.eye(4, 2))
    assert (term.kind, term.shape, built.layout.terms[1].kind) == ("matrix", (2, 3), "numeric")
    assert list(built.layout.names[1:6]) == [
        "wide[0]",
        "wide[1]",
        "eeg[0,0]",
        "eeg[0,1]",
        "eeg[0,2]",
    ]
    assert_array_equal(built.rows.design.toarray()[:, term.columns], np.arange(24).reshape(4, 6))
    with pytest.raises(DistregError, match=r"shape \(2, 3\).*shape \(3, 2\)"):
        built.encoder.encode({"wide": np.eye(4, 2), "eeg": eeg.transpose(0, 2, 1)})
