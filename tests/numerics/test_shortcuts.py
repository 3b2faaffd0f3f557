"""Threads, sums by cluster and the factored effects change no number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.inference.resampling import bootstrap
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.runtime import passes, progress
from momentreg.results.base import fit_of
from tests.samples import IV, MODELS, fit, iv_data

LARGE = iv_data(210_000)


@pytest.mark.parametrize("method", ["gmm", "etel"])
def test_the_threads_do_not_change_a_bit(monkeypatch, method):
    frames = []
    for threads in (1, 3):
        monkeypatch.setattr(passes, "threads", lambda n=threads: n)
        frames.append(mr.Model(IV, LARGE, absorb="g + t").fit(method).to_frame())
    assert frames[0].equals(frames[1])


def test_a_pass_keeps_its_order_errors_and_settings(monkeypatch):
    monkeypatch.setattr(passes, "threads", lambda: 3)
    blocks = [slice(j, j + 1) for j in range(500)]
    assert passes.block_sum(lambda block: ([block.start], 1), blocks) == (list(range(500)), 500)
    assert passes.block_sum(lambda block: None if block.start == 77 else 1, blocks) is None
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        passes.block_sum(lambda block: np.ones(1) / (block.start - 300), blocks)


def test_a_long_fit_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.0)
    monkeypatch.setattr(progress, "watched", lambda: True)
    model = mr.Model(IV, LARGE)
    capsys.readouterr()
    model.fit("el")
    assert "passes over the rows" in capsys.readouterr().err


KINDS = {**MODELS, "nested": lambda d: mr.Model(IV, d, absorb="id", weights="wt")}


@pytest.mark.parametrize("kind", ["weighted", "system", "nested"])
@pytest.mark.parametrize("method", ["2sls", "gmm", "iterated", "cue", "el", "etel", "m3s"])
@pytest.mark.parametrize("resampling", ["multiplier", "pairs", "el"])
def test_draws_from_cluster_sums_are_those_from_rows(monkeypatch, kind, method, resampling):
    data = LARGE[:1200]
    result = fit(KINDS[kind](data), method, cluster=data.id // 4)
    assert bootstrap.by_clusters(fit_of(result)).moments.n == 75
    short = result.bootstrap(3, kind=resampling, seed=0)
    monkeypatch.setattr(bootstrap, "by_clusters", lambda fit: None)
    long = result.bootstrap(3, kind=resampling, seed=0)
    assert_allclose(short.draws, long.draws, rtol=1e-7)
    assert_allclose(short.conf_int(0.5), long.conf_int(0.5), rtol=1e-5)


@pytest.mark.parametrize("firms", [397, 1511])
def test_weakly_connected_effects(firms):
    """The projection of arbitrary effects plus a residual that is known to be orthogonal."""
    rng, row = np.random.default_rng(0), np.arange(40_000)
    pair, weight = row // 2, np.repeat(rng.uniform(0.1, 2, 20_000) * (rng.random(20_000) > 0.01), 2)
    factors = (pair // 4, pair % 4, pair % firms)
    effects = sum(rng.normal(size=codes.max() + 1).cumsum()[codes] for codes in factors)
    values = (effects + np.repeat(rng.normal(size=20_000), 2) * (-1.0) ** row)[:, None]
    absorber = Absorber(factors, weight)
    assert_allclose(absorber.fitted(values)[weight > 0, 0], effects[weight > 0], atol=1e-8)
    assert vars(absorber.schur)["_inverse"] is not None


@pytest.mark.parametrize("seed", range(12))
def test_factored_effects_converge_on_columns_with_large_means(seed):
    rng, rows = np.random.default_rng(seed), np.arange(400 * (1 + seed % 4) ** 3)
    factors = (rows // 4, rows * 7 % (23 + len(rows) // 20 * (seed % 2)), rows % 4)
    weight, values = rng.uniform(0.5, 2, len(rows)), 1 + 0.3 * rng.normal(size=(len(rows), 1))
    absorber = Absorber(factors, weight)
    assert absorber.schur._inverse is not None
    left = weight * (values - absorber.fitted(values))[:, 0]
    assert max(np.abs(np.bincount(codes, left)).max() for codes in factors) < 1e-9
