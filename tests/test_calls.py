"""Values are written as code that gives them back, or are not written at all."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from momentreg.calls import Call, literal, wrap_prose


@pytest.mark.parametrize(
    "value",
    [
        'a `b` "c" \\ \n é',
        'a long text with spaces, which ends in a quotation mark: "',
        np.float32(0.5),
        np.int64(3),
        1e-300,
        -math.inf,
        True,
        ("a",),
        {"a": (None, 1.5), "b": ["x", 2]},
    ],
)
def test_a_plain_value_is_read_back(value):
    text = literal(value)
    assert "`" not in text
    assert eval(text) == value


@pytest.mark.parametrize("value", [np.zeros(2), [np.zeros(2)], {"f": len}, list(range(100))])
def test_data_and_functions_are_not_written(value):
    assert literal(value) is None


@pytest.mark.parametrize("width", [48, 60, 80])
def test_wrapped_advice_fits_its_lines_and_can_be_pasted(width):
    formula = " + ".join(["log(wage) ~ work-experience", *(f"x{j}" for j in range(20))])
    call = Call("mr.Model", (formula,), {"weights": 'people in "thousands"', "absorb": "a + b"})
    lines = wrap_prose(f"Some words come first, and then `{call}`. Others follow it.", width, "  ")
    assert max(map(len, lines)) <= width
    pasted = "\n".join(lines).split("`")[1]
    mr = SimpleNamespace(Model=lambda text, **options: (text.split(), options))
    assert eval(pasted, {"mr": mr}) == (formula.split(), call.keywords)
