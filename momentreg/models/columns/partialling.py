"""Absorbed effects and smooth terms: projected out of a linear equation, and added back to predict.

In ``y = x'b + effects + s(w) + u``, only b is reported. The effects and the smooth terms are the
equation's *nuisance part*. By the Frisch-Waugh-Lovell theorem, b can be estimated after that part
is projected out of the response, the regressors and the instruments. The part itself is found
afterwards, by a regression of the *remainder*, ``y - x'b``, on the factors and the smooths' basis.

An ``Absorber`` fits the effects of factors from their integer codes, and a ``SeriesDesign`` holds
the basis of the smooth terms. Effects are always a list with one array for each factor, by level.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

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


class _NuisanceFit(NamedTuple):
    """The nuisance part as fitted to one remainder.

    Attributes
    ----------
    coefficients : array or None
        The coefficients on the smooth terms' basis, if there are smooth terms.
    effects : list of arrays
        The effects of each absorbed factor.
    absorber : Absorber or None
        What solved for those effects, if there are any.
    """

    coefficients: Array | None
    effects: list[Array]
    absorber: Absorber | None


class Partialling:
    """The absorbed effects and smooth terms of one equation, on its sample.

    Attributes
    ----------
    absorb : tuple of Term
        The terms whose effects are absorbed.
    factors : tuple of arrays of n
        Each row's level of each of them, as integer codes.
    smooths : tuple of Series
        The smooth terms.
    series : SeriesDesign or None
        Their basis. It is None if there are none, and until the first ``remove`` has sized it.
    table : Table
        The sample's rows.
    weight : array of n
        The sampling weights.
    """

    def __init__(self, absorb: Sequence[Term], smooths: Sequence[Series], sample: Sample) -> None:
        self.absorb = tuple(absorb)
        self.smooths = tuple(smooths)
        self.table = sample.table
        self.weight = sample.weights_or_ones()
        self.factors = tuple(groups(sample.table, term) for term in absorb)
        self.series: SeriesDesign | None = None

    @property
    def span(self) -> Span:
        """Everything that is projected out: the factors, and the smooth terms' columns."""
        return Span(self.factors, None if self.series is None else self.series.matrix)

    def remove(self, values: Array, residual_coefficients: Callable[[Array], Array]) -> None:
        """Project the nuisance part out of an equation's columns, in place.

        The first call also sizes the smooth terms, to fit a preliminary ``y - x'b``. For that,
        ``residual_coefficients`` is given the columns net of a trial basis. It returns the
        coefficients that combine the columns into the equation's residual.
        """
        absorber = Absorber(self.factors, self.weight) if self.factors else None
        if absorber is not None:
            absorber.remove(values)
        if self.smooths and self.series is None:
            series = SeriesDesign(self.smooths, self.table, self.weight, absorber)
            series.choose(lambda: values @ residual_coefficients(series.residualised(values)))
            self.series = series
        if self.series is not None:
            values[:] = self.series.residualised(values)

    def describe(self) -> list[tuple[str, str]]:
        """The summary's lines on the nuisance part, each as a label and a text."""
        lines = []
        if self.factors:
            with_counts = [
                f"{term_label(term)} ({codes.max() + 1:,})"
                for term, codes in zip(self.absorb, self.factors)
            ]
            lines.append(("Absorbed", ", ".join(with_counts)))
        if self.series is not None:
            for j, smooth in enumerate(self.smooths):
                lines.append(("Smooth term", f"s({smooth.label}): {self.series.describe(j)}"))
        return lines

    def needs(self) -> list[Expression]:
        """The expressions that the nuisance part reads on new data."""
        in_smooths = [argument for smooth in self.smooths for argument in smooth.arguments]
        in_factors = [expression for term in self.absorb for expression in term]
        return in_smooths + in_factors

    def effects(self, remainder: Array) -> tuple[list[Array], list[Array]]:
        """The effects fitted to a remainder, beside smooth terms of mean zero; and their slack.

        With several factors the effects are not unique. The *slack* shows what is: it has a row for
        each level of each factor, and the sample determines a sum of effects just where those rows
        sum to zero.
        """
        nuisance = self._fit(remainder)
        assert nuisance.absorber is not None
        return nuisance.effects, nuisance.absorber.slack()

    def fitted(self, remainder: Array) -> Array:
        """The nuisance part fitted to a remainder, on the sample's rows."""
        nuisance = self._fit(remainder)
        smooth_part = self._smooth_part(self.table, nuisance.coefficients)
        return sum(map(looked_up, nuisance.effects, self.factors), smooth_part)

    def predictor(self, remainder: Array) -> Callable[[Table], Array]:
        """The nuisance part fitted to a remainder, as a function of new rows alone."""
        coefficients, effects, absorber = self._fit(remainder)
        effects_on = _EffectsOnNewRows(self.table, self.absorb, effects, absorber)
        return lambda table: self._smooth_part(table, coefficients) + effects_on(table)

    def _fit(self, remainder: Array) -> _NuisanceFit:
        """Regress a remainder on the smooth terms' basis and the factors together."""
        projector = Projector(self.span, self.weight)
        coefficients = None
        if self.series is not None:
            coefficients = projector.coefficients(remainder)
            remainder = remainder - self.series.matrix @ coefficients
        absorber = projector.absorber
        effects = [] if absorber is None else absorber.effects(remainder[:, None])
        return _NuisanceFit(coefficients, [by_level[:, 0] for by_level in effects], absorber)

    def _smooth_part(self, table: Table, coefficients: Array | None) -> Array:
        """The sum of the smooth terms on a table's rows; zeros if there are none."""
        if self.series is None or coefficients is None:
            return table.filled(0.0)
        return self.series.predict(table, coefficients)


class _EffectsOnNewRows:
    """A function that sums the fitted effects in each row of a new table.

    A worker's effect and a firm's may each be known only up to a constant, which cancels in their
    sum only if the sample connects the two. A row with levels that it does not connect gets NaN.
    """

    def __init__(
        self, sample: Table, terms: Sequence[Term], effects: list[Array], absorber: Absorber | None
    ) -> None:
        self._groupings = [grouping_of(sample, term) for term in terms]
        self._effects = effects
        self._slack = absorber.slack() if absorber is not None and len(terms) > 1 else []

    def __call__(self, table: Table) -> Array:
        codes = [_known_codes(grouping, table) for grouping in self._groupings]
        total = sum(map(looked_up, self._effects, codes), np.zeros(table.n))
        total_slack = sum(map(looked_up, self._slack, codes), np.zeros((table.n, 1)))
        is_unconnected = np.abs(total_slack).max(axis=1) >= NO_SLACK
        if is_unconnected.any():
            total[is_unconnected] = np.nan
            names = listing(term_label(grouping.term) for grouping in self._groupings)
            warn(
                f"The prediction is NaN in {is_unconnected.sum():,} of {len(total):,} rows. No "
                f"chain of sample rows connects their levels of {names}, so the sum of those "
                "fixed effects is not identified."
            )
        return total


def _known_codes(grouping: Grouping, table: Table) -> Array:
    """Each new row's level of a factor, in the sample's codes. A level that it lacks is refused."""
    codes = grouping.codes(table)
    if (codes < 0).any():
        row = int(codes.argmin())
        level = ", ".join(str(table.evaluate(expression, {})[row]) for expression in grouping.term)
        raise DataError(
            f"The absorbed {term_label(grouping.term)} has the level {level}, which the fit did "
            "not see or dropped as a singleton. Its fixed effect was not estimated, so remove the "
            "rows with that level from the new data."
        )
    return codes
