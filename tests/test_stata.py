"""Stata's own output. reference/README.md says where the figures and the data come from."""

import json
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

REFERENCE = Path(__file__).parent / "reference"
CASES = json.loads((REFERENCE / "stata.json").read_text("utf-8"))


@cache
def data(name):
    return pd.read_csv(REFERENCE / "stata_data" / f"{name.replace(' ', '_')}.csv.xz")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_stata(case):
    # reg3's system is simultaneous, which SUR must warn of.
    with pytest.warns(mr.MomentRegWarning) if case["id"] == "reg3-sur" else nullcontext():
        result = mr.Model(case["formula"], data(case["data"]), **case["model"]).fit(**case["fit"])
    # Stata's gmm stops its search early, and differences its derivatives.
    tolerance = 1e-4 if case["id"].startswith("gmm") else 1e-6
    for name in ("params", "tvalues"):
        assert_allclose(
            getattr(result, name)[list(case[name])], list(case[name].values()), tolerance
        )
    for name in case.keys() & {"rsquared", "rsquared_adj", "fvalue"}:
        assert getattr(result, name) == pytest.approx(case[name], rel=1e-6), name
    if "j" in case:
        assert result.j_test().statistic == pytest.approx(case["j"], rel=1e-6)
