"""The same model on data that hold the same information."""

import re

import numpy as np
import pandas as pd

import momentreg as mr
from tests.identities.claims import SameFits
from tests.identities.kinds import Trait
from tests.identities.members import COUNTS, DRAWN, EVERY, VIOLATIONS
from tests.identities.panels import FIRST_YEAR, pick
from tests.identities.registry import identity

_RESPONSES = ("y", "y2", "stock")
_MISLEADING_NAMES = (
    *("a0", "d0", "d1", "_v0", "lambda", "E", "S", "N", "T", "beta", "weights", "n", "q40"),
    *("index", "gradient", "exp", "lag"),
)


@identity()
def row_order(job, rng):
    shuffled = job.data.sample(frac=1, random_state=rng)
    numbers = shuffled["row"].to_numpy()
    shuffled.index = pick(
        rng,
        shuffled.index,
        pd.Index([f"row {number}" for number in numbers]),
        pd.to_datetime(numbers, unit="D"),
        pd.MultiIndex.from_frame(shuffled[["id", "t"]], names=["unit", "period"]),
    )
    # A seed draws for clusters in the order of their labels, but for rows in the data's order.
    members = EVERY if job.option("cluster") else EVERY - DRAWN
    return SameFits(job, job.but(data=shuffled), members)


@identity(Trait.FORMULA)
def units_of_regressors(job, rng):
    # In a control function e is also the response of the first step.
    columns = ["x", "z1", "z2", "z3"] if job.option("define") else ["x", "e", "z1", "z2", "z3"]
    units = {name: 10.0 ** rng.integers(-6, 7) for name in columns}
    data = job.data.assign(**{name: job.data[name] * unit for name, unit in units.items()})
    members = EVERY if _violations_are_coefficients(job) else EVERY - VIOLATIONS
    return SameFits(job, job.but(data=data, units=units), members)


def _violations_are_coefficients(job):
    """Whether a violation is a coefficient of z1 in the equation, and not the mean of a moment."""
    return job.constructor is mr.Model and not job.option("define")


@identity(Trait.LINEAR)
def units_of_the_response(job, rng):
    unit = 10.0 ** rng.integers(-6, 7)
    data = job.data.assign(**{name: job.data[name] * unit for name in _RESPONSES})
    other = job.but(data=data, units={"response": unit, "index": unit})
    # The criterion of a first step has the units of the moments, as has a quantile's violation.
    in_other_units = {"criterion"} | (VIOLATIONS if job.option("quantile") else set())
    return SameFits(job, other, EVERY - in_other_units)


@identity(Trait.FORMULA)
def types_of_columns(job, rng):
    """Labels as text or categories with unused levels, nullable numbers, and years as dates."""
    data = job.data.astype({"x": "Float64", "z2": "float64[pyarrow]", "state": "Int64"})
    data["id"] = pick(
        rng,
        data.id.map("unit {:03d}".format),
        data.id * 10**12 + 5,
        data.id + 0.5,
        pd.Categorical(data.id, np.arange(-3, 200)),
    )
    data["g"] = pd.Categorical(data.g, ["_", "a", "b", "bb", "c", "d", "z"])
    years = data.t.astype(str)
    data["t"] = pick(rng, data.t - 2004, pd.to_datetime(years), pd.PeriodIndex(years, freq="Y"))
    return SameFits(job, job.but(data=data))


@identity(Trait.FORMULA)
def names_of_columns(job, rng):
    """Names that the package, Python or SymPy use for something else."""
    old_names = ["x", "e", "z1", "w", "id", "t", "state", "row_weight", "g"]
    new_names = dict(zip(old_names, map(str, rng.permutation(_MISLEADING_NAMES))))

    def renamed(value):
        if isinstance(value, dict):
            return {key: renamed(item) for key, item in value.items()}
        if isinstance(value, list):
            return [renamed(item) for item in value]
        if isinstance(value, str):
            return re.sub(r"\w+", lambda word: new_names.get(word[0], word[0]), value)
        return value

    fields = ("formula", "model_options", "fit_options", "x", "e", "z")
    changes = {name: renamed(getattr(job, name)) for name in fields}
    return SameFits(job, job.but(data=job.data.rename(columns=new_names), **changes))


@identity(Trait.FORMULA)
def scale_of_weights(job, rng):
    """Only ratios of weights matter, and a Series of them is aligned by its index."""
    if job.option("weights") is None:
        return SameFits(job, job.with_model(weights=np.full(len(job.data), 7.0)))
    weights = job.data[job.option("weights")].iloc[::-1] * 10.0 ** rng.integers(-9, 10)
    return SameFits(job, job.with_model(weights=weights))


@identity(Trait.ROWS | Trait.WHERE)
def missing_rows_removed(job, rng):
    complete = job.data.dropna(subset=job.columns)
    if job.option("weights"):
        complete = complete[complete.row_weight > 0]
    return SameFits(job, job.but(data=complete))


@identity(Trait.WHERE)
def where_selects_rows(job, rng):
    condition = pick(rng, "keep == 1", f"(t > {FIRST_YEAR}) & (keep == 1)", "id > 3")
    return SameFits(job.with_model(where=condition), job.but(data=job.data.query(condition)))


@identity(Trait.FORMULA)
def unusable_rows_added(job, rng):
    """Empty rows in the gaps and around the panel, and an entity without responses."""
    data = job.data
    years = range(FIRST_YEAR - pick(rng, 0, 2), data.t.max() + pick(rng, 1, 3))
    grid = pd.MultiIndex.from_product([data.id.unique(), years], names=["id", "t"])
    empty = grid.difference(pd.MultiIndex.from_frame(data[["id", "t"]])).to_frame(index=False)
    silent = data[data.id == 0].drop(columns=[*_RESPONSES, "count", "z2"])
    silent = silent.assign(id=-5, state=-5, g="alone", judge="alone", e=1e12)
    extra = pd.concat([empty, silent], ignore_index=True)
    extra["row"] = -1 - np.arange(len(extra))
    return SameFits(job, job.but(data=pd.concat([data, extra], ignore_index=True)))


@identity(Trait.COPIES)
def weights_count_copies(job, rng):
    """With clusters, a row of weight three is three copies of that row."""
    data = job.data.assign(copies=rng.integers(1, 4, len(job.data)))
    # A row that is alone in an absorbed level is dropped, but its copies would not be.
    usable = data.dropna(subset=job.columns)
    data = usable[usable.groupby("id")["row"].transform("size") > 1]
    counts_rows = job.method in ("fuller", "3sls", "ujive")
    if counts_rows or job.option("absorb") == "state + g":
        return None
    job = job.with_model(entity=None, time=None, weights=None)
    job = job.but(data=data, fit_options={"cluster": "id"} | job.fit_options_among("misspecified"))
    copies = data.loc[data.index.repeat(data.copies)].reset_index(drop=True)
    by_row = COUNTS | {"resid", "fittedvalues", "first_stage", "criterion", "influence"}
    return SameFits(job.with_model(weights="copies"), job.but(data=copies), EVERY - by_row)
