"""Where names from ``define`` and ``each``, and smooth terms, can stand."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(200)
SCORE = {"define": {"h": "index(x)", "p": "logistic(h)"}, "params": {"mu": 0}}
WEIGHTING = {"score": "I(w > 0) ~ p", "mean": "~ (w > 0) * (y - mu) / p"}


@pytest.mark.parametrize("where", ["p > 0.1", {"mean": "h > -2"}, "y > mu"])
def test_where_cannot_depend_on_parameters(where):
    with pytest.raises(mr.FormulaError, match="where picks the rows before anything is estimated"):
        mr.Model(WEIGHTING, DATA, instruments={"score": "x", "mean": "1"}, where=where, **SCORE)


@pytest.mark.parametrize("by_equation", [False, True])
def test_where_takes_a_definition_without_parameters(by_equation):
    where = "2 * gap > 1"
    model = mr.Model(
        {"mean": "y ~ 1"},
        DATA,
        define={"total": "x + w", "gap": "e - total"},
        where={"mean": where} if by_equation else where,
    )
    assert_allclose(model.fit().params, DATA.y[DATA.e - DATA.x - DATA.w > 0.5].mean())


@pytest.mark.parametrize("term", ["p", "I(p^2)"])
def test_a_definition_inside_an_index_is_not_an_unknown_column(term):
    with pytest.raises(mr.FormulaError, match="p comes from define="):
        mr.Model(f"y ~ mu * index(w + {term})", DATA, **SCORE)


@pytest.mark.parametrize(
    "labels", [DATA.g, DATA.t.astype(str), pd.Timestamp("2001") + pd.to_timedelta(DATA.t, "D")]
)
def test_each_takes_columns_of_labels(labels):
    result = mr.Model("y ~ x + C(f)", DATA.assign(k=labels), each={"f": ["g", "k"]}).fit("2sls")
    columns = np.c_[DATA.x, pd.get_dummies(labels)].astype(float)
    assert result.params["k:x"] == pytest.approx(np.linalg.lstsq(columns, DATA.y)[0][0])


def test_each_takes_a_frame_only_if_it_repeats_the_data():
    model = mr.Model("r ~ 1", DATA, each={"r": DATA[["x", "w"]]})
    assert_allclose(model.fit().params, DATA[["x", "w"]].mean())
    with pytest.raises(mr.OptionError, match="whose values it would ignore"):
        mr.Model("r ~ 1", DATA, each={"r": DATA[["x", "w"]] - 1})


def test_a_smooth_term_must_be_given():
    """The slope in e is one, and the error holds the part of e that z does not explain."""
    z, v, x, u = np.random.default_rng(0).normal(size=(4, 1000))
    data = pd.DataFrame({"x": x, "z": z, "e": 2 * z + v, "y": x + 2 * z + 3 * v + u})
    with pytest.raises(mr.NotApplicableError, match="treats e as exogenous") as caught:
        mr.Model("y ~ x + s(e)", data, given="x + z")
    given, spline = re.search(r"given='(.*?)'.*write (.*) in place", str(caught.value)).groups()
    assert mr.Model("y ~ x + s(e)", data, given=given).fit().nobs == len(data)
    curve = mr.Model(f"y ~ x + {spline}", data, given="x + z").fit()
    low, high = curve.predict(pd.DataFrame({"x": 0.0, "e": [-2.0, 2.0]}))
    assert (high - low) / 4 == pytest.approx(1, abs=0.2)


def test_a_smooth_term_may_be_a_function_of_what_is_given():
    assert mr.Model("y ~ e + s(log(wt))", DATA, given="wt + z1").fit().nobs == len(DATA)
