"""Build a quantile regression, from the arguments of ``Model.quantile`` to its moments.

The formula is first built as an ordinary *model of the mean*, which chooses the rows and makes the
residual u and the instruments. Each quantile tau then becomes one equation of a system, with its
own copy of the parameters. Its moments are the instruments times ``Phi(u / h) - (1 - tau)``, a sign
of u that is smoothed with the bandwidth h (Kaplan and Sun 2017).

An equation has a *label* such as "q25", which prefixes the names of its parameters and moments.
The label is empty if the user gave a number and not a list.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.checks import number, several
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.equations import prefix_of
from momentreg.formula.specs import LinearSpec
from momentreg.kinds.quantile import messages
from momentreg.kinds.quantile.built import BuiltQuantiles
from momentreg.kinds.quantile.moments import QuantileMoments
from momentreg.kinds.quantile.search import QuantileSearch, QuantileStart
from momentreg.kinds.quantile.view import QuantileView
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.constraints import constrained, constraint_texts
from momentreg.models.features import Feature
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.recipe import Recipe
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Reparametrised
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import solve


class QuantileRecipe(Recipe):
    """A quantile regression's checked formula and options, with its data.

    Attributes
    ----------
    mean_recipe : FormulaRecipe
        The recipe of the model of the mean.
    quantiles : dict
        Each quantile by its label, in rising order.
    bandwidths : dict
        By the same labels, the user's bandwidth, or None for the default.
    constraints
        The texts of the constraints on the parameters, which may tie quantiles together.
    """

    def __init__(
        self, mean_recipe: FormulaRecipe, quantile: Any, bandwidth: Any, constraints: Any
    ) -> None:
        _check_equation(mean_recipe)
        self.mean_recipe = mean_recipe
        self.table = mean_recipe.table
        self.constraints = constraint_texts(constraints)
        as_given = _checked_quantiles(quantile)
        self.bandwidths = _checked_bandwidths(bandwidth, labels=list(as_given))
        self.quantiles = dict(sorted(as_given.items(), key=lambda label_and_tau: label_and_tau[1]))

    @property
    def default_method(self) -> str:
        """The method "2sls", which fits each quantile as if it were alone.

        These moments are not linear, so it means GMM with 2SLS's weight matrix, ``(Z'Z)^-1``.
        """
        return "2sls"

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The system of all the quantiles, without the rows that ``gaps`` marks."""
        labels = list(self.quantiles)
        mean_model = self.mean_recipe.build(gaps)
        (mean_view,) = mean_model.equations.values()

        # Solve each quantile now. That gives its starting values and any default bandwidth.
        with np.errstate(all="ignore"):
            search = QuantileSearch(mean_model.source, mean_model.sample.root_weight)
            starts = [
                search.start_at(self.quantiles[label], self.bandwidths[label]) for label in labels
            ]
            warnings = tuple(messages.warnings(mean_model, search, starts))

        param_names = _for_each_label(mean_model.param_names, labels)
        source = _system_source(mean_model, starts)
        constraint_notes: list[str] = []
        # This appends its notes to the list.
        source = constrained(source, param_names, self.constraints, constraint_notes)

        return BuiltQuantiles(
            source=preparation.boxed(source),
            sample=mean_model.sample,
            param_names=param_names,
            moment_names=_for_each_label(mean_model.moment_names, labels),
            equations={label: QuantileView(mean_view, prefix_of(label)) for label in labels},
            expectations=mean_model.expectations,
            first_stage_model=mean_model,
            quantiles=self.quantiles,
            bandwidths={label: start.kernel.bandwidth for label, start in zip(labels, starts)},
            coefficient_names=mean_model.param_names,
            title=messages.title(starts),
            description=(messages.bandwidth_line(starts), *mean_model.description),
            notes=(*mean_model.notes, *constraint_notes, *messages.notes(mean_model, starts)),
            warnings=warnings,
            refusals={Feature.RSQUARED: "A quantile regression has no R-squared."},
            advice=messages.advice(mean_view, starts),
            takes_bounds=True,
        )


# Checking the arguments.


def _check_equation(mean_recipe: FormulaRecipe) -> None:
    """Refuse a system, ``where=``, and whatever else only a model of the mean can have."""
    is_one_unnamed_equation = list(mean_recipe.equations) == [""]
    if not is_one_unnamed_equation or mean_recipe.entries[""].where is not None:
        raise NotApplicableError(
            "Model.quantile takes one equation, as a string. For several quantiles give a "
            "list in quantile=."
        )
    spec = mean_recipe.equations[""]
    if isinstance(spec, LinearSpec):
        if spec.absorb:
            raise NotApplicableError(
                "A quantile regression cannot absorb fixed effects, since projecting them out is "
                "valid only for a mean. Write them as dummies in the formula, as in C(firm)."
            )
        if spec.smooths:
            raise NotApplicableError(
                "A quantile regression takes no s(), since projecting it out is valid only for a "
                "mean. For a spline write bs(w, df=5)."
            )
    elif spec.residual.moving_instruments:
        raise NotApplicableError(
            "The instruments of a quantile regression cannot hold parameters. Write them with "
            "columns of the data alone."
        )


def _checked_quantiles(quantile: Any) -> dict[str, float]:
    """The argument ``quantile``, as each quantile by its label, in the user's order."""
    taus = [number(tau, "quantile", 0, 1) for tau in several(quantile)]
    if isinstance(quantile, numbers.Real):
        return {"": taus[0]}
    by_label = {f"q{100 * tau:g}": tau for tau in taus}
    if not taus or len(by_label) < len(taus):
        raise OptionError("quantile must be a number between 0 and 1, or a list of distinct ones.")
    return by_label


def _checked_bandwidths(bandwidth: Any, labels: list[str]) -> dict[str, float | None]:
    """The argument ``bandwidth``, as a number or None for each label.

    The user gives nothing, one for all quantiles, a list in their order, or a mapping by label.
    """
    if hasattr(bandwidth, "items") and set(bandwidth.keys()) == set(labels):
        bandwidth = [bandwidth[label] for label in labels]
    widths = [None if h is None else number(h, "bandwidth", 0) for h in several(bandwidth)]
    if not widths:
        return dict.fromkeys(labels)
    if len(widths) == 1:
        return dict.fromkeys(labels, widths[0])
    if len(widths) != len(labels):
        if len(labels) == 1:
            raise OptionError(
                f"bandwidth has {len(widths)} values, but there is 1 quantile. Give one bandwidth."
            )
        raise OptionError(f"Give one bandwidth, or one for each of the {len(labels)} quantiles.")
    return dict(zip(labels, widths))


# Building the system.


def _for_each_label(names: list[str], labels: Iterable[str]) -> list[str]:
    """Repeat one equation's names for each quantile, with that quantile's prefix."""
    return [prefix_of(label) + name for label in labels for name in names]


def _system_source(mean_model: Built, starts: Sequence[QuantileStart]) -> Source:
    """The moments of all quantiles, with the mean model's coordinates and bounds for each.

    Each start has one quantile's ``theta``, and a ``kernel`` that holds its tau and bandwidth.
    """
    mean = mean_model.source
    n_quantiles = len(starts)
    kernels = [start.kernel for start in starts]
    moments: Moments = QuantileMoments(mean.moments, kernels, mean_model.sample.root_weight)
    basis = linalg.block_diag(*[mean.coordinates.basis] * n_quantiles)
    theta = np.concatenate([start.theta for start in starts])

    # Only rows with a residual near zero inform a quantile. If a direction of theta has hardly any,
    # its variance is so large that its rounding would swamp the others. The start then has
    # ``axes``, a k x k change of coordinates that gives such a direction a coordinate of its own.
    if any(start.axes is not None for start in starts):
        unchanged = np.eye(mean.moments.k)
        axes_by_quantile = [unchanged if start.axes is None else start.axes for start in starts]
        axes = linalg.block_diag(*axes_by_quantile)
        # The new theta holds the coefficients on these axes.
        moments = Reparametrised(moments, np.zeros(len(theta)), axes)
        basis = basis @ axes
        theta = solve(axes, theta)

    lower = np.tile(mean.coordinates.lower, n_quantiles)
    upper = np.tile(mean.coordinates.upper, n_quantiles)
    return Source(
        moments,
        Coordinates(basis, lower, upper),
        moment_basis=linalg.block_diag(*[mean.moment_basis] * n_quantiles),
        start=theta,
        first_steps=mean.first_steps,
        weighted=mean.weighted,
        kinked=mean.kinked,
    )
