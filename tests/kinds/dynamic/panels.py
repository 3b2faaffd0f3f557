"""A panel with gaps, and its moments written out entity by entity."""

import numpy as np
import pandas as pd

import momentreg as mr
from tests.simulated.designs import autoregression

FORMULA = "y ~ lag(y, 1) + w + z"


def panel(size=150, span=7, seed=0, gaps=0.08):
    rng = np.random.default_rng(seed)
    data = autoregression(rng, size, span, 0.4)
    data["w"] = autoregression(rng, size, span, 0.5).y + 0.2 * data.y
    data["z"] = rng.standard_normal(len(data))
    data["wt"], data["region"] = rng.uniform(0.5, 2, size)[data.i], data.i // 3
    data["count"] = rng.poisson(np.exp(0.3 * data.z + rng.normal(1, 0.3, size)[data.i]))
    data["t"] += 2000
    return data[rng.random(len(data)) >= gaps].sample(frac=1, random_state=seed)


def dynamic(data, formula=FORMULA, **options):
    return mr.Model.dynamic(formula, data, entity="i", time="t", **options)


def transform(kind, usable):
    """The matrix from one entity's periods to its slots."""
    out = np.zeros((len(usable),) * 2)
    for t in np.flatnonzero(usable):
        later = t + 1 + np.flatnonzero(usable[t + 1 :])
        if kind == "fd" and t and usable[t - 1]:
            out[t, [t - 1, t]] = -1, 1
        if kind == "fod" and len(later):
            out[t + 1, t], out[t + 1, later] = 1, -1 / len(later)
            out[t + 1] *= np.sqrt(len(later) / (len(later) + 1))
    return out


def written_out(data, kind, system, h=3):
    """For gmm(y, 2:3) + gmm(w, 1:2, collapse=True) + iv(z): by entity, the level form of the
    instruments, A_i, the regressors and the response, with zeros in the rows that are unusable."""
    periods, out = np.arange(data.t.min(), data.t.max() + 1), []
    span = len(periods)
    common = transform(kind, np.arange(span) > 0)
    within = common @ common.T if kind == "fd" else np.eye(span)
    weighting = np.block([[within, (h == 3) * common], [(h == 3) * common.T, np.eye(span)]])
    for _, own in data.groupby("i"):
        own = own.set_index("t").reindex(periods)
        x = pd.DataFrame({"one": 1.0, "lag": own.y.shift(), "w": own.w, "z": own.z})
        usable = (x.notna().all(axis=1) & own.y.notna()).to_numpy()
        m, zero, unit = transform(kind, usable), np.zeros(span), np.eye(span)
        z, slots = own.z.fillna(0).to_numpy(), m.any(axis=1)

        def known(series, rows):
            return series.fillna(0).to_numpy() * rows

        pairs = [(known(own.y.shift(lag), slots) * e, zero) for lag in (2, 3) for e in unit]
        pairs += [(known(own.w.shift(lag), slots), zero) for lag in (1, 2)]
        pairs += [(m @ z, z * usable * system)]
        if system:
            pairs += [(zero, known(own.y.diff().shift(), usable) * e) for e in unit]
            pairs += [(zero, known(own.w.diff(), usable)), (zero, 1.0 * usable)]
        stacked = np.array([np.concatenate(pair) for pair in pairs]).T
        level = m.T @ stacked[:span] + stacked[span:]
        metric = stacked.T @ (weighting if h > 1 else np.eye(2 * span)) @ stacked
        regressors = x.fillna(0).to_numpy()[:, 1 - system :] * usable[:, None]
        out.append((level, metric, regressors, known(own.y, usable)))
    level, metric, x, y = map(np.array, zip(*out))
    used = level.any(axis=(0, 1))
    return level[..., used], metric[:, used][..., used], x, y
