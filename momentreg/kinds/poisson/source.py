"""Turn the arrays of a linear equation into those of an exponential mean.

The formula has already been built as a linear model. A ``LinearIndex`` holds it, with the
unweighted regressors x, and the orthogonal instruments z times the root of the sampling weights w.
The exponential model keeps those columns and the maps to the user's terms. It replaces the moments
by ``w z (y - exp(x'theta + offset + effects))``, for the outcome y, and finds new starting values.

Without absorbed effects, that is an ordinary nonlinear residual times instruments. With them, it
needs ``PoissonMoments``, which solves for the effects at every theta.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.kinds.poisson.moments import PoissonMoments
from momentreg.kinds.poisson.start import PoissonStart, poisson_start
from momentreg.models.mean_function import LinearIndex
from momentreg.moments.source import Source
from momentreg.moments.variance.within import WithinInstruments
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.projection import Span


def exponential_source(linear: LinearIndex) -> Source:
    """The exponential model's moments, with the Poisson estimate as their start."""
    view = linear.view
    weight = linear.built.sample.weights_or_ones()
    y = view.response()
    offset = view.offset(view.table)
    # The codes of each absorbed factor.
    factors = () if view.partialling is None else view.partialling.factors

    # The solvers get an outcome with a mean of one, so that no tolerance depends on its scale.
    y_mean = float(weight @ y / weight.sum())
    start = poisson_start(y / y_mean, linear.x, offset - np.log(y_mean), weight, factors)
    if not factors:
        return linear.source("{y} - exp({index})", start.theta)
    return _source_with_effects(linear, y, y_mean, weight, factors, start)


def _source_with_effects(
    linear: LinearIndex,
    y: Array,
    y_mean: float,
    weight: Array,
    factors: tuple[Array, ...],
    start: PoissonStart,
) -> Source:
    """The source whose moments solve out the effects of ``factors``.

    The moments are those of ``y / y_mean``, and ``moment_basis`` restores the user's scale.
    """
    if linear.view.spec.instruments is None:
        z = None
        weighting = None
        # The moments are those of x. The linear model's were those of its slope, which is -x.
        moment_scale = -y_mean
    else:
        root_weight = np.sqrt(weight)
        z = scale_rows(linear.z, 1 / root_weight)
        # The weight matrix of 2SLS, which a bootstrap draw can compute again under its own mass.
        weighting = WithinInstruments(
            scale_rows(linear.z, 1 / (root_weight * y_mean)), factors, weight
        )
        moment_scale = y_mean

    linear_source = linear.built.source
    return replace(
        linear_source,
        moments=PoissonMoments(
            y=y / y_mean,
            # The start's log(mu), less the part that theta gives.
            eta=start.eta - start.x_within @ start.theta,
            x=start.x_within,
            z=z,
            factors=factors,
            weight=weight,
            mass=np.ones(len(y)),
        ),
        moment_basis=linear_source.moment_basis * moment_scale,
        start=start.theta,
        # The linear model removed the effects in a first step. These moments solve them out.
        first_steps=(),
        solved_out_effects=Span(factors),
        # The instruments are orthogonal, with Z'Z = n I.
        one_step_root=np.eye(linear.z.shape[1]) / (len(y) ** 0.5) * y_mean,
        within_weighting=weighting,
        model_name="a Poisson model with absorbed effects",
    )
