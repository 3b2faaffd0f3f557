"""Advice on a failed search names bounds= only for a kind of model that takes it."""

import inspect

import numpy as np
import pandas as pd
import pytest

import momentreg as mr
from momentreg.estimators.estimate import failure_in, search_advice
from momentreg.numerics.newton import DRIFTS


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["x", "z1", "z2"])
    frame["e"] = frame.z1 + frame.z2 + rng.normal(size=len(frame))
    frame["y"] = rng.poisson(np.exp(0.2 * frame.x + 0.1 * frame.e))
    frame["firm"], frame["year"] = np.divmod(np.arange(len(frame)), 5)
    return frame


def failure(model, *method, **options):
    with pytest.raises(mr.ConvergenceError) as caught:
        model.fit(*method, **options)
    return str(caught.value)


def test_a_formula_is_advised_to_use_bounds(data):
    model = mr.Model("y ~ exp(index(x + e))", data, instruments="x + z1 + z2")
    assert "bounds=" in failure(model, "cue", maxiter=1)


@pytest.mark.parametrize("drift", [DRIFTS, failure_in("the first step", DRIFTS)])
def test_the_search_behind_a_test_follows_the_same_rule(drift):
    assert "bounds" not in search_advice(drift)
    assert "bounds=" in search_advice(drift, takes_bounds=True)


PANEL = {"entity": "firm", "time": "year"}


@pytest.mark.filterwarnings("ignore::momentreg.MomentRegWarning")
@pytest.mark.parametrize(
    ("constructor", "first", "options"),
    [
        (mr.Model, "y ~ x", {}),
        (mr.Model.poisson, "y ~ x", {}),
        (mr.Model.quantile, "e ~ x", {}),
        (mr.Model.qif, "e ~ x", PANEL),
        (mr.Model.dynamic, "e ~ lag(e) | lag(e, 2:3)", PANEL),
        (mr.Model.from_function, lambda t, d: d.e - t[0], {"params": {"mean": 0}}),
    ],
)
def test_a_model_knows_whether_it_takes_bounds(data, constructor, first, options):
    built = constructor(first, data, **options)._prepared.built()
    assert built.takes_bounds == ("bounds" in inspect.signature(constructor).parameters)


def test_a_published_vector_takes_bounds():
    moments = pd.Series([0.5, 0.3], ["a", "b"])
    model = mr.Model.from_moments(
        lambda t: t[0] ** np.r_[1, 2], moments, {"rho": 0.5}, cov=np.eye(2)
    )
    assert model._prepared.built().takes_bounds
