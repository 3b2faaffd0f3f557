"""What survives if the moments are slightly wrong."""

from __future__ import annotations

import numbers
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import flag, number, several
from momentreg.errors import OptionError, warn
from momentreg.fitting.fit import Fit
from momentreg.formula.arithmetic.hypotheses import Functions
from momentreg.inference.cautions.pvalues import WALD
from momentreg.inference.outcomes import ConfidenceSet, Noted
from momentreg.inference.sensitivity.bias_aware import Bounds, bounds_of
from momentreg.inference.sensitivity.plausible import over_support, under_prior
from momentreg.inference.sensitivity.violations import Violations, normal_limit, one_function
from momentreg.report import plots
from momentreg.report.grid import figure
from momentreg.results.base import Members, computed


class BiasAware(Noted):
    """The outcome of ``Results.bias_aware``. ``value in bounds`` works.

    Attributes
    ----------
    estimate, se : float
        The fit's; with ``optimal=True``, those of the reweighted estimator.
    max_bias : float
        The estimate's largest bias under the assumption.
    lower, upper : float
        The interval, which covers the true value under the assumption.
    min_size : float
        The least ``size`` that the overidentification test allows at level ``alpha``. It is
        infinite if these moments cannot explain a rejection, and NaN if the test is unavailable.
    note : str
        The cautions that concern it, or the empty string.
    """

    def __init__(
        self,
        bounds: Bounds,
        label: str,
        size: float,
        null: float,
        assumption: str,
        note: Callable[[], str],
    ) -> None:
        self._bounds, self._label, self._size, self._null = bounds, label, size, null
        self._assumption, self.note, own = assumption, note, bounds.at(size)
        self.estimate, self.se, self.max_bias = own.estimate, own.se, own.max_bias
        self.lower, self.upper = own.estimate - own.half, own.estimate + own.half
        self.min_size = bounds.min_size()

    @cached_property
    def breakdown(self) -> float:
        """The least ``size`` at which the interval holds ``null``; infinite if there is none."""
        return self._bounds.breakdown(self._null)

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimate and the interval against ``size``. Returns the axes."""
        marks = {"Assumed size": self._size, "Breakdown": self.breakdown}
        marks = {name: value for name, value in marks.items() if np.isfinite(value)}
        own = self._bounds.own
        end = 1.5 * max(marks.values()) or (own.se / own.max_bias if own.max_bias else 1.0)
        sizes = np.linspace(0, end, 61)
        curve = np.array([(at.estimate, at.half) for at in map(self._bounds.at, sizes)]).T
        return plots.bounds(
            sizes, curve, marks, self._null, self.min_size, self._label, own.alpha, ax
        )

    def __repr__(self) -> str:
        level, null = f"{100 * (1 - self._bounds.own.alpha):g}%", f"{self._null:g}"
        breakdown = f"{self.breakdown:.4g}; from that size on, the interval holds {null}"
        if self._bounds.optimal:
            breakdown = f"{self.breakdown:.4g}, the least size at which the interval holds {null}"
        if np.isinf(self.breakdown):
            breakdown = f"none; no size brings {null} into the interval"
        lines = [
            f"{level} bias-aware interval for {self._label}"
            + ", optimally weighted" * self._bounds.optimal,
            self._assumption,
            f"Interval: [{self.lower:.6g}, {self.upper:.6g}]",
            f"Estimate: {self.estimate:.6g}, with standard error {self.se:.4g} "
            f"and a bias of at most {self.max_bias:.4g}",
            f"Breakdown: {breakdown}",
            f"Least size that the data allow: {figure(self.min_size)}",
            self.note,
        ]
        return "\n".join(textwrap.fill(line, 80) for line in lines if line)


def _assumption(violations: Violations, scales: dict[int, float], size: float, box: bool) -> str:
    parts = [f"{violations.describe(j)} is within +/-{size * s:g}" for j, s in scales.items()]
    joint = "; that their squared shares of these limits sum to at most one" * (
        len(parts) > 1 and not box
    )
    listed = "; ".join(parts) + joint
    return f"Assumes, for size {size:g}, that {listed}; and that the other moments hold."


def _limits(fit: Fit, function: Functions, optimal: bool) -> str:
    corrected = fit.options.misspecified or "corrected" in fit.estimator.covariance_label
    dropped = (
        "Caution: The optimal weights' error lacks this fit's correction for estimated weights, "
        "so the interval may be too short. Use optimal=False."
    )
    lost = optimal and corrected and fit.problem.overidentified
    return f"{normal_limit(fit, function)} {dropped * lost}".strip()


class Sensitivity(Members):
    """Intervals for the true value, if the user bounds how wrong the moments are."""

    @computed
    def sensitivity(
        self, name: str | Sequence[str] | None = None, units: str | None = None
    ) -> pd.DataFrame | pd.Series:
        """The change in each estimate per unit violation of each moment, to first order.

        Parameters
        ----------
        name : str or list of str, optional
            A parameter, or an expression as for ``delta``. By default, all parameters.
        units : {"direct", "moment"}, optional
            A violation is an instrument's direct effect on the response, the default for formulas;
            or the moment's mean, the only choice for functions, QIF and dynamic panels.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            Parameters by moments; a Series for one name.
        """
        fit, violations = self._fit, Violations(self._fit, units)
        functions = [
            one_function(fit, own) for own in (fit.names if name is None else several(name))
        ]
        every = list(range(len(fit.built.moment_names)))
        rows = [violations.slopes(function.gradients[0], every) for function in functions]
        out = pd.DataFrame(rows, [f.labels[0] for f in functions], fit.built.moment_names)
        return out.iloc[0] if isinstance(name, str) else out

    @computed
    def plausibly_exogenous(
        self,
        name: str,
        support: Mapping[str, tuple[float, float]] | None = None,
        prior: Mapping[str, tuple[float, float]] | None = None,
        units: str | None = None,
        alpha: float = 0.05,
    ) -> ConfidenceSet:
        """Conley, Hansen and Rossi's interval, given a range or a prior for each violation.

        Parameters
        ----------
        name : str
            A parameter, or an expression as for ``delta``.
        support : dict, optional
            ``(low, high)`` by suspect moment. The model is refitted at each corner.
        prior : dict, optional
            In place of ``support``: ``(mean, SD)`` of independent normal violations.
        units : {"direct", "moment"}, optional
            As for ``sensitivity``.
        alpha : float
            One minus the confidence level.
        """
        violations, alpha = Violations(self._fit, units), number(alpha, "alpha", 0, 1)
        if (support is None) == (prior is None):
            raise OptionError(
                "Give exactly one of support= and prior=, as in support={'z': (0, 0.1)}."
            )
        function = one_function(self._fit, name)
        found = (
            over_support(violations, name, support, alpha)
            if prior is None
            else under_prior(violations, name, prior, alpha)
        )
        return self._noted(found, WALD, about=(function.labels, function.gradients, False))

    @computed
    def bias_aware(
        self,
        name: str,
        suspect: Mapping[str, float] | Sequence[str] | str,
        size: float | None = None,
        norm: Any = 2,
        optimal: bool = False,
        null: float = 0,
        units: str | None = None,
        alpha: float = 0.05,
    ) -> BiasAware:
        """Armstrong and Kolesár's interval, which allows for the worst violation within a bound.

        Parameters
        ----------
        name : str
            A parameter, or an expression as for ``delta``.
        suspect : dict or list of str
            The moments that may be wrong, each with a scale; a list means scales of one.
        size : float
            The bound on the violations, each divided by its scale. It is required.
        norm : {2, "inf"}
            Whether it bounds their Euclidean length, or each alone.
        optimal : bool
            Reweight the moments for the shortest interval.
        null : float
            The value whose ``breakdown`` is reported.
        units : {"direct", "moment"}, optional
            As for ``sensitivity``.
        alpha : float
            One minus the confidence level.
        """
        fit, violations = self._fit, Violations(self._fit, units)
        if size is None or number(size, "size", high=1e100) < 0:
            raise OptionError(f"size bounds the violations, and must be zero or more; got {size}.")
        if not (isinstance(norm, str | numbers.Real) and norm in (2, "2", "inf", np.inf)):
            raise OptionError(f"norm is 2 or 'inf', not {norm!r}.")
        given = (
            dict(suspect.items())
            if hasattr(suspect, "items")
            else dict.fromkeys(several(suspect), 1.0)
        )
        names, box = fit.built.moment_names, norm in ("inf", np.inf)
        scales = {
            j: number(s, f"The scale of {names[j]}", 0)
            for j, s in violations.suspects(given).items()
        }
        function, alpha = one_function(fit, name), number(alpha, "alpha", 0, 1)
        out = BiasAware(
            bounds_of(violations, function, scales, box, flag(optimal, "optimal"), alpha),
            function.labels[0],
            float(size),
            number(null, "null"),
            _assumption(violations, scales, size, box),
            self._note(
                WALD,
                about=(function.labels, function.gradients, False),
                own=_limits(fit, function, optimal),
            ),
        )
        if size < out.min_size:
            cure = (
                "Raise it, or suspect more moments."
                if np.isfinite(out.min_size)
                else "Suspect other moments."
            )
            warn(
                f"The overidentification test rejects that the violations are within "
                f"size={size:g}; the least that it allows is {out.min_size:.4g}. {cure}"
            )
        return out
