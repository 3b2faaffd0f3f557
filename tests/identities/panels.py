"""The random panel on which every kind of model is fitted."""

import numpy as np
import pandas as pd

FIRST_YEAR = 2001
STATES = 20


def pick(rng, *choices):
    """One of the choices, each equally likely. Repeat a choice to make it likelier."""
    return choices[rng.integers(len(choices))]


def draw_panel(rng, entities):
    """An unbalanced panel with gaps, uneven clusters, a rare level and a few missing values.

    The columns are:

    - ``id``, ``t`` and ``state``: the entity, the year and a cluster of entities;
    - ``x`` and ``w``: exogenous regressors; ``g``: an exogenous factor;
    - ``e``: an endogenous regressor, with the instruments ``z1``, ``z2``, ``z3`` and ``judge``;
    - ``y`` and ``y2``: linear responses; ``count``: a Poisson one; ``stock``: a persistent one;
    - ``row_weight`` and ``entity_weight``; ``lat`` and ``lon``; ``keep``, a random subset;
    - ``row``: a number that follows the row through any change of order or index.
    """
    periods = int(rng.integers(6, 9))
    entity, period = np.divmod(np.arange(entities * periods), periods)
    n = len(entity)
    state = np.r_[np.arange(STATES), rng.integers(0, STATES // 2, entities - STATES)]
    judge = rng.choice(8, n, p=rng.dirichlet(np.full(8, 10.0)))
    data = pd.DataFrame({"id": entity, "t": FIRST_YEAR + period, "state": state[entity]})
    data["g"] = rng.choice(["a", "b", "c", "d"], n, p=[0.35, 0.3, 0.25, 0.1])
    data["judge"] = [f"judge {number}" for number in judge]
    for name in ("x", "w", "z1", "z2", "z3"):
        data[name] = rng.normal(size=n) + 0.4 * rng.normal(size=entities)[entity]

    effect = 0.5 * rng.normal(size=entities)[entity]
    confounder, noise = rng.normal(size=(2, n))
    error = 0.5 * confounder + noise * (0.7 + 0.3 * data.x.abs())
    instrumented = 0.8 * data.z1 + 0.5 * data.z2 + 0.4 * data.z3 + 0.5 * rng.normal(size=8)[judge]
    data["e"] = instrumented + 0.3 * data.x + confounder
    data["y"] = 1 + 0.5 * data.x + data.e + 0.3 * (data.g == "b") + effect + error
    data["y2"] = 0.5 * data.x - 0.4 * data.w + 0.5 * error + rng.normal(size=n)
    data["count"] = 1.0 * rng.poisson(np.exp(0.8 + 0.25 * data.x + 0.15 * data.e + 0.5 * effect))
    shocks = 0.5 * data.x + 0.3 * data.e + effect + noise
    data["stock"] = _autoregression(shocks.to_numpy().reshape(entities, periods), 0.4).ravel()

    data["row_weight"] = rng.uniform(0.3, 3, n)
    data["entity_weight"] = rng.uniform(0.3, 3, entities)[entity]
    data["lat"], data["lon"] = rng.uniform(0, 20, (2, entities))[:, entity]
    data["keep"] = 1.0 * (rng.random(n) < 0.85)
    data = data[rng.random(n) > 0.08].reset_index(drop=True)
    return _with_holes(rng, data).assign(row=np.arange(len(data)))


def _autoregression(shocks, persistence):
    series = shocks.copy()
    for period in range(1, series.shape[1]):
        series[:, period] += persistence * series[:, period - 1]
    return series


def _with_holes(rng, data):
    for name in ("y", "x", "z2", "g", "count", "stock", "row_weight"):
        share = pick(rng, 0, 0.015)
        data[name] = data[name].mask(rng.random(len(data)) < share)
    if rng.random() < 0.3:
        data["state"] = data.state.mask(data.id == data.id.max())
    if rng.random() < 0.3:
        data["row_weight"] = data.row_weight.mask(rng.random(len(data)) < 0.02, 0.0)
    return data
