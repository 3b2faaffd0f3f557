"""One side of a linear formula, expanded into terms by formulaic's algebra."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from momentreg.errors import warn
from momentreg.formula.binding import expression, series
from momentreg.formula.expressions import Expression, Series
from momentreg.formula.habits import numbered_range
from momentreg.formula.syntax import called, read
from momentreg.formula.tokens import Phrase, tokenize

MAX_TERMS = 5_000

# The product of its factors; the intercept has none.
Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Offset:
    inner: Expression


_Atom = Expression | Series | Offset


@dataclass(frozen=True)
class Side:
    """The terms without the intercept. ``intercept`` is None where the text does not say."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None
    smooths: tuple[Series, ...] = ()
    offsets: tuple[Expression, ...] = ()

    def with_intercept(self) -> tuple[Term, ...]:
        return self.terms if self.intercept is False else ((), *self.terms)


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def union(first: tuple[Term, ...], second: tuple[Term, ...]) -> tuple[Term, ...]:
    """The terms of both, once each; ``a:b`` and ``b:a`` are one term."""
    seen: dict[frozenset[Expression], Term] = {}
    for term in (*first, *second):
        seen.setdefault(frozenset(term), term)
    return tuple(seen.values())


def parse_plain_side(phrase: Phrase, role: str) -> Side:
    """A side in which ``s()`` and ``offset()`` make no sense."""
    side = parse_side(phrase)
    if side.smooths or side.offsets:
        raise phrase.error(f"s() and offset() go among the regressors, not in the {role}.")
    return side


def parse_side(phrase: Phrase) -> Side:
    """Expand ``a * b + log(c) - 1`` and the like."""
    if not phrase:
        raise phrase.error("Terms are missing here. Write 1 for the intercept alone.")
    words, atoms = _atoms(phrase)
    _warn_of_lost_powers(words, atoms)
    intercept = {"0": False, "1": True}.get(words[0])
    summands = words[0 if intercept is None else 2 :: 2]
    if len(words) % 2 and set(words[1::2]) <= {"+"} and set(summands) <= set(atoms):
        # A plain sum needs no parser.
        products = [[word] for word in dict.fromkeys(summands)]
    else:
        products, intercept = _expand(phrase, " ".join(words))
    if len(products) > MAX_TERMS:
        raise phrase.error(f"The formula has more than the limit of {MAX_TERMS:,} terms.")
    side, terms = Side(intercept=intercept), []
    for product in products:
        factors = [atoms[word] for word in product]
        plain = tuple(factor for factor in factors if isinstance(factor, Expression))
        if len(plain) == len(factors):
            terms.append(_checked(plain, phrase))
        elif len(factors) > 1:
            raise phrase.error("s() and offset() cannot be part of an interaction.")
        elif isinstance(factors[0], Series):
            side = replace(side, smooths=(*side.smooths, factors[0]))
        elif isinstance(factors[0], Offset):
            side = replace(side, offsets=(*side.offsets, *_checked((factors[0].inner,), phrase)))
    if any(isinstance(atom, Offset) and [word] not in products for word, atom in atoms.items()):
        raise phrase.error("An offset cannot be subtracted. Write + offset(-x).")
    if "-" in words:
        _warn_of_idle_removals(phrase, tokenize(" ".join(words)), atoms)
    return replace(side, terms=tuple(terms))


def _checked(term: Term, phrase: Phrase) -> Term:
    if any(factor.expectations() for factor in term) and (len(term) > 1 or not term[0].bare):
        raise phrase.error(
            "In a linear formula expect() must be a term of its own. For a function of it, "
            "write a nonlinear equation with params=."
        )
    return term


def _atoms(phrase: Phrase) -> tuple[list[str], dict[str, _Atom]]:
    """Replace each name and call by a placeholder, which formulaic cannot misread."""
    words: list[str] = []
    placeholders: dict[_Atom, str] = {}
    tokens, i = phrase.tokens, 0
    while i < len(tokens):
        token, end = tokens[i], i
        atom: _Atom | None = None
        several: list[_Atom] = []
        if phrase.is_call(i):
            end = phrase.closing(i + 1)
            while end + 2 < len(tokens) and tokens[end + 1].text == "." and phrase.is_call(end + 2):
                end = phrase.closing(end + 3)  # A method of the result, as in lag(x).fillna(0).
            several = _lag_range(phrase[i : end + 1])
            atom = several[0] if several else _call(phrase[i : end + 1])
        elif token.text == "{":
            end = phrase.closing(i)
            atom = _call(phrase[i + 1 : end] or phrase[i:i])
        elif token.kind in ("name", "quoted"):
            phrase.refuse_defined(token.name, token)
            atom = Expression.column(token.name)
        elif token.text == ".":
            raise phrase.error("Name the columns; the dot does not stand for them here.", token)
        elif token.kind != "number" and token.text not in (*"+-*/:^()", "**", "%in%"):
            raise phrase.error(f"{token.text!r} cannot stand here. Put arithmetic in I().", token)
        if atom is not None and words and (words[-1][0] in "f)" or words[-1][0].isdigit()):
            raise phrase.error("An operator such as + is missing before this term.", token)
        own = [
            placeholders.setdefault(a, f"f{len(placeholders)}")
            for a in several or ([atom] if atom else [])
        ]
        words += ["(", *" + ".join(own).split(), ")"] if len(own) > 1 else own or [token.text]
        if (
            isinstance(atom, Expression)
            and end + 2 < len(tokens)
            and tokens[end + 1].text in ("^", "**")
        ):
            power = phrase[i : end + 3].text
            warn(
                f"In a linear formula {power} means just {atom.label}. For a power write "
                f"I({power})."
            )
        i = end + 1
    return _nested(words), {word: atom for atom, word in placeholders.items()}


def _nested(words: list[str]) -> list[str]:
    """R's ``a %in% (b + c)`` is ``a:b:c``, with no main effect."""
    out, depth = [], None
    for word in words:
        if depth is not None:
            depth += (word == "(") - (word == ")")
        out.append(":" if word == "%in%" or (depth and word in "+*/") else word)
        depth = 0 if word == "%in%" and not depth else depth or None
    return out


def _lag_range(call: Phrase) -> list[_Atom]:
    """The terms of ``lag(x, 0:2)`` or ``lag(x, c(1, 4))``; none if this is no such call."""
    name, arguments = call.tokens[0].text, call[2:-1].split(",")
    whole = call.closing(1) == len(call.tokens) - 1
    if name not in ("lag", "lead") or not whole or len(arguments) != 2 or not arguments[0]:
        return []
    scope = call.scope
    orders = "".join(
        str(scope.get(text)) if text in scope.context and not scope.is_column(text) else text
        for text in (token.text for token in arguments[1].split("=")[-1].tokens)
    )
    if ends := re.fullmatch(r"(-?\d+):(-?\d+)", orders):
        first, last = int(ends[1]), int(ends[2])
        if abs(last - first) >= MAX_TERMS:
            raise call.error(f"The formula has more than the limit of {MAX_TERMS:,} terms.")
        periods = list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
    elif re.fullmatch(r"c\(-?\d+(,-?\d+)*\)", orders):
        periods = [int(order) for order in orders[2:-1].split(",")]
    else:
        return []
    tree = read(arguments[0])
    name_node = ast.Name(name, ast.Load())
    return [
        expression(tree, ast.Call(name_node, [tree.root, ast.Constant(k)], []) if k else tree.root)
        for k in periods
    ]


def _warn_of_lost_powers(words: list[str], atoms: dict[str, _Atom]) -> None:
    """Among terms a product of x with itself is x, where users mean its square."""
    if len(words) < 3 or not {"*", ":", "^", "**"} & set(words):
        return
    for word in sorted(_repeated(tokenize(" ".join(words)))):
        if isinstance(atom := atoms[word], Expression):
            warn(
                f"In a linear formula, a product or power of {atom.label} with itself means just "
                f"{atom.label}. For its square write I({atom.label}^2)."
            )


def _repeated(phrase: Phrase) -> set[str]:
    """The placeholders that some product, or power of a bracket, multiplies by themselves."""

    def inside(part: Phrase) -> set[str]:
        return {token.text for token in part.tokens if token.kind == "name"}

    for operators in (("+", "-"), ("*", ":", "/"), ("^", "**")):
        parts = phrase.split(*operators)
        if len(parts) == 1:
            continue
        out = set().union(*map(_repeated, parts))
        if operators[0] == "*":
            pairs = itertools.combinations(map(inside, parts), 2)
            out = out.union(*(left & right for left, right in pairs))
        elif operators[0] == "^" and len(parts[0].tokens) > 1 and len(inside(parts[0])) == 1:
            out |= inside(parts[0])
        return out
    return _repeated(phrase[1:-1]) if phrase.bracketed else set()


def _warn_of_idle_removals(phrase: Phrase, words: Phrase, atoms: dict[str, _Atom]) -> None:
    """Warn of each term after a minus that is not among the terms before it.

    ``words`` is ``phrase``, or the inside of one of its brackets, in placeholders.
    """

    def terms_of(part: Phrase) -> list[Term]:
        if not any(token.kind == "name" for token in part.tokens):
            return []
        products = [[atoms[word] for word in term] for term in _expand(phrase, part.text)[0]]
        return [tuple(map(_as_factor, product)) for product in products]

    end, minus = -1, False
    for part in words.split("+", "-"):
        start, end = end + 1, end + 1 + len(part.tokens)
        if start and words.tokens[start - 1].text == "-":
            minus = not minus
        if part and minus:
            before = words[:start]
            while before and before.tokens[-1].text in "+-":
                before = before[:-1]
            present = terms_of(before)
            for term in terms_of(part):
                if set(term) not in map(set, present):
                    warn_of_idle_removal(phrase, term, present)
        minus = minus and not part
        for i, token in enumerate(part.tokens):
            if token.text == "(" and token.depth == part.tokens[0].depth:
                _warn_of_idle_removals(phrase, part[i + 1 : part.closing(i)], atoms)


def _as_factor(atom: _Atom) -> Expression:
    """The atom as an expression, only to be compared and named."""
    if isinstance(atom, Expression):
        return atom
    return Expression.column(
        f"s({atom.label})" if isinstance(atom, Series) else f"offset({atom.inner.label})"
    )


def warn_of_idle_removal(phrase: Phrase, removed: Term, present: Sequence[Term]) -> None:
    """Say that a minus had nothing to remove from the terms ``present``, and what may be meant."""
    name, is_column = term_label(removed), phrase.scope.is_column
    last = term_label(present[-1]) if present and present[-1] else ""
    if not last:
        cure = f"For its negative write I(-{name}); otherwise leave it out."
    elif is_column(f"{last}-{name}"):
        cure = f"For the column of that name write `{last}-{name}`, in backticks."
    elif listed := numbered_range(last, name, is_column):
        cure = f"For Stata's range write {listed}, and for the difference I({last} - {name})."
    elif len(removed) == len(present[-1]) == 1:
        cure = (
            f"For a difference write I({last} - {name}). For a range of columns, as in Stata, list "
            "them all with +."
        )
    else:
        cure = "Spell it as the term that it should remove, or leave it out."
    warn(
        f"In {phrase.text!r}, the minus has no effect: it removes {name}, which is not among the "
        f"terms before it. {cure}"
    )


def _call(phrase: Phrase) -> _Atom:
    tree = read(phrase)
    root = tree.root
    if isinstance(root, ast.Call) and called(root) == "s":
        return series(tree, root)
    if isinstance(root, ast.Call) and called(root) == "offset":
        if len(root.args) != 1 or root.keywords:
            raise phrase.error("offset() takes one expression.")
        return Offset(expression(tree, root.args[0]))
    return expression(tree, root)


def _expand(phrase: Phrase, text: str) -> tuple[list[list[str]], bool | None]:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    if _most_terms(tokenize(text)) > 4 * MAX_TERMS:
        raise phrase.error(f"The formula expands past the limit of {MAX_TERMS:,} terms.")
    try:
        terms = [[factor.expr for factor in term.factors] for term in Formula(text)]
        written = "1" in text.split() and any(
            str(term) == "1"
            for term in Formula(text, _parser=DefaultFormulaParser(include_intercept=False))
        )
    except Exception:  # formulaic raises many types, with colour codes in their messages.
        last = phrase.tokens[-1]
        raise phrase.error(
            "These terms cannot be read: an operator lacks a term, or a power is not a whole "
            "number. Put arithmetic in I().",
            last if last.kind == "operator" else None,
        ) from None
    products = [term for term in terms if term != ["1"]]
    if any(not word.startswith("f") for term in products for word in term):
        raise phrase.error("Only 0 and 1 can stand as numbers among terms. Put arithmetic in I().")
    return products, False if len(products) == len(terms) else written or None


def _most_terms(phrase: Phrase) -> float:
    """A bound on the work of expanding, found without expanding."""
    for operators in (("+", "-"), ("*", "/"), (":",), ("^", "**")):
        parts = phrase.split(*operators)
        if len(parts) == 1:
            continue
        if operators[0] == "^":
            exponents = [float(t.text) for p in parts[1:] for t in p.tokens if t.kind == "number"]
            return min(max(_most_terms(parts[0]), 1.1), 1e6) ** min(math.prod(exponents), 40) + sum(
                exponents
            )
        sizes = [_most_terms(part) for part in parts]
        if operators[0] == "+":
            return sum(sizes)
        return math.prod(size + (operators[0] == "*") for size in sizes)
    if phrase.bracketed:
        return _most_terms(phrase[1:-1])
    return 1.0
