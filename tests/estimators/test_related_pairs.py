"""Conditional estimators when rows are correlated: dense computations, and their size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from scipy.spatial.distance import cdist

import momentreg as mr
from momentreg.estimators.conditional.pairwise import related
from momentreg.numerics import within
from momentreg.results.base import fit_of
from tests.samples import iv_data

DATA = iv_data(240)
X, Y = np.column_stack([np.ones(240), DATA.e]), DATA.y.to_numpy()
CLUSTERS = {"small": ["id"], "uneven": ["group"], "large": ["g"], "two-way": ["id", "group"]}


def apart(names):
    return np.all([np.not_equal.outer(*[DATA[name].to_numpy()] * 2) for name in names], axis=0)


def gaussian(columns, mu):
    points = (DATA[columns] / DATA[columns].std(ddof=0)).to_numpy()
    return np.exp(-mu * cdist(points, points, "sqeuclidean"))


def solved(instruments):
    return np.linalg.solve(instruments.T @ X, instruments.T @ Y)


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(related.Exposure, "biased_by", lambda self, sums: True)


@pytest.mark.parametrize("name", CLUSTERS)
@pytest.mark.parametrize("stored", [1e9, 0])
def test_smd_leaves_out_the_cluster(name, stored, monkeypatch):
    monkeypatch.setattr(within, "_STORED_CELLS", stored)
    result = mr.Model("y ~ e", DATA, given="z1 + z2").fit(cluster=CLUSTERS[name])
    assert_allclose(result.params, solved(gaussian(["z1", "z2"], 0.5) * apart(CLUSTERS[name]) @ X))
    assert "without pairs within a cluster" in str(result)


@pytest.mark.parametrize("name", [None, *CLUSTERS])
@pytest.mark.parametrize("columns", [["z1"], ["z1", "z2"]])
def test_dl_without_related_pairs(name, columns, always):
    data = DATA.round({"z1": 1})
    points = data[columns].to_numpy()
    below = (points[:, None] <= points[None]).all(axis=2) * 1.0
    kept = apart(CLUSTERS[name]) if name else 1 - np.eye(240)
    result = mr.Model("y ~ e", data, given=columns).fit("dl", cluster=CLUSTERS.get(name))
    assert_allclose(result.params, solved(below @ below.T * kept @ X))
    inner, mass = fit_of(result), 1e-4 * (DATA.index == 7)
    up, down = (inner.estimator.fit(inner.problem.reweighted(1 + s * mass)).theta for s in (1, -1))
    assert_allclose(
        inner.influence(misspecified=True)[7], inner.basis @ (up - down) / 2e-4, rtol=1e-5
    )


def test_optimal_instruments_leave_out_the_cluster():
    model = mr.Model("y ~ e", DATA, given="z1")
    squares = model.fit(cluster="id").resid.to_numpy() ** 2
    weights = gaussian(["z1"], 1 / (2 * 0.7**2)) * apart(["id"])
    mean = (weights @ X + 4e-3 * X.mean(axis=0)).T / (weights.sum(axis=1) + 4e-3)
    instruments = mean * (weights.sum(axis=1) + 4) / (weights @ squares + 4 * squares.mean())
    assert_allclose(model.fit("optimal", bandwidth=0.7, cluster="id").params, solved(instruments.T))


def test_sel_treats_the_cluster_as_the_observation():
    data = DATA[:120].assign(z=DATA.w, y=2 * DATA.w + np.sin(np.arange(240.0) ** 2))
    z = (data.z / data.z.std(ddof=0)).to_numpy()
    weights = np.exp(-(np.subtract.outer(z, z) ** 2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)

    def criterion(slope):
        total = 0.0
        for row in weights:
            w = row.reshape(30, 4).sum(axis=1)
            u = (row * (data.y - slope * data.z).to_numpy()).reshape(30, 4).sum(axis=1) / w
            limits = (-1 + 1e-9) / u.max(), (-1 + 1e-9) / u.min()
            lam = optimize.brentq(lambda t, w=w, u=u: w @ (u / (1 + t * u)), *limits)
            total += w @ np.log1p(lam * u)
        return total

    result = mr.Model("y ~ 0 + z", data, given="z").fit("sel", bandwidth=1, cluster="id")
    best = optimize.minimize_scalar(criterion, (1.95, 2.05), tol=1e-10)
    assert result.params["z"] == pytest.approx(best.x, rel=1e-6)
    inner = fit_of(result)
    points = [
        inner.estimator.evaluate(inner.problem, inner.estimate.theta + step, np.zeros((120, 1)))
        for step in (0.02 - 1e-5, 0.02, 0.02 + 1e-5)
    ]
    slope = (points[2].gradient - points[0].gradient) / 2e-5
    assert_allclose(points[1].hessian[0], slope, rtol=1e-5)


def sample(seed, dependence, controls, n=400):
    """The coefficient of x is 1, and least squares tends to 1.4."""
    rng, groups = np.random.default_rng(seed), np.arange(n) // 4
    raw = rng.normal(size=(n, controls + 3))
    shared = rng.normal(size=(n // 4, controls + 3))[groups]
    if dependence == "cluster":
        raw = 0.9 * shared + 0.44 * raw
    elif dependence == "serial":
        raw = signal.lfilter([0.44], [1, -0.9], raw, axis=0)
    elif dependence == "absorbed":
        raw[:, :-2] = 0.9 * shared[:, :-2] + 0.44 * raw[:, :-2]
    z, v, e = raw[:, controls:].T
    data = pd.DataFrame(raw[:, :controls]).add_prefix("w")
    names = " + ".join(data.columns)
    data = data.assign(z=z, x=z + v, y=z + 1.8 * v + 0.6 * e, g=groups)
    absorb = "g" if dependence == "absorbed" else None
    return mr.Model(f"y ~ x + {names}", data, given=f"z + {names}", absorb=absorb)


@pytest.mark.filterwarnings("ignore:Weak identification")
@pytest.mark.parametrize(
    ("method", "dependence", "controls", "options"),
    [
        ("smd", "cluster", 4, {"cluster": "g"}),
        ("optimal", "cluster", 4, {"cluster": "g"}),
        ("smd", "serial", 4, {"cov_type": "HAC"}),
        ("smd", "absorbed", 4, {"small": True}),
        ("dl", "none", 8, {}),
    ],
)
def test_the_estimate_is_not_least_squares(method, dependence, controls, options):
    """With the related pairs in, each of these rejects in over a quarter of the samples."""
    results = [sample(seed, dependence, controls).fit(method, **options) for seed in range(60)]
    assert np.mean([r.t_test("x = 1").pvalue < 0.05 for r in results]) <= 0.15


def test_the_specification_test_has_its_size_with_clusters():
    tests = [sample(s, "cluster", 3).fit(cluster="g").spec_test(seed=s, reps=99) for s in range(60)]
    assert np.mean([test.pvalue <= 0.05 for test in tests]) <= 0.15


def test_dl_stays_as_published_where_nothing_is_endogenous():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 11))).add_prefix("w")
    names = " + ".join(data.columns[1:])
    assert "without pairs" not in str(mr.Model(f"w0 ~ {names}", data, given=names).fit("dl"))


def test_sel_refuses_pairs_that_it_cannot_leave_out():
    with pytest.raises(mr.NotApplicableError, match="absorbed level"):
        sample(0, "absorbed", 3).fit("sel", bandwidth=1.0)
