"""A function of a number, such as ``log(2)``, is a number in a hypothesis or a constraint."""

import math

import pytest

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(200)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("log(2)", math.log(2)),
        ("np.log(2)", math.log(2)),
        ("log(8, 2)", 3.0),
        ("sqrt(2) / exp(1 + 1)", math.sqrt(2) / math.exp(2)),
        ("normcdf(0)", 0.5),
    ],
)
@pytest.mark.parametrize("hypothesis", ["x * ({}) = 1", "x = {}", "abs(x)^({}) = 1"])
def test_a_function_of_a_number_is_tested_as_its_value(hypothesis, text, value):
    result = mr.Model("y ~ x", DATA).fit()
    expected = result.wald_test(hypothesis.format(value)).statistic
    assert result.wald_test(hypothesis.format(text)).statistic == pytest.approx(expected)


def test_a_constraint_with_a_function_of_a_number_is_linear():
    result = mr.Model("y ~ x + w", DATA, constraints="x * log(2) = sqrt(2)").fit()
    assert result.params["x"] == pytest.approx(math.sqrt(2) / math.log(2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * log(-1)", r"log\(-1\) is not a finite number"),
        ("x * mean(2)", r"mean\(2\) cannot be computed in a hypothesis"),
        ("x * log(q)", "Unknown parameter 'q'"),
    ],
)
def test_what_is_no_number_is_refused_with_its_cause(text, message):
    with pytest.raises(mr.FormulaError, match=message):
        mr.Model("y ~ x", DATA).fit().delta(text)
