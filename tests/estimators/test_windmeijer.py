"""The classical and the corrected covariance of two-step GMM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import IV, dataset, iv_data

DATA = iv_data(240, invalid=0.15)
X = np.column_stack([np.ones(240), DATA.x, DATA.e])
Z = np.column_stack([np.ones(240), DATA[["x", "z1", "z2", "z3"]]])
Y = DATA.y.to_numpy()


def variance(beta, options):
    u = Y - X @ beta
    if options.get("cov_type") == "unadjusted":
        return u @ u / 240 * Z.T @ Z
    rows = (Z.T * u).T
    rows = rows.reshape(60, 4, 5).sum(axis=1) if "cluster" in options else rows
    return rows.T @ rows


def step(weight):
    """The estimate, (G'WG)^-1 and (G'WG)^-1 G'W."""
    bread = np.linalg.inv(X.T @ Z @ weight @ Z.T @ X)
    response = bread @ X.T @ Z @ weight
    return response @ Z.T @ Y, bread, response


@pytest.mark.parametrize("options", [{}, {"cluster": "id"}, {"cov_type": "unadjusted"}], ids=str)
@pytest.mark.parametrize("method", ["gmm", "iterated"])
def test_against_windmeijers_formula(method, options):
    """D is found by differencing the second step in the first estimate."""
    model, options = mr.Model(IV, DATA), options | {"weight_matrix": "identity"}
    plain, corrected = (model.fit(method, windmeijer=flag, **options) for flag in (False, True))
    first, _, response = step(np.eye(5))
    first = plain.params.to_numpy() if method == "iterated" else first

    def second(beta):
        return step(np.linalg.inv(variance(beta, options)))

    b = second(first)[1]
    d = np.array([second(first + h)[0] - second(first - h)[0] for h in 1e-5 * np.eye(3)]).T / 2e-5
    if method == "gmm":
        wanted = b + d @ b + b @ d.T + d @ response @ variance(first, options) @ response.T @ d.T
    else:
        wanted = np.linalg.inv(np.eye(3) - d) @ b @ np.linalg.inv(np.eye(3) - d).T
    assert_allclose(plain.cov_params(), b, rtol=1e-7)
    assert_allclose(corrected.cov_params(), wanted, rtol=1e-6)
    assert_allclose(corrected.params, model.fit(method, **options).params)
    assert "Windmeijer" in str(corrected)


def test_ivreg2s_errors():
    formula = "lw ~ expr + tenure + rns + smsa + C(year) + [school + iq ~ med + kww + age + mrt]"
    result = mr.Model(formula, dataset("Griliches", "Ecdat")).fit(windmeijer=False)
    assert_allclose(result.bse[["school", "iq"]], [0.0206766, 0.0048824], atol=2e-7)


def test_refusals():
    model = mr.Model(IV, DATA)
    with pytest.raises(mr.OptionError, match="Give one"):
        model.fit(windmeijer=False, misspecified=True)
    for method in ("cue", "3sls", "onestep", "el"):
        with pytest.raises(mr.OptionError, match="belongs to gmm, iterated"):
            model.fit(method, windmeijer=True)
