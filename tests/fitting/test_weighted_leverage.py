"""HC2 and CR2 under sampling weights, against dense algebra and against R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from tests.dense import dummies, power, same
from tests.samples import IV, iv_data

DATA = iv_data(240).assign(
    row=np.arange(240),
    few=lambda d: d.id // 15,
    many=lambda d: d.id // 3,
    cross=lambda d: d.group % 9,
    by_row=lambda d: d.wt**3,
    by_id=lambda d: d.groupby("id").by_row.transform("first"),
)


def dense_formula(absorbed, cluster, weights):
    """The covariance of the two slopes, and the matrices P_st, with every dummy written out."""
    weight, y = DATA[weights].to_numpy()[:, None], DATA.y.to_numpy()
    effects = dummies(*(DATA[name] for name in absorbed), np.zeros(len(DATA)))
    x, z = (np.hstack([DATA[names], effects]) for names in (["x", "e"], ["x", "z1", "z2", "z3"]))

    def least_squares(columns):
        return np.linalg.pinv(np.sqrt(weight) * columns, 1e-10) * np.sqrt(weight).T

    fitted = z @ least_squares(z) @ x
    solver, inside = least_squares(fitted), same(DATA[cluster])
    residual_maker = np.eye(len(x)) - fitted @ solver
    adjusted = power(residual_maker @ residual_maker.T * inside, -0.5) @ solver[:2].T
    scores = adjusted * (y - x @ solver @ y)[:, None]
    spread = [residual_maker.T @ (dummies(DATA[cluster]) * a[:, None]) for a in adjusted.T]
    return scores.T @ inside @ scores, np.array([[s.T @ t for t in spread] for s in spread])


def assert_equals_dense_formula(absorbed, cluster, weights):
    options = {"cov_type": "HC2"} if cluster == "row" else {"cov_type": "CR2", "cluster": cluster}
    model = mr.Model(IV, DATA, weights=weights, absorb=list(absorbed) or None)
    result = model.fit("2sls", **options)
    covariance, p = dense_formula(absorbed, cluster, weights)
    assert_allclose(result.cov_params().iloc[-2:, -2:], covariance, rtol=1e-7)

    degrees = [np.trace(p[j, j]) ** 2 / (p[j, j] ** 2).sum() for j in (0, 1)]
    assert_allclose(result.df_denom[["x", "e"]], degrees, rtol=1e-7)

    turn = power(np.einsum("stcc->st", p), -0.5)
    p = np.einsum("as,bt,stcd->abcd", turn, turn, p)
    eta = 6 / (np.einsum("stcd,stdc", p, p) + np.einsum("sscd,ttdc", p, p))
    gap = result.params[["x", "e"]] - 1
    statistic = gap @ np.linalg.solve(covariance, gap) * (eta - 1) / (2 * eta)
    test = result.wald_test("x = 1, e = 1")
    assert test.df_denom == pytest.approx(eta - 1)
    assert test.pvalue == pytest.approx(stats.f.sf(statistic, 2, eta - 1))


@pytest.mark.parametrize("absorbed", [(), ("id",), ("cross", "t"), ("id", "cross", "g")])
@pytest.mark.parametrize("cluster", ["row", "many", "few", "t"])
def test_errors_degrees_of_freedom_and_joint_tests(absorbed, cluster):
    assert_equals_dense_formula(absorbed, cluster, "by_row")


@pytest.mark.parametrize("absorbed", [("id",), ("id", "t")])
def test_weights_that_are_constant_within_absorbed_levels(absorbed):
    assert_equals_dense_formula(absorbed, "few", "by_id")


@pytest.mark.parametrize("cluster", ["row", "many", "group"])
def test_small_blocks_change_nothing(cluster, monkeypatch):
    monkeypatch.setattr("momentreg.numerics.leverage.weighted.CELLS", 2**7)
    monkeypatch.setattr("momentreg.numerics.leverage.weighted._SMALL", 2)
    monkeypatch.setattr("momentreg.fitting.covariance.leverage._MOST_EXPLICIT", 0)
    assert_equals_dense_formula(("id", "t"), cluster, "by_row")


def test_a_smooth_term_counts_as_its_basis():
    smooth, polynomial = (
        mr.Model(f"{IV} + {term}", DATA, weights="by_row").fit(
            "2sls", cov_type="CR2", cluster="few"
        )
        for term in ("s(w, degree=3)", "poly(w, 3)")
    )
    assert_allclose(smooth.to_frame(), polynomial.to_frame().loc[["x", "e"]], rtol=1e-7)


def invented_states():
    rows = np.arange(120)
    state = np.searchsorted([4, 10, 18, 30, 44, 62, 88], rows, "right")
    z = np.sin(rows**2.0)
    x = z + np.cos(3.0 * rows) + state / 4
    y = x + np.sin(5.0 * rows**2) + np.cos(state)
    weight = np.exp(2 * np.cos(1.7 * rows))
    return pd.DataFrame({"state": state, "year": rows % 4, "z": z, "x": x, "y": y, "w": weight})


@pytest.mark.parametrize(
    ("formula", "absorb", "cluster", "error", "degrees"),
    [
        # estimatr 1.0.6: lm_robust and iv_robust, with weights= and clusters=.
        ("y ~ x", None, np.arange(120), 0.13098342495, 15.81145275324),
        ("y ~ x", None, "state", 0.13203231292, 4.53468134973),
        ("y ~ x", "state + year", "state", 0.058483087388, 4.124620658121),
        ("y ~ [x ~ z]", None, "state", 0.09506559317, 4.43550549284),
        # clubSandwich 0.5.8: coef_test on lm with dummies.
        ("y ~ x + z", "state + year", "state", 0.12119041173, 4.62154471699),
    ],
)
def test_cr2_equals_r(formula, absorb, cluster, error, degrees):
    model = mr.Model(formula, invented_states(), weights="w", absorb=absorb)
    result = model.fit("2sls", cov_type="CR2", cluster=cluster)
    assert_allclose([result.bse["x"], result.df_denom["x"]], [error, degrees], rtol=1e-8)


def test_the_joint_test_after_hc2_equals_clubsandwich():
    model = mr.Model("y ~ x + z", invented_states(), weights="w", absorb="state + year")
    test = model.fit("ols", cov_type="HC2").wald_test("x = 0, z = 0")
    assert_allclose([test.statistic, test.df_denom], [39.40345727518, 18.31134530883], rtol=1e-8)


@pytest.mark.parametrize(
    ("marked", "options"),
    [("row", {"cov_type": "HC2"}), ("many", {"cov_type": "CR2", "cluster": "many"})],
)
def test_a_dummy_for_one_row_or_cluster_has_no_standard_error(marked, options):
    data = DATA.assign(d=1.0 * (DATA[marked] == 7))
    with pytest.warns(mr.MomentRegWarning, match="No standard error is available for d"):
        result = mr.Model("y ~ d + x", data, weights="by_row").fit("ols", **options)
    assert np.isnan(result.bse["d"]) and result.bse["x"] > 0


def test_inverse_variance_belongs_to_hc2_and_cr2():
    with pytest.raises(mr.OptionError, match="belongs to cov_type='CR2'"):
        mr.Model(IV, DATA, weights="wt").fit(cov_type="HC3", cov_kwds={"inverse_variance": True})
