"""One linear IV equation, seen as two least-squares projections.

The equation is ``y = x b + W c + u``, with an endogenous regressor x, controls W and excluded
instruments Z. The controls include any absorbed effects and smooth terms. Methods for many
instruments (UJIVE, Bekker's covariance, the jackknife tests) are not written in terms of moments,
but of the projection on W, the projection on (Z, W), and their difference H. H projects on what W
leaves of Z. This module recovers those from a model's ``Source``.

A projection is a ``Hat``, which applies the n x n hat matrix without forming it; ``residual(v)`` is
what it leaves of v. All columns carry the square root of the sampling weights.
"""

from __future__ import annotations

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array, scale_rows, times
from momentreg.numerics.leverage.blocks import HatBlocks, hat_blocks
from momentreg.numerics.leverage.hat import MOST_LEVELS, Hat
from momentreg.numerics.linalg import gram_root, inverse, solve

# A regressor is one of the instruments if they leave no more than this share of its length.
_EXOGENOUS_SHARE = 1e-9


def is_one_linear_equation(source: Source, or_constrained: bool = False) -> bool:
    """Whether the model is one linear equation with fixed instruments, as in OLS and 2SLS.

    It may have absorbed effects and smooth terms, but no ``given=`` and no generated regressors.
    ``or_constrained`` admits linear constraints, for a use that needs only the free slopes.
    """
    form = source.moments.product_form()
    # The name of an option that rules this out, such as where={...}; or empty.
    obstacle = source.irregular_option if or_constrained else source.irregular_or_constrained_option
    if obstacle or source.conditioning is not None or source.has_generated_regressors:
        return False
    return source.moments.linear and form is not None and len(form.instruments) == 1


def _obstacle(source: Source) -> str:
    """A sentence on why a model is not one linear equation without bounds, for a refusal."""
    if option := source.irregular_or_constrained_option:
        return f"It does not allow {option}."
    if source.conditioning is not None:
        return "It does not allow given=."
    if source.has_generated_regressors:
        return "It does not allow a first step, such as expect()."
    if not is_one_linear_equation(source):
        return "This model is not such an equation."
    return "It does not allow bounds=."


def equation_arrays(moments: Moments, theta: Array) -> tuple[Array, Array, Array]:
    """A single equation's n residuals at theta, their n x k slopes, and its n x q instruments."""
    form = moments.product_form()
    assert form is not None
    residuals, (slope,) = form.residuals.rows_and_slopes(theta)
    return residuals[:, 0], slope, form.instruments[0]


def hat_with(
    source: Source, columns: Array, most: int = MOST_LEVELS, orthonormal: bool = False
) -> Hat:
    """The projection on ``columns`` together with the equation's absorbed effects and smooth terms.

    It is refused if the absorbed factors beside the largest have more than ``most`` levels.
    ``orthonormal`` says that the columns are so already, and free of the effects, which saves work.
    """
    if not source.first_steps:
        return Hat((), columns, orthonormal=orthonormal)
    (partialled,) = source.first_steps
    root_weight = np.sqrt(partialled.weight)
    smooth_terms = partialled.span.basis
    if smooth_terms is not None:
        columns = np.hstack([scale_rows(smooth_terms, root_weight), columns])
        orthonormal = False
    return Hat(partialled.span.factors, columns, root_weight, most, orthonormal)


class Projected:
    """The equation ``y = x b + W c + u``, reduced to a problem in the one coefficient b.

    The constructor refuses any other model, in the name of ``what``: the method that asked.

    Attributes
    ----------
    y, x : arrays of n
        The response and the endogenous regressor, with W partialled out.
    position : int
        The position of b among the user's parameters.
    on_instruments : Hat
        The projection on all instruments, (Z, W).
    on_controls : Hat
        The projection on the controls W.
    n_excluded : int
        The number of independent excluded instruments, which is the rank of H.
    slope : array, n x k
        The derivative D of the residual in theta.
    origin, direction : arrays of k
        At a given b, with c fitted by least squares, theta is ``origin + b * direction``.
    control_response : array, k x k
        Times D'e, it gives the change in theta that fits the controls to a residual e.
    """

    def __init__(self, source: Source, what: str) -> None:
        if not is_one_linear_equation(source) or source.box is not None:
            raise NotApplicableError(
                f"{what} is for one linear equation with instruments. {_obstacle(source)} For many "
                "or weak instruments in other models, see fit('cue', misspecified=True) and "
                "weak_iv_test() with kind='ar'."
            )
        u_at_zero, self.slope, z = equation_arrays(source.moments, np.zeros(source.moments.k))
        self.on_instruments = _hat_of_instruments(source, z)
        self.position = self._endogenous_position(source, what)

        # The chart's offset is a theta with b = 1, and its matrix F has the moves that change only
        # the controls' coefficients. Least squares over those moves is -F (F'D'D F)^-1 F'D'e.
        chart = source.coordinates.chart({self.position: 1.0})
        moves = chart.matrix
        cross = self.slope.T @ self.slope
        if moves.size:
            self.control_response = -moves @ solve(moves.T @ cross @ moves, moves.T)
        else:  # There are no controls to fit.
            self.control_response = 0 * cross
        self.origin = self.control_response @ (u_at_zero @ self.slope)
        self.direction = chart.offset + self.control_response @ (cross @ chart.offset)

        self.y = u_at_zero + self.slope @ self.origin
        self.x = -self.slope @ self.direction
        self.on_controls = hat_with(source, times(self.slope, moves))
        self.n_excluded = self.on_instruments.rank - self.on_controls.rank
        self._blocks: dict[str, DiagonalBlocks] = {}

    def _endogenous_position(self, source: Source, what: str) -> int:
        """The position of the one regressor that the instruments do not explain exactly."""
        # The slopes times this matrix are the user's regressors, up to sign. ``gram_root`` gives
        # the R of a QR factorisation, which keeps the lengths of columns and has only k rows.
        to_regressors = inverse(source.coordinates.basis)
        unexplained, length = (
            np.linalg.norm(gram_root(columns) @ to_regressors, axis=0)
            for columns in (self.on_instruments.residual(self.slope), self.slope)
        )
        endogenous = np.flatnonzero(unexplained > _EXOGENOUS_SHARE * length)
        if len(endogenous) != 1:
            advice = "Mark one with brackets, as in 'y ~ x + [e ~ z1 + z2]'."
            if len(endogenous) > 1:
                advice = "Use fit('liml'), and test with weak_iv_test() and kind='ar'."
            raise NotApplicableError(
                f"{what} needs exactly one endogenous regressor, and the model has "
                f"{len(endogenous)}. {advice}"
            )
        return int(endogenous[0])

    def diagonal_blocks(self, codes: Array | None) -> DiagonalBlocks:
        """The diagonal blocks of the projections: by cluster, or by row if ``codes`` is None.

        Each of the two is computed once, so ``codes`` must always be the same clusters.
        """
        key = "rows" if codes is None else "clusters"
        if key not in self._blocks:
            self._blocks[key] = DiagonalBlocks(self, codes)
        return self._blocks[key]

    def explained(self, values: Array) -> Array:
        """``H @ values``: what the excluded instruments explain beyond the controls."""
        return self.on_controls.residual(values) - self.on_instruments.residual(values)


def _hat_of_instruments(source: Source, z: Array) -> Hat:
    """The projection on (Z, W), from the instruments' codes if it has them, or their columns z."""
    if source.coded_instruments is not None:
        return source.coded_instruments.hat
    form = source.moments.product_form()
    assert form is not None
    # Orthogonal instruments have Z'Z = n I, so that dividing makes them orthonormal.
    return hat_with(source, z / np.sqrt(len(z)), orthonormal=form.orthogonal)


class DiagonalBlocks:
    """The diagonal blocks of the projections, through which a row or a cluster predicts itself.

    Jackknife methods remove these. ``HatBlocks.apply(f, v)`` gives ``f(P_cc) v_c`` for each
    diagonal block c of a projection P, where the function f acts on the block's eigenvalues.

    Attributes
    ----------
    codes : array of n, or None
        Each row's cluster; None if each row stands alone.
    on_instruments, on_controls : HatBlocks
        The blocks of the projection on (Z, W), and of that on W.
    """

    def __init__(self, projected: Projected, codes: Array | None) -> None:
        self.codes = codes
        self.on_instruments: HatBlocks = hat_blocks(projected.on_instruments, codes)
        self.on_controls: HatBlocks = hat_blocks(projected.on_controls, codes)

    def explained(self, values: Array) -> Array:
        """``H_cc @ values_c`` in each block c: the part of ``H @ values`` due to the same block."""
        unchanged = np.asarray  # As a function of the eigenvalues, it gives P_cc itself.
        by_instruments = self.on_instruments.apply(unchanged, values)
        return by_instruments - self.on_controls.apply(unchanged, values)

    @property
    def n_lone_instruments(self) -> int:
        """How many excluded instruments, or combinations of them, lie within one row or cluster.

        Each gives a diagonal block an eigenvalue of one, which is a *unit leverage*.
        """
        return self.on_instruments.n_unit_leverages - self.on_controls.n_unit_leverages
