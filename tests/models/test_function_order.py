"""A moment function that takes lags is warned of data that do not stand oldest first."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

X, ERROR = np.random.default_rng(0).normal(size=(2, 80))
DATA = pd.DataFrame({"x": X, "y": np.roll(X, 1) + ERROR}, pd.date_range("2000", periods=80))
NEWEST_FIRST = DATA.iloc[::-1]
START = {"a": 0.0, "b": 0.0}


def regression(theta, y, x):
    error = np.asarray(y - theta[0] - theta[1] * x)
    return np.column_stack([error, error * np.asarray(x)])


def lagged(theta, data):
    return regression(theta, data["y"], data["x"].shift())


def sliced(theta, data):
    return regression(theta, data["y"].to_numpy()[1:], data["x"].to_numpy()[:-1])


def hidden_at_the_start(theta, data):
    error = data.y - theta[0] - theta[1] * data.x.shift(fill_value=0.0)
    return np.column_stack([error, error * data.x])


@pytest.mark.parametrize("moments", [lagged, sliced, hidden_at_the_start])
def test_lags_of_newest_first_data_give_a_warning(moments):
    with pytest.warns(mr.MomentRegWarning, match=r"neighbouring rows.*`data.sort_index\(\)`"):
        mr.Model.from_function(moments, NEWEST_FIRST, START)
    mr.Model.from_function(moments, NEWEST_FIRST.sort_index(), START)


def test_a_polars_column_of_dates_gives_the_warning():
    polars = pytest.importorskip("polars")
    columns = NEWEST_FIRST.reset_index(names="date")
    data = polars.DataFrame({name: column.to_numpy() for name, column in columns.items()})
    with pytest.warns(mr.MomentRegWarning, match="not in the order of 'date'"):
        mr.Model.from_function(lagged, data, START)


@pytest.mark.parametrize(
    "moments",
    [
        lambda theta, data: regression(theta, data.y, data.x - data.x.mean()),
        lambda theta, data: regression(theta, data.y, X),
        lambda theta, data: lagged(theta, data.sort_index().fillna(0.0))[1:],
    ],
    ids=["no lag", "an array of its own", "sorts the data"],
)
def test_a_function_that_the_order_cannot_mislead_gives_no_warning(moments):
    mr.Model.from_function(moments, NEWEST_FIRST, START).fit()


def test_lags_within_the_entities_of_a_panel_give_no_warning():
    data = DATA.assign(firm=np.repeat([0, 1], 40)).set_axis(DATA.index[np.tile(range(40), 2)])

    def moments(theta, data):
        return regression(theta, data.y, data.groupby("firm").x.shift())

    result = mr.Model.from_function(moments, data, START).fit()
    wanted = mr.Model("y ~ lag(x)", data, entity="firm").fit()
    assert_allclose(result.params, wanted.params, rtol=1e-6)
