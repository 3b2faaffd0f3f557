"""Each caution appears in its design, reaches its tests, and yields to its remedy."""

import pickle

import numpy as np
import pytest

import momentreg as mr
from momentreg.errors import quietly
from momentreg.inference.cautions import spread
from tests.samples import IV, iv_data
from tests.simulated.calibration_designs import DESIGNS, Design, draw
from tests.simulated.calibration_sample import Sample, advice_in, as_typed, cells
from tests.simulated.designs import autoregression, draw_iv, model_iv

NULL = {"x": 0}


def fitted(design, method="2sls", seed=0, **changes):
    model, options = draw(design, np.random.default_rng(seed))
    return model.fit(method, **options | changes)


@pytest.mark.parametrize(
    "design",
    [
        Design(),
        Design(clusters=200),
        Design(rho=0.0),
        *(Design(form=form) for form in ("nonlinear", "function")),
        Design(4000, clusters=1000, form="qif"),
        Design(1500, periods=6, rho=0.5, form="difference"),
    ],
)
def test_a_sound_design_has_none(design):
    for seed, method in enumerate(("onestep", "gmm", "cue", "etel", "m3s")):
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
        (Design(600, 20), "el", "misspecified=True", {"misspecified": True}),
        (Design(30), "2sls", "rows carry the variance of x", {"cov_type": "HC2"}),
        (Design(90, periods=9), "2sls", "degrees of freedom", {"cov_type": "EWC"}),
        (Design(600, level_size=3), "2sls", "use 34%", {"small": True}),
        (Design(400, 30), "2sls", "may bias 2SLS", {"method": "liml"}),
        (Design(300, 12, form="conditional"), "smd", "12 conditioning", {"misspecified": True}),
        (Design(80, clusters=20, form="qif"), "cue", "Few entities: 20", {"cov_type": "CR3"}),
        (
            Design(200, periods=6, rho=0.3, form="difference"),
            "el",
            "Instruments are many",
            {"method": "gmm"},
        ),
    ],
)
def test_a_caution_goes_with_its_remedy(design, method, words, remedy):
    result = fitted(design, method)
    null = {result.params.index[-1]: 0}
    assert words in " ".join(result.cautions)
    assert words in result.t_test(null).note and words in result.wald_test(null).note
    for table in (result.summary(), mr.compare([result])):
        assert words in " ".join(table.as_text().split())
    assert words not in " ".join(fitted(design, **{"method": method, **remedy}).cautions)


@pytest.mark.parametrize("name", list(DESIGNS)[3::3])
def test_each_remedy_runs_as_typed(name):
    design = DESIGNS[name]
    with quietly():
        sample = Sample(design, np.random.default_rng(0))
        for method, small, test in cells(design):
            if method in design.methods[:3] and (
                found := sample.test(method, {"small": small}, test)
            ):
                for other, options, call in as_typed(advice_in(found[1].note), method, test):
                    assert sample.test(other, {"small": small} | options, call), found[1].note


def test_each_test_gets_those_that_concern_it():
    weak = fitted(Design(500, f=2))
    assert "Weak instruments" in weak.conf_set("x").note and not weak.weak_iv_test(NULL).note
    few = fitted(Design(480, 8, clusters=12), "gmm")
    assert "J cannot reject" in few.j_test().note and not few.j_test(reps=9, seed=0).note
    assert "AR cannot reject" in few.weak_iv_test({"x": 1000}).note
    for test in (few.bootstrap(9, seed=0), few.endogeneity_test(), mr.average(few, few)):
        assert "Few clusters" in test.note
    many = fitted(Design(300, 60), "liml", cov_type="unadjusted")
    assert "small=True" in many.weak_iv_test(NULL).note
    assert "autocorrelation" in fitted(Design(120, rho=0.9)).wald_test(NULL).note
    assert "No remedy" in fitted(Design(196, clusters=14, two_way=True)).wald_test(NULL).note
    assert "robust error" in fitted(Design(lognormal=True, unadjusted=True)).wald_test(NULL).note
    assert "Jacobian's F" in fitted(Design(500, f=2, form="function"), "gmm").cautions[0]
    persistent = fitted(Design(100, periods=6, rho=0.8, form="system"), "gmm")
    assert "persistent" in persistent.cautions[0]


def test_few_treated_clusters_reach_the_remedies_too():
    design = Design(400, clusters=40, treated=2)
    result = fitted(design, "ols")
    assert "Few clusters" in result.bootstrap(9, "wild", seed=0).note
    assert "hardly ever reject" in result.wild_test(NULL, reps=99, seed=0).note
    assert "Use cov_type='CR2'" in fitted(design, "ols", cov_type="CR3").cautions[0]
    assert not fitted(design, "ols", cov_type="CR2").cautions


def test_a_test_is_judged_by_its_own_parameters():
    data = iv_data(3000).assign(level=lambda d: np.minimum(d.index // 2, 4))
    result = mr.Model(IV + " + C(level)", data).fit("2sls")
    assert not result.cautions and not result.t_test("e").note
    assert "rows carry" in result.t_test("C(level)[T.1]").note
    wide = fitted(Design(1000, clusters=50, controls=12))
    assert "12 restrictions" in wide.wald_test({f"w{j}": 0 for j in range(12)}).note


def test_m3s_says_when_its_shrinkage_matters():
    model = model_iv(draw_iv(np.random.default_rng(0), 5000, 0.5, 0.15))
    assert "shrinkage" in model.fit("m3s", misspecified=True).cautions[0]
    assert not model.fit("etel", misspecified=True).cautions


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "g", "small": True}, {"cov_type": "unadjusted"}]
)
def test_the_figure_of_strength_is_the_tests(options):
    result = fitted(Design(600, f=4, clusters=150, controls=2), **{"cluster": None} | options)
    test = result.strength_test("simplified")
    assert f"is {test.statistic:.3g}, below {test.critical_value:.4g}" in result.cautions[0]


def test_nothing_is_computed_until_a_note_is_read(monkeypatch):
    calls, make = [], spread.Spread.__init__
    monkeypatch.setattr(spread.Spread, "__init__", lambda *given: calls.append(make(*given)))
    result = fitted(Design(2000, clusters=10))
    tests = [result.wald_test(NULL), result.t_test(NULL), result.j_test(), result.conf_set("x")]
    assert tests[0].pvalue > 0 and not calls
    stored = pickle.dumps(tests)
    assert len(stored) < 5000 and "Few clusters" in pickle.loads(stored)[0].note


def test_biases_that_no_covariance_shows():
    rng = np.random.default_rng(0)
    panel = autoregression(rng, 100, 10, 0.5)
    within = mr.Model("y ~ lag(y)", panel, absorb="i", entity="i", time="t").fit("ols", cluster="i")
    assert "Use Model.dynamic()" in within.cautions[0]
    walk, shocks = (
        mr.Model("y ~ lag(y)", {"y": f(rng.normal(size=1000))}) for f in (np.cumsum, abs)
    )
    assert "unit root" in walk.fit().cautions[0] and not shocks.fit().cautions
    assert "This kappa" in fitted(Design(), "kclass", kappa=0.8).cautions[0]
    assert not fitted(Design(), "kclass", kappa=1).cautions


def test_hc2_is_no_remedy_for_rare_events_nor_ewc_for_a_short_panel():
    for seed in range(5):
        assert (
            "skewness"
            in fitted(Design(treated=30, events=0.05), "ols", seed, cov_type="HC2").cautions[0]
        )
    design = DESIGNS["panel HAC, difference in differences"]
    assert "cluster='g'" in fitted(design, "ols").cautions[0]
    assert "autocorrelation" in fitted(design, "ols", cov_type="EWC").cautions[0]
    assert not fitted(Design(1000, clusters=200, rho=0.0, form="panel"), "ols", small=True).cautions


def test_a_remedy_undoes_the_options_that_it_refuses():
    assert "'cue' with cov_type='robust'" in fitted(Design(f=2), cov_type="HC2").j_test().note
    assert "misspecified=False" in fitted(Design(clusters=10), misspecified=True).cautions[0]
