"""Follow a caution's advice as a user would, and read a rejection from whatever that gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import momentreg as mr
from momentreg.calls import Call
from momentreg.inference.cautions import assembly
from momentreg.inference.cautions.records import Caution, Remedy
from momentreg.inference.outcomes import note_of

# Simulations use fewer draws than advice does. With 19, a 5% test rejects the most extreme sample.
FEW_DRAWS = {"bootstrap": 19, "j_test": 19, "wild_test": 199}


def cautions_of(outcome: Any) -> list[Caution]:
    """The cautions of a result's summary, or of a test, set or bootstrap, as data."""
    if isinstance(outcome, mr.Results):
        return outcome._summary_cautions
    return [caution for caution in note_of(outcome).cautions if isinstance(caution, Caution)]


def is_cautioned(outcome: Any) -> bool:
    """Whether an outcome has a caution. To save time, no remedy is looked for."""
    with mock.patch.object(assembly, "find_cure", return_value=None):
        return bool(cautions_of(outcome))


def cure_of(outcome: Any) -> Remedy | None:
    """The first remedy in an outcome's cautions that is a cure, and not only a check."""
    return next((caution.remedy for caution in cautions_of(outcome) if caution.remedy.cures), None)


def run(code: str, result: mr.Results, data: Any) -> Any:
    """The value of an advised expression."""
    return eval(code, {"mr": mr, "data": data, "model": result.model, "result": result})


def pvalue_after(fit: mr.Results, test: Call | None, null: Mapping[str, float], seed: int) -> float:
    """The p-value of an advised test, or of the fit's own t test, at the null hypothesis ``null``.

    A test of the model, such as J, ignores ``null``.
    """
    if test is None or test.name == "summary":
        return fit.wald_test(null).pvalue
    if test.name == "conf_set":
        kind = test.keywords["kind"]
        test = Call("weak_iv_test", (null,), {"kind": kind})
        if kind.startswith("wild"):
            test = Call("wild_test", (null,), {"kind": "t" if kind == "wild" else "ar", "seed": 0})
    if test.positional and isinstance(test.positional[0], Mapping):
        test = replace(test, positional=(null,))
    keywords = dict(test.keywords)
    if "seed" in keywords:
        keywords |= {"reps": FEW_DRAWS[test.name], "seed": seed}
    outcome = getattr(fit, test.name)(*test.positional, **keywords)
    if test.name == "bootstrap":
        return bootstrap_pvalue(outcome, null)
    return outcome.pvalue


def bootstrap_pvalue(draws: Any, null: Mapping[str, float]) -> float:
    """The percentile-t p-value of one parameter's null value."""
    ((name, value),) = null.items()
    ratio = draws.tvalues[name] * (1 - value / draws.params[name])
    return float((1 + np.sum(draws.tdraws[name].abs() >= abs(ratio))) / (1 + len(draws.tdraws)))


def corrected_power(under_null: np.ndarray, under_alternative: np.ndarray) -> float:
    """A test's power if its critical value were set so that it rejects 5% of these true nulls."""
    known = under_alternative[np.isfinite(under_alternative)]
    return float(np.mean(known <= np.nanquantile(under_null, 0.05))) if len(known) else np.nan


RATES = ("size", "cautioned", "silent", "power", "remedy_size", "remedy_power")


def rates(
    cautioned: np.ndarray,
    silent: np.ndarray,
    under_null: np.ndarray,
    under_alternative: np.ndarray,
    remedy_under_null: np.ndarray,
    remedy_under_alternative: np.ndarray,
) -> dict[str, float]:
    """The ``RATES`` of a test in percent, from what each sample gave.

    A sample is ``silent`` if it rejects the true null with no caution. Whether it is ``cautioned``
    may be NaN, for not checked. "power" is that of the test with a corrected critical value, and a
    remedy's rates are as it stands.
    """
    checked = cautioned[np.isfinite(cautioned)]
    shares = [
        rejection_rate(under_null),
        checked.mean() if len(checked) else np.nan,
        silent.mean(),
        corrected_power(under_null, under_alternative),
        rejection_rate(remedy_under_null),
        rejection_rate(remedy_under_alternative),
    ]
    return {name: 100 * float(share) for name, share in zip(RATES, shares)}


def rejection_rate(pvalues: np.ndarray) -> float:
    """The share of the p-values that reject at 5%; NaN if there are none."""
    known = pvalues[np.isfinite(pvalues)]
    return float(np.mean(known <= 0.05)) if len(known) else np.nan


def shift_for_power(estimates: np.ndarray) -> float:
    """How far a false null lies from the truth: three of the estimates' standard deviations.

    Their quartiles give that deviation, since a weakly identified estimate has no variance.
    """
    lower, upper = np.nanquantile(estimates, [0.25, 0.75])
    return float(3 * (upper - lower) / 1.349)
