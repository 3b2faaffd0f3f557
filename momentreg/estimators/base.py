"""What an estimator must state about itself, and what holds if it states nothing."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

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
    """A method with its options.

    Attributes
    ----------
    instruments : {"own", "coded", "none", "exogenous", "regressors"}
        Those that the model names; the same with factors as codes; none, as it uses the
        conditioning variables; or, in a system that names none, the exogenous or all regressors of
        every equation.
    on_units : bool
        It treats a one-way cluster as the observation.
    reach : int
        It averages the moments over this many periods on each side.
    weights_moments : bool
        It inverts the covariance of the moments under the fit's covariance type.
    needs_lags : bool
        The HAC bandwidth is chosen before the estimate, which may depend on it.
    center : bool
        Moment covariances are centred.
    zeroes_moments : bool
        With as many moments as parameters, it sets them all to zero.
    orthogonal : bool
        It uses the partialled instruments, so absorbed effects and smooth terms have no
        first-order effect.
    has_robust : bool
        ``robust`` gives rows, and no refusal.
    conditions_on_strength : bool
        Its likelihood ratio needs the conditional critical values of the reduced form.
    allows_many : bool
        It is consistent with many instruments.
    reweights : bool
        It can be fitted under any mass, as resampling needs.
    why_no_reweighting : str
        If it cannot, the end of the sentence that says so, with what to do.
    needs_rows : bool
        It reads more than the moments and ``Z'Z``, so their sums by cluster do not determine it.
    covariance_label : str
        What the method's own options do to the covariance.
    """

    label: str
    instruments = "own"
    on_units = False
    reach = 0
    weights_moments = False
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

    @property
    def conditional(self) -> bool:
        return self.instruments == "none"

    @property
    def needs_all_rows(self) -> str:
        """The option, if any, that sums over partitions cannot serve."""
        return ""

    @property
    def divides_by_scale(self) -> bool:
        """Whether this is a conditional method that divides the residual by its scale."""
        return False

    # The estimate and its covariance.

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse a problem that the method cannot solve, and settle options that need data."""
        return self

    def through_projection(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        """What the partialled step of one linear equation adds to the ``robust`` rows; None leaves
        that to differences. A cross-product of partialled columns has no first-order effect."""
        return None

    @abstractmethod
    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """``warm`` is the estimate under a nearby mass."""

    def kappa_from(self, share: Array, spare: Array) -> Array | None:
        """If it is a k-class estimator, its kappa in samples with these rows less instruments, and
        these least shares of a residual that the instruments explain."""
        return None

    def revised(self, problem: Problem, estimate: Estimate) -> Estimator | None:
        """A better form of the method, if its estimate shows that this sample needs one."""
        return None

    @abstractmethod
    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """Influence rows that assume the moments hold."""

    def ordinary(self, problem: Problem, estimate: Estimate) -> Influence:
        """The conventional rows at the final estimate, whatever the covariance's options."""
        return self.conventional(problem, estimate)

    @abstractmethod
    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The exact derivative of the estimate in each row's mass."""

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        """The covariance under homoskedasticity; by default that of an efficient estimator."""
        return efficient_covariance(
            problem, estimate.theta, problem.covariance().root(estimate.theta)
        )

    # The criterion. Each default is efficient GMM's statistic, under GMM's name.

    def lender(self, solved: FittedProblem, test: str) -> str | None:
        """Whose criterion "ratio", "score" or "subset" uses; None if it is this method's own."""
        return efficient.NAME

    def efficient_gmm(self, solved: FittedProblem) -> efficient.EfficientGmm:
        """The GMM fit that stands in; by default weighted at this method's estimate."""
        return efficient.EfficientGmm.weighted_at(
            solved.problem, solved.estimate.theta, self.center
        )

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        """The statistic of all moments. ``kind`` is "j", "lr", "lm", or None for its own."""
        return efficient.projected_j(solved.problem, solved.estimate.theta, self.center)

    def subset(self, solved: FittedProblem, kept: Array) -> Statistic:
        """The statistic of the moments beyond the combinations in the columns of ``kept``."""
        return self.efficient_gmm(solved).subset(solved.problem, kept)

    def ratio(self, solved: FittedProblem) -> Profile:
        """The rise in the criterion under a restriction."""
        return self.efficient_gmm(solved).ratio(solved)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """The criterion's gradient under a restriction.

        Each column of ``shifts`` is a direction in which the moments may be slightly off.
        ``matched`` gives the variance the weights of the score itself.
        """
        return efficient.gmm_score(solved, fixed, shifts, self.center)

    def projected(self, solved: FittedProblem, what: str) -> Projected:
        """The equation as projections, for the tests that allow many instruments."""
        return Projected(solved.problem.source, what)

    # What only some methods have. Each default is a refusal.

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """The matrix H for which the ordinary rows are ``-H g_i``."""
        raise NotApplicableError(
            f"{self.label} is no combination of a fixed set of moments, so it has no sensitivity "
            "to them. Use '2sls', 'liml' or 'gmm'."
        )

    def weights(self, problem: Problem, estimate: Estimate) -> tuple[Array, bool]:
        """A root of the final weight matrix, and whether the user chose its scale."""
        raise NotApplicableError(
            f"{self.label} has no weight matrix or criterion. Use 'gmm' or '2sls'."
        )

    def criterion(self, problem: Problem, estimate: Estimate) -> float | None:
        """The minimised statistic, if that is no quadratic form under ``weights``."""
        return None

    def priced(self, problem: Problem) -> Weighting | None:
        """Its final weighting, if that is Hansen and Jagannathan's."""
        return None

    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        """The bias of order 1/n."""
        raise NotApplicableError(
            "bias() is for 'gmm', 'iterated' and 'cue' with a robust weight matrix, and for the "
            "likelihood and three-step methods."
        )

    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        """Implied probabilities over the mass, up to a constant."""
        raise self._no_likelihood("implied probabilities")

    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        """The Lagrange multipliers of the moments."""
        raise self._no_likelihood("multipliers")

    def _no_likelihood(self, what: str) -> NotApplicableError:
        return NotApplicableError(
            f"{self.label} has no {what}. Fit a likelihood or three-step method; 'eel' has the "
            "estimate of 'cue'."
        )

    # What the summary says. Each default is nothing.

    def constants(self, estimate: Estimate) -> dict[str, float]:
        """Numbers that define the method, by the name of the result's member."""
        return {}

    def details(self, estimate: Estimate) -> list[str]:
        """What follows the label in parentheses."""
        return ["centred"] if self.center else []

    def check(self, solved: FittedProblem) -> Check | None:
        """A test of whether the estimate can be relied on."""
        return None

    def distance_from_start(self, solved: FittedProblem) -> float:
        """The furthest that the search moved a parameter from GMM, in GMM's standard errors."""
        return 0.0

    def drift(self, solved: FittedProblem) -> float:
        """How far a choice that the covariance holds fixed can move the estimate, in its errors."""
        return 0.0

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        """The largest bias, in standard errors, from parameters that rescale the residual.

        Only the conditional methods measure it. It is NaN for the others.
        """
        return np.nan

    def limits(self, problem: Problem, estimate: Estimate) -> list[str]:
        """Limits of the estimate under the fit's dependence."""
        return []

    def robust_limits(self, problem: Problem) -> list[str]:
        """Limits of the misspecification-robust covariance."""
        return []

    def if_rejected(self) -> list[str]:
        """What to know about the method when the overidentification test rejects."""
        return []


def efficient_covariance(problem: Problem, theta: Array, root: Array) -> Array:
    """``(G'WG)^-1``."""
    weighted = root @ problem.sums(theta)[1]
    return inverse(weighted.T @ weighted)
