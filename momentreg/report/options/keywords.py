"""Keywords that a table does not have, with the translations of those from other packages."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from momentreg.arguments import UnknownArgumentError
from momentreg.checks import suggestion

F = TypeVar("F", bound=Callable[..., Any])

# What Stata's esttab, R's modelsummary and statsmodels' summary_col call the options of compare.
_IN_COMPARE = {
    **dict.fromkeys(("star", "starlevels"), "stars"),
    **dict.fromkeys(("fmt", "float_format", "decimals", "precision"), "digits"),
    **dict.fromkeys(("coeflabels", "varlabels", "coef_rename", "labels"), "rename"),
    **dict.fromkeys(("stats", "gof_map"), "footer"),
    **dict.fromkeys(("info_dict", "add_rows"), "rows"),
    **dict.fromkeys(("omit", "coef_omit"), "drop"),
    "regressor_order": "order",
    "mgroups": "groups",
    "addnotes": "notes",
    "title": "caption",
    **{name: name for name in ("stars", "show", "keep", "drop", "order", "rename", "footer")},
    **{name: name for name in ("digits", "rows", "groups", "caption", "label", "notes", "escape")},
}
_CURES = {
    **dict.fromkeys(
        ("eform", "exponentiate", "irr"),
        "A table shows the coefficients themselves. For the exponential of that of x, with its "
        "standard error, use `result.delta('exp(x)')`.",
    ),
    **dict.fromkeys(
        ("mtitles", "model_names", "names"),
        "The keys of a dict head the columns, as in `mr.compare({'IV': result})`.",
    ),
    **dict.fromkeys(
        ("output", "file", "using"),
        "Write the table with its save method, as in `mr.compare([result]).save('table.tex')`.",
    ),
}


def _cure(name: str, known: list[str]) -> str:
    if name in _CURES:
        return _CURES[name]
    if name not in _IN_COMPARE:
        return suggestion(name, known)
    if _IN_COMPARE[name] in known:
        return f"Use {_IN_COMPARE[name]}=."
    return f"Give it as {_IN_COMPARE[name]}= to mr.compare, which also takes a list of one fit."


def checking_keywords(function: F) -> F:
    """Make a function that builds or writes a table answer an unknown keyword with a cure."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        for name in options:
            if name not in known:
                raise UnknownArgumentError(
                    f"{function.__name__} has no argument {name!r}. {_cure(name, known)}"
                )
        return function(*args, **options)

    return cast(F, wrapper)
