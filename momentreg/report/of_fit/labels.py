"""A fit's estimator, covariance and sample, in words."""

from __future__ import annotations

import numpy as np

from momentreg.fitting.fit import Fit


def _with_details(label: str, details: list[str]) -> str:
    return f"{label} ({', '.join(details)})" if details else label


def _is_least_squares(fit: Fit) -> bool:
    """Whether the estimate is that of OLS, whichever method found it."""
    source, estimator = fit.problem.source, fit.estimator
    views = fit.built.equations.values()
    linear = source.moments.linear and source.moments.product_form() is not None
    if not linear or source.box is not None or source.departure or source.coded is not None:
        return False
    if fit.conditional or estimator.reach or not all(own.states_roles for own in views):
        return False
    k_class = estimator.kappa_from(np.zeros(1), np.ones(1)) is not None
    return (k_class or not fit.problem.overidentified) and not any(own.endogenous for own in views)


def brief_estimator_label(fit: Fit) -> str:
    """A likelihood or system method keeps its name, since its tests or its intent differ."""
    plain = fit.estimator.instruments == "own" and not fit.estimator.on_units
    return "OLS" if plain and _is_least_squares(fit) else fit.estimator.label


def fit_label(fit: Fit) -> str:
    """With the kind of model. Where all methods give one estimate, that alone."""
    kind, label = fit.built.title, brief_estimator_label(fit)
    return label if not kind else f"{kind}, {label}" if fit.problem.overidentified else kind


def estimator_label(fit: Fit) -> str:
    label = brief_estimator_label(fit)
    if label == "OLS":
        return label
    same = ["equal to OLS"] * _is_least_squares(fit)
    return _with_details(label, [*fit.estimator.details(fit.estimate), *same])


def covariance_name(fit: Fit) -> str:
    return fit.options.label(fit.problem.dependence)


def brief_covariance_label(fit: Fit, name: str) -> str:
    return name + (", misspec." if fit.options.misspecified else "")


def covariance_label(fit: Fit, name: str) -> str:
    options, settings = fit.options, fit.problem.dependence.describe()
    if options.type.has_lags and options.maxlags is None:
        settings += f" by the {options.rule} rule"
    details = [settings] if settings else []
    details += [
        f"{variable}: {size:,} {'clusters' if options.clusters else 'groups'}"
        for variable, size in zip(options.clusters or ["entity"], fit.cluster_counts)
    ]
    parts = [_with_details(name, details)]
    if fit.estimator.covariance_label:
        parts.append(fit.estimator.covariance_label)
    if options.inverse_variance and fit.built.source.weighted:
        parts.append("weights as inverse variances")
    if options.misspecified:
        parts.append("misspecification-robust")
    if options.use_correction not in (None, options.small):
        parts.append("small-sample factor only" if options.use_correction else "t without a factor")
    elif options.small:
        parts.append("small-sample")
    return ", ".join(parts)


def sample_label(fit: Fit) -> str:
    dropped, rows = fit.built.sample.dropped, fit.built.sample.table.n
    reasons = [f"{count:,} {reason}" for reason, count in dropped.items()]
    label = _with_details(f"{rows:,} used, {sum(dropped.values()):,} dropped", reasons)
    if fit.built.nobs != rows:
        label = f"{fit.built.nobs:,} transformed; rows: {label}"
    return f"{label}, with sampling weights" if fit.built.source.weighted else label
