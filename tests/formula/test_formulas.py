"""Spellings, transforms, and formulas made at random."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import IV, iv_data

DATA = iv_data(120)


@pytest.mark.parametrize(
    ("formula", "instruments"),
    [
        ("y ~ 1 + x + [e ~ 1 + z1 + z2 + z3]", None),
        ("y ~ [e ~ z1 + z2 + z3] + x", None),
        ("y ~ x + e | x + z1 + z2 + z3", None),
        ("y ~ e + x | z3 + x + z1 + z2", None),
        ("y ~ x + e | . - e + z1 + z2 + z3", None),
        ("y ~ x | e | z1 + z2 + z3", None),
        ("y ~ x | e ~ z1 + z2 + z3", None),
        ("y~x+\n  [e~z1+z2+z3]", None),
        ("y ~ x + e", "x + z1 + z2 + z3"),
        ("y ~ x + e", "~ x + z1 + z2 + z3"),
        ("y ~ x + e", ["x", "z1", "z2", "z3"]),
    ],
)
def test_spellings(formula, instruments):
    expected, result = (
        mr.Model(IV, DATA).fit(),
        mr.Model(formula, DATA, instruments=instruments).fit(),
    )
    assert_allclose(
        result.cov_params().loc[expected.params.index, expected.params.index], expected.cov_params()
    )
    assert_allclose(result.params[expected.params.index], expected.params)


@pytest.mark.parametrize(
    ("formula", "params", "moments"),
    [
        ("y ~ 1", "Intercept", "Intercept"),
        ("y ~ [e ~ z1]", "Intercept e", "Intercept z1"),
        ("y ~ 1 | e ~ z1", "Intercept e", "Intercept z1"),
        ("y ~ 0 + [e ~ z1]", "e", "z1"),
        ("y ~ [e ~ z1] - 1", "e", "z1"),
        ("y ~ x + [e ~ z1] - 1", "x e", "x z1"),
        ("y ~ 0 + x + [e ~ 1 + z1]", "x e", "Intercept x z1"),
        ("y ~ 0 + x + e | x + z1", "x e", "Intercept x z1"),
        ("y ~ [e ~ z1] + [x ~ z2]", "Intercept e x", "Intercept z1 z2"),
        (
            "y ~ x * w + C(g, Treatment('b'))",
            "Intercept x w C(g,Treatment('b'))[T.a] C(g,Treatment('b'))[T.c] x:w",
            None,
        ),
        ("y ~ (x + w)^2 + np.log(wt) + {x * m}", "Intercept x w np.log(wt) x*m x:w", None),
        (
            "y ~ C(t > 1) + lag(g) + C(lag(t))",
            "Intercept C(t>1)[T.True] lag(g)[T.b] lag(g)[T.c] C(lag(t))[T.1] C(lag(t))[T.3]",
            None,
        ),
    ],
)
def test_terms(formula, params, moments):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped redundant regressor C.lag")
        model = mr.Model(formula, DATA)
    assert [name.replace(" ", "") for name in model.param_names] == params.split()
    assert moments is None or model.moment_names == moments.split()


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(t^2)", DATA.t**2),
        ("I((x + w)^2)", (DATA.x + DATA.w) ** 2),
        ("I(-x^2 / 2)", -(DATA.x**2) / 2),
        ("I((x > 0) + (w > 0))", (DATA.x > 0) * 1 + (DATA.w > 0) * 1),
        ("I(g == 'a')", (DATA.g == "a") * 1),
        ("sqrt(wt)", np.sqrt(DATA.wt)),
        ("np.where(x > 0, x, 0)", DATA.x.clip(0)),
        ("x.clip(0)", DATA.x.clip(0)),
        ("diff(log(wt), 2)", np.log(DATA.wt).diff(2)),
        ("lag(diff(x))", DATA.x.diff().shift()),
        ("lead(x)", DATA.x.shift(-1)),
        ("Q('x')", DATA.x),
    ],
)
def test_transforms(term, values):
    expected = mr.Model("y ~ v", DATA.assign(v=values)).fit()
    assert_allclose(mr.Model(f"y ~ {term}", DATA).fit().params, expected.params)
    nonlinear = mr.Model(f"y ~ a + b * {term}", DATA, params={"a": 0, "b": 0}, instruments=term)
    assert_allclose(nonlinear.fit().params, expected.params)


@pytest.mark.parametrize(
    "name", ["beta", "gamma", "E", "S", "N", "I", "lambda", "pi", "a0", "d0", "θ"]
)
def test_any_name_can_be_a_parameter(name):
    result = mr.Model(f"~ x - {name}", DATA, params={name: 1}).fit()
    assert result.params[name] == pytest.approx(DATA.x.mean())


def test_hypotheses_take_any_parameter_name():
    result = mr.Model({"one": "y ~ C(g) + I(x^2) + x:w", "two": "y2 ~ x"}, DATA).fit()
    b = result.params
    test = result.t_test("one:C(g)[T.b] - 2 * one:I(x^2) = `two:x`, one:x:w = 1")
    assert_allclose(
        test.estimate, [b["one:C(g)[T.b]"] - 2 * b["one:I(x ^ 2)"] - b["two:x"], b["one:x:w"]]
    )
    assert test.statistic.iloc[1] == pytest.approx((b["one:x:w"] - 1) / result.bse["one:x:w"])


WORDS = [
    *"yxewga",
    "z1",
    "1",
    "0",
    "2",
    "1.5",
    "`x`",
    "'a'",
    *"~+-*/:^|[]()(),=.",
    "**",
    "log(",
    "I(",
    "C(",
    "lag(",
    "s(",
    "index(",
    "expect(",
    "offset(",
    "df=4",
    "{",
    "}",
    ">",
    "`",
    "é",
    "$",
]
atoms = st.sampled_from(["x", "w", "e", "g", "z1", "a", "1", "2", "0"])
terms = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.tuples(
            inner, st.sampled_from([" + ", " + ", " - ", ":", " * ", "^", "/", " | ", ", "]), inner
        ).map("".join),
        st.tuples(
            st.sampled_from(["I", "C", "exp", "lag", "s", "index", "", "abs", "expect"]), inner
        ).map(lambda p: f"{p[0]}({p[1]})"),
        st.tuples(inner, inner).map(lambda p: f"[{p[0]} ~ {p[1]}]"),
    ),
    max_leaves=6,
)
soups = st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join)
formulas = st.one_of(
    terms.map("y ~ {}".format),
    terms.map("~ {}".format),
    soups.map("y ~ {}".format),
    soups,
    st.text(max_size=12),
)


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(formula=formulas)
def test_any_text_gives_a_model_or_a_clear_error(formula):
    params = {"a": 0.5} if "a" in formula.replace("lag", "").replace("abs", "") else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.MomentRegWarning)
        try:
            assert mr.Model(formula, DATA, params=params).param_names
        except (
            mr.FormulaError,
            mr.DataError,
            mr.IdentificationError,
            mr.NotApplicableError,
        ) as error:
            assert "\x1b" not in str(error).replace(formula, "") and "_v" not in str(error).replace(
                formula, ""
            )


@pytest.mark.parametrize(
    ("formula", "place"),
    [
        ("y ~ x + (w", 8),
        ("y ~ x + w)", 9),
        ("y ~ x $ w", 6),
        ("y ~ x w", 6),
        ("y ~ x +", 6),
        ("y ~ I(x * / w)", 10),
        ("y ~ x + [e z1]", 8),
        ("y ~ x + lgo(w)", 8),
        ("y ~ x + ww", 8),
    ],
)
def test_errors_point_at_the_place(formula, place):
    with pytest.raises(mr.FormulaError) as caught:
        mr.Model(formula, DATA)
    assert str(caught.value).splitlines()[-2:] == ["    " + formula, "    " + " " * place + "^"]


@pytest.mark.parametrize("arithmetic", [" + ".join(["x"] * 245), "x.abs()" + ".abs()" * 120])
def test_a_chain_just_under_the_limit_does_not_overflow_the_stack(arithmetic):
    result = mr.Model(f"y ~ I({arithmetic})", DATA).fit()
    assert np.isfinite(result.params).all()
