"""``load``, and the result that it reads back from a file.

A saved file holds the ``Record`` of a fit: its estimates, their covariance, and the labels, tests
and notes of its summary. It holds no data. So a loaded result has the tables and the t and Wald
tests of ``Results``, from the same base classes, and explains why it lacks each other member.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.calls import Call
from momentreg.errors import (
    ConvergenceError,
    NotApplicableError,
    UnavailableError,
    missing_attribute,
)
from momentreg.inference.cautions.evidence import Subject
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.outcomes import NO_NOTE, HypothesisTest, Note
from momentreg.report.files.atomic import file_path
from momentreg.report.files.saved import read_record
from momentreg.report.record import Record
from momentreg.results.foreign_names import pointer_for
from momentreg.results.portable.coefficients import Coefficients
from momentreg.results.portable.contrasts import WaldTests
from momentreg.results.portable.saved_fit import NEEDS_DATA, SavedFit
from momentreg.results.results import Results


def _was_saved(field: str) -> Callable[[LoadedResults], bool]:
    """The condition that the record has a value in this field."""
    return lambda result: getattr(result._record, field) is not None


def _saved_property(field: str, doc: str) -> property:
    """A property that reads a field of the record, and refuses if the fit had no value for it."""

    @applies_if(_was_saved(field))
    def read(self: LoadedResults) -> Any:
        value = getattr(self._record, field)
        if value is None:
            # This is an AttributeError, so Python goes on to __getattr__, which words the refusal.
            raise UnavailableError(field)
        return list(value) if isinstance(value, tuple) else value

    return property(read, doc=doc)


def _why_not_saved(field: str, record: Record) -> str:
    """The refusal of a member whose field in the record is empty.

    The file does not say why a field is empty. The original result may even have had a value, as a
    system has an R-squared for each equation. So the message says only what the file shows.
    """
    missing = f"The saved file holds no {field}."
    if field not in ("rsquared", "rsquared_adj", "rsquared_within"):
        return missing
    if record.rsquared is None:
        return (
            f"{missing} An R-squared is saved only for a model with one equation, and some kinds "
            f"of model have none. Fit the model again: its {field} gives the value, or says why "
            "there is none."
        )
    if field == "rsquared_within" and not record.absorbed:
        return f"{missing} The model has no absorbed fixed effects. Use rsquared."
    return missing


class LoadedResults(Coefficients, WaldTests):
    """A result that ``load`` has read from a file.

    It has the estimates, the summary, and t and Wald tests, and ``compare`` accepts it. A member of
    ``Results`` that needs the data raises ``NotApplicableError``, which says so.
    """

    method = _saved_property("method", "The estimator's name, as it was given to ``fit``.")
    cov_type = _saved_property("cov_type", "The name of the covariance type.")
    nobs = _saved_property("nobs", "The number of rows of data that were used.")
    df_resid = _saved_property("df_resid", "The residual degrees of freedom.")
    converged = _saved_property("converged", "Whether the search for the estimate converged.")
    cautions = _saved_property("cautions", "The reasons why the fit's p-values may be wrong.")
    rsquared = _saved_property("rsquared", "The R-squared of a model with one equation.")
    rsquared_adj = _saved_property("rsquared_adj", "The R-squared adjusted for degrees of freedom.")
    rsquared_within = _saved_property("rsquared_within", "The R-squared net of absorbed effects.")

    def __init__(self, record: Record) -> None:
        self._record = record
        self._fit = SavedFit(record)
        # statsmodels' tables take a result's labels from these attributes of its model.
        self.model = SimpleNamespace(endog_names=record.response, exog_names=list(record.names))

    @applies_if(_was_saved("overidentification"))
    def j_test(self, *options: Any, **named: Any) -> HypothesisTest:
        """Return the test of the overidentifying restrictions that the saved summary shows.

        It takes none of the options of ``Results.j_test``, since they need the data.
        """
        if options or named:
            raise NotApplicableError(f"j_test with options {NEEDS_DATA}")
        if self._record.overidentification is None:
            raise NotApplicableError("The saved file holds no test of overidentification.")
        return self._with_cautions(self._record.overidentification, PValue.J)

    def _computing(self, member: str) -> AbstractContextManager[Any]:
        """Refuse a fit that did not converge. No error here needs the ``member``'s name."""
        if not self._record.converged:
            raise ConvergenceError("The saved fit did not converge, so it has no tests.")
        return np.errstate(all="ignore")

    def _lazy_note(
        self,
        pvalue: PValue,
        subject: Subject | None = None,
        test: Call | None = None,
        opening: Note = NO_NOTE,
    ) -> Callable[[], Note]:
        """A note with the fit's saved cautions, since those of one test would need the data."""
        cautions = [f"Caution, on the fit: {caution}" for caution in self._record.cautions]
        note = Note(" ".join([str(opening), *cautions]).strip())
        return lambda: note

    def __getattr__(self, name: str) -> Any:
        """Explain why a member of ``Results`` is missing. Python calls this if a look-up fails."""
        if name.startswith("_") or not hasattr(Results, name):
            raise missing_attribute(self, name, _advice_on_foreign_name(name))
        if hasattr(type(self), name):
            raise UnavailableError(_why_not_saved(name, self._record))
        raise UnavailableError(f"{name} {NEEDS_DATA}")


def _advice_on_foreign_name(name: str) -> str:
    """What to type in place of another package's name for a member; empty if it is unknown."""
    pointer = pointer_for(name)
    if pointer is None:
        return ""
    if pointer.needs_data:
        return f"{pointer.advice()} That {NEEDS_DATA}"
    return pointer.advice()


def load(path: str | os.PathLike[str]) -> LoadedResults:
    """Read a file that ``Results.save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file to read. Reading it runs no code.

    Returns
    -------
    LoadedResults
        A result with the estimates, the summary, and t and Wald tests. ``compare`` accepts it.
    """
    return LoadedResults(read_record(file_path(path)))
