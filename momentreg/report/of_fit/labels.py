"""Describes a fit's estimator, covariance and sample in words.

The estimator and the covariance each have a full label with their settings, for a line of the
summary, and a brief one, for a cell in a comparison of fits:

==========  ===========================================  ==================
            Full                                         Brief
==========  ===========================================  ==================
estimator   Two-step GMM (centred)                       Two-step GMM
covariance  cluster (firm: 140 clusters), small-sample   cluster
==========  ===========================================  ==================
"""

from __future__ import annotations

import numpy as np

from momentreg.fitting.fit import Fit


def estimator_label(fit: Fit) -> str:
    """The estimator's name with its settings, and "equal to OLS" if only the name differs."""
    label = brief_estimator_label(fit)
    if label == "OLS":
        return label
    details = list(fit.estimator.details(fit.estimate))
    if _equals_ols(fit):
        details.append("equal to OLS")
    return _with_details(label, details)


def brief_estimator_label(fit: Fit) -> str:
    """The estimator's name; or "OLS" if that is what it amounts to, as 2SLS without instruments.

    Two families keep their names even then. The likelihood methods have tests of their own, and
    the methods for systems, which choose their own instruments, have another intent.
    """
    keeps_name = fit.estimator.needs_independent_units or fit.estimator.instruments != "own"
    if not keeps_name and _equals_ols(fit):
        return "OLS"
    return fit.estimator.label


def kind_and_estimator_label(fit: Fit) -> str:
    """The brief label of the estimator, after the title of the kind of model if that has one.

    In an exactly identified model all methods give the same estimate, so the title stands alone.
    """
    title = fit.built.title
    estimator = brief_estimator_label(fit)
    if not title:
        return estimator
    return f"{title}, {estimator}" if fit.problem.overidentified else title


def _equals_ols(fit: Fit) -> bool:
    """Whether the estimate is that of OLS, whichever method found it."""
    source = fit.problem.source
    estimator = fit.estimator
    equations = fit.built.equations.values()
    # The moments must be linear residuals times instruments.
    if not source.moments.linear or source.moments.product_form() is None:
        return False
    # Bounds, constraints and instruments kept as codes all rule it out. So do irregular equations:
    # those with rows of their own, or with instruments that hold parameters.
    if (
        source.box is not None
        or source.irregular_or_constrained_option
        or source.coded_instruments is not None
    ):
        return False
    # So do methods that make their own instruments, or average the moments over nearby periods.
    if fit.conditional or estimator.smoothing_periods:
        return False
    # Every regressor must be known to be exogenous, and so be its own instrument. ``states_roles``
    # is true if the formula says which regressors are endogenous.
    if not all(view.states_roles and not view.endogenous for view in equations):
        return False
    # Further instruments then change the estimate, except for a k-class method such as 2SLS.
    # Only those methods give a kappa, so any arguments will do to find out.
    is_k_class = estimator.kappa_from(np.zeros(1), np.ones(1)) is not None
    return is_k_class or not fit.problem.overidentified


def covariance_name(fit: Fit) -> str:
    """The name of the covariance without its settings, such as "robust" or "HAC"."""
    return fit.options.label(fit.problem.dependence)


def brief_covariance_label(fit: Fit, name: str) -> str:
    """The covariance's ``name``, marked if the fit has ``misspecified=True``."""
    return f"{name}, misspec." if fit.options.misspecified else name


def covariance_label(fit: Fit, name: str) -> str:
    """The covariance's ``name`` with its settings, and then each adjustment that was made to it."""
    options = fit.options
    parts = [_with_details(name, _dependence_details(fit))]
    if fit.estimator.covariance_label:
        parts.append(fit.estimator.covariance_label)
    if options.inverse_variance and fit.built.source.weighted:
        parts.append("weights as inverse variances")
    if options.misspecified:
        parts.append("misspecification-robust")
    # small=True means both t tests and a correction of the covariance. The user can ask for just
    # one of the two, by setting use_correction to the opposite of small.
    if options.use_correction is not None and options.use_correction != options.small:
        parts.append("small-sample factor only" if options.use_correction else "t without a factor")
    elif options.small:
        parts.append("small-sample")
    return ", ".join(parts)


def _dependence_details(fit: Fit) -> list[str]:
    """Phrases on which rows may be correlated: settings such as lags, and counts of clusters."""
    options = fit.options
    settings = fit.problem.dependence.describe()
    if options.type.has_lags and options.maxlags is None:
        # The user gave no number of lags, so a rule chose it.
        settings += f" by the {options.rule} rule"
    details = [settings] if settings else []
    if options.clusters:
        counts = zip(options.clusters, fit.cluster_counts)
        details += [f"{variable}: {count:,} clusters" for variable, count in counts]
    elif fit.cluster_counts:
        # The covariance groups the rows although the user named no clusters: by a panel's entities.
        details.append(f"entity: {fit.cluster_counts[0]:,} groups")
    return details


def sample_label(fit: Fit) -> str:
    """How many rows were used and dropped, with the number dropped for each reason."""
    built = fit.built
    n_rows = built.sample.table.n
    dropped = built.sample.dropped
    reasons = [f"{count:,} {reason}" for reason, count in dropped.items()]
    label = _with_details(f"{n_rows:,} used, {sum(dropped.values()):,} dropped", reasons)
    if built.nobs != n_rows:
        # The model transforms the rows into another number of observations.
        label = f"{built.nobs:,} transformed; rows: {label}"
    if built.source.weighted:
        label += ", with sampling weights"
    return label


def _with_details(label: str, details: list[str]) -> str:
    """The label, followed by the details in parentheses if there are any."""
    return f"{label} ({', '.join(details)})" if details else label
