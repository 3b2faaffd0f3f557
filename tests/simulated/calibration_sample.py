"""One sample of a calibration design, on which tests are run and a caution's advice is followed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import momentreg as mr
from momentreg.inference.cautions.records import Remedy
from tests.simulated.calibration_designs import Design, draw_with_data
from tests.simulated.following import FEW_DRAWS, bootstrap_pvalue, pvalue_after, run

BOOTSTRAPS = ("multiplier", "wild", "pairs")


class Cell(NamedTuple):
    """A ``test`` after a fit by ``method``, with or without ``small=True``."""

    method: str
    small: bool
    test: str


def cells(design: Design) -> list[Cell]:
    """The cells of a design. Tests that no method changes are run after the first alone."""
    chosen = []
    for small in (False, True):
        for method in design.methods:
            if small and method in ("cue", "etel", "onestep"):
                continue  # small=True changes the methods of one family alike.
            tests = ["t", "J", "LR"]
            if method == design.methods[0]:
                tests += ["AR", "joint"]
                if not design.endogeneity:
                    tests.append("endogeneity")
            if method in ("ols", "gmm", "el", "smd") and not small:
                tests.append("C")
                if method != "el":
                    tests += design.bootstraps
            chosen += [Cell(method, small, test) for test in tests]
    return chosen


class Sample:
    """The fits and tests of one sample. Each is made once, and is None if it is refused."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.model, self.options, self.data = draw_with_data(design, rng)
        self.seed = int(rng.integers(2**32))
        self.name = self.model.param_names[-1]
        self.controls = [name for name in self.model.param_names if name.startswith("w")][:8]
        self._made: dict[str, Any] = {}

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if repr(key) not in self._made:
            try:
                self._made[repr(key)] = make()
            except mr.MomentRegError:
                self._made[repr(key)] = None
        return self._made[repr(key)]

    def fit(self, cell: Cell) -> mr.Results | None:
        """The fit of a cell."""
        fit = partial(self.model.fit, cell.method, small=cell.small, **self.options)
        return self._once(cell[:2], fit)

    def null(self, cell: Cell, value: float = 0.0) -> dict[str, float]:
        """A cell's null hypothesis. It is true if ``value`` is zero."""
        return dict.fromkeys(self.controls if cell.test == "joint" else [self.name], value)

    def outcome(self, cell: Cell, value: float = 0.0) -> Any:
        """A cell's test or bootstrap."""
        result = self.fit(cell)
        null = self.null(cell, value)
        if result is None or not null:
            return None
        if cell.test in BOOTSTRAPS:
            draws = partial(result.bootstrap, FEW_DRAWS["bootstrap"], cell.test, self.seed)
            return self._once(cell, draws)
        tests = {
            "t": partial(result.wald_test, null),
            "joint": partial(result.wald_test, null),
            "LR": partial(result.lr_test, null),
            "AR": partial(result.weak_iv_test, null),
            "J": result.j_test,
            "C": partial(result.c_test, self.model.moment_names[-1]),
            "endogeneity": result.endogeneity_test,
        }
        return self._once((cell, value), tests[cell.test])

    def pvalue(self, cell: Cell, value: float = 0.0) -> float:
        """A cell's p-value; NaN if it has none."""
        outcome = self.outcome(cell, value)
        if outcome is None:
            return np.nan
        if cell.test in BOOTSTRAPS:
            return bootstrap_pvalue(outcome, self.null(cell, value))
        return outcome.pvalue

    def pvalue_after(self, cell: Cell, remedy: Remedy, value: float = 0.0) -> float:
        """The p-value of a cell's hypothesis by a remedy; NaN if it has none."""
        result = self.fit(cell)
        if result is None:
            return np.nan
        key = cell[:2] if remedy.start == "result" else remedy.start
        refit = self._once(key, partial(run, remedy.start, result, self.data))
        if refit is None:
            return np.nan
        null = self.null(cell, value)
        test = partial(pvalue_after, refit, remedy.test, null, self.seed)
        pvalue = self._once((key, remedy.test, null), test)
        return np.nan if pvalue is None else pvalue
