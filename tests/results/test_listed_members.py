"""`dir(result)` lists the members that apply to a fit, and leaves out those that always refuse."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import momentreg as mr
from momentreg.applicability import applies_if
from momentreg.estimators.problem import Problem
from momentreg.inference.instruments.overidentification import require_overidentified
from momentreg.results.conditions import fit_passes
from tests.release import kinds
from tests.samples import FURTHER, IV, fit
from tests.support import COVARIANCES, DATA, KINDS

pytestmark = pytest.mark.filterwarnings("ignore::momentreg.MomentRegWarning")

MEMBERS = [name for name in dir(mr.Results) if not name.startswith("_")]
SERIES = DATA.assign(period=np.arange(len(DATA)))
ASSETS = DATA.assign(r1=1 + DATA.x, r2=1 + DATA.z1, r3=1 + DATA.z2, f=DATA.e)


def pricing(*assets):
    return mr.Model("~ r * (1 - b * f)", ASSETS, each={"r": list(assets)}, params={"b": 0})


MODELS = {
    **KINDS,
    "several quantiles": FURTHER["several quantiles"],
    "regression": lambda d: mr.Model("y ~ x + e", d),
    "exactly identified": lambda d: mr.Model("y ~ x + [e ~ z1]", d),
    "two endogenous": lambda d: mr.Model("y ~ [x + e ~ z1 + z2 + z3]", d),
    "bounded": lambda d: mr.Model(IV, d, bounds={"e": (None, 0.5)}),
    "judges": lambda d: mr.Model("y ~ x + [e ~ z1 + C(g)]", d),
    "series": lambda d: mr.Model(IV, SERIES, time="period"),
    "differenced response": lambda d: mr.Model("y ~ diff(lag(y)) + x", SERIES, time="period"),
    "weighted conditional": lambda d: mr.Model("y ~ e", d, given="z1", weights="wt"),
    "absorbed conditional": lambda d: mr.Model("y ~ e", d, given="z1", absorb="g"),
    "quantile regression": lambda d: mr.Model.quantile("y ~ x + e", d, 0.5),
    "Poisson regression": lambda d: mr.Model.poisson("I(pos^2) ~ x + e", d, absorb="g"),
    "published moments": lambda d: mr.Model.from_moments(
        kinds.lognormal_moments,
        kinds.WAGE_ROWS.mean(),
        {"mu": 0, "sigma": 0.3},
        cov=kinds.WAGE_ROWS.cov() / len(kinds.WAGE_ROWS),
    ),
    "pricing": lambda d: pricing("r1", "r2", "r3"),
    "exact pricing": lambda d: pricing("r1"),
}

# Each case is a model, a method (None for the model's default), and the options of the fit.
CASES = {
    **{model: (model, None, {}) for model in MODELS},
    **{
        f"linear, {method}": ("linear", method, {})
        for method in ("2sls", "liml", "fuller", "kclass", "cue", "el", "etel", "3s", "sequential")
    },
    **{f"conditional, {m}": ("conditional", m, {}) for m in ("optimal", "dl", "sel", "2sls")},
    **{
        f"2sls, {name}": ("series", "2sls", options)
        for name, options in COVARIANCES.items()
        if name not in ("Bekker", "HC1", "small")
    },
    "ujive": ("judges", "ujive", {}),
    "exactly identified ujive": ("exactly identified", "ujive", {}),
    "3sls": ("system", "3sls", {}),
    "sur": ("system without instruments", "sur", {}),
    "ols, HC2": ("regression", "ols", {"cov_type": "HC2"}),
    "smooth, CR2": ("smooth", "2sls", {"cov_type": "CR2", "cluster": "id"}),
    "gmm, unadjusted": ("linear", "gmm", {"cov_type": "unadjusted"}),
    "gmm, multi-way": ("linear", "gmm", {"cluster": ["id", "group"]}),
    "kclass, unadjusted": ("linear", "kclass", {"cov_type": "unadjusted"}),
    "liml, Bekker": ("linear", "liml", {"cov_type": "bekker"}),
    "liml, EWC": ("series", "liml", {"cov_type": "EWC"}),
    "few cosines": ("series", "2sls", {"cov_type": "EWC", "cov_kwds": {"df": 3}}),
    "el, clustered": ("linear", "el", {"cluster": "id"}),
    "el, absorbed": ("absorbed", "el", {}),
    "weighted sel": ("weighted conditional", "sel", {}),
    "hj": ("pricing", "onestep", {"weight_matrix": "hj"}),
    "exact hj": ("exact pricing", "onestep", {"weight_matrix": "hj"}),
}


def last(result):
    return result.params.index[-1]


def last_moment(result):
    return moments(result)[-1]


def near(result):
    return {last(result): result.params.iloc[-1] - result.bse.iloc[-1] / 2}


def with_each(keyword, values, call):
    """One call for each value of an option."""
    return [lambda r, value=value: call(r, **{keyword: value}) for value in values]


def with_each_name(names, call):
    """A call that tries each of a result's `names`, until one is not refused."""

    def tried(result):
        return first_answer([lambda r, n=name: call(r, n) for name in names(result)[::-1]], result)

    return [tried]


def parameters(result):
    return list(result.params.index)


def moments(result):
    return list(getattr(result.model, "moment_names", ())) or ["none"]


def endogenous(result):
    return {name: 1.0 for name in ("x", "e") if name in result.params.index}


SETS = ("ar", "lr", "score")
# For each method that needs arguments, some sensible calls. It applies if any of them is answered.
CALLS = {
    "ar_test": [lambda r: r.ar_test(1)],
    "bias_aware": [lambda r: r.bias_aware(last(r), [last_moment(r)], 0.1)],
    "bootstrap": with_each(
        "kind", ("multiplier", "block", "parametric"), lambda r, kind: r.bootstrap(2, kind, seed=0)
    ),
    "c_test": with_each_name(moments, lambda r, name: r.c_test(name)),
    "cluster_diagnostics": [lambda r: r.cluster_diagnostics(last(r))],
    "conf_set": with_each("kind", SETS, lambda r, kind: r.conf_set(last(r), kind)),
    "delta": [lambda r: r.delta(f"2 * `{last(r)}`")],
    "f_test": [lambda r: r.f_test(near(r))],
    "first_stage_fit": [lambda r: r.first_stage_fit(), lambda r: r.first_stage_fit("e")],
    "get_prediction": [lambda r: r.get_prediction(SERIES.join(ASSETS.f)[:8])],
    "get_robustcov_results": [
        lambda r: r.get_robustcov_results(),
        lambda r: r.get_robustcov_results(r.cov_type),
    ],
    "j_test": [lambda r: r.j_test(), lambda r: r.j_test("j")],
    "local_power": [lambda r: r.local_power(near(r))],
    "long_run": with_each_name(parameters, lambda r, name: r.long_run(name)),
    "lr_test": [lambda r: r.lr_test(near(r))],
    "plausibly_exogenous": [
        lambda r: r.plausibly_exogenous(last(r), prior={last_moment(r): (0, 0.1)})
    ],
    "plot_profile": with_each("kind", SETS, lambda r, kind: r.plot_profile(last(r), kind)),
    "plot_smooth": [lambda r: r.plot_smooth("w")],
    "save": [lambda r: r.save("fit.json")],
    "score_test": [lambda r: r.score_test(near(r))],
    "smooth": [lambda r: r.smooth("w")],
    "spec_test": [lambda r: r.spec_test(seed=0, reps=9)],
    "strength_test": [lambda r: r.strength_test("simplified")],
    "t_test": [lambda r: r.t_test(near(r))],
    "wald_test": [lambda r: r.wald_test(near(r))],
    "weak_iv_test": [lambda r: r.weak_iv_test(near(r))],
    "wild_test": [
        lambda r: r.wild_test(near(r), reps=9, seed=0),
        lambda r: r.wild_test(near(r), "ar", reps=9, seed=0),
        lambda r: r.wild_test(endogenous(r), "ar", reps=9, seed=0),
    ],
}
REFUSALS = (mr.NotApplicableError, mr.IdentificationError, mr.OptionError)


def first_answer(calls, result):
    """The value of the first call that is not refused, or else the last refusal."""
    for call in calls[:-1]:
        try:
            return call(result)
        except REFUSALS:
            continue
    return calls[-1](result)


def without_arguments(name):
    def call(result):
        member = getattr(result, name)
        return member() if callable(getattr(type(result), name, None)) else member

    return call


def refusal_of(result, name):
    """The member's refusal of every sensible call, or None if it answers one."""
    try:
        first_answer(CALLS.get(name, [without_arguments(name)]), result)
    except REFUSALS as error:
        return error
    return None


@pytest.fixture(autouse=True)
def quick_members(monkeypatch, tmp_path):
    """Skip the slow steps that come after every refusal: searching for a set, and drawing."""
    from momentreg.inference.hypotheses.profile_sets import ProfileSet
    from momentreg.results.members import hypotheses

    def one_test(self):
        return [(0.0, 1.0)]

    def two_values(fit, j, not_rejected):
        """The fewest values that give the plot's axis a width."""
        return fit.params[j] - np.array([fit.step_length(j) / 100, 0.0])

    monkeypatch.setattr(ProfileSet, "intervals", one_test)
    monkeypatch.setattr(ProfileSet, "notes", lambda self: [])
    monkeypatch.setattr(hypotheses, "_values_to_plot", two_values)
    axes = plt.subplots()[1]
    monkeypatch.setattr("momentreg.report.plots._axes", lambda ax: axes)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def assert_lists_what_applies(result):
    listed = set(dir(result))
    wrong = {}
    for name in MEMBERS:
        refusal = refusal_of(result, name)
        if name in listed and refusal is not None:
            wrong[name] = f"is listed, but refuses: {refusal}"
        if name not in listed and refusal is None:
            wrong[name] = "is hidden, but answers"
    assert not wrong, "\n".join(f"{name} {fault}" for name, fault in wrong.items())


@pytest.mark.parametrize("case", CASES)
def test_a_listed_member_answers_and_a_hidden_one_refuses(case):
    model, method, options = CASES[case]
    assert_lists_what_applies(fit(MODELS[model](DATA), method, **options))


@pytest.mark.parametrize("case", ["linear", "exactly identified", "absorbed", "published moments"])
def test_a_loaded_result(case):
    MODELS[case](DATA).fit().save("saved.json")
    assert_lists_what_applies(mr.load("saved.json"))


@pytest.mark.parametrize(
    ("method", "options", "absorb"),
    [("2sls", {}, None), ("2sls", {"cluster": "id"}, "g"), ("el", {}, None)],
)
def test_a_fit_on_a_dask_frame(method, options, absorb):
    dask = pytest.importorskip("dask")
    from tests.partitioned.frames import counted

    with dask.config.set(scheduler="synchronous"):
        frame, reads = counted(DATA)
        result = mr.Model(IV, frame, absorb=absorb).fit(method, **options)
        reads.clear()
        dir(result)
        assert not reads
        assert_lists_what_applies(result)


@pytest.mark.parametrize("case", ["ujive", "quantile", "hj", "el, clustered", "dynamic panel"])
def test_listing_fits_nothing_and_gives_no_warning(case, monkeypatch):
    model, method, options = CASES[case]
    result = fit(MODELS[model](DATA), method, **options)
    work = []
    monkeypatch.setattr(Problem, "__init__", lambda *args, **kwargs: work.append("a problem"))
    monkeypatch.setattr(Problem, "sums", lambda *args: work.append("a sum"))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        dir(result)
    assert not work
    assert not warned


def test_a_fit_that_did_not_converge_lists_what_a_converged_one_does():
    model = KINDS["nonlinear"](DATA)
    failed = model.fit("el", maxiter=1, on_failure="warn")
    assert not failed.converged
    assert dir(failed) == dir(model.fit("el"))


def test_the_class_lists_every_member_and_a_hidden_method_still_exists():
    result = mr.Model(IV, DATA).fit("2sls")
    assert "ar_test" in dir(mr.Results)
    assert "ar_test" not in dir(result)
    assert callable(result.ar_test)
    assert not hasattr(result, "kappa")


def test_a_subclass_marks_its_own_members():
    class Extended(mr.Results):
        @property
        @applies_if(fit_passes(require_overidentified))
        def spare_moments(self):
            return self.j_test().df

    for formula, is_listed in ((IV, True), ("y ~ x", False)):
        result = mr.Model(formula, DATA).fit()
        result.__class__ = Extended
        assert ("spare_moments" in dir(result)) == is_listed
