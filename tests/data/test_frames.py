"""Frames of other libraries, files saved in other ways, and what a model keeps of them."""

import io
import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import ABC, iv_data, iv_moments

DATA = iv_data(200).assign(
    day=pd.date_range("2001", periods=200, freq="B", tz="Europe/Berlin"),
    x=lambda d: d.x.mask(d.index == 3),
    big=lambda d: pd.array(2**60 + d.group, dtype="Int64"),
    flag=lambda d: d.w > 0,
    secret="SECRET",
)
DATA.loc[5, "big"] = pd.NA
FORMULA = "y ~ lag(x) + g + flag + [e ~ z1 + z2]"


def arrow():
    return pa.Table.from_pandas(DATA, preserve_index=False)


def relation():
    return duckdb.from_arrow(arrow()).order("y")


LIBRARIES = {
    "polars": lambda: pl.from_arrow(arrow()).with_columns(key=pl.col("t").cast(pl.Int128)),
    "lazy": lambda: pl.from_arrow(arrow()).lazy(),
    "arrow": arrow,
    "arrow dictionary": lambda: pa.Table.from_pandas(DATA.astype({"g": "category"})),
    "duckdb": relation,
    "arrow in pandas": lambda: arrow().to_pandas(types_mapper=pd.ArrowDtype),
}


def fitted(data):
    return mr.Model(FORMULA, data, time="day", weights="wt").fit(cov_type="HAC")


@pytest.mark.parametrize("name", LIBRARIES)
def test_other_libraries(name):
    wanted, found = fitted(DATA), fitted(LIBRARIES[name]())
    assert_allclose(found.to_frame(), wanted.to_frame())
    predictions = found.predict(LIBRARIES[name]())
    assert_allclose(np.sort(predictions.dropna()), np.sort(wanted.fittedvalues))
    plain, theirs = (mr.Model("y ~ x", data) for data in (DATA, LIBRARIES[name]()))
    assert_allclose(theirs.fit(cluster="big").bse, plain.fit(cluster="big").bse)
    assert b"SECRET" not in pickle.dumps(found)


def test_a_lazy_frame_runs_once_and_only_for_the_columns_in_use():
    calls = []

    def counted(column):
        calls.append(column.name)
        return column

    lazy = pl.from_arrow(arrow()).lazy()
    watched = [pl.col(n).map_batches(counted, return_dtype=pl.Float64) for n in ("y", "pos")]
    fitted(lazy.with_columns(watched))
    assert calls == ["y"]


def test_a_query_that_changes_its_order_or_its_rows():
    connection = duckdb.connect()
    connection.from_arrow(arrow()).create("rows")
    model = mr.Model("y ~ x", connection.sql("select * from rows order by random()"))
    assert_allclose(model.fit(cluster="id").bse, mr.Model("y ~ x", DATA).fit(cluster="id").bse)
    connection.execute("update rows set y = y + 1")
    with pytest.raises(mr.DataError, match="other rows"):
        model.fit(cluster="group")


def test_vectors_of_other_libraries():
    frame, wanted = pl.from_arrow(arrow()), mr.Model("y ~ x", DATA, weights="wt")
    found = mr.Model("y ~ x", DATA, weights=frame["wt"]).fit(cluster=frame.select("id", "group"))
    assert_allclose(found.bse, wanted.fit(cluster=["id", "group"]).bse)
    indexed = DATA.set_index(["id", "t"])
    found = mr.Model("y ~ x", indexed, weights=indexed.wt.swaplevel()).fit()
    assert_allclose(found.bse, wanted.fit().bse)


def test_a_pickled_model_keeps_every_column_and_a_result_only_its_own():
    model = mr.Model("y ~ x", DATA.assign(other=DATA.secret + DATA.group.astype(str)))
    wanted = model.fit(cluster="other").bse
    assert_allclose(pickle.loads(pickle.dumps(model)).fit(cluster="other").bse, wanted)
    stored = pickle.dumps(model.fit(cluster="id"))
    assert b"SECRET" not in stored
    assert_allclose(pickle.loads(stored).model.fit().params, model.fit().params)
    with pytest.raises(mr.DataError, match="After pickling"):
        pickle.loads(stored).model.fit(cluster="other")


@pytest.mark.parametrize("kind", ["formula", "function", "qif"])
def test_later_changes_to_the_arguments_do_not_reach_the_model(kind):
    data = iv_data(200).assign(c=lambda d: d.id.where(d.id > 0))  # It forces a second build.
    weights, bounds, entity = (
        data.id.to_numpy() + 1.0,
        {"c": [None, 0.5]},
        data.id.to_numpy().copy(),
    )
    if kind == "formula":
        model = mr.Model("y ~ c0 + b * e", data, params={"c0": 0, "b": 0}, instruments="z1",
                         weights=weights, bounds=(bounds := {"b": bounds["c"]}))  # fmt: skip
    elif kind == "function":
        model = mr.Model.from_function(iv_moments, data, ABC, weights=weights, bounds=bounds)
    else:
        model = mr.Model.qif("y ~ x", data, entity=entity, weights=weights, corr="ar1")
    before = model.fit(cluster="c").influence
    weights[:100], entity[:], next(iter(bounds.values()))[1] = 99.0, 0, 9.0
    pd.testing.assert_frame_equal(model.fit(cluster="c").influence, before)


SMALL = iv_data(60)[["y", "x", "g"]].assign(day=pd.date_range("2001", periods=60, freq="MS"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"sep": ";"}, "sep=';'"),
        (lambda d: d, {"sep": "\t"}, r"sep='\\t'"),
        (lambda d: d, {"decimal": ","}, "decimal="),
        (lambda d: d.rename(columns=str.upper), {}, "Did you mean 'Y'"),
        (lambda d: d.rename(columns=" {}".format), {}, "Did you mean ' y'"),
        (lambda d: d.assign(x=d.x.astype(object).mask(d.index == 3, " ")), {}, "to_numeric"),
        (lambda d: d, {"date_format": "%d %b %Y"}, "to_datetime"),
    ],
)
def test_a_csv_saved_in_another_way_names_the_cause(change, options, message):
    text = change(SMALL).to_csv(index=False, **options)
    with pytest.raises(mr.MomentRegError, match=message):
        mr.Model("y ~ x + g", pd.read_csv(io.StringIO(text)), time="day")


def test_a_duckdb_enum_keeps_its_order():
    data = pd.DataFrame({"y": np.arange(9.0) ** 2, "g": pd.Categorical([*"abc"] * 3, [*"cba"])})
    assert (
        mr.Model("y ~ g", duckdb.from_df(data)).param_names == mr.Model("y ~ g", data).param_names
    )
