"""A lag, lead or difference of arithmetic with parameters is that arithmetic on other periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

PANEL = {"entity": "firm", "time": "year"}


def firms():
    """Persistent errors, some missing values and rows, and no order."""
    rng = np.random.default_rng(0)
    x, z, error = rng.normal(size=(3, 6, 80))
    for year in range(1, 6):
        error[year] += 0.5 * error[year - 1]
    year, firm = np.divmod(np.arange(x.size), 80)
    data = pd.DataFrame({"firm": firm, "year": year, "x": x.ravel(), "z": z.ravel()})
    data["g"] = rng.choice(list("abc"), len(data))
    data["y"] = 1 + data.x + 0.5 * data.z + (data.g == "b") + error.ravel()
    data["w"] = rng.uniform(1, 2, len(data))
    data.loc[::37, "x"] = np.nan
    return data.sample(frac=0.95, random_state=0)


DATA = firms()


def assert_same_estimates(found, wanted):
    """The two fits have the same parameters in the same order, whatever their names."""
    assert found.nobs == wanted.nobs
    assert_allclose(found.params, wanted.params, rtol=1e-5)
    assert_allclose(found.bse, wanted.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("short", "typed_out"),
    [
        ("m + r * lag(y - m)", "a + b*x + r * (lag(y) - a - b*lag(x))"),
        ("m + r * lead(y - m, 2)", "a + b*x + r * (lead(y, 2) - a - b*lead(x, 2))"),
        ("m + r * diff(y - m)", "a + b*x + r * (diff(y) - b*diff(x))"),
        ("m + r * lag(lag(y) - lag(m))", "a + b*x + r * (lag(y, 2) - a - b*lag(x, 2))"),
        ("m + r * lag(y - exp(m / 9))", "a + b*x + r * (lag(y) - exp((a + b*lag(x)) / 9))"),
    ],
)
def test_a_shift_of_a_definition_is_the_arithmetic_typed_out(short, typed_out):
    options = {"params": {"r": 0.1, "a": 1, "b": 1}, "instruments": "x + z + lag(y, 1:2)", **PANEL}
    found = mr.Model(f"y ~ {short}", DATA, define={"m": "a + b * x"}, **options)
    assert_same_estimates(found.fit(), mr.Model(f"y ~ {typed_out}", DATA, **options).fit())


@pytest.mark.parametrize("method", ["gmm", "etel"])
@pytest.mark.parametrize("named", [True, False])
def test_a_lagged_index_keeps_its_coefficients(named, method):
    options = {"instruments": "x + g + lag(y) + lag(x)", "weights": "w", **PANEL}
    index = "m" if named else "index(x + g)"
    define = {"m": "index(x + g)"} if named else None
    formula = f"y ~ {index} + r * lag(y - {index})"
    found = mr.Model(formula, DATA, params={"r": 0}, define=define, **options)
    now = "a + b * x + c * (g == 'b') + d * (g == 'c')"
    before = "a + b * lag(x) + c * (lag(g) == 'b') + d * (lag(g) == 'c')"
    params = dict.fromkeys("rabcd", 0)
    wanted = mr.Model(f"y ~ {now} + r * (lag(y) - ({before}))", DATA, params=params, **options)
    found, wanted = (model.fit(method, misspecified=True) for model in (found, wanted))
    assert_same_estimates(found, wanted)
    assert_allclose(found.predict(DATA), wanted.predict(DATA), atol=1e-5)


def test_a_lag_among_the_instruments_of_a_second_step():
    """The first step has all rows, and the second only those with a year before."""

    def fit(lagged_mean):
        return mr.Model(
            {"first": "y ~ m", "second": "~ y - m - r * before"},
            DATA,
            define={"m": "a + b * x", "before": f"lag(y) - {lagged_mean}"},
            params={"a": 0, "b": 0, "r": 0},
            instruments={"first": "gradient(m)", "second": "0 + before"},
            where={"second": "!is.na(lag(x))"},
            **PANEL,
        ).fit(cluster="firm")

    assert_same_estimates(fit("lag(m)"), fit("(a + b * lag(x))"))


def test_an_index_has_the_levels_that_only_its_lag_reaches():
    """The first year is in no row of the sample, but it is the base of the year effects."""
    model = mr.Model(
        "diff(y) ~ diff(m)",
        DATA,
        define={"m": "index(C(year))"},
        instruments="C(year)",
        constraints="m:Intercept = 0",
        **PANEL,
    )
    changes = DATA.pivot(index="firm", columns="year", values="y").diff(axis=1).mean()
    assert_allclose(model.fit().params.iloc[1:], changes.iloc[1:].cumsum())


def test_a_lagged_transform_keeps_what_it_has_learnt():
    """With the same mean at both periods, centring does not change a difference."""
    options = {"params": {"b": 0}, "instruments": "diff(z)", **PANEL}
    plain, centred = (
        mr.Model("diff(y) ~ diff(m)", DATA, define={"m": f"b * {z}"}, **options).fit()
        for z in ("z", "center(z)")
    )
    assert_same_estimates(centred, plain)


def test_a_dynamic_panel_takes_a_lagged_index():
    options = {"instruments": "gmm(y, 2:3) + iv(z + lag(z))", "missing": "raise", **PANEL}
    found = mr.Model.dynamic(
        "y ~ index(0 + z) + r * lag(y - index(0 + z))", DATA, params={"r": 0}, **options
    )
    wanted = mr.Model.dynamic(
        "y ~ b * z + r * (lag(y) - b * lag(z))", DATA, params={"r": 0, "b": 0}, **options
    )
    assert_same_estimates(found.fit(), wanted.fit())


@pytest.mark.parametrize(
    ("define", "instruments", "message"),
    [
        ("b * x.rank()", "x", "depends on other rows"),
        ("b * expect(x, z)", "x", "expect.. cannot be used inside a lag"),
        ("b * lag(index(0 + x))", "gradient(m)", "a name of its own"),
    ],
)
def test_what_cannot_be_lagged_is_refused(define, instruments, message):
    with pytest.raises(mr.FormulaError, match=message):
        mr.Model("y ~ lag(m)", DATA, define={"m": define}, params={"b": 1}, instruments=instruments)
