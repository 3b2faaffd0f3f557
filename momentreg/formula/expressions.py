"""Expressions: the pieces of a formula that are computed from the data, with no parameters.

An ``Expression`` holds Python code, and says what must be fetched to run it. Each thing to fetch
is a *reference*: a column (``Variable``), a lag, lead or difference (``Shift``), the fitted values
of a first step (``Expectation``), or an object from the user's ``context=`` (``Constant``). In the
code a reference goes by an *alias*, a valid Python name that is made from the reference's hash.

>>> from momentreg.formula.binding import parse_expression
>>> from momentreg.formula.tokens import tokenize
>>> growth = parse_expression(tokenize("log(x / lag(x))"))
>>> growth.code
'log(_v... / _v...)'
>>> [type(reference).__name__ for alias, reference in growth.references]
['Variable', 'Shift']

A *cell* is a column's name and a period, counted from the current row's. This expression reads
two cells, x now and x one period ago:

>>> sorted(growth.cells())
[('x', -1), ('x', 0)]

These classes only describe. The ``data`` package fetches the references and runs the code.
"""

from __future__ import annotations

import functools
import hashlib
import re
from dataclasses import dataclass, field, replace
from typing import Any

Cell = tuple[str, int]


@dataclass(frozen=True)
class Variable:
    """A column of the data.

    Attributes
    ----------
    name : str
    as_factor : bool
        Whether its values are read as labels, as inside ``C()``, even if they are numbers.
    """

    name: str
    as_factor: bool = False

    @property
    def label(self) -> str:
        return self.name


@dataclass(frozen=True)
class Shift:
    """A lag, lead or difference of an expression.

    Attributes
    ----------
    operation : str
        "lag", "lead" or "diff".
    inner : Expression
        What is shifted.
    periods : int
        By how many periods, as the 2 in ``lag(x, 2)``.
    as_factor : bool
        Whether the shifted values are read as labels.
    """

    operation: str
    inner: Expression
    periods: int
    as_factor: bool = False

    @property
    def label(self) -> str:
        return shift_label(self.operation, self.inner.label, self.periods)

    def cells(self) -> set[Cell]:
        """Each column that the shift reads, with the period: -1 is the one before the row's."""
        moves = {"lag": [-self.periods], "lead": [self.periods], "diff": [0, -self.periods]}
        return {
            (name, period + move)
            for name, period in self.inner.cells()
            for move in moves[self.operation]
        }


def shift_label(operation: str, inner: str, periods: int) -> str:
    """A shift as the user would write it, such as ``lag(x)`` or ``diff(x, 4)``."""
    if periods == 1:
        return f"{operation}({inner})"
    return f"{operation}({inner}, {periods})"


@dataclass(frozen=True)
class Series:
    """An unknown function, such as ``s(w)``, to be approximated by splines or by powers.

    Attributes
    ----------
    label : str
        The labels of the arguments, joined by commas.
    arguments : tuple of Expression
        What it is a function of.
    power : bool
        Whether the basis is a power series. If not, it is a spline.
    size : int or None
        The degree of the power series, or the degrees of freedom of the spline. None leaves the
        choice to generalised cross-validation.
    """

    label: str = field(compare=False)
    arguments: tuple[Expression, ...]
    power: bool
    size: int | None


@dataclass(frozen=True)
class Expectation:
    """The first step ``expect(x2, x1)``: the fitted values of a series regression of x2 on x1.

    Attributes
    ----------
    target : Expression
        The dependent variable of that regression, x2.
    series : Series
        The unknown function of x1.
    """

    target: Expression
    series: Series


@dataclass(frozen=True)
class Constant:
    """A function or a value from the user's ``context=``. Two are equal if their names are."""

    name: str
    value: Any = field(compare=False, repr=False)


Reference = Variable | Shift | Expectation | Constant


@dataclass(frozen=True)
class Expression:
    """Code that computes values from the data. Two are equal if their code and lag are.

    Attributes
    ----------
    label : str
        The name that the user sees, such as ``log(x)``.
    code : str
        A Python expression in the aliases.
    references : tuple of (str, Reference)
        Each alias in the code, with the reference that it stands for.
    filled : frozenset of str
        The aliases whose missing values the code deals with itself, as ``x.fillna(0)`` does.
        A missing value in any other alias drops the row.
    blanks : bool
        Whether the code sets values to missing on purpose, as ``ifelse(x > 0, x, NA)`` does. A NaN
        in its result is then a missing value, and no error.
    lag : int
        The code is run on the rows this many periods earlier. Unlike a ``Shift``, such an
        expression can share what its transforms have learnt, such as the mean in ``center(x)``,
        with the same expression at no lag.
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
        """The expression that is just this column."""
        alias = _column_alias(name, as_factor)
        return cls(label=name, code=alias, references=((alias, Variable(name, as_factor)),))

    def lagged(self, periods: int) -> Expression:
        """The expression that many periods earlier; later, if the number is negative."""
        return replace(self, lag=self.lag + periods) if periods else self

    @property
    def unlagged(self) -> Expression:
        """The expression with a ``lag`` of zero. Any ``lag()`` in its code stays."""
        return self.lagged(-self.lag)

    @functools.cached_property
    def bare(self) -> Reference | None:
        """The reference, if the expression is nothing more, as for ``x`` or ``lag(x)``."""
        if self.lag or len(self.references) != 1:
            return None
        ((alias, reference),) = self.references
        return reference if alias == self.code else None

    def columns(self) -> set[str]:
        """The columns that are read in the current row, and not through a shift or a first step."""
        if self.lag:
            return set()
        return {ref.name for _, ref in self.references if isinstance(ref, Variable)}

    def cells(self) -> set[Cell]:
        """Each column that is read outside first steps, with its period: -1 for ``lag(x)``."""
        if isinstance(self.bare, Variable):
            return {(self.bare.name, 0)}
        if self.lag:
            return {(name, period - self.lag) for name, period in self.unlagged.cells()}
        cells = {(name, 0) for name in self.columns()}
        for _, reference in self.references:
            if isinstance(reference, Shift):
                cells |= reference.cells()
        return cells

    def names(self) -> set[str]:
        """Every column that is read: directly, through a shift, or by a first step."""
        if isinstance(self.bare, Variable):
            return {self.bare.name}
        expressions = [self]
        for first_step in self.expectations():
            expressions += [first_step.target, *first_step.series.arguments]
        return {name for expression in expressions for name, _ in expression.cells()}

    def expectations(self) -> list[Expectation]:
        """The first steps, written ``expect()``, that the code uses."""
        return [ref for _, ref in self.references if isinstance(ref, Expectation)]

    @property
    def may_read_other_rows(self) -> bool:
        """Whether it runs code that may look at other rows: a method, NumPy or the user's own."""
        for _, reference in self.references:
            if isinstance(reference, Constant) and callable(reference.value):
                return True
        return bool(re.search(r"\.\w+\(", self.code))


def alias_of(reference: Reference) -> str:
    """The name of a reference in code: ``_v`` and a hash of its ``repr``.

    A reference has the same alias in every expression, so equal code computes equal values.
    """
    return "_v" + hashlib.blake2s(repr(reference).encode(), digest_size=8).hexdigest()


@functools.lru_cache(maxsize=4096)
def _column_alias(name: str, as_factor: bool) -> str:
    """The alias of a column, cached because most expressions are plain columns."""
    return alias_of(Variable(name, as_factor))
