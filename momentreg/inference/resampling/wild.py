"""The wild cluster bootstrap with the null imposed, from cluster sums.

The controls W are partialled out of all columns, and Q is an orthonormal basis of the excluded
instruments. For a column r and weights v, one for each cluster, a draw needs only
``s_c(r) = Q_c'[M_W(v r)]_c``, which is linear in r and in v (Roodman, MacKinnon, Nielsen and Webb
2019). So the same sums serve every null value.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from momentreg.checks import choice, count
from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.estimate import Null
from momentreg.fitting.covariance.dependences import cluster_labels
from momentreg.fitting.covariance.leverage import UNSEEN_SHARE
from momentreg.fitting.covariance.two_stage import is_two_stage
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import LINE, DirectTest, Intervals, angle_grid
from momentreg.inference.instruments.reduced_form import reduced_form
from momentreg.inference.outcomes import HypothesisTest, unavailable
from momentreg.inference.profiles import ASSUMES_MOMENTS
from momentreg.inference.resampling.resamplers import SIGNS, discrete
from momentreg.moments.projected import hat_with, is_one_linear_equation
from momentreg.numerics.arrays import Array, group_sums, row_blocks, scaled, times
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.leverage.blocks import blocks, is_one
from momentreg.numerics.leverage.hat import CELLS, Hat
from momentreg.numerics.linalg import cholesky
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.runtime.progress import progress
from momentreg.numerics.runtime.replicates import entropy

_TIE, _FEW, _EXPLICIT = 1e-9, 10, 200

# Totals by (column, instrument, draw), and their terms by (column, instrument, cluster, draw).
Sums = tuple[Array, Array]


class WildTest(DirectTest):
    """WCR for a regression, WRE for 2SLS, and the AR test. Draw 0 is the sample itself."""

    def __init__(
        self,
        fit: Fit,
        tested: Collection[int],
        kind: str,
        reps: int = 9999,
        weights: str = "rademacher",
        seed: Any = None,
    ) -> None:
        fit.require_in_memory("The wild bootstrap", "Use bootstrap() after cluster=.")
        self.reps, self.law = count(reps, "reps"), choice(weights, SIGNS, "wild weights")
        self.ar, self.seed = choice(kind, ("t", "ar"), "kind of wild_test") == "ar", entropy(seed)
        self.fit = fit = fit.with_dummies if self.ar else fit
        self.codes = _clusters(fit, self.ar)
        self.size = fit.n if self.codes is None else int(self.codes.max()) + 1
        self.form = form = reduced_form(fit, also=() if self.ar else tested)
        if sorted(tested) != form.endogenous or (len(tested) > 1 and not self.ar):
            raise NotApplicableError(
                "wild_test takes one coefficient of a regression or the only endogenous one of "
                "2SLS, or with kind='ar' all endogenous ones. For others use cov_type='CR2' or "
                "'CR3', and wald_test()."
            )
        self.efficient = not self.ar and bool(np.linalg.norm(form.residuals[:, 1]) > 1e-9)
        self.name = "Wild bootstrap " + (
            "Anderson-Rubin test" if self.ar else f"t test ({'WRE' if self.efficient else 'WCR'})"
        )
        self.enumerated = self.law == "rademacher" and self.size <= np.log2(self.reps + 1)
        self.draws = 2**self.size if self.enumerated else self.reps + 1
        notes = [ASSUMES_MOMENTS] if fit.options.misspecified and fit.problem.overidentified else []
        if self.size < _FEW and self.law != "webb":
            notes.append(f"{self.size} clusters give few distinct draws; use weights='webb'.")
        self.note = " ".join(notes)
        self.omega = form.residuals.T @ form.residuals
        self.kept: list[Sums] = []
        self._prepare()

    def _prepare(self) -> None:
        form, source = self.form, self.fit.problem.source
        factors = source.moments.product_form()
        assert factors is not None
        fitted = times(form.instruments, form.coefficients.values)
        columns, direction = fitted + form.residuals, fitted[:, 1:2] / np.linalg.norm(fitted[:, 1])
        q = form.instruments if self.ar or self.efficient else direction
        if self.size <= (q.shape[1] if self.ar else 1):
            raise NotApplicableError(
                f"The wild AR test needs more clusters than instruments, but there are {self.size} "
                f"and {q.shape[1]}. Use kind='t', or fewer instruments."
            )
        controls = times(factors.instruments[0], form.controls)
        hat, sources = (
            hat_with(source, controls, orthonormal=True),
            [*columns.T, *(fitted.T if self.efficient else ())],
        )
        self._require_shared(q if self.ar else direction, controls, hat)
        self.own = np.array([self._by_cluster(scaled(q, r)).T for r in sources])
        self.left = [hat.totals(column, self.codes) for column in q.T]
        self.right = [hat.totals(r, self.codes) for r in sources]
        if not self.efficient:
            self.squares = np.array([self._by_cluster(scaled(q, column)).T for column in q.T])
        self.matrix = self._refitted(np.eye(self.size)) if self.size <= _EXPLICIT else None

    def _by_cluster(self, values: Array) -> Array:
        return values if self.codes is None else group_sums(values, self.codes, self.size)

    def _require_shared(self, tested: Array, controls: Array, hat: Hat) -> None:
        """Where one cluster is fitted exactly, its residuals show none of its noise."""
        # Such a direction has leverage one, so its cluster's leverages sum to one or more.
        squares = self._by_cluster(np.einsum("ij,ij->i", tested, tested))
        sums = squares + self._by_cluster(hat.diagonal)
        if not ((squares > UNSEEN_SHARE) & (sums > 0.999)).any():
            return
        own = blocks(hat_with(self.fit.problem.source, np.hstack([controls, tested])), self.codes)
        unseen = own.apply(is_one, tested)
        if np.linalg.eigvalsh(unseen.T @ unseen)[-1] > UNSEEN_SHARE:
            worst, fit = int(self._by_cluster((unseen**2).sum(axis=1)).argmax()), self.fit
            where = "one row"
            if self.codes is not None:
                labels = cluster_labels(fit.built, fit.options, self.codes)
                where = f"one cluster, {labels.name} = {labels[worst]}"
            raise IdentificationError(
                f"The tested treatment or instrument rests on {where}, whose noise no bootstrap "
                "can measure. More clusters must share it."
            )

    def _refitted(self, weights: Array) -> Array:
        """``s_c(r) = v_c Q_c'r_c - (Q_c'U_c) sum_h v_h U_h'r_h``, for a basis U of the controls."""
        through = [[left.through(right, weights) for left in self.left] for right in self.right]
        return self.own[..., None] * weights - np.array(through)

    def _weights(self) -> Iterator[Array]:
        rng = np.random.default_rng(self.seed)
        for block in row_blocks(self.draws, max(CELLS // 8 // self.own.size, 16)):
            numbers = np.arange(self.draws)[block]
            if self.enumerated:
                yield 1.0 - 2 * (numbers >> np.arange(self.size)[:, None] & 1)
                continue
            out = discrete(rng, SIGNS[self.law], len(numbers) * self.size).reshape(-1, self.size).T
            out[:, numbers == 0] = 1.0
            yield out

    def _sums(self) -> Iterator[Sums]:
        """For WRE, s of the two columns and then ``Q_c'r_c - s_c(r)`` of their fitted values.
        Otherwise, the totals m of s, and the residuals' sums ``s_c - Q_c'Q_c m``."""
        with progress(self.draws, "wild_test") as advance:
            for weights in self._weights():
                terms = self._refitted(weights) if self.matrix is None else self.matrix @ weights
                if self.efficient:
                    terms[2:] = self.own[2:, ..., None] - terms[2:]
                totals = terms.sum(axis=2)
                if not self.efficient:
                    terms -= self.squares.transpose(0, 2, 1) @ totals[:, None]
                advance(weights.shape[1])
                yield totals, terms

    def _statistics(self, sums: Sums, b: Array) -> Array:
        """For the residual that is the combination b of the columns."""
        if not self.efficient:
            m, e = (np.tensordot(b, part, 1) for part in sums)
            if len(m) == 1:
                ratio = m[0] / np.sqrt(np.einsum("cr,cr->r", e[0], e[0]))
                return ratio**2 if self.ar else ratio
            variance = e.transpose(2, 0, 1) @ e.transpose(2, 1, 0)
            variance += 1e-14 * np.einsum("rkk,ij->rij", variance, np.eye(len(m)))
            return np.einsum("kr,rk->r", m, np.linalg.solve(variance, m.T[..., None])[..., 0])
        # The first stage is fitted with the residual as a control (Davidson and MacKinnon 2010).
        omega = self.omega
        first = np.concatenate([[0.0, 1.0], np.eye(2)[1] - b * (b @ omega[1]) / (b @ omega @ b)])
        (m, s), (p, f) = ([np.tensordot(w, part[: len(w)], 1) for part in sums] for w in (b, first))
        numerator = (p * m).sum(axis=0)
        errors = np.einsum("kr,kcr->cr", p, s - f * (numerator / (p * p).sum(axis=0)))
        return numerator / np.sqrt(np.einsum("cr,cr->r", errors, errors))

    def _outcome(self, sums: Any, fixed: Null) -> tuple[float, float]:
        """The sample's statistic and its p-value, with ties counted as extreme."""
        b = self.form.contrast(self.fit, dict(fixed))
        draws = np.concatenate([self._statistics(block, b) for block in sums])
        own, slack = float(draws[0]), _TIE * abs(draws[0])
        if not self.efficient:
            return own, float(np.mean(~(np.abs(draws) < abs(own) - slack)))
        tails = np.mean(~(draws < own - slack)), np.mean(~(draws > own + slack))
        return own, min(2 * float(min(tails)), 1.0)

    def _why_unavailable(self, statistic: float) -> str:
        if self.ar and not self.fit.problem.homoskedastic:
            lost = cholesky(self.form.coefficients.covariance[0, :, 0]) is None
        else:
            lost = bool(np.isnan(self.fit.errors[self.form.endogenous]).any())
        if lost or self.fit.sandwich.perfect or not np.isfinite(statistic):
            return self.fit.why_singular(len(self.left))
        return ""

    def test(self, fixed: Null) -> HypothesisTest:
        fit, (statistic, pvalue) = self.fit, self._outcome(self.kept or self._sums(), fixed)
        null = fit.null(fixed) + (", and the instruments are valid" if self.ar else "")
        df = len(self.left) if self.ar else 1
        if reason := self._why_unavailable(statistic):
            return unavailable(self.name, null, df, reason)
        if fit.options.small:
            factor = fit.small_factor(self.form.columns if self.ar else fit.width)
            statistic /= factor if self.ar else np.sqrt(factor)
        drawn = (
            f"all {self.draws:,} signs" if self.enumerated else f"{self.reps:,} {self.law} draws"
        )
        return HypothesisTest(self.name, null, statistic, pvalue, df, drawn, note=self.note)

    def keep(self) -> None:
        """Keep the sums for many null values. Only their cross-products over clusters matter, so a
        triangular factor can stand in for many clusters."""
        rows = self.own[..., 0].size
        cells = rows * min(rows, self.size) * self.draws
        require_memory(cells, f"A set from {self.reps:,} draws", "Lower reps=.")
        parts = []
        for totals, terms in self._sums():
            if self.size > rows:
                upper = np.linalg.qr(terms.reshape(rows, self.size, -1).T, mode="r")
                terms = np.transpose(upper).reshape(*terms.shape[:2], rows, -1)
            parts.append((totals, terms))
        totals, terms = (np.concatenate(part, axis=-1) for part in zip(*parts))
        self.kept = [(totals, terms)]

    def intervals(self, j: int, alpha: float) -> Intervals:
        self.keep()
        centre, unit = self.fit.params[j], self.form.unit(j)
        scale = min(self.fit.scale(j), unit)
        if reason := self._why_unavailable(self._outcome(self.kept, {j: centre + scale})[0]):
            raise NotApplicableError(f"The {self.name} is unavailable. {reason}")
        if (1 + (self.enumerated or self.efficient)) / self.draws > alpha:
            self.note += f" With {self.draws:,} draws no p-value is as low as {alpha:g}."
            self.note = self.note.strip()

        def margin(value: float) -> float:
            return -1.0 if self._outcome(self.kept, {j: value})[1] > alpha * (1 + 1e-12) else 1.0

        return sublevel_set(margin, angle_grid(centre, scale, unit, 160), scale, LINE, False)


def _clusters(fit: Fit, ar: bool) -> Array | None:
    source, dependence = fit.problem.source, fit.problem.dependence
    if not is_one_linear_equation(source) or source.box is not None:
        raise NotApplicableError(
            "wild_test is for one linear equation without expect() or bounds. Use cov_type='CR3'."
        )
    if not ar and not is_two_stage(source, fit.estimate.theta):
        raise NotApplicableError(
            f"The wild t test is for OLS and 2SLS, not {fit.estimator.label}. Use kind='ar', or "
            "cov_type='CR3'."
        )
    return dependence.independent_groups(
        refusal="wild_test needs independent rows or one-way clusters. Refit with one cluster "
        "variable."
    )
