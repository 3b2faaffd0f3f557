"""A hypothesis, or a labelled matrix, reaches the parameter that it names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import IV, iv_data

NAMES = ["a", "b", "a-b", "a * b", "my var", "myvar", "2019", "c=d"]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(99, 9)), columns=[*NAMES, "y"])
DATA["g"] = np.resize(["Boston", "New York", "NewYork", "a, b"], 99)
RESULT = mr.Model("y ~ C(g) + exp(a) + " + " + ".join(f"`{n}`" for n in NAMES), DATA).fit()
P = RESULT.params


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((f"`{name}`", P[name]) for name in P.index),
        *((name, P[name]) for name in P.index if name not in ("a-b", "a * b", "2019")),
        ("a - b", P["a"] - P["b"]),
        ("a*b", P["a"] * P["b"]),
        ("myvar - my var", P["myvar"] - P["my var"]),
        ("2 * C( g )[T.Boston2]".replace("Boston2", "a,b"), 2 * P["C(g)[T.a, b]"]),
        ("`a-b` / `2019`", P["a-b"] / P["2019"]),
    ],
)
def test_text(text, value):
    assert RESULT.t_test(text).estimate == pytest.approx(value)


@pytest.mark.parametrize("text", ["a-b", "2 * a * b", "a = 2019", "C(g)[T.New  York]", "`m yvar`"])
def test_text_with_two_readings_is_refused(text):
    with pytest.raises(mr.MomentRegError, match=r"could be|also reads as"):
        RESULT.t_test(text)


def test_keys_with_two_readings_are_refused():
    with pytest.raises(mr.OptionError, match="could be"):
        RESULT.lr_test({"my  var": 0})
    with pytest.raises(mr.OptionError, match="twice"):
        RESULT.lr_test({"exp(a)": 0, "exp( a )": 1})


def test_a_labelled_matrix_is_read_by_label():
    result = mr.Model(IV, iv_data()).fit()
    wanted = result.wald_test("e - x = 0.4, x = 0.5").statistic
    matrix = pd.DataFrame({"e": [1, 0], "x": [-1, 1]}, ["gap", "level"])
    targets = pd.Series({"level": 0.5, "gap": 0.4})
    for frame in (matrix, matrix.assign(Intercept=0), matrix.assign(const=0).iloc[:, ::-1]):
        assert result.wald_test((frame, targets)).statistic == pytest.approx(wanted)
    assert result.t_test((matrix.loc["gap"], 0)).estimate == result.t_test("e - x").estimate
    with pytest.raises(mr.OptionError, match="Unknown parameter in the matrix 'const'"):
        result.wald_test(matrix.assign(const=0))


def test_other_labelled_inputs():
    model = mr.Model("y ~ x + s(w, m, df=3) + [e ~ z1 + z2]", iv_data())
    matrix = pd.DataFrame(np.diag([1.0, 2, 3]) + 0.1, *[model.moment_names] * 2)
    result, turned = model.fit("onestep", weight_matrix=matrix), matrix.iloc[[1, 2, 0], [1, 2, 0]]
    assert_allclose(
        model.fit("onestep", weight_matrix=turned.reset_index(drop=True)).params, result.params
    )
    with pytest.raises(mr.OptionError, match="Unknown moment"):
        model.fit(weight_matrix=turned.rename(index={"x": "w"}, columns={"x": "w"}))
    at = pd.DataFrame({"m": [0.5], "w": [-0.2]})
    assert_allclose(result.smooth("w, m", at=at), result.smooth("w, m", at=[[-0.2, 0.5]]))


def test_a_term_in_another_spelling_is_not_arithmetic():
    result = mr.Model("y ~ wt + np.log(wt) + x + I(x**2) + w + I(x * w) + I(w^3)", iv_data()).fit()
    spellings = {"log(wt)": "np.log(wt)", "I(x^2)": "I(x ** 2)", "I(w ** 3)": "I(w ^ 3)"}
    for text, name in spellings.items():
        assert result.t_test(text).estimate == pytest.approx(result.params[name])
    for text in ("I(w * x)", "I(x^3)"):
        with pytest.raises(mr.FormulaError, match="Unknown parameter 'I"):
            result.t_test(text)
