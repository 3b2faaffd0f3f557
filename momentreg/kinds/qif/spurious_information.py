"""Measure how much of a classical QIF model's apparent precision is noise.

An entity's moments in quadratic inference functions (QIF) are ``D'A^(-1/2) M A^(-1/2) (y - mu)``.
Here mu is the mean, D its derivative, A the diagonal matrix of variances, and M a basis matrix of
the working correlation. Call all that stands before ``y - mu`` the *multipliers*.

In the *classical* form the multipliers move with the parameters. In the *fixed* form they are held
at the GLM estimate, the pilot. So the classical Jacobian is the fixed form's, G, plus a matrix N_i
for each entity, which comes from the moving multipliers and has mean zero.

Let S be the covariance of the moments. The N_i raise the information ``G'S^-1 G`` by
``sum_i N_i'S^-1 N_i`` on average. That is usually negligible. But if some moments are nearly
collinear, as when a slope is near zero, S^-1 scales it up, and standard errors come out too small.
"""

from __future__ import annotations

import numpy as np

from momentreg.kinds.qif.fixed_moments import FixedQifMoments
from momentreg.moments.instrumented import InstrumentedLocal
from momentreg.numerics.arrays import Array, reciprocal, scale_rows
from momentreg.numerics.linalg import COLLINEAR, gram_root, triangular_inverse


def spurious_information_share(fixed: FixedQifMoments) -> float:
    """The largest ratio of ``sum_i N_i'S^-1 N_i`` to ``G'S^-1 G``, at the pilot.

    The maximum is over all combinations of the parameters.
    """
    fixed_form = fixed.at(fixed.pilot)
    classical_form = fixed.classical.at(fixed.pilot)
    weight_root = _root_of_inverse_covariance(fixed, fixed_form)
    spurious = np.zeros((fixed.k, fixed.k))
    for combination in weight_root:
        # Row i is N_i' times this combination of the moments.
        noise = fixed.classical.matrices.entity_sums(
            classical_form.pull(combination) - fixed_form.pull(combination)
        )
        spurious += noise.T @ noise
    # Change the parameters so that the real information is the identity.
    whitening = triangular_inverse(gram_root(weight_root @ fixed_form.jacobian(fixed.mass)))
    shares = whitening.T @ spurious @ whitening
    return float(np.linalg.eigvalsh(shares)[-1]) if np.isfinite(shares).all() else np.inf


def _root_of_inverse_covariance(fixed: FixedQifMoments, at_pilot: InstrumentedLocal) -> Array:
    """A matrix R with ``R'R = S^-1``, which stays finite even if S is singular."""
    covariance_root = gram_root(fixed.classical.matrices.entity_sums(at_pilot.rows()))
    # Scale each moment by the length of the same regressor's GLM score, times the largest entry of
    # its M. Its own length would not do, as that is only rounding if M cancels it.
    glm_scores = scale_rows(fixed.glm_instruments, at_pilot.residual.value)
    inverse_scales = reciprocal(fixed.uncancelled_lengths(glm_scores))
    _, singular_values, directions = np.linalg.svd(covariance_root * inverse_scales)
    # With fewer entities than moments, the remaining singular values are zero.
    singular_values = np.pad(singular_values, (0, fixed.q - len(singular_values)))
    # A floor does no harm: a combination that is zero at every value of the parameters has no noise
    # to scale up.
    return scale_rows(directions * inverse_scales, 1 / np.maximum(singular_values, COLLINEAR))
