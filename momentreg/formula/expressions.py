"""Expressions in the data alone, with the columns, lags and first steps that they refer to."""

from __future__ import annotations

import functools
import hashlib
import re
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Variable:
    """A column. ``as_factor`` keeps its values as labels, as inside ``C()``."""

    name: str
    as_factor: bool = False

    @property
    def label(self) -> str:
        return self.name


@dataclass(frozen=True)
class Shift:
    """A lag, lead or difference."""

    operation: str
    inner: Expression
    periods: int
    as_factor: bool = False

    @property
    def label(self) -> str:
        return shift_label(self.operation, self.inner.label, self.periods)


def shift_label(operation: str, inner: str, periods: int) -> str:
    """A shift as the user would write it, such as ``lag(x)`` or ``diff(x, 4)``."""
    order = "" if periods == 1 else f", {periods}"
    return f"{operation}({inner}{order})"


@dataclass(frozen=True)
class Series:
    """An unknown function of ``arguments``. ``size`` is df or degree; None leaves it to GCV."""

    label: str = field(compare=False)
    arguments: tuple[Expression, ...]
    power: bool
    size: int | None


@dataclass(frozen=True)
class Expectation:
    """The series regression of ``target``, used as a regressor."""

    target: Expression
    series: Series


@dataclass(frozen=True)
class Constant:
    """A function or a value from the user's context."""

    name: str
    value: Any = field(compare=False, repr=False)


Reference = Variable | Shift | Expectation | Constant


@dataclass(frozen=True)
class Expression:
    """Python ``code`` in aliases, each bound to a reference.

    The expression itself says what becomes of a missing value in the aliases that are ``filled``.
    If it ``blanks`` values on purpose, its NaNs are missing values and no error.
    With a ``lag``, it is evaluated on the rows that many periods earlier. Unlike a ``Shift``, it
    can then share what its transforms have learnt with the expression that has no lag.
    """

    label: str = field(compare=False)
    code: str
    references: tuple[tuple[str, Reference], ...] = field(compare=False)
    filled: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    blanks: bool = field(default=False, compare=False, repr=False)
    lag: int = field(default=0, repr=False)

    def __hash__(self) -> int:
        return hash(self.code)

    @classmethod
    def column(cls, name: str, as_factor: bool = False) -> Expression:
        reference, alias = Variable(name, as_factor), _column_alias(name, as_factor)
        return cls(name, alias, ((alias, reference),))

    def lagged(self, periods: int) -> Expression:
        """The expression that many periods earlier; later, if the number is negative."""
        return replace(self, lag=self.lag + periods) if periods else self

    @property
    def unlagged(self) -> Expression:
        return self.lagged(-self.lag)

    @functools.cached_property
    def bare(self) -> Reference | None:
        """The reference, if the expression is nothing more."""
        if len(self.references) == 1 and self.references[0][0] == self.code and not self.lag:
            return self.references[0][1]
        return None

    def columns(self) -> set[str]:
        """The columns used directly, not through a lag or a first step."""
        if self.lag:
            return set()
        return {ref.name for _, ref in self.references if isinstance(ref, Variable)}

    def names(self) -> set[str]:
        """Every column that is read, in any way."""
        if isinstance(bare := self.bare, Variable):
            return {bare.name}
        inner = [e for own in self.expectations() for e in (own.target, *own.series.arguments)]
        return {name for item in (self, *inner) for name, _ in item.cells()}

    @property
    def calls_out(self) -> bool:
        """Whether it runs code that may look at other rows: a method, NumPy or the user's own."""
        own = any(callable(getattr(ref, "value", None)) for _, ref in self.references)
        return own or bool(re.search(r"\.\w+\(", self.code))

    def cells(self) -> set[tuple[str, int]]:
        """Each column that is read, with the periods by which it is moved forward."""
        if isinstance(bare := self.bare, Variable):
            return {(bare.name, 0)}
        if self.lag:
            return {(name, period - self.lag) for name, period in self.unlagged.cells()}
        out = {(name, 0) for name in self.columns()}
        for shift in (ref for _, ref in self.references if isinstance(ref, Shift)):
            moves = {"lag": [-1], "lead": [1], "diff": [0, -1]}[shift.operation]
            inner = shift.inner.cells()
            out |= {(name, own + move * shift.periods) for name, own in inner for move in moves}
        return out

    def expectations(self) -> list[Expectation]:
        return [ref for _, ref in self.references if isinstance(ref, Expectation)]


@functools.lru_cache(maxsize=4096)
def _column_alias(name: str, as_factor: bool) -> str:
    return alias_of(Variable(name, as_factor))


def alias_of(reference: Reference) -> str:
    return "_v" + hashlib.blake2s(repr(reference).encode(), digest_size=8).hexdigest()
