"""Formulas from R and Stata, the user's own names, and formulas that mean something else."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from tests.samples import IV, iv_data

DATA = iv_data(200).assign(a=lambda d: d.x > 0, b=lambda d: d.w > 0)
HOLES = DATA.assign(m=DATA.m.mask(DATA.index % 4 == 0), g=DATA.g.mask(DATA.index % 5 == 0))
PANEL = {"entity": "id", "time": "t"}


def same(first, second):
    assert first.nobs == second.nobs
    assert_allclose(first.to_frame(), second.to_frame(), atol=1e-10)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("factor(t)", "C(t)"),
        ("as.factor(t) * x", "C(t) * x"),
        ("factor(g, levels=c('c', 'a', 'b'))", "C(g, levels=['c', 'a', 'b'])"),
        ("relevel(g, ref='b')", "C(g, Treatment('b'))"),
        ("relevel(factor(t), '2')", "C(t, Treatment(2))"),
        ("ifelse(x > 0, x, 0)", "x.clip(0)"),
        ("ifelse(a, 'up', 'down')", "a"),
        ("poly(x, 2, raw=TRUE)", "x + I(x^2)"),
        ("poly(x, 2, raw=T)", "x + I(x^2)"),
        ("I(a == TRUE)", "a"),
        ("log(wt, 10) + log(1 + t, base=2)", "log10(wt) + log2(1 + t)"),
        ("I(a & b)", "a:b"),
        ("I(x > 0 & w > 0)", "a:b"),
        ("I(a | !b) + I(~a)", "I(1 - (1 - a) * b) + I(1 - a)"),
        ("I((a && b) + (a || b))", "I(a + b)"),
        ("I(g %in% c('a', 'c'))", "I(g != 'b')"),
        ("I((x - mean(x)) / sd(x))", "scale(x)"),
        ("pmax(x, w)", "np.maximum(x, w)"),
        ("x %in% g", "x:g"),
        ("w + (x + e) %in% g", "w + x:g + e:g"),
        ("lag(x, 0:2)", "x + lag(x) + lag(x, 2)"),
        ("lag(x, c(-1, 1)):w", "lead(x):w + lag(x):w"),
        ("x | 0 | e ~ z1", "x | e ~ z1"),
        ("x | g | (e ~ z1)", "x | g | e ~ z1"),
        ("x | 0 | (e | w ~ z1 + z2 + m) | 0", "x | e + w ~ z1 + z2 + m"),
        ("x | 0", "x"),
        ("x * e | . - e - e:x + z1 + z1:x", "x * e | x + z1 + z1:x"),
    ],
)
def test_an_r_formula(written, meant):
    same(*(mr.Model(f"y ~ {right}", DATA, **PANEL).fit() for right in (written, meant)))


def test_names():
    model = mr.Model("y ~ lag(x, 0:2) + as.factor(a) + I(a & g %in% c('_n5', 'a'))", DATA)
    assert model.param_names[1:] == [
        *("x", "lag(x, 1)", "lag(x, 2)", "as.factor(a)[T.True]"),
        "I(a & g %in% c('_n5', 'a'))",
    ]


def test_lfes_effects_and_a_base_in_nonlinear_arithmetic():
    same(mr.Model("y ~ x | g:t | 0", DATA).fit(), mr.Model("y ~ x", DATA, absorb=["g:t"]).fit())
    curves = ("y ~ log(k * wt, 10)", "y ~ log10(k * wt)")
    same(*(mr.Model(curve, DATA, params={"k": 1}).fit() for curve in curves))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("id + group", ["id", "group"]),
        ("~id", "id"),
        ("g^group", DATA.g + DATA.group.astype(str)),
        (["t:group"], 100 * DATA.t + DATA.group),
    ],
)
def test_clusters_as_a_formula(written, meant):
    same(*(mr.Model(IV, DATA).fit(cluster=groups) for groups in (written, meant)))


def test_ols():
    model = mr.Model("y ~ x + g", DATA, absorb="t", weights="wt")
    same(model.fit("ols"), model.fit("2sls"))
    assert "OLS results" in str(model.fit("ols"))
    with pytest.raises(mr.NotApplicableError, match="'2sls'"):
        mr.Model(IV, DATA).fit("ols")


def test_context():
    knots = [-0.5, 0.5]
    context = {"bend": np.tanh, "stats": stats, "knots": knots, "p": 2, "x": 0, "unused": lambda: 1}
    written = "y ~ bend(x) + stats.norm.cdf(w) + bs(e, knots=knots) + lag(m, p) + I(z1^p)"
    result = mr.Model(written, DATA, context=context).fit()
    knots.append(1.0)
    meant = "y ~ tanh(x) + normcdf(w) + bs(e, knots=[-0.5, 0.5]) + lag(m, 2) + I(z1^2)"
    same(result, mr.Model(meant, DATA).fit())
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(DATA)[2:], result.fittedvalues)
    curve = mr.Model("y ~ k * p * bend(wt)", DATA, params={"k": 1}, context=context).fit()
    assert curve.params["k"] == pytest.approx(DATA.y.sum() / np.tanh(DATA.wt).sum() / 2)


@pytest.mark.parametrize(
    ("action", "cure"),
    [
        *(
            (lambda right=right: mr.Model(f"y ~ {right}", DATA), cure)
            for right, cure in {
                "L.x": "write lag(x).",
                "L2.D.x": "write lag(diff(x), 2).",
                "D2.x": "write diff(diff(x)).",
                "F.x": "write lead(x).",
                "i.t": "write C(t).",
                "ib2.t": "C(t, Treatment(2))",
                "c.x#c.x": "I(x^2)",
                "i(t)": "C(year)",
                "l(x, 1)": "lag(x, k)",
                "x.shift(1)": "lag(x)",
                "log(lag(wt, 1:2))": "term of their own",
                "x | g^t": "absorb='g^t'",
                "x | g[w] | e ~ z1": "slope",
                "x | g | 0 | id": "fit(cluster='id')",
            }.items()
        ),
        (lambda: mr.Model(IV, DATA).fit("twostep"), "'gmm'"),
        (lambda: mr.Model(IV, DATA).fit("igmm"), "'iterated'"),
        (lambda: mr.Model(IV, DATA).fit(weights="wt"), "Model(..., weights="),
        (lambda: mr.Model(IV, DATA).fit(vce="robust"), "cov_type"),
        (lambda: mr.Model(IV, DATA, cluster="id"), "fit(cluster="),
        (lambda: mr.Model.qif("y ~ x", DATA, entity="id", small=True), "fit(small="),
        (lambda: mr.Model(IV, DATA, subset="x > 0"), "where="),
        (lambda: mr.Model("y ~ I(x - v)", DATA, context={"v": DATA.w}), "Put it in the data"),
        (lambda: mr.Model("y ~ lag(x)", DATA, context={"lag": abs}), "Rename"),
    ],
)
def test_translations(action, cure):
    with pytest.raises(mr.MomentRegError) as caught:
        action()
    assert cure in str(caught.value)


@pytest.mark.parametrize("name", ["L.x", "lpos", "x2", "z4", "group2", "log_wt", "possq"])
def test_no_suggestion_of_another_variable(name):
    with pytest.raises(mr.FormulaError) as caught:
        mr.Model(f"y ~ {name}", DATA)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("m.fillna(0)", HOLES.m.fillna(0)),
        ("m.fillna(m.mean())", HOLES.m.fillna(HOLES.m.mean())),
        ("np.nan_to_num(m)", HOLES.m.fillna(0)),
        ("np.where(np.isnan(m), x, m)", HOLES.m.fillna(HOLES.x)),
        ("is.na(m)", HOLES.m.isna()),
        ("ifelse(a, m, 0)", HOLES.m.where(HOLES.a, 0)),
        ("ifelse(m > 0, 1, 0)", (HOLES.m > 0).mask(HOLES.m.isna()).astype(float)),
        ("g.fillna('none')", HOLES.g.fillna("none")),
        ("lag(m).fillna(0)", HOLES.m.shift().fillna(0)),
        ("lag(m.fillna(0))", HOLES.m.fillna(0).shift()),
    ],
)
def test_an_expression_that_fills_keeps_its_rows(term, values):
    found, wanted = (
        mr.Model(f"y ~ {term}", HOLES).fit(),
        mr.Model("y ~ v", DATA.assign(v=values)).fit(),
    )
    same(found, wanted)
    assert_allclose(found.predict(HOLES).dropna(), wanted.fittedvalues)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "I(x > x.median())",
        "I(center(x) * (center(x) > 0))",
        'center(x * (g != "it\'s"))',
        "lag(x - x.mean())",
    ],
)
def test_predict_keeps_what_the_sample_gave(term):
    result = mr.Model(f"y ~ {term}", DATA).fit()
    assert_allclose(result.predict(DATA[:5])[1:], result.fittedvalues.loc[1:4])


@pytest.mark.parametrize("term", ["x.rank()", "np.cumsum(x)", "demean(x)"])
def test_predict_refuses_a_term_that_reads_other_rows(term):
    result = mr.Model(f"y ~ {term}", DATA, context={"demean": lambda x: x - x.mean()}).fit()
    with pytest.raises(mr.NotApplicableError, match="other rows"):
        result.predict(DATA[:5])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x * x", r"I\(x\^2\)"),
        ("x + x:x", r"I\(x\^2\)"),
        ("x + (x - 1)^2", r"I\(x\^2\)"),
        ("(x + w) * log(wt):x", r"I\(x\^2\)"),
        ("x:log(wt) + [log(wt) ~ z1]", r"function of the endogenous log\(wt\)"),
        ("x:C(a) + [C(a) ~ z1]", "function of the endogenous C"),
        ("s(e, df=3) + [exp(e) ~ z1]", "function of the endogenous"),
        ("[e ~ z1 + I(e^2)]", "instrument is invalid"),
        ("[e ~ z1 + y]", "function of the response"),
        ("I(y > 0)", "function of the response"),
        ("x + [e ~ copy]", "as by OLS"),
    ],
)
def test_formulas_that_mean_something_else(right, message):
    with pytest.warns(mr.MomentRegWarning, match=message):
        mr.Model(f"y ~ {right}", DATA.assign(copy=2 * DATA.e + DATA.x))


@pytest.mark.parametrize("role", ["instruments", "given", "absorb"])
@pytest.mark.parametrize("name", ["I(z1 * 0)", "a`b", "`", "z1 + z2", "g:t"])
@pytest.mark.parametrize("listed", [True, False])
def test_a_columns_name_is_never_code(role, name, listed):
    data = DATA.assign(**{name: DATA.z3.round()}, plain=DATA.z3.round().clip(-1, 1))
    data[name] = data.plain
    same(*(mr.Model("y ~ e", data, **{role: [n] if listed else n}).fit() for n in (name, "plain")))


def slope(term, data=DATA, **options):
    return mr.Model(f"y ~ {term}", data, **options).fit("ols")


def test_pmax_takes_any_number_of_arguments_and_exp_takes_one():
    same(slope("pmax(x, w, 0)"), slope("v", DATA.assign(v=DATA[["x", "w"]].max(axis=1).clip(0))))
    with pytest.raises(mr.FormulaError, match="too many arguments"):
        slope("exp(x, w)")


@pytest.mark.parametrize(
    "term",
    ["smooth(x, g)", "x.groupby(g).rolling(2, min_periods=1).mean()", "pmax(smooth(x, g), -9)"],
)
def test_a_result_is_matched_to_the_rows_by_its_index(term):
    def smooth(v, g):
        return v.groupby(g, observed=True).rolling(2, min_periods=1).mean().droplevel(0)

    term = term.replace("groupby(g)", "groupby(g, observed=True)")
    expected = slope("v", DATA.assign(v=smooth(DATA.x, DATA.g)))
    same(slope(f"I({term})", context={"smooth": smooth}), expected)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("ifelse(is.na(m) & a, 0, m > 0)", lambda d, up: up.mask(d.m.isna() & d.a, 0)),
        ("np.where(m.isna() & a, 0, m.gt(0))", lambda d, up: up.mask(d.m.isna() & d.a, 0)),
        ("I(m.fillna(0) + (m > 0))", lambda d, up: d.m + up),
        ("I(!is.na(m) & m > 0)", lambda d, up: up.fillna(0)),
        ("I(is.na(m) & a | m > 0)", lambda d, up: up.mask(d.m.isna() & d.a, 1)),
        ("ifelse(a, NA, w)", lambda d, up: d.w.mask(d.a)),
        ("t.replace(2, np.nan)", lambda d, up: d.t.mask(d.t == 2)),
        ("I(w.where(x > 0) > 0)", lambda d, up: (1.0 * d.b).where(d.a)),
    ],
)
def test_comparisons_and_logic_keep_missing_values(term, meant):
    up = (1.0 * (HOLES.m > 0)).mask(HOLES.m.isna())
    same(slope(term, HOLES), slope("v", HOLES.assign(v=meant(HOLES, up))))


def test_dates_compare_with_text_and_timestamps():
    data = DATA.assign(day=pd.Timestamp("2001-01-01") + pd.to_timedelta(DATA.t, "D"))
    same(slope("I(day >= '2001-01-03')", data), slope("I(t >= 2)"))
    same(slope("I(day >= d)", data, context={"d": pd.Timestamp("2001-01-03")}), slope("I(t >= 2)"))


def test_a_range_of_lags_takes_a_constant():
    same(slope("lag(x, 1:p)", context={"p": 2}, **PANEL), slope("lag(x, 1:2)", **PANEL))


def test_an_event_study_keeps_the_treated_group_of_a_factor():
    data = DATA.assign(d=DATA.id % 2, arm=np.where(DATA.id % 2, "treated", "control"))
    with pytest.warns(mr.MomentRegWarning, match=r"redundant regressor arm\[T.treated\]"):
        fits = [slope(f"C(t, Treatment(2)):{v}", data, absorb="id + t") for v in ("d", "arm")]
    same(*fits)
