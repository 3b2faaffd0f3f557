"""Estimates of the absorbed effects, level by level."""

from __future__ import annotations

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.groups import first_rows, grouping_of
from momentreg.errors import NotApplicableError, warn
from momentreg.fitting.fit import Fit
from momentreg.formula.equations import prefix_of
from momentreg.formula.terms import term_label
from momentreg.numerics.absorbing.absorber import NO_SLACK
from momentreg.numerics.arrays import Array
from momentreg.numerics.groupings import components


def _normalise(effects: list[Array], links: dict[int, tuple[int, Array, Array]]) -> None:
    """In each connected set, move the first level's effect to the earlier factor."""
    for j in sorted(links, reverse=True):
        earlier, theirs, own = links[j]
        shift = effects[j][first_rows(own)]
        effects[j], effects[earlier] = effects[j] - shift[own], effects[earlier] + shift[theirs]


def fixed_effects(fit: Fit) -> dict[str, pd.Series]:
    out = {}
    for name, view in fit.built.equations.items():
        if (found := view.absorbed_part(fit.named)) is None:
            continue
        partialling, remainder = found
        effects, slack = partialling.effects(remainder)
        factors, links = partialling.factors, {}
        for j in range(1, len(factors)):
            linked = [(i, *components(factors[i], factors[j])) for i in range(j)]
            links[j] = max(linked, key=lambda own: own[2].max())
        labels = [prefix_of(name) + term_label(term) for term in partialling.absorb]
        for own in (effects, slack):
            _normalise(own, links)
        _warn_if_not_unique(labels, [int(own[2].max()) + 1 for own in links.values()], slack)
        for label, term, values in zip(labels, partialling.absorb, effects):
            out[label] = pd.Series(
                values, grouping_of(partialling.table, term).labels(), name=label
            )
    if not out:
        raise NotApplicableError("The model has no absorbed effects. Build it with absorb=.")
    return out


def _warn_if_not_unique(labels: list[str], sets: list[int], slack: list[Array]) -> None:
    if any(np.abs(own).max() > NO_SLACK for own in slack):
        warn(
            f"The effects of {listing(labels)} are collinear beyond their constants, as age, "
            "period and cohort are. These are one solution of many; only their sums are identified."
        )
    elif max(sets, default=1) > 1:
        warn(
            f"The levels of {listing(labels)} form {max(sets):,} sets that no row connects. Each "
            "has its own reference level, so compare effects only within a set."
        )
