"""A refusal names the user's own model or option, and its advice works."""

import pickle
import re

import numpy as np
import pytest

import momentreg as mr
from tests.samples import FURTHER, IV, MODELS, iv_data

DATA = iv_data(200)
WITHOUT_INSTRUMENTS = {
    "a moment function": MODELS["function"],
    "a QIF model": MODELS["qif"],
    "a Poisson model with absorbed effects": FURTHER["absorbed Poisson"],
    "a model from Model.from_moments": FURTHER["minimum distance"],
    "a dynamic panel": lambda d: mr.Model.dynamic("y ~ lag(y) + x", d, entity="id", time="t"),
}


@pytest.mark.parametrize("method", ["ols", "2sls", "3sls", "liml", "sequential"])
@pytest.mark.parametrize("name", WITHOUT_INSTRUMENTS)
def test_a_method_that_needs_instruments_names_the_model_and_a_method_that_works(name, method):
    model = WITHOUT_INSTRUMENTS[name](DATA)
    with pytest.raises(mr.NotApplicableError, match=f"does not apply to {name}. Use") as refusal:
        model.fit(method)
    assert model.fit(re.search(r"fit\('(\w+)'\)", str(refusal.value))[1]).converged


def test_the_unadjusted_covariance_advises_the_robust_one():
    with pytest.raises(mr.NotApplicableError, match=r"a moment function\. Use cov_type='robust'"):
        MODELS["function"](DATA).fit(cov_type="unadjusted")


def test_sargans_test_advises_hansens():
    with pytest.raises(mr.NotApplicableError, match=r"a QIF model\. Use Hansen's j_test"):
        MODELS["qif"](DATA).fit().j_test("sargan")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("absorbed", "for absorbed effects, so"),
        ("smooth", r"for s\(\), so"),
        ("expect", "for the estimated first step"),
    ],
)
def test_a_refusal_of_first_steps_names_those_of_the_model(name, words):
    with pytest.raises(mr.NotApplicableError, match=words):
        MODELS[name](DATA).fit("gmm").bias()


def stages(second, instruments):
    return mr.Model(
        {"mean": "~ x - mu", "fit": second},
        DATA,
        params=dict.fromkeys(re.findall(r"\b(?:mu|a|b)\b", second), 0.0),
        instruments={"mean": "1", "fit": instruments},
    )


def test_a_stage_without_parameters_of_its_own_is_named():
    with pytest.raises(mr.IdentificationError, match="the stage 'fit' has no parameter"):
        stages("y ~ mu * x", "x").fit("sequential")


def test_a_stage_with_too_few_moments_is_named():
    model = mr.Model(
        {"fit": "y ~ a + b * x", "more": "y2 ~ a + b * z1"},
        DATA,
        params={"a": 0, "b": 0},
        instruments={"fit": "1", "more": "z1"},
    )
    with pytest.raises(mr.IdentificationError, match="the stage 'fit' has only 1 moment for 2"):
        model.fit("sequential")


def test_a_weight_matrix_of_the_wrong_size_names_the_last_stage():
    with pytest.raises(mr.OptionError, match="the last stage, 'fit', has 2 moments"):
        stages("y ~ a + mu * x", "x").fit("sequential", weight_matrix=np.eye(3))


def test_a_failed_search_names_its_stage():
    model = stages("pos ~ exp(a + b * (x - mu))", "x + z1")
    with pytest.raises(mr.ConvergenceError, match="in the stage 'mean', "):
        model.fit("sequential", maxiter=1, start={"a": 3, "b": 2})


def test_ewc_names_the_option_that_rules_out_its_correction():
    with pytest.raises(mr.NotApplicableError, match=r"does not go with misspecified=True\. Use"):
        mr.Model(IV, DATA).fit("gmm", cov_type="EWC", misspecified=True)


def test_the_advice_after_a_failed_stage_survives_pickling():
    model = stages("pos ~ exp(a + b * (x - mu))", "x + z1")
    with pytest.warns(mr.MomentRegWarning):
        result = model.fit("sequential", maxiter=1, on_failure="warn")
    with pytest.raises(mr.ConvergenceError, match=r"after 1 iteration\. .* larger maxiter="):
        pickle.loads(pickle.dumps(result)).j_test()
