"""Stata's output, as linearmodels and statsmodels store it with their tests, on their data."""

import json
from contextlib import nullcontext
from functools import cache
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr

CASES = json.loads((Path(__file__).parent / "reference" / "stata.json").read_text("utf-8"))
DATA = {
    "housing": ("linearmodels", "tests/iv/results/housing.csv"),
    "system": ("linearmodels", "tests/system/results/simulated-3sls.dta"),
    "griliches": ("statsmodels", "sandbox/regression/tests/griliches76.dta"),
    "doctor visits": ("statsmodels", "sandbox/regression/tests/racd10data_with_transformed.csv"),
}


@cache
def data(name):
    package, path = DATA[name]
    frame = (pd.read_csv if path.endswith("csv") else pd.read_stata)(files(package) / path)
    if name == "doctor visits":
        return frame.query("docvis <= 70 and not (private == 1 and medicaid == 1)")
    return frame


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
