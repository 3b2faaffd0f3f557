"""The arguments that describe a model written as a formula, as one typed record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

#: The lower and upper bound of some parameters, by name. None leaves a side open.
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, kw_only=True)
class FormulaArguments:
    """The user's arguments, not yet checked. ``Model`` documents each one.

    The constructors of other kinds of model take only some of them, and leave the rest at None.
    """

    formula: str | Sequence[str] | Mapping[str, str]
    data: Any
    instruments: str | Sequence[str] | Mapping[str, str] | None = None
    given: str | Sequence[str] | None = None
    params: Mapping[str, float] | None = None
    bounds: Bounds | None = None
    weights: Any = None
    absorb: str | Sequence[str] | None = None
    entity: Any = None
    time: Any = None
    missing: str = "drop"
    context: Mapping[str, Any] | None = None
    define: Mapping[str, str] | None = None
    where: str | Mapping[str, str] | None = None
    constraints: str | Sequence[str] | None = None
    each: Mapping[str, Sequence[str] | Mapping[str, str]] | None = None
