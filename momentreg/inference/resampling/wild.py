"""The wild cluster bootstrap with the null imposed, for ``wild_test`` and its confidence sets.

It is meant for one linear equation with few clusters. A draw multiplies each cluster's residuals
under the null by a random *weight*, such as a sign. (These are not sampling weights; the word is
that of the argument ``weights=``.) Without clusters, each row is one. There are three tests:

- WCR, the wild cluster restricted t test of one coefficient of a regression;
- WRE, the wild restricted efficient t test of the only endogenous coefficient of 2SLS;
- the Anderson-Rubin (AR) test of all endogenous coefficients.

This module checks that a test applies, draws the weights, and finds p-values and confidence sets.
The first draw always has weights of one, and so is the sample itself.

The algebra is in ``wild_statistics``. A ``WildStatistic`` first reduces the draws to ``Sums``,
which do not depend on the null value, and then gives their statistics under any null. It starts
from the ``ReducedForm``: the regression of some *columns* on the orthonormal excluded instruments,
with the controls partialled out. Column 0 is the residual at the estimate, and the tested
regressors follow. A tested regressor that is exogenous counts as its own instrument.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from momentreg.checks import choice, count
from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.estimate import Null
from momentreg.fitting.covariance.dependences import cluster_labels
from momentreg.fitting.covariance.leverage import UNSEEN_SHARE
from momentreg.fitting.covariance.two_stage import is_two_stage
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import WHOLE_LINE, DirectTest, Intervals, angle_grid
from momentreg.inference.instruments.reduced_form import model_in_words, reduced_form
from momentreg.inference.outcomes import HypothesisTest, unavailable
from momentreg.inference.profiles import ASSUMES_MOMENTS
from momentreg.inference.resampling.resamplers import SIGNS
from momentreg.inference.resampling.wild_statistics import (
    Clusters,
    RegressionStatistic,
    Scores,
    Sums,
    TwoStageStatistic,
    WildStatistic,
)
from momentreg.moments.projected import hat_with, is_one_linear_equation
from momentreg.numerics.arrays import Array, row_blocks, times
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.leverage.blocks import hat_blocks, is_one
from momentreg.numerics.leverage.hat import CELLS, Hat
from momentreg.numerics.linalg import cholesky
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.runtime.progress import progress
from momentreg.numerics.runtime.replicates import seed_as_integer

# A draw within this share of the sample's statistic ties with it.
_TIE = 1e-9
# With fewer clusters, a note advises Webb's weights, which have six values.
_FEW_CLUSTERS = 10
_USE_CR3 = "refit with cluster= and cov_type='CR3', and use wald_test()."
# Up to this many clusters, the map from the weights to the sums is written out as a matrix.
_EXPLICIT = 200
# A regressor is endogenous if the instruments leave more than this share of its length.
_ENDOGENOUS = 1e-9
# A cluster's leverages count as summing to one above this.
_FULL_LEVERAGE = 0.999
# The draws are made in batches of about this many sums, but of no fewer draws than this.
_SUMS_PER_BATCH = CELLS // 8
_LEAST_BATCH = 16
# The number of angles in the grid of null values on which a confidence set is sought.
_GRID_SIZE = 160
# A p-value within this share of alpha equals it, and so rejects.
_EQUALS_ALPHA = 1e-12


class WildTest(DirectTest):
    """A wild bootstrap test of some coefficients, which can be evaluated at any null values.

    Parameters
    ----------
    fit : Fit
        The fit of one linear equation.
    tested : collection of int
        The positions of the tested coefficients.
    kind : str
        "t" for WCR or WRE, whichever applies, or "ar".
    reps, weights, seed
        The number of random draws, the name of their weights' distribution, and the seed.

    Attributes
    ----------
    enumerates_signs : bool
        Whether every vector of signs is used once, as there are no more of them than draws.
    n_draws : int
        The number of draws, with the sample.
    """

    def __init__(
        self,
        fit: Fit,
        tested: Collection[int],
        kind: str,
        reps: int = 9999,
        weights: str = "rademacher",
        seed: Any = None,
    ) -> None:
        fit.require_in_memory("The wild bootstrap", "Fit with cluster=, and use bootstrap().")
        self.reps = count(reps, "reps")
        self.distribution = choice(weights, SIGNS, "wild weights")
        self.is_ar = choice(kind, ("t", "ar"), "kind of wild_test") == "ar"
        # The seed is fixed now, so that every null value gets the same draws.
        self.seed = seed_as_integer(seed)
        self.fit = fit.with_dummies if self.is_ar else fit
        self.clusters = _checked_clusters(self.fit, is_ar=self.is_ar)
        self.form = reduced_form(self.fit, also=() if self.is_ar else tested)
        # The form counts the regressors in ``also`` as endogenous, so this admits a regression.
        if sorted(tested) != self.form.endogenous or (len(tested) > 1 and not self.is_ar):
            raise NotApplicableError(_why_untestable(is_ar=self.is_ar))

        if self.is_ar:
            self.is_wre = False
            self.name = "Wild bootstrap Anderson-Rubin test"
        else:
            self.is_wre = bool(np.linalg.norm(self.form.residuals[:, 1]) > _ENDOGENOUS)
            self.name = f"Wild bootstrap t test ({'WRE' if self.is_wre else 'WCR'})"
        # WCR's only instrument is the tested regressor itself.
        self.n_instruments = self.form.instruments.shape[1] if self.is_ar or self.is_wre else 1
        self.n_restrictions = self.n_instruments if self.is_ar else 1
        n_clusters = self.clusters.n_clusters
        has_few_sign_vectors = n_clusters <= np.log2(self.reps + 1)
        self.enumerates_signs = self.distribution == "rademacher" and has_few_sign_vectors
        self.n_draws = 2**n_clusters if self.enumerates_signs else self.reps + 1
        self.note = self._note()
        self.statistic = self._make_statistic()
        self._kept_sums: list[Sums] = []

    def test(self, fixed: Null) -> HypothesisTest:
        """The test that the coefficients at these positions have these values."""
        fit = self.fit
        statistic, pvalue = self._statistic_and_pvalue(self._kept_sums or self._draw_sums(), fixed)
        null = fit.describe_null(fixed)
        if self.is_ar:
            null += ", and the instruments are valid"
        df = self.n_restrictions
        if reason := self._why_unavailable(statistic):
            return unavailable(self.name, null, df, reason)
        # The small-sample correction would scale all draws alike, so it leaves the p-value alone.
        if fit.options.small and self.is_ar:
            statistic /= fit.small_sample_correction(self.form.n_instruments)
        elif fit.options.small:
            statistic /= np.sqrt(fit.small_sample_correction(fit.n_equation_params))
        if self.enumerates_signs:
            drawn = f"all {self.n_draws:,} signs"
        else:
            drawn = f"{self.reps:,} {self.distribution} draws"
        return HypothesisTest(self.name, null, statistic, pvalue, df, drawn, note=self.note)

    def intervals(self, j: int, alpha: float) -> Intervals:
        """The values of coefficient j whose p-value exceeds alpha, with the same draws for each."""
        self._keep_sums()
        estimate = self.fit.params[j]
        # The change in the coefficient that moves the residual by its own length.
        natural_scale = self.form.natural_scale(j)
        step = min(self.fit.step_length(j), natural_scale)  # Usually the standard error.
        trial_statistic, _ = self._statistic_and_pvalue(self._kept_sums, {j: estimate + step})
        if reason := self._why_unavailable(trial_statistic):
            raise NotApplicableError(f"The {self.name} is unavailable. {reason}")
        # The sample always counts as extreme. It counts twice if its mirror image is among the
        # draws, or if a tail is doubled.
        least_count = 2 if self.enumerates_signs or self.is_wre else 1
        if least_count / self.n_draws > alpha:
            too_few = (
                f"With {self.n_draws:,} draws no p-value is as low as {alpha:g}, so the test can "
                "reject no value."
            )
            self.note = f"{self.note} {too_few}".strip()

        def margin(value: float) -> float:
            """Negative inside the set. The p-value is a step function, so only a sign is given."""
            _, pvalue = self._statistic_and_pvalue(self._kept_sums, {j: value})
            return -1.0 if pvalue > alpha * (1 + _EQUALS_ALPHA) else 1.0

        grid = angle_grid(estimate, step, natural_scale, _GRID_SIZE)
        # A sign shows no dips, so there is no use in a hunt for pieces between the grid's points.
        return sublevel_set(margin, grid, step, WHOLE_LINE, hunt=False)

    # Setting up.

    def _note(self) -> str:
        """The sentences to print under the test."""
        notes = []
        if self.fit.options.misspecified and self.fit.problem.overidentified:
            notes.append(ASSUMES_MOMENTS)
        n_clusters = self.clusters.n_clusters
        if n_clusters < _FEW_CLUSTERS and self.distribution != "webb":
            notes.append(f"{n_clusters} clusters give few distinct draws; use weights='webb'.")
        return " ".join(notes)

    def _make_statistic(self) -> WildStatistic:
        """Check that the clusters can support the test, and compute the sums that all draws use."""
        form, clusters = self.form, self.clusters
        # Every fit has at least two clusters, which are enough for the t test.
        if self.is_ar and clusters.n_clusters <= self.n_instruments:
            raise NotApplicableError(
                "The wild AR test needs more clusters than instruments, but there are "
                f"{clusters.n_clusters} clusters and {self.n_instruments} excluded instruments. "
                "Use fewer instruments, or kind='t' after 2SLS with one endogenous regressor."
            )
        fitted = times(form.instruments, form.coefficients.values)
        columns = list((fitted + form.residuals).T)
        # A t test rests on one direction: the tested regressor's fitted values.
        direction = fitted[:, 1:2] / np.linalg.norm(fitted[:, 1])
        tested_directions = form.instruments if self.is_ar else direction

        source = self.fit.problem.source
        product = source.moments.product_form()
        assert product is not None
        controls = times(product.instruments[0], form.controls)  # An orthonormal basis of them.
        # The projection on the controls and on the dummies of any absorbed effects.
        on_controls = hat_with(source, controls, orthonormal=True)
        self._require_several_clusters(tested_directions, controls, on_controls)

        as_matrix = clusters.n_clusters <= _EXPLICIT
        if self.is_wre:
            columns.extend(fitted.T)
            scores = Scores(form.instruments, columns, on_controls, clusters, as_matrix=as_matrix)
            return TwoStageStatistic(scores, residual_cross=form.residuals.T @ form.residuals)
        scores = Scores(tested_directions, columns, on_controls, clusters, as_matrix=as_matrix)
        return RegressionStatistic(scores, tested_directions, clusters, wald=self.is_ar)

    def _require_several_clusters(self, tested: Array, controls: Array, on_controls: Hat) -> None:
        """Refuse if a combination of the orthonormal columns ``tested`` rests on one cluster.

        The model then fits that cluster exactly in some direction, so its residuals show none of
        its noise there. A treatment of a single cluster is the usual case.
        """
        clusters, fit = self.clusters, self.fit
        # Such a direction has a leverage of one, so its cluster's leverages sum to one or more.
        # That is cheap to check, and spares most fits the decomposition below.
        tested_leverage = clusters.sums(np.einsum("ij,ij->i", tested, tested))
        all_leverage = tested_leverage + clusters.sums(on_controls.diagonal)
        if not ((tested_leverage > UNSEEN_SHARE) & (all_leverage > _FULL_LEVERAGE)).any():
            return
        on_both = hat_with(fit.problem.source, np.hstack([controls, tested]))
        # Project ``tested`` on the eigenvectors with eigenvalue one of each cluster's diagonal
        # block of the hat matrix. Those are the directions that the model fits exactly.
        unseen = hat_blocks(on_both, clusters.codes).apply(is_one, tested)
        if not np.linalg.eigvalsh(unseen.T @ unseen)[-1] > UNSEEN_SHARE:
            return
        culprit = "one row"
        if clusters.codes is not None:
            worst = int(clusters.sums((unseen**2).sum(axis=1)).argmax())
            labels = cluster_labels(fit.built, fit.options, clusters.codes)
            culprit = f"one cluster, {labels.name} = {labels[worst]}"
        raise IdentificationError(
            f"The tested treatment or instrument rests on {culprit}. The model fits it exactly "
            "there, so no bootstrap can measure its noise. The test needs data in which more "
            "clusters share that treatment or instrument."
        )

    # The draws.

    def _draw_weights(self) -> Iterator[Array]:
        """Yield the weights in batches, each of shape clusters x draws. Draw 0 has all ones."""
        rng = np.random.default_rng(self.seed)
        n_clusters = self.clusters.n_clusters
        batch_size = max(_SUMS_PER_BATCH // self.statistic.scores.in_sample.size, _LEAST_BATCH)
        for batch in row_blocks(self.n_draws, batch_size):
            draw_numbers = np.arange(self.n_draws)[batch]
            if self.enumerates_signs:
                # Cluster c has a minus sign if bit c of the draw's number is set.
                bits = (draw_numbers >> np.arange(n_clusters)[:, None]) & 1
                yield 1.0 - 2 * bits
            else:
                weights = SIGNS[self.distribution].sample(rng, len(draw_numbers) * n_clusters)
                weights = weights.reshape(-1, n_clusters).T
                weights[:, draw_numbers == 0] = 1.0
                yield weights

    def _draw_sums(self) -> Iterator[Sums]:
        """Yield the sums of all draws, a batch at a time."""
        with progress(self.n_draws, "wild_test") as advance:
            for weights in self._draw_weights():
                sums = self.statistic.sums(weights)
                advance(weights.shape[1])
                yield sums

    def _keep_sums(self) -> None:
        """Store the sums of all draws, compressed and as one batch, to test many null values."""
        n_columns, n_instruments, n_clusters = self.statistic.scores.in_sample.shape
        n_series = n_columns * n_instruments
        n_cells = n_series * min(n_series, n_clusters) * self.n_draws
        require_memory(n_cells, f"A confidence set from {self.reps:,} draws", "Lower reps=.")
        batches = [sums.compressed() for sums in self._draw_sums()]
        totals = np.concatenate([sums.totals for sums in batches], axis=-1)
        by_cluster = np.concatenate([sums.by_cluster for sums in batches], axis=-1)
        self._kept_sums = [Sums(totals, by_cluster)]

    def _statistic_and_pvalue(self, batches: Iterable[Sums], fixed: Null) -> tuple[float, float]:
        """The sample's statistic under a null, and the share of draws that are as extreme.

        WRE doubles its smaller tail, and the other tests compare absolute values. Ties count as
        extreme. So does a NaN, which is why the comparisons are negated.
        """
        # The residual under the null is the reduced form's columns times this vector.
        contrast = self.form.null_combination(self.fit, dict(fixed))
        draws = np.concatenate([self.statistic.values(sums, contrast) for sums in batches])
        observed = float(draws[0])
        slack = _TIE * abs(observed)
        if not self.is_wre:
            return observed, float(np.mean(~(np.abs(draws) < abs(observed) - slack)))
        upper_tail = np.mean(~(draws < observed - slack))
        lower_tail = np.mean(~(draws > observed + slack))
        return observed, min(2 * float(min(upper_tail, lower_tail)), 1.0)

    def _why_unavailable(self, statistic: float) -> str:
        """Why the sample's statistic means nothing, as its variance is singular; or empty."""
        if self.is_ar and not self.fit.problem.homoskedastic:
            # The covariance of the instruments' coefficients in the residual, which is column 0.
            is_singular = cholesky(self.form.coefficients.covariance[0, :, 0]) is None
        else:
            is_singular = bool(np.isnan(self.fit.errors[self.form.endogenous]).any())
        has_no_residual = self.fit.sandwich.perfect
        if is_singular or has_no_residual or not np.isfinite(statistic):
            return self.fit.why_singular(self.n_restrictions)
        return ""


def _why_untestable(*, is_ar: bool) -> str:
    """The refusal of a null hypothesis on other coefficients than the test allows."""
    if is_ar:
        allowed = (
            "With kind='ar', wild_test takes all endogenous coefficients together, and no others. "
            "For one coefficient of OLS, use kind='t'."
        )
    else:
        allowed = (
            "The t test of wild_test takes one coefficient of a regression, or the only endogenous "
            "one of 2SLS. To test all endogenous coefficients together, use kind='ar'."
        )
    return f"{allowed} For others, use wald_test() after a fit with cov_type='CR2' or 'CR3'."


def require_plain_equation(fit: Fit) -> None:
    """Refuse any model but one linear equation without ``expect()`` or bounds."""
    source = fit.problem.source
    if not is_one_linear_equation(source) or source.box is not None:
        raise NotApplicableError(
            "wild_test is for one linear equation, and does not apply to "
            f"{model_in_words(source)}. For a test with few clusters, {_USE_CR3}"
        )


def wild_cluster_codes(fit: Fit) -> Array | None:
    """Each row's cluster, or None for independent rows. Any other dependence is refused."""
    return fit.problem.dependence.independent_groups(
        refusal="wild_test needs independent rows or one-way clusters. Refit with one cluster "
        "variable."
    )


def _checked_clusters(fit: Fit, *, is_ar: bool) -> Clusters:
    """The fit's clusters, after refusing a model, method or covariance that does not apply."""
    require_plain_equation(fit)
    if not is_ar and not is_two_stage(fit.problem.source, fit.estimate.theta):
        raise NotApplicableError(
            f"The wild t test is for OLS and 2SLS, not {fit.estimator.label}. Use kind='ar', or "
            f"{_USE_CR3}"
        )
    codes = wild_cluster_codes(fit)
    return Clusters(codes, fit.n if codes is None else int(codes.max()) + 1)
