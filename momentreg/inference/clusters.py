"""How unevenly the clusters bear on a parameter, for ``cluster_diagnostics``.

Clustered standard errors need many clusters of similar influence. These figures show whether a few
clusters dominate, however many there are.

The leverages are for one linear equation. Let X be the regressors as the instruments fit them, and
let ``A = X (X'X)^-1``, so that 2SLS estimates ``A'y``. For one parameter, gamma_c is the sum of
squares of its column of A over the rows of cluster c.
"""

from __future__ import annotations

import numpy as np

from momentreg.checks import listing
from momentreg.errors import NotApplicableError, warn
from momentreg.fitting.covariance.dependences import cluster_labels
from momentreg.fitting.covariance.jackknife import depends_on
from momentreg.fitting.covariance.two_stage import SecondStage, is_two_stage
from momentreg.fitting.fit import Fit
from momentreg.fitting.refits import without_each
from momentreg.moments.projected import is_one_linear_equation
from momentreg.numerics.arrays import Array, group_sums, times


def one_way_codes(fit: Fit) -> Array:
    """The integer code of each row's cluster. A fit without one-way clusters is refused."""
    codes = fit.problem.dependence.one_way_clusters
    if codes is None:
        raise NotApplicableError(
            "cluster_diagnostics is for a fit with one-way clusters. Refit with cluster='column'."
        )
    return codes


def effective_clusters(fit: Fit) -> Array:
    """Each parameter's effective number of clusters, ``(sum gamma_c)^2 / sum gamma_c^2``.

    This is Carter, Schnepel and Steigerwald's (2017) number, for errors that are uncorrelated
    within clusters. It is NaN for a model that has no partial leverages.
    """
    shares = _partial_leverages(fit)
    if shares is None:
        return np.full(len(fit.names), np.nan)
    return 1 / (shares**2).sum(axis=0)


def columns_by_cluster(fit: Fit, j: int) -> dict[str, Array]:
    """The columns of the diagnostics' table for parameter j, which has a line for each cluster.

    ``size`` counts the cluster's rows, and ``estimate_without`` is the estimate from all other
    clusters. If the estimate is 2SLS or OLS there are two more. ``leverage`` is the cluster's sum
    of the diagonal of ``X (X'X)^-1 X'``, and ``partial_leverage`` is ``gamma_c / sum gamma_c``.
    """
    codes = one_way_codes(fit)
    source = fit.problem.source
    columns = {"size": np.bincount(codes), "estimate_without": _estimates_without_each(fit, j)}
    if is_two_stage(source, fit.estimate.theta):
        stage = SecondStage.of(source, fit.estimate.theta)  # X is ``fitted``, and A ``loadings``.
        shares = _partial_leverages(fit)
        assert shares is not None
        row_leverages = np.einsum("ij,ij->i", stage.fitted, stage.loadings)
        columns["leverage"] = np.bincount(codes, row_leverages)
        columns["partial_leverage"] = shares[:, j]
    return columns


def _partial_leverages(fit: Fit) -> Array | None:
    """The shares ``gamma_c / sum gamma_c``, as an array of clusters by parameters.

    None unless the model is one linear equation whose instruments are held as columns.
    """
    source = fit.problem.source
    codes = one_way_codes(fit)
    if not is_one_linear_equation(source) or source.coded_instruments is not None:
        return None
    # The second stage's ``loadings`` are A for theta. The basis maps them to the user's parameters.
    loadings = times(SecondStage.of(source, fit.estimate.theta).loadings, fit.basis.T)
    gamma = group_sums(loadings**2, codes, fit.units.size)
    return gamma / gamma.sum(axis=0)


def _estimates_without_each(fit: Fit, j: int) -> Array:
    """Parameter j without each cluster; NaN, with a warning, where there is no such estimate."""
    estimates = np.full(fit.units.size, np.nan)
    clusters_by_reason: dict[str, list[int]] = {}
    for cluster, refit in without_each(fit.estimator, fit.problem, fit.estimate):
        reason = refit.failure
        # ``lost`` has the directions of theta that the other clusters do not identify.
        if refit.lost.size:
            # Does parameter j move along any? The variances give each coordinate its scale.
            (is_lost,) = depends_on(fit.basis[[j]], refit.lost, fit.sandwich.gross_variances)
            if is_lost:
                reason = f"the other clusters do not identify {fit.names[j]}"
        if reason is None:
            estimates[cluster] = fit.params[j] + fit.basis[j] @ refit.change
        else:
            clusters_by_reason.setdefault(reason, []).append(cluster)
    for reason, clusters in clusters_by_reason.items():
        labels = cluster_labels(fit.built, fit.options, one_way_codes(fit))
        names = listing(labels[sorted(clusters)])
        warn(
            f"Without {labels.name} = {names} there is no estimate: {reason}. The leave-one-out "
            "estimate is NaN there."
        )
    return estimates
