"""Tests against their definitions, and confidence sets against their tests."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import momentreg as mr
from momentreg.numerics.distributions import conditional_lr_tail
from tests.samples import ABC, IV, MODELS, MROZ, Z, dataset, iv_data, iv_moments

DATA = iv_data(300, invalid=0.1)
COVARIANCES = {
    "unadjusted": {"cov_type": "unadjusted"},
    "small": {"cov_type": "unadjusted", "small": True},
    "robust": {},
    "cluster": {"cluster": "group", "small": True},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
}


def check_set(region, pvalue, probes):
    for end in (end for piece in region.intervals for end in piece if np.isfinite(end)):
        assert pvalue(end) == pytest.approx(region.alpha, abs=1e-6)
    middles = [(low + high) / 2 for low, high in region.intervals if np.isfinite(high - low)]
    for value in [*probes, *middles]:
        assert (pvalue(value) >= region.alpha) == (value in region), value


@pytest.mark.parametrize("kind", ["ar", "k", "clr"])
@pytest.mark.parametrize("covariance", COVARIANCES)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 999),
    noise=st.sampled_from([0, 3, 10, 100]),
    alpha=st.sampled_from([0.05, 0.2]),
)
def test_weak_iv_sets(kind, covariance, seed, noise, alpha):
    data, rng = iv_data(seed=seed, invalid=0.1), np.random.default_rng(seed + 1)
    data[["z1", "z2", "z3"]] += noise * rng.normal(size=(len(data), 3))
    result = mr.Model(IV, data, weights="wt").fit("2sls", **COVARIANCES[covariance])
    probes = result.params["e"] + rng.standard_cauchy(25) * rng.choice([result.bse["e"], 3], 25)
    check_set(
        result.conf_set("e", kind, alpha),
        lambda b: result.weak_iv_test({"e": b}, kind).pvalue,
        probes,
    )


@pytest.mark.parametrize("method", ["2sls", "gmm", "cue", "el", "etel", "m3s"])
@pytest.mark.parametrize("kind", ["lr", "score"])
def test_profile_sets(method, kind):
    result = mr.Model(IV, DATA).fit(method)
    test = result.lr_test if kind == "lr" else result.score_test
    probes = result.params["e"] + result.bse["e"] * np.array([-9, -2.6, -1.5, 0.3, 1.7, 2.4, 30])
    check_set(result.conf_set("e", kind), lambda b: test({"e": b}).pvalue, probes)


@pytest.mark.parametrize("kind", ["ar", "k"])
def test_nonlinear_sets(kind):
    result = mr.Model(
        "pos ~ exp(0.2 + 0.2 * x + c * e)",
        DATA,
        params={"c": 0},
        instruments=Z,
        bounds={"c": (-2, 2)},
    ).fit()
    region = result.conf_set("c", kind)
    region.intervals[:] = [
        tuple(np.inf * np.sign(end) if abs(end) == 2 else end for end in piece)
        for piece in region.intervals
    ]
    check_set(
        region, lambda b: result.weak_iv_test({"c": b}, kind).pvalue, np.linspace(-1.9, 1.9, 41)
    )


@pytest.mark.parametrize("covariance", ["unadjusted", "robust"])
@pytest.mark.parametrize("name", ["e", "w"])
def test_subvector_ar_is_the_minimum_over_the_others(covariance, name):
    result = mr.Model("y ~ w + [e + y2 ~ z1 + z2 + z3 + x]", DATA).fit(
        "2sls", **COVARIANCES[covariance]
    )
    null, others = (
        {name: result.params[name] + 0.1},
        [other for other in ("e", "y2") if other != name],
    )
    least = optimize.minimize(
        lambda b: result.weak_iv_test(null | dict(zip(others, b))).statistic, result.params[others]
    ).fun
    test = result.weak_iv_test(null)
    assert (test.statistic, test.df) == pytest.approx((least, 3), rel=1e-6)
    check_set(
        result.conf_set(name, "ar"),
        lambda b: result.weak_iv_test({name: b}).pvalue,
        np.linspace(-1, 2, 13),
    )
    with pytest.raises(mr.NotApplicableError, match="kind='ar'"):
        result.weak_iv_test(null, "k")


def test_joint_clr_is_between_k_and_ar():
    result = mr.Model("y ~ w + [e + y2 ~ z1 + z2 + z3 + x]", DATA).fit("2sls")
    ar, k, clr = (result.weak_iv_test({"e": 1.3, "y2": -0.3}, kind) for kind in ("ar", "k", "clr"))
    assert k.statistic < clr.statistic < ar.statistic and (ar.df, k.df) == (4, 2)


@pytest.mark.parametrize("covariance", ["robust", "HAC"])
def test_robust_ar_is_a_test_in_the_reduced_form(covariance):
    options, model = COVARIANCES[covariance], mr.Model(IV, DATA)
    reduced = mr.Model("I(y - 0.8 * e) ~ x + z1 + z2 + z3", DATA).fit("2sls", small=True, **options)
    wald = model.fit(small=True, **options).weak_iv_test({"e": 0.8}, form="wald")
    assert wald.pvalue == pytest.approx(reduced.wald_test("z1 = z2 = z3 = 0").pvalue)
    score = mr.Model("I(y - 0.8 * e) ~ x", DATA, instruments=Z).fit("2sls", **options)
    controls = np.column_stack([np.ones(len(DATA)), DATA.x])
    z = DATA[["z1", "z2", "z3"]].to_numpy()
    rows = (z - controls @ np.linalg.lstsq(controls, z, rcond=None)[0]) * score.resid.to_numpy()[
        :, None
    ]
    lags = np.abs(np.subtract.outer(DATA.index.to_numpy(), DATA.index.to_numpy()))
    spread = rows.T @ np.maximum(1 - lags / (3 if options else 1), 0) @ rows
    expected = rows.sum(axis=0) @ np.linalg.solve(spread, rows.sum(axis=0))
    assert model.fit(**options).weak_iv_test({"e": 0.8}).statistic == pytest.approx(expected)


def test_nonlinear_ar_and_k_by_definition():
    result, theta = mr.Model.from_function(iv_moments, DATA, ABC).fit(), np.array([0.9, 0.6, 0.9])

    def criterion(theta):
        g = iv_moments(theta, DATA)
        return g.sum(axis=0) @ np.linalg.solve(g.T @ g, g.sum(axis=0))

    g = iv_moments(theta, DATA)
    p = np.linalg.solve(g.T @ g, g.sum(axis=0))
    slopes = np.array([(1 - g @ p) @ (iv_moments(theta + unit, DATA) - g) for unit in np.eye(3)]).T
    k = p @ slopes @ np.linalg.solve(slopes.T @ np.linalg.solve(g.T @ g, slopes), p @ slopes)
    assert result.weak_iv_test(dict(zip(ABC, theta))).statistic == pytest.approx(criterion(theta))
    assert result.weak_iv_test(dict(zip(ABC, theta)), "k").statistic == pytest.approx(k)
    least = optimize.minimize(lambda free: criterion(np.append(free, 0.9)), theta[:2]).fun
    assert (
        result.weak_iv_test({"c": 0.9}).statistic,
        result.weak_iv_test({"c": 0.9}).df,
    ) == pytest.approx((least, 3))


@pytest.mark.parametrize(("tested", "moments", "strength"), [(1, 2, 0.5), (1, 6, 8), (2, 5, 3)])
def test_conditional_p_value_by_simulation(tested, moments, strength):
    rng = np.random.default_rng(0)
    a, b = rng.chisquare(tested, 400_000), rng.chisquare(moments - tested, 400_000)
    ratios = (a + b - strength + np.sqrt((a + b + strength) ** 2 - 4 * b * strength)) / 2
    assert conditional_lr_tail(4.0, strength, tested, moments) == pytest.approx(
        (ratios > 4).mean(), abs=0.003
    )


def test_robust_k_set_keeps_its_narrow_second_piece():
    region = mr.Model(MROZ, dataset("mroz")).fit().conf_set("educ", "k")
    assert len(region.intervals) == 2 and " U " in str(region)


def test_gmm_criterion_difference_is_wald_with_the_same_weights():
    result = mr.Model(IV, DATA).fit("2sls", cov_type="unadjusted")
    assert result.lr_test({"e": 0.9, "x": 0.5}).statistic == pytest.approx(
        result.wald_test("e = 0.9, x = 0.5").statistic
    )


@pytest.mark.parametrize("method", ["cue", "el", "etel"])
def test_ratio_test_is_a_difference_of_two_fits(method):
    full = mr.Model(IV, DATA).fit(method, cluster="group")
    restricted = mr.Model("I(y - 0.9 * e) ~ x", DATA, instruments=Z).fit(method, cluster="group")
    assert full.lr_test({"e": 0.9}).statistic == pytest.approx(
        restricted.j_test().statistic - full.j_test().statistic
    )


def test_likelihood_c_test_is_a_difference_of_two_fits():
    full, fewer = (
        mr.Model(formula, DATA).fit("el")
        for formula in ("y ~ x + [e ~ z1 + z2 + g]", "y ~ x + [e ~ z1 + z2]")
    )
    test = full.c_test(["g"])
    assert (test.statistic, test.df) == pytest.approx(
        (full.j_test().statistic - fewer.j_test().statistic, 2)
    )


@pytest.mark.parametrize("method", ["el", "et", "etel"])
def test_outside_the_hull(method):
    result = mr.Model("~ w - mu", DATA, params={"mu": 0}).fit(method)
    for test in (result.lr_test({"mu": 1.5}), result.score_test({"mu": 1.5})):
        assert (test.statistic, test.pvalue) == (np.inf, 0)


@pytest.mark.parametrize(("method", "gamma"), [("el", -1), ("et", 0), ("cue", 1)])
@pytest.mark.parametrize("sigma", ["matched", "plain"])
@pytest.mark.parametrize("local", [None, ["x"]])
def test_adjusted_score_by_definition(method, gamma, sigma, local):
    data = DATA.assign(y=DATA.y - 0.45 * DATA.x)
    null = mr.Model(f"I(y - 0.9 * e) ~ {'1' if local else 'x'}", data, instruments=Z).fit(
        "cr", gamma=gamma
    )
    theta, lam = (
        np.array([null.params["Intercept"], null.params.get("x", 0), 0.9]),
        null.multipliers.to_numpy(),
    )
    g = iv_moments(theta, data)
    v = g @ lam
    slope = -np.exp(v) if gamma == 0 else -((1 + gamma * v) ** (1 / gamma))
    columns = [iv_moments(theta + unit, data) - g for unit in np.eye(3)[::-1]] + [
        np.tile([0, 0, 0, 0, -1.0], (len(g), 1))
    ]
    weighted = np.array([slope @ column for column in columns]).T / len(g)
    jacobian = (
        weighted if sigma == "matched" else np.array([column.mean(axis=0) for column in columns]).T
    )
    omega = (g.T * (-(slope + 1) / v if sigma == "matched" else 1)) @ g / len(g)
    d, s = lam @ weighted, jacobian.T @ np.linalg.solve(omega, jacobian)
    link = np.linalg.solve(s[1:, 1:], s[1:, 0])
    expected = len(g) * (d[0] - link @ d[1:]) ** 2 / (s[0, 0] - link @ s[1:, 0])
    test = (
        mr.Model(IV, data)
        .fit(method)
        .score_test({"e": 0.9}, suspect=["z3"], local=local, sigma=sigma)
    )
    assert (test.statistic, test.pvalue) == pytest.approx(
        (expected, stats.chi2.sf(expected, 1)), rel=1e-6
    )


def test_too_few_valid_instruments():
    result = mr.Model(IV, DATA).fit("el")
    for test in (lambda s: result.score_test({"e": 1}, suspect=s), result.c_test):
        with pytest.raises(mr.IdentificationError, match="Too few valid instruments"):
            test(["z1", "z2", "z3"])


def test_likelihood_ratio_does_not_apply_with_a_generated_regressor():
    result = MODELS["expect"](DATA).fit("el")
    with pytest.raises(mr.NotApplicableError, match="first step"):
        result.j_test("lr")
    assert "GMM" in result.lr_test({"e": 1}).name


def test_overidentification_test_has_its_size_with_a_generated_regressor():
    def draw(rng):
        w, z, noise, u = rng.normal(size=(4, 400))
        return {"w": w, "z": z + w**2, "m": w + w**2 + 2 * noise, "y": w + w**2 + 0.5 * u}

    def test(data):
        return (
            mr.Model("y ~ 0 + offset(expect(m, w, degree=2)) + z", data, instruments="z + w")
            .fit()
            .j_test()
        )

    assert mr.simulate(draw, test, 400, seed=0).table["rejection"].iloc[0] == pytest.approx(
        0.05, abs=0.033
    )


def test_delta_method():
    result = mr.Model(MROZ, dataset("mroz")).fit()
    b, peak = result.params, result.delta("-exper / (2 * expersq)")
    gradient = np.array([0, -1 / (2 * b.expersq), b.exper / (2 * b.expersq**2), 0])
    assert (peak.estimate, peak.se) == pytest.approx(
        (-b.exper / (2 * b.expersq), np.sqrt(gradient @ result.cov_params() @ gradient))
    )
    assert tuple(peak.conf_int(0.1)) == pytest.approx(
        stats.norm.interval(0.9, peak.estimate, peak.se)
    )
    assert result.wald_test((np.eye(4)[3], 0.1)).pvalue == pytest.approx(
        result.t_test("educ = 0.1").pvalue
    )
