"""Absorbed effects and smooth terms: projected out of a linear equation, added back to predict."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from momentreg.checks import listing
from momentreg.data.groups import Grouping, grouping_of, groups
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import DataError, warn
from momentreg.formula.expressions import Expression, Series
from momentreg.formula.terms import Term, term_label
from momentreg.models.columns.series import SeriesDesign
from momentreg.numerics.absorbing.absorber import NO_SLACK, Absorber
from momentreg.numerics.arrays import Array, looked_up
from momentreg.numerics.projection import Projector, Span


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

    def solved(self, remainder: Array) -> tuple[Array | None, list[Array], Absorber | None]:
        """As fitted to ``remainder``: the series' coefficients, the effects, their solver."""
        projector, coefficients = Projector(self.span, self.weight), None
        if self.series is not None:
            coefficients = projector.coefficients(remainder)
            remainder = remainder - self.series.matrix @ coefficients
        absorber = projector.absorber
        effects = [] if absorber is None else absorber.effects(remainder[:, None])
        return coefficients, [own[:, 0] for own in effects], absorber

    def effects(self, remainder: Array) -> tuple[list[Array], list[Array]]:
        """The effects by factor, beside smooth terms of mean zero; and ``Absorber.slack``."""
        _, effects, absorber = self.solved(remainder)
        assert absorber is not None
        return effects, absorber.slack()

    def _smooth(self, table: Table, coefficients: Array | None) -> Array:
        if self.series is None or coefficients is None:
            return table.filled(0.0)
        return self.series.raw(table) @ (self.series.transform @ coefficients)

    def fitted(self, remainder: Array) -> Array:
        """The nuisance part on the sample."""
        coefficients, effects, _ = self.solved(remainder)
        return sum(map(looked_up, effects, self.factors), self._smooth(self.table, coefficients))

    def predictor(self, remainder: Array) -> Callable[[Table], Array]:
        """The nuisance part as a function of other rows, which no longer reads the sample."""
        coefficients, effects, absorber = self.solved(remainder)
        on_new = NewEffects(self.table, self.absorb, effects, absorber)
        return lambda table: self._smooth(table, coefficients) + on_new(table)


class NewEffects:
    """The sum of the fitted effects on rows outside the sample."""

    def __init__(
        self, table: Table, terms: Sequence[Term], effects: list[Array], absorber: Absorber | None
    ) -> None:
        self.groupings, self.effects = [grouping_of(table, term) for term in terms], effects
        self.slack = absorber.slack() if absorber is not None and len(terms) > 1 else []

    def __call__(self, table: Table) -> Array:
        codes = [_known_codes(grouping, table) for grouping in self.groupings]
        out = sum(map(looked_up, self.effects, codes), np.zeros(table.n))
        gaps = sum(map(looked_up, self.slack, codes), np.zeros((table.n, 1)))
        if (unknown := np.abs(gaps).max(axis=1) >= NO_SLACK).any():
            out[unknown] = np.nan
            names = listing(term_label(grouping.term) for grouping in self.groupings)
            warn(
                f"The prediction is NaN in {unknown.sum():,} of {len(out):,} rows. No chain of "
                f"sample rows connects their levels of {names}, so the sum of those effects is "
                "not identified."
            )
        return out


def _known_codes(grouping: Grouping, table: Table) -> Array:
    found = grouping.codes(table)
    if (found < 0).any():
        level = ", ".join(str(table.evaluate(f, {})[int(found.argmin())]) for f in grouping.term)
        raise DataError(
            f"The absorbed {term_label(grouping.term)} has the level {level}, which the fit did "
            "not see or dropped as a singleton. Remove those rows."
        )
    return found
