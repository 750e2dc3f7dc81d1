"""Where the rows of a Dask frame are kept between passes, and what happens if they are lost."""

import errno
import itertools
import pickle
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import distreg
from distreg.design import partitions, scratch

X = np.linspace(0, 1, 400)
DATA = pd.DataFrame({"x": X, "y": X + np.cos(np.arange(400))})
EXPECTED = smf.ols("y ~ x", DATA).fit().params
OPTIONS = {"host": "127.0.0.1", "threads_per_worker": 1, "memory_limit": "2GB"}
OPTIONS |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


def model(frame=None):
    return distreg.glm("y ~ x", dd.from_pandas(DATA, npartitions=4) if frame is None else frame)


def files(folder):
    return sorted(Path(folder).rglob("distreg-*"))


@pytest.fixture(params=["threads", "cluster"])
def folder(request, tmp_path, monkeypatch):
    """Dask's temporary directory, which does not exist yet, with all samples going to disk."""
    monkeypatch.setattr(partitions, "_CACHE_SHARE", 0)
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        if request.param == "threads":
            yield tmp_path / "scratch"
            return
        # Workers in this process, so that a test can make their disk fail.
        cluster = LocalCluster(n_workers=1, processes=False, protocol="tcp", **OPTIONS)
        with cluster, Client(cluster):
            yield Path(cluster.workers[0].local_directory)


def test_files_go_where_the_free_space_is_measured(folder, tmp_path, monkeypatch):
    measured = []

    def usage(path):
        measured.append(Path(path))
        return SimpleNamespace(free=10**9)

    monkeypatch.setattr(partitions, "shutil", SimpleNamespace(disk_usage=usage))
    results = model().fit()
    assert_allclose(results.params, EXPECTED)
    assert measured == [folder] and folder.is_relative_to(tmp_path)
    assert [each.parent for each in files(tmp_path)] == [folder] * 4
    # As when a sample comes from another worker, outside any task.
    sample = distreg.design.build.from_formula("y ~ x", DATA).rows
    assert pickle.loads(pickle.dumps(scratch.OnDisk(sample)))._path.parent == folder


@pytest.mark.parametrize(
    "lose",
    [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-8])],
    ids=["removed", "shortened"],
)
def test_a_lost_file_is_written_again(folder, lose):
    built = model()
    built.fit()
    lose(lost := files(folder)[0])
    assert_allclose(built.fit().params, EXPECTED)
    assert len(set(files(folder)) - {lost}) >= 4


def test_rows_that_cannot_be_written_are_read_for_each_pass(folder, monkeypatch):
    def full(descriptor, mode):
        with open(descriptor, mode):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(scratch, "open", full, raising=False)
    assert_allclose(model().fit().params, EXPECTED)
    assert not files(folder)


def test_a_temporary_directory_that_cannot_be_made(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "_CACHE_SHARE", 0)
    (tmp_path / "file").touch()
    with dask.config.set({"temporary-directory": str(tmp_path / "file" / "scratch")}):
        assert_allclose(model().fit().params, EXPECTED)


def test_a_restart_during_a_fit(monkeypatch):
    passes, plain_map = itertools.count(), partitions.PartitionedRows.map

    def interrupted(rows, *args):
        if next(passes) == 2:
            client.restart()
        return plain_map(rows, *args)

    with LocalCluster(n_workers=1, **OPTIONS) as cluster, Client(cluster) as client:
        built, persisted = model(), model(dd.from_pandas(DATA, npartitions=2).persist())
        monkeypatch.setattr(partitions.PartitionedRows, "map", interrupted)
        assert_allclose(built.fit().params, EXPECTED)
        assert next(passes) > 2
        with pytest.raises(distreg.DistregError, match="Read the frame again"):
            persisted.fit()
