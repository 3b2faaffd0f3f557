"""Threads, other back ends, and limits on memory."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal

import momentreg as mr
from momentreg.numerics.runtime import memory
from tests.samples import IV, iv_data

DATA = iv_data()


def blas_threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


def test_fits_in_threads_leave_the_warning_filters_alone():
    def job(_):
        return str(mr.Model("y ~ log(wt) + g + bs(w, df=4) + [e ~ z1 + z2]", DATA).fit())

    job(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(job, range(48)))) == 1
    assert warnings.filters == before


def test_overlapping_fits_restore_blas():
    inside, leave, armed, before = threading.Event(), threading.Event(), [], blas_threads()

    def moments(theta, y):
        if threading.current_thread() is worker:
            inside.set()
            leave.wait(60)
        elif armed and armed.pop():
            worker.start()
            inside.wait(60)
        return (y - theta[0])[:, None]

    worker = threading.Thread(target=lambda: model.fit())
    model = mr.Model.from_function(moments, DATA.y.to_numpy(), {"m": 0.0})
    armed.append(True)
    model.fit()  # This thread enters first, and the worker leaves last.
    leave.set()
    worker.join()
    assert blas_threads() == before

    def limited():
        with threadpoolctl.threadpool_limits(1):
            return set(blas_threads())

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblibs_other_back_ends(backend):
    result = mr.Model(IV, DATA).fit()
    with joblib.parallel_config(backend=backend):
        draws = result.bootstrap(4, seed=0, n_jobs=2).draws
    assert_array_equal(draws, result.bootstrap(4, seed=0).draws)


@pytest.mark.filterwarnings("ignore")
def test_a_bootstrap_on_a_dask_worker_stays_there():
    from distributed import Client

    def fit(data):
        return mr.Model(IV, data).fit().bootstrap(20, seed=0, n_jobs=-1)

    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **local) as client:
        with joblib.parallel_config(backend="dask"):
            mr.simulate(lambda rng: DATA, fit, 2, truth={"e": 1}, seed=0, n_jobs=-1)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) <= 4


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_containers_limit(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("300000000\n")
    (tmp_path / "cgroup").write_text(f"5:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN", tmp_path)
    assert memory.available() == 3e8


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(50_000, 14))).add_prefix("v")
WIDE = WIDE.assign(k=WIDE.index % 150, j=WIDE.index % 149)
ALL = " + ".join(WIDE.columns[1:14])


@pytest.mark.parametrize(
    "action",
    [
        lambda: mr.Model("v0 ~ v1:C(k) + C(j, Sum)", WIDE),
        lambda: mr.Model("v0 ~ C(k)", WIDE.assign(k=WIDE.index % 2000)),
        lambda: mr.Model(f"v0 ~ ({ALL})^3", WIDE),
        lambda: mr.Model("v0 ~ bs(v1, df=400)", WIDE),
        lambda: mr.Model("v0 ~ v1 + s(v2, df=400)", WIDE),
        lambda: mr.Model("v0 ~ v1", WIDE, given=ALL).fit("gmm", df=30),
    ],
    ids=["two factors", "dummies", "products", "bs", "s", "sieve"],
)
def test_every_kind_of_column_is_counted(action, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 3e8)
    with pytest.raises(mr.DataError, match=r"would need about .* 0\.3 GB"):
        action()


def test_dummies_need_memory_only_where_a_step_makes_them(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    monkeypatch.setattr(memory, "_SMALL", 1e8)
    model = mr.Model("v0 ~ C(k) + C(j)", WIDE)
    assert model.fit("ols").bse.notna().all()
    with pytest.raises(mr.DataError, match="must hold in memory at once"):
        model.fit("ols", cov_type="HAC")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_processes_own_limit():
    code = """
import resource, numpy as np, momentreg as mr
rows = np.arange(200_000)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 9 * 10**8,) * 2)
try:
    mr.Model("y ~ x:C(k)", {"y": rows, "x": rows**0.5, "k": rows % 1000})
except mr.DataError as error:
    print(error)
"""
    assert "absorb=" in subprocess.check_output([sys.executable, "-c", code], text=True)
