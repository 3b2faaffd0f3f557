"""Conley's and the cosine covariance against a dense K, and the laws of EWC's tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from momentreg.moments.variance import spatial
from tests.samples import IV, iv_data

DATA = iv_data(200)
DATA["lat"], DATA["lon"] = (
    DATA.groupby("id").w.transform("first") * 9,
    (DATA.id % 20 + 350) % 360 - 180,
)
NEAR = {"lat": "lat", "lon": "lon", "cutoff": 250}


def sandwich(result, kernel):
    rows = result.influence.to_numpy() / result.nobs
    return rows.T @ kernel @ rows


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
@pytest.mark.parametrize("stored", [0, 1e8])
def test_conley_across_the_date_line(kernel, stored, monkeypatch):
    monkeypatch.setattr(spatial, "STORED_PAIRS", stored)
    a, b = np.radians([DATA.lat, DATA.lon])
    half = np.sin((a[:, None] - a) / 2) ** 2
    half += np.outer(np.cos(a), np.cos(a)) * np.sin((b[:, None] - b) / 2) ** 2
    distance = 2 * 6371 * np.arcsin(np.sqrt(half))
    weights = np.maximum(1 - distance / 250, 0) if kernel == "bartlett" else distance <= 250
    options = {"cov_type": "conley", "cov_kwds": {**NEAR, "kernel": kernel}}
    result = mr.Model(IV, DATA).fit("2sls", **options)
    assert_allclose(result.cov_params(), sandwich(result, weights))
    assert_allclose(
        result.model.fit("2sls", small=True, **options).bse ** 2, result.bse**2 * 200 / 197
    )


def test_conley_within_a_metre_is_clustering_by_place():
    model = mr.Model(
        IV, DATA.assign(lat=DATA.lat.mask(DATA.id == 3), id=DATA.id.mask(DATA.id == 3))
    )
    fits = model.fit(cov_type="conley", cov_kwds={**NEAR, "cutoff": 1e-3}), model.fit(cluster="id")
    assert_allclose(*(result.to_frame() for result in fits))
    assert_allclose(*([r.j_test().pvalue, r.weak_iv_test({"e": 1}, "clr").pvalue] for r in fits))
    with pytest.raises(mr.NotApplicableError, match="cluster="):
        fits[0].bootstrap(2)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"lat": "lon", "lon": "lat"}, "swapped"),
        ({"cutoff": None}, "cutoff"),
        ({"lat": "g"}, "labels"),
    ],
)
def test_bad_coordinates(given, cause):
    with pytest.raises(mr.MomentRegError, match=cause):
        mr.Model(IV, DATA).fit(cov_type="conley", cov_kwds=NEAR | given)


def test_cosines_in_a_shuffled_panel_with_a_gap():
    data = DATA[DATA.id != 9].sample(frac=1, random_state=0)
    result = mr.Model(IV, data, entity="t", time="id").fit("2sls", cov_type="EWC")
    waves = np.cos(np.pi * np.outer(data.id.rank(method="dense") - 0.5, np.arange(1, 6)) / 49)
    assert_allclose(result.cov_params(), sandwich(result, 2 / 5 * waves @ waves.T))
    assert (result.df_denom == 5).all()
    assert_allclose(
        result.model.fit("2sls", cov_type="EWC", small=True).to_frame(), result.to_frame()
    )


def test_a_mean_has_students_t_and_hotellings_law():
    waves = np.sqrt(2 / 200) * np.cos(np.pi * np.outer(np.arange(1, 9), np.arange(200) + 0.5) / 200)
    values = DATA[["x", "z1"]].to_numpy()
    wald = (
        200
        * values.mean(0)
        @ np.linalg.solve((waves @ values).T @ (waves @ values) / 8, values.mean(0))
    )
    model = mr.Model(["~ x - a", "~ z1 - b"], DATA, params={"a": 0, "b": 0})
    result = model.fit(cov_type="EWC", cov_kwds={"df": 8})
    for test in (result.wald_test, result.lr_test, result.score_test, result.weak_iv_test):
        assert test({"a": 0, "b": 0}).pvalue == pytest.approx(stats.f.sf(wald * 7 / 16, 2, 7))


def test_efficient_gmm_is_a_regression_on_the_cosines():
    """With a moment that has no parameter, Hwang and Sun's t is that of an ordinary regression."""
    waves = np.sqrt(2 / 200) * np.cos(np.pi * np.outer(np.arange(1, 9), np.arange(200) + 0.5) / 200)
    a, b = (waves @ DATA[["e", "z1"]].to_numpy()).T
    slope, mean = a @ b / (b @ b), DATA.z1.mean()
    error = np.sqrt(((a - slope * b) ** 2).sum() / 7 * (1 / 200 + mean**2 / (b @ b)))
    model = mr.Model.from_function(lambda m, d: d[["e", "z1"]] - [m[0], 0], DATA, {"m": 0})
    result = model.fit(cov_type="EWC", cov_kwds={"df": 8})
    assert_allclose([result.params["m"], result.bse["m"]], [DATA.e.mean() - slope * mean, error])
    pvalue = 2 * stats.t.sf(abs(result.tvalues["m"]), 7)
    found = [
        test({"m": 0}).pvalue for test in (result.wald_test, result.lr_test, result.score_test)
    ]
    assert_allclose([*found, result.weak_iv_test({"m": 0}, "k").pvalue], pvalue, rtol=1e-6)
    assert_allclose(result.conf_set("m").intervals, result.conf_int(), rtol=1e-6)
    assert result.j_test().pvalue == pytest.approx(stats.f.sf(200 * mean**2 / (b @ b / 8), 1, 8))


def test_too_few_cosines():
    model, few = mr.Model(IV, DATA), {"cov_type": "EWC", "cov_kwds": {"df": 2}}
    with pytest.raises(mr.IdentificationError, match="2 cosines and 5 moments"):
        model.fit("gmm", **few)
    with pytest.warns(mr.MomentRegWarning, match="2 cosines"):
        assert np.isnan(model.fit("2sls", **few).weak_iv_test({"e": 1}).pvalue)
    with pytest.raises(mr.DataError, match="more periods than cosines"):
        model.fit(cov_type="EWC", cov_kwds={"df": 200})
