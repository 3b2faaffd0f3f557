"""The columns of a list of terms, chosen so that the terms' dummies are not collinear.

Each expression in a term has a *coding*: a ``Basis`` for numbers, or ``Levels`` for a factor. That
gives a *full* set of columns, or a *reduced* set with one fewer. A *product* multiplies one such
set from each of some expressions, in all combinations.

The choice follows the rule of the patsy library. A factor's full set spans its reduced set and a
constant. So the term ``a:b`` spans four products of reduced sets: 1, a, b and a:b. Those that
earlier terms have not spanned are added, and are merged where possible. With an intercept and ``a``
before it, b and a:b are left, and they merge into one product: the full a times the reduced b.
"""

from __future__ import annotations

import itertools
import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from momentreg.data.coding import Basis, LazyColumn, Levels
from momentreg.data.columns import MAX_COLUMNS, Column, Indicator
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.memory import require_memory


class ColumnSet(NamedTuple):
    """The columns of an ``expression``: the ``reduced`` set, or else the full one."""

    expression: Expression
    reduced: bool


#: The sets of columns that are multiplied together. The empty product is the constant.
Product = tuple[ColumnSet, ...]
Codings = dict[Expression, Basis | Levels]


def columns_of_terms(terms: tuple[Term, ...], codings: Codings, n_rows: int) -> list[Column]:
    """The columns of all terms, in order. Raises an error before making too many."""
    spanned: set[frozenset[ColumnSet]] = set()
    plan = [(term, _new_products(term, codings, spanned)) for term in terms]
    _check_size(plan, codings, n_rows)
    columns = []
    for term, products in plan:
        for product in products:
            columns += _product_columns(term, product, codings, n_rows)
    return columns


def _new_products(
    term: Term, codings: Codings, spanned: set[frozenset[ColumnSet]]
) -> list[Product]:
    """The products that a term adds to those ``spanned`` by earlier terms, which is updated."""
    alternatives: list[list[Product]] = []
    for expression in term:
        if codings[expression].spans_intercept:
            # The reduced set, or the constant.
            alternatives.append([(ColumnSet(expression, reduced=True),), ()])
        else:
            alternatives.append([(ColumnSet(expression, reduced=False),)])
    products = [tuple(itertools.chain(*chosen)) for chosen in itertools.product(*alternatives)]
    new = [product for product in products if frozenset(product) not in spanned]
    spanned.update(map(frozenset, new))
    return _merged(new)


def _merged(products: list[Product]) -> list[Product]:
    """Fewer products that span the same columns, from merging pairs for as long as any can be."""
    merged: list[Product] = []
    for product in sorted(products, key=len):
        for shorter in merged:
            union = _union(product, shorter)
            if union is not None:
                others = [other for other in merged if other != shorter]
                merged = _merged([*others, union])
                break
        else:
            merged.append(product)
    return merged


def _union(longer: Product, shorter: Product) -> Product | None:
    """The one product that spans both, if ``longer`` is ``shorter`` times a reduced set; or None.

    It is ``shorter`` times the full set.
    """
    extras = set(longer) - set(shorter)
    if len(longer) != len(shorter) + 1 or len(extras) != 1:
        return None
    (extra,) = extras
    if not extra.reduced:
        return None
    full = extra._replace(reduced=False)
    return tuple(full if column_set == extra else column_set for column_set in longer)


def _check_size(plan: list[tuple[Term, list[Product]]], codings: Codings, n_rows: int) -> None:
    """Raise an error if a term's products have too many columns, or all would not fit in memory."""
    if not plan:
        return
    terms = [term for term, _ in plan]
    widths = [sum(_width(product, codings) for product in products) for _, products in plan]
    most = max(widths)
    widest = term_label(terms[widths.index(most)])
    advice = "Use absorb= for a factor with many levels, or use fewer terms or rows."
    if most > MAX_COLUMNS:
        raise DataError(
            f"{widest} would make {most:,} columns; the limit is {MAX_COLUMNS:,}. {advice}"
        )
    # Every column but a dummy is copied to be orthogonalised. All but the data's own must first be
    # made, as regressors and again as instruments.
    numbers_per_row = 0
    for term, width in zip(terms, widths):
        if not all(codings[expression].has_dummies for expression in term):
            n_copies = 3 if width > 1 or len(term) > 1 else 1
            numbers_per_row += n_copies * width
    what = f"These {sum(widths):,} columns, {most:,} of them for {widest},"
    require_memory(n_rows * numbers_per_row, what, advice)


def _width(product: Product, codings: Codings) -> int:
    """The number of columns in a product."""
    return math.prod(codings[expression].n_columns(reduced) for expression, reduced in product)


def _product_columns(term: Term, product: Product, codings: Codings, n_rows: int) -> list[Column]:
    """A column for each way to pick one from every set of a product. The first varies fastest."""
    column_sets = [codings[expression].columns(reduced) for expression, reduced in product]
    has_named_base = any(codings[expression].has_named_base for expression in term)
    cells = None
    if product and all(codings[expression].has_dummies for expression, _ in product):
        factors = [codings[expression] for expression, _ in product]
        cells = _Cells([factor for factor in factors if isinstance(factor, Levels)])
    columns = []
    # itertools varies its last argument fastest, so the sets go in backwards.
    for backwards in itertools.product(*reversed(column_sets)):
        picked = backwards[::-1]
        columns.append(
            Column(
                ":".join(column.name for column in picked) or "Intercept",
                _multiplied(picked, n_rows) if cells is None else cells.dummy(picked),
                term,
                reference=any(column.is_named_base for column in picked),
                spare=has_named_base and any(column.is_base for column in picked),
            )
        )
    return columns


def _multiplied(columns: tuple[LazyColumn, ...], n_rows: int) -> Array:
    """The elementwise product of some columns; ones if there are none."""
    if not columns:
        return np.broadcast_to(1.0, n_rows)
    return reduce(np.multiply, (np.asarray(column.make(), dtype=float) for column in columns))


class _Cells:
    """The combinations of several factors' levels, numbered with the first factor varying fastest.

    A product of the factors' dummies is the dummy of one cell, so it needs no array of its own.
    """

    def __init__(self, factors: list[Levels]) -> None:
        sizes = [len(factor.levels) for factor in factors]
        self._strides = [math.prod(sizes[:j]) for j in range(len(factors))]
        offsets = (
            factor.codes.astype(np.intp) * stride for factor, stride in zip(factors, self._strides)
        )
        self._codes = np.asarray(sum(offsets))

    def dummy(self, dummies: tuple[LazyColumn, ...]) -> Indicator:
        """The product of one dummy from each factor."""
        cell = 0
        for dummy, stride in zip(dummies, self._strides):
            assert dummy.level is not None
            cell += dummy.level * stride
        return Indicator(self._codes, cell)
