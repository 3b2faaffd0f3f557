"""A minus that removes nothing gives a warning, wherever terms are listed."""

import re
import warnings

import pytest

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(200).assign(**{"x-w": lambda data: data.x * data.w})
PANEL = {"entity": "id", "time": "t"}
RANGES = {
    "bracket": lambda: mr.Model("y ~ [e ~ z1-z3]", DATA),
    "bar": lambda: mr.Model("y ~ e | z1-z3", DATA),
    "three parts": lambda: mr.Model("y ~ x | e | z1-z3", DATA),
    "regressors": lambda: mr.Model("y ~ x + z1-z3 - 1", DATA),
    "inside an interaction": lambda: mr.Model("y ~ x:(z1-z3)", DATA),
    "instruments": lambda: mr.Model("y ~ e", DATA, instruments="z1-z3"),
    "after a dot": lambda: mr.Model("y ~ x + e | . - e + z1-z3", DATA),
    "given": lambda: mr.Model("y ~ e", DATA, given="z1-z3"),
    "index": lambda: mr.Model("y ~ index(z1-z3)", DATA, instruments="z1"),
    "dynamic": lambda: mr.Model.dynamic("y ~ e", DATA, instruments="iv(z1-z3)", **PANEL),
}


@pytest.mark.parametrize("place", RANGES)
def test_a_range_of_stata_gets_its_columns(place):
    with pytest.warns(mr.MomentRegWarning, match=re.escape("range write z1 + z2 + z3,")):
        RANGES[place]()


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("e - w", "I(e - w)"),
        ("x-w", "`x-w`"),
        ("-x + w", "I(-x)"),
        ("x * w - x:e", "removes x:e"),
        ("x + w - (w + e)", "removes e"),
        ("x + g - C(g)", "removes C(g)"),
        ("x + [e ~ z1] - e", "removes e"),
        ("x - s(w)", "removes s(w)"),
    ],
)
def test_other_idle_removals(terms, cure):
    with pytest.warns(mr.MomentRegWarning, match=re.escape(cure)):
        mr.Model(f"y ~ {terms}", DATA)


@pytest.mark.parametrize(
    "terms",
    [
        "x - 1",
        "-1 + x",
        "x * w - w:x",
        "(x + w + e)^2 - x:e - w",
        "lag(x, 0:2) - lag(x)",
        "x:(w + e - e) - 1",
        "x - -w",
        "I(x - w)",
        "x + e | . - e + z1 + z2 - 1",
    ],
)
def test_a_removal_that_works_is_silent(terms):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mr.Model(f"y ~ {terms}", DATA, **PANEL)
