"""An equation's adjusted R-squared counts what that equation estimates."""

import pytest

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data()


@pytest.mark.parametrize(
    "other", ["y2 ~ x | id | e ~ z2", "y2 ~ x + s(w, df=12)", "y2 ~ x + w + C(g)"]
)
@pytest.mark.parametrize(
    ("formula", "columns"),
    [("y ~ x", 2), ("y ~ x | g | e ~ z1", 5), ("y ~ x + s(z1, df=4)", 6)],
)
def test_another_equation_takes_no_degrees_of_freedom(formula, columns, other):
    result = mr.Model({"a": formula, "b": other}, DATA).fit("2sls")
    variance = (result.resid["a"] ** 2).sum() / (len(DATA) - columns)
    assert result.rsquared_adj["a"] == pytest.approx(1 - variance / DATA.y.var())


def test_a_constraint_within_an_equation_frees_one():
    equations = {"a": "y ~ x + w + z1", "b": "y2 ~ x + w + z1"}
    result = mr.Model(equations, DATA, constraints="a:w = a:z1").fit("2sls")
    variances = (result.resid**2).sum().to_numpy() / [len(DATA) - 3, len(DATA) - 4]
    expected = 1 - variances / DATA[["y", "y2"]].var().to_numpy()
    assert result.rsquared_adj.to_numpy() == pytest.approx(expected)
