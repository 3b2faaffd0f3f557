"""A new row outside the span of the sample's rows has no prediction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.models.columns import dummies

pytestmark = pytest.mark.filterwarnings("ignore:Dropped redundant")
NOT_IDENTIFIED = "the data do not identify it"


def survey(n=360):
    """No row is both east and late. ``total`` is x + w, and ``size`` is constant within firms."""
    rng, row = np.random.default_rng(0), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "z"])
    data["area"] = rng.choice(["east", "north", "west"], n)
    data["wave"] = np.where(data.area == "east", "early", rng.choice(["early", "late"], n))
    data["firm"], data["year"] = np.divmod(row, 6)
    data["size"] = rng.normal(size=n)[data.firm]
    data["total"] = data.x + data.w
    data["y"] = data.x + (data.area == "west") + rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(1.5 + 0.3 * data.x))
    return data


def assert_only_the_last_is_nan(result, new):
    with pytest.warns(mr.MomentRegWarning, match=NOT_IDENTIFIED):
        predicted = np.asarray(result.predict(new))
    assert np.isfinite(predicted[:-1]).all()
    assert np.isnan(predicted[-1]).all()
    return predicted[:-1]


def with_changed_row(data, **changes):
    """The sample, and then its first row with these values."""
    return pd.concat([data, data[:1].assign(**changes)], ignore_index=True)


PANEL = {"entity": "firm", "time": "year"}
MODELS = {
    "linear": lambda terms, d: mr.Model(f"y ~ {terms}", d),
    "absorbed": lambda terms, d: mr.Model(f"y ~ {terms}", d, absorb="firm + year"),
    "smooth": lambda terms, d: mr.Model(f"y ~ {terms} + s(z, df=4)", d),
    "poisson": lambda terms, d: mr.Model.poisson(f"count ~ {terms}", d),
    "absorbed poisson": lambda terms, d: mr.Model.poisson(f"count ~ {terms}", d, absorb="year"),
    "quantiles": lambda terms, d: mr.Model.quantile(f"y ~ {terms}", d, [0.4, 0.6]),
    "index": lambda terms, d: mr.Model(f"count ~ exp(index({terms}))", d, instruments=terms),
    "system": lambda terms, d: mr.Model([f"y ~ {terms}", f"count ~ {terms}"], d),
    "qif": lambda terms, d: mr.Model.qif(f"y ~ {terms}", d, corr="independence", **PANEL),
    "dynamic": lambda terms, d: mr.Model.dynamic(f"y ~ {terms}", d, **PANEL),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    ("terms", "changes"),
    [("area * wave", {"area": "east", "wave": "late"}), ("x + w + total", {"total": 9.0})],
    ids=["empty cell", "broken sum"],
)
def test_every_kind_of_model(kind, terms, changes):
    data = survey()
    result = MODELS[kind](terms, data).fit()
    predicted = assert_only_the_last_is_nan(result, with_changed_row(data, **changes))
    assert_allclose(predicted, result.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("levels", [["east", "north", "west"], ["west", "north", "east"]])
@pytest.mark.parametrize("coded", [False, True], ids=["columns", "codes"])
def test_occupied_cells_get_their_means(levels, coded, monkeypatch):
    if coded:
        monkeypatch.setattr(dummies, "FEWEST", 2)
        monkeypatch.setattr(dummies, "FEWEST_CELLS", 0)
    data = survey()
    result = mr.Model("y ~ area * wave", data.assign(area=pd.Categorical(data.area, levels))).fit()
    means = data.groupby(["area", "wave"], as_index=False).y.mean()
    with pytest.warns(mr.MomentRegWarning, match="NaN in 1 of 6 rows"):
        found = result.get_prediction(with_changed_row(means, wave="late"))
    assert_allclose(found.predicted_mean, [*means.y, np.nan])
    assert np.isnan(found.se_mean).tolist() == [False] * 5 + [True]


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_relation_is_judged_in_any_units_and_far_from_the_sample(unit, dtype):
    def rescaled(data):
        data = data.assign(x=data.x * unit, w=data.w * unit).astype({"x": dtype, "w": dtype})
        return data.assign(total=data.x + data.w, twice=2 * data.z)

    data = survey()
    sample, far = rescaled(data), rescaled(data.assign(x=1e4 * data.x))
    result = mr.Model("y ~ x + w + total + z + twice", sample).fit()
    new = pd.concat([far, sample[:1].assign(total=sample.total[0] + 1e-3 * unit)])
    expected = mr.Model("y ~ x + w + z", sample).fit().predict(far)
    assert_allclose(assert_only_the_last_is_nan(result, new), expected)


def test_a_regressor_that_was_always_zero():
    data = survey().assign(policy=0.0)
    result = mr.Model("y ~ x + policy", data).fit()
    assert_only_the_last_is_nan(result, with_changed_row(data, policy=1e-12))


@pytest.mark.parametrize("formula", ["y ~ x + size", "y ~ x + s(size, df=4)"])
def test_a_regressor_that_the_absorbed_effects_explain(formula):
    data = survey()
    result = mr.Model(formula, data, absorb="firm").fit()
    assert_only_the_last_is_nan(result, with_changed_row(data, size=0.5))


@pytest.mark.parametrize("term", ["s(dose, df=3)", "expect(w, dose, df=3)"])
def test_a_cubic_through_three_points(term):
    data = survey().assign(dose=lambda d: d.year % 3)
    result = mr.Model(f"y ~ x + {term}", data).fit()
    assert_only_the_last_is_nan(result, with_changed_row(data, dose=0.5))


def test_a_line_that_a_spline_spans_can_be_extrapolated():
    data, new = survey(), {"x": [0.0], "z": [30.0]}
    expected = mr.Model("y ~ x + s(z, df=6)", data).fit().predict(new)
    assert_allclose(mr.Model("y ~ x + z + s(z, df=6)", data).fit().predict(new), expected)


def test_an_equation_is_judged_on_its_own_rows():
    data = survey().assign(late=lambda d: 1.0 * (d.wave == "late"))
    equations = {"early": "y ~ x + late", "all": "count ~ x + late"}
    result = mr.Model(equations, data, where={"early": "late == 0"}).fit("2sls")
    with pytest.warns(mr.MomentRegWarning, match=NOT_IDENTIFIED):
        predicted = result.predict({"x": [0, 0], "late": [0, 1]})
    assert predicted.isna().to_numpy().tolist() == [[False, False], [True, False]]


def test_a_shared_index_is_judged_on_the_rows_of_all_its_equations():
    data = survey().assign(late=lambda d: 1.0 * (d.wave == "late"))
    result = mr.Model(
        {"early": "y ~ m", "later": "y ~ m"},
        data,
        define={"m": "index(x + w + total + late)"},
        instruments="x + w",
        where={"early": "late == 0", "later": "late == 1"},
    ).fit("2sls")
    assert_only_the_last_is_nan(result, with_changed_row(data, total=9.0))


def test_a_lagged_index_is_judged_in_the_period_that_it_reads():
    data, index = survey(), "index(x + w + total)"
    formula = f"y ~ {index} + r * lag(y - {index})"
    result = mr.Model(formula, data, params={"r": 0}, instruments="x + w + lag(y)", **PANEL).fit()
    firm = data[data.firm == 0]
    with pytest.warns(mr.MomentRegWarning, match=NOT_IDENTIFIED):
        predicted = result.predict(firm.assign(total=firm.total + (firm.year == 2)))
    assert predicted.notna().tolist() == [False, True, False, False, True, True]


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_a_fit_on_a_dask_frame(absorb):
    dask = pytest.importorskip("dask")
    from dask.dataframe import from_pandas

    data = survey()
    new = with_changed_row(data, area="east", wave="late")
    with dask.config.set(scheduler="synchronous"):
        result = mr.Model("y ~ area * wave", from_pandas(data, 2), absorb=absorb).fit()
        expected = assert_only_the_last_is_nan(result, new)
        lazy = result.predict(from_pandas(new, 2)).compute()
    assert_allclose(lazy, [*expected, np.nan])


def test_a_result_can_be_pickled_after_it_has_predicted():
    data = survey()
    result = mr.Model("y ~ x + size", data, absorb="firm").fit()
    result.predict(data)
    restored = pickle.loads(pickle.dumps(result))
    assert_only_the_last_is_nan(restored, with_changed_row(data, size=0.5))
