"""Advice for a user who gives a table a keyword that it does not have.

Users come from Stata's esttab, R's modelsummary and statsmodels' summary_col, and type the options
that they know. Python would only say that the keyword is unexpected. A function with the decorator
``checking_keywords`` also says what to write instead.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from momentreg.arguments import UnknownArgumentError
from momentreg.checks import suggestion

Function = TypeVar("Function", bound=Callable[..., Any])

# Options of compare, each with the names that other packages have for it. Those without other
# names are listed too, since users also try them on summary() or as_latex().
_OPTIONS_OF_COMPARE: dict[str, tuple[str, ...]] = {
    "show": (),
    "stars": ("star", "starlevels"),
    "keep": (),
    "drop": ("omit", "coef_omit"),
    "order": ("regressor_order",),
    "rename": ("coeflabels", "varlabels", "coef_rename", "labels"),
    "footer": ("stats", "gof_map"),
    "digits": ("fmt", "float_format", "decimals", "precision"),
    "rows": ("info_dict", "add_rows"),
    "groups": ("mgroups",),
    "caption": ("title",),
    "label": (),
    "notes": ("addnotes",),
    "escape": (),
}
# Other packages' keywords for which compare has no option, with the way to get the same result.
_OTHER_WAYS = {
    ("eform", "exponentiate", "irr"): (
        "A table shows the coefficients themselves. For the exponential of the coefficient of x, "
        "with its standard error, use `result.delta('exp(x)')`."
    ),
    ("mtitles", "model_names", "names"): (
        "The keys of a dict head the columns, as in `mr.compare({'IV': result})`."
    ),
    ("output", "file", "using"): (
        "Write the table with its save method, as in `mr.compare([result]).save('table.tex')`."
    ),
}


def checking_keywords(function: Function) -> Function:
    """Decorate a function that builds or writes a table, so that an unknown keyword gets advice."""
    accepted = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        for keyword in options:
            if keyword not in accepted:
                raise UnknownArgumentError(
                    f"{function.__name__} has no argument {keyword!r}. {_advice(keyword, accepted)}"
                )
        return function(*args, **options)

    return cast(Function, wrapper)


def _advice(keyword: str, accepted: list[str]) -> str:
    """What to write in place of ``keyword``, for a function whose arguments are ``accepted``."""
    for keywords, other_way in _OTHER_WAYS.items():
        if keyword in keywords:
            return other_way
    for option, other_names in _OPTIONS_OF_COMPARE.items():
        if keyword == option or keyword in other_names:
            if option in accepted:
                return f"Use {option}=."
            return f"Give it as {option}= to mr.compare, which also takes a list of one fit."
    # It may be a typing mistake: name the argument that was meant, or else list them.
    return suggestion(keyword, accepted)
