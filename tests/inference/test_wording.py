"""A refusal or a note speaks of the user's own test and model."""

import numpy as np
import pytest

import momentreg as mr
from momentreg.inference.resampling.wild import WildTest
from tests.samples import IV, iv_data

DATA = iv_data(300)
DATA = DATA.assign(count=np.round(DATA.y.abs()), half=np.arange(300) % 2)
NONLINEAR = {
    "poisson": lambda: mr.Model.poisson("count ~ x + [e ~ z1 + z2]", DATA),
    "quantile": lambda: mr.Model.quantile(IV, DATA),
}


@pytest.mark.parametrize("kind", NONLINEAR)
def test_strength_test_says_that_it_judges_the_linear_first_stage(kind):
    assert "judges the linear first stage" in NONLINEAR[kind]().fit().strength_test().note


def test_strength_test_of_a_linear_model_has_no_note():
    assert mr.Model(IV, DATA).fit().strength_test().note == ""


def test_the_jackknife_f_of_a_nonlinear_model_points_to_the_effective_f():
    with pytest.raises(mr.NotApplicableError, match="Leave out kind="):
        NONLINEAR["poisson"]().fit().strength_test(kind="jackknife")


def test_the_wild_t_test_runs_with_fewer_clusters_than_instruments():
    result = mr.Model(IV, DATA).fit("2sls", cluster="half")
    assert np.isfinite(result.wild_test({"e": 0}).pvalue)


def test_an_unavailable_wild_t_test_does_not_count_the_instruments_as_restrictions(monkeypatch):
    monkeypatch.setattr(WildTest, "_statistic_and_pvalue", lambda *_: (np.nan, np.nan))
    result = mr.Model(IV, DATA).fit("2sls", cluster="half")
    with pytest.warns(mr.MomentRegWarning, match="this restriction is singular"):
        result.wild_test({"e": 0})


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (IV, {"bounds": {"e": (-9, 9)}}, "a model with bounds="),
        (IV, {"constraints": "x = 1"}, "a model with constraints="),
        ({"a": IV, "b": "w ~ x"}, {}, "a system of equations"),
    ],
)
def test_wild_test_names_what_it_refuses(formula, options, words):
    model = mr.Model(formula, DATA, **options)
    with pytest.raises(mr.NotApplicableError, match=words):
        model.fit().wild_test({model.param_names[0]: 0})


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [("y ~ x", {"absorb": "g"}, "absorbed fixed effects"), ("y ~ x + s(w)", {}, "smooth terms")],
)
def test_get_prediction_names_the_terms_whose_noise_it_lacks(formula, options, words):
    with pytest.raises(mr.NotApplicableError, match=words):
        mr.Model(formula, DATA, **options).fit().get_prediction()
