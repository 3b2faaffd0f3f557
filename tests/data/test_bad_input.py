"""Inputs that must raise an error, or warn, with the cause and the cure."""

import io
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import ABC, IV, Z, dataset, iv_data, iv_moments

DATA = iv_data(200)


def model(formula=IV, **changes):
    options = {
        key: changes.pop(key) for key in list(changes) if key not in DATA and key != "Intercept"
    }
    return mr.Model(formula, DATA.assign(**changes), **options)


def function(moments=iv_moments, **options):
    return mr.Model.from_function(moments, DATA, ABC, **options)


ERRORS = [
    (lambda: model("y ~ x + grop"), mr.FormulaError, "'grop'.*'group'"),
    (lambda: model("y ~ lgo(x)"), mr.FormulaError, "'log'"),
    (lambda: model(weights="wtt"), mr.DataError, "'wt'"),
    (lambda: model().fit(cluster="grop"), mr.DataError, "'group'"),
    (lambda: model().fit("etl"), mr.OptionError, "'etel'"),
    (lambda: model().fit(centre=True), mr.OptionError, "'center'"),
    (lambda: model().fit(mispecified=True), mr.OptionError, "'misspecified'"),
    (lambda: model().fit("el", gamma=1), mr.OptionError, "belongs to cr, cecr"),
    (lambda: model().fit("cr"), mr.OptionError, "needs gamma"),
    (lambda: model().fit("2sls", weight_matrix="identity"), mr.OptionError, "belongs to"),
    (lambda: model().fit(weight_matrix=np.eye(3)), mr.OptionError, "5 moments"),
    (lambda: model().fit(weight_matrix=-np.eye(5)), mr.OptionError, "positive definite"),
    (lambda: model().fit(df=4), mr.OptionError, "given="),
    (lambda: model().fit("smd"), mr.NotApplicableError, "given="),
    (lambda: model().fit(cov_type="robsut"), mr.OptionError, "'robust'"),
    (lambda: model().fit(cov_type="HAC", cov_kwds={"maxlag": 2}), mr.OptionError, "'maxlags'"),
    (lambda: model().fit(cov_kwds={"maxlags": 2}), mr.OptionError, "HAC"),
    (lambda: model().fit(cov_type="HAC", cluster="id"), mr.OptionError, "conflicts"),
    (lambda: model().fit(cov_type="cluster"), mr.OptionError, "groups"),
    (lambda: model().fit(cov_type="driscoll-kraay"), mr.OptionError, "time="),
    (lambda: model().fit(cov_type="unadjusted", misspecified=True), mr.OptionError, "robust"),
    (lambda: model().fit(small="yes"), mr.OptionError, "True or False"),
    (lambda: model().fit(start={"ee": 1}), mr.OptionError, "'e'"),
    (lambda: model().fit().t_test("Intercep = 0"), mr.FormulaError, "'Intercept'"),
    (lambda: model().fit().wald_test("x = 0, 2 * x = 1"), mr.OptionError, "repeat"),
    (lambda: model().fit().lr_test({"ee": 0}), mr.OptionError, "'e'"),
    (lambda: model().fit().c_test(["z11"]), mr.OptionError, "'z1'"),
    (lambda: model().fit().conf_int(95), mr.OptionError, "alpha"),
    (lambda: model("y ~ a * x", params={"a": 1, "aa": 0}), mr.FormulaError, "'aa'"),
    (lambda: model("y ~ x", params={"x": 1}), mr.FormulaError, "both a parameter"),
    (lambda: model("y ~ a * x", params={"a": 1}, bounds={"a": (2, 3)}), mr.OptionError, "outside"),
    (lambda: model("y ~ log(wt - wt)"), mr.DataError, r"log\(wt - wt\).* 200 rows"),
    (lambda: model("log(t) ~ x"), mr.DataError, r"log\(t\).* 50 rows"),
    (lambda: model("y ~ a * log(t)", params={"a": 1}), mr.DataError, r"log\(t\).* 50 rows"),
    (lambda: model(z1=DATA.z1.where(DATA.t > 0, np.inf)), mr.DataError, "z1.* 50 rows"),
    (lambda: model(weights=DATA.t - 1), mr.DataError, "negative in 50 rows"),
    (lambda: model(weights=np.ones(7)), mr.DataError, "200 rows"),
    (lambda: model(weights=DATA.wt[5:]), mr.DataError, "lacks 5"),
    (lambda: model("y ~ [x + e ~ z1]"), mr.IdentificationError, r"2 endogenous.*x, e.*1 excluded"),
    (
        lambda: model("y ~ a + b * x", params={"a": 0, "b": 0}),
        mr.IdentificationError,
        "2 parameters.*1 moment",
    ),
    (
        lambda: model("y ~ a + b * c * x", params={"a": 0, "b": 1, "c": 1}, instruments=Z),
        mr.IdentificationError,
        "b, c are not identified.*rank 2",
    ),
    (
        lambda: function(lambda t, d: iv_moments([t[0], t[1], 1], d)),
        mr.IdentificationError,
        "parameter c is not",
    ),
    (
        lambda: model("y ~ [e ~ z1]", e=DATA.t % 2, z1=DATA.t // 2),
        mr.IdentificationError,
        "coefficient of e is not identified",
    ),
    (lambda: model("y ~ x + e", given="I(z1 > 0)").fit(), mr.IdentificationError, "only 2 values"),
    (lambda: model("y ~ C(g, levels=['c', 'b'])"), mr.DataError, "leaves out a value"),
    (lambda: model(x=np.nan), mr.DataError, r"No rows.*x \(200\)"),
    (
        lambda: model(x=DATA.x.where(DATA.index < 4)),
        mr.DataError,
        r"4 rows for 5 moments.*x \(196\)",
    ),
    (lambda: model(x=DATA.x.where(DATA.index > 4), missing="raise"), mr.DataError, r"x \(5\)"),
    (lambda: model().fit(cluster="t"), mr.IdentificationError, "4 clusters and 5 moments"),
    (lambda: model().fit("el", cluster="t"), mr.IdentificationError, "4 clusters and 5 moments"),
    (lambda: model(t=1).fit("2sls", cluster="t"), mr.DataError, "one group"),
    (
        lambda: model(IV + " + m", m=DATA.index == 0).fit("cue"),
        mr.IdentificationError,
        "involves m\\.",
    ),
    (lambda: model("y ~ g").fit().predict({"g": ["zz"]}), mr.DataError, "g has the level 'zz'"),
    (lambda: model("y ~ C(t)").fit().predict({"t": [9]}), mr.DataError, r"C\(t\) has the level 9"),
    (
        lambda: model("y ~ x", absorb="g").fit().predict({"g": ["zz"], "x": [1]}),
        mr.DataError,
        "g has the level zz",
    ),
    (lambda: model("y ~ x").fit().predict({"x": ["a"]}), mr.DataError, "x was numeric"),
    (lambda: model(entity="id", time="t", t=DATA.t // 2), mr.DataError, "id = 0 and t = 0"),
    (lambda: model(time="t"), mr.DataError, "entity="),
    (lambda: model(time="w"), mr.DataError, "whole numbers"),
    (lambda: model("y ~ log(a * wt)", params={"a": -1}), mr.DataError, "for y.*a=-1"),
    (lambda: function(lambda t, d: iv_moments(t, d).mean(axis=0)[None]), mr.DataError, "shape"),
    (lambda: function(lambda t, d: iv_moments(t, d).mean(axis=0)), mr.DataError, "shape"),
    (lambda: function(lambda t, d: iv_moments(t, d).T), mr.DataError, r"\(5, 200\)"),
    (lambda: function(lambda t, d: iv_moments(t, d) / t[0]), mr.DataError, "not finite.*'a': 0"),
    (lambda: function(jacobian=lambda t, d: np.ones((5, 3))), mr.DataError, "disagrees"),
    (lambda: function(jacobian=lambda t, d: np.ones((3, 5))), mr.DataError, r"\(200, 5, 3\)"),
    (lambda: function().fit("2sls"), mr.NotApplicableError, "onestep"),
    (
        lambda: model(["~ x - a", "~ wt + a^2"], params={"a": 0}).fit("el"),
        mr.ConvergenceError,
        "no reweighting.*'m3s' or 'gmm'",
    ),
    (
        lambda: model(["~ x - a", "~ x - a + 9"], params={"a": 0}).fit("etel"),
        mr.ConvergenceError,
        "convex hull",
    ),
    (lambda: model("y - w ~ x"), mr.FormulaError, r"I\(y - w\)"),
    (lambda: model("g ~ x"), mr.DataError, "g must be numeric"),
    (lambda: model("y ~ Intercept", Intercept=DATA.x), mr.DataError, "Rename"),
    (lambda: model("y ~ x", x=pd.date_range("2001", periods=200)), mr.DataError, "'x' holds dates"),
    (lambda: model("y ~ x * [e ~ z1]"), mr.FormulaError, "inside the bracket"),
    (lambda: model("y ~ e + [e ~ z1]"), mr.FormulaError, "endogenous and as exogenous"),
    (lambda: model(instruments="z1"), mr.FormulaError, "Keep one"),
    (lambda: model(given="z1"), mr.FormulaError, "no instruments"),
    (
        lambda: model("y ~ a * (x > a)", params={"a": 0}),
        mr.FormulaError,
        "comparisons are for data",
    ),
    (lambda: mr.Model(IV, DATA.to_numpy()), mr.DataError, "DataFrame"),
    (lambda: mr.Model("y ~ x", {"y": [1, 2], "x": [1]}), mr.DataError, "one length"),
    (lambda: mr.Model("y ~ x", DATA[["y", "x", "x"]]), mr.DataError, "several columns"),
]


@pytest.mark.parametrize(("action", "error", "message"), ERRORS, ids=[case[2] for case in ERRORS])
def test_errors(action, error, message):
    with pytest.raises(error, match=message):
        action()


@pytest.mark.parametrize("odd", ["1,5", "1 200", "$3", ".", "12%", "1.234,5"])
@pytest.mark.parametrize("role", ["y", "x", "z1", "wt"])
@pytest.mark.parametrize("dtype", [object, "string"])
def test_numbers_read_as_text(odd, role, dtype):
    values = pd.Series([odd, *map(str, DATA.wt[1:].round(2))], dtype=dtype)
    with pytest.raises(mr.DataError, match=f"'{role}'.*to_numeric") as caught:
        model(weights="wt", **{role: values})
    assert repr(odd) in str(caught.value)


def test_numeric_labels_are_fine_inside_c():
    assert len(model("y ~ C(t)", t=DATA.t.astype(str)).param_names) == 4


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "x + " * 20_000 + "x",
        "y ~ " + "(" * 500 + "x" + ")" * 500,
        "y ~ (x + e + w + m + z1 + z2 + z3)^40",
        "y ~ " + " * ".join(f"I(x + {j})" for j in range(25)),
        "~ " + "a + " * 2000 + "x",
    ],
    ids=["length", "nesting", "power", "product", "chain"],
)
def test_limits_are_reported_at_once(formula):
    began = time.process_time()
    with pytest.raises(mr.FormulaError, match="limit"):
        model(formula, params={"a": 0} if formula[0] == "~" else None)
    assert time.process_time() - began < 5


def test_a_huge_factor_points_to_absorb():
    data = pd.DataFrame({"y": np.arange(400_000.0), "firm": np.arange(400_000) // 2})
    with pytest.raises(mr.DataError, match="absorb="):
        mr.Model("y ~ C(firm)", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | group", "absorb='group'"),
        ("y ~ x | g", "absorb='g'"),
        ("y ~ x + I(e^2) + [e ~ z1 + z2]", r"I\(e \^ 2\) is treated as exogenous"),
        ("y ~ x + x:e + [e ~ z1 + z2]", "x:e is treated as exogenous"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x + w**2", r"I\(w\*\*2\)"),
    ],
)
def test_warnings(formula, message):
    with pytest.warns(mr.MomentRegWarning, match=message) as caught:
        model(formula)
    assert caught[0].filename == __file__


def test_fixed_effects_read_as_instruments_warn_before_the_error():
    with pytest.warns(mr.MomentRegWarning, match="absorb"), pytest.raises(mr.IdentificationError):
        model("y ~ x + w | group")


def test_too_few_clusters_for_a_joint_test():
    result = model("y ~ x + w + m + [e ~ z1 + z2 + z3]").fit("2sls", cluster="g")
    for test in (
        lambda: result.wald_test("x = 0, w = 0, m = 0"),
        lambda: result.weak_iv_test({"e": 1}),
    ):
        with pytest.warns(mr.MomentRegWarning, match="3 clusters"):
            outcome = test()
        assert np.isnan(outcome.pvalue) and "Unavailable" in str(outcome)
    assert "F unavailable" in str(result.summary())


def test_zero_weights_are_dropped_and_counted():
    result = model(weights=DATA.t).fit("etel")
    assert result.nobs == 150 and "50 zero weight" in str(result.summary())
    assert_allclose(
        result.params, mr.Model(IV, DATA.query("t > 0"), weights="t").fit("etel").params
    )


FILES = DATA.assign(
    g=pd.Categorical(DATA.g),
    day=pd.date_range("2001", periods=200),
    x=DATA.x.where(DATA.index != 3),
)


@pytest.mark.parametrize("kind", ["stata", "excel", "csv", "european"])
def test_frames_from_files(kind):
    file = io.BytesIO()
    write, read = {
        "stata": (lambda: FILES.to_stata(file, write_index=False), pd.read_stata),
        "excel": (lambda: FILES.to_excel(file, index=False), pd.read_excel),
        "csv": (lambda: FILES.to_csv(file), lambda f: pd.read_csv(f, parse_dates=["day"])),
        "european": (
            lambda: FILES.to_csv(file, sep=";", decimal=","),
            lambda f: pd.read_csv(f, sep=";", parse_dates=["day"]),
        ),
    }[kind]
    write()
    loaded, formula = read(io.BytesIO(file.getvalue())), IV + " + g + lag(w)"
    if kind == "european":
        with pytest.raises(mr.DataError, match=r"Column 'y'.*decimal="):
            mr.Model(formula, loaded, time="day")
    else:
        assert_allclose(
            mr.Model(formula, loaded, time="day").fit().params,
            mr.Model(formula, FILES).fit().params,
        )


def test_a_count_as_the_only_instrument_does_not_warn():
    assert mr.Model("lwage ~ educ | fatheduc", dataset("mroz")).moment_names == [
        "Intercept",
        "fatheduc",
    ]
