"""Event studies with several reference periods, or with a code for units never treated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr


def staggered():
    """Units adopt in period 3, in period 4, or never; the last have no event time."""
    unit, period = np.divmod(np.arange(30 * 8), 8)
    since = period - np.array([3, 4, np.nan])[unit % 3]
    y = 2.0 * (since >= 0) + np.random.default_rng(0).normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "period": period, "since": since, "y": y})


DATA = staggered()
TREATED = DATA.dropna()
EVENTS = [-3, -2, 0, 1, 2, 3, 4]


def event_coefficients(data, events):
    dummies = data.since.to_numpy()[:, None] == events
    columns = np.c_[dummies, pd.get_dummies(data.unit), pd.get_dummies(data.period)]
    return np.linalg.lstsq(columns.astype(float), data.y, rcond=None)[0][: len(events)]


@pytest.mark.parametrize(
    "term",
    [
        "C(since, Treatment(reference=[-1, -4]))",
        "C(since, Treatment((-4, -1)))",
        "relevel(since, ref=c(-1, -4))",
        "C(since, Treatment([-1, -4])):I(unit >= 0)",
    ],
)
def test_two_reference_periods_are_both_left_out(term):
    result = mr.Model(f"y ~ {term}", TREATED, absorb="unit + period").fit("ols")
    assert_allclose(result.params, event_coefficients(TREATED, EVENTS))
    assert_allclose(result.predict(TREATED), result.fittedvalues)


def test_references_share_one_coefficient_where_nothing_spans_them():
    with pytest.warns(mr.MomentRegWarning, match="the reference has no effect"):
        result = mr.Model("y ~ 0 + C(period, Treatment([0, 1]))", DATA).fit("ols")
    shared = result.params["C(period, Treatment([0, 1]))[0 or 1]"]
    assert shared == pytest.approx(DATA.y[DATA.period <= 1].mean())


def test_a_reference_that_does_not_occur_is_named():
    with pytest.raises(mr.FormulaError, match="the reference -9 is not a level"):
        mr.Model("y ~ C(since, Treatment([-1, -9]))", TREATED)


@pytest.mark.parametrize("never", [np.inf, -np.inf, 1e99])
def test_a_code_for_never_is_no_long_identifier(never):
    data = DATA.fillna(never)
    formula = "y ~ C(since, Treatment([-1, never]))"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = mr.Model(formula, data, absorb="unit + period", context={"never": never})
    assert_allclose(model.fit("ols").params, event_coefficients(data, [-4, *EVENTS]))


@pytest.mark.parametrize(
    "terms", ["0 + C(group, Treatment(0)) + x", "0 + x + C(group, Treatment(1))"]
)
def test_an_unused_reference_in_an_index_leaves_the_predictions_as_they_are(terms):
    data = DATA.assign(group=DATA.unit % 3, x=DATA.period / 8, y=np.exp(DATA.y / 3))
    with pytest.warns(mr.MomentRegWarning, match="the reference has no effect"):
        result = mr.Model(f"y ~ exp(index({terms}))", data, instruments="C(group) + x").fit()
    plain = mr.Model("y ~ exp(index(0 + C(group) + x))", data, instruments="C(group) + x").fit()
    assert_allclose(result.resid, plain.resid, atol=1e-6)
    assert_allclose(result.predict(data[:20]), plain.predict(data[:20]), atol=1e-6)
