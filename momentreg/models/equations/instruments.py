"""Make a list of columns independent and orthogonal, for use as instruments or as a basis.

Orthogonal columns span the same space as the user's, and their cross-products lose no digits. A
linear equation treats its regressors and instruments together, in ``linear``. Everything else
comes here.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from momentreg.data.columns import Column, keeping_order
from momentreg.data.sample import Sample
from momentreg.models.columns.stacks import DenseStack, Stack, warn_dropped
from momentreg.models.columns.streamed import StreamedStack
from momentreg.models.equations.context import BuildContext, Instruments
from momentreg.moments.columns import Columns
from momentreg.numerics.linalg import triangular_inverse


class IndependentColumns(NamedTuple):
    """The columns that are not redundant: ``kept`` as they were given, and made ``orthogonal``."""

    kept: list[Column]
    orthogonal: Instruments


def independent_basis(
    columns: list[Column],
    role: str | None,
    prefix: str,
    context: BuildContext,
    *,
    weighted: bool = True,
) -> IndependentColumns:
    """Drop each column that the earlier ones span, and make the rest orthogonal.

    Parameters
    ----------
    columns : list of Column
        The named columns, on the rows of ``context``.
    role : str or None
        What the warning about a dropped column calls it, such as "instrument". None drops columns
        silently, which suits those that the user did not write.
    prefix : str
        What goes before a column's name in that warning, to say which equation it is in.
    context : BuildContext
        The model being built. It has the sample, and collects the notes for the summary.
    weighted : bool
        Whether the rows are first multiplied by the root of the sampling weights.
    """
    sample = context.sample if weighted else replace(context.sample, weight=None)
    sample.require_more_rows_than(len(columns), f"{role or 'basis column'}s")
    # Of collinear columns the last is dropped, and a reference level should be that one.
    places = keeping_order(columns)
    columns = [columns[j] for j in places]
    stack = _stack(columns, sample)
    stack.factorise(len(columns))
    kept, transform, _ = stack.orthogonal(range(len(columns)))
    if role is not None:
        # A spare dummy, that of a base level, is there to be dropped.
        dropped = [
            prefix + column.name
            for j, column in enumerate(columns)
            if j not in kept and not column.spare
        ]
        context.notes += warn_dropped(dropped, role, f"collinear with the other {role}s")

    links = context.links(columns, transform)
    orthogonal = Instruments(
        Columns(stack.transformed(transform), links, sample.root_weight, orthogonal=True),
        names=[columns[j].name for j in kept],
        places=[places[j] for j in kept],
        basis=triangular_inverse((stack.centring @ transform)[kept]).T,
    )
    return IndependentColumns([columns[j] for j in kept], orthogonal)


def _stack(columns: list[Column], sample: Sample) -> Stack:
    """The columns side by side, times the root of the weights; centred if an intercept leads."""
    intercept = 0 if columns[0].name == "Intercept" else None
    n_centred = 0 if intercept is None else len(columns)
    if sample.table.partitioned:
        return StreamedStack(
            columns, n_centred, intercept, absorbed=(), weight=sample.weight, census_images={}
        )
    stack = DenseStack(columns, n_centred, intercept)
    if sample.root_weight is not None:
        stack.values *= sample.root_weight[:, None]
    return stack
