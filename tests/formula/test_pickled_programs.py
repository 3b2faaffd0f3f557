"""A result pickles although it holds functions that were compiled from its formula."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import momentreg as mr
from momentreg.formula.arithmetic.symbolic import compile_expression

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=200), "z": RNG.normal(size=200)})
DATA["y"] = RNG.poisson(np.exp(0.5 + 0.3 * DATA["x"]))
MODELS = {
    "nonlinear": lambda: mr.Model("y ~ exp(index(x))", DATA, instruments="x + z"),
    "poisson": lambda: mr.Model.poisson("y ~ x", DATA),
}


def test_a_compiled_source_is_compiled_again_on_loading():
    compiled = compile_expression("(d0 / a0) ** a1", 2, 1)
    pickled = pickle.dumps(compiled)
    compile_expression.cache_clear()
    loaded = pickle.loads(pickled)
    inputs = (2.0, 0.5, np.array([0.0, 3.0]))
    assert_array_equal(loaded.gradient(*inputs), compiled.gradient(*inputs))


@pytest.mark.parametrize("kind", MODELS)
def test_a_result_pickles_after_its_summary_was_made(kind):
    result = MODELS[kind]().fit()
    summary = str(result.summary())
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded.summary()) == summary
    assert_array_equal(loaded.predict(DATA[:5]), result.predict(DATA[:5]))
