"""Find a panel's moments by the names of their groups, such as "levels" or ``gmm(y, 2:)``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.checks import squeezed, suggestion
from momentreg.errors import OptionError
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import independent_columns


@dataclass(frozen=True)
class MomentGroups:
    """The moments as written, redundant ones included, with the ``tags`` that each answers to.

    Column j of ``loadings`` makes moment j from the ``kept`` ones, in internal coordinates.
    """

    names: list[str]
    tags: list[tuple[str, ...]]
    kept: list[int]
    loadings: Array

    def extended(self, names: list[str], tag: str) -> MomentGroups:
        return MomentGroups(
            self.names + names,
            self.tags + [(tag,)] * len(names),
            self.kept + list(range(len(self.names), len(self.names) + len(names))),
            linalg.block_diag(self.loadings, np.eye(len(names))),
        )

    def chosen(self, names: list[Any]) -> set[int]:
        """The moments that have any of these names or tags."""
        members: dict[str, set[int]] = {}
        for j, (name, tags) in enumerate(zip(self.names, self.tags)):
            for key in (*tags, name):
                members.setdefault(_spelled(key), set()).add(j)
        for name in names:
            if _spelled(str(name)) not in members:
                known = dict.fromkeys(tag for tags in self.tags for tag in tags)
                raise OptionError(
                    f"Unknown instrument {name!r}. {suggestion(name, known)} "
                    "A moment's name works too."
                )
        return set().union(*(members[_spelled(str(name))] for name in names))

    def without(self, chosen: set[int]) -> Array:
        """Independent combinations of the kept moments that span all those not chosen."""
        others = np.delete(self.loadings, sorted(chosen), axis=1)
        return independent_columns(others)[1]


def _spelled(text: str) -> str:
    return squeezed(text).replace('"', "'")
