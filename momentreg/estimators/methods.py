"""The table of methods. A factory's signature lists the options that the method takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from momentreg.arguments import METHOD_NAMES, OF_FIT, translation
from momentreg.checks import choice, listing, suggestion
from momentreg.errors import OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.conditional.dl import DominguezLobato
from momentreg.estimators.conditional.optimal import OptimalInstruments
from momentreg.estimators.conditional.sel import NeighbourhoodLikelihood
from momentreg.estimators.conditional.smd import FourierWeighted
from momentreg.estimators.gmm.least_squares import (
    LeastSquares,
    SeeminglyUnrelated,
    ThreeStage,
    TwoStage,
)
from momentreg.estimators.gmm.onestep import OneStep
from momentreg.estimators.gmm.sequential import Sequential
from momentreg.estimators.gmm.twostep import Iterated, TwoStep
from momentreg.estimators.kclass.family import Fuller, KClass, Liml
from momentreg.estimators.kclass.ujive import Ujive
from momentreg.estimators.likelihood.cue import ContinuouslyUpdated
from momentreg.estimators.likelihood.family import GivenGamma, Likelihood
from momentreg.estimators.likelihood.three_step import ThreeStep

METHODS: dict[str, Callable[..., Estimator]] = {
    "ols": LeastSquares,
    "2sls": TwoStage,
    "3sls": ThreeStage,
    "sur": SeeminglyUnrelated,
    "liml": Liml,
    "fuller": Fuller,
    "kclass": KClass,
    "ujive": Ujive,
    "onestep": OneStep,
    "sequential": Sequential,
    "gmm": TwoStep,
    "iterated": Iterated,
    "cue": ContinuouslyUpdated,
    "el": partial(Likelihood, "EL", False, -1.0),
    "et": partial(Likelihood, "ET", False, 0.0),
    "eel": partial(Likelihood, "Euclidean EL", False, 1.0),
    "hd": partial(Likelihood, "Hellinger", False, -0.5),
    "cr": partial(GivenGamma, "Cressie-Read", False),
    "etel": partial(Likelihood, "ETEL", True, -1.0),
    "ethd": partial(Likelihood, "ETHD", True, -0.5),
    "eteu": partial(Likelihood, "ETEU", True, 1.0),
    "cecr": partial(GivenGamma, "Combined Cressie-Read", True),
    "3s": partial(ThreeStep, "Three-step (3S)", None),
    "m3s0": partial(ThreeStep, "Three-step (m3S0)", 0.0),
    "m3s": partial(ThreeStep, "Three-step (m3S)", 0.5),
    "smd": FourierWeighted,
    "optimal": OptimalInstruments,
    "dl": DominguezLobato,
    "sel": NeighbourhoodLikelihood,
}


@cache
def _options(method: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(METHODS[method]).parameters


def has_option(method: str, option: str) -> bool:
    return option in _options(method)


def make_estimator(method: Any, options: Mapping[str, Any]) -> tuple[str, Estimator]:
    """Check the method's name and its options."""
    if isinstance(method, str) and method.lower() in METHOD_NAMES:
        raise OptionError(f"Unknown method {method!r}. Here it is {METHOD_NAMES[method.lower()]}.")
    if isinstance(method, str) and method.lower() == "eleu":
        raise OptionError(
            "Method 'eleu' is not available, as Bravo's paper does not define it and it is no "
            "member of his combined family. Use 'el' for empirical likelihood, or 'eteu' for "
            "exponential tilting with the Euclidean criterion."
        )
    name = choice(method, METHODS, "method")
    allowed = _options(name)
    for option in options:
        if option not in allowed:
            others = [other for other in METHODS if option in _options(other)]
            cure = (
                f"It belongs to {listing(others)}."
                if others
                else translation(option, to_fit=True) or suggestion(option, [*allowed, *OF_FIT])
            )
            raise OptionError(f"Method {name!r} has no option {option!r}. {cure}")
    for option, parameter in allowed.items():
        if parameter.default is parameter.empty and option not in options:
            raise OptionError(
                f"Method {name!r} needs {option}=, as in fit({name!r}, {option}=0.5)."
            )
    return name, METHODS[name](**options)
