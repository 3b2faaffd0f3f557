"""Values from established software; tests/reference/README.md says where they come from."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import momentreg as mr
from tests.samples import dataset

FILES = [
    Path(__file__).parent / "reference" / f"{name}.json"
    for name in ("cases", "inference", "dynamic", "models")
]
CASES = [case for file in FILES for case in json.loads(file.read_text())]


def pairs(got, expected):
    if isinstance(expected, dict):
        return [(got[name], value) for name, value in expected.items()]
    if isinstance(expected, list):
        assert len(got) == len(expected), got
        return [
            (a, float(b)) for piece, wanted in zip(got, expected) for a, b in zip(piece, wanted)
        ]
    return [(got, float(expected))]


def test_all_cases_are_present():
    assert len(CASES) == 110


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
@pytest.mark.filterwarnings("ignore:The overidentification test rejects that")  # A case's note.
def test_reference_case(case):
    data = dataset(case["data"]["name"], case["data"].get("group", case["data"]["package"]))
    if case["data"]["query"]:
        data = data.query(case["data"]["query"])
    build = getattr(mr.Model, case["constructor"] or "", mr.Model)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped redundant moment")
        # Published examples of dynamic panels draw these.
        warnings.filterwarnings("ignore", "There are .* instruments for|The period.* no more")
        warnings.filterwarnings("ignore", "Dropped (58 separated|redundant regressor I)")
        scope = {"df": data, "np": np, "pd": pd, "special": special}
        given = {name: eval(text, scope) for name, text in case.get("python", {}).items()}
        result = build(**case["model"], **given or {"data": data}).fit(**case["fit"])
    for check in case["checks"]:
        got = getattr(result, check["get"])
        if "args" in check:
            got = got(*check["args"], **check.get("kwargs", {}))
        if check.get("field"):
            got = getattr(got, check["field"])
        for value, wanted in pairs(got, check["value"]):
            allowed = check.get("atol", 0) + check.get("rtol", 0) * abs(wanted)
            assert value == wanted or abs(value - wanted) <= allowed < float("inf"), check
    assert max(map(len, str(result.summary()).splitlines())) <= 80
