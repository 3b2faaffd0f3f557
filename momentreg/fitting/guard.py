"""The setting in which numerical code runs, and its errors in the user's names."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from momentreg.errors import IdentificationError
from momentreg.fitting.review.singularity import largest_shares, moments_in
from momentreg.models.built import Built
from momentreg.numerics.arrays import reciprocal
from momentreg.numerics.linalg import SingularCovarianceError, SingularError
from momentreg.numerics.runtime.progress import counting
from momentreg.numerics.runtime.threads import one_thread


@contextmanager
def explained(built: Built) -> Iterator[None]:
    """Run numerical code quietly, and put names into its complaints about singular matrices."""
    source = built.source
    try:
        with np.errstate(all="ignore"), counting(), one_thread(source.moments.n, source.moments.q):
            yield
    except SingularCovarianceError as error:
        names = moments_in(built, error.direction)
        involved = f" It involves {names}." if names else ""
        raise IdentificationError(f"{error}{involved} {built.advice.on_singular_moments}") from None
    except SingularError as error:
        direction, basis, involved = error.direction, source.coordinates.basis, ""
        if direction is not None and len(direction) == basis.shape[1]:
            share = np.abs(basis @ direction) * reciprocal(np.linalg.norm(basis, axis=1))
            involved = f" It involves {largest_shares(built.param_names, share)}."
        addition = "instrument" if built.equations else "moment"
        cure = f"The parameters are not identified there. Add a relevant {addition}"
        cure += "." if source.moments.linear else ", or start elsewhere."
        message = f"{error}{involved} {cure} {built.advice.on_failure}"
        raise IdentificationError(message.strip()) from None
