"""Smoothed quantile regression, against its equations, its limit and its invariances."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from tests.samples import dataset, iv_data

DATA = iv_data(400)
EXACT = "y ~ x + [e ~ z1]"


@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_it_solves_the_weighted_equations_and_has_their_sandwich(tau):
    result = mr.Model.quantile(EXACT, DATA, tau, weights="wt").fit(cluster="id")
    x, z = (np.column_stack([np.ones(400), DATA.x, DATA[last]]) for last in ("e", "z1"))
    u, h, w = DATA.y - x @ result.params, result.bandwidth, DATA.wt.to_numpy()
    rows = z * (w * (stats.norm.cdf(u / h) - 1 + tau))[:, None]
    assert_allclose(rows.mean(axis=0), 0, atol=1e-9)
    assert_allclose(result.resid, u, atol=1e-10)
    bread = np.linalg.inv(z.T @ (x * (w * stats.norm.pdf(u / h) / h)[:, None]))
    sums = rows.reshape(100, 4, 3).sum(axis=1)
    assert_allclose(result.cov_params(), bread @ sums.T @ sums @ bread.T, rtol=1e-7)


def test_a_narrow_bandwidth_gives_ordinary_quantile_regression():
    result = mr.Model.quantile("y ~ x + e", DATA, 0.3, bandwidth=1e-4).fit()
    assert_allclose(result.params, smf.quantreg("y ~ x + e", DATA).fit(0.3).params, atol=1e-3)


def test_a_list_fits_each_as_if_alone_and_tests_their_equality():
    joint = mr.Model.quantile(EXACT, DATA, [0.75, 0.25]).fit()
    for tau, label in ((0.25, "q25"), (0.75, "q75")):
        alone = mr.Model.quantile(EXACT, DATA, tau).fit()
        assert_allclose(joint.to_frame().filter(like=label, axis=0), alone.to_frame(), rtol=1e-6)
        assert joint.bandwidth[label] == pytest.approx(alone.bandwidth)
        assert_allclose(joint.predict(DATA[:3])[label], alone.predict(DATA[:3]))
    expected = joint.wald_test("q25:x = q75:x, q25:e = q75:e")
    assert joint.equality_test().df == 2
    assert joint.equality_test().statistic == pytest.approx(expected.statistic)
    (line, *_) = joint.plot_quantiles("e").lines
    assert_allclose(line.get_xydata(), np.c_[[0.25, 0.75], joint.params[["q25:e", "q75:e"]]])


def test_units_and_reflection():
    result = mr.Model.quantile(EXACT, DATA, 0.3).fit()
    other = mr.Model.quantile(EXACT, DATA.assign(y=-1e6 * DATA.y), 0.7).fit()
    assert_allclose(other.params / -1e6, result.params, rtol=1e-6)
    assert_allclose(other.bse / 1e6, result.bse, rtol=1e-6)


def test_a_mass_point_gets_a_warning():
    with pytest.warns(mr.MomentRegWarning, match="hours"):
        mr.Model.quantile("hours ~ educ + age", dataset("mroz"), 0.1, bandwidth=50).fit()
    implicit = {"params": {"a": 0, "b": 0}, "instruments": "educ", "bandwidth": 50}
    with pytest.warns(mr.MomentRegWarning, match="mass point"):
        mr.Model.quantile("~ hours - a - b * educ", dataset("mroz"), 0.1, **implicit).fit()


@pytest.mark.parametrize(
    ("formula", "options", "error"),
    [
        ("y ~ x + s(w)", {}, mr.NotApplicableError),
        ("y ~ x | g | e ~ z1", {}, mr.NotApplicableError),
        (["y ~ x", "y2 ~ x"], {}, mr.NotApplicableError),
        ("y ~ x", {"quantile": 1}, mr.OptionError),
        ("y ~ x", {"quantile": [0.5, 0.5]}, mr.OptionError),
        ("y ~ x", {"bandwidth": 0}, mr.OptionError),
        ("y ~ x", {"quantile": [0.2, 0.5], "bandwidth": [1, 2, 3]}, mr.OptionError),
    ],
)
def test_refusals(formula, options, error):
    with pytest.raises(error):
        mr.Model.quantile(formula, DATA, **options).fit()


def test_members_that_need_a_list_or_a_mean():
    result = mr.Model.quantile(EXACT, DATA).fit()
    for member in (result.equality_test, result.endogeneity_test, lambda: result.rsquared):
        with pytest.raises(mr.NotApplicableError):
            member()
    assert_allclose(result.first_stage.table, mr.Model(EXACT, DATA).fit().first_stage.table)


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_the_size_of_an_outlier_does_not_matter(tau):
    near, far = (
        mr.Model.quantile("y ~ x", DATA.assign(y=DATA.y.where(DATA.index != 7, value)), tau).fit()
        for value in (100, 1e9)
    )
    assert_allclose((far.params - near.params) / near.bse, 0, atol=0.1)
    assert far.bandwidth == pytest.approx(near.bandwidth, rel=0.1)


def test_cautions_on_the_bandwidth():
    data = DATA.assign(d=DATA.t > 0, y=DATA.x * np.where(DATA.t > 0, 30, 1))
    assert "smoothing moves the estimate of Intercept" in " ".join(
        mr.Model.quantile("y ~ d", data, 0.9).fit().cautions
    )
    narrow = mr.Model.quantile("y ~ x", DATA, bandwidth=0.01).fit()
    assert "Narrow bandwidth" in narrow.t_test("x = 0").note
    assert (
        not mr.Model.quantile("y ~ x + [e ~ z1 + z2 + z3]", iv_data(2000), [0.25, 0.75])
        .fit()
        .cautions
    )


@pytest.mark.parametrize(
    ("quantile", "words"),
    [(0.5, "but there is 1 quantile"), ([0.3, 0.6], "each of the 2 quantiles")],
)
def test_too_many_bandwidths_are_counted_against_the_quantiles(quantile, words):
    with pytest.raises(mr.OptionError, match=words):
        mr.Model.quantile("y ~ x", DATA, quantile=quantile, bandwidth=[0.1, 0.2, 0.3])
