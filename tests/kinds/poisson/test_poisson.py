"""Absorbed effects against dummies, and separation against a linear programme."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import momentreg as mr
from momentreg.results.base import fit_of
from tests.samples import iv_data

DATA = iv_data(400)
DATA["c"] = np.random.default_rng(1).poisson(np.exp(0.3 * DATA.x + 0.2 * DATA.e + 0.2 * DATA.t))


@pytest.mark.parametrize("formula", ["c ~ x + e + offset(w)", "c ~ x + [e ~ z1]"])
@pytest.mark.parametrize("options", [{}, {"cluster": "group"}, {"small": True}])
def test_absorbed_effects_equal_dummies(formula, options):
    absorbed = mr.Model.poisson(formula, DATA, absorb="g + t", weights="wt").fit(**options)
    dummies = mr.Model.poisson(formula + " + g + C(t)", DATA, weights="wt").fit(**options)
    assert_allclose(absorbed.to_frame(), dummies.to_frame().loc[["x", "e"]], rtol=1e-6, atol=1e-10)
    assert_allclose(absorbed.resid, dummies.resid, atol=1e-7)
    new = DATA[:9].assign(x=1.0)
    assert_allclose(absorbed.predict(new), dummies.predict(new), rtol=1e-7)


def test_it_is_the_poisson_glm():
    peer = smf.glm("c ~ x + g", DATA, family=sm.families.Poisson(), offset=DATA.w)
    peer = peer.fit(cov_type="HC0", tol=1e-12)
    result = mr.Model.poisson("c ~ x + g + offset(w)", DATA).fit()
    assert_allclose(result.params[peer.params.index], peer.params, rtol=1e-8)
    assert_allclose(result.bse[peer.params.index], peer.bse, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_currency_does_not_matter(unit):
    first, second = (
        mr.Model.poisson("c ~ x + [e ~ z1 + z2]", data, absorb="g + t").fit()
        for data in (DATA, DATA.assign(c=DATA.c * unit))
    )
    assert_allclose(first.to_frame(), second.to_frame(), rtol=1e-6)
    assert first.j_test().statistic == pytest.approx(second.j_test().statistic)


def test_a_draw_solves_the_effects_again():
    counts = np.random.default_rng(0).integers(0, 3, len(DATA))
    inner = fit_of(mr.Model.poisson("c ~ x + e", DATA, absorb="g + t").fit())
    with np.errstate(all="ignore"):
        theta = inner.estimator.fit(inner.problem.reweighted(counts.astype(float))).theta
    repeated = mr.Model.poisson("c ~ x + e", DATA.loc[DATA.index.repeat(counts)], absorb="g + t")
    assert_allclose(inner.basis @ theta, repeated.fit().params, rtol=1e-7)


@pytest.mark.parametrize("method", ["onestep", "gmm"])
def test_a_draw_estimates_the_first_weights_again(method):
    counts, formula = np.random.default_rng(0).integers(0, 3, len(DATA)), "c ~ [e ~ z1 + z2 + x]"
    inner = fit_of(mr.Model.poisson(formula, DATA, absorb="g + t", weights="wt").fit(method))
    with np.errstate(all="ignore"):
        theta = inner.estimator.fit(inner.problem.reweighted(counts.astype(float))).theta
    repeated = mr.Model.poisson(
        formula, DATA.loc[DATA.index.repeat(counts)], absorb="g + t", weights="wt"
    )
    assert_allclose(inner.basis @ theta, repeated.fit(method).params, rtol=1e-6)


def separated(x, y):
    """Maximise the rows with 0 <= t <= min(x v, 1), where x v is zero wherever y is positive."""
    zero, k = y == 0, x.shape[1]
    m = zero.sum()
    found = linprog(
        np.r_[np.zeros(k), -np.ones(m)],
        np.c_[-x[zero], np.eye(m)],
        np.zeros(m),
        np.c_[x[~zero], np.zeros((len(y) - m, m))],
        np.zeros(len(y) - m),
        [(None, None)] * k + [(0, 1)] * m,
    )
    return np.flatnonzero(zero)[found.x[k:] > 0.5]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("absorb", [None, "a + b"])
def test_separated_rows_are_those_of_a_linear_programme(seed, absorb):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"a": np.arange(90) % 5, "b": np.arange(90) // 30, "x": rng.normal(size=90)}
    )
    data["y"] = rng.poisson(1.5, 90)
    # Neither regressor separates alone; their difference does, unless it changes sign.
    gap = (data.y == 0) * rng.choice([0, 0, 1, 2, -(seed % 2)], 90)
    data["p"] = rng.normal(size=90)
    data["q"] = data.p + gap + (data.a == 1) * bool(absorb)
    columns = ["x", "p", "q", *["a", "b"] * bool(absorb)]
    x = pd.get_dummies(data[columns], columns=columns[3:], dtype=float).assign(one=1.0)
    lost = separated(x.to_numpy(), data.y.to_numpy())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mr.Model.poisson("y ~ x + p + q", data, absorb=absorb).fit()
    assert list(data.index.difference(result.resid.index)) == list(lost)
    assert any(f"{len(lost)} separated" in str(w.message) for w in caught) == bool(len(lost))


def test_levels_of_zeros_and_singletons_are_counted():
    data = DATA.assign(c=np.where(DATA.id < 3, 0, DATA.c + 1)).drop([12, 13, 14])
    result = mr.Model.poisson("c ~ x", data, absorb="id").fit(cluster="id")
    assert result.nobs == 384
    assert_allclose(
        result.to_frame(),
        mr.Model.poisson("c ~ x", data[13:], absorb="id").fit(cluster="id").to_frame(),
    )


def test_limits_of_instruments_with_effects():
    data = DATA.assign(c=DATA.c + 1, pair=np.arange(400) // 2)
    with pytest.warns(mr.MomentRegWarning, match="control function"):
        mr.Model.poisson("c ~ [e ~ z1]", data, absorb="group").fit()
    with pytest.raises(mr.NotApplicableError, match="control function"):
        mr.Model.poisson("c ~ [e ~ z1]", data, absorb="pair").fit()
    with pytest.warns(mr.MomentRegWarning, match="lag of the outcome"):
        mr.Model.poisson("c ~ lag(c)", data, absorb="id", entity="id", time="t").fit()


def test_bad_outcomes_and_instruments():
    with pytest.raises(mr.FormulaError, match="offset"):
        mr.Model.poisson("c ~ x - offset(w)", DATA)
    with pytest.raises(mr.DataError, match="negative"):
        mr.Model.poisson("y ~ x", DATA)
    with pytest.raises(mr.DataError, match="zero"):
        mr.Model.poisson("c ~ x", DATA.assign(c=0))
    with pytest.raises(mr.DataError, match="z1"):
        mr.Model.poisson("c ~ [e ~ z1]", DATA.assign(z1=1.0 * (DATA.c == 0) * (DATA.x > 0)))
    with pytest.raises(mr.MomentRegError, match=r"Model\.poisson"):
        mr.Model("c ~ exp(index(x))", DATA, absorb="g")


@pytest.mark.parametrize("absorb", [None, "t"])
@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("[e ~ z1 + rare + z2]", "excluded instrument rare predicts 6 zeros"),
        ("[e + rare ~ z1 + z2]", "endogenous regressor rare predicts 6 zeros"),
        ("[e ~ z1 + single]", "excluded instrument single predicts 1 zero of"),
        ("[e ~ rare + z1 + single]", "excluded instruments rare, single predict 7 zeros"),
        ("[e ~ z1 + z2 + I(z2 + rare)]", "excluded instruments z2, I(z2 + rare) predict 6"),
        ("[e ~ z1 + C(last)]", "excluded instrument C(last)[T.9] predicts 6"),
        ("[e ~ z1 + C(first)]", "excluded instrument C(first) predicts 6"),
    ],
)
def test_separation_names_only_the_columns_at_fault(terms, named, absorb):
    zeros = DATA.index[DATA.c == 0]
    rare = DATA.index.isin(zeros[:6])
    data = DATA.assign(
        rare=1.0 * rare,
        single=1.0 * (DATA.index == zeros[6]),
        last=np.where(rare, 9, DATA.index % 3),
        first=np.where(rare, -1, DATA.index % 3),
    )
    with pytest.raises(mr.DataError, match=re.escape(f"The {named}")):
        mr.Model.poisson(f"c ~ x + {terms}", data, absorb=absorb)
