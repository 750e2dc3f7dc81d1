"""BIC charges for the places of changes."""

import numpy as np
import pytest

import distreg
from distreg import Fused, Isotonic, glm


@pytest.mark.parametrize(
    ("constraint", "setting"), [(Fused(1, on="t"), "k"), (Isotonic("t", jumps=1), "jumps")]
)
@pytest.mark.parametrize("means", [[0, 2], [0, 2, 4, 6]])
def test_bic_finds_the_clear_changes(constraint, setting, means):
    found = []
    for seed in range(5):
        y = np.repeat(means, 200 // len(means)) + np.random.default_rng(seed).normal(size=200)
        results = glm("y ~ steps(t)", {"y": y, "t": np.arange(200)}, constraints=constraint).fit()
        best = results.path(**{setting: range(7)}).best("bic")
        found.append(np.count_nonzero(np.diff(best.fittedvalues)))
    assert np.median(found) == len(means) - 1 == min(found)


def test_each_change_costs_the_log_of_the_levels_in_a_path_and_a_saved_fit(tmp_path):
    g = np.arange(80) % 4
    data = {"g": g, "y": g**2 + np.random.default_rng(0).normal(0, 0.2, 80)}
    path = glm("y ~ C(g)", data, constraints=Fused(1, on="g")).fit().path(k=range(4))
    for k, each in enumerate(path):
        right = -2 * each.llf + (k + 1) * np.log(80) + k * np.log(4)
        each.save(tmp_path / "fit")
        found = each.bic, path.table.bic[k], distreg.load(tmp_path / "fit").bic
        assert found == pytest.approx((right,) * 3)
