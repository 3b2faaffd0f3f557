"""The bootstrap of the score test."""

import numpy as np
import pytest

import momentreg as mr
from momentreg.estimators.likelihood.family import Likelihood
from momentreg.numerics.runtime.replicates import replicate
from tests.samples import IV, iv_data

DATA = iv_data(200, invalid=0.15)
MODEL = mr.Model(IV, DATA)


def test_the_draws_are_resamples_that_test_the_estimate_of_the_trusted_instruments():
    """With z1 alone trusted, that estimate is plain IV, and each draw can be made by hand."""
    formula, options = "y ~ x + [e ~ z1 + z3]", {"suspect": ["z3"]}
    trusted = mr.Model("y ~ x + [e ~ z1]", DATA).fit().params["e"]

    def by_hand(rng):
        resample = DATA.iloc[rng.choice(200, 200)].reset_index(drop=True)
        return mr.Model(formula, resample).fit("el").score_test({"e": trusted}, **options).statistic

    draws = np.array(list(replicate(by_hand, 19, 4, 1, "draws")))
    result = mr.Model(formula, DATA).fit("el")
    for null in (trusted + 0.05, trusted - 0.15):
        test = result.score_test({"e": null}, reps=19, seed=4, **options)
        assert test.statistic == result.score_test({"e": null}, **options).statistic
        assert test.pvalue == pytest.approx((1 + (draws >= test.statistic).sum()) / 20)


@pytest.mark.parametrize(
    ("method", "fit_options", "test_options"),
    [
        ("el", {}, {"suspect": ["z3"]}),
        ("gmm", {}, {}),
        ("2sls", {"cluster": "id"}, {"suspect": ["z3"]}),
        ("gmm", {"cov_type": "HAC"}, {"suspect": ["z3"]}),
        ("liml", {"cov_type": "unadjusted"}, {}),
    ],
)
def test_a_large_sample_gives_the_p_value_of_chi_squared(method, fit_options, test_options):
    result = mr.Model(IV, iv_data(1000, seed=1)).fit(method, **fit_options)
    null = {"e": result.params["e"] + result.bse["e"]}
    drawn = result.score_test(null, reps=199, seed=0, **test_options)
    # Three Monte Carlo errors of 199 draws are at most 0.11.
    assert drawn.pvalue == pytest.approx(result.score_test(null, **test_options).pvalue, abs=0.11)


def test_a_null_far_from_the_truth_is_rejected():
    assert MODEL.fit("el").score_test({"e": 0}, suspect=["z3"], reps=39, seed=0).pvalue == 1 / 40


def test_a_draw_without_a_solution_does_not_help_to_reject(monkeypatch):
    result, own_score = MODEL.fit("el"), Likelihood.own_score

    def failing_in_draws(self, solved, problem, *arguments):
        if not problem.mass.all():
            raise mr.ConvergenceError("The search failed.")
        return own_score(self, solved, problem, *arguments)

    monkeypatch.setattr(Likelihood, "own_score", failing_in_draws)
    with pytest.warns(mr.MomentRegWarning, match="upper bound"):
        test = result.score_test({"e": 0}, reps=9, seed=0)
    assert test.pvalue == 1
    assert "9 of 9 draws have no solution" in test.note


@pytest.mark.parametrize("option", [{"seed": 0}, {"n_jobs": 2}])
def test_the_options_of_the_bootstrap_need_reps(option):
    with pytest.raises(mr.OptionError, match="Give reps="):
        MODEL.fit().score_test({"e": 1}, **option)
