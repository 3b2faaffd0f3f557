"""Rules on the biases of least squares when a regressor depends on earlier errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from momentreg.calls import Call, literal
from momentreg.formula.terms import term_label
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.checks import look_at_units, main_parameter
from momentreg.inference.cautions.figures import Grouping
from momentreg.inference.cautions.records import Finding, Remedy, Rule
from momentreg.inference.cautions.sizes import ALPHA, shifted_size
from momentreg.inference.cautions.spread import RegressionSpread
from momentreg.inference.long_run import lag_structure
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.groupings import is_nested

NICKELL = Rule(
    "Lagged outcome with fixed effects",
    "with only {periods:.0f} periods for each entity, this biases the estimate of {parameter} by "
    "about {bias:.1f} standard errors (Nickell's bias).",
)
FEEDBACK = Rule(
    "Feedback with fixed effects",
    "{parameter} responds to earlier errors, as a lag of the outcome does. With only {periods:.0f} "
    "periods for each entity, that biases its estimate by about {bias:.1f} standard errors "
    "(Nickell's bias).",
)
PERSISTENT_REGRESSOR = Rule(
    "Persistent regressor",
    "the estimate of {parameter} depends on a series that is close to a unit root (its "
    "autocorrelation is {autocorrelation:.2f}) and that responds to earlier errors. This biases it "
    "by about {bias:.1f} standard errors.",
)

# The advised dynamic panel uses the lags up to this one, collapsed, to keep its instruments few.
_LAST_LAG = 4
# The arguments of ``Model`` that ``Model.dynamic`` takes too, or that its own effects replace.
_SHARED_ARGUMENTS = {"formula", "entity", "time", "weights", "missing", "context", "absorb"}
# A regressor with a lower autocorrelation is not called persistent, whatever its bias.
_PERSISTENT = 0.7
# In a panel, a regressor responds to earlier errors if its innovations have this correlation.
_CLEAR_FEEDBACK = 0.25
# At a unit root, |t| exceeds 2.86 in 5% of samples, or 3.41 with a trend (Dickey and Fuller 1979).
# A normal variable exceeds 3.29 with this probability.
_UNIT_ROOT_ALPHA = 0.001


def nickell(case: Case) -> Iterator[Finding]:
    """Entity effects bias the coefficient of a regressor that responds to earlier errors."""
    entities = case.figures.entities
    if entities is None or not case.figures.is_linear or case.figures.regression is None:
        return
    if not case.evidence.kept("entity effects", None, partial(_has_entity_effects, case, entities)):
        return
    periods = case.fit.n / (int(entities.codes.max()) + 1)
    structure = lag_structure(case.fit)
    lags = [] if structure is None else [j for lag, j in structure.response_lags.items() if lag > 0]
    if not lags:
        yield from _from_feedback(case, periods)
    elif case.figures.endogenous.isdisjoint(case.fit.names[j] for j in lags):
        yield from _from_lagged_outcome(case, lags, periods)


def _has_entity_effects(case: Case, entities: Grouping) -> bool:
    """Whether the entities' effects are absorbed, or are there as dummies."""
    fit = case.fit
    if any(is_nested(codes, entities.codes) for codes in fit.built.source.absorbed_factors):
        return True
    if fit.n_equation_params <= entities.codes.max():
        return False
    # With a dummy for each entity, its residuals sum to zero.
    assert case.figures.regression is not None
    residuals = case.figures.regression.residuals * np.sqrt(fit.built.sample.weights_or_ones())
    sums = np.bincount(entities.codes, residuals)
    return bool(sums @ sums < 1e-8 * (residuals @ residuals))


def _from_lagged_outcome(case: Case, lags: list[int], periods: float) -> Iterator[Finding]:
    """The sum a of the outcome's lags, at these positions, has the bias ``-(1 + a) / T``.

    Another estimate is biased as far as it is correlated with that sum (Nickell 1981).
    """
    fit = case.fit
    of_sum = np.isin(np.arange(len(fit.names)), lags).astype(float)
    covariance = fit.covariance_of(np.vstack([of_sum, case.evidence.subject.gradients]))
    bias_of_sum = (1 + float(fit.params[lags].sum())) / periods
    biases = np.abs(bias_of_sum * covariance[0, 1:] / covariance[0, 0])
    biases /= np.sqrt(covariance.diagonal()[1:])
    for j, label in case.functions():
        figures = {"periods": periods, "bias": float(biases[j])}
        remedy = _dynamic_panel(case) or _by_hand(case, label)
        yield Finding(NICKELL, label, figures, shifted_size(biases[j]) - ALPHA, remedy)


def _from_feedback(case: Case, periods: float) -> Iterator[Finding]:
    """The same bias for a regressor that the formula does not show to be a lag of the outcome.

    With r and d as in ``persistent_regressor``, it is ``d sqrt(n (1 + r) / (1 - r)) / T`` standard
    errors.
    """
    for j, label in case.functions():
        rho, feedback = case.evidence.kept(("feedback", j), None, partial(_feedback, case, j))
        if feedback > _CLEAR_FEEDBACK and abs(rho) < 1:
            bias = feedback * (case.fit.n * (1 + rho) / (1 - rho)) ** 0.5 / periods
            remedy = _dynamic_panel(case, predetermined=label) or _by_hand(case, label)
            figures = {"periods": periods, "bias": bias}
            yield Finding(FEEDBACK, label, figures, shifted_size(bias) - ALPHA, remedy)


def _by_hand(case: Case, label: str) -> Remedy:
    """The advice if the dynamic panel cannot be written out for the user."""
    advice = (
        "Arellano and Bond's estimator avoids this bias: rewrite the model for Model.dynamic, and "
        "compare its estimate with the interval that {code} gives."
    )
    name = main_parameter(case, label)
    return Remedy(advice, f"result.conf_int().loc[{literal(name)}]", cures=False)


def _dynamic_panel(case: Case, predetermined: str | None = None) -> Remedy | None:
    """The same equation by difference GMM; None if ``Model.dynamic`` cannot express it.

    ``predetermined`` names a regressor, other than a lag of the outcome, that needs instruments.
    """
    typed = case.typed
    table = case.fit.built.sample.table
    (view,) = case.fit.built.equations.values()
    if not isinstance(view, LinearView) or not _suits_dynamic_panel(case, view):
        return None
    terms = [term_label(term) for term in view.spec.regressors if term]
    if predetermined is not None and predetermined not in terms:
        return None
    if predetermined in view.spec.response.names():  # It refuses such as lead(y) ~ y.
        return None
    changes: dict[str, Any] = {
        "formula": f"{view.spec.response.label} ~ {' + '.join(terms)}",
        "absorb": None,
        "predetermined": predetermined,
        "time_effects": True if table.time in view.absorbed else None,
        "collapse": True,
        "max_lag": _LAST_LAG,
    }
    # It has another method, and is clustered by entity. Of the fit, only coarser clusters stay.
    fit_changes: dict[str, Any] = dict.fromkeys(typed.fit_arguments)
    if (clusters := _coarser_clusters(case)) is not None:
        fit_changes |= {"method": "onestep", "cluster": clusters}
    return Remedy(
        "For Arellano and Bond's estimator, which avoids this bias, use {code}.",
        typed.with_constructor("Model.dynamic").refit(fit_changes, model=changes),
        case.evidence.test,
    )


def _suits_dynamic_panel(case: Case, view: LinearView) -> bool:
    """Whether ``Model.dynamic`` takes all of this model's arguments and terms, and its periods."""
    typed = case.typed
    table = case.fit.built.sample.table
    spec = view.spec
    if typed.constructor != "Model" or not typed.can_remake_model:
        return False
    if not set(typed.model_arguments) <= _SHARED_ARGUMENTS:
        return False
    if spec.instruments is not None or spec.smooths or spec.offsets:
        return False
    if table.time is None or table.calendar().step() != 1:
        return False
    if not isinstance(table.entity, str) or not isinstance(table.time, str):
        return False
    has_other_effects = set(view.absorbed) - {table.time} != {table.entity}
    return not has_other_effects and _has_one_weight_per_entity(case)


def _coarser_clusters(case: Case) -> Any:
    """The ``cluster=`` of a dimension of the fit's clusters whose groups hold several entities."""
    assert case.figures.entities is not None
    entities = case.figures.entities.codes
    dimensions = case.fit.problem.dependence.clusters
    for name, codes in zip(case.fit.options.clusters, dimensions):
        if codes.max() < entities.max() and is_nested(entities, codes):
            return case.typed.clusters if len(dimensions) == 1 else name
    return None


def _has_one_weight_per_entity(case: Case) -> bool:
    """Whether any sampling weights are constant within entities, as a dynamic panel requires."""
    sample = case.fit.built.sample
    assert case.figures.entities is not None
    if sample.weight is None:
        return True
    codes = case.figures.entities.codes
    means = np.bincount(codes, sample.weight) / np.bincount(codes)
    return bool(np.allclose(sample.weight, means[codes], rtol=1e-10, atol=0))


def persistent_regressor(case: Case) -> Iterator[Finding]:
    """A regressor that is near a unit root is biased if today's error moves tomorrow's value.

    With an autocorrelation r, and a correlation d between that error and the regressor's next
    innovation, the bias is ``d (1 + 3r) / sqrt(n (1 - r^2))`` standard errors (Stambaugh 1999). For
    a lag of the outcome d is one, and this is the familiar bias near a unit root.
    """
    figures = case.figures
    if not figures.is_one_series or not figures.is_linear or figures.regression is None:
        return
    for j, label in case.functions():
        rho, feedback = case.evidence.kept(("feedback", j), None, partial(_feedback, case, j))
        if rho < _PERSISTENT:
            continue
        bias = feedback * (1 + 3 * rho) / (case.fit.n * (1 - rho**2)) ** 0.5
        numbers = {"autocorrelation": rho, "bias": bias}
        excess = shifted_size(bias) - ALPHA
        yield Finding(PERSISTENT_REGRESSOR, label, numbers, excess, _wider_interval(case, j))


def _feedback(case: Case, j: int) -> tuple[float, float]:
    """r and |d| for the regressor that function j measures, with the others partialled out."""
    spread = case.evidence.spread
    assert isinstance(spread, RegressionSpread)
    today, tomorrow = case.figures.consecutive_rows
    regressor = spread.row_weights[:, j]
    if len(today) < 10 or not regressor[today].any():
        return 0.0, 0.0
    rho = float(regressor[tomorrow] @ regressor[today] / (regressor[today] @ regressor[today]))
    # The formula for the bias breaks down at one, where the cap gives about a random walk's.
    rho = min(rho, 1 - 3 / len(today))
    innovations = regressor[tomorrow] - rho * regressor[today]
    errors = spread.residuals[today]
    lengths = np.linalg.norm(innovations) * np.linalg.norm(errors)
    if not lengths > 0:
        return 0.0, 0.0
    # What chance alone could give is taken off.
    return rho, max(abs(float(innovations @ errors / lengths)) - len(today) ** -0.5, 0.0)


def _wider_interval(case: Case, j: int) -> Remedy:
    """No fit here removes the bias, but a larger critical value covers its worst case."""
    subject = case.evidence.subject
    label = subject.labels[j]
    if label in case.fit.names:
        interval = f"result.conf_int({_UNIT_ROOT_ALPHA})"
    else:
        function = Call("t_test", (subject.gradients[j].tolist(),))
        if not function.is_writable:
            return look_at_units(case, label)
        interval = f"result.{function}.conf_int({_UNIT_ROOT_ALPHA})"
    return Remedy(
        "No estimator here removes this bias. A nominal 99.9% interval still covers about 95% at a "
        "unit root, so report {code} in place of the usual one.",
        interval,
        cures=False,
    )
