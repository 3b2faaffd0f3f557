"""Tests that need only the estimates and their covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import flag, listing, several, suggestion
from momentreg.errors import OptionError, warn
from momentreg.formula.arithmetic.hypotheses import Functions
from momentreg.formula.names import term_of
from momentreg.inference.cautions.pvalues import WALD
from momentreg.inference.hypotheses.wald import read_functions, wald_test
from momentreg.inference.outcomes import HypothesisTest, Noted, unavailable
from momentreg.numerics.arrays import Array
from momentreg.report.coefficients import coefficient_header, coefficient_rows, tidy, with_degrees
from momentreg.report.grid import Grid
from momentreg.results.base import Labelled, computed


class Contrast(Noted):
    """Functions of the parameters, with delta-method standard errors and t tests.

    Attributes
    ----------
    estimate, se, statistic, pvalue : float or pandas.Series
        Numbers for one function; Series for several.
    df : int
        The number of restrictions in each test, which is one.
    df_denom : float, pandas.Series or None
        The degrees of freedom of t, which HC2 and CR2 give each function; None for normal
        inference.
    note : str
        The cautions that concern these tests, or the empty string.
    """

    df = 1

    def __init__(
        self, functions: Functions, covariance: Array, degrees: Any, note: Callable[[], str]
    ) -> None:
        self.note = note
        self._functions, self._degrees, self.df_denom = functions, degrees, degrees
        if np.ndim(degrees):
            self.df_denom = (
                float(degrees[0]) if len(degrees) == 1 else pd.Series(degrees, functions.labels)
            )
        self._errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        frame = self._frame(0.05)
        self.estimate, self.se, self.statistic, self.pvalue = (
            float(frame.iloc[0, j]) if len(frame) == 1 else frame.iloc[:, j] for j in range(4)
        )

    def _frame(self, alpha: float) -> pd.DataFrame:
        functions = self._functions
        return tidy(
            functions.labels,
            functions.values,
            self._errors,
            alpha,
            self._degrees,
            functions.targets,
        )

    def conf_int(self, alpha: float = 0.05) -> pd.Series | pd.DataFrame:
        """The lower and upper limits: a Series for one function, a DataFrame for several."""
        limits = self._frame(alpha)[["lower", "upper"]]
        return limits.iloc[0] if len(limits) == 1 else limits

    def __repr__(self) -> str:
        header = coefficient_header("z" if self.df_denom is None else "t", 0.05)
        note = f"Null hypothesis: {self._functions.null}"
        rows = coefficient_rows(self._frame(0.05))
        with_degrees(header, rows, self._degrees)
        return Grid(header, [rows], notes=[note, self.note] if self.note else [note]).as_text()


class WaldTests(Labelled):
    """t tests, the delta method and Wald tests."""

    @computed
    def t_test(self, hypothesis: Any) -> Contrast:
        """Test restrictions one at a time.

        Parameters
        ----------
        hypothesis : str, list of str, dict or array
            As ``"educ = 0"`` or ``"a = b, c = 0"``; nonlinear functions are allowed. Also a dict
            of values, a matrix R, or a pair (R, r).
        """
        return self._contrast(read_functions(self._fit, hypothesis))

    def _contrast(self, functions: Functions) -> Contrast:
        covariance = self._fit.covariance_of(functions.gradients)
        lost = [label for label, v in zip(functions.labels, covariance.diagonal()) if np.isnan(v)]
        if lost:
            warn(f"No standard error is available for {listing(lost)}. {self._fit.why_degenerate}")
        note = self._note(WALD, about=(functions.labels, functions.gradients, False))
        return Contrast(functions, covariance, self._fit.degrees_of(functions.gradients), note)

    def delta(self, expression: str | Sequence[str]) -> Contrast:
        """A function of the parameters, as ``"-exper / (2 * expersq)"``, by the delta method."""
        return self.t_test(expression)

    @computed
    def wald_test(self, hypothesis: Any) -> HypothesisTest:
        """Test restrictions jointly, written as for ``t_test``.

        It is an F with ``small=True``, CR3 or EWC, and the HTZ test with HC2 or CR2.
        """
        functions = read_functions(self._fit, hypothesis)
        about = (functions.labels, functions.gradients, True)
        return self._noted(wald_test(self._fit, functions), WALD, about=about)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
    ) -> Any:
        """A Wald test of each term, such as all dummies of a factor.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one parameter.
        extra_constraints : list of (str, hypothesis), optional
            More rows, each a label and an argument of ``wald_test``.
        combine_terms : list of str, optional
            For each, one more test of all terms whose name contains it.

        Returns
        -------
        statsmodels WaldTestResults
            Its ``table`` has a row for each test. ``notes`` maps a row to its cautions.
        """
        from statsmodels.stats.contrast import WaldTestResults

        terms = np.array([term_of(name) for name in self._fit.names])
        unit, least = np.eye(len(terms)), 1 + flag(skip_single, "skip_single")
        rows = [(str(term), unit[terms == term]) for term in dict.fromkeys(terms)]
        rows = [(term, own) for term, own in rows if len(own) >= least]
        for part in several(combine_terms):
            if not any(inside := [str(part) in term for term in terms]):
                raise OptionError(f"No term contains {part!r}. {suggestion(part, terms)}")
            rows.append((part, unit[inside]))
        tests = [self._test_of_term(*own) for own in rows]
        rows += extra_constraints or ()
        tests += [self.wald_test(hypothesis) for _, hypothesis in rows[len(tests) :]]
        table = pd.DataFrame(
            [(own.statistic, own.pvalue, own.df, own.df_denom) for own in tests],
            [label for label, _ in rows],
            ["statistic", "pvalue", "df_constraint", "df_denom"],
        )
        normal = self._fit.degrees is None
        table = table.drop(columns="df_denom") if normal else table
        out = WaldTestResults(None, "chi2" if normal else "F", None, table)
        out.notes = {label: own.note for label, own in zip(table.index, tests) if own.note}
        return out

    def _test_of_term(self, term: str, rows: Array) -> HypothesisTest:
        try:
            return self.wald_test(rows)
        except OptionError:
            reason = f"The model's constraints tie the parameters of {term}. Test the free ones."
            return unavailable("Wald test", f"{term} = 0", len(rows), reason)
