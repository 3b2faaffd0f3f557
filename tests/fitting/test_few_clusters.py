"""HC2, HC3, CR2 and CR3 against dense algebra and against refits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from tests.dense import dummies, power, projection, same
from tests.samples import IV, MODELS, fit, iv_data

DATA = iv_data(240).assign(
    row=np.arange(240),
    few=lambda d: d.id // 15,
    many=lambda d: d.id // 3,
    cross=lambda d: d.group % 9,
)


def by_hand(absorbed, cluster, exponent):
    """The covariance of the two slopes, and the matrices P_st."""
    root = np.sqrt(DATA.wt.to_numpy())[:, None]
    effects = dummies(*(DATA[name] for name in absorbed), np.zeros(len(DATA)))
    x, z = (root * np.hstack([DATA[own], effects]) for own in (["x", "e"], ["x", "z1", "z2", "z3"]))
    fitted, inside = projection(z) @ x, same(DATA[cluster])
    weights, rest = np.linalg.pinv(fitted, 1e-10).T, np.eye(len(x)) - projection(fitted)
    y = root[:, 0] * DATA.y.to_numpy()
    adjusted = power(rest * inside, exponent) @ weights[:, :2]
    scores = adjusted * (y - x @ (y @ weights))[:, None]
    spread = [rest @ (dummies(DATA[cluster]) * a[:, None]) for a in adjusted.T]
    return scores.T @ inside @ scores, np.array([[s.T @ t for t in spread] for s in spread])


@pytest.mark.parametrize("absorbed", [(), ("id",), ("cross", "t"), ("id", "cross", "g")])
@pytest.mark.parametrize("cluster", ["row", "many", "few"])
def test_cr2_with_inverse_variance_weights_and_effects(absorbed, cluster):
    model = mr.Model(IV, DATA, weights="wt", absorb=list(absorbed) or None)
    options = {"cov_type": "HC2"} if cluster == "row" else {"cov_type": "CR2", "cluster": cluster}
    options["cov_kwds"] = {"inverse_variance": True}
    result, (covariance, p) = model.fit("2sls", **options), by_hand(absorbed, cluster, -0.5)
    assert_allclose(result.cov_params().iloc[-2:, -2:], covariance, rtol=1e-7)
    degrees = [np.trace(p[j, j]) ** 2 / (p[j, j] ** 2).sum() for j in (0, 1)]
    assert_allclose(result.df_denom[["x", "e"]], degrees, rtol=1e-7)
    summed = p.sum(axis=(0, 1))
    assert result.t_test("x + e").df_denom == pytest.approx(
        np.trace(summed) ** 2 / (summed**2).sum()
    )
    turn = power(np.einsum("stcc->st", p), -0.5)
    p = np.einsum("as,bt,stcd->abcd", turn, turn, p)
    eta = 6 / (np.einsum("stcd,stdc", p, p) + np.einsum("sscd,ttdc", p, p))
    gap, test = result.params[["x", "e"]] - 1, result.wald_test("x = 1, e = 1")
    assert test.df_denom == pytest.approx(eta - 1)
    wald = gap @ np.linalg.solve(covariance, gap)
    assert test.pvalue == pytest.approx(stats.f.sf(wald * (eta - 1) / (2 * eta), 2, eta - 1))
    assert_allclose(model.fit("2sls", small=True, **options).to_frame(), result.to_frame())
    if cluster == "row":
        expected = by_hand(absorbed, cluster, -1)[0]
        assert_allclose(model.fit("2sls", cov_type="HC3").cov_params().iloc[-2:, -2:], expected)


def test_a_smooth_term_counts_in_the_leverages():
    fits = [
        mr.Model(f"{IV} + {term}", DATA).fit("2sls", cov_type="CR2", cluster="few")
        for term in ("s(w, degree=3)", "poly(w, 3)")
    ]
    assert_allclose(*(result.to_frame().loc[["x", "e"]] for result in fits), rtol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(fits[0])).df_denom, fits[0].df_denom)
    assert " df " in str(fits[0].summary())
    with pytest.raises(mr.NotApplicableError, match="each observation's influence"):
        fits[0].smooth("w")


def refitted(build, method, name, **options):
    whole = fit(build(DATA), method, cluster=name, **options).params
    parts = (build(DATA[DATA[name] != label]) for label in DATA[name].unique())
    changes = np.array(
        [fit(part, method, cluster=name, **options).params - whole for part in parts]
    )
    return changes.T @ changes * (len(changes) - 1) / len(changes)


BUILDS = {
    **{name: MODELS[name] for name in ("weighted", "nonlinear", "system", "absorbed", "qif")},
    "function": MODELS["function"],
    "nested": lambda d: mr.Model(IV, d, absorb="id", weights="wt"),
    "smooth": lambda d: mr.Model(IV + " + s(w, degree=2)", d),
    "expect": lambda d: mr.Model(IV + " + expect(m, w, degree=2)", d),
    "conditional": lambda d: mr.Model("y ~ e", d, given="z1"),
}


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        *(("nested", method, {}) for method in ("2sls", "liml", "fuller", "kclass", "el")),
        *(("weighted", method, {}) for method in ("liml", "gmm", "cue", "etel", "m3s")),
        *((kind, "2sls", {}) for kind in ("absorbed", "smooth", "expect", "nonlinear")),
        ("system", "3sls", {}),
        ("qif", "cue", {}),
        ("function", "iterated", {}),
        ("conditional", "smd", {"standardize": False}),
    ],
)
def test_cr3_is_the_jackknife(kind, method, options):
    result = fit(BUILDS[kind](DATA), method, cov_type="CR3", cluster="many", **options)
    assert_allclose(
        result.cov_params(), refitted(BUILDS[kind], method, "many", **options), 1e-4, 1e-8
    )
    assert (result.df_denom == 19).all() and result.wald_test(result.params + 1).df_denom == 19


def test_diagnostics():
    result = mr.Model(IV, DATA, absorb="t").fit("2sls", cluster="few")
    found = result.cluster_diagnostics("e")
    without = mr.Model(IV, DATA[DATA.few != 2], absorb="t").fit("2sls").params["e"]
    assert found.table.estimate_without[2] == pytest.approx(without)
    assert_allclose(found.table[["size", "leverage", "partial_leverage"]].sum(), [240, 2, 1])
    assert found.effective == pytest.approx(1 / (found.table.partial_leverage**2).sum())
    assert "CR2" in str(result.summary())
    assert "CR2" not in str(mr.Model(IV, DATA).fit("2sls", cluster="id").summary())


@pytest.mark.parametrize("absorb", [None, "many", "many + t"])
def test_one_treated_cluster(absorb):
    data = DATA.assign(d=1.0 * (DATA.many == 7) * (DATA.t > 1 if absorb else 1))
    model = mr.Model("y ~ d + x", data, absorb=absorb)
    with pytest.raises(mr.IdentificationError, match="one cluster, many = 7"):
        model.fit("ols", cluster="many").wild_test({"d": 0})
    for kind in ("CR2", "CR3"):
        with pytest.warns(mr.MomentRegWarning, match="No standard error is available for d"):
            result = model.fit("ols", cov_type=kind, cluster="many")
        assert np.isnan(result.pvalues["d"]) and result.bse["x"] > 0


@pytest.mark.parametrize(
    ("treated", "options"),
    [
        (1, {"cov_type": "HC2"}),
        (1, {"cov_type": "HC3"}),
        (216, {"cov_type": "CR2", "cluster": "merged"}),
    ],
)
def test_a_row_or_a_large_cluster_that_is_fitted_exactly(treated, options):
    data = DATA.assign(d=1.0 * (DATA.row < treated), merged=DATA.id.clip(53))
    with pytest.warns(mr.MomentRegWarning, match="No standard error is available for d"):
        result = mr.Model("y ~ d + x", data).fit("ols", **options)
    assert np.isnan(result.pvalues["d"]) and result.bse["x"] > 0
    with pytest.raises(mr.IdentificationError, match="rests on one"):
        result.model.fit("ols", cluster=options.get("cluster")).wild_test({"d": 0})


@pytest.mark.parametrize(
    ("method", "options", "cure"),
    [
        ("gmm", {"cov_type": "HC2"}, "CR3"),
        ("2sls", {"cov_type": "HC3", "misspecified": True}, "CR3"),
        ("2sls", {"cov_type": "HC3", "cluster": "id"}, "CR3"),
        ("2sls", {"cov_type": "CR2"}, "cluster="),
        ("2sls", {"cov_type": "CR3"}, "cluster="),
        ("2sls", {"cov_type": "CR3", "cluster": "id + t"}, "one dimension"),
        ("gmm", {"cov_type": "CR3", "cluster": "id", "windmeijer": True}, "Give one"),
        ("2sls", {"cov_type": "bekker"}, "liml"),
    ],
)
def test_refusals(method, options, cure):
    with pytest.raises(mr.MomentRegError, match=cure):
        mr.Model(IV, DATA).fit(method, **options)
