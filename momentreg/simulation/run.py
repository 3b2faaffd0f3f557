"""Run a Monte Carlo experiment: draw many samples, and fit each one with the user's function.

One sample with its fits is a replicate. Replicates may run in other processes, so each sends back
only a few numbers for every fit, and not the fit itself.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.checks import count, number, position
from momentreg.errors import ConvergenceError, DataError, IdentificationError, OptionError
from momentreg.numerics.runtime.replicates import replicate
from momentreg.simulation.table import Outcome, Replicate, Simulation, true_values

# The errors that an unlucky sample can cause. They are counted. Any other error is a mistake in
# the experiment, and stops it.
_FAILURES = (ConvergenceError, IdentificationError, DataError)


@dataclass(frozen=True)
class _Experiment:
    """The arguments of ``simulate`` that one replicate needs. Calling it runs one replicate."""

    draw: Callable[[np.random.Generator], Any]
    fit: Callable[[Any], Any]
    truth: Mapping[str, Any]
    alpha: float

    def __call__(self, rng: np.random.Generator) -> Replicate:
        data = self.draw(rng)
        try:
            returned = self.fit(data)
        except _FAILURES as error:
            return Replicate(names=[], outcomes={}, errors=[str(error)])
        by_name = returned if isinstance(returned, Mapping) else {"fit": returned}
        outcomes = {}
        errors = []
        for name, entry in by_name.items():
            try:
                outcomes[name] = self._outcomes(name, entry() if callable(entry) else entry)
            except _FAILURES as error:
                errors.append(str(error))
        return Replicate(list(by_name), outcomes, errors)

    def _outcomes(self, name: str, entry: Any) -> dict[str, Outcome]:
        """What to keep of one number, result or test that the user's function returned."""
        if isinstance(entry, numbers.Real | np.bool_):
            return {"value": Outcome(float(entry))}
        if not getattr(entry, "converged", True):
            raise ConvergenceError("The fit did not converge.")
        if hasattr(entry, "params"):
            return self._estimates(name, entry)
        if not hasattr(entry, "pvalue"):
            raise OptionError(
                f"fit must return results, tests or numbers, not {type(entry).__name__}."
            )
        if np.isnan(entry.pvalue):
            raise IdentificationError(f"The test {name!r} is unavailable: its p-value is NaN.")
        return {"statistic": Outcome(entry.statistic, rejects=float(entry.pvalue < self.alpha))}

    def _estimates(self, name: str, result: Any) -> dict[str, Outcome]:
        """For each parameter with a true value: its estimate, and whether its interval covers."""
        intervals = np.asarray(result.conf_int(self.alpha))
        parameters = list(result.params.index)
        outcomes = {}
        for parameter, true_value in true_values(self.truth, name).items():
            j = position(parameter, parameters, "parameter in truth")
            covers = intervals[j, 0] <= true_value <= intervals[j, 1]
            outcomes[parameter] = Outcome(float(result.params.iloc[j]), covers=float(covers))
        if not outcomes:
            raise OptionError(
                f"truth gives no value for the parameters of {name!r}. Pass the true values by "
                f"name, as in truth={{{parameters[-1]!r}: 1.0}}."
            )
        return outcomes


def simulate(
    draw: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any],
    reps: int,
    *,
    truth: Mapping[str, Any] | None = None,
    seed: Any = None,
    n_jobs: int = 1,
    alpha: float = 0.05,
) -> Simulation:
    """Run a Monte Carlo experiment.

    Parameters
    ----------
    draw : callable
        ``draw(rng)`` returns one sample.
    fit : callable
        ``fit(data)`` returns a result, a test or a number, or a dict of them. An entry of the dict
        may be a function without arguments; its failure then leaves the other entries in.
    reps : int
        The number of replicates.
    truth : dict
        The true value of each parameter to report. A dict under the name of a fit holds values
        for that fit alone. Tests and numbers need none.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same results for any ``n_jobs``.
    n_jobs : int
        The number of processes; -1 uses all cores.
    alpha : float
        The level of tests, and one minus that of intervals.

    Returns
    -------
    Simulation
    """
    if not callable(draw) or not callable(fit) or not (truth is None or hasattr(truth, "items")):
        raise OptionError("draw and fit must be functions, and truth a dict such as {'x': 1.0}.")
    truth = {} if truth is None else dict(truth.items())
    experiment = _Experiment(draw, fit, truth, number(alpha, "alpha", 0, 1))
    replicates = replicate(experiment, count(reps, "reps"), seed, n_jobs, "simulate")
    return Simulation(list(replicates), truth, alpha)
