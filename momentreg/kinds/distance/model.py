"""Call the user's model in ``Model.from_moments``, as seldom as possible, and differentiate it.

The model is a Python function mu(theta), which predicts q moments from k parameters. One call may
run a simulation that takes seconds, so its values are cached. They have r rows: one that serves all
observations, or one for each.

Its derivatives come from the user's ``jacobian`` function or from finite differences. For a smooth
model, ``numerics.differences`` chooses small steps. A model that *jumps*, as a share of simulated
choices does, is flat over small steps. It is differenced over fixed, wide ones.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.errors import DataError
from momentreg.kinds.distance.output import OutputReader
from momentreg.moments.nonlinear.jumps import jumps_on, path_of
from momentreg.numerics import differences
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import Box
from momentreg.numerics.runtime.progress import tick

# The cache is emptied once it holds this many numbers. An entry counts as at least the second.
_MOST_CACHED_NUMBERS = 2_000_000
_LEAST_ENTRY_SIZE = 200


def read_only_copy(draws: Any) -> Any:
    """A copy of a simulation's random draws, whose arrays are read-only.

    No call of the model can then change them for the next. Plain dicts, lists and tuples are
    searched for arrays, pandas objects are only copied, and anything else is kept as it is.
    """
    if isinstance(draws, np.ndarray):
        read_only = draws.copy()
        read_only.flags.writeable = False
        return read_only
    if isinstance(draws, pd.DataFrame | pd.Series):
        return draws.copy()
    if type(draws) is dict:
        return {key: read_only_copy(value) for key, value in draws.items()}
    if type(draws) in (list, tuple):
        return type(draws)(map(read_only_copy, draws))
    return draws


@dataclass(kw_only=True)
class UserModel:
    """The function mu(theta) with its derivatives. Here theta is the user's own parameters.

    Attributes
    ----------
    function, jacobian
        The user's function, and the one for its derivatives or None.
    extra_arguments : tuple
        What follows theta in each call: the random draws, or nothing.
    reader : OutputReader
        It checks what the two functions return, and makes arrays of it.
    jumps : bool
        Whether the user said that the model jumps, by giving ``step=``.
    steps : array of k
        The steps for differences. They are exact if the model jumps, and otherwise first guesses.
    bounds : Box
        The bounds on theta, which may be infinite.
    data_std : array of q
        The standard deviation of each of the data's columns, as a scale for its moment.
    """

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    extra_arguments: tuple[Any, ...] = field(repr=False)
    reader: OutputReader
    jumps: bool
    steps: Array
    bounds: Box
    data_std: Array
    _cache: dict[bytes, Array] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache out of a pickle."""
        return vars(self) | {"_cache": {}}

    # Values.

    def __call__(self, theta: Array) -> Array:
        """The r x q values of mu, from the cache if they are there."""
        key = theta.tobytes()
        values = self._cache.get(key)
        if values is None:
            values = self._evaluate(theta)
            if len(self._cache) * max(values.size, _LEAST_ENTRY_SIZE) > _MOST_CACHED_NUMBERS:
                self._cache.clear()
            self._cache[key] = values
        return values

    def _evaluate(self, theta: Array) -> Array:
        """The r x q values of mu, from a new call of the user's function."""
        tick("calls of the model")  # For the progress bar.
        output = self.function(theta.copy(), *self.extra_arguments)
        return self.reader.moments(output, theta)

    def is_by_row(self, theta: Array) -> bool:
        """Whether the model returns a row for each observation."""
        return len(self(theta)) > 1

    # The first calls.

    def prepare(self, start: Array, params: Mapping[str, float]) -> None:
        """Check the model at the starting values, and choose the steps if it is smooth.

        ``params`` has the user's names and starting values, for messages.
        """
        values = self(start)
        if not np.isfinite(values).all():
            not_finite = np.array(self.reader.names)[~np.isfinite(values).all(axis=0)]
            raise DataError(
                f"The model's {listing(not_finite)} is not finite at the starting values {params}. "
                "Give other values in params=."
            )
        if not np.allclose(values, self._evaluate(start), rtol=1e-12, atol=0):
            raise DataError(
                "Two calls of the model at the same parameters differ. Draw its shocks once, "
                "outside it, and pass them as draws=."
            )
        if not self.jumps:
            self._calibrate_steps(start)
        if self.jacobian is not None:
            self._check_jacobian(start, values, list(params))

    def _calibrate_steps(self, theta: Array) -> None:
        """Keep the steps that work at theta, so that later differences need no search."""
        steps = []
        for (slopes, step), guess in zip(self._slopes_and_steps(theta), self.steps):
            # A parameter that moves nothing here says nothing about its step.
            steps.append(abs(step) if slopes.any() else guess)
        self.steps = np.array(steps)

    def _check_jacobian(self, theta: Array, values: Array, param_names: list[str]) -> None:
        """Compare the user's derivatives with differences, at a theta where mu has ``values``."""
        given = self.slopes(theta).mean(axis=0)
        numerical = self._differenced_slopes(theta).mean(axis=0)
        # Allow for a small relative error, for the rounding of mu over the step, and for an error
        # that is negligible beside the parameter's largest derivative.
        tolerance = (
            1e-4 * np.abs(numerical)
            + 1e-9 * np.abs(values).mean(axis=0)[:, None] / self.steps
            + 1e-8 * np.abs(numerical).max(axis=0)
        )
        is_wrong = (np.abs(given - numerical) > tolerance).any(axis=0)
        if is_wrong.any():
            raise DataError(
                "The jacobian function disagrees with finite differences of the model in "
                f"{listing(np.array(param_names)[is_wrong])}. Correct it, or leave it out."
            )

    # Derivatives.

    def slopes(self, theta: Array) -> Array:
        """The r x q x k derivatives of mu."""
        if self.jacobian is None:
            return self._differenced_slopes(theta)
        values = np.array(self.jacobian(theta.copy(), *self.extra_arguments), dtype=float)
        return self.reader.slopes(values, len(theta), by_row=self.is_by_row(theta))

    def _differenced_slopes(self, theta: Array) -> Array:
        """The r x q x k derivatives of mu, by finite differences."""
        if self.jumps:
            by_parameter = [self._wide_difference(theta, j) for j in range(len(theta))]
        else:
            by_parameter = [slopes for slopes, _ in self._slopes_and_steps(theta)]
        return np.stack(by_parameter, axis=2)

    def _slopes_and_steps(self, theta: Array) -> list[tuple[Array, float]]:
        """For each parameter of a smooth model, the r x q derivatives and the step they took."""
        return [
            differences.slope(self, theta, self(theta), j, guess)
            for j, guess in enumerate(self.steps)
        ]

    def _wide_difference(self, theta: Array, j: int) -> Array:
        """The r x q central difference in parameter j, over its fixed step.

        It is one-sided where one bound is in the way, and shorter where both are.
        """
        move = np.diag(self.steps)[j]
        up = theta + move
        down = theta - move
        crosses_upper = up[j] > self.bounds.upper[j]
        crosses_lower = down[j] < self.bounds.lower[j]
        if crosses_upper and not crosses_lower:
            up = theta
        elif crosses_lower and not crosses_upper:
            down = theta
        up = self.bounds.clip(up)
        down = self.bounds.clip(down)
        return (self(up) - self(down)) / (up[j] - down[j])

    def hessian(self, theta: Array, scalar: Callable[[Array], float]) -> Array:
        """The k x k Hessian of ``scalar(mu(theta))``, by differences; zero if the model jumps."""
        if self.jumps:
            return np.zeros((len(theta), len(theta)))
        if self.jacobian is None:
            slopes_and_steps = self._slopes_and_steps(theta)
        else:
            guesses = np.maximum(self.steps, 1e-7 * np.abs(theta))
            by_parameter = np.moveaxis(self.slopes(theta), 2, 0)
            slopes_and_steps = list(zip(by_parameter, guesses))
        # Second differences need steps of their own, which are sized from the first derivatives.
        steps = differences.hessian_steps(self, theta, slopes_and_steps, self.data_std)
        return differences.hessian(lambda point: scalar(self(point)), theta, steps)

    # Whether the derivatives can be trusted at an estimate.

    def uneven(self, theta: Array, errors: Array, spread: Array) -> tuple[Array, Array]:
        """Masks of the moments that are far from linear near theta, and of the flat ones of those.

        Each parameter in turn moves by two of its standard ``errors`` each way. A moment is far
        from linear if its derivative misses its change by more than half of that change, and by
        more than its ``spread``, the standard error of the data moment. A smaller miss also counts
        if the moment is found to jump. It is flat if it has a large miss and a derivative of zero.
        """
        slopes = self.slopes(theta).mean(axis=0)
        is_uneven = np.zeros(len(slopes), dtype=bool)
        is_flat = np.zeros(len(slopes), dtype=bool)
        for j, move in enumerate(np.diag(2 * np.nan_to_num(errors))):
            up = self.bounds.clip(theta + move)
            down = self.bounds.clip(theta - move)
            change = (self(up) - self(down)).mean(axis=0)
            predicted = slopes[:, j] * (up[j] - down[j])
            miss = np.abs(change - predicted)

            is_large = miss > np.maximum(np.abs(change) / 2, spread)
            is_uneven |= is_large
            is_flat |= is_large & (predicted == 0)

            # The search for a jump takes many calls, so it runs only if it could add a moment.
            is_suspect = miss > np.maximum(np.abs(change), spread) / 10
            if not self.jumps and (is_suspect & ~is_uneven).any():
                is_uneven |= is_suspect & self._jumps_along(theta, move)
        return is_uneven, is_flat

    def _jumps_along(self, theta: Array, move: Array) -> Array:
        """A mask of the moments that are found to jump on the line through theta along ``move``."""
        has_jump = np.zeros(len(self.reader.names), dtype=bool)
        for jump in jumps_on(path_of(self, theta, move, self.bounds)):
            has_jump |= jump.columns  # A mask of the moments that jump at one place.
        return has_jump
