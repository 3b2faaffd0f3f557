"""Turn the arrays of a linear equation into those of an exponential mean.

The formula has already been built as a linear model. That dropped collinear columns, and made the
regressors x and the instruments z orthogonal. The exponential model keeps those columns and the
maps to the user's terms. It replaces the moments by ``w z (y - exp(x'theta + offset + effects))``,
for the outcome y and sampling weights w, and finds new starting values.

Without absorbed effects, that is an ordinary nonlinear residual times instruments. With them, it
needs ``PoissonMoments``, which solves for the effects at every theta.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentreg.kinds.poisson.moments import PoissonMoments
from momentreg.kinds.poisson.start import poisson_start
from momentreg.models.built import Built
from momentreg.models.equations.linear_view import LinearView
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Instrumented, Part
from momentreg.moments.nonlinear.residual import NonlinearEquation
from momentreg.moments.projected import equation_arrays
from momentreg.moments.source import Source
from momentreg.moments.variance.within import WithinInstruments
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.projection import Span


class LinearColumns(NamedTuple):
    """The linear model's columns, in the solvers' coordinates.

    Attributes
    ----------
    x : array, n x k
        The regressors, unweighted.
    z : array, n x q
        The instruments, times the root of the sampling weights.
    """

    x: Array
    z: Array


def linear_columns(linear_model: Built) -> LinearColumns:
    """Read the regressors and the instruments from a built linear equation."""
    source = linear_model.source
    _, slope, z = equation_arrays(source.moments, source.start)
    # The slope of the residual is minus the regressors, times the root of the weights.
    x = scale_rows(slope, -1 / np.sqrt(linear_model.sample.weights_or_ones()))
    return LinearColumns(x, z)


def exponential_source(linear_model: Built, view: LinearView, columns: LinearColumns) -> Source:
    """The exponential model's moments and start. ``view`` is the linear model's one equation."""
    linear = linear_model.source
    sample = linear_model.sample
    weight = sample.weights_or_ones()
    y = view.response()
    offset = view.offset(sample.table)
    factors = () if view.partialling is None else view.partialling.factors

    # The solvers get an outcome with a mean of one, so that no tolerance depends on its scale.
    y_mean = float(weight @ y / weight.sum())
    start = poisson_start(y / y_mean, columns.x, offset - np.log(y_mean), weight, factors)
    if not factors:
        moments = _moments_without_effects(y, offset, columns, sample.root_weight)
        return replace(linear, moments=moments, start=start.theta)

    if view.spec.instruments is None:
        z = None
        weighting = None
        # The moments are those of x. The linear model's were those of its slope, which is -x.
        moment_scale = -y_mean
    else:
        root_weight = np.sqrt(weight)
        z = scale_rows(columns.z, 1 / root_weight)
        # The weight matrix of 2SLS, which a bootstrap draw can compute again under its own mass.
        weighting = WithinInstruments(
            scale_rows(columns.z, 1 / (root_weight * y_mean)), factors, weight
        )
        moment_scale = y_mean

    return replace(
        linear,
        moments=PoissonMoments(
            y=y / y_mean,
            eta=start.eta - start.x_within @ start.theta,
            x=start.x_within,
            z=z,
            factors=factors,
            weight=weight,
            mass=np.ones(len(y)),
        ),
        moment_basis=linear.moment_basis * moment_scale,
        start=start.theta,
        # The linear model removed the effects in a first step. These moments solve them out.
        first_steps=(),
        solved_out_effects=Span(factors),
        # The instruments are orthogonal, with Z'Z = n I.
        one_step_root=np.eye(columns.z.shape[1]) / (len(y) ** 0.5) * y_mean,
        within_weighting=weighting,
    )


def _moments_without_effects(
    y: Array, offset: Array, columns: LinearColumns, root_weight: Array | None
) -> Instrumented:
    """The instruments times the residual ``y - exp(x'theta + offset)``."""
    k = columns.x.shape[1]
    # In this text, a0 is the index x'theta, and d0 and d1 are the two columns of data.
    equation = NonlinearEquation(
        "d0 - exp(a0 + d1)",
        scalars=0,
        indexes=(Columns(columns.x),),
        data=(Columns(np.array(y)[:, None]), Columns(offset[:, None])),
        n=len(y),
        root_weight=root_weight,
    )
    return Instrumented([Part(equation, Columns(columns.z, orthogonal=True), np.arange(k))], k)
