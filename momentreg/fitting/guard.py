"""The setting in which numerical code runs, and its errors in the user's names."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from momentreg.checks import listing
from momentreg.errors import IdentificationError
from momentreg.models.built import Built
from momentreg.numerics.arrays import reciprocal
from momentreg.numerics.linalg import SingularCovarianceError, SingularError, solve
from momentreg.numerics.runtime.progress import counting
from momentreg.numerics.runtime.threads import one_thread


@contextmanager
def explained(built: Built) -> Iterator[None]:
    """Run numerical code quietly, and put names into its complaints about singular matrices."""
    source = built.source
    try:
        with np.errstate(all="ignore"), counting(), one_thread(source.moments.n, source.moments.q):
            yield
    except SingularError as error:
        direction = error.direction
        if isinstance(error, SingularCovarianceError):
            names, basis = built.moment_names, source.moment_basis
            share = None
            if direction is not None and len(direction) == len(names):
                share = np.abs(solve(basis.T, direction)) * np.linalg.norm(basis, axis=1)
            cure = (
                "This happens with a dummy for a single row or cluster, with too few clusters, "
                "with multi-way clusters or Conley's kernels, or with a perfect fit. Drop the "
                "moment, absorb the dummies, or use '2sls' or 'onestep', which need no weight "
                "matrix."
            )
            if built.panel is not None:
                cure = f"There are {len(names):,} moments and {source.moments.n:,} groups. "
                cure += built.fewer_moments
        else:
            names, basis = built.param_names, source.coordinates.basis
            share = None
            if direction is not None and len(direction) == basis.shape[1]:
                share = np.abs(basis @ direction) * reciprocal(np.linalg.norm(basis, axis=1))
            cure = (
                "The parameters are not identified there. Add a relevant instrument, or start "
                f"elsewhere. {built.remarks.get('failure', '')}"
            ).strip()
        involved = (
            ""
            if share is None
            else " It involves "
            f"{listing(n for n, s in zip(names, share) if s > 1e-3 * share.max())}."
        )
        raise IdentificationError(f"{error}{involved} {cure}") from None
