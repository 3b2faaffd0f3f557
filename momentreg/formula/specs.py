"""Specifications: what an equation's text says, once it has been read.

A specification holds no data. It is made of expressions and terms. An ``Expression`` is a column,
or code on columns. A ``Term`` is a tuple of the expressions that it multiplies, and the empty tuple
is the intercept.

>>> from momentreg.formula.equations import parse_equation
>>> from momentreg.formula.terms import term_label
>>> from momentreg.formula.tokens import Scope
>>> spec = parse_equation("y ~ x + [e ~ z]", instruments=None, params=(), scope=Scope())
>>> [term_label(term) for term in spec.regressors]
['Intercept', 'x', 'e']
>>> [term_label(term) for term in spec.instruments]
['Intercept', 'x', 'z']
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

from momentreg.formula.arithmetic.programs import Program
from momentreg.formula.expressions import Expression, Series
from momentreg.formula.terms import Term


@dataclass(frozen=True)
class LinearSpec:
    """A linear equation.

    Attributes
    ----------
    response : Expression
        The dependent variable.
    regressors : tuple of Term
        The exogenous and the endogenous regressors, with any intercept.
    instruments : tuple of Term, or None
        All instruments, including the exogenous regressors. None if the user gave none.
    smooths : tuple of Series
        The unknown functions among the regressors, written ``s(w)``.
    offsets : tuple of Expression
        The regressors whose coefficient is fixed at one, written ``offset(x)``.
    absorb : tuple of Term
        The factors whose fixed effects the formula itself absorbs, as in ``y ~ x | firm | e ~ z``.
    maybe_effects : bool
        Whether the formula is such as ``y ~ x | firm``, with no regressor listed after the bar.
        That part is read as instruments, but a user of R's fixest would mean fixed effects.
    """

    response: Expression
    regressors: tuple[Term, ...]
    instruments: tuple[Term, ...] | None = None
    smooths: tuple[Series, ...] = ()
    offsets: tuple[Expression, ...] = ()
    absorb: tuple[Term, ...] = ()
    maybe_effects: bool = False

    def expressions(self) -> list[Expression]:
        """Every expression that the equation needs from the data. Some may be repeated."""
        in_terms = chain(*self.regressors, *(self.instruments or ()), *self.absorb)
        smoothed = [argument for smooth in self.smooths for argument in smooth.arguments]
        return [self.response, *in_terms, *smoothed, *self.offsets]


@dataclass(frozen=True)
class NonlinearSpec:
    """A nonlinear equation: explicit, as ``y ~ a * exp(b * x)``, or implicit, as ``~ x - mu``.

    Attributes
    ----------
    residual : Program
        The arithmetic of the residual, in parameters and data. It is the left side less the right,
        or the right side of an implicit equation. It also has any instruments with parameters.
    right : Program or None
        The right side of an explicit equation, which gives predictions. None for an implicit one.
    label : str
        The text of the left side; empty for an implicit equation.
    instruments : tuple of Term, or None
        The instruments that hold no parameters. None if the user gave no instruments.
    """

    residual: Program
    right: Program | None
    label: str
    instruments: tuple[Term, ...] | None = None

    def expressions(self) -> list[Expression]:
        """Every expression that the equation needs from the data. Some may be repeated."""
        expressions = [*self.residual.data, *chain(*(self.instruments or ()))]
        for index in self.residual.indexes:
            expressions += index.expressions()
        return expressions


EquationSpec = LinearSpec | NonlinearSpec
