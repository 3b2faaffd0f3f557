"""The recipe of a formula model on a Dask frame, whose rows never come together in memory.

Only the choice of rows differs from data in memory. It gives a sample whose columns are ``Tall``,
and the equations are built on those by the usual code. Nothing is read until a fit or a name needs
it. What would need all rows at once, such as a lag or a spline's knots, is refused beforehand.

The formula is parsed against the frame's *schema*: its columns without any rows, which Dask keeps
as ``_meta``. The *census* is the first pass over the data. It counts the rows and finds the levels.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pandas.api.types import is_numeric_dtype

from momentreg.data.evaluation.functions import constant
from momentreg.data.partitioned.pieces import Selection
from momentreg.data.partitioned.table import select_partitioned
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import NeedsAllRowsError, OptionError, quietly
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.rowwise import part_reading_other_rows
from momentreg.formula.syntax import SHIFTS, STATEFUL
from momentreg.formula.terms import Term
from momentreg.models.formula_arguments import FormulaArguments
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.recipe import Recipe
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.dask_passes import Passes

_ADVICE_ON_LAGS = (
    "Compute the lags as columns first, with groupby().shift(), and leave out entity= and time=."
)
# The calls that certainly read other rows. Any other call is refused only as a precaution.
_CALLS_ACROSS_ROWS = {f"{name}()" for name in (*SHIFTS, *STATEFUL, "expect", "mean", "sd")}


@dataclass(frozen=True, kw_only=True)
class PartitionedRecipe(FormulaRecipe):
    """A formula model on a Dask frame. The inherited ``table`` is only the schema.

    Attributes
    ----------
    data : Dask DataFrame
        The data.
    clusters : mapping
        The terms that the fit clusters on, by name. The census must find their levels.
    passes : dict
        For each set of columns that has been read, what runs the passes over its partitions. Copies
        of the recipe share it.
    """

    data: Any
    clusters: Mapping[str, Term] = field(default_factory=dict)
    passes: dict[tuple[str, ...], Passes] = field(default_factory=dict)

    def outline(self) -> None:
        """None, so that making a ``Model`` reads no data."""
        return None

    def for_method(self, instruments: str, df: Any) -> Recipe:
        """The variant that a method needs. UJIVE and the conditional methods are refused."""
        if instruments == "coded":
            raise NeedsAllRowsError("'ujive'", "Use 'liml', which also allows many instruments.")
        if instruments == "none":
            raise NeedsAllRowsError("A kernel method", "Name instruments, and use 'gmm' or 'el'.")
        return super().for_method(instruments, df)

    def for_clusters(self, terms: Mapping[str, Term]) -> Recipe:
        """The recipe whose census also finds the levels of these cluster terms."""
        return replace(self, clusters=terms) if terms else self

    def select(self, gaps: Mapping[str, Array]) -> Sample:
        """Take the census. It drops the rows that lack a cluster itself, so ``gaps`` is unused."""
        columns = self.used_columns()
        frame = self.data[list(columns)]
        if columns not in self.passes:
            self.passes[columns] = Passes(frame.to_delayed())
        return select_partitioned(
            frame,
            self.passes[columns],
            self.data._meta,
            Selection(tuple(self.expressions()), self.weights, self.where, self.clusters),
            self._expressions_in_columns(),
            self.absorbed,
            self.missing,
            crossed=self._columns_are_expressions(),
        )

    def all_expressions(self) -> list[Expression]:
        """Everything that is evaluated on the partitions: the model, ``where`` and the clusters."""
        expressions = self.expressions()
        if self.where is not None:
            expressions.append(self.where)
        return expressions + [each for term in self.clusters.values() for each in term]

    def used_columns(self) -> tuple[str, ...]:
        """The names of the frame's columns that a fit reads. An unknown name is refused."""
        # A table records the columns that are asked of it.
        schema = Table(self.data._meta)
        with quietly():
            for expression in self.all_expressions():
                for _alias, reference in expression.references:
                    if isinstance(reference, Variable):
                        schema.values(reference)
        if self.weights is not None:
            schema.frame.series(self.weights, "weights")
        # A model that reads no column still needs one, to count the rows.
        return tuple(schema.frame.read) or tuple(self.data.columns[:1])

    def _expressions_in_columns(self) -> list[Expression]:
        """The distinct expressions that columns are made from. Absorbed factors make none."""
        without_effects = {name: replace(spec, absorb=()) for name, spec in self.linear.items()}
        recipe = replace(self, equations=self.equations | without_effects)
        return list(dict.fromkeys(recipe.expressions()))

    def _columns_are_expressions(self) -> bool:
        """Whether all equations are linear, without interactions, absorbed effects or offsets.

        The census can then find the columns' cross-products too, which saves a pass.
        """
        if len(self.linear) < len(self.equations):
            return False
        for spec in self.linear.values():
            terms = (*spec.regressors, *(spec.instruments or ()))
            if spec.absorb or spec.offsets or any(len(term) > 1 for term in terms):
                return False
        return True

    def _payoffs(self, table: Table) -> dict[str, Array]:
        """No payoffs are kept on a Dask frame."""
        return {}


def schema_of(arguments: FormulaArguments) -> Table:
    """The schema of the Dask frame, after refusing the arguments that do not suit partitions."""
    if arguments.entity is not None:
        raise NeedsAllRowsError("entity=", _ADVICE_ON_LAGS)
    if arguments.time is not None:
        raise NeedsAllRowsError("time=", _ADVICE_ON_LAGS)
    if arguments.given is not None:
        raise NeedsAllRowsError(
            "given=", "List those variables, or functions of them, in instruments= instead."
        )
    if isinstance(arguments.where, Mapping):
        raise NeedsAllRowsError(
            "where={...}", "Fit each equation as a model of its own, with a string in where=."
        )
    if not isinstance(arguments.weights, str | None):
        raise OptionError(
            "With a Dask frame, weights= must be a column's name. Add the weights to the frame "
            "with .assign()."
        )
    table = Table(arguments.data._meta)
    table.partitioned = True
    return table


def partitioned_recipe(parsed: FormulaRecipe, data: Any) -> PartitionedRecipe:
    """A recipe that was parsed against the schema, on the Dask frame itself.

    It refuses an unknown column, and anything whose value in one row depends on other rows.
    """
    settings = {each.name: getattr(parsed, each.name) for each in fields(parsed)}
    # The user could give the frame new columns in place, before it is read.
    recipe = PartitionedRecipe(**settings, data=data.copy())
    if any(spec.smooths for spec in recipe.linear.values()):
        raise NeedsAllRowsError("s()", _advice_on("bs()"))
    recipe.used_columns()
    _require_row_by_row(recipe.all_expressions(), Table(data._meta))
    return recipe


def _require_row_by_row(expressions: list[Expression], schema: Table) -> None:
    """Refuse an expression that may read other rows, since each partition is evaluated alone."""
    frame = schema.frame
    names = {name for expression in expressions for name in expression.names()}
    # A name such as pi is a constant, unless the data have a column of that name.
    columns = {name for name in names if constant(name) is None or frame.has(name)}
    non_numeric = {name for name in columns if not is_numeric_dtype(frame.series(name).dtype)}
    for expression in expressions:
        culprit = part_reading_other_rows(expression, columns, non_numeric)
        if not culprit:
            continue
        # The error goes on to say that this subject needs all rows.
        subject = expression.label
        if culprit not in _CALLS_ACROSS_ROWS:
            subject += f" uses {culprit}, which may read other rows. Such a term"
        raise NeedsAllRowsError(subject, _advice_on(culprit))


def _advice_on(culprit: str) -> str:
    """What to write in place of a piece of a formula, such as "lag()", that reads other rows."""
    function = culprit[: -len("()")]
    if function in SHIFTS:
        return _ADVICE_ON_LAGS
    if function in ("bs", "cc", "cr", "cs"):
        return "Give the knots yourself, as in bs(x, knots=[1, 2], lower_bound=0, upper_bound=3)."
    if culprit == "poly()":
        return "Use raw powers, as in poly(x, 2, raw=True)."
    return "Compute it as a column first, with .assign() or .map_partitions()."
