"""Where instruments are named, a frame of any library stands for its columns' names."""

import numpy as np
import pandas as pd
import pytest

import momentreg as mr

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 5)), columns=list("yeabc"))
DATA["e"] += DATA.a + DATA.b + DATA.c


@pytest.fixture(scope="module")
def result():
    return mr.Model("y ~ [e ~ a + b + c]", DATA).fit()


@pytest.mark.parametrize(
    ("library", "maker"), [("pandas", "DataFrame"), ("polars", "DataFrame"), ("pyarrow", "table")]
)
@pytest.mark.parametrize(("test", "name"), [("c_test", "c"), ("endogeneity_test", "e")])
def test_a_frame_names_its_columns(result, library, maker, test, name):
    frame = getattr(pytest.importorskip(library), maker)({name: DATA[name].to_numpy()})
    assert getattr(result, test)(frame).statistic == getattr(result, test)(name).statistic


def test_values_in_place_of_a_name_are_refused(result):
    with pytest.raises(mr.OptionError, match="by its name, not as a Series"):
        result.c_test([DATA.c])
