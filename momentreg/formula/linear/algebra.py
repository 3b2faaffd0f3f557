"""Multiplies out the algebra of terms, in which ``a * b`` means ``a + b + a:b``.

The formulaic library does the expanding. It is given *words*: operators, parentheses, numbers, and
the placeholders ``f0``, ``f1``, ... that have replaced the formula's names and calls. A *product*
is the list of the placeholders that one term multiplies.

>>> user_text = tokenize("a * b - 1")
>>> expand(["f0", "*", "f1", "-", "1"], user_text)
Expansion(products=[['f0'], ['f1'], ['f0', 'f1']], intercept=False)

``tokenize`` turns text into a ``Phrase``, a run of tokens that can be split at the operators
outside parentheses. An argument ``phrase`` holds the words in that form. ``user_text`` holds what
the user wrote, and serves only to let an error point at it.

This module also keeps an expansion from growing without bound, and finds products such as
``x * x``, which in this algebra are just x.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from momentreg.formula.tokens import Phrase, tokenize

# The most terms that one side of a formula may have.
MAX_TERMS = 5_000
# No expansion is tried if ``_work_bound`` is above this. The bound can exceed the number of terms.
_MAX_WORK = 4 * MAX_TERMS
# In that bound, (a + b + c)^2 counts as 3^2. A base of one term is raised to this, so that its
# count too grows with the exponent.
_LEAST_BASE = 1.1
# The base and the exponent are capped at these, so that the power cannot overflow.
_LARGEST_BASE = 1e6
_LARGEST_EXPONENT = 40


class Expansion(NamedTuple):
    """A sum of terms, multiplied out.

    Attributes
    ----------
    products : list of list of str
        The placeholders of each term, without the intercept.
    intercept : bool or None
        True if the text adds the intercept, False if it removes it, and None if it does not say.
    """

    products: list[list[str]]
    intercept: bool | None


def expand(words: list[str], user_text: Phrase) -> Expansion:
    """The terms that the words stand for."""
    expansion = _plain_sum(words) or expand_with_formulaic(" ".join(words), user_text)
    check_term_count(len(expansion.products), user_text)
    return expansion


def check_term_count(n_terms: int, user_text: Phrase) -> None:
    """Raise an error if there are too many terms."""
    if n_terms > MAX_TERMS:
        raise user_text.error(f"The formula has more than the limit of {MAX_TERMS:,} terms.")


def _plain_sum(words: list[str]) -> Expansion | None:
    """The expansion of a sum such as ``0 + f0 + f1``, which needs no parser; None for all else."""
    operands = words[::2]
    operators = words[1::2]
    ends_in_operator = len(operands) == len(operators)
    if ends_in_operator or not set(operators) <= {"+"}:
        return None
    intercept = None
    if operands[0] in ("0", "1"):
        intercept = operands.pop(0) == "1"
    if not all(map(_is_placeholder, operands)):
        return None
    return Expansion([[word] for word in dict.fromkeys(operands)], intercept)


def _is_placeholder(word: str) -> bool:
    return word.startswith("f")


def expand_with_formulaic(text: str, user_text: Phrase) -> Expansion:
    """The terms of any algebra. ``text`` is its words, with spaces between them."""
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    if _work_bound(tokenize(text)) > _MAX_WORK:
        raise user_text.error(f"The formula expands past the limit of {MAX_TERMS:,} terms.")
    try:
        terms = [[factor.expr for factor in term.factors] for term in Formula(text)]
        # formulaic adds an intercept by itself. A parser that does not shows if the user wrote it.
        wrote_intercept = False
        if "1" in text.split():
            as_written = Formula(text, _parser=DefaultFormulaParser(include_intercept=False))
            wrote_intercept = any(str(term) == "1" for term in as_written)
    except Exception:  # formulaic raises many types, with colour codes in their messages.
        last = user_text.tokens[-1]
        raise user_text.error(
            "These terms cannot be read: an operator lacks a term, or a power is not a whole "
            "number. Put arithmetic in I().",
            last if last.category == "operator" else None,
        ) from None
    products = [term for term in terms if term != ["1"]]
    if not all(_is_placeholder(word) for product in products for word in product):
        raise user_text.error(
            "A number cannot be a term or part of an interaction, except for 1 or 0 alone, which "
            "keeps or removes the intercept. Put arithmetic in I(), as in I(2 * x)."
        )
    if ["1"] not in terms:
        return Expansion(products, intercept=False)
    return Expansion(products, intercept=True if wrote_intercept else None)


def _work_bound(phrase: Phrase) -> float:
    """A bound on the work of expanding the phrase, counted in terms and found without expanding.

    The operators are taken from the loosest to the tightest.
    """
    if len(operands := phrase.split("+", "-")) > 1:
        return sum(map(_work_bound, operands))
    if len(operands := phrase.split("*", "/")) > 1:
        # Each term of a * b takes one term, or none, from a and from b.
        return math.prod(_work_bound(operand) + 1 for operand in operands)
    if len(operands := phrase.split(":")) > 1:
        return math.prod(map(_work_bound, operands))
    if len(operands := phrase.split("^", "**")) > 1:
        base = min(max(_work_bound(operands[0]), _LEAST_BASE), _LARGEST_BASE)
        tokens = [token for operand in operands[1:] for token in operand.tokens]
        exponents = [float(token.text) for token in tokens if token.category == "number"]
        # The sum counts the multiplications, which a huge exponent needs even for one term.
        return base ** min(math.prod(exponents), _LARGEST_EXPONENT) + sum(exponents)
    # What is left is one word, or something in parentheses.
    return _work_bound(phrase[1:-1]) if phrase.bracketed else 1.0


def multiplied_by_themselves(words: list[str]) -> list[str]:
    """The placeholders that meet themselves in a product, as in ``f0 * f0`` or ``(f0)^2``."""
    if len(words) < 3 or {"*", ":", "^", "**"}.isdisjoint(words):
        return []
    return sorted(_repeated(tokenize(" ".join(words))))


def _repeated(phrase: Phrase) -> set[str]:
    """The placeholders that a product, or a power of parentheses, multiplies by themselves."""
    repeated: set[str] = set()
    if len(operands := phrase.split("+", "-")) > 1:
        pass  # A sum repeats only what its operands do.
    elif len(operands := phrase.split("*", ":", "/")) > 1:
        for left, right in itertools.combinations(map(_placeholders_in, operands), 2):
            repeated |= left & right
    elif len(operands := phrase.split("^", "**")) > 1:
        # (a + b)^2 is a proper use. A bare x^2 gets its warning when the placeholders are made.
        base = operands[0]
        if len(base.tokens) > 1 and len(_placeholders_in(base)) == 1:
            repeated = _placeholders_in(base)
    else:
        operands = [phrase[1:-1]] if phrase.bracketed else []
    return repeated.union(*map(_repeated, operands))


def _placeholders_in(phrase: Phrase) -> set[str]:
    return {token.text for token in phrase.tokens if token.is_name}
