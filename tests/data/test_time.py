"""However time is written, lags and HAC errors are those of consecutive periods, or say why not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import iv_data

N = 160
DATA, STEPS = iv_data(N), np.arange(N)
HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}


def dates(freq, start="2000-01-03", **options):
    return pd.Series(pd.date_range(start, periods=N, freq=freq, **options))


def ordered(labels):
    return pd.Categorical(labels, pd.unique(np.asarray(labels)), ordered=True)


def code(values, form):
    return values.dt.strftime(form).astype(int)


REGULAR = {
    "holidays": dates("W-FRI") - pd.to_timedelta(1 * (STEPS % 13 == 5), "D"),
    "two days early": dates("2W-FRI") - pd.to_timedelta(2 * (STEPS % 17 == 5), "D"),
    "Stata weeks": pd.to_datetime((2000 + STEPS // 52).astype(str))
    + pd.to_timedelta(7 * (STEPS % 52), "D"),
    "twice a month": dates("SMS"),
    "last working day": dates("BME"),
    "month start, once a day early": dates("MS") - pd.to_timedelta(1 * (STEPS == 9), "D"),
    "Sunday to Thursday": dates(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")),
    "six days a week": dates(pd.offsets.CustomBusinessDay(weekmask="1111110")),
    "London days in UTC": dates("D", tz="Europe/London").dt.tz_convert("UTC"),
    "London working days in UTC": dates("B", tz="Europe/London").dt.tz_convert("UTC"),
    "Berlin working days in UTC": dates("B", tz="Europe/Berlin").dt.tz_convert("UTC"),
    "hours through a clock change": dates("h", "2000-10-27", tz="CET"),
    "minutes with jitter": dates("min") + pd.to_timedelta(STEPS**2 % 7, "s"),
    "durations": pd.to_timedelta(15 * STEPS, "min"),
    "yyyymmdd": code(dates("ME"), "%Y%m%d"),
    "yyyymmdd, daily": code(dates("B"), "%Y%m%d"),
    "yyyymm": code(dates("MS"), "%Y%m"),
    "yyyymm, quarterly": code(dates("QE"), "%Y%m"),
    "yyyyq": 10 * (1980 + STEPS // 4) + STEPS % 4 + 1,
    "ISO yyyyww": code(dates("W-MON", "2003-01-06"), "%G%V"),
    "yyyyddd": code(dates("D", "2000-10-01"), "%Y%j"),
    "categories": ordered([f"wave {j}" for j in STEPS]),
    "categories, five apart": ordered((1200 + 5 * STEPS).astype(str)),
    "categories of quarters": ordered(dates("QS").dt.to_period("Q").astype(str)),
}


@pytest.mark.parametrize("name", REGULAR)
def test_regular_time_with_one_gap(name):
    kept = STEPS != 70
    wanted, found = (
        mr.Model("y ~ x + lag(e)", DATA.assign(t=t)[kept][::-1], time="t").fit(**HAC)
        for t in (STEPS, REGULAR[name])
    )
    assert found.nobs == N - 3
    assert_allclose(found.to_frame(), wanted.to_frame())


def test_each_entity_on_its_own_day():
    when = pd.to_datetime((2000 + DATA.t).astype(str) + "-06-01") + pd.to_timedelta(STEPS % 37, "D")
    wanted, found = (
        mr.Model("y ~ lag(x)", DATA.assign(t=t), entity="id", time="t").fit()
        for t in (DATA.t, when)
    )
    assert_allclose(found.to_frame(), wanted.to_frame())


def test_steps_of_five():
    data = DATA.assign(t=5 * STEPS)
    with pytest.raises(mr.DataError, match=r"steps of 5.*lag of 5"):
        mr.Model("y ~ lag(x)", data, time="t")
    with pytest.warns(mr.MomentRegWarning, match="reaches 1 wave"):
        found = mr.Model("y ~ lag(x, 5)", data, time="t").fit()
    assert_allclose(found.params, mr.Model("y ~ lag(x)", data).fit().params)
    stepped, plain = mr.Model("y ~ x", data, time="t"), mr.Model("y ~ x", data)
    for options in (HAC, {"cov_type": "HAC"}, {"method": "el", "smooth": 1}):
        assert_allclose(stepped.fit(**options).bse, plain.fit(**options).bse)
    with pytest.warns(mr.MomentRegWarning, match="maxlags=6 reaches back 1 wave"):
        stepped.fit(cov_type="HAC", cov_kwds={"maxlags": 6})


def test_qif_neighbours_are_one_wave_apart():
    wanted, found = (
        mr.Model.qif("y ~ x", DATA.assign(t=t), entity="id", time="t", corr="ar1").fit()
        for t in (DATA.t, 2 * DATA.t + DATA.id % 2)
    )
    assert_allclose(found.to_frame(), wanted.to_frame())


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (np.cumsum(1 + (STEPS % 3 == 0)), "unevenly spaced"),
        (dates("B").astype("datetime64[s]").astype("int64") // 86400, "unevenly spaced"),
        (pd.to_datetime(dates("MS").dt.strftime("01/%m/%Y"), format="%m/%d/%Y"), "parsed"),
        (100 * (1980 + STEPS // 4) + STEPS % 4 + 1, "year and quarter"),
        (ordered([f"wave {j + (j > 9)}" for j in STEPS]), "'wave 9' and 'wave 11'"),
    ],
    ids=["waves", "day numbers", "day and month swapped", "yyyyqq", "categories"],
)
def test_uneven_time_warns_only_where_it_matters(time, message):
    data = DATA.assign(t=time)
    model = mr.Model("y ~ x", data, time="t")
    model.fit()
    for action in (lambda: model.fit(**HAC), lambda: mr.Model("y ~ lag(x)", data, time="t")):
        with pytest.warns(mr.MomentRegWarning, match=message):
            action()


def test_categories_in_alphabetical_order_are_refused():
    waves = pd.Categorical([f"w{j}" for j in STEPS], ordered=True)
    with pytest.raises(mr.DataError, match="not in time order"):
        mr.Model("y ~ lag(x)", DATA.assign(t=waves), time="t")


def test_new_data_keep_the_period_of_the_fit():
    data = DATA.assign(t=dates("MS"))
    result = mr.Model("y ~ lag(x)", data, time="t").fit()
    assert result.predict(data[::2]).isna().all()
    assert result.predict(data[4:6]).iloc[1] == pytest.approx(result.fittedvalues[5])


@pytest.mark.parametrize(
    "action",
    [
        lambda: mr.Model("y ~ lag(x)", DATA, absorb="id"),
        lambda: mr.Model("y ~ diff(x)", DATA.set_index(["id", "t"])),
        lambda: mr.Model("y ~ lead(x)", DATA.set_index("id")),
        lambda: mr.Model("y ~ lag(x)", DATA).fit(cluster="id"),
    ],
)
def test_a_lag_across_units_warns(action):
    with pytest.warns(mr.MomentRegWarning, match="level of id into another in 39 places"):
        action()


def _slope(time):
    x = np.cos(np.arange(len(time)) ** 2.0)
    data = pd.DataFrame({"x": x, "y": np.r_[0, x[:-1]] + np.sin(np.arange(len(x))), "t": time})
    return mr.Model("y ~ lag(x)", data, time="t").fit("ols")


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_codes_with_the_hour_run_through_midnight(form):
    hours = pd.date_range("2020-03-05", periods=200, freq="h")
    assert _slope(hours.strftime(form).astype("int64")).nobs == 199


def test_labels_in_alphabetical_order_are_not_taken_on_trust():
    months = pd.date_range("2000", periods=60, freq="MS")
    stata = [f"{month.year}m{month.month}" for month in months]
    assert _slope(pd.Categorical(stata, stata, ordered=True)).nobs == 59
    with pytest.raises(mr.DataError, match="not in time order"):
        _slope(pd.Categorical(stata, ordered=True))
    for form in ("%m/%d/%Y", "%b-%y"):
        with pytest.warns(mr.MomentRegWarning, match="alphabetical order"):
            _slope(pd.Categorical(months.strftime(form), ordered=True))
