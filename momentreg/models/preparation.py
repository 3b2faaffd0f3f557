"""Check general moments once and give them well-conditioned coordinates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.checks import listing, number, position
from momentreg.errors import IdentificationError, OptionError
from momentreg.models.columns.whitening import warn_dropped
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.protocol import Moments
from momentreg.moments.scales import effects, natural_units
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Recombined, Reparametrised
from momentreg.numerics.arrays import Array, group_sums, reciprocal, rows_at_hand, scaled
from momentreg.numerics.linalg import (
    accurate_root,
    independent_columns,
    triangle,
    triangular_inverse,
)

# Columns this close to collinear are rotated, so that their cross-products keep enough digits.
_AWKWARD = 1e-3
# Orthogonalised dummies hold such a share of their largest entry where they should hold zero.
_ROUNDED_ZERO = 1e-11


def starting_values(params: Any) -> dict[str, float]:
    """Check ``params``."""
    if params is None:
        return {}
    if not hasattr(params, "items"):
        raise OptionError("params must map each name to a starting value, as in {'a': 1, 'b': 0}.")
    return {
        str(name): number(value, f"The starting value of {name}") for name, value in params.items()
    }


def coordinates(
    basis: Array, names: list[str], bounds: Any, start: Mapping[str, float]
) -> Coordinates:
    """Check ``bounds`` against the parameters and the starting values that the user gave."""
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if bounds is not None and not isinstance(bounds, Mapping):
        raise OptionError("bounds must map names to (low, high), as in {'a': (0, None)}.")
    for name, pair in (bounds or {}).items():
        j = position(name, names, "parameter in bounds")
        try:
            lower[j], upper[j] = (
                d if v is None else v for v, d in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise OptionError(
                f"The bounds of {name} must be a pair (low, high), not {pair!r}."
            ) from None
        if not lower[j] < upper[j]:
            raise OptionError(
                f"The lower bound of {name} must be below its upper bound; got {pair!r}."
            )
        if not lower[j] <= start.get(name, lower[j]) <= upper[j]:
            raise OptionError(
                f"The starting value {start[name]:g} of {name} is outside its bounds {pair!r}."
            )
    return Coordinates(basis, lower, upper)


def boxed(source: Source) -> Source:
    """Change coordinates so that the bounds are a box."""
    old = source.coordinates
    if np.isinf(old.lower).all() and np.isinf(old.upper).all():
        return source
    chart = old.chart({})
    assert chart.box is not None
    moved = _rotated(source, chart.matrix, chart.box.clip(chart.back @ source.start))
    return replace(moved, box=chart.box)


def _rotated(source: Source, matrix: Array, start: Array) -> Source:
    if np.array_equal(matrix, np.eye(len(matrix))):
        return replace(source, start=start)
    return replace(
        source,
        moments=Reparametrised(source.moments, np.zeros(len(matrix)), matrix),
        coordinates=replace(source.coordinates, basis=source.coordinates.basis @ matrix),
        start=start,
    )


@dataclass(frozen=True)
class _Rank:
    """The independent columns of a tall matrix, found after dividing its columns by ``size``.

    ``small`` has the inner products of the scaled columns. Its ``kept`` columns are
    ``image @ upper``, for an orthonormal ``image`` and a triangular ``upper``.
    """

    small: Array
    size: Array
    kept: list[int]
    image: Array
    upper: Array

    @classmethod
    def of(cls, factors: list[Array], size: Array) -> _Rank:
        small = np.vstack(factors)
        return cls(small, size, *independent_columns(small, 1e-10 * np.linalg.norm(small, axis=0)))

    @property
    def margin(self) -> float:
        """The least share of a kept column's length that the earlier columns leave."""
        length = np.linalg.norm(self.small, axis=0)[self.kept]
        return float((self.upper.diagonal() / length).min(initial=1.0))

    @property
    def full(self) -> bool:
        return len(self.kept) == len(self.size)


def _typical_size(column: Array) -> float:
    """The median size of the entries that are neither zero nor the rounding of zero."""
    sizes = np.abs(column)
    real = sizes[sizes > _ROUNDED_ZERO * sizes.max()]
    return float(np.median(real)) if len(real) else 1.0


def _rank(blocks: list[Array]) -> _Rank:
    """Find the independent columns of these blocks of rows, taken together.

    Scaling rows or columns cannot change the rank, but it can hide a column in rounding: a few
    huge rows make all columns look alike. So columns that look collinear as they are get a second
    look, with each row scaled to unit length, and the clearer of the two answers stands.
    """
    known = np.vstack([rows_at_hand(rows) for rows in blocks])
    size = np.array([_typical_size(column) for column in known.T])
    plain = _Rank.of([triangle(rows / size) for rows in blocks], size)
    if plain.full and plain.margin > _AWKWARD:
        return plain
    units = (rows / size for rows in blocks)
    factors = [triangle(scaled(rows, reciprocal(np.abs(rows).max(axis=1)))) for rows in units]
    return max(_Rank.of(factors, size), plain, key=lambda rank: (len(rank.kept), rank.margin))


def nearby(source: Source, variant: int = 0) -> Array:
    """An arbitrary second point, to tell what holds everywhere from an accident of the start.

    Each ``variant`` lies in another direction from the start.
    """
    moments, start = source.moments, source.start
    if variant:
        direction = np.random.default_rng(variant).uniform(0.1, 1.0, len(start))
    else:
        direction = 0.6 + 0.3 * np.sin(1.0 + np.arange(len(start)))
    step = natural_units(moments, start) * direction / len(start)
    step = np.minimum(step, 1e3 * np.maximum(np.abs(start), 1e6))
    for factor in 0.5 * (-0.3) ** np.arange(12):
        point = start + factor * step
        user = source.coordinates.offset + source.coordinates.basis @ point
        above = user > source.coordinates.upper
        point = np.where(
            above if len(above) == len(point) else above.any(), start - factor * step, point
        )
        point = source.coordinates.from_user(source.coordinates.to_user(point))
        if (
            np.isfinite(moments.sums(point, moments.filled(1.0))[1]).all()
            and np.isfinite(moments.at(point).rows()).all()
        ):
            return point
    return start


def drop_redundant(
    source: Source, names: list[str], notes: list[str], other: Array, entities: Array | None = None
) -> tuple[Source, list[int]]:
    """Remove moments that the others imply at every parameter value. Returns the kept positions.

    One and the same combination of the moments must vanish everywhere. A combination that changes
    with the parameters, as among the pricing errors of many assets, can survive a few points. So
    points are added until one more reveals no further moment.
    """
    moments = source.moments

    def rows_at(point: Array) -> Array:
        rows = moments.at(point).rows()
        return rows if entities is None else group_sums(rows, entities, entities.max() + 1)

    blocks = [rows_at(source.start), rows_at(other)]
    if len(blocks[0]) <= moments.q:
        return source, list(range(moments.q))
    rank = _rank(blocks)
    while not rank.full:
        blocks.append(rows_at(nearby(source, variant=len(blocks))))
        wider = _rank(blocks)
        if len(wider.kept) <= len(rank.kept):
            break
        rank = wider
    kept, size, upper = rank.kept, rank.size, rank.upper
    dropped = [name for j, name in enumerate(names) if j not in kept]
    notes += warn_dropped(dropped, "moment", "collinear with the other moments")
    rotate = moments.product_form() is None and rank.margin < _AWKWARD
    if not dropped and not rotate:
        return source, kept
    forward = np.eye(moments.q)[:, kept] / size[kept]
    back = (rank.image.T @ rank.small * size).T
    if rotate:
        forward = forward @ triangular_inverse(upper)
    else:
        back = back @ triangular_inverse(upper).T
    root = source.first_root
    return replace(
        source,
        moments=Recombined(moments, forward),
        moment_basis=source.moment_basis[kept] @ back,
        within=None,
        first_root=None if root is None else root[[j for j in kept if j < len(root)]] @ back,
    ), kept


def check_identified(source: Source, names: list[str], other: Array) -> None:
    """Refuse a model whose Jacobian lacks full rank at both points."""
    moments = source.moments
    if source.conditioning is None and moments.q < moments.k:
        raise IdentificationError(
            f"The model is under-identified: {moments.k} parameters ({listing(names)}) but "
            f"{moments.q} moment(s). Add instruments or equations."
        )
    for point in (other, source.start):
        local = moments.at(point)
        size = reciprocal(np.abs(local.rows()).mean(axis=0))
        if source.conditioning is None:
            tall = (
                local.jacobian(reciprocal(1 + np.abs(local.rows() * size).max(axis=1)))
                * size[:, None]
            )
        else:
            tall = np.vstack([local.pull(unit) for unit in np.diag(size)])
            tall = scaled(tall, reciprocal(np.abs(tall).max(axis=1)))
        if not np.isfinite(tall).all() or not size.all():
            return
        length = np.linalg.norm(tall, axis=0)
        length[length == 0] = 1.0
        _, values, vectors = np.linalg.svd(np.linalg.qr(tall / length, mode="r"))
        rank = int((values > 1e-10).sum())
        if rank == moments.k:
            return
    basis = source.coordinates.basis / length
    share = np.abs(basis @ vectors[rank:].T).max(axis=1) * reciprocal(np.linalg.norm(basis, axis=1))
    raise IdentificationError(
        f"The parameters {listing(n for n, s in zip(names, share) if s > 1e-4)} are not "
        "identified: "
        f"the Jacobian of the moments has rank {rank} for {moments.k} parameters, at the starting "
        "values and near them. Remove a parameter, add a moment, or start elsewhere."
    )


def loses_digits(moments: Moments, theta: Array) -> bool:
    """Whether the moments are nearly collinear at this point, though not exactly so."""
    rows = moments.at(theta).rows()
    if not np.isfinite(rows).all() or accurate_root(rows.T @ rows) is not None:
        return False
    small = triangle(rows)
    return len(independent_columns(small, np.zeros(moments.q))[0]) == moments.q


def well_conditioned(source: Source, other: Array) -> Source:
    """Rotate the parameters if their effects are nearly collinear, as a year and its square."""
    moments = source.moments
    if moments.k == 1:
        return source
    rows = effects(moments, other)
    if not np.isfinite(rows).all():
        return source
    rank = _rank([rows])
    if not rank.full or rank.margin > _AWKWARD:
        return source
    matrix = triangular_inverse(rank.upper) / rank.size[:, None]
    return _rotated(source, matrix, rank.upper @ (rank.size * source.start))
