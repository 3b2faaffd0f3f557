"""SUR and 3SLS. The numbers for Klein's model are those of R's systemfit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import momentreg as mr
from tests.samples import IV, dataset, iv_data

KLEIN = {
    "C": "consumption ~ cprofits + lag(cprofits) + wages",
    "I": "invest ~ cprofits + lag(cprofits) + capital",
    "W": "pwage ~ gnp + lag(gnp) + trend",
}


def klein(**options):
    data = dataset("KleinI", "AER")
    return mr.Model(
        KLEIN, data.assign(trend=range(-11, 11), wages=data.pwage + data.gwage), **options
    )


def market():
    income, cost, u, v = np.random.default_rng(0).normal(size=(4, 500))
    p = (income - cost + u - v) / 2
    return pd.DataFrame({"q": income - p + u, "p": p, "income": income, "cost": cost})


@pytest.mark.parametrize("method", ["sur", "3sls"])
def test_kleins_regressions(method):
    result = klein().fit(method, cov_type="unadjusted")
    assert_allclose(result.params[:4], [15.9805, 0.2302, 0.0673, 0.7962], atol=6e-5)


def test_iterated_three_stage_with_more_moments_than_rows():
    exogenous = "gexpenditure + taxes + gwage + trend + capital + lag(cprofits) + lag(gnp)"
    result = klein(instruments=exogenous).fit("iterated", cov_type="unadjusted")
    assert_allclose(result.params[:4], [16.5590, 0.1645, 0.1766, 0.7658], atol=6e-5)


@pytest.mark.parametrize("rows", [60, 12], ids=["long", "more regressors in all than rows"])
def test_sur_is_feasible_gls(rows):
    raw = np.random.default_rng(0).normal(size=(rows, 20))
    raw[:, :5] += raw[:, [0]] + raw[:, 5:10]
    data = pd.DataFrame(raw).add_prefix("v")
    system = [f"v{j} ~ v{j + 5} + v{j + 10} + v{j + 15}" for j in range(5)]
    x = linalg.block_diag(*(np.c_[np.ones(rows), raw[:, j + 5 :: 5]] for j in range(5)))
    y = raw[:, :5].T.ravel()
    u = (y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).reshape(5, rows)
    weighted = x.T @ np.kron(np.linalg.inv(u @ u.T / rows), np.eye(rows))
    result = mr.Model(system, data).fit("sur", cov_type="unadjusted")
    assert_allclose(result.params, np.linalg.solve(weighted @ x, weighted @ y))
    assert_allclose(result.cov_params(), np.linalg.inv(weighted @ x), atol=1e-12)


@pytest.mark.parametrize(
    ("system", "exogenous"),
    [
        (["q ~ p + income", "p ~ q + cost"], "income + cost"),
        (["q ~ p + income + lag(q)", "p ~ q + cost"], "income + cost + lag(q)"),
        (["q ~ exp(p) + income", "p ~ q + cost"], "income + cost"),
        (["q ~ diff(p) + lag(p) + income", "p ~ q + cost"], "lag(p) + income + cost"),
        (["q ~ p + lag(p) + income", "diff(p) ~ q + cost"], "lag(p) + income + cost"),
        (["q ~ p + income", "I(p + lag(cost)) ~ q + cost"], "income + cost"),
        (["diff(q) ~ p + income", "p ~ diff(q) + cost"], "income + cost"),
        (["I(q - income) ~ p + income", "p ~ I(q - income) + cost"], "income + cost"),
    ],
)
def test_a_system_typed_for_reg3(system, exogenous):
    wanted = mr.Model(system, market(), instruments=exogenous).fit("3sls")
    result = mr.Model(system, market()).fit("3sls")
    assert_allclose(result.to_frame(), wanted.to_frame(), rtol=1e-8)
    assert "Instrumented" in str(result)


@pytest.mark.parametrize("method", ["2sls", "sur", "gmm", "el"])
def test_other_methods_warn_of_simultaneity(method):
    model = mr.Model({"demand": "q ~ p + income", "supply": "p ~ income + cost"}, market())
    with pytest.warns(mr.MomentRegWarning, match="p in demand"):
        assert "treated as exogenous" in str(model.fit(method))


def test_refusals():
    with pytest.raises(mr.IdentificationError, match="recursive"):
        mr.Model(["q ~ p + income", "p ~ income"], market()).fit("3sls")
    for model in (mr.Model(IV, iv_data()), mr.Model("y ~ e", iv_data(), given="z1")):
        with pytest.raises(mr.NotApplicableError, match="without instruments"):
            model.fit("sur")
