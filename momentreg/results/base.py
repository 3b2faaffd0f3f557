"""The base classes of ``Results`` and of ``LoadedResults``.

``Results`` has too many members for one file, so it inherits them from a class for each topic. Such
a class extends ``BaseResults`` if the estimates and their covariance are all that it needs, and
``ResultsWithData`` if it needs the data. These bases hold the fit, refuse to compute on a fit that
did not converge, and write the cautions in the note of a test.

Which cautions a test gets depends on its *type of p-value*, such as that of a Wald test or of the
pairs bootstrap. The types are the constants of ``inference.cautions.pvalues``. The rules behind the
cautions read ``Figures``, a set of diagnostics of the fit that are costly to compute. So a note is
passed around as a function, which is called only when the user first reads the note.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from momentreg.applicability import applies
from momentreg.errors import Inspectable, NeedsAllRowsError, NotApplicableError
from momentreg.estimators.estimate import require_converged
from momentreg.fitting.base_fit import BaseFit
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import guarded
from momentreg.fitting.review.singularity import explaining_singular_moments
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import ENDOGENEITY, WEAK_IV, WILD, J
from momentreg.inference.cautions.sentences import of_test
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.numerics.arrays import Array
from momentreg.report.of_fit.notes import if_available
from momentreg.report.of_fit.recording import record_of
from momentreg.report.record import Record
from momentreg.results.origin import Origin

Method = TypeVar("Method", bound=Callable[..., Any])
Outcome = TypeVar("Outcome", HypothesisTest, ConfidenceSet)

# These tests need the instruments as columns. UJIVE keeps them as codes, so after it they are run
# on 2SLS of the same rows, and must get the cautions of that fit.
_NEED_INSTRUMENT_COLUMNS = (WEAK_IV, J, ENDOGENEITY, WILD)


class Tested(NamedTuple):
    """The functions of the parameters that a test is about. Its cautions then concern these alone.

    Attributes
    ----------
    labels : list of str
        A name for each function.
    gradients : Array
        Their derivatives in the user's parameters, of shape (functions, parameters).
    jointly : bool
        Whether they are tested together, or one at a time.
    """

    labels: list[str]
    gradients: Array
    jointly: bool = False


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
        self, *pvalue_types: str, tested: Tested | None = None, opening: str = ""
    ) -> Callable[[], str]:
        """A function that writes a note: ``opening``, then the cautions on these p-values."""

    def _with_cautions(
        self, outcome: Outcome, *pvalue_types: str, tested: Tested | None = None
    ) -> Outcome:
        """A copy of a test or a confidence set, with the cautions added to its note."""
        note = self._lazy_note(*pvalue_types, tested=tested, opening=outcome.note)
        return replace(outcome, note=note)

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
        return record_of(self._reporter)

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
        self, *pvalue_types: str, tested: Tested | None = None, opening: str = ""
    ) -> Callable[[], str]:
        """A function that writes ``opening``, then the cautions that the diagnostics call for."""

        def cautions_of(fit: Fit) -> list[str]:
            if pvalue_types[0] in _NEED_INSTRUMENT_COLUMNS and fit.with_dummies is not fit:
                figures = Figures(fit.with_dummies)
            else:
                figures = self._reporter.figures
            if tested is not None:
                figures = figures.about(tested.labels, tested.gradients, tested.jointly)
            return of_test(figures, *pvalue_types)

        def write_note() -> str:
            # if_available() gives None if the diagnostics cannot be computed for this fit.
            cautions = if_available(self._fit, cautions_of) or []
            return " ".join([opening, *(f"Caution: {caution}" for caution in cautions)]).strip()

        return write_note

    def _tested_parameters(self, positions: Iterable[int]) -> Tested:
        """Describe a test of the parameters at these positions, for its cautions."""
        names = self._fit.names
        chosen = list(positions)
        return Tested([names[j] for j in chosen], np.eye(len(names))[chosen])
