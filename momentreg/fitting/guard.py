"""The context in which a fit, or anything computed from it, runs its numerical code.

The solvers work on arrays, in their own coordinates. When they meet a singular matrix, they can
report only a direction in which it is singular. This context knows the model, so it turns that
direction into the names of the user's moments or parameters, and adds advice.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from momentreg.errors import IdentificationError
from momentreg.fitting.review.singularity import moments_in, names_involved
from momentreg.models.built import Built
from momentreg.numerics.arrays import reciprocal
from momentreg.numerics.linalg import SingularCovarianceError, SingularError
from momentreg.numerics.runtime.progress import counting
from momentreg.numerics.runtime.threads import one_thread


@contextmanager
def guarded(built: Built) -> Iterator[None]:
    """A context in which a singular matrix raises an ``IdentificationError`` in the user's names.

    It also silences NumPy's floating-point warnings, counts passes over the data for the progress
    display, and limits BLAS to one thread unless the model is large.
    """
    moments = built.source.moments
    try:
        with np.errstate(all="ignore"), counting(), one_thread(moments.n, moments.q):
            yield
    except SingularCovarianceError as error:
        raise IdentificationError(_singular_moments_message(built, error)) from None
    except SingularError as error:
        raise IdentificationError(_unidentified_message(built, error)) from None


def _singular_moments_message(built: Built, error: SingularCovarianceError) -> str:
    """The message for a singular covariance of the moments, with the moments involved."""
    names = moments_in(built, error.direction)
    involved = f" It involves {names}." if names else ""
    return f"{error}{involved} {built.advice.on_singular_moments}"


def _unidentified_message(built: Built, error: SingularError) -> str:
    """The message for any other singular matrix, with the parameters involved if they are known."""
    basis = built.source.coordinates.basis  # The user's parameters move with theta by this.
    involved = ""
    if error.direction is not None and len(error.direction) == basis.shape[1]:
        # How far each parameter moves along the singular direction, in its own scale.
        sizes = np.abs(basis @ error.direction) * reciprocal(np.linalg.norm(basis, axis=1))
        involved = f" It involves {names_involved(built.param_names, sizes)}."
    addition = "instrument" if built.equations else "moment"
    ending = "." if built.source.moments.linear else ", or try other values in start=."
    advice = f"The parameters are not identified there. Add a relevant {addition}{ending}"
    return f"{error}{involved} {advice} {built.advice.on_failure}".strip()
