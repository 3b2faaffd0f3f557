"""How many rows, clusters or periods bear on some functions of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from momentreg.estimators.influence import with_first_steps
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.periods import timeline
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.strength import patnaik
from momentreg.moments.variance.dependence import Independent
from momentreg.moments.variance.records import CapturedVariance
from momentreg.moments.variance.serial import Serial
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.numerics.arrays import (
    ALL,
    BLOCK_ROWS,
    Array,
    column_squares,
    filled_like,
    group_sums,
    is_stored,
    product_to_keep,
    reciprocal,
    scale_rows,
    times,
    total_of,
)
from momentreg.numerics.linalg import inverse, inverse_root, solve

# Of a difference, in standard errors.
_STEP = 1e-3
# A rough figure decides only this far from its threshold.
_FAR = 0.05
_SLIGHT = 0.3
# The usual threshold, and one above every critical value of the effective F.
USUAL_F, PLAINLY_STRONG = 10.0, 30.0


def _evenness(shares: Array) -> Array:
    """``(sum s)^2 / sum s^2`` by column: how many equal terms would be as concentrated."""
    return shares.sum(axis=0) ** 2 / column_squares(shares)


class Spread:
    """Each figure has an entry for each function. One equation is judged by its 2SLS fit, since
    efficient weights hide the outlying rows that spoil them."""

    def __init__(self, fit: Fit, gradients: Array) -> None:
        self._fit, self._dependence = fit, fit.problem.dependence
        self._inner = gradients @ fit.basis
        factors = fit.problem.moments.product_form()
        single = factors is not None and len(factors.instruments) == 1
        self.staged = single and not (fit.conditional or fit.built.source.coded_instruments)
        self.orthogonal = factors is not None and factors.orthogonal
        if self.staged:
            assert factors is not None
            root = inverse_root(instrument_gram(factors, fit.problem.mass))
            explained = root @ fit.problem.sums(fit.estimate.theta)[1]
            directions = inverse(explained.T @ explained) @ self._inner.T
            # Scaled so that each column of weights has unit length.
            self._directions = directions * reciprocal(
                np.linalg.norm(explained @ directions, axis=0)
            )
            self._loadings = root.T @ explained @ self._directions
            self._z, self._root = factors.instruments[0], root
            self._residual = factors.residuals.at(fit.estimate.theta)

    @cached_property
    def _u(self) -> Array:
        u = self._residual.rows()[:, 0]
        return u * (1 / np.sqrt(u @ u))

    @cached_property
    def _projected(self) -> Array | None:
        return product_to_keep(self._z, self._loadings)

    def _lazy_weights(self) -> tuple[Array, Callable[[Array], Array]]:
        """A matrix, and the function that takes some of its rows to their weights."""
        if self._projected is not None:
            return self._projected, np.copy
        return self._z, partial(times, small=self._loadings)

    def _weights(self, columns: Any = ALL) -> Array:
        """Each row's weight in each function."""
        if self._projected is not None:
            return self._projected[:, columns].copy()
        return times(self._z, self._loadings[:, columns])

    def _scores(self, columns: Any) -> Array:
        """Influence rows, up to a factor for each function."""
        return (
            scale_rows(self._weights(columns), self._u)
            if self.staged
            else self._influence[:, columns]
        )

    @cached_property
    def _influence(self) -> Array:
        fit = self._fit
        rows_of = fit.estimator.conventional_without_options(fit.problem, fit.estimate)
        rows = times(with_first_steps(fit.problem, rows_of, all_steps=False), self._inner.T)
        self._errors = np.sqrt(column_squares(rows))
        return rows * reciprocal(self._errors)

    @cached_property
    def effective(self) -> Array:
        """The effective number of independent units, ``1 / s'Ks``; the least of any dimension.

        s holds the rows' partial leverages. Without those, the clusters' squared influence stands
        in, whose evenness is a third of their number if they are alike and normal.
        """
        dependence = self._dependence
        sized = list(zip(dependence.clusters, dependence.cluster_counts))
        if not self.staged and sized:
            sums = ((group_sums(self._influence, *own), own[1]) for own in sized)
            return np.min([np.fmin(3 * _evenness(s**2), size) for s, size in sums], axis=0)
        shares = self._weights() if self.staged else self._influence.copy()
        shares *= shares
        if sized:
            return np.min([_evenness(group_sums(shares, *own)) for own in sized], axis=0)
        return 1 / np.einsum("ij,ij->j", shares, dependence.apply(shares))

    @cached_property
    def _powers(self) -> tuple[Array, Array]:
        def powers(scores: Array) -> tuple[Array, Array]:
            second = np.square(scores)
            return second.sum(axis=0), column_squares(second)

        if not self.staged:
            return total_of(powers, self._influence)
        tall, weights = self._lazy_weights()
        return total_of(lambda rows, u: powers(scale_rows(weights(rows), u)), tall, self._u)

    @property
    def carriers(self) -> Array:
        """How many rows carry the variance. With normal data it is a ninth of them."""
        second, fourth = self._powers
        return second**2 / fourth

    @property
    def inflation(self) -> Array:
        """The robust standard error over the unadjusted one."""
        second = self._powers[0]
        if self.staged:
            return np.sqrt(self._fit.n * second)
        unadjusted = ((self._inner @ self._fit.theta_covariance) * self._inner).sum(axis=1)
        return self._errors / np.sqrt(unadjusted)

    def memory(self, columns: list[int]) -> CapturedVariance:
        scores, table, least = self._scores(columns), self._fit.built.sample.table, 0.0
        if self._fit.options.type.by_period and table.entity is not None:
            # A few periods' sums say little about it, and the entities' own series much more.
            least = Serial(timeline(table), "bartlett", 1).captured_variance(scores).autocorrelation
        return self._dependence.captured_variance(scores, least)

    @cached_property
    def skewness(self) -> Array:
        """That of the estimate. One equation takes it from all residuals, since the few rows that
        matter often show none of their tail, and just then the test rejects."""
        if not self.staged:
            return np.abs((self._influence**2 * self._influence).sum(axis=0))
        own = float(np.einsum("i,i,i", self._u, self._u, self._u)) * self._fit.n**0.5
        # The weights have unit length, so their cubes sum to at most one.
        if abs(own) < _SLIGHT:
            return np.zeros(len(self._inner))
        tall, weights = self._lazy_weights()
        cubes = total_of(lambda rows: np.einsum("ij,ij,ij->j", *[weights(rows)] * 3), tall)
        return np.abs(own * cubes)

    def strength(self, columns: list[int], enough: float, excluded: int = 0) -> tuple[float, float]:
        """The least conditional effective F of the equation as linearised, and its critical value.

        With the weights ``a = P J d`` on the derivative J, and ``v = J d - a``, it is ``a'a`` over
        the trace of the covariance of ``Z'v``. Z is the last ``excluded`` orthonormal instruments;
        or all of them, which gives a lower bound. Any bound will do above ``enough``.
        """
        if not self.staged:
            return self._jacobian_strength(columns), USUAL_F
        fit, slope, noise = self._fit, self._residual.pull(np.ones(1)), []
        z, scale = self._z[:, -excluded:], fit.small_sample_correction(self._z.shape[1]) / fit.n
        if not self.orthogonal:
            z, scale = times(z, self._root.T), 1.0
        for j in columns:
            if (rough := scale * self._rough_noise(z, slope, j)) * enough < _FAR:
                noise.append(rough)
                continue
            v = slope @ self._directions[:, j]
            v -= self._z @ self._loadings[:, j]
            noise.append(scale * self._noise(z, v, 1 / (enough * scale)))
        value = float(1 / np.max(noise))
        if not excluded or value > PLAINLY_STRONG:
            return value, USUAL_F
        plain = np.eye(excluded) if fit.problem.homoskedastic or excluded == 1 else None
        covariance = (
            self._dependence.outer(scale_rows(z, v), fit.problem.mass) if plain is None else plain
        )
        return value, patnaik(covariance, 1 / 0.1, 0.05)[1]

    def _rough_noise(self, z: Array, slope: Array, j: int) -> float:
        """From some thousands of rows, if they are independent and far more."""
        step = len(z) // BLOCK_ROWS
        if step < 4 or not self._dependence.independent or not is_stored(z):
            return np.inf
        v = slope[::step] @ self._directions[:, j] - self._z[::step] @ self._loadings[:, j]
        return step * Independent().trace(z[::step], v)

    def _noise(self, z: Array, v: Array, negligible: float) -> float:
        if self._fit.problem.homoskedastic:
            return z.shape[1] * float(v @ v)
        if len(clusters := self._dependence.clusters) == 1:
            # By Cauchy and Schwarz, clusters multiply a variance by at most their size.
            bound = Independent().trace(z, v) * np.bincount(clusters[0]).max()
            if bound < negligible:
                return bound
        return self._dependence.trace(z, v)

    def _jacobian_strength(self, columns: list[int]) -> float:
        """For any moments: ``|G d|^2`` over its noise, for the direction d that the other
        parameters leave to each function. Some thousands of rows give the noise well enough."""
        problem, theta = self._fit.problem, self._fit.estimate.theta
        moments, dependence = problem.moments, problem.dependence
        thinned = dependence.independent and len(moments.blocks()) > 1
        some = slice(None, None, max(moments.n // BLOCK_ROWS, 1)) if thinned else ALL
        rows, jacobian = moments.at(theta, some).rows(), problem.sums(theta)[1]
        root = _whitener(rows, problem)
        weighted, noise = root @ jacobian, []
        for direction in solve(weighted.T @ weighted, self._inner[columns].T).T:
            step = _STEP * direction / np.linalg.norm(weighted @ direction)
            change = times(moments.at(theta + step, some).rows() - rows, root.T / _STEP)
            change -= change.mean(axis=0)
            noise.append(dependence.trace(change, filled_like(rows, 1.0)) * moments.n / len(rows))
        return float(1 / np.max(noise))


def _whitener(rows: Array, problem: Problem) -> Array:
    """A root of the first step's weights, or else of those that the moments' sizes give."""
    if problem.moments.metric() is None:
        return inverse_root(rows.T @ rows)
    root = problem.first_weighting().root(problem.source.start)
    return root / np.sqrt(column_squares(rows) @ column_squares(root) / len(root))
