"""Monte Carlo experiments."""

import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import iv_data


def test_simulate_against_the_normal_mean():
    def fits(data):
        def unlucky():
            if data["y"][0] > 1:
                raise mr.ConvergenceError("unlucky")
            return 1.0

        result = mr.Model("y ~ 1", data).fit("2sls", cov_type="unadjusted", small=True)
        return {"mean": result, "test": result.wald_test({"Intercept": 1}), "flaky": unlucky}

    found = mr.simulate(
        lambda rng: {"y": rng.normal(1, 2, 16)}, fits, 600, truth={"Intercept": 1}, seed=0
    )
    row = found.table.loc["mean", "Intercept"]
    for column, value in {
        "bias": 0,
        "median": 1,
        "sd": 0.5,
        "iqr": 0.6745,
        "rmse": 0.5,
        "coverage": 0.95,
    }.items():
        assert abs(row[column] - value) < 3 * row[f"{column}_se"]
    assert_allclose(
        row[["bias_se", "median_se", "sd_se", "iqr_se"]] * 600**0.5,
        [0.5, 0.627, 0.354, 0.787],
        rtol=0.25,
    )
    assert found.table.loc[("test", "statistic"), "rejection"] == pytest.approx(1 - row["coverage"])
    assert found.failures["mean"] == 0 and found.failures["flaky"] == pytest.approx(300, abs=37)
    assert max(map(len, str(found).splitlines())) <= 80


def test_simulate_does_not_hide_mistakes():
    with pytest.raises(mr.FormulaError):
        mr.simulate(
            lambda rng: iv_data(), lambda data: mr.Model("y ~ xx", data).fit(), 2, truth={"x": 1}
        )
