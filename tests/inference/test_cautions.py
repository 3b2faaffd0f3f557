"""Each caution appears in its design, reaches its tests, and yields to its remedy."""

import numpy as np
import pytest

import momentreg as mr
from benchmarks.calibration_designs import Design, draw

NULL = {"x": 0}


def fitted(design, method="2sls", seed=0, **changes):
    model, options = draw(design, np.random.default_rng(seed))
    return model.fit(method, **options | changes)


@pytest.mark.parametrize("design", [Design(), Design(clusters=200), Design(form="nonlinear")])
def test_a_sound_design_has_none(design):
    for seed, method in enumerate(("2sls", "gmm", "cue", "etel")):
        result = fitted(design, method, seed)
        null = {result.params.index[-1]: 0}
        tests = (
            result.wald_test(null),
            result.j_test(),
            result.lr_test(null),
            result.weak_iv_test(null),
        )
        assert result.cautions == [] and not any("Caution" in test.note for test in tests)


@pytest.mark.parametrize(
    ("design", "method", "words", "remedy"),
    [
        (Design(750, clusters=15, spread=20), "2sls", "Few clusters: 15", {"cov_type": "CR2"}),
        (Design(450, 8, clusters=30), "gmm", "Moments are many: 7", {"cov_type": "CR3"}),
        (Design(30), "2sls", "rows carry the variance of x", {"cov_type": "HC3"}),
        (Design(90, periods=9), "2sls", "degrees of freedom", {"cov_type": "EWC"}),
        (Design(600, level_size=3), "2sls", "use 34%", {"small": True}),
        (Design(400, 30), "2sls", "may bias 2SLS", {"method": "liml"}),
    ],
)
def test_a_caution_goes_with_its_remedy(design, method, words, remedy):
    result = fitted(design, method)
    assert words in " ".join(result.cautions)
    assert words in result.t_test(NULL).note and words in result.wald_test(NULL).note
    for table in (result.summary(), mr.compare([result])):
        assert words in " ".join(table.as_text().split())
    assert words not in " ".join(fitted(design, **{"method": method, **remedy}).cautions)


def test_each_test_gets_those_that_concern_it():
    weak = fitted(Design(500, f=2))
    assert "Weak instruments" in weak.conf_set("x").note and not weak.weak_iv_test(NULL).note
    few = fitted(Design(480, 8, clusters=12), "gmm")
    assert "J cannot reject" in few.j_test().note and not few.j_test(reps=9, seed=0).note
    assert "AR cannot reject" in few.weak_iv_test({"x": 1000}).note
    assert "Few clusters" in few.bootstrap(9, seed=0).note
    many = fitted(Design(300, 60), "liml", cov_type="unadjusted")
    assert "small=True" in many.weak_iv_test(NULL).note
    assert "autocorrelation" in fitted(Design(120, rho=0.9)).wald_test(NULL).note
    assert "No remedy" in fitted(Design(196, clusters=14, two_way=True)).wald_test(NULL).note
