"""Call a user's model for its moments, as seldom as possible, and check what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.errors import DataError
from momentreg.kinds.distance.data import flattened
from momentreg.moments.nonlinear.jumps import jumps_on, path_of
from momentreg.numerics import differences
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import Box
from momentreg.numerics.runtime.progress import tick

_KEPT_CELLS = 2_000_000


def frozen(draws: Any) -> Any:
    """The draws with read-only copies of their arrays, so that no call can change the next's."""
    if isinstance(draws, np.ndarray):
        draws = draws.copy()
        draws.flags.writeable = False
    elif isinstance(draws, pd.DataFrame | pd.Series):
        return draws.copy()
    elif type(draws) is dict:
        return {key: frozen(value) for key, value in draws.items()}
    elif type(draws) in (list, tuple):
        return type(draws)(map(frozen, draws))
    return draws


@dataclass
class UserModel:
    """``arguments`` follow theta in each call. ``rows`` picks the sample from a row per
    observation.

    ``steps`` are first guesses for differences or, if it ``jumps``, the exact ones. ``spread`` is
    the standard deviation of each of the data's columns.
    """

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    arguments: tuple[Any, ...] = field(repr=False)
    names: list[str]
    size: int
    rows: Array | None
    steps: Array
    jumps: bool
    lower: Array
    upper: Array
    spread: Array
    index: Any = field(default=None, repr=False)
    known: dict[bytes, Array] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"known": {}}

    def evaluate(self, theta: Array) -> Array:
        tick("calls of the model")
        output, q = self.function(theta.copy(), *self.arguments), len(self.names)
        if isinstance(output, Mapping) and not self.size and self.names[0] not in output:
            output = flattened(output)
        if isinstance(output, Mapping | pd.Series | pd.DataFrame):
            self._check_rows(output)
            output = self._in_order(output)
        try:
            values = np.array(output, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"The model must return {q} numbers, its moments.") from None
        if values.size == q and values.ndim < 2:
            return values.reshape(1, q)
        if values.shape != (self.size, q):
            raise DataError(
                f"The model returned shape {values.shape} at {theta}. It must return {q} moments"
                + f", or a row of them for each of the {self.size:,} observations" * bool(self.size)
                + "."
            )
        return values if self.rows is None else values[self.rows]

    def _check_rows(self, output: Any) -> None:
        """Either reading of another order of the data's labels may be the one that was meant."""
        for own in output.values() if isinstance(output, Mapping) else [output]:
            index = getattr(own, "index", None)
            if not isinstance(index, pd.Index) or self.index is None or len(index) != self.size:
                continue
            if not index.equals(self.index) and index.isin(self.index).all():
                raise DataError(
                    "The model's rows have the data's index in another order. Give them the same "
                    "index, or return an array in the data's order."
                )

    def _in_order(self, output: Any) -> Any:
        own = output.index if isinstance(output, pd.Series) else output
        labels = {str(label): label for label in own}
        if not labels.keys() & set(self.names) and list(labels.values()) == list(
            range(len(labels))
        ):
            return output
        if absent := [name for name in self.names if name not in labels]:
            raise DataError(
                f"The model returns no moment {listing(map(repr, absent))}, only "
                f"{listing(labels)}. Use the data's names."
            )
        return np.transpose([output[labels[name]] for name in self.names])

    def __call__(self, theta: Array) -> Array:
        key = theta.tobytes()
        if (found := self.known.get(key)) is None:
            found = self.evaluate(theta)
            if len(self.known) * max(found.size, 200) > _KEPT_CELLS:
                self.known.clear()
            self.known[key] = found
        return found

    def slopes(self, theta: Array) -> Array:
        if self.jacobian is None:
            return self.differences(theta)
        values, shape = (
            np.array(self.jacobian(theta.copy(), *self.arguments), dtype=float),
            (len(self.names), len(theta)),
        )
        if values.shape != (shape if len(self(theta)) == 1 else (self.size, *shape)):
            raise DataError(
                f"The jacobian function returned shape {values.shape}. It must return the "
                f"derivatives of the model's output, with the {len(theta)} parameters last."
            )
        return (
            values[None] if values.ndim == 2 else values if self.rows is None else values[self.rows]
        )

    def differences(self, theta: Array) -> Array:
        if not self.jumps:
            return np.stack([rows for rows, _ in self._slopes_and_steps(theta)], axis=2)
        columns = []
        for j, move in enumerate(np.diag(self.steps)):
            # One-sided where a bound is in the way; shorter if both are.
            up, down = theta + move, theta - move
            if (up[j] > self.upper[j]) != (down[j] < self.lower[j]):
                up, down = (theta, down) if up[j] > self.upper[j] else (up, theta)
            up, down = (np.clip(x, self.lower, self.upper) for x in (up, down))
            columns.append((self(up) - self(down)) / (up[j] - down[j]))
        return np.stack(columns, axis=2)

    def _slopes_and_steps(self, theta: Array) -> list[tuple[Array, float]]:
        return [differences.slope(self, theta, self(theta), j, h) for j, h in enumerate(self.steps)]

    def uneven(self, theta: Array, errors: Array, spread: Array) -> tuple[Array, Array]:
        """The moments whose derivatives miss their change over two standard errors each way, by
        more than half of it and than their own ``spread``; and those of them that have none.

        A smaller miss also counts if the moment is found to jump.
        """
        slopes, flat = self.slopes(theta).mean(axis=0), np.zeros(len(self.names), dtype=bool)
        missed = flat.copy()
        for j, move in enumerate(np.diag(2 * np.nan_to_num(errors))):
            up, down = (np.clip(theta + own, self.lower, self.upper) for own in (move, -move))
            change, linear = (self(up) - self(down)).mean(axis=0), slopes[:, j] * (up - down)[j]
            own = np.abs(change - linear) > np.maximum(np.abs(change) / 2, spread)
            missed, flat = missed | own, flat | (own & (linear == 0))
            suspect = np.abs(change - linear) > np.maximum(np.abs(change), spread) / 10
            if not self.jumps and (suspect & ~missed).any():
                missed |= suspect & self._jumps_along(theta, move)
        return missed, flat

    def _jumps_along(self, theta: Array, move: Array) -> Array:
        """Which moments jump between ``theta - move`` and ``theta + move``."""
        found = np.zeros(len(self.names), dtype=bool)
        for jump in jumps_on(path_of(self, theta, move, Box(self.lower, self.upper))):
            found |= jump.columns
        return found

    def hessian(self, theta: Array, scalar: Callable[[Array], float]) -> Array:
        if self.jumps:
            return np.zeros((len(theta),) * 2)
        if self.jacobian is None:
            slopes = self._slopes_and_steps(theta)
        else:
            guesses = np.maximum(self.steps, 1e-7 * np.abs(theta))
            slopes = list(zip(np.moveaxis(self.slopes(theta), 2, 0), guesses))
        steps = differences.hessian_steps(self, theta, slopes, self.spread)
        return differences.hessian(lambda x: scalar(self(x)), theta, steps)

    def calibrate(self, theta: Array) -> None:
        """Find good steps for a smooth model, so that later differences need no search."""
        found = self._slopes_and_steps(theta)
        self.steps = np.array(
            [abs(new) if rows.any() else h for (rows, new), h in zip(found, self.steps)]
        )
