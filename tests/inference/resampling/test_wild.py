"""The restricted wild bootstrap against refits of every draw, and the bootstrap of J."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.dense import dummies, projection
from tests.samples import IV, MODELS, iv_data

DATA = iv_data(112).assign(c=lambda d: d.id // 4)
GROUPS = dummies(DATA.c)
ROOT = np.sqrt(DATA.wt.to_numpy())[:, None]


def t_ratio(y, x, z, null):
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    slope = fitted @ y / (fitted @ x)
    return (slope - null) * (fitted @ x) / np.linalg.norm((fitted * (y - slope * x)) @ GROUPS)


def anderson_rubin(u, z):
    scores = GROUPS.T @ (z * (u - projection(z) @ u)[:, None])
    return u @ z @ np.linalg.solve(scores.T @ scores, u @ z)


@pytest.mark.parametrize("absorbed", [(), ("id",), ("g", "t"), ("id", "t")])
@pytest.mark.parametrize("test", ["WCR", "WRE", "AR"])
def test_every_draw_refits_the_controls(absorbed, test):
    controls = np.hstack([DATA[["x"]], dummies(*(DATA[name] for name in absorbed), 0 * DATA.c)])
    rest, null = np.eye(len(DATA)) - projection(ROOT * controls), 1.2
    y, x, *z = (rest @ (ROOT * DATA[["y", "e", "z1", "z2", "z3"]].to_numpy())).T
    z, u = np.column_stack([x] if test == "WCR" else z), y - null * x
    fitted = z @ np.linalg.lstsq(np.column_stack([z, u]), x, rcond=None)[0][:-1]
    draws = []
    for signs in itertools.product([1, -1], repeat=7):
        errors, new = rest @ (GROUPS @ signs * u), fitted + rest @ (GROUPS @ signs * (x - fitted))
        draws.append(anderson_rubin(errors, z) if test == "AR" else t_ratio(errors, new, z, 0))
    own, draws = draws[0], np.array(draws)
    pvalue = np.mean(np.abs(draws) >= abs(own) - 1e-9)
    if test == "WRE":
        pvalue = 2 * min(np.mean(draws >= own - 1e-9), np.mean(draws <= own + 1e-9))
    model = mr.Model(
        "y ~ x + e" if test == "WCR" else IV, DATA, weights="wt", absorb=list(absorbed) or None
    )
    result = model.fit("2sls", cluster="c")
    found = result.wild_test({"e": null}, "ar" if test == "AR" else "t")
    assert_allclose([found.statistic, found.pvalue], [own, pvalue], rtol=1e-8)
    assert "webb" in found.note


@pytest.mark.parametrize(("kind", "cluster"), [("t", None), ("t", "id"), ("ar", "id")])
def test_the_set_ends_where_the_test_rejects(kind, cluster):
    result = mr.Model(IV, iv_data(240), absorb="t").fit("2sls", cluster=cluster)
    options = {"reps": 199, "weights": "webb", "seed": 3}
    ((low, high),) = result.conf_set("e", "wild" if kind == "t" else "wild-ar", **options).intervals
    values = (low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6)
    rejected = [result.wild_test({"e": b}, kind, **options).pvalue <= 0.05 for b in values]
    assert rejected == [True, False, False, True]


def test_the_statistic_is_the_fits_own():
    result = mr.Model(IV, DATA).fit("2sls", cluster="c", small=True)
    assert result.wild_test({"e": 0}).statistic == pytest.approx(result.tvalues["e"])
    wald = result.weak_iv_test({"e": 0}, form="wald").statistic
    assert result.wild_test({"e": 0}, "ar").statistic == pytest.approx(3 * wald)


@pytest.mark.parametrize(
    ("options", "values", "kind", "cause"),
    [
        ({"method": "liml"}, {"e": 0}, "t", "kind='ar'"),
        ({}, {"x": 0}, "t", "CR2"),
        ({"cluster": "id + group"}, {"e": 0}, "t", "one-way"),
        ({"cov_type": "HAC"}, {"e": 0}, "t", "one-way"),
        ({"cluster": "g"}, {"e": 0}, "ar", "more clusters than instruments"),
    ],
)
def test_refusals(options, values, kind, cause):
    result = mr.Model(IV, DATA).fit(**{"method": "2sls", **options})
    with pytest.raises(mr.NotApplicableError, match=cause):
        result.wild_test(values, kind)


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("linear", "gmm", {"cluster": "id"}),
        ("absorbed", "el", {}),
        ("nonlinear", "gmm", {}),
        ("linear", "gmm", {"cov_type": "HAC"}),
        ("linear", "gmm", {"cov_type": "EWC"}),
    ],
)
def test_the_bootstrap_of_j_imposes_the_moments(kind, method, options):
    """In a large sample it agrees with the limit, to four Monte Carlo errors and 0.03 of bias."""
    result = MODELS[kind](iv_data(800)).fit(method, **options)
    limit, drawn = result.j_test(), result.j_test(reps=299, seed=0)
    assert drawn.statistic == limit.statistic
    assert (
        abs(drawn.pvalue - limit.pvalue)
        < 4 * np.sqrt(limit.pvalue * (1 - limit.pvalue) / 299) + 0.03
    )
    if kind != "nonlinear":
        wrong = MODELS[kind](iv_data(800, invalid=0.5)).fit(method, **options)
        assert wrong.j_test(reps=39, seed=0).pvalue <= 0.05
