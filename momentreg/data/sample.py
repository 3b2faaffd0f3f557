"""The one row mask: missing values, zero weights and singleton groups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.checks import listing
from momentreg.data import dtypes
from momentreg.data.disguises import warn_if_nearly_unique
from momentreg.data.groups import first_rows, groups
from momentreg.data.table import Table, refuse_infinite
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class Sample:
    """The rows in use. ``weight`` has mean one; ``dropped`` counts the other rows by reason."""

    table: Table
    weight: Array | None
    dropped: dict[str, int]
    lost: str

    def losses(self) -> str:
        """A sentence on the columns that lost rows, if any did."""
        return f" Rows are missing in {self.lost}." if self.lost else ""

    def require_more_rows_than(self, needed: int, what: str) -> None:
        if self.table.n <= needed:
            raise DataError(
                f"There are {self.table.n:,} rows for {needed:,} {what}; more rows are needed."
                + self.losses()
            )

    def without(self, rows: Array, reason: str) -> Sample:
        """The sample less the marked ones among its rows."""
        keep = np.zeros(len(self.table.frame), dtype=bool)
        keep[self.table.chosen(np.arange(len(keep)))[~rows]] = True
        weight = None if self.weight is None else self.weight[~rows] / self.weight[~rows].mean()
        dropped = self.dropped | {reason: self.dropped.get(reason, 0) + int(rows.sum())}
        return Sample(self.table.take(keep), weight, dropped, self.lost)

    @property
    def root_weight(self) -> Array | None:
        return None if self.weight is None else np.sqrt(self.weight)

    def entity_weights(self, entity: Array) -> Array:
        """The weight of each entity, for models whose observation it is. They have mean one."""
        weight = self.weights_or_ones()
        own = weight[first_rows(entity)]
        if np.abs(weight / own[entity] - 1).max() > 1e-9:
            raise DataError(
                "The entity is the observation here, so its rows must share one weight."
            )
        return own / own.mean()

    def weights_or_ones(self) -> Array:
        return self.table.filled(1.0) if self.weight is None else self.weight


# Rows that are missing, by variable; and rows that are dropped or refused, by reason.
Tally = tuple[Counter[str], Counter[str]]


def _weight_label(weights: Any) -> str:
    return weights if isinstance(weights, str) else "weights"


def screen(
    table: Table, gaps: Mapping[str, Array], weights: Any, where: Expression | None
) -> tuple[Array, Array | None, Tally]:
    """The rows that are complete, wanted and have weight; all weights; and counts of the rest."""
    gaps, weight, label = dict(gaps), None, _weight_label(weights)
    if weights is not None:
        weight = dtypes.clean(table.frame.series(weights, "weights"), label)
        if not isinstance(weight, np.ndarray):
            raise DataError(f"The weights ({label}) must be numbers, not labels.")
        gaps[label] = np.isnan(weight)
    if table.entity is not None:
        gaps[table.entity if isinstance(table.entity, str) else "entity"] = (
            table.calendar().entity < 0
        )
    if table.time is not None:
        gaps[table.time if isinstance(table.time, str) else "time"] = np.isnan(
            table.calendar().period
        )
    keep, outside = np.ones(len(table.frame), dtype=bool), 0
    if where is not None:
        keep, unknown = condition(table, where)
        keep |= np.any([*unknown.values(), keep], axis=0)
        gaps, outside = (
            {name: rows & keep for name, rows in (gaps | unknown).items()},
            int((~keep).sum()),
        )
    for absent in gaps.values():
        keep &= ~absent
    reasons = Counter({"outside where": outside, "missing": int((~keep).sum()) - outside})
    if weight is not None:
        kinds = {"infinite": np.isinf(weight), "negative": weight < 0, "zero weight": weight == 0}
        reasons.update({kind: int((keep & rows).sum()) for kind, rows in kinds.items()})
        keep &= weight != 0
    return keep, weight, (Counter({name: int(rows.sum()) for name, rows in gaps.items()}), reasons)


def judged(tally: Tally, weights: Any, missing: str) -> tuple[dict[str, int], str]:
    """The dropped rows by reason, and the variables that lost some; or a refusal."""
    (by_name, reasons), label = tally, _weight_label(weights)
    counts = sorted(((count, name) for name, count in by_name.items() if count), reverse=True)
    lost = listing(f"{name} ({count:,})" for count, name in counts)
    if lost and missing == "raise":
        raise DataError(f"Rows are missing in {lost}. Remove or fill them, or pass missing='drop'.")
    refuse_infinite(reasons["infinite"], f"The weight {label}")
    if reasons["negative"]:
        raise DataError(
            f"The weight {label} is negative in {reasons['negative']:,} rows. Sampling weights are "
            "positive; set missing-value codes to NaN."
        )
    return {own: reasons[own] for own in ("outside where", "missing", "zero weight")}, lost


def require_rows(n: int, dropped: dict[str, int], lost: str, timed: bool = False) -> dict[str, int]:
    """Refuse an empty sample. Returns the reasons that dropped some rows."""
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not n:
        why = listing(f"{count:,} {reason}" for reason, count in dropped.items())
        hint = " Lags need periods one apart." if timed and "(" in lost else ""
        raise DataError(
            f"No rows are left: {why or 'the data are empty'}."
            + (f" Rows are missing in {lost}.{hint}" if lost else "")
        )
    return dropped


def select(
    table: Table,
    gaps: Mapping[str, Array],
    weights: Any = None,
    missing: str = "drop",
    absorb: Sequence[Term] = (),
    where: Expression | None = None,
) -> Sample:
    """Choose the rows. ``gaps`` marks, by variable, where the model's own data are missing."""
    keep, weight, tally = screen(table, gaps, weights, where)
    dropped, lost = judged(tally, weights, missing)
    factors = {term_label(term): groups(table, term) for term in absorb} if keep.any() else {}
    table.warn_if_lags_cross(factors, indexed=True)
    for name, codes in factors.items():
        warn_if_nearly_unique(f"The absorbed {name}", int(codes.max()) + 1, len(codes))
    if factors:
        dropped["singleton"] = _drop_singletons(list(factors.values()), keep)
    dropped = require_rows(int(keep.sum()), dropped, lost, table.time is not None)
    if weight is not None:
        weight = weight[keep] / weight[keep].max()
        weight /= weight.mean()
    return Sample(table.take(keep), weight, dropped, lost)


def condition(table: Table, test: Expression) -> tuple[Array, dict[str, Array]]:
    """The rows of the whole frame where a comparison holds; and by variable, where it is
    unknown."""
    gaps, holds = table.gaps([test]), np.zeros(len(table.frame), dtype=bool)
    known = ~np.any([*gaps.values(), holds], axis=0)
    values = table.take(known).numbers(test, {}) if known.any() else np.zeros(0)
    if not np.isin(values, (0, 1)).all():
        raise DataError(
            f"where needs a comparison, such as 'x > 0', but {test.label} is not true or false."
        )
    holds[known] = values == 1
    return holds, gaps


def _drop_singletons(factors: list[Array], keep: Array) -> int:
    """Unmark rows that are alone in a level, until none is. Returns how many."""
    before = int(keep.sum())
    while True:
        alone = np.zeros(len(keep), dtype=bool)
        for codes in factors:
            alone |= keep & (np.bincount(codes, keep) == 1)[codes]
        if not alone.any():
            return before - int(keep.sum())
        keep &= ~alone
