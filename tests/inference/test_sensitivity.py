"""Sensitivity and its intervals, against perturbed data, refits and direct optimisation."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import momentreg as mr
from momentreg.inference.sensitivity.bias_aware import _minimise_in_box, critical_value
from tests.fitting.test_influence import methods_of
from tests.samples import IV, MODELS, MROZ, Z, dataset, fit, iv_data

DATA = iv_data(400).assign(block=lambda d: d.group % 8)
KINDS = {
    **{kind: build for kind, build in MODELS.items() if "qif" not in kind},
    "qif": lambda d: mr.Model.qif("y ~ x + z1", d, entity="id", time="t", corr="ar1"),
    "dynamic": lambda d: mr.Model.dynamic(
        "y ~ x + e",
        d,
        entity="id",
        time="t",
        instruments="gmm(z1, 0:1, collapse=True) + x + z2",
        system=True,
    ),
}
PROBES = np.random.default_rng(0).normal(size=(3, len(DATA), 30))


def moved(data, amounts):
    return data.assign(**{y: data[y] + p @ amounts for y, p in zip(("y", "y2", "pos"), PROBES)})


def means(model, params):
    """The user's moments at some parameters, per observation."""
    built = model._prepared.built()
    source, size = built.source, built.source.moments.n
    total = source.moments.sums(source.coordinates.from_user(params), np.ones(size))[0]
    return source.moment_basis @ total / (size if built.observation_codes() is None else 100)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_effect_of_perturbing_the_data(kind):
    """On data whose moments hold exactly, where a change in the weights has no effect."""
    build, params = KINDS[kind], KINDS[kind](DATA).fit().params.to_numpy()
    gap = means(build(DATA), params)
    slopes = np.array([means(build(moved(DATA, unit)), params) - gap for unit in np.eye(30)]).T
    exact = moved(DATA, -np.linalg.lstsq(slopes, gap, rcond=None)[0])
    step = 1e-4 * np.cos(np.arange(30))
    models = [build(moved(exact, sign * step)) for sign in (0, 1, -1)]
    for method in methods_of("qif" if kind == "dynamic" else kind):
        if method in ("kclass", "fuller"):  # The first is refused; Fuller's kappa is not one here.
            continue
        centre, up, down = (fit(model, method) for model in models)
        predicted = centre.sensitivity(units="moment") @ (slopes @ step)
        assert_allclose((up.params - down.params) / 2, predicted, atol=2e-3 * predicted.abs().max())


@pytest.mark.parametrize("kind", ["weighted", "absorbed", "smooth"])
def test_a_direct_column_is_2sls_of_the_instrument(kind):
    expected = MODELS[kind](DATA.assign(y=DATA.z2 + 1e-9 * DATA.y)).fit("2sls").params
    assert_allclose(MODELS[kind](DATA).fit("2sls").sensitivity()["z2"], expected, atol=1e-7)


@pytest.mark.parametrize("method", ["liml", "fuller", "gmm", "etel"])
def test_the_influence_rows_are_its_product_with_the_moments(method):
    result = mr.Model(IV, DATA).fit(method)
    rows = DATA.assign(Intercept=1.0)[result.model.moment_names].mul(result.resid, axis=0)
    assert_allclose(rows @ result.sensitivity(units="moment").T, result.influence, atol=1e-9)
    ratio = result.sensitivity("e / x")
    (b, c), each = result.params[["e", "x"]], result.sensitivity(["e", "x"])
    assert_allclose(ratio, each.loc["e"] / c - each.loc["x"] * b / c**2, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("linear", "liml", {"cov_type": "unadjusted", "small": True}),
        ("linear", "2sls", {"cov_type": "CR2", "cluster": "group"}),
        ("linear", "gmm", {"cov_type": "HAC"}),
        ("weighted", "cue", {"misspecified": True}),
        ("absorbed", "gmm", {"misspecified": True, "cluster": "id"}),
        ("absorbed", "2sls", {"cov_type": "CR3", "cluster": "block"}),
        ("expect", "etel", {}),
        ("system", "3sls", {}),
        ("nonlinear", "el", {"cluster": "id"}),
    ],
)
def test_a_support_is_the_union_of_refits(kind, method, options):
    prefix, limits = "one:" * (kind == "system"), []
    for a, b in itertools.product((-0.05, 0.1), (0, 0.2)):
        effect = a * DATA.z1 + b * DATA.z3
        refit = MODELS[kind](DATA.assign(y=DATA.y - effect, pos=DATA.pos - effect))
        limits += refit.fit(method, **options).conf_int(0.1).loc[prefix + "e"].tolist()
    support = {prefix + "z1": (-0.05, 0.1), prefix + "z3": (0, 0.2)}
    found = (
        MODELS[kind](DATA)
        .fit(method, **options)
        .plausibly_exogenous(prefix + "e", support, alpha=0.1)
    )
    assert_allclose(found.intervals, [(min(limits), max(limits))], rtol=1e-6)
    assert "one unit of z3 lies between 0 and 0.2" in found.note


def test_a_support_in_moment_units_is_taken_from_the_moments():
    def moments(theta, data):
        z = np.column_stack([np.ones(len(data)), data[["x", "z1", "z2", "z3"]]])
        u = data.y - theta[0] - theta[1] * data.x - theta[2] * data.e
        return z * u.to_numpy()[:, None] - [0, 0, 0, 0, 0.1]

    expected = mr.Model.from_function(moments, DATA, dict.fromkeys("abe", 0), weights="wt").fit(
        "el"
    )
    result = mr.Model(IV, DATA, weights="wt").fit("el")
    found = result.plausibly_exogenous("e", {"z3": (0.1, 0.1)}, units="moment")
    assert_allclose(found.intervals[0], expected.conf_int().loc["e"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["qif", "dynamic", "function", "weighted"])
def test_a_small_support_moves_the_estimate_as_the_matrix_says(kind):
    result = KINDS[kind](DATA).fit("onestep", weight_matrix="identity")
    name, moment = result.params.index[1], result.model.moment_names[1]
    found = result.plausibly_exogenous(name, {moment: (1e-4, 1e-4)}, units="moment")
    expected = -1e-4 * result.sensitivity(name, "moment")[moment]
    assert np.mean(found.intervals) - result.params[name] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("norm", [2, "inf"])
@pytest.mark.parametrize("suspect", [{"z1": 1, "z2": 3}, {"z1": 1, "z2": 1, "z3": 2}])
def test_the_optimal_interval_is_the_shortest_of_all_weights(suspect, norm):
    result = mr.Model(IV, DATA).fit("2sls", cluster="id")
    z, x = (
        DATA.assign(one=1.0)[names].to_numpy()
        for names in (["one", *Z.split(" + ")], ["one", "x", "e"])
    )
    sums = (z * result.resid.to_numpy()[:, None]).reshape(-1, 4, 5).sum(axis=1)
    violations, free = (
        z.T @ (DATA[list(suspect)] * list(suspect.values())).to_numpy(),
        np.linalg.svd(z.T @ x)[0][:, 3:],
    )

    def half(t):
        weights = np.linalg.pinv(z.T @ x)[2] + free @ t / 400
        se, bias = (
            np.linalg.norm(sums @ weights),
            0.05 * np.linalg.norm(weights @ violations, 2 if norm == 2 else 1),
        )
        return se * stats.foldnorm.ppf(0.95, bias / se)

    best = optimize.minimize(
        half, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-10}
    )
    bounds = result.bias_aware("e", suspect, 0.05, norm, optimal=True)
    assert (bounds.upper - bounds.lower) / 2 == pytest.approx(best.fun, rel=1e-6)


def test_the_box_solver_meets_its_conditions():
    rng = np.random.default_rng(0)
    for _ in range(100):
        root, a = rng.normal(size=(3, 6)) * rng.lognormal(0, 2, 6), rng.normal(size=6)
        limit = rng.lognormal(0, 3)
        t = _minimise_in_box(root.T @ root, a, limit)
        slope = a - root.T @ (root @ t)
        assert_allclose(np.abs(slope).sum() * limit, slope @ t, rtol=1e-5, atol=1e-6 * limit)


@pytest.mark.parametrize("optimal", [False, True])
def test_the_breakdown_and_the_least_size_are_where_they_say(optimal):
    result, suspect = mr.Model(IV, iv_data(2000, invalid=0.15)).fit(), ["z1", "z2", "z3"]
    with pytest.warns(mr.MomentRegWarning, match="the least that it allows"):
        bounds = result.bias_aware("e", suspect, 0.01, null=0.5, optimal=optimal)
    assert result.bias_aware(
        "e", suspect, bounds.breakdown, optimal=optimal
    ).lower == pytest.approx(0.5)
    own = result.bias_aware("e", suspect, 1.0)._bounds.reweighting
    shift = bounds.min_size**2 * np.linalg.eigvalsh(own.cost)[-1]
    assert stats.ncx2.sf(own.j_statistic, 2, shift) == pytest.approx(0.05)
    assert own.j_statistic == pytest.approx(result.j_test().statistic, rel=0.02)
    assert {"Breakdown", "Rejected by J"} <= {
        t.get_text() for t in bounds.plot().get_legend().texts
    }
    assert "of one unit of z1 is within +/-0.01" in " ".join(
        str(pickle.loads(pickle.dumps(bounds))).split()
    )


def test_limiting_cases():
    result = mr.Model(MROZ, dataset("mroz")).fit(misspecified=True)
    none = result.bias_aware("educ", "fatheduc", 0)
    assert_allclose([none.lower, none.upper], result.conf_int().loc["educ"])
    assert result.bias_aware("educ", "exper", 1, null=-1).breakdown == np.inf
    assert critical_value(1e9, 0.05) - 1e9 == pytest.approx(1.644854, abs=1e-5)
    assert np.isnan(mr.Model(IV, DATA).fit("2sls", cluster="t").bias_aware("e", "z1", 0.1).min_size)
    assert "lacks this fit's" in result.bias_aware("educ", "fatheduc", 0.01, optimal=True).note
    weak = mr.Model("y ~ [e ~ w + m]", DATA).fit()
    assert "Weak" in weak.bias_aware("e", "w", 1).note
    assert "Weak" in weak.plausibly_exogenous("e", prior={"w": (0, 1)}).note


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.bias_aware("e", ["z9"], 0.1), "Unknown instrument"),
        (lambda r: r.bias_aware("e", ["copy"], 0.1), "dropped as redundant"),
        (lambda r: r.bias_aware("e", ["z1"], -0.1), "zero or more"),
        (lambda r: r.bias_aware("e", ["z1"]), "size bounds"),
        (lambda r: r.bias_aware("e", [], 0.1), "at least one"),
        (lambda r: r.bias_aware("e", {"z1": -1}, 0.1), "scale of z1"),
        (lambda r: r.bias_aware("e", ["z1"], 0.1, norm=1), "norm is"),
        (lambda r: r.bias_aware("e, x", ["z1"], 0.1), "Name one"),
        (lambda r: r.plausibly_exogenous("e", {"z1": (1, 0)}), "reversed"),
        (lambda r: r.plausibly_exogenous("e", {"z1": 1}), "pair"),
        (lambda r: r.plausibly_exogenous("e", prior={"z1": (0, -1)}), "negative SD"),
        (lambda r: r.plausibly_exogenous("(e - 1)^2", {"z1": (-0.6, 0.6)}), "turns"),
        (lambda r: r.plausibly_exogenous("1 / e", {"z1": (0, 3)}), "pole"),
        (lambda r: r.model.fit(cov_type="EWC").bias_aware("e", "z1", 1, optimal=True), "EWC"),
        (lambda r: mr.Model(IV, DATA, bounds={"e": (0, 0.5)}).fit().sensitivity(), "on a bound"),
        (lambda r: r.plausibly_exogenous("e"), "exactly one"),
        (lambda r: r.model.fit("kclass", kappa=0.5).sensitivity(), "no sensitivity"),
        (lambda r: r.model.fit("ujive").sensitivity(), "no sensitivity"),
        (
            lambda r: r.model.fit("2sls", cov_type="HC2").bias_aware("e", "z1", 1, optimal=True),
            "HC2",
        ),
        (lambda r: KINDS["qif"](DATA).fit().sensitivity(units="direct"), "units='moment'"),
    ],
)
def test_refusals(call, words):
    with pytest.warns(mr.MomentRegWarning, match="Dropped"):
        result = mr.Model("y ~ x + [e ~ z1 + z2 + copy]", DATA.assign(copy=DATA.z1)).fit()
    with pytest.raises(mr.MomentRegError, match=words):
        call(result)


def test_a_dropped_suspect_is_recognised_beyond_those_that_the_note_lists():
    copies = {f"copy{j}": DATA.z1 for j in range(10)}
    with pytest.warns(mr.MomentRegWarning, match="and 2 more"):
        model = mr.Model(f"y ~ x + [e ~ z1 + z2 + {' + '.join(copies)}]", DATA.assign(**copies))
    with pytest.raises(mr.OptionError, match="copy9 was dropped as redundant"):
        model.fit().bias_aware("e", "copy9", 0.1)


def test_no_violation_keeps_the_effect_of_a_pilot_estimate():
    model = mr.Model.qif("I(pos^2) ~ x + e", DATA, entity="id", family="poisson", form="fixed")
    result = model.fit("gmm", misspecified=True)
    union = result.plausibly_exogenous("e", {model.moment_names[-1]: (0, 1e-12)})
    assert_allclose(union.intervals[0], result.conf_int().loc["e"], rtol=1e-6)
