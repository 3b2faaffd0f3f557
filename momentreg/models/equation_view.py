"""``EquationView``: one equation of a built model, in the user's own terms.

Estimators work on rescaled and orthogonalised arrays, which mean nothing to a user. Residuals,
fitted values, predictions and the R-squared need the equation as it was written, with its named
parameters. A view supplies that, and a built model has one for each equation.

A new kind of model subclasses it, sets ``label`` and ``n_params``, and writes ``needs``,
``predict`` and ``residuals``. A view that wraps another takes its attributes with ``copy_from``.

In every method, ``params`` maps the name of each parameter to its value. A ``Table`` is a data
frame with a choice of rows, and every array has one value for each chosen row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

from momentreg.data.table import Table
from momentreg.formula.expressions import Expression
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.columns.partialling import Partialling
from momentreg.numerics.arrays import Array

_COPIED_ATTRIBUTES = (
    "label",
    "n_params",
    "parameters",
    "predicts",
    "centred",
    "is_one_index",
    "constant",
    "absorbed",
    "states_roles",
    "endogenous",
    "instruments",
    "row_spaces",
)


class EquationView(ABC):
    """One equation's residuals and predictions, and what a summary needs to know about it.

    Attributes
    ----------
    label : str
        The left side as the user wrote it. It may be empty.
    n_params : int
        The number of parameters in the equation, for its degrees of freedom. Every view sets it.
    parameters : tuple of str
        Their names. A view may leave this empty, unless its model can have constraints: the names
        then show which of those fall on this equation.
    predicts : bool
        Whether the equation has a left side, and so has fitted values. If it has none, ``needs``
        and ``predict`` raise a refusal that says so, and only ``residuals`` works.
    centred : bool
        Whether the R-squared measures the response about its mean, and not about zero.
    is_one_index : bool
        Whether the parameters are all coefficients of one linear index, x'b.
    constant : tuple of str
        The parameters that play the part of an intercept: the intercept itself, or those of a term
        whose columns sum to a constant.
    absorbed : tuple of str
        The names of the factors whose effects are absorbed.
    states_roles : bool
        Whether the formula says which regressors are endogenous, so that an empty ``endogenous``
        means that none is.
    endogenous : tuple of str
        The names of the endogenous regressors.
    instruments : tuple of str
        The names of the instruments. A linear equation lists only the excluded ones.
    row_spaces : tuple of RowSpace
        One for each linear index of the equation. If the fit dropped a redundant column, these
        find the new rows whose prediction the sample does not determine.
    """

    label: str
    n_params: int
    parameters: tuple[str, ...] = ()
    predicts = True
    centred = True
    is_one_index = True
    constant: tuple[str, ...] = ()
    absorbed: tuple[str, ...] = ()
    states_roles = False
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    row_spaces: tuple[RowSpace, ...] = ()

    @abstractmethod
    def needs(self) -> list[Expression]:
        """The expressions that a prediction reads. A new row that lacks one of them gets NaN."""

    @abstractmethod
    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The predicted left side on the sample or on new data, whose rows must be complete."""

    @abstractmethod
    def residuals(self, params: Mapping[str, float]) -> Array:
        """The residuals on the sample, not multiplied by any weight."""

    def predictor(self, params: Mapping[str, float]) -> Callable[[Table], Array]:
        """A function that predicts on a table of new data.

        Override this if a prediction needs something from the sample, such as the absorbed
        effects. Compute that here, once: the function may run on every partition of a Dask frame.
        """
        return partial(self.predict, params=params)

    def response(self) -> Array | None:
        """The left side on the sample, or None if this view does not keep it."""
        return None

    def partialled_columns(self) -> int:
        """The degrees of freedom that this equation's absorbed effects and smooth terms take."""
        return 0

    def within_squares(self) -> float | None:
        """The weighted sum of squares of the response net of absorbed effects, if there are any.

        It is the denominator of the within R-squared.
        """
        return None

    def absorbed_part(self, params: Mapping[str, float]) -> tuple[Partialling, Array] | None:
        """What is needed to recover the absorbed effects, or None if there are none.

        That is the ``Partialling``, which knows the factors and can fit their effects to any
        column, and the column to fit them to. In a linear equation it is ``y - x'b``.
        """
        return None

    def copy_from(self, inner: EquationView) -> None:
        """Take over all the attributes above from another view, which this one wraps."""
        for name in _COPIED_ATTRIBUTES:
            setattr(self, name, getattr(inner, name))
