"""A random model of each kind.

To add a kind, write a function from a generator and a panel to a ``Job``, and mark it with
``@kind`` and the traits that it has. It then meets every identity whose needs those traits cover.
The model should have the parameters x and e and the moment z1, or tell the job their names.
"""

from enum import Flag, auto

import numpy as np

import momentreg as mr
from tests.identities.covariances import GENERAL, PLAIN, draw_covariance
from tests.identities.jobs import K_CLASS, LIKELIHOOD, Job
from tests.identities.panels import pick


class Trait(Flag):
    """What an identity may rely on."""

    NONE = 0
    FORMULA = auto()  # It reads named columns of the panel, and takes entity= and time=.
    ROWS = auto()  # Each row is an observation, and a dropped row plays no further part.
    LINEAR = auto()  # Its coefficients grow in proportion to the response.
    WHERE = auto()  # It takes where=.
    FACTORS = auto()  # Its formula can have C(g).
    EFFECTS = auto()  # It takes absorb=.
    DASK = auto()  # It takes a Dask frame.
    COPIES = auto()  # Nothing in it is tuned to the number of rows, so a weight counts copies.
    REFITS = auto()  # A fit on fewer clusters is what CR3 refits.


KINDS = {}
PANEL = {"entity": "id", "time": "t"}
PLAIN_FORMULA = Trait.FORMULA | Trait.ROWS | Trait.WHERE | Trait.COPIES | Trait.REFITS
LINEAR_FORMULA = PLAIN_FORMULA | Trait.LINEAR | Trait.FACTORS | Trait.EFFECTS | Trait.DASK


def kind(traits):
    def register(draw):
        KINDS[draw.__name__] = (draw, traits)
        return draw

    return register


def _on_rows(rng, **more):
    return {**PANEL, "weights": pick(rng, None, "row_weight"), **more}


def _on_entities(rng, **more):
    return {**PANEL, "weights": pick(rng, None, "entity_weight"), **more}


def _linear(rng, data, method, covariances):
    controls = pick(rng, "", "", " + C(g)", " + w + C(g)", " + C(g) + C(t)")
    instruments = pick(rng, "z1", "z1 + z2", "z1 + z2 + z3", "z1 + C(judge)")
    regressor = "e" if method == "ols" else f"[e ~ {instruments}]"
    absorb = pick(rng, None, None, "id", "id + t", "state + g", "t")
    options = draw_covariance(rng, covariances)
    formula = f"y ~ x{controls} + {regressor}"
    return Job(mr.Model, formula, data, _on_rows(rng, absorb=absorb), method, options, exact=True)


@kind(LINEAR_FORMULA)
def least_squares(rng, data):
    own = ("unadjusted", "HC2", "HC3", "CR2", "CR2", "Driscoll-Kraay", "EWC")
    return _linear(rng, data, pick(rng, "ols", "2sls", "2sls"), (*GENERAL, *own))


@kind(LINEAR_FORMULA)
def many_instruments(rng, data):
    if rng.random() < 0.35:
        return _linear(rng, data, "ujive", (*PLAIN, "by state", "HAC", "Conley"))
    return _linear(rng, data, pick(rng, *K_CLASS), (*GENERAL, "unadjusted", "Bekker"))


@kind(LINEAR_FORMULA)
def linear_gmm(rng, data):
    job = _linear(rng, data, pick(rng, "gmm", "gmm", "onestep", "iterated", "3sls"), GENERAL)
    chose_a_covariance = job.fit_options_among("cov_type", "misspecified")
    if job.method in ("gmm", "iterated") and not chose_a_covariance:
        more = pick(rng, {}, {"windmeijer": True}, {"center": True})
        return job.but(fit_options=job.fit_options | more)
    return job


@kind(LINEAR_FORMULA)
def likelihood(rng, data):
    job = _linear(rng, data, pick(rng, "cue", *LIKELIHOOD), GENERAL)
    # These criteria have several optima unless the clusters far outnumber the moments.
    if job.option("cluster") is not None:
        return job.but(formula="y ~ x + [e ~ z1 + z2]")
    return job


@kind(PLAIN_FORMULA | Trait.DASK)
def nonlinear(rng, data):
    method = pick(rng, "2sls", "gmm", "gmm", "iterated", "cue", "el", "etel")
    model = _on_rows(rng, instruments="x + z1 + z2")
    formula = "count ~ exp(index(x + e))"
    return Job(mr.Model, formula, data, model, method, draw_covariance(rng, GENERAL))


@kind(LINEAR_FORMULA & ~Trait.WHERE)
def system(rng, data):
    factor = pick(rng, "", "", " + C(g)")
    formula = {"a": f"y ~ x{factor} + [e ~ z1 + z2]", "b": f"y2 ~ x + w{factor}"}
    more = pick(rng, {}, {"absorb": "t"}, {"absorb": "id"}, {"constraints": "a:x = b:x"})
    method = pick(rng, "2sls", "3sls", "gmm", "gmm", "sequential", "el", "cue")
    options = draw_covariance(rng, (*PLAIN, "HAC", "unadjusted"))
    names = {"x": "a:x", "e": "a:e", "z": "a:z1"}
    return Job(mr.Model, formula, data, _on_rows(rng, **more), method, options, exact=True, **names)


@kind(Trait.FORMULA | Trait.ROWS | Trait.COPIES | Trait.REFITS)
def control_function(rng, data):
    """Stacked steps, of which the second has rows of its own."""
    model = _on_rows(
        rng,
        define={"v": "e - index(z1 + z2)", "eta": "index(x + e) + rho * v"},
        params={"rho": 0},
        instruments={"first": "z1 + z2", "second": "gradient(eta)"},
        where={"second": "keep == 1"},
    )
    formula = {"first": "~ v", "second": "count ~ exp(eta)"}
    method, options = pick(rng, "gmm", "sequential"), draw_covariance(rng, (*PLAIN, "HAC"))
    return Job(mr.Model, formula, data, model, method, options, "eta:x", "eta:e", "first:z1")


@kind(Trait.FORMULA | Trait.ROWS | Trait.WHERE | Trait.LINEAR)
def series(rng, data):
    term = pick(rng, "s(w)", "s(w, df=4)", "expect(y2, w, df=3)")
    formula = f"y ~ x + {term} + [e ~ z1 + z2]"
    options = draw_covariance(rng, (*PLAIN, "HAC"))
    return Job(mr.Model, formula, data, _on_rows(rng), pick(rng, "2sls", "gmm", "et"), options)


@kind(PLAIN_FORMULA | Trait.FACTORS | Trait.EFFECTS)
def poisson(rng, data):
    terms = pick(rng, "", "", " + C(g)") + pick(rng, "", " + offset(0.1 * w)")
    formula = f"count ~ x{terms} + " + pick(rng, "e", "e", "[e ~ z1]", "[e ~ z1 + z2]")
    model = _on_rows(rng, absorb=pick(rng, None, None, "t", "id", "id + t"))
    method = pick(rng, "gmm", "gmm", "onestep", "cue", "el")
    return Job(mr.Model.poisson, formula, data, model, method, draw_covariance(rng, GENERAL))


@kind(Trait.FORMULA | Trait.ROWS | Trait.WHERE | Trait.LINEAR | Trait.FACTORS)
def quantile(rng, data):
    formula = "y ~ x" + pick(rng, "", " + C(g)") + " + " + pick(rng, "e", "[e ~ z1 + z2]")
    options = draw_covariance(rng, (*PLAIN, "HAC", "Conley"))
    model = _on_rows(rng, quantile=pick(rng, 0.5, 0.35, [0.4, 0.6]))
    job = Job(mr.Model.quantile, formula, data, model, pick(rng, "2sls", "2sls", "gmm"), options)
    if isinstance(job.option("quantile"), list):
        return job.but(x="q40:x", e="q60:e", z="q60:z1")
    return job


@kind(Trait.FORMULA | Trait.LINEAR | Trait.REFITS)
def dynamic(rng, data):
    model = _on_entities(
        rng,
        collapse=True,
        max_lag=pick(rng, 3, 4, None),
        system=pick(rng, False, True),
        transform=pick(rng, "fd", "fod"),
        h=pick(rng, 3, 3, 2),
        time_effects=pick(rng, False, True),
        predetermined=pick(rng, None, "x"),
    )
    method = pick(rng, "gmm", "gmm", "onestep", "iterated")
    covariances = ("robust", "by state", "Conley") if method == "onestep" else ("robust",)
    options = draw_covariance(rng, covariances)
    formula = "stock ~ lag(stock) + x + e"
    return Job(mr.Model.dynamic, formula, data, model, method, options, z="e [diff]", exact=True)


@kind(Trait.FORMULA)
def qif(rng, data):
    response, family = pick(rng, ("y", "gaussian"), ("count", "poisson"), ("I(y2 > 0)", "binomial"))
    model = _on_entities(rng, family=family, corr=pick(rng, "independence", "exchangeable", "ar1"))
    method, options = pick(rng, "cue", "cue", "gmm", "et"), draw_covariance(rng, ("robust",))
    formula = f"{response} ~ x + e"
    return Job(mr.Model.qif, formula, data, model, method, options, z="e [identity]")


@kind(Trait.FORMULA | Trait.ROWS | Trait.WHERE | Trait.LINEAR)
def conditional(rng, data):
    method = pick(rng, "smd", "smd", "optimal", "dl", "sel", "gmm")
    options = draw_covariance(rng, PLAIN)
    return Job(mr.Model, "y ~ x + e", data, _on_rows(rng, given="x + z1"), method, options)


@kind(Trait.FORMULA | Trait.ROWS | Trait.WHERE)
def nonlinear_conditional(rng, data):
    model = _on_rows(rng, given="x + z1")
    formula, options = "count ~ exp(index(x + e))", draw_covariance(rng, PLAIN)
    return Job(mr.Model, formula, data, model, pick(rng, "smd", "gmm", "2sls"), options)


def _exponential_moments(theta, data):
    intercept, on_x, on_e = theta
    residual = data["count"] - np.exp(intercept + on_x * data["x"] + on_e * data["e"])
    return np.column_stack([residual, *(residual * data[name] for name in ("x", "z1", "z3"))])


def from_function(columns, data, **options):
    complete = data.dropna(subset=columns).select_dtypes("number")
    arrays = {name: values.to_numpy() for name, values in complete.items()}
    start = {"a": 0.8, "x": 0, "e": 0}
    return mr.Model.from_function(_exponential_moments, arrays, start, **options)


@kind(Trait.ROWS | Trait.COPIES)
def function(rng, data):
    method = pick(rng, "gmm", "iterated", "cue", "el", "etel")
    model = {"weights": pick(rng, None, "entity_weight")}
    options = draw_covariance(rng, PLAIN)
    return Job(from_function, ["count", "x"], data, model, method, options, z="g3")


def normal_moments(theta):
    """The first three moments of a normal variable with this mean and variance."""
    mean, variance = theta
    return np.array([mean, mean**2 + variance, mean**3 + 3 * mean * variance])


def powers(values):
    """The rows whose means ``normal_moments`` gives."""
    return values.to_frame("first").assign(second=values**2, third=values**3)


def from_moments(column, data, weights=None):
    weights = data[weights] if isinstance(weights, str) else weights
    rows = powers(data[column] + 1)
    return mr.Model.from_moments(normal_moments, rows, {"e": 1, "x": 1}, weights=weights)


@kind(Trait.NONE)
def data_moments(rng, data):
    method = pick(rng, "onestep", "gmm", "iterated", "cue", "el")
    model = {"weights": pick(rng, None, "entity_weight")}
    options = draw_covariance(rng, ("robust",))
    return Job(from_moments, "y2", data, model, method, options, z="third")
