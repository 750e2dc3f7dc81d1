"""Every kind of model survives saving, and a damaged file is refused at once."""

import importlib
import io
import json
import os
import subprocess
import sys
import zipfile
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import distreg as d


def series(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": pd.date_range("2010", periods=size), "x": rng.normal(size=size)})
    return data.assign(g=np.arange(size) % 3, y=rng.poisson(np.linspace(2, 9, size)))


def levels(size, constraint, **options):
    data = series(3 * size).assign(level=np.arange(3 * size) // 3)
    return d.glm("y ~ x + C(level)", data, None, constraint).fit(**options), data


def columns(n_rows, size, constraint, **options):
    X = np.random.default_rng(0).normal(size=(n_rows, size))
    return d.GLM(X[:, :3].sum(axis=1) + np.cos(range(n_rows)), X, None, constraint).fit(
        **options
    ), X


def formula(text, size, *arguments, **options):
    data = series(size)
    return d.glm(text, data, *arguments).fit(**options), data


def trend(size, **options):
    data = series(size)
    return d.isotonic_trend(data, "y", "t", d.Poisson(), **options), data


# Pairs of sizes lie on either side of a switch: in naming, storage, route or covariance.
MODELS = {
    **{f"trend {n}": lambda n=n: trend(n, covariates="x") for n in (1001, 1002)},
    **{f"jumps {n}": lambda n=n: trend(n, jumps=2) for n in (1001, 1002, 20_000)},
    **{
        f"steps {n}": lambda n=n: formula("y ~ steps(t)", n, None, d.Isotonic())
        for n in (1001, 1002)
    },
    **{f"order {n}": lambda n=n: levels(n, d.Isotonic("level")) for n in (30, 31, 1499, 1501)},
    **{f"fused {n}": lambda n=n: levels(n, d.Fused(2, "level")) for n in (8, 40)},
    **{f"wide {p}": lambda p=p: columns(40, p, d.NonNegative(), ridge=0.1) for p in (300, 301)},
    **{f"sparse {p}": lambda p=p: columns(60, p, d.Sparse(3)) for p in (100, 101, 4001)},
    **{
        f"rows {n}": lambda n=n: formula("y ~ x * C(g)", n, d.Poisson(), cov_type="HC1")
        for n in (50, 17_000)
    },
    "soft": lambda: columns(40, 5, d.Ball(0.5), v=2),
    "rank": lambda: columns(60, 12, d.Rank(1, shape=(3, 4))),
    "divergence": lambda: columns(40, 5, d.Simplex(divergence="kl"), v=2),
    "classes": lambda: formula("g ~ bs(x, df=4)", 90, d.Multinomial()),
    "quasi": lambda: formula("y ~ x", 90, d.Quasi(lambda mean: 1 + mean)),
    "hashed": lambda: formula("y ~ hashed(g, 9)", 90, ridge=0.1),
    "clusters": lambda: formula("y ~ x", 90, cov_type="cluster", cov_kwds={"groups": "g"}),
}


@pytest.mark.filterwarnings("ignore::distreg.IdentificationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_round_trip(name, tmp_path):
    results, data = MODELS[name]()
    results.save(tmp_path / "first")
    d.load(tmp_path / "first").save(tmp_path / "second")
    loaded = d.load(tmp_path / "second")
    assert loaded.params.equals(results.params)
    assert loaded.predict(data).equals(results.predict(data))
    assert_allclose(loaded.bse, results.bse, rtol=1e-10)
    assert loaded.summary().tables[1].as_text() == results.summary().tables[1].as_text()


@pytest.mark.parametrize(
    "zone",
    [
        "Europe/Paris",
        "dateutil/Europe/Paris",
        tz.tzutc(),
        tz.tzoffset(None, 3600),
        timezone(timedelta(hours=-3.5)),
    ],
)
def test_zones(zone, tmp_path):
    data = series(200).assign(t=days_in(zone))
    results = d.isotonic_trend(data, "y", "t")
    results.save(tmp_path / "m")
    assert list(map(str, d.load(tmp_path / "m").trend.index)) == list(map(str, data.t))
    assert b"zoneinfo" not in zipfile.ZipFile(tmp_path / "m").read("distreg.json")


def days_in(zone):
    try:
        return pd.date_range("2021", periods=200, tz=zone)
    except AttributeError:
        pytest.skip("this pandas cannot read the zones of this dateutil")


def test_a_zone_without_a_name_is_refused_with_a_remedy_that_works(tmp_path):
    with open(tz.gettz("Europe/Paris")._filename, "rb") as file:
        (tmp_path / "rules").write_bytes(file.read())
    data = series(200).assign(t=days_in(tz.tzfile(str(tmp_path / "rules"))))
    with pytest.raises(d.DistregError, match="tz_convert"):
        d.isotonic_trend(data, "y", "t").save(tmp_path / "m")
    d.isotonic_trend(data.assign(t=data.t.dt.tz_convert("Europe/Paris")), "y", "t").save(
        tmp_path / "m"
    )


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(x * c.mean())", np.ma.masked_array([1.0, 2.0, 99.0], [0, 0, 1])),
        ("I(x * c.cat.codes.iloc[0])", pd.Series(pd.Categorical(["a"], ["b", "a"]))),
        ("I(x * c[0])", np.array([2, "two"], dtype=object)),
    ],
)
def test_variables_keep_their_meaning(term, value, tmp_path):
    data = series(30)
    results = d.glm(f"y ~ {term}", data, context={"c": value}).fit()
    results.save(tmp_path / "m")
    assert d.load(tmp_path / "m").predict(data).equals(results.predict(data))


@pytest.mark.parametrize("kind", [pd.Series, np.array, list])
def test_rows_in_a_variable_are_not_saved_in_silence(kind, tmp_path):
    data = series(40)
    context = {"everyone": kind(data.x), "np": np}
    results = d.glm("y ~ I(x - np.mean(everyone))", data[:30], context=context).fit()
    with pytest.warns(d.DistregWarning, match="all 40 values of everyone"):
        results.save(tmp_path / "m")


def test_a_submodule_is_imported_again_or_given_back(tmp_path, monkeypatch):
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit" / "__init__.py").touch()
    (tmp_path / "kit" / "powers.py").write_text("def cube(x):\n    return x**3\n")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("kit.powers")
    data, context = series(30), {"kit": sys.modules["kit"]}
    results = d.glm("y ~ kit.powers.cube(x)", data, context=context).fit()
    results.save(tmp_path / "m")

    def loaded(**options):
        for name in ("kit", "kit.powers"):
            sys.modules.pop(name, None)
        return d.load(tmp_path / "m", **options).predict(data)

    assert loaded().equals(results.predict(data))
    monkeypatch.undo()
    with pytest.raises(d.DistregError, match=r"module 'kit'.*context="):
        loaded()
    assert loaded(context=context).equals(results.predict(data))


def rewritten(source, target, change, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


def test_a_file_from_before_exp10_was_mended_keeps_its_predictions(tmp_path):
    data = series(30)
    results = d.glm("y ~ exp10(x)", data).fit()
    results.save(tmp_path / "m")

    def without_kinds(name, content):
        if name == "distreg.json":
            del (document := json.loads(content))["content"]["fit"]["encoder"]["kinds"]
            del document["sha256"]
            return json.dumps(document)
        return content

    d.load(rewritten(tmp_path / "m", tmp_path / "old", without_kinds)).save(tmp_path / "again")
    then = importlib.import_module("formulaic.transforms").TRANSFORMS["exp10"](data.x)
    assert_allclose(
        d.load(tmp_path / "again").predict(data), np.polyval(results.params[::-1], then)
    )


@pytest.fixture
def saved(tmp_path):
    trend(40, covariates="bs(x, df=4)")[0].save(tmp_path / "whole")
    return tmp_path / "whole"


def shortened(content):
    array, file = np.load(io.BytesIO(content)), io.BytesIO()
    np.save(file, array[:-1] if len(array) else np.ones(1))
    return file.getvalue()


@pytest.mark.parametrize("damage", [shortened, lambda content: content[:-1]])
def test_any_shortened_array(saved, damage):
    for victim in zipfile.ZipFile(saved).namelist()[1:]:
        bad = rewritten(
            saved,
            saved.with_name("bad"),
            lambda name, content, victim=victim: damage(content) if name == victim else content,
        )
        with pytest.raises(d.DistregError, match="damaged"):
            d.load(bad)


def edited(source, target, old, new):
    def change(name, content):
        if name != "distreg.json":
            return content
        before, found, after = content.decode().rpartition(old)
        assert found
        return before + new + after

    return rewritten(source, target, change)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"Poisson"', '"Gamma"'),
        ('"n_obs": 40.0', '"n_obs": 41.0'),
        ('"format": 1', '"format": 0'),
        ('"sha256": "', '"sha256": "0'),
        ('"sha256"', '"other"'),
    ],
)
def test_an_edited_file_is_refused(saved, old, new):
    with pytest.raises(d.DistregError, match="edited"):
        d.load(edited(saved, saved.with_name("bad"), old, new))


def test_an_array_with_other_numbers_is_refused(saved):
    numbers = d.load(saved).params.to_numpy()
    bad = rewritten(
        saved,
        saved.with_name("bad"),
        lambda _, content: content.replace(numbers.tobytes(), (2 * numbers).tobytes()),
    )
    with pytest.raises(d.DistregError, match="edited"):
        d.load(bad)


FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_file_that_was_only_packed_again_opens(saved):
    def indented(name, content):
        return json.dumps(json.loads(content), indent=2) if name == "distreg.json" else content

    for source in (saved, FIXTURES / "format1b-by.distreg"):
        again = rewritten(source, saved.with_name("again"), indented)
        assert d.load(again).params.equals(d.load(source).params)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("factor", '"n_obs": 1000.0', '"n_obs": -1'),
        ("factor", '"df_resid": 749.0', '"df_resid": "many"'),
        ("factor", '"start": 1, "stop": 2', '"start": 0, "stop": 2'),
        ("factor", '"kind": "factor"', '"kind": "other"'),
        ("factor", '"C(firm)[T.7]"', "null"),
        ("factor", '"reference": 0', '"reference": 250'),
        ("factor", '"labels": ["x >= 0"]', '"labels": []'),
        ("by", '["a", "b", "c"]', '["b", "a", "c"]'),
        ("surface", '"size": 4', '"size": 5'),
        ("seasonal", '"n_times", ', '"n_time", '),
    ],
)
def test_an_edited_file_without_a_checksum_is_refused_where_it_can_be_told(
    name, old, new, tmp_path
):
    with pytest.raises(d.DistregError, match="edited"):
        d.load(edited(FIXTURES / f"format1b-{name}.distreg", tmp_path / "bad", old, new))


def huge_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_oversized_files_are_refused_under_a_cap_on_memory(saved):
    def nested(depth):
        return lambda content: content.replace(
            b'"extras": ', b'"extras": ' + b"[" * depth + b"]" * depth + b', "x": '
        )

    changes = [
        ("0.npy", lambda _: huge_header((10**15,))),
        ("0.npy", lambda _: huge_header((10**8,))),
        ("0.npy", lambda _: huge_header((2 * 10**7,)) + bytes(16 * 10**7)),
        ("distreg.json", lambda content: content + b" " * 10**8),
        ("distreg.json", nested(900)),
        ("distreg.json", nested(10**5)),
        ("distreg.json", lambda content: content.replace(b'"stop": 44', b'"stop": 4400000000')),
        ("distreg.json", lambda content: content.replace(b'"$array": 1,', b'"$array": 0,')),
    ]
    paths = [
        rewritten(
            saved,
            saved.with_name(f"bad{at}"),
            lambda name, content, pair=pair: pair[1](content) if name == pair[0] else content,
        )
        for at, pair in enumerate(changes)
    ]
    paths.append(
        rewritten(saved, saved.with_name("bzip"), lambda _, content: content, zipfile.ZIP_BZIP2)
    )
    script = """
import resource, sys, distreg
distreg.load(sys.argv[1])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 50_000_000,) * 2)
for path in sys.argv[2:]:
    try:
        distreg.load(path)
    except distreg.DistregError as error:
        print("memory" if "memory" in str(error) else "refused")
"""
    done = subprocess.run(
        [sys.executable, "-c", script, saved, *paths], capture_output=True, text=True
    )
    assert done.stdout.split() == ["refused"] * len(paths), done.stderr


def test_a_model_whose_names_compress_very_well_opens(tmp_path):
    data = {"g": [f"{'a' * 500_000}{at}" for at in range(6)] * 2, "y": range(12)}
    d.glm("y ~ g", data).fit().save(tmp_path / "m")
    assert len(d.load(tmp_path / "m").params) == 6


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_special_file_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for write in (trend(20)[0].save, trend(20)[0].report):
        with pytest.raises(d.DistregError, match="a pipe or a device"):
            write(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
