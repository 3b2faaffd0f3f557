"""The calls that a user typed, kept so that advice can repeat them with a change.

A caution tells the user what to type, as a complete expression on the names ``mr``, ``data``,
``model`` and ``result``. To keep a fit's other options, it starts from the user's own arguments. A
plain value, such as a string or a list of numbers, is written out. Any other, such as an array of
clusters, is written as a lookup in ``model.arguments`` or ``result.fit_arguments``.
"""

from __future__ import annotations

import functools
import inspect
import json
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

# A list or dict with more entries is data, and is not written out.
_MOST_ENTRIES = 30
# What a caution advises. Its strings are in double quotes, unlike those of other messages.
_ADVISED_CODE = re.compile(r'`(?:mr|model|result)\.[^`]*"[^`]*`')
_TRIPLE_QUOTE = '"""'
_STRING = re.compile(r'""".*?"""|"(?:[^"\\]|\\.)*"')
# A longer string may not fit on a printed line. Triple quotes let it be broken, as a formula can.
_LONGEST_QUOTED = 45
# textwrap breaks only at ASCII spaces, so this character for private use stands in for the others.
_FIXED_SPACE = "\ue000"
#: The arguments of ``Model.fit`` that choose the covariance.
COVARIANCE_ARGUMENTS = ("cov_type", "cov_kwds", "cluster", "misspecified", "small")
# All of its arguments that do not belong to one method.
_OF_EVERY_METHOD = {*COVARIANCE_ARGUMENTS, "start", "multistart", "on_failure", "maxiter", "df"}


def wrap_prose(text: str, width: int, indent: str = "") -> list[str]:
    """Wrap text into lines, the later ones with ``indent``, so that advised code can be pasted.

    Python allows a line break between a call's arguments, but not inside ordinary quotes.
    """
    if not _ADVISED_CODE.search(text):
        return textwrap.wrap(text, width, subsequent_indent=indent)

    def protected(quoted: re.Match[str]) -> str:
        string = quoted.group()
        return string if string.startswith(_TRIPLE_QUOTE) else string.replace(" ", _FIXED_SPACE)

    joined = _ADVISED_CODE.sub(lambda code: _STRING.sub(protected, code.group()), text)
    lines = textwrap.wrap(joined, width, subsequent_indent=indent, break_on_hyphens=False)
    return [line.replace(_FIXED_SPACE, " ") for line in lines]


@dataclass(frozen=True)
class Code:
    """An expression that stands in a call in place of a value."""

    text: str


def literal(value: Any) -> str | None:
    """Python's text for a plain value; None for a value that has no short text."""
    if isinstance(value, Code):
        return value.text
    if isinstance(value, str):
        # Advice stands between backticks, so it must hold none of its own.
        quoted = json.dumps(str(value), ensure_ascii=False).replace("`", r"\x60")
        return f'""{quoted}""' if len(value) > _LONGEST_QUOTED and " " in value else quoted
    if value is None:
        return "None"
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        number = float(value)
        return repr(number).removesuffix(".0") if math.isfinite(number) else f'float("{number}")'
    if isinstance(value, Mapping | list | tuple) and len(value) <= _MOST_ENTRIES:
        return _container_literal(value)
    return None


def _container_literal(container: Mapping[Any, Any] | list[Any] | tuple[Any, ...]) -> str | None:
    """The text of a dict, list or tuple; None if one of its entries has none."""
    entries = [literal(entry) for entry in container]
    if isinstance(container, Mapping):
        values = [literal(value) for value in container.values()]
        if None in entries or None in values:
            return None
        return "{" + ", ".join(f"{key}: {value}" for key, value in zip(entries, values)) + "}"
    if None in entries:
        return None
    inside = ", ".join(map(str, entries))
    if isinstance(container, list):
        return f"[{inside}]"
    return f"({inside},)" if len(entries) == 1 else f"({inside})"


@dataclass(frozen=True)
class Call:
    """A call of the function ``name``, with its positional and its keyword arguments."""

    name: str
    positional: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_writable(self) -> bool:
        """Whether every argument is a plain value or ``Code``."""
        values = (*self.positional, *self.keywords.values())
        return all(literal(value) is not None for value in values)

    def __str__(self) -> str:
        """The call as code. It must be writable."""
        assert self.is_writable
        arguments = [str(literal(value)) for value in self.positional]
        arguments += [f"{name}={literal(value)}" for name, value in self.keywords.items()]
        return f"{self.name}({', '.join(arguments)})"


def without_defaults(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a call of ``function``, without those that equal their defaults."""
    parameters = _parameters(function)
    kept = {}
    for name, value in arguments.items():
        default = parameters[name].default if name in parameters else inspect.Parameter.empty
        is_default = value is default or (isinstance(value, str) and value == default)
        if not is_default:
            kept[name] = value
    return kept


@functools.cache
def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A function's parameters. They are cached, as reading them would slow a small fit."""
    return inspect.signature(function).parameters


def snapshot(value: Any) -> Any:
    """A copy of a dict or list of arguments, which the user may change later.

    The containers inside it are copied too. Arrays, frames and long lists are not.
    """
    if type(value) is dict:
        return {key: snapshot(entry) for key, entry in value.items()}
    if type(value) is list and len(value) <= _MOST_ENTRIES:
        return [snapshot(entry) for entry in value]
    return value


def model_arguments(
    constructor: Callable[..., Any], positional: Sequence[Any], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments of a model's constructor that advice may repeat; none if it has no formula.

    ``positional`` has no entry for ``self`` or ``cls``.
    """
    names = list(_parameters(constructor))[1:]
    if "formula" not in names:
        return {}
    arguments = without_defaults(constructor, {**dict(zip(names, positional)), **keywords})
    del arguments["data"]
    context = arguments.pop("context", None)
    if context is not None:
        # It may be all of globals(), so keep only the names that the other arguments mention.
        words = re.findall(r"\w+", " ".join(filter(None, map(literal, arguments.values()))))
        arguments["context"] = {word: context[word] for word in words if word in context}
    return snapshot(arguments)


@dataclass(frozen=True)
class TypedCalls:
    """How the user made a model and fitted it.

    Attributes
    ----------
    constructor : str
        The constructor's name in the package, such as "Model.dynamic"; or empty.
    model_arguments : mapping
        The constructor's arguments by name, without the data. They are kept only for a formula.
    fit_arguments : mapping
        The arguments of ``fit`` by name.
    model_name : str
        The code for the model. To the user, "model" is the one that they made, so a first stage's
        is "result.model".
    """

    constructor: str = ""
    model_arguments: Mapping[str, Any] = field(default_factory=dict)
    fit_arguments: Mapping[str, Any] = field(default_factory=dict)
    model_name: str = "model"

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the model's arguments out of a pickle if they have a ``context``.

        That may hold modules, which cannot be pickled.
        """
        model_arguments = {} if "context" in self.model_arguments else self.model_arguments
        return TypedCalls, (self.constructor, model_arguments, self.fit_arguments, self.model_name)

    @property
    def can_remake_model(self) -> bool:
        """Whether ``refit`` can write the model with other arguments."""
        return "formula" in self.model_arguments

    def refit(
        self, fit: Mapping[str, Any] | None = None, model: Mapping[str, Any] | None = None
    ) -> str:
        """Code that repeats the fit, with changes to the arguments of ``fit`` or of the model.

        A change to None leaves that argument out. Without any change, the code is "result".
        """
        if not fit and not model:
            return "result"
        arguments = _changed(self.fit_arguments, fit or {}, "result.fit_arguments")
        method = (arguments.pop("method"),) if "method" in arguments else ()
        return f"{self._model_code(model or {})}.{Call('fit', method, arguments)}"

    def _model_code(self, changes: Mapping[str, Any]) -> str:
        """Code for the model, with some changes to its arguments."""
        if not changes:
            return self.model_name
        arguments = _changed(self.model_arguments, changes, "model.arguments")
        formula = arguments.pop("formula")
        return str(Call(f"mr.{self.constructor}", (formula, Code("data")), arguments))

    def for_method(self, method: str) -> dict[str, Any]:
        """Changes that choose another method, and leave out the options of the present one."""
        of_method = [name for name in self.fit_arguments if name not in _OF_EVERY_METHOD]
        return dict.fromkeys(of_method) | {"method": method}

    @property
    def clusters(self) -> Any:
        """The fit's clusters as a value for ``cluster=``, however they were given; or None."""
        groups = (self.fit_arguments.get("cov_kwds") or {}).get("groups")
        if groups is None:
            return self.fit_arguments.get("cluster")
        if literal(groups) is None:
            return Code('result.fit_arguments["cov_kwds"]["groups"]')
        return groups

    def with_constructor(self, constructor: str) -> TypedCalls:
        """The same arguments, for another constructor."""
        return replace(self, constructor=constructor)


def _changed(
    arguments: Mapping[str, Any], changes: Mapping[str, Any], store: str
) -> dict[str, Any]:
    """The changed arguments. One that cannot be written out is looked up in ``store``."""
    changed = {}
    for name, value in {**arguments, **changes}.items():
        if value is None:
            continue
        changed[name] = Code(f'{store}["{name}"]') if literal(value) is None else value
    return changed
