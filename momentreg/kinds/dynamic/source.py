"""Wrap a dynamic panel's moments in a ``Source``, and check that they identify the model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from momentreg.checks import listing, plural
from momentreg.errors import IdentificationError
from momentreg.kinds.dynamic.equation import PanelEquation
from momentreg.models import preparation
from momentreg.models.formula_arguments import Bounds
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source

# A combination of regressors is not identified if it correlates less with the instruments.
_LEAST_CORRELATION = 1e-10
# The error names the coefficients whose size in that combination exceeds this share of the largest.
_LEAST_SHARE_NAMED = 1e-4


def panel_source(
    moments: Moments,
    moment_scales: list[float],
    equation: PanelEquation,
    starting_values: Mapping[str, float],
    bounds: Bounds | None,
    *,
    is_linear: bool,
    weighted: bool,
) -> Source:
    """Wrap the moments in a ``Source``, or raise an error if they do not identify the parameters.

    The user's moments are the internal ones times ``moment_scales``. A parameter without a
    starting value starts at zero, or at the nearest bound. ``is_linear`` describes the formula.
    """
    names = equation.names
    coordinates = preparation.bounded_coordinates(equation.basis, names, bounds, starting_values)
    start = np.clip(
        [starting_values.get(name, 0.0) for name in names], coordinates.lower, coordinates.upper
    )
    source = Source(
        moments,
        coordinates,
        moment_basis=np.diag(moment_scales),
        start=coordinates.from_user(start),
        weighted=weighted,
        # Whether the residual's derivative jumps, as that of an absolute value does.
        kinked=equation.residual.equation.kinked,
        model_name="a dynamic panel",
    )
    if is_linear:
        _require_relevant_instruments(moments, equation)
    else:
        # A second point tells what holds everywhere from an accident of the starting values.
        second_point = preparation.point_near_start(source)
        preparation.check_identified(source, names, second_point)
        source = preparation.well_conditioned(source, second_point)
    # Change the coordinates so that each bound limits one of them.
    return preparation.boxed(source)


def require_enough_moments(n_moments: int, param_names: list[str]) -> None:
    """Check the order condition: there must be as many moments as parameters."""
    k = len(param_names)
    if n_moments < k:
        raise IdentificationError(
            f"The model is under-identified: it has {k} {plural('parameter', k)} "
            f"({listing(param_names)}) but {n_moments} {plural('moment', n_moments)}. Add "
            "instruments or lags, or use a longer panel."
        )


def _require_relevant_instruments(moments: Moments, equation: PanelEquation) -> None:
    """Check the rank condition of a linear equation: the Jacobian Z'X must have full column rank.

    The internal regressors X are orthogonal, each of length sqrt(n) for n rows. Dividing Z'X by
    that and by the instruments' lengths gives correlations, so one threshold suits all data.
    """
    # The metric stands in for Z'Z, so its diagonal gives the instruments' squared lengths. It
    # covers the first metric.size moments, which are all but Ahn and Schmidt's.
    metric = moments.metric()
    assert metric is not None
    mass = np.ones(moments.n)
    _, jacobian = moments.sums(np.zeros(moments.k), mass)
    lengths = np.sqrt(metric.products.total(mass).diagonal() * equation.residual.stacking.n_rows)
    correlations = jacobian[: metric.size] / lengths[:, None]
    _, singular_values, directions = np.linalg.svd(correlations, full_matrices=False)
    if singular_values[-1] < _LEAST_CORRELATION:
        # How far each of the user's coefficients moves along the direction that is not identified.
        shares = np.abs(equation.basis @ directions[-1]) / np.linalg.norm(equation.basis, axis=1)
        threshold = _LEAST_SHARE_NAMED * shares.max()
        involved = [name for name, share in zip(equation.names, shares) if share > threshold]
        raise IdentificationError(
            f"The instruments do not identify the {plural('coefficient', len(involved))} of "
            f"{listing(involved)}: the rank condition fails. Add a relevant instrument."
        )
