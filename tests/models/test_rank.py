"""A moment is dropped only if the others imply it at every value of the parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import expit

import momentreg as mr


def dummies(column):
    return pd.get_dummies(column, drop_first=True).to_numpy(float)


def patients(regions, n=1000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data["g"] = rng.integers(0, regions, n)
    data["a"] = 1 * (rng.uniform(size=n) < expit(0.5 * data.x))
    return data.assign(y=data.a + data.x + rng.normal(size=n))


def weighting(data, terms, spare=""):
    """Inverse probability weighting, stacked on its logit."""
    equations = {
        "ps": "a ~ logistic(h)",
        "y1": "~ a * (y - mu0 - ate) / logistic(h)",
        "y0": "~ (1 - a) * (y - mu0) / (1 - logistic(h))",
    }
    return mr.Model(
        equations,
        data,
        define={"h": f"index({terms})"},
        params={"ate": 0, "mu0": 0},
        instruments={"ps": terms + spare, "y1": "1", "y0": "1"},
    )


def weighted_effect(data):
    """The same estimate, from a logit by Newton's method."""
    x = np.c_[np.ones(len(data)), dummies(data.g), data.x]
    slopes = np.zeros(x.shape[1])
    for _ in range(10):
        p = expit(x @ slopes)
        slopes += np.linalg.solve((x.T * p * (1 - p)) @ x, x.T @ (data.a - p))
    treated = np.average(data.y, weights=data.a / p)
    return treated - np.average(data.y, weights=(1 - data.a) / (1 - p))


@pytest.mark.parametrize("terms", ["C(g) + x", "x + C(g)"])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_stacked_logit_takes_its_terms_in_any_order(terms, unit):
    data = patients(5)
    result = weighting(data.assign(x=data.x * unit), terms).fit()
    assert result.params["ate"] == pytest.approx(weighted_effect(data))


def test_an_overidentified_stack_keeps_every_moment_of_a_factor():
    data, spare = patients(10), " + z + I(z^2) + I(x^2) + x:z"
    first, last = (weighting(data, terms, spare).fit() for terms in ("C(g) + x", "x + C(g)"))
    assert first.j_test().df == 4
    assert first.params["ate"] == pytest.approx(last.params["ate"])
    assert first.bse["ate"] == pytest.approx(last.bse["ate"])


def test_imputed_difference_in_differences():
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.arange(160), 8)
    treated = year >= np.r_[2, np.resize([4, 6, 99], 19)][state]
    y = rng.normal(size=20)[state] + 0.1 * year + treated + rng.normal(size=160)
    effects = np.c_[np.ones(160), dummies(state), dummies(year)]
    untreated_fit = effects @ np.linalg.lstsq(effects[~treated], y[~treated], rcond=None)[0]
    model = mr.Model(
        {"fe": "y ~ m", "att": "y ~ m + att"},
        pd.DataFrame({"state": state, "year": year, "D": 1 * treated, "y": y}),
        define={"m": "index(C(state) + C(year))"},
        params={"att": 0},
        instruments={"fe": "gradient(m)", "att": "1"},
        where={"fe": "D == 0", "att": "D == 1"},
    )
    assert model.fit().params["att"] == pytest.approx((y - untreated_fit)[treated].mean())


def test_a_repeated_moment_is_found_among_orthogonalised_dummies():
    data = patients(8)
    basis = np.linalg.qr(np.c_[np.ones(len(data)), dummies(data.g)])[0]

    def moments(theta, y):
        return (y - theta[0])[:, None] * np.c_[basis, basis[:, -1] - 3 * basis[:, -2]]

    with pytest.warns(mr.MomentRegWarning, match="Dropped redundant moment g9:"):
        model = mr.Model.from_function(moments, data.y.to_numpy(), {"mean": 0})
    assert model.fit().j_test().df == 7


@pytest.mark.parametrize("assets", [6, 15])
def test_a_risk_premium_uses_every_asset(assets):
    """Some combinations of these moments vanish at each point, but none vanishes at all points."""
    rng = np.random.default_rng(0)
    factor = rng.normal(0.5, 4, 300)
    returns = np.outer(factor, np.linspace(0.5, 1.5, assets)) + rng.normal(0, 2, (300, assets))
    start = {f"a{j}": 0 for j in range(assets)} | {f"b{j}": 1 for j in range(assets)} | {"lam": 0.1}

    def moments(theta, returns):
        alpha, beta = theta[:assets], theta[assets:-1]
        errors = returns - alpha - np.outer(factor, beta)
        return np.c_[errors, errors * factor[:, None], returns - beta * theta[-1]]

    expected = least_squares(
        lambda theta: moments(theta, returns).mean(axis=0), list(start.values()), gtol=1e-14
    )
    model = mr.Model.from_function(moments, returns, start)
    assert len(model.moment_names) == 3 * assets
    assert model.fit("onestep").params["lam"] == pytest.approx(expected.x[-1], abs=1e-5)
