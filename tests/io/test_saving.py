import json
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import saved_models
import statsmodels.api as sm
from family_table import FAMILIES, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import distreg as d
from distreg import links
from distreg.inference import clr

NUMBERS = (
    *("params", "bse", "pvalues", "projected_params", "distances", "objective_history", "v"),
    *("llf", "deviance", "null_deviance", "scale", "aic", "bic", "df_resid", "df_model", "nobs"),
)


def table(n_rows=120, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "x": rng.uniform(0, 1, n_rows) if seed == 0 else rng.uniform(0.1, 0.9, n_rows),
        "g": rng.choice(["a", "b", "ü"], n_rows),
        "t": pd.Timestamp("2024-01-01", tz="Europe/Paris")
        + pd.to_timedelta(rng.integers(5, size=n_rows), "D"),
        "image": rng.normal(size=(n_rows, 2, 3)),
        "years": rng.uniform(1, 2, n_rows),
        "y": rng.poisson(3, n_rows),
    }


@pytest.fixture(scope="module")
def results():
    floor = d.Projection(lambda x: np.maximum(x, -0.02), on="image", convex=True)
    constraints = [d.Isotonic("t"), "g[T.b] >= 0", floor]
    formula = "y ~ g + bs(x, df=4) + steps(t) + image"
    return d.glm(formula, table(), d.Poisson(), constraints, exposure="years").fit(
        [np.inf, 5, np.inf]
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.distreg"


def reloaded(results, path, **options):
    results.save(path)
    loaded = d.load(path, **options)
    assert str(loaded.summary()) == str(results.summary())
    assert repr(loaded) == repr(results)
    assert loaded.constraint_table.equals(results.constraint_table)
    for name in NUMBERS:
        assert_allclose(getattr(loaded, name), getattr(results, name), rtol=1e-12, err_msg=name)
    return loaded


def test_another_process_predicts_the_same(results, path, tmp_path):
    new = table(30, seed=1)
    reloaded(results, path)
    (tmp_path / "new").write_bytes(pickle.dumps(new))
    script = (
        "import sys, pickle, distreg;"
        "print(distreg.load(sys.argv[1]).predict(pickle.load(open(sys.argv[2], 'rb'))).tolist())"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path, tmp_path / "new"])
    assert json.loads(output) == results.predict(new).tolist()


def test_what_works_without_rows(results, path):
    loaded, new = reloaded(results, path), table(30, seed=1)
    assert loaded.matrix("image").equals(results.matrix("image"))
    assert loaded.cov_params().equals(results.cov_params())
    assert loaded.summary_frame().equals(results.summary_frame())
    assert (
        loaded.get_prediction(new)
        .summary_frame()
        .equals(results.get_prediction(new).summary_frame())
    )
    assert loaded.support == results.support
    assert repr(loaded.model) == repr(results.model)
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(results.summary())
    reloaded(loaded, path)


def test_what_needs_rows_says_so(results, path):
    loaded = reloaded(results, path)
    for use in (
        lambda: loaded.fittedvalues,
        loaded.predict,
        loaded.path,
        loaded.model.fit,
        lambda: loaded.bootstrap(5),
        lambda: d.glm("y ~ x + g", table(), constraints=loaded.model.constraints[1]),
    ):
        with pytest.raises(d.DistregError, match="no training rows"):
            use()


OTHER_FAMILIES = {
    "quasi power": d.Quasi(1.5, links.Sqrt()),
    "quasi constant": d.Quasi(),
    "quasi own": d.Quasi(lambda mean: 1 + mean),
    "quasi negative binomial": d.Quasi(sm.families.varfuncs.NegativeBinomial(0.3)),
}


@pytest.mark.parametrize("name", [*FAMILIES, *OTHER_FAMILIES])
def test_every_family(name, path):
    family = (FAMILIES | OTHER_FAMILIES)[name]
    y, design, _ = simulate(family, np.random.default_rng(0), 150)
    results = d.GLM(y, design, family, "x2 >= 0").fit(cov_type="HC0")
    loaded = reloaded(results, path, context={"link": family.link} if "CDF" in name else None)
    assert_array_equal(loaded.predict(design), results.predict(design))


def test_multinomial(path):
    results = d.glm("g ~ x + years", table(), d.Multinomial(), "x >= 0").fit()
    assert reloaded(results, path).predict(table()).equals(results.predict(table()))


def test_warnings_are_kept_in_the_summary(path):
    with pytest.warns(d.IdentificationWarning):
        results = d.glm("y ~ x + I(2 * x)", table(), d.Poisson()).fit()
    assert "Not identified" in str(reloaded(results, path).summary())


def test_own_functions_and_links_are_asked_for(path):
    def double(values):
        return 2 * values

    family = d.Binomial(links.CDFLink(stats.t(3)))
    results = d.glm("I(y > 2) ~ double(x)", table(), family).fit()
    results.save(path)
    for context, lacking in (({}, "double"), ({"double": double}, "link")):
        with pytest.raises(d.DistregError, match=f"context={{'{lacking}'"):
            d.load(path, context=context)
    loaded = d.load(path, context={"double": double, "link": family.link})
    assert loaded.predict(table()).equals(results.predict(table()))


def test_the_file_holds_no_rows_and_no_pickle(path):
    sizes = []
    for n_rows in (200, 20_000):
        data = table(n_rows)
        d.glm("y ~ g + bs(x, df=4)", data, d.Poisson()).fit(
            cov_type="cluster", cov_kwds={"groups": np.arange(n_rows) // 2}
        ).save(path)
        sizes.append(path.stat().st_size)
    assert sizes[1] < sizes[0] + 100
    with zipfile.ZipFile(path) as archive:
        for name in set(archive.namelist()) - {"distreg.json"}:
            with archive.open(name) as member:
                assert np.load(member, allow_pickle=False).size < 100


def test_a_wide_fit(path):
    rng = np.random.default_rng(0)
    reloaded(d.GLM(rng.normal(size=20), rng.normal(size=(20, 400))).fit(ridge=1.0), path)


def test_truncated_or_altered_files(results, path):
    results.save(path)
    whole = path.read_bytes()
    for length in (10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(d.DistregError, match="truncated or damaged"):
            d.load(path)
    at = whole.index(results.params.to_numpy().tobytes())
    path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    with pytest.raises(d.DistregError, match="truncated or damaged"):
        d.load(path)


def test_foreign_and_newer_files(path):
    for content in (b"", b"x,y\n1,2\n", pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(d.DistregError, match="not a saved distreg model"):
            d.load(path)
    for name, document, message in (
        ("sheet.xml", "", "not a saved distreg model"),
        ("distreg.json", '{"format": 2}', "Upgrade distreg"),
        ("distreg.json", '{"format": 1, "content": {}}', "damaged"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, document)
        with pytest.raises(d.DistregError, match=message):
            d.load(path)


def test_a_failed_save_keeps_the_old_file(results, path, monkeypatch):
    path.write_bytes(b"earlier")

    def fail(*args, **kwargs):
        raise OSError("disk full")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        results.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"earlier"]
    with pytest.raises(d.DistregError, match="folder that exists"):
        results.save(path.parent / "absent" / "model")


FIXTURES = Path(__file__).parents[1] / "fixtures"
FIXTURE_ROWS = {
    "x": [0.2, 0.5, 0.8],
    "g": ["a", "b", "ü"],
    "t": pd.to_datetime(["2023-12-25", "2024-01-03", "2024-03-01"]).tz_localize("Europe/Paris"),
    "image": np.arange(18.0).reshape(3, 2, 3) / 10,
    "years": [1.0, 1.5, 2.0],
}


@pytest.mark.parametrize("name", ["glm", "multinomial", "trend"])
def test_files_of_format_1_still_open(name):
    """These files are never rewritten; the JSON holds what the fits gave before they were saved."""
    loaded = d.load(FIXTURES / f"format1-{name}.distreg")
    expected = json.loads((FIXTURES / "format1.json").read_text())[name]
    assert_allclose(loaded.predict(FIXTURE_ROWS), expected.pop("predict"), rtol=1e-12)
    assert loaded.constraint_table.constraint.tolist() == expected.pop("constraints")
    for number, value in expected.items():
        assert_allclose(getattr(loaded, number), np.array(value, dtype=float), rtol=1e-12)
    assert f"{loaded.deviance:.4f}" in str(loaded.summary())


@pytest.mark.parametrize("name", saved_models.MODELS)
def test_files_of_the_second_release_still_open(name, tmp_path, monkeypatch):
    # That release's intervals were not cut by the likelihood ratio.
    monkeypatch.setattr(clr, "_LEAST_MEAN", 40.0)
    expected = json.loads((FIXTURES / "format1b.json").read_text())[name]
    loaded = d.load(FIXTURES / f"format1b-{name}.distreg")
    loaded.save(tmp_path / "again")
    for results in (loaded, d.load(tmp_path / "again")):
        numbers, texts = saved_models.readings(results)
        for key, text in texts.items():
            if isinstance(results, d.TrendResults):
                # A trend now says what it is adjusted for, and has more to list.
                remaining = iter(re.findall(r"\d[\d.,]*\d", text))
                assert all(
                    x in remaining for x in re.findall(r"\d[\d.,]*\d", expected["texts"][key])
                )
            else:
                assert text == expected["texts"][key]
        for key, values in numbers.items():
            assert_allclose(values, expected["numbers"][key], rtol=1e-9, atol=1e-12, err_msg=key)


@pytest.mark.parametrize("name", saved_models.MODELS)
def test_new_fits_give_the_numbers_of_the_second_release(name):
    expected = json.loads((FIXTURES / "format1b.json").read_text())[name]["numbers"]
    # REML stops once a step gains less than 0.001 in log-likelihood.
    smooth = name in ("by", "surface", "smooth-trend")
    tolerance = 5e-3 if smooth else 1e-6
    for key, values in saved_models.readings(saved_models.MODELS[name]())[0].items():
        if smooth and key not in ("params", "statistics"):
            continue  # the bands of smooths have changed since
        if key == "change":
            # Its levels are now averaged over the covariates, which leaves their ratio alone.
            values = np.vstack([values[:3] * expected[key][0][0] / values[0, 0], values[3]])
        assert_allclose(values, expected[key], rtol=tolerance, atol=tolerance, err_msg=key)
