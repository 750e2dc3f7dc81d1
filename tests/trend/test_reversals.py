"""Series that turn, single times that lie far off, and noise that grows with the mean."""

import pickle
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special
from scipy.optimize import isotonic_regression

import distreg
from distreg import DistregError, Poisson, isotonic_trend

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "trend_simulation.py"))
YEARS = np.arange(1990, 2024)
MONTHS = pd.period_range("2012-01", periods=72, freq="M")
REBOUND = np.exp(np.interp(YEARS, [1990, 2012, 2023], np.log([2000, 300, 1100])))
EPIDEMIC = 10 + 1000 * np.exp(-(((YEARS - 2006) / 5) ** 2))


def counts(means, index=YEARS, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(means), index, name="cases")


def auto(y, family=None, **options):
    return isotonic_trend(y, family=family, increasing="auto", **options)


@pytest.mark.parametrize("family", [None, Poisson()])
def test_the_statistic_is_the_likelihood_ratio_found_by_enumeration(family):
    y = counts(np.interp(range(20), [0, 12, 19], [90, 50, 75]), range(20)).to_numpy(float)

    def deviance(cut, rising):
        arms = (y[:cut], rising), (y[cut:], not rising)
        m = np.concatenate([isotonic_regression(a, increasing=up).x for a, up in arms if len(a)])
        return np.sum((y - m) ** 2 if family is None else 2 * special.kl_div(y, m))

    found = np.array([[deviance(cut, rising) for cut in range(21)] for rising in (True, False)])
    test = auto(pd.Series(y), family, scale=2, autocorrelation=0).reversal_test()
    assert test.statistic == pytest.approx((found[:, 0].min() - found.min()) / 2)
    assert 9 <= test.time <= 14


@pytest.mark.parametrize("increasing", ["auto", True, False])
@pytest.mark.parametrize(
    ("means", "moves", "turn"), [(REBOUND, "fell.*rose", 2012), (EPIDEMIC, "rose.*fell", 2006)]
)
def test_a_turn_is_told_first_with_the_means_of_the_data(means, moves, turn, increasing):
    y = counts(means)
    trend = isotonic_trend(y, family=Poisson(), increasing=increasing)
    test, headline = trend.reversal_test(), trend.headline
    assert test.pvalue < 1e-6 and abs(test.time - turn) <= 1
    assert re.search(f"turned in about {test.time}: it {moves}", headline)
    quoted = re.findall(r"([\d,.]+) in (\d{4})\N{EN DASH}(\d{4})", headline)
    assert len(quoted) == 3
    for level, first, last in quoted:
        mean = y.loc[int(first) : int(last)].mean()
        assert float(level.replace(",", "")) == pytest.approx(mean, rel=0.005)
    assert "joinpoint_trend" in str(trend.summary())


def test_the_misfit_is_not_counted_as_noise():
    y = counts(REBOUND)
    found, known = auto(y, Poisson()), auto(y, Poisson(), scale=1, autocorrelation=0)
    widths = [np.ptp(np.log(each.change().loc["ratio"])) for each in (found, known)]
    assert widths[0] < 2 * widths[1]


@pytest.mark.parametrize("n_times", [24, 25, 400, 401, 20_000])
def test_a_turn_is_placed_in_a_series_of_any_length(n_times):
    t = np.linspace(0, 1, n_times)
    trend = auto(pd.Series(np.random.default_rng(0).normal(30 * np.abs(t - 0.7)), t))
    assert trend.reversal_test().pvalue < 0.01
    assert trend.reversal_test().time == pytest.approx(0.7, abs=0.07)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (Poisson(), {"smooth": True}),
        (Poisson(), {"jumps": 2}),
        (Poisson(), {"jumps": "bic"}),
        (distreg.Gamma(), {}),
        (distreg.NegativeBinomial(alpha="estimate"), {}),
        (distreg.Tweedie(var_power=1.5), {}),
        (None, {"relative": False}),
    ],
)
def test_a_turn_beside_other_options_is_drawn_and_saved(family, options, tmp_path):
    t = np.arange(72)
    means = np.interp(t, [0, 48, 71], [900, 300, 600]) * (1 + np.cos(t * np.pi / 6) / 5)
    trend = auto(counts(means, MONTHS), family, season="year", **options)
    assert re.search(r"turned in about \w+ 201[56]: it fell from .* in 2012 ", trend.headline)
    trend.save(tmp_path / "trend")
    for copy in (distreg.load(tmp_path / "trend"), pickle.loads(pickle.dumps(trend))):
        assert (copy.headline, copy.reversal_test()) == (trend.headline, trend.reversal_test())
        lines = {line.get_label(): line for line in copy.plot().axes[0].lines}
        assert (
            lines["fit that turns"].get_ydata()[-1] / lines["fit that turns"].get_ydata().min()
            > 1.6
        )
        plt.close("all")
    trend.report(tmp_path / "trend.html")


@pytest.mark.parametrize("y", [[1.0, 2.0], [3.0, 1.0, 3.0], [5.0] * 12, list(range(12))])
def test_a_series_that_cannot_show_a_turn_has_none(y):
    test = auto(pd.Series(y)).reversal_test()
    assert (test.statistic, test.pvalue, test.time) == (0, 1, None)


@pytest.mark.parametrize("family", [None, Poisson()])
def test_two_neighbouring_spikes_among_zeros_are_no_turn(family):
    trend = auto(pd.Series([0] * 5 + [20, 30] + [0] * 5), family)
    assert min(trend.reversal_test().pvalue, trend.trend_test().pvalue) > 0.05


def test_an_outbreak_among_zero_counts_is_a_turn():
    y = pd.Series([0] * 12 + [3, 20, 90, 150, 70, 15, 2] + [0] * 12)
    assert "turned at about time 15" in auto(y, Poisson()).headline


def test_an_older_file_says_that_it_has_no_such_test():
    loaded = distreg.load(Path(__file__).parents[1] / "fixtures" / "format1b-seasonal.distreg")
    with pytest.raises(DistregError, match="Fit it again"):
        loaded.reversal_test()


def test_a_group_that_turns_is_marked(tmp_path):
    parts = {"back": counts(REBOUND), "down": counts(np.geomspace(900, 300, 34))}
    data = pd.concat(parts, names=["place", "year"]).reset_index()
    groups = isotonic_trend(data, "cases", "year", Poisson(), "auto", by="place")
    assert groups.table.turn.isna().tolist() == [False, True]
    assert "turns" in groups.table.note["back"]
    groups.report(tmp_path / "groups.html")
    page = (tmp_path / "groups.html").read_text("utf-8")
    assert "changed direction in 1 and fell in 1 of 2 groups" in page
    assert page.count("<mark>turned up near 201") == 1


@pytest.mark.parametrize("kind", ["Gaussian, 0.5", "overdispersed, 0.5"])
def test_the_reversal_test_has_size_and_power(kind):
    # A size of 5% exceeds 10% in 100 series once in 100 seeds.
    assert SIMULATION["reversals"](kind, "early step", 40, 100) <= 0.1
    assert SIMULATION["reversals"](kind, "rebound, fall of 16", 40, 30) >= 0.9


@pytest.mark.parametrize("season", [None, "year"])
@pytest.mark.parametrize(("at", "share"), [(71, 0.3), (0, 0.4), (69, 3.0), (30, 0.0)])
def test_one_wild_time_is_named_and_does_not_carry_the_finding(at, share, season):
    y = counts(1000 * (1 + bool(season) * np.cos(np.arange(72) * np.pi / 6) / 4), MONTHS, seed=1)
    y.iloc[at] = round(y.iloc[at] * share)
    trend = auto(y, Poisson(), season=season)
    assert trend.outliers.time.tolist() == [MONTHS[at]]
    assert trend.headline.startswith("There is no clear evidence")
    assert MONTHS[at].strftime("%B %Y") in trend.headline.partition("leaves out")[2]
    assert ("incomplete" in trend.headline) == (at in (0, 71))
    assert len(trend.trend) == 72
    without = auto(y.drop(MONTHS[at]), Poisson(), season=season)
    assert trend.trend_test().pvalue == pytest.approx(without.trend_test().pvalue, rel=0.05)
    assert_allclose(trend.change().loc["ratio"], without.change().loc["ratio"], rtol=0.01)


def test_outliers_can_be_kept_and_are_saved(tmp_path):
    y = counts(np.r_[200, np.linspace(1000, 1300, 70), 300], MONTHS)
    trend, kept = auto(y, Poisson()), auto(y, Poisson(), keep_outliers=True)
    assert (len(trend.outliers), len(kept.outliers)) == (2, 0)
    assert_allclose(trend.change().estimate[:2], [y[1:8].mean(), y[-8:-1].mean()])
    assert_allclose(kept.change().estimate[:2], [y[:7].mean(), y[-7:].mean()])
    assert trend.change(end="2017").estimate["end"] == pytest.approx(y[-12:].mean())
    trend.save(tmp_path / "trend")
    assert_frame_equal(distreg.load(tmp_path / "trend").outliers, trend.outliers)


@pytest.mark.parametrize(
    "means", [np.repeat([0, 50], 20), 9 * np.abs(np.arange(40) - 25), np.exp(np.arange(40) / 4)]
)
def test_a_step_a_kink_and_a_steep_end_are_no_outliers(means):
    assert auto(pd.Series(np.random.default_rng(0).normal(means))).outliers.empty


def test_an_ordinary_end_beside_a_spike_is_no_outlier():
    y = np.r_[np.random.default_rng(0).exponential(0.1, 22), 5, 0]
    assert 23 not in isotonic_trend(pd.Series(y)).outliers.time.tolist()


def test_noise_in_the_rate_is_measured_and_widens_each_level_in_proportion():
    rng, means = np.random.default_rng(0), np.repeat([20_000, 200], 300)
    trend = auto(counts(means * rng.lognormal(-0.045, 0.3, 600), range(600)), Poisson())
    noise = re.search(r"noise of about (\d+)%", " ".join(str(trend.summary()).split()))
    assert 27 <= int(noise[1]) <= 34
    ends = np.log(trend.change()[:2])
    assert_allclose(ends.upper - ends.lower, 2 * 1.96 * 0.31 / np.sqrt(60), rtol=0.2)


def test_a_hundredfold_fall_under_lognormal_noise_is_covered_narrowly():
    covered, width = SIMULATION["lognormal_change"](100, 40, 60)
    assert covered >= 0.87 and width < 2.1


def test_falls_of_nine_tenths_are_found(data_dir):
    cases = pd.read_csv(data_dir / "hepatitis_a.csv").query("weeks_reporting > 0").dropna()
    cases["years"] = cases.population * cases.weeks_reporting / 52
    groups = isotonic_trend(cases, "count", "year", Poisson(), "auto", exposure="years", by="state")
    assert (groups.table.pvalue_adjusted < 0.05).sum() >= 48


@pytest.mark.parametrize("n_times", [6, 20, 60])
@pytest.mark.parametrize("binomial", [False, True])
def test_rows_by_stratum_give_the_trend_of_their_totals(n_times, binomial):
    data = pd.DataFrame({"t": np.repeat(np.arange(n_times), 3), "n": [6e4, 3e4, 1e4] * n_times})
    risk = np.tile([1e-4, 1e-3, 1e-2], n_times) * np.exp(0.4 * data.t / n_times)
    data["y"] = np.random.default_rng(0).poisson(risk * data.n)
    data["rest"] = data.n - data.y

    def fit(rows):
        if binomial:
            return isotonic_trend(rows, "y + rest", "t", distreg.Binomial(), "auto")
        return isotonic_trend(rows, "y", "t", Poisson(), "auto", exposure="n")

    rows, totals = fit(data), fit(data.groupby("t", as_index=False).sum())
    assert_frame_equal(rows.change(), totals.change())
    assert rows.trend_test().pvalue == pytest.approx(totals.trend_test().pvalue)
    assert "standardize=" in str(rows.summary())


def test_a_stratum_that_drops_out_is_warned_of():
    data = pd.DataFrame({"t": np.repeat(np.arange(30), 3), "place": list("abc") * 30})
    data["y"] = np.random.default_rng(0).poisson(np.tile([100, 20, 5], 30))
    data = data.query("place != 'a' or t < 20")
    with pytest.warns(distreg.DistregWarning, match="from 2 to 3 of them"):
        isotonic_trend(data, "y", "t", Poisson(), "auto")
    adjusted = isotonic_trend(data, "y", "t", Poisson(), "auto", covariates="place")
    assert "no clear evidence" in adjusted.headline


def test_a_last_period_that_is_half_reported_after_a_steep_rise_is_named():
    means = np.r_[np.linspace(1.5, 18, 36) ** 2, 300, 140]
    assert auto(counts(means, range(38)), Poisson()).outliers.time.tolist() == [37]


def test_a_band_that_is_too_wide_to_draw_runs_off_the_axes():
    trend = auto(counts(np.r_[np.full(11, 2.0), 4], range(12)), Poisson(), scale=9)
    ax = trend.plot().axes[0]
    drawn = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert ax.get_ylim()[1] == pytest.approx(drawn) and drawn < trend.band().upper.max()
    plt.close("all")


def any_series(rng):
    n = int(rng.choice([3, 6, 12, 25, 60, 150]))
    t = np.linspace(0, 1, n)
    shapes = [0 * t, t, t > rng.random(), np.abs(t - rng.random()), np.sin(9 * t), t**6]
    eta = shapes[rng.integers(len(shapes))] * rng.normal() * rng.choice([0.2, 1, 3])
    eta = eta + rng.choice([0, 0.1, 0.5]) * SIMULATION["autoregression"](
        rng, n, rng.choice([0, 0.6])
    )
    if rng.random() < 0.25:
        eta[rng.choice([0, -1, n // 2])] += rng.normal(0, 2)
    size = rng.choice([0.5, 8, 2000]) * rng.uniform(1, rng.choice([1, 5]), n)
    data = pd.DataFrame({"t": 1900 + np.arange(n), "size": size, "x": rng.normal(size=n)})
    options = {"increasing": ["auto", "auto", True, False][rng.integers(4)]}
    options |= [{}, {}, {"covariates": "x"}, {"jumps": 1}, {"relative": False}][
        rng.integers(5) * (n > 6)
    ]
    match rng.integers(4):
        case 0:
            return data.assign(y=rng.normal(eta + rng.choice([0, 9]), 0.2)), "y", None, options
        case 1:
            return (
                data.assign(y=rng.gamma(9, np.exp(eta))),
                "y",
                distreg.Gamma(distreg.links.Log()),
                options,
            )
        case 2:
            data["y"] = rng.binomial(
                trials := np.ceil(5 * size).astype(int), special.expit(eta - 1)
            )
            return data.assign(no=trials - data.y), "y + no", distreg.Binomial(), options
    return (
        data.assign(y=rng.poisson(size * np.exp(eta))),
        "y",
        Poisson(),
        options | {"exposure": "size"},
    )


def check_headline(seed):
    data, response, family, options = any_series(np.random.default_rng(seed))
    trend = isotonic_trend(data, response, "t", family, **options)
    headline, (_, lower, upper) = trend.headline, trend.change().loc["difference"]
    side = int(lower > 0) - int(upper < 0)
    assert not re.search(r"\b(nan|inf)\b|n/a", headline)
    assert ("turned" in headline) == (trend.reversal_test().pvalue < 0.05)
    assert ("leaves out" in headline) == (not trend.outliers.empty)
    # A move that is told without a sign has limits without one, in order.
    for found in re.findall(r"by ([^ ]+) \(95% interval ([^ ]+) to ([^ )]+)", headline):
        move, low, high = (float(re.sub("[,%]", "", each)) for each in found)
        assert 0 <= low <= move <= high
    if "turned" in headline:
        assert f"about {trend.reversal_test().time}" in headline
    elif "with no interval" in headline:
        assert np.isnan([lower, upper]).all()
    elif re.search("no (clear )?evidence", headline):
        assert side == 0 and not trend.trend_test().pvalue < 0.05
    elif moved := re.search(" (rose|fell) from| ended (higher|lower) than it began,", headline):
        assert side == (1 if {*moved.groups()} & {"rose", "higher"} else -1)
    else:
        assert side != (1 if "of a rise" in headline else -1)
    return headline


@pytest.mark.filterwarnings("ignore::distreg.DistregWarning")
@pytest.mark.parametrize("first", range(0, 240, 60))
def test_no_headline_disagrees_with_its_own_numbers(first):
    for seed in range(first, first + 60):
        check_headline(seed)
