"""A hypothesis or constraint on a coefficient that the model lacks gets the valid names."""

import re

import pytest

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(200)
SYSTEM = {"a": "y ~ x + g + x:w", "b": "e ~ w"}


@pytest.mark.parametrize(
    ("hypothesis", "unknown"),
    [
        ("b:x = a:x", "b:x"),
        ("a:w:x = 0", "a:w:x"),
        ("a:x + 2 * exp(c:x) = 1", "c:x"),
        ("(a:x - a:g[T.z]) = 0", "a:g[T.z]"),
        ("g[T.b] = 0", "g[T.b]"),
        ("a:lag(x) = 0", "a:lag(x)"),
    ],
)
def test_a_name_with_a_colon_or_a_level_is_called_unknown(hypothesis, unknown):
    message = re.escape(f"Unknown parameter {unknown!r}.") + ".*'a:x:w'"
    with pytest.raises(mr.FormulaError, match=message):
        mr.Model(SYSTEM, DATA).fit().wald_test(hypothesis)
    with pytest.raises(mr.FormulaError, match=message):
        mr.Model(SYSTEM, DATA, constraints=hypothesis)


def test_a_lag_that_the_model_lacks_is_not_read_as_its_variable():
    result = mr.Model("y ~ x + lag(x)", DATA).fit()
    with pytest.raises(mr.FormulaError, match=r"Unknown parameter 'lag\(x, 2\)'"):
        result.t_test("lag(x, 2) = 0")
