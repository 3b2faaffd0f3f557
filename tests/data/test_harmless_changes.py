"""Inputs that must give the same numbers as the clean ones."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import ABC, IV, MODELS, Z, iv_data, iv_moments

DATA = iv_data(200)
HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}


def same(first, second, rtol=1e-7):
    assert first.nobs == second.nobs
    assert_allclose(first.params, second.params, rtol=rtol)
    assert_allclose(first.bse, second.bse, rtol=rtol)


def with_gaps(data, *columns):
    data = data.copy()
    for j, column in enumerate(columns):
        data[column] = data[column].where(np.arange(len(data)) % 37 != 3 + 5 * j)
    return data


@pytest.mark.parametrize("column", ["y", "x", "e", "z2", "wt", "group", "id", "g"])
@pytest.mark.parametrize("method", ["gmm", "etel"])
def test_missing_in_any_role(column, method):
    def fit(data):
        model = mr.Model(IV + " + center(w) + g", data, weights="wt", entity="id")
        return model.fit(method, cluster="group")

    data = with_gaps(DATA, column)
    same(fit(data), fit(data.dropna()))
    assert "6 dropped" in str(fit(data).summary())


@pytest.mark.parametrize("kind", list(MODELS))
def test_missing_rows_in_every_kind_of_model(kind):
    data = with_gaps(DATA, "x", "z1", "y", "pos", "m").assign(
        z1=lambda d: d.z1.where(d.notna().all(axis=1))
    )
    same(MODELS[kind](data).fit(), MODELS[kind](data.dropna()).fit())


@pytest.mark.parametrize(
    "index",
    [
        np.random.default_rng(0).permutation(200),
        np.arange(200) % 7,
        [f"row {i}" for i in range(200)],
        pd.MultiIndex.from_arrays([np.arange(200) // 3, np.arange(200) % 2]),
    ],
    ids=["shuffled", "repeated", "text", "levels"],
)
def test_index_labels(index):
    plain = with_gaps(DATA, "x", "z1")
    labelled = plain.set_axis(index)
    result = mr.Model(IV + " + g", labelled).fit("el")
    same(result, mr.Model(IV + " + g", plain).fit("el"))
    for member in (result.resid, result.fittedvalues, result.influence, result.implied_probs):
        assert member.index.equals(labelled.dropna().index)


def test_series_by_label_and_arrays_by_position():
    data = with_gaps(DATA, "x").set_axis(np.arange(200)[::-1] * 3)
    expected, other = (
        mr.Model(IV, data, weights="wt").fit(cluster="group"),
        data.sample(frac=1, random_state=0),
    )
    same(mr.Model(IV, data, weights=7 * other.wt).fit(cluster=other.group), expected)
    by_position = mr.Model(IV, data, weights=data.wt.to_numpy())
    same(by_position.fit(cov_type="Cluster", cov_kwds={"groups": data.group.tolist()}), expected)


def test_panel_identifiers_can_be_index_levels():
    formula = "y ~ lag(x) + e"
    expected = mr.Model(formula, DATA, entity="id", time="t").fit(cluster="id")
    same(
        mr.Model(formula, DATA.set_index(["id", "t"]), entity="id", time="t").fit(cluster="id"),
        expected,
    )


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d: d.astype({"x": "float32", "k": "int8", "b": bool}),
    "category": lambda d: d.assign(g=pd.Categorical(d.g, ["_", "a", "b", "c", "unused"])),
    "object": lambda d: d.astype(object),
    "polars": lambda d: pl.from_pandas(d),
    "polars enum": lambda d: pl.from_pandas(d).with_columns(
        pl.col("g").cast(pl.Enum(list("abcd")))
    ),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
}


@pytest.mark.parametrize("name", CONVERSIONS)
@pytest.mark.parametrize(
    "formula", [IV + " + I(k^2) + k:b + g + C(t)", "pos ~ exp(index(x + b + g) + c * k^2)"]
)
def test_dtypes(name, formula):
    data = with_gaps(DATA, "z1", "g", "pos").assign(
        x=DATA.x.astype("float32").astype(float), k=DATA.group * 1.0, b=(DATA.w > 0) * 1.0
    )
    extra = {"params": {"c": 0}, "instruments": "x + b + g + k + z1"} if "index" in formula else {}
    changed, plain = (
        mr.Model(formula, d, **extra).fit(cluster="id") for d in (CONVERSIONS[name](data), data)
    )
    same(changed, plain)
    assert list(changed.params.index) == list(plain.params.index)


@pytest.mark.parametrize(
    "name",
    [
        "my var",
        "log.wage",
        "lambda",
        "class",
        "in",
        "année",
        "C",
        "I",
        "s",
        "index",
        "gamma",
        "lag",
        "np",
        "a+b|c~d",
        "pi",
        "exp",
    ],
)
def test_column_names(name):
    data, spelled = (
        DATA.rename(columns={"x": name}),
        name if name.replace(".", "").isidentifier() else f"`{name}`",
    )
    linear = "y ~ {0} + I({0}^2) + C(g) + lag({0}) + s(w, df=3) + [e ~ z1 + z2]"
    result = mr.Model(linear.format(spelled), data).fit()
    same(result, mr.Model(linear.format("x"), DATA).fit())
    assert result.t_test(f"{spelled} = 0").estimate == result.params[name]
    nonlinear = "pos ~ exp(index(e) + b * {0})"
    same(
        *(
            mr.Model(nonlinear.format(v), d, params={"b": 0}, instruments=f"{v} + z1 + z2").fit()
            for v, d in ((spelled, data), ("x", DATA))
        )
    )


@pytest.mark.parametrize(
    "kind", [k for k in MODELS if "function" not in k and k != "nonlinear system"]
)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("method", ["gmm", "etel"])
def test_units(kind, factor, method):
    scaled = DATA.assign(x=DATA.x * factor, z1=DATA.z1 / factor, w=DATA.w * factor)
    first, second = (MODELS[kind](d).fit(method, misspecified=True) for d in (DATA, scaled))
    assert_allclose(first.tvalues, second.tvalues, rtol=1e-6)
    assert first.j_test().statistic == pytest.approx(second.j_test().statistic, rel=1e-6)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("method", ["cue", "el", "etel"])
def test_units_in_a_moment_function(factor, method):
    first, second = (
        mr.Model.from_function(iv_moments, d, ABC).fit(method)
        for d in (DATA, DATA.assign(x=DATA.x * factor))
    )
    assert_allclose(first.tvalues, second.tvalues, rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("column", ["y", "e", "z1"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "unadjusted"}, {"cov_type": "HAC"}])
def test_units_leave_every_test_alone(factor, column, options):
    def statistics(data, unit):
        result, null = mr.Model(IV, data).fit(**options), {"e": 0.9 * unit}
        tests = [
            result.j_test(),
            result.c_test("z1"),
            result.endogeneity_test(),
            result.lr_test(null),
            result.wald_test("x = 0, e = 0"),
        ]
        tests += [
            result.score_test(null, ["z2"]),
            *(result.weak_iv_test(null, k) for k in ("ar", "k", "clr")),
        ]
        ends = [
            end / unit
            for kind in ("ar", "k")
            for piece in result.conf_set("e", kind).intervals
            for end in piece
        ]
        return [test.statistic for test in tests] + ends + list(result.first_stage.table.iloc[0])

    unit = {"y": factor, "e": 1 / factor, "z1": 1}[column]
    assert_allclose(
        statistics(DATA.assign(**{column: DATA[column] * factor}), unit),
        statistics(DATA, 1),
        rtol=1e-6,
    )


@pytest.mark.parametrize("method", ["2sls", "gmm", "cue", "el", "etel", "m3s"])
@pytest.mark.parametrize(
    "model",
    [
        lambda d: mr.Model(IV + " + t + I(t^2)", d),
        lambda d: mr.Model(
            "pos ~ exp(index(e + t + I(t^2)))", d, instruments="z1 + z2 + t + I(t^2)"
        ),
        lambda d: mr.Model("y ~ a + b * t + c * t^2", d, params=ABC, instruments="z1 + t + I(t^2)"),
    ],
    ids=["linear", "index", "arithmetic"],
)
def test_a_year_with_its_square(model, method):
    first, second = (model(d).fit(method) for d in (DATA, DATA.assign(t=DATA.t + 2000)))
    assert first.tvalues.iloc[-2 if "x" in first.params else -1] == pytest.approx(
        second.tvalues.iloc[-2 if "x" in first.params else -1], rel=1e-5
    )
    assert first.j_test().statistic == pytest.approx(second.j_test().statistic, rel=1e-5)


def test_factors_equal_their_dummies():
    data = DATA.join(pd.get_dummies(DATA.g, dtype=float))
    for coded, written in [
        ("y ~ x + [e ~ z1 + g]", "y ~ x + [e ~ z1 + b + c]"),
        ("y ~ g + [e ~ g:z1]", "y ~ b + c + [e ~ a:z1 + b:z1 + c:z1]"),
        ("y ~ g + z1 + [e ~ g:z1 + z2]", "y ~ b + c + z1 + [e ~ b:z1 + c:z1 + z2]"),
        ("y ~ 0 + g + [e ~ z1 + z2]", "y ~ 0 + a + b + c + [e ~ z1 + z2]"),
        ("y ~ 0 + x + [e ~ z1 + g]", "y ~ 0 + x + [e ~ z1 + a + b + c]"),
    ]:
        same(mr.Model(coded, data).fit(), mr.Model(written, data).fit())


@pytest.mark.parametrize("method", ["2sls", "fuller", "gmm", "el"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + [e ~ z1 + z2 + z3 + extra]",
        "y ~ x + double + [e ~ z1 + z2 + z3]",
        "y ~ x + one + [e ~ z1 + z2 + z3]",
    ],
)
def test_a_redundant_column_is_left_out(method, formula):
    data = DATA.assign(
        extra=(DATA.z1 - 2 * DATA.x).astype("float32"), double=2 * DATA.x + 1, one=0.1
    )
    with pytest.warns(mr.MomentRegWarning, match="extra|double|one"):
        result = mr.Model(formula, data).fit(method, small=True)
    expected = mr.Model(IV, data).fit(method, small=True)
    same(result, expected)
    assert (result.j_test().df, result.df_resid) == (2, expected.df_resid)
    assert_allclose(result.first_stage.table, expected.first_stage.table)
    assert result.weak_iv_test({"e": 1}).pvalue == pytest.approx(
        expected.weak_iv_test({"e": 1}).pvalue
    )


@pytest.mark.parametrize("method", ["gmm", "el", "m3s"])
def test_a_redundant_moment_is_left_out(method):
    def more(theta, data):
        rows = iv_moments(theta, data)
        return np.column_stack([rows[:, :2], rows[:, 0] - rows[:, 1], rows[:, 2:]])

    with pytest.warns(mr.MomentRegWarning, match="moment g3"):
        result = mr.Model.from_function(more, DATA, ABC).fit(method)
    same(result, mr.Model.from_function(iv_moments, DATA, ABC).fit(method))
    plain = ["~ x - mu", "~ (x - mu)^2 - 1"]
    with pytest.warns(mr.MomentRegWarning, match="eq2"):
        result = mr.Model([plain[0], "~ 2 * (x - mu)", plain[1]], DATA, params={"mu": 0}).fit(
            method
        )
    same(result, mr.Model(plain, DATA, params={"mu": 0}).fit(method))
    assert result.j_test().df == 1


TIMES = {
    "years": lambda t: t + 1990,
    "annual dates": lambda t: pd.to_datetime((t + 1990).astype(str) + "-12-31"),
    "month ends": lambda t: pd.Series(
        pd.date_range("2001-01-01", periods=30, freq="ME")[t], t.index
    ),
    "quarters": lambda t: pd.Series(pd.date_range("2001-01-01", periods=30, freq="QS")[t], t.index),
    "weeks": lambda t: pd.Series(
        pd.date_range("2001-01-01", periods=30, freq="W", tz="CET")[t], t.index
    ),
    "days": lambda t: pd.Series(pd.date_range("2001-01-01", periods=30)[t].date, t.index),
    "working days": lambda t: pd.Series(pd.bdate_range("2001-01-01", periods=30)[t], t.index),
    "hours": lambda t: pd.Series(pd.date_range("2001-01-01", periods=30, freq="h")[t], t.index),
    "periods": lambda t: pd.Series(pd.period_range("2001Q1", periods=30, freq="Q")[t], t.index),
}


@pytest.mark.parametrize("name", TIMES)
def test_panels_in_any_order_with_gaps(name):
    data = DATA.assign(id=np.arange(200) // 20, t=np.arange(200) % 20).query(
        "t != 7 and not (id == 2 and t == 12)"
    )
    indexed = data.set_index(["id", "t"])
    for label, column, lag in (("back", "x", 1), ("ahead", "z1", -2), ("last", "e", 1)):
        data[label] = indexed[column].reindex(list(zip(data.id, data.t - lag))).to_numpy()
    expected = mr.Model("y ~ back + ahead + I(e - last)", data, entity="id", time="t").fit(**HAC)
    messy = data.assign(t=TIMES[name](data.t)).sample(frac=1, random_state=1)
    same(
        mr.Model("y ~ lag(x) + lead(z1, 2) + diff(e)", messy, entity="id", time="t").fit(**HAC),
        expected,
    )
    nonlinear = mr.Model(
        "y ~ k + a * lag(x) + b * lead(z1, 2) + c * diff(e)",
        messy,
        params={"k": 0, **ABC},
        instruments="lag(x) + lead(z1, 2) + diff(e)",
        entity="id",
        time="t",
    )
    same(nonlinear.fit(**HAC), expected)


PREDICTORS = {
    "linear": lambda d: mr.Model(IV + " + center(w) + C(g) + bs(m, df=4) + C(t):x + offset(z3)", d),
    "plain factor": lambda d: mr.Model(IV + " + g", d),
    "nonlinear": lambda d: mr.Model(
        "pos ~ exp(index(x + g) + b * scale(w))", d, params={"b": 0}, instruments=Z + " + g + w"
    ),
    **{kind: MODELS[kind] for kind in ("system", "smooth", "absorbed", "nonlinear expect", "qif")},
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_predict(name):
    result = pickle.loads(pickle.dumps(PREDICTORS[name](DATA).fit()))
    new = DATA.drop(columns=["y", "y2", "pos", "z2", "wt", "id"])
    assert_allclose(result.predict(new), result.fittedvalues, atol=1e-9)
    assert_allclose(result.predict(new.iloc[[5]]), result.fittedvalues.iloc[[5]], atol=1e-9)
    assert_allclose(result.predict(pl.from_pandas(new[:9])), result.fittedvalues[:9], atol=1e-9)
    holes = with_gaps(new, "x")
    assert_allclose(
        result.predict(holes), result.fittedvalues.where(holes.x.notna(), axis=0), atol=1e-9
    )
    assert result.predict(holes.iloc[[3]]).isna().to_numpy().all()


def test_predict_after_pickling_into_a_new_process():
    results = [PREDICTORS[name](DATA).fit() for name in ("linear", "nonlinear")]
    code = (
        "import pickle, sys; results, new = pickle.load(sys.stdin.buffer);"
        "pickle.dump([r.predict(new) for r in results], sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((results, DATA[:5])),
        capture_output=True,
        check=True,
    )
    assert_allclose(pickle.loads(done.stdout), [result.fittedvalues[:5] for result in results])


@pytest.mark.parametrize("kind", list(MODELS))
def test_data_and_results_do_not_touch_each_other(kind):
    data = DATA.copy()
    result = MODELS[kind](data).fit()
    before = str(result.summary())
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[:, ["x", "y", "z1"]] = 0.0
    estimates = result.params
    estimates.iloc[0] = 99.0
    assert str(result.summary()) == before


def test_a_moment_function_cannot_change_the_data():
    def careless(theta, data):
        data["scratch"] = 1.0
        return iv_moments(theta, data)

    data = DATA.copy()
    mr.Model.from_function(careless, data, ABC).fit()
    pd.testing.assert_frame_equal(data, DATA)


FAMILIES = {
    "k-class": lambda d, x: mr.Model(f"y ~ {x} + g + [e ~ z1 + z2]", d, weights="wt").fit("liml"),
    "gmm": lambda d, x: mr.Model(f"y ~ {x} + [e ~ z1 + z2]", d, absorb="g").fit(
        "cue", cluster="group"
    ),
    "likelihood": lambda d, x: mr.Model(
        f"pos ~ exp(index({x} + e))", d, instruments=f"{x} + z1 + z2"
    ).fit("etel", misspecified=True),
    "three-step": lambda d, x: mr.Model(f"y ~ {x} + s(w) + [e ~ z1 + z2]", d).fit("m3s"),
    "conditional": lambda d, x: mr.Model(f"y ~ {x} + e", d, given=f"{x} + z1 + g").fit(),
    "qif": lambda d, x: mr.Model.qif(f"y ~ {x} + e", d, entity="id", time="t", corr="ar1").fit(),
}


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    changes=st.sets(st.sampled_from(["order", "labels", "levels", "scale", "missing"])),
    conversion=st.sampled_from(["nullable", "arrow", "object", "polars", "dict"]),
    name=st.sampled_from(["x", "a b", "lambda", "C"]),
)
def test_random_harmless_changes(family, changes, conversion, name):
    data = DATA.copy()
    if "missing" in changes:
        data = pd.concat(
            [data, data[:9].assign(e=np.nan, id=999 + np.arange(9))], ignore_index=True
        )
    if "order" in changes:
        data = data.sample(frac=1, random_state=len(changes))
    if "labels" in changes:
        data.index = [f"r{i % 5}" for i in range(len(data))]
    if "levels" in changes:
        data = data.assign(
            g=data.g.map({"a": "zed", "b": "bee", "c": "sea"}), group=1000 - data.group
        )
    if "scale" in changes:
        data = data.assign(x=data.x * 1e6, z1=data.z1 / 1e5, wt=data.wt * 1e3)
    result = FAMILIES[family](
        CONVERSIONS[conversion](data.rename(columns={"x": name})), f"`{name}`"
    )
    expected = FAMILIES[family](DATA, "x")
    assert_allclose(
        [result.params["e"], result.bse["e"], result.tvalues[name]],
        [expected.params["e"], expected.bse["e"], expected.tvalues["x"]],
        rtol=1e-6,
    )


@pytest.mark.parametrize("method", ["onestep", "gmm"])
def test_identity_weights_on_moments_of_very_different_size(method):
    data = DATA.assign(x=DATA.x * 1e8)
    closed_form = mr.Model(IV, data).fit(method, weight_matrix="identity", misspecified=True)
    same(
        mr.Model.from_function(iv_moments, data, ABC).fit(method, misspecified=True),
        closed_form,
        1e-5,
    )
    milder = mr.Model(IV, DATA.assign(x=DATA.x * 1e4)).fit(
        method, weight_matrix="identity", misspecified=True
    )
    assert_allclose(closed_form.tvalues, milder.tvalues, rtol=1e-5)


def test_a_lagged_comparison_of_a_missing_value_is_missing():
    data = with_gaps(DATA, "x")
    by_hand = data.assign(v=(data.x > 0).astype(float).where(data.x.notna()).shift())
    same(mr.Model("y ~ lag(x > 0)", data).fit(), mr.Model("y ~ v", by_hand).fit())


def test_a_labelled_weight_matrix_is_matched_by_name():
    model = mr.Model(IV, DATA)
    matrix = pd.DataFrame(np.diag([1.0, 2, 3, 4, 5]), model.moment_names, model.moment_names)
    same(
        model.fit("onestep", weight_matrix=matrix.iloc[::-1, ::-1]),
        model.fit("onestep", weight_matrix=matrix.to_numpy()),
    )
