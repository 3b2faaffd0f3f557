"""Hard and wrong input to Model.dynamic has a clear outcome."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.errors import quietly
from tests.kinds.dynamic.panels import FORMULA, dynamic, panel

DATA = panel()
NONLINEAR = {"formula": "~ count / exp(b * z)", "params": {"b": 0}}


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"instruments": "gmm(y, 2:)", "endogenous": "w"}, mr.OptionError, "Keep one"),
        ({"formula": FORMULA + " | lag(y, 2:9)", "predetermined": "w"}, mr.OptionError, "Keep one"),
        ({"instruments": "gmm(y)"}, mr.FormulaError, "needs its lags"),
        ({"instruments": "gmm(y, 4:2)"}, mr.FormulaError, "backwards"),
        ({"instruments": "gmm(y, w, 2:)"}, mr.FormulaError, "Write gmm"),
        ({"instruments": "gmm(y, 2:) + iv(z, eq='level')"}, mr.OptionError, "system=True"),
        ({"instruments": "gmm(v, 2:)"}, mr.FormulaError, "'v'"),
        ({"instruments": "iv(z)"}, mr.IdentificationError, "under-identified"),
        ({"formula": FORMULA + " | z"}, mr.FormulaError, "After the bar"),
        ({"formula": "y ~ lag(y) + [w ~ z]"}, mr.FormulaError, "endogenous="),
        ({"formula": "y ~ lag(y) + s(w)"}, mr.FormulaError, "bs"),
        ({"endogenous": "count"}, mr.OptionError, "no regressor"),
        ({"endogenous": "w", "predetermined": "w"}, mr.OptionError, "two roles"),
        ({"endogenous": "lag(w)"}, mr.OptionError, "latest"),
        ({"max_lag": 1}, mr.OptionError, "below the first lag"),
        ({"transform": "none"}, mr.OptionError, "nonlinear"),
        ({"h": 4}, mr.OptionError, "h is"),
        ({"system": True, "ahn_schmidt": True}, mr.OptionError, "Give one"),
        (
            {"formula": "y ~ 0 + lag(y)", "system": True, "time_effects": True},
            mr.OptionError,
            "intercept",
        ),
        ({"formula": "y ~ lag(y) + wt", "system": True}, mr.IdentificationError, "eq='level'"),
        ({"weights": "count"}, mr.DataError, "one weight"),
        (NONLINEAR, mr.FormulaError, "needs instruments="),
        (NONLINEAR | {"instruments": "z", "system": True}, mr.OptionError, "linear formula"),
    ],
)
def test_refused_models(options, error, words):
    with pytest.raises(error, match=words):
        dynamic(DATA, **options)


@pytest.mark.parametrize(
    ("model", "fit", "words"),
    [
        ({}, {"cov_type": "HAC"}, "the entity is the observation"),
        ({}, {"cluster": "t"}, "within one cluster"),
        ({}, {"method": "2sls"}, "'onestep'"),
        ({}, {"method": "el", "windmeijer": True}, "belongs to gmm"),
        ({}, {"windmeijer": True, "misspecified": True}, "Give one"),
        ({"system": True}, {"cov_type": "unadjusted"}, "system=True"),
        ({"h": 1}, {"cov_type": "unadjusted"}, "h=1"),
        ({"weights": "wt"}, {"cov_type": "unadjusted"}, "weights"),
    ],
)
def test_refused_fits(model, fit, words):
    with pytest.raises(mr.MomentRegError, match=words):
        dynamic(DATA, **model).fit(**fit)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"instruments": "gmm(y, 1:) + w + z"}, "lag under 2"),
        ({"formula": "y ~ lag(y) + lag(y):z"}, "strictly exogenous"),
        ({"formula": "y ~ lag(y) + w + I(w^2)", "endogenous": "w"}, "strictly exogenous"),
        ({"formula": "y ~ lag(y) + wt"}, "Dropped redundant"),
        ({"instruments": "gmm(y, 2:) + gmm(w, 9:) + z"}, r"gmm\(w, 9:\): empty"),
    ],
)
def test_warnings(options, words):
    with pytest.warns(mr.MomentRegWarning) as caught:
        dynamic(DATA, **options).fit()
    with pytest.raises(Warning, match=words):
        raise Warning(" ".join(str(item.message) for item in caught))


def test_three_periods_are_the_least():
    data = panel(span=3, gaps=0)
    result, y = (
        dynamic(data, "y ~ lag(y)").fit(),
        data.pivot(index="i", columns="t", values="y").to_numpy().T,
    )
    assert result.params.iloc[0] == pytest.approx(y[0] @ (y[2] - y[1]) / (y[0] @ (y[1] - y[0])))
    assert "unavailable" in str(result) and result.nobs == 150
    with pytest.warns(mr.MomentRegWarning, match="No entity has two"):
        assert np.isnan(result.ar_test().pvalue)
    with pytest.raises(mr.DataError, match="three periods"):
        dynamic(data[data.t < 2002], "y ~ lag(y)")


def test_more_moments_than_entities():
    model = dynamic(panel(25, 9, gaps=0))
    with pytest.warns(mr.MomentRegWarning, match="30 instruments for 25 groups"):
        result = model.fit("onestep")
    assert "Hansen J: unavailable" in str(result) and np.isfinite(result.bse).all()
    for method in ("gmm", "el"):
        with pytest.raises(mr.IdentificationError, match=r"25 entities.* 30 moments.*collapse"):
            model.fit(method)
    with quietly():
        crowded = dynamic(panel(45, 9, gaps=0)).fit()
    with pytest.warns(mr.MomentRegWarning) as caught:
        crowded.bootstrap(19, "pairs", seed=0)
    assert "63%" in str(caught[0].message)


def test_entities_without_a_difference_are_left_out():
    short = DATA[DATA.t < 2002].assign(i=lambda d: d.i + 1000)
    first, second = (dynamic(data).fit(small=True) for data in (DATA, pd.concat([DATA, short])))
    assert_allclose(first.to_frame(), second.to_frame())
    assert first.n_groups == second.n_groups and "no usable difference" in " ".join(
        str(second).split()
    )


def test_a_missing_instrument_counts_as_zero():
    data, options = DATA.assign(v=DATA.w.where(DATA.z < 1)), {"formula": "y ~ lag(y) + z"}
    options["instruments"] = "gmm(y + v, 2:3) + z"
    result = dynamic(data, missing="raise", **options).fit()
    assert_allclose(result.params, dynamic(data.fillna(0), **options).fit().params)
    with pytest.raises(mr.DataError, match="missing in v"):
        dynamic(data, "y ~ lag(y) + lag(v)", missing="raise")


def test_a_long_calendar_is_refused_before_it_is_allocated():
    data = panel(50, 400, gaps=0)
    tracemalloc.start()
    with pytest.raises(mr.DataError, match=r"79,403 instruments.*collapse=True"):
        dynamic(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
    assert dynamic(data, collapse=True, max_lag=6).fit().n_instruments == 7
    with pytest.raises(mr.DataError, match="steps of 5"):
        dynamic(DATA.assign(t=5 * DATA.t))


def test_dates_pickles_and_the_summary():
    dated = DATA.assign(t=pd.to_datetime(DATA.t.astype(str)))
    first, second = (dynamic(d, system=True, time_effects=True).fit() for d in (DATA, dated))
    assert_allclose(first.to_frame(), second.to_frame())
    text = str(pickle.loads(pickle.dumps(first)))
    assert all(words in text for words in ("AR(2)", "Levels", "5 time effects", "Windmeijer"))
    assert first.params.index[-1] == "C(t)[T.2006]" and "T.2006" not in text
    for member in ("rsquared", "first_stage"):
        with pytest.raises(mr.NotApplicableError):
            getattr(first, member)


WORDS = [
    "gmm(",
    "iv(",
    "lag(",
    ")",
    "y",
    "w",
    ",",
    "2",
    "-1",
    ":",
    "+",
    "=",
    "eq",
    "'diff'",
    "collapse",
    "True",
    "|",
    "1",
]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from(WORDS), max_size=7),
    st.sampled_from(["gmm(y,{})", "iv({})", "{}", "| {}"]),
)
def test_any_text_gives_a_model_or_a_clear_error(words, frame):
    text = frame.format(" ".join(words))
    options = {"formula": f"y ~ lag(y) {text}"} if frame[0] == "|" else {"instruments": text}
    try:
        with quietly():
            assert dynamic(DATA, **options).moment_names
    except mr.MomentRegError as error:
        assert len(str(error).split()) > 3
