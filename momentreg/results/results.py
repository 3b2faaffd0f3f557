"""The result of a fit: its estimates, and the inference that can be done with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from momentreg.errors import (
    ConvergenceError,
    NotApplicableError,
    choice,
    count,
    number,
    position,
    several,
    warn,
)
from momentreg.inference import (
    bootstrap,
    confidence_sets,
    endogeneity,
    first_stage,
    hypotheses,
    overidentification,
    ratio,
    score,
    specification,
    weak_iv,
)
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.numerics.distributions import critical_chi2
from momentreg.numerics.linalg import quadratic_form
from momentreg.results import plots
from momentreg.results.bootstrap import BootstrapResults
from momentreg.results.estimates import Estimates, computed
from momentreg.results.parts import Contrast, FirstStage
from momentreg.results.summary import covariance_label, estimator_label


class Results(Estimates):
    """What ``Model.fit`` returns.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """

    @computed
    def t_test(self, hypothesis: Any) -> Contrast:
        """Test restrictions one at a time.

        Parameters
        ----------
        hypothesis : str, list of str, dict or array
            As ``"educ = 0"`` or ``"a = b, c = 0"``; nonlinear functions are allowed. Also a dict
            of values, a matrix R, or a pair (R, r).
        """
        functions = hypotheses.read_functions(self._fit, hypothesis)
        return Contrast(functions, functions.covariance(self._fit), self._fit.denominator())

    def delta(self, expression: str | Sequence[str]) -> Contrast:
        """A function of the parameters, as ``"-exper / (2 * expersq)"``, by the delta method."""
        return self.t_test(expression)

    @computed
    def wald_test(self, hypothesis: Any) -> HypothesisTest:
        """Test restrictions jointly, written as for ``t_test``. It is an F with ``small=True``."""
        return hypotheses.wald_test(self._fit, hypothesis)

    @computed
    def j_test(self, kind: str | None = None) -> HypothesisTest:
        """Test the overidentifying restrictions.

        Parameters
        ----------
        kind : {"j", "lr", "lm"}, optional
            By default the method's own: the likelihood ratio for the likelihood methods and for
            unadjusted LIML, and otherwise J. For a quadratic criterion the three coincide.
        """
        return overidentification.j_test(self._fit, kind)

    @computed
    def c_test(self, instruments: str | Sequence[str]) -> HypothesisTest:
        """Test some instruments, given that the others are valid, by a difference in J or LR."""
        return overidentification.c_test(self._fit, instruments)

    @computed
    def endogeneity_test(self, variables: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test whether endogenous regressors, by default all, can be treated as exogenous.

        Unadjusted fits get Durbin's test, or Wu-Hausman's with ``small=True``. Other fits get the
        control-function Wald test under their covariance type.
        """
        return endogeneity.endogeneity_test(self._fit, variables)

    @property
    @computed
    def first_stage(self) -> FirstStage:
        """Diagnostics of instrument strength."""
        strength = first_stage.strength(self._fit)
        if any(np.isnan(row[2]) for row in strength.rows.values()):
            warn(
                "The first-stage F is unavailable: it needs more clusters than excluded "
                "instruments."
            )
        return FirstStage(strength, covariance_label(self._fit))

    @computed
    def lr_test(self, values: Mapping[str, float]) -> HypothesisTest:
        """Test values of some parameters by the rise in the criterion, profiling out the rest.

        The likelihood methods and CUE use their own criterion where it is chi-squared. Other fits
        use efficient GMM's, with one weight matrix for both minima.
        """
        fixed = self._fit.hypothesis(values)
        return ratio.ratio_profile(self._fit).test(self._fit, fixed)

    @computed
    def score_test(
        self,
        values: Mapping[str, float],
        suspect: Sequence[str] | None = None,
        local: Sequence[str] | None = None,
        sigma: str = "matched",
    ) -> HypothesisTest:
        """Score test of some parameters, optionally adjusted for local misspecification.

        Parameters
        ----------
        values : dict
            The null values.
        suspect : list of str, optional
            Instruments that may be slightly invalid.
        local : list of str, optional
            Parameters that are assumed to be zero, but may be slightly off.
        sigma : {"matched", "plain"}
            Whether the score's variance uses the weights of the score itself, or equal weights.
            The two are the same for GMM with a fixed weight matrix.
        """
        fixed = self._fit.hypothesis(values)
        return score.score_profile(self._fit, suspect, local, sigma).test(self._fit, fixed)

    @computed
    def weak_iv_test(self, values: Mapping[str, float], kind: str = "ar") -> HypothesisTest:
        """A test that keeps its size with weak instruments, under the fit's covariance type.

        Parameters
        ----------
        values : dict
            The null values.
        kind : {"ar", "k", "clr"}
            Anderson-Rubin, Kleibergen's K, or the conditional likelihood ratio.
        """
        return weak_iv.weak_iv_test(
            self._fit,
            self._fit.hypothesis(values),
            choice(kind, weak_iv.NAMES, "kind of weak_iv_test"),
        )

    @computed
    def conf_set(
        self, name: str, kind: str = "lr", alpha: float = 0.05, **options: Any
    ) -> ConfidenceSet:
        """The values of one parameter that a test does not reject.

        Parameters
        ----------
        name : str
            The parameter.
        kind : {"lr", "score", "ar", "k", "clr"}
            The test.
        alpha : float
            Its level.
        **options
            For ``"score"``: ``suspect``, ``local`` and ``sigma``.
        """
        return confidence_sets.conf_set(self._fit, name, kind, alpha, options)

    @computed
    def spec_test(
        self,
        kind: str = "icm",
        seed: Any = None,
        *,
        reps: int | None = None,
        radius: float | None = None,
        frequencies: int | None = None,
    ) -> HypothesisTest:
        """Test a conditional restriction against any alternative.

        Parameters
        ----------
        kind : {"icm", "max-el"}
            The kernel test with a multiplier bootstrap, or Berger's maximum of EL ratios, whose
            size is unreliable.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        reps : int, optional
            For ``"icm"``, the number of draws; 999 by default.
        radius, frequencies : optional
            For ``"max-el"``, the ball of frequencies (5) and how many are drawn (pi times the
            squared radius).
        """
        return specification.spec_test(self._fit, kind, seed, reps, radius, frequencies)

    @computed
    def local_power(self, shifts: Mapping[str, float], alpha: float = 0.05) -> float:
        """The large-sample power of a test of these parameters whose null is off by ``shifts``."""
        fixed = self._fit.hypothesis(shifts)
        variance = self._fit.covariance[np.ix_(list(fixed), list(fixed))]
        distance = quadratic_form(np.array(list(fixed.values())), variance)
        if np.isnan(distance):
            raise NotApplicableError(
                "The covariance of these parameters is singular. Name fewer of them."
            )
        critical = critical_chi2(number(alpha, "alpha", 0, 1), len(fixed))
        return 1 - float(special.chndtr(critical, len(fixed), min(distance, 1e6)))

    @computed
    def bootstrap(
        self,
        reps: int = 999,
        kind: str = "multiplier",
        seed: Any = None,
        n_jobs: int = 1,
        *,
        weights: str | None = None,
        block_length: int | None = None,
        pretest_alpha: float | None = None,
    ) -> BootstrapResults:
        """Refit on resampled data, first steps included. Clusters are resampled whole.

        Parameters
        ----------
        reps : int
            The number of draws.
        kind : {"multiplier", "pairs", "el", "adaptive", "block", "wild"}
            How to resample. A fit with HAC errors needs ``"block"``.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws for any ``n_jobs``.
        n_jobs : int
            The number of processes; -1 uses all cores.
        weights : str, optional
            For ``"multiplier"``: ``"two-point"`` (default) or ``"exponential"``. For ``"wild"``:
            ``"rademacher"`` (default), ``"mammen"`` or ``"webb"``.
        block_length : int, optional
            For ``"block"``, the periods in a block.
        pretest_alpha : float, optional
            For ``"adaptive"``, the level of the overidentification test; 0.05 by default.
        """
        given = {"weights": weights, "block_length": block_length, "pretest_alpha": pretest_alpha}
        options = {name: value for name, value in given.items() if value is not None}
        draws = bootstrap.bootstrap(self._fit, reps, kind, seed, n_jobs, options)
        return BootstrapResults(self.params, draws, estimator_label(self._fit))

    def plot_coefficients(
        self, keep: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the estimates in ``keep``, by default all, with intervals. Returns the axes."""
        names = self._fit.names
        shown = (
            names
            if keep is None
            else [names[position(name, names, "parameter")] for name in (several(keep))]
        )
        return plots.coefficients({"": self.to_frame(alpha)}, dict(zip(shown, shown)), alpha, ax)

    def plot_implied_probs(self, label: int = 5, ax: Any = None) -> Any:
        """Draw the implied probabilities, naming the ``label`` most strained. Returns the axes."""
        return plots.implied_probabilities(self.implied_probs, count(label, "label", 0), ax)

    @computed
    def plot_profile(
        self, name: str, kind: str = "lr", alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Any:
        """Draw a test's p-value against the null value, over ``conf_set``. Returns the axes."""
        fit, region = self._fit, self.conf_set(name, kind, alpha, **options)
        j = fit.names.index(region.parameter)
        centre, error = fit.params[j], fit.errors[j]
        ends = [end for piece in region.intervals for end in piece if np.isfinite(end)]
        low, high = min([centre - 2 * error, *ends]), max([centre + 2 * error, *ends])
        pieces = [np.linspace(a, b, 25) for a, b in region.intervals if np.isfinite(b - a)]
        values = np.concatenate(
            [np.linspace(low - (high - low) / 4, high + (high - low) / 4, 80), [centre], *pieces]
        )
        coordinates = fit.built.source.coordinates
        values = np.unique(np.clip(values, coordinates.lower[j], coordinates.upper[j]))
        test, pvalues = (
            confidence_sets.inverted(fit, j, kind, options),
            np.full(len(values), np.nan),
        )
        for i, value in enumerate(values):
            try:
                pvalues[i] = confidence_sets.evaluate_at(fit, test, j, value).pvalue
            except ConvergenceError:
                continue  # The curve shows a gap there.
        return plots.profile(values, pvalues, region, centre, ax)

    def plot_smooth(self, name: str, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw a smooth term with its band, or the contours of a joint term. Returns the axes."""
        return plots.smooth(self.smooth(name, alpha=alpha), alpha, ax)
