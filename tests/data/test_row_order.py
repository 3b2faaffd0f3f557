"""Without ``time=``, dates in the index order the rows, and other signs of time give a warning."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

N = 120
HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
MONTHS = pd.date_range("2000-01-01", periods=N, freq="MS", name="month")
FOLLOWS_DATES = "follow those dates"
FOLLOWS_ROWS = "may pair the wrong periods"


def persistent_series():
    shocks = np.random.default_rng(0).normal(size=(N, 3))
    for row in range(1, N):
        shocks[row] += 0.6 * shocks[row - 1]
    x, z, error = shocks.T
    return pd.DataFrame({"x": x, "z": z, "y": x + error}, index=MONTHS)


SERIES = persistent_series()
SHUFFLED = SERIES.sample(frac=1, random_state=0)
PANEL = SERIES.set_axis(pd.MultiIndex.from_product([range(10), MONTHS[:12]], names=["firm", "on"]))
INDEXES = {
    "dates": MONTHS,
    "unnamed": MONTHS.rename(None),
    "periods": MONTHS.to_period("M"),
    "with a zone": MONTHS.tz_localize("CET"),
    "date objects": pd.Index(MONTHS.date),
    "durations": MONTHS - MONTHS[0],
    "categories": pd.CategoricalIndex(MONTHS),
}


def follow_the_cures(warning, data, formula, **options):
    """The models that the two expressions in a warning give, which must not warn again."""
    sort, time = re.findall("`(.*?)`", str(warning.message))
    yield mr.Model(formula, eval(sort, {"data": data}), **options)
    yield mr.Model(formula, data, **options, **eval(f"dict({time})", {"data": data}))


@pytest.mark.parametrize("kind", INDEXES)
def test_a_lag_of_newest_first_dates_is_the_month_before(kind):
    data = SERIES.set_axis(INDEXES[kind]).iloc[::-1]
    with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_DATES) as caught:
        model = mr.Model("y ~ lag(x)", data)
    slope = np.polyfit(SERIES.x.iloc[:-1], SERIES.y.iloc[1:], 1)[0]
    for each in (model, *follow_the_cures(caught[0], data, "y ~ lag(x)")):
        assert each.fit("ols").params["lag(x)"] == pytest.approx(slope)


def moments(theta, data):
    error = data.y - theta[0] * data.x
    return np.column_stack([error, error * data.x])


FITS = {
    "lead and diff": lambda data: mr.Model("y ~ lead(x) + diff(z)", data).fit(),
    "HAC": lambda data: mr.Model("y ~ x", data).fit("ols", **HAC),
    "automatic HAC": lambda data: mr.Model("y ~ x | x + z", data).fit(cov_type="HAC"),
    "EWC": lambda data: mr.Model("y ~ x", data).fit("ols", cov_type="EWC"),
    "smoothing": lambda data: mr.Model("y ~ x | x + z", data).fit("et", smooth=2),
    "where": lambda data: mr.Model("y ~ x", data, where="z > -1").fit("ols", **HAC),
    "function": lambda data: mr.Model.from_function(moments, data, {"b": 1}).fit(**HAC),
    "distance": lambda data: mr.Model.from_moments(
        lambda theta: np.repeat(theta, 3), data, {"mean": 0}
    ).fit(**HAC),
}


@pytest.mark.parametrize("kind", FITS)
def test_shuffled_dates_give_the_fit_of_sorted_ones(kind):
    with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_DATES):
        found = FITS[kind](SHUFFLED)
    assert_allclose(found.to_frame(), FITS[kind](SERIES).to_frame(), rtol=1e-5, atol=1e-9)


def test_the_block_bootstrap_draws_runs_of_dates():
    with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_DATES):
        found = mr.Model("y ~ x", SHUFFLED).fit().bootstrap(30, kind="block", seed=1)
    wanted = mr.Model("y ~ x", SERIES).fit().bootstrap(30, kind="block", seed=1)
    assert_allclose(found.bse, wanted.bse)


def test_hac_errors_do_not_mind_newest_first():
    assert_allclose(FITS["HAC"](SERIES.iloc[::-1]).bse, FITS["HAC"](SERIES).bse)


def test_a_panel_follows_the_dates_within_each_entity():
    with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_DATES):
        model = mr.Model("y ~ lag(x)", PANEL.sample(frac=1, random_state=0), entity="firm")
        found = model.fit("ols", **HAC)
    wanted = mr.Model("y ~ lag(x)", PANEL, entity="firm", time="on").fit("ols", **HAC)
    assert_allclose(found.to_frame(), wanted.to_frame())


def test_a_prediction_follows_the_dates_of_the_new_data():
    result = mr.Model("y ~ lag(x)", SERIES).fit("ols")
    with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_DATES):
        predicted = result.predict(SHUFFLED)
    assert_allclose(predicted.sort_index(), result.predict(SERIES))


def test_repeated_dates_cannot_order_the_rows():
    with pytest.warns(mr.MomentRegWarning, match="give the model entity= and time='on'"):
        mr.Model("y ~ x", PANEL).fit("ols", **HAC)


@pytest.mark.parametrize(
    "data",
    [
        SHUFFLED.rename_axis("observed").reset_index(),
        SERIES.reset_index(drop=True).assign(year=np.arange(2020, 2020 - N, -1)),
        SERIES.set_axis(pd.RangeIndex(2020, 2020 - N, -1, name="Year")),
    ],
)
def test_other_signs_of_time_give_a_warning_whose_cures_agree(data):
    with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_ROWS) as caught:
        mr.Model("y ~ lag(x)", data)
    by_sorting, by_time = follow_the_cures(caught[0], data, "y ~ lag(x)")
    assert_allclose(by_sorting.fit().params, by_time.fit().params)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%YM%m", "%d %b %Y", "%d/%m/%Y", "%m/%d/%Y"])
def test_dates_left_as_text_give_a_warning_only_if_out_of_order(form):
    data = SERIES.set_axis(pd.date_range("2000-01-01", periods=N, freq="33D").strftime(form))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mr.Model("y ~ lag(x)", data)
    with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_ROWS):
        mr.Model("y ~ lag(x)", data.iloc[::-1])


def test_hac_errors_see_a_column_of_dates_that_the_model_does_not_use():
    polars = pytest.importorskip("polars")
    data = SHUFFLED.rename_axis("observed").reset_index()
    for frame in (data, polars.DataFrame({name: data[name].to_numpy() for name in data})):
        with pytest.warns(mr.MomentRegWarning, match=FOLLOWS_ROWS):
            result = FITS["HAC"](frame)
        assert_allclose(pickle.loads(pickle.dumps(result)).bse, result.bse)


def test_rows_in_order_give_no_warning():
    calendar = SERIES.reset_index(drop=True).assign(year=MONTHS.year, month=MONTHS.month)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for data in (SERIES, SERIES.drop(MONTHS[5]), calendar, calendar.drop(columns="year")):
            mr.Model("y ~ lag(x)", data).fit("ols", **HAC)
        mr.Model("y ~ x", SHUFFLED).fit("ols")
