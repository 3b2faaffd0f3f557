"""A refit of weighted data moments must find their weighted means again."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

RNG = np.random.default_rng(0)
STATE = np.arange(200) // 25
WEIGHT = np.where(STATE == 0, 8.0, 1.0) * RNG.uniform(0.5, 1.5, 200)
Y = RNG.normal(size=200) + 0.7 * (STATE == 0)
ROWS = pd.DataFrame({"first": Y, "second": Y + RNG.normal(size=200)})


def common_mean(keep, columns=("first", "second"), by_row=False):
    shape = (keep.sum(), len(columns)) if by_row else len(columns)
    return mr.Model.from_moments(
        lambda theta: np.full(shape, theta[0]),
        ROWS.loc[keep, list(columns)],
        {"mean": 0.0},
        weights=WEIGHT[keep],
    )


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("method", ["onestep", "gmm", "cue"])
def test_the_jackknife_equals_fits_without_each_cluster(method, by_row):
    def fitted(keep, **options):
        return common_mean(keep, by_row=by_row).fit(method, cluster=STATE[keep], **options)

    result = fitted(STATE >= 0, cov_type="CR3")
    without = np.array([fitted(state != STATE).params["mean"] for state in range(8)])
    assert_allclose(result.cluster_diagnostics("mean").table.estimate_without, without, atol=1e-7)
    variance = 7 / 8 * ((without - result.params["mean"]) ** 2).sum()
    assert result.bse["mean"] == pytest.approx(np.sqrt(variance), rel=1e-6)


@pytest.mark.parametrize("kind", ["pairs", "multiplier"])
def test_bootstrap_draws_are_those_of_the_regression_on_a_constant(kind):
    models = (
        common_mean(STATE >= 0, ["first"]),
        mr.Model("first ~ 1", ROWS, weights=WEIGHT),
    )
    found, expected = (
        model.fit(cluster=STATE).bootstrap(reps=39, kind=kind, seed=0) for model in models
    )
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
