"""Bootstrap tests of models with rare dummies, which a resample can miss."""

import numpy as np
import pytest

import momentreg as mr
from tests.samples import IV, iv_data


def with_rare_dummy(**options):
    data = iv_data(400, **options)
    return data.assign(rare=1.0 * data.index.isin([0, 1, 2]), count=np.exp(data.y / 5))


@pytest.mark.parametrize(
    ("method", "options"), [("gmm", {}), ("el", {}), ("gmm", {"cov_type": "HAC"})]
)
def test_a_lost_dummy_does_not_hide_a_false_null(method, options):
    result = mr.Model(f"{IV} + rare", with_rare_dummy()).fit(method, **options)
    test = result.score_test({"e": 0}, suspect=["z3"], reps=39, seed=0)
    assert test.pvalue == 1 / 40
    assert "singular" in test.note


def test_dummies_for_small_groups_give_about_the_p_value_of_absorbing_them():
    data = iv_data(200).assign(small=np.arange(200) // 5)
    absorbed = mr.Model(IV, data, absorb="small").fit()
    null = {"e": absorbed.params["e"] + 1.5 * absorbed.bse["e"]}
    pvalues = [
        result.score_test(null, reps=199, seed=0).pvalue
        for result in (absorbed, mr.Model(f"{IV} + C(small)", data).fit())
    ]
    # Three Monte Carlo errors of this difference are about 0.12.
    assert pvalues[1] == pytest.approx(pvalues[0], abs=0.12)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HAC"}], ids=["EL probabilities", "blocks"])
def test_a_lost_dummy_does_not_hide_an_invalid_instrument(options):
    model = mr.Model.poisson("count ~ x + rare + [e ~ z1 + z2 + z3]", with_rare_dummy(invalid=0.5))
    test = model.fit("gmm", **options).j_test(reps=39, seed=0)
    assert test.pvalue == 1 / 40
    assert "singular" in test.note


def test_recentring_leaves_nothing_of_a_lost_dummy_to_inflate_the_draws():
    result = mr.Model(f"{IV} + rare", with_rare_dummy(invalid=0.5)).fit(cov_type="HAC")
    assert result.j_test(reps=39, seed=0).pvalue == 1 / 40
