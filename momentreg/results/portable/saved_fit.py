"""A stand-in for a ``Fit``, made from the record in a saved file.

The code for t and Wald tests takes any ``BaseFit``: estimates with their covariance. ``SavedFit``
is one that has no data, so a loaded result runs the same tests as a fresh one. It differs in two
ways. It knows the covariance only in the user's parameters, so those serve as its theta
too. And where each function of the parameters has its own degrees of freedom, as under HC2 and CR2,
it knows only those of the parameters themselves.

In this module, ``functions`` and ``gradients`` are arrays with one row for each linear function of
the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.fitting.base_fit import BaseFit
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import Law
from momentreg.report.record import Record

#: The end of every refusal by a loaded result. It follows the name of what was asked for.
NEEDS_DATA = "needs the data, which a saved result does not hold. Fit the model again for it."

# A variance counts as rounding noise if it is tiny beside those of the parameters that enter it.
# Here that threshold is raised by this multiplier, since cancellation costs more digits in the
# user's parameters than in the solvers' coordinates.
_ROUNDING_MARGIN = 100


@dataclass(frozen=True, kw_only=True)
class _SavedSandwich(Sandwich):
    """A saved covariance matrix, with the rules for the degrees of freedom of its tests.

    Attributes
    ----------
    record : Record
        The contents of the file.
    has_no_error : Array
        A mask of the parameters whose variance was saved as NaN. The matrix has zeros there.
    """

    record: Record
    has_no_error: Array

    def degenerate(self, functions: Array) -> Array:
        """A mask of the functions whose variance is rounding noise, or is unknown."""
        return super().degenerate(functions) | functions[:, self.has_no_error].any(axis=1)

    def degrees(self, functions: Array) -> Any:
        """The degrees of freedom of the functions' t tests: None, one number, or one for each."""
        degrees: Any = self.record.df_denom
        if not np.ndim(degrees):
            return degrees
        if (np.count_nonzero(functions, axis=1) > 1).any():
            raise self._degrees_unknown("a function of several parameters")
        parameter_of_each = np.abs(functions).argmax(axis=1)
        return degrees[parameter_of_each]

    def law(self, functions: Array) -> Law:
        """The reference distribution of the joint Wald test of these functions."""
        degrees = self.degrees(functions)
        if np.ndim(degrees):
            if len(degrees) > 1:
                raise self._degrees_unknown("a joint test")
            degrees = float(degrees[0])
        # record.wald has the saved rules of Wald tests: their law, and the most restrictions.
        if self.record.wald.hotelling and degrees is not None:
            return Law.hotelling(degrees, len(functions))
        return Law(degrees)

    def _degrees_unknown(self, what: str) -> NotApplicableError:
        return NotApplicableError(
            f"Under {self.record.cov_type}, {what} has its own degrees of freedom, so it "
            f"{NEEDS_DATA}"
        )


class SavedFit(BaseFit):
    """The estimates and the covariance in a saved ``record``, in the form that tests take."""

    sandwich: _SavedSandwich

    def __init__(self, record: Record) -> None:
        self.record = record
        matrix = np.nan_to_num(record.covariance)
        self.sandwich = _SavedSandwich(
            matrix=matrix,
            gross_variances=_ROUNDING_MARGIN * matrix.diagonal(),
            record=record,
            has_no_error=np.isnan(record.covariance.diagonal()),
        )

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return list(self.record.names)

    @property
    def params(self) -> Array:
        """The estimates."""
        return self.record.params

    @property
    def basis(self) -> Array:
        """The map from theta to the user's parameters, which are the same here."""
        return np.eye(len(self.params))

    @property
    def theta_covariance(self) -> Array:
        """The saved covariance, with zeros for NaN. It has any small-sample correction already."""
        return self.sandwich.matrix

    def fixed(self, gradients: Array) -> Array:
        """A mask of the functions that involve only parameters which constraints have fixed.

        The file does not hold the constraints, but such a parameter has a variance of exactly zero.
        """
        is_free = self.record.covariance.diagonal() != 0
        return np.count_nonzero(gradients[:, is_free], axis=1) == 0

    def denominator(self) -> None:
        """None, since the sandwich supplies any degrees of freedom."""
        return None

    def why_untestable(self, restrictions: int) -> str:
        """Why so many restrictions cannot be tested jointly, or the empty string if they can."""
        rules = self.record.wald
        if restrictions <= rules.rank:
            return ""
        return (
            f"With {rules.units}, the covariance of these {restrictions} restrictions is singular."
        )

    @property
    def why_degenerate(self) -> str:
        """The sentence that says why a function of the parameters has no standard error."""
        return (
            "In the saved covariance, the variance is missing, is zero because of constraints, or "
            "is lost to rounding."
        )
