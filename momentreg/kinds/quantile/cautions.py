"""The cautions of a quantile regression: a bandwidth that is too narrow or wide, or a thin tail.

Each quantile is solved again by ``QuantileSearch``, alone and at any bandwidth. That measures the
fit, and shows whether another bandwidth would cure it. Below, u is the residual and h the
bandwidth.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy

from momentreg.calls import TypedCalls
from momentreg.formula.equations import prefix_of
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.records import Finding, Remedy, Rule
from momentreg.inference.cautions.rules.table import FAILURES
from momentreg.inference.cautions.spread import evenness
from momentreg.kinds.quantile.built import BuiltQuantiles
from momentreg.kinds.quantile.search import QuantileSearch, QuantileStart
from momentreg.models.built import Built
from momentreg.numerics.arrays import ALL, Array

NARROW = Rule(
    "Narrow bandwidth",
    "the standard errors at the quantile {quantile:g} need the density of the errors, which is "
    "estimated from the residuals that lie within a bandwidth of zero. Only about {count:.0f} do, "
    "so the standard errors may be far off.",
    states_effect=True,
)
WIDE = Rule(
    "Wide bandwidth",
    "this estimator smooths the quantile's objective over the residuals that lie within a "
    "bandwidth of zero. At the quantile {quantile:g}, smoothing moves the estimate of {name} by "
    "at least {bias:.1f} standard errors, so its test may reject too often.",
    states_effect=True,
)
EXTREME = Rule(
    "Extreme quantile",
    "only about {count:.0f} observations lie beyond the quantile {quantile:g}, for {parameters} "
    "coefficients, so its p-values may be too small.",
    states_effect=True,
)

# Standard errors need this many more rows within the bandwidth than there are parameters.
_SPARE_NEAR_ROWS = 6
# A bias of this many standard errors gives a 5% test a size of 8%.
_HARMFUL_BIAS = 0.5
# With a tail probability up to this, tests need some rows beyond the quantile: a fixed number, and
# more for each parameter.
_EXTREME_TAIL = 0.15
_TAIL_ROWS = 10
_TAIL_ROWS_PER_PARAMETER = 3
# The multiples of a bandwidth that are tried in its place, or their reciprocals.
_MULTIPLES = (2, 4, 8, 16, 64)
# The tail probabilities that are offered in place of one that is too small.
_USUAL_TAILS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25)


class QuantileFigures(Figures):
    """The diagnostics that the cautions read, with those of each quantile."""

    estimates_density = True

    @property
    def _built(self) -> BuiltQuantiles:
        return cast(BuiltQuantiles, self.fit.built)

    @property
    def _mean_model(self) -> Built:
        """The same equation, built as a model of the mean."""
        assert self._built.first_stage_model is not None
        return self._built.first_stage_model

    @cached_property
    def _search(self) -> QuantileSearch:
        return QuantileSearch(self._mean_model.source, self._mean_model.sample.root_weight)

    @cached_property
    def _findings(self) -> dict[str, Finding | None]:
        """By each quantile's label, what is wrong with it as it was fitted."""
        built = self._built
        return {
            label: self._finding(quantile, built.bandwidths[label])
            for label, quantile in built.quantiles.items()
        }

    def own_findings(self, typed: TypedCalls, tested: Collection[str]) -> Iterator[Finding]:
        """The findings on the quantiles whose coefficients are tested."""
        for label, finding in self._findings.items():
            if finding is not None and any(name.startswith(prefix_of(label)) for name in tested):
                yield replace(finding, remedy=self._remedy(typed, finding.rule))

    def _finding(self, quantile: float, bandwidth: float) -> Finding | None:
        """The first of three reasons why one quantile's tests may not keep their size."""
        names = self._mean_model.param_names
        search = self._search
        with np.errstate(all="ignore"):
            start = search.start_at(quantile, bandwidth)
            r = search.u(start.theta) / bandwidth
            bias = _smoothing_bias(search, start, r, self._mean_model.source.coordinates.basis)
        # A row on the fit counts as one, and others count less as they lie further off.
        near_rows = float(np.exp(-r * r / 2).sum())
        if near_rows < len(names) + _SPARE_NEAR_ROWS:
            return Finding(NARROW, figures={"quantile": quantile, "count": near_rows})
        if np.nan_to_num(bias).max() > _HARMFUL_BIAS:
            worst = int(np.nanargmax(bias))
            figures = {"quantile": quantile, "name": names[worst], "bias": float(bias[worst])}
            return Finding(WIDE, figures=figures)
        tail = min(quantile, 1 - quantile)
        if self._is_too_thin(tail):
            count = tail * self._effective_rows
            figures = {"quantile": quantile, "count": count, "parameters": len(names)}
            return Finding(EXTREME, figures=figures)
        return None

    @property
    def _effective_rows(self) -> float:
        """``(sum w)^2 / sum w^2``, for the sampling weights w."""
        return float(evenness(self._search.weight[:, None])[0])

    def _is_too_thin(self, tail: float) -> bool:
        needed = _TAIL_ROWS + _TAIL_ROWS_PER_PARAMETER * len(self._mean_model.param_names)
        return tail <= _EXTREME_TAIL and tail * self._effective_rows < needed

    def _remedy(self, typed: TypedCalls, rule: Rule) -> Remedy | None:
        """The model with other bandwidths or quantiles, wherever this rule found a fault."""
        if not typed.can_remake_model:
            return None
        faulty = [key for key, found in self._findings.items() if found and found.rule is rule]
        if rule is EXTREME:
            return self._less_extreme(typed, faulty)
        bandwidths = {label: _rounded(value) for label, value in self._built.bandwidths.items()}
        for label in faulty:
            better = self._better_bandwidth(label, rule)
            if better is None:
                return None
            bandwidths[label] = better
        changes = {
            "quantile": self._as_argument(list(self._built.quantiles.values())),
            "bandwidth": self._as_argument(list(bandwidths.values())),
        }
        advice = (
            "For a wider bandwidth, use {code}."
            if rule is NARROW
            else "For a narrower bandwidth, use {code}."
        )
        return Remedy(advice, typed.refit(model=changes))

    def _better_bandwidth(self, label: str, rule: Rule) -> float | None:
        """The nearest multiple of a bandwidth that is neither too narrow nor too wide."""
        for multiple in _MULTIPLES:
            scale = multiple if rule is NARROW else 1 / multiple
            bandwidth = _rounded(self._built.bandwidths[label] * scale)
            try:
                finding = self._finding(self._built.quantiles[label], bandwidth)
            except FAILURES:  # There is no solution at this bandwidth.
                continue
            if finding is None or finding.rule is EXTREME:
                return bandwidth
        return None

    def _less_extreme(self, typed: TypedCalls, faulty: list[str]) -> Remedy | None:
        """The most extreme quantiles that the sample supports, in place of the ``faulty`` ones."""
        if "constraints" in typed.model_arguments:  # They name the quantiles.
            return None
        tail = next(tail for tail in _USUAL_TAILS if not self._is_too_thin(tail))
        quantiles = set()
        for label, quantile in self._built.quantiles.items():
            supported = tail if quantile < 0.5 else round(1 - tail, 2)
            quantiles.add(supported if label in faulty else quantile)
        changes = {"quantile": self._as_argument(sorted(quantiles)), "bandwidth": None}
        code = typed.refit({"start": None, "weight_matrix": None}, model=changes)
        return Remedy("For the most extreme quantile that this sample supports, use {code}.", code)

    def _as_argument(self, values: list[float]) -> Any:
        """A value for each quantile: one number if ``quantile=`` was one, and else the list."""
        return values[0] if "" in self._built.quantiles else values


def _rounded(bandwidth: float) -> float:
    """A bandwidth to three significant digits, as advice prints it."""
    return float(f"{bandwidth:.3g}")


def _smoothing_bias(search: QuantileSearch, start: QuantileStart, r: Array, basis: Array) -> Array:
    """A lower bound on how far smoothing moves each of the user's parameters, in standard errors.

    ``r`` is u / h, and ``basis`` maps theta to the user's parameters. Smoothing changes row i's
    indicator by ``c_i = Phi(r_i) - 1{r_i > 0}``. If a_i is that row's effect on a parameter, the
    parameter moves by about ``|sum a_i c_i|``. The bound is that, less twice its own noise.
    """
    smoothed = search.equation(start.kernel).at(start.theta, ALL)
    jacobian = search.z.T @ smoothed.slope()
    row_effects = search.z @ (basis @ np.linalg.pinv(jacobian)).T
    change = np.sqrt(search.weight) * (scipy.special.ndtr(r) - (r > 0))
    noise = np.sqrt(change**2 @ row_effects**2)
    standard_errors = np.sqrt(smoothed.value**2 @ row_effects**2)
    return (np.abs(change @ row_effects) - 2 * noise) / standard_errors
