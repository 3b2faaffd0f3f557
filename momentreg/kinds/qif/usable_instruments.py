"""Find which combinations of a QIF model's instruments a weight matrix can safely use.

In the fixed form of quadratic inference functions, the moments are a residual times instruments Z.
Z has k columns for each basis matrix of the working correlation, and the identity matrix gives the
instruments of the GLM. Two kinds of combination of these columns are left out:

- A *collinear* one is zero in every row.
- A *thin* one is zero outside a few entities, or rests on a few events of a rare outcome. This
  happens if all but a few entities have the same periods. Its variance is then estimated from those
  few alone, and can be far too small.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.errors import IdentificationError
from momentreg.kinds.qif.families import FAMILIES
from momentreg.kinds.qif.fixed_moments import FixedQifMoments
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.linalg import COLLINEAR, gram_root, independent_columns, triangular_inverse

# A combination is thin if, in effect, fewer entities than this inform it. A variance from m
# entities is too small by a factor of 20 in 18%, 5% and 1.5% of samples for m = 1, 2 and 3.
_FEWEST_ENTITIES = 3.5
# The share of the GLM's information that a list of matrices without the identity must keep.
_LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class UsableInstruments:
    """The combinations of Z's columns that are neither collinear nor thin.

    Attributes
    ----------
    combinations : array, (columns of Z, usable combinations)
        ``Z @ combinations`` is an orthonormal basis B of them.
    loadings : array, of the same shape
        ``B @ loadings.T`` is the projection of Z on that basis.
    independent : list of int
        The columns of Z that are not collinear with earlier ones.
    n_thin : int
        The number of thin combinations that were left out.
    """

    combinations: Array
    loadings: Array
    independent: list[int]
    n_thin: int

    @classmethod
    def of(cls, fixed: FixedQifMoments) -> UsableInstruments:
        """Find a model's usable instruments. Raise an error if they are too uninformative."""
        z = fixed.instruments
        k = fixed.k
        # A root of Z'Z has few rows, but its columns have the lengths and angles of Z's.
        z_root = gram_root(z)
        # A column that its basis matrix cancels is only rounding. So judge what the earlier ones
        # leave of it against the length that it would have had otherwise.
        shortest = COLLINEAR * fixed.uncancelled_lengths(fixed.glm_instruments)
        independent, root_basis, upper = independent_columns(z_root, shortest)
        to_orthonormal = np.eye(fixed.q)[:, independent] @ triangular_inverse(upper)
        if not fixed.classical.starts_with_glm:  # The identity is not among the matrices.
            _require_informative(z @ to_orthonormal, fixed.glm_instruments)

        # The first k moments identify the parameters, so only the others can be left out.
        not_thin = _combinations_not_thin(z @ to_orthonormal[:, k:], fixed)
        identity = np.eye(len(independent))
        kept = np.hstack([identity[:, :k], identity[:, k:] @ not_thin])
        return cls(
            combinations=to_orthonormal @ kept,
            loadings=z_root.T @ root_basis @ kept,
            independent=independent,
            n_thin=len(independent) - kept.shape[1],
        )


def _require_informative(orthonormal: Array, glm_instruments: Array) -> None:
    """Refuse ``orthonormal`` instruments that keep almost none of the GLM's information.

    The shares that they keep, on different combinations of the parameters, are the squared
    canonical correlations of the two sets of instruments. The smallest one decides.
    """
    glm_basis = glm_instruments @ triangular_inverse(gram_root(glm_instruments))
    overlap = orthonormal.T @ glm_basis
    share = max(np.linalg.eigvalsh(overlap.T @ overlap)[0], 0.0)
    if share < _LEAST_INFORMATION:
        raise IdentificationError(
            f"The matrices in corr keep only {share:.1%} of the information on some combination of "
            "the parameters, so its standard error cannot be trusted. Add the identity matrix to "
            "the list."
        )


def _combinations_not_thin(orthonormal: Array, fixed: FixedQifMoments) -> Array:
    """A basis, in columns, of the combinations of ``orthonormal`` instruments that are not thin.

    Let H_i be the cross-product of entity i's rows z_t, so that the H_i sum to the identity, and
    let c_t be the outcome's excess kurtosis, or zero if that is negative. The eigenvalues of

        C = sum_i H_i H_i + 2 sum_t c_t |z_t|^2 z_t z_t'

    measure how concentrated each combination is. One that m entities share equally has the
    eigenvalue 1/m. If the outcome is rare, the second sum adds 2/e for e expected events.
    """
    n_columns = orthonormal.shape[1]
    matrices = fixed.classical.matrices
    squared_lengths = (orthonormal**2).sum(axis=1)
    outcome_variance = fixed.pilot_deviation**2  # Of each row, at the GLM estimate.
    kurtosis = FAMILIES[fixed.classical.family].kurtosis(outcome_variance)
    rarity = 2 * np.maximum(kurtosis, 0.0) * squared_lengths
    # No eigenvalue exceeds this bound, which saves the work below in most panels.
    bound = np.bincount(matrices.entity, squared_lengths).max() + rarity.max()
    if bound * _FEWEST_ENTITIES <= 1:
        return np.eye(n_columns)

    concentration = orthonormal.T @ scale_rows(orthonormal, rarity)
    for column in orthonormal.T:
        # Row i of this is one row of H_i.
        rows_of_h = matrices.entity_sums(scale_rows(orthonormal, column))
        concentration += rows_of_h.T @ rows_of_h
    eigenvalues, eigenvectors = np.linalg.eigh(concentration)
    is_not_thin = eigenvalues * _FEWEST_ENTITIES <= 1
    return np.eye(n_columns) if is_not_thin.all() else eigenvectors[:, is_not_thin]
