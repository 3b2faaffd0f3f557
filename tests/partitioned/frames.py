"""Dask frames with chosen partitions, and the comparison with data in memory."""

import warnings
from dataclasses import replace
from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.report.summary import summary
from tests.samples import IV, Z, iv_data
from tests.simulated.following import cautions_of


def messy(n=400, seed=1):
    """Gaps, zero weights, a level in the last rows only, and singletons that form a chain."""
    data = iv_data(n, seed, invalid=0.1).set_axis(3 * np.arange(n) + 7)
    data.loc[data.index[-30:], "g"] = "Z"
    data["firm"] = [f"f{j}" for j in (np.arange(n) * 7) % 23]
    data.loc[data.index[100], "firm"] = "lone"
    data.loc[data.index[101:103], "x"] = np.nan
    for column, step in (("y", 37), ("z1", 53), ("g", 61), ("group", 71), ("wt", 83)):
        data[column] = data[column].mask(np.arange(n) % step == 5)
    data.loc[data.index[20:22], "wt"] = 0.0
    return data


DATA = messy()
MODELS = {
    "linear": lambda d: mr.Model(IV, d),
    "factors": lambda d: mr.Model(IV + " + g * w + offset(m)", d, weights="wt", where="w > -0.9"),
    "no intercept": lambda d: mr.Model("y ~ 0 + g + [e ~ z1 + z2 + I(z3 > 0)]", d),
    "absorbed": lambda d: mr.Model(IV, d, absorb="id + firm + t", weights="wt"),
    "nonlinear": lambda d: mr.Model("pos ~ exp(index(x + e))", d, instruments=Z, weights="wt"),
    "system": lambda d: mr.Model({"one": IV, "two": "y2 ~ x + [e ~ z1 + z2]"}, d, absorb="t:g"),
}


def split(data, *cuts):
    """Repeated cuts make empty partitions."""
    ends = [0, *cuts, len(data)]
    parts = [data.iloc[a:b] for a, b in pairwise(ends)]
    return dd.from_map(lambda j: parts[j], range(len(parts)), meta=data.iloc[:0])


def counted(data, *cuts):
    """A frame, and a list that grows whenever one of its partitions is read."""
    reads = []
    frame = split(data, *cuts)
    return frame.map_partitions(lambda own: reads.append(1) or own, meta=frame._meta), reads


def both(build, frame, method="2sls", data=DATA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.MomentRegWarning)
        return [build(own).fit(method, **options) for own in (frame, data)]


def assert_same(found, expected):
    pd.testing.assert_index_equal(found.params.index, expected.params.index)
    assert found.nobs == expected.nobs and found.df_resid == expected.df_resid
    assert_allclose(found.params, expected.params, rtol=1e-8, atol=1e-10)
    scale = np.outer(expected.bse, expected.bse)
    assert_allclose(found.cov_params() / scale, expected.cov_params() / scale, atol=1e-8, rtol=0)


def assert_same_summary(found, expected):
    """The summaries agree, and so do their cautions, apart from advice that needs all rows."""

    def without_cautions(result):
        return str(summary(replace(result._record, cautions=()), alpha=0.05, digits=None))

    def problems(result):
        return {f.sentence(c.pvalue) for c in cautions_of(result) for f in c.findings}

    assert without_cautions(found) == without_cautions(expected)
    assert problems(found) == problems(expected)
