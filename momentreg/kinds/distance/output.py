"""Read what the user's model returns in ``Model.from_moments``, and check its shape and names.

The model is a function that predicts q moments of the data. It returns either q numbers, which
serve all observations, or a row of them for each observation, as when it simulates given
covariates. They may come as an array, or as a dict or pandas object that is matched by name.

Whichever it is, the rest of the package gets an r x q array. Here r is one, or the number of rows
in the sample.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing, plural
from momentreg.errors import DataError
from momentreg.kinds.distance.data import flattened
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class OutputReader:
    """What the model's output must match: the names and the rows of the data moments.

    Attributes
    ----------
    names : list of str
        The names of the q moments.
    n_data_rows : int
        The number of rows in the user's data, before any were dropped. It is zero if the data
        moments are a published vector, which has no rows.
    sample_rows : array or None
        Which of those rows are in the sample; None if all are.
    data_index
        The labels of those rows, or None.
    """

    names: list[str]
    n_data_rows: int
    sample_rows: Array | None
    data_index: Any = field(repr=False)

    def moments(self, output: Any, theta: Array) -> Array:
        """The model's output as an r x q array. ``theta`` is only quoted in an error."""
        q = len(self.names)
        # A published vector may be a dict of vectors, and the model may answer in the same form.
        if isinstance(output, Mapping) and not self.n_data_rows and self.names[0] not in output:
            output = flattened(output)
        if isinstance(output, Mapping | pd.Series | pd.DataFrame):
            self._check_row_order(output)
            output = self._matched_by_name(output)
        try:
            values = np.array(output, dtype=float)
        except (TypeError, ValueError):
            raise DataError(
                f"The model must return its moments, as {q} {plural('number', q)}."
            ) from None

        if values.size == q and values.ndim < 2:
            return values.reshape(1, q)
        if values.shape == (self.n_data_rows, q):
            return self._in_sample(values)
        message = (
            f"The model returned shape {values.shape} at the parameters {theta}. It must return "
            f"{q} {plural('moment', q)}"
        )
        if self.n_data_rows:
            message += f", or a row of them for each of the {self.n_data_rows:,} observations"
        raise DataError(f"{message}.")

    def slopes(self, values: Array, k: int, *, by_row: bool) -> Array:
        """The output of the user's ``jacobian`` function as an r x q x k array, for k parameters.

        ``by_row`` says that the model returns a row for each observation.
        """
        q = len(self.names)
        expected_shape = (self.n_data_rows, q, k) if by_row else (q, k)
        if values.shape != expected_shape:
            raise DataError(
                f"The jacobian function returned shape {values.shape}. It must return the "
                f"derivatives of the model's output in shape {expected_shape}, with the parameters "
                "last."
            )
        return self._in_sample(values) if by_row else values[None]

    def _in_sample(self, values: Array) -> Array:
        """Keep the sample's rows of an array that has one for each row of the user's data."""
        return values if self.sample_rows is None else values[self.sample_rows]

    def _check_row_order(self, output: Any) -> None:
        """Refuse rows that have the data's labels in another order.

        They could be matched by label or by position, and either may be what was meant.
        """
        if self.data_index is None:
            return
        pieces = output.values() if isinstance(output, Mapping) else [output]
        for piece in pieces:
            index = getattr(piece, "index", None)
            if not isinstance(index, pd.Index) or len(index) != self.n_data_rows:
                continue
            if not index.equals(self.data_index) and index.isin(self.data_index).all():
                raise DataError(
                    "The model's rows have the data's index in another order. Give them the same "
                    "index, or return an array in the data's order."
                )

    def _matched_by_name(self, output: Any) -> Any:
        """Put the moments of a dict, Series or frame in the data's order, on the last axis.

        Output with the default labels 0, 1, ... is left as it is, unless the data have such names.
        """
        labels = output.index if isinstance(output, pd.Series) else output
        label_by_name = {str(label): label for label in labels}
        shares_a_name = any(name in label_by_name for name in self.names)
        if not shares_a_name and list(label_by_name.values()) == list(range(len(label_by_name))):
            return output

        absent = [name for name in self.names if name not in label_by_name]
        if absent:
            raise DataError(
                f"The model returns no moment {listing(map(repr, absent))}, only "
                f"{listing(label_by_name)}. Give its moments the same names as those of the data."
            )
        return np.transpose([output[label_by_name[name]] for name in self.names])
