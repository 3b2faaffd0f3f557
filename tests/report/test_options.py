"""Spellings of a regressor, functions in rows, and keywords that a table does not have."""

import re

import numpy as np
import pytest

import momentreg as mr
from tests.samples import IV, iv_data

DATA = iv_data().assign(h=lambda d: np.where(d.w > 0, "10:30", "(0, 1]"))


def fits(*formulas):
    return [mr.Model(formula, DATA, entity="id", time="t").fit("2sls") for formula in formulas]


def estimates(results, **options):
    """The table's rows of estimates, without those of standard errors."""
    return mr.compare(results, footer=[], **options).to_frame().iloc[::2]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x * w", "w * x"),
        ("x:w:z1", "z1:x:w"),
        ("C(g) * x", "x * C(g)"),
        ("g * h", "h * g"),
        ("C(g)", "g"),
        ("C(t)", "factor(t)"),
        ("lag(x)", "lag(x, 1)"),
        ("x + lag(x) + lag(x, 2)", "lag(x, 0:2)"),
        ("lag(x, 0) + lag(x, 2)", "x + lag(x, k=2)"),
        ("lead(x)", "lag(x, -1)"),
        ("diff(x)", "diff(x, 1)"),
        ("w:lag(log(wt))", "lag(np.log(wt), 1):w"),
        ("I(x^2)", "I(x ** 2)"),
        ("log(wt)", "I(log(`wt`))"),
    ],
)
def test_one_regressor_has_one_row(first, second):
    results = fits(f"y ~ {first}", f"y ~ {second}")
    table = estimates(results)
    assert list(table.index) == list(results[0].params.index)
    assert table["(1)"].tolist() == table["(2)"].tolist()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("lag(x)", "lag(x, 2)"),
        ("lag(x)", "lead(x)"),
        ("lag(x)", "diff(x)"),
        ("I(x / wt)", "I(wt / x)"),
        ("C(g)", "C(g, Treatment('b'))"),
        ("C(g)", "0 + C(g)"),
    ],
)
def test_different_regressors_keep_their_rows(first, second):
    table = estimates(fits(f"y ~ {first}", f"y ~ {second}")).drop("Intercept")
    assert ((table != "").sum(axis=1) == 1).all()


@pytest.mark.parametrize("name", ["x:lag(w)", "lag(w, 1):x", "lag(w):x"])
def test_options_take_any_spelling(name):
    results = fits("y ~ z1 + x:lag(w)", "y ~ z1 + lag(w, 1):x")
    assert (estimates(results, keep=[name]) != "").to_numpy().tolist() == [[True, True]]
    assert list(estimates(results, drop=[name]).index) == ["Intercept", "z1"]
    assert list(estimates(results, order=[name]).index) == ["x:lag(w)", "Intercept", "z1"]
    assert list(estimates(results, rename={name: "Both"}).index) == ["Intercept", "z1", "Both"]


def test_an_equation_is_not_a_factor_of_its_regressors():
    results = fits({"x": "y ~ w + w:z1", "w": "y2 ~ x"}, {"x": "y ~ w + z1:w", "w": "y2 ~ x"})
    table = estimates(results, keep=["x:w", "w:x", "z1:w"])
    assert list(table.index) == ["x:w", "w:x", "x:w:z1"]
    assert table["(1)"].tolist() == table["(2)"].tolist()


def test_a_function_in_rows_is_called_with_each_result():
    results = [mr.Model(IV, DATA).fit("liml"), mr.Model(IV, DATA[:100]).fit("2sls")]
    rows = {
        "Mean": lambda fit: (fit.fittedvalues + fit.resid).mean(),
        "Rows": ["all", lambda fit: fit.nobs],
        "Kappa": lambda fit: fit.kappa,
    }
    table = mr.compare(results, rows=rows, digits=2).to_frame()
    assert table.loc["Mean"].tolist() == [f"{DATA.y.mean():.2f}", f"{DATA.y[:100].mean():.2f}"]
    assert table.loc["Rows"].tolist() == ["all", "100"]
    assert table.loc["Kappa"].tolist() == [f"{results[0].kappa:.2f}", ""]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": {"J": lambda fit: fit.j_test}}, "gave a method"),
        ({"rows": {"b": lambda fit: fit.params}}, "gave a Series"),
        ({"rows": {"One": lambda: 1}}, "raised TypeError"),
        ({"rename": {"x": str.upper}}, "not a function"),
        ({"notes": lambda: "A note"}, "not a function"),
    ],
)
def test_no_function_is_printed(options, message):
    with pytest.raises(mr.OptionError, match=message):
        mr.compare(fits("y ~ x"), **options)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda r: mr.compare([r], title="Wages"), "Use caption="),
        (lambda r: mr.compare([r], digts=2), "Did you mean 'digits'"),
        (lambda r: r.summary(stars=True), "stars= to mr.compare"),
        (lambda r: r.summary().as_latex(caption="Wages"), "caption= to mr.compare"),
        (lambda r: r.to_frame(level=90), "Valid names: 'alpha'"),
        (lambda r: r.bootstrap(3, seed=0).summary(eform=True), "delta"),
    ],
)
def test_an_unknown_keyword_gets_a_cure(call, cure):
    with pytest.raises(mr.OptionError, match=cure) as caught:
        call(*fits("y ~ x"))
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize("keyword", ["eform", "mtitles", "output"])
def test_the_cure_runs_as_printed(keyword, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (result,) = fits("y ~ x")
    with pytest.raises(mr.OptionError) as caught:
        mr.compare(results=[result], **{keyword: True})
    eval(re.search("`(.*)`", str(caught.value))[1], {"mr": mr, "result": result})
