"""A refusal names the option of this model that stands in the way, and its cure runs."""

import numpy as np
import pandas as pd
import pytest

import momentreg as mr

IV = "y ~ x + [e ~ z1 + z2]"
PAIR = {"a": "y ~ x", "b": "e ~ z1"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 5)), columns=["x", "z1", "z2", "w", "u"])
    frame["e"] = frame.z1 + frame.z2 + frame.u
    frame["y"] = frame.x + frame.e + frame.u + rng.normal(size=len(frame))
    frame["count"] = rng.poisson(np.exp(0.2 * frame.x + 0.1 * frame.e))
    frame["firm"] = np.arange(len(frame)) % 20
    return frame


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        (PAIR, {}, "several equations"),
        ("y ~ exp(index(x))", {"instruments": "x"}, "nonlinear"),
        ("y ~ x + e", {"given": "x + z1"}, "not allow given="),
        ("y ~ s(w) + [e ~ z1 + z2]", {}, r"not allow s\(\)"),
        ("y ~ x + expect(e, z1)", {}, r"not allow expect\(\)"),
        ("y ~ x", {}, "names none"),
        (IV, {"bounds": {"e": (0, 5)}}, "not allow bounds="),
        (IV, {"constraints": "x = 1"}, "not allow constraints="),
        ({"a": IV}, {"where": {"a": "x > 0"}}, "not allow where="),
    ],
)
def test_ujive_names_its_obstacle(data, formula, options, reason):
    with pytest.raises(mr.NotApplicableError, match=reason):
        mr.Model(formula, data, **options).fit("ujive")


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        (PAIR, {}, "several equations"),
        ("y ~ x", {}, "names no instruments"),
        (IV, {"constraints": "x = 1"}, "not available with constraints="),
    ],
)
def test_a_stage_names_its_obstacle(data, formula, options, reason):
    result = mr.Model(formula, data, **options).fit()
    with pytest.raises(mr.NotApplicableError, match=reason):
        result.reduced_form_fit()


@pytest.mark.parametrize(
    ("second", "options", "reason"),
    [
        ("e ~ z1", {"absorb": "firm"}, "with absorbed fixed effects"),
        ("e ~ w + s(z1)", {}, r"with s\(\)"),
        ("e ~ expect(w, z1)", {}, r"with expect\(\)"),
        ("e ~ z1", {"given": "x + z1"}, "with given="),
    ],
)
def test_rows_by_equation_name_their_obstacle(data, second, options, reason):
    equations = {"a": "y ~ x", "b": second}
    with pytest.raises(mr.NotApplicableError, match=reason):
        mr.Model(equations, data, where={"a": "x > 0"}, **options).fit()
    assert mr.Model(equations, data, where="x > 0", **options).fit().converged


def test_the_cure_for_a_first_step_in_a_poisson_model_fits(data):
    with pytest.raises(mr.NotApplicableError, match=r"no expect\(\).*instruments='x \+ z'"):
        mr.Model.poisson("count ~ x + expect(e, z1)", data)
    model = mr.Model("count ~ exp(index(x + expect(e, z1)))", data, instruments="x + z1")
    assert model.fit().converged


def test_the_cure_for_clusters_that_a_stage_lacks_fits(data):
    gapped = data.assign(firm=data.firm.where(data.index > 3))
    model = mr.Model(IV, gapped)
    with pytest.raises(mr.DataError, match="Refit the main model"):
        model.fit("2sls").reduced_form_fit().model.fit("ols", cluster="firm")
    stage = model.fit("2sls", cluster="firm").reduced_form_fit()
    assert stage.model.fit("ols", cluster="firm").nobs == len(data) - 4
