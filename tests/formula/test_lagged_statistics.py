"""A sample statistic has one value in a model, inside and outside its lags."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

PANEL = {"entity": "firm", "time": "year"}


def panel():
    """x has a trend, so its statistics depend on the years that they come from."""
    data = pd.DataFrame({"firm": np.repeat(range(60), 4), "year": np.tile(range(4), 60)})
    noise, error = np.random.default_rng(0).normal(size=(2, len(data)))
    data["x"] = (noise + 0.7 * data.year).mask(data.index == 5)
    data["y"] = 1 + data.x + error
    data["high"] = (1.0 * (data.x > data.x.median())).mask(data.x.isna())
    data["scaled"] = (data.x - data.x.mean()) / data.x.std()
    data["within"] = data.x - data.x.groupby(data.firm).transform("mean")
    return data


DATA = panel()


def fit(formula, **options):
    return mr.Model(formula, DATA, **PANEL, **options).fit()


@pytest.mark.parametrize(
    ("inline", "with_columns"),
    [
        ("I(x > x.median()) + lag(x > x.median())", "high + lag(high)"),
        ("I(x > x.median()) + diff(x > x.median())", "high + diff(high)"),
        ("I(x > x.median()) + lead(x > np.median(x))", "high + lead(high)"),
        ("scale(x) + lag((x - mean(x)) / sd(x))", "scaled + lag(scaled)"),
        ("lag(x > x.median())", "lag(high)"),
    ],
)
@pytest.mark.parametrize("where", [None, "firm > 9"])
def test_a_statistic_in_a_lag_comes_from_all_rows(inline, with_columns, where):
    found, wanted = (fit(f"y ~ {terms}", where=where) for terms in (inline, with_columns))
    assert_allclose(found.params, wanted.params)
    assert_allclose(found.predict(DATA.tail(8)), wanted.predict(DATA.tail(8)))


def test_a_statistic_in_no_lag_comes_from_the_sample():
    result = fit("y ~ I(x - x.mean()) + lag(x > x.median())")
    centre = DATA.x[result.resid.index].mean()
    assert_allclose(result.params, fit(f"y ~ I(x - {centre}) + lag(high)").params)


@pytest.mark.parametrize(("term", "column"), [("(x > x.median())", "high"), ("scale(x)", "scaled")])
@pytest.mark.parametrize("is_defined", [False, True])
@pytest.mark.parametrize("error", ["y - a - b * {}", "y - index({})"])
def test_a_lag_with_parameters_has_the_same_statistic(term, column, is_defined, error):
    def estimates(regressor, is_defined):
        text = error.format(f"I({regressor})")
        params = {"rho": 0.1} if "index" in text else {"a": 0, "b": 1, "rho": 0.1}
        formula = "~ m - rho * lag(m)" if is_defined else f"~ {text} - rho * lag({text})"
        define = {"m": text} if is_defined else None
        return fit(formula, params=params, define=define, instruments="x + lag(x) + lag(y)").params

    assert_allclose(estimates(term, is_defined), estimates(column, False), rtol=1e-5)


def test_a_group_mean_that_the_sample_changes_gives_a_warning():
    term = "x - x.groupby(firm).transform('mean')"
    with pytest.warns(mr.MomentRegWarning, match="Compute it as a column of the data"):
        fit(f"y ~ I({term}) + lag({term})")
    assert fit("y ~ within + lag(within)").nobs == 178
