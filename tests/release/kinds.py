"""The fits that the guard records from release 0.2.0 on: one or more of each kind of model.

`cases.py` tries every method on a few members. This file tries a few fits on every member. Only
public names are used here, so that it runs on the code of the release.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import momentreg as mr
from tests.release.cases import DATA, IV, MODELS, null, unless_refused

COUNT = "I(pos^2) ~ x + [e ~ z1 + z2]"
PAIR = {"one": "y ~ x + z1", "two": "y2 ~ x + z2"}
PANEL = {"entity": "id", "time": "t"}
CONLEY = {"lat": "w", "lon": "wt", "cutoff": 8}
WAGES = np.exp(0.3 * DATA.x + 0.05 * DATA.y)
WAGE_ROWS = pd.DataFrame({"log": np.log(WAGES), "level": WAGES, "inverse": 1 / WAGES})
SHOCKS = DATA.z1.to_numpy()


def lognormal_moments(theta):
    mean, half_variance = theta[0], theta[1] ** 2 / 2
    return [mean, np.exp(mean + half_variance), np.exp(half_variance - mean)]


def simulated_moments(theta, shocks):
    wages = np.exp(theta[0] + theta[1] * shocks)
    return [np.log(wages).mean(), wages.mean(), (1 / wages).mean()]


def control_function():
    return mr.Model(
        {"first": "~ v", "second": "pos ~ exp(eta)"},
        DATA,
        define={"v": "e - index(z1 + z2)", "eta": "index(e) + rho * v"},
        params={"rho": 0},
        instruments={"first": "z1 + z2", "second": "gradient(eta) + z1"},
        where={"second": "w > -0.8"},
    )


def dynamic(**options):
    return mr.Model.dynamic("y ~ lag(y) + x", DATA, **PANEL, collapse=True, **options)


def regression(**options):
    return mr.Model("y ~ x + C(g) + e", DATA, **options)


FITS = {
    **{kind: lambda build=build: build().fit() for kind, build in MODELS.items()},
    "OLS": lambda: regression().fit("ols"),
    "OLS, HC2": lambda: regression().fit("ols", cov_type="HC2"),
    "OLS, HC3": lambda: regression().fit("ols", cov_type="HC3"),
    "OLS, CR2": lambda: regression(absorb="t").fit("ols", cov_type="CR2", cluster="id"),
    "weighted OLS, HC2": lambda: regression(weights="wt").fit("ols", cov_type="HC2"),
    "weighted OLS, CR2": lambda: regression(weights="wt").fit("ols", cov_type="CR2", cluster="id"),
    "2SLS, CR3": lambda: mr.Model(IV, DATA).fit("2sls", cov_type="CR3", cluster="id"),
    "2SLS, EWC": lambda: mr.Model(IV, DATA).fit("2sls", cov_type="EWC"),
    "2SLS, Conley": lambda: mr.Model(IV, DATA).fit("2sls", cov_type="conley", cov_kwds=CONLEY),
    "LIML, Bekker": lambda: mr.Model(IV, DATA).fit("liml", cov_type="bekker"),
    "EL": lambda: mr.Model(IV, DATA).fit("el"),
    "UJIVE": lambda: mr.Model("y ~ x + [e ~ z1 + C(t)]", DATA).fit("ujive"),
    "SUR": lambda: mr.Model(PAIR, DATA).fit("sur"),
    "constrained": lambda: mr.Model(PAIR, DATA, constraints="one:x = -two:x").fit(),
    "each": lambda: mr.Model("out ~ x + [e ~ z1]", DATA, each={"out": ["y", "y2"]}).fit(),
    "control function": lambda: control_function().fit(),
    "control function, sequential": lambda: control_function().fit("sequential"),
    "difference GMM": lambda: dynamic().fit(),
    "system GMM": lambda: dynamic(system=True, transform="fod", time_effects=True).fit("onestep"),
    "quantile": lambda: mr.Model.quantile("y ~ x + e", DATA, 0.5).fit(),
    "IV quantiles": lambda: mr.Model.quantile(IV, DATA, [0.3, 0.7], bandwidth=0.8).fit(),
    "Poisson": lambda: mr.Model.poisson("I(pos^2) ~ x + e", DATA).fit(),
    "IV Poisson, absorbed": lambda: mr.Model.poisson(COUNT, DATA, absorb="g + t").fit(),
    "Gaussian QIF": lambda: mr.Model.qif("y ~ x + e", DATA, **PANEL).fit(),
    "Poisson QIF": lambda: mr.Model.qif("I(pos^2) ~ x + e", DATA, **PANEL, family="poisson").fit(),
    "minimum distance": lambda: mr.Model.from_moments(
        lognormal_moments, WAGE_ROWS, {"mu": 0, "sigma": 0.3}
    ).fit(),
    "simulated moments": lambda: mr.Model.from_moments(
        simulated_moments, WAGE_ROWS, {"mu": 0, "sigma": 0.3}, draws=SHOCKS, simulations=1
    ).fit(),
}


def _bias_aware(result):
    interval = result.bias_aware(result.params.index[-1], result.model.moment_names[-1:], 0.1)
    return [interval.lower, interval.upper]


MEMBERS = {
    "params": lambda r: r.params,
    "bse": lambda r: r.bse,
    "pvalues": lambda r: r.pvalues,
    "nobs": lambda r: r.nobs,
    "rsquared_adj": lambda r: r.rsquared_adj,
    "predict": lambda r: r.predict(DATA[4:8]),
    "influence": lambda r: r.influence[:2],
    "j_test": lambda r: r.j_test().pvalue,
    "lr_test": lambda r: r.lr_test(null(r)).pvalue,
    "score_test": lambda r: r.score_test(null(r)).pvalue,
    "weak_iv_test": lambda r: r.weak_iv_test(null(r)).pvalue,
    "wild_test": lambda r: r.wild_test(null(r), reps=19, seed=0).statistic,
    "endogeneity_test": lambda r: r.endogeneity_test().pvalue,
    "first_stage": lambda r: r.first_stage.table,
    "ar_test": lambda r: r.ar_test(1).pvalue,
    "equality_test": lambda r: r.equality_test().pvalue,
    "moment_table": lambda r: r.moment_table().std_error,
    "criterion": lambda r: r.criterion,
    "bias_aware": _bias_aware,
}


@cache
def fit(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.MomentRegWarning)
        return FITS[name]()


def numbers(name):
    """The values of every member that the fit does not refuse, by "fit / member"."""
    values = {member: unless_refused(read, fit(name)) for member, read in MEMBERS.items()}
    return {
        f"{name} / {member}": np.ravel(value).astype(float).tolist()
        for member, value in values.items()
        if value is not None
    }
