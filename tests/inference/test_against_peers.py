"""Statistics without a reference case, against linearmodels, pyfixest and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from linearmodels import iv, panel
from linearmodels.system import IV3SLS
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import IV, dataset, iv_data

DATA = iv_data(400)
ONE, TWO = "y ~ 1 + x + [e ~ z1 + z2 + z3]", "y ~ 1 + w + [e + y2 ~ z1 + z2 + z3 + x]"


def fixest(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pyfixest.feols(formula, data, fixef_tol=1e-12, **options)


@pytest.mark.parametrize("formula", [ONE, TWO])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cov_type": "unadjusted"}, {"cov_type": "unadjusted"}),
        ({}, {"cov_type": "robust"}),
        ({"cluster": "group"}, {"cov_type": "clustered", "clusters": DATA.group}),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, {"cov_type": "kernel", "bandwidth": 3}),
    ],
    ids=["unadjusted", "robust", "cluster", "HAC"],
)
@pytest.mark.parametrize("method", ["2sls", "liml"])
def test_errors_and_first_stage(formula, ours, theirs, method):
    result = mr.Model(formula, DATA, weights="wt").fit(method, **ours)
    peer = (
        (iv.IV2SLS if method == "2sls" else iv.IVLIML)
        .from_formula(formula, DATA, weights=DATA.wt)
        .fit(**theirs)
    )
    assert_allclose(result.bse, peer.std_errors, rtol=1e-7)
    assert result.rsquared == pytest.approx(peer.rsquared)
    table, diagnostics = result.first_stage.table, peer.first_stage.diagnostics
    size = len(result.model.moment_names) - 2
    assert_allclose(table.partial_r2, diagnostics["partial.rsquared"].astype(float))
    assert_allclose(table.shea_r2, diagnostics["shea.rsquared"].astype(float), rtol=1e-6)
    assert_allclose(
        table.f * (1 if ours.get("cov_type") == "unadjusted" else size),
        diagnostics["f.stat"].astype(float),
    )


@pytest.mark.parametrize("formula", [ONE, TWO])
def test_specification_tests(formula):
    model, peer = mr.Model(formula, DATA), iv.IV2SLS.from_formula(formula, DATA)
    robust, plain = peer.fit(), peer.fit(cov_type="unadjusted")
    unadjusted = model.fit("2sls", cov_type="unadjusted")
    assert unadjusted.j_test().statistic == pytest.approx(plain.sargan.stat)
    assert model.fit("2sls").j_test().statistic == pytest.approx(
        model.fit("gmm").j_test().statistic
    )
    assert model.fit("2sls").endogeneity_test().statistic == pytest.approx(
        robust.wooldridge_regression.stat
    )
    liml = iv.IVLIML.from_formula(formula, DATA).fit()
    result = model.fit("liml", cov_type="unadjusted")
    assert (result.kappa, result.j_test().statistic) == pytest.approx(
        (liml.kappa, liml.anderson_rubin.stat)
    )


def test_durbin_and_wu_hausman_are_the_control_function_regression():
    data = DATA.assign(v=smf.ols("e ~ x + z1 + z2 + z3", DATA).fit().resid)
    short, long = smf.ols("y ~ x + e", data).fit(), smf.ols("y ~ x + e + v", data).fit()
    durbin, wu = (
        mr.Model(IV, DATA).fit("2sls", cov_type="unadjusted", small=s).endogeneity_test()
        for s in (False, True)
    )
    assert durbin.statistic == pytest.approx(len(data) * (1 - long.ssr / short.ssr))
    assert (wu.statistic, wu.pvalue) == pytest.approx((long.tvalues["v"] ** 2, long.pvalues["v"]))


def test_durbin_on_a_subset_is_a_c_test():
    subset = mr.Model(TWO, DATA).fit("2sls", cov_type="unadjusted").endogeneity_test("y2")
    exogenous = mr.Model("y ~ w + y2 + [e ~ z1 + z2 + z3 + x]", DATA).fit(
        "2sls", cov_type="unadjusted"
    )
    assert subset.statistic == pytest.approx(exogenous.c_test("y2").statistic)


def test_effective_f():
    # pyfixest expects instruments from which the controls are already partialled out.
    data = DATA.assign(**{z: smf.ols(f"{z} ~ x", DATA).fit().resid for z in ("z1", "z2", "z3")})
    peer = fixest("y ~ x | e ~ z1 + z2 + z3", data, vcov={"CRV1": "group"})
    peer.IV_Diag()
    stage = mr.Model(IV, DATA).fit("2sls", cluster="group", small=True).first_stage
    assert stage.table.effective_f["e"] == pytest.approx(peer._eff_F, rel=1e-6)
    assert stage.kleibergen_paap == pytest.approx(stage.table.f["e"])


def test_rank_statistics_with_two_endogenous_regressors():
    def residuals(columns, controls):
        return np.column_stack(
            [smf.ols(f"{column} ~ {controls}", DATA).fit().resid for column in columns]
        )

    x, v = residuals(["e", "y2"], "w"), residuals(["e", "y2"], "w + x + z1 + z2 + z3")
    z, n = np.linalg.qr(residuals(["x", "z1", "z2", "z3"], "w"))[0], len(DATA)
    smallest = np.linalg.eigvals(np.linalg.solve(v.T @ v, x.T @ x - v.T @ v)).min()
    plain = mr.Model(TWO, DATA).fit("2sls", cov_type="unadjusted", small=True).first_stage
    assert (plain.cragg_donald, plain.kleibergen_paap) == pytest.approx(
        [smallest * (n - 6) / 4] * 2
    )
    # Kleibergen and Paap (2006), with the textbook normalisation and Kronecker products.
    root = np.linalg.inv(np.linalg.cholesky(v.T @ v)).T
    left, _, right = np.linalg.svd(z.T @ x @ root)
    pick = np.kron(right[1:], left[:, 1:].T)
    scores = np.einsum("ia,ij->iaj", v @ root, z).reshape(n, -1) @ pick.T
    value = pick @ (z.T @ x @ root).ravel(order="F")
    robust = mr.Model(TWO, DATA).fit("2sls").first_stage.kleibergen_paap
    assert (robust, robust.df) == pytest.approx(
        (value @ np.linalg.solve(scores.T @ scores, value) / 4, 3)
    )


def test_quadratic_spectral_kernel_sums_over_all_lags():
    result = mr.Model(IV, DATA).fit("2sls", cov_type="HAC", cov_kwds={"kernel": "qs", "maxlags": 3})
    peer = iv.IV2SLS.from_formula(ONE, DATA).fit(cov_type="kernel", kernel="qs", bandwidth=4)
    assert_allclose(result.bse, peer.std_errors, rtol=1e-8)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "id"}, {"CRV1": "group"}])
@pytest.mark.parametrize("effects", ["id", "id + t", "group + t + g"])
def test_absorbed_effects_with_small_sample_factors(vcov, effects):
    data = DATA.drop([1, 2, 3, 9])
    options = (
        {"cluster": vcov["CRV1"]}
        if isinstance(vcov, dict)
        else {"cov_type": {"iid": "unadjusted", "hetero": "robust"}[vcov]}
    )
    formula = f"y ~ x | {effects} | e ~ z1 + z2"
    result, peer = (
        mr.Model(formula, data, weights="wt").fit("2sls", small=True, **options),
        fixest(formula, data, vcov=vcov, weights="wt", fixef_rm="singleton"),
    )
    assert result.nobs == peer._N
    assert_allclose(result.params, peer.coef()[result.params.index], rtol=1e-8)
    assert_allclose(result.bse, peer.se()[result.params.index], rtol=1e-8)


@pytest.mark.parametrize("method", ["2sls", "liml", "fuller"])
@pytest.mark.parametrize(("absorb", "dummies"), [("id + t", "C(id) + C(t)"), ("g:t", "C(g):C(t)")])
def test_absorbing_equals_dummies(method, absorb, dummies):
    absorbed = mr.Model(IV, DATA, absorb=absorb, weights="wt").fit(method, small=True)
    written = mr.Model(f"{IV} + {dummies}", DATA, weights="wt").fit(method, small=True)
    assert_allclose(absorbed.to_frame(), written.to_frame().loc[["x", "e"]], rtol=1e-7)
    assert_allclose(absorbed.resid, written.resid, atol=1e-9)
    assert (absorbed.df_resid, absorbed.rsquared) == pytest.approx(
        (written.df_resid, written.rsquared)
    )


def test_many_weakly_connected_levels():
    rng = np.random.default_rng(0)
    worker = np.arange(30_000) // 5
    data = pd.DataFrame(
        {
            "worker": worker,
            "firm": np.where(rng.random(30_000) < 0.1, rng.integers(0, 1500, 30_000), worker // 4),
        }
    )
    data["x"] = rng.normal(size=30_000) + np.sin(data.firm)
    data["y"] = data.x + np.cos(data.worker) + 3 * np.sin(data.firm) + rng.normal(size=30_000)
    result = mr.Model("y ~ x", data, absorb=["worker", "firm"]).fit()
    assert result.params["x"] == pytest.approx(
        fixest("y ~ x | worker + firm", data).coef()["x"], rel=1e-8
    )
    assert result.resid.groupby(data.firm).sum().abs().max() < 1e-7


def test_driscoll_kraay_and_hac_within_entities():
    data = DATA.assign(id=np.arange(400) // 40, t=np.arange(400) % 40)
    model = mr.Model("y ~ x + e", data.sample(frac=1, random_state=0), entity="id", time="t")
    peer = panel.PooledOLS.from_formula("y ~ 1 + x + e", data.set_index(["id", "t"])).fit(
        cov_type="kernel", bandwidth=3, debiased=False
    )
    assert_allclose(
        model.fit(cov_type="driscoll-kraay", cov_kwds={"maxlags": 3}).bse, peer.std_errors
    )
    within = smf.ols("y ~ x + e", data).fit(
        cov_type="hac-panel", cov_kwds={"groups": data.id, "maxlags": 3, "use_correction": False}
    )
    assert_allclose(model.fit(cov_type="HAC", cov_kwds={"maxlags": 3}).bse, within.bse)


@pytest.mark.parametrize("method", ["2sls", "3sls"])
def test_systems_with_robust_errors(method):
    system = {"one": ONE, "two": "y2 ~ 1 + x + [e ~ z1 + z2 + z3]"}
    result = mr.Model(system, DATA).fit(method)
    peer = IV3SLS.from_formula(system, DATA).fit(
        method="ols" if method == "2sls" else "gls", cov_type="robust"
    )
    assert_allclose(result.params, peer.params)
    assert_allclose(result.bse, peer.std_errors)
    assert_allclose(result.resid, peer.resids)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_qif_under_independence_is_a_glm_with_clustered_errors(family):
    import statsmodels.api as sm

    data = dataset("airfare").assign(high=lambda d: (d.fare > 180) * 1).sample(900, random_state=0)
    formula = f"{'high' if family == 'binomial' else 'fare'} ~ concen + ldist"
    offset = 1e-4 * data.y98
    result = mr.Model.qif(
        formula + " + offset(1e-4 * y98)",
        data,
        entity="id",
        time="year",
        family=family,
        corr="independence",
    ).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = smf.glm(
            formula, data, family=getattr(sm.families, family.title())(), offset=offset
        ).fit(cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False}, tol=1e-13)
    assert_allclose(result.params, peer.params, rtol=1e-7)
    assert_allclose(result.bse, peer.bse, rtol=1e-6)
    assert_allclose(result.fittedvalues, peer.fittedvalues, rtol=1e-7)
