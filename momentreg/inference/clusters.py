"""How unevenly the clusters bear on a parameter."""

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


def one_way(fit: Fit) -> Array:
    codes = fit.problem.dependence.one_way_clusters
    if codes is None:
        raise NotApplicableError(
            "cluster_diagnostics is for a fit with one-way clusters. Refit with cluster='column'."
        )
    return codes


def partial_leverages(fit: Fit) -> Array | None:
    """By cluster and parameter, the share in the sum of squares of 2SLS's weights on the rows."""
    source, codes = fit.problem.source, one_way(fit)
    if not is_one_linear_equation(source) or source.coded is not None:
        return None
    weights = times(SecondStage.of(source, fit.estimate.theta).loadings, fit.basis.T)
    squares = group_sums(weights**2, codes, fit.units.size)
    return squares / squares.sum(axis=0)


def effective_clusters(fit: Fit) -> Array:
    """Carter, Schnepel and Steigerwald's (2017) number for each parameter, at zero correlation."""
    shares = partial_leverages(fit)
    return np.full(len(fit.names), np.nan) if shares is None else 1 / (shares**2).sum(axis=0)


def _estimates_without_each(fit: Fit, j: int) -> Array:
    """Parameter j without each cluster; NaN, with a warning, where there is no such estimate."""
    out = np.full(fit.units.size, np.nan)
    clusters_by_reason: dict[str, list[int]] = {}
    for cluster, refit in without_each(fit.estimator, fit.problem, fit.estimate):
        reason = refit.failure
        if (
            refit.lost.size
            and depends_on(fit.basis[[j]], refit.lost, fit.sandwich.gross_variances)[0]
        ):
            reason = f"the other clusters do not identify {fit.names[j]}"
        if reason is None:
            out[cluster] = fit.params[j] + fit.basis[j] @ refit.change
        else:
            clusters_by_reason.setdefault(reason, []).append(cluster)
    for reason, clusters in clusters_by_reason.items():
        labels = cluster_labels(fit.built, fit.options, one_way(fit))
        names = listing(labels[sorted(clusters)])
        warn(f"Without {labels.name} = {names} there is no estimate: {reason}.")
    return out


def by_cluster(fit: Fit, j: int) -> dict[str, Array]:
    codes, source = one_way(fit), fit.problem.source
    out = {"size": np.bincount(codes), "estimate_without": _estimates_without_each(fit, j)}
    if is_two_stage(source, fit.estimate.theta):
        stage, shares = SecondStage.of(source, fit.estimate.theta), partial_leverages(fit)
        assert shares is not None
        out["leverage"] = np.bincount(codes, np.einsum("ij,ij->i", stage.fitted, stage.loadings))
        out["partial_leverage"] = shares[:, j]
    return out
