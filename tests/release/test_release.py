"""A program written for a release keeps working, and gets the same numbers unless they were wrong.

`record.py` writes each JSON file from the code of that release. Never write one again.
"""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tests.release import cases, kinds
from tests.release.interface import interface

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in HERE.glob("*.json")}

# By release: patterns of the cells that were wrong, each with the words that announce its
# correction in docs/changes.md. The right value has a test of its own.
CORRECTED = {
    "0.1.0": {
        r"(liml|fuller) / (lr|score)_test|unadjusted / cue / score_test": "after `liml`",
        r"small / \w+ / weak_iv_test": "Robust `weak_iv_test` and its sets with `small=True`",
        r"/ HAC, automatic /": "The default HAC bandwidth",
        r"conditional / (cluster|two-way).* / (smd|optimal|sel) /": "`smd`, `optimal`, `sel` and",
    },
    "0.2.0": {
        r"weighted OLS, (HC2|CR2) / (bse|pvalues|bias_aware)": "HC2 and CR2 with `weights=`",
    },
}

current_interface = cache(interface)
grid_numbers = cache(cases.numbers)
kind_numbers = cache(kinds.numbers)


def accepts(new, old):
    """Whether every call that fitted the arguments `old` means the same to `new`."""
    positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
    now = {name: (kind, default) for name, kind, default in new}
    return (
        [argument[:2] for argument in new[: len(positional)]] == [a[:2] for a in positional]
        and all(name in now for name, _, _ in old)
        and all(default is None or now[name][1] == default for name, _, default in old)
        and all(
            default is not None or kind.startswith("VAR") or [name, kind, None] in old
            for name, kind, default in new
        )
    )


def test_the_check_of_arguments():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts([a, b, ["c", "KEYWORD_ONLY", "0"]], [a, b])
    for changed in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert not accepts(changed, [a, b])


@pytest.mark.parametrize("version", RELEASES)
def test_names_arguments_and_defaults(version):
    for name, old in RELEASES[version]["interface"].items():
        new = current_interface()[name]
        if old is None or new is None:
            assert old is new, name
        elif old and isinstance(old[0], str):
            assert set(old) <= set(new), name
        else:
            assert accepts(new, old), name


def differing(recorded, current):
    """The recorded cells that now have another value, or none."""
    return [
        key
        for key, old in recorded.items()
        if key not in current
        or np.shape(current[key]) != np.shape(old)
        or not np.allclose(current[key], old, rtol=1e-5, atol=1e-8, equal_nan=True)
    ]


def changed_for_method(version, method):
    cells = RELEASES[version]["numbers"]
    recorded = {key: old for key, old in cells.items() if key.split(" / ")[2] == method}
    assert recorded
    return differing(recorded, grid_numbers(method))


def changed_for_fit(version, name):
    cells = RELEASES[version].get("kinds", {})
    recorded = {key: old for key, old in cells.items() if key.split(" / ")[0] == name}
    return differing(recorded, kind_numbers(name))


def unexplained(changed, version):
    """The changed cells that no correction, in this release or a later one, accounts for."""
    patterns = [p for since, listed in CORRECTED.items() if since >= version for p in listed]
    return [key for key in changed if not any(re.search(pattern, key) for pattern in patterns)]


@pytest.mark.parametrize("method", cases.METHODS)
@pytest.mark.parametrize("version", RELEASES)
def test_numbers(version, method):
    assert not unexplained(changed_for_method(version, method), version)


@pytest.mark.parametrize("name", kinds.FITS)
@pytest.mark.parametrize("version", [v for v in RELEASES if "kinds" in RELEASES[v]])
def test_each_kind_of_model(version, name):
    assert f"{name} / params" in RELEASES[version]["kinds"]
    assert not unexplained(changed_for_fit(version, name), version)


@pytest.mark.parametrize("version", RELEASES)
def test_each_correction_is_real_and_announced(version):
    changes = " ".join((HERE.parents[1] / "docs" / "changes.md").read_text("utf-8").split())
    changed = [key for method in cases.METHODS for key in changed_for_method(version, method)]
    changed += [key for name in kinds.FITS for key in changed_for_fit(version, name)]
    for pattern, words in CORRECTED[version].items():
        assert words in changes and any(re.search(pattern, key) for key in changed), pattern
