"""Another package's name for a member is an AttributeError that says what to type here."""

import copy
import pickle
import re

import pytest

import momentreg as mr
from momentreg.results.foreign_names import POINTERS
from tests.samples import IV, iv_data

DATA = iv_data(200)
MODEL = mr.Model(IV, DATA, absorb="t")
EACH_POINTER = pytest.mark.parametrize(
    "pointer", dict.fromkeys(POINTERS.values()), ids=lambda pointer: pointer.code
)


@pytest.fixture(scope="module")
def result():
    return MODEL.fit("2sls", cluster="id")


@pytest.fixture(scope="module")
def loaded(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.json"
    result.save(path)
    return mr.load(path)


def test_each_name_is_missing_and_says_what_to_type(result, loaded):
    for name, pointer in POINTERS.items():
        for owner in (result, loaded):
            assert name not in dir(owner)
            with pytest.raises(AttributeError, match=re.escape(pointer.code)):
                getattr(owner, name)


def test_stata_names_keep_their_capitals(result):
    with pytest.raises(AttributeError, match=r"no attribute 'N'\. Use result\.nobs"):
        _ = result.N


@pytest.mark.filterwarnings("ignore::momentreg.MomentRegWarning")
@EACH_POINTER
def test_the_advice_runs(pointer, result):
    if pointer is POINTERS["abond"]:
        result = mr.Model.dynamic("y ~ lag(y) + x", DATA, entity="id", time="t").fit()
    if pointer is POINTERS["coefplot"]:
        figure = pytest.importorskip("matplotlib.figure").Figure()
        result.plot_coefficients(ax=figure.subplots())
    else:
        eval(pointer.code, {"mr": mr, "result": result})


@EACH_POINTER
def test_a_pointer_knows_whether_it_needs_the_data(pointer, loaded):
    if pointer is POINTERS["coefplot"]:
        assert hasattr(loaded, "plot_coefficients")
    elif pointer.needs_data:
        with pytest.raises((AttributeError, mr.NotApplicableError)):
            eval(pointer.code, {"mr": mr, "result": loaded})
    else:
        eval(pointer.code, {"mr": mr, "result": loaded})


def test_a_loaded_result_says_when_the_advice_needs_the_data(loaded):
    with pytest.raises(AttributeError, match=r"endogeneity_test.*That needs the data"):
        _ = loaded.wu_hausman


def test_an_unknown_name_gets_pythons_own_error(result, loaded):
    for owner in (result, loaded):
        with pytest.raises(AttributeError, match=r"has no attribute 'nonsense'$"):
            _ = owner.nonsense


def test_a_member_that_refuses_keeps_its_own_message(result):
    with pytest.raises(mr.NotApplicableError, match="has no multipliers"):
        _ = result.multipliers


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda owner: pickle.loads(pickle.dumps(owner))]
)
def test_copies_work(duplicate, result, loaded):
    assert duplicate(result).params.equals(result.params)
    assert duplicate(loaded).params.equals(loaded.params)
    assert duplicate(MODEL).param_names == MODEL.param_names


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("summary", "result.summary()."),
        ("predict", "result.predict()."),
        ("params", "result.params."),
        ("sargan", "result.j_test(kind='sargan')."),
    ],
)
def test_a_model_points_to_its_result(name, code):
    assert not hasattr(MODEL, name)
    with pytest.raises(AttributeError, match=re.escape(f"result = model.fit(). Use {code}")):
        getattr(MODEL, name)
