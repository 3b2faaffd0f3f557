"""A coefficient or a column that does not exist gets the valid names, the nearest first."""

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


def message_for_column(name, columns):
    data = DATA[["y"]].assign(**dict.fromkeys(columns, DATA.x))
    with pytest.raises(mr.FormulaError) as caught:
        mr.Model(f"y ~ {name}", data)
    return str(caught.value)


def test_the_nearest_names_come_first():
    message = message_for_column("fathereduc", ["age", "motheduc", "fatheduc"])
    assert "Did you mean 'fatheduc'? Valid names: 'fatheduc', 'motheduc', 'y', 'age'." in message


def test_a_name_with_a_suffix_is_listed_first_but_not_taken_for_a_typo():
    message = message_for_column("expersq", ["age", "exper"])
    assert "Unknown column 'expersq'. Valid names: 'exper', " in message


def test_a_long_list_of_names_is_cut():
    message = message_for_column("income", [f"v{j}" for j in range(21)])
    assert "'v10' and 10 more." in message


def test_a_column_labelled_by_a_number_is_not_suggested_for_itself():
    data = DATA.rename(columns={"x": 0})
    with pytest.raises(mr.FormulaError, match=re.escape("Use data.rename(columns=str)")):
        mr.Model("y ~ `0`", data)
    assert "0" in mr.Model("y ~ `0`", data.rename(columns=str)).fit().params
