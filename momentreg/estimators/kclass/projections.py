"""One linear equation, reduced to its cross-products with and without the instruments."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import linalg

from momentreg.errors import IdentificationError
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import equation_arrays
from momentreg.numerics.arrays import Array, beside, gram, scaled
from momentreg.numerics.linalg import cholesky, inverse_root


@dataclass(frozen=True)
class Projections:
    """For W = (slope, residual) at ``centre``: W'W, W'PW, and the coefficients of W on Z."""

    centre: Array
    total: Array
    explained: Array
    coefficients: Array

    @classmethod
    def at(cls, problem: Problem, centre: Array) -> Projections:
        u, slope, z = equation_arrays(problem.moments, centre)
        both = beside(slope, u[:, None])
        root = inverse_root(gram(z, problem.mass))
        half = root @ (z.T @ scaled(both, problem.mass))
        return cls(centre, gram(both, problem.mass), half.T @ half, root.T @ half)

    def mixed(self, kappa: float) -> Array:
        """``W'(I - kappa M)W``."""
        return (1 - kappa) * self.total + kappa * self.explained

    def smallest(self) -> tuple[float, Array]:
        """The least share of a combination of W that Z explains, and that combination."""
        if cholesky(self.total) is None:
            raise IdentificationError(
                "The regressors fit the response exactly, so kappa is undefined. Use '2sls'."
            )
        values, vectors = linalg.eigh(self.explained, self.total)
        return max(float(values[0]), 0.0), vectors[:, 0]
