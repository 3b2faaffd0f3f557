"""Columns made independent and orthogonal, for use as instruments or as a basis."""

from __future__ import annotations

from dataclasses import replace

from momentreg.data.design import Column, keeping_order
from momentreg.data.sample import Sample
from momentreg.models.columns.streamed import StreamedStack
from momentreg.models.columns.whitening import DenseStack, Stack, warn_dropped
from momentreg.models.equations.context import Context, Instruments
from momentreg.moments.columns import Columns
from momentreg.numerics.linalg import triangular_inverse


def independent(
    columns: list[Column], role: str | None, prefix: str, context: Context, weighted: bool = True
) -> tuple[list[Column], Instruments]:
    """The columns that are not redundant, and their orthogonal version. No role, no warning."""
    context.sample.require_more_rows_than(len(columns), f"{role or 'basis column'}s")
    places = keeping_order(columns)
    columns = [columns[j] for j in places]
    intercept = 0 if columns[0].name == "Intercept" else None
    centred, sample = len(columns) * (intercept is not None), context.sample
    sample = sample if weighted else replace(sample, weight=None)
    root_weight, data = sample.root_weight, _stack(columns, centred, intercept, sample)
    data.factorise(len(columns))
    kept, transform, _ = data.orthogonal(range(len(columns)))
    if role is not None:
        dropped = [
            prefix + column.name
            for j, column in enumerate(columns)
            if j not in kept and not column.spare
        ]
        context.notes += warn_dropped(dropped, role, f"collinear with the other {role}s")
    links = context.links(columns, transform)
    stored = Columns(data.transformed(transform), links, root_weight, orthogonal=True)
    basis = triangular_inverse((data.centring @ transform)[kept]).T
    return [columns[j] for j in kept], Instruments(
        stored, [columns[j].name for j in kept], [places[j] for j in kept], basis
    )


def _stack(columns: list[Column], centred: int, intercept: int | None, sample: Sample) -> Stack:
    if sample.table.partitioned:
        return StreamedStack(columns, centred, intercept, (), sample.weight, {})
    data = DenseStack(columns, centred, intercept)
    if sample.root_weight is not None:
        data.values *= sample.root_weight[:, None]
    return data
