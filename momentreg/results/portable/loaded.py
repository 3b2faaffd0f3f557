"""A result read back from its file."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from momentreg.errors import ConvergenceError, NotApplicableError, UnavailableError
from momentreg.fitting.base_fit import BaseFit
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import Law
from momentreg.report.files.atomic import file_path
from momentreg.report.files.saved import read_record
from momentreg.report.record import Record
from momentreg.results.portable.coefficients import Coefficients
from momentreg.results.portable.contrasts import WaldTests
from momentreg.results.results import Results

# The file has the covariance of the user's parameters, where cancellation costs more digits.
_MARGIN = 100
_NEEDS_DATA = "needs the data, which a saved result does not hold. Fit the model again for it."


@dataclass(frozen=True, kw_only=True)
class _Stored(Sandwich):
    """``lost`` marks the parameters that have no standard error."""

    record: Record
    lost: Array

    def degenerate(self, functions: Array) -> Array:
        return super().degenerate(functions) | functions[:, self.lost].any(axis=1)

    def degrees(self, functions: Array) -> Any:
        df: Any = self.record.df_denom
        if not np.ndim(df):
            return df
        if (np.count_nonzero(functions, axis=1) > 1).any():
            raise self._own_degrees("a function of several parameters")
        return df[np.abs(functions).argmax(axis=1)]

    def law(self, functions: Array) -> Law:
        df = self.degrees(functions)
        if np.ndim(df) and len(df) > 1:
            raise self._own_degrees("a joint test")
        df = float(df[0]) if np.ndim(df) else df
        hotelling = self.record.wald.hotelling and df is not None
        return Law.hotelling(df, len(functions)) if hotelling else Law(df)

    def _own_degrees(self, what: str) -> NotApplicableError:
        return NotApplicableError(
            f"Under {self.record.cov_type}, {what} has its own degrees of freedom, so it "
            f"{_NEEDS_DATA}"
        )


class _StoredFit(BaseFit):
    sandwich: _Stored

    def __init__(self, record: Record) -> None:
        self.record, matrix = record, np.nan_to_num(record.covariance)
        lost = np.isnan(record.covariance.diagonal())
        self.sandwich = _Stored(matrix, _MARGIN * matrix.diagonal(), record=record, lost=lost)

    @property
    def names(self) -> list[str]:
        return list(self.record.names)

    @property
    def params(self) -> Array:
        return self.record.params

    @property
    def basis(self) -> Array:
        return np.eye(len(self.params))

    @property
    def inner_covariance(self) -> Array:
        return self.sandwich.matrix

    def fixed(self, gradients: Array) -> Array:
        return np.count_nonzero(gradients[:, self.record.covariance.diagonal() != 0], axis=1) == 0

    def denominator(self) -> None:
        return None

    def why_untestable(self, restrictions: int) -> str:
        rules = self.record.wald
        if restrictions <= rules.rank:
            return ""
        return (
            f"With {rules.units}, the covariance of these {restrictions} restrictions is singular."
        )

    @property
    def why_degenerate(self) -> str:
        return "In the saved covariance it is missing, fixed by constraints, or lost to rounding."


def _stored(name: str, doc: str) -> property:
    def read(self: LoadedResults) -> Any:
        if (value := getattr(self._record, name)) is None:
            raise UnavailableError(name)
        return list(value) if isinstance(value, tuple) else value

    return property(read, doc=doc)


class LoadedResults(Coefficients, WaldTests):
    """What ``load`` returns. Members of ``Results`` that need the data say so."""

    method = _stored("method", "The estimator's name, as given to ``fit``.")
    cov_type = _stored("cov_type", "The covariance type.")
    nobs = _stored("nobs", "The number of data rows used.")
    df_resid = _stored("df_resid", "Rows less parameters and absorbed levels.")
    converged = _stored("converged", "Whether the fit converged.")
    cautions = _stored("cautions", "Why the fit's p-values may be wrong.")
    rsquared = _stored("rsquared", "The R-squared of one equation.")
    rsquared_adj = _stored("rsquared_adj", "The same, adjusted for degrees of freedom.")
    rsquared_within = _stored("rsquared_within", "The same, within absorbed effects.")

    def __init__(self, record: Record) -> None:
        self._record, self._fit = record, _StoredFit(record)
        self.model = SimpleNamespace(endog_names=record.response, exog_names=list(record.names))

    def j_test(self, *options: Any, **named: Any) -> HypothesisTest:
        """The summary's test of the overidentifying restrictions. It takes no options."""
        if options or named:
            raise NotApplicableError(f"j_test with options {_NEEDS_DATA}")
        if self._record.overidentification is None:
            raise NotApplicableError("The saved fit had no test of overidentification.")
        return self._noted(self._record.overidentification)

    def _computing(self, member: str) -> AbstractContextManager[Any]:
        if not self._record.converged:
            raise ConvergenceError("The saved fit did not converge, so it has no tests.")
        return np.errstate(all="ignore")

    def _note(self, *tests: str, about: tuple[Any, ...] = (), own: str = "") -> Callable[[], str]:
        cautions = (f"Caution, on the fit: {sentence}" for sentence in self._record.cautions)
        return " ".join([own, *cautions]).strip

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Results, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if hasattr(type(self), name):
            raise UnavailableError(f"The saved fit has no {name}.")
        raise UnavailableError(f"{name} {_NEEDS_DATA}")


def load(path: str | os.PathLike[str]) -> LoadedResults:
    """Read a file that ``Results.save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file. Reading it runs no code.

    Returns
    -------
    LoadedResults
        Has the estimates, the summary, t and Wald tests, and a place in ``compare``.
    """
    return LoadedResults(read_record(file_path(path)))
