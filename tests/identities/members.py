"""The members of a result, each read as numbers that do not depend on the data's units or order."""

import numpy as np

from tests.identities.panels import FIRST_YEAR


def _coefficients(values, job):
    """The values for x and e, in the units of the original data."""
    return [
        values[name] * job.unit(column) / job.unit("index")
        for name, column in ((job.x, "x"), (job.e, "e"))
    ]


def _on_e(values, job):
    """Values in the units of the coefficient of e, in those of the original data."""
    return np.ravel(values) * job.unit("e") / job.unit("index")


def _on_response(values, job):
    return np.asarray(values) / job.unit("response")


def _direct_effect(job):
    """A small coefficient of z1 in the equation."""
    return 0.05 * job.unit("index") / job.unit("z1")


def _test(outcome):
    return [outcome.statistic, outcome.pvalue, *np.ravel(outcome.df), outcome.df_denom or 0]


def _in_row_order(values, job):
    """Values by row, in the order of the panel as it was drawn."""
    values = values.compute() if hasattr(values, "compute") else values
    if not job.data.index.is_unique:
        return np.sort(_on_response(values, job), axis=0)
    order = np.argsort(job.data["row"].loc[values.index].to_numpy())
    return _on_response(values, job)[order]


def null(result, job):
    """A value of e that is 0.7 standard errors from the estimate."""
    return {job.e: float(result.params[job.e] + 0.7 * result.bse[job.e])}


def rows_to_predict(data):
    """The numbers of a few complete rows, which no identity removes from the sample."""
    usual = data.dropna().query(f"keep == 1 and row_weight > 0 and count > 0 and t > {FIRST_YEAR}")
    usual = usual[usual.groupby("id")["row"].transform("size") > 2]
    return tuple(usual["row"].iloc[-5:])


def new_rows(job):
    rows = job.data[job.data["row"].isin(job.predicted_rows)]
    return rows.sort_values("row").drop_duplicates("row")


def _first_stage(result, job):
    stage = result.first_stage
    return [
        *np.ravel(stage.table.select_dtypes("number")),
        stage.cragg_donald,
        stage.kleibergen_paap,
    ]


def _fixed_effects(result, job):
    effects = [values.sort_index() for values in result.fixed_effects().values()]
    return np.concatenate(effects) / job.unit("index")


def _bias_aware(result, job, optimal):
    bounds = result.bias_aware(job.e, [job.z], size=_direct_effect(job), optimal=optimal)
    return _on_e([bounds.lower, bounds.upper], job)


def _plausibly_exogenous(result, job):
    union = result.plausibly_exogenous(job.e, {job.z: (0, _direct_effect(job))})
    return _on_e(union.intervals, job)


def _cluster_diagnostics(result, job):
    found = result.cluster_diagnostics(job.e)
    return [found.effective, *_on_e(np.sort(found.table["estimate_without"]), job)]


def _bootstrap(kind):
    def read(result, job):
        draws = result.bootstrap(3, kind, seed=1)
        return [*_coefficients(draws.bse, job), draws.failures]

    return read


def _weak_iv_test(*arguments, **options):
    return lambda r, job: _test(r.weak_iv_test(null(r, job), *arguments, **options))


MEMBERS = {
    "params": lambda r, job: _coefficients(r.params, job),
    "bse": lambda r, job: _coefficients(r.bse, job),
    "tvalues": lambda r, job: r.tvalues,
    "conf_int": lambda r, job: _on_e(r.conf_int().loc[job.e], job),
    "nobs": lambda r, job: r.nobs,
    "df_resid": lambda r, job: r.df_resid,
    "rsquared": lambda r, job: r.rsquared,
    "rsquared_adj": lambda r, job: np.ravel(r.rsquared_adj)[0],
    "rsquared_within": lambda r, job: r.rsquared_within,
    "fvalue": lambda r, job: [r.fvalue, r.f_pvalue, r.df_model],
    "resid": lambda r, job: _in_row_order(r.resid, job),
    "fittedvalues": lambda r, job: _in_row_order(r.fittedvalues, job),
    "predict": lambda r, job: _on_response(r.predict(new_rows(job)), job),
    "get_prediction": lambda r, job: _on_response(r.get_prediction(new_rows(job)).se_mean, job),
    "fixed_effects": _fixed_effects,
    "wald_test": lambda r, job: _test(r.wald_test({job.x: 0, **null(r, job)})),
    "delta": lambda r, job: (
        r.delta(f"`{job.x}` / `{job.e}`").conf_int() * (job.unit("x") / job.unit("e"))
    ),
    "j_test": lambda r, job: _test(r.j_test()),
    "c_test": lambda r, job: _test(r.c_test([job.z])),
    "lr_test": lambda r, job: _test(r.lr_test(null(r, job))),
    "score_test": lambda r, job: _test(r.score_test(null(r, job))),
    "local_power": lambda r, job: r.local_power({job.e: 2 * r.bse[job.e]}),
    "endogeneity_test": lambda r, job: _test(r.endogeneity_test()),
    "first_stage": _first_stage,
    "first_stage_fit": lambda r, job: r.first_stage_fit().tvalues.get(job.z, 0),
    "reduced_form_fit": lambda r, job: r.reduced_form_fit().tvalues.get(job.z, 0),
    "strength_test": lambda r, job: _test(r.strength_test()),
    "AR test": _weak_iv_test("ar"),
    "AR test, Wald form": _weak_iv_test("ar", form="wald"),
    "K test": _weak_iv_test("k"),
    "CLR test": _weak_iv_test("clr"),
    "jackknife AR test": _weak_iv_test("jar"),
    "implied_probs": lambda r, job: np.sort(r.implied_probs),
    "bias": lambda r, job: _coefficients(r.bias(), job),
    "sensitivity": lambda r, job: (
        _on_e(r.sensitivity(job.e).get(job.z, 0), job) * _direct_effect(job)
    ),
    "bias_aware": lambda r, job: _bias_aware(r, job, optimal=False),
    "optimal bias_aware": lambda r, job: _bias_aware(r, job, optimal=True),
    "plausibly_exogenous": _plausibly_exogenous,
    "moment_table": lambda r, job: r.moment_table()["pvalue"].filter([job.z]),
    "criterion": lambda r, job: r.criterion,
    "influence": lambda r, job: _on_e(np.sort(r.influence[job.e]), job),
    "cluster_diagnostics": _cluster_diagnostics,
    "ar_test": lambda r, job: _test(r.ar_test(2)),
    "long_run": lambda r, job: r.long_run(job.x).pvalue,
    "cautions": lambda r, job: len(r.cautions),
    "summary": lambda r, job: bool(r.summary().as_text()),
    "bootstrapped j_test": lambda r, job: _test(r.j_test(reps=3, seed=1)),
    "spec_test": lambda r, job: r.spec_test(reps=19, seed=1).pvalue,
    "wild_test": lambda r, job: _test(r.wild_test(null(r, job), reps=49, seed=1)),
    "wild AR test": lambda r, job: _test(r.wild_test(null(r, job), "ar", reps=49, seed=1)),
    "multiplier bootstrap": _bootstrap("multiplier"),
    "pairs bootstrap": _bootstrap("pairs"),
    "EL bootstrap": _bootstrap("el"),
    "wild bootstrap": _bootstrap("wild"),
    "block bootstrap": _bootstrap("block"),
}

# Groups of members, by what they depend on beyond the estimate and its covariance.
EVERY = frozenset(MEMBERS)
INFERENCE = frozenset({"params", "bse", "conf_int", "wald_test", "delta", "influence"})
RESPONSE = frozenset({"resid", "fittedvalues", "predict", "get_prediction"})
COUNTS = frozenset({"nobs", "df_resid", "rsquared_adj", "fvalue", "cautions"})
WILD = frozenset({"wild_test", "wild AR test", "wild bootstrap"})
DRAWN = WILD | {"spec_test", *(name for name in MEMBERS if "bootstrap" in name)}
VIOLATIONS = frozenset({"sensitivity", "bias_aware", "optimal bias_aware", "plausibly_exogenous"})
FIRST_STAGE = frozenset(
    {"first_stage", "first_stage_fit", "reduced_form_fit", "strength_test", "endogeneity_test"}
)
WEAK_IV = frozenset({"AR test", "AR test, Wald form", "K test", "CLR test", "jackknife AR test"})
# These have special forms for one linear equation, and are refused or differ for other models.
ONE_EQUATION = FIRST_STAGE | WEAK_IV | WILD | {"cluster_diagnostics", "cautions"}
