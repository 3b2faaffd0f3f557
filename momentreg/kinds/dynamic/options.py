"""The arguments of ``Model.dynamic``, and the checks of those that choose the moments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from momentreg.checks import choice, count, flag
from momentreg.errors import OptionError
from momentreg.kinds.dynamic.instrument_sets import InstrumentSet, Lags
from momentreg.models.formula_arguments import Bounds


@dataclass(frozen=True, kw_only=True)
class DynamicArguments:
    """The arguments of ``Model.dynamic``, not yet checked. That method documents each one."""

    formula: str
    data: Any
    entity: Any
    time: Any
    instruments: str | Sequence[str] | None
    endogenous: str | Sequence[str] | None
    predetermined: str | Sequence[str] | None
    system: bool
    transform: str
    time_effects: bool
    collapse: bool
    max_lag: int | None
    h: int
    ahn_schmidt: bool
    params: Mapping[str, float] | None
    bounds: Bounds | None
    weights: Any
    missing: str
    context: Mapping[str, Any] | None


@dataclass(frozen=True, kw_only=True)
class DynamicOptions:
    """The checked options that decide which moments a dynamic panel has.

    Attributes
    ----------
    system : bool
        Use the equation in levels beside the transformed one (system GMM).
    time_effects : bool
        Add a dummy for each period but the first, as a regressor and as an instrument.
    collapse : bool
        Unless a ``gmm()`` says otherwise, make one moment for each lag, summed over the periods.
    ahn_schmidt : bool
        Add Ahn and Schmidt's quadratic moments.
    transform : {"fd", "fod", "none"}
        What removes the entity's effect: first differences, forward orthogonal deviations, or the
        user's own nonlinear formula.
    max_lag : int or None
        The longest lag that serves as an instrument.
    h : {1, 2, 3}
        The covariance of an entity's errors that the one-step weight matrix assumes, as in Stata's
        xtabond2. 3 is what independent errors in levels imply; 2 leaves out the covariance of the
        transformed errors with those in levels; 1 is the identity.
    """

    system: bool
    time_effects: bool
    collapse: bool
    ahn_schmidt: bool
    transform: str
    max_lag: int | None
    h: int

    @classmethod
    def checked(cls, arguments: DynamicArguments, *, is_linear: bool) -> DynamicOptions:
        """Check each option, and that they suit each other and a linear or nonlinear formula."""
        options = cls(
            system=flag(arguments.system, "system"),
            time_effects=flag(arguments.time_effects, "time_effects"),
            collapse=flag(arguments.collapse, "collapse"),
            ahn_schmidt=flag(arguments.ahn_schmidt, "ahn_schmidt"),
            transform=choice(arguments.transform, ("fd", "fod", "none"), "transform"),
            max_lag=None if arguments.max_lag is None else count(arguments.max_lag, "max_lag", 0),
            h=count(arguments.h, "h"),
        )
        if options.h > 3:
            raise OptionError(f"h is 1, 2 or 3, as in xtabond2; got {options.h}.")
        if options.system and options.ahn_schmidt:
            raise OptionError(
                "system=True and ahn_schmidt=True cannot be used together, since the moments of "
                "system GMM imply those of Ahn and Schmidt. Give one of them, not both."
            )
        if is_linear and options.transform == "none":
            raise OptionError(
                "transform='none' is for nonlinear formulas that remove the entity's fixed effect "
                "themselves. For this linear formula, use transform='fd' or 'fod'."
            )
        linear_only = {
            "system": options.system,
            "time_effects": options.time_effects,
            "ahn_schmidt": options.ahn_schmidt,
        }
        for name, is_on in linear_only.items():
            if is_on and not is_linear:
                raise OptionError(
                    f"{name}=True needs a linear formula, and this one is nonlinear. Leave it out, "
                    "and write any further terms in the formula and in instruments=."
                )
        return options

    @property
    def uses_levels(self) -> bool:
        """Whether any moments use the residuals in levels, which can identify an intercept."""
        return self.system or self.ahn_schmidt

    def applied_to(self, instruments: InstrumentSet) -> InstrumentSet:
        """A set of instruments, such as one ``gmm()`` or ``iv()``, adjusted to these options.

        Outside a system it serves only the transformed equation. If it has lags, ``max_lag`` caps
        them, and ``collapse`` applies unless the set has its own value.
        """
        if not self.system:
            if instruments.eq == "level":
                raise OptionError(f"{instruments.label} has eq='level', which needs system=True.")
            instruments = replace(instruments, eq="diff")
        if instruments.lags is None:
            return instruments
        first, last = instruments.lags
        if self.max_lag is not None:
            if self.max_lag < first:
                raise OptionError(
                    f"max_lag={self.max_lag} is below the first lag of {instruments.label}. Raise "
                    f"it to at least {first}."
                )
            last = self.max_lag if last is None else min(last, self.max_lag)
        collapse = self.collapse if instruments.collapse is None else instruments.collapse
        return replace(instruments, lags=Lags(first, last), collapse=collapse)

    def why_not_homoskedastic(self, *, weighted: bool) -> str:
        """Name the options that rule out unadjusted standard errors; empty if there are none.

        Under these, the inverse of the one-step weight matrix is not proportional to the variance
        of the moments, even if the errors are homoskedastic.
        """
        obstacles = {"h=1": self.h == 1, "weights": weighted, "ahn_schmidt": self.ahn_schmidt}
        return " or ".join(name for name, applies in obstacles.items() if applies)
