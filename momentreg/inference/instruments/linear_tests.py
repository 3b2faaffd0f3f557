"""The AR, K and CLR tests of one linear equation, which keep their size with weak instruments.

All three come from the *reduced form*: the regression of some *columns* on L orthonormal excluded
instruments, with the controls partialled out. Column 0 is the residual at the estimate, and the
others are the endogenous regressors. The residual under a null is a combination of the columns. Let
g be its L coefficients, and S their covariance. Let D be the coefficients of the remaining
combinations, less their regression on g. D measures the first stage, and is independent of g.

- Anderson and Rubin's ``AR = g'S^-1 g`` is chi-squared(L). It also rejects if the instruments are
  invalid. If some endogenous coefficients are left free, its *subvector* form is the minimum over
  them, and loses a degree of freedom for each.
- Kleibergen's ``K = g'S^-1 D (D'S^-1 D)^-1 D'S^-1 g`` is the part of AR along D. It is chi-squared,
  with a degree of freedom for each coefficient tested.
- The conditional likelihood ratio (Moreira 2003, in Kleibergen's form for any covariance) is
  ``CLR = (AR - r + sqrt((AR - r)^2 + 4 K r)) / 2``. The *strength* r is the least Wald statistic of
  any combination of D's columns, and the p-value is conditional on it.

With one coefficient tested, the confidence set is exact wherever the values at which the decision
changes have a closed form. Otherwise it is found on a grid.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.estimators.estimate import Null
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import WHOLE_LINE, DirectTest, Intervals, angle_grid, points_between
from momentreg.inference.instruments.coefficients import Coefficients
from momentreg.inference.instruments.reduced_form import reduced_form
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.inference.profiles import ASSUMES_MOMENTS
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import Law, conditional_lr_tail, critical_chi2
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.linalg import cholesky, cholesky_solve, complement, quadratic_form

TEST_NAMES = {
    "ar": "Anderson-Rubin test",
    "k": "Kleibergen K test",
    "clr": "Conditional likelihood ratio test",
}
# Keeps ``share / (1 - share)`` finite if the instruments explain a combination exactly.
LEAST_UNEXPLAINED_SHARE = 1e-15

# The fineness of the grid for a confidence set. A subvector test needs a search at each point.
_N_ANGLES = 160
_N_ANGLES_IF_SUBVECTOR = 40
# A solution counts as real if its imaginary part is relatively no larger than this.
_NEARLY_REAL = 1e-9


class LinearStatistic(NamedTuple):
    """A statistic at one null.

    Attributes
    ----------
    value : float
        The statistic, on the chi-squared scale; NaN if a covariance is singular.
    given : float
        The statistic on which its distribution is conditional. For CLR that is the strength r. For
        K it is ``AR - K``, which matters only under the EWC covariance. AR has none, and gives NaN.
    """

    value: float
    given: float


class LinearTest(DirectTest):
    """The AR, K or CLR test of some coefficients of a linear equation.

    Parameters
    ----------
    tested : collection of int
        The positions of the tested parameters. An exogenous one is treated as endogenous, with its
        regressor as one more excluded instrument.
    kind : {"ar", "k", "clr"}
        The test that the user asked for.
    wald_form : bool
        Whether a robust S comes from the reduced form's residuals. By default it imposes the null.
    keep_kind : bool
        For a subclass that has a statistic of its own: neither replace ``kind`` nor refuse it.

    Attributes
    ----------
    form : ReducedForm
        The reduced form. Its ``coefficients`` have the (L, columns) ``values``, and a
        ``covariance`` in which ``[a, :, b]`` is the (L, L) matrix for columns a and b. Its
        ``null_combination`` is the combination of the columns that is the residual under a null.
    kind : str
        The test that is computed. It is "ar" if the equation is exactly identified.
    free_columns : list of int
        The columns of the endogenous regressors whose coefficients are not tested.
    df, ar_df : int
        The degrees of freedom of this test, and those of AR.
    rank_needed : int
        The rank that the covariance must be able to have, given the number of clusters or periods.
    available : bool
        Whether it can have that rank.
    """

    def __init__(
        self,
        fit: Fit,
        tested: Collection[int],
        kind: str,
        *,
        wald_form: bool = False,
        keep_kind: bool = False,
    ) -> None:
        self.fit = fit
        self.form = form = reduced_form(fit, also=tested, under_null=not wald_form)
        self.n_tested = len(tested)
        self.free_columns = [form.column_of(j) for j in form.endogenous if j not in tested]
        self.name = f"Subvector {TEST_NAMES[kind]}" if self.free_columns else TEST_NAMES[kind]
        self.note = ASSUMES_MOMENTS if fit.options.misspecified else ""
        self.kind = kind if keep_kind else self._kind_in_effect(kind)
        self.ar_df = form.n_excluded - len(self.free_columns)
        self.df = self.ar_df if self.kind == "ar" else self.n_tested
        # The F distribution belongs to the Wald form; the score form is bounded by the clusters.
        self._may_be_f = self.kind != "clr" and (wald_form or fit.problem.homoskedastic)
        self.rank_needed = form.n_excluded
        if self.kind == "clr":
            fit.require_usual_law("The CLR test", "Use kind='ar' or 'k'.")
            self.rank_needed *= 1 + self.n_tested  # It needs the joint covariance of g and D.
        self.available = fit.can_test(self.rank_needed)

    def _kind_in_effect(self, kind: str) -> str:
        """The test to compute for the one asked for. K and CLR have no subvector form."""
        if kind == "ar" or self.form.n_excluded == len(self.form.endogenous):
            return "ar"  # With no overidentification the three statistics are one.
        if self.free_columns:
            raise NotApplicableError(
                f"The {TEST_NAMES[kind]} keeps its size only if every endogenous coefficient is "
                "tested. Give a value for each of them, or use kind='ar', which can test a "
                "subvector of them."
            )
        return kind

    def test(self, fixed: Null) -> HypothesisTest:
        """The test at a null, with its p-value; NaN, with a warning, if S is singular."""
        statistic = self.statistic(fixed)
        null = self.fit.describe_null(fixed)
        if self.kind == "ar":
            null += ", and the instruments are valid"
        if np.isnan(statistic.value) or not self.available:
            reason = self.fit.why_singular(self.rank_needed)
            return unavailable(self.name, null, self.form.n_excluded, reason)
        law = self._law(statistic.given)
        test = chi2_test(self.name, null, statistic.value, self.df, law, self.note)
        if self.kind != "clr":
            return test
        pvalue = conditional_lr_tail(test.statistic, statistic.given, self.n_tested, self.ar_df)
        return replace(test, pvalue=pvalue, distribution=f"given strength {statistic.given:.4g}")

    def _law(self, given: float = 0.0) -> Law:
        """The statistic's chi-squared or F distribution, conditional on the statistic ``given``."""
        n_regressors = self.form.n_instruments if self._may_be_f else None
        # K leaves these directions of g untested. Under EWC, its distribution depends on their
        # number and on their statistic, ``AR - K``.
        n_other_moments = self.ar_df - self.df
        if n_other_moments == 0:
            given = 0.0
        return self.fit.law(self.df, columns=n_regressors, spent=n_other_moments, j=given)

    def anderson_rubin(self, fixed: Null) -> float:
        """AR at a null, minimised over any endogenous coefficients that the null leaves free."""
        null_residual = self.form.null_combination(self.fit, dict(fixed))
        free_regressors = np.eye(len(null_residual))[:, self.free_columns]
        candidates = np.column_stack([null_residual, free_regressors])
        # The least Wald statistic of any combination of these candidates.
        return self.form.coefficients.combined(candidates).least_wald()

    def statistic(self, fixed: Null) -> LinearStatistic:
        """AR, K or CLR at a null, by the formulas at the top of this module."""
        if self.kind == "ar":
            return LinearStatistic(self.anderson_rubin(fixed), np.nan)
        # Rotate the columns, so that the first is the residual under the null.
        null_residual = self.form.null_combination(self.fit, dict(fixed))
        rotation = np.column_stack([null_residual, complement(null_residual[:, None])])
        rotated = self.form.coefficients.combined(rotation)
        cholesky_of_s = cholesky(rotated.covariance[0, :, 0])
        if cholesky_of_s is None:
            return LinearStatistic(np.nan, np.nan)
        g = rotated.values[:, 0]
        p = cholesky_solve(cholesky_of_s, g)
        anderson_rubin = float(g @ p)
        covariance_with_g = rotated.covariance[1:, :, 0]
        d = rotated.values[:, 1:] - (covariance_with_g @ p).T
        kleibergen = quadratic_form(p @ d, d.T @ cholesky_solve(cholesky_of_s, d))
        if self.kind == "k":
            return LinearStatistic(kleibergen, anderson_rubin - kleibergen)

        # D's covariance is that of the other columns, less what their regression on g explains.
        flattened = covariance_with_g.reshape(-1, len(g))
        explained_by_g = flattened @ cholesky_solve(cholesky_of_s, flattened.T)
        of_others = rotated.covariance[1:, :, 1:]
        covariance_of_d = of_others - explained_by_g.reshape(of_others.shape)
        strength = Coefficients(d, covariance_of_d).least_wald()
        return LinearStatistic(_likelihood_ratio(anderson_rubin, kleibergen, strength), strength)

    def intervals(self, j: int, alpha: float) -> Intervals:
        """The values of parameter j that are not rejected: the confidence set."""
        fit = self.fit
        estimate = fit.params[j]
        # The change in the parameter that moves the residual by its own length.
        natural_scale = self.form.natural_scale(j)
        if not self.available or np.isnan(self.statistic({j: estimate}).value):
            reason = fit.why_singular(self.rank_needed)
            raise NotApplicableError(f"The {self.name} is unavailable. {reason}")
        scale = min(fit.step_length(j), natural_scale)
        breakpoints = self.breakpoints(j, alpha)
        if breakpoints is None:
            n_angles = _N_ANGLES_IF_SUBVECTOR if self.free_columns else _N_ANGLES
            grid = angle_grid(estimate, scale, natural_scale, n_angles)
        else:
            grid = points_between(breakpoints, estimate, natural_scale)

        def margin(value: float) -> float:
            return self._margin(self.statistic({j: value}), alpha)

        # Without breakpoints, a narrow piece may lie between the grid's points, so hunt for those.
        return sublevel_set(margin, grid, scale, WHOLE_LINE, hunt=breakpoints is None)

    def _margin(self, statistic: LinearStatistic, alpha: float) -> float:
        """A number that is positive if the test rejects, and crosses zero where it starts to."""
        value = statistic.value
        if self.kind != "clr":
            return value - self._law(statistic.given).critical(alpha, self.df)
        # The conditional critical value lies between these, so most values need no integral.
        # Outside them, the margin is kept at least one away from zero.
        low = critical_chi2(alpha, self.n_tested)
        high = critical_chi2(alpha, self.ar_df)
        if low <= value <= high:
            return alpha - conditional_lr_tail(value, statistic.given, self.n_tested, self.ar_df)
        nearer_bound = low if value < low else high
        return value - nearer_bound + np.sign(value - low)

    def breakpoints(self, j: int, alpha: float) -> Array | None:
        """Every value of parameter j at which the decision can change; None without a closed form.

        They are found as solutions t, for which the residual is column 0 plus t times j's column.
        """
        coefficients = self.form.coefficients
        critical = self._law().critical(alpha, self.df)
        if self.fit.problem.homoskedastic:
            solutions = self._homoskedastic_solutions(j, critical, alpha)
        elif self.kind == "ar" and not self.free_columns:
            solutions = _where_robust_ar_equals(coefficients, critical)
        else:
            return None
        nearly_real = np.abs(solutions.imag) <= _NEARLY_REAL * (1 + np.abs(solutions))
        t = solutions.real[np.isfinite(solutions) & nearly_real]
        return self.fit.params[j] - self.form.natural_scale(j) * t

    def _homoskedastic_solutions(self, j: int, critical: float, alpha: float) -> Array:
        """The t, perhaps complex, at which the decision can change under homoskedasticity.

        For a combination b of the columns, AR is then ``b'(explained)b / b'(noise)b``. So it has a
        given value where a quadratic form in b is zero. K and CLR are functions of AR alone.
        """
        coefficients = self.form.coefficients
        explained = coefficients.values.T @ coefficients.values
        noise = coefficients.covariance[:, 0, :, 0]
        if self.kind == "ar":
            critical_ars = [critical]
        else:
            # These are AR / (1 + AR) at AR's extremes, which stay finite if ``noise`` is singular.
            shares = linalg.eigvalsh(explained, explained + noise)
            least, most = shares / np.maximum(1 - shares, LEAST_UNEXPLAINED_SHARE)
            if self.kind == "k":
                critical_ars = _ar_where_k_equals(critical, least, most)
            else:
                critical_ars = _ar_where_clr_is_critical(alpha, least, most, self.form.n_excluded)
        solutions = [self._where_zero(explained - ar * noise, j) for ar in critical_ars]
        return np.concatenate([[], *solutions])

    def _where_zero(self, matrix: Array, j: int) -> Array:
        """The t at which ``b'(matrix)b`` is zero, with b stationary in the free columns.

        b has a one for column 0, and t for the column of parameter j.
        """
        free = self.free_columns
        pair = [0, self.form.column_of(j)]
        reduced = matrix[np.ix_(pair, pair)]
        if free:
            across = matrix[np.ix_(free, pair)]
            reduced = reduced - across.T @ np.linalg.solve(matrix[np.ix_(free, free)], across)
        return np.roots([reduced[1, 1], 2 * reduced[0, 1], reduced[0, 0]])


def _likelihood_ratio(anderson_rubin: float, kleibergen: float, strength: float) -> float:
    """``(AR - r + sqrt((AR - r)^2 + 4 K r)) / 2``, for the strength r."""
    excess = anderson_rubin - strength
    radical = np.sqrt(excess**2 + 4 * kleibergen * strength)
    if excess > 0:
        return (excess + radical) / 2
    # The same number, in a form whose terms do not cancel when the strength is large.
    return 2 * kleibergen * strength / (radical - excess)


def _ar_where_k_equals(critical: float, least: float, most: float) -> list[float]:
    """The values of the homoskedastic AR at which K equals ``critical``.

    With AR's ``least`` and ``most`` values, ``K = (AR - least)(most - AR) / (least + most - AR)``.
    """
    quadratic = [1.0, -(least + most + critical), least * most + critical * (least + most)]
    solutions = np.roots(quadratic)
    return list(solutions.real[solutions.imag == 0])


def _ar_where_clr_is_critical(
    alpha: float, least: float, most: float, n_excluded: int
) -> list[float]:
    """The value of the homoskedastic AR at which CLR's p-value is alpha, if there is one.

    With AR's ``least`` and ``most`` values, ``CLR = AR - least``, and ``r = most - CLR``.
    """
    from scipy import optimize

    def pvalue_less_alpha(clr: float) -> float:
        return conditional_lr_tail(clr, most - clr, 1, n_excluded) - alpha

    # CLR cannot exceed the first, and surely rejects at the second.
    largest = min(most - least, critical_chi2(alpha, n_excluded) + 1)
    if pvalue_less_alpha(largest) >= 0:
        return []
    return [least + optimize.brentq(pvalue_less_alpha, 0, largest, xtol=1e-12)]


def _where_robust_ar_equals(coefficients: Coefficients, critical: float) -> Array:
    """The t, perhaps complex or infinite, at which AR of the combination (1, t) is ``critical``.

    There ``critical * S(t) - g(t) g(t)'`` is singular. That matrix is ``A + B t + C t^2``, so the t
    solve a quadratic eigenvalue problem, which is written here as a linear one of twice the size.
    """
    values = coefficients.values
    by_columns = critical * coefficients.covariance - np.einsum("ia,jb->aibj", values, values)
    by_columns = by_columns / np.abs(by_columns).max()
    a = by_columns[0, :, 0]
    b = by_columns[0, :, 1] + by_columns[1, :, 0]
    c = by_columns[1, :, 1]
    identity = np.eye(len(values))
    zero = np.zeros_like(identity)
    return linalg.eigvals(
        np.block([[zero, identity], [-a, -b]]), np.block([[identity, zero], [zero, c]])
    )
