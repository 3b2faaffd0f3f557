"""Linear constraints, imposed by leaving the solvers only the directions that keep them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import listing, several
from momentreg.errors import IdentificationError, OptionError
from momentreg.formula.arithmetic.hypotheses import read_text
from momentreg.models.shared.whitening import warn_dropped
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Reparametrised
from momentreg.numerics.arrays import scaled
from momentreg.numerics.linalg import complement, independent_columns


def constraint_texts(constraints: Any) -> tuple[str, ...]:
    texts = several(constraints)
    if isinstance(constraints, Mapping) or not all(isinstance(text, str) for text in texts):
        raise OptionError("constraints takes text, such as 'a:x = b:y', or a list of it.")
    return tuple(texts)


def constrained(source: Source, names: list[str], texts: Sequence[str], notes: list[str]) -> Source:
    """For ``A x = r`` in the solvers' coordinates, ``x = A^+ r + N y``. The source has no box
    yet."""
    if not texts:
        return source
    old, point = source.coordinates, np.zeros(len(names))
    # Away from zero, so that a product is refused as nonlinear and not as flat.
    point += 1 + np.arange(len(names)) / len(names)
    found = read_text(", ".join(texts), names, point, linear=True)
    sides = found.targets - (found.values - found.gradients @ point)
    sides[np.abs(sides) < 1e-14 * (np.abs(found.gradients) @ point)] = 0.0
    bounded = (np.isfinite(old.lower) | np.isfinite(old.upper)) & found.gradients.any(axis=0)
    if bounded.any():
        raise OptionError(
            f"{listing(np.array(names)[bounded])} has both bounds and a constraint. Keep one."
        )
    rows = found.gradients @ old.basis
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
    coordinates = replace(old, offset=old.basis @ origin, constrained=(old.basis, free))
    basis = scaled(old.basis @ free, ~coordinates.fixed(np.eye(len(names))))
    return replace(
        source,
        moments=Reparametrised(source.moments, origin, free),
        coordinates=replace(coordinates, basis=basis),
        start=source.start @ free,
    )
