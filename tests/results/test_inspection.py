"""``hasattr`` and ``inspect.getmembers`` work on everything that a user is given."""

import inspect
import pickle

import pytest

import momentreg as mr
from tests.release.interface import _returned_objects
from tests.samples import IV, iv_data
from tests.support import DATA, KINDS

pytestmark = pytest.mark.filterwarnings("ignore::momentreg.MomentRegWarning")


def assert_can_be_inspected(item):
    found = {name for name, _ in inspect.getmembers(item)}
    assert {name for name in dir(item) if hasattr(item, name)} <= found


def reloaded(result, folder):
    result.save(folder / "fit.json")
    return mr.load(folder / "fit.json")


def unconverged():
    result = KINDS["nonlinear"](DATA).fit("el", maxiter=1, on_failure="warn")
    assert not result.converged
    return result


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_of_each_kind_of_model(kind, tmp_path):
    result = KINDS[kind](DATA).fit()
    for item in (result, result.model, reloaded(result, tmp_path)):
        assert_can_be_inspected(item)


def test_an_object_of_each_class():
    for item in _returned_objects().values():
        assert_can_be_inspected(item)


def test_a_fit_that_did_not_converge(tmp_path):
    assert_can_be_inspected(unconverged())
    assert_can_be_inspected(reloaded(unconverged(), tmp_path))


def test_a_fit_on_a_dask_frame():
    dask = pytest.importorskip("dask")
    from dask.dataframe import from_pandas

    with dask.config.set(scheduler="synchronous"):
        result = mr.Model(IV, from_pandas(iv_data(), 1)).fit("2sls")
        assert not hasattr(result, "influence")
        assert_can_be_inspected(result)


def test_a_refusal_keeps_its_class_and_its_message():
    with pytest.raises(mr.NotApplicableError, match="hj_distance needs"):
        _ = mr.Model(IV, DATA).fit().hj_distance
    with pytest.raises(mr.ConvergenceError, match="did not converge") as caught:
        _ = unconverged().influence
    restored = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(restored, mr.ConvergenceError)
    assert str(restored) == str(caught.value)
