"""The members of ``Results`` that test values of the parameters, and invert those tests into sets.

Unlike a Wald test, each of these tests imposes its null hypothesis, and so needs the data. The
statistics are computed in ``inference``. A member here checks the hypothesis, picks the statistic,
and adds the cautions that concern its type of p-value, such as ``PValue.RATIO``.

Throughout, ``fixed`` is a null hypothesis: a dict from the positions of some parameters to their
values. Most tests are first made for a set of parameters, and ``evaluate_at`` then runs one at
given values. A confidence set runs the same test at many values.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from momentreg.applicability import applies_if, passes
from momentreg.calls import Call, snapshot, without_defaults
from momentreg.checks import number, position
from momentreg.errors import ConvergenceError, NotApplicableError, OptionError, quietly
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.evidence import Subject
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.confidence_sets import conf_set, evaluate_at, invertible_test
from momentreg.inference.hypotheses.ratio import ratio_test, require_ratio_law
from momentreg.inference.hypotheses.score import score_statistic
from momentreg.inference.instruments.weak_iv import uses_reduced_form, weak_iv
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.inference.profiles import profile_test, require_enough_cosines
from momentreg.inference.resampling.score import bootstrap_score
from momentreg.inference.resampling.wild import WildTest, require_plain_equation, wild_cluster_codes
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_chi2
from momentreg.numerics.linalg import SingularError, quadratic_form
from momentreg.report import plots
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import (
    any_member_applies,
    estimator_offers,
    fit_passes,
    fit_satisfies,
    is_in_memory,
    is_unconditional,
)
from momentreg.results.portable.contrasts import WaldTests

#: Values of some parameters: a dict by name, or text such as "a = 0, b = 0.5".
NullValues = Mapping[str, float] | str | Sequence[str]

# For each value of kind=, the type of p-value whose cautions the test gets.
_PVALUE_TYPES = {
    "lr": PValue.RATIO,
    "score": PValue.RATIO,
    "ar": PValue.AR,
    "k": PValue.K_OR_CLR,
    "clr": PValue.K_OR_CLR,
    "jar": PValue.JACKKNIFE,
    "wild": PValue.WILD,
    "wild-ar": PValue.WILD,
    "tf": PValue.WALD_FORM,
}
# local_power caps the noncentrality at this value, where the power is one.
_LARGEST_NONCENTRALITY = 1e6
# plot_profile tries this many values over its whole range, and in each bounded piece of the set.
_POINTS_IN_RANGE = 80
_POINTS_IN_PIECE = 25

_has_test_to_invert = any_member_applies("lr_test", "score_test", "weak_iv_test", "wild_test")


def _pvalue_type(kind: str, form: str) -> PValue:
    """The type of p-value whose cautions a test with these (valid) options gets."""
    return PValue.WALD_FORM if form.lower() == "wald" else _PVALUE_TYPES[kind.lower()]


def _has_weak_iv_test(fit: Fit) -> bool:
    """Whether some test that allows weak instruments suits the fit. This may raise its refusal."""
    # One linear equation has tests of its own. Other models weight all moments, which the EWC
    # covariance can do only if it has enough cosines.
    return uses_reduced_form(fit) or passes(require_enough_cosines, fit)


class ParameterTests(ResultsWithData, WaldTests):
    """The members for tests that impose their null hypothesis, and for confidence sets."""

    @applies_if(fit_passes(require_ratio_law))
    @applies_if(estimator_offers("ratio"))
    @computed
    def lr_test(self, values: NullValues) -> HypothesisTest:
        """Test values of some parameters by how much fixing them raises the criterion.

        The other parameters are estimated again under the null. The likelihood methods, CUE,
        efficient GMM and LIML use their own criterion where that is valid. Otherwise another
        criterion stands in, and the test's ``note`` names it.

        Parameters
        ----------
        values : dict, str or list of str
            The value of each tested parameter under the null, as in ``{"a": 0, "b": 0.5}`` or
            ``"a = 0, b = 0.5"``. For any other restriction, use ``wald_test``.

        Returns
        -------
        HypothesisTest
        """
        fit = self._fit
        fixed = fit.read_null(values)
        test = evaluate_at(fit, ratio_test(fit, fixed), fixed)
        return self._with_cautions(test, PValue.RATIO, Subject.of_null(fit.names, fixed))

    @applies_if(is_unconditional)
    @applies_if(fit_passes(require_enough_cosines))
    @applies_if(estimator_offers("score"))
    @computed
    def score_test(
        self,
        values: NullValues,
        suspect: Sequence[str] | None = None,
        local: Sequence[str] | None = None,
        sigma: str = "matched",
        reps: int | None = None,
        seed: Any = None,
        n_jobs: int = 1,
    ) -> HypothesisTest:
        """Test values of some parameters by the slope of the criterion under the null.

        With ``suspect`` or ``local``, the test is adjusted so that it keeps its size if the model
        is slightly wrong in those ways.

        Parameters
        ----------
        values : dict, str or list of str
            The value of each tested parameter under the null, as in ``{"a": 0, "b": 0.5}`` or
            ``"a = 0, b = 0.5"``. For any other restriction, use ``wald_test``.
        suspect : list of str, optional
            Instruments that may be slightly invalid.
        local : list of str, optional
            Parameters that are assumed to be zero, but may differ from it slightly.
        sigma : {"matched", "plain"}
            Whether the score's variance weights the rows as the score itself does, or equally.
            The two are the same for GMM with a fixed weight matrix.
        reps : int, optional
            If given, the p-value comes from this many bootstrap draws. They resample rows,
            clusters or runs of periods, and keep any violation by the suspect instruments that
            the sample has.
        seed : int or numpy.random.Generator, optional
            Makes the bootstrap repeatable.
        n_jobs : int
            The number of processes for the bootstrap; -1 uses all cores.

        Returns
        -------
        HypothesisTest
        """
        if reps is None and (seed is not None or n_jobs != 1):
            raise OptionError(
                "seed and n_jobs apply only to the bootstrap. Give reps= too, or leave them out."
            )
        fit = self._fit
        fixed = fit.read_null(values)
        statistic = score_statistic(fit, suspect, local, sigma)
        if reps is None:
            test = profile_test(fit, statistic.profile(fit), fixed)
            pvalue_type = PValue.RATIO
        else:
            test = bootstrap_score(fit, statistic, fixed, reps, seed, n_jobs)
            pvalue_type = PValue.PAIRS
        subject = Subject.of_null(fit.names, fixed)
        call = None
        if suspect is not None or local is not None:  # No other test can take this one's place.
            options = {"suspect": suspect, "local": local, "sigma": sigma}
            keywords = snapshot(without_defaults(ParameterTests.score_test, options))
            call = Call("score_test", (subject.null_values(fit.names),), keywords)
        return self._with_cautions(test, pvalue_type, subject, call)

    @applies_if(fit_satisfies(_has_weak_iv_test))
    @computed
    def weak_iv_test(
        self, values: NullValues, kind: str = "ar", *, form: str = "score"
    ) -> HypothesisTest:
        """Test values of some parameters in a way that stays valid with weak instruments.

        The test uses the fit's covariance type.

        Parameters
        ----------
        values : dict, str or list of str
            The value of each tested parameter under the null, as in ``{"a": 0, "b": 0.5}`` or
            ``"a = 0, b = 0.5"``. For any other restriction, use ``wald_test``.
        kind : {"ar", "k", "clr", "jar"}
            The Anderson-Rubin test, Kleibergen's K test, the conditional likelihood ratio test, or
            the jackknife Anderson-Rubin test, which allows many instruments.
        form : {"score", "wald"}
            The score form imposes the null on a robust variance, and the Wald form does not. The
            Wald form is Stata's, and is an F test with ``small=True``. It rejects too often with
            few clusters. With unadjusted standard errors, the two forms are the same.

        Returns
        -------
        HypothesisTest
        """
        fit = self._fit
        fixed = fit.read_null(values)
        test = evaluate_at(fit, weak_iv(fit, fixed, kind, form), fixed)
        return self._with_cautions(
            test, _pvalue_type(kind, form), Subject.of_null(fit.names, fixed)
        )

    @applies_if(is_in_memory)
    @applies_if(fit_passes(require_plain_equation, wild_cluster_codes))
    @computed
    def wild_test(
        self,
        values: NullValues,
        kind: str = "t",
        reps: int = 9999,
        weights: str = "rademacher",
        seed: Any = None,
    ) -> HypothesisTest:
        """Test coefficients of one linear equation by the wild cluster bootstrap.

        The draws impose the null. In a fit without clusters, each row is a cluster of its own.

        Parameters
        ----------
        values : dict, str or list of str
            The value of each tested parameter under the null, as in ``{"a": 0, "b": 0.5}`` or
            ``"a = 0, b = 0.5"``. For any other restriction, use ``wald_test``.
        kind : {"t", "ar"}
            ``"t"`` is the t test of one coefficient of OLS, or of the only endogenous coefficient
            of 2SLS. ``"ar"`` is the Anderson-Rubin test of all endogenous coefficients.
        reps : int
            The number of draws. If that is enough to try every pattern of Rademacher signs, each
            is used once instead.
        weights : {"rademacher", "webb", "mammen"}
            The distribution of each cluster's random multiplier. Webb's has six points, and suits
            fewer than 10 clusters.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        HypothesisTest
        """
        fixed = self._fit.read_null(values)
        test = WildTest(self._fit, fixed, kind, reps, weights, seed).test(fixed)
        return self._with_cautions(test, PValue.WILD, Subject.of_null(self._fit.names, fixed))

    @applies_if(_has_test_to_invert)
    @computed
    def conf_set(
        self, name: str, kind: str = "lr", alpha: float = 0.05, **options: Any
    ) -> ConfidenceSet:
        """Find the values of one parameter that a test does not reject.

        Parameters
        ----------
        name : str
            The parameter.
        kind : {"lr", "score", "ar", "k", "clr", "jar", "wild", "wild-ar", "tf"}
            The test. ``"lr"`` is ``lr_test``, and ``"score"`` is ``score_test``. The next four are
            the kinds of ``weak_iv_test``, and ``"wild"`` and ``"wild-ar"`` those of ``wild_test``.
            ``"tf"`` widens the t interval according to the first-stage F of a single instrument.
        alpha : float
            One minus the confidence level.
        **options
            The test's own options. ``"score"`` takes ``suspect``, ``local`` and ``sigma``.
            ``"ar"``, ``"k"`` and ``"clr"`` take ``form``. ``"wild"`` and ``"wild-ar"`` take
            ``reps``, ``weights`` and ``seed``.

        Returns
        -------
        ConfidenceSet
            A union of intervals, which may be empty or unbounded.
        """
        fit = self._fit
        j = position(name, fit.names, "parameter")
        not_rejected = conf_set(fit, invertible_test(fit, j, kind, options), j, alpha)
        pvalue_type = _pvalue_type(kind, options.get("form", "score"))
        subject = replace(Subject.of_parameters(fit.names, [j]), alpha=alpha)
        return self._with_cautions(not_rejected, pvalue_type, subject)

    @computed
    def local_power(self, shifts: NullValues, alpha: float = 0.05) -> float:
        """Return the large-sample power of a joint test whose null is wrong by given amounts.

        The statistic is then noncentral chi-squared, with noncentrality ``d'V^-1 d``. Here d holds
        the shifts, and V is the covariance of those parameters' estimates.

        Parameters
        ----------
        shifts : dict, str or list of str
            For each tested parameter, by name, how far its true value is from the null.
        alpha : float
            The significance level of the test.

        Returns
        -------
        float
            The probability that the test rejects.
        """
        shift_by_position = self._fit.read_null(shifts)
        positions = list(shift_by_position)
        variance = self._fit.covariance[np.ix_(positions, positions)]
        noncentrality = quadratic_form(np.array(list(shift_by_position.values())), variance)
        if np.isnan(noncentrality):
            raise NotApplicableError(
                "The covariance of these parameters is singular. Name fewer of them."
            )
        df = len(positions)
        critical = critical_chi2(number(alpha, "alpha", 0, 1), df)
        noncentrality = min(noncentrality, _LARGEST_NONCENTRALITY)
        return 1 - float(scipy.special.chndtr(critical, df, noncentrality))

    @applies_if(_has_test_to_invert)
    @computed
    def plot_profile(
        self, name: str, kind: str = "lr", alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Any:
        """Plot a test's p-value against the null value of one parameter, with its confidence set.

        Parameters
        ----------
        name : str
            The parameter.
        kind : {"lr", "score", "ar", "k", "clr", "jar", "wild", "wild-ar"}
            The test, as for ``conf_set``.
        alpha : float
            One minus the confidence level of the set.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.
        **options
            The test's own options, as for ``conf_set``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fit
        j = position(name, fit.names, "parameter")
        test = invertible_test(fit, j, kind, options)
        not_rejected = conf_set(fit, test, j, alpha)
        values = _values_to_plot(fit, j, not_rejected)
        pvalues = np.full(len(values), np.nan)
        for i, value in enumerate(values):
            try:
                with quietly():
                    pvalues[i] = evaluate_at(fit, test, {j: value}).pvalue
            except (ConvergenceError, SingularError):
                continue  # The curve shows a gap there.
        return plots.profile(values, pvalues, not_rejected, fit.params[j], ax)


def _values_to_plot(fit: Fit, j: int, not_rejected: ConfidenceSet) -> Array:
    """The sorted null values of parameter j at which ``plot_profile`` runs its test.

    They cover the finite ends of the set, and two standard errors on each side of the estimate,
    with a margin. Each bounded piece of the set gets more points, so that a narrow one shows.
    """
    estimate = fit.params[j]
    error = fit.step_length(j)  # The standard error, or a positive substitute if there is none.
    finite_ends = [end for piece in not_rejected.intervals for end in piece if np.isfinite(end)]
    low = min([estimate - 2 * error, *finite_ends])
    high = max([estimate + 2 * error, *finite_ends])
    margin = (high - low) / 4
    grids = [np.linspace(low - margin, high + margin, _POINTS_IN_RANGE), np.array([estimate])]
    for start, end in not_rejected.intervals:
        if np.isfinite(end - start):
            grids.append(np.linspace(start, end, _POINTS_IN_PIECE))
    bounds = fit.built.source.coordinates
    return np.unique(np.clip(np.concatenate(grids), bounds.lower[j], bounds.upper[j]))
