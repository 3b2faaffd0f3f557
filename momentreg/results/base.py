"""The base classes of ``Results`` and of ``LoadedResults``.

``Results`` has too many members for one file, so it inherits them from a class for each topic. Such
a class extends ``BaseResults`` if the estimates and their covariance are all that it needs, and
``ResultsWithData`` if it needs the data. These bases hold the fit, refuse to compute on a fit that
did not converge, and write the cautions in the note of a test.

Which cautions a test gets depends on its type of p-value, such as that of a Wald test or of the
pairs bootstrap, and on its *subject*: the functions of the parameters that it is about. The rules
behind the cautions read diagnostics that are costly to compute. So a note is passed around as a
function, which is called only when the user first reads the note.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import pandas as pd

from momentreg.applicability import applies
from momentreg.calls import Call
from momentreg.errors import Inspectable, NeedsAllRowsError, NotApplicableError
from momentreg.estimators.estimate import require_converged
from momentreg.fitting.base_fit import BaseFit
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import guarded
from momentreg.fitting.review.singularity import explaining_singular_moments
from momentreg.inference.cautions import assembly
from momentreg.inference.cautions.evidence import Subject
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import WEAK_IV, PValue
from momentreg.inference.cautions.records import Caution
from momentreg.inference.outcomes import NO_NOTE, ConfidenceSet, HypothesisTest, Note, note_of
from momentreg.numerics.arrays import Array
from momentreg.report.of_fit.notes import available_cautions
from momentreg.report.of_fit.recording import record_of
from momentreg.report.record import Record
from momentreg.results.origin import Origin

Method = TypeVar("Method", bound=Callable[..., Any])
Outcome = TypeVar("Outcome", HypothesisTest, ConfidenceSet)

# These tests need the instruments as columns. UJIVE keeps them as codes, so after it they are run
# on 2SLS of the same rows, and must get the cautions of that fit.
_NEED_INSTRUMENT_COLUMNS = (*WEAK_IV, PValue.J, PValue.ENDOGENEITY, PValue.WILD)


def computed(member: Method) -> Method:
    """Decorate a member that does numerical work, so that it runs inside ``_computing``."""

    @functools.wraps(member)
    def wrapper(self: BaseResults, *args: Any, **kwargs: Any) -> Any:
        with self._computing(member.__name__):
            return member(self, *args, **kwargs)

    return cast(Method, wrapper)


def fit_of(results: ResultsWithData) -> Fit:
    """The ``Fit`` that a result wraps, for code outside the result's own classes."""
    return results._fit


@functools.lru_cache(maxsize=32)
def _cached_index(names: tuple[str, ...]) -> pd.Index:
    """An index of these names. It is cached, as making one takes a tenth of a small fit's time."""
    return pd.Index(names)


class BaseResults(Inspectable, ABC):
    """What a result has with or without its data.

    Attributes
    ----------
    _fit : BaseFit
        The estimates and their covariance, as arrays.
    _record : Record
        The plain values from which summaries, tables and the saved file are made.
    """

    _fit: BaseFit
    _record: Record

    def __dir__(self) -> list[str]:
        """The names of the members, without those that this fit refuses whatever their arguments.

        An editor then offers only what applies. A member says when it does with ``applies_if``.
        One that is left out still exists, and explains why it refuses.
        """
        return [name for name in super().__dir__() if self._is_listed(name)]

    def _is_listed(self, name: str) -> bool:
        try:
            return applies(self, name)
        except Exception:
            # Editors and debuggers call dir() unasked, so it must not fail. Listing is harmless.
            return True

    @abstractmethod
    def _computing(self, member: str) -> AbstractContextManager[Any]:
        """The context in which the member of this name does its numerical work.

        It raises ConvergenceError if the fit did not converge.
        """

    @abstractmethod
    def _lazy_note(
        self,
        pvalue: PValue,
        subject: Subject | None = None,
        test: Call | None = None,
        opening: Note = NO_NOTE,
    ) -> Callable[[], Note]:
        """A function that gives a note: ``opening``, with the cautions on this p-value added.

        Without a ``subject``, they concern the coefficients that a summary watches. ``test`` is the
        call that the user made, which advice repeats after another fit.
        """

    def _with_cautions(
        self,
        outcome: Outcome,
        pvalue: PValue,
        subject: Subject | None = None,
        test: Call | None = None,
    ) -> Outcome:
        """A copy of a test or a confidence set, with the cautions added to its note."""
        if isinstance(outcome, HypothesisTest) and math.isnan(outcome.pvalue):
            return outcome  # Its note says why there is no p-value to doubt.
        return replace(outcome, note=self._lazy_note(pvalue, subject, test, note_of(outcome)))

    def _by_parameter(self, values: Array, name: str) -> pd.Series:
        """A Series of one value for each parameter. The user may change it without harm."""
        index = _cached_index(tuple(self._fit.names)).copy()
        return pd.Series(values, index, name=name, copy=True)


class ResultsWithData(BaseResults):
    """What a result has if it comes straight from ``Model.fit``, and so still holds its data.

    Attributes
    ----------
    _origin : Origin
        The model and the options of the fit, with which a member can fit again.
    _reporter : Reporter
        Answers the questions about this fit that depend on the kind of model.
    """

    _fit: Fit

    def __init__(self, origin: Origin, fit: Fit) -> None:
        self.model = origin.model
        self._origin = origin
        self._fit = fit
        self._reporter = origin.presentation.reporter(fit)

    def __getstate__(self) -> dict[str, Any]:
        """What a pickle holds. It leaves out the columns of the data that the model never reads."""
        if self._fit.built.sample.table.partitioned:
            raise NotApplicableError("A fit on a Dask frame cannot be pickled. Use save().")
        origin = self._origin.without_other_columns()
        return vars(self) | {"model": origin.model, "_origin": origin}

    @cached_property
    def _record(self) -> Record:  # type: ignore[override]
        """The record is made on first use, since that runs the summary's diagnostics."""
        return record_of(self._reporter, self._summary_cautions)

    @cached_property
    def _summary_cautions(self) -> list[Caution]:
        """The cautions on the p-values that a summary shows."""
        figures = self._reporter.figures
        return available_cautions(
            self._fit, partial(assembly.of_summary, figures, self._origin.typed)
        )

    @contextmanager
    def _computing(self, member: str) -> Iterator[None]:
        """Refuse a fit that did not converge, and put the user's terms into errors on the way."""
        fit = self._fit
        require_converged(fit.estimate, "fit")
        try:
            # These two turn a singular matrix into an error that names its cause.
            with (
                guarded(fit.built),
                explaining_singular_moments(fit.built, fit.problem, fit.estimate.theta),
            ):
                yield
        except NeedsAllRowsError as error:
            # The low-level code that refused a Dask frame did not know what the user asked for.
            raise error.naming(member) from None

    def _lazy_note(
        self,
        pvalue: PValue,
        subject: Subject | None = None,
        test: Call | None = None,
        opening: Note = NO_NOTE,
    ) -> Callable[[], Note]:
        """A function that adds to ``opening`` the cautions that the diagnostics call for."""
        fit = self._fit

        def find_cautions() -> list[Caution]:
            figures = self._reporter.figures
            typed = self._origin.typed
            if pvalue in _NEED_INSTRUMENT_COLUMNS and fit.with_dummies is not fit:
                figures = Figures(fit.with_dummies)
            return assembly.of_test(figures, typed, pvalue, subject, test)

        def make_note() -> Note:
            cautions = available_cautions(fit, find_cautions)
            return Note(opening.remark, (*opening.cautions, *cautions))

        return make_note
