"""A datum of zero under a power or a root leaves the derivatives finite."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import momentreg as mr

DOSE = np.tile([0.0, 1, 3, 10, 30, 100], 20)
NOISE = np.random.default_rng(0).normal(size=len(DOSE))
DATA = pd.DataFrame({"dose": DOSE, "y": 2 + 10 * DOSE**0.8 / (8**0.8 + DOSE**0.8) + 0.3 * NOISE})
START = {"low": 1, "rise": 8, "half": 5, "h": 0.7}
# The power of the data alone has always had its derivatives.
HILL = "low + rise * dose^h / (half^h + dose^h)"


def fit(curve, method):
    model = mr.Model(f"y ~ {curve}", DATA, params=START, instruments="C(dose)")
    return model.fit(method, misspecified=True)


@pytest.mark.parametrize("method", ["2sls", "etel"])
@pytest.mark.parametrize(
    ("curve", "same"),
    [
        ("low + rise * (dose / half)^h / (1 + (dose / half)^h)", HILL),
        ("low + rise / (1 + (half / dose)^h)", HILL),
        ("low + rise * logistic(h * log(dose / half))", HILL),
        ("low + rise * (1 - exp(-(dose / half)^h))", "low + rise * (1 - exp(-dose^h / half^h))"),
        (
            "low + rise * sqrt(dose / (half + dose^h))",
            "low + rise * sqrt(dose) / sqrt(half + dose^h)",
        ),
    ],
)
def test_two_spellings_of_a_curve_give_one_fit(curve, same, method):
    found, wanted = fit(curve, method), fit(same, method)
    assert_allclose(found.params, wanted.params, rtol=1e-5)
    assert_allclose(found.bse, wanted.bse, rtol=1e-4)


def test_gradient_instruments_give_nonlinear_least_squares():
    define = {"m": "low + rise * (dose / half)^h / (1 + (dose / half)^h)"}
    result = mr.Model("y ~ m", DATA, params=START, define=define, instruments="gradient(m)").fit()

    def hill(dose, low, rise, half, h):
        return low + rise * dose**h / (half**h + dose**h)

    assert_allclose(result.params, curve_fit(hill, DOSE, DATA.y, [*START.values()])[0], rtol=1e-4)


def test_a_slope_that_is_truly_infinite_is_still_refused():
    with pytest.raises(mr.DataError, match="derivative is not finite"):
        mr.Model("y ~ sqrt(dose + c)", DATA, params={"c": 0})
