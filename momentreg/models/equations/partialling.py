"""Absorbed effects and smooth terms: projected out of a linear equation, added back to predict."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.levels import positions
from momentreg.data.sample import Sample, groups
from momentreg.data.table import Table
from momentreg.errors import DataError, warn
from momentreg.formula.expressions import Expression, Series
from momentreg.formula.terms import Term, term_label
from momentreg.models.shared.series import SeriesDesign
from momentreg.numerics.arrays import Array
from momentreg.numerics.projection import Absorber, Projector, Span


class Partialling:
    """The nuisance part of one equation."""

    def __init__(self, absorb: Sequence[Term], smooths: Sequence[Series], sample: Sample) -> None:
        self.absorb, self.smooths, self.table = tuple(absorb), tuple(smooths), sample.table
        self.weight = sample.weights_or_ones()
        self.factors = tuple(groups(sample.table, term) for term in absorb)
        self.series: SeriesDesign | None = None

    @property
    def span(self) -> Span:
        return Span(self.factors, None if self.series is None else self.series.matrix)

    def remove(self, values: Array, pilot: Callable[[Array], Array]) -> None:
        """Residualise in place.

        ``pilot`` maps residualised columns to the combination that is the equation's error. The
        smooth terms are sized to fit that combination, the first time.
        """
        absorber = Absorber(self.factors, self.weight) if self.factors else None
        if absorber is not None:
            absorber.remove(values)
        if self.series is not None:
            values[:] = self.series.remove(values)
        elif self.smooths:
            series = self.series = SeriesDesign(self.smooths, self.table, self.weight, absorber)
            series.choose(lambda: values @ pilot(series.remove(values)))
            values[:] = series.remove(values)

    def describe(self) -> list[tuple[str, str]]:
        out = []
        if self.factors:
            levels = zip(self.absorb, self.factors)
            out.append(
                ("Absorbed", ", ".join(f"{term_label(t)} ({c.max() + 1:,})" for t, c in levels))
            )
        if self.series is not None:
            terms = enumerate(self.smooths)
            out += [
                ("Smooth term", f"s({term.label}): {self.series.describe(j)}") for j, term in terms
            ]
        return out

    def needs(self) -> list[Expression]:
        arguments = [argument for smooth in self.smooths for argument in smooth.arguments]
        return [*arguments, *(factor for term in self.absorb for factor in term)]

    def predict(self, table: Table, remainder: Array) -> Array:
        """The nuisance part on ``table``, as fitted to ``remainder`` on the sample."""
        projector, out = Projector(self.span, self.weight), np.zeros(table.n)
        if self.series is not None:
            coefficients = projector.coefficients(remainder)
            out += self.series.raw(table) @ (self.series.transform @ coefficients)
            remainder = remainder - self.series.matrix @ coefficients
        if projector.absorber is not None:
            effects = projector.absorber.effects(remainder[:, None])
            codes = self.factors
            if table is not self.table:
                codes = tuple(self._codes(table, *pair) for pair in zip(self.absorb, codes))
                self._blank_unconnected(out, projector.absorber, codes)
            for own, effect in zip(codes, effects):
                out += effect[own, 0]
        return out

    def _blank_unconnected(self, out: Array, absorber: Absorber, codes: Sequence[Array]) -> None:
        if len(codes) > 1 and (unknown := ~absorber.identifies(codes)).any():
            out[unknown] = np.nan
            warn(
                f"The prediction is NaN in {unknown.sum():,} of {len(out):,} rows. No chain of "
                f"sample rows connects their levels of {listing(map(term_label, self.absorb))}, so "
                "the sum of those effects is not identified."
            )

    def _codes(self, table: Table, term: Term, codes: Array) -> Array:
        """The sample's codes for new rows."""
        first = np.unique(codes, return_index=True)[1]
        mine, theirs = [], []
        for factor in term:
            old, new = (pd.Categorical(rows.evaluate(factor, {})) for rows in (self.table, table))
            mine.append(old.codes[first])
            theirs.append(positions(new.categories, old.categories)[new.codes])
        found = pd.MultiIndex.from_arrays(mine).get_indexer(pd.MultiIndex.from_arrays(theirs))
        if (found < 0).any():
            level = ", ".join(str(table.evaluate(f, {})[int(found.argmin())]) for f in term)
            raise DataError(
                f"The absorbed {term_label(term)} has the level {level}, which the fit did not "
                "see or dropped as a singleton. Remove those rows."
            )
        return found
