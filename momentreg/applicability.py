"""Marks that say when a method or a property applies, so that one can ask without calling it.

``dir(result)`` lists only the members that apply to that fit. It must not call them to find out,
since some take minutes. So a member that may refuse is marked with its conditions: quick functions
that estimate nothing, read no data and give no warning. The optional methods of an estimator are
marked in the same way, because many members of a result depend on them.

A mark never changes what a call does. The member still raises its own refusal, so a condition
should run the same check that raises it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from momentreg.errors import NotApplicableError

Function = TypeVar("Function", bound=Callable[..., Any])


def applies_if(condition: Callable[..., object]) -> Callable[[Function], Function]:
    """Mark a method with a condition. It applies only if all of its conditions are true.

    The condition is called with the object, and with any context that ``applies`` is given. One
    that raises a refusal counts as false. On a property, write the mark below ``@property``.
    """

    def mark(function: Function) -> Function:
        vars(function)["conditions"] = (condition, *_conditions(function))
        return function

    return mark


def never_applies(function: Function) -> Function:
    """Mark a method that has no answer, such as a default that only raises a refusal."""
    return applies_if(lambda *_: False)(function)


def applies(owner: object, name: str, *context: Any) -> bool:
    """Whether the member ``name`` of an object meets its conditions. An unmarked one does."""
    if name in vars(owner):
        return True
    # A name that the class lacks is a mistake in our code, and so raises an AttributeError.
    member = getattr(type(owner), name)
    function = member.fget if isinstance(member, property) else member
    try:
        return all(condition(owner, *context) for condition in _conditions(function))
    except NotApplicableError:
        return False


def passes(check: Callable[..., object], *arguments: Any) -> bool:
    """Whether ``check(*arguments)`` returns, as opposed to raising a refusal."""
    try:
        check(*arguments)
    except NotApplicableError:
        return False
    return True


def _conditions(function: object) -> tuple[Callable[..., object], ...]:
    return getattr(function, "conditions", ())
