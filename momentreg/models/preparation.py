"""The steps that make a model's raw moments fit for the estimators.

A ``Source`` holds the moments, a starting point, and the maps back to the user's terms::

    params = coordinates.offset + coordinates.basis @ theta
    the user's moments = moment_basis @ g_i

Estimators assume that no moment is redundant, that theta is identified and well scaled, and that
any bounds limit single entries of theta. A recipe with nonlinear moments sees to that like this::

    start = starting_values(params)                      # in its constructor
    coordinates = bounded_coordinates(np.eye(k), names, bounds, start)
    source = Source(moments, coordinates, np.eye(q), theta)
    with np.errstate(all="ignore"):                      # a trial point may overflow
        second_point = point_near_start(source)
        source, kept = drop_redundant_moments(source, moment_names, notes, second_point)
        check_identified(source, names, second_point)
        source = well_conditioned(source, second_point)
    source = boxed(source)

Here k counts the parameters and q the moments. Each step updates the maps, so results stay in the
user's terms. The last two change the meaning of theta, after which ``second_point`` is void.

The second point is needed because a starting value is often special. In ``a * exp(b * x)``, b has
no effect at a = 0, though the model is identified.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import listing, number, plural, position
from momentreg.errors import IdentificationError, OptionError
from momentreg.models.columns.rank import NEARLY_COLLINEAR, Rank, rank_of
from momentreg.models.columns.stacks import warn_dropped
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.protocol import Moments
from momentreg.moments.scales import blended_slopes, natural_units
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Recombined, Reparametrised
from momentreg.numerics.arrays import Array, group_sums, reciprocal, scale_rows
from momentreg.numerics.linalg import (
    accurate_root,
    gram_root,
    independent_columns,
    triangular_inverse,
)

# The shares of a step that are tried in turn for a second point: ever shorter, on alternate sides.
_STEP_SHARES = 0.5 * (-0.3) ** np.arange(12)
# No entry of that step exceeds this multiple of the entry's start, or of _LEAST_START if larger.
_LONGEST_STEP = 1e3
_LEAST_START = 1e6
# A singular value of the Jacobian, with its columns scaled to length one, is zero below this.
_ZERO_SINGULAR_VALUE = 1e-10
# An error names each parameter of which more than this share lies along an unidentified direction.
_INVOLVED_SHARE = 1e-4


def starting_values(params: Any) -> dict[str, float]:
    """Check the user's argument ``params``, and return each starting value by name."""
    if params is None:
        return {}
    if not hasattr(params, "items"):
        raise OptionError("params must map each name to a starting value, as in {'a': 1, 'b': 0}.")
    return {
        str(name): number(value, f"The starting value of {name}") for name, value in params.items()
    }


def bounded_coordinates(
    basis: Array, names: list[str], bounds: Any, start: Mapping[str, float]
) -> Coordinates:
    """The map ``params = basis @ theta`` together with the user's ``bounds``, which are checked.

    ``names`` lists all parameters. ``start`` has the starting values that the user gave, each of
    which must lie within its bounds. If there may be bounds, pass the source to ``boxed`` last.
    """
    if bounds is not None and not isinstance(bounds, Mapping):
        raise OptionError("bounds must map names to (low, high), as in {'a': (0, None)}.")
    lower = np.full(len(names), -np.inf)
    upper = np.full(len(names), np.inf)
    for name, pair in (bounds or {}).items():
        j = position(name, names, "parameter in bounds")
        try:
            low, high = pair
            lower[j] = -np.inf if low is None else low
            upper[j] = np.inf if high is None else high
        except (TypeError, ValueError):
            raise OptionError(
                f"The bounds of {name} must be a pair (low, high), not {pair!r}."
            ) from None
        if not lower[j] < upper[j]:
            raise OptionError(
                f"The lower bound of {name} must be below its upper bound; got {pair!r}."
            )
        if name in start and not lower[j] <= start[name] <= upper[j]:
            raise OptionError(
                f"The starting value {start[name]:g} of {name} is outside its bounds {pair!r}."
            )
    return Coordinates(basis, lower, upper)


def point_near_start(source: Source, variant: int = 0) -> Array:
    """An arbitrary theta near the start, to tell what holds everywhere from an accident there.

    The point respects the bounds, and the moments and their derivatives are finite at it. If no
    such point is found, the start is returned. Each ``variant`` lies in another direction.
    """
    moments = source.moments
    start = source.start
    # Unequal entries keep the point off special lines, such as that of two equal parameters.
    if variant:
        direction = np.random.default_rng(variant).uniform(0.1, 1.0, len(start))
    else:
        direction = 0.6 + 0.3 * np.sin(1.0 + np.arange(len(start)))
    # A natural unit is the change in one entry that moves the moments by their own size.
    step = natural_units(moments, start) * direction / len(start)
    step = np.minimum(step, _LONGEST_STEP * np.maximum(np.abs(start), _LEAST_START))
    for share in _STEP_SHARES:
        point = _step_within_bounds(source, share * step)
        _, jacobian = moments.sums(point, moments.filled(1.0))
        if np.isfinite(jacobian).all() and np.isfinite(moments.at(point).rows()).all():
            return point
    return start


def _step_within_bounds(source: Source, step: Array) -> Array:
    """The start plus a step, reversed where it passes an upper bound, and clipped to the bounds."""
    mapping = source.coordinates
    point = source.start + step
    reverse = mapping.offset + mapping.basis @ point > mapping.upper
    if len(reverse) != len(point):
        # Under constraints, theta is shorter than the parameters, so the whole step is reversed.
        reverse = reverse.any()
    point = np.where(reverse, source.start - step, point)
    return mapping.from_user(mapping.to_user(point))


def drop_redundant_moments(
    source: Source,
    names: list[str],
    notes: list[str],
    second_point: Array,
    entities: Array | None = None,
) -> tuple[Source, list[int]]:
    """Remove the moments that the others imply at every value of the parameters.

    Moments that are only nearly collinear are made orthogonal, unless they are residuals times
    instruments, whose form some methods need.

    Parameters
    ----------
    source : Source
        The model, with its moments still in the order of ``names``.
    names : list of str
        The names of the moments.
    notes : list of str
        The notes for the summary. If moments are dropped, a warning is given and appended here.
    second_point : array of k
        A theta other than the start, from ``point_near_start``.
    entities : array of n, optional
        Each row's entity, if entities are the observations. Their sums are then judged.

    Returns
    -------
    The new source, and the positions in ``names`` of the moments that it keeps.
    """
    moments = source.moments
    rank = _rank_at_all_points(source, second_point, entities)
    if rank is None:
        return source, list(range(moments.q))
    dropped = [name for j, name in enumerate(names) if j not in rank.kept]
    notes += warn_dropped(dropped, "moment", "collinear with the other moments")
    orthogonalise = moments.product_form() is None and rank.margin < NEARLY_COLLINEAR
    if dropped or orthogonalise:
        source = _with_kept_moments(source, rank, orthogonalise=orthogonalise)
    return source, rank.kept


def _rank_at_all_points(source: Source, second_point: Array, entities: Array | None) -> Rank | None:
    """The rank of the moment rows at several points, stacked; None if the rows are too few to tell.

    A moment is redundant only if one and the same combination of the moments vanishes everywhere.
    A combination that changes with the parameters, as among the pricing errors of many assets, can
    survive a few points. So points are added until one more reveals no further moment.
    """

    def rows_at(point: Array) -> Array:
        rows = source.moments.at(point).rows()
        return rows if entities is None else group_sums(rows, entities, entities.max() + 1)

    rows_by_point = [rows_at(source.start), rows_at(second_point)]
    if len(rows_by_point[0]) <= source.moments.q:
        return None
    rank = rank_of(rows_by_point)
    while not rank.is_full:
        rows_by_point.append(rows_at(point_near_start(source, variant=len(rows_by_point))))
        with_one_more = rank_of(rows_by_point)
        if len(with_one_more.kept) <= len(rank.kept):
            break
        rank = with_one_more
    return rank


def _with_kept_moments(source: Source, rank: Rank, *, orthogonalise: bool) -> Source:
    """The source on the moments that ``rank`` keeps, each divided by its typical size.

    For a row g of the old moments, the new row is ``h = g @ to_new``. The dropped moments are
    combinations of the kept ones, so all can be recovered, as ``g = to_old @ h``.
    """
    kept = rank.kept
    to_new = np.eye(source.moments.q)[:, kept] / rank.scale[kept]
    to_old = (rank.orthonormal.T @ rank.root * rank.scale).T
    if orthogonalise:
        to_new = to_new @ triangular_inverse(rank.upper)
    else:
        to_old = to_old @ triangular_inverse(rank.upper).T
    weight_root = source.one_step_root
    if weight_root is not None:
        weight_root = weight_root[[j for j in kept if j < len(weight_root)]] @ to_old
    return replace(
        source,
        moments=Recombined(source.moments, to_new),
        moment_basis=source.moment_basis[kept] @ to_old,
        within_weighting=None,
        one_step_root=weight_root,
    )


def check_identified(source: Source, names: list[str], second_point: Array) -> None:
    """Refuse a model that has too few moments, or whose Jacobian lacks full rank at two points.

    The points are the start and ``second_point``, from ``point_near_start``. Where the rank cannot
    be judged, the model passes. ``names`` are those of the parameters, and the error lists the ones
    at fault.
    """
    moments = source.moments
    # A model with ``conditioning``, from given=, has as many instruments as it needs.
    if source.conditioning is None and moments.q < moments.k:
        raise IdentificationError(
            f"The model is under-identified: it has {moments.k} {plural('parameter', moments.k)} "
            f"({listing(names)}) but {moments.q} {plural('moment', moments.q)}. Add instruments or "
            "moments, or remove parameters."
        )
    for point in (second_point, source.start):
        jacobian = _balanced_jacobian(source, point)
        if jacobian is None:
            return
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1.0
        _, singular_values, directions = np.linalg.svd(np.linalg.qr(jacobian / lengths, mode="r"))
        rank = int((singular_values > _ZERO_SINGULAR_VALUE).sum())
        if rank == moments.k:
            return

    # The moments are flat along the last directions. Find the parameters that move along them.
    basis = source.coordinates.basis / lengths
    largest_moves = np.abs(basis @ directions[rank:].T).max(axis=1)
    shares = largest_moves * reciprocal(np.linalg.norm(basis, axis=1))
    involved = [name for name, share in zip(names, shares) if share > _INVOLVED_SHARE]
    verb = "is" if len(involved) == 1 else "are"
    raise IdentificationError(
        f"The {plural('parameter', len(involved))} {listing(involved)} {verb} not identified: the "
        f"Jacobian of the moments has rank {rank} for {moments.k} "
        f"{plural('parameter', moments.k)}, at the starting values and near them. Remove a "
        "parameter, add a moment, or try other starting values."
    )


def _balanced_jacobian(source: Source, point: Array) -> Array | None:
    """The derivatives of the moments, with k columns, scaled so that no moment or row dominates.

    It is None if they are not finite, or if a moment is zero in every row and so has no scale.
    """
    local = source.moments.at(point)
    inverse_sizes = reciprocal(np.abs(local.rows()).mean(axis=0))
    if source.conditioning is None:
        mass = reciprocal(1 + np.abs(local.rows() * inverse_sizes).max(axis=1))
        jacobian = local.jacobian(mass) * inverse_sizes[:, None]
    else:
        # Under E[u | x] = 0 any function of x is an instrument, so the rows are not summed.
        jacobian = np.vstack([local.pull(one_moment) for one_moment in np.diag(inverse_sizes)])
        jacobian = scale_rows(jacobian, reciprocal(np.abs(jacobian).max(axis=1)))
    if not np.isfinite(jacobian).all() or not inverse_sizes.all():
        return None
    return jacobian


def well_conditioned(source: Source, second_point: Array) -> Source:
    """The source in better coordinates, if some entries of theta move the moments almost alike.

    The coefficients of a year and of its square do. The new entries move the moment rows in
    orthogonal directions at ``second_point``. Any other source is returned as it is.
    """
    if source.moments.k == 1:
        return source
    # An n x k matrix of how each entry of theta moves each row.
    slopes = blended_slopes(source.moments, second_point)
    if not np.isfinite(slopes).all():
        return source
    rank = rank_of([slopes])
    if not rank.is_full or rank.margin > NEARLY_COLLINEAR:
        return source
    to_old_theta = triangular_inverse(rank.upper) / rank.scale[:, None]
    return _reparametrised(source, to_old_theta, rank.upper @ (rank.scale * source.start))


def boxed(source: Source) -> Source:
    """The source in coordinates where each bound limits one entry of theta, as the solvers need.

    Call it last, since any later change of coordinates would undo that. The start is moved inside
    the bounds. A source without bounds is returned as it is.
    """
    if np.isinf(source.coordinates.lower).all() and np.isinf(source.coordinates.upper).all():
        return source
    # With no parameter held fixed, the chart only changes coordinates: theta = matrix @ y, and
    # y = back @ theta.
    chart = source.coordinates.chart(fixed={})
    assert chart.box is not None
    start = chart.box.clip(chart.back @ source.start)
    return replace(_reparametrised(source, chart.matrix, start), box=chart.box)


def _reparametrised(source: Source, matrix: Array, start: Array) -> Source:
    """The source in new coordinates y, where ``theta = matrix @ y``. ``start`` is a value of y."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return replace(source, start=start)
    return replace(
        source,
        moments=Reparametrised(source.moments, np.zeros(len(matrix)), matrix),
        coordinates=replace(source.coordinates, basis=source.coordinates.basis @ matrix),
        start=start,
    )


def loses_digits(moments: Moments, theta: Array) -> bool:
    """Whether the moments are nearly collinear at ``theta``, though not exactly so.

    Their covariance is then inaccurate. A recipe can ask this at the estimate, and cure it by
    building again from there, so that ``drop_redundant_moments`` makes them orthogonal.
    """
    rows = moments.at(theta).rows()
    # ``accurate_root`` gives None if the cross-product has lost too many digits.
    if not np.isfinite(rows).all() or accurate_root(rows.T @ rows) is not None:
        return False
    kept, _, _ = independent_columns(gram_root(rows), np.zeros(moments.q))
    return len(kept) == moments.q
