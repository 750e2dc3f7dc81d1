"""What a user of statsmodels types works, with statsmodels' numbers."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import distreg as d

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=150), "z": RNG.normal(size=150), "g": list("abc") * 50})
DATA = DATA.assign(t=RNG.uniform(1, 2, 150), n=RNG.poisson(np.exp(1 + DATA.x / 3 - DATA.z / 5)))
DATA = DATA.assign(w=RNG.gamma(4, np.exp(DATA.x / 4)), m=RNG.poisson(3, 150) + 1).set_axis(
    range(7, 157)
)
MODELS = {
    "gaussian": ("w", d.Gaussian(), {"var_weights": DATA.t}),
    "poisson": ("n", d.Poisson(), {"exposure": DATA.t}),
    "gamma": ("w", d.Gamma(d.links.Log()), {}),
    "binomial": ("n + m", d.Binomial(), {}),
    "probit": ("I(1 * (n > 2))", d.Binomial(d.links.Probit()), {}),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", MODELS)
def test_numbers(name):
    response, family, extras = MODELS[name]
    formula = f"{response} ~ g + x + z"
    ours = d.GLM.from_formula(formula, DATA, family=family, **extras).fit(disp=0)
    theirs = smf.glm(formula, DATA, family=family, **extras).fit(tol=1e-14)
    # For binomial counts, statsmodels multiplies this one by the square of the trials.
    assert_allclose(ours.resid_working, theirs.resid_working / theirs.model.n_trials**2, atol=1e-6)
    for number in ("mu", "llnull"):
        assert_allclose(getattr(ours, number), getattr(theirs, number), rtol=1e-6, atol=1e-8)
    assert_allclose(ours.resid, theirs.resid_response, atol=1e-6)
    assert_allclose(ours.model.exog, theirs.model.exog)
    assert_allclose(ours.model.endog, theirs.model.endog)
    for kind in ("cs", "mcf"):
        assert ours.pseudo_rsquared(kind) == pytest.approx(theirs.pseudo_rsquared(kind), rel=1e-6)
    assert ours.f_test("x = z, x = 0").pvalue == pytest.approx(
        theirs.f_test("x = z, x = 0").pvalue, rel=1e-5
    )
    terms = {"combine_terms": ["g"], "skip_single": name == "gamma", "scalar": True}
    terms = terms if name == "gamma" else {"scalar": True}
    tables = [each.wald_test_terms(**terms).table.astype(float) for each in (ours, theirs)]
    assert_allclose(tables[0], tables[1][~tables[1].index.duplicated()], rtol=1e-5, atol=1e-30)
    frames = [each.get_influence().summary_frame() for each in (ours, theirs)]
    frames[1]["dffits_internal"] /= extras.get("exposure", 1)
    pd.testing.assert_frame_equal(*frames, rtol=1e-6, atol=1e-8)
    pd.testing.assert_frame_equal(ours.summary2().tables[1], theirs.summary2().tables[1], rtol=1e-6)


def test_influence_under_a_bound_is_that_of_the_smaller_model():
    ours = d.glm("n ~ x + z", DATA, d.Poisson(), "z >= 0").fit().get_influence().summary_frame()
    theirs = (
        smf.glm("n ~ x", DATA, family=d.Poisson()).fit(tol=1e-13).get_influence().summary_frame()
    )
    assert ours.pop("dfb_z").isna().all()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-9)


def test_a_term_that_is_held_has_no_wald_test():
    with pytest.warns(d.DistregWarning, match="test of z is NaN"):
        table = d.glm("n ~ x + z", DATA, d.Poisson(), "z >= 0").fit().wald_test_terms().table
    assert table.pvalue.isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f,
        lambda f: f.to_dict("list"),
        pl.from_pandas,
        lambda f: pa.Table.from_pandas(f, preserve_index=False),
    ],
)
def test_subset(convert):
    mask = (DATA.x > 0).to_numpy()
    expected = d.glm("n ~ g + z", DATA[mask], d.Poisson(), exposure="t").fit()
    for exposure in ("t", DATA.t.to_numpy()):
        results = d.glm(
            "n ~ g + z", convert(DATA), d.Poisson(), exposure=exposure, subset=mask
        ).fit()
        assert results.params.equals(expected.params)


def test_subset_by_labels():
    assert list(d.glm("n ~ x", DATA, subset=[9, 8, 20]).fit().fittedvalues.index) == [9, 8, 20]
    with pytest.raises(d.DistregError, match="labels"):
        d.glm("n ~ x", DATA, subset=[0, 8])


def test_subset_reaches_variables_and_clusters():
    mask, options = DATA.x > 0, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.m}}
    ours = d.glm("n ~ other", DATA, subset=mask, context={"other": DATA.z.to_numpy()}).fit(
        **options
    )
    expected = d.glm("n ~ z", DATA[mask]).fit(cov_type="cluster", cov_kwds={"groups": "m"})
    assert_allclose(ours.bse, expected.bse)
    with pytest.raises(d.DistregError, match="True and False"):
        d.glm("n ~ z", DATA, subset=1 * mask)


def test_names_and_aliases():
    results = d.glm("n ~ x", DATA).fit()
    assert results.predict(exog=DATA).equals(results.predict(DATA))
    assert_allclose(results.get_prediction(exog=DATA).predicted, results.mu)
    for summary in (results.summary, results.summary2):
        page = summary(xname=["<base>", "dose"], yname="cases").as_html()
        assert all(word in page for word in ("&lt;base&gt;", "dose", "cases"))
    with pytest.raises(d.DistregError, match="must list 2"):
        results.summary(xname=["x"])


@pytest.mark.parametrize(
    ("name", "advice"), [("fit_constrained", "constraints="), ("fit_regularized", "ridge=")]
)
def test_a_name_that_is_left_out_says_what_to_use(name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(d.glm("n ~ x", DATA), name)()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("extras", [{}, {"exposure": "t"}])
def test_marginaleffects(extras):
    package = pytest.importorskip("marginaleffects")
    results = d.glm("n ~ x + I(x**2) + z + g", DATA, d.Poisson(), "z <= 0", **extras).fit()
    assert_allclose(package.predictions(results)["estimate"], results.fittedvalues)
    slopes = [package.avg_slopes(results, variables=name) for name in "xz"]
    theirs = {key: [each[key][0] for each in slopes] for key in ("estimate", "std_error")}
    ours = results.get_margeff()
    assert_allclose(theirs["estimate"], ours.margeff[:2], rtol=1e-5)
    assert_allclose(theirs["std_error"], ours.margeff_se[:2], rtol=1e-3)
    assert_allclose(
        package.avg_comparisons(results, variables="g")["estimate"], ours.margeff[2:], rtol=1e-6
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_summary_compiles(tmp_path):
    frame = DATA.rename(columns={"z": "50% & $a_b$ {#} ~^"})
    results = d.glm("n ~ g + x + `50% & $a_b$ {#} ~^`", frame, d.Poisson(), d.NonNegative()).fit()
    body = "\n\n".join(
        each.as_latex()
        for each in (results.summary(), results.summary2(), results.get_margeff().summary())
    )
    page = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "page.tex").write_text(page)
    subprocess.run(
        ["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    assert (tmp_path / "page.pdf").stat().st_size
