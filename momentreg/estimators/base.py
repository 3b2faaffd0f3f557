"""``Estimator``, the class that every method of ``fit`` extends.

A new estimator must set ``label`` and write three methods:

- ``fit`` finds the estimate;
- ``conventional`` gives its influence rows if the moments hold;
- ``robust`` gives its influence rows whether or not they hold.

The covariances are made from the influence rows, and the bootstraps call ``fit`` under other
masses, so the estimator needs no code for either. Everything else here has a default. No code
outside ``estimators`` asks an estimator for its class, so whatever that code needs to know is an
attribute or a method below.

``Model.fit`` makes its calls in this order:

1. the constructor, with the user's options (its signature is the list of valid options);
2. ``prepared(problem)``, to refuse a model that the method cannot fit;
3. ``fit(problem)``, and then ``revised``, which may ask for one more fit;
4. ``conventional``, ``robust`` or ``unadjusted``, as the covariance requires.

Tests and the summary call the rest later. Those that may have to fit again are given ``solved``,
which holds the ``problem`` and its ``estimate``.

In formulas, g_i is the moment row of observation i, g and G are the totals of the moments and of
their Jacobians, S is the variance of g, and W is a weight matrix. There are n rows, q moments and
k parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from momentreg.applicability import never_applies
from momentreg.errors import NotApplicableError
from momentreg.estimators import efficient
from momentreg.estimators.estimate import (
    Check,
    Estimate,
    FittedProblem,
    Null,
    Profile,
    Score,
    Statistic,
)
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import Projected
from momentreg.moments.variance.weighting import Weighting
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import inverse


class Estimator(ABC):
    """A method of estimation with its options.

    One estimator fits many problems, such as the draws of a bootstrap. So what a fit learns
    belongs in ``Estimate.state``, and not on the estimator. The defaults of the attributes suit a
    GMM estimator whose weight matrix is given.

    Attributes
    ----------
    label : str
        The method's name in summaries and messages, such as "Two-step GMM".
    instruments : str
        Which instruments the model must be built with:

        - "own": those that the model names;
        - "coded": the same, but with factors kept as integer codes in place of dummies;
        - "none": none, because the method uses the conditioning variables;
        - "exogenous": in a system that names none, the exogenous regressors of all equations;
        - "regressors": in a system that names none, all regressors of all equations.
    needs_independent_units : bool
        Whether the method needs independent observations, as empirical likelihood does. Under
        one-way clustering it is then given each cluster's sum as one observation.
    smoothing_periods : int
        The number of periods on each side over which the method averages the moments.
    inverts_moment_covariance : bool
        Whether the method inverts S, as estimated under the fit's ``cov_type``.
    needs_lags : bool
        Whether a HAC bandwidth must be chosen before ``fit``, as the estimate may depend on it.
    center : bool
        Whether the mean of the moment rows is subtracted when S is estimated.
    zeroes_moments : bool
        Whether the estimate solves ``g = 0`` when there are as many moments as parameters.
    orthogonal : bool
        Whether the method uses the instruments with absorbed effects and smooth terms partialled
        out. Estimating those then adds nothing to the conventional influence rows.
    has_robust : bool
        False if ``robust`` raises a refusal.
    conditions_on_strength : bool
        Whether the critical values of its likelihood ratio depend on the strength of the
        instruments in the sample, as LIML's do.
    allows_many : bool
        Whether the method is consistent with many instruments.
    reweights : bool
        Whether ``fit`` works under any mass, as the bootstrap and the jackknife require.
    why_no_reweighting : str
        If it does not, sentences with the reason and the advice. They follow "... does not apply
        to <label>."
    needs_rows : bool
        False if the estimate depends on the data only through the moments and ``Z'Z``. A cluster
        bootstrap can then work on each cluster's sums of those, which is faster.
    covariance_label : str
        How the method's own options change the covariance, such as "Windmeijer-corrected".
    windmeijer : bool
        Whether the covariance has Windmeijer's correction for the estimated weight matrix.
    """

    label: str
    instruments = "own"
    needs_independent_units = False
    smoothing_periods = 0
    inverts_moment_covariance = False
    needs_lags = True
    center = False
    zeroes_moments = True
    orthogonal = True
    has_robust = True
    conditions_on_strength = False
    allows_many = False
    reweights = True
    why_no_reweighting = ""
    needs_rows = True
    covariance_label = ""
    windmeijer: bool | None = False

    @property
    def conditional(self) -> bool:
        """Whether this is a method for the restriction ``E[residual | Z] = 0``."""
        return self.instruments == "none"

    @property
    def divides_by_scale(self) -> bool:
        """Whether this is a conditional method that divides the residual by its scale."""
        return False

    @property
    def in_memory_option(self) -> str:
        """The option that rules out a Dask frame, such as ``"smooth="``; empty if none does."""
        return ""

    # What every estimator must write.

    @abstractmethod
    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Estimate theta, counting row i ``problem.mass[i]`` times.

        If a search does not converge, say why in ``Estimate.failure`` and do not raise: the caller
        decides what follows. In a refit, such as a bootstrap draw, ``warm`` is this estimator's
        estimate under a nearby mass. It is a good start, and may be ignored.
        """

    @abstractmethod
    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """The influence rows under the assumption that the moments hold.

        The result is a function from ``Observations`` to an (n, k) array, so that the caller can
        evaluate it on slightly moved data too. Compute all sums once, outside that function. For
        rows of the form ``-H g_i``, use ``influence.linear_influence``.
        """

    @abstractmethod
    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The influence rows for ``misspecified=True``, as a function like ``conventional``'s.

        Row i is the exact derivative of theta in row i's mass. Unlike the conventional rows, it
        keeps the terms that vanish when the moments hold.
        """

    # Optional steps of a fit.

    def prepared(self, problem: Problem) -> Estimator:
        """The estimator to use on this problem, with any option that needs the data settled.

        This is the place to refuse a problem that the method cannot solve.
        """
        return self

    def revised(self, problem: Problem, estimate: Estimate) -> Estimator | None:
        """Another form of the method to fit instead, if the estimate shows the need for one."""
        return None

    # Variants of the covariance.

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        """The (k, k) covariance of theta under homoskedasticity.

        The default, ``(G'S^-1 G)^-1``, is right only for an efficient estimator.
        """
        root = problem.covariance().root(estimate.theta)
        return efficient_covariance(problem, estimate.theta, root)

    def conventional_without_options(self, problem: Problem, estimate: Estimate) -> Influence:
        """The conventional rows as they would be without options such as ``windmeijer=``.

        Diagnostics use these. Override this only if an option changes ``conventional``.
        """
        return self.conventional(problem, estimate)

    def effect_of_partialling(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        """What estimating absorbed effects or smooth terms adds to the ``robust`` rows.

        This is a shortcut for one linear equation. None means that the method has no formula,
        and the caller takes finite differences. The answer is zero if the estimate depends only
        on cross-products of the partialled columns, as those do not move to first order.
        """
        return None

    # Test statistics. Each default is the statistic of efficient GMM.

    def borrows_from(self, solved: FittedProblem, test: str) -> str | None:
        """The name of the method whose criterion a test uses; None if it is this method's own.

        ``test`` is "ratio", "score" or "subset". The test's note repeats the name, so override
        this along with those methods.
        """
        return efficient.EFFICIENT_GMM

    def efficient_gmm(self, solved: FittedProblem) -> efficient.EfficientGmm:
        """The GMM fit behind the default ``ratio`` and ``subset``, with S at this estimate."""
        return efficient.EfficientGmm.weighted_at(
            solved.problem, solved.estimate.theta, self.center
        )

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        """The statistic for the hypothesis that all moments hold.

        ``kind`` asks for the J statistic ("j"), the likelihood ratio ("lr") or the Lagrange
        multiplier statistic ("lm"); None lets the method choose. The default always gives J.
        """
        return efficient.projected_j(solved.problem, solved.estimate.theta, self.center)

    def subset(self, solved: FittedProblem, kept: Array) -> Statistic:
        """The statistic for the hypothesis that all moments hold, given that ``kept'g`` do.

        ``kept`` has q rows, and a column for each combination of moments that is trusted.
        """
        return self.efficient_gmm(solved).subset(solved.problem, kept)

    def ratio(self, solved: FittedProblem) -> Profile:
        """The rise in the criterion when some parameters are fixed, as a function of them."""
        return self.efficient_gmm(solved).ratio(solved)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """The criterion's gradient at the fit with some parameters ``fixed``, and its variance.

        ``shifts`` has q rows, and a column for each direction in which the moments may be
        slightly off. The gradient covers those directions too. ``matched`` matters to the
        likelihood methods, which weight their rows: it gives the variance the same weights as
        the gradient.
        """
        return efficient.gmm_score(solved, fixed, shifts, self.center)

    def projected(self, solved: FittedProblem, what: str) -> Projected:
        """One linear equation with its controls partialled out, for tests with many instruments.

        ``what`` names the test in the refusal that any other model gets.
        """
        return Projected(solved.problem.source, what)

    # Quantities that only some methods have. Each default is a refusal, or None.
    #
    # dir(result) asks whether these, and ``ratio`` and ``score``, apply, without calling them. An
    # override is taken to apply, unless it is marked ``never_applies``, or ``applies_if`` with a
    # condition on the estimator and the problem.

    @never_applies
    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """The (k, q) matrix H for which ``conventional_without_options`` gives ``-H g_i``."""
        raise NotApplicableError(
            f"{self.label} does not solve a fixed set of moment conditions, so it has no "
            "sensitivity to them. Use fit('gmm')."
        )

    @never_applies
    def weight_root(self, problem: Problem, estimate: Estimate) -> tuple[Array, bool]:
        """A root of the final weight matrix, and whether that matrix was given by the user.

        A given matrix is reported as it is. One that was estimated from sums over the rows is
        first rescaled, so that it applies to the means of the moments.
        """
        raise NotApplicableError(
            f"{self.label} has no weight matrix or criterion. Use 'gmm' or '2sls'."
        )

    @never_applies
    def criterion(self, problem: Problem, estimate: Estimate) -> float | None:
        """The minimised criterion; None if it is ``g'Wg``, for the W of ``weight_root``."""
        return None

    @never_applies
    def pricing_weighting(self, problem: Problem) -> Weighting | None:
        """The final weighting if it is Hansen and Jagannathan's, as ``hj_test`` needs; or None."""
        return None

    def kappa_from(self, share: Array, spare: Array) -> Array | None:
        """The kappa of a k-class estimator in each of several samples; None for other methods.

        With it, the jackknife refits from cross-products alone. For each sample, ``share`` is the
        least share of the residual's sum of squares that the instruments explain at any theta,
        and ``spare`` is the number of rows less the number of instruments.
        """
        return None

    @never_applies
    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        """The estimated bias of order 1/n in theta."""
        raise NotApplicableError(
            f"bias() has no formula for {self.label}. It is for 'gmm', 'iterated' and 'cue' with "
            "a robust weight matrix, and for the likelihood and three-step methods."
        )

    @never_applies
    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        """Each observation's implied probability over its mass, up to a common multiplier."""
        raise self._no_likelihood("implied probabilities")

    @never_applies
    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        """The Lagrange multipliers of the q moments."""
        raise self._no_likelihood("multipliers")

    def _no_likelihood(self, what: str) -> NotApplicableError:
        """The refusal for a quantity that only the likelihood methods have."""
        return NotApplicableError(
            f"{self.label} has no {what}. Fit a likelihood method, such as 'el', or a three-step "
            "method, such as 'm3s'. The likelihood method 'eel' gives the same estimate as 'cue'."
        )

    # What the summary says about the method.

    def constants(self, estimate: Estimate) -> dict[str, float]:
        """Numbers that define the method, by the member that shows them, such as "kappa"."""
        return {}

    def details(self, estimate: Estimate) -> list[str]:
        """Phrases to print in parentheses after the label."""
        return ["centred"] if self.center else []

    def check(self, solved: FittedProblem) -> Check | None:
        """The method's own test of whether its estimate can be relied on, if it has one."""
        return None

    def limits(self, problem: Problem, estimate: Estimate) -> list[str]:
        """Notes on why this estimate may not be reliable."""
        return []

    def robust_limits(self, problem: Problem) -> list[str]:
        """Notes on why the covariance of ``misspecified=True`` may not be reliable."""
        return []

    def if_rejected(self) -> list[str]:
        """Notes to add when the overidentification test rejects."""
        return []

    # Measurements, in standard errors, that lead to a note or a caution when they are large.

    def distance_from_start(self, solved: FittedProblem) -> float:
        """For a search that starts at two-step GMM, the furthest that it moved a parameter.

        Such a criterion can be lowest at absurd values, so the summary notes a long distance.
        """
        return 0.0

    def drift(self, solved: FittedProblem) -> float:
        """How far the estimate is moved by a choice that the covariance ignores, such as kappa."""
        return 0.0

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        """The largest bias from parameters that rescale the residual.

        Only the conditional methods measure it. It is NaN for the others.
        """
        return np.nan


def efficient_covariance(problem: Problem, theta: Array, root: Array) -> Array:
    """``(G'WG)^-1`` at theta, for ``W = root'root``: GMM's covariance if W is ``S^-1``."""
    _, jacobian = problem.sums(theta)
    weighted_jacobian = root @ jacobian
    return inverse(weighted_jacobian.T @ weighted_jacobian)
