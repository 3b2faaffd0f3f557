"""Violations of the moments in the user's units, and their first-order effect."""

from __future__ import annotations

import re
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
from momentreg.moments.protocol import Moments
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.moments.violations import Recentred, Violated
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import inverse, solve


def require_interior(fit: Fit) -> None:
    """Refuse an estimate that lies on a bound."""
    source = fit.built.source
    if source.box is not None and source.box.touches(fit.estimate.theta).any():
        raise NotApplicableError(
            "The estimate is on a bound, where it is not linear in the moments. Widen the "
            "bound, or fix that parameter with constraints=."
        )


class Violations:
    """Column j of ``totals`` is what a unit violation of the user's moment j adds to the total of
    the internal moments. ``direct`` violations are coefficients in the residual."""

    def __init__(self, fit: Fit, units: Any) -> None:
        self.fit, source = fit, fit.built.source
        require_interior(fit)
        self.response = -fit.basis @ fit.estimator.response(fit.problem, fit.estimate)
        factors, self.cross = source.moments.product_form(), None
        if factors is not None:
            blocks = linalg.block_diag(*(np.ones((z.shape[1],) * 2) for z in factors.instruments))
            self.cross = instrument_gram(factors, fit.problem.mass) * blocks
        # After moments that repeat across equations are dropped, a name may not be one column.
        own = (
            factors is not None
            and not source.irregular
            and fit.built.has_plain_residuals
            and all(
                sum(bool(row[part].any()) for part in factors.slices) == 1
                for row in source.moment_basis
            )
        )
        self.direct = (
            own if units is None else choice(units, ("direct", "moment"), "units") == "direct"
        )
        if self.direct and not own:
            raise NotApplicableError(
                "units='direct' needs a residual times instruments, which these moments are not. "
                "Use units='moment'."
            )
        self.share = fit.built.shares()
        if self.direct:
            self.totals = self.cross @ source.moment_basis.T
        else:
            self.totals = inverse(source.moment_basis) * self.share.sum()

    def suspects(self, given: Mapping[Any, Any]) -> dict[int, Any]:
        """By position. A factor's name gives its value to each of its dummies."""
        out: dict[int, Any] = {}
        built = self.fit.built
        if not given:
            raise OptionError("Name at least one suspect moment, from model.moment_names.")
        for name, value in given.items():
            gone = (note for note in built.notes if note.startswith("Dropped redundant"))
            pattern = rf" {re.escape(str(name))}[,:] "
            if name not in built.moment_names and any(re.search(pattern, note) for note in gone):
                raise OptionError(
                    f"{name} was dropped as redundant, so it has no moment of its own. Name one "
                    f"that is kept: {listing(built.moment_names)}."
                )
            for j in moment_positions(self.fit, [name]):
                if j in out:
                    raise OptionError(
                        f"The moment {built.moment_names[j]} is named twice. Keep one."
                    )
                out[j] = value
        return out

    def slopes(self, gradient: Array, chosen: list[int]) -> Array:
        """The change in a function of the estimate per unit of each violation."""
        loadings, columns = gradient @ self.response, self.totals[:, chosen]
        out = loadings @ columns
        # As for a control, whose direct effect its own coefficient takes whole.
        noise = 1e-12 * self.direct * np.linalg.norm(loadings) * np.linalg.norm(columns, axis=0)
        return np.where(np.abs(out) < noise, 0.0, out)

    def describe(self, j: int) -> str:
        """What violation j is, in words."""
        built = self.fit.built
        name = built.moment_names[j]
        if not self.direct:
            return f"the mean of the moment {name}"
        equation = max((key for key in built.equations if name.startswith(prefix_of(key))), key=len)
        target = built.equations[equation].label or f"the residual {equation}".strip()
        return (
            f"the direct effect on {target} of one unit of {name.removeprefix(prefix_of(equation))}"
        )

    def refit(self, chosen: list[int], sizes: Array) -> Fit:
        """The same fit with these violations taken out."""
        fit, source = self.fit, self.fit.built.source
        total = self.totals[:, chosen] @ sizes
        centre = total / self.share.sum()
        moments: Moments = Recentred(source.moments, centre, self.share)
        if self.cross is not None:
            share = None if self.direct else self.share
            moments = Violated(source.moments, solve(self.cross, total), centre, share)
        source = replace(source, moments=moments, start=fit.estimate.theta)
        search = search_options(None, maxiter=fit.problem.maxiter)
        with quietly():
            return run(
                replace(fit.built, source=source), fit.method, fit.estimator, fit.options, search
            )


def one_function(fit: Fit, name: Any) -> Functions:
    """A parameter, or an expression in them."""
    if isinstance(name, str) and name in fit.names:
        return read_functions(fit, {name: 0.0})
    functions = read_functions(fit, name) if isinstance(name, str) else None
    if functions is None or len(functions.labels) > 1 or functions.targets.any():
        raise OptionError(f"Name one parameter, or one expression as for delta(); got {name!r}.")
    return functions


def standard_error(fit: Fit, function: Functions) -> float:
    variance = float(fit.covariance_of(function.gradients)[0, 0])
    if np.isnan(variance):
        raise NotApplicableError(
            f"{function.labels[0]} has no standard error. {fit.why_degenerate}"
        )
    return variance**0.5


def normal_limit(fit: Fit, function: Functions) -> str:
    """A sentence, if the fit's own t is far from normal."""
    degrees = fit.degrees_of(function.gradients)
    if degrees is None or np.min(degrees) >= 30:
        return ""
    return (
        f"Caution: This interval is normal, and ignores that t has {np.min(degrees):.3g} degrees "
        "of freedom here. Use plausibly_exogenous(support=)."
    )
