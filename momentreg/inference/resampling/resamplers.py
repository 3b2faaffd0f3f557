"""The random problems of each kind of bootstrap."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.moments.instrumented import linear_moments
from momentreg.moments.violations import Recentred
from momentreg.numerics.arrays import Array, looked_up, scaled, times
from momentreg.numerics.projection import Projector

_ROOT5 = np.sqrt(5.0)
# Values and probabilities. Multipliers have mean and variance one; signs have mean zero.
_TWO_POINT = ((3 - _ROOT5) / 2, (3 + _ROOT5) / 2), ((5 + _ROOT5) / 10, (5 - _ROOT5) / 10)
MULTIPLIERS = ("two-point", "exponential")
SIGNS = {
    "rademacher": ((-1.0, 1.0), (0.5, 0.5)),
    "mammen": (tuple(value - 1 for value in _TWO_POINT[0]), _TWO_POINT[1]),
    "webb": (tuple(s * np.sqrt(v) for s in (-1, 1) for v in (0.5, 1, 1.5)), (1 / 6,) * 6),
}


def discrete(rng: np.random.Generator, law: tuple[tuple, tuple], size: int) -> Array:
    return np.array(law[0])[np.searchsorted(np.cumsum(law[1][:-1]), rng.random(size))]


class Resampler(ABC):
    why_draws_fail = (
        "A draw fails if its search finds no optimum, as happens when the model is weakly "
        "identified or badly wrong. Try bounds= on the model, or 'gmm' or '2sls'."
    )

    @abstractmethod
    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem: ...


@dataclass(frozen=True)
class MassResampler(Resampler):
    """Random mass on ``size`` units; ``codes`` gives each row's unit, or None if it is its own."""

    size: int
    codes: Array | None

    @abstractmethod
    def unit_mass(self, rng: np.random.Generator) -> Array: ...

    def on_rows(self, values: Array) -> Array:
        return values if self.codes is None else looked_up(values, self.codes)

    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem:
        return problem.reweighted(self.on_rows(self.unit_mass(rng)))


@dataclass(frozen=True)
class Multiplier(MassResampler):
    law: str

    def unit_mass(self, rng: np.random.Generator) -> Array:
        mass = (
            rng.standard_exponential(self.size)
            if self.law == "exponential"
            else discrete(rng, _TWO_POINT, self.size)
        )
        return mass * (self.size / mass.sum())


@dataclass(frozen=True)
class Counts(MassResampler):
    """Units drawn with replacement, with equal or given probabilities."""

    probabilities: Array | None = None
    why_draws_fail = (
        "A draw fails if it loses a rare dummy or does not converge; kind='multiplier' keeps "
        "every row."
    )

    def unit_mass(self, rng: np.random.Generator) -> Array:
        return np.bincount(
            rng.choice(self.size, self.size, p=self.probabilities), minlength=self.size
        ).astype(float)


@dataclass(frozen=True)
class Blocks(MassResampler):
    """Circular blocks of consecutive periods, the same for every entity."""

    length: int
    why_draws_fail = (
        "A draw fails if it does not converge, or loses every period of a rare dummy. Absorb or "
        "drop such dummies."
    )

    def unit_mass(self, rng: np.random.Generator) -> Array:
        starts = rng.integers(self.size, size=-(-self.size // self.length))
        chosen = (starts[:, None] + np.arange(self.length)).ravel()[: self.size] % self.size
        return np.bincount(chosen, minlength=self.size).astype(float)


@dataclass(frozen=True)
class Floored(MassResampler):
    """The draws of another scheme, with 1% of the mass spread equally, so that no row is lost.

    A dummy whose rows were not drawn then stays identified, and hardly affects the rest. Smooth
    random weights would do that too, but their draws of a test statistic have too light a tail.
    """

    inner: MassResampler

    def unit_mass(self, rng: np.random.Generator) -> Array:
        return 0.99 * self.inner.unit_mass(rng) + 0.01


class Parametric(Resampler):
    """A published vector of moments, redrawn from its normal law."""

    def __init__(self, problem: Problem, theta: Array) -> None:
        if problem.source.separable is None or not problem.source.separable.published:
            raise NotApplicableError(
                "kind='parametric' is for a published vector of moments. Rows are resampled with "
                "kind='multiplier' or 'pairs'."
            )
        self.rows = problem.source.separable.data.at(theta).rows()

    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem:
        size = len(self.rows)
        noise = rng.standard_normal(size) @ (self.rows - self.rows.mean(axis=0)) / size
        return problem.with_moments(Recentred(problem.moments, noise))


class Wild(Resampler):
    """One random sign per cluster, on the residual and on the first-stage residuals alike."""

    def __init__(
        self, problem: Problem, theta: Array, size: int, codes: Array | None, law: str
    ) -> None:
        source, factors = problem.source, problem.moments.product_form()
        if (
            factors is None
            or not problem.moments.linear
            or source.conditioning is not None
            or source.generated
            or source.irregular
        ):
            raise NotApplicableError(
                "The wild bootstrap is for linear equations with instruments and without "
                "expect() or where={...}. Use kind='multiplier'."
            )
        if len(source.steps) not in (0, len(factors.instruments)):
            raise NotApplicableError(
                "The wild bootstrap needs s() in every equation of a system, or in none."
            )
        self.theta, self.size, self.codes, self.law = theta, size, codes, law
        self.instruments = factors.instruments
        self.residuals, slopes = factors.residuals.rows_and_slopes(theta)
        self.fitted = [
            times(z, np.linalg.solve(z.T @ z, z.T @ slope))
            for z, slope in zip(self.instruments, slopes)
        ]
        self.noise = [slope - fitted for slope, fitted in zip(slopes, self.fitted)]
        self.projectors = [Projector(step.span, step.weight) for step in source.steps]

    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem:
        signs = discrete(rng, SIGNS[self.law], self.size)
        signs = signs if self.codes is None else signs[self.codes]
        responses, slopes = [], []
        for j, (fitted, noise) in enumerate(zip(self.fitted, self.noise)):
            errors = scaled(np.vstack([self.residuals[:, j], noise.T]).T, signs)
            if self.projectors:
                root = np.sqrt(self.projectors[j].weight)
                errors -= scaled(self.projectors[j].fitted(scaled(errors, 1 / root)), root)
            slopes.append(fitted + errors[:, 1:])
            responses.append(errors[:, 0] - slopes[-1] @ self.theta)
        return problem.with_moments(
            linear_moments(np.array(responses).T, slopes, self.instruments), steps=()
        )
