"""Warnings of faults that show only at the estimate, and so cannot be given when a model is built.

Each is given at once as a Python warning, and also stored on the fit for its summary to repeat.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.errors import warn
from momentreg.fitting.fit import Fit
from momentreg.fitting.review.adding_up import adding_up_warning
from momentreg.models.recipe import Recipe
from momentreg.moments.nonlinear.jumps import Jumps, moves_from_covariance


def with_estimate_warnings(fit: Fit, recipe: Recipe) -> Fit:
    """Check a converged fit, warn of what is found, and return the fit with those warnings.

    The checks are those of the model's own kind, one for equations whose residuals nearly cancel,
    and one for moments that jump.
    """
    messages = [
        # The standard errors are computed only if the recipe asks for them.
        *recipe.warnings_at(fit.built, fit.params, lambda: fit.errors),
        adding_up_warning(
            fit.built,
            fit.problem,
            fit.estimate.theta,
            inverts_moment_covariance=fit.estimator.inverts_moment_covariance,
        ),
        _hidden_jump_warning(fit),
    ]
    for message in messages:
        fit = with_warning(fit, message)
    return fit


def with_warning(fit: Fit, message: str) -> Fit:
    """Give a warning, and return a copy of the fit that stores it. An empty one is ignored."""
    if not message:
        return fit
    warn(message)
    return replace(fit, built=replace(fit.built, warnings=(*fit.built.warnings, message)))


def _hidden_jump_warning(fit: Fit) -> str:
    """A warning if a formula makes a jump out of a kink, as ``abs(u) / u`` does; or empty."""
    source = fit.built.source
    # A formula is ``kinked`` if its derivative jumps somewhere, as that of abs() does.
    if not source.kinked or fit.built.sample.table.partitioned or fit.conditional:
        return ""
    # The search for jumps takes its steps from the standard errors, so all must be positive.
    if not (fit.theta_covariance.diagonal() > 0).all():
        return ""
    with np.errstate(all="ignore"):
        moves = moves_from_covariance(fit.theta_covariance, fit.n)
        jumps = Jumps.near(source.moments, fit.estimate.theta, moves, source.box)
    # Jumps do harm if the derivative misses their slope, or if many rows jump at once.
    if not (jumps.misleading | jumps.lumped).any():
        return ""
    return (
        "A moment jumps as the parameters move, as abs(u) / u does. The formula's derivative "
        "misses the jumps, so the standard errors are wrong. Write the moments as a function for "
        "Model.from_function, which allows for jumps."
    )
