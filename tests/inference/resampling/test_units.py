"""What a bootstrap draws whole, with absorbed effects and in short panels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import IV, iv_data

DATA = iv_data(600).assign(pair=np.arange(600) // 2, other=(np.arange(600) + 1) // 2 % 300)


@pytest.mark.parametrize("kind", ["multiplier", "pairs", "wild", "el"])
def test_small_levels_are_resampled_whole(kind):
    model = mr.Model(IV, DATA, absorb="pair + g")
    rows, levels = (model.fit("2sls", cluster=c).bootstrap(19, kind, 0) for c in (None, "pair"))
    assert_allclose(rows.draws, levels.draws)
    assert_allclose(rows.conf_int(0.1), levels.conf_int(0.1))
    assert "300 absorbed levels" in str(rows)


def test_large_levels_are_not():
    assert "600 rows" in str(mr.Model(IV, DATA, absorb="g").fit().bootstrap(3, seed=0))


def test_small_levels_that_cross_the_clusters_are_refused():
    with pytest.raises(mr.NotApplicableError, match="split"):
        mr.Model(IV, DATA, absorb="pair").fit(cluster="group").bootstrap(3)


def test_averaging_keeps_levels_whole():
    fits = [mr.Model(formula, DATA, absorb="pair") for formula in (IV, "y ~ x + e")]
    rows, levels = (
        mr.average(*(m.fit("2sls", cluster=c) for m in fits), cov="bootstrap", reps=20, seed=0)
        for c in (None, "pair")
    )
    assert_allclose(rows.params, levels.params)


def test_a_short_panel_is_resampled_by_entity():
    model = mr.Model(IV, DATA, entity="id", time="t")
    blocks = model.fit("2sls", cov_type="HAC").bootstrap(19, "block", 0)
    assert_allclose(blocks.draws, model.fit("2sls", cluster="id").bootstrap(19, "pairs", 0).draws)
    assert "150 whole entities" in str(blocks)


@pytest.mark.parametrize(("cov_type", "length"), [("driscoll-kraay", None), ("HAC", 2)])
def test_blocks_from_few_periods_warn(cov_type, length):
    result = mr.Model(IV, DATA, entity="id", time="t").fit("2sls", cov_type=cov_type)
    with pytest.warns(mr.MomentRegWarning, match="4 periods"):
        assert "blocks" in str(result.bootstrap(3, "block", 0, block_length=length))
