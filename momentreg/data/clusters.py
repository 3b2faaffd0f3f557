"""The labels that ``cluster=`` stands for."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data import dtypes
from momentreg.data.foreign import split
from momentreg.data.frames import Frame
from momentreg.formula.equations import parse_absorbed, parse_list
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term, term_label
from momentreg.formula.tokens import Scope


def read_clusters(frame: Frame, groups: Any) -> dict[str, pd.Categorical]:
    if isinstance(groups, pd.DataFrame):
        sources = [groups.iloc[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        sources = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) < min(len(frame), 6):
        sources = list(groups)
    elif isinstance(groups, str | np.ndarray | pd.Series):
        sources = [groups]
    else:
        sources = split(groups) or [groups]
    out: dict[str, pd.Categorical] = {}
    for source in sources:
        for name, labels in _dimensions(frame, source):
            out[name if name not in out else f"{name} {len(out) + 1}"] = labels
    return out


def _dimensions(frame: Frame, source: Any) -> list[tuple[str, pd.Categorical]]:
    """From a vector, a column's name, or R's ``~firm + year`` and ``state^year``."""

    def read(own: Any, name: str) -> pd.Categorical:
        return dtypes.labels(frame.series(own, "cluster"), name)

    if not isinstance(source, str):
        name = str(getattr(source, "name", None) or "groups")
        return [(name, read(source, name))]
    out = []
    for term in cluster_terms(frame, source):
        first, *others = (read(factor.label, factor.label) for factor in term)
        out.append((term_label(term), functools.reduce(_combined, others, first)))
    return out


def cluster_terms(frame: Frame, text: str) -> tuple[Term, ...]:
    if frame.has(text) or not set(text) & set("~+:^`"):
        return ((Expression.column(text, as_factor=True),),)
    return parse_absorbed(parse_list(text, Scope(frame.has)), "Clusters")


def _combined(left: pd.Categorical, right: pd.Categorical) -> pd.Categorical:
    size, known = len(right.categories), (left.codes >= 0) & (right.codes >= 0)
    codes = np.full(len(known), -1)
    cells, codes[known] = np.unique(
        (left.codes.astype(np.int64) * size + right.codes)[known], return_inverse=True
    )
    pairs = zip(left.categories[cells // size], right.categories[cells % size])
    return pd.Categorical.from_codes(codes, pd.Index(list(pairs), tupleize_cols=False))
