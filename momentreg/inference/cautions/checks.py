"""What to look at where no remedy is known: the observations or moments behind a result."""

from __future__ import annotations

import numpy as np

from momentreg.calls import Call, literal
from momentreg.formula.equations import prefix_of
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.cautions.records import Caution, Finding, Remedy, Rule

#: Ends the advice to run a test, if the user has stated no null hypothesis.
OWN_NULL = " Put your own null value in place of this example, and test each coefficient in turn."
_NO_CURE = "No other fit or test here is known to cure this."
_UNCHECKED = Rule(
    "Not checked",
    "these p-values may be unreliable, but the checks that would tell cannot run on a Dask frame.",
    states_effect=True,
)


def main_parameter(case: Case, label: str) -> str:
    """The parameter that matters most to the function with this label, or to the first one."""
    fit = case.fit
    if label in fit.names:
        return label
    labels = list(case.evidence.subject.labels)
    if not labels:
        return fit.names[-1]
    j = labels.index(label) if label in labels else case.evidence.main[0]
    importance = np.abs(case.evidence.subject.gradients[j]) * np.nan_to_num(fit.errors)
    return fit.names[int(importance.argmax())]


def look_at_units(case: Case, label: str) -> Remedy:
    """A check of the clusters or observations that move one function's estimate most."""
    fit = case.fit
    name = main_parameter(case, label)
    if fit.built.sample.table.partitioned:
        return _wider_interval(name)
    if fit.problem.dependence.one_way_clusters is not None and fit.estimator.reweights:
        opening = _NO_CURE
        for equation in fit.built.own_rows:
            if name.startswith(prefix_of(equation)):
                opening = "Fit this equation alone, so that a remedy counts only its own clusters."
        advice = f"{opening} See whether your conclusion holds without each cluster, in {{code}}."
        return Remedy(advice, "result", Call("cluster_diagnostics", (name,)), cures=False)
    advice = (
        f"{_NO_CURE} List the observations that move the estimate most with {{code}}. Check them "
        "for errors, and see whether your conclusion holds without them."
    )
    return Remedy(advice, f"result.influence[{literal(name)}].abs().nlargest(5)", cures=False)


def look_at_moments(case: Case, label: str) -> Remedy:
    """A check for a test of the model: how well each moment is met."""
    if case.fit.conditional or case.fit.built.source.coded_instruments is not None:
        return look_at_units(case, label)
    advice = f"{_NO_CURE} To judge the moments one at a time, use {{code}}."
    return Remedy(advice, "result", Call("moment_table"), cures=False)


def unchecked(name: str) -> Caution:
    """The caution of a fit on a Dask frame, if a rule needed all rows to look more closely."""
    return Caution((Finding(_UNCHECKED),), PValue.WALD, (), _wider_interval(name))


def _wider_interval(name: str) -> Remedy:
    """All that can be offered on a Dask frame, whose single rows are not at hand."""
    advice = "No cure works on a Dask frame. Prefer a wider interval, such as {code}."
    return Remedy(advice, f"result.conf_int(0.01).loc[{literal(name)}]", cures=False)
