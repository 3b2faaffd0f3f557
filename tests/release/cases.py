"""The numbers that the guard on a release records: every method, on models written as formulas.

Only public names are used here, so that this file runs on the code of any release.
"""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import momentreg as mr

DATA = pd.read_csv(Path(__file__).with_name("data.csv"))
IV, Z = "y ~ x + [e ~ z1 + z2 + z3]", "x + z1 + z2 + z3"
ABC = {"a": 0.0, "b": 0.0, "c": 0.0}
ARRAYS = {name: DATA[name].to_numpy() for name in DATA.columns.drop("g")}
TIMED = {"entity": "unit", "time": "period"}


def curved(theta, data):
    u = data["pos"] - np.exp(theta[0] + theta[1] * data["x"] + theta[2] * data["e"])
    return np.column_stack([u, *(u * data[name] for name in ("x", "z1", "z2", "z3"))])


def after_first_step(theta, data, fitted):
    u = data["y"] - theta[0] - theta[1] * data["e"] - theta[2] * fitted
    return np.column_stack([u, u * fitted, u * data["z1"], u * data["z2"], u * data["z3"]])


MODELS = {
    "linear": lambda: mr.Model(IV, DATA, **TIMED),
    "weighted": lambda: mr.Model(IV, DATA, weights="wt"),
    "lagged": lambda: mr.Model("y ~ lag(x) + C(g) | e ~ z1 + diff(z2)", DATA, **TIMED),
    "nonlinear": lambda: mr.Model("pos ~ exp(index(x + e))", DATA, instruments=Z),
    "system": lambda: mr.Model({"one": IV, "two": "y2 ~ x + [e ~ z1 + z2]"}, DATA),
    "function": lambda: mr.Model.from_function(curved, ARRAYS, ABC),
    "first step": lambda: mr.Model.from_function(
        after_first_step, ARRAYS, ABC, first_step="m ~ bs(w, df=4)"
    ),
    "smooth": lambda: mr.Model(IV + " + s(w)", DATA),
    "absorbed": lambda: mr.Model(IV, DATA, absorb="g + t"),
    "expect": lambda: mr.Model(IV + " + expect(m, w, df=4)", DATA),
    "qif": lambda: mr.Model.qif(
        "I(y > 1) ~ x + z1", DATA, entity="id", time="t", family="binomial", corr="ar1"
    ),
    "conditional": lambda: mr.Model("y ~ e", DATA, given="z1", **TIMED),
    "nonlinear conditional": lambda: mr.Model(
        "pos ~ exp(0.2 + b * e)", DATA, params={"b": 0}, given="z1"
    ),
}
METHODS = [
    *("2sls", "3sls", "liml", "fuller", "kclass", "onestep", "gmm", "iterated", "cue"),
    *("el", "et", "eel", "hd", "cr", "etel", "ethd", "cecr", "3s", "m3s0", "m3s"),
    *("smd", "optimal", "dl", "sel"),
]
CONDITIONAL = METHODS[-4:]
REQUIRED = {"kclass": {"kappa": 0.8}, "cr": {"gamma": -1.5}, "cecr": {"gamma": 0.5}}
# A method that lacks an option refuses it, and that cell is not recorded.
OPTIONS = {
    "unadjusted": {"cov_type": "unadjusted"},
    "HC1": {"cov_type": "HC1"},
    "small": {"small": True},
    "cluster": {"cluster": "id"},
    "cluster, small": {"cov_type": "cluster", "cov_kwds": {"groups": "id"}, "small": True},
    "two-way": {"cluster": ["id", "group"]},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "kernel": "parzen"}},
    "HAC, automatic": {"cov_type": "HAC"},
    "HAC, Andrews": {"cov_type": "HAC", "cov_kwds": {"kernel": "qs", "bandwidth": "andrews"}},
    "Driscoll-Kraay": {"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 1}},
    "search": {"start": {"e": 1}, "multistart": 2, "maxiter": 99, "on_failure": "warn"},
    "weight_matrix": {"weight_matrix": "identity"},
    "center": {"center": True},
    "alpha": {"alpha": 4},
    "smooth": {"smooth": 1},
    "mu": {"mu": 1.0, "standardize": False},
    "bandwidth": {"bandwidth": 0.6},
}


def null(result):
    """A value near the estimate that does not move with it."""
    return {result.params.index[-1]: round(result.params.iloc[-1], 1) + 0.05}


ESTIMATES = {"params": lambda r: r.params, "bse": lambda r: r.bse}
TESTS = {
    "j_test": lambda r: r.j_test().pvalue,
    "lr_test": lambda r: r.lr_test(null(r)).pvalue,
    "score_test": lambda r: r.score_test(null(r)).pvalue,
    "weak_iv_test": lambda r: r.weak_iv_test(null(r)).pvalue,
}


@cache
def model(kind):
    return MODELS[kind]()


def unless_refused(action, *arguments, **options):
    """The action's value, or None if the release says that it does not apply."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mr.MomentRegWarning)
            return action(*arguments, **options)
    except (mr.NotApplicableError, mr.OptionError):
        return None


def numbers(method):
    """By "model / options / method / member", the values of every cell that is not refused."""
    own = "conditional" if method in CONDITIONAL else "linear"
    cells = [
        *((kind, "default", {}, ESTIMATES | TESTS) for kind in MODELS),
        *((kind, "misspecified", {"misspecified": True}, ESTIMATES) for kind in MODELS),
        *((own, name, options, ESTIMATES | TESTS) for name, options in OPTIONS.items()),
    ]
    out = {}
    for kind, name, options, members in cells:
        result = unless_refused(model(kind).fit, method, **REQUIRED.get(method, {}), **options)
        for member, read in members.items() if result is not None else ():
            value = unless_refused(read, result)
            if value is not None:
                out[f"{kind} / {name} / {method} / {member}"] = np.ravel(value).tolist()
    return out
