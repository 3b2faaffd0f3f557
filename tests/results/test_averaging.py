"""Shi's averaging estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import IV, iv_data

DATA = iv_data(400).assign(weight=1.0 + np.arange(400) % 3)


def fits(data=DATA, **options):
    return [
        mr.Model(formula, data).fit("2sls", **options)
        for formula in (IV + " + s(w, df=4)", "y ~ x + e")
    ]


def net_of_the_smooth(name):
    """A column's residuals on the spline, whose span the fits of a few other columns give."""
    span = []
    for column in ("x", "e", "y", "z1", "z2", "z3", "pos", "id"):
        fit = mr.Model(f"{column} ~ other + s(w, df=4)", DATA.assign(other=np.cos(DATA.index)))
        span.append(fit.fit("ols").predict(DATA.assign(other=0.0)))
    span = np.column_stack(span)
    return DATA[name] - span @ np.linalg.lstsq(span, DATA[name], rcond=1e-9)[0]


@pytest.mark.parametrize("cluster", [None, "group"])
@pytest.mark.parametrize("loss", [None, "prediction", [[2, 0], [0, 0]]])
def test_the_weight_and_the_naive_interval(cluster, loss):
    robust, restricted = fits(cluster=cluster)
    s, p = (
        fit.influence[["x", "e"]].groupby(DATA[cluster] if cluster else DATA.index).sum().to_numpy()
        / 400
        for fit in (robust, restricted)
    )
    x = np.column_stack([net_of_the_smooth(name) for name in ("x", "e")])
    matrix = np.eye(2) if loss is None else x.T @ x if loss == "prediction" else np.array(loss)
    gap = (restricted.params[["x", "e"]] - robust.params).to_numpy()
    weight = np.trace(matrix @ s.T @ (s - p)) / (
        np.trace(matrix @ (s - p).T @ (s - p)) + gap @ matrix @ gap
    )
    mixed = mr.average(robust, restricted, loss=loss)
    assert 0 < weight < 1 and mixed.weight == pytest.approx(weight)
    assert_allclose(mixed.params, robust.params + weight * gap)
    half = 1.959964 * np.linalg.norm((1 - weight) * s + weight * p, axis=0)
    assert_allclose(mixed.conf_int(kind="naive").upper, mixed.params + half, rtol=1e-6)
    assert (mixed.conf_int().diff(axis=1).upper > 2 * half).all()
    assert "raw weight" in str(mixed) and "Dominance" in str(mixed)


def test_clipping_and_the_guard():
    robust, restricted = fits()
    assert mr.average(restricted, robust, guard=True).weight == 0
    data = DATA.assign(y=DATA.y + 3 * DATA.w)
    noisy = mr.average(
        mr.Model("y ~ x + w", data).fit(), mr.Model("y ~ x", data).fit(), params=["x"]
    )
    assert noisy.weight == np.clip(noisy.raw_weight, 0, 1)
    assert_allclose(mr.average(robust, robust).params, robust.params)


def test_the_bootstrap_covariance_is_near_the_influence_one():
    robust, restricted = fits()
    drawn = mr.average(robust, restricted, cov="bootstrap", reps=400, seed=0)
    assert drawn.weight == pytest.approx(mr.average(robust, restricted).weight, rel=0.25)
    shifted = fits(DATA.assign(y=DATA.y - robust.params["x"] * DATA.x))
    whole, clipped = (
        mr.average(*shifted, params="x", cov="bootstrap", seed=0, truncate=t)
        .conf_int(kind="naive")
        .diff(axis=1)
        .upper["x"]
        for t in (False, True)
    )
    assert clipped < 0.9 * whole


@pytest.mark.parametrize(
    "other", [DATA[1:], DATA[::-1], iv_data(400, seed=1)], ids=["fewer", "order", "other"]
)
def test_other_rows_are_refused(other):
    with pytest.raises(mr.DataError, match="same rows"):
        mr.average(fits()[0], fits(other)[1])


def test_other_clusters_are_refused():
    with pytest.raises(mr.DataError, match="same cluster"):
        mr.average(fits(cluster="id")[0], fits()[1])


def slope_in_each_weight(names, data, step=1e-5):
    """The derivative of the 2SLS slope of e in each row's weight, by central differences."""
    instruments = np.column_stack([np.ones(len(data)), data[names]])
    regressors = np.column_stack([np.ones(len(data)), data.e])

    def slope(weights):
        weighted = instruments * weights[:, None]
        fitted = weighted @ np.linalg.solve(weighted.T @ instruments, weighted.T @ regressors)
        return np.linalg.solve(fitted.T @ regressors, fitted.T @ data.y)[1]

    moves = step * np.eye(len(data))
    return np.array([slope(1 + move) - slope(1 - move) for move in moves]) / (2 * step)


@pytest.mark.parametrize("options", [{}, {"misspecified": True}, {"cov_type": "unadjusted"}])
def test_the_weight_allows_an_overidentified_restriction_to_be_false(options):
    data = iv_data(150, invalid=1.0)
    robust = mr.Model("y ~ [e ~ z1]", data).fit("2sls")
    restricted = mr.Model("y ~ [e ~ z1 + z2 + z3]", data).fit("2sls", **options)
    robust_rows = slope_in_each_weight(["z1"], data)
    difference = robust_rows - slope_in_each_weight(["z1", "z2", "z3"], data)
    gap = restricted.params["e"] - robust.params["e"]
    expected = robust_rows @ difference / (difference @ difference + gap**2)
    mixed = mr.average(robust, restricted, params=["e"])
    assert mixed.raw_weight == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("robust", "restricted", "method"),
    [
        (mr.Model("y ~ [e ~ z1]", DATA), mr.Model("y ~ e", DATA, given="z1"), "optimal"),
        (
            mr.Model.poisson("I(pos^2) ~ x + [e ~ z1]", DATA, absorb="g"),
            mr.Model.poisson("I(pos^2) ~ x + [e ~ z1 + z2]", DATA, absorb="g"),
            "gmm",
        ),
    ],
    ids=["optimal instruments", "absorbed Poisson effects"],
)
def test_a_restricted_fit_without_robust_rows_gets_a_caution(robust, restricted, method):
    both = robust.fit(), restricted.fit(method)
    assert "cov='bootstrap'" in mr.average(*both).note
    assert "cov='bootstrap'" not in mr.average(*both, cov="bootstrap", reps=5, seed=0).note


def test_only_the_naive_interval_is_said_to_ignore_the_bias():
    mixed = mr.average(*fits())
    assert "ignore the bias" in mixed.conf_int(kind="naive").attrs["note"]
    assert "ignore the bias" not in mixed.conf_int().attrs["note"]


def test_an_overidentified_fit_averaged_with_itself_gains_nothing():
    robust = fits()[0]
    assert mr.average(robust, robust).raw_weight == 0


def test_the_naive_interval_prints_its_caution():
    limits = mr.average(*fits()).conf_int(kind="naive")
    assert isinstance(limits, pd.DataFrame)
    for shown in (str(limits), str(limits.round(2)), limits._repr_html_()):
        assert "ignore the bias" in " ".join(shown.split())


def prediction_weight(robust, restricted, data=DATA, params=None, **options):
    both = [mr.Model(formula, data, **options).fit("2sls") for formula in (robust, restricted)]
    return mr.average(*both, loss="prediction", params=params).raw_weight


@pytest.mark.parametrize("weights", [None, "weight"])
def test_the_prediction_loss_of_absorbed_effects_is_that_of_dummies(weights):
    absorbed = prediction_weight(IV, "y ~ x + e", absorb="g", weights=weights)
    dummies = prediction_weight(
        f"{IV} + C(g)", "y ~ x + e + C(g)", params=["x", "e"], weights=weights
    )
    assert absorbed == pytest.approx(dummies)


@pytest.mark.parametrize(
    ("robust", "restricted", "options"),
    [
        (IV, "y ~ x + e", {}),
        (IV, "y ~ x + e", {"absorb": "g"}),
        (IV, "y ~ x + e", {"params": ["Intercept", "e"]}),
        (f"{IV} + s(w, df=4)", "y ~ x + e + w", {}),
        (f"{IV} + w", "y ~ x + e", {"weights": "weight"}),
        (IV, "y ~ x + e + w", {}),
        (f"{IV} + w + C(g) - 1", "y ~ 0 + C(g) + x + e", {}),
    ],
)
def test_the_prediction_loss_does_not_depend_on_origins(robust, restricted, options):
    moved = DATA.assign(x=DATA.x + 2000, e=DATA.e - 30, w=DATA.w + 500)
    expected = prediction_weight(robust, restricted, **options)
    assert prediction_weight(robust, restricted, moved, **options) == pytest.approx(expected, 1e-5)
