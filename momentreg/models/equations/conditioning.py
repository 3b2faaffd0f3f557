"""The variables x of ``given=``, with which a model states that E[u | x] = 0 for its residual u.

Methods use them in one of two ways. A conditional method compares the rows by their distance in x,
and gets x as points. Any other method needs a finite list of instruments, and gets a *sieve*: a
list of functions of x that grows with the sample, so that in the limit it misses none.
"""

from __future__ import annotations

import itertools

import numpy as np

from momentreg.data.columns import Column
from momentreg.data.design import Design
from momentreg.data.sample import Sample
from momentreg.errors import DataError
from momentreg.formula.terms import Term
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.splines import SeriesBasis

#: The fewest columns that a cubic spline can have, apart from a constant.
LEAST_SPLINE_DF = 3
# The estimate of a sieve's memory looks at this many rows to tell which variables get a spline.
_ROWS_TO_GLANCE_AT = 1000


def given_columns(terms: tuple[Term, ...], sample: Sample) -> list[Column]:
    """The columns of the conditioning variables on the sample. A constant one is refused."""
    # Factors are coded as beside an intercept, the empty term, whose own column is then left out.
    columns = Design(((), *terms)).columns(sample.table)[1:]
    for column in columns:
        if np.ptp(column.values) == 0:
            raise DataError(
                f"The conditioning variable {column.name} is constant. Remove it from given=."
            )
    if not columns:
        raise DataError("The conditioning variables are constant. Name one that varies in given=.")
    return columns


def as_points(columns: list[Column], sample: Sample) -> Conditioning:
    """The conditioning variables as points: as they are, and with mean zero and variance one.

    A factor with more than two levels gets a dummy for each, so that no level is special. With L
    levels, its standardised dummies are multiplied by sqrt((L - 1) / L). They then have the total
    variance of the L - 1 dummies that it had, in line with the single dummy of two levels.
    """
    raw, standardised = [], []
    for _, of_one_term in itertools.groupby(columns, lambda column: column.term):
        term_columns = list(of_one_term)
        # The columns, transposed: each has a row here.
        values = np.array([column.values for column in term_columns])
        multiplier = 1.0
        base_dummy = _base_level_dummy(term_columns, values)
        if base_dummy is not None:
            multiplier = np.sqrt(len(values) / (len(values) + 1))
            values = np.vstack([base_dummy, values])
        raw.append(values)
        centred = values - values.mean(axis=1, keepdims=True)
        standardised.append(multiplier * centred / values.std(axis=1, keepdims=True))
    root_weight = np.sqrt(sample.weights_or_ones())
    return Conditioning(np.vstack(raw).T, np.vstack(standardised).T, root_weight)


def _base_level_dummy(columns: list[Column], values: Array) -> Array | None:
    """The dummy of the level that a term's dummies omit; None unless it is several such dummies.

    ``values`` has a row for each of ``columns``.
    """
    # "[T." in a name marks a dummy that is measured against a base level.
    are_dummies = len(columns) > 1 and all("[T." in column.name for column in columns)
    if not are_dummies or not np.isin(values, (0, 1)).all():
        return None
    base_dummy = 1 - values.sum(axis=0)
    return base_dummy if base_dummy.min() == 0 and base_dummy.any() else None


def default_df(n: int, columns: list[Column]) -> int:
    """The default size of each spline in the sieve: 2 n^(1/5) / sqrt(d), for n rows and d terms."""
    n_terms = len({column.term for column in columns})
    return max(LEAST_SPLINE_DF, round(2 * n**0.2 / np.sqrt(n_terms)))


def sieve(columns: list[Column], df: int) -> list[Column]:
    """The instruments that stand in for conditioning on these columns.

    They are a constant, the columns, a spline with ``df`` columns in each that takes more than two
    values, and the centred product of each pair from different terms. Some may be redundant.
    """
    n = len(columns[0].values)
    pairs = [(a, b) for a, b in itertools.combinations(columns, 2) if a.term != b.term]
    n_splines = sum(_takes_many_values(column.values[:_ROWS_TO_GLANCE_AT]) for column in columns)
    width = len(columns) + n_splines * df + len(pairs)
    advice = "Give a smaller df=, or fewer variables in given=."
    require_memory(2 * n * width, f"{width:,} spline instruments", advice)

    instruments = [Column("Intercept", np.ones(n)), *columns]
    for column in columns:
        if _takes_many_values(column.values):
            points = column.values[:, None]
            basis = SeriesBasis.spline(points, df)(points)
            for number, values in enumerate(basis.T, start=1):
                instruments.append(Column(f"spline({column.name})[{number}]", values))
    for a, b in pairs:
        product = (a.values - a.values.mean()) * (b.values - b.values.mean())
        instruments.append(Column(f"product({a.name}, {b.name})", product))
    return instruments


def _takes_many_values(values: Array) -> bool:
    """Whether there are more than two distinct values. Any function of two values is linear."""
    return len(np.unique(values)) > 2
