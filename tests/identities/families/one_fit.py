"""Members of one result that say the same thing."""

import re
from functools import partial

import numpy as np
import pandas as pd

import momentreg as mr
from tests.identities.claims import SameNumbers
from tests.identities.jobs import K_CLASS, LEAST_SQUARES, LIKELIHOOD
from tests.identities.kinds import Trait
from tests.identities.members import new_rows
from tests.identities.registry import identity

LINEAR_KINDS = ["least_squares", "many_instruments", "linear_gmm"]


def _wald_test_is_t_test(result, job):
    wald = result.wald_test(f"`{job.e}` = 0.1")
    return wald.pvalue, result.t_test(f"2 * `{job.e}` = 0.2").pvalue


def _delta_of_a_parameter(result, job):
    return result.delta(f"`{job.e}`").conf_int(), result.conf_int().loc[job.e]


def _influence_gives_the_standard_error(result, job):
    if job.fit_options_among("cov_type", "cluster", "small"):
        return None
    rows = result.influence[job.e]
    return result.bse[job.e], np.linalg.norm(rows) / len(rows)


def _no_violation_changes_no_standard_error(result, job):
    return result.bias_aware(job.e, [job.z], 1e-12).se, result.bse[job.e]


def _weight_matrix_gives_the_criterion(result, job):
    """The criterion is ``n g'Wg``, where n counts entities if they are the observations."""
    table = result.moment_table()
    if job.method in LIKELIHOOD or "mean" not in table:
        return None
    by_entity = job.constructor in (mr.Model.dynamic, mr.Model.qif)
    n = result.n_groups if by_entity else result.nobs
    return result.criterion, n * table["mean"] @ result.weight_matrix @ table["mean"]


def _weight_matrix_gives_the_estimate(result, job):
    if job.method not in ("2sls", "3sls", "onestep", "gmm", "iterated"):
        return None
    options = job.fit_options_among("cluster") | {"weight_matrix": result.weight_matrix}
    again = job.but(method="onestep", fit_options=options).fit()
    return [*result.params, result.criterion], [*again.params, again.criterion]


@identity()
def estimates_and_tests(job, rng):
    checks = {
        "wald_test": _wald_test_is_t_test,
        "delta": _delta_of_a_parameter,
        "influence": _influence_gives_the_standard_error,
        "bias_aware": _no_violation_changes_no_standard_error,
        "criterion": _weight_matrix_gives_the_criterion,
        "weight_matrix": _weight_matrix_gives_the_estimate,
    }
    return SameNumbers(job, checks)


def _first_equation(values):
    return values.iloc[:, 0] if values.ndim == 2 else values


def _residuals_and_fitted_values_add_up(result, job):
    if isinstance(job.formula, dict):
        return None
    residuals = _first_equation(result.resid)
    response = job.data.eval(job.formula.split(" ~ ")[0].removeprefix("I"))
    return residuals + _first_equation(result.fittedvalues), response.loc[residuals.index]


def _prediction_of_the_sample(result, job):
    fitted = _first_equation(result.fittedvalues).dropna()
    # A lag also reads rows that are not in the sample.
    rows = job.data if "lag(" in str(job.formula) else job.data.loc[fitted.index]
    predicted = _first_equation(result.predict(rows.iloc[::-1]))
    return fitted, predicted.loc[fitted.index]


def _another_covariance(result, job):
    options = job.fit_options_among("misspecified", "windmeijer", "center")
    again = job.but(fit_options=options | {"cluster": "id", "small": True}).fit()
    changed = result.get_robustcov_results("cluster", use_t=True, groups="id")
    return [changed.params, changed.pvalues], [again.params, again.pvalues]


@identity(Trait.FORMULA)
def fitted_values_and_refits(job, rng):
    checks = {
        "resid": _residuals_and_fitted_values_add_up,
        "predict": _prediction_of_the_sample,
        "get_robustcov_results": _another_covariance,
    }
    return SameNumbers(job, checks)


def _effects_and_terms_add_up(result, job):
    fitted = result.fittedvalues
    rows = job.data.loc[fitted.index]
    effects = sum(rows[name].map(values) for name, values in result.fixed_effects().items())
    index = np.log(fitted) if job.constructor == mr.Model.poisson else fitted
    return index, effects + rows[["x", "e"]] @ result.params[["x", "e"]]


@identity(kinds=[*LINEAR_KINDS, "poisson"])
def fixed_effects(job, rng):
    if not job.option("absorb") or _has_terms_beyond_x_and_e(job):
        return None
    return SameNumbers(job, {"fixed_effects": _effects_and_terms_add_up})


def _has_terms_beyond_x_and_e(job):
    return not re.fullmatch(r"\w+ ~ x \+ (e|\[.*\])", job.formula)


def _prediction_variance_is_quadratic(result, job):
    """Its second difference in a regressor is twice the variance of that coefficient."""
    row = new_rows(job)[:1]
    moved = pd.concat([row.assign(e=row.e + step) for step in (-1, 0, 1)])
    variances = result.get_prediction(moved).se_mean ** 2
    return np.diff(variances, 2), 2 * result.bse["e"] ** 2


def _known_violation_is_an_offset(result, job):
    if job.method == "ols" or (job.option("cov_type") == "HAC" and not job.option("cov_kwds")):
        return None
    interval = result.plausibly_exogenous("e", {"z1": (0.2, 0.2)}).intervals
    without = job.but(data=job.data.assign(y=job.data.y - 0.2 * job.data.z1)).fit()
    return interval, without.conf_int().loc["e"]


def _first_stage_is_a_regression(result, job):
    stage = result.first_stage_fit()
    chosen_for_the_fit = job.option("cov_type") in ("HAC", "bekker") and not job.option("cov_kwds")
    if chosen_for_the_fit:
        return None
    right_side = re.sub(r"\[e ~ (.*)\]", r"\1", job.formula.split("~", 1)[1])
    options = job.fit_options_among("cluster", "cov_type", "cov_kwds", "small")
    regression = job.but(formula=f"e ~ {right_side}", method="ols", fit_options=options)
    regression = regression.but(data=job.data.loc[stage.resid.index]).fit()
    return [
        [*fit.params, *fit.conf_int().iloc[-1], fit.rsquared_adj] for fit in (stage, regression)
    ]


def _diagnostics_give_cr3(result, job):
    if job.option("cluster") != "state":
        return None
    changes = result.cluster_diagnostics("e").table["estimate_without"] - result.params["e"]
    options = job.fit_options_among("cluster", "center") | {"cov_type": "CR3"}
    variance = job.but(fit_options=options).fit().bse["e"] ** 2
    return variance, (changes**2).sum() * (1 - 1 / len(changes))


@identity(kinds=LINEAR_KINDS)
def diagnostics_of_a_linear_fit(job, rng):
    checks = {
        "get_prediction": _prediction_variance_is_quadratic,
        "plausibly_exogenous": _known_violation_is_an_offset,
        "first_stage_fit": _first_stage_is_a_regression,
        "cluster_diagnostics": _diagnostics_give_cr3,
    }
    return SameNumbers(job, checks)


def _set_inverts_its_test(kind, result, job):
    """Just inside each end of the set the test accepts, and just outside it rejects."""
    draws = {"reps": 199, "seed": 1} if kind == "wild" else {}
    tests = {"lr": result.lr_test, "wild": partial(result.wild_test, **draws)}
    test = tests.get(kind, partial(result.weak_iv_test, kind=kind))
    confidence_set = result.conf_set(job.e, kind, **draws)
    ends = [end for end in np.ravel(confidence_set.intervals)[:2] if np.isfinite(end)]
    points = [end + step * result.bse[job.e] for end in ends for step in (-1e-3, 1e-3)]
    accepted = [test({job.e: point}).pvalue > 0.05 for point in points]
    return [point in confidence_set for point in points], accepted


@identity(kinds=[*LINEAR_KINDS, "dynamic"])
def confidence_sets(job, rng):
    if job.method not in (*LEAST_SQUARES, *K_CLASS, "ujive", "gmm", "onestep"):
        return None
    kinds = ("lr",) if job.constructor == mr.Model.dynamic else ("lr", "ar", "jar", "wild")
    return SameNumbers(job, {kind: partial(_set_inverts_its_test, kind) for kind in kinds})
