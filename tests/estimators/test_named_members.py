"""The names that Bravo's paper gives to members of the combined family."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(200, invalid=0.3)
MODEL = mr.Model("y ~ 0 + [e ~ z1 + z2 + z3]", DATA)


def test_eteu_minimises_the_euclidean_distance_of_the_tilted_probabilities():
    def distance(slope):
        rows = DATA[["z1", "z2", "z3"]].to_numpy() * (DATA.y - slope * DATA.e).to_numpy()[:, None]
        tilt = optimize.root(lambda lam: np.exp(rows @ lam) @ rows, np.zeros(3), tol=1e-12).x
        ratios = np.exp(rows @ tilt) / np.exp(rows @ tilt).mean()
        return np.mean((ratios - 1) ** 2)

    expected = optimize.minimize_scalar(distance, bounds=(0.5, 1.8), options={"xatol": 1e-9}).x
    assert MODEL.fit("eteu").params["e"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("name", "gamma"), [("etel", -1), ("ethd", -0.5), ("eteu", 1)])
def test_a_named_member_is_the_general_one_under_its_own_label(name, gamma):
    named = MODEL.fit(name.upper())
    assert_allclose(named.to_frame(), MODEL.fit("cecr", gamma=gamma).to_frame())
    assert name.upper() in str(named.summary())


def test_eleu_is_not_taken_for_a_misprint_of_another_method():
    with pytest.raises(mr.OptionError, match="does not define it"):
        MODEL.fit("ELEU")
