"""Factors as they come out of files, in every role that a factor can have."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(240).assign(k=np.arange(240) // 20, period=np.arange(240) % 20)
ROLES = {
    "regressor": lambda d: mr.Model("y ~ x + C(k)", d).fit(),
    "instrument": lambda d: mr.Model("y ~ [x ~ z1 + C(k)]", d).fit(),
    "given": lambda d: mr.Model("y ~ x", d, given="x + C(k)").fit(),
    "absorb": lambda d: mr.Model("y ~ x", d, absorb="k").fit(),
    "cluster": lambda d: mr.Model("y ~ x", d).fit(cluster="k"),
    "entity": lambda d: mr.Model("y ~ x + lag(e)", d, entity="k", time="period").fit(),
}


def same_slope(first, second):
    assert first.nobs == second.nobs
    assert_allclose(first.to_frame().loc["x"], second.to_frame().loc["x"])


@pytest.mark.parametrize("role", ROLES)
def test_a_number_and_its_text_are_one_level(role):
    mixed = DATA.k.astype(object).mask(DATA.period > 9, DATA.k.astype(str))
    with pytest.warns(mr.MomentRegWarning, match="one level"):
        same_slope(ROLES[role](DATA.assign(k=mixed)), ROLES[role](DATA))


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_dots_and_blanks_are_missing(role, dtype):
    gap, text = DATA.index % 7 == 0, "k" + DATA.k.astype(str)
    wanted = ROLES[role](DATA.assign(k=text.mask(gap)))
    for blank in ("", "  "):
        same_slope(ROLES[role](DATA.assign(k=text.mask(gap, blank).astype(dtype))), wanted)
    with pytest.warns(mr.MomentRegWarning, match="read as missing"):
        same_slope(ROLES[role](DATA.assign(k=text.mask(gap, ".").astype(dtype))), wanted)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("odd", ["É0", "é0 ", unicodedata.normalize("NFD", "é0"), "N/A"])
def test_look_alikes_warn(role, odd):
    text = ("é" + DATA.k.astype(str)).mask(DATA.index < 5, odd)
    with pytest.warns(mr.MomentRegWarning, match=r"kept apart|kept as a level"):
        ROLES[role](DATA.assign(k=text))


@pytest.mark.parametrize("contrast", ["", ", Sum", ", Helmert", ", Treatment('__b__')"])
def test_any_label_keeps_its_column(contrast):
    odd = DATA.g.map({"a": "A{0}", "b": "__b__", "c": "c]:x["})
    found = mr.Model(f"y ~ x * C(g{contrast})", DATA.assign(g=odd)).fit()
    wanted = mr.Model(f"y ~ x * C(g{contrast.replace('__', '')})", DATA).fit()
    assert_allclose(found.to_frame(), wanted.to_frame())


@pytest.mark.parametrize(
    "formula",
    [
        *("g * C(t)", "0 + g:C(t)", "g:C(t)", "x:g + C(t):g", "0 + x:g + C(t)", "g / x"),
        *("g * C(t) * C(x > 0)", "g:C(t):C(x > 0) + g", "C(g, Sum) * x", "0 + C(g, Sum)"),
        *("C(t, Poly)", "C(t, Diff):x + x", "C(t, Helmert(reverse=False))", "C(t, contr.SAS)"),
        *("bs(x, df=4) * g", "poly(x, 2):g", "0 + g + bs(x, df=4, include_intercept=True)"),
        *("C(g, levels=['c', 'a', 'b'])", "poly(x, 2, raw=True)", "C(g, [[1, 0], [0, 1], [2, 3]])"),
    ],
)
def test_columns_are_those_of_formulaic(formula):
    from formulaic import model_matrix

    data = iv_data(600)
    wanted = model_matrix(formula, data)
    result = mr.Model(f"y ~ {formula}", data).fit()
    assert list(result.params.index) == list(wanted.columns)
    assert_allclose(result.params, np.linalg.lstsq(wanted, data.y, rcond=None)[0], atol=1e-8)


def from_stata(**options):
    data = DATA.assign(years=(DATA.k + 1).astype("int8"), x=DATA.x.mask(DATA.index < 3))
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels={"years": {1: "none"}})
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (from_stata().years, "convert_categoricals=False"),
        ("USD " + (100 * DATA.k).astype(str), "unit"),
        (DATA.k.astype(str) + " kg", "unit"),
        ((DATA.k / 4).astype(str).astype("category"), "numbers as text"),
        ([*["refused", "no idea", "skipped"] * 10, *["0", "1"] * 105], "codes such as"),
        (["id" + str(j // 1.2) for j in range(240)], "200 levels in 240 rows"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ v", "y ~ [e ~ v]"])
def test_numbers_that_arrive_as_factors(values, message, formula):
    with pytest.warns(mr.MomentRegWarning, match=message):
        mr.Model(formula, DATA.assign(v=values))


def test_labels_that_hold_numbers_are_left_alone():
    for values in ("wave " + DATA.k.astype(str), DATA.k.astype("category"), from_stata().years):
        term = "C(v)" if values.name == "years" else "v"
        assert len(mr.Model(f"y ~ {term}", DATA.assign(v=values)).param_names) == 12


def test_statas_missing_values():
    same_slope(*(mr.Model("y ~ x", from_stata(convert_missing=c)).fit() for c in (True, False)))


@pytest.mark.parametrize(
    "model", [{"formula": "y ~ x + C(k)"}, {"formula": "y ~ x", "absorb": "k"}]
)
def test_predict_matches_levels_by_their_text(model):
    result = mr.Model(data=DATA, **model).fit()
    for kind in (str, float):
        assert_allclose(result.predict(DATA[::9].astype({"k": kind})), result.fittedvalues[::9])


@pytest.mark.parametrize("effects", [{"absorb": "id + t"}, {}])
def test_an_event_study_keeps_its_reference(effects):
    data = DATA.assign(treat=DATA.id % 2)
    dummies = "" if effects else "C(id) + C(t) + "
    found = mr.Model(f"y ~ {dummies}C(t, Treatment(reference=1)):treat", data, **effects).fit()
    by_hand = " + ".join(f"I((t == {t}) * treat)" for t in (0, 2, 3))
    assert_allclose(
        found.params[-3:], mr.Model(f"y ~ {by_hand}", data, absorb="id + t").fit().params
    )


def test_a_reference_without_effect_warns():
    with pytest.warns(mr.MomentRegWarning, match="reference has no effect"):
        mr.Model("y ~ C(t, Treatment(1)):x", DATA)


def test_a_stop_after_a_label_gets_a_warning():
    data = pd.DataFrame({"y": np.arange(12.0), "g": ["north", "north.", "south"] * 4})
    with pytest.warns(mr.MomentRegWarning, match="final punctuation"):
        mr.Model("y ~ g", data)
