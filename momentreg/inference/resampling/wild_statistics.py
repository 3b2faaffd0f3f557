"""The statistics of the wild cluster bootstrap with the null imposed, computed from cluster sums.

A draw multiplies the residuals of each cluster c by a random weight v_c. No draw is refitted on the
rows: the statistics follow from a few sums by cluster (Roodman, MacKinnon, Nielsen and Webb 2019).

The controls W, with any absorbed effects, have been partialled out of all columns, and ``M_W`` is
the matrix that does so. Q is an orthonormal basis of the excluded instruments; in a regression it
is the tested regressor, scaled to length one. A subscript c picks a cluster's rows. For a column r
of n numbers, a draw needs only the *scores*

    s_c(r) = Q_c'[M_W (v r)]_c = v_c Q_c'r_c - (Q_c'U_c) sum_h v_h U_h'r_h,

where U is an orthonormal basis of W. The second term refits the controls in each draw.

The scores are linear in r. The residual under the null that the tested coefficients are b0 is

    u = (residual at the estimate b) + x (b - b0),

for the tested regressors x. That residual and x are the *columns*, and their scores serve every
null. u is the columns times the ``contrast``, which is ``(1, b - b0)`` rescaled to suit the
columns' lengths. With all weights one, a draw gives the sample's statistic.

In the subscripts of ``einsum``, k is an instrument, c a cluster and d a draw.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentreg.numerics.arrays import Array, group_sums, scale_rows
from momentreg.numerics.leverage.hat import Hat

# This share of its trace is added to the diagonal of a draw's variance, which may be singular.
_RIDGE = 1e-14


class Clusters(NamedTuple):
    """The ``codes`` of each row's cluster, or None if each row is one, and their number."""

    codes: Array | None
    n_clusters: int

    def sums(self, values: Array) -> Array:
        """The sum of the rows of ``values`` in each cluster."""
        return values if self.codes is None else group_sums(values, self.codes, self.n_clusters)


class Sums(NamedTuple):
    """All that the statistics of some draws need, under any null.

    Attributes
    ----------
    totals : array, columns x instruments x draws
        What a statistic's numerator is made from.
    by_cluster : array, columns x instruments x clusters x draws
        What its variance is made from.
    """

    totals: Array
    by_cluster: Array

    def combined(self, coefficients: Array) -> Sums:
        """The sums of one combination of the first few columns, so without the axis of columns."""
        n_used = len(coefficients)
        return Sums(
            np.tensordot(coefficients, self.totals[:n_used], 1),
            np.tensordot(coefficients, self.by_cluster[:n_used], 1),
        )

    def compressed(self) -> Sums:
        """Sums that give the same statistics, with at most columns times instruments "clusters".

        Only the cross-products of ``by_cluster`` over the clusters matter, so the triangular
        factor of its QR decomposition can stand in for it.
        """
        n_columns, n_instruments, n_clusters, _ = self.by_cluster.shape
        n_series = n_columns * n_instruments
        if n_clusters <= n_series:
            return self
        upper = np.linalg.qr(self.by_cluster.reshape(n_series, n_clusters, -1).T, mode="r")
        by_cluster = np.transpose(upper).reshape(n_columns, n_instruments, n_series, -1)
        return Sums(self.totals, by_cluster)


class Scores:
    """Computes the scores ``s_c(r)`` of some columns r, under any weights.

    Parameters
    ----------
    instruments : array, n x instruments
        Q.
    columns : sequence of arrays of n
        The columns r.
    controls : Hat
        The projection ``UU'`` on the controls.
    clusters : Clusters
        The clusters.
    as_matrix : bool
        Whether to write out the linear map from the weights to the scores. It has clusters squared
        entries for each column and instrument, and then one product gives all draws.

    Attributes
    ----------
    in_sample : array, columns x instruments x clusters
        ``Q_c'r_c``.
    """

    def __init__(
        self,
        instruments: Array,
        columns: Sequence[Array],
        controls: Hat,
        clusters: Clusters,
        *,
        as_matrix: bool,
    ) -> None:
        self.in_sample = _cluster_products(instruments, columns, clusters)
        # ``controls.totals(r, codes)`` is the matrix whose row c is r_c'U_c. It may be partly
        # sparse, so it is an object, and ``A.outer_times(B, v)`` gives A B'v without forming A B'.
        self._instrument_totals = [controls.totals(q, clusters.codes) for q in instruments.T]
        self._column_totals = [controls.totals(r, clusters.codes) for r in columns]
        self._matrix = self._by_formula(np.eye(clusters.n_clusters)) if as_matrix else None

    def under(self, weights: Array) -> Array:
        """The scores, columns x instruments x clusters x draws, for clusters x draws of weights."""
        return self._by_formula(weights) if self._matrix is None else self._matrix @ weights

    def _by_formula(self, weights: Array) -> Array:
        """The scores from the two terms of the module's formula."""
        # (Q_c'U_c) sum_h v_h U_h'r_h, for each column r and each instrument.
        through_controls = [
            [
                of_instrument.outer_times(of_column, weights)
                for of_instrument in self._instrument_totals
            ]
            for of_column in self._column_totals
        ]
        return self.in_sample[..., None] * weights - np.array(through_controls)


def _cluster_products(instruments: Array, columns: Sequence[Array], clusters: Clusters) -> Array:
    """``Q_c'r_c`` for each column r, of shape columns x instruments x clusters."""
    return np.array([clusters.sums(scale_rows(instruments, r)).T for r in columns])


class WildStatistic(ABC):
    """A test statistic in two steps: the sums of some draws, and then their values under a null."""

    scores: Scores

    @abstractmethod
    def sums(self, weights: Array) -> Sums:
        """The sums of the draws whose weights are given, as clusters x draws."""

    @abstractmethod
    def values(self, sums: Sums, contrast: Array) -> Array:
        """Each draw's statistic, if the residual under the null is ``columns @ contrast``."""


class RegressionStatistic(WildStatistic):
    """The clustered test that u's regression on Q has coefficients of zero.

    Those coefficients are ``m = sum_c s_c(u)``, and the scores of that regression's residuals are
    ``e_c = s_c(u) - Q_c'Q_c m``. The statistic is one of:

    - the t ratio ``m / sqrt(sum e_c^2)``, for the wild cluster restricted bootstrap (WCR);
    - with ``wald``, ``m'(sum e_c e_c')^-1 m``, which is the Wald form of Anderson and Rubin's test.

    Its ``Sums`` hold m and the e_c, for each column in place of u.
    """

    def __init__(
        self, scores: Scores, instruments: Array, clusters: Clusters, *, wald: bool
    ) -> None:
        self.scores = scores
        self.wald = wald
        # Q_c'Q_c, of shape instruments x clusters x instruments.
        grams = _cluster_products(instruments, list(instruments.T), clusters)
        self._grams = grams.transpose(0, 2, 1)

    def sums(self, weights: Array) -> Sums:
        """m and the e_c of each column, in each of these draws."""
        by_cluster = self.scores.under(weights)
        totals = by_cluster.sum(axis=2)
        by_cluster -= self._grams @ totals[:, None]
        return Sums(totals, by_cluster)

    def values(self, sums: Sums, contrast: Array) -> Array:
        """Each draw's t ratio, or its Wald statistic."""
        m, e = sums.combined(contrast)
        n_instruments = len(m)
        if n_instruments == 1:
            ratio = m[0] / np.sqrt(np.einsum("cd,cd->d", e[0], e[0]))
            return ratio**2 if self.wald else ratio
        variances = e.transpose(2, 0, 1) @ e.transpose(2, 1, 0)  # A matrix for each draw.
        variances += _RIDGE * np.einsum("dkk,ij->dij", variances, np.eye(n_instruments))
        solved = np.linalg.solve(variances, m.T[..., None])[..., 0]
        return np.einsum("kd,dk->d", m, solved)


class TwoStageStatistic(WildStatistic):
    """The t ratio of 2SLS with one endogenous x, for the wild restricted efficient bootstrap (WRE).

    A draw also makes a new x, from a first stage that is fitted with u as a control (Davidson and
    MacKinnon 2010). With M for what all instruments leave, that first stage has the coefficients

        pi = Q'x - Q'u (u'Mx) / (u'Mu).

    The new x has the scores ``f_c = Q_c'Q_c pi + s_c(x - Q pi)``. With ``f = sum_c f_c`` and
    ``m = sum_c s_c(u)``, the draw's estimate exceeds the null by ``delta = f'm / f'f``, and

        t = f'm / sqrt(sum_c (f's_c(u) - delta f'f_c)^2).

    Since pi depends on the null, f_c is put together from sums that do not. Write
    ``a_c(r) = Q_c'r_c - s_c(r)``, which is linear in r. Then

        f_c = s_c(x) + a_c(Q pi),

    and ``Q pi`` is a combination of the two columns' projections on Q.

    Parameters
    ----------
    scores : Scores
        For four columns: the residual at the estimate, x, and then the projections of both on Q.
    residual_cross : array, 2 x 2
        The cross-products of M times the first two columns.
    """

    def __init__(self, scores: Scores, residual_cross: Array) -> None:
        self.scores = scores
        self.residual_cross = residual_cross

    def sums(self, weights: Array) -> Sums:
        """s_c of the first two columns and a_c of their projections, with their totals."""
        by_cluster = self.scores.under(weights)
        by_cluster[2:] = self.scores.in_sample[2:, ..., None] - by_cluster[2:]
        return Sums(by_cluster.sum(axis=2), by_cluster)

    def values(self, sums: Sums, contrast: Array) -> Array:
        """Each draw's t ratio."""
        m, s_c = sums.combined(contrast)
        f, f_c = sums.combined(self._new_regressor(contrast))
        numerator = (f * m).sum(axis=0)
        delta = numerator / (f * f).sum(axis=0)
        terms = np.einsum("kd,kcd->cd", f, s_c - f_c * delta)
        return numerator / np.sqrt(np.einsum("cd,cd->d", terms, terms))

    def _new_regressor(self, contrast: Array) -> Array:
        """The combination of the four columns' sums that gives ``f_c = s_c(x) + a_c(Q pi)``."""
        x = np.array([0.0, 1.0])  # As a combination of the first two columns.
        u_m_x = contrast @ self.residual_cross[1]
        u_m_u = contrast @ self.residual_cross @ contrast
        q_pi = x - contrast * u_m_x / u_m_u  # As a combination of the two projections.
        return np.concatenate([x, q_pi])
