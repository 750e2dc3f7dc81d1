"""Partitions on a cluster of worker processes give the in-memory design."""

import itertools
import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import distreg
from distreg.design import partitions, scratch
from distreg.design.build import from_arrays, from_formula
from distreg.design.formulas.distributed_column import DistributedColumn
from distreg.errors import DistregError

CUTS = [0, 700, 700, 1500, 1520, 2400]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    # Even with no dashboard the scheduler opens port 8787, and warns if another cluster has it.
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    cluster = LocalCluster(host="127.0.0.1", processes=True, **options)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), CUTS[-1]
    data = pd.DataFrame(
        {
            "x": np.sort(rng.normal(size=n)),
            "z": rng.integers(0, 30, n),
            "g": rng.choice(list("bcd"), n),
            "day": rng.choice(["01/02/2020", "01/03/2020"], n),
            "pop": rng.uniform(1, 3, n),
            "w": rng.integers(0, 3, n),
        }
    )
    data["y"] = rng.poisson(data["pop"] * np.exp(0.3 * data["x"]))
    data.loc[2000:2040, ["g", "day"]] = ["a", "13/02/2020"]  # in the last partition only
    data.loc[1500:1519, "g"] = None  # a partition with no complete row
    data.loc[::97, "x"] = np.nan
    return data


@pytest.fixture
def frame(client, data, tmp_path):
    for k, (start, stop) in enumerate(itertools.pairwise(CUTS)):
        data.iloc[start:stop].to_parquet(tmp_path / f"part.{k}.parquet", index=True)
    with client.as_current():
        yield dd.concat([dd.read_parquet(path) for path in sorted(tmp_path.iterdir())])


def gram(sample):
    return sample.design.gram(sample.weights * np.exp(sample.offset) + sample.response)


def dense(sample):
    return pd.DataFrame(sample.design.toarray(), sample.index).assign(offset=sample.offset)


@pytest.mark.parametrize(
    "right",
    [
        "center(x) * g + steps(day) + C(z) + scale(np.log(pop))",
        "bs(x, df=6) + poly(z, 2) + cr(pop, knots=[2], constraints='center') + C(g, Sum)",
    ],
)
def test_partitions_agree_with_memory(frame, data, right):
    options = {"exposure": "pop", "freq_weights": "w"}
    spread, whole = (from_formula(f"y ~ {right}", source, **options) for source in (frame, data))
    assert frame.npartitions == len(CUTS) - 1
    assert list(spread.layout.names) == list(whole.layout.names)
    assert spread.n_dropped == whole.n_dropped > 20
    assert_allclose(spread.rows.sum(gram), whole.rows.sum(gram), rtol=1e-10, atol=1e-9)
    pd.testing.assert_frame_equal(spread.rows.collect(dense), whole.rows.collect(dense), atol=1e-12)
    with pytest.raises(DistregError, match="Bootstrapping needs all rows in one process"):
        spread.rows.in_memory("bootstrapping")


def fit(data):
    constraints = [distreg.Isotonic(on="C(z // 8)"), "x <= 0.2"]
    formula = "y ~ x + g + C(z // 8) + bs(pop, df=4)"
    options = {"exposure": "pop", "freq_weights": "w"}
    return distreg.glm(formula, data, distreg.Poisson(), constraints, **options).fit()


def assert_same_fit(results, expected):
    assert results.converged
    assert expected.params["x"] == 0.2
    for name in ("params", "bse", "llf", "null_deviance", "df_resid"):
        assert_allclose(getattr(results, name), getattr(expected, name), rtol=1e-7, atol=1e-10)


def test_a_fit_equals_the_one_in_memory(frame, data):
    results, expected = fit(frame), fit(data)
    assert_same_fit(results, expected)
    assert "g[T.d]" in str(results.summary())
    pd.testing.assert_series_equal(results.resid_pearson, expected.resid_pearson, rtol=1e-7)


def die_once(sample, marker, function, *args):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return function(sample, *args)
    os._exit(1)


def test_a_worker_that_dies_during_a_fit_is_replaced(client, frame, data, tmp_path, monkeypatch):
    passes, marker, plain_map = itertools.count(), tmp_path / "died", partitions.PartitionedRows.map

    def fatal_map(rows, function, *args):
        if next(passes) == 6:
            return plain_map(rows, die_once, marker, function, *args)
        return plain_map(rows, function, *args)

    monkeypatch.setattr(partitions.PartitionedRows, "map", fatal_map)
    before = set(client.run(os.getpid).values())
    assert_same_fit(fit(frame), fit(data))
    client.wait_for_workers(2)
    assert len(before & set(client.run(os.getpid).values())) == 1


def test_rows_that_are_not_cached_or_were_pickled(frame, data, monkeypatch):
    expected = from_formula("y ~ x + g", data, offset=np.log(data["pop"])).rows.sum(gram)
    cached = from_formula("y ~ x + g", frame, offset=np.log(frame["pop"])).rows
    monkeypatch.setattr(partitions, "_CACHE_SHARE", 0)
    with dask.config.set({"distributed.worker.memory.spill": False}):
        streamed = from_formula("y ~ x + g", frame, exposure="pop").rows
    spilled = from_formula("y ~ x + g", frame, exposure="pop").rows
    assert cached._kept and spilled._kept and not streamed._kept
    for rows in (cached, streamed, spilled, pickle.loads(pickle.dumps(cached))):
        assert_allclose(rows.sum(gram), expected)


def test_a_sample_on_disk_moves_between_workers_and_leaves_no_file(data, tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "scratch_folder", lambda: str(tmp_path))
    sample = from_formula("y ~ x + g", data, exposure="pop").rows
    first = scratch.OnDisk(sample)
    second = pickle.loads(pickle.dumps(first))
    assert len(list(tmp_path.iterdir())) == 2
    del first
    assert np.array_equal(gram(second.sample), gram(sample))
    del second
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("I(x - x.mean())", {}, "depends on other rows"),
        ("lag(x)", {}, "depends on other rows"),
        ("center(z.rank())", {}, "depends on other rows"),
        ("cr(x, df=4)", {}, "not a Dask frame. Give knots"),
        ("x", {"offset": np.zeros(CUTS[-1])}, "a column's name or a Dask Series"),
        ("x", {"exposure": "w"}, "exposure is zero or negative"),
        ("xx", {}, "Did you mean 'x'"),
    ],
)
def test_what_cannot_be_distributed_is_refused(data, right, options, message):
    with pytest.raises(DistregError, match=message):
        from_formula(f"y ~ {right}", dd.from_pandas(data, npartitions=3), **options)


def test_unknown_categories_an_index_and_a_categorical_response(data):
    data = data.rename_axis("row").assign(kind=np.where(data["x"] > 1, "high", "low"))
    frame = dd.from_pandas(data, npartitions=3).astype({"g": "category"})
    formula, context = "kind ~ g + np.sqrt(row)", {"g": frame["g"], "np": np}
    spread = from_formula(formula, frame, offset=0, context=context)
    whole = from_formula(formula, data, offset=0)
    assert list(spread.response_levels) == ["high", "low"]
    assert list(spread.layout.names) == list(whole.layout.names)
    assert_allclose(spread.rows.sum(gram), whole.rows.sum(gram))


def test_a_dask_frame_is_predicted_by_partition(data):
    results = distreg.glm("y ~ x + g", data, distreg.Poisson(), exposure="pop").fit()
    frame = dd.from_pandas(data, npartitions=3)
    with pytest.raises(DistregError, match="map_partitions"):
        results.predict(frame)
    predicted = frame.map_partitions(results.predict, meta=(None, float)).compute()
    assert_allclose(predicted, results.predict(data))


def test_dask_arrays_are_refused(data):
    with pytest.raises(DistregError, match="need a formula"):
        from_arrays(data["y"], dd.from_pandas(data[["x"]]))


@pytest.mark.parametrize("draw", ["normal", "standard_cauchy", "poisson"])
def test_quantiles_over_parts_are_exact(draw):
    values = np.sort(getattr(np.random.default_rng(0), draw)(size=20_001)).astype(float)
    parts = np.split(values, [1, 9000])
    column = DistributedColumn(
        lambda function, *args: [function(part, np.ones(len(part)), *args) for part in parts],
        local=False,
    )
    shares = np.linspace(0, 1, 8)
    for lower, upper in (column.range(), (0.5, 2.0)):
        expected = np.quantile(values[(values >= lower) & (values <= upper)], shares)
        assert_allclose(column.quantiles(shares, lower, upper), expected, rtol=1e-14)
