"""Where the entity is the observation, n counts entities, whatever their weights and lengths."""

import numpy as np
import pytest

import momentreg as mr
from tests.kinds.dynamic.panels import dynamic, panel

WHOLE = panel(size=120, gaps=0)
# The long entities are also the heavy ones.
DATA = WHOLE[(WHOLE.i < 40) | (WHOLE.t < 2004)].assign(wt=lambda d: np.where(d.i < 40, 5.0, 1.0))
MODELS = {
    "dynamic": lambda: dynamic(DATA, collapse=True, weights="wt"),
    "qif": lambda: mr.Model.qif("y ~ w + z", DATA, entity="i", time="t", corr="ar1", weights="wt"),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("method", ["onestep", "gmm", "cue"])
def test_the_weight_matrix_gives_the_criterion(kind, method):
    result = MODELS[kind]().fit(method)
    means = result.moment_table()["mean"]
    assert 120 * means @ result.weight_matrix @ means == pytest.approx(result.criterion)


def test_a_given_weight_matrix_gives_the_same_criterion():
    model = MODELS["dynamic"]()
    efficient = model.fit("gmm")
    again = model.fit("onestep", weight_matrix=efficient.weight_matrix)
    assert again.criterion == pytest.approx(efficient.j_test().statistic)


def test_euclidean_multipliers_are_the_weight_matrix_times_the_means():
    result = MODELS["dynamic"]().fit("eel")
    expected = -result.weight_matrix @ result.moment_table()["mean"]
    assert result.multipliers.to_numpy() == pytest.approx(expected.to_numpy(), rel=0.25)
