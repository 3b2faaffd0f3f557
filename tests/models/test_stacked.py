"""Definitions, rows by equation, constraints and repeated equations, against spelling them out."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from tests.samples import IV, iv_data

DATA = iv_data(300)


def test_a_control_function_equals_its_moment_function():
    def moments(t, d):
        v = d.e - t[0] - t[1] * d.z1
        u = np.where(d.w > 0, d.pos - np.exp(t[2] + t[3] * d.e + t[4] * v), 0)
        return np.column_stack([v, v * d.z1, u, u * d.e, u * v])

    names = ["v:Intercept", "v:z1", "eta:Intercept", "eta:e", "rho"]
    expected = mr.Model.from_function(moments, DATA, dict(zip(names, [0, 1, 0, 0, 0]))).fit()
    result = mr.Model(
        {"first": "~ v", "second": "pos ~ exp(eta)"},
        DATA.assign(pos=DATA.pos.where(DATA.w > 0)),
        define={"v": "e - index(z1)", "eta": "index(e) + rho * v"},
        params={"rho": 0, "v:z1": 1},
        instruments={"first": "z1", "second": "gradient(eta)"},
        where={"second": "w > 0"},
    ).fit()
    assert_allclose(result.to_frame().loc[names], expected.to_frame(), rtol=1e-5, atol=1e-9)
    assert result.nobs == 300
    assert (result.resid["second"].isna() == (DATA.w <= 0)).all()


def test_rows_by_equation_equal_separate_fits():
    where = {"one": "g == 'a'", "two": "g != 'a'"}
    joint = mr.Model({"one": IV, "two": IV}, DATA, where=where, weights="wt").fit("2sls")
    for name, text in where.items():
        alone = mr.Model(IV, DATA.query(text), weights="wt").fit("2sls")
        assert_allclose(joint.to_frame().filter(like=name, axis=0), alone.to_frame(), rtol=1e-7)


def test_conditions_with_missing_values_follow_r():
    data = DATA.assign(y=DATA.y.where(DATA.w > 0))
    for text, kept in (("w <= 0 | y > 1", ~(data.y <= 1)), ("!(w > 0 & y > 1)", ~(data.y > 1))):
        assert list(mr.Model("y2 ~ x", data, where=text).fit().resid.index) == list(
            data.index[kept]
        )
    for text in ("w > 0 & y > 1", "y > 1"):
        result = mr.Model({"a": "y ~ x", "b": "y2 ~ x"}, data, where={"a": text}).fit()
        assert list(result.resid.count()) == [(data.y > 1).sum(), 300]


@pytest.mark.parametrize("options", [{"small": True}, {"cov_type": "CR3"}])
def test_an_equation_in_few_of_the_clusters_gets_a_caution(options):
    model = mr.Model({"a": "y ~ x", "b": "y2 ~ x"}, DATA, where={"a": "id < 5"})
    (caution,) = model.fit("2sls", cluster="id", **options).cautions
    assert "a:x depends mostly on about 4 of the 75 clusters" in caution
    assert "Fit this equation alone" in caution


@pytest.mark.parametrize(
    "formula", ["~ (r - 1) * (1 - b * x)", "~ (r - w) * (1 - b * x) - 1", "r ~ b * x"]
)
def test_the_placeholder_must_be_the_payoff(formula):
    model = mr.Model(formula, DATA, each={"r": ["y", "y2", "e"]}, params={"b": 0})
    with pytest.raises(mr.NotApplicableError, match="discount factor multiplies"):
        model.fit("onestep", weight_matrix="hj")


def test_a_subset_is_taken_after_lags():
    result = mr.Model("y ~ lag(x)", DATA, entity="id", time="t", where="t >= 2").fit()
    by_hand = DATA.assign(past=DATA.groupby("id").x.shift()).query("t >= 2")
    assert_allclose(result.to_frame(), mr.Model("y ~ past", by_hand).fit().to_frame())


@pytest.mark.parametrize("method", ["2sls", "gmm", "cue", "etel"])
@pytest.mark.parametrize("options", [{}, {"cluster": "id", "small": True, "misspecified": True}])
def test_a_constraint_is_a_substitution(method, options):
    result = mr.Model(IV, DATA, constraints="x + e = 1.5").fit(method, **options)
    substituted = mr.Model("I(y - 1.5 * x) ~ I(e - x)", DATA, instruments="x + z1 + z2 + z3")
    expected = substituted.fit(method, **options)
    assert_allclose(result.to_frame().loc[["Intercept", "e"]], expected.to_frame(), rtol=1e-6)
    assert result.bse["x"] == pytest.approx(result.bse["e"])
    assert result.j_test().df == 3
    assert result.j_test().statistic == pytest.approx(expected.j_test().statistic)


def test_fixed_redundant_and_contradictory_constraints():
    with pytest.warns(mr.MomentRegWarning, match="edundant"):
        result = mr.Model(IV, DATA, constraints=["e = 1", "2 * e = 2"]).fit()
    assert (result.params["e"], result.bse["e"]) == (pytest.approx(1), 0)
    assert np.isnan(result.pvalues["e"])
    with pytest.raises(mr.IdentificationError, match="constraints"):
        mr.Model("y ~ x + e + I(x + e)", DATA, constraints="x = 0")
    for constraints in (["e = 1", "e = 2"], "e * x = 1"):
        with pytest.raises((mr.OptionError, mr.FormulaError)):
            mr.Model(IV, DATA, constraints=constraints)


def test_sequential_leaves_the_first_step_alone():
    model = mr.Model(
        {"mean": "~ x - mu", "slope": "y ~ a + b * (e - mu)"},
        DATA,
        params={"mu": 0, "a": 0, "b": 0},
        instruments={"slope": "z1 + z2 + z3"},
    )
    result, alone = model.fit("sequential"), mr.Model("y ~ [e ~ z1 + z2 + z3]", DATA).fit("2sls")
    assert result.params["mu"] == pytest.approx(DATA.x.mean())
    assert result.bse["mu"] == pytest.approx(DATA.x.std(ddof=0) / 300**0.5)
    assert_allclose(result.to_frame().loc["b"], alone.to_frame().loc["e"], rtol=1e-7)
    assert model.fit().params["mu"] != pytest.approx(DATA.x.mean())


def test_each_repeats_an_equation():
    result = mr.Model("r ~ x", DATA, each={"r": {"one": "y", "two": "y2 - e"}}).fit()
    expected = mr.Model({"one": "y ~ x", "two": "I(y2 - e) ~ x"}, DATA).fit()
    assert list(result.params.index) == list(expected.params.index)
    assert_allclose(result.cov_params(), expected.cov_params())


def test_the_distance_and_its_test_by_their_definitions():
    assets = ["y", "y2", "e", "m"]
    each = {"r": {name: f"1 + 0.1 * {name}" for name in assets}}
    model = mr.Model("~ r * (c - b * x) - 1", DATA, each=each, params={"c": 1, "b": 0})
    result = model.fit("onestep", weight_matrix="hj")
    r, f = 1 + 0.1 * DATA[assets].to_numpy(), np.column_stack([np.ones(300), -DATA.x])
    w, slope = np.linalg.inv(r.T @ r / 300), r.T @ f / 300
    left = w - w @ slope @ np.linalg.solve(slope.T @ w @ slope, slope.T @ w)
    rows = r * (f @ result.params)[:, None] - 1
    assert result.hj_distance["estimate"] ** 2 == pytest.approx(left.sum())
    assert result.hj_test().statistic == pytest.approx(300 * left.sum())
    low, high = np.sort(np.linalg.eigvals(left @ rows.T @ rows / 300).real)[2:]
    # Two weighted squares are a chi-square with 2 degrees of freedom times a function of an angle.
    angle = (np.arange(2000) + 0.5) / 2000 * np.pi
    tail = stats.chi2.sf(
        300 * left.sum() / (low * np.cos(angle) ** 2 + high * np.sin(angle) ** 2), 2
    )
    assert result.hj_test().pvalue == pytest.approx(tail.mean(), abs=1e-7)
    with pytest.raises(mr.NotApplicableError, match="hj"):
        model.fit().hj_test()


@pytest.mark.parametrize(
    ("define", "message"),
    [
        ({"x": "index(z1)"}, "column"),
        ({"exp": "index(z1)"}, "function"),
        ({"k": "j + 1", "j": "index(z1)"}, "before"),
        ({"k": "index(z1)", "j": "index(z2)"}, "use"),
    ],
)
def test_bad_definitions(define, message):
    with pytest.raises(mr.FormulaError, match=message):
        mr.Model("y ~ k", DATA, define=define)


WORDS = "k j r a x z1 g 1 0 + - * / ^ ~ ( ) , = == > & | : 'a' ` index( gradient( mills( I( lag("
soups = st.lists(st.sampled_from(WORDS.split()), max_size=6).map(" ".join) | st.text(max_size=5)
GOOD = {
    "formula": "r ~ k",
    "j": "index(z1)",
    "k": "a * j + mills(j)",
    "instruments": "gradient(k) + z1 + j",
    "where": "w > 0",
    "constraints": "a = 1",
    "r": "y - x",
}


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(place=st.sampled_from(list(GOOD)), text=soups, keep=st.sampled_from(["", "{} + ", "{} "]))
def test_any_text_gives_a_model_or_a_clear_error(place, text, keep):
    given = GOOD | {place: keep.format(GOOD[place]) + text}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.MomentRegWarning)
        try:
            model = mr.Model(
                {"one": given["formula"]},
                DATA,
                define={"j": given["j"], "k": given["k"]},
                params={"a": 1},
                instruments=given["instruments"],
                where={"one": given["where"]},
                constraints=given["constraints"],
                each={"r": {"first": given["r"]}},
            )
        except mr.MomentRegError as error:
            # Other errors are for text that was read, and makes no model of these data.
            assert len(str(error).split()) >= 4 and not isinstance(error, mr.ConvergenceError)
        else:
            assert model.param_names
