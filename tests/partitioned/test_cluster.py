"""Two worker processes on loopback."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import momentreg as mr
from momentreg.numerics.runtime import dask_passes
from momentreg.numerics.runtime.dask_passes import run_packed
from tests.partitioned.frames import DATA, MODELS, assert_same, assert_same_summary, both, split
from tests.partitioned.test_refusals import Terminal, shown_labels, spoiled
from tests.samples import IV

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:distributed")


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(2, threads_per_worker=1, **local) as running:
        yield running


@pytest.fixture
def client(cluster, one_thread):
    with Client(cluster) as connected:
        yield connected


def executed(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def parquet(data, folder, size):
    for j, start in enumerate(range(0, len(data), size)):
        data[start : start + size].to_parquet(folder / f"{j:02}.parquet")
    return dd.read_parquet(folder)


@pytest.mark.parametrize(
    ("model", "method", "size", "options"),
    [
        ("factors", "etel", 130, {"misspecified": True}),
        ("absorbed", "liml", 37, {"cluster": "group"}),
        ("nonlinear", "gmm", 399, {}),
    ],
)
def test_the_numbers_of_data_in_memory(client, tmp_path, model, method, size, options):
    before = executed(client)
    found, expected = both(MODELS[model], parquet(DATA, tmp_path, size), method, **options)
    assert executed(client) > before
    assert_same(found, expected)
    assert_same_summary(found, expected)
    pd.testing.assert_series_equal(found.resid.compute(), expected.resid, atol=1e-9)


def test_errors_and_progress_come_back(client, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    labels = shown_labels(monkeypatch)
    frame = parquet(spoiled("w", 2.0), tmp_path, 200)
    assert_same(*both(MODELS["linear"], frame))
    assert labels[0].startswith("pass 1, partition 1 of")
    with pytest.raises(mr.DataError, match=r"In partition \d: Cannot evaluate bs\(w"):
        mr.Model("y ~ bs(w, knots=[0], lower_bound=-1, upper_bound=1)", frame).fit()


def test_a_worker_is_lost_in_the_middle_of_a_pass(client, tmp_path, monkeypatch):
    armed, total = tmp_path / "armed", dask_passes.Passes.total

    def arming(self, task):
        if self.count == 3:
            armed.touch()
        return total(self, task)

    def fatal(part):
        if len(part) and part.index[0] == DATA.index[200] and armed.exists():
            armed.rename(armed.with_name("fired"))
            os._exit(1)
        return part

    monkeypatch.setattr(dask_passes.Passes, "total", arming)
    frame = split(DATA, 100, 200, 300).map_partitions(fatal, meta=DATA[:0])
    before = set(client.run(os.getpid).values())
    assert_same(*both(MODELS["factors"], frame, "etel"))
    client.wait_for_workers(2, timeout=60)
    assert (tmp_path / "fired").exists() and set(client.run(os.getpid).values()) != before


def test_the_local_threads():
    with dask.config.set(scheduler="threads"):
        assert_same(*both(MODELS["absorbed"], split(DATA, *range(40, 400, 40)), "el"))
    assert mr.Model(IV, split(DATA, 9)).param_names == ["Intercept", "x", "e"]


def test_threads_share_no_object_of_a_task():
    levels = pd.Index(["a", "b"])
    parcel = cloudpickle.dumps(lambda _: levels)
    with ThreadPoolExecutor(1) as pool:
        theirs = pool.submit(run_packed, None, parcel).result()
    assert run_packed(None, parcel) is run_packed(None, parcel) is not theirs
