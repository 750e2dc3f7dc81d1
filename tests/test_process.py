"""distreg leaves alone what all threads share: the warning filters and matplotlib's settings."""

import base64
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import distreg as d
from distreg.errors import collected_warnings, warn

SHARED = re.compile(
    r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings|showwarning|rc_context|rcdefaults"
    r"|style\.(context|use)|rcParams(\.update|\[.*\] *=[^=])|(set_option|option_context|seterr)\()"
)


def test_no_source_changes_shared_settings():
    for path in Path(d.__file__).parent.rglob("*.py"):
        text = path.read_text("utf-8")
        assert not SHARED.search(text), path
        assert path.name == "errors.py" or "warnings.warn" not in text, path


def test_a_thread_collects_only_its_own_warnings():
    with (
        pytest.warns(d.DistregWarning, match="theirs") as shown,
        collected_warnings() as caught,
        ThreadPoolExecutor(1) as pool,
    ):
        warn("mine")
        pool.submit(warn, "theirs").result()
    assert caught == [("mine", d.DistregWarning)]
    assert len(shown) == 1
    with pytest.warns(d.DistregWarning, match="later"):
        warn("later")


def series():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.tile(np.linspace(20, 40, 30), 2))
    return pd.DataFrame({"t": np.arange(60) % 30, "g": np.arange(60) // 30, "病例": counts})


def test_the_filters_are_the_users_while_groups_are_fitted(monkeypatch):
    from distreg.trend.request import Request

    seen, fit = [], Request.fit

    def watched(*args, **kwargs):
        seen.append(warnings.filters)
        return fit(*args, **kwargs)

    monkeypatch.setattr(Request, "fit", watched)
    d.isotonic_trend(series(), "病例", "t", by="g")
    assert len(seen) == 2 and all(each is warnings.filters for each in seen)


def test_a_page_changes_no_setting_and_suits_any_style(tmp_path, monkeypatch):
    results = d.isotonic_trend(series()[:30], "病例", "t")

    def figures():
        with monkeypatch.context() as patch:
            patch.setattr(mpl.RcParams, "__setitem__", lambda *_: pytest.fail("a setting changed"))
            results.report(tmp_path / "page.html")
        found = re.findall(r'base64,([^"]*)', (tmp_path / "page.html").read_text("utf-8"))
        return [base64.b64decode(each).decode() for each in found]

    plain = figures()
    assert plain == figures()
    assert "病例</text>" in plain[0]
    style = {"text.usetex": True, "text.color": "#123456", "axes.facecolor": "#123456"}
    with mpl.rc_context(style | {"xtick.color": "#123456", "figure.facecolor": "#123456"}):
        styled = figures()
    assert "病例</text>" in styled[0] and "#123456" not in "".join(styled)


@pytest.mark.parametrize("options", [{}, {"alpha": 1.0}, {"alpha": "estimate"}])
def test_statsmodels_does_not_warn_of_an_alpha_that_is_not_set(options):
    assert d.NegativeBinomial(**options).alpha == options.get("alpha", 1)


def test_influence_does_not_warn_of_a_link_outside_the_domain():
    results = d.glm("病例 ~ t", series(), d.Gamma(d.links.Identity())).fit()
    assert results.get_influence(observed=False).hat_matrix_diag.sum() == pytest.approx(2)
