"""The functions and constants that an expression in a formula can use.

They come from NumPy, from the formulaic library (splines, ``scale`` and contrasts), and from this
module, which has ``C()`` and the R functions that users expect, such as ``relevel`` and ``pmin``.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.evaluation import comparisons, factor_values, logic
from momentreg.formula.arithmetic.primitives import NUMERIC, log_with_base
from momentreg.formula.syntax import CONTRASTS, STATEFUL


@dataclass(frozen=True)
class Coded:
    """What ``C()`` returns: values to be read as a factor, and how to turn it into columns.

    Attributes
    ----------
    values : vector
        The label of each row.
    contrasts : object or None
        A formulaic contrast, such as ``Sum``, or the user's own matrix. None asks for dummies.
    levels : sequence or None
        The levels, in the order that the user wants. None takes those that occur.
    spans_intercept : bool
        Whether the columns of all levels sum to a constant, so that one may have to be left out.
    """

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Coded:
    """``C(x)``. If ``x`` is itself such a call, its levels are kept unless others are given."""
    if isinstance(data, Coded):
        if levels is None:
            levels = data.levels
        data = data.values
    return Coded(data, contrasts, levels, spans_intercept)


def _factor(x: Any, levels: Any = None) -> Coded:
    """R's ``factor(x, levels)``."""
    return _coded(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Coded:
    """R's ``relevel(x, ref)``: dummies with ``ref`` as the reference level."""
    return replace(_coded(x), contrasts=namespace()["Treatment"](ref))


def _as_numeric(x: Any) -> Any:
    """R's ``as.numeric(x)``, for numbers and booleans only."""
    if np.asarray(x).dtype.kind not in "biuf" or hasattr(x, "cat"):
        raise TypeError(
            "as.numeric() takes only numbers or booleans, because for a factor R would give its "
            "codes and not its values. Convert the column with pd.to_numeric."
        )
    return 1.0 * x


# What users call. The parser turns the dot of R's ``as.factor`` and the like into an underscore.
_USER_FUNCTIONS = {
    "C": _coded,
    "I": lambda x: x,
    "log": log_with_base,
    "factor": _factor,
    "as_factor": _factor,
    "relevel": _relevel,
    "ifelse": logic.choice,
    "is_na": pd.isna,
    "as_numeric": _as_numeric,
    "c": lambda *items: list(items),
    "pmin": lambda *items: functools.reduce(np.minimum, items),
    "pmax": lambda *items: functools.reduce(np.maximum, items),
    "mean": np.mean,
    "sd": lambda x: np.std(x, ddof=1),
}
# What the parser writes in place of ``&``, ``|``, ``!`` and ``in``. Users do not call these.
_LOGIC = {
    "_and": logic.both,
    "_or": logic.either,
    "_not": logic.negation,
    "_in": comparisons.among,
    # Wraps a comparison, to make it NaN and not False where an operand is missing.
    "_known": logic.unless_missing,
}
# Calls that are inserted into an expression before it runs, to keep its values exact. Floats would
# round a long integer such as an identifier, and pandas does no arithmetic on a factor of years.
_EXACTNESS = {
    # Comparisons, in which a factor stands for its values.
    "_compared": comparisons.compared,
    "_between": comparisons.between,
    # Turns a factor whose levels are numbers into floats.
    "_numbers": factor_values.as_numbers,
    # Turns the result of arithmetic on Python's unbounded integers back into a NumPy type.
    "_narrowed": factor_values.narrowed,
    # Wraps a column, so that its mean, median or quantile keeps the digits of long integers.
    "_summarised": factor_values.ExactSummaries,
}
_NUMBERS = {"pi": np.pi, "Inf": np.inf, "NA": np.nan}


@functools.cache
def namespace() -> dict[str, Any]:
    """The global names with which an expression's code runs. formulaic is loaded on first use."""
    from formulaic.transforms import TRANSFORMS

    # STATEFUL names the transforms that learn from the sample. NUMERIC has exp, sqrt and the like.
    # CONTRASTS names the codings of a factor, such as Sum. "contr" has them as in R: contr.sum.
    from_formulaic = {name: TRANSFORMS[name] for name in ("contr", *STATEFUL, *CONTRASTS)}
    return {"np": np, **from_formulaic, **NUMERIC, **_USER_FUNCTIONS, **_LOGIC, **_EXACTNESS}


def constant(name: str) -> Any:
    """The value of a built-in name such as ``pi``, ``np.inf`` or ``Sum``; None for any other."""
    if name in _NUMBERS:
        return _NUMBERS[name]
    module, _, attribute = name.partition(".")
    if module in ("np", "contr") and attribute:
        return getattr(namespace()[module], attribute, None)
    return namespace()[name] if name in CONTRASTS else None
