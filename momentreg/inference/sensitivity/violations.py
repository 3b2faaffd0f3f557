"""Violations of the moments, and their first-order effect on the estimate.

Suppose that at the true parameters the moments' total g has the mean ``B gamma``, and not zero.
Then gamma_j is the *violation* of the user's moment j. The user's ``units`` say what it measures:

- "direct": the coefficient of instrument j in the residual, which is its direct effect on the
  outcome. It moves every moment whose instrument is correlated with that one.
- "moment": the mean of moment j.

To first order the estimate moves with g by a matrix L, so its bias is ``L B gamma`` (Andrews,
Gentzkow and Shapiro). Here g is in the solvers' moments, and gamma in the user's.

The module ends with helpers for the function of the parameters that the user asks about. A
``Functions`` record has the ``labels``, ``values`` and ``gradients`` of such functions at the
estimate; here it always holds just one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.checks import choice, listing
from momentreg.errors import NotApplicableError, OptionError, quietly
from momentreg.fitting.fit import Fit
from momentreg.fitting.run import run
from momentreg.fitting.search_options import search_options
from momentreg.formula.equations import prefix_of
from momentreg.inference.hypotheses.wald import Functions, read_functions
from momentreg.inference.instruments.overidentification import moment_positions
from momentreg.models.built import Built
from momentreg.models.columns.stacks import DroppedNote
from momentreg.moments.protocol import Moments, ProductForm
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.moments.violations import Recentred, Violated
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import inverse, solve

# A slope below this share of the largest that its two vectors could give is rounding noise.
_ROUNDING = 1e-12
# From this many degrees of freedom on, t is near enough to normal to need no caution.
_NEARLY_NORMAL = 30


def require_interior(fit: Fit) -> None:
    """Refuse an estimate that lies on a bound."""
    source = fit.built.source
    if source.box is not None and source.box.touches(fit.estimate.theta).any():
        raise NotApplicableError(
            "The estimate is on a bound, so it does not respond smoothly to the moments, as a "
            "sensitivity analysis assumes. Widen the model's bounds=, or fix that parameter with "
            "constraints=."
        )


class Violations:
    """The possible violations of one fit's moments, in the given ``units``.

    Those are "direct" by default, if the model allows it. In the methods, ``chosen`` lists the
    positions of the suspect moments.

    Attributes
    ----------
    is_direct : bool
        Whether the units are "direct".
    sensitivity : array, parameters x q
        L, the change in the user's parameters per unit of each moment's total.
    totals : array, q x q
        B, whose column j is what a unit violation of the user's moment j adds to g.
    instrument_cross : array, q x q, or None
        Each equation's ``Z'Z``, on a block diagonal; None for a model without instruments.
    row_weights : array of n
        The weight of each row in the moments' mean.
    """

    def __init__(self, fit: Fit, units: Any) -> None:
        require_interior(fit)
        self.fit = fit
        # The estimator's ``response`` times -g is theta's error, and the basis maps that to params.
        self.sensitivity = -fit.basis @ fit.estimator.response(fit.problem, fit.estimate)
        source = fit.built.source
        product = source.moments.product_form()  # The moments as residuals times instruments.
        self.instrument_cross = None
        if product is not None:
            self.instrument_cross = _cross_within_equations(product, fit.problem.mass)

        allows_direct = product is not None and _allows_direct_effects(fit.built, product)
        if units is None:
            self.is_direct = allows_direct
        else:
            self.is_direct = choice(units, ("direct", "moment"), "units") == "direct"
        if self.is_direct and not allows_direct:
            raise NotApplicableError(
                "units='direct' measures an instrument's direct effect on the outcome, so each "
                "moment must be an instrument times a residual. This model's moments do not have "
                "that form. Use units='moment', which measures the mean of each moment."
            )

        self.row_weights = fit.built.observation_shares()
        # The user's moments are ``moment_basis`` times the solvers'.
        if self.is_direct:
            self.totals = self.instrument_cross @ source.moment_basis.T
        else:
            self.totals = inverse(source.moment_basis) * self.row_weights.sum()

    def suspects(self, by_name: Mapping[Any, Any]) -> dict[int, Any]:
        """Check a mapping from the names of suspect moments, and key it by their positions.

        The name of a factor gives its value to each of its dummies.
        """
        built = self.fit.built
        if not by_name:
            raise OptionError("Name at least one suspect moment, from model.moment_names.")
        by_position: dict[int, Any] = {}
        for name, value in by_name.items():
            if _was_dropped(built, name):
                raise OptionError(
                    f"{name} was dropped as redundant, so it has no moment of its own. Name one "
                    f"that is kept: {listing(built.moment_names)}."
                )
            for j in moment_positions(self.fit, [name]):
                if j in by_position:
                    raise OptionError(
                        f"The moment {built.moment_names[j]} is named twice. Keep one."
                    )
                by_position[j] = value
        return by_position

    def slopes(self, gradient: Array, chosen: list[int]) -> Array:
        """The bias of a function of the parameters, per unit of each chosen violation.

        It is ``gradient' L B``, for the function's gradient in the user's parameters.
        """
        per_total = gradient @ self.sensitivity
        totals = self.totals[:, chosen]
        slopes = per_total @ totals
        if not self.is_direct:
            return slopes
        # Some are exactly zero: a control's own coefficient takes the whole of its direct effect.
        noise = _ROUNDING * np.linalg.norm(per_total) * np.linalg.norm(totals, axis=0)
        return np.where(np.abs(slopes) < noise, 0.0, slopes)

    def describe(self, j: int) -> str:
        """What violation j measures, in words that can be the subject of a sentence."""
        built = self.fit.built
        moment = built.moment_names[j]
        if not self.is_direct:
            return f"the mean of the moment {moment}"
        # A moment's name starts with its equation's. If several match, the longest is the one.
        matching = [name for name in built.equations if moment.startswith(prefix_of(name))]
        equation = max(matching, key=len)
        outcome = built.equations[equation].label or f"the residual {equation}".strip()
        instrument = moment.removeprefix(prefix_of(equation))
        return f"the direct effect on {outcome} of one unit of {instrument}"

    def refit(self, chosen: list[int], sizes: Array) -> Fit:
        """The same fit, silently made again with violations of these sizes taken out."""
        fit = self.fit
        moments = self._moments_less(self.totals[:, chosen] @ sizes)
        source = replace(fit.built.source, moments=moments, start=fit.estimate.theta)
        built = replace(fit.built, source=source)
        search = search_options(maxiter=fit.problem.maxiter)
        with quietly():
            return run(built, fit.method, fit.estimator, fit.options, search)

    def _moments_less(self, total: Array) -> Moments:
        """The fit's moments, changed so that their total is smaller by the q-vector ``total``."""
        moments = self.fit.built.source.moments
        mean = total / self.row_weights.sum()
        if self.instrument_cross is None:
            # Each row loses the mean, times its weight.
            return Recentred(moments, mean, self.row_weights)
        # Subtracting Z d from the residual lowers the total by Z'Z d.
        direct_effects = solve(self.instrument_cross, total)
        if self.is_direct:
            # Each row is its instruments times that new residual, and takes no share of the mean.
            return Violated(moments, direct_effects, mean, share=None)
        # Each row loses the mean, times its weight. Only a method that needs the residuals
        # themselves, as LIML does, sees the direct effects.
        return Violated(moments, direct_effects, mean, share=self.row_weights)


def _cross_within_equations(product: ProductForm, mass: Array) -> Array:
    """The instruments' cross-product ``Z'Z``, with zeros between different equations."""
    same_equation = linalg.block_diag(
        *(np.ones((z.shape[1], z.shape[1])) for z in product.instruments)
    )
    return instrument_gram(product, mass) * same_equation


def _allows_direct_effects(built: Built, product: ProductForm) -> bool:
    """Whether each of the user's moments is one instrument times one equation's plain residual."""
    # ``irregular_option`` is set if an equation has several residuals, or holds on only some rows.
    # A residual is not plain if it enters the moments only by its sign, as in a quantile model.
    if built.source.irregular_option or not built.has_plain_residuals:
        return False
    # After moments that repeat across equations are dropped, one may span several equations.
    for combination in built.source.moment_basis:
        n_equations = sum(bool(combination[its_moments].any()) for its_moments in product.slices)
        if n_equations != 1:
            return False
    return True


def _was_dropped(built: Built, name: Any) -> bool:
    """Whether a name is no moment because the model dropped it as redundant."""
    if name in built.moment_names:
        return False
    return any(isinstance(note, DroppedNote) and name in note.names for note in built.notes)


def one_function(fit: Fit, name: Any) -> Functions:
    """Read the name of a parameter, or one expression in the parameters, such as "a / b"."""
    if isinstance(name, str):
        if name in fit.names:
            return read_functions(fit, {name: 0.0})
        functions = read_functions(fit, name)
        # Text such as "a = 1" has a target, and is a hypothesis.
        if len(functions.labels) <= 1 and not functions.targets.any():
            return functions
    raise OptionError(
        "Name one parameter, or one expression in the parameters such as 'a / b', without an "
        f"equals sign; got {name!r}."
    )


def standard_error(fit: Fit, function: Functions) -> float:
    """The function's standard error by the delta method. It is refused if there is none."""
    variance = float(fit.covariance_of(function.gradients)[0, 0])
    if np.isnan(variance):
        raise NotApplicableError(
            f"{function.labels[0]} has no standard error. {fit.why_degenerate}"
        )
    return variance**0.5


def few_degrees_cautions(fit: Fit, function: Functions) -> tuple[str, ...]:
    """A caution for a normal interval, if the function's t has few degrees of freedom; or none."""
    degrees = fit.degrees_of(function.gradients)
    if degrees is None or np.min(degrees) >= _NEARLY_NORMAL:
        return ()
    return (
        f"This interval uses the normal distribution, although this fit's t has only "
        f"{np.min(degrees):.3g} degrees of freedom, so it may be too short. The interval of "
        "plausibly_exogenous() with support= allows for them.",
    )
