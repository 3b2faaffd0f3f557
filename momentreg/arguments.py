"""Tell users what to type when they give an argument in the wrong place, or by another name.

People come here from Stata, R and statsmodels, and write ``vce=`` or ``fit("twostep")``. Or they
give ``fit`` an argument of the model. We accept none of these, but the error says what works here.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from momentreg.checks import suggestion
from momentreg.errors import OptionError

F = TypeVar("F", bound=Callable[..., Any])

#: What other packages call a method, and the words that complete "Use ...".
FOREIGN_METHOD_NAMES = {
    **dict.fromkeys(("twostep", "two-step", "2step", "gmm2s", "efficient"), "'gmm'"),
    **dict.fromkeys(("igmm", "iterative", "iter"), "'iterated'"),
    **dict.fromkeys(("iv", "tsls", "ivreg", "ivregress"), "'2sls'"),
    **dict.fromkeys(("sure", "sureg"), "'sur'"),
    **dict.fromkeys(("fe", "within"), "absorb= on the model, and then 'ols' or '2sls'"),
    **dict.fromkeys(("jive", "jive1", "ijive", "cjive"), "'ujive'"),
    "reg3": "'3sls'",
    "gel": "'el', 'et' or 'etel'",
    "wls": "weights= on the model, and then 'ols'",
}
#: The arguments of the constructors of a model.
OF_MODEL = (
    *("instruments", "given", "params", "bounds", "weights", "absorb", "entity", "time"),
    *("missing", "context", "family", "corr", "jacobian", "first_step", "data", "formula"),
    *("define", "where", "constraints", "each", "quantile", "draws", "simulations", "step"),
    *("endogenous", "predetermined", "system", "transform", "time_effects", "collapse", "max_lag"),
)
#: The arguments that ``fit`` takes with every method.
OF_FIT = (
    *("cov_type", "cov_kwds", "cluster", "misspecified", "small", "start", "method"),
    *("multistart", "on_failure", "maxiter"),
)
# The commonest arguments that ``fit`` takes with only some methods.
_OF_A_METHOD = ("weight_matrix", "center", "windmeijer", "kappa", "gamma", "smooth", "df")
# Other packages' arguments, with what to type here.
_FOREIGN = {
    **dict.fromkeys(("vce", "vcov", "se"), "Use fit(cov_type=...) or fit(cluster=...)."),
    **dict.fromkeys(("clusters", "groups", "cluster_by"), "Use fit(cluster=...)."),
    "subset": "Use Model(..., where='year >= 1990'), or select the rows of the data.",
    "where": "Select the rows of the data, as with data.query(...).",
    **dict.fromkeys(("fe", "fixef", "fixed_effects"), "Use Model(..., absorb=...)."),
    **dict.fromkeys(("pweight", "aweight", "weight"), "Use Model(..., weights=...)."),
    **dict.fromkeys(("index", "panel", "panel_id"), "Use Model(..., entity=..., time=...)."),
    **dict.fromkeys(("debiased", "use_t"), "Use fit(small=True)."),
    "maxlags": "It goes in cov_kwds, as in fit(cov_type='HAC', cov_kwds={'maxlags': 4}).",
    "kernel": "It goes in cov_kwds, as in fit(cov_type='HAC', cov_kwds={'kernel': 'parzen'}).",
    "offset": "It is a term of the formula, as in 'y ~ x + offset(w)'.",
    "exposure": "Its logarithm is a term of the formula, as in 'y ~ x + offset(log(w))'.",
    "noleveleq": "Model.dynamic has no equation in levels by default. system=True adds it.",
    "orthogonal": "Use Model.dynamic(..., transform='fod').",
    "robust": "Standard errors are robust by default. For others, use fit(cov_type=...).",
    "twostep": "Two-step GMM is fit('gmm'), and one-step GMM is fit('onestep').",
    "igmm": "Use fit('iterated').",
    "wmatrix": "The weight matrix follows fit(cov_type=...).",
}
# By constructor and argument, the advice that is special to one kind of model.
_REFUSED = {
    ("Model.quantile", "absorb"): (
        "Fixed effects cannot be absorbed in a quantile model, because demeaning the data does "
        "not remove them from a quantile. Add their dummies to the formula, as in C(firm)."
    ),
    ("Model.quantile", "given"): "List instruments instead, as in instruments='bs(z, df=5)'.",
    **dict.fromkeys(
        (("Model.qif", name) for name in ("cov_struct", "corstr", "correlation")),
        "The working correlation is corr=, such as corr='exchangeable' or corr='ar1'.",
    ),
}
# What statsmodels, geepack, Stata and SAS call the unit of a panel.
_UNIT_NAMES = ("groups", "group", "id", "subject", "i", "panel_id")


class UnknownArgumentError(OptionError, TypeError):
    """An unknown keyword. It is a TypeError too, as Python's own error for that would be."""


def advice_on_argument(name: str, to_fit: bool) -> str:
    """Advice on an unknown argument, or the empty string if we have none.

    ``to_fit`` says whether it was given to ``fit``, and not to the constructor of a model.
    """
    if to_fit and name in OF_MODEL:
        return f"It belongs to the model: Model(..., {name}=...)."
    if not to_fit and name in (*OF_FIT, *_OF_A_METHOD):
        return f"It belongs to the fit: model.fit({name}=...)."
    return _FOREIGN.get(name, "")


def _advice_with_value(name: str, value: Any, lacks_entity: bool) -> str:
    """Advice on a constructor's unknown argument that repeats the user's own column; or empty."""
    if name in _UNIT_NAMES and lacks_entity:
        column = value if isinstance(value, str) else "id"
        return f"The unit of the panel is entity=. Pass entity={column!r}."
    if name in ("offset", "exposure") and isinstance(value, str):
        column = value if value.isidentifier() or "(" in value else f"`{value}`"
        term = f"offset({column})" if name == "offset" else f"offset(log({column}))"
        return f"Add it to the formula, as the term + {term}."
    return ""


def advising_on_keywords(constructor: F) -> F:
    """Decorate a constructor of a model, so that its error for an unknown keyword gives advice."""
    parameters = inspect.signature(constructor).parameters
    keywords = list(parameters)[1:]  # without self or cls
    called = constructor.__qualname__.removesuffix(".__init__")
    needs_entity = "entity" in keywords and parameters["entity"].default is inspect.Parameter.empty

    @functools.wraps(constructor)
    def wrapper(*args: Any, **options: Any) -> Any:
        for name, value in options.items():
            if name in keywords:
                continue
            # The most specific advice that there is.
            advice = (
                _REFUSED.get((called, name))
                or _advice_with_value(name, value, needs_entity and "entity" not in options)
                or advice_on_argument(name, to_fit=False)
                or suggestion(name, keywords)
            )
            raise UnknownArgumentError(f"{called} has no argument {name!r}. {advice}")
        return constructor(*args, **options)

    return cast(F, wrapper)
