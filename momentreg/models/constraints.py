"""The argument ``constraints``: linear equalities among the parameters, such as ``a:x = b:y``.

They are imposed by a change of coordinates. The solvers' theta gets one entry fewer for each
constraint, and every value of it gives parameters that meet them all. So every estimator works
under constraints without knowing of them.

Four vectors describe the same point on the way::

    params = basis @ theta                   the user's parameters, in which constraints are written
    theta  = scales * x                      the solvers' coordinates without the constraints
    x      = particular + null_space @ y     theta rescaled, in which the constraints are solved
    y                                        what is left free; the new source calls it theta

The rescaling keeps any entry of x from being lost in the rounding of another. If the constraints
are ``A x = r``, then ``particular`` is their shortest solution, and the columns of ``null_space``
are an orthonormal basis of the vectors that A takes to zero.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing, several
from momentreg.errors import IdentificationError, OptionError
from momentreg.formula.arithmetic.hypotheses import read_hypothesis
from momentreg.models.columns.stacks import warn_dropped
from momentreg.models.preparation import point_near_start
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.scales import natural_units
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Reparametrised
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.linalg import complement, independent_columns

_USAGE = (
    "constraints takes text, such as 'a:x = b:y', or a list of such strings. It also takes the "
    "matrix R of R @ params = 0 as a pandas DataFrame of numbers, with a column named for each "
    "parameter and a row for each constraint."
)
# A constraint is redundant if the earlier ones leave no more than this share of its coefficients.
_REDUNDANT = 1e-10
# It contradicts them if their solution misses it by more than this share of the largest right side.
_CONTRADICTION = 1e-8


def constraint_texts(constraints: Any) -> tuple[str, ...]:
    """The user's argument as a tuple of texts. It may be None, a text, several, or a DataFrame."""
    if isinstance(constraints, pd.DataFrame):
        return _rows_as_texts(constraints)
    if isinstance(constraints, np.ndarray):
        constraints = constraints.tolist()
    texts = several(constraints)
    if isinstance(constraints, Mapping) or not all(isinstance(text, str) for text in texts):
        raise OptionError(_USAGE)
    return tuple(texts)


def _rows_as_texts(matrix: pd.DataFrame) -> tuple[str, ...]:
    """The rows of ``R params = 0`` as text, for a matrix R whose columns are named by parameter."""
    has_names = all(isinstance(name, str) for name in matrix.columns)
    if not has_names or not all(dtype.kind in "iuf" for dtype in matrix.dtypes):
        raise OptionError(_USAGE)
    texts = []
    for label, row in zip(matrix.index, matrix.to_numpy(dtype=float, na_value=np.nan)):
        if not (np.isfinite(row).all() and row.any()):
            raise OptionError(
                f"Row {label!r} of the DataFrame in constraints= is all zero, or has a missing or "
                "infinite value. Write 0 for a parameter that a constraint leaves out."
            )
        products = [
            f"{float(coefficient)!r} * {_quoted(name)}"
            for coefficient, name in zip(row, matrix.columns)
            if coefficient
        ]
        texts.append(" + ".join(products).replace(" + -", " - ") + " = 0")
    return tuple(texts)


def _quoted(name: str) -> str:
    """A parameter's name in backticks, unless it is a plain name or has backticks already."""
    return name if name.isidentifier() or "`" in name else f"`{name}`"


def constrained(source: Source, names: list[str], texts: Sequence[str], notes: list[str]) -> Source:
    """The source in the coordinates y that the constraints in ``texts`` leave free.

    ``names`` are those of the parameters. A note on any redundant constraint is appended to
    ``notes``. Call this before ``preparation.boxed``. That makes each bound limit one entry of
    theta, and y mixes those entries, so it would undo that.
    """
    if not texts:
        return source
    # This gives each left side's gradient and its value at params = 0, and each right side as
    # ``targets``. At zero a linear function is its constant, without any rounding.
    parsed = read_hypothesis(", ".join(texts), names, np.zeros(len(names)), linear=True)
    _refuse_bounded_parameters(source.coordinates, parsed.gradients, names)
    labels = [f"{label} = {target:g}" for label, target in zip(parsed.labels, parsed.targets)]

    scales = _comparable_scales(source)
    x_to_params = source.coordinates.basis * scales
    particular, null_space = _solutions(
        parsed.gradients @ x_to_params, parsed.targets - parsed.values, labels, notes
    )

    # ``Coordinates`` keeps both maps, to tell later which functions the constraints fix.
    coordinates = replace(
        source.coordinates, offset=x_to_params @ particular, constrained=(x_to_params, null_space)
    )
    # A parameter that the constraints fix gets a row of exact zeros, in place of rounding.
    is_free = ~coordinates.fixed_by_constraints(np.eye(len(names)))
    one_if_free = is_free.astype(float)
    y_to_params = scale_rows(x_to_params @ null_space, one_if_free)
    y_to_theta = scale_rows(null_space, scales)
    return replace(
        source,
        moments=Reparametrised(source.moments, scales * particular, y_to_theta),
        coordinates=replace(coordinates, basis=y_to_params),
        start=(source.start / scales) @ null_space,
    )


def _refuse_bounded_parameters(
    coordinates: Coordinates, coefficients: Array, names: list[str]
) -> None:
    """Refuse a parameter with bounds in a constraint. ``coefficients`` has a row for each."""
    is_bounded = np.isfinite(coordinates.lower) | np.isfinite(coordinates.upper)
    has_both = is_bounded & coefficients.any(axis=0)
    if has_both.any():
        verb = "has" if has_both.sum() == 1 else "have"
        raise OptionError(
            f"{listing(np.array(names)[has_both])} {verb} both bounds and a constraint. Keep one: "
            "a parameter may appear in bounds= or in constraints=, but not in both."
        )


def _solutions(
    matrix: Array, right_sides: Array, labels: list[str], notes: list[str]
) -> tuple[Array, Array]:
    """The shortest solution of ``matrix @ x = right_sides``, and a basis of the null space.

    Each row is a constraint, which ``labels`` names. One that contradicts the others is refused,
    and one that they imply is dropped with a warning, which is appended to ``notes``.
    """
    lengths = np.linalg.norm(matrix, axis=1)
    matrix = matrix / lengths[:, None]
    right_sides = right_sides / lengths
    kept, row_space, upper = independent_columns(matrix.T, np.full(len(matrix), _REDUNDANT))
    shortest = row_space @ np.linalg.solve(upper.T, right_sides[kept])
    null_space = complement(row_space)

    misses = np.abs(matrix @ shortest - right_sides)
    is_broken = misses > _CONTRADICTION * np.abs(right_sides).max()
    if is_broken.any():
        broken = listing(np.array(labels)[is_broken])
        if is_broken.sum() > 1:
            raise OptionError(f"The constraints {broken} contradict the others. Remove them.")
        raise OptionError(f"The constraint {broken} contradicts the others. Remove it.")
    if not null_space.shape[1]:
        raise IdentificationError(
            "The constraints fix every parameter, so nothing is left to estimate. Remove a "
            "constraint."
        )
    redundant = [label for j, label in enumerate(labels) if j not in kept]
    notes += warn_dropped(redundant, "constraint", "implied by the others")
    return shortest, null_space


def _comparable_scales(source: Source) -> Array:
    """A scale for each entry of theta, on which all entries move the moments about equally.

    The scales are powers of 1024 = 2^10, so scaling rounds nothing, and most models keep ones.
    """
    with np.errstate(all="ignore"):
        # At its start, a nonlinear model may be flat in some coordinates.
        point = source.start if source.moments.linear else point_near_start(source)
        # A natural unit is the change in one entry that moves the moments by their own size.
        exponents = np.log2(natural_units(source.moments, point)) / 10
    return 1024.0 ** np.trunc(exponents - np.median(exponents))
