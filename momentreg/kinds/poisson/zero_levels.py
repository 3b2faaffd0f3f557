"""Find the new rows for which an exponential mean predicts exactly zero.

A *zero level* is a level of a factor whose outcomes are all zero. The Poisson likelihood rises as
its effect falls, so the estimate of that effect is minus infinity. The fit drops the level's rows,
and so knows nothing of it. But a prediction there should be zero, and not unknown as for a level
that the data never had. This module tells the two apart.

A ``Grouping`` remembers the levels of a term in one table, and gives their codes in another. A
level that it has not seen gets the code -1.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.data.groups import Grouping, groups
from momentreg.data.table import Table
from momentreg.formula.terms import Term
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.arrays import Array


class ZeroLevels:
    """The zero levels of the absorbed factors, and of the factors among the regressors.

    Attributes
    ----------
    view : LinearView
        The equation, on the rows of the fit.
    before_dropping : Table
        Those rows, together with the ones that were dropped as zeros or singletons.
    """

    def __init__(self, view: LinearView, before_dropping: Table) -> None:
        self.view = view
        self.before_dropping = before_dropping

    def rows(self, table: Table) -> Array:
        """A mask of the rows that lie in some zero level, and in no level that the data lacked."""
        in_zero_level = np.zeros(table.n, dtype=bool)
        fit_rows = self.view.table
        none_were_dropped = self.before_dropping.n == fit_rows.n
        if table is fit_rows or none_were_dropped:
            return in_zero_level

        all_levels_seen = np.ones(table.n, dtype=bool)
        for grouping, is_zero_level in self._levels_by_term:
            codes = grouping.codes(table)
            all_levels_seen &= codes >= 0
            in_zero_level |= is_zero_level[codes]
        return in_zero_level & all_levels_seen

    @cached_property
    def _levels_by_term(self) -> list[tuple[Grouping, Array]]:
        """For each term that is a factor: its levels, and a mask of those that are zero levels."""
        spec = self.view.spec
        table = self.before_dropping
        positive = table.numbers(spec.response, {}) > 0
        levels_by_term = []
        for term in (*spec.absorb, *filter(self._is_plain_factor, spec.regressors)):
            grouping = Grouping(table, term)
            is_zero_level = np.bincount(groups(table, term), positive) == 0
            # A level that still has rows in the fit gets the fit's own prediction.
            is_zero_level[grouping.codes(self.view.table)] = False
            levels_by_term.append((grouping, is_zero_level))
        return levels_by_term

    def _is_plain_factor(self, term: Term) -> bool:
        """Whether a regressor multiplies factors alone, none of which depends on the other rows.

        The design has ``levels`` for each expression that is a factor, and in ``states`` whatever
        an expression learnt from the sample, such as the mean in ``scale(x)``.
        """
        design = self.view.design
        if not term or any(design.levels.get(expression) is None for expression in term):
            return False
        return not any(any(design.states[expression].values()) for expression in term)
