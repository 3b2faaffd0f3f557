"""A singular covariance is blamed only on what causes it, and the advice works."""

import numpy as np
import pandas as pd
import pytest

import momentreg as mr

RNG = np.random.default_rng(0)
ROW = np.arange(300)
DATA = pd.DataFrame(RNG.normal(size=(300, 4)), columns=["y", "x", "z1", "z2"])
DATA = DATA.assign(
    x=DATA.x + DATA.z1,
    state=ROW // 10,
    one_row=1.0 * (ROW == 0),
    one_state=1.0 * (ROW < 10),
    lat=RNG.uniform(40, 42, 300),
    lon=RNG.uniform(0, 2, 300),
    s1=0.3 + 0.05 * DATA.z1 - 0.02 * DATA.z2 + 0.03 * RNG.normal(size=300),
    s2=0.3 - 0.02 * DATA.z1 + 0.04 * DATA.z2 + 0.03 * RNG.normal(size=300),
)
DATA["s3"] = 1 - DATA.s1 - DATA.s2
IV = "y ~ [x ~ z1 + z2]"


def shares(data, names=("s1", "s2", "s3")):
    return mr.Model({s: f"{s} ~ z1 + z2" for s in names}, data, constraints=sums_up(names))


def sums_up(names):
    if len(names) == 2:
        return ["s1:z2 = s2:z1"]
    return ["s1:z2 = s2:z1", "s1:z1 + s2:z1 + s3:z1 = 0", "s1:z2 + s2:z2 + s3:z2 = 0"]


def conley(cutoff):
    settings = {"lat": "lat", "lon": "lon", "cutoff": cutoff, "kernel": "uniform"}
    return {"cov_type": "conley", "cov_kwds": settings}


def refusal(model, *method, **options):
    with pytest.raises(mr.IdentificationError) as caught:
        model.fit(*method, **options)
    return str(caught.value)


@pytest.mark.parametrize("method", ["gmm", "el"])
@pytest.mark.parametrize(
    ("dummy", "options", "cause"),
    [
        ("one_row", {}, "zero outside 1 row"),
        ("one_state", {"cluster": "state"}, "zero outside 1 of the 30 clusters"),
    ],
)
def test_a_dummy_is_blamed_where_it_is_the_cause(method, dummy, options, cause):
    model = mr.Model(f"{IV} + {dummy}", DATA)
    text = refusal(model, method, **options)
    assert f"It involves {dummy}." in text and cause in text and "fit('onestep')" in text
    assert model.fit("onestep", **options).bse.notna().all()


@pytest.mark.parametrize("method", ["sur", "gmm", "el"])
def test_shares_that_add_up(method):
    text = refusal(shares(DATA), method)
    assert "residuals of s1, s2, s3" in text and "dummy" not in text
    assert shares(DATA, ["s1", "s2"]).fit(method).j_test().df == 1


def test_shares_that_add_up_have_no_j_test_after_2sls():
    result = shares(DATA).fit("2sls")
    with pytest.warns(mr.MomentRegWarning, match="residuals of s1, s2, s3"):
        assert np.isnan(result.j_test().pvalue)


@pytest.mark.parametrize("method", ["sur", "2sls"])
@pytest.mark.parametrize("digits", [3, 6])
def test_rounded_shares_that_add_up(method, digits):
    with pytest.warns(mr.MomentRegWarning, match=r"s1, s2, s3 are almost.*leave out one"):
        shares(DATA.round(digits)).fit(method)


def test_an_equation_without_data_is_no_perfect_fit():
    equations = {"a": "~ s1 - top", "b": "~ s2 - bottom", "c": "~ top / bottom - ratio"}
    start = {"top": 1, "bottom": 1, "ratio": 0}
    model = mr.Model(equations, DATA, params=start, instruments={"a": "y", "b": "1", "c": "1"})
    with pytest.raises(mr.MomentRegError, match=r"equation c is the same in every row.*t_test"):
        model.fit()


def test_a_cutoff_that_covers_all_places():
    assert "cutoff of 500 km" in refusal(mr.Model(IV, DATA), **conley(500))
    with pytest.warns(mr.MomentRegWarning, match=r"No standard error.*Use a shorter cutoff"):
        mr.Model("y ~ x", DATA).fit(**conley(500))
    assert mr.Model(IV, DATA).fit(**conley(10)).bse.notna().all()


def test_a_negative_variance_of_two_way_clusters():
    data = DATA.assign(day=ROW % 7, first=DATA.state % 13, second=ROW % 12)
    text = refusal(mr.Model(f"{IV} + C(day)", data), cluster=["first", "second"])
    assert "negative" in text and "12 clusters" in text and "dummy" not in text


def test_a_data_moment_without_variance():
    steps = np.arange(4)
    response = pd.Series(0.7**steps, ["impact", "h1", "h2", "h3"])
    model = mr.Model.from_moments(
        lambda t: t[0] ** steps, response, {"rho": 0.5}, cov=np.diag(0.001 * steps)
    )
    assert "give impact no variance" in refusal(model, "onestep")
    assert model.fit("onestep", weight_matrix="identity").params["rho"] == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("dummy", "options", "cause"),
    [
        ("one_row", {}, "fits exactly the rows"),
        ("one_row", {"cluster": "state"}, "fits exactly the rows"),
        ("one_state", {"cluster": "state"}, "zero outside 1 of the 30 clusters"),
    ],
)
def test_a_missing_standard_error_has_its_own_cause(dummy, options, cause):
    with pytest.warns(mr.MomentRegWarning, match=f"No standard error.* for {dummy}\\..*{cause}"):
        mr.Model(f"y ~ 0 + {dummy} + I(1 - {dummy})", DATA).fit(**options)
