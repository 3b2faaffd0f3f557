"""Reports of a fit that has absorbed effects and no coefficient."""

import numpy as np
import pytest

import momentreg as mr
from tests.samples import iv_data

DATA = iv_data(120).assign(count=1 + np.arange(120) % 7)


@pytest.fixture(params=[mr.Model, mr.Model.poisson], ids=["linear", "poisson"])
def result(request):
    return request.param("count ~ 1", DATA, absorb="id + t").fit(cluster="id")


def test_the_summary_names_the_effects_and_has_no_caution(result):
    assert "id (30), t (4)" in str(result.summary())
    assert not result.cautions
    assert result.df_model == 0


def test_a_saved_fit_gives_the_same_summary(result, tmp_path):
    result.save(tmp_path / "fit.json")
    assert str(mr.load(tmp_path / "fit.json").summary()) == str(result.summary())


def test_it_stands_beside_a_fit_with_a_regressor(result):
    larger = mr.Model("count ~ x", DATA, absorb="id").fit()
    lines = mr.compare([result, larger], digits=3).as_text().splitlines()
    assert ["x", f"{larger.params['x']:.3f}"] in [line.split() for line in lines]


def test_its_plots_are_empty(result):
    assert not len(result.plot_coefficients().get_yticks())
    assert not len(result.plot_moments().get_yticks())
