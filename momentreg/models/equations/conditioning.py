"""The variables of ``given=``: as points for a kernel, or as a growing basis of instruments."""

from __future__ import annotations

import itertools

import numpy as np

from momentreg.data.design import Column, Design
from momentreg.data.sample import Sample
from momentreg.errors import DataError
from momentreg.formula.terms import Term
from momentreg.moments.source import Conditioning
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.splines import SeriesBasis


def given_columns(terms: tuple[Term, ...], sample: Sample) -> list[Column]:
    design = Design(((), *terms))
    columns = design.columns(sample.table)[1:]
    for column in columns:
        if np.ptp(column.values) == 0:
            raise DataError(
                f"The conditioning variable {column.name} is constant. Remove it from given=."
            )
    if not columns:
        raise DataError("The conditioning variables are constant. Name one that varies in given=.")
    return columns


def conditioning(columns: list[Column], sample: Sample) -> Conditioning:
    """A factor gets a dummy for every level, so that no level is special.

    Its dummies are scaled so that a factor with two levels acts as one numeric dummy.
    """
    raw, standardised = [], []
    for _, group in itertools.groupby(columns, lambda column: column.term):
        members = list(group)
        block = np.array([column.values for column in members])
        shrink = 1.0
        if (
            len(block) > 1
            and all("[T." in c.name for c in members)
            and np.isin(block, (0, 1)).all()
        ):
            rest = 1 - block.sum(axis=0)
            if rest.min() == 0 and rest.any():
                block, shrink = np.vstack([rest, block]), np.sqrt(len(block) / (len(block) + 1))
        raw.append(block)
        centred = block - block.mean(axis=1, keepdims=True)
        standardised.append(shrink * centred / block.std(axis=1, keepdims=True))
    return Conditioning(
        np.vstack(raw).T, np.vstack(standardised).T, np.sqrt(sample.weights_or_ones())
    )


def default_size(n: int, columns: list[Column]) -> int:
    return max(3, round(2 * n**0.2 / np.sqrt(len({column.term for column in columns}))))


def sieve(columns: list[Column], df: int) -> list[Column]:
    """A constant, the variables, a spline in each, and their pairwise products."""
    varying = sum(len(np.unique(column.values[:1000])) > 2 for column in columns)
    pairs = sum(a.term != b.term for a, b in itertools.combinations(columns, 2))
    width = len(columns) + varying * df + pairs
    cure = "Give a smaller df=, or fewer variables in given=."
    require_memory(2 * len(columns[0].values) * width, f"{width:,} spline instruments", cure)
    out = [Column("Intercept", np.ones(len(columns[0].values))), *columns]
    for column in columns:
        if len(np.unique(column.values)) > 2:
            points = column.values[:, None]
            basis = SeriesBasis.spline(points, df)(points)
            out += [Column(f"spline({column.name})[{j + 1}]", b) for j, b in enumerate(basis.T)]
    for a, b in itertools.combinations(columns, 2):
        if a.term != b.term:
            product = (a.values - a.values.mean()) * (b.values - b.values.mean())
            out.append(Column(f"product({a.name}, {b.name})", product))
    return out
