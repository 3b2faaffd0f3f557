"""Check that every caution of a fit has advice that runs, and that does not bring it back."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import momentreg as mr
from momentreg.errors import quietly
from momentreg.inference.cautions.records import Caution
from momentreg.inference.outcomes import Noted
from tests.simulated.following import cautions_of, run


def outcomes(result: mr.Results) -> Iterator[tuple[str, Any]]:
    """The result itself, and by name each of its tests that it does not refuse."""
    names = list(result.params.index)
    null = {names[-1]: float(result.params.iloc[-1] + np.nan_to_num(result.bse.iloc[-1]))}
    tests: dict[str, Callable[[], Any]] = {
        "summary": lambda: result,
        "t": lambda: result.t_test(null),
        "joint": lambda: result.wald_test(np.eye(len(names))[-3:]),
        "LR": lambda: result.lr_test(null),
        "AR": lambda: result.weak_iv_test(null),
        "J": result.j_test,
        "C": lambda: result.c_test(result.model.moment_names[-1]),
        "endogeneity": result.endogeneity_test,
        "wild": lambda: result.wild_test(null, reps=19, seed=0),
    }
    for name, test in tests.items():
        try:
            yield name, test()
        except mr.MomentRegError:
            continue


def follow(caution: Caution, result: mr.Results, data: Any) -> Any:
    """What a user gets by copying the code from a caution's text, with fewer bootstrap draws."""
    (code,) = re.findall("`([^`]*)`", str(caution))
    code = code.replace("reps=999", "reps=5").replace(".bootstrap(", ".bootstrap(reps=5, ")
    return run(code, result, data)


def faults_of(caution: Caution, result: mr.Results, data: Any) -> Iterator[str]:
    """What is wrong with one caution's advice."""
    try:
        after = follow(caution, result, data)
    except Exception as error:
        yield f"its advice raises {error!r}"
        return
    if not caution.remedy.cures or not isinstance(after, mr.Results | Noted):
        return
    if isinstance(getattr(after, "pvalue", None), float) and np.isnan(after.pvalue):
        yield f"its advice has no p-value: {after.note}"
    rules = {finding.rule.family for finding in caution.findings}
    for again in cautions_of(after):
        is_same_test = again.pvalue is caution.pvalue or not isinstance(after, mr.Results)
        if is_same_test and rules & {finding.rule.family for finding in again.findings}:
            yield f"it comes back as: {again}"


def audit(result: mr.Results, data: Any) -> list[str]:
    """The faults in the advice of a result's summary and tests."""
    faults = []
    followed = set()
    with quietly():
        for name, outcome in outcomes(result):
            for caution in cautions_of(outcome):
                if caution.remedy.code not in followed:
                    followed.add(caution.remedy.code)
                    faults += [
                        f"{name}: {caution} But {f}" for f in faults_of(caution, result, data)
                    ]
    return faults
