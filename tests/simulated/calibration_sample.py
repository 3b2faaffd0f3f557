"""One sample of a calibration design, on which tests are run and a caution's advice is followed."""

from __future__ import annotations

import ast
import copy
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import momentreg as mr
from tests.simulated.calibration_designs import Design, draw

# With 19 draws a 5% bootstrap test rejects if the sample is the most extreme.
DRAWS = 19


def cells(design: Design) -> list[tuple[str, bool, str]]:
    """Method, ``small`` and test. Tests that no method changes are run after the first alone."""
    out = []
    for small in (False, True):
        # small=True changes the methods of one family alike.
        for method in (
            m for m in design.methods if not (small and m in ("cue", "etel", "onestep"))
        ):
            tests = ["t", "J", "LR"]
            if method == design.methods[0]:
                tests += ["AR", "joint"] + ["endogeneity"] * (not design.endogeneity)
            if method in ("ols", "gmm", "el", "smd") and not small:
                tests += ["C", *design.bootstraps * (method != "el")]
            out += [(method, small, test) for test in tests]
    return out


class Sample:
    """Fits and tests of one sample, each made once."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        if design.form in ("difference", "system"):
            self.collapsed = draw(replace(design, collapse=True), copy.deepcopy(rng))[0]
        self.model, self.options = draw(design, rng)
        self.seed, self.made = int(rng.integers(2**32)), {}
        self.name = self.model.param_names[-1]
        self.controls = [name for name in self.model.param_names if name.startswith("w")]

    def _once(self, key: Any, make: Any) -> Any:
        if repr(key) not in self.made:
            try:
                self.made[repr(key)] = make()
            except mr.MomentRegError:
                self.made[repr(key)] = None
        return self.made[repr(key)]

    def fit(self, method: str, options: dict[str, Any]) -> mr.Results | None:
        own = self.options | options
        if "cov_type" in options and "cov_kwds" not in options:
            own.pop("cov_kwds", None)
        key = (method, sorted(own.items()))
        model = self.collapsed if own.pop("collapse", False) else self.model
        return self._once(key, lambda: model.fit(method, **own))

    def test(self, method: str, options: dict[str, Any], test: str) -> tuple[float, Any] | None:
        """The p-value, and what has the note."""
        result = self.fit(method, options)
        return result and self._once((id(result), test), partial(self._run, result, test))

    def _run(self, result: mr.Results, test: str) -> tuple[float, Any] | None:
        null, seeded = {self.name: 0}, {"reps": DRAWS, "seed": self.seed}
        if test in ("multiplier", "wild", "pairs"):
            draws = result.bootstrap(kind=test, **seeded)
            return draws.pvalues[self.name], draws
        if test == "joint" and not self.controls:
            return None
        found = {
            "t": lambda: result.wald_test(null),
            "joint": lambda: result.wald_test(dict.fromkeys(self.controls[:8], 0)),
            "J": result.j_test,
            "LR": lambda: result.lr_test(null),
            "AR": lambda: result.weak_iv_test(null),
            "C": lambda: result.c_test(self.model.moment_names[-1]),
            "endogeneity": result.endogeneity_test,
            "wild_test()": lambda: result.wild_test(null, reps=199, seed=self.seed),
            "wild_test(kind='ar')": lambda: result.wild_test(null, "ar", 199, seed=self.seed),
            "weak_iv_test(kind='jar')": lambda: result.weak_iv_test(null, "jar"),
            "j_test(reps=999)": lambda: result.j_test(**seeded),
        }[test]()
        return None if np.isnan(found.pvalue) else (found.pvalue, found)


_CALLS = {"wald_test()": "t", "weak_iv_test()": "AR", "bootstrap(kind='pairs')": "pairs"}


def advice_in(note: str) -> str:
    found = re.search(r"Caution: .*? Use (.*?)(?:;|\.$|\. Caution)", note)
    return found.group(1) if found else ""


def as_typed(advice: str, method: str, test: str) -> list[tuple[str, dict[str, Any], str]]:
    """The method, options and test of each remedy that some advice names."""
    out = []
    for text in advice.split(" or ") if advice else ():
        call = re.match(r"\w+\([^)]*\)", text)
        other = re.search(r"(?:^|after )(?:fit\()?'(\w+)'", text)
        options = re.findall(
            r"(cov_type|cov_kwds|cluster|small|misspecified|windmeijer|collapse)=({.*?}|[^, ]+)",
            text,
        )
        out.append(
            (
                other.group(1) if other else method,
                {key: ast.literal_eval(value) for key, value in options},
                _CALLS.get(call.group(), call.group()) if call else test,
            )
        )
    return out
