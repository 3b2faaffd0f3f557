"""A formula on a Dask frame. Nothing is read until a fit or a name needs it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pandas.api.types import is_numeric_dtype

from momentreg.data.partitioned.pieces import Selection
from momentreg.data.partitioned.table import select_partitioned
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.data.transforms import constant
from momentreg.errors import NeedsAllRowsError, OptionError, quietly
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.rowwise import other_rows
from momentreg.formula.syntax import SHIFTS, STATEFUL
from momentreg.formula.terms import Term
from momentreg.models.formula_arguments import FormulaArguments
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.recipe import Recipe
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.dask_passes import Passes

_LAGS = (
    "Compute the lags as columns first, with groupby().shift(), and leave out entity= and time=."
)


@dataclass(frozen=True, kw_only=True)
class PartitionedRecipe(FormulaRecipe):
    """``table`` has the frame's columns and no rows. ``passes`` is by the columns read."""

    data: Any
    clusters: Mapping[str, Term] = field(default_factory=dict)
    passes: dict[tuple[str, ...], Passes] = field(default_factory=dict)

    def outline(self) -> None:
        return None

    def for_method(self, instruments: str, df: Any) -> Recipe:
        if instruments == "coded":
            raise NeedsAllRowsError("'ujive'", "Use 'liml', which also allows many instruments.")
        if instruments == "none":
            raise NeedsAllRowsError("A kernel method", "Name instruments, and use 'gmm' or 'el'.")
        return super().for_method(instruments, df)

    def for_clusters(self, terms: Mapping[str, Term]) -> Recipe:
        return replace(self, clusters=terms) if terms else self

    def _payoffs(self, table: Table) -> dict[str, Array]:
        return {}

    @property
    def _plain(self) -> bool:
        """Whether the equations are linear in single variables, with nothing taken out."""
        specs = self.linear.values()
        terms = [term for own in specs for term in (*own.regressors, *(own.instruments or ()))]
        single = all(len(term) < 2 for term in terms) and len(specs) == len(self.equations)
        return single and not any(own.absorb or own.offsets for own in specs)

    def read(self) -> list[Expression]:
        grouping = [factor for term in self.clusters.values() for factor in term]
        return [*self.expressions(), *filter(None, [self.where]), *grouping]

    def columns(self) -> tuple[str, ...]:
        """Those in use. An unknown one is refused here."""
        schema = Table(self.data._meta)
        with quietly():
            for reference in (own for item in self.read() for _, own in item.references):
                if isinstance(reference, Variable):
                    schema.values(reference)
        if self.weights is not None:
            schema.frame.series(self.weights, "weights")
        return tuple(schema.frame.read) or tuple(self.data.columns[:1])

    def select(self, gaps: Mapping[str, Array]) -> Sample:
        columns = self.columns()
        frame = self.data[list(columns)]
        if columns not in self.passes:
            self.passes[columns] = Passes(frame.to_delayed())
        bare = {name: replace(spec, absorb=()) for name, spec in self.linear.items()}
        coded = list(dict.fromkeys(replace(self, equations=self.equations | bare).expressions()))
        selection = Selection(tuple(self.expressions()), self.weights, self.where, self.clusters)
        return select_partitioned(
            frame,
            self.passes[columns],
            self.data._meta,
            selection,
            coded,
            self.absorbed,
            self.missing,
            self._plain,
        )


def schema_of(arguments: FormulaArguments) -> Table:
    """The frame without rows, once the arguments of ``Model`` are known to suit partitions."""
    if arguments.entity is not None:
        raise NeedsAllRowsError("entity=", _LAGS)
    if arguments.time is not None:
        raise NeedsAllRowsError("time=", _LAGS)
    if arguments.given is not None:
        raise NeedsAllRowsError("given=", "Name functions of those variables as instruments.")
    if isinstance(arguments.where, Mapping):
        raise NeedsAllRowsError("where={...}", "Fit each equation with a where= of its own.")
    if not isinstance(arguments.weights, str | None):
        raise OptionError("With a Dask frame, weights is a column's name. Use .assign() to add it.")
    table = Table(arguments.data._meta)
    table.partitioned = True
    return table


def partitioned(recipe: FormulaRecipe, data: Any) -> PartitionedRecipe:
    """The same recipe on a Dask frame; or a refusal of what reads other rows."""
    own = {item.name: getattr(recipe, item.name) for item in fields(recipe)}
    # A frame can be given new columns in place.
    out = PartitionedRecipe(**own, data=data.copy())
    if any(spec.smooths for spec in out.linear.values()):
        raise NeedsAllRowsError("s()", _instead("bs()"))
    schema = Table(data._meta).frame
    out.columns()
    names = {name for item in out.read() for name in item.names()}
    columns = {name for name in names if constant(name) is None or schema.has(name)}
    labels = {name for name in columns if not is_numeric_dtype(schema.series(name).dtype)}
    for item in out.read():
        if part := other_rows(item, columns, labels):
            known = part.endswith("()") and part[:-2] in (
                *SHIFTS,
                *STATEFUL,
                "expect",
                "mean",
                "sd",
            )
            what = item.label if known else f"{item.label} has {part}, so it is taken as one that"
            raise NeedsAllRowsError(what, _instead(part))
    return out


def _instead(part: str) -> str:
    if part[:-2] in SHIFTS:
        return _LAGS
    if part[:-2] in ("bs", "cc", "cr", "cs"):
        return "Write bs(x, knots=[1, 2], lower_bound=0, upper_bound=3)."
    if part == "poly()":
        return "Write poly(x, 2, raw=True)."
    return "Compute it as a column first, with .assign() or .map_partitions()."
