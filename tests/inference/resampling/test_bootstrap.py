"""Bootstraps."""

import io
import os
import pickle
import sys
import threading
import time
from dataclasses import replace

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import momentreg as mr
from momentreg.numerics.runtime import progress
from momentreg.results.base import fit_of
from tests.samples import IV, MODELS, dataset, iv_data

DATA = iv_data(600, invalid=0.15)


def rng_of(seed, draw):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "absorbed", "system"])
@pytest.mark.parametrize("method", ["2sls", "gmm", "cue", "el", "etel", "m3s"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_pairs_draw_is_a_fit_on_the_resampled_data(kind, method, cluster):
    result = MODELS[kind](DATA).fit(method, cluster=cluster)
    size = 150 if cluster else 600
    picked = rng_of(3, 0).choice(size, size)
    rows = (4 * picked[:, None] + np.arange(4)).ravel() if cluster else picked
    expected = MODELS[kind](DATA.iloc[rows].assign(id=np.arange(600) // 4)).fit(
        method, cluster=cluster, misspecified=True
    )
    boot = result.bootstrap(1, "pairs", seed=3)
    assert_allclose(boot.draws.iloc[0], expected.params, rtol=1e-7)
    assert_allclose(
        boot.tdraws.iloc[0], (expected.params - result.params) / expected.bse, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("model", "fit", "options"),
    [
        ("linear", {"method": "etel"}, {}),
        ("linear", {"method": "gmm"}, {"weights": "exponential"}),
        ("linear", {"method": "gmm"}, {"kind": "el"}),
        ("linear", {"method": "liml", "cluster": "id"}, {"kind": "wild"}),
        ("absorbed", {"method": "2sls", "cluster": "group"}, {"kind": "wild", "weights": "webb"}),
        ("linear", {"method": "2sls", "cov_type": "HAC"}, {"kind": "block"}),
        ("linear", {"method": "et", "smooth": 1}, {"kind": "block", "block_length": 12}),
        ("qif expect", {"method": "gmm"}, {}),
    ],
    ids=str,
)
def test_the_spread_of_the_draws(model, fit, options):
    result = MODELS[model](iv_data(600)).fit(misspecified=True, **fit)
    boot = result.bootstrap(299, seed=0, **options)
    # Each standard deviation has a Monte Carlo error of 4%.
    assert_allclose(boot.bse, result.bse, rtol=0.2)
    assert_allclose(boot.tdraws.std(), 1, rtol=0.2)
    assert (np.abs(boot.draws.mean() - result.params) < 0.35 * result.bse).all()


def test_intervals_and_p_values_agree():
    result = mr.Model(IV + " + w", DATA).fit(misspecified=True)
    boot = result.bootstrap(199, seed=1)
    p = boot.pvalues["w"]
    assert boot.conf_int(p).loc["w"].prod() > 0 > boot.conf_int(p - 1 / 200).loc["w"].prod()
    assert_allclose(boot.conf_int(kind="percentile").T, boot.draws.quantile([0.025, 0.975]))
    assert_allclose(boot.conf_int().mean(axis=1), result.params)
    assert_array_equal(pickle.loads(pickle.dumps(boot)).draws, boot.draws)
    with pytest.raises(mr.OptionError, match="too few"):
        boot.conf_int(0.001)


def test_adaptive_reports_what_it_used():
    result = mr.Model(IV, DATA).fit("el")
    for level, used in ((0.5, "pairs"), (1e-9, "el")):
        boot = result.bootstrap(5, "adaptive", seed=0, pretest_alpha=level)
        assert boot.kind == used and "adaptive" in str(boot)
        assert_array_equal(boot.draws, result.bootstrap(5, used, seed=0).draws)


def test_failed_draws_are_counted():
    result = mr.Model("y ~ x + rare", DATA.assign(rare=DATA.index < 2)).fit()
    with pytest.warns(mr.MomentRegWarning, match="draws failed"):
        boot = result.bootstrap(100, "pairs", seed=0)
    lost = sum(not np.isin([0, 1], rng_of(0, draw).choice(600, 600)).any() for draw in range(100))
    assert boot.failures == lost == 100 - len(boot.draws)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        ({"cov_type": "HAC"}, {}, "kind='block'"),
        ({"cluster": "id"}, {"kind": "block"}, "break up"),
        ({"cluster": ["id", "group"]}, {}, "one dimension"),
        ({}, {"block_length": 3}, "belongs to kind='block'"),
        ({}, {"weights": "webb"}, "two-point"),
        ({}, {"seed": -1}, "seed"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(mr.MomentRegError, match=message):
        mr.Model(IV, DATA).fit(**fit).bootstrap(5, **options)


def test_any_number_of_jobs_gives_the_same_draws(capsys):
    result = MODELS["nonlinear"](DATA).fit("etel")
    one, two = (result.bootstrap(30, seed=5, n_jobs=jobs) for jobs in (1, 2))
    assert_array_equal(one.draws, two.draws)
    assert not np.allclose(one.draws, result.bootstrap(30, seed=6).draws)
    assert capsys.readouterr() == ("", "")


def test_a_terminal_shows_progress(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    mr.Model(IV, DATA).fit().bootstrap(5, seed=0)
    assert "bootstrap" in terminal.getvalue()


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_same_draws_when_a_worker_is_lost():
    from distributed import Client, LocalCluster

    result = mr.Model(IV, DATA).fit("el")
    expected = result.bootstrap(400, seed=2).draws
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        workers, lost = client.run(os.getpid), []

        def lose_a_worker():
            address = next(iter(workers))
            deadline = time.monotonic() + 60
            while time.monotonic() < deadline and not lost:
                if client.run(
                    lambda dask_worker: dask_worker.state.executed_count, workers=[address]
                )[address]:
                    os.kill(workers[address], 9)
                    lost.append(address)

        killer = threading.Thread(target=lose_a_worker)
        killer.start()
        with joblib.parallel_config(backend="dask"):
            draws = result.bootstrap(400, seed=2, n_jobs=-1).draws
            assert lost
            simulated = mr.simulate(lambda rng: rng.random(), float, 8, seed=0, n_jobs=-1)
        killer.join()
    assert_array_equal(draws, expected)
    assert_array_equal(
        simulated.estimates, mr.simulate(lambda rng: rng.random(), float, 8, seed=0).estimates
    )


@pytest.mark.parametrize("method", ["gmm", "el"])
def test_draws_search_as_widely_as_the_fit(method):
    """Both signs of a fit about equally well, so resamples should choose both."""
    data = DATA.assign(y=DATA.x + DATA.w - np.polyval(np.polyfit(DATA.z1, DATA.w, 1), DATA.z1))
    model = mr.Model("y ~ a^2 * x + 0.01 * a * z1", data, params={"a": 1}, instruments="x + z1")
    assert (model.fit(method).bootstrap(20, seed=0).draws.a > 0).all()
    assert 0 < (model.fit(method, multistart=6).bootstrap(20, seed=0).draws.a > 0).mean() < 1


def test_no_draw_stops_on_its_way_to_infinity():
    """In draws 3 and 88 the ETEL criterion falls without end on one side of the estimate.

    Draw 3 has a minimum on the other side, which a cold start finds.
    """
    model = mr.Model("lpassen ~ ldist + [lfare ~ concen + I(concen^2)]", dataset("airfare"))
    boot = model.fit("etel", cluster="id").bootstrap(100, seed=0)
    assert boot.failures == 1 and boot.draws.lfare.abs().max() < 10
    assert boot.draws.lfare[3] == pytest.approx(3.09646, abs=1e-4)


@pytest.mark.parametrize("method", ["cue", "iterated", "el", "m3s"])
def test_a_draw_whose_warm_start_fails_gets_a_cold_one(method, monkeypatch):
    result = MODELS["nonlinear"](DATA).fit(method)
    expected, kind = result.bootstrap(3, seed=0), type(fit_of(result).estimator)
    search = kind.fit

    def cold_only(self, problem, warm=None):
        return search(self, problem) if warm is None else replace(warm, failure="it is stuck")

    monkeypatch.setattr(kind, "fit", cold_only)
    assert_allclose(result.bootstrap(3, seed=0).draws, expected.draws, rtol=1e-6)


def test_the_warning_does_not_advise_the_kind_in_use():
    model = mr.Model("lpassen ~ ldist + [lfare ~ concen + I(concen^2)]", dataset("airfare"))
    with pytest.warns(mr.MomentRegWarning, match="draws failed") as caught:
        model.fit("etel", cluster="id").bootstrap(90, seed=0)
    assert "multiplier" not in str(caught[0].message)
