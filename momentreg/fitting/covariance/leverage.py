"""HC2, HC3 and CR2: covariances of 2SLS that undo the shrinkage of its residuals."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.moments.projected import equation_arrays, hat_with, is_one_linear_equation
from momentreg.moments.source import Source
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.numerics.arrays import Array, group_sums, scaled, times
from momentreg.numerics.distributions import Law
from momentreg.numerics.leverage.blocks import blocks, is_one, power_of_rest
from momentreg.numerics.leverage.hat import MOST_LEVELS, Hat, Totals, total
from momentreg.numerics.leverage.weighted import WeightedResiduals
from momentreg.numerics.linalg import inverse, inverse_root

_MOST_LEVELS = 2_000
# The most clusters for which a matrix with a row and a column for each is formed.
_MOST_EXPLICIT = 1_000
# Correlation within a large cluster can make even this share of A'A most of the true variance.
UNSEEN_SHARE = 0.01


@dataclass(frozen=True)
class SecondStage:
    """The residuals u, the fitted regressors X, and ``A = X(X'X)^-1``."""

    residuals: Array
    fitted: Array
    weights: Array

    @classmethod
    def of(cls, source: Source, theta: Array) -> SecondStage:
        u, slope, z = equation_arrays(source.moments, theta)
        root = inverse_root(z.T @ z)
        explained = root @ (z.T @ slope)
        fitted = times(z, root.T @ explained)
        return cls(u, fitted, times(fitted, inverse(explained.T @ explained)))


def is_two_stage(source: Source, theta: Array, or_constrained: bool = False) -> bool:
    """Whether this is one linear equation's 2SLS estimate, whichever method found it."""
    if not is_one_linear_equation(source, or_constrained) or source.coded is not None:
        return False
    factors, mass = source.moments.product_form(), np.ones(source.moments.n)
    assert factors is not None
    root = inverse_root(instrument_gram(factors, mass))
    moments, jacobian = (root @ part for part in source.moments.sums(theta, mass))
    gap, u = moments @ np.linalg.qr(jacobian)[0], factors.residuals.at(theta).rows()
    rounding = 1e-12 * np.linalg.norm(jacobian @ theta)
    return bool(np.linalg.norm(gap) <= 1e-6 * np.sqrt(np.mean(u**2)) + rounding)


@dataclass(frozen=True, kw_only=True)
class Guarded(Sandwich):
    """``unseen`` is the part of ``whole = A'A`` that lies where a row or a cluster is fitted
    exactly. No residual shows the noise there."""

    whole: Array
    unseen: Array

    def degenerate(self, functions: Array) -> Array:
        excess = ((functions @ (self.unseen - UNSEEN_SHARE * self.whole)) * functions).sum(axis=1)
        return super().degenerate(functions) | (excess > 0)

    def singular(self, functions: Array) -> bool:
        spanning = self.spanning(functions)[0]
        excess = spanning @ (self.unseen - UNSEEN_SHARE * self.whole) @ spanning.T
        return super().singular(functions) or bool(np.linalg.eigvalsh(excess)[-1] > 0)


@dataclass(frozen=True)
class _Contrast:
    """For a contrast s: the column with the rows ``a_c s``, and L_s and R_s, with a row for each
    cluster. They are the factors in ``P_st = diag(d) - L_s R_t'``."""

    column: Array
    left: Totals
    right: Totals


@dataclass(frozen=True, kw_only=True)
class Satterthwaite(Guarded):
    """Bell and McCaffrey's degrees of freedom, and Pustejovsky and Tipton's HTZ test.

    ``adjusted`` has the rows ``a_c``. For contrasts s and t, P_st is the covariance of the
    clusters' scores ``(a_c s)'u_c`` and ``(a_d t)'u_d`` if the errors have variance one. It is
    ``diag(d) - L_s R_t'``, where ``d_c = (a_c s)'(a_c t)``. Row c of both L_s and R_s is
    ``Q_c'a_c s``. With sampling weights those rows are ``(U_c, Y_c)'a_c s`` and
    ``(Y_c, U_c)'a_c s``, for the matrices U and Y of ``weighted``.
    """

    hat: Hat
    codes: Array | None
    adjusted: Array
    weighted: WeightedResiduals | None = None

    def _contrast(self, function: Array) -> _Contrast:
        column = self.adjusted @ function
        if self.weighted is None:
            totals = self.hat.totals(column, self.codes)
            return _Contrast(column, totals, totals)
        u, y = self.weighted.totals(column, self.codes)
        return _Contrast(column, u.beside(y), y.beside(u))

    def _diagonal(self, s: _Contrast, t: _Contrast) -> Array:
        """The vector d of P_st."""
        products = s.column * t.column
        return products if self.codes is None else np.bincount(self.codes, products)

    def _trace(self, s: _Contrast, t: _Contrast) -> float:
        return float(s.column @ t.column - s.left.rowwise(t.right).sum())

    def _squares(self, s: _Contrast, t: _Contrast) -> float:
        """``tr(P_st P_st) + tr(P_ss P_tt)``. P is formed only if that is the cheaper way."""
        d_st, d_ss, d_tt = self._diagonal(s, t), self._diagonal(s, s), self._diagonal(t, t)
        if len(d_st) <= min(_MOST_EXPLICIT, self.hat.rank):
            p_st = np.diag(d_st) - s.left.outer(t.right)
            p_ss = np.diag(d_ss) - s.left.outer(s.right)
            p_tt = np.diag(d_tt) - t.left.outer(t.right)
            return total(p_st, p_st.T) + total(p_ss, p_tt)
        out = d_st @ (d_st - 2 * s.left.rowwise(t.right))
        out += d_ss @ (d_tt - t.left.rowwise(t.right)) - d_tt @ s.left.rowwise(s.right)
        # With M = L_s'R_t and N = R_s'L_t, what is left is tr(MM) + tr(MN').
        m = s.left.cross(t.right)
        n = m if self.weighted is None else s.right.cross(t.left)
        return out + sum(total(m[i][j], n[i][j] + m[j][i].T) for i in (0, 1) for j in (0, 1))

    def degrees(self, functions: Array) -> Array:
        """``(tr P_ss)^2 / tr(P_ss^2)``."""
        with np.errstate(all="ignore"):
            pairs = ((s, s) for s in map(self._contrast, functions))
            out = np.array([np.divide(2 * self._trace(*p) ** 2, self._squares(*p)) for p in pairs])
        return np.where(self.degenerate(functions), np.nan, out)

    def law(self, functions: Array) -> Law:
        size, given = len(functions), list(map(self._contrast, functions))
        traces = np.array([[self._trace(s, t) for t in given] for s in given])
        own = list(map(self._contrast, inverse_root(traces) @ functions))
        pairs = combinations_with_replacement(range(size), 2)
        spread = sum((1 + (s != t)) * self._squares(own[s], own[t]) for s, t in pairs)
        return Law.hotelling(size * (size + 1) / spread, size)


def by_leverage(
    kind: str, problem: Problem, theta: Array, plain: Sandwich, root_weight: Array | None
) -> Sandwich:
    """``sum_c (a_c'u_c)(a_c'u_c)'`` for ``a_c = (I - Q_c Q_c')^p A_c``; p is -1/2, or -1 in HC3.

    That takes the rows, which carry the root of any weights, to have equal variances. If
    ``root_weight`` is given, HC2 and CR2 assume that of the unscaled rows instead. Then
    ``a_c = (R_c R_c')^(-1/2) A_c`` on those rows, for the matrix R that makes their residuals
    (Pustejovsky and Tipton 2018).
    """
    if not is_two_stage(problem.source, theta, or_constrained=True):
        raise NotApplicableError(
            f"{kind} is for one linear equation whose estimate is OLS or 2SLS, without expect(). "
            "Use cov_type='CR3', which works with other methods and models; a cluster may be a row."
        )
    stage = SecondStage.of(problem.source, theta)
    hat = hat_with(problem.source, stage.fitted, MOST_LEVELS if kind == "HC3" else _MOST_LEVELS)
    codes = problem.dependence.clusters[0] if kind == "CR2" else None
    leverages = blocks(hat, codes)
    if kind == "HC3" or root_weight is None or not np.ptp(root_weight):
        weighted = None
        adjusted = leverages.apply(power_of_rest(-1 if kind == "HC3" else -0.5), stage.weights)
        scores = scaled(adjusted, stage.residuals)
        lost = leverages.apply(is_one, stage.weights) if leverages.whole else stage.weights[:0]
    else:
        weighted = WeightedResiduals(hat, root_weight)
        exact = leverages.traces(_is_nearly_one).astype(int)
        adjusted = weighted.whiten(scaled(stage.weights, root_weight), codes, exact)
        scores = scaled(adjusted, stage.residuals / root_weight)
        lost = leverages.apply(_is_nearly_one, stage.weights)
    scores = scores if codes is None else group_sums(scores, codes, int(codes.max()) + 1)
    whole = stage.weights.T @ stage.weights
    found = Guarded(scores.T @ scores, plain.size, plain.perfect, whole=whole, unseen=lost.T @ lost)
    if kind == "HC3":
        return found
    return Satterthwaite(**vars(found), hat=hat, codes=codes, adjusted=adjusted, weighted=weighted)


def _is_nearly_one(leverage: Array) -> Array:
    """With weights, a residual's variance can be as small as ``(1 - h)^2``. Beyond this leverage
    it is lost in rounding, so the row counts as fitted exactly."""
    return 1.0 * (leverage >= 1 - 1e-6)
