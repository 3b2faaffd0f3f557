"""A program written for a release keeps working, and gets the same numbers unless they were wrong.

`record.py` writes each JSON file from the code of that release. Never write one again.
"""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tests.release import cases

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
    }
}

interface, numbers = cache(cases.interface), cache(cases.numbers)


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
        new = interface()[name]
        if old is None or new is None:
            assert old is new, name
        elif old and isinstance(old[0], str):
            assert set(old) <= set(new), name
        else:
            assert accepts(new, old), name


def differing(version, method):
    now = numbers(method)
    return [
        key
        for key, old in RELEASES[version]["numbers"].items()
        if key.split(" / ")[2] == method
        and not (key in now and np.allclose(now[key], old, rtol=1e-5, atol=1e-8, equal_nan=True))
    ]


@pytest.mark.parametrize("method", cases.METHODS)
@pytest.mark.parametrize("version", RELEASES)
def test_numbers(version, method):
    assert any(key.split(" / ")[2] == method for key in RELEASES[version]["numbers"])
    changed = differing(version, method)
    assert not [key for key in changed if not any(re.search(p, key) for p in CORRECTED[version])]


@pytest.mark.parametrize("version", RELEASES)
def test_each_correction_is_real_and_announced(version):
    changes = " ".join((HERE.parents[1] / "docs" / "changes.md").read_text("utf-8").split())
    changed = [key for method in cases.METHODS for key in differing(version, method)]
    for pattern, words in CORRECTED[version].items():
        assert words in changes and any(re.search(pattern, key) for key in changed), pattern
