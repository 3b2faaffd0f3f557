"""What every kind of model must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from momentreg.checks import choice
from momentreg.data.table import Table
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.terms import Term
from momentreg.formula.tokens import Scope
from momentreg.models.built import Built
from momentreg.numerics.arrays import Array


class Recipe(ABC):
    """A checked specification and its data, from which the model can be built on any rows.

    One with ``rounds`` left is fitted, ``refined`` and fitted again. One that ``reconsiders`` is
    shown each estimate, and may then ask for another fit.
    """

    table: Table
    rounds = 0
    reconsiders = False

    @property
    def default_method(self) -> str:
        return "gmm"

    @abstractmethod
    def build(self, gaps: Mapping[str, Array]) -> Built:
        """``gaps`` marks, by name, more rows to drop: those that lack a cluster, for instance."""

    def method_defaults(self, covariance_chosen: bool) -> dict[str, Any]:
        """Values for the options that a method has and the user left out."""
        return {}

    def check_method(self, method: str, on_units: bool, center: bool) -> None:
        """Refuse a method that these moments cannot serve."""
        return None

    def refined(self, params: Array, errors: Array) -> Recipe:
        return self

    def reconsidered(
        self, built: Built, params: Array, covariance: Array, converged: bool
    ) -> Recipe | None:
        """A recipe that suits this estimate better, or None if this one will do."""
        return None

    def warnings_at(
        self, built: Built, params: Array, errors: Callable[[], Array]
    ) -> tuple[str, ...]:
        """Warnings that only the estimate can show."""
        return ()

    def outline(self) -> Recipe | None:
        """A recipe that checks the model and names its parameters; this one, if it is cheap.

        None leaves the data unread until they are needed.
        """
        return self

    def for_clusters(self, terms: Mapping[str, Term]) -> Recipe:
        """The recipe that also groups these terms, if the clusters cannot be coded afterwards."""
        return self

    def for_method(self, instruments: str, df: Any) -> Recipe:
        """The recipe of the moments that a method needs; this one, if it already gives them.

        ``instruments`` is the method's attribute of that name.
        """
        if instruments == "regressors":
            raise NotApplicableError(
                "'sur' is for linear equations without instruments or given=. Use '3sls' or 'gmm'."
            )
        if instruments == "coded":
            raise NotApplicableError(
                "'ujive' is for one linear equation with named instruments, and without s(), "
                "expect() or bounds. Write s() as bs(); otherwise use 'cue' or 'el'."
            )
        if df is not None:
            raise OptionError(
                "df sizes the spline instruments of an unconditional method on a model with given=."
            )
        return self


def scope_of(table: Table, context: Any) -> Scope:
    """Check ``context``."""
    if context is not None and not isinstance(context, Mapping):
        raise OptionError("context must map names to functions or constants, as in {'f': f}.")
    return Scope(table.frame.has, context or {})


def missing_policy(missing: Any) -> str:
    """Check the argument ``missing``, which says what happens to rows that lack a value."""
    return choice(missing, ("drop", "raise"), "value of missing")
