"""What every group of members shares: the fit, its record, and the guard on computing."""

from __future__ import annotations

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from momentreg.errors import Inspectable, NeedsAllRowsError, NotApplicableError
from momentreg.estimators.estimate import converged
from momentreg.fitting.base_fit import BaseFit
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import explained
from momentreg.fitting.review.singularity import diagnosed
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import ENDOGENEITY, WEAK_IV, WILD, J
from momentreg.inference.cautions.sentences import of_test
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest, Noted
from momentreg.numerics.arrays import Array
from momentreg.report.comparison import Entry
from momentreg.report.of_fit.notes import optional
from momentreg.report.of_fit.recording import record_of
from momentreg.report.record import Record
from momentreg.results.origin import Origin

F = TypeVar("F", bound=Callable[..., Any])
Outcome = TypeVar("Outcome", HypothesisTest, ConfidenceSet)


def computed(member: F) -> F:
    """Mark a member that does numerical work, which needs a fit that converged."""

    @functools.wraps(member)
    def wrapper(self: Labelled, *args: Any, **kwargs: Any) -> Any:
        with self._computing(member.__name__):
            return member(self, *args, **kwargs)

    return cast(F, wrapper)


@functools.lru_cache(maxsize=32)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Making an index of text takes a tenth of a small fit."""
    return pd.Index(names)


def fit_of(results: Members) -> Fit:
    """The arrays behind a result, for the package's other tables."""
    return results._fit


class Labelled(Inspectable, ABC):
    """Some of the members that a result has even without its data."""

    _fit: BaseFit
    _record: Record

    @abstractmethod
    def _computing(self, member: str) -> AbstractContextManager[Any]:
        """The setting for numerical work; a refusal if the fit did not converge."""

    @abstractmethod
    def _note(self, *tests: str, about: tuple[Any, ...] = (), own: str = "") -> Callable[[], str]:
        """Gives ``own``, and the cautions that concern these kinds of p-value.

        ``about`` holds the arguments of ``Figures.about``, if the test is of some functions.
        """

    def _noted(self, outcome: Outcome, *tests: str, about: tuple[Any, ...] = ()) -> Outcome:
        return replace(outcome, note=self._note(*tests, about=about, own=outcome.note))

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, _labels(tuple(self._fit.names)).copy(), name=name, copy=True)


class Derived(Noted, ABC):
    """An outcome that can stand in ``compare``. The record of its fit is made only then."""

    _of_fit: Callable[[], Record]

    @abstractmethod
    def _entry(self) -> Entry: ...

    def _cautions(self) -> tuple[str, ...]:
        return tuple(filter(None, (own.strip() for own in self.note.split("Caution: "))))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_of_fit": functools.partial(copy.copy, self._of_fit())}


class Members(Labelled):
    """The base of each group of members of ``Results``. It holds the fit and where it came from."""

    _fit: Fit

    def __init__(self, origin: Origin, fit: Fit) -> None:
        self.model = origin.model
        self._origin = origin
        self._fit = fit
        self._reporter = origin.presentation.reporter(fit)

    @contextmanager
    def _computing(self, member: str) -> Iterator[None]:
        converged(self._fit.estimate, "fit")
        try:
            fit = self._fit
            with explained(fit.built), diagnosed(fit.built, fit.problem, fit.estimate.theta):
                yield
        except NeedsAllRowsError as error:
            raise error.naming(member) from None

    def __getstate__(self) -> dict[str, Any]:
        if self._fit.built.sample.table.partitioned:
            raise NotApplicableError("A fit on a Dask frame cannot be pickled. Use save().")
        origin = self._origin.without_other_columns()
        return vars(self) | {"model": origin.model, "_origin": origin}

    @cached_property
    def _record(self) -> Record:  # type: ignore[override]
        return record_of(self._reporter)

    def _note(self, *tests: str, about: tuple[Any, ...] = (), own: str = "") -> Callable[[], str]:
        def sentences(fit: Fit) -> list[str]:
            # After UJIVE, the tests of the instruments are those of 2SLS.
            lent = tests[0] in (WEAK_IV, J, ENDOGENEITY, WILD) and fit.with_dummies is not fit
            figures = Figures(fit.with_dummies) if lent else self._reporter.figures
            return of_test(figures.about(*about) if about else figures, *tests)

        def text() -> str:
            found = optional(self._fit, sentences) if tests else None
            return " ".join([own, *(f"Caution: {sentence}" for sentence in found or ())]).strip()

        return text

    def _about(self, positions: Iterable[int]) -> tuple[list[str], Array, bool]:
        names, chosen = self._fit.names, list(positions)
        return [names[j] for j in chosen], np.eye(len(names))[chosen], False
