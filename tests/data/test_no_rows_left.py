"""The error for an empty sample says why the rows were dropped, and when a lag is the cause."""

import numpy as np
import pandas as pd
import pytest

import momentreg as mr

DATA = pd.DataFrame({"t": range(6), "x": [1.0, 4, 2, 8, 5, 7], "y": range(6), "empty": np.nan})


def refusal(formula, **options):
    with pytest.raises(mr.DataError, match="No rows are left") as caught:
        mr.Model(formula, DATA, **options).fit()
    return str(caught.value)


def test_a_model_without_lags_gets_no_advice_on_lags():
    assert refusal("y ~ empty", time="t") == (
        "No rows are left after dropping 6 rows with missing values. "
        "Values are missing in empty (6)."
    )


def test_a_lag_that_has_values_is_not_blamed():
    assert "periods" not in refusal("y ~ lag(x) + empty", time="t")


def test_a_lag_that_is_always_missing_is_named():
    message = refusal("y ~ lag(x, 9)", time="t")
    assert "lag(x, 9) is missing in every row" in message
    assert "t numbers consecutive periods one apart" in message


def test_each_reason_is_counted():
    message = refusal("y ~ x", where="t > 0", absorb="t")
    assert "1 row outside where=, 5 rows alone in a level of an absorbed factor" in message
