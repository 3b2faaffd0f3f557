"""Tests that keep their size with many instruments, after Mikusheva and Sun (2022).

The model is one linear equation, ``y = x b + W h + u``, with one endogenous regressor x, controls W
and L excluded instruments. The controls are partialled out of y, x and the instruments. H projects
on those instruments, M_W gives what the controls leave of a column, and M what all instruments do.

The usual tests rest on ``e'He``, for a residual e. With many instruments that is large even under
the null, since each row helps to predict itself. These tests remove the terms of each row or
cluster c with itself, which leaves

    N = e'He - sum_c e_c' H_cc (M_W)_cc^+ e_c

where ^+ is the pseudo-inverse. Its variance is estimated by

    V = 2 sum_(i != j) H_ij^2 a_i a_j,  with a_i = e_i (Me)_i / M_ii,  for independent rows;
    V = 2 sum_(c != d) (e_c' H_cd e_d)^2,  for one-way clusters.

If the instruments do not explain e, then ``T(e) = N / sqrt(V)`` is about standard normal. Taking e
to be the residual under a null gives the Anderson-Rubin test, the residual at the estimate the J
test, and x itself the test of strength.

This departs from Mikusheva and Sun twice. Dividing by M_W removes the bias from many controls.
Leaving H_ij^2 out of the denominators of their weights in V is slightly conservative, and avoids
work of order n^2.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import scipy

from momentreg.checks import plural
from momentreg.errors import NotApplicableError
from momentreg.estimators.estimate import Null
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import WHOLE_LINE, DirectTest, Intervals, points_between
from momentreg.inference.outcomes import F_TILDE_TEST, HypothesisTest, StrengthTest, chi2_test
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_chi2
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.leverage.blocks import power_of_one_minus
from momentreg.numerics.leverage.hat import grouping_matrix

_HETEROGENEITY_NOTE = (
    "This test also rejects if the instruments are valid but the effect differs between "
    "observations."
)
# If the mean of T(x) is above this, a 5% jackknife t test has a size under 10%.
_STRONG = 2.5
# For a projection's diagonal blocks P_cc, ``apply`` with this function multiplies by (I - P_cc)^+.
_INVERSE_OF_REST = power_of_one_minus(-1)


class _JackknifeStatistic:
    """N and V for any column e. The constructor refuses other fits, in the name of ``what``.

    Attributes
    ----------
    equation : Projected
        The partialled y and x, and the projections on all instruments and on the controls. H is
        their difference, and ``equation.explained(e)`` is ``He``.
    blocks : DiagonalBlocks
        The diagonal blocks of those projections, by cluster; or by row if its ``codes`` are None.
        ``blocks.explained(e)`` has n entries, which are ``H_cc e_c`` in the rows of each c.
    n_instruments : int
        L, the number of excluded instruments.
    """

    def __init__(self, fit: Fit, what: str) -> None:
        fit.require_in_memory(what)
        fit.require_unconditional(what, "Refit with fit('2sls') or fit('liml').")
        clusters = fit.problem.dependence.independent_groups(
            refusal=f"{what} needs independent rows or one-way clusters. Refit with those, or use "
            "weak_iv_test(kind='ar') and strength_test(kind='exact')."
        )
        self.equation = fit.estimator.projected(fit, what)
        self.blocks = self.equation.diagonal_blocks(clusters)
        self.n_instruments = self.equation.n_excluded
        n_fitted_exactly = 0 if self.is_clustered else self.blocks.on_instruments.n_unit_leverages
        if n_fitted_exactly:
            raise NotApplicableError(
                f"{what} leaves out each row in turn, but the instruments fit {n_fitted_exactly:,} "
                f"{plural('row', n_fitted_exactly)} exactly, as a judge's dummy fits that judge's "
                "only case. Drop those rows from the data, or use fit('ujive'), which drops them "
                "itself."
            )
        n_in_one_cluster = self.blocks.n_lone_instruments
        # An instrument that lies within one cluster adds only to the terms that N leaves out.
        if 2 * n_in_one_cluster > self.n_instruments:
            raise NotApplicableError(
                f"{what} leaves out each cluster in turn, so it learns nothing from an instrument "
                f"that varies within only one cluster. That is so for {n_in_one_cluster:,} of the "
                f"{self.n_instruments:,} instruments. Cluster on groups that cut across the "
                "instruments."
            )

    @property
    def is_clustered(self) -> bool:
        return self.blocks.codes is not None

    def at_slope(self, slope: float) -> float:
        """The statistic of the residual ``y - x * slope``, on the chi-squared scale."""
        e = self.equation.y - slope * self.equation.x
        length = np.linalg.norm(e) or 1.0
        return self.on_chi2_scale(*self.numerator_and_variance(e / length))

    def on_chi2_scale(self, numerator: float, variance: float) -> float:
        """``max(L + sqrt(2L) T, 0)``, which is compared with chi-squared(L).

        If V is not positive, T is infinite with the sign of N.
        """
        t = numerator / np.sqrt(variance) if variance > 0 else np.copysign(np.inf, numerator)
        return max(self.n_instruments + np.sqrt(2 * self.n_instruments) * t, 0.0)

    def numerator_and_variance(self, e: Array) -> tuple[float, float]:
        """N and V for a column e from which the controls are partialled out.

        V is twice a sum over all pairs, less the terms that pair a row or a cluster with itself.
        """
        equation = self.equation
        blocks = self.blocks
        with_itself = blocks.explained(blocks.on_controls.apply(_INVERSE_OF_REST, e))
        numerator = e @ (equation.explained(e) - with_itself)
        if blocks.codes is None:
            a = equation.on_instruments.residual(e)  # Me
            a = e * blocks.on_instruments.apply(_INVERSE_OF_REST, a)
            diagonal = blocks.explained(a)  # H_ii a_i
            all_pairs = self._trace(left=None, right=grouping_matrix(a, codes=None))  # diag(a)
        else:
            # Row c of this sparse matrix has e_c in the columns of cluster c, and else zeros.
            e_by_cluster = grouping_matrix(e, blocks.codes)
            diagonal = e_by_cluster @ blocks.explained(e)  # e_c' H_cc e_c
            all_pairs = self._trace(left=e_by_cluster, right=e_by_cluster)
        return float(numerator), 2 * float(all_pairs - diagonal @ diagonal)

    def _trace(self, left: Array | None, right: Array) -> float:
        """``tr(BHBH)`` for the symmetric matrix ``B = left' right``, without forming H.

        Both matrices are sparse with n columns, and None stands for the identity. With
        ``B = diag(a)`` this is ``sum_ij H_ij^2 a_i a_j``. With blocks ``e_c e_c'`` on the diagonal
        of B, it is ``sum_cd (e_c' H_cd e_d)^2``. H is the difference of two projections, so the
        trace expands to three terms of the form ``tr(B P1 B P2)``.

        With orthonormal bases Q1 and Q2 of the two projections, such a term is the sum of the
        squared entries of ``(left Q1)'(right Q2)``. A projection's ``grouped_columns(left)`` stands
        for ``left Q``, in pieces that stay sparse. Its ``squared_norm`` takes two of those, and
        gives that sum.
        """
        on_all = self.equation.on_instruments
        on_controls = self.equation.on_controls
        left_all = on_all.grouped_columns(left)
        left_controls = on_controls.grouped_columns(left)
        right_all = left_all if right is left else on_all.grouped_columns(right)
        right_controls = left_controls if right is left else on_controls.grouped_columns(right)
        trace = on_all.squared_norm(left_all, on_all, right_all)
        trace -= 2 * on_all.squared_norm(left_all, on_controls, right_controls)
        trace += on_controls.squared_norm(left_controls, on_controls, right_controls)
        return trace


class JackknifeAr(DirectTest):
    """The jackknife Anderson-Rubin test that b has a given value and the instruments are valid.

    The statistic is ``L + sqrt(2L) T(y - x b)``, against chi-squared(L).
    """

    name = "Jackknife Anderson-Rubin test"
    note = _HETEROGENEITY_NOTE

    def __init__(self, fit: Fit, tested: Collection[int]) -> None:
        self.fit = fit
        self.statistic = _JackknifeStatistic(fit, f"The {self.name}")
        self.j = self.statistic.equation.position
        if list(tested) != [self.j]:
            raise NotApplicableError(
                f"The {self.name} is for the endogenous coefficient, {fit.names[self.j]}, alone. "
                "For other coefficients, use wald_test()."
            )

    def test(self, fixed: Null) -> HypothesisTest:
        """The test that b has the value in ``fixed``."""
        null = f"{self.fit.describe_null(fixed)}, and the instruments are valid"
        value = self.statistic.at_slope(fixed[self.j])
        return chi2_test(self.name, null, value, self.statistic.n_instruments, note=self.note)

    def intervals(self, j: int, alpha: float) -> Intervals:
        """The exact confidence set for b.

        N is quadratic in b and V is quartic, so five evaluations give both everywhere. With t* the
        critical value of T, the decision can change only where ``N^2 = t*^2 V`` or ``N = 0``.
        """
        statistic = self.statistic
        y = statistic.equation.y
        x = statistic.equation.x
        # The polynomials are in s, for b = centre + s * natural_scale, to be well conditioned. The
        # centre is the slope of OLS, and a change of one in s moves its residual by its own length.
        centre = y @ x / (x @ x)
        u = y - centre * x
        natural_scale = float(np.sqrt(u @ u / (x @ x)))
        nodes = np.linspace(-1, 1, 5)
        residuals = ((u - s * natural_scale * x) / np.linalg.norm(u) for s in nodes)
        numerators, variances = np.array([statistic.numerator_and_variance(e) for e in residuals]).T
        numerator = _polynomial_through(nodes, numerators, degree=2)
        variance = _polynomial_through(nodes, variances, degree=4)

        n_instruments = statistic.n_instruments
        critical = critical_chi2(alpha, n_instruments)
        squared_critical_t = (critical - n_instruments) ** 2 / (2 * n_instruments)
        border = numerator**2 - squared_critical_t * variance
        breakpoints = np.concatenate([border.roots(), numerator.roots()]).real

        def margin(slope: float) -> float:
            s = (slope - centre) / natural_scale
            return statistic.on_chi2_scale(numerator(s), variance(s)) - critical

        # With a point between any two breakpoints, no piece of the set is missed. So the search
        # for its ends need not hunt between the points.
        grid = points_between(centre + natural_scale * breakpoints, centre, natural_scale)
        scale = min(self.fit.step_length(j), natural_scale)
        return sublevel_set(margin, grid, scale, WHOLE_LINE, hunt=False)


def _polynomial_through(nodes: Array, values: Array, degree: int) -> np.polynomial.Polynomial:
    return np.polynomial.Polynomial(np.polynomial.polynomial.polyfit(nodes, values, degree))


def jackknife_j(fit: Fit) -> HypothesisTest:
    """Test the null that all instruments are valid, however many they are.

    The statistic is ``L + sqrt(2L) T(y - x b)`` at the estimate of b, against chi-squared(L - 1).
    It follows Chao, Hausman, Newey, Swanson and Woutersen (2014).
    """
    if not fit.estimator.allows_many:
        raise NotApplicableError(
            "The jackknife J test needs an estimator that many instruments do not bias, and they "
            f"do bias {fit.estimator.label}. Refit with 'ujive', 'liml' or 'fuller'."
        )
    statistic = _JackknifeStatistic(fit, "The jackknife J")
    df = statistic.n_instruments - 1
    if df == 0:
        raise NotApplicableError(
            "The model is exactly identified, so it has no overidentifying restrictions to test."
        )
    value = statistic.at_slope(fit.params[statistic.equation.position])
    null = "all instruments are valid"
    return chi2_test("Jackknife J test", null, value, df, note=_HETEROGENEITY_NOTE)


def f_tilde(fit: Fit, alpha: float) -> StrengthTest:
    """Mikusheva and Sun's test of the null that many instruments are too weak for a t test.

    The statistic, F-tilde, is T(x). At the border of the null it is N(2.5, 1), so the critical
    value at 5% is 4.14. It is NaN if V is not positive.
    """
    statistic = _JackknifeStatistic(fit, "The jackknife F")
    x = statistic.equation.x
    numerator, variance = statistic.numerator_and_variance(x / np.linalg.norm(x))
    if variance > 0:
        value = numerator / np.sqrt(variance)
        note = (
            "The critical value is proved for independent rows only, so with clusters it is a "
            "rough guide."
            if statistic.is_clustered
            else ""
        )
    else:
        value = np.nan
        note = "The estimated variance of the statistic is not positive."
    return StrengthTest(
        name=F_TILDE_TEST,
        null="a 5% jackknife t test may reject over 10% of the time",
        statistic=float(value),
        pvalue=float(scipy.special.ndtr(_STRONG - value)),
        df=statistic.n_instruments,
        distribution=f"N({_STRONG}, 1)",
        note=note,
        critical_value=_STRONG - float(scipy.special.ndtri(alpha)),
    )
