"""Dynamic panels against their definition, identities and finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from momentreg.kinds.dynamic import rank
from momentreg.results.base import fit_of
from tests.fitting.test_influence import mass_derivative
from tests.kinds.dynamic.panels import FORMULA, dynamic, panel, written_out
from tests.models.test_derivatives import check as check_derivatives
from tests.samples import GENERAL, fit

DATA = panel()
FULL = "gmm(y, 2:3) + gmm(w, 1:2, collapse=True) + iv(z)"
SHORT = {"predetermined": "w", "max_lag": 3, "collapse": True}
COUNTS = {"params": {"b": 0}, "instruments": "gmm(z, 0:1, collapse=True) + iv(w)"}
KINDS = {
    "difference": lambda d: dynamic(d, **SHORT, time_effects=True),
    "system": lambda d: dynamic(d, **SHORT, system=True, transform="fod", weights="wt"),
    "ahn-schmidt": lambda d: dynamic(d, **SHORT, ahn_schmidt=True, weights="wt"),
    "nonlinear": lambda d: dynamic(
        d, "~ count / exp(b * z + index(0 + w))", transform="fod", **COUNTS
    ),
    "untransformed": lambda d: dynamic(
        d, "~ count * exp(-b * diff(z)) - lag(count)", transform="none", weights="wt", **COUNTS
    ),
}


@pytest.mark.parametrize("h", [1, 2, 3])
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("kind", ["fd", "fod"])
def test_two_steps_equal_the_definition(kind, system, h):
    level, metric, x, y = written_out(DATA, kind, system, h)
    w = DATA.groupby("i").wt.first().to_numpy()
    slopes, at_zero = (
        np.einsum("i,itq,itk->iqk", w, level, x),
        np.einsum("i,itq,it->iq", w, level, y),
    )
    jacobian, total = slopes.sum(axis=0), at_zero.sum(axis=0)

    def step(variance):
        weighted = np.linalg.solve(variance, jacobian)
        response = np.linalg.solve(jacobian.T @ weighted, weighted.T)
        return response @ total, response

    def second(theta):
        rows = at_zero - slopes @ theta
        return step(rows.T @ rows)

    first, first_response = step(np.tensordot(w, metric, 1))
    theta, response = second(first)
    nudges = 1e-6 * np.eye(len(first))
    feedback = np.array([second(first + e)[0] - second(first - e)[0] for e in nudges]).T / 2e-6
    rows = (at_zero - slopes @ first) @ (response + feedback @ first_response).T
    model = dynamic(DATA, instruments=FULL, transform=kind, system=system, h=h, weights="wt")
    assert_allclose(model.fit("onestep").params, first, rtol=1e-8)
    assert_allclose(model.fit().params, theta, rtol=1e-8)
    assert_allclose(model.fit().cov_params(), rows.T @ rows, rtol=1e-5, atol=1e-10)
    assert model.fit().n_instruments == len(total)


@pytest.mark.parametrize("cluster", ["i", "region"])
@pytest.mark.parametrize("system", [False, True])
def test_it_is_clustered_iv_on_the_level_form(system, cluster):
    level, _, x, y = written_out(DATA, "fd", system)
    entity = np.repeat(np.unique(DATA.i), y.shape[1])
    z, x = (pd.DataFrame(np.vstack(v)).add_prefix(name) for v, name in ((level, "z"), (x, "x")))
    rows = z.join(x).assign(y=y.ravel(), i=entity, region=entity // 3)[z.any(axis=1)]
    instruments = [*z.columns[:-1], "x0"] if system else z  # The last is the constant.
    plain = mr.Model(f"y ~ 0 + {'+'.join(x)} | 0 + {'+'.join(instruments)}", rows)
    model = dynamic(DATA, instruments=FULL, system=system)
    settings = [("onestep", {}), ("gmm", {"windmeijer": True}), ("onestep", {"cov_type": "CR3"})]
    settings += [(method, {"misspecified": True}) for method in ("onestep", "gmm", "etel")]
    for method, options in settings:
        ours, theirs = (own.fit(method, cluster=cluster, **options) for own in (model, plain))
        assert_allclose(ours.to_frame().iloc[:, :2], theirs.to_frame().iloc[:, :2], rtol=1e-6)
        assert ours.j_test().statistic == pytest.approx(theirs.j_test().statistic)


def test_differences_equal_deviations_in_a_balanced_panel():
    data = panel(gaps=0)
    first, second = (
        dynamic(data, "y ~ lag(y) + w", endogenous="w", transform=kind).fit(misspecified=True)
        for kind in ("fd", "fod")
    )
    assert_allclose(first.to_frame(), second.to_frame(), rtol=1e-7)
    assert first.ar_test().statistic == pytest.approx(second.ar_test().statistic)


def test_the_spellings_agree():
    models = [
        dynamic(DATA, endogenous=["w"], max_lag=3),
        dynamic(DATA, instruments=["gmm(y + w, lags=2:K)", "z"], context={"K": 3}),
        dynamic(DATA, FORMULA + " | lag(y, 2:3) + lag(w, 2:3)"),
        dynamic(DATA, FORMULA + " | lag(y, 2:99) + lag(w, 2:) | z", max_lag=3),
    ]
    for model in models[1:]:
        assert model.moment_names == models[0].moment_names
        assert_allclose(model.fit().to_frame(), models[0].fit().to_frame())
    assert models[0].moment_names[0] == "lag(y, 2) [diff 2002]"


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives(kind):
    check_derivatives(KINDS[kind](DATA), 0)


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("kind", KINDS)
def test_influence_is_the_derivative_in_an_entitys_mass(kind, method):
    result = fit(KINDS[kind](panel(400, 5)), method, misspecified=True)
    rows = result.influence
    numerical = mass_derivative(result, np.arange(len(rows)) == 5) * len(rows)
    assert_allclose(rows.iloc[5], numerical, atol=1e-5 * np.abs(rows.to_numpy()).max())
    assert_allclose(rows.T @ rows / len(rows) ** 2, result.cov_params(), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("method", ["gmm", "cue"])
@pytest.mark.parametrize("kind", ["difference", "nonlinear"])
def test_homoskedastic_weights_as_the_bootstrap_uses_them(kind, method):
    result = KINDS[kind](DATA).fit(method, cov_type="unadjusted")
    rows = fit_of(result).influence(misspecified=True)
    numerical = mass_derivative(result, np.arange(len(rows)) == 7)
    assert_allclose(rows[7], numerical, atol=1e-5 * np.abs(rows).max())


@pytest.mark.parametrize("kind", ["difference", "system", "nonlinear"])
def test_cr3_refits_without_each_cluster(kind):
    data = DATA.assign(block=DATA.i % 12)
    result = KINDS[kind](data).fit("onestep", cov_type="CR3", cluster="block")
    changes = [
        KINDS[kind](data[data.block != b]).fit("onestep").params - result.params for b in range(12)
    ]
    assert_allclose(result.bse, np.sqrt(np.square(changes).sum(axis=0) * 11 / 12), rtol=1e-6)


@pytest.mark.parametrize("kind", ["multiplier", "pairs", "el"])
def test_bootstraps_match_the_robust_errors(kind):
    result = KINDS["system"](panel(1000)).fit(misspecified=True)
    assert_allclose(result.bootstrap(199, kind, seed=0).bse, result.bse, rtol=0.2)


def test_units_and_the_order_of_rows_change_nothing():
    options = {"endogenous": "w", "max_lag": 3, "system": True, "time_effects": True}
    other = DATA.assign(w=DATA.w * 1e7, z=DATA.z * 1e-6, i=DATA.i.astype(str)).sort_values("w")
    first, second = (dynamic(data, **options).fit() for data in (DATA, other))
    assert_allclose(first.tvalues, second.tvalues, rtol=1e-7)
    assert first.c_test("levels").statistic == pytest.approx(second.c_test("levels").statistic)
    assert_allclose(first.resid, second.resid.loc[first.resid.index], atol=1e-7)
    rebuilt = (first.resid + first.predict(DATA)).dropna()
    assert_allclose(rebuilt, DATA.y[rebuilt.index])


@pytest.mark.filterwarnings("ignore:There are", "ignore:The period")
@pytest.mark.parametrize("kind", ["fd", "fod"])
def test_both_ways_of_finding_the_rank_agree(kind, monkeypatch):
    options = {
        "instruments": "gmm(y + w, 2:) + gmm(y, 3:4)+ iv(z + w)",
        "system": True,
        "transform": kind,
    }
    data = DATA[(DATA.t < 2006) | (DATA.i < 5)]
    expected = dynamic(data, **options).moment_names
    monkeypatch.setattr(rank, "_by_cross_products", lambda cross: None)
    assert dynamic(data, **options).moment_names == expected
    assert sum("[diff 2006]" in name for name in expected) <= 5


def test_c_test_keeps_what_a_dropped_column_spans():
    result = dynamic(DATA, instruments="gmm(y, 2:3) + gmm(y, 3:4) + gmm(w, 1:1) + iv(z)").fit()
    nearest = [name for name in result.model.moment_names if name.startswith("lag(y, 2)")]
    whole, by_name = result.c_test("gmm(y,2:3)"), result.c_test(nearest)
    assert (whole.df, whole.statistic) == (len(nearest), pytest.approx(by_name.statistic))
    assert result.c_test("w").statistic == pytest.approx(result.c_test("gmm(w, 1:1)").statistic)
    with pytest.raises(mr.OptionError, match="Unknown instrument"):
        result.c_test("levels")


def test_the_tests_have_their_size():
    pvalues = []
    for seed in range(150):
        data = panel(300, 6, seed)
        model = dynamic(data, "y ~ lag(y) + z", transform="fod", collapse=True, weights="wt")
        plain = dynamic(data, "y ~ lag(y) + z", collapse=True).fit("onestep")
        tests = (
            model.fit(cluster="region").ar_test(),
            model.fit("el", misspecified=True).ar_test(),
        )
        pvalues.append([test.pvalue for test in (*tests, plain.j_test("sargan"))])
    assert all(stats.kstest(column, "uniform").pvalue > 0.001 for column in np.transpose(pvalues))


def test_long_run_is_the_delta_method():
    formula = "y ~ lag(y, 1:2) + lag(w, 0:1) + z"
    for model in (dynamic(DATA, formula, **SHORT), mr.Model(formula, DATA, entity="i", time="t")):
        result, below = model.fit(), " / (1 - lag(y, 1) - lag(y, 2))"
        ours, expected = (
            result.long_run(["w", "z"]),
            result.delta([f"(w + lag(w, 1)){below}", f"z{below}"]),
        )
        assert_allclose([ours.estimate, ours.se], [expected.estimate, expected.se])
    growing = DATA.assign(y=DATA.y + 3.0 ** (DATA.t - 2000))
    with pytest.warns(mr.MomentRegWarning, match="unit circle"):
        mr.Model(FORMULA, growing, entity="i", time="t").fit().long_run("w")


@pytest.mark.parametrize(
    "term", ["diff(lag(y))", "offset(lag(y) / 2)", "I(2 * lag(w))", "offset(w)", "w:z", "s(lag(w))"]
)
def test_long_run_leaves_nothing_out(term):
    with pytest.raises(mr.NotApplicableError, match="delta"):
        mr.Model(f"y ~ lag(y, 2) + w + {term}", DATA, entity="i", time="t").fit().long_run("w")
