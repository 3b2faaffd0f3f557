"""Every test that takes values of parameters reads them from text, as wald_test does."""

import numpy as np
import pytest

import momentreg as mr
from tests.samples import IV, iv_data

DATA = iv_data(300)
RESULT = mr.Model(IV, DATA).fit("2sls")


@pytest.mark.parametrize(
    ("member", "options"),
    [
        ("lr_test", {}),
        ("score_test", {}),
        ("weak_iv_test", {}),
        ("weak_iv_test", {"kind": "jar"}),
        ("wild_test", {"reps": 99, "seed": 0}),
    ],
)
def test_text_gives_the_same_test_as_a_dict(member, options):
    test = getattr(RESULT, member)
    assert repr(test("e = 0.9", **options)) == repr(test({"e": 0.9}, **options))


def test_local_power_takes_text():
    assert RESULT.local_power("e = 0.1") == RESULT.local_power({"e": 0.1})


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("e = 0, x = 0.5", {"e": 0, "x": 0.5}),
        (["e = 0", "x = -1/2"], {"e": 0, "x": -0.5}),
        ("e = x = 1", {"e": 1, "x": 1}),
        ("e", {"e": 0}),
    ],
)
def test_spellings(text, values):
    assert RESULT.lr_test(text).statistic == RESULT.lr_test(values).statistic


@pytest.mark.parametrize("name", ["C(half)[T.1]", "exp(w)", "x:w"])
def test_a_name_that_looks_like_code(name):
    data = DATA.assign(half=np.arange(len(DATA)) % 2)
    result = mr.Model("y ~ C(half) + exp(w) + x:w", data).fit()
    assert result.lr_test(f"{name} = 0.1").statistic == result.lr_test({name: 0.1}).statistic


@pytest.mark.parametrize(
    "text", ["e = x", "2 * e = 1", "e + 1 = 0", "abs(e) = 1", "x = 0, e^2 = 1"]
)
def test_another_restriction_is_sent_to_wald_test(text):
    with pytest.raises(mr.OptionError, match=r"not a plain value of one parameter.*wald_test"):
        RESULT.weak_iv_test(text)


def test_a_parameter_named_twice_is_refused():
    with pytest.raises(mr.OptionError, match="value for e twice"):
        RESULT.lr_test("e = 0, e = 1")


@pytest.mark.parametrize("values", ["", [], ["e = 0", 1], "nothing = 0"])
def test_other_input_is_refused(values):
    with pytest.raises(mr.MomentRegError):
        RESULT.lr_test(values)
