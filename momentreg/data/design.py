"""Design matrices: terms to named columns, at fit time and again on new data."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from momentreg.data.materialise import Coder
from momentreg.data.table import Table, require_finite
from momentreg.errors import DataError
from momentreg.formula.expressions import Expectation, Expression
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class Column:
    """``values`` may be a view of the user's data, and is never written to."""

    name: str
    values: Array = field(repr=False)
    term: Term = ()

    @property
    def expectation(self) -> Expectation | None:
        bare = self.term[0].bare if len(self.term) == 1 else None
        return bare if isinstance(bare, Expectation) else None


class Design:
    """Remembers factor levels and transform states from its first table."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self.terms = terms
        self.coder: Coder | None = None
        self.fitted = False

    def expressions(self) -> list[Expression]:
        return [factor for term in self.terms for factor in term]

    def columns(self, table: Table) -> list[Column]:
        """The columns on the table's rows, all finite."""
        references = dict(pair for factor in self.expressions() for pair in factor.references)
        bound = {alias: table.values(reference) for alias, reference in references.items()}
        plain = all(isinstance(bound.get(f.code), np.ndarray) for f in self.expressions())
        if self.fitted:
            self._check_kinds(bound)
        elif not plain:
            self.coder = Coder(self.terms)
        self.fitted = True
        if self.coder is None:
            # Products of numeric columns need no coding, and formulaic would copy them.
            out = [
                Column(term_label(term), _product(term, bound, table.n), term)
                for term in self.terms
            ]
        else:
            matrix, names, owners = self.coder(bound, table.n)
            out = [Column(*parts) for parts in zip(names, np.asfortranarray(matrix).T, owners)]
        seen = set()
        for column in out:
            require_finite(column.values, column.name)
            if column.name in seen or (column.name == "Intercept" and column.term):
                raise DataError(f"The name {column.name!r} stands for two columns. Rename yours.")
            seen.add(column.name)
        return out

    def _check_kinds(self, bound: dict[str, object]) -> None:
        levels = {} if self.coder is None else self.coder.levels
        for factor in self.expressions():
            if factor.bare and isinstance(bound[factor.code], pd.Categorical) != (factor in levels):
                if factor not in levels:
                    raise DataError(
                        f"{factor.label} was numeric in the fit. Convert it to numbers."
                    )
                bound[factor.code] = pd.Categorical(bound[factor.code])


def _product(term: Term, bound: dict[str, Array], n: int) -> Array:
    if len(term) == 1:
        return bound[term[0].code]
    out = np.broadcast_to(1.0, n)
    for factor in term:
        out = out * bound[factor.code]
    return out


def stack(columns: list[Column], n: int) -> Array:
    """A new column-major matrix."""
    out = np.empty((n, len(columns)), order="F")
    for j, column in enumerate(columns):
        out[:, j] = column.values
    return out
