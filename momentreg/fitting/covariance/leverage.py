"""HC2, HC3 and CR2: covariances of OLS and 2SLS that undo the shrinkage of the residuals.

A fit pulls each residual towards zero, the more so the higher its row's leverage. Robust standard
errors are then too small if a few rows or clusters matter most. These covariances scale the
residuals back up. HC2 and CR2 also have degrees of freedom of their own for each test.

The symbols are:

- X: the fitted regressors; u: the residuals; ``A = X (X'X)^-1``, which takes errors to estimates;
- Q: an orthonormal basis of X and any absorbed effects, so that QQ' is the hat matrix;
- c: a cluster, and as a subscript its rows. In HC2 and HC3 each row is a cluster;
- a_c: the adjusted rows, ``(I - Q_c Q_c')^(-1/2) A_c``. In HC3 the power is -1.

The covariance is ``sum_c (a_c'u_c)(a_c'u_c)'``. An argument called ``functions`` is a matrix whose
rows are linear functions of the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.fitting.covariance.two_stage import SecondStage, is_two_stage
from momentreg.moments.projected import hat_with
from momentreg.numerics.arrays import Array, group_sums, scale_rows
from momentreg.numerics.distributions import Law
from momentreg.numerics.leverage.blocks import hat_blocks, is_one, power_of_one_minus
from momentreg.numerics.leverage.hat import MOST_LEVELS, GroupTotals, Hat, entrywise_dot
from momentreg.numerics.leverage.weighted import WeightedResiduals
from momentreg.numerics.linalg import inverse_root

#: The most absorbed levels, beyond those of the largest factor, that HC2 and CR2 accept. HC3
#: computes no degrees of freedom, and has the higher limit MOST_LEVELS.
MOST_LEVELS_WITH_DEGREES = 2_000
# The most clusters for which a matrix with a row and a column for each is formed.
_MOST_EXPLICIT = 1_000
#: A function has no standard error if more than this share of its A'A lies where the fit is exact.
#: Correlation within a large cluster can make even so small a share most of the true variance.
UNSEEN_SHARE = 0.01
# With weights, a residual's variance can be as small as (1 - h)^2, for its leverage h. Beyond this
# leverage that is lost in rounding, so the row counts as fitted exactly.
_NEARLY_ONE = 1 - 1e-6


def by_leverage(
    cov_type: str, problem: Problem, theta: Array, plain: Sandwich, root_weight: Array | None
) -> Sandwich:
    """The covariance "HC2", "HC3" or "CR2" at the estimate theta.

    ``plain`` is the usual robust covariance, which lends the scale by which rounding is judged.

    The rows carry the root of any weights, and by default those scaled rows are taken to have equal
    variances. If ``root_weight`` is given, HC2 and CR2 assume that of the unscaled rows instead, as
    suits sampling weights W. On the unscaled rows, the residuals are M times the errors, for
    ``M = I - X(X'WX)^-1 X'W``. Then ``a_c = (M_c M_c')^(-1/2) A_c`` (Pustejovsky and Tipton 2018).
    """
    if not is_two_stage(problem.source, theta, or_constrained=True):
        raise NotApplicableError(
            f"{cov_type} is for one linear equation whose estimate is OLS or 2SLS, without "
            "expect(). Use the jackknife, cov_type='CR3', which works with other methods and "
            "models. If the data have no clusters, give cluster= a column that numbers the rows."
        )
    is_hc3 = cov_type == "HC3"
    stage = SecondStage.of(problem.source, theta)
    loadings = stage.loadings
    most_levels = MOST_LEVELS if is_hc3 else MOST_LEVELS_WITH_DEGREES
    hat = hat_with(problem.source, stage.fitted, most_levels)
    codes = problem.dependence.clusters[0] if cov_type == "CR2" else None
    # ``leverages.apply(f, A)`` gives f(Q_c Q_c') A_c for each cluster, for f of the eigenvalues.
    leverages = hat_blocks(hat, codes)

    if is_hc3 or root_weight is None or not np.ptp(root_weight):
        weighted = None
        adjusted = leverages.apply(power_of_one_minus(-1 if is_hc3 else -0.5), loadings)
        scores = scale_rows(adjusted, stage.residuals)
        # A's projection on the directions of leverage one. Without any, it needs no rows.
        has_exact_fits = leverages.n_unit_leverages > 0
        exactly_fitted = leverages.apply(is_one, loadings) if has_exact_fits else loadings[:0]
    else:
        weighted = WeightedResiduals(hat, root_weight)
        n_exact_directions = leverages.traces(_is_nearly_one).astype(int)
        # ``whiten`` multiplies each cluster's rows by (M_c M_c')^(-1/2).
        adjusted = weighted.whiten(scale_rows(loadings, root_weight), codes, n_exact_directions)
        scores = scale_rows(adjusted, stage.residuals / root_weight)
        exactly_fitted = leverages.apply(_is_nearly_one, loadings)
    if codes is not None:
        scores = group_sums(scores, codes, int(codes.max()) + 1)

    covariance = LeverageAdjusted(
        scores.T @ scores,
        plain.gross_variances,
        plain.perfect,
        nominal=loadings.T @ loadings,
        unseen=exactly_fitted.T @ exactly_fitted,
    )
    if is_hc3:
        return covariance
    return Satterthwaite(
        **vars(covariance), hat=hat, codes=codes, adjusted=adjusted, weighted=weighted
    )


def _is_nearly_one(leverage: Array) -> Array:
    return 1.0 * (leverage >= _NEARLY_ONE)


@dataclass(frozen=True, kw_only=True)
class LeverageAdjusted(Sandwich):
    """A covariance that gives no standard error to what rests on exactly fitted rows or clusters.

    Where the leverage is one the residual is zero, and no adjustment can show the noise there.

    Attributes
    ----------
    nominal : array of shape (k, k)
        ``A'A``, the covariance if the errors were independent with variance one.
    unseen : array of shape (k, k)
        The part of it that lies where the leverage is one.
    """

    nominal: Array
    unseen: Array

    @property
    def _excess(self) -> Array:
        """A quadratic form that is positive for the functions with too much unseen variance."""
        return self.unseen - UNSEEN_SHARE * self.nominal

    def degenerate(self, functions: Array) -> Array:
        """For each function, whether its variance is rounding noise or is too much unseen."""
        excess = ((functions @ self._excess) * functions).sum(axis=1)
        return super().degenerate(functions) | (excess > 0)

    def singular(self, functions: Array) -> bool:
        """Whether some combination of the functions is degenerate."""
        basis, _ = self.spanning(functions)  # A well-conditioned basis of the same functions.
        excess = basis @ self._excess @ basis.T
        return super().singular(functions) or bool(np.linalg.eigvalsh(excess)[-1] > 0)


@dataclass(frozen=True)
class _Contrast:
    """What ``Satterthwaite`` needs of one linear function s of the parameters.

    Attributes
    ----------
    column : array of shape (n,)
        The rows ``a_c s``.
    left, right : GroupTotals
        The matrices L_s and R_s that ``Satterthwaite`` defines. A ``GroupTotals`` is a matrix with
        a row for each cluster, held as some sparse and some dense columns.
    """

    column: Array
    left: GroupTotals
    right: GroupTotals


@dataclass(frozen=True, kw_only=True)
class Satterthwaite(LeverageAdjusted):
    """HC2 or CR2, with Bell and McCaffrey's degrees of freedom and Pustejovsky and Tipton's test.

    Both match the mean and the variance of the estimated covariance, under independent normal
    errors of variance one. For two functions s and t, let P_st hold the covariance of each
    cluster's score ``(a_c s)'u_c`` with each cluster's ``(a_d t)'u_d``. Then

        P_st = diag(d) - L_s R_t',    with d_c = (a_c s)'(a_c t).

    The left and right matrices L_s and R_s have a row for each cluster. Without weights the
    residuals have the covariance ``I - QQ'``, and row c of both is ``Q_c'a_c s``.

    With sampling weights W, that covariance is ``I - UY' - YU'``. Here ``U = W^(-1/2) Q``, and
    ``Y = W^(1/2) Q - UT`` for a T with ``T + T' = Q'WQ``. Row c of L_s is then
    ``(U_c, Y_c)'a_c s``, and that of R_s is ``(Y_c, U_c)'a_c s``.

    Attributes
    ----------
    hat : Hat
        The basis Q.
    codes : array or None
        Each row's cluster, or None if each row is its own.
    adjusted : array of shape (n, k)
        The rows a_c.
    weighted : WeightedResiduals or None
        U and Y, if there are sampling weights.
    """

    hat: Hat
    codes: Array | None
    adjusted: Array
    weighted: WeightedResiduals | None = None

    def degrees(self, functions: Array) -> Array:
        """``tr(P_ss)^2 / tr(P_ss P_ss)`` for each function s; NaN for one that is degenerate."""
        with np.errstate(all="ignore"):
            degrees = [
                np.divide(2 * self._mean(s, s) ** 2, self._variance(s, s))
                for s in map(self._contrast, functions)
            ]
        return np.where(self.degenerate(functions), np.nan, degrees)

    def law(self, functions: Array) -> Law:
        """The law of Pustejovsky and Tipton's test (HTZ): Hotelling's, with estimated degrees.

        The r functions are first recombined, so that their estimated covariance has the identity
        for its mean. The degrees are then ``r (r + 1)`` over the total variance of its entries.
        """
        r = len(functions)
        contrasts = [self._contrast(function) for function in functions]
        means = np.array([[self._mean(s, t) for t in contrasts] for s in contrasts])
        standardised = [self._contrast(function) for function in inverse_root(means) @ functions]
        total_variance = 0.0
        for i, j in combinations_with_replacement(range(r), 2):
            n_entries = 1 if i == j else 2
            total_variance += n_entries * self._variance(standardised[i], standardised[j])
        return Law.hotelling(r * (r + 1) / total_variance, r)

    def _contrast(self, function: Array) -> _Contrast:
        """The column, L_s and R_s of one function s."""
        column = self.adjusted @ function
        if self.weighted is None:
            totals = self.hat.totals(column, self.codes)
            return _Contrast(column, totals, totals)
        u_totals, y_totals = self.weighted.totals(column, self.codes)
        return _Contrast(column, u_totals.beside(y_totals), y_totals.beside(u_totals))

    def _d(self, s: _Contrast, t: _Contrast) -> Array:
        """The vector d of P_st, with an entry for each cluster."""
        products = s.column * t.column
        return products if self.codes is None else np.bincount(self.codes, products)

    def _mean(self, s: _Contrast, t: _Contrast) -> float:
        """The mean of the estimated covariance of s with t, which is ``tr(P_st)``."""
        return float(s.column @ t.column - s.left.rowwise(t.right).sum())

    def _variance(self, s: _Contrast, t: _Contrast) -> float:
        """The variance of the estimated covariance of s with t: ``tr(P_st P_st) + tr(P_ss P_tt)``.

        For a ``GroupTotals`` L, ``outer(R)`` is LR', ``rowwise(R)`` is its diagonal, and
        ``cross(R)`` is L'R in four pieces. Piece ``[i][j]`` takes the sparse (0) or dense (1)
        columns of L, and those of R. ``entrywise_dot(A, B)`` is ``tr(A'B)``.
        """
        d_st, d_ss, d_tt = self._d(s, t), self._d(s, s), self._d(t, t)
        n_clusters = len(d_st)
        if n_clusters <= min(_MOST_EXPLICIT, self.hat.rank):
            # With so few clusters, it is cheapest to form each P.
            p_st = np.diag(d_st) - s.left.outer(t.right)
            p_ss = np.diag(d_ss) - s.left.outer(s.right)
            p_tt = np.diag(d_tt) - t.left.outer(t.right)
            return entrywise_dot(p_st, p_st.T) + entrywise_dot(p_ss, p_tt)

        # Multiply out both traces. First come the products with a diagonal matrix in them.
        with_diagonal = d_st @ (d_st - 2 * s.left.rowwise(t.right))
        with_diagonal += d_ss @ (d_tt - t.left.rowwise(t.right)) - d_tt @ s.left.rowwise(s.right)
        # With m = L_s'R_t and n = R_s'L_t, what is left is tr(mm) + tr(mn'), summed piece by piece.
        m = s.left.cross(t.right)
        n = m if self.weighted is None else s.right.cross(t.left)
        rest = sum(entrywise_dot(m[i][j], n[i][j] + m[j][i].T) for i in (0, 1) for j in (0, 1))
        return with_diagonal + rest
