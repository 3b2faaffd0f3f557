"""Comparisons and arithmetic see the values of periods, categories and long identifiers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

N = 120
STEPS = np.arange(N)
GRADES = ["low", "mid", "high", "top"]


def table():
    x, error = np.random.default_rng(0).normal(size=(2, N))
    data = pd.DataFrame({"x": x, "y": x + error, "year": 2000 + STEPS % 6})
    data["q"] = pd.period_range("1970Q1", periods=N, freq="Q")
    data["text"] = data.q.astype(str)
    data["day"] = pd.date_range("2001-01-01", periods=N)
    data["wait"] = pd.to_timedelta(STEPS, "D")
    data["user"] = 10**17 + STEPS // 4
    data["seller"] = 10**17 + STEPS % 5
    data["lost"] = data.user.astype("Int64").mask(STEPS % 7 == 0)
    data["grade"] = pd.Categorical(np.resize(["low", "high", "top"], N), GRADES, ordered=True)
    data["origin"], data["goal"] = np.resize(list("abc"), N), np.resize(list("bcde"), N)
    return data


DATA = table()
CATEGORIES = DATA.astype({"year": "category"})


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("q >= '1979Q3'", STEPS >= 38),
        ("'1979Q3' > q & x > 0", (STEPS < 38) & (DATA.x > 0)),
        ("q >= start", STEPS >= 38),
        ("lag(q) >= '1979Q3'", STEPS >= 39),
        ("!(q %in% c('1979Q3', '1970-02-01'))", ~np.isin(STEPS, [0, 38])),
        ("!(day %in% c('2001-01-02'))", STEPS != 1),
        ("text >= '1979Q3'", STEPS >= 38),
        ("wait > '10 days'", STEPS > 10),
        ("year >= 2002", DATA.year >= 2002),
        ("year > 2001.5 | x > 1", (DATA.year > 2001) | (DATA.x > 1)),
        ("year != '2002'", DATA.year != 2002),
        ("year %in% c('2001', '2002') & x > -1", DATA.year.isin([2001, 2002]) & (DATA.x > -1)),
        ("year % 2 == 0", DATA.year % 2 == 0),
        ("grade >= 'mid'", DATA.grade != "low"),
        ("grade >= 'high' & x > 0", (DATA.grade != "low") & (DATA.x > 0)),
        ("origin != goal", DATA.origin != DATA.goal),
        ("user != 100000000000000003", STEPS // 4 != 3),
        ("user > 10^17 + 3 & x > -1", (STEPS // 4 > 3) & (DATA.x > -1)),
        ("user - 100000000000000000 < 9", STEPS // 4 < 9),
        ("user %in% c(100000000000000001, 100000000000000003)", np.isin(STEPS // 4, [1, 3])),
        ("user.isin([100000000000000001, 100000000000000003])", np.isin(STEPS // 4, [1, 3])),
        ("user % 2 == 1", STEPS // 4 % 2 == 1),
        ("user != seller", STEPS // 4 != STEPS % 5),
        ("user == lag(user)", STEPS % 4 != 0),
        ("user.between(10^17 + 1, 10^17 + 3)", np.isin(STEPS // 4, [1, 2, 3])),
        ("user.between(10^17, 10^17 + 3, inclusive='neither')", np.isin(STEPS // 4, [1, 2])),
        ("user.ge(10^17 + 20) & x > -1", (STEPS >= 80) & (DATA.x > -1)),
        ("user == user.max()", STEPS >= 116),
        ("lost > np.min(lost)", (STEPS >= 4) & (STEPS % 7 != 0)),
        ("user > user.median()", STEPS >= 60),
        ("lost > lost.quantile(0.5)", (STEPS >= 60) & (STEPS % 7 != 0)),
        ("pmax(user, seller) == seller", STEPS // 4 <= STEPS % 5),
        ("user.mod(2) == 0", STEPS // 4 % 2 == 0),
        ("np.mod(user, 2) == 0", STEPS // 4 % 2 == 0),
        ("np.isin(user, [10^17 + 1, 10^17 + 3])", np.isin(STEPS // 4, [1, 3])),
        ("diff(user) == 1", (STEPS % 4 == 0) & (STEPS > 0)),
        ("diff(lost) == 0", (STEPS % 4 != 0) & (STEPS % 7 > 1)),
        ("user.diff() == 1", (STEPS % 4 == 0) & (STEPS > 0)),
        ("!user.duplicated()", STEPS % 4 == 0),
        (
            "x == x.groupby(user).transform('max')",
            DATA.x == DATA.x.groupby(STEPS // 4).transform("max"),
        ),
        ("seller == seller.groupby(origin).transform('max')", STEPS % 5 == 4),
        ("q.between('1971Q1', '1972Q4')", (STEPS >= 4) & (STEPS < 12)),
        ("q.between('1971', '1972') & x > -9", (STEPS >= 4) & (STEPS < 12)),
        ("text.between('1971Q1', '1972Q4')", (STEPS >= 4) & (STEPS < 12)),
        ("day.between('2001-01-03', '2001-01-12')", (STEPS >= 2) & (STEPS < 12)),
        ("q.isin(['1970Q2', '1972'])", np.isin(STEPS, [1, 8, 9, 10, 11])),
        ("q < q.max()", STEPS < N - 1),
        ("day > day.min() & x > -9", STEPS > 0),
        ("day - day.min() > wait.median()", STEPS >= 60),
        ("day > lag(day)", STEPS > 0),
        ("q <= '1979'", STEPS < 40),
        ("'1979' < q", STEPS >= 40),
        ("q >= '1979'", STEPS >= 36),
        ("q != '1979'", STEPS // 4 != 9),
        ("day <= '2001-02'", STEPS <= 31),
        ("day >= '2001-04'", STEPS >= 90),
        ("grade.ge('mid')", DATA.grade != "low"),
        ("year.between(2001, 2003)", DATA.year.between(2001, 2003)),
        ("lost != 100000000000000003", (STEPS // 4 != 3) & (STEPS % 7 != 0)),
    ],
)
def test_where_picks_the_rows_that_the_values_imply(where, rows):
    context = {"start": pd.Period("1979Q3")}
    result = mr.Model("y ~ x", CATEGORIES, where=where, context=context).fit("ols")
    assert list(result.resid.index) == list(np.flatnonzero(rows))


@pytest.mark.parametrize(
    "term",
    [
        "I(year >= 2002)",
        "I(year - 2000) + I((year - 2000)^2)",
        "I(year - year.min())",
        "log(year)",
        "np.maximum(year, 2002)",
        "poly(year, 2)",
        "diff(year)",
        "offset(year)",
        "s(year, df=3)",
    ],
)
def test_categories_of_numbers_are_numbers_in_arithmetic(term):
    found, wanted = (mr.Model(f"y ~ x + {term}", data).fit() for data in (CATEGORIES, DATA))
    assert_allclose(found.to_frame(), wanted.to_frame())
    assert_allclose(found.predict(CATEGORIES), wanted.predict(DATA))


def test_categories_of_numbers_stay_a_factor_as_a_term():
    assert "year[T.2001]" in mr.Model("y ~ year", CATEGORIES).param_names


def test_partitions_compare_as_a_whole_frame_does():
    dask = pytest.importorskip("dask.dataframe")
    data = CATEGORIES[["y", "x", "year", "user"]]
    formula, where = "y ~ x + I(year - 2000)", "year >= 2002 & user != 100000000000000003"
    found = mr.Model(formula, dask.from_pandas(data, npartitions=3), where=where).fit("ols")
    assert_allclose(found.params, mr.Model(formula, data, where=where).fit("ols").params)


def test_a_label_that_is_tested_for_missing_values_can_also_be_compared():
    data = DATA.assign(origin=DATA.origin.mask(STEPS % 5 == 0))
    found = mr.Model("y ~ I(is.na(origin) | origin == 'a')", data).fit()
    wanted = mr.Model("y ~ dummy", data.assign(dummy=data.origin.fillna("a") == "a")).fit()
    assert_allclose(found.to_frame(), wanted.to_frame())


def test_labels_without_an_order_get_a_cure():
    with pytest.raises(mr.FormulaError, match=r"have no order.*ordered=True"):
        mr.Model("y ~ x", DATA.astype({"grade": str}), where="grade >= 'high'")


def test_arithmetic_on_categories_of_text_gets_a_cure():
    data = DATA.astype({"year": str}).astype({"year": "category"})
    with pytest.raises(mr.FormulaError, match=r"pd\.to_numeric"):
        mr.Model("y ~ I(year - 2000)", data)
    assert (
        mr.Model("y ~ I(year - 2000)", data.assign(year=pd.to_numeric(data.year))).fit().nobs == N
    )


def test_identifiers_that_are_already_rounded_give_a_warning():
    with pytest.warns(mr.MomentRegWarning, match="cannot tell such long identifiers apart"):
        mr.Model("y ~ x", DATA.astype({"user": float}), where="user != 100000000000000003")


@pytest.mark.parametrize(
    ("times", "where", "count"),
    [
        (pd.period_range("1970Q1", periods=N, freq="Q-MAR"), "t <= '1979'", 40),
        (pd.period_range("1970Q1", periods=N, freq="Q-MAR"), "t <= '1979Q2'", 38),
        (pd.period_range("1970-01", periods=N, freq="M"), "t <= '1971Q1'", 15),
        (pd.period_range("1970", periods=N, freq="Y"), "t <= '1979'", 10),
        (
            pd.date_range("2001-01-01", periods=N, freq="h", tz="Asia/Tokyo"),
            "t <= '2001-01-02'",
            25,
        ),
        (pd.date_range("2001-01-01", periods=N, freq="h"), "t <= '2001-01-02 00:00'", 25),
        (pd.date_range("2001-01-01", periods=N).date, "t > t.min()", N - 1),
    ],
)
def test_text_is_a_stretch_among_periods_and_an_instant_among_dates(times, where, count):
    assert mr.Model("y ~ x", DATA.assign(t=times), where=where).fit().nobs == count


@pytest.mark.parametrize("where", ["q != 1979", "day > x", "q.isin([1979])"])
def test_dates_are_not_compared_with_numbers(where):
    with pytest.raises(mr.FormulaError, match="Write the value in quotes"):
        mr.Model("y ~ x", DATA, where=where)


def test_a_prediction_keeps_the_first_date_of_the_sample():
    result = mr.Model("y ~ x + I(q > q.min())", DATA).fit("ols", cov_type="unadjusted")
    assert_allclose(result.predict(DATA.tail(5)), result.fittedvalues.tail(5))
