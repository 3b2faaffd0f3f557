"""The estimates of the absorbed fixed effects, which the fit itself only partials out.

They are the least-squares effects of the absorbed factors on what the estimated coefficients leave
of the response. With two factors these are not unique: a constant can move from the effects of one
to those of the other. It can do so separately in each *connected set*, which is a set of levels
that chains of rows link, such as the workers and firms that job moves link. So every factor after
the first is tied to an earlier one, and its first level in each connected set gets the effect zero.

With three factors or more, even that may not make the effects unique. A trial finds out: draw
random effects, add them up on each row, and estimate them from those sums. The *slack* is the drawn
effects less the estimated ones. If normalising leaves any slack, then two different sets of
normalised effects give the same fitted values, and the user is warned.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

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


class _Link(NamedTuple):
    """The connected sets of two factors, numbered from zero.

    Attributes
    ----------
    earlier, later : int
        The positions of the two factors among those absorbed.
    sets_of_earlier, sets_of_later : Array
        For each level of that factor, the number of its connected set.
    """

    earlier: int
    later: int
    sets_of_earlier: Array
    sets_of_later: Array

    @property
    def n_sets(self) -> int:
        return int(self.sets_of_later.max()) + 1


def fixed_effects(fit: Fit) -> dict[str, pd.Series]:
    """The effects of each absorbed factor of each equation, as a Series by level."""
    effects_by_label = {}
    for name, view in fit.built.equations.items():
        absorbed = view.absorbed_part(fit.params_by_name)
        if absorbed is None:
            continue
        # The first has the absorbed factors, and the second is the response less ``x'b``.
        partialling, remainder = absorbed
        effects, slack = partialling.effects(remainder)
        links = _links(partialling.factors)
        _normalise(effects, links)
        _normalise(slack, links)
        labels = [prefix_of(name) + term_label(term) for term in partialling.absorb]
        _warn_if_not_unique(labels, links, slack)
        for label, term, values in zip(labels, partialling.absorb, effects):
            levels = grouping_of(partialling.table, term).labels()
            effects_by_label[label] = pd.Series(values, levels, name=label)
    if not effects_by_label:
        raise NotApplicableError(
            "The model has no absorbed effects. To estimate fixed effects, build it with absorb=, "
            "as in absorb='firm'."
        )
    return effects_by_label


def _links(factors: Sequence[Array]) -> list[_Link]:
    """Tie each factor after the first to the earlier one with which it forms the most sets.

    Each connected set has one constant that is free to move, so that tie fixes the most of them.
    ``factors`` has each factor's codes.
    """
    links = []
    for j in range(1, len(factors)):
        candidates = [_Link(i, j, *components(factors[i], factors[j])) for i in range(j)]
        links.append(max(candidates, key=lambda link: link.n_sets))
    return links


def _normalise(effects: list[Array], links: list[_Link]) -> None:
    """In each connected set, move the effect of the later factor's first level to the earlier one.

    ``effects`` has an array for each factor, and its entries are replaced. The last factor goes
    first, so that no factor is shifted again after it has been normalised.
    """
    for link in reversed(links):
        first_level_by_set = first_rows(link.sets_of_later)  # Where each number first occurs.
        shift_by_set = effects[link.later][first_level_by_set]
        effects[link.later] = effects[link.later] - shift_by_set[link.sets_of_later]
        effects[link.earlier] = effects[link.earlier] + shift_by_set[link.sets_of_earlier]


def _warn_if_not_unique(labels: list[str], links: list[_Link], slack: list[Array]) -> None:
    """Warn if the normalised effects are not identified, or are comparable only within sets."""
    most_sets = max((link.n_sets for link in links), default=1)
    if any(np.abs(of_factor).max() > NO_SLACK for of_factor in slack):
        warn(
            f"The fixed effects of {listing(labels)} are collinear beyond their constants, as age, "
            "period and cohort are. The values returned are one solution of many. Only the sum of "
            "the fixed effects in each row is identified."
        )
    elif most_sets > 1:
        warn(
            f"The levels of {listing(labels)} form {most_sets:,} sets that no row connects. Each "
            "set has its own reference level, so compare fixed effects only within a set."
        )
