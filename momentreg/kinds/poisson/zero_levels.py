"""Levels whose outcomes are all zero. The fit drops their rows, and their fitted mean is zero."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.data.groups import Grouping, groups
from momentreg.data.table import Table
from momentreg.formula.terms import Term
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.arrays import Array


class ZeroLevels:
    """The levels, of absorbed factors and of factors among the regressors, that have no positive
    outcome among the ``selected`` rows and no row in the fit that ``view`` describes.

    The likelihood rises as the effect of such a level falls, so its estimate is minus infinity.
    """

    def __init__(self, view: LinearView, selected: Table) -> None:
        self.view = view
        self.selected = selected

    def _is_plain_factor(self, term: Term) -> bool:
        """Whether a regressor is made of labels alone, by no transform that learns from rows."""
        design = self.view.design
        if not term or any(design.levels.get(item) is None for item in term):
            return False
        return not any(learnt for item in term for learnt in design.states[item].values())

    @cached_property
    def _by_term(self) -> list[tuple[Grouping, Array]]:
        """Each term's levels, and which of them are all zero."""
        spec, selected = self.view.spec, self.selected
        positive = selected.numbers(spec.response, {}) > 0
        out = []
        for term in (*spec.absorb, *filter(self._is_plain_factor, spec.regressors)):
            grouping = Grouping(selected, term)
            is_zero = np.bincount(groups(selected, term), positive) == 0
            is_zero[grouping.codes(self.view.table)] = False
            out.append((grouping, is_zero))
        return out

    def rows(self, table: Table) -> Array:
        """Which rows lie in one of these levels, and have no level that the data lacked."""
        in_zero_level = np.zeros(table.n, dtype=bool)
        if table is self.view.table or self.selected.n == self.view.table.n:
            return in_zero_level
        seen = np.ones(table.n, dtype=bool)
        for grouping, is_zero in self._by_term:
            codes = grouping.codes(table)
            seen &= codes >= 0
            in_zero_level |= is_zero[codes]
        return in_zero_level & seen
