"""statsmodels' members and tools, against its OLS where the two coincide."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib import summary2

import momentreg as mr
from tests.samples import FURTHER, IV, MODELS, iv_data

DATA = iv_data(240)
FORMULA = "y ~ x * g + C(t) + w"
PAIRS = {
    "nonrobust": ({"cov_type": "unadjusted", "small": True}, {}),
    "HC0": ({}, {"cov_type": "HC0"}),
    "HC1": ({"small": True}, {"cov_type": "HC1", "use_t": True}),
    "HC3": ({"cov_type": "HC3", "small": True}, {"cov_type": "HC3", "use_t": True}),
    "cluster": (
        {"cluster": "id", "small": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id}, "use_t": True},
    ),
}


def pair(kind, formula=FORMULA):
    own, theirs = PAIRS[kind]
    return mr.Model(formula, DATA).fit("ols", **own), smf.ols(formula, DATA).fit(**theirs)


@pytest.mark.parametrize("kind", PAIRS)
@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + x + w"])
def test_the_f_of_all_slopes_and_the_adjusted_r_squared(kind, formula):
    own, theirs = pair(kind, formula)
    for name in ("fvalue", "f_pvalue", "df_model", "df_resid", "rsquared", "rsquared_adj"):
        assert getattr(own, name) == pytest.approx(float(getattr(theirs, name)), rel=1e-8), name


def test_a_constant_that_dummies_span_is_no_slope():
    own, theirs = pair("nonrobust", "y ~ 0 + g + x")
    assert (own.df_model, own.fvalue) == pytest.approx((3, theirs.fvalue))
    assert own.rsquared_adj == pytest.approx(theirs.rsquared_adj)
    assert np.isnan(mr.Model("y ~ 1", DATA).fit().fvalue)


@pytest.mark.parametrize("kind", PAIRS)
def test_f_tests_and_tests_by_term(kind):
    own, theirs = pair(kind)
    found, expected = (result.f_test("x = 1, w = 0") for result in (own, theirs))
    for name in ("fvalue", "pvalue", "df_num", "df_denom"):
        assert getattr(found, name) == pytest.approx(float(getattr(expected, name)), rel=1e-8)
    for options in ({}, {"skip_single": True, "combine_terms": ["x"]}):
        found, expected = (result.wald_test_terms(**options).table for result in (own, theirs))
        assert list(found.columns) == list(expected.columns) and len(found) == len(expected)
        assert_allclose(found.loc[expected.index], expected.astype(float), rtol=1e-7)


@pytest.mark.parametrize("kind", PAIRS)
def test_predictions_with_errors(kind):
    own, theirs = pair(kind)
    # Its predictions ignore the clusters' degrees of freedom, which its t tests have.
    columns = slice(2 if kind == "cluster" else None)
    for new in (None, DATA[5:9].assign(x=[-3.0, 0, 1, 40])):
        found, expected = (
            result.get_prediction(new).summary_frame(0.1) for result in (own, theirs)
        )
        assert list(found.columns) == list(expected.columns)
        assert_allclose(found.iloc[:, columns], expected.iloc[:, columns], rtol=1e-8)
    assert list(found.index) == [5, 6, 7, 8]


@pytest.mark.parametrize(
    "model", [MODELS["nonlinear"], lambda d: mr.Model.poisson("I(pos^2) ~ x + e", d)]
)
def test_a_nonlinear_prediction_has_the_error_of_delta(model):
    result = model(DATA).fit("gmm", cluster="id", small=True)
    found = result.get_prediction({"x": [0.5, np.nan], "e": [-1.0, 0.0]}).summary_frame()
    expected = result.delta("exp(Intercept + 0.5 * x - e)")
    assert_allclose(
        found.iloc[0, :4], [expected.estimate, expected.se, *expected.conf_int()], rtol=1e-6
    )
    assert found.iloc[0, 4:].isna().all() and found.iloc[1].isna().all()


@pytest.mark.parametrize("kind", ["absorbed", "smooth", "expect", "system"])
def test_predictions_whose_errors_would_be_wrong(kind):
    with pytest.raises(mr.NotApplicableError, match="get_prediction"):
        MODELS[kind](DATA).fit().get_prediction()


@pytest.mark.parametrize("use_t", [None, False])
@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("HC0", {}),
        ("HC1", {}),
        ("HC3", {}),
        ("HAC", {"maxlags": 3}),
        ("HAC", {"maxlags": 3, "use_correction": True}),
        ("cluster", {"groups": DATA.id}),
        ("cluster", {"groups": DATA.id.to_numpy(), "use_correction": False}),
    ],
)
def test_other_covariances(cov_type, options, use_t):
    own, theirs = (
        r.get_robustcov_results(cov_type, use_t, **options) for r in pair("nonrobust", "y ~ x + w")
    )
    assert_allclose(own.bse, theirs.bse, rtol=1e-9)
    assert_allclose(own.pvalues, theirs.pvalues, rtol=1e-7)
    # statsmodels' f_pvalue allows for clusters only once its fvalue has been read.
    assert own.fvalue == pytest.approx(float(theirs.fvalue), rel=1e-9)
    assert own.f_pvalue == pytest.approx(float(theirs.f_pvalue), rel=1e-7)


def test_another_covariance_keeps_the_options_and_warns_if_the_estimates_move():
    model = mr.Model(IV, DATA)
    found = model.fit("fuller", alpha=4).get_robustcov_results("cluster", True, groups="id")
    assert_allclose(
        found.to_frame(), model.fit("fuller", alpha=4, cluster="id", small=True).to_frame()
    )
    with pytest.warns(mr.MomentRegWarning, match="weights the moments by their covariance"):
        found = model.fit("gmm").get_robustcov_results("cluster", True, groups="id")
    assert_allclose(found.to_frame(), model.fit("gmm", cluster="id", small=True).to_frame())


def test_summary_col_and_summary2():
    own, theirs = pair("HC1", "y ~ x + w")
    table = summary2.summary_col([own, theirs], stars=True, info_dict={"N": lambda r: int(r.nobs)})
    assert list(table.tables[0].iloc[:, 0]) == list(table.tables[0].iloc[:, 1])
    found = own.summary2(yname="wage")
    assert isinstance(found, summary2.Summary) and "wage" in found.as_text() and found.as_latex()
    pd.testing.assert_frame_equal(found.tables[1], theirs.summary2().tables[1], check_names=False)


@pytest.mark.parametrize("kind", [*MODELS, *FURTHER])
def test_statsmodels_tools_take_every_kind_of_model(kind):
    result = (MODELS | FURTHER)[kind](DATA).fit()
    assert f"{result.params.iloc[-1]:.4f}" in summary2.summary_col([result]).as_text()
    assert f"{result.bse.iloc[-1]:.4f}" in result.summary2().as_text()
    assert not hasattr(result, "fvalue") or 0 <= result.f_pvalue <= 1


def test_a_dummy_that_goes_with_the_unclustered_rows_leaves_the_labels_right():
    model = mr.Model("y ~ g + x", DATA.assign(id=DATA.id.where(DATA.g != "b")))
    result = model.fit(cluster="id")
    assert result.model.exog_names == ["Intercept", "g[T.c]", "x"] and len(model.exog_names) == 4
    assert model.fit().model is model


@pytest.mark.parametrize("weights", [None, "wt"])
def test_within_and_adjusted_r_squared(weights):
    result = mr.Model("y ~ x + w", DATA, absorb="id + t", weights=weights).fit()
    peer = pyfixest.feols("y ~ x + w | id + t", DATA, weights=weights)
    found = result.rsquared, result.rsquared_adj, result.rsquared_within
    assert_allclose(found, [peer._r2, peer._adj_r2, peer._r2_within], rtol=1e-7)
    assert f"Within R-squared:    {found[2]:.4f}" in str(result)
    smooth = mr.Model("y ~ x + s(w, degree=1)", DATA, absorb="id + t", weights=weights).fit()
    assert smooth.rsquared_within == pytest.approx(found[2])
    assert not hasattr(mr.Model("y ~ x", DATA).fit(), "rsquared_within")


def test_a_constant_response_has_no_r_squared():
    with pytest.warns(mr.MomentRegWarning):
        assert np.isnan(mr.Model("c ~ x", DATA.assign(c=0.1)).fit("ols").rsquared)


def test_fixed_effects_are_the_coefficients_of_dummies():
    found = mr.Model(IV, DATA, absorb="g + t + id", weights="wt").fit("2sls").fixed_effects()
    dummies = mr.Model(IV + " + 0 + g + C(t) + C(id)", DATA, weights="wt").fit("2sls").params
    assert list(found["g"].index) == ["a", "b", "c"] and found["t"][0] == found["id"][0] == 0
    assert_allclose(found["g"], dummies.filter(like="g["), atol=1e-9)
    assert_allclose(found["t"][1:], dummies.filter(like="C(t)"), atol=1e-9)
    assert_allclose(found["id"][1:], dummies.filter(like="C(id)"), atol=1e-9)


def test_poisson_effects_and_combined_factors_add_up():
    result = mr.Model.poisson("I(pos^2) ~ x", DATA, absorb="g:t + id").fit()
    found = result.fixed_effects()
    index = found["g:t"][list(zip(DATA.g, DATA.t))].to_numpy() + found["id"][DATA.id].to_numpy()
    assert_allclose(np.exp(index + result.params["x"] * DATA.x), result.fittedvalues, rtol=1e-7)


def test_effects_that_are_not_unique_say_so():
    data = DATA.assign(place=DATA.id // 20 * 10 + DATA.t, cohort=DATA.id % 5)
    with pytest.warns(mr.MomentRegWarning, match="3 sets"):
        found = mr.Model("y ~ x", data, absorb="id + place").fit().fixed_effects()
    assert (found["place"][[0, 10, 20]] == 0).all()
    with pytest.warns(mr.MomentRegWarning, match="one solution of many"):
        aged = data.assign(age=data.t - data.cohort)
        mr.Model("y ~ x", aged, absorb="age + t + cohort").fit().fixed_effects()
    with pytest.raises(mr.NotApplicableError, match="absorb="):
        mr.Model("y ~ x", data).fit().fixed_effects()


@pytest.mark.parametrize("options", [{}, {"cluster": "id"}, {"cov_type": "CR2", "cluster": "id"}])
def test_joint_tests_keep_their_digits_on_powers_of_a_year(options):
    data = DATA.assign(year=1980.0 + np.arange(len(DATA)) % 8)
    raw, centred = (
        mr.Model("y ~ year + I(year^2) + I(year^3)", own).fit("ols", **options)
        for own in (data, data.assign(year=data.year - 1984))
    )
    assert_allclose(raw.fvalue, centred.fvalue, rtol=1e-5)
    assert_allclose(raw.f_pvalue, centred.f_pvalue, rtol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda terms: mr.Model.qif(f"y ~ {terms}", DATA, entity="id", corr="independence"),
        lambda terms: mr.Model(f"pos ~ exp(index({terms}))", DATA, instruments=terms),
    ],
)
def test_a_constant_made_of_dummies_is_no_slope(build):
    usual, cells = (build(terms).fit() for terms in ("C(t) + x", "0 + C(t) + x"))
    assert usual.df_model == cells.df_model == 4
    assert_allclose(usual.fvalue, cells.fvalue, rtol=1e-5)


def test_named_parameters_are_not_taken_for_slopes():
    result = mr.Model("y ~ a + b * x", DATA, params={"a": 0, "b": 0}, instruments="x").fit()
    with pytest.raises(AttributeError, match="which parameters are slopes"):
        _ = result.fvalue


def test_a_term_that_constraints_tie_has_no_test():
    result = mr.Model("y ~ x + C(t)", DATA, constraints="C(t)[T.1] = C(t)[T.2]").fit()
    with pytest.warns(UserWarning, match="constraints restrict"):
        table = result.wald_test_terms().table
    assert np.isnan(table.statistic["C(t)"])
    assert_allclose(table.statistic["x"], result.tvalues["x"] ** 2)


def test_use_t_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="keeps its own t"):
        mr.Model("y ~ x", DATA).fit().get_robustcov_results("CR3", use_t=False, groups="id")


def test_summary2_follows_float_format():
    result = mr.Model("y ~ x", DATA).fit()
    assert f" {result.params['x']:.6f} " in result.summary2(float_format="%.6f").as_text()
