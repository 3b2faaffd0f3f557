"""Different models that have the same estimate."""

import momentreg as mr
from tests.identities.claims import SameFits
from tests.identities.covariances import OPTIONS, draw_covariance
from tests.identities.kinds import normal_moments, powers
from tests.identities.members import EVERY, FIRST_STAGE, INFERENCE, RESPONSE, VIOLATIONS
from tests.identities.panels import pick
from tests.identities.registry import identity


def _equation_by_equation(job, rng):
    return job.with_model(constraints=None).but(method=pick(rng, "2sls", "sequential"))


def _alone(job, formula):
    return job.but(formula=formula, method="2sls", x="x", e="e", z="z1")


@identity(kinds=["system"])
def one_equation_of_a_system(job, rng):
    job = _equation_by_equation(job, rng)
    if not job.option("absorb"):
        job = job.with_model(where=pick(rng, None, {"b": "keep == 1"}))
    return SameFits(job, _alone(job, job.formula["a"]).with_model(where=None), INFERENCE)


@identity(kinds=["system"])
def an_equation_on_its_own_rows(job, rng):
    right_side = pick(
        rng,
        "x + C(g) + [e ~ z1 + z2]",
        "x + center(w) + bs(z3, df=4) + [e ~ z1 + z2]",
        "x + lag(w) + [e ~ z1 + C(judge)]",
    )
    rows = pick(rng, "keep == 1", "(g != 'a') & (t > 2002)", "id > 10")
    job = _equation_by_equation(job, rng).with_model(absorb=None, where={"a": rows})
    # The small-sample factor counts the rows of all equations.
    options = OPTIONS[pick(rng, "robust", "unadjusted", "by entity", "by state")]
    job = job.but(formula={"a": f"y ~ {right_side}", "b": "y2 ~ w"}, fit_options=options)
    alone = _alone(job, job.formula["a"]).with_model(where=rows)
    return SameFits(job, alone, INFERENCE - {"influence"} | {"rsquared_adj"})


@identity(kinds=["system"])
def beside_another_equations_effects(job, rng):
    own = pick(rng, "y ~ x + [e ~ z1]", "y ~ x | g | e ~ z1")
    neighbour = pick(rng, "y2 ~ w | id | e ~ z3", "y2 ~ s(w) + z3")
    job = _equation_by_equation(job, rng).with_model(absorb=None, weights=None)
    complete = job.data.dropna()
    complete = complete[complete.groupby("id")["row"].transform("size") > 1]
    job = job.but(formula={"a": own, "b": neighbour}, data=complete, fit_options={})
    return SameFits(job, _alone(job, own), INFERENCE | {"rsquared_adj"})


@identity(kinds=["quantile"])
def one_of_several_quantiles(job, rng):
    job = job.but(method="2sls", x="x", e="e", z="z1").with_model(quantile=0.6)
    several = job.with_model(quantile=[0.3, 0.6]).but(x="q60:x", e="q60:e")
    return SameFits(several, job, INFERENCE)


@identity(kinds=["quantile"])
def mirrored_quantile(job, rng):
    """The quantile tau of y is minus the quantile 1 - tau of -y."""
    if job.x != "x":
        return None
    data = job.data.assign(y=-job.data.y, x=-job.data.x, e=-job.data.e)
    other = job.with_model(quantile=1 - job.option("quantile")).but(data=data)
    change_sign = RESPONSE | VIOLATIONS | {"tvalues", "first_stage_fit", "reduced_form_fit"}
    return SameFits(job, other, EVERY - change_sign)


@identity(kinds=["poisson"])
def exposure_as_a_weight(job, rng):
    """A count with an offset has the moments of its rate, weighted by the exposure."""
    data = job.data.assign(rate=job.data["count"] / job.data.entity_weight)
    regressor = pick(rng, "e", "[e ~ z1]")
    job = job.with_model(weights=None).but(data=data)
    counts = job.but(formula=f"count ~ x + offset(log(entity_weight)) + {regressor}")
    rates = job.but(formula=f"rate ~ x + {regressor}").with_model(weights="entity_weight")
    # A first stage, a first step's weight matrix and a mean over rows do depend on the weights.
    weighted = FIRST_STAGE | VIOLATIONS | {"score_test", "cluster_diagnostics", "cautions"}
    return SameFits(counts, rates, EVERY - RESPONSE - weighted)


@identity(kinds=["qif"])
def independence_is_a_clustered_regression(job, rng):
    job = job.with_model(corr="independence").but(method="gmm")
    job = job.but(fit_options=job.fit_options_among("misspecified"))
    regression = {"gaussian": mr.Model, "poisson": mr.Model.poisson}.get(job.option("family"))
    if regression is None:
        return None
    other = job.with_model(family=None, corr=None)
    other = other.but(constructor=regression, fit_options=job.fit_options | {"cluster": "id"})
    return SameFits(job, other, INFERENCE - {"influence"} | RESPONSE | {"tvalues", "nobs"})


@identity(kinds=["function"])
def a_function_is_its_formula(job, rng):
    if job.method == "gmm":
        # The default first steps differ.
        job = job.but(fit_options=job.fit_options | {"weight_matrix": "identity"})
    formula = job.with_model(instruments="x + z1 + z3")
    formula = formula.but(constructor=mr.Model, formula="count ~ exp(index(x + e))", z="z1")
    tests = {"tvalues", "j_test", "c_test", "lr_test", "AR test", "K test", "implied_probs"}
    return SameFits(job, formula, INFERENCE | tests | {"pairs bootstrap", "multiplier bootstrap"})


def _clustered_by_vector(rng, data):
    """Data moments have no columns to name, so a cluster is given by its values."""
    options = draw_covariance(rng, ("robust", "by entity", "CR3", "HAC"))
    if "cluster" in options:
        options["cluster"] = data[options["cluster"]]
    return options


@identity(kinds=["data_moments"])
def data_moments_are_a_function(job, rng):
    data = job.data.dropna(subset="state")
    options = _clustered_by_vector(rng, data)
    # Data moments are always centred, and have a first step of their own.
    if job.method in ("onestep", "gmm"):
        options["weight_matrix"] = "identity"
    if job.method != "el":
        options["center"] = True
    job = job.with_model(weights=None).but(data=data, fit_options=options)

    def from_function(column, data):
        rows = powers(data[column] + 1)
        values = rows.to_numpy()
        return mr.Model.from_function(
            lambda theta, _: values - normal_moments(theta), rows, {"e": 1, "x": 1}
        )

    tests = {"nobs", "j_test", "lr_test", "AR test", "K test", "implied_probs"}
    members = INFERENCE | tests | {"pairs bootstrap", "multiplier bootstrap"}
    return SameFits(job, job.but(constructor=from_function), members)


@identity(kinds=["data_moments"])
def a_mean_is_a_regression_on_a_constant(job, rng):
    def from_moments(formula, data, **weights):
        return mr.Model.from_moments(lambda theta: theta, data[["y2"]], {"Intercept": 0}, **weights)

    data = job.data.dropna(subset="state")
    job = job.with_model(weights=pick(rng, None, data.entity_weight))
    job = job.but(formula="y2 ~ 1", data=data, x="Intercept", e="Intercept", method="gmm")
    job = job.but(fit_options=_clustered_by_vector(rng, data))
    members = {"params", "bse", "conf_int", "influence", "nobs", "lr_test", "pairs bootstrap"}
    return SameFits(job.but(constructor=mr.Model), job.but(constructor=from_moments), members)
