"""One factor of a term as columns: dummies or contrasts by integer code, or a numeric basis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data import dtypes
from momentreg.data.levels import positions, used_levels
from momentreg.data.transforms import Coded
from momentreg.errors import DataError, FormulaError
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class Piece:
    """A column made on demand. ``base`` marks a base level; ``reference``, one named as such.

    A dummy has its ``level``.
    """

    name: str
    make: Callable[[], Array]
    reference: bool = False
    base: bool = False
    level: int | None = None


class Basis:
    """One or more numeric columns."""

    def __init__(self, label: str, result: Any, n: int) -> None:
        metadata = getattr(result, "__formulaic_metadata__", None)
        plain = getattr(result, "__wrapped__", result)
        self.spans_intercept = bool(metadata and metadata.spans_intercept)
        if isinstance(plain, dict | pd.DataFrame):
            named = {f"{label}[{key}]": values for key, values in plain.items()}
        elif np.ndim(plain) == 2:
            keys = getattr(metadata, "column_names", None) or range(np.shape(plain)[1])
            named = {f"{label}[{key}]": values for key, values in zip(keys, np.transpose(plain))}
        else:
            named = {label: plain}
        if any(np.shape(values) != (n,) for values in named.values()):
            raise FormulaError(f"{label} must give a value for each row of the data.")
        try:
            self.named = {name: np.asarray(values, dtype=float) for name, values in named.items()}
        except (TypeError, ValueError):
            raise FormulaError(f"{label} must give real numbers or labels.") from None

    def width(self, reduced: bool) -> int:
        return len(self.named) - reduced

    def pieces(self, reduced: bool) -> list[Piece]:
        return [Piece(name, values.view) for name, values in self.named.items()][reduced:]


class Levels:
    """A factor's codes among ``levels``, which are those of the fit if they are given.

    Several reference levels count as one: the ``base`` takes the rows of those ``merged`` with it.
    """

    def __init__(self, label: str, coded: Coded, n: int, levels: list[Any] | None) -> None:
        if np.shape(coded.values) != (n,):
            raise FormulaError(f"{label} must give a value for each row of the data.")
        self.label, self.spans_intercept = label, coded.spans_intercept
        values = used_levels(dtypes.factor(pd.Series(coded.values), label))
        if values.isna().any():
            raise DataError(f"{label} is undefined in {values.isna().sum():,} rows.")
        present = values.categories.tolist()
        listed = present if coded.levels is None else list(coded.levels)
        self.levels = listed if levels is None else levels
        self.present, places = len(present), positions(present, self.levels)
        if (places < 0).any():
            level = present[int(places.argmin())]
            if levels is None:
                raise DataError(
                    f"In {label}, levels= leaves out a value that occurs, {level!r}. List them all."
                )
            raise DataError(
                f"{label} has the level {level!r}, which the fit did not see. Remove those rows, "
                "or refit with that level."
            )
        self.contrasts, references, self.named_base = self._contrasts(coded.contrasts)
        self.base, *self.merged = references
        places[np.isin(places, self.merged)] = self.base
        self.codes = places[values.codes]

    def _contrasts(self, given: Any) -> tuple[Any, list[int], bool]:
        """The contrasts, or None for dummies; their reference levels; whether those were named."""
        if given is None:
            return None, [0], False
        from formulaic.transforms import contrasts

        given = given() if isinstance(given, type) else given
        if not isinstance(given, contrasts.Contrasts):
            return self._checked(contrasts.CustomContrasts, given), [0], False
        if not isinstance(given, contrasts.TreatmentContrasts):
            return given, [0], False
        if given.base is contrasts.UNSET:
            last = isinstance(given, contrasts.SASContrasts)
            return None, [len(self.levels) - 1 if last else 0], False
        return None, self._references(given.base), True

    def _references(self, named: Any) -> list[int]:
        """The positions of the reference level, or of each in a list of them."""
        is_list = isinstance(named, list | np.ndarray | range) or (
            isinstance(named, tuple) and named not in self.levels
        )
        references = list(named) if is_list else [named]
        places = self._checked(positions, references, self.levels).tolist()
        if not places or min(places) < 0:
            unknown = references[places.index(-1)] if places else named
            raise FormulaError(
                f"In {self.label}, the reference {unknown!r} is not a level in the sample. "
                f"Choose one that is, such as {self.levels[0]!r}."
            )
        return list(dict.fromkeys(places))

    def _checked(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:  # The contrasts are the user's code.
            raise FormulaError(f"Cannot evaluate {self.label}: {error}") from None

    def width(self, reduced: bool) -> int:
        return len(self.levels) - len(self.merged) - reduced

    def pieces(self, reduced: bool) -> list[Piece]:
        if self.contrasts is None:
            mark = "T." if reduced else ""
            names = [f"{level}" for level in self.levels]
            names[self.base] = " or ".join(names[j] for j in (self.base, *self.merged))
            return [
                Piece(
                    f"{self.label}[{mark}{name}]",
                    partial(np.equal, self.codes, j),
                    self.named_base and j == self.base,
                    j == self.base,
                    j,
                )
                for j, name in enumerate(names)
                if not (reduced and j == self.base) and j not in self.merged
            ]
        # formulaic sees stand-ins, so that it can neither drop nor merge a level for its name.
        stand_ins = {f"\0{j}": level for j, level in enumerate(self.levels)}
        matrix = self._checked(self.contrasts.get_coding_matrix, list(stand_ins), reduced)
        form = self.contrasts.get_factor_format(list(stand_ins), reduced)
        return [
            Piece(
                form.format(name=self.label, field=stand_ins.get(field, field)),
                partial(np.take, column.to_numpy(dtype=float), self.codes),
            )
            for field, column in matrix.items()
        ]


def is_labels(result: Any) -> bool:
    kind = getattr(getattr(result, "dtype", None), "kind", "f")
    return isinstance(result, Coded) or (kind in "OUT" and np.ndim(result) == 1)
