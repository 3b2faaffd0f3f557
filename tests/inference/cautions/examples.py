"""For every rule, a fit or a test that gets its caution.

An example gives a result and its data, and may give a test of that result too.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import momentreg as mr
from momentreg.inference.cautions.rules import dependence, instruments, lags, methods, units
from momentreg.kinds.distance import reporter as distance
from momentreg.kinds.qif import reporter as qif
from momentreg.kinds.quantile import cautions as quantile
from tests.simulated.calibration_designs import DESIGNS, Design, draw_with_data
from tests.simulated.designs import autoregression, draw_iv, model_iv

NULL = {"x": 0}


class Example(NamedTuple):
    result: mr.Results
    data: Any
    test: Any = None

    @property
    def outcome(self):
        return self.result if self.test is None else self.test


def simulated(design, method="2sls", test=None, seed=0, **changes):
    """A fit in a calibration design, and ``test`` of that fit."""
    if isinstance(design, str):
        design = DESIGNS[design]
    model, options, data = draw_with_data(design, np.random.default_rng(seed))
    result = model.fit(method, **options | changes)
    return Example(result, data, None if test is None else test(result))


def regression(formula, data, model=None, test=None, **options):
    result = mr.Model(formula, data, **model or {}).fit("ols", **options)
    return Example(result, data, None if test is None else test(result))


def normal(n, names, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({name: rng.normal(size=n) for name in names.split()})


def persistent(shocks, rho):
    return lfilter([1], [1, -rho], shocks)


def population_weights():
    data = normal(120, "y x").assign(pop=1 / np.arange(1, 121) ** 1.2)
    return regression("y ~ x", data, {"weights": "pop"})


def correlated_panel():
    data = normal(600, "y x").assign(i=np.arange(600) // 6, t=np.arange(600) % 6)
    data[["y", "x"]] += 3 * data.groupby("i")[["y", "x"]].transform("first")
    return regression("y ~ x", data, {"entity": "i", "time": "t"})


def correlated_series():
    data = normal(400, "y x").apply(persistent, rho=0.7).assign(t=range(400))
    return regression("y ~ x", data, {"time": "t"})


def smooth_in_space():
    """The regressor and the error are waves whose length is several times the cutoff."""
    data = normal(800, "lat lon y x")
    data[["y", "x"]] += 3 * np.sin(2 * data[["lat", "lon"]].to_numpy())
    keywords = {"lat": "lat", "lon": "lon", "cutoff": 40}
    return regression("y ~ x", data, cov_type="conley", cov_kwds=keywords)


def crowded_panel():
    with pytest.warns(mr.MomentRegWarning, match="36 instruments for 60 groups"):
        return simulated(Design(60, periods=10, rho=0.2, form="difference"), "gmm", j_test)


def within_estimator():
    data = autoregression(np.random.default_rng(0), 100, 10, 0.5)
    model = {"absorb": "i + t", "entity": "i", "time": "t"}
    return regression("y ~ lag(y)", data, model, cluster="i")


def lag_as_column():
    data = autoregression(np.random.default_rng(0), 100, 8, 0.5)
    data["x"] = data.groupby("i").y.shift()
    return regression("y ~ x", data, {"absorb": "i", "entity": "i", "time": "t"}, cluster="i")


def predictive_regression():
    data = normal(500, "y v")
    data["x"] = persistent(0.2 * data.v - data.y, 0.995)
    return regression("y ~ lag(x)", data, cov_type="HAC")


def imprecise_denominator(hypothesis="x / w = 10"):
    data = normal(400, "x w e")
    data["y"] = 0.5 * data.x + 0.05 * data.w + data.e
    return regression("y ~ x + w", data, test=lambda result: result.t_test(hypothesis))


def regions(periods=60, count=20, seed=0):
    """A system with an equation for each region, in which everything is independent noise."""
    data = normal(periods, " ".join(f"y{j} x{j}" for j in range(count)), seed)
    model = mr.Model({f"r{j}": f"y{j} ~ x{j}" for j in range(count)}, data)
    return Example(model.fit("sur", cov_type="unadjusted"), data)


def quantile_regression(n, level, treated=0.5, spread=1.0, **options):
    data = normal(n, "y").assign(x=1.0 * (np.arange(n) < treated * n))
    data["y"] *= np.where(data.x == 1, spread, 1.0)
    return Example(mr.Model.quantile("y ~ x", data, level, **options).fit(), data)


def box_cox():
    data = normal(300, "x e")
    data["y"] = np.exp(1 + 0.3 * data.x + 0.5 * data.e)
    start = {"a": 1.0, "b": 0.3, "power": 0.1}
    model = mr.Model("~ (y^power - 1) / power - a - b * x", data, params=start, given="x")
    return Example(model.fit("smd", scale_free=False), data)


def weak_conditioning():
    data = normal(300, "z u v")
    data["x"] = 0.2 * data.z + data.v + 0.5 * data.u
    return Example(mr.Model("u ~ x", data, given="z").fit("smd", scale_free=True), data)


def invalid_instrument():
    data = draw_iv(np.random.default_rng(0), 5000, 0.5, 0.15)
    return Example(model_iv(data).fit("m3s", misspecified=True), data)


def classical_qif():
    data = normal(800, "x").assign(i=np.arange(800) // 4, t=np.arange(800) % 4)
    data["y"] = np.random.default_rng(1).poisson(2, 800)
    model = mr.Model.qif("y ~ x", data, entity="i", time="t", family="poisson", form="classical")
    return Example(model.fit("onestep"), data)


def many_variances():
    data = np.exp(normal(100, " ".join(f"m{j}" for j in range(10)))) ** 2
    model = mr.Model.from_moments(lambda theta: np.full(10, theta[0]), data, {"variance": 1.0})
    return Example(model.fit(), data)


def cautioned_source():
    first = simulated("15 uneven clusters").result
    model = mr.Model.from_moments(lambda theta: theta[[0, 0]], first, {"both": 0.0})
    return Example(model.fit(), None)


def j_test(result):
    return result.j_test()


EXAMPLES = {
    units.FEW_UNITS: partial(simulated, Design(160, clusters=8, treated=4), "ols"),
    units.UNEVEN_UNITS: partial(simulated, "4 of 40 clusters treated", "ols"),
    units.UNEVEN_WEIGHTS: population_weights,
    units.FEW_TREATED: partial(
        simulated, "2 of 40 clusters treated", "ols", lambda result: result.wild_test(NULL, seed=0)
    ),
    units.MANY_COLUMNS: partial(simulated, "absorbed levels of 3 rows"),
    units.MANY_RESTRICTIONS: partial(
        simulated,
        Design(1000, clusters=50, controls=12),
        test=lambda result: result.wald_test({f"w{j}": 0 for j in range(12)}),
    ),
    units.SKEWED: partial(simulated, "30 of 1,000 rows treated, rare events", "ols"),
    units.HETEROSKEDASTIC: partial(simulated, "lognormal, unadjusted"),
    dependence.PERSISTENT: partial(simulated, "HAC, 200 periods, rho 0.9"),
    dependence.SHORT_SERIES: partial(simulated, Design(120, rho=0.0), cov_kwds={"maxlags": 30}),
    dependence.DISTANT_CORRELATION: smooth_in_space,
    dependence.FEW_PLACES: partial(
        simulated,
        "Conley, reach 15 km",
        cov_kwds={"lat": "lat", "lon": "lon", "cutoff": 700},
    ),
    dependence.IGNORED_GROUPS: correlated_panel,
    dependence.IGNORED_AUTOCORRELATION: correlated_series,
    instruments.WEAK: partial(simulated, "F of 2"),
    instruments.WEAKLY_IDENTIFIED: partial(simulated, Design(500, f=2, form="function"), "gmm"),
    instruments.NEARLY_WEAK: partial(simulated, Design(500, f=12, endogeneity=0.95)),
    instruments.MANY_INSTRUMENTS: partial(simulated, "30 instruments, 400 rows"),
    instruments.MANY_MOMENTS: partial(
        simulated, Design(1500, 20, f=12, endogeneity=0.9, form="function"), "gmm"
    ),
    instruments.NOISY_WEIGHTS: partial(simulated, "30 clusters, 8 instruments", "gmm"),
    instruments.MANY_EQUATIONS: regions,
    instruments.MANY_IN_AR: partial(
        simulated, "40 instruments, unadjusted", test=lambda result: result.weak_iv_test(NULL)
    ),
    instruments.CANNOT_REJECT: partial(simulated, Design(480, 8, clusters=12), "gmm", j_test),
    instruments.HARDLY_REJECTS: crowded_panel,
    lags.NICKELL: within_estimator,
    lags.FEEDBACK: lag_as_column,
    lags.PERSISTENT_REGRESSOR: predictive_regression,
    methods.MANY_CONDITIONING: partial(
        simulated, Design(300, 6, form="conditional"), "dl", scale_free=True
    ),
    methods.RESCALED: box_cox,
    methods.WEAK_CONDITIONING: weak_conditioning,
    methods.NOISY_DENSITY: partial(quantile_regression, 600, 0.5, treated=0.025),
    methods.KAPPA: partial(simulated, Design(), "kclass", kappa=0.8),
    methods.SHRINKAGE: invalid_instrument,
    methods.CURVED: imprecise_denominator,
    quantile.NARROW: partial(quantile_regression, 300, 0.5, bandwidth=0.01),
    quantile.WIDE: partial(quantile_regression, 4000, 0.8, spread=0.1, bandwidth=0.5),
    quantile.EXTREME: partial(quantile_regression, 400, 0.97),
    qif.UNSOUND_FORM: classical_qif,
    distance.CORRELATED_WEIGHTS: many_variances,
    distance.CAUTIONED_SOURCE: cautioned_source,
}
MODULES = (dependence, instruments, lags, methods, units, distance, qif, quantile)
