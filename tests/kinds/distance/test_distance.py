"""Minimum distance, against its closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from tests.samples import IV, SHOCKS, iv_data, lognormal_moments, wage_rows

DATA = iv_data(400)
ROWS = DATA[["x", "z1", "y", "e"]]
D = np.array([[1.0, 0], [1, 1], [0, 20], [1, -1]])
START = {"a": 0, "b": 0}


def linear(theta, draws=None):
    return D @ theta


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("weights", ["identity", "diagonal", "optimal"])
@pytest.mark.parametrize("simulations", [np.inf, 2])
def test_closed_forms(published, weights, simulations):
    mean, v = ROWS.mean(), ROWS.cov(ddof=0) / 400
    data = {"moments": mean, "cov": v} if published else {"moments": ROWS}
    model = mr.Model.from_moments(
        linear, params=START, draws=SHOCKS, simulations=simulations, **data
    )
    result = model.fit() if weights == "optimal" else model.fit("onestep", weight_matrix=weights)
    v = v.to_numpy()
    w = np.linalg.inv(
        {"identity": np.eye(4), "diagonal": np.diag(v.diagonal()), "optimal": v}[weights]
    )
    lam, omega = np.linalg.solve(D.T @ w @ D, D.T @ w), v * (1 + 1 / simulations)
    left, inverse = np.eye(4) - D @ lam, np.linalg.inv(omega)
    gap, table = left @ mean, result.moment_table()
    assert_allclose(result.params, lam @ mean, rtol=1e-7)
    assert_allclose(result.cov_params(), lam @ omega @ lam.T, rtol=1e-6)
    assert_allclose(result.sensitivity(), lam, atol=1e-8)
    assert_allclose(table.difference, gap, atol=1e-8)
    assert_allclose(table.std_error**2, np.diag(left @ omega @ left.T), rtol=1e-6)
    assert_allclose(table.data_std_error**2, v.diagonal())
    assert_allclose(result.weight_matrix, w, rtol=1e-7, atol=1e-8)
    assert result.criterion == pytest.approx(gap @ w @ gap)
    j = gap @ (inverse - inverse @ D @ np.linalg.solve(D.T @ inverse @ D, D.T @ inverse)) @ gap
    assert result.j_test().statistic == pytest.approx(j)
    if weights == "optimal":
        wald = result.wald_test({"a": 0.3}).statistic
        assert result.lr_test({"a": 0.3}).statistic == pytest.approx(wald)
        assert result.score_test({"a": 0.3}).statistic == pytest.approx(wald)


@pytest.mark.parametrize("kind", ["pairs", "multiplier", "parametric"])
def test_bootstraps_include_the_noise_of_simulation(kind):
    published = {"moments": ROWS.mean(), "cov": ROWS.cov() / 400}
    data, draws = published if kind == "parametric" else {"moments": ROWS}, []
    for s in (1, np.inf):
        result = mr.Model.from_moments(
            linear, params=START, draws=SHOCKS, simulations=s, **data
        ).fit()
        draws.append(result.bootstrap(9, kind=kind, seed=0).draws - result.params)
    assert_allclose(draws[0], 2**0.5 * draws[1], atol=1e-8)


def test_a_fit_stands_for_its_estimates():
    first = mr.Model(IV, DATA).fit(cluster="id")
    result = mr.Model.from_moments(lambda t: [t[0], t[1], 2 * t[1]], first, START).fit()
    assert result.j_test().statistic == pytest.approx(first.wald_test("e = 2 * x").statistic)
    with pytest.raises(mr.NotApplicableError, match="no rows"):
        result.bootstrap(9, kind="pairs")


def test_rows_given_covariates_are_instrumental_variables():
    z = np.column_stack([np.ones(400), DATA.z1, DATA.z2])
    x = np.column_stack([np.ones(400), DATA.e])
    result = mr.Model.from_moments(
        lambda t: z * (x @ t)[:, None], z * DATA[["y"]].to_numpy(), START
    )
    expected = mr.Model("y ~ [e ~ z1 + z2]", DATA).fit("cue", center=True)
    assert_allclose(result.fit("cue").to_frame(), expected.to_frame(), rtol=1e-6)


def test_a_model_that_jumps_is_near_its_smooth_limit():
    cuts, shocks = np.array([-1, -0.3, 0.4, 1]), stats.norm.ppf((np.arange(8000) + 0.5) / 8000)
    rows, start = 1.0 * (DATA[["x"]].to_numpy() < cuts), {"mu": 0.3, "sigma": 1.5}
    smooth = mr.Model.from_moments(lambda t: stats.norm.cdf(cuts, *t), rows, start).fit()

    def shares(theta, draws):
        return (theta[0] + theta[1] * draws[:, None] < cuts).mean(axis=0)

    given = {"draws": shocks, "simulations": np.inf}
    result = mr.Model.from_moments(shares, rows, start, step="auto", **given).fit()
    assert_allclose((result.params - smooth.params) / smooth.bse, 0, atol=0.05)
    assert_allclose(result.bse, smooth.bse, rtol=0.02)
    with pytest.raises(mr.MomentRegError, match="step='auto'"):
        mr.Model.from_moments(lambda t, e: shares(t, e[::200]), rows, start, **given).fit()


@pytest.mark.parametrize("step", [None, 1e-7])
def test_a_share_among_smooth_moments_is_noticed(step):
    def rows(y):
        return np.column_stack([y, y**2, y > 0, y > 1])

    for shocks in np.random.default_rng(0).normal(size=(10, 800)):
        given = {"draws": shocks, "simulations": 2, "step": step}
        with pytest.raises(mr.MomentRegError, match="step='auto'"):
            mr.Model.from_moments(
                lambda t, e: rows(t[0] + t[1] * e).mean(axis=0),
                rows(DATA.x),
                {"a": 0.1, "b": 1.1},
                **given,
            ).fit()


def test_labels_that_disagree_are_refused():
    with pytest.raises(mr.DataError, match="another order"):
        mr.Model.from_moments(lambda t: t[0] + t[1] * ROWS, ROWS.sort_values("x"), START)
    with pytest.raises(mr.DataError, match="same names"):
        mr.Model.from_moments(linear, ROWS.mean(), START, cov=ROWS.rename(columns=str.upper).cov())


def test_a_fit_passes_its_cautions_on():
    first = mr.Model(IV, DATA).fit("2sls", cluster=DATA.id // 20)
    assert (
        "Few clusters"
        in mr.Model.from_moments(lambda t: t[[0, 1, 1]], first, START).fit().cautions[0]
    )


def test_bad_models():
    rows, start, rng = wage_rows(DATA), {"mu": 0, "sigma": 0.3}, np.random.default_rng(0)
    with pytest.raises(mr.DataError, match="draws="):
        mr.Model.from_moments(lambda t: lognormal_moments(t, rng.normal(size=9)), rows, start)
    with pytest.raises(mr.OptionError, match="simulations="):
        mr.Model.from_moments(lognormal_moments, rows, start, draws=SHOCKS)
    with pytest.raises(mr.DataError, match="no moment 'root'"):
        mr.Model.from_moments(lambda t: {"log": t[0]}, rows, start)
    with pytest.raises(mr.OptionError, match="cov="):
        mr.Model.from_moments(linear, ROWS.mean(), START)


@pytest.mark.parametrize("method", ["2sls", "iterated", "el"])
@pytest.mark.parametrize("options", [{}, {"cluster": "id"}])
def test_the_table_of_any_fit(method, options):
    """With one spare moment, each moment that is not zero has the same test."""
    result = mr.Model("y ~ x + [e ~ z1 + z2]", DATA).fit(method, **options)
    table = result.moment_table()
    z = DATA.assign(Intercept=1.0)[table.index]
    assert_allclose(table["mean"], z.mul(result.resid, axis=0).mean(), atol=1e-12)
    assert_allclose(table.statistic.dropna() ** 2, table.statistic["z1"] ** 2)
    if method != "el":
        assert table.statistic["z1"] ** 2 == pytest.approx(result.j_test().statistic)
    assert table.statistic[["Intercept", "x"]].isna().all() == (method == "2sls")
    if method != "el":
        assert result.criterion == pytest.approx(
            400 * table["mean"] @ result.weight_matrix @ table["mean"]
        )


@pytest.mark.parametrize("weights", ["identity", "diagonal", None])
def test_estimated_weights_on_many_variances_get_a_caution(weights):
    rows = np.random.default_rng(0).standard_t(5, (1000, 10)) ** 2
    model = mr.Model.from_moments(lambda theta: np.repeat(theta, 10), rows, {"v": 1})
    result = model.fit("onestep", weight_matrix=weights) if weights else model.fit()
    assert ("Biased weighting" in " ".join(result.cautions)) == (weights != "identity")


def test_a_step_with_a_jacobian_says_to_leave_one_out():
    with pytest.raises(mr.OptionError, match=r"Leave out jacobian= .* or step="):
        mr.Model.from_moments(linear, ROWS, START, step="auto", jacobian=lambda theta: D)


@pytest.mark.parametrize(
    ("entries", "cause"), [((0.5, 0.1), "must be symmetric"), ((2, 2), "negative eigenvalue")]
)
def test_a_bad_covariance_is_refused_for_its_own_fault(entries, cause):
    cov = np.eye(4)
    cov[0, 1], cov[1, 0] = entries
    with pytest.raises(mr.DataError, match=cause):
        mr.Model.from_moments(linear, np.ones(4), START, cov=cov)
