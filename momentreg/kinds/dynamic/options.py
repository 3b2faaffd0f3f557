"""The options of a dynamic panel, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from momentreg.checks import choice, count, flag
from momentreg.errors import OptionError
from momentreg.kinds.dynamic.grammar import Group
from momentreg.models.formula_arguments import Bounds


@dataclass(frozen=True, kw_only=True)
class DynamicArguments:
    """The arguments of ``Model.dynamic``, not yet checked. It documents each one."""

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


@dataclass(frozen=True)
class DynamicOptions:
    system: bool
    transform: str
    time_effects: bool
    collapse: bool
    max_lag: int | None
    h: int
    ahn_schmidt: bool

    @classmethod
    def checked(cls, arguments: DynamicArguments, linear: bool) -> DynamicOptions:
        flags = {
            n: flag(getattr(arguments, n), n)
            for n in ("system", "time_effects", "collapse", "ahn_schmidt")
        }
        out = cls(
            transform=choice(arguments.transform, ("fd", "fod", "none"), "transform"),
            max_lag=None if arguments.max_lag is None else count(arguments.max_lag, "max_lag", 0),
            h=count(arguments.h, "h"),
            **flags,
        )
        if out.h > 3:
            raise OptionError(f"h is 1, 2 or 3, as in xtabond2; got {out.h}.")
        if out.system and out.ahn_schmidt:
            raise OptionError("The moments of a system imply those of ahn_schmidt. Give one.")
        if linear and out.transform == "none":
            raise OptionError(
                "transform='none' is for nonlinear formulas that remove the entity's effect "
                "themselves. Use 'fd' or 'fod'."
            )
        barred = [name for name, on in flags.items() if on and name != "collapse"]
        if barred and not linear:
            raise OptionError(
                f"{barred[0]}=True needs a linear formula. Write what you need into the residual "
                "and instruments=."
            )
        return out

    def settled(self, group: Group) -> Group:
        """A group with these options filled in."""
        if group.eq == "level" and not self.system:
            raise OptionError(f"{group.label} has eq='level', which needs system=True.")
        group = group if self.system else replace(group, eq="diff")
        if group.lags is None:
            return group
        first, last = group.lags
        if self.max_lag is not None:
            if self.max_lag < first:
                raise OptionError(
                    f"max_lag={self.max_lag} is below the first lag of {group.label}. Raise it."
                )
            last = self.max_lag if last is None else min(last, self.max_lag)
        collapse = self.collapse if group.collapse is None else group.collapse
        return replace(group, lags=(first, last), collapse=collapse)

    def why_not_homoskedastic(self, weighted: bool) -> str:
        obstacles = {"h=1": self.h == 1, "weights": weighted, "ahn_schmidt": self.ahn_schmidt}
        return " or ".join(name for name, found in obstacles.items() if found)
