"""Warnings that only an estimate can show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.errors import warn
from momentreg.fitting.fit import Fit
from momentreg.fitting.review.singularity import nearly_adding_up
from momentreg.models.recipe import Recipe
from momentreg.moments.nonlinear.jumps import Jumps, moves_from_covariance


def with_estimate_warnings(fit: Fit, recipe: Recipe) -> Fit:
    """Give the warnings that only a converged estimate can show."""
    built, weighted = fit.built, fit.estimator.weights_moments
    doubts = [
        *recipe.warnings_at(built, fit.params, lambda: fit.errors),
        nearly_adding_up(built, fit.problem, fit.estimate.theta, weighted),
        _hidden_jump(fit),
    ]
    for message in doubts:
        fit = with_warning(fit, message)
    return fit


def with_warning(fit: Fit, message: str) -> Fit:
    """Give a warning, if there is one, and keep it for the summary."""
    if not message:
        return fit
    warn(message)
    return replace(fit, built=replace(fit.built, warnings=(*fit.built.warnings, message)))


def _hidden_jump(fit: Fit) -> str:
    """A warning if a formula makes a jump out of ``abs()``, as ``abs(u) / u`` does."""
    source = fit.built.source
    if not source.kinked or fit.built.sample.table.partitioned or fit.conditional:
        return ""
    if not (fit.inner_covariance.diagonal() > 0).all():
        return ""
    with np.errstate(all="ignore"):
        moves = moves_from_covariance(fit.inner_covariance, fit.n)
        jumps = Jumps.near(source.moments, fit.estimate.theta, moves, source.box)
    if not (jumps.misleading | jumps.lumped).any():
        return ""
    return (
        "A moment jumps as the parameters move, as abs(u) / u does. The formula's derivative "
        "misses the jumps, so the standard errors are wrong. Write the moments as a function for "
        "Model.from_function, which allows for jumps."
    )
