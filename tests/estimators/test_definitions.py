"""Estimators against plain computations from their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import momentreg as mr
from momentreg.results.base import fit_of
from tests.samples import ABC, IV, MODELS, Z, curved_moments, fit, iv_data, iv_moments

DATA = iv_data(150, invalid=0.4)


@pytest.mark.parametrize(("method", "power"), [("3s", None), ("m3s0", 0), ("m3s", 0.5)])
def test_three_step(method, power):
    model, n = mr.Model("pos ~ exp(a + b * x + c * e)", DATA, params=ABC, instruments=Z), len(DATA)
    theta = model.fit("gmm").params.to_numpy()
    g = curved_moments(theta, DATA)
    p = (1 - (g - g.mean(axis=0)) @ np.linalg.solve(np.cov(g.T, bias=True), g.mean(axis=0))) / n
    assert p.min() < 0
    eps = 0 if power is None else -(n ** (1 + power)) * p.min()
    p = (p + eps / n) / (1 + eps)
    slope = np.array(
        [p @ curved_moments(theta + 1e-30j * unit, DATA).imag * 1e30 for unit in np.eye(3)]
    )
    combination = slope @ np.linalg.inv((g.T * p) @ g)
    expected = optimize.fsolve(
        lambda t: combination @ curved_moments(t, DATA).mean(axis=0), theta, xtol=1e-12
    )
    assert_allclose(model.fit(method).params, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("eel", {}), ("cue", {})),
        (("cue", {"center": True}), ("cue", {})),
        (("cr", {"gamma": 0}), ("cecr", {"gamma": 0})),
        (("cr", {"gamma": -1 + 1e-9}), ("el", {})),
        (("cr", {"gamma": 1e-9}), ("et", {})),
        (("cr", {"gamma": 1 - 1e-9}), ("eel", {})),
        (("cecr", {"gamma": -1 - 1e-9}), ("etel", {})),
        (("cue", {"cov_type": "unadjusted"}), ("liml", {})),
        (("kclass", {"kappa": 1}), ("2sls", {})),
        (("gmm", {"cov_type": "unadjusted"}), ("2sls", {})),
        (("el", {"smooth": 0}), ("el", {})),
    ],
    ids=str,
)
def test_identities(first, second):
    model = mr.Model(IV, DATA)
    assert_allclose(
        model.fit(first[0], **first[1]).params, model.fit(second[0], **second[1]).params, rtol=1e-7
    )


def test_kappa_zero_is_least_squares():
    result, expected = mr.Model(IV, DATA).fit("kclass", kappa=0), mr.Model("y ~ x + e", DATA).fit()
    assert_allclose(result.to_frame(), expected.to_frame())


@pytest.mark.parametrize("gamma", [-3, -0.3, 0.5, 2])
def test_any_gamma_minimises_the_divergence(gamma):
    data = iv_data(40, seed=3)
    result = mr.Model(["~ x - mu", "~ z1 - mu"], data, params={"mu": 0}).fit("cr", gamma=gamma)
    primal = optimize.minimize(
        lambda r: (r ** (gamma + 1)).sum() / (gamma * (gamma + 1)),
        np.ones(40),
        constraints={"type": "eq", "fun": lambda r: [r.mean() - 1, r @ (data.x - data.z1)]},
        bounds=[(1e-3, None)] * 40,
        tol=1e-14,
    )
    assert_allclose(40 * result.implied_probs, primal.x, atol=1e-5)


@pytest.mark.parametrize("method", ["el", "etel", "m3s"])
def test_a_cluster_is_an_observation(method):
    def summed(theta, data):
        return pd.DataFrame(iv_moments(theta, data)).groupby(data.id).sum().to_numpy()

    options = {"weight_matrix": "identity"} if method == "m3s" else {}
    result = mr.Model(IV, iv_data(300)).fit(method, cluster="id", **options)
    expected = mr.Model.from_function(summed, iv_data(300), ABC).fit(method)
    assert_allclose(result.to_frame(), expected.to_frame(), rtol=1e-6)
    assert_allclose(result.implied_probs, expected.implied_probs, rtol=1e-6)
    assert result.implied_probs.index.name == "id"


@pytest.mark.parametrize(
    "method", ["gmm", "iterated", "cue", "el", "et", "hd", "etel", "ethd", "3s"]
)
def test_bias_is_the_second_derivative_in_the_mass(method):
    """Where the moments hold exactly, the bias is half the trace of that derivative."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(14, 4)), columns=["x", "z1", "z2", "z3"]).assign(
        x=lambda d: d.x / 2 + d.z1 / 2
    )
    z, u = np.column_stack([np.ones(14), data.iloc[:, 1:]]), rng.exponential(size=14)
    data["y"] = np.exp(0.5 * data.x) + 0.3 * (u - z @ np.linalg.lstsq(z, u, rcond=None)[0])
    result = mr.Model(
        "y ~ exp(a + b * x)", data, params={"a": 0, "b": 0}, instruments="z1 + z2 + z3"
    ).fit(method)
    inner, step = fit_of(result), 0.01
    masses = [1 + sign * step * (row - 1 / 14) for row in np.eye(14) for sign in (1, -1)]
    moved = [
        inner.basis @ inner.estimator.fit(inner.problem.reweighted(mass)).theta - inner.params
        for mass in masses
    ]
    assert_allclose(result.bias(), np.sum(moved, axis=0) / (2 * step**2), rtol=2e-3)


def test_data_driven_gamma():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.exponential(size=(500, 2)), columns=["a", "b"])
    pooled = (data.to_numpy() - data.to_numpy().mean()) / data.to_numpy().std()
    gamma = -5 / 3 + 2 * ((pooled**4).mean() - 3) / (3 * (pooled**3).mean() ** 2)
    model = mr.Model(["~ a - mu", "~ b - mu"], data, params={"mu": 0})
    result = model.fit("cr", gamma="mse")
    assert -2 < gamma < 0 and result.gamma == pytest.approx(gamma)
    assert_allclose(result.params, model.fit("cr", gamma=gamma).params)
    for other in (mr.Model(IV, DATA), mr.Model(["~ a - mu", "~ b - mu^2"], data, params={"mu": 1})):
        with pytest.raises(mr.NotApplicableError, match="common mean"):
            other.fit("cr", gamma="mse")


def test_smoothed_likelihood_has_its_size_and_coverage():
    def draw(rng):
        z1, z2, u = (np.convolve(row, [1, 0.8, 0.5], "valid") for row in rng.normal(size=(3, 4002)))
        return {"z1": z1, "z2": z2, "x": z1 + z2 + u / 2, "y": z1 + z2 + 1.5 * u}

    def fits(data):
        model = mr.Model("y ~ [x ~ z1 + z2]", data)
        result = model.fit("et", smooth=6)
        tests = {kind: result.j_test(kind) for kind in ("lr", "lm", "j")} | {
            "null": result.lr_test({"x": 1})
        }
        return {
            "smoothed": result,
            "robust": model.fit("et", smooth=6, misspecified=True),
            "plain": model.fit("et"),
            **tests,
        }

    table = mr.simulate(draw, fits, 250, truth={"x": 1}, seed=0).table.droplevel(1)
    # Three Monte Carlo errors, and a point for the truncated kernel's bias.
    assert_allclose(table.rejection.dropna(), 0.05, atol=0.052)
    assert_allclose(table.coverage[["smoothed", "robust"]], 0.95, atol=0.052)
    assert table.coverage["plain"] < 0.9


@pytest.mark.parametrize("method", ["2sls", "liml"])
@pytest.mark.parametrize(
    ("smooth", "written"),
    [
        ("s(w, df=6)", "bs(w, df=6)"),
        ("s(w, basis='poly', degree=3) + s(m, df=4)", "poly(w, 3) + bs(m, df=4)"),
        ("s(w, m, df=3)", "bs(w, df=3) * bs(m, df=3)"),
    ],
)
def test_a_smooth_term_equals_its_basis(method, smooth, written):
    result, expected = (
        mr.Model(f"{IV} + {term}", DATA, weights="wt").fit(method, small=True)
        for term in (smooth, written)
    )
    assert_allclose(result.to_frame(), expected.to_frame().loc[["x", "e"]], rtol=1e-7)
    assert_allclose(result.fittedvalues, expected.fittedvalues)
    assert result.df_resid == expected.df_resid


@pytest.mark.parametrize("cov_type", ["robust", "unadjusted"])
@pytest.mark.parametrize("absorb", [None, "g"])
def test_the_band_of_a_smooth_term(cov_type, absorb):
    band = (
        mr.Model(IV + " + s(w, degree=2)", DATA, absorb=absorb)
        .fit("2sls", cov_type=cov_type)
        .smooth("w", at=[0.5])
    )
    written = mr.Model(IV + " + w + w2", DATA.assign(w2=DATA.w**2), absorb=absorb).fit(
        "2sls", cov_type=cov_type
    )
    expected = written.delta(f"w * {0.5 - DATA.w.mean()} + w2 * {0.25 - (DATA.w**2).mean()}")
    assert (band.estimate[0], band.std_error[0]) == pytest.approx((expected.estimate, expected.se))


def test_cross_validation_follows_the_wiggles():
    data = iv_data(2000)
    result = mr.Model(IV + " + s(w)", data.assign(y=data.y + 3 * np.sin(9 * data.w))).fit()
    curve = result.smooth("w")
    assert np.abs(curve.estimate - 3 * np.sin(9 * curve.w)).mean() < 0.15
    assert result.df_resid < mr.Model(IV + " + s(w)", data).fit().df_resid and "by GCV" in str(
        result
    )


def test_an_instrument_inside_the_spline_space_is_dropped():
    with pytest.warns(mr.MomentRegWarning, match="instrument w"):
        result = mr.Model("y ~ [e ~ z1 + z2 + w] + s(w)", DATA).fit("etel")
    assert result.j_test().df == 1 and "instrument w" in str(result)


@pytest.mark.parametrize("method", ["cue", "etel"])
def test_a_users_first_step_equals_expect(method):
    result = fit(MODELS["function with first step"](DATA), method)
    expected = mr.Model(
        "y ~ e + expect(m, w, df=4)", DATA, instruments="expect(m, w, df=4) + z1 + z2 + z3"
    ).fit(method)
    assert_allclose(result.to_frame(), expected.to_frame(), rtol=1e-6)


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "ar1-boundary"])
def test_qif_on_an_unbalanced_unsorted_panel(corr):
    data = iv_data(400).assign(y=lambda d: np.round(np.abs(d.y))).sample(330, random_state=0)

    def scores(theta, data):
        rows = []
        for _, unit in data.sort_values("t").groupby("id"):
            x, t = np.column_stack([np.ones(len(unit)), unit.x]), unit.t.to_numpy()
            mean = np.exp(x @ theta + np.log(unit.wt.to_numpy()))
            lags, ends = np.abs(t[:, None] - t), np.diag((t == t[0]) | (t == t[-1]))
            bases = {
                "exchangeable": [lags > 0],
                "ar1": [lags == 1],
                "ar1-boundary": [lags == 1, ends],
            }[corr]
            rows.append(
                np.concatenate(
                    [
                        x.T * mean**0.5 @ m @ ((unit.y.to_numpy() - mean) / mean**0.5)
                        for m in [lags == 0, *bases]
                    ]
                )
            )
        return np.array(rows)

    result = mr.Model.qif(
        "y ~ x + offset(log(wt))", data, entity="id", time="t", family="poisson", corr=corr
    ).fit()

    def criterion(theta):
        g = scores(theta, data)
        return g.sum(axis=0) @ np.linalg.solve(g.T @ g, g.sum(axis=0))

    theta = result.params.to_numpy()
    assert result.j_test().statistic == pytest.approx(criterion(theta))
    assert all(
        criterion(theta + step) > criterion(theta)
        for step in 1e-4 * np.vstack([np.eye(2), -np.eye(2)])
    )
