"""Choosing the sample: the rows of the data that a model uses.

A model's equations share one choice of rows. A row is dropped if it is outside ``where=``, lacks a
value, has zero weight, or is a *singleton*: the only row of some level of an absorbed factor.
``select`` does it all. Its steps ``screen_rows``, ``check_tally`` and ``require_rows`` are separate
so that a Dask frame can screen each partition, and check the sum of the counts.

The *whole frame* is all the user's rows. A ``Table`` evaluates expressions on some of them, and
*gaps* map a variable's name to a mask of the rows of the whole frame in which it is missing.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.groups import first_rows, groups
from momentreg.data.reading import dtypes
from momentreg.data.reading.disguises import warn_if_nearly_unique
from momentreg.data.reading.frames import source_name
from momentreg.data.table import Table
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array

# Weights whose ratio is this close to one count as equal.
_EQUAL_WEIGHT_TOLERANCE = 1e-9
# For each reason to drop rows, the words that follow "3 rows" in a message.
_WHY_DROPPED = {
    "outside where": "outside where=",
    "missing": "with missing values",
    "zero weight": "with zero weight",
    "singleton": "alone in a level of an absorbed factor (singletons)",
}


@dataclass(frozen=True)
class Sample:
    """The rows that a model uses, and an account of the others.

    Attributes
    ----------
    table : Table
        The data on the rows in use.
    weight : array of shape (n,), or None
        The sampling weights of those rows, scaled to have mean one.
    dropped : dict of str to int
        The number of other rows by reason, such as "missing" or "singleton".
    lost : str
        The variables that have missing values, with their counts, as in "wage (12)"; or empty.
    """

    table: Table
    weight: Array | None
    dropped: dict[str, int]
    lost: str

    def missing_note(self) -> str:
        """A sentence to append to a message, on the variables with missing values; or empty."""
        return f" {_missing_sentence(self.lost)}" if self.lost else ""

    def require_more_rows_than(self, needed: int, what: str) -> None:
        """Raise an error unless the rows outnumber ``needed`` things, which ``what`` names."""
        if self.table.n <= needed:
            rows = "is 1 row" if self.table.n == 1 else f"are {self.table.n:,} rows"
            things = what.removesuffix("s") if needed == 1 else what
            raise DataError(
                f"There {rows} for {needed:,} {things}; more rows are needed." + self.missing_note()
            )

    def without(self, rows: Array, reason: str) -> Sample:
        """The sample less some rows, which a mask over its own rows marks."""
        keep = np.zeros(len(self.table.frame), dtype=bool)
        frame_positions = self.table.chosen(np.arange(len(keep)))
        keep[frame_positions[~rows]] = True
        weight = None if self.weight is None else self.weight[~rows] / self.weight[~rows].mean()
        dropped = self.dropped | {reason: self.dropped.get(reason, 0) + int(rows.sum())}
        return Sample(self.table.take(keep), weight, dropped, self.lost)

    @property
    def root_weight(self) -> Array | None:
        """The square roots of the weights; None without weights."""
        return None if self.weight is None else np.sqrt(self.weight)

    def weights_or_ones(self) -> Array:
        """The sampling weights, or a one for each row if there are none."""
        return self.table.filled(1.0) if self.weight is None else self.weight

    def entity_weights(self, entity: Array) -> Array:
        """One weight for each entity, with mean one, for models whose observation is the entity.

        ``entity`` has each row's code. Raises an error if the rows of an entity differ in weight.
        """
        by_row = self.weights_or_ones()
        by_entity = by_row[first_rows(entity)]
        if np.abs(by_row / by_entity[entity] - 1).max() > _EQUAL_WEIGHT_TOLERANCE:
            raise DataError(
                "This model treats each entity as one observation, so its rows must share one "
                "weight, but the weights vary within an entity. Give each entity one weight, "
                "such as its first or its mean."
            )
        return by_entity / by_entity.mean()


def select(
    table: Table,
    gaps: Mapping[str, Array],
    weights: Any = None,
    missing: str = "drop",
    absorb: Sequence[Term] = (),
    where: Expression | None = None,
) -> Sample:
    """Choose the sample from a table of the whole frame, given the gaps of the model's variables.

    The other arguments are the user's. ``weights`` is a column's name or a vector, and ``missing``
    is "drop" or "raise".
    """
    keep, weight, tally = screen_rows(table, gaps, weights, where)
    dropped, lost = check_tally(tally, weights, missing)
    absorbed = {}
    if keep.any():
        absorbed = {term_label(term): groups(table, term) for term in absorb}
    table.warn_if_lags_cross(absorbed, check_index=True)
    for name, codes in absorbed.items():
        warn_if_nearly_unique(f"The absorbed {name}", int(codes.max()) + 1, len(codes))
    if absorbed:
        dropped["singleton"] = _drop_singletons(list(absorbed.values()), keep)
    n_rows = int(keep.sum())
    advice = "" if n_rows else table.timeline.advice_on_lost_lag(gaps)
    dropped = require_rows(n_rows, dropped, lost, advice=advice)
    if weight is not None:
        # Dividing by the largest first keeps the sum of huge weights from overflowing.
        weight = weight[keep] / weight[keep].max()
        weight /= weight.mean()
    return Sample(table.take(keep), weight, dropped, lost)


@dataclass(frozen=True)
class Tally:
    """Counts of the rows that cannot be used. The tallies of several partitions add up.

    Attributes
    ----------
    by_variable : Counter
        How many rows lack each variable. A row may lack several.
    by_reason : Counter
        How many rows are "outside where" or "missing", and how many of the rest have
        "zero weight", or a weight that is "infinite" or "negative".
    """

    by_variable: Counter[str]
    by_reason: Counter[str]

    def __add__(self, other: Tally) -> Tally:
        return Tally(self.by_variable + other.by_variable, self.by_reason + other.by_reason)


class Screening(NamedTuple):
    """A mask of the rows to ``keep``, the ``weight`` of all rows, and a ``tally`` of the rest."""

    keep: Array
    weight: Array | None
    tally: Tally


def screen_rows(
    table: Table, gaps: Mapping[str, Array], weights: Any, where: Expression | None
) -> Screening:
    """Find the rows of the whole frame that are complete, meet ``where`` and have some weight."""
    gaps = dict(gaps)
    weight = None
    if weights is not None:
        label = source_name(weights, "weights")
        weight = dtypes.clean(table.frame.series(weights, "weights"), label)
        if not isinstance(weight, np.ndarray):
            raise DataError(f"The weights ({label}) must be numbers, not labels.")
        gaps[label] = np.isnan(weight)
    if table.entity is not None:
        gaps[source_name(table.entity, "entity")] = table.calendar().entity < 0
    if table.time is not None:
        gaps[source_name(table.time, "time")] = np.isnan(table.calendar().period)

    keep = np.ones(len(table.frame), dtype=bool)
    n_outside = 0
    if where is not None:
        keep, where_gaps = condition(table, where)
        # A row for which the condition is unknown counts as missing, and not as outside.
        for is_unknown in where_gaps.values():
            keep |= is_unknown
        gaps = {name: absent & keep for name, absent in (gaps | where_gaps).items()}
        n_outside = int((~keep).sum())
    for absent in gaps.values():
        keep &= ~absent

    by_reason = Counter({"outside where": n_outside, "missing": int((~keep).sum()) - n_outside})
    if weight is not None:
        by_reason["infinite"] = int((keep & np.isinf(weight)).sum())
        by_reason["negative"] = int((keep & (weight < 0)).sum())
        by_reason["zero weight"] = int((keep & (weight == 0)).sum())
        keep &= weight != 0
    by_variable = Counter({name: int(absent.sum()) for name, absent in gaps.items()})
    return Screening(keep, weight, Tally(by_variable, by_reason))


def check_tally(tally: Tally, weights: Any, missing: str) -> tuple[dict[str, int], str]:
    """Raise an error for invalid weights, and for missing values if ``missing`` is "raise".

    Returns what a ``Sample`` holds as ``dropped`` and ``lost``.
    """
    counts = [(count, name) for name, count in tally.by_variable.items() if count]
    lost = listing(f"{name} ({count:,})" for count, name in sorted(counts, reverse=True))
    if lost and missing == "raise":
        raise DataError(
            f"{_missing_sentence(lost)} Remove those rows or fill them in, or pass missing='drop'."
        )
    label = source_name(weights, "weights")
    dtypes.refuse_infinite(tally.by_reason["infinite"], f"The weight {label}")
    if n_negative := tally.by_reason["negative"]:
        raise DataError(
            f"The weight {label} is negative in {n_negative:,} {plural('row', n_negative)}. "
            "Sampling weights must not be negative. If these are codes for missing values, set "
            "them to NaN."
        )
    reasons = ("outside where", "missing", "zero weight")
    return {reason: tally.by_reason[reason] for reason in reasons}, lost


def require_rows(
    n_rows: int, dropped: dict[str, int], lost: str, *, advice: str = ""
) -> dict[str, int]:
    """Raise an error if no rows are left. Returns ``dropped`` less the reasons that took none.

    ``advice`` ends the error's message.
    """
    dropped = {reason: count for reason, count in dropped.items() if count}
    if n_rows:
        return dropped
    if not dropped:
        raise DataError("No rows are left: the data are empty.")
    reasons = listing(
        f"{count:,} {plural('row', count)} {_WHY_DROPPED[reason]}"
        for reason, count in dropped.items()
    )
    sentences = [f"No rows are left after dropping {reasons}."]
    if lost:
        sentences.append(_missing_sentence(lost))
    if advice:
        sentences.append(advice)
    raise DataError(" ".join(sentences))


def _missing_sentence(lost: str) -> str:
    """The sentence that names the variables with missing values, given a sample's ``lost``."""
    return f"Values are missing in {lost}."


def condition(table: Table, test: Expression) -> tuple[Array, dict[str, Array]]:
    """A mask of the rows of the whole frame in which a comparison is true, and its gaps."""
    gaps = table.gaps([test])
    is_known = np.ones(len(table.frame), dtype=bool)
    for absent in gaps.values():
        is_known &= ~absent
    answers = table.take(is_known).numbers(test, state={}) if is_known.any() else np.zeros(0)
    if not np.isin(answers, (0, 1)).all():
        raise DataError(
            f"where needs a comparison, such as 'x > 0', but {test.label} is not true or false."
        )
    holds = np.zeros(len(table.frame), dtype=bool)
    holds[is_known] = answers == 1
    return holds, gaps


def _drop_singletons(absorbed: list[Array], keep: Array) -> int:
    """Unmark the singletons in ``keep``, and return how many there were.

    ``absorbed`` has the codes of each factor. Dropping one row can leave another alone in a level
    of another factor, so this repeats until none is alone.
    """
    n_before = int(keep.sum())
    while True:
        is_alone = np.zeros(len(keep), dtype=bool)
        for codes in absorbed:
            level_sizes = np.bincount(codes, keep)
            is_alone |= keep & (level_sizes == 1)[codes]
        if not is_alone.any():
            return n_before - int(keep.sum())
        keep &= ~is_alone
