"""Predictions that the sample does not determine, and the band of a smooth term."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr


@pytest.mark.parametrize("absorb", ["i + t", "t + g + i"])
def test_effects_that_are_not_connected(absorb):
    """Units 0-9 are seen in periods 0-3, and units 10-19 in periods 10-13."""
    rng, i = np.random.default_rng(0), np.repeat(np.arange(20), 4)
    data = pd.DataFrame({"i": i, "t": np.tile(np.arange(4), 20) + 10 * (i >= 10)})
    data = data.assign(x=rng.normal(size=80), g=rng.integers(0, 3, 80))
    data["y"] = data.x + data.i + data.t + 1e-3 * rng.normal(size=80)
    result = mr.Model("y ~ x", data.drop(index=2), absorb=absorb).fit()
    with pytest.warns(mr.MomentRegWarning, match="1 of 2 rows"):
        found = result.predict({"i": [0, 0], "t": [11, 2], "x": [0, 0], "g": [1, 1]})
    assert_allclose(found, [np.nan, 2], atol=0.01)


def curve(seed, term="s(w)"):
    rng = np.random.default_rng(seed)
    w, (x, e) = rng.uniform(-2, 2, 400), rng.normal(size=(2, 400))
    truth = np.sin(1.5 * w)
    return mr.Model(f"y ~ x + {term}", {"y": x + truth + e, "x": x, "w": w}).fit(), truth.mean()


def test_the_default_band_covers():
    """At the size that GCV chooses, it covers about 82% at 0.5."""
    at, covered = np.array([-1.5, 0.5, 1.0]), []
    for seed in range(200):
        result, mean = curve(seed)
        band, truth = result.smooth("w", at=at), np.sin(1.5 * at) - mean
        covered.append((band.lower <= truth) & (truth <= band.upper))
    assert (np.mean(covered, axis=0) > 0.9).all()


def test_the_curve_is_still_the_fit():
    result = curve(0)[0]
    band = result.smooth("w", at=[-1, 0, 1])
    assert_allclose(
        np.diff(band.estimate), np.diff(result.predict({"w": [-1, 0, 1], "x": [0] * 3}))
    )
    given = curve(0, "s(w, df=5)")[0].smooth("w")
    assert_allclose(given.upper - given.estimate, 1.959964 * given.std_error, rtol=1e-6)
