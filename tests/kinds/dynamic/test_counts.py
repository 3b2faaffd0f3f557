"""A dynamic panel's summary accounts for every entity in the data."""

import pandas as pd
import pytest

from tests.kinds.dynamic.panels import dynamic, panel


def groups_line(data, **options):
    summary = dynamic(data, collapse=True, **options).fit().summary().as_text()
    return " ".join(summary.split()).split("Groups: ")[1].split(";")[0]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "50 of 60 (10 with no usable difference left out)"),
        ({"transform": "fod"}, "57 of 60 (3 with no usable difference left out)"),
        ({"system": True}, "57 of 60 (3 with no usable row left out)"),
    ],
)
def test_entities_that_are_left_out(options, expected):
    """Three entities never have the response, and seven are seen only in pairs of periods."""
    data = panel(size=60, gaps=0)
    data = data[(data.i >= 7) | (data.t % 3 != 1)]
    data = data.assign(y=data.y.where(data.i < 57))
    assert groups_line(data, **options) == expected


def test_a_category_without_rows_is_no_entity():
    data = panel(size=60, gaps=0)
    assert groups_line(data.assign(i=pd.Categorical(data.i, range(-5, 70)))) == "60"
