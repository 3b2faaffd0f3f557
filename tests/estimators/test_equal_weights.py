"""Weights that are all equal are no weights."""

import numpy as np
import pytest

import momentreg as mr
from tests.samples import iv_data


def test_the_smoothed_likelihood_ratio_takes_equal_weights():
    data = iv_data(120)

    def ratio(weights):
        result = mr.Model("y ~ e", data, given="z1", weights=weights).fit("sel")
        return result.lr_test({"e": 1}).statistic

    assert ratio(np.full(120, 7.0)) == pytest.approx(ratio(None))
    with pytest.raises(mr.NotApplicableError, match="unweighted"):
        ratio("wt")
