"""Conditional estimators against dense computations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import momentreg as mr
from momentreg.numerics import kernels
from momentreg.results.base import fit_of
from tests.samples import iv_data

DATA = iv_data(250)
X, Y = np.column_stack([np.ones(250), DATA.x, DATA.e]), DATA.y.to_numpy()
GIVEN = DATA[["x", "z1"]].to_numpy()


def kernel(points, mu=0.5):
    points = points / points.std(axis=0)
    return np.exp(-mu * cdist(points, points, "sqeuclidean")) - np.eye(len(points))


def instrumented(instruments, x=X, y=Y):
    bread = np.linalg.inv(instruments.T @ x)
    beta = bread @ instruments.T @ y
    return beta, (instruments.T * (y - x @ beta)).T @ bread.T


def el_ratio(rows):
    lam = optimize.root(lambda t: (1 / (1 + rows @ t)) @ rows, np.zeros(rows.shape[1]), tol=1e-13).x
    return 2 * np.log(1 + rows @ lam).sum()


def curve(mean, n=100, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(mean, 1, n)
    return pd.DataFrame({"z": z, "y": 1.25**2 * z + 1.25 * z**2 + rng.normal(size=n)})


@pytest.mark.parametrize("path", ["dense", "factor", "blocks"])
def test_each_path_of_the_kernel(path, monkeypatch):
    data = iv_data(1500)
    if path != "dense":
        monkeypatch.setattr(kernels, "DENSE_ROWS", 10)
        monkeypatch.setattr(kernels, "LONGEST_FACTOR", 800 if path == "factor" else 10)
    result = mr.Model("y ~ x + e", data, given="x + z1", weights="wt").fit(cluster="group")
    operator = fit_of(result).estimator.kernel
    assert (operator.dense is not None, operator.panels is not None) == (
        path == "dense",
        path == "factor",
    )
    x, w = np.column_stack([np.ones(1500), data.x, data.e]), data.wt.to_numpy()
    apart = np.not_equal.outer(*[data.group.to_numpy()] * 2)
    beta, rows = instrumented(
        kernel(data[["x", "z1"]].to_numpy()) * apart * np.outer(w, w) @ x, x, data.y.to_numpy()
    )
    sums = pd.DataFrame(rows).groupby(data.group).sum()
    assert_allclose(result.params, beta, rtol=1e-6)
    assert_allclose(result.cov_params(), sums.T @ sums, rtol=1e-6)


@pytest.mark.parametrize("columns", [["z1"], ["x", "z1"]])
def test_dominguez_lobato(columns):
    points = DATA[columns].round(1).to_numpy()
    below = (points[:, None] <= points[None]).all(axis=2) * 1.0
    beta, rows = instrumented(below @ below.T @ X)
    result = mr.Model(
        "y ~ x + e",
        DATA.assign(x0=DATA.x.round(1), z1=DATA.z1.round(1)),
        given=[c.replace("x", "x0") for c in columns],
    ).fit("dl")
    assert_allclose(result.params, beta, rtol=1e-7)
    assert_allclose(result.cov_params(), rows.T @ rows, rtol=1e-7)


def test_optimal_instruments():
    model = mr.Model("y ~ x + e", DATA, given="x + z1")
    squares, weights = model.fit().resid.to_numpy() ** 2, kernel(GIVEN, 1 / (2 * 0.7**2))
    mean = (weights @ X + 1e-3 * X.mean(axis=0)).T / (weights.sum(axis=1) + 1e-3)
    instruments = (mean * (weights.sum(axis=1) + 1) / (weights @ squares + squares.mean())).T
    beta, rows = instrumented(instruments)
    result = model.fit("optimal", bandwidth=0.7)
    assert_allclose(result.params, beta, rtol=1e-7)
    assert_allclose(result.cov_params(), rows.T @ rows, rtol=1e-7)
    null = beta + 0.05
    assert result.lr_test(dict(zip(model.param_names, null))).statistic == pytest.approx(
        el_ratio((instruments.T * (Y - X @ null)).T)
    )
    assert "inside the 95% smd confidence region" in str(result)


def test_smoothed_likelihood_minimises_its_criterion():
    data = pd.DataFrame(
        {"z": np.linspace(0, 1, 60), "u": np.random.default_rng(0).uniform(-1, 1, 60)}
    ).eval("y = 2 * z + u")
    weights = kernel(data[["z"]].to_numpy(), 1 / 2) + np.eye(60)
    weights /= weights.sum(axis=1, keepdims=True)

    def criterion(slope):
        u = (data.y - slope * data.z).to_numpy()
        limits = (-1 + 1e-9) / u.max(), (-1 + 1e-9) / u.min()
        return 2 * sum(
            w @ np.log1p(optimize.brentq(lambda t, w=w: w @ (u / (1 + t * u)), *limits) * u)
            for w in weights
        )

    result = mr.Model("y ~ 0 + z", data, given="z").fit("sel", bandwidth=1)
    best = optimize.minimize_scalar(criterion, (1.9, 2.1), tol=1e-10)
    assert result.params["z"] == pytest.approx(best.x, rel=1e-6)
    assert result.lr_test({"z": 2.2}).statistic == pytest.approx(
        criterion(2.2) - best.fun, rel=1e-6
    )


def test_the_ratio_test_joint_and_profiled():
    result, instruments = mr.Model("y ~ x + e", DATA, given="x + z1").fit(), kernel(GIVEN) @ X

    def ratio(beta):
        return el_ratio((instruments.T * (Y - X @ beta)).T / 50)

    assert result.lr_test({"Intercept": 1, "x": 0.5, "e": 1}).statistic == pytest.approx(
        ratio([1, 0.5, 1])
    )
    search = {"method": "Nelder-Mead", "tol": 1e-9}
    least = optimize.minimize(lambda free: ratio([*free, 0.9]), result.params[:2], **search).fun
    assert result.lr_test({"e": 0.9}).statistic == pytest.approx(least, rel=1e-6)
    for end in result.conf_set("e").intervals[0]:
        assert result.lr_test({"e": end}).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("start", [-3, -2.955, -0.92, 0, 1, 50, -400])
@pytest.mark.parametrize("method", ["smd", "dl"])
def test_the_root_with_the_smallest_criterion(start, method):
    result = mr.Model("y ~ t^2 * z + t * z^2", curve(1), params={"t": start}, given="z").fit(method)
    assert result.params["t"] == pytest.approx(1.25, abs=0.1) and result.optima.t.min() < -2


def test_nonlinear_inference_and_the_subsample_screen():
    data = curve(1, 2100)
    result = mr.Model("y ~ t^2 * z + t * z^2", data, params={"t": -3}, given="z").fit()
    z, weights = data.z.to_numpy(), kernel(data[["z"]].to_numpy())

    def scores(t):
        return weights @ (2 * t * z + z**2) * (data.y.to_numpy() - t**2 * z - t * z**2) / 2100

    assert result.params["t"] == pytest.approx(
        optimize.brentq(lambda t: scores(t).sum(), 1, 2), rel=1e-6
    )
    assert result.lr_test({"t": 1.26}).statistic == pytest.approx(
        el_ratio(scores(1.26)[:, None]), rel=1e-6
    )
    tau = (0.01 / result.bse["t"]) ** 2
    assert result.local_power({"t": 0.01}) == pytest.approx(
        stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, tau)
    )


def test_a_system_without_shared_parameters_is_its_equations():
    result = mr.Model({"a": "y ~ x + e", "b": "y2 ~ e"}, DATA, given="x + z1").fit()
    alone = mr.Model("y2 ~ e", DATA, given="x + z1").fit()
    assert_allclose(result.to_frame()[3:], alone.to_frame())
    assert result.lr_test({"b:e": 0.3}).statistic == pytest.approx(
        alone.lr_test({"e": 0.3}).statistic, rel=1e-6
    )


def test_a_binary_factor_is_its_dummy():
    data = DATA.assign(label=np.where(DATA.z2 > 0, "hi", "lo"), dummy=(DATA.z2 > 0) * 1)
    first, second = (
        mr.Model("y ~ e", data, given=f"z1 + {name}").fit() for name in ("label", "dummy")
    )
    assert_allclose(first.to_frame(), second.to_frame())


def test_an_unconditional_method_uses_a_spline_basis():
    result = mr.Model("y ~ e", DATA, given="z1").fit("el", df=6)
    assert_allclose(
        result.to_frame(), mr.Model("y ~ e", DATA, instruments="bs(z1, df=6)").fit("el").to_frame()
    )


def test_a_criterion_without_a_minimum_warns():
    data = DATA.assign(e=DATA.e - np.polyval(np.polyfit(DATA.w, DATA.e, 6), DATA.w))
    with pytest.warns(mr.MomentRegWarning, match="Weak identification"):
        assert "no minimum" in str(mr.Model("y ~ e", data, given="w").fit())


def test_quadratic_methods_state_their_limit():
    model = mr.Model("y ~ x + e", iv_data(21_000), given="x + z1")
    for method, limit in (("sel", "4,000"), ("dl", "20,000")):
        with pytest.raises(mr.NotApplicableError, match=f"{limit}.*'smd'"):
            model.fit(method)


def test_specification_tests():
    right, wrong = (
        mr.Model("y ~ x + e", d, given="x + z1").fit()
        for d in (DATA, DATA.assign(y=DATA.y + 2 * DATA.x**2))
    )
    u, weights, instruments = right.resid.to_numpy(), kernel(GIVEN), kernel(GIVEN) @ X
    errors = u[:, None] * np.random.default_rng(1).choice([-1, 1], (250, 4000))
    errors -= X @ np.linalg.solve(instruments.T @ X, instruments.T @ errors)
    test = right.spec_test(seed=0, reps=3999)
    assert test.statistic == pytest.approx(u @ weights @ u / 250)
    assert test.pvalue == pytest.approx(
        ((errors * (weights @ errors)).sum(axis=0) >= u @ weights @ u).mean(), abs=0.035
    )
    assert wrong.spec_test(seed=0).pvalue == 0.001
    papers = wrong.spec_test("max-el", seed=0, radius=1, frequencies=30)
    assert (
        papers.pvalue == pytest.approx(-np.expm1(-30 * np.exp(-papers.statistic / 2)))
        and papers.pvalue < 0.01
    )
    assert "unreliable" in str(papers)


def test_absorbed_effects_demean_the_instruments_in_the_covariance():
    def within(values):
        return (values - pd.DataFrame(values).groupby(DATA.id).transform("mean")).to_numpy()

    x, y = within(X[:, 1:]), within(Y[:, None])[:, 0]
    beta, rows = instrumented(within(kernel(GIVEN) @ x), x, y)
    result = mr.Model("y ~ x + e", DATA, given="x + z1", absorb="id").fit()
    assert_allclose(result.params, beta, rtol=1e-7)
    assert_allclose(result.cov_params(), rows.T @ rows, rtol=1e-6)
    with pytest.raises(mr.NotApplicableError, match="absorbed"):
        result.lr_test({"e": 1})


@pytest.mark.parametrize("columns", [1, 2])
def test_the_factor_keeps_its_error_bound(columns):
    operator = kernels.GaussianKernel(np.random.default_rng(0).standard_t(8, (5000, columns)) / 2)
    factor = np.vstack(operator.panels)
    exact = np.exp(-cdist(operator.points[::10], operator.points, "sqeuclidean"))
    assert np.abs(exact - factor[:, ::10].T @ factor).max() <= kernels.ENTRY_ERROR


def test_optimal_lists_its_ratio_test_in_a_constrained_linear_model():
    result = mr.Model("y ~ x + e", DATA, given="x + z1", constraints="x = 1").fit("optimal")
    assert np.isfinite(result.lr_test({"e": 1}).pvalue)
    assert "lr_test" in dir(result)
