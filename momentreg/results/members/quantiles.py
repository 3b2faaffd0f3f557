"""What a fit at several quantiles adds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.names import named
from momentreg.inference.outcomes import HypothesisTest
from momentreg.report import plots
from momentreg.report.of_fit.reporter import Quantiles
from momentreg.results.members.estimates import EstimationMembers
from momentreg.results.members.hypotheses import Hypotheses


class AcrossQuantiles(Hypotheses, EstimationMembers):
    """Bandwidths, and how the coefficients change with the quantile."""

    def _quantiles(self, what: str, least: int = 2) -> Quantiles:
        found = self._reporter.quantiles()
        if found is None or len(found.quantiles) < least:
            more = ", with a list of two or more quantiles" * (least > 1)
            raise NotApplicableError(f"{what} is for Model.quantile{more}.")
        return found

    def _terms(self, given: Any) -> list[str]:
        """A factor's name gives all of its dummies."""
        names = self._quantiles("A choice of terms").terms
        out = named(given, names, "term")
        if given is None:
            out = [name for name in names if name != "Intercept"]
        if not out:
            raise OptionError(f"Name at least one term, from {listing(names)}.")
        return out

    @property
    def bandwidth(self) -> float | pd.Series:
        """The bandwidth of a quantile model; a Series by label for a list of quantiles."""
        widths = self._quantiles("bandwidth", 1).bandwidths
        return widths[""] if "" in widths else pd.Series(widths, name="bandwidth")

    def equality_test(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """The Wald test that each term, by default all but the intercept, is the same at all
        quantiles."""
        first, *others = self._quantiles("equality_test").quantiles
        chosen, unit = (
            self._terms(terms),
            pd.DataFrame(np.eye(len(self._fit.names)), self._fit.names),
        )
        rows = [
            unit.loc[f"{q}:{term}"] - unit.loc[f"{first}:{term}"] for term in chosen for q in others
        ]
        test = self.wald_test(np.array(rows))
        null = f"the coefficients of {listing(chosen)} are the same at all quantiles"
        return replace(test, name="Test of equal coefficients", null=null, note=lambda: test.note)

    def plot_quantiles(
        self, keep: str | Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the estimates in ``keep`` against the quantile, with pointwise bands. Returns the
        axes."""
        levels, frame = self._quantiles("plot_quantiles").quantiles, self.to_frame(alpha)
        curves = {term: frame.loc[[f"{q}:{term}" for q in levels]] for term in self._terms(keep)}
        return plots.quantiles(list(levels.values()), curves, alpha, ax)
