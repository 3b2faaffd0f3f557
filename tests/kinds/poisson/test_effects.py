"""Poisson models with only effects, with levels of all zeros, and with a mistaken offset."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "firm": np.arange(120) // 6,
        "year": np.arange(120) % 6,
        "x": RNG.normal(size=120),
        "people": RNG.integers(1_000, 900_000, 120),
    }
)
DATA["cases"] = 1 + RNG.poisson(DATA.people / 1e5 * np.exp(0.3 * DATA.x))
IDLE = DATA.assign(cases=DATA.cases * (DATA.firm != 3))


def test_effects_and_an_offset_give_each_firms_rate():
    result = mr.Model.poisson("cases ~ offset(log(people))", DATA, absorb="firm").fit()
    totals = DATA.groupby("firm")[["cases", "people"]].sum()
    rates = totals.cases / totals.people
    assert result.params.empty
    assert_allclose(result.fixed_effects()["firm"], np.log(rates))
    assert_allclose(result.predict(DATA), DATA.people * DATA.firm.map(rates))


def test_two_factors_alone_give_the_product_of_the_margins():
    result = mr.Model.poisson("cases ~ 1", DATA, absorb="firm + year").fit(cluster="firm")
    by_firm, by_year = (DATA.groupby(name).cases.transform("sum") for name in ("firm", "year"))
    assert_allclose(result.fittedvalues, by_firm * by_year / DATA.cases.sum())


def test_a_linear_model_of_effects_alone_gives_the_weighted_group_means():
    result = mr.Model("x ~ 1", DATA, absorb="firm", weights="people").fit("ols")
    dummies = mr.Model("x ~ 0 + C(firm)", DATA, weights="people").fit("ols")
    assert_allclose(result.fixed_effects()["firm"], dummies.params)
    assert result.rsquared_adj == pytest.approx(dummies.rsquared_adj)


@pytest.mark.parametrize("options", [{"instruments": "x"}, {"given": "x"}, {"absorb": None}])
def test_other_models_without_a_coefficient_are_refused(options):
    with pytest.raises(mr.FormulaError):
        mr.Model("cases ~ 0", DATA, **{"absorb": "firm"} | options)


@pytest.mark.filterwarnings("ignore:Dropped 6 separated rows")
@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("cases ~ x", "firm"),
        ("cases ~ x", "year + firm"),
        ("cases ~ 1", "firm"),
        ("cases ~ x + C(firm)", None),
        ("cases ~ x + C(firm)", "year"),
    ],
)
def test_a_level_of_all_zeros_is_predicted_as_zero(formula, absorb):
    result = pickle.loads(pickle.dumps(mr.Model.poisson(formula, IDLE, absorb=absorb).fit()))
    assert_allclose(result.predict(IDLE), result.fittedvalues.reindex(IDLE.index, fill_value=0.0))
    assert not result.predict(IDLE[IDLE.firm == 3]).any()


def test_a_level_that_the_data_lacked_is_still_refused():
    result = mr.Model.poisson("cases ~ x", IDLE, absorb="firm").fit()
    with pytest.raises(mr.DataError, match="level 99"):
        result.predict(IDLE.assign(firm=IDLE.firm.replace(7, 99)))


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_an_exposure_that_overflows_is_refused_with_its_cure(absorb):
    with pytest.raises(mr.DataError, match=r"write offset\(log\(people\)\)"):
        mr.Model.poisson("cases ~ x + offset(people)", DATA, absorb=absorb)


def test_a_smaller_exposure_without_its_log_gets_a_warning():
    data = DATA.assign(weeks=1 + DATA.people // 20_000)
    with pytest.warns(mr.MomentRegWarning, match=r"write offset\(log\(weeks\)\)"):
        mr.Model.poisson("cases ~ x + offset(weeks)", data).fit()


def test_a_wide_offset_that_the_effects_undo_is_harmless():
    plain, shifted = (
        mr.Model.poisson(formula, DATA, absorb="firm").fit()
        for formula in ("cases ~ x", "cases ~ x + offset(5 * firm)")
    )
    assert_allclose(shifted.params, plain.params)
