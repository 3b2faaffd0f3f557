"""A Dask frame gives the numbers and the words of the same data in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.data.partitioned import rows
from momentreg.estimators.likelihood.cressie_read import CressieRead
from momentreg.numerics.absorbing import streamed
from momentreg.results.base import fit_of
from tests.partitioned.frames import (
    DATA,
    MODELS,
    assert_same,
    assert_same_summary,
    both,
    counted,
    split,
)
from tests.samples import IV, OPTIONS, UNCONDITIONAL
from tests.support import MEMBERS

FRAME = split(DATA, 0, 150, 150, 370)
COVARIANCES = [
    {"cov_type": "unadjusted"},
    {"cov_type": "HC1"},
    {"cluster": "group", "small": True},
    {"misspecified": True},
    {"cluster": "id", "misspecified": True},
]


@pytest.mark.parametrize("method", [*UNCONDITIONAL, "sequential"])
def test_every_method(method):
    for options in ({}, {"cluster": "group", "misspecified": True}):
        assert_same(*both(MODELS["factors"], FRAME, method, **OPTIONS.get(method, {}), **options))


@pytest.mark.parametrize("method", ["2sls", "gmm", "etel"])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_and_covariance_with_its_summary(model, method):
    for options in COVARIANCES:
        found, expected = both(MODELS[model], split(DATA, 370), method, **options)
        assert_same(found, expected)
        assert_same_summary(found, expected)


@pytest.mark.parametrize("method", ["liml", "iterated", "cue", "el", "m3s"])
def test_misspecified_with_absorbed_effects(method):
    assert_same(*both(MODELS["absorbed"], FRAME, method, misspecified=True, cluster="group"))


@pytest.mark.parametrize("cluster", [["id", "firm"], "firm^t", "~ group + t"])
def test_several_cluster_columns(cluster):
    found, expected = both(MODELS["absorbed"], FRAME, cluster=cluster, small=True)
    assert_same(found, expected)
    assert_same_summary(found, expected)
    # The advice of the cautions, which is listed below the table, may need all rows.
    tables = [str(mr.compare([result])).rpartition("===")[0] for result in (found, expected)]
    assert "Clusters" in tables[0] and tables[0] == tables[1]


@pytest.mark.parametrize("cuts", [(), (1, 2, 3, 399), (5, 6), tuple(range(20, 400, 20))])
def test_any_partitioning(cuts, monkeypatch):
    monkeypatch.setattr(rows, "_BLOCK", 64)
    for model in ("linear", "factors", "absorbed"):
        assert_same(*both(MODELS[model], split(DATA, *cuts), "gmm", cluster="group"))


@pytest.mark.parametrize("absorb", ["id + t", "id + firm + t"])
def test_effects_whose_pairs_are_too_many_to_hold(absorb, monkeypatch):
    monkeypatch.setattr(streamed, "FEW_PAIRS", 0)
    monkeypatch.setattr(streamed, "PAIRS_PER_LEVEL", 1)
    solved = []
    product = streamed._StreamedSchur._times
    monkeypatch.setattr(
        streamed._StreamedSchur, "_times", lambda *a: solved.append(1) or product(*a)
    )
    assert_same(*both(lambda d: mr.Model(IV, d, absorb=absorb), split(DATA, 201), small=True))
    assert solved


def test_fixed_effects():
    found, expected = (own.fixed_effects() for own in both(MODELS["absorbed"], FRAME))
    for name, effects in expected.items():
        pd.testing.assert_series_equal(found[name], effects, rtol=1e-8, atol=1e-9)


def test_levels_that_no_row_connects_cost_no_degree_of_freedom():
    data = DATA.assign(place=DATA.id // 25 * 10 + DATA.t)
    assert_same(*both(lambda d: mr.Model(IV, d, absorb="id + place"), split(data, 77), data=data))


def test_the_search_that_profiles_out_the_multipliers():
    def bounded(data):
        return mr.Model(IV, data, bounds={"e": (None, 0.9)})

    for method in ("el", "etel"):
        assert_same(*both(bounded, split(DATA, 200), method))


def test_systems_that_pool_their_instruments_and_constraints():
    formulas = ["y ~ x + z1", "y2 ~ x + z2"]
    assert_same(*both(lambda d: mr.Model(formulas, d), FRAME, "sur"))
    assert_same(*both(lambda d: mr.Model(formulas, d), FRAME, "ols", cluster="id"))
    assert_same(*both(lambda d: mr.Model(IV, d, constraints="x + e = 1.5"), FRAME, "cue"))


def test_a_control_function_and_an_equation_without_data_instruments():
    def build(data):
        return mr.Model(
            {"first": "~ v", "second": "pos ~ exp(eta)", "mean": "~ m - mu"},
            data,
            define={"v": "e - index(z1 + z2)", "eta": "index(e) + rho * v"},
            params={"rho": 0, "mu": 0},
            instruments={"first": "z1 + z2", "second": "gradient(eta)"},
        )

    assert_same(*both(build, split(DATA, 200), "gmm"))


def test_awkward_columns():
    data = DATA.assign(year=1990.0 + DATA.t, big=1e9 + DATA.y, twice=2 * DATA.x)
    formula = "big ~ x + twice + year + I(year^2) + [e ~ z1 + z2]"
    with pytest.warns(mr.MomentRegWarning, match="redundant regressor twice"):
        found = mr.Model(formula, split(data, 100)).fit("2sls")
    expected = both(lambda d: mr.Model(formula, d), data, data=data)[0]
    assert_allclose((found.params - expected.params) / expected.bse, 0, atol=1e-4)
    assert_allclose(found.bse, expected.bse, rtol=1e-5)


REFUSED = {
    "influence",
    "implied_probs",
    "wild_test",
    "spec_test",
    "smooth",
    "ar_test",
    "fixed_effects",
}


@pytest.mark.parametrize("method", ["gmm", "el"])
def test_members(method):
    found, expected = both(MODELS["linear"], FRAME, method, cluster="group")
    members = {name: own for name, own in MEMBERS.items() if name not in REFUSED} | {
        "conf_set": lambda r: r.conf_set("e", "ar").intervals,
        "rsquared": lambda r: r.rsquared,
        "plausibly_exogenous": lambda r: (
            r.plausibly_exogenous("e", support={"z3": (0, 0.1)}).intervals
        ),
    }
    for name, member in members.items():
        if name != "multipliers" or method == "el":
            (value,) = dask.compute(member(found))
            assert_allclose(value, member(expected), rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("kind", ["multiplier", "pairs", "el"])
@pytest.mark.parametrize(
    ("model", "method"), [("no intercept", "2sls"), ("linear", "liml"), ("linear", "gmm")]
)
def test_the_bootstrap_of_clusters(model, method, kind):
    found, expected = (
        result.bootstrap(3, kind, seed=0)
        for result in both(MODELS[model], split(DATA, 200), method, cluster="id")
    )
    assert_allclose(found.draws, expected.draws, rtol=1e-8)
    assert_allclose(found.tdraws, expected.tdraws, rtol=1e-7, atol=1e-8)


def test_draws_of_clusters_read_nothing():
    frame, reads = counted(DATA, 200)
    result = mr.Model(["y ~ [e ~ z1 + z2]", "y2 ~ x"], frame, absorb="id").fit(cluster="id")
    before = len(reads)
    draws = result.bootstrap(99, seed=0).draws
    assert len(reads) - before < 99
    expected = mr.Model(["y ~ [e ~ z1 + z2]", "y2 ~ x"], DATA, absorb="id").fit(cluster="id")
    assert_allclose(draws, expected.bootstrap(99, seed=0).draws, rtol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_residuals_and_predictions_are_lazy(model):
    frame, reads = counted(DATA, 0, 150, 370)
    found, expected = both(MODELS[model], frame)
    new = DATA.loc[expected.resid.index].assign(x=lambda d: (d.x + 1).mask(d.t == 2))
    lazy = found.resid, found.fittedvalues, found.predict(split(new, 9, 9))
    lazy += (expected.predict(split(new, 100)),)
    assert all(isinstance(own, dd.Series | dd.DataFrame) for own in lazy)
    assert model in ("absorbed", "system") or (reads.clear(), found.resid, reads)[2] == []
    same = pd.testing.assert_frame_equal if model == "system" else pd.testing.assert_series_equal
    known = expected.resid, expected.fittedvalues, expected.predict(new), expected.predict(new)
    for own, value in zip([*dask.compute(*lazy), found.predict(new)], [*known, known[-1]]):
        same(own, value, rtol=1e-8, atol=1e-9)


def test_parquet_types_and_only_the_columns_in_use(tmp_path, monkeypatch):
    data = DATA.assign(
        kind=pd.Categorical(DATA.g, ["c", "unused", "b", "a", "Z"]),
        count=pd.array(DATA.t.mask(np.arange(len(DATA)) == 300), dtype="Int64"),
        flag=DATA.w > 0,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(3 * DATA.id, "D"),
    ).set_index("firm")
    for j, start in enumerate(range(0, len(data), 130)):
        data[start : start + 130].to_parquet(tmp_path / f"{j}.parquet")
    formula = IV + " + kind + C(count) + flag + I(g == 'Z'):w + C(day.dt.month)"
    seen, piece = set(), rows.Piece
    monkeypatch.setattr(rows, "Piece", lambda s, own: seen.update(own.columns) or piece(s, own))
    frame = dd.read_parquet(tmp_path)
    assert_same(*both(lambda d: mr.Model(formula, d), frame, data=data, cluster="firm"))
    assert seen == {"y", "x", "e", "z1", "z2", "z3", "kind", "count", "flag", "g", "w", "day"}


def test_two_stage_least_squares_reads_the_data_twice_or_with_factors_three_times():
    frame, reads = counted(DATA, 200)
    model = MODELS["factors"](frame)
    assert not reads and "Dask" in repr(model)
    model.fit("2sls")
    assert len(reads) == 3 * 2
    reads.clear()
    found, expected = both(lambda d: mr.Model(IV + " + I(w > 0)", d, weights="wt"), frame)
    assert len(reads) == 2 * 2
    assert_same(found, expected)


def test_a_reused_hessian_is_not_summed_over_the_partitions():
    problem = fit_of(mr.Model(IV, FRAME).fit("el")).problem
    conditions = CressieRead(problem.moments, problem.mass, gamma=-1)
    theta, multipliers = np.zeros(problem.moments.k), np.zeros(problem.moments.q)
    fresh = conditions.system(theta, multipliers)
    reused = conditions.system(theta, multipliers, stale=fresh)
    assert_allclose(reused.hessian, fresh.hessian)
    assert_allclose(reused.score, fresh.score)
