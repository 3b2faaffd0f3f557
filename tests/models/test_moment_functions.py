"""A fit depends neither on its starting values nor on how its data and moments are stored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal([3, 5, 0], size=(400, 3)), columns=["y", "x", "z"])
LAGS = np.arange(5.0)
SHOCKS = RNG.normal(size=(500, 5)) + 0.8 * RNG.normal(size=(500, 1))
PRODUCTS = SHOCKS * SHOCKS[:, :1]
RATIO = {"a": "~ y - top", "b": "~ x - bottom", "c": "~ top / bottom - ratio"}


def autocovariances(theta):
    return theta[1] * theta[0] ** LAGS


def autocovariance_slopes(theta):
    return np.c_[theta[1] * LAGS * theta[0] ** np.maximum(LAGS - 1, 0), theta[0] ** LAGS]


AUTOREGRESSIONS = {
    "data moments": lambda start: mr.Model.from_moments(autocovariances, PRODUCTS, start),
    "with a jacobian": lambda start: mr.Model.from_moments(
        autocovariances, PRODUCTS, start, jacobian=autocovariance_slopes
    ),
    "function": lambda start: mr.Model.from_function(
        lambda theta, rows: rows - autocovariances(theta), PRODUCTS, start
    ),
}


@pytest.mark.parametrize("kind", AUTOREGRESSIONS)
@pytest.mark.parametrize("start", [0.3, 1e-4, 1e-9])
def test_robust_errors_equal_those_from_exact_derivatives(kind, start):
    model = AUTOREGRESSIONS[kind]({"rho": start, "variance": 1})
    result = model.fit("onestep", weight_matrix="identity", misspecified=True)
    rho, variance = theta = result.params.to_numpy()
    rows, slopes = PRODUCTS - autocovariances(theta), autocovariance_slopes(theta)
    gap = rows.mean(axis=0)
    cross = gap @ (LAGS * rho ** (LAGS - 1))
    bend = [[gap @ (variance * LAGS * (LAGS - 1) * rho ** (LAGS - 2)), cross], [cross, 0]]
    influence = np.linalg.solve(slopes.T @ slopes - bend, slopes.T @ rows.T)
    assert_allclose(result.bse, np.linalg.norm(influence, axis=1) / len(rows), rtol=1e-5)


@pytest.mark.parametrize("method", ["gmm", "el"])
@pytest.mark.parametrize("start", [(0, 1), (1e3, 1e3)])
def test_moments_of_incomes_fit_from_a_distant_start(method, start):
    def moments(theta, x):
        mean, sd = theta
        return np.c_[x - mean, (x - mean) ** 2 - sd**2, x**3 - mean**3 - 3 * mean * sd**2]

    incomes = np.random.default_rng(2).normal(50_000, 10_000, 400)
    found, expected = (
        mr.Model.from_function(moments, incomes, {"mean": mean, "sd": sd}).fit(method)
        for mean, sd in (start, (incomes.mean(), incomes.std()))
    )
    assert_allclose(found.params.abs(), expected.params, rtol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("ratio", [0, 1])
def test_an_equation_without_data_may_hold_at_the_start(ratio):
    result = mr.Model(RATIO, FRAME, params={"top": 1, "bottom": 1, "ratio": ratio}).fit()
    estimate = FRAME.y.mean() / FRAME.x.mean()
    error = (FRAME.y - estimate * FRAME.x).std(ddof=0) / FRAME.x.mean() / np.sqrt(len(FRAME))
    assert_allclose([result.params["ratio"], result.bse["ratio"]], [estimate, error])


def test_it_may_also_hold_at_the_start_of_an_overidentified_search():
    instruments, start = {"a": "z", "b": "1", "c": "1"}, {"top": 1, "bottom": 1, "ratio": 1}
    result = mr.Model(RATIO, FRAME, params=start, instruments=instruments).fit("2sls")
    assert result.params["ratio"] == pytest.approx(FRAME.y.mean() / FRAME.x.mean())


def test_an_equation_without_data_may_hold_at_zero():
    model = mr.Model(["~ y - a", "~ x - b", "~ a - b - c"], FRAME, params=dict.fromkeys("abc", 0))
    assert model.fit().params["c"] == pytest.approx((FRAME.y - FRAME.x).mean())


@pytest.mark.parametrize("store", [lambda d: d, dict, lambda d: d.astype("Float32")])
def test_single_precision_columns(store):
    def moments(theta, data):
        error = data["y"] - theta[0] - theta[1] * data["x"]
        return np.c_[error, error * data["x"]]

    narrow = FRAME.astype("float32")
    result = mr.Model.from_function(moments, store(narrow), {"a": 0, "b": 0}).fit()
    expected = mr.Model("y ~ x", narrow).fit()
    assert_allclose(result.params, expected.params, rtol=1e-8)
    assert_allclose(result.bse, expected.bse, rtol=1e-6)
    assert (narrow.dtypes == "float32").all()


@pytest.mark.parametrize("groups", [1, 40])
def test_rows_without_a_lag_are_dropped_and_counted(groups):
    data = FRAME.assign(firm=np.arange(400) % groups)
    model = mr.Model.from_function(
        lambda t, d: d.y - d.groupby("firm").y.shift() - t[0], data, {"drift": 0}
    )
    result = model.fit()
    assert result.params["drift"] == pytest.approx(data.groupby("firm").y.diff().mean())
    assert f"{400 - groups} used, {groups} dropped" in str(result.summary())


def test_the_lag_of_a_missing_value_is_named_and_a_column_cures_it():
    data = FRAME.assign(y=FRAME.y.mask(FRAME.index == 9))
    with pytest.raises(mr.DataError, match=r"shift\(\).*as columns"):
        mr.Model.from_function(lambda t, d: d.y - d.y.shift() - t[0], data, {"drift": 0})
    data["before"] = data.y.shift()
    result = mr.Model.from_function(lambda t, d: d.y - d.before - t[0], data, {"drift": 0}).fit()
    assert result.params["drift"] == pytest.approx(data.y.diff().mean())


def test_rows_outside_the_domain_are_not_taken_for_lags():
    with pytest.raises(mr.DataError, match="at the starting values"):
        mr.Model.from_function(lambda t, d: np.log(d.y - t[0]), FRAME, {"floor": 1})


VECTORS = {
    "row": pd.DataFrame({"young": [2.0], "old": [2.1], "all": [1.6]}),
    "column": np.array([[2.0], [2.1], [1.6]]),
    "groups": {"wage": pd.Series({"young": 2.0, "old": 2.1}), "hours": pd.Series({"all": 1.6})},
}


@pytest.mark.parametrize("kind", VECTORS)
def test_a_published_vector_in_another_shape(kind):
    model = mr.Model.from_moments(lambda t: [t[0]] * 3, VECTORS[kind], {"m": 1}, cov=np.eye(3))
    result = model.fit()
    assert_allclose([result.params["m"], result.bse["m"]], [1.9, 3**-0.5])


def test_a_model_may_return_its_moments_in_the_same_groups():
    def model(theta):
        return {"hours": {"all": theta[1]}, "wage": {"old": theta[0], "young": theta[0]}}

    result = mr.Model.from_moments(model, VECTORS["groups"], {"w": 1, "h": 1}, cov=np.eye(3)).fit()
    assert_allclose(result.params, [2.05, 1.6])


@pytest.mark.parametrize("kind", ["row", "groups"])
def test_such_a_vector_asks_for_its_covariance(kind):
    with pytest.raises(mr.OptionError, match="Pass that covariance as cov="):
        mr.Model.from_moments(lambda t: [t[0]] * 3, VECTORS[kind], {"m": 1})
