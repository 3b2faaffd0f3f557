"""The methods that ``fit`` takes by name, and the check of their options.

``METHODS`` maps each name to a factory that makes its ``Estimator``. The factory's signature is the
only list of the method's options: an argument with a default is optional, and one without is
required. So a new method needs one line here, and its options are then checked like any other's.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from momentreg.arguments import FOREIGN_METHOD_NAMES, OF_FIT, advice_on_argument
from momentreg.checks import choice, listing, suggestion
from momentreg.errors import OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.conditional.dl import DominguezLobato
from momentreg.estimators.conditional.optimal import OptimalInstruments
from momentreg.estimators.conditional.sel import SmoothedLikelihood
from momentreg.estimators.conditional.smd import SmoothMinimumDistance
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

# Whether a likelihood method takes its probabilities from exponential tilting, whatever its
# criterion, as ETEL does.
_TILTED = True
_NOT_TILTED = False

# ``partial`` binds by position what defines a method, because an argument that it bound by keyword
# would stay in the signature as an option.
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
    # Empirical likelihood (EL), exponential tilting (ET) and their relatives. The arguments are the
    # label, the tilting, and the Cressie-Read criterion's gamma. ``GivenGamma`` has gamma= instead.
    "el": partial(Likelihood, "EL", _NOT_TILTED, -1.0),
    "et": partial(Likelihood, "ET", _NOT_TILTED, 0.0),
    "eel": partial(Likelihood, "Euclidean EL", _NOT_TILTED, 1.0),
    "hd": partial(Likelihood, "Hellinger", _NOT_TILTED, -0.5),
    "cr": partial(GivenGamma, "Cressie-Read", _NOT_TILTED),
    # Bravo's combined estimators take ET's probabilities, and judge them by another criterion:
    # empirical likelihood (ETEL), the Hellinger distance (ETHD), the Euclidean (ETEU), or any.
    "etel": partial(Likelihood, "ETEL", _TILTED, -1.0),
    "ethd": partial(Likelihood, "ETHD", _TILTED, -0.5),
    "eteu": partial(Likelihood, "ETEU", _TILTED, 1.0),
    "cecr": partial(GivenGamma, "Combined Cressie-Read", _TILTED),
    # Three-step Euclidean likelihood (3S), whose probabilities can be negative. The modified forms
    # shrink them towards 1/n: m3S0 just enough that none is negative, and m3S by sqrt(n) times that
    # amount. The number is this power of n.
    "3s": partial(ThreeStep, "Three-step (3S)", None),
    "m3s0": partial(ThreeStep, "Three-step (m3S0)", 0.0),
    "m3s": partial(ThreeStep, "Three-step (m3S)", 0.5),
    # Methods for conditional restrictions.
    "smd": SmoothMinimumDistance,
    "optimal": OptimalInstruments,
    "dl": DominguezLobato,
    "sel": SmoothedLikelihood,
}


def make_estimator(method: Any, options: Mapping[str, Any]) -> tuple[str, Estimator]:
    """The method's name as ``METHODS`` spells it, and its estimator with these options.

    An unknown method, an unknown option or a missing option raises ``OptionError``. The
    estimator's constructor checks the values.
    """
    name = _checked_name(method)
    allowed = _options(name)
    for option in options:
        if option not in allowed:
            advice = _advice_on_unknown_option(name, option)
            raise OptionError(f"Method {name!r} has no option {option!r}. {advice}")
    for option, parameter in allowed.items():
        if parameter.default is parameter.empty and option not in options:
            raise OptionError(
                f"Method {name!r} needs {option}=, as in fit({name!r}, {option}=0.5)."
            )
    return name, METHODS[name](**options)


def has_option(method: str, option: str) -> bool:
    """Whether the method of this name takes the option."""
    return option in _options(method)


@cache
def _options(method: str) -> Mapping[str, inspect.Parameter]:
    """The arguments of a method's factory, by name."""
    return inspect.signature(METHODS[method]).parameters


def _checked_name(method: Any) -> str:
    """The key of ``METHODS`` that the user named.

    ``FOREIGN_METHOD_NAMES`` has names that users may know from elsewhere, with what to type here.
    """
    if isinstance(method, str) and method.lower() in FOREIGN_METHOD_NAMES:
        raise OptionError(f"Unknown method {method!r}. Use {FOREIGN_METHOD_NAMES[method.lower()]}.")
    # Bravo's "Two-step combined nonparametric likelihood estimation of misspecified semiparametric
    # models" reports an ELEU beside ETEL, ETHD and ETEU, so its readers may ask for it.
    if isinstance(method, str) and method.lower() == "eleu":
        raise OptionError(
            "Method 'eleu' is not available, because Bravo's paper does not define it, and it is "
            "not a member of his combined family. Use 'el' for empirical likelihood, or 'eteu' "
            "for exponential tilting with the Euclidean criterion."
        )
    return choice(method, METHODS, "method")


def _advice_on_unknown_option(method: str, option: str) -> str:
    """What the user may have meant by an option that the method does not take.

    It may belong to other methods, be an argument that has another name or place here, or be a
    misspelling of an option of this method or of ``fit`` itself.
    """
    owners = [other for other in METHODS if has_option(other, option)]
    if owners:
        return f"It belongs to {listing(owners)}."
    translated = advice_on_argument(option, to_fit=True)
    if translated:
        return translated
    return suggestion(option, [*_options(method), *OF_FIT])
