"""UJIVE, the jackknife tests, Bekker's errors, tF and the stages, against their definitions."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from momentreg.inference.instruments.tf import critical_value
from momentreg.models import formulas
from tests.dense import dummies, power, projection, same
from tests.samples import IV, iv_data

DATA = iv_data(300).assign(
    judge=lambda d: d.group % 12, row=np.arange(300), big=lambda d: d.id // 19
)
DATA["e"] += np.cos(DATA.judge)
DATA["court"] = DATA.judge // 4
JUDGES = "y ~ x + [e ~ C(judge) + z1]"
ROOT = np.sqrt(DATA.wt.to_numpy())[:, None]


class ByHand:
    def __init__(self, absorbed, cluster):
        self.w = ROOT * np.hstack([DATA[["x"]], dummies(*(DATA[a] for a in absorbed), 0 * DATA.t)])
        self.m_w = np.eye(300) - projection(self.w)
        self.h = projection(self.m_w @ (ROOT * np.hstack([dummies(DATA.judge), DATA[["z1"]]])))
        self.m, self.inside = self.m_w - self.h, same(DATA[cluster])
        self.raw = (ROOT * DATA[["y", "e"]].to_numpy()).T
        self.y, self.x = self.raw @ self.m_w
        self.cluster, self.size = cluster, round(np.trace(self.h))

    def ratio(self, e):
        own = (self.h * self.inside) @ power(self.m_w * self.inside, -1)
        if self.cluster == "row":
            a = e * (self.m @ e) / self.m.diagonal()
            pairs = self.h**2 * np.outer(a, a)
        else:
            sums = dummies(DATA[self.cluster]) * e[:, None]
            pairs = (sums.T @ self.h @ sums) ** 2
        return e @ (self.h - own) @ e / np.sqrt(2 * (pairs.sum() - np.trace(pairs)))


@pytest.mark.parametrize("absorbed", [(), ("court",), ("id",), ("court", "t", "g")])
@pytest.mark.parametrize("cluster", ["row", "id", "big"])
def test_ujive_and_its_tests(absorbed, cluster):
    hand, options = ByHand(absorbed, cluster), {} if cluster == "row" else {"cluster": cluster}
    model = mr.Model(JUDGES, DATA, weights="wt", absorb=list(absorbed) or None)
    leave = (hand.h * hand.inside) @ power(hand.m * hand.inside, -1)
    f = (hand.h - leave @ hand.m) @ hand.x
    for partial, (y, x) in ((False, hand.raw), (True, (hand.y, hand.x))):
        slope = f @ y / (f @ x)
        e = hand.y - slope * hand.x
        added = (hand.h - hand.m @ leave.T) @ (y - slope * x) * (hand.m @ x)
        for misspecified in (True, False):
            result = model.fit("ujive", partial=partial, misspecified=misspecified, **options)
            control = np.linalg.pinv(hand.w, 1e-10)[0]
            own = (f * e + misspecified * added) / (f @ x)
            rows = np.array([control * e - control @ hand.raw[1] * own, own])
            assert_allclose(result.params[["x", "e"]], [control @ ([1, -slope] @ hand.raw), slope])
            assert_allclose(result.cov_params().iloc[-2:, -2:], rows @ hand.inside @ rows.T, 1e-6)
    size = hand.size
    assert result.j_test().statistic == pytest.approx(
        max(size + np.sqrt(2 * size) * hand.ratio(e), 0)
    )
    assert result.j_test().df == size - 1
    expected = size + np.sqrt(2 * size) * hand.ratio(hand.y)
    for other in (result, model.fit("2sls", **options)):
        assert other.strength_test("jackknife").statistic == pytest.approx(hand.ratio(hand.x))
        assert other.weak_iv_test({"e": 0}, "jar").statistic == pytest.approx(expected)
    ends = [b for piece in result.conf_set("e", "jar", 0.01).intervals for b in piece]
    assert_allclose(
        [result.weak_iv_test({"e": b}, "jar").pvalue for b in ends if abs(b) < np.inf], 0.01
    )


def test_bekkers_errors():
    hand = ByHand(("court",), "row")
    result = mr.Model(JUDGES, DATA, weights="wt", absorb="court").fit("fuller", cov_type="bekker")
    u = hand.y - result.params["e"] * hand.x
    a, v = u @ hand.h @ u / (u @ u), hand.x - u * (u @ hand.x) / (u @ u)
    variance = u @ u / (300 - 4 - 1)
    slope = variance * (v @ ((1 - a) ** 2 * hand.h + a**2 * hand.m) @ v)
    slope /= (hand.x @ hand.h @ hand.x - a * hand.x @ hand.x) ** 2
    control = np.linalg.pinv(hand.w)[0]
    b = control @ hand.raw[1]
    expected = [[variance * control @ control + b**2 * slope, -b * slope], [-b * slope, slope]]
    assert_allclose(result.cov_params(), expected)


def test_a_judges_only_case_is_dropped_from_every_member():
    data = DATA.assign(judge=DATA.judge.mask(DATA.row == 5, 99))
    result = mr.Model(JUDGES, data, weights="wt").fit("ujive")
    smaller = mr.Model(JUDGES, DATA.drop(5), weights="wt")
    assert_allclose(result.to_frame(), smaller.fit("ujive").to_frame())
    assert "1 leverage one" in str(result.summary()) and "F-tilde" in str(result.summary())
    for fit in (pickle.loads(pickle.dumps(result)), result):
        members = [
            [
                r.first_stage.table.f["e"],
                r.weak_iv_test({"e": 1}).pvalue,
                r.endogeneity_test().pvalue,
                r.first_stage_fit().bse["z1"],
                r.wild_test({"e": 1}, "ar", 99, seed=0).pvalue,
            ]
            for r in (fit, smaller.fit("2sls"))
        ]
        assert_allclose(*members)
    with pytest.raises(mr.NotApplicableError, match="only case"):
        mr.Model(JUDGES, data).fit("2sls").weak_iv_test({"e": 1}, "jar")


def test_dummies_wait_until_a_method_needs_them(monkeypatch):
    eager = mr.Model(JUDGES, DATA, absorb="court")
    monkeypatch.setattr(formulas, "_DEFERRED_CELLS", 10)
    for method in ("ujive", "liml"):
        model = mr.Model(JUDGES, DATA, absorb="court")
        assert_allclose(model.fit(method).to_frame(), eager.fit(method).to_frame())
        assert (model._prepared._whole is None) == (method == "ujive")
    assert (model.param_names, model.moment_names) == (eager.param_names, eager.moment_names)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda m: m.fit("ujive", cluster="judge"), r"one cluster: one of C\(judge\)\[\d+\]"),
        (lambda m: m.fit("ujive", cluster="id + group"), "leave_out='row'"),
        (lambda m: m.fit("ujive", leave_out="cluster"), "cluster="),
        (lambda m: m.fit("ujive", cov_type="unadjusted"), "bekker"),
        (lambda m: m.fit("ujive", cov_type="CR3", cluster="id"), "already leaves"),
        (lambda m: m.fit("ujive").bootstrap(2), "already leaves"),
        (lambda m: m.fit("ujive").conf_set("e"), "jar"),
        (lambda m: m.fit("ujive").conf_set("e", "tf"), "one excluded"),
        (lambda m: m.fit("ujive").wild_test({"e": 0}), "kind='ar'"),
        (lambda m: m.fit("ujive", cov_type="HAC").j_test(), "independent rows"),
        (lambda m: m.fit("2sls").j_test("jackknife"), "ujive"),
        (lambda m: m.fit("2sls").weak_iv_test({"x": 0}, "jar"), "endogenous coefficient"),
        (lambda m: mr.Model("y ~ [x + e ~ C(judge)]", DATA).fit("ujive"), "exactly one"),
    ],
)
def test_refusals(action, cause):
    with pytest.raises(mr.MomentRegError, match=cause):
        action(mr.Model(JUDGES, DATA))


def test_tf_has_its_published_values_and_keeps_its_size():
    values = [
        critical_value(*given) for given in ((10, 0.05), (105, 0.05), (253, 0.01), (3.8, 0.05))
    ]
    assert_allclose(values, [3.430, 1.960, 2.725, np.inf], atol=6e-4)
    # In the worst case the errors are perfectly correlated, and t = f (f - f0) / f0.
    noise = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    for mean in (0.5, 2, 4, 7, 12):
        f = mean + noise
        rejected = np.abs(f * noise / mean) > [critical_value(value**2, 0.05) for value in f]
        assert rejected.mean() == pytest.approx(0.05, abs=1e-3 if mean < 8 else 5e-3)


def test_the_strength_test_has_stock_and_yogos_limit():
    """Under homoskedasticity, the bias bound of 2SLS is |K - 2| / K."""
    test = mr.Model(IV, DATA).fit("2sls", cov_type="unadjusted").strength_test(tau=0.2, alpha=0.1)
    assert test.critical_value == pytest.approx(stats.ncx2.ppf(0.9, 3, 1 / 0.2) / 3)
    assert test.pvalue == pytest.approx(stats.ncx2.sf(3 * test.statistic, 3, 1 / 0.2), abs=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "CR3", "cluster": "big"},
        {"cov_type": "CR2", "cluster": "id"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}, "small": True},
    ],
)
def test_the_stages_keep_the_fits_rows_and_settings(options):
    data, shared = DATA.assign(y=DATA.y.mask(DATA.row % 7 == 0)), {"weights": "wt", "absorb": "t"}
    result = mr.Model("y ~ x + offset(m) + [e + e:x ~ z1 + z2 + z1:x]", data, **shared).fit(
        "2sls", **options
    )
    stages = {
        "y ~ offset(m)": result.reduced_form_fit(),
        "I(e * x) ~ 1": result.first_stage_fit("e:x"),
    }
    for response, stage in stages.items():
        model = mr.Model(f"{response} + x + z1 + z2 + z1:x", data.dropna(), **shared)
        expected = model.fit("ols", **options)
        assert_allclose(stage.to_frame(), expected.to_frame().loc[stage.params.index], rtol=1e-7)
        assert_allclose(stage.predict(data[1:6]), expected.predict(data[1:6]), atol=1e-10)
        assert_allclose(stage.model.fit("ols").bse, model.fit("ols").bse[stage.params.index])
    with pytest.raises(mr.OptionError, match="Name one"):
        result.first_stage_fit()


def test_the_stages_give_the_estimate_with_a_smooth_term():
    result = mr.Model("y ~ s(w) + [e ~ z1]", DATA.assign(y=DATA.y + np.sin(6 * DATA.w))).fit("2sls")
    first, reduced = result.first_stage_fit(), result.reduced_form_fit()
    assert reduced.params["z1"] / first.params["z1"] == pytest.approx(result.params["e"])
    assert first.tvalues["z1"] ** 2 == pytest.approx(result.first_stage.conditional_f["e"])
