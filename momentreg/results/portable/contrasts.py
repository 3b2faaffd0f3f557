"""t tests, Wald tests and the delta method: all that the estimates and their covariance can test.

They need no data, so a result that was loaded from a file has them too.

``read_functions`` turns a user's hypothesis into ``Functions``: the labels of some functions h of
the parameters, their values and gradients D at the estimate, and their targets under the null. By
the delta method, the covariance of h is ``D V D'``, where V is that of the estimates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.calls import Call, snapshot
from momentreg.checks import flag, listing, several, suggestion
from momentreg.errors import OptionError, warn
from momentreg.formula.arithmetic.hypotheses import Functions
from momentreg.formula.names import term_of
from momentreg.inference.cautions.evidence import Subject
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.hypotheses.wald import read_functions, wald_test
from momentreg.inference.outcomes import HypothesisTest, Note, Noted, unavailable
from momentreg.numerics.arrays import Array
from momentreg.report.coefficients import (
    coefficient_header,
    coefficient_lines,
    estimates_frame,
    insert_df_column,
)
from momentreg.report.grid import Grid
from momentreg.results.base import BaseResults, computed

# A printed Contrast shows 95% intervals.
_PRINTED_ALPHA = 0.05


class Contrast(Noted):
    """Estimates of functions of the parameters, with delta-method standard errors and t tests.

    ``t_test``, ``delta`` and ``long_run`` return it.

    Attributes
    ----------
    estimate, se, statistic, pvalue : float or pandas.Series
        The function's estimate, its standard error, and the t statistic and two-sided p-value of
        the null hypothesis. Each is a number for one function, and a Series for several.
    df : int
        The number of restrictions in each test, which is one.
    df_denom : float, pandas.Series or None
        The degrees of freedom of t, or None if the tests are normal. Under HC2 and CR2, each
        function has its own.
    note : str
        The cautions that concern these tests, or the empty string.
    """

    df = 1

    def __init__(
        self, functions: Functions, covariance: Array, degrees: Any, note: Callable[[], Note]
    ) -> None:
        # ``degrees`` is None, one number for all the functions, or an array with one for each.
        self.note = note
        self._functions = functions
        self._degrees = degrees
        self._errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        self.df_denom = degrees
        if np.ndim(degrees):
            self.df_denom = _number_if_single(pd.Series(degrees, functions.labels))
        table = self._table(_PRINTED_ALPHA)
        self.estimate = _number_if_single(table["estimate"])
        self.se = _number_if_single(table["std_error"])
        self.statistic = _number_if_single(table["statistic"])
        self.pvalue = _number_if_single(table["pvalue"])

    def _table(self, alpha: float) -> pd.DataFrame:
        """A row for each function, with the columns of ``Results.to_frame``."""
        functions = self._functions
        return estimates_frame(
            functions.labels,
            functions.values,
            self._errors,
            alpha,
            self._degrees,
            functions.targets,
        )

    def conf_int(self, alpha: float = 0.05) -> pd.Series | pd.DataFrame:
        """Return each function's confidence interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The limits ``lower`` and ``upper``: a Series for one function, and otherwise a row for
            each.
        """
        limits = self._table(alpha)[["lower", "upper"]]
        return limits.iloc[0] if len(limits) == 1 else limits

    def __repr__(self) -> str:
        header = coefficient_header("z" if self.df_denom is None else "t", _PRINTED_ALPHA)
        lines = coefficient_lines(self._table(_PRINTED_ALPHA))
        insert_df_column(header, lines, self._degrees)
        notes = [f"Null hypothesis: {self._functions.null}"]
        if self.note:
            notes.append(self.note)
        return Grid(header, [lines], notes=notes).as_text()


def _number_if_single(values: pd.Series) -> Any:
    """The value of a Series that has just one, and otherwise the Series."""
    return float(values.iloc[0]) if len(values) == 1 else values


def _subject_of(functions: Functions) -> Subject:
    """The tested functions, as the cautions take them."""
    return Subject(
        functions.labels, functions.gradients, functions.targets, formulas=functions.formulas
    )


class WaldTests(BaseResults):
    """The members for t tests, the delta method and Wald tests."""

    @computed
    def t_test(self, hypothesis: Any) -> Contrast:
        """Test restrictions on the parameters one at a time, each by a t test.

        Parameters
        ----------
        hypothesis : str, list of str, dict or array
            Text such as ``"educ = 0"`` or ``"a = b, c = 0"``, in which the functions may be
            nonlinear. It can also be a dict from parameters to values, a matrix R for the
            restrictions ``R params = 0``, or a pair (R, r) for ``R params = r``.

        Returns
        -------
        Contrast
            The estimate, standard error and test of each restricted function.
        """
        functions = read_functions(self._fit, hypothesis)
        return self._contrast(functions, self._call_of("t_test", hypothesis, functions))

    def _call_of(self, member: str, hypothesis: Any, functions: Functions) -> Call:
        """The user's call, for advice to repeat. A matrix is written as a dict, or as lists."""
        call = Call(member, (snapshot(hypothesis),))
        if call.is_writable:
            return call
        as_values = _subject_of(functions).null_values(self._fit.names)
        as_lists = (functions.gradients.tolist(), functions.targets.tolist())
        return Call(member, (as_values or as_lists,))

    def _contrast(self, functions: Functions, call: Call) -> Contrast:
        """The t tests of some functions, with a warning for any that has no standard error."""
        fit = self._fit
        covariance = fit.covariance_of(functions.gradients)
        is_missing = np.isnan(covariance.diagonal())
        if is_missing.any():
            labels = [functions.labels[j] for j in np.flatnonzero(is_missing)]
            warn(f"No standard error is available for {listing(labels)}. {fit.why_degenerate}")
        note = self._lazy_note(PValue.WALD, _subject_of(functions), call)
        return Contrast(functions, covariance, fit.degrees_of(functions.gradients), note)

    def delta(self, expression: str | Sequence[str]) -> Contrast:
        """Estimate a function of the parameters, with its standard error by the delta method.

        Parameters
        ----------
        expression : str or list of str
            One function or several, such as ``"-exper / (2 * expersq)"``.

        Returns
        -------
        Contrast
            Each function's estimate and standard error, with a test that it is zero.
        """
        return self.t_test(expression)

    @computed
    def wald_test(self, hypothesis: Any) -> HypothesisTest:
        """Test restrictions on the parameters jointly, by a Wald test.

        The statistic is chi-squared by default. It is an F with ``small=True``, CR3 or EWC. With
        HC2 or CR2 the test is the approximate Hotelling test known as HTZ, which is an F too.

        Parameters
        ----------
        hypothesis : str, list of str, dict or array
            Text such as ``"a = b, c = 0"``, in which the functions may be nonlinear. It can also
            be a dict from parameters to values, a matrix R for the restrictions ``R params = 0``,
            or a pair (R, r) for ``R params = r``.

        Returns
        -------
        HypothesisTest
        """
        functions = read_functions(self._fit, hypothesis)
        subject = replace(_subject_of(functions), jointly=True)
        call = self._call_of("wald_test", hypothesis, functions)
        return self._with_cautions(wald_test(self._fit, functions), PValue.WALD, subject, call)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
    ) -> Any:
        """Test for each term that its coefficients are zero, such as all dummies of a factor.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms that have only one parameter.
        extra_constraints : list of (str, hypothesis), optional
            Further tests. Each is a label, and a hypothesis that ``wald_test`` takes.
        combine_terms : list of str, optional
            Each text adds one joint test of all the terms whose name contains it.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each Wald test. Its ``notes`` map the label of a row to
            that test's cautions, and print below the table.
        """
        from momentreg.results.portable.term_tests import TermTests

        restrictions = _restrictions_by_term(self._fit.names, skip_single, combine_terms)
        labels = [label for label, _ in restrictions]
        tests = [self._test_of_term(label, matrix) for label, matrix in restrictions]
        for label, hypothesis in extra_constraints or ():
            labels.append(label)
            tests.append(self.wald_test(hypothesis))

        table = pd.DataFrame(
            [(test.statistic, test.pvalue, test.df, test.df_denom) for test in tests],
            labels,
            ["statistic", "pvalue", "df_constraint", "df_denom"],
        )
        distribution = "F"
        if self._fit.degrees is None:
            distribution = "chi2"
            table = table.drop(columns="df_denom")
        outcome = TermTests(statistic=None, distribution=distribution, dist_args=None, table=table)
        outcome.notes = {label: test.note for label, test in zip(table.index, tests) if test.note}
        return outcome

    def _test_of_term(self, term: str, matrix: Array) -> HypothesisTest:
        """The Wald test of ``matrix @ params = 0``; unavailable if constraints rule it out."""
        try:
            return self.wald_test(matrix)
        except OptionError:
            reason = (
                f"The model's constraints restrict the parameters of {term}, so they cannot all be "
                "tested. Name the free ones in wald_test()."
            )
            return unavailable("Wald test", f"{term} = 0", len(matrix), reason)


def _restrictions_by_term(
    names: list[str], skip_single: Any, combine_terms: Any
) -> list[tuple[str, Array]]:
    """For each test of ``wald_test_terms``, its label and the matrix that picks its parameters."""
    term_of_each = np.array([term_of(name) for name in names])
    identity = np.eye(len(names))
    fewest_parameters = 2 if flag(skip_single, "skip_single") else 1
    restrictions = []
    for term in dict.fromkeys(term_of_each):
        matrix = identity[term_of_each == term]
        if len(matrix) >= fewest_parameters:
            restrictions.append((str(term), matrix))
    for text in several(combine_terms):
        contains_text = [str(text) in term for term in term_of_each]
        if not any(contains_text):
            raise OptionError(f"No term contains {text!r}. {suggestion(text, term_of_each)}")
        restrictions.append((text, identity[contains_text]))
    return restrictions
