"""Spellings and arguments of other packages get a translation that gives the same model."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(200).assign(count=lambda data: np.round(data.wt * np.exp(data.x)))
PERIODS = pd.get_dummies(DATA.t).to_numpy(float)
GROUPS = pd.get_dummies(DATA.g).to_numpy(float)
X = DATA[["x"]].to_numpy()


def advice(pattern, action):
    with pytest.raises(mr.MomentRegError) as caught:
        action()
    return re.search(pattern, str(caught.value))[1]


@pytest.mark.parametrize(
    ("stata", "columns"),
    [
        ("t#c.x", PERIODS * X),
        ("i.t##c.x", np.c_[PERIODS, PERIODS * X]),
        ("ib2.t#g", np.einsum("ij,ik->ijk", PERIODS, GROUPS).reshape(len(DATA), -1)),
        ("c.x#c.x", X**2),
        ("c.x##c.x", np.c_[X, X**2]),
        ("c.x#c.w", X * DATA[["w"]].to_numpy()),
    ],
)
def test_an_interaction_is_translated_to_the_same_columns(stata, columns):
    term = advice("write (.*) among", lambda: mr.Model(f"y ~ {stata}", DATA))
    columns = np.c_[np.ones(len(DATA)), columns]
    fitted = columns @ np.linalg.lstsq(columns, DATA.y, rcond=None)[0]
    assert_allclose(mr.Model(f"y ~ {term}", DATA).fit("ols").fittedvalues, fitted, atol=1e-9)


@pytest.mark.parametrize("absorb", ["g#c.x", ["id", "g#c.x"], "g:c.x"])
def test_a_slope_for_each_group_is_not_sent_to_absorb(absorb):
    with pytest.raises(mr.FormulaError, match="A varying slope cannot be absorbed"):
        mr.Model("y ~ w", DATA, absorb=absorb)


def test_a_combination_of_groups_can_be_absorbed():
    assert advice("cluster=, write (.*)\\.", lambda: mr.Model("y ~ w", DATA, absorb="g#t")) == "g:t"


@pytest.mark.parametrize(
    ("formula", "bracket"),
    [
        ("y ~ (e = z1)", "[e ~ z1]"),
        ("y ~ x + (e = z1 z2)", "[e ~ z1 + z2]"),
        ("y x (e w = z1-z3)", "[e + w ~ z1 + z2 + z3]"),
        ("y ~ x (log(wt) = z1 + z2)", "[log(wt) ~ z1 + z2]"),
        ("y ~ x + (e ~ z1)", "[e ~ z1]"),
        ("y ~ x + (e = z1 z2) | g", "[e ~ z1 + z2]"),
        ("y ~ x + [e = z1]", "[e ~ z1]"),
        ("y ~ x + [e w = z1 z2]", "[e + w ~ z1 + z2]"),
    ],
)
def test_instruments_in_parentheses_get_the_bracket(formula, bracket):
    assert advice(r"write (\[.*?\])", lambda: mr.Model(formula, DATA)) == bracket


def test_another_mistake_is_not_blamed_on_an_option_in_parentheses():
    with pytest.raises(mr.FormulaError, match="Unknown function 'spline'"):
        mr.Model("y ~ bs (x, df=4) + spline(w) + I((x >= 0) * (w == 1))", DATA)


@pytest.mark.parametrize(
    ("argument", "offset"), [("offset", DATA.wt), ("exposure", np.log(DATA.wt))]
)
def test_offset_and_exposure_get_their_term(argument, offset):
    term = advice(r"\+ (.*)\.", lambda: mr.Model.poisson("count ~ 1", DATA, **{argument: "wt"}))
    intercept = mr.Model.poisson(f"count ~ 1 + {term}", DATA).fit().params["Intercept"]
    assert intercept == pytest.approx(np.log(DATA["count"].sum() / np.exp(offset).sum()))


@pytest.mark.parametrize("argument", ["groups", "id"])
@pytest.mark.parametrize("constructor", [mr.Model.qif, mr.Model.dynamic])
def test_the_subject_of_a_panel_is_the_entity(constructor, argument):
    with pytest.raises(mr.OptionError, match="Pass entity='id'"):
        constructor("y ~ x", DATA, **{argument: "id"})
