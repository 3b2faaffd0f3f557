"""Reads one side of a linear formula into its terms.

A ``Term`` is a tuple of the expressions that it multiplies, so ``x:C(g)`` has two, and the
intercept is the empty tuple. An ``Expression`` is a column, or code on columns.

>>> side = parse_side(tokenize("a * log(b) + s(w) - 1"))
>>> [term_label(term) for term in side.terms]
['a', 'log(b)', 'a:log(b)']
>>> side.intercept, side.smooths[0].label
(False, 'w')

Each name or call in the text, which is called an *atom*, is first replaced by a *placeholder* such
as ``f0``. The algebra is multiplied out on those, and the atoms are then put back. Algebra that
does nothing, as in ``x * x`` or in a minus with nothing to remove, gets a warning, because the user
probably meant arithmetic. The text comes as a ``Phrase``, a run of the formula's tokens.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from momentreg.errors import warn
from momentreg.formula.expressions import Expression, Series
from momentreg.formula.habits import numbered_range
from momentreg.formula.linear.algebra import expand, expand_with_formulaic, multiplied_by_themselves
from momentreg.formula.linear.placeholders import Atom, Offset, with_placeholders
from momentreg.formula.tokens import Phrase, tokenize

Term = tuple[Expression, ...]
INTERCEPT: Term = ()


def term_label(term: Term) -> str:
    """The term's name, such as ``x:C(g)`` or ``Intercept``."""
    return ":".join(expression.label for expression in term) or "Intercept"


def union(first: tuple[Term, ...], second: tuple[Term, ...]) -> tuple[Term, ...]:
    """The terms of both, in order and once each. ``a:b`` and ``b:a`` are one term."""
    distinct: dict[frozenset[Expression], Term] = {}
    for term in (*first, *second):
        distinct.setdefault(frozenset(term), term)
    return tuple(distinct.values())


def is_among(term: Term, terms: Iterable[Term]) -> bool:
    """Whether a term is one of ``terms``. ``a:b`` and ``b:a`` are one term."""
    return set(term) in map(set, terms)


@dataclass(frozen=True)
class Side:
    """One side of a linear formula.

    Attributes
    ----------
    terms : tuple of Term
        The ordinary terms, without the intercept.
    intercept : bool or None
        True if the text adds the intercept, False if it removes it, and None if it does not say.
    smooths : tuple of Series
        The unknown functions, written ``s(w)``.
    offsets : tuple of Expression
        The regressors whose coefficient is fixed at one, written ``offset(x)``.
    """

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None
    smooths: tuple[Series, ...] = ()
    offsets: tuple[Expression, ...] = ()

    def with_intercept(self) -> tuple[Term, ...]:
        """The terms, led by the intercept unless the text removed it."""
        return self.terms if self.intercept is False else (INTERCEPT, *self.terms)


def parse_side(phrase: Phrase) -> Side:
    """The terms, smooths and offsets of a sum such as ``a * b + log(c) - 1``."""
    if not phrase:
        raise phrase.error("Terms are missing here. Write 1 for the intercept alone.")
    # The words are placeholders, operators and numbers. A product lists one term's placeholders.
    words, atoms = with_placeholders(phrase)
    for placeholder in multiplied_by_themselves(words):
        _warn_of_lost_square(atoms[placeholder])
    products, intercept = expand(words, phrase)

    terms = []
    smooths = []
    offsets = []
    for product in products:
        multiplied = [atoms[placeholder] for placeholder in product]
        term = tuple(atom for atom in multiplied if isinstance(atom, Expression))
        first = multiplied[0]  # An atom is an Expression, a Series (a smooth) or an Offset.
        if len(term) == len(multiplied):
            _check_first_steps(term, phrase)
            terms.append(term)
        elif len(multiplied) > 1:
            raise phrase.error("s() and offset() cannot be part of an interaction.")
        elif isinstance(first, Series):
            smooths.append(first)
        elif isinstance(first, Offset):
            _check_first_steps((first.inner,), phrase)
            offsets.append(first.inner)

    for placeholder, atom in atoms.items():
        if isinstance(atom, Offset) and [placeholder] not in products:
            raise phrase.error("An offset cannot be subtracted. Write + offset(-x).")
    if "-" in words:
        _warn_of_idle_removals(tokenize(" ".join(words)), atoms, phrase)
    return Side(tuple(terms), intercept, tuple(smooths), tuple(offsets))


def parse_plain_side(phrase: Phrase, role: str) -> Side:
    """A sum of terms that may not hold ``s()`` or ``offset()``. ``role`` names it in the error."""
    side = parse_side(phrase)
    if side.smooths or side.offsets:
        raise phrase.error(f"s() and offset() go among the regressors, not in the {role}.")
    return side


def _check_first_steps(term: Term, phrase: Phrase) -> None:
    """Raise an error if the term holds an ``expect()`` and anything else."""
    if not any(expression.expectations() for expression in term):
        return
    is_inside_arithmetic = term[0].bare is None  # As in log(expect(x2, x1)).
    if len(term) > 1 or is_inside_arithmetic:
        raise phrase.error(
            "In a linear formula expect() must be a term of its own. For a function of it or an "
            "interaction with it, write a nonlinear equation with params=."
        )


def _warn_of_lost_square(atom: Atom) -> None:
    """Say that among terms the product of x with itself is x, where users mean its square."""
    if isinstance(atom, Expression):
        warn(
            f"In a linear formula, a product or power of {atom.label} with itself means just "
            f"{atom.label}. For its square write I({atom.label}^2)."
        )


def _warn_of_idle_removals(words: Phrase, atoms: dict[str, Atom], user_text: Phrase) -> None:
    """Warn of each term after a minus that is not among the terms before it.

    ``words`` is ``user_text``, or the inside of one of its parentheses, in placeholders.
    """
    start = 0
    is_subtracted = False
    for summand in words.split("+", "-"):
        if words.text_at(start - 1) == "-":
            is_subtracted = not is_subtracted
        # An empty summand lies between two signs, as in a - - b, and passes its sign on.
        if summand and is_subtracted:
            before = words[:start]
            while before and before.tokens[-1].text in ("+", "-"):
                before = before[:-1]
            present = _terms_of(before, atoms, user_text)
            for term in _terms_of(summand, atoms, user_text):
                if not is_among(term, present):
                    warn_of_idle_removal(user_text, term, present)
            is_subtracted = False
        for i, token in enumerate(summand.tokens):
            if token.text == "(" and token.depth == summand.tokens[0].depth:
                _warn_of_idle_removals(summand[i + 1 : summand.closing(i)], atoms, user_text)
        start += len(summand.tokens) + 1


def _terms_of(words: Phrase, atoms: dict[str, Atom], user_text: Phrase) -> list[Term]:
    """The terms of some algebra in placeholders, fit only to be compared and named."""
    if not any(token.is_name for token in words.tokens):
        return []
    products = expand_with_formulaic(words.text, user_text).products
    return [tuple(_as_expression(atoms[word]) for word in product) for product in products]


def _as_expression(atom: Atom) -> Expression:
    """The atom as an expression. A smooth or an offset poses as a column of that name."""
    if isinstance(atom, Series):
        return Expression.column(f"s({atom.label})")
    if isinstance(atom, Offset):
        return Expression.column(f"offset({atom.inner.label})")
    return atom


def warn_of_idle_removal(phrase: Phrase, removed: Term, present: Sequence[Term]) -> None:
    """Say that a minus had nothing to remove from the terms ``present``, and what may be meant."""
    is_column = phrase.scope.is_column
    name = term_label(removed)
    previous_term = present[-1] if present else INTERCEPT
    previous = term_label(previous_term)
    if previous_term == INTERCEPT:
        advice = f"For its negative write I(-{name}); otherwise leave it out."
    elif is_column(f"{previous}-{name}"):
        advice = f"For the column of that name write `{previous}-{name}`, in backticks."
    elif listed := numbered_range(previous, name, is_column):
        advice = f"For Stata's range write {listed}, and for the difference I({previous} - {name})."
    elif len(removed) == len(previous_term) == 1:
        advice = (
            f"For a difference write I({previous} - {name}). For a range of columns, as in Stata, "
            "list them all with +."
        )
    else:
        advice = "Spell it as the term that it should remove, or leave it out."
    warn(
        f"In {phrase.text!r}, the minus has no effect: it removes {name}, which is not among the "
        f"terms before it. {advice}"
    )
