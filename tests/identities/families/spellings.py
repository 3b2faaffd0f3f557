"""The same model and covariance, written in another way."""

import pandas as pd

import momentreg as mr
from tests.identities.claims import SameFits
from tests.identities.jobs import K_CLASS, LEAST_SQUARES, LIKELIHOOD
from tests.identities.kinds import Trait
from tests.identities.members import (
    DRAWN,
    EVERY,
    FIRST_STAGE,
    INFERENCE,
    ONE_EQUATION,
    RESPONSE,
    VIOLATIONS,
    WILD,
)
from tests.identities.panels import pick
from tests.identities.registry import identity

ONE_INDEX = ["least_squares", "many_instruments", "linear_gmm", "likelihood", "poisson", "quantile"]


@identity(kinds=ONE_INDEX)
def order_and_coding_of_terms(job, rng):
    """Another order, another reference level, or a redundant term."""
    # The automatic bandwidth reads the moments as they are written.
    automatic_lags = job.option("cov_type") == "HAC" and not job.option("cov_kwds")
    if job.method == "ols" or automatic_lags or job.option("cluster") == "state":
        return None
    response = job.formula.split()[0]
    respelled = pick(
        rng,
        "e + C(g, Treatment('c')) + x + x:w | z2 + x + x:w + z1 + C(g, Treatment('c'))",
        "x + x:w + C(g) + e | w:x + x + C(g) + z1 + z2",
        "x + x:w + C(g) + e | x + x:w + C(g, Sum) + z1 + z2",
        "x + x:w + C(g) + e | 0 + C(g) + x + x:w + z1 + z2",
        "x + x:w + C(g) + e | I(2 * x) + x:w + C(g) + z1 + z2",
        "0 + C(g) + x + x:w + [e ~ z1 + z2]",
        "x + x:w + C(g) + I(2 * x) + [e ~ z1 + z2 + I(z1 - z2)]",
    )
    job = job.but(formula=f"{response} ~ x + x:w + C(g) + [e ~ z1 + z2]")
    # Another reference level changes the other parameters, their cautions and the effects.
    members = EVERY - {"tvalues", "cautions", "fixed_effects"}
    return SameFits(job, job.but(formula=f"{response} ~ {respelled}"), members)


@identity(kinds=ONE_INDEX)
def dummies_made_by_the_user(job, rng):
    if "C(g)" not in job.formula:
        return None
    data = job.data.dropna(subset="g")
    dummies = pd.get_dummies(data[["g"]], drop_first=True, dtype=float)
    formula = job.formula.replace("C(g)", " + ".join(dummies))
    other = job.but(formula=formula, data=data.join(dummies))
    return SameFits(job.but(data=data), other, EVERY - {"cautions"})


@identity(kinds=["least_squares", "many_instruments", "poisson"])
def absorbed_effects_as_dummies(job, rng):
    factors = pick(rng, ["t"], ["g", "t"])
    # Levels that are nested in clusters are not counted, by convention. And an estimated weight
    # matrix would give the dummies' moments a say in the slopes.
    two_way = isinstance(job.option("cluster"), list)
    inverts_moment_covariance = job.constructor == mr.Model.poisson and "z2" in job.formula
    automatic_lags = job.option("cov_type") == "HAC" and not job.option("cov_kwds")
    if two_way or inverts_moment_covariance or automatic_lags or job.method in ("cue", *LIKELIHOOD):
        return None
    dummies = " + ".join(f"C({name})" for name in factors)
    other = job.with_model(absorb=None).but(formula=f"{job.formula} + {dummies}")
    members = INFERENCE | {"nobs", "df_resid", "rsquared", "rsquared_adj", "first_stage"}
    members |= RESPONSE - {"get_prediction"}
    if job.method in (*LEAST_SQUARES, *K_CLASS):
        members |= FIRST_STAGE | {"wild_test", "wild AR test", "jackknife AR test", "bias_aware"}
    return SameFits(job.with_model(absorb=" + ".join(factors)), other, members)


@identity(kinds=["least_squares", "linear_gmm", "likelihood", "poisson"])
def linear_terms_as_an_index(job, rng):
    needs_a_linear_formula = job.option("cov_type") in ("HC2", "HC3", "CR2")
    if needs_a_linear_formula or job.method in ("ols", "3sls"):
        return None
    job = job.with_model(absorb=None, instruments="x + C(g) + z1 + z2")
    members = EVERY - ONE_EQUATION - {"bootstrapped j_test", "long_run"}
    if job.constructor == mr.Model.poisson:
        other = job.but(constructor=mr.Model, formula="count ~ exp(index(x + C(g) + e))")
        members -= {"rsquared", "rsquared_adj"}
        return SameFits(job.but(formula="count ~ x + C(g) + e"), other, members)
    other = job.but(formula="y ~ index(x + C(g) + e)")
    return SameFits(job.but(formula="y ~ x + C(g) + e", exact=False), other, members)


@identity(kinds=["least_squares", "linear_gmm", "likelihood", "quantile"])
def constraint_substituted(job, rng):
    if job.method == "ols" or job.x != "x":
        return None
    job = job.with_model(instruments="x + w + z1 + z2")
    if job.option("quantile"):
        # The automatic bandwidth is chosen before the constraint is imposed.
        job = job.with_model(bandwidth=0.7)
    constraint, substituted = pick(
        rng,
        ("w = 2 * x", job.but(formula="y ~ both + e", x="both")),
        ("w = 0.1", job.but(formula="y ~ x + offset(0.1 * w) + e")),
    )
    substituted = substituted.but(data=job.data.assign(both=job.data.x + 2 * job.data.w))
    constrained = job.with_model(constraints=constraint).but(formula="y ~ x + w + e")
    members = EVERY - ONE_EQUATION - {"tvalues", "fvalue", "rsquared_within", "long_run"}
    return SameFits(constrained, substituted, members)


@identity(kinds=["least_squares", "linear_gmm", "likelihood"])
def constraint_in_other_units(job, rng):
    unit = 10.0 ** pick(rng, -12, -6, 6, 12, 14)
    job = job.but(formula="y ~ x + w + [e ~ z1 + z2]")
    other = job.but(data=job.data.assign(w=job.data.w * unit))
    other = other.with_model(constraints=f"w = {0.1 / unit!r}")
    return SameFits(job.with_model(constraints="w = 0.1"), other)


@identity(kinds=["system"])
def each_written_out(job, rng):
    right_side = "x + [e ~ z1 + z2]"
    job = job.with_model(constraints=None).but(x="y2:x", e="y:e", z="y:z1")
    repeated = job.with_model(each={"r": ["y", "y2"]}).but(formula=f"r ~ {right_side}")
    written = job.but(formula={name: f"{name} ~ {right_side}" for name in ("y", "y2")})
    return SameFits(repeated, written)


@identity(Trait.FORMULA | Trait.ROWS)
def same_dependence(job, rng):
    """Two covariance types that describe the same correlations."""
    same_place = {"lat": "lat", "lon": "lon", "cutoff": 1e-3, "kernel": "uniform"}
    one_way = [
        ({}, {"cluster": "row"}),
        ({"cluster": "id"}, {"cluster": "id:entity_weight"}),
    ]
    others = [
        ({}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 0}}),
        ({"cluster": "id"}, {"cov_type": "conley", "cov_kwds": same_place}),
        ({"cluster": "id"}, {"cluster": ["id", "row"]}),
        ({"cov_type": "HC2"}, {"cov_type": "CR2", "cluster": "row"}),
    ]
    # These methods take only a one-way cluster as their observation.
    on_clusters = job.method in ("cue", "ujive", *LIKELIHOOD) or job.option("given")
    first, second = pick(rng, *one_way, *([] if on_clusters else others))
    common = job.fit_options_among("misspecified")
    count_units = {"cluster_diagnostics", "cautions", "fvalue", "bias"}
    # The jackknife tests cross-fit their variance for rows, but not for clusters.
    jackknife = {"jackknife AR test"} | ({"strength_test"} if job.method == "ujive" else set())
    members = EVERY - DRAWN - count_units - jackknife
    return SameFits(
        job.but(fit_options=first | common), job.but(fit_options=second | common), members
    )


@identity(kinds=["dynamic"])
def roles_as_instruments(job, rng):
    job = job.with_model(predetermined="x")
    instruments = "iv(e, eq='diff') + gmm(x, 1:) + gmm(stock, 2:)"
    other = job.with_model(predetermined=None, instruments=instruments)
    names_a_moment = VIOLATIONS | {"c_test", "moment_table", "cautions"}
    return SameFits(job, other, EVERY - names_a_moment)


@identity(kinds=["dynamic"])
def roles_after_a_bar(job, rng):
    job = job.with_model(predetermined="x", system=False)
    other = job.but(formula=f"{job.formula} | lag(stock, 2:99) + lag(x, 1:99)")
    return SameFits(job, other.with_model(predetermined=None), EVERY - {"cautions"})


def _with_named_instruments(job):
    instruments = "gmm(stock, 2:) + gmm(x, 1:) + iv(e)"
    return job.with_model(predetermined=None, time_effects=False, instruments=instruments)


@identity(kinds=["dynamic"])
def time_effects_as_terms(job, rng):
    job = _with_named_instruments(job)
    years = "iv(C(t), eq='level')" if job.option("system") else "iv(C(t))"
    other = job.with_model(instruments=f"{job.option('instruments')} + {years}")
    other = other.but(formula=f"{job.formula} + C(t)")
    return SameFits(job.with_model(time_effects=True), other, EVERY - {"cautions", "fvalue"})


@identity(kinds=["dynamic"])
def lag_as_a_column(job, rng):
    job = _with_named_instruments(job)
    lagged = job.data[["id", "t"]].assign(t=job.data.t + 1, before=job.data.stock)
    other = job.but(formula="stock ~ before + x + e", data=job.data.merge(lagged, how="left"))
    return SameFits(job, other, EVERY - {"long_run", "predict", "cautions"})


@identity(kinds=["dynamic"])
def offset_in_the_response(job, rng):
    job = _with_named_instruments(job)
    other = job.but(formula="I(stock - 0.3 * z1) ~ lag(stock) + x + e")
    members = EVERY - {"long_run", "predict", "fittedvalues", "cautions"}
    return SameFits(job.but(formula=f"{job.formula} + offset(0.3 * z1)"), other, members)


@identity(kinds=["dynamic"])
def dynamic_terms_as_an_index(job, rng):
    job = _with_named_instruments(job).with_model(system=False).but(exact=False)
    other = job.but(formula="stock ~ index(0 + lag(stock) + x + e)")
    return SameFits(job, other, EVERY - WILD - {"long_run", "cautions"})
