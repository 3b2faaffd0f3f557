"""The bootstrap schemes: each turns a fit's ``Problem`` into a random one, to be estimated again.

Most schemes only change the mass, which says how often each row counts. They draw a mass for each
*unit*, such as a row, a cluster or a period, and give it to all rows of that unit. ``Parametric``
and ``Wild`` change the moments themselves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.inference.instruments.reduced_form import model_in_words
from momentreg.moments.instrumented import linear_moments
from momentreg.moments.violations import Recentred
from momentreg.numerics.arrays import Array, looked_up, scale_rows, times
from momentreg.numerics.projection import Projector


class Discrete(NamedTuple):
    """A distribution on a few ``values``, with their ``probabilities``."""

    values: tuple[float, ...]
    probabilities: tuple[float, ...]

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """``size`` independent draws, each from one uniform number."""
        thresholds = np.cumsum(self.probabilities[:-1])
        return np.array(self.values)[np.searchsorted(thresholds, rng.random(size))]


_ROOT5 = np.sqrt(5.0)
# Mammen's distribution plus one: positive, with a mean and a variance of one.
_TWO_POINT = Discrete(
    values=((3 - _ROOT5) / 2, (3 + _ROOT5) / 2),
    probabilities=((5 + _ROOT5) / 10, (5 - _ROOT5) / 10),
)
#: The values of ``weights=`` for the multiplier bootstrap.
MULTIPLIERS = ("two-point", "exponential")
#: The values of ``weights=`` for a wild bootstrap. Each has a mean of zero and a variance of one.
SIGNS = {
    "rademacher": Discrete((-1.0, 1.0), (0.5, 0.5)),
    "mammen": Discrete(tuple(value - 1 for value in _TWO_POINT.values), _TWO_POINT.probabilities),
    "webb": Discrete(
        tuple(sign * np.sqrt(square) for sign in (-1, 1) for square in (0.5, 1, 1.5)), (1 / 6,) * 6
    ),
}
# The mass that ``Floored`` leaves on a unit that was not drawn.
_FLOOR = 0.01


class Resampler(ABC):
    """A bootstrap scheme. ``why_draws_fail`` is its advice for a warning about failed draws."""

    why_draws_fail = (
        "A draw fails if its search finds no optimum, as happens when the model is weakly "
        "identified or badly wrong. Refit with 'gmm' or '2sls'."
    )

    @abstractmethod
    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem:
        """One random version of the problem."""


@dataclass(frozen=True)
class MassResampler(Resampler):
    """A scheme that puts a random mass on each unit.

    Attributes
    ----------
    n_units : int
        The number of units.
    codes : array or None
        The unit of each row; None if each row is a unit.
    """

    n_units: int
    codes: Array | None

    @abstractmethod
    def unit_mass(self, rng: np.random.Generator) -> Array:
        """A random mass for each unit. The masses sum to the number of units."""

    def on_rows(self, unit_values: Array) -> Array:
        """Give each row the value of its unit."""
        return unit_values if self.codes is None else looked_up(unit_values, self.codes)

    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem:
        """The same problem, with each row given the random mass of its unit."""
        return problem.reweighted(self.on_rows(self.unit_mass(rng)))


@dataclass(frozen=True)
class Multiplier(MassResampler):
    """The multiplier bootstrap: a positive mass on every unit, so that none is lost.

    ``distribution`` is one of ``MULTIPLIERS``. Both have a mean and a variance of one.
    """

    distribution: str

    def unit_mass(self, rng: np.random.Generator) -> Array:
        """Independent multipliers, rescaled to sum to the number of units."""
        if self.distribution == "exponential":
            mass = rng.standard_exponential(self.n_units)
        else:
            mass = _TWO_POINT.sample(rng, self.n_units)
        return mass * (self.n_units / mass.sum())


@dataclass(frozen=True)
class Counts(MassResampler):
    """Units drawn with replacement. A unit's mass is the number of times that it was drawn.

    Without ``probabilities`` all units are equally likely, which is the pairs bootstrap.
    """

    probabilities: Array | None = None
    why_draws_fail = (
        "A draw fails if it misses every row of a rare dummy, or if its fit does not converge. "
        "Try bootstrap(kind='multiplier'), which keeps every row."
    )

    def unit_mass(self, rng: np.random.Generator) -> Array:
        """How often each unit comes up in as many draws as there are units."""
        drawn = rng.choice(self.n_units, self.n_units, p=self.probabilities)
        return np.bincount(drawn, minlength=self.n_units).astype(float)


@dataclass(frozen=True)
class Blocks(MassResampler):
    """The circular block bootstrap, whose units are periods. All entities get the same draws.

    It draws *runs* of ``length`` consecutive periods. A run wraps around from the last period to
    the first.
    """

    length: int
    why_draws_fail = (
        "A draw fails if it does not converge, or loses every period of a rare dummy. Absorb or "
        "drop such dummies."
    )

    def unit_mass(self, rng: np.random.Generator) -> Array:
        """How often each period occurs in random runs that are laid end to end."""
        n_periods = self.n_units
        n_runs = (n_periods + self.length - 1) // self.length
        starts = rng.integers(n_periods, size=n_runs)
        end_to_end = (starts[:, None] + np.arange(self.length)).ravel()
        drawn = end_to_end[:n_periods] % n_periods  # The last run may be cut short.
        return np.bincount(drawn, minlength=n_periods).astype(float)


@dataclass(frozen=True)
class Floored(MassResampler):
    """The draws of the scheme ``inner``, with 1% of the mass spread equally over all units.

    A dummy whose rows were not drawn then stays identified, and hardly affects the rest. Smooth
    random masses would do that too, but their draws of a test statistic have too light a tail.
    """

    inner: MassResampler

    def unit_mass(self, rng: np.random.Generator) -> Array:
        """The inner scheme's masses, moved 1% of the way towards one."""
        return (1 - _FLOOR) * self.inner.unit_mass(rng) + _FLOOR


class Parametric(Resampler):
    """Redraws a published vector of moments from its normal distribution.

    Such moments come with a covariance and without data. The model holds them as artificial
    ``rows``, whose mean and its sampling covariance are the published ones. A random normal
    combination of the centred rows therefore has that covariance.
    """

    def __init__(self, problem: Problem, theta: Array) -> None:
        separable = problem.source.separable  # The data moments, apart from the model of them.
        if separable is None or not separable.published:
            raise NotApplicableError(
                "kind='parametric' is for a published vector of moments, as in "
                "Model.from_moments(). This model has rows of data to resample, so use "
                "kind='multiplier' or 'pairs'."
            )
        self.rows = separable.data.at(theta).rows()

    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem:
        """The problem with a normal draw of the sampling error taken from every moment row."""
        n_rows = len(self.rows)
        noise = rng.standard_normal(n_rows) @ (self.rows - self.rows.mean(axis=0)) / n_rows
        return problem.with_moments(Recentred(problem.moments, noise))


class Wild(Resampler):
    """The wild bootstrap of linear equations, about the estimate and with no null imposed.

    In each equation, let u be the residual at the estimate, and X its derivative in theta: the
    regressors with their sign changed. The first stage splits X into its projection F on the
    instruments and a rest V. A draw takes one random sign s for each unit, from the entry
    ``distribution`` of ``SIGNS``, and has the residual

        u*(theta) = s u + (F + s V)(theta - estimate).

    The same sign on u and V keeps their correlation, and so the endogeneity. The instruments stay
    as they are, and the moments hold at the estimate on average over the draws.

    Attributes
    ----------
    theta : array of k
        The estimate.
    n_units, codes
        The number of units, and the unit of each row; None if each row is a unit.
    residuals : array, n x equations
        The u.
    instruments, fitted, first_stage_residuals : lists of arrays
        For each equation, its instruments, F and V.
    projectors : list of Projector
        For each equation, the regression on its absorbed effects and smooth terms; empty if the
        model has none.
    """

    def __init__(
        self, problem: Problem, theta: Array, n_units: int, codes: Array | None, distribution: str
    ) -> None:
        source = problem.source
        product = problem.moments.product_form()  # The moments as residuals times instruments.
        if product is None or not problem.moments.linear:
            raise _no_wild_bootstrap(model_in_words(source))
        if source.conditioning is not None:
            raise _no_wild_bootstrap("a model with given=")
        if source.has_generated_regressors:
            raise _no_wild_bootstrap("a model with expect()")
        if source.irregular_option:  # An equation is not one residual on every row.
            raise _no_wild_bootstrap(f"a model with {source.irregular_option}")
        if len(source.first_steps) not in (0, len(product.instruments)):
            raise NotApplicableError(
                "The wild bootstrap needs s() in every equation of a system, or in none. Use "
                "kind='multiplier'."
            )
        self.theta = theta
        self.n_units = n_units
        self.codes = codes
        self.distribution = distribution
        self.instruments = product.instruments
        self.residuals, slopes = product.residuals.rows_and_slopes(theta)
        self.fitted = [
            times(z, np.linalg.solve(z.T @ z, z.T @ slope))
            for z, slope in zip(self.instruments, slopes)
        ]
        self.first_stage_residuals = [slope - fitted for slope, fitted in zip(slopes, self.fitted)]
        self.projectors = [Projector(step.span, step.weight) for step in source.first_steps]

    def draw(self, problem: Problem, rng: np.random.Generator) -> Problem:
        """The problem with new linear moments, whose residual is u*."""
        signs = SIGNS[self.distribution].sample(rng, self.n_units)
        if self.codes is not None:
            signs = signs[self.codes]
        residuals_at_zero = []
        slopes = []
        for j, fitted in enumerate(self.fitted):
            signed = self._signed_residuals(j, signs)
            slope = fitted + signed[:, 1:]
            slopes.append(slope)
            residuals_at_zero.append(signed[:, 0] - slope @ self.theta)
        moments = linear_moments(np.array(residuals_at_zero).T, slopes, self.instruments)
        # The new moments are partialled already, so they need no first steps.
        return problem.with_moments(moments, first_steps=())

    def _signed_residuals(self, j: int, signs: Array) -> Array:
        """``s u`` beside ``s V`` for equation j, less their absorbed effects and smooth terms."""
        signed = scale_rows(
            np.vstack([self.residuals[:, j], self.first_stage_residuals[j].T]).T, signs
        )
        if self.projectors:
            projector = self.projectors[j]
            # The columns carry the root of the sampling weights, and the projector takes them bare.
            root_weight = np.sqrt(projector.weight)
            signed -= scale_rows(projector.fitted(scale_rows(signed, 1 / root_weight)), root_weight)
        return signed


def _no_wild_bootstrap(model: str) -> NotApplicableError:
    """The refusal of the wild bootstrap for a ``model``, such as "a model with given="."""
    return NotApplicableError(
        "The wild bootstrap is for linear equations with instruments, and does not apply to "
        f"{model}. Use kind='multiplier'."
    )
