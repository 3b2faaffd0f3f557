"""Covariances of equations that have rows of their own, or constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import momentreg as mr
from momentreg.moments.variance.homoskedastic import Homoskedastic
from tests.samples import IV, iv_data

DATA = iv_data()
EQUATIONS = {"a": IV, "b": "y2 ~ x + [e ~ z1 + z2]"}
OVERLAPPING = {"a": "w > -0.5", "b": "w < 0.5"}


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("where", [OVERLAPPING, {"a": "w > 0", "b": "w < 0"}, {"b": "w < 0"}])
def test_unadjusted_errors_are_those_of_each_equation_alone(where, weights):
    model = mr.Model(EQUATIONS, DATA, where=where, weights=weights)
    joint = model.fit("2sls", cov_type="unadjusted")
    for name, formula in EQUATIONS.items():
        alone = mr.Model(formula, DATA, where=where.get(name), weights=weights)
        assert_allclose(
            joint.bse.filter(like=f"{name}:"), alone.fit("2sls", cov_type="unadjusted").bse
        )


def test_unadjusted_gmm_weights_by_the_covariance_in_shared_rows():
    model = mr.Model(EQUATIONS, DATA, where=OVERLAPPING)
    residuals = model.fit("2sls").resid
    columns = DATA.assign(one=1.0)
    z, x = {}, {}
    for name, excluded in (("a", ["z1", "z2", "z3"]), ("b", ["z1", "z2"])):
        z[name] = columns[["one", "x", *excluded]].to_numpy() * residuals[[name]].notna().to_numpy()
        x[name] = columns[["one", "x", "e"]].to_numpy()
    variance = np.block(
        [[(residuals[a] * residuals[b]).mean() * z[a].T @ z[b] for b in "ab"] for a in "ab"]
    )
    slope = block_diag(*(z[name].T @ x[name] for name in "ab"))
    target = np.r_[DATA.y @ z["a"], DATA.y2 @ z["b"]]
    weighted = np.linalg.solve(variance, slope).T
    expected = np.linalg.solve(weighted @ slope, weighted @ target)
    assert_allclose(model.fit("gmm", cov_type="unadjusted").params, expected)


def test_each_rows_effect_on_that_covariance_is_its_derivative():
    fit = mr.Model(EQUATIONS, DATA, where=OVERLAPPING).fit("2sls")._fit
    source, theta, rng = fit.problem.source, fit.estimate.theta, np.random.default_rng(0)
    p, on_g = rng.normal(size=source.moments.q), rng.normal(size=(source.moments.q, 1))
    step = 1e-5 * rng.normal(size=len(DATA))

    def covariance(change):
        return Homoskedastic(source.moments, 1 + change, source.equation_rows)

    difference = (covariance(step).matrix(theta) - covariance(-step).matrix(theta)) / 2
    rows = covariance(0 * step).rows(theta, p, on_g)(source.moments, slice(None))
    assert_allclose(step @ rows, p @ difference @ on_g, rtol=1e-6)


@pytest.mark.parametrize("absorb", [None, "t"])
@pytest.mark.parametrize(
    "options", [{"cov_type": "HC2"}, {"cov_type": "HC3"}, {"cov_type": "CR2", "cluster": "id"}]
)
def test_leverages_under_constraints_are_those_after_substitution(options, absorb):
    common = {"instruments": "x + w + m + z1 + z2", "absorb": absorb, "weights": "wt"}
    constrained = mr.Model(
        "y ~ x + w + m + e", DATA, constraints=["w = 2 * x", "m = 0.1"], **common
    )
    substituted = mr.Model("y ~ I(x + 2 * w) + offset(0.1 * m) + e", DATA, **common)
    found, expected = (model.fit("2sls", **options) for model in (constrained, substituted))
    assert_allclose(found.to_frame().loc[["x", "e"]], expected.to_frame()[-2:])
    assert found.bse["m"] == 0
    assert "m = 0.1" in found.summary().as_text()
