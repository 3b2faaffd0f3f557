"""A linear formula read through a mean function, against the same model written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import momentreg as mr
from momentreg.errors import NotApplicableError
from momentreg.models.formula_arguments import FormulaArguments, formula_recipe
from momentreg.models.mean_function import (
    LinearIndex,
    MeanView,
    require_one_linear_equation,
)
from momentreg.models.recipe import Recipe


class LogisticRecipe(Recipe):
    """The example in the module's docstring."""

    def __init__(self, formula, data, **options):
        self.recipe = formula_recipe(FormulaArguments(formula=formula, data=data, **options))
        self.table = self.recipe.table
        require_one_linear_equation(self.recipe, "Model.fractional", "logistic")

    def build(self, gaps):
        linear = LinearIndex.of(self.recipe.build(gaps))
        source = linear.source("{y} - logistic({index})", start=np.zeros(linear.k))
        return linear.built_with(source, MeanView(linear.view, expit))


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 4)), columns=["z1", "z2", "u", "t"])
    data["x"] = data.z1 + data.z2 + data.u
    data["y"] = expit(0.2 + 0.5 * data.x + data.t + 0.3 * data.u)
    data["w"] = rng.uniform(0.5, 3, 300)
    data["g"] = rng.integers(0, 3, 300)
    return data


def test_logistic_mean_matches_the_nonlinear_formula(data):
    options = {"instruments": "z1 + z2", "weights": "w"}
    result = mr.Model._from_recipe(LogisticRecipe("y ~ x + offset(t)", data, **options)).fit()
    written_out = mr.Model("y ~ logistic(index(x) + t)", data, **options).fit()
    assert_allclose(result.params, written_out.params, rtol=1e-6)
    assert_allclose(result.bse, written_out.bse, rtol=1e-6)
    assert_allclose(result.resid, written_out.resid, atol=1e-6)
    assert_allclose(result.predict(data.head()), written_out.predict(data.head()), rtol=1e-6)


def test_absorbed_effects_are_refused_unless_the_kind_solves_them(data):
    with pytest.raises(NotApplicableError, match="cannot absorb"):
        LogisticRecipe("y ~ x", data, absorb="g")
