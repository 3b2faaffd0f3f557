"""The members of ``Results`` that show what survives if some moments are slightly wrong.

A *violation* is the amount by which one moment fails. It is measured as an instrument's direct
effect on the response, or as the moment's mean. ``sensitivity`` gives the bias per unit of each
violation. ``plausibly_exogenous`` and ``bias_aware`` give intervals for the true value, once the
user has said how large the violations can be.

The mathematics is in ``inference.sensitivity``. Its ``Violations`` holds the first-order effect of
each violation on a fit. ``one_function`` reads a parameter's name, or an expression in the
parameters, into its label, value and gradient.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from momentreg.applicability import applies, applies_if, passes
from momentreg.calls import wrap_prose
from momentreg.checks import flag, number, several
from momentreg.errors import OptionError, warn
from momentreg.fitting.fit import Fit
from momentreg.formula.arithmetic.hypotheses import Functions
from momentreg.inference.cautions.evidence import Subject
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.outcomes import ConfidenceSet, Note, Noted
from momentreg.inference.sensitivity.bias_aware import Bounds, bounds_of
from momentreg.inference.sensitivity.plausible import over_support, under_prior
from momentreg.inference.sensitivity.violations import (
    Violations,
    few_degrees_cautions,
    one_function,
    require_interior,
)
from momentreg.report import plots
from momentreg.report.grid import format_number
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import fit_satisfies

# BiasAware.plot draws this many sizes, from zero to this multiple of the largest one that it marks.
_PLOTTED_SIZES = 61
_PLOT_REACH = 1.5


class BiasAware(Noted):
    """A confidence interval that allows for bounded bias. ``Results.bias_aware`` returns it.

    ``value in interval`` says whether it holds a value.

    Attributes
    ----------
    estimate, se : float
        The fit's estimate and its standard error. With ``optimal=True``, they are those of the
        reweighted estimator.
    max_bias : float
        The largest bias that the estimate can have if the violations are within the bound.
    lower, upper : float
        The limits of the interval. It has its coverage if the violations are within the bound.
    min_size : float
        The least ``size`` that the overidentification test does not reject at level ``alpha``. It
        is infinite if the suspect moments cannot explain a rejection, and NaN if the test is
        unavailable.
    note : str
        The cautions that concern the interval, or the empty string.
    """

    def __init__(
        self,
        bounds: Bounds,
        label: str,
        size: float,
        null: float,
        assumption: str,
        note: Callable[[], Note],
    ) -> None:
        # ``bounds.at(size)`` is the interval at any size. ``bounds.as_fitted`` is the interval
        # around the fit's own estimate, at a size of one.
        self._bounds = bounds
        self._label = label
        self._size = size
        self._null = null
        self._assumption = assumption
        self.note = note
        interval = bounds.at(size)
        self.estimate = interval.estimate
        self.se = interval.se
        self.max_bias = interval.max_bias
        self.lower = interval.estimate - interval.half_width
        self.upper = interval.estimate + interval.half_width
        self.min_size = bounds.min_size()

    @cached_property
    def breakdown(self) -> float:
        """The least ``size`` at which the interval holds ``null``; infinite if there is none."""
        return self._bounds.breakdown(self._null)

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper

    def plot(self, ax: Any = None) -> Any:
        """Plot the estimate and the interval against ``size``, the bound on the violations.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        marks = {"Assumed size": self._size, "Breakdown": self.breakdown}
        marks = {name: size for name, size in marks.items() if np.isfinite(size)}
        at_size_one = self._bounds.as_fitted
        largest_size = _PLOT_REACH * max(marks.values())
        if not largest_size:
            # All marks are at zero. Go as far as the size whose bias is one standard error.
            largest_size = at_size_one.se / at_size_one.max_bias if at_size_one.max_bias else 1.0
        sizes = np.linspace(0, largest_size, _PLOTTED_SIZES)
        intervals = [self._bounds.at(size) for size in sizes]
        curve = np.array([(interval.estimate, interval.half_width) for interval in intervals]).T
        return plots.bounds(
            sizes, curve, marks, self._null, self.min_size, self._label, at_size_one.alpha, ax
        )

    def _describe_breakdown(self) -> str:
        null = f"{self._null:g}"
        if np.isinf(self.breakdown):
            return f"none; no size brings {null} into the interval"
        if self._bounds.optimal:
            return f"{self.breakdown:.4g}, the least size at which the interval holds {null}"
        return f"{self.breakdown:.4g}; from that size on, the interval holds {null}"

    def __repr__(self) -> str:
        percent = 100 * (1 - self._bounds.as_fitted.alpha)
        title = f"{percent:g}% bias-aware interval for {self._label}"
        if self._bounds.optimal:
            title += ", optimally weighted"
        lines = [
            title,
            self._assumption,
            f"Interval: [{self.lower:.6g}, {self.upper:.6g}]",
            f"Estimate: {self.estimate:.6g}, with standard error {self.se:.4g} "
            f"and a bias of at most {self.max_bias:.4g}",
            f"Breakdown: {self._describe_breakdown()}",
            f"Least size that the data allow: {format_number(self.min_size)}",
            self.note,
        ]
        return "\n".join(piece for line in lines for piece in wrap_prose(line, 80))


def _is_linear_in_moments(fit: Fit) -> bool:
    """Whether the estimate is, to first order, a linear function of a fixed set of moments."""
    return passes(require_interior, fit) and applies(fit.estimator, "response", fit.problem)


class SensitivityAnalysis(ResultsWithData):
    """The members for the bias from invalid moments, and for intervals that allow for it."""

    @applies_if(fit_satisfies(_is_linear_in_moments))
    @computed
    def sensitivity(
        self, name: str | Sequence[str] | None = None, units: str | None = None
    ) -> pd.DataFrame | pd.Series:
        """Return the first-order change in each estimate per unit violation of each moment.

        Parameters
        ----------
        name : str or list of str, optional
            Parameters, or expressions in them as for ``delta``. By default, all parameters.
        units : {"direct", "moment"}, optional
            How a violation is measured. ``"direct"`` is an instrument's direct effect on the
            response, and is the default for formulas. ``"moment"`` is the moment's mean, and is
            the only choice for moment functions, QIF models and dynamic panels.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            A row for each parameter and a column for each moment. If ``name`` is a string, that
            one row is returned as a Series.
        """
        fit = self._fit
        violations = Violations(fit, units)
        names = fit.names if name is None else several(name)
        functions = [one_function(fit, each) for each in names]
        all_moments = list(range(len(fit.built.moment_names)))
        slopes = [violations.slopes(function.gradients[0], all_moments) for function in functions]
        labels = [function.labels[0] for function in functions]
        table = pd.DataFrame(slopes, labels, fit.built.moment_names)
        return table.iloc[0] if isinstance(name, str) else table

    @applies_if(fit_satisfies(_is_linear_in_moments))
    @computed
    def plausibly_exogenous(
        self,
        name: str,
        support: Mapping[str, tuple[float, float]] | None = None,
        prior: Mapping[str, tuple[float, float]] | None = None,
        units: str | None = None,
        alpha: float = 0.05,
    ) -> ConfidenceSet:
        """Return an interval that allows some moments to be violated within a range, or a prior.

        These are the intervals of Conley, Hansen and Rossi (2012). Give exactly one of ``support``
        and ``prior``.

        Parameters
        ----------
        name : str
            A parameter, or an expression in the parameters as for ``delta``.
        support : dict, optional
            For each suspect moment, the range ``(low, high)`` of its violation. The model is
            fitted again at each corner of these ranges, and the interval spans all the intervals.
        prior : dict, optional
            For each suspect moment, the ``(mean, standard deviation)`` of a normal prior for its
            violation. The priors are independent.
        units : {"direct", "moment"}, optional
            Whether a violation is an instrument's direct effect on the response, or the moment's
            mean. The default is ``"direct"`` if the model allows it.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ConfidenceSet
            One interval. Its ``note`` states the assumption in words.
        """
        violations = Violations(self._fit, units)
        alpha = number(alpha, "alpha", 0, 1)
        if (support is None) == (prior is None):
            raise OptionError(
                "Give exactly one of support= and prior=, as in support={'z': (0, 0.1)}."
            )
        function = one_function(self._fit, name)
        if prior is None:
            interval = over_support(violations, name, support, alpha)
        else:
            interval = under_prior(violations, name, prior, alpha)
        subject = Subject(function.labels, function.gradients)
        return self._with_cautions(interval, PValue.WALD, subject)

    @applies_if(fit_satisfies(_is_linear_in_moments))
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
        """Return an interval that allows for the worst violation of some moments within a bound.

        This is the interval of Armstrong and Kolesár. It is ``estimate +- c se``, where c is the
        ``1 - alpha`` quantile of the absolute value of a normal variable with mean
        ``max_bias / se`` and variance one.

        Parameters
        ----------
        name : str
            A parameter, or an expression in the parameters as for ``delta``.
        suspect : dict, list of str or str
            The moments that may be wrong. A dict gives each one a scale, which is otherwise one.
        size : float
            The bound on the violations, after each is divided by its scale. It is required.
        norm : {2, "inf"}
            With 2, ``size`` bounds the Euclidean length of the scaled violations. With ``"inf"``,
            it bounds each of them separately.
        optimal : bool
            Whether to reweight the moments so that the interval is as short as possible.
        null : float
            A value to test. The outcome's ``breakdown`` is the least size whose interval holds it.
        units : {"direct", "moment"}, optional
            Whether a violation is an instrument's direct effect on the response, or the moment's
            mean. The default is ``"direct"`` if the model allows it.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        BiasAware
            The interval, the largest bias, and the least size that the data allow.
        """
        fit = self._fit
        violations = Violations(fit, units)
        if size is None or number(size, "size", high=1e100) < 0:
            raise OptionError(
                "size bounds how far the suspect moments may be violated. It must be a number, "
                f"zero or more; got {size}."
            )
        bounds_each = _bounds_each_violation(norm)
        scales = _scales_by_position(violations, suspect)
        function = one_function(fit, name)
        alpha = number(alpha, "alpha", 0, 1)
        optimal = flag(optimal, "optimal")
        interval = BiasAware(
            bounds_of(violations, function, scales, bounds_each, optimal, alpha),
            label=function.labels[0],
            size=float(size),
            null=number(null, "null"),
            assumption=_assumption_in_words(violations, scales, size, bounds_each=bounds_each),
            note=self._lazy_note(
                PValue.WALD,
                Subject(function.labels, function.gradients),
                opening=_cautions_of_bias_aware(fit, function, optimal=optimal),
            ),
        )
        _warn_if_size_is_rejected(size, interval.min_size)
        return interval


def _bounds_each_violation(norm: Any) -> bool:
    """Check ``norm``, and say whether it bounds each violation, and not their Euclidean length."""
    if not (isinstance(norm, str | numbers.Real) and norm in (2, "2", "inf", np.inf)):
        raise OptionError(f"norm is 2 or 'inf', not {norm!r}.")
    return norm in ("inf", np.inf)


def _scales_by_position(violations: Violations, suspect: Any) -> dict[int, float]:
    """Check ``suspect``, and return the scale of each suspect moment by the moment's position."""
    if hasattr(suspect, "items"):
        scale_by_name = dict(suspect.items())
    else:
        scale_by_name = dict.fromkeys(several(suspect), 1.0)
    names = violations.fit.built.moment_names
    return {
        j: number(scale, f"The scale of {names[j]}", 0)
        for j, scale in violations.suspects(scale_by_name).items()
    }


def _assumption_in_words(
    violations: Violations, scales: dict[int, float], size: float, *, bounds_each: bool
) -> str:
    """The sentence that tells the reader of a bias-aware interval what it assumes."""
    limits = [
        f"{violations.describe(j)} is within +/-{size * scale:g}" for j, scale in scales.items()
    ]
    listed = "; ".join(limits)
    if len(limits) > 1 and not bounds_each:
        listed += (
            "; that the squares of the violations, each divided by its limit, sum to at most one"
        )
    return f"Assumes, for size {size:g}, that {listed}; and that the other moments hold."


def _cautions_of_bias_aware(fit: Fit, function: Functions, *, optimal: bool) -> Note:
    """Cautions on the refinements of this fit's own inference that the interval leaves out."""
    # The interval is normal even if the fit's t has few degrees of freedom.
    cautions = few_degrees_cautions(fit, function)
    corrects_for_weights = fit.options.misspecified or fit.estimator.windmeijer
    if optimal and corrects_for_weights and fit.problem.overidentified:
        cautions += (
            "The standard error of the optimal weights lacks this fit's correction for an "
            "estimated weight matrix, so the interval may be too short. Pass optimal=False to "
            "bias_aware().",
        )
    return Note(cautions=cautions)


def _warn_if_size_is_rejected(size: float, min_size: float) -> None:
    """Warn if the data contradict the user's bound. ``min_size`` is NaN if they cannot tell."""
    if size < min_size:
        if np.isfinite(min_size):
            advice = "Raise size=, or add moments to suspect=."
        else:
            advice = "No size is large enough, so name other moments in suspect=."
        warn(
            f"The overidentification test rejects that the violations are within "
            f"size={size:g}; the least that it allows is {min_size:.4g}. {advice}"
        )
