"""Partitions on a cluster of worker processes give the in-memory design."""

import itertools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from distreg.design import partitions
from distreg.design.build import from_arrays, from_formula
from distreg.design.spread import Spread
from distreg.errors import DistregError

CUTS = [0, 700, 700, 1500, 1520, 2400]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    cluster = LocalCluster(host="127.0.0.1", dashboard_address=None, processes=True, **options)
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


def test_rows_that_are_not_cached_or_were_pickled(frame, data, monkeypatch):
    expected = from_formula("y ~ x + g", data, offset=np.log(data["pop"])).rows.sum(gram)
    cached = from_formula("y ~ x + g", frame, offset=np.log(frame["pop"])).rows
    monkeypatch.setattr(partitions, "_CACHE_SHARE", 0)
    streamed = from_formula("y ~ x + g", frame, exposure="pop").rows
    assert cached._kept and not streamed._kept
    for rows in (cached, streamed, pickle.loads(pickle.dumps(cached))):
        assert_allclose(rows.sum(gram), expected)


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


def test_dask_arrays_are_refused(data):
    with pytest.raises(DistregError, match="need a formula"):
        from_arrays(data["y"], dd.from_pandas(data[["x"]]))


@pytest.mark.parametrize("draw", ["normal", "standard_cauchy", "poisson"])
def test_quantiles_over_parts_are_exact(draw):
    values = np.sort(getattr(np.random.default_rng(0), draw)(size=20_001)).astype(float)
    parts = np.split(values, [1, 9000])
    column = Spread(lambda function, *args: [function(part, *args) for part in parts], local=False)
    shares = np.linspace(0, 1, 8)
    for lower, upper in (column.range(), (0.5, 2.0)):
        expected = np.quantile(values[(values >= lower) & (values <= upper)], shares)
        assert_allclose(column.quantiles(shares, lower, upper), expected, rtol=1e-14)
