"""The columns that one expression of a term gives, before any are multiplied together.

A numeric expression, such as ``x`` or ``bs(x, 4)``, becomes a ``Basis``. A factor, such as
``C(g)``, becomes ``Levels``, which gives dummies or contrasts. Either can be asked for its *full*
set of columns or its *reduced* set. That has one column fewer, and is used when the full set would
be collinear with the intercept or with an earlier term.

formulaic supplies the contrasts, but the levels are matched here, by integer, because formulaic
drops or merges some levels for their names.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import plural
from momentreg.data.evaluation.functions import Coded
from momentreg.data.reading import dtypes
from momentreg.data.reading.levels import level_positions, without_unused_levels
from momentreg.errors import DataError, FormulaError
from momentreg.numerics.arrays import Array


def is_labels(result: Any) -> bool:
    """Whether the result of an expression is a factor: a call of ``C()``, or a vector of labels."""
    if isinstance(result, Coded):
        return True
    dtype_kind = getattr(getattr(result, "dtype", None), "kind", "f")
    # These are NumPy's letters for objects and for its two types of text.
    return dtype_kind in "OUT" and np.ndim(result) == 1


@dataclass(frozen=True)
class LazyColumn:
    """One column of an expression, whose values are made only if they are needed.

    Attributes
    ----------
    name : str
        Its name, such as ``C(g)[T.b]``.
    make : callable
        Returns its values.
    level : int or None
        For a dummy, the position of its level. None for any other column.
    is_base : bool
        Whether it is the dummy of the base level, which the reduced set leaves out.
    is_named_base : bool
        Whether it is the base's dummy, and the user named that level as the reference.
    """

    name: str
    make: Callable[[], Array]
    level: int | None = None
    is_base: bool = False
    is_named_base: bool = False


class Basis:
    """The columns of a numeric expression, from the ``result`` of running it.

    Attributes
    ----------
    spans_intercept : bool
        Whether the columns sum to a constant, as those of some splines do.
    """

    # What ``Levels`` says of a factor. Neither is ever true of numbers.
    has_dummies = False
    has_named_base = False

    def __init__(self, label: str, result: Any, n_rows: int) -> None:
        # formulaic's transforms return their values inside a proxy, which describes them.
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
        if any(np.shape(values) != (n_rows,) for values in named.values()):
            raise FormulaError(f"{label} must give a value for each row of the data.")
        try:
            self._named = {name: np.asarray(values, dtype=float) for name, values in named.items()}
        except (TypeError, ValueError):
            raise FormulaError(f"{label} must give real numbers or labels.") from None

    def n_columns(self, reduced: bool) -> int:
        """The number of columns in the full set, or in the ``reduced`` one."""
        return len(self._named) - 1 if reduced else len(self._named)

    def columns(self, reduced: bool) -> list[LazyColumn]:
        """All columns, or if ``reduced`` all but the first."""
        columns = [LazyColumn(name, values.view) for name, values in self._named.items()]
        return columns[1:] if reduced else columns


class Levels:
    """The columns of a factor: a dummy for each level, or the user's contrasts.

    ``coded`` has each row's label and the options of ``C()``. On new data, ``fitted_levels`` are
    the levels of the fit. If the user names several reference levels, they count as one base level.

    Attributes
    ----------
    levels : list
        The levels, in the order of their columns.
    codes : int array of shape (n_rows,)
        The position of each row's level. The rows of every reference level have the base's.
    n_present : int
        How many levels occur in these rows.
    spans_intercept : bool
        Whether the full set of columns counts as summing to a constant.
    has_named_base : bool
        Whether the user named the reference level.
    """

    def __init__(
        self, label: str, coded: Coded, n_rows: int, fitted_levels: list[Any] | None
    ) -> None:
        if np.shape(coded.values) != (n_rows,):
            raise FormulaError(f"{label} must give a value for each row of the data.")
        self.label = label
        self.spans_intercept = coded.spans_intercept
        factor = without_unused_levels(dtypes.factor(pd.Series(coded.values), label))
        if n_undefined := int(factor.isna().sum()):
            raise DataError(
                f"{label} is undefined in {n_undefined:,} {plural('row', n_undefined)}. Give "
                "every row a level, or remove the rows that have none."
            )
        present = factor.categories.tolist()
        self.n_present = len(present)
        declared = present if coded.levels is None else list(coded.levels)
        self.levels = declared if fitted_levels is None else fitted_levels
        positions = self._positions_of(present, is_new_data=fitted_levels is not None)

        # By default there are dummies, and the first level is the base.
        self._contrasts: Any = None
        self._base = 0
        self._merged_with_base: list[int] = []
        self.has_named_base = False
        if coded.contrasts is not None:
            self._use_contrasts(coded.contrasts)
        positions[np.isin(positions, self._merged_with_base)] = self._base
        self.codes = positions[factor.codes]

    def _positions_of(self, present: list[Any], *, is_new_data: bool) -> Array:
        """The position among ``levels`` of each level that occurs. All must be there."""
        positions = level_positions(present, self.levels)
        if not (positions < 0).any():
            return positions
        unknown = present[int(positions.argmin())]
        if is_new_data:
            raise DataError(
                f"{self.label} has the level {unknown!r}, which the fit did not see. Remove those "
                "rows, or refit with that level."
            )
        raise DataError(
            f"In {self.label}, levels= leaves out a value that occurs, {unknown!r}. List them all."
        )

    def _use_contrasts(self, given: Any) -> None:
        """Take up the contrasts in ``C()``. Treatment contrasts are dummies, and set the base."""
        from formulaic.transforms import contrasts

        if isinstance(given, type):
            given = given()
        if not isinstance(given, contrasts.Contrasts):
            self._contrasts = self._guarded(contrasts.CustomContrasts, given)
        elif not isinstance(given, contrasts.TreatmentContrasts):
            self._contrasts = given
        elif given.base is not contrasts.UNSET:
            self._base, *self._merged_with_base = self._reference_positions(given.base)
            self.has_named_base = True
        elif isinstance(given, contrasts.SASContrasts):
            self._base = len(self.levels) - 1

    def _reference_positions(self, named: Any) -> list[int]:
        """The position of the reference level that the user named, or of each in a list of them."""
        is_list = isinstance(named, list | np.ndarray | range) or (
            isinstance(named, tuple) and named not in self.levels
        )
        references = list(named) if is_list else [named]
        positions = self._guarded(level_positions, references, self.levels).tolist()
        if not positions or min(positions) < 0:
            unknown = references[positions.index(-1)] if positions else named
            raise FormulaError(
                f"In {self.label}, the reference {unknown!r} is not a level in the sample. "
                f"Choose one that is, such as {self.levels[0]!r}."
            )
        return list(dict.fromkeys(positions))

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function on what the user wrote, and report any error as one in the formula."""
        try:
            return function(*arguments)
        except Exception as error:  # The contrasts are the user's code.
            raise FormulaError(f"Cannot evaluate {self.label}: {error}") from None

    @property
    def has_dummies(self) -> bool:
        """Whether the columns are dummies, and not other contrasts."""
        return self._contrasts is None

    def n_columns(self, reduced: bool) -> int:
        """The number of columns in the full set, or in the ``reduced`` one."""
        n_levels = len(self.levels) - len(self._merged_with_base)
        return n_levels - 1 if reduced else n_levels

    def columns(self, reduced: bool) -> list[LazyColumn]:
        """The full set of columns, or the ``reduced`` one."""
        return self._dummies(reduced) if self.has_dummies else self._contrast_columns(reduced)

    def _dummies(self, reduced: bool) -> list[LazyColumn]:
        """A dummy for each level, less the base's if ``reduced``. The names then have "T."."""
        names = [f"{level}" for level in self.levels]
        names[self._base] = " or ".join(names[j] for j in (self._base, *self._merged_with_base))
        prefix = "T." if reduced else ""
        dummies = []
        for j, name in enumerate(names):
            is_base = j == self._base
            if j in self._merged_with_base or (reduced and is_base):
                continue
            dummies.append(
                LazyColumn(
                    f"{self.label}[{prefix}{name}]",
                    partial(np.equal, self.codes, j),
                    level=j,
                    is_base=is_base,
                    is_named_base=is_base and self.has_named_base,
                )
            )
        return dummies

    def _contrast_columns(self, reduced: bool) -> list[LazyColumn]:
        """The columns of formulaic's coding matrix, each looked up by the rows' levels."""
        # formulaic sees placeholders, so that it can neither drop nor merge a level for its name.
        placeholders = {f"\0{j}": level for j, level in enumerate(self.levels)}
        matrix = self._guarded(self._contrasts.get_coding_matrix, list(placeholders), reduced)
        name_format = self._contrasts.get_factor_format(list(placeholders), reduced)
        return [
            LazyColumn(
                name_format.format(name=self.label, field=placeholders.get(field, field)),
                partial(np.take, by_level.to_numpy(dtype=float), self.codes),
            )
            for field, by_level in matrix.items()
        ]
