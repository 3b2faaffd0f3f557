"""One linear equation, reduced to the small cross-products that the k-class estimators need.

The residual is ``u(theta) = u(centre) + X (theta - centre)``, where X is its derivative in theta.
So the residual at every theta is a combination of the k + 1 columns ``C = (X, u(centre))``. X holds
the regressors, in the solvers' coordinates. It is added, where a textbook writes ``y - X beta``,
because theta has the opposite sign to the user's coefficients.

In exact arithmetic any ``centre`` would do. It is chosen near the estimate so that u(centre) is
small. At a theta of zero it would be the response, and a large mean there would cost the
cross-products the digits that the residual's sum of squares needs.

P projects on the instruments Z, and ``M = I - P``. All cross-products are weighted by the mass. In
each (k + 1, k + 1) matrix, ``[:-1, :-1]`` has the products of X with X, and ``[:-1, -1]`` those
of X with the residual.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from momentreg.errors import IdentificationError
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import equation_arrays
from momentreg.numerics.arrays import Array, beside, gram, scale_rows
from momentreg.numerics.linalg import cholesky, inverse, inverse_root


class LeastExplained(NamedTuple):
    """The combination ``Cv`` of the columns that the instruments explain least.

    Attributes
    ----------
    share : float
        The share of its sum of squares that they explain. LIML's kappa is ``1 / (1 - share)``.
    combination : Array
        The k + 1 coefficients v, scaled so that the sum of squares is one.
    """

    share: float
    combination: Array


@dataclass(frozen=True)
class Projections:
    """The cross-products of the columns C, before and after projecting them on the instruments.

    Attributes
    ----------
    centre : Array
        The theta at which the residual was evaluated.
    total, explained : Array
        ``C'C`` and ``C'PC``.
    coefficients : Array
        The coefficients of the regression of C on Z, of shape (q, k + 1).
    """

    centre: Array
    total: Array
    explained: Array
    coefficients: Array

    @classmethod
    def at(cls, problem: Problem, centre: Array) -> Projections:
        """Compute the cross-products, with the residual evaluated at ``centre``."""
        residual, slope, instruments = equation_arrays(problem.moments, centre)
        columns = beside(slope, residual[:, None])
        root = inverse_root(gram(instruments, problem.mass))
        explained_root = root @ (instruments.T @ scale_rows(columns, problem.mass))
        return cls(
            centre,
            total=gram(columns, problem.mass),
            explained=explained_root.T @ explained_root,
            coefficients=root.T @ explained_root,
        )

    def residual_combination(self, theta: Array) -> Array:
        """The vector v for which ``Cv`` is the residual at theta."""
        return np.append(theta - self.centre, 1.0)

    def mixed(self, kappa: float) -> Array:
        """``C'(I - kappa M)C``, which mixes the total and the explained cross-products."""
        return (1 - kappa) * self.total + kappa * self.explained

    def bread(self, kappa: float) -> Array:
        """``(X'(I - kappa M)X)^-1``, the outer matrix of the k-class's sandwich covariance."""
        return inverse(self.mixed(kappa)[:-1, :-1])

    def least_explained(self) -> LeastExplained:
        """Minimise ``v'C'PCv / v'C'Cv`` over v, as a generalised eigenvalue problem."""
        if cholesky(self.total) is None:
            raise IdentificationError(
                "The regressors fit the response exactly, so kappa is undefined. Use '2sls'."
            )
        shares, combinations = linalg.eigh(self.explained, self.total)
        return LeastExplained(max(float(shares[0]), 0.0), combinations[:, 0])
