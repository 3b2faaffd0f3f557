"""Reading the argument ``cluster=``: each row's cluster, in each dimension of clustering.

The argument can be a column's name, a vector, text such as ``~firm + year`` or ``state^year``, or
several of these in a list, a frame or a matrix. A *dimension* is one way of grouping the rows, so
two-way clustering has two. The ``Frame`` is the user's data, from which columns are read by name.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.reading import dtypes, foreign
from momentreg.data.reading.frames import Frame
from momentreg.formula.expressions import Expression
from momentreg.formula.linear.lists import parse_absorbed, parse_list
from momentreg.formula.terms import Term, term_label
from momentreg.formula.tokens import Scope

# A list that is longer than this, or as long as the data, is one vector of labels.
_MOST_DIMENSIONS_IN_LIST = 5
# Text that has one of these signs, and is no column's name, is read as a formula.
_FORMULA_SIGNS = frozenset("~+:^`")


def read_clusters(frame: Frame, groups: Any) -> dict[str, pd.Categorical]:
    """By the name of each dimension in ``groups``, the cluster of every row of the frame."""
    dimensions: dict[str, pd.Categorical] = {}
    for source in _sources(frame, groups):
        for name, clusters in _dimensions(frame, source):
            unique_name = f"{name} {len(dimensions) + 1}" if name in dimensions else name
            dimensions[unique_name] = clusters
    return dimensions


def _sources(frame: Frame, groups: Any) -> list[Any]:
    """The argument as a list of items, each of which is text or a vector."""
    if isinstance(groups, pd.DataFrame):
        return [groups.iloc[:, j] for j in range(groups.shape[1])]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and groups:
        most = min(len(frame) - 1, _MOST_DIMENSIONS_IN_LIST)
        if len(groups) <= most:
            return list(groups)
    if isinstance(groups, str | np.ndarray | pd.Series):
        return [groups]
    # What is left is a frame of another library, such as polars, or else one vector.
    return foreign.all_columns(groups) or [groups]


def _dimensions(frame: Frame, source: Any) -> list[tuple[str, pd.Categorical]]:
    """The name and clusters of each dimension: one for a vector, and one for each term of text."""
    if not isinstance(source, str):
        name = str(getattr(source, "name", None) or "groups")
        return [(name, dtypes.labels(frame.series(source, "cluster"), name))]
    dimensions = []
    for term in cluster_terms(frame, source):
        names = [expression.label for expression in term]
        factors = [dtypes.labels(frame.series(name, "cluster"), name) for name in names]
        dimensions.append((term_label(term), functools.reduce(_crossed, factors)))
    return dimensions


def cluster_terms(frame: Frame, text: str) -> tuple[Term, ...]:
    """The terms that the text of ``cluster=`` stands for, one for each dimension."""
    if frame.has(text) or _FORMULA_SIGNS.isdisjoint(text):
        term = (Expression.column(text, as_factor=True),)
        return (term,)
    # Clusters are written as absorbed effects are. "Clusters" is what its errors call them.
    return parse_absorbed(parse_list(text, Scope(frame.has)), "Clusters")


def _crossed(left: pd.Categorical, right: pd.Categorical) -> pd.Categorical:
    """The factor whose levels are the pairs of levels that occur; missing where either is."""
    n_right = len(right.categories)
    has_both = (left.codes >= 0) & (right.codes >= 0)
    pair_numbers = (left.codes.astype(np.int64) * n_right + right.codes)[has_both]
    occurring, ranks = np.unique(pair_numbers, return_inverse=True)
    codes = np.full(len(has_both), -1)
    codes[has_both] = ranks
    pairs = zip(left.categories[occurring // n_right], right.categories[occurring % n_right])
    return pd.Categorical.from_codes(codes, pd.Index(list(pairs), tupleize_cols=False))
