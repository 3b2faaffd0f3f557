"""Constraints hold in any units, and a frame of them means what it does in a Wald test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(200)
SYSTEM = {"a": "y ~ x + w", "b": "e ~ w + z1"}


def least_squares(response, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(DATA)), *columns]), response)[0]


def constrained_fit(formula, unit, constraints):
    data = DATA.assign(k=unit * DATA.w)
    return mr.Model(formula, data, instruments="x + k", constraints=constraints).fit("2sls")


@pytest.mark.parametrize("formula", ["y ~ x + k", "y ~ index(x + k)"])
@pytest.mark.parametrize("unit", [1e-14, 1, 1e14])
class TestUnits:
    def test_a_fixed_coefficient_keeps_its_value(self, formula, unit):
        params = constrained_fit(formula, unit, f"k = {0.8 / unit}").params
        wanted = [*least_squares(DATA.y - 0.8 * DATA.w, DATA.x), 0.8]
        assert_allclose(params * [1, 1, unit], wanted, rtol=1e-6)

    def test_a_tie_between_coefficients_holds(self, formula, unit):
        params = constrained_fit(formula, unit, f"{unit} * k = x - 0.2").params
        intercept, slope = least_squares(DATA.y + 0.2 * DATA.w, DATA.x + DATA.w)
        assert_allclose(params * [1, 1, unit], [intercept, slope, slope - 0.2], rtol=1e-6)

    def test_a_contradiction_is_seen(self, formula, unit):
        with pytest.raises(mr.OptionError, match="contradicts"):
            constrained_fit(formula, unit, ["x = 1", f"k = {0.8 / unit}", f"k = {0.9 / unit}"])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_tie_between_equations_in_different_units_holds(unit):
    """The CUE has no first step, whose weighting of the equations would depend on their units."""
    scaled = mr.Model(SYSTEM, DATA.assign(e=unit * DATA.e), constraints=f"b:w = {unit} * a:x")
    wanted = mr.Model(SYSTEM, DATA, constraints="b:w = a:x").fit("cue")
    assert_allclose(scaled.fit("cue").params / np.repeat([1, unit], 3), wanted.params, rtol=1e-5)


def test_a_frame_gives_a_constraint_in_each_row():
    frame = pd.DataFrame({"a:x": [1, 0], "b:w": [-2.5, 1], "a:w": [0, -1]})
    found = mr.Model(SYSTEM, DATA, constraints=frame).fit("sur")
    wanted = mr.Model(SYSTEM, DATA, constraints="a:x = 2.5 * b:w, b:w = a:w").fit("sur")
    assert_allclose(found.to_frame(), wanted.to_frame(), atol=1e-12)


@pytest.mark.parametrize(
    "constraints",
    [
        {"a:x": 1.0},
        pd.Series({"a:x": 1.0, "b:w": -1.0}),
        pd.DataFrame({"a:x": ["a:x = 0"]}),
        pd.DataFrame(np.eye(6)[:1]),
        np.eye(6)[:1],
    ],
)
def test_other_containers_are_not_read_as_their_labels(constraints):
    with pytest.raises(mr.OptionError, match="constraints takes text"):
        mr.Model(SYSTEM, DATA, constraints=constraints)


def test_a_frame_with_a_missing_value_is_refused():
    with pytest.raises(mr.OptionError, match="Write 0 for a parameter"):
        mr.Model(SYSTEM, DATA, constraints=pd.DataFrame([{"a:x": 1}, {"b:w": 1}]))
