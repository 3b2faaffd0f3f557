"""Fits that must agree do, for every identity on a random model of every kind that it is for.

``python benchmarks/identities.py`` tries more seeds and more members.
"""

import numpy as np
import pytest

import momentreg as mr
from tests.identities.claims import SameFits
from tests.identities.kinds import KINDS
from tests.identities.panels import draw_panel
from tests.identities.registry import CASES
from tests.identities.sweep import run_trial


@pytest.mark.parametrize(("identity", "kind"), CASES)
def test_identity(identity, kind):
    trial = run_trial(identity, kind, seed=0, most_members=4)
    assert not trial.failures, str(trial)


def test_every_constructor_of_a_model_is_drawn():
    rng = np.random.default_rng(0)
    data = draw_panel(rng, entities=30)
    drawn = {draw_job(rng, data).constructor.__name__ for draw_job, _ in KINDS.values()}
    constructors = {name for name, item in vars(mr.Model).items() if isinstance(item, classmethod)}
    assert {name for name in constructors if not name.startswith("_")} <= drawn


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_names_what_its_model_has(kind):
    """Both sides would refuse a wrong name, and the members that use it would go untested."""
    rng = np.random.default_rng(1)
    job = KINDS[kind][0](rng, draw_panel(rng, entities=50))
    model = job.with_model(absorb=None).model()
    assert {job.x, job.e} <= set(model.param_names)
    lacks_the_instrument = job.z == "z1" and ("z1" not in job.columns or job.option("given"))
    if not lacks_the_instrument:
        assert job.z in model.moment_names


@pytest.mark.parametrize("kind", ["least_squares", "qif", "conditional"])
def test_a_false_identity_fails(kind, monkeypatch):
    def without_one_entity(job, rng):
        return SameFits(job, job.but(data=job.data[job.data.id > 0]))

    monkeypatch.setitem(CASES, ("false", kind), without_one_entity)
    assert "params" in run_trial("false", kind, seed=0, most_members=0).failures
