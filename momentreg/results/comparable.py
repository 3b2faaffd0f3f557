"""The base of the outcomes that are not fits, but can still be a column of ``compare``.

A bootstrap and an average are such outcomes. Their column shows their own estimates and intervals,
and takes the rest, such as the number of observations, from the record of the fit behind them.
"""

from __future__ import annotations

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from momentreg.inference.outcomes import Note, Noted, note_of
from momentreg.report.comparison import Entry
from momentreg.report.record import Record


class ComparableOutcome(Noted, ABC):
    """An outcome that ``compare`` accepts.

    Making a fit's record runs its diagnostics, which takes time. So the constructor takes the
    record as a function, ``record_of_fit``, which is called only for a comparison or a pickle.
    ``note`` is a function too, and the base class ``Noted`` calls it when the note is first read.
    """

    def __init__(self, note: Callable[[], Note], record_of_fit: Callable[[], Record]) -> None:
        self.note = note
        self._record_of_fit = record_of_fit

    @abstractmethod
    def _entry(self) -> Entry:
        """This outcome's column in a comparison."""

    def _cautions(self) -> tuple[str, ...]:
        """The text of each caution in the note."""
        return tuple(map(str, note_of(self).cautions))

    def __getstate__(self) -> dict[str, Any]:
        # The function refers to the whole fit, and cannot be pickled. One that returns a copy of
        # the finished record can.
        record_of_fit = functools.partial(copy.copy, self._record_of_fit())
        return super().__getstate__() | {"_record_of_fit": record_of_fit}
