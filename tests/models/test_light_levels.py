"""Dummies that are kept as codes give the right answer when one level has almost no weight."""

import numpy as np
import pandas as pd
import pytest

import momentreg as mr
from momentreg.data.columns import Column, Indicator
from momentreg.models.columns import dummies


@pytest.fixture(autouse=True)
def codes_at_any_size(monkeypatch):
    monkeypatch.setattr(dummies, "FEWEST", 2)
    monkeypatch.setattr(dummies, "FEWEST_CELLS", 0)


def levels(n=2000):
    group = np.arange(n) % 40
    y = group + np.random.default_rng(0).normal(size=n)
    return pd.DataFrame({"g": group, "y": y})


@pytest.mark.parametrize("level", [0, 1], ids=["reference", "other"])
@pytest.mark.parametrize("weight", [1e-10, 1e-7, 1e-3, 1e7])
def test_a_contrast_is_a_difference_of_means(level, weight):
    data = levels()
    result = mr.Model("y ~ C(g)", data, weights=np.where(data.g == level, weight, 1.0)).fit("ols")
    by_level = data.groupby("g").y
    means, variances = by_level.mean(), by_level.var(ddof=0) / by_level.size()
    assert result.params["C(g)[T.1]"] == pytest.approx(means[1] - means[0], rel=1e-5)
    assert result.bse["C(g)[T.1]"] ** 2 == pytest.approx(variances[1] + variances[0], rel=1e-3)


def test_light_rows_and_light_dummies_stay_codes():
    """Only weights that bring the dummies near collinearity need the memory of dense columns."""
    codes = levels().g.to_numpy()
    columns = [Column("Intercept", np.ones(len(codes)))]
    columns += [Column(f"g{level}", Indicator(codes, level)) for level in range(1, 40)]

    def stays_coded(is_light):
        return dummies.pays(columns, len(codes), (), np.where(is_light, 1e-10, 1.0))

    assert stays_coded(np.arange(len(codes)) < 100)
    assert stays_coded(codes == 1)
    assert not stays_coded(codes == 0)
