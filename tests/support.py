"""Every method against every model, covariance and result member.

`python -m tests.support` writes the manual's table of what works with what.
"""

import warnings
from functools import cache

import numpy as np

import momentreg as mr
from tests.manual_tables import write_table
from tests.samples import CONDITIONAL, FURTHER, MODELS, UNCONDITIONAL, fit, iv_data

METHODS = [*UNCONDITIONAL, "sequential", "sur", "ols", "ujive", *CONDITIONAL]
DATA = iv_data(160).assign(block=lambda d: d.id // 2)
KINDS = {
    **MODELS,
    "system without instruments": lambda d: mr.Model(["y ~ x + z1", "y2 ~ x + z2"], d),
    "dynamic panel": lambda d: mr.Model.dynamic(
        "y ~ x + e", d, entity="id", time="t", instruments="gmm(z1, 0:1, collapse=True) + x + z2"
    ),
    **{kind: build for kind, build in FURTHER.items() if kind != "several quantiles"},
    "conditional": lambda d: mr.Model("y ~ e", d, given="z1"),
    "nonlinear conditional": lambda d: mr.Model(
        "pos ~ exp(0.2 + b * e)", d, params={"b": 0}, given="z1"
    ),
}
COVARIANCES = {
    "unadjusted": {"cov_type": "unadjusted"},
    "HC1": {"cov_type": "HC1"},
    "one-way clusters": {"cluster": "id"},
    "multi-way clusters": {"cluster": ["id", "group"]},
    "HAC": {"cov_type": "HAC"},
    "Driscoll-Kraay": {"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 1}},
    "HC2, HC3, CR2": {"cov_type": "CR2", "cluster": "id"},
    "CR3": {"cov_type": "CR3", "cluster": "block"},
    "EWC": {"cov_type": "EWC", "cov_kwds": {"df": 20}},
    "Conley": {"cov_type": "conley", "cov_kwds": {"lat": "w", "lon": "wt", "cutoff": 8}},
    "Bekker": {"cov_type": "bekker"},
    "small": {"small": True},
    "misspecified": {"misspecified": True},
}


def near(result):
    return {result.params.index[-1]: result.params.iloc[-1] + result.bse.iloc[-1] / 2}


# Each gives numbers, which must be finite.
MEMBERS = {
    "summary": lambda r: len(r.summary().as_text()),
    "resid": lambda r: r.resid.dropna(),
    "predict": lambda r: r.predict(DATA[:3]),
    "get_prediction": lambda r: r.get_prediction(DATA[:3]).se_mean,
    "fixed_effects": lambda r: next(iter(r.fixed_effects().values())),
    "wald_test": lambda r: r.wald_test(near(r)).pvalue,
    "influence": lambda r: r.influence,
    "j_test": lambda r: r.j_test().pvalue,
    "c_test": lambda r: r.j_test() and r.c_test(r.model.moment_names[-1]).pvalue,
    "first_stage": lambda r: r.first_stage.table,
    "endogeneity_test": lambda r: r.endogeneity_test().pvalue,
    "lr_test": lambda r: r.lr_test(near(r)).pvalue,
    "score_test": lambda r: r.score_test(near(r)).pvalue,
    "weak_iv_test": lambda r: r.weak_iv_test(near(r)).pvalue,
    "wild_test": lambda r: r.wild_test(near(r), "ar", reps=9, seed=0).pvalue,
    "strength_test": lambda r: r.strength_test("simplified").pvalue,
    "first_stage_fit": lambda r: r.first_stage_fit().bse,
    "spec_test": lambda r: r.spec_test(seed=0, reps=9).pvalue,
    "local_power": lambda r: r.local_power(near(r)),
    "implied_probs": lambda r: r.implied_probs,
    "multipliers": lambda r: r.multipliers,
    "bias": lambda r: r.bias(),
    "smooth": lambda r: r.smooth("w"),
    "sensitivity": lambda r: r.sensitivity(),
    "bias_aware": lambda r: r.bias_aware(*near(r), r.model.moment_names[-1:], 0.1).upper,
    "ar_test": lambda r: r.ar_test(1).pvalue,
    "long_run": lambda r: r.long_run("x").se,
    "moment_table": lambda r: r.moment_table().std_error,
    "criterion": lambda r: r.criterion,
    "weight_matrix": lambda r: r.weight_matrix,
    "bootstrap": lambda r: r.bootstrap(2, seed=0).draws,
}


def attempt(action):
    """The action's result, or None if it is refused with an explanation."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mr.MomentRegWarning)
            return action()
    except (mr.NotApplicableError, mr.OptionError, mr.DataError) as error:
        assert len(str(error).split()) >= 5, error
        return None


def members_of(result):
    values = {name: attempt(lambda m=member: m(result)) for name, member in MEMBERS.items()}
    for name, value in values.items():
        assert value is None or np.isfinite(np.asarray(value, dtype=float)).all(), name
    return {name for name, value in values.items() if value is not None}


@cache
def models():
    panel = DATA.assign(unit=DATA.index % 2, period=DATA.index // 2)
    timed = {"entity": "unit", "time": "period"}
    plain = (
        mr.Model("y ~ x + [e ~ z1 + z2]", panel, **timed),
        mr.Model("y ~ e", panel, given="z1", **timed),
        mr.Model(["y ~ x + z1", "y2 ~ x + z2"], panel, **timed),
        mr.Model("y ~ x + z1", panel, **timed),
    )
    return {kind: build(DATA) for kind, build in KINDS.items()}, plain


@cache
def supported(method):
    """The model kinds, covariances and members that work with a method."""
    by_kind, plain = models()
    found = set()
    for kind, model in by_kind.items():
        result = attempt(lambda m=model: fit(m, method))
        if result is not None:
            found |= {kind, *members_of(result)}
            # The value of CR3 on every kind of model has its own test.
            for options in (own for name, own in COVARIANCES.items() if name != "CR3"):
                other = attempt(lambda m=model, o=options: fit(m, method, **o))
                assert other is None or (other.bse > 0).all(), (kind, options)
    own = plain[{"sur": 2, "ols": 3}.get(method, method in CONDITIONAL)]
    for name, options in COVARIANCES.items():
        result = attempt(lambda o=options: fit(own, method, **o))
        if result is not None:
            found.add(name)
            if name not in ("CR3", "HC2, HC3, CR2"):
                members_of(result)
    return found


def table():
    groups = {}
    for method in METHODS:
        groups.setdefault(frozenset(supported(method)), []).append(f"`{method}`")
    lines = [
        "| | " + " | ".join(" ".join(group) for group in groups.values()) + " |",
        "| --- " * (len(groups) + 1) + "|",
    ]
    for title, names, form in (
        ("Models", KINDS, "{}"),
        ("Covariances", COVARIANCES, "{}"),
        ("Members", MEMBERS, "`{}`"),
    ):
        lines.append(f"| **{title}** |" + " |" * len(groups))
        lines += [
            f"| {form.format(name)} | "
            + " | ".join("yes" if name in group else "no" for group in groups)
            + " |"
            for name in names
        ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    write_table("support", table())
