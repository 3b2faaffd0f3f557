"""The predicted size of a t test with few units, against a closed form and a simulation."""

import numpy as np
import pytest
from scipy import stats

import momentreg as mr
from momentreg.inference.cautions.evidence import Evidence, Subject
from momentreg.inference.cautions.sizes import Rescaling


def unit_model(result):
    """The model of the last parameter's t test."""
    fit = result._fit
    subject = Subject.of_parameters(fit.names, [len(fit.names) - 1])
    return Evidence(result._reporter.figures, subject).unit_model(0, fit.units.codes)


@pytest.mark.parametrize("n", [3, 10, 30])
def test_the_mean_of_equal_units_has_students_size(n):
    model = unit_model(mr.Model("y ~ 1", {"y": np.arange(n) ** 2.0}).fit("ols"))
    expected = 2 * stats.t.sf(1.96 * ((n - 1) / n) ** 0.5, n - 1)
    assert model.size(Rescaling.NONE, 1.96) == pytest.approx(expected, abs=1e-4)
    assert model.size(Rescaling.UNBIASED) == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("n", [25, 150])
def test_the_size_with_uneven_leverage_matches_a_simulation(n):
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=n), "w": rng.normal(size=n), "x": rng.lognormal(0, 1.2, n)}
    model = unit_model(mr.Model("y ~ w + x", data).fit("ols"))

    design = np.column_stack([np.ones(n), data["w"], data["x"]])
    inverse = np.linalg.pinv(design)
    errors = rng.normal(size=(40_000, n))
    residuals = errors - errors @ inverse.T @ design.T
    shrinkage = 1 - np.einsum("ij,ji->i", design, inverse)
    for rescaling, power in [(Rescaling.NONE, 0), (Rescaling.JACKKNIFE, 2)]:
        variances = residuals**2 @ (inverse[-1] ** 2 / shrinkage**power)
        simulated = np.mean((errors @ inverse[-1]) ** 2 > 1.96**2 * variances)
        assert model.size(rescaling, 1.96) == pytest.approx(simulated, abs=0.006)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_its_degrees_of_freedom_are_those_of_cr2(weights):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(20), 5)
    data = {"y": rng.normal(size=100), "x": 1.0 * (g < 4), "g": g, "weight": 1.0 + g % 5}
    result = mr.Model("y ~ x", data, weights=weights).fit("ols", cluster="g", cov_type="CR2")
    assert unit_model(result).satterthwaite_df == pytest.approx(result._fit.degrees[-1], rel=1e-6)
