"""Look up a dynamic panel's moments by the names that a user gives them.

A user names moments to test them: ``result.c_test(names)`` asks whether those hold, given that the
others do. In the formula, ``gmm(y, 2:)`` asks for lags 2 and up of y as instruments, which gives a
moment for each lag and period.

One moment has a name such as ``lag(y, 2) [diff 1979]``: that lag, in the differenced equation of
1979. It also answers to *aliases*, which it shares with others: the text that made it, as
``gmm(y, 2:)``; its variable, ``y``; and for some, ``levels``, ``time_effects`` or ``ahn_schmidt``.

The model drops moments that the earlier ones span. They are remembered here all the same, because a
dropped moment may no longer be redundant once a test leaves others out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from momentreg.checks import squeezed, suggestion
from momentreg.errors import OptionError
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import independent_columns


class WrittenMoment(NamedTuple):
    """One moment that the user's specification asks for, whether or not it is redundant.

    Attributes
    ----------
    name : str
        Its own name.
    aliases : tuple of str
        The names that it shares with other moments.
    set_label : str
        The heading under which the summary counts it, such as ``gmm(y, 2:)``.
    scale : float
        The user's moment is this number times the rescaled one that the code computes with.
    """

    name: str
    aliases: tuple[str, ...]
    set_label: str
    scale: float


@dataclass(frozen=True)
class WrittenMoments:
    """All the moments that the specification asks for, and which of them the model uses.

    Attributes
    ----------
    moments : list of WrittenMoment
        In the order in which they were written.
    kept : list of int
        The indices of those that are not redundant.
    loadings : array, (kept moments, all moments)
        Column j gives moment j as a combination of the kept ones, all of them rescaled.
    """

    moments: list[WrittenMoment]
    kept: list[int]
    loadings: Array

    def in_use(self) -> list[WrittenMoment]:
        """The moments that are not redundant, in the model's order."""
        return [self.moments[j] for j in self.kept]

    def extended(self, added: list[WrittenMoment]) -> WrittenMoments:
        """These moments followed by more, none of which is redundant."""
        moments = self.moments + added
        kept = self.kept + list(range(len(self.moments), len(moments)))
        return WrittenMoments(moments, kept, linalg.block_diag(self.loadings, np.eye(len(added))))

    def find(self, names: list[Any]) -> set[int]:
        """The indices of the moments that have any of these names or aliases."""
        indices_by_name: dict[str, set[int]] = {}
        for j, moment in enumerate(self.moments):
            for name in (*moment.aliases, moment.name):
                indices_by_name.setdefault(_normalised(name), set()).add(j)
        indices: set[int] = set()
        for name in names:
            key = _normalised(str(name))
            if key not in indices_by_name:
                known = dict.fromkeys(alias for moment in self.moments for alias in moment.aliases)
                raise OptionError(
                    f"Unknown instrument {name!r}. {suggestion(name, known)} "
                    "A moment's name works too."
                )
            indices |= indices_by_name[key]
        return indices

    def basis_without(self, left_out: set[int]) -> Array:
        """An orthonormal basis of what all the written moments span, but for those ``left_out``.

        Each column is a combination of the kept moments. These are the moments that a C test of
        those ``left_out`` still takes to hold.
        """
        others = np.delete(self.loadings, sorted(left_out), axis=1)
        _, basis, _ = independent_columns(others)
        return basis


def _normalised(name: str) -> str:
    """A name in one standard spelling, so that spaces and the style of quotes do not matter."""
    return squeezed(name).replace('"', "'")
