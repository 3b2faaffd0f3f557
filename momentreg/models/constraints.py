"""Linear constraints, imposed by leaving the solvers only the directions that keep them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing, several
from momentreg.errors import IdentificationError, OptionError
from momentreg.formula.arithmetic.hypotheses import read_text
from momentreg.models.columns.whitening import warn_dropped
from momentreg.models.preparation import nearby
from momentreg.moments.scales import natural_units
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Reparametrised
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.linalg import complement, independent_columns

_USAGE = (
    "constraints takes text, such as 'a:x = b:y', or a list of it. It also takes a pandas "
    "DataFrame of numbers, with a column for each parameter and a row for each sum that is zero."
)


def constraint_texts(constraints: Any) -> tuple[str, ...]:
    """Each constraint as text, from one text, several, or a frame of coefficients."""
    if isinstance(constraints, pd.DataFrame):
        return _rows_as_texts(constraints)
    if isinstance(constraints, np.ndarray):
        constraints = constraints.tolist()
    texts = several(constraints)
    if isinstance(constraints, Mapping) or not all(isinstance(text, str) for text in texts):
        raise OptionError(_USAGE)
    return tuple(texts)


def _rows_as_texts(matrix: pd.DataFrame) -> tuple[str, ...]:
    """``R theta = 0``, for a matrix R whose columns name parameters, as in ``wald_test``."""
    named = all(isinstance(name, str) for name in matrix.columns)
    if not named or not all(dtype.kind in "iuf" for dtype in matrix.dtypes):
        raise OptionError(_USAGE)
    texts = []
    for label, row in zip(matrix.index, matrix.to_numpy(dtype=float, na_value=np.nan)):
        if not (np.isfinite(row).all() and row.any()):
            raise OptionError(
                f"Row {label!r} of the DataFrame in constraints= is all zero, or has a missing or "
                "infinite value. Write 0 for a parameter that a constraint leaves out."
            )
        products = [
            f"{float(weight)!r} * {name if name.isidentifier() or '`' in name else f'`{name}`'}"
            for weight, name in zip(row, matrix.columns)
            if weight
        ]
        texts.append(" + ".join(products).replace(" + -", " - ") + " = 0")
    return tuple(texts)


def constrained(source: Source, names: list[str], texts: Sequence[str], notes: list[str]) -> Source:
    """The source in the coordinates y that the constraints leave free. It has no box yet.

    The solvers' coordinates are first put in comparable units, so that none is lost in the
    rounding of another. If the constraints are then ``A x = r``, their solutions are
    ``x = A^+ r + N y``, where the columns of N are an orthonormal basis of A's null space.
    """
    if not texts:
        return source
    old = source.coordinates
    # At zero a linear function is its constant, without any rounding.
    found = read_text(", ".join(texts), names, np.zeros(len(names)), linear=True)
    sides = found.targets - found.values
    bounded = (np.isfinite(old.lower) | np.isfinite(old.upper)) & found.gradients.any(axis=0)
    if bounded.any():
        raise OptionError(
            f"{listing(np.array(names)[bounded])} has both bounds and a constraint. Keep one."
        )
    units = _comparable_units(source)
    whole = old.basis * units
    rows = found.gradients @ whole
    length = np.linalg.norm(rows, axis=1)
    rows, sides = rows / length[:, None], sides / length
    kept, image, upper = independent_columns(rows.T, np.full(len(rows), 1e-10))
    origin, free = image @ np.linalg.solve(upper.T, sides[kept]), complement(image)
    wrong = np.abs(rows @ origin - sides) > 1e-8 * np.abs(sides).max()
    shown = np.array(
        [f"{label} = {target:g}" for label, target in zip(found.labels, found.targets)]
    )
    if wrong.any():
        raise OptionError(
            f"The constraint {listing(shown[wrong])} contradicts the others. Remove it."
        )
    if not free.shape[1]:
        raise IdentificationError("The constraints fix every parameter. Remove one.")
    notes += warn_dropped(np.delete(shown, kept).tolist(), "constraint", "implied by the others")
    coordinates = replace(old, offset=whole @ origin, constrained=(whole, free))
    basis = scaled(whole @ free, ~coordinates.fixed(np.eye(len(names))))
    return replace(
        source,
        moments=Reparametrised(source.moments, units * origin, scaled(free, units)),
        coordinates=replace(coordinates, basis=basis),
        start=(source.start / units) @ free,
    )


def _comparable_units(source: Source) -> Array:
    """A unit for each coordinate, in which all of them move the moments about equally.

    The units are powers of 1024, so scaling rounds nothing, and most models keep units of one.
    """
    with np.errstate(all="ignore"):
        # At its start, a nonlinear model may be flat in some coordinates.
        point = source.start if source.moments.linear else nearby(source)
        exponents = np.log2(natural_units(source.moments, point)) / 10
    return 1024.0 ** np.trunc(exponents - np.median(exponents))
