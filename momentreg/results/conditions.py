"""Conditions under which a member of ``Results`` applies, for the decorator ``applies_if``.

``dir(result)`` leaves out a member whose conditions fail. A condition is a function of the result.
Most need only its ``Fit``, and the functions here adapt those. For example::

    @property
    @applies_if(fit_passes(require_rsquared))
    def rsquared(self): ...

A condition must be quick, and must read no data. It fails only if the member would refuse whatever
its arguments. A refusal that only the numbers can show leaves the member listed.
"""

from __future__ import annotations

from collections.abc import Callable

from momentreg.applicability import applies, passes
from momentreg.fitting.fit import Fit
from momentreg.models.features import Feature
from momentreg.results.base import ResultsWithData, fit_of

Condition = Callable[[ResultsWithData], bool]


def fit_passes(*checks: Callable[[Fit], object]) -> Condition:
    """The condition that none of these checks refuses the fit.

    Prefer this form, and give it the checks that the member itself runs. The two then cannot
    disagree.
    """
    return lambda result: all(passes(check, fit_of(result)) for check in checks)


def fit_satisfies(predicate: Callable[[Fit], bool]) -> Condition:
    """The condition that a predicate is true of the fit."""
    return lambda result: predicate(fit_of(result))


def estimator_offers(name: str) -> Condition:
    """The condition that the estimator's function of this name, such as "bias", suits the fit."""
    return fit_satisfies(lambda fit: applies(fit.estimator, name, fit.problem))


def any_member_applies(*names: str) -> Condition:
    """The condition of a member that is built on others: at least one of those must apply."""
    return lambda result: any(applies(result, name) for name in names)


def has_rows(result: ResultsWithData) -> bool:
    """Whether the model was given rows of data, and not only a published vector of moments."""
    return fit_of(result).built.allows(Feature.ROWS)


def is_in_memory(result: ResultsWithData) -> bool:
    """Whether the data are in memory, and not in a Dask frame."""
    return not fit_of(result).built.sample.table.partitioned


def is_unconditional(result: ResultsWithData) -> bool:
    """Whether the method uses a finite set of moments, and not a conditional restriction."""
    return not fit_of(result).conditional


def has_left_side(result: ResultsWithData) -> bool:
    """Whether some equation has a response to predict. A moment function has no equations."""
    return any(equation.predicts for equation in fit_of(result).built.equations.values())
