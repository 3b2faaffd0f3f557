"""CR3 where a cluster takes parameters, instruments or absorbed levels with it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import iv_data

pytestmark = pytest.mark.filterwarnings("ignore:No standard error is available")

DATA = iv_data(240).assign(
    state=lambda d: d.id // 10,
    count=lambda d: 1 + np.round(np.exp(0.3 * d.y.clip(-6, 6))),
    local=lambda d: d.z2 * (d.state == 2),
    treated=lambda d: 1.0 * (d.state == 2) * (d.t > 1),
)


def refitted_error(build, method, name="x"):
    """The jackknife's standard error, from models that are built without each state."""

    def estimate(data):
        return build(data).fit(method, cluster="state").params[name]

    whole = estimate(DATA)
    changes = np.array([estimate(DATA[DATA.state != state]) - whole for state in range(6)])
    return np.sqrt(5 / 6 * changes @ changes)


TRENDS = "y ~ x + C(state):t + [e ~ z1 + z2]"
CASES = {
    "trends": (lambda d: mr.Model(TRENDS, d, absorb="state", weights="wt"), "2sls"),
    "trends, fuller": (lambda d: mr.Model(TRENDS, d, absorb="id"), "fuller"),
    "trends and years": (lambda d: mr.Model(TRENDS, d, absorb="state + t"), "fuller"),
    "trends, onestep": (lambda d: mr.Model(TRENDS, d, absorb="state + t"), "onestep"),
    "dummies": (lambda d: mr.Model("y ~ x + C(state)", d), "gmm"),
    "one treated": (lambda d: mr.Model("y ~ x + treated", d, absorb="id"), "ols"),
    "poisson": (lambda d: mr.Model.poisson("count ~ x + C(state)", d), "gmm"),
    "poisson trends": (lambda d: mr.Model.poisson("count ~ x + C(state):t", d, absorb="id"), "gmm"),
    "quantile": (lambda d: mr.Model.quantile("y ~ x + C(state)", d, bandwidth=0.7), "2sls"),
    "local instrument": (lambda d: mr.Model("y ~ x + [e ~ z1 + z3 + local]", d), "fuller"),
    "local instrument, gmm": (lambda d: mr.Model("y ~ 0 + x + [e ~ z1 + local]", d), "gmm"),
    "nested factors": (lambda d: mr.Model("y ~ [x ~ e]", d, absorb="id + state:t"), "fuller"),
    "crossed factors": (lambda d: mr.Model("y ~ [x ~ e]", d, absorb="id + t"), "fuller"),
}


@pytest.mark.filterwarnings("ignore:Dropped redundant")
@pytest.mark.parametrize("case", CASES)
def test_it_equals_models_built_without_each_cluster(case):
    build, method = CASES[case]
    result = build(DATA).fit(method, cov_type="CR3", cluster="state")
    assert result.bse["x"] == pytest.approx(refitted_error(build, method), rel=1e-6)


@pytest.mark.parametrize("method", ["ols", "gmm"])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_only_what_one_cluster_identifies_has_no_error(method, unit):
    data = DATA.assign(x=DATA.x * unit, t=DATA.t / unit)
    model = mr.Model("y ~ x + C(state):t", data, absorb="state")
    with pytest.warns(mr.MomentRegWarning, match=r"No standard error is available for C\(state\)"):
        result = model.fit(method, cov_type="CR3", cluster="state")
    assert list(result.bse.dropna().index) == ["x"]
    with pytest.warns(mr.MomentRegWarning, match="Wald test is unavailable"):
        assert np.isnan(result.wald_test(result.params.iloc[:2] * 0).pvalue)


def test_a_sum_that_every_refit_identifies_keeps_its_error():
    data = DATA.assign(copy=DATA.x + DATA.local)
    result = mr.Model("y ~ x + copy", data).fit("ols", cov_type="CR3", cluster="state")
    plain = mr.Model("y ~ x + local", data).fit("ols", cov_type="CR3", cluster="state")
    assert result.bse[["x", "copy"]].isna().all()
    assert result.t_test("x + copy").pvalue == pytest.approx(plain.pvalues["x"])


@pytest.mark.parametrize("method", ["2sls", "gmm"])
@pytest.mark.parametrize("formula", ["y ~ treated", "y ~ [e ~ local]"])
def test_it_is_refused_if_no_parameter_keeps_an_error(formula, method):
    with pytest.raises(mr.IdentificationError, match=r"every parameter .* without state = 2"):
        mr.Model(formula, DATA, absorb="id").fit(method, cov_type="CR3", cluster="state")


def test_a_refit_without_a_solution_gives_its_own_reason_and_a_cure():
    data = DATA.assign(count=DATA["count"] * ((DATA.t > 0) | (DATA.state == 2)))
    model = mr.Model.poisson("count ~ x + I(t == 0)", data)
    with pytest.raises(mr.IdentificationError, match=r"without state = 2 .* bootstrap\(\)"):
        model.fit(cov_type="CR3", cluster="state")
    result = model.fit(cov_type="cluster", cluster="state")
    assert result.bootstrap(reps=19, seed=0).bse["x"] > 0


def test_diagnostics_lose_only_the_unidentified_estimate():
    result = mr.Model("y ~ x + treated", DATA, absorb="id").fit("ols", cluster="state")
    without = mr.Model("y ~ x", DATA[DATA.state != 2], absorb="id").fit("ols")
    assert_allclose(result.cluster_diagnostics("x").table.estimate_without[2], without.params["x"])
    with pytest.warns(mr.MomentRegWarning, match="Without state = 2 .* do not identify treated"):
        table = result.cluster_diagnostics("treated").table
    assert list(table.estimate_without.isna()) == [state == 2 for state in range(6)]


def test_the_warning_names_the_cluster_that_a_parameter_needs():
    with pytest.warns(mr.MomentRegWarning, match=r"treated\. .* not identified without state = 2"):
        mr.Model("y ~ x + treated", DATA).fit("ols", cov_type="CR3", cluster="state")
