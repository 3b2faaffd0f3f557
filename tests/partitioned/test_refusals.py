"""What a Dask frame cannot do is refused before it is read, and bad values are named."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import momentreg as mr
from momentreg.numerics.runtime import dask_passes, progress
from tests.partitioned.frames import DATA, assert_same, both, counted, split
from tests.samples import IV, iv_moments

NOT_ROW_BY_ROW = [
    *("lag(x)", "diff(x)", "s(w)", "expect(m, w)", "bs(w, df=4)", "cr(w, df=4)", "poly(w, 2)"),
    *("center(x)", "scale(x)", "I(x - mean(x))", "I(x - x.mean())", "I(x.rank())", "np.cumsum(x)"),
    *("I(x.shift())", "I(x.fillna(x.median()))", "I(x.ffill())", "I(t %in% id)", "I(x - x[0])"),
    *("I(x / (x + 1).size)", "own(x)", "I(x.isin(w))", "bs(w, knots=[0])", "np.add.accumulate(x)"),
    *("I(g.astype('category').cat.codes)", "g.map({'a': 1, 'b': 2, 'c': 2})"),
    *("g.replace('a', 'c')", "g.where(x > 0, 'a')", "x.fillna(0, limit=1)"),
]


@pytest.mark.parametrize("term", NOT_ROW_BY_ROW)
def test_terms_that_read_other_rows(term):
    frame, reads = counted(DATA, 100)
    with pytest.raises(mr.NotApplicableError, match=r"one partition at a time\. \w+"):
        mr.Model(f"y ~ {term}", frame, context={"own": lambda x: x - x.min()})
    assert not reads


@pytest.mark.parametrize(
    "term",
    [
        "bs(w, knots=[0], lower_bound=-1, upper_bound=1)",
        "poly(w, 2, raw=True)",
        "I(x.fillna(0)) + is.na(x)",
        "ifelse(w > 0, 'up', 'down') + np.maximum(x, 0)",
        "I(g %in% c('a', 'Z')) + I(g.astype('string').str.upper() == 'B')",
        "C(g, Sum) + relevel(factor(t), 2)",
        "t.map({0: 1, 1: 2, 2: 2, 3: 7}) + x.where(x > 0, 0) + np.interp(w, [-1, 1], [0, 5])",
        "own(x) + log(pmax(w, 0.1))",
    ],
)
def test_terms_that_read_their_own_row(term):
    context = {"own": np.cbrt}
    assert_same(
        *both(lambda d: mr.Model(f"y ~ {term}", d, context=context), split(DATA, 5, 6, 370))
    )


@pytest.mark.parametrize(
    "action",
    [
        lambda d: mr.Model(IV, d).fit(cov_type="HAC"),
        lambda d: mr.Model(IV, d).fit("2sls", cov_type="EWC"),
        lambda d: mr.Model(IV, d).fit("2sls", cov_type="CR2", cluster="id"),
        lambda d: mr.Model(IV, d).fit("liml", cov_type="bekker"),
        lambda d: mr.Model(IV, d).fit("el", smooth=2),
        lambda d: mr.Model(IV, d).fit("ujive"),
        lambda d: mr.Model(IV, d).fit("smd"),
        lambda d: mr.Model(IV, d).fit("m3s", weight_matrix="hj"),
        lambda d: mr.Model(IV, d, entity="id", time="t"),
        lambda d: mr.Model(IV, d, where="x > x.mean()"),
        lambda d: mr.Model({"a": IV}, d, where={"a": "x > 0"}),
        lambda d: mr.Model("y ~ e", d, given="z1"),
        lambda d: mr.Model.quantile(IV, d),
        lambda d: mr.Model.poisson("pos ~ x", d),
        lambda d: mr.Model.qif("y ~ x", d, entity="id"),
        lambda d: mr.Model.dynamic("y ~ lag(y)", d, entity="id", time="t"),
        lambda d: mr.Model.from_function(iv_moments, d, {"a": 0, "b": 0, "c": 0}),
        lambda d: mr.Model.from_moments(lambda theta: theta, d[["x"]], {"a": 0}),
    ],
)
def test_options_that_need_all_rows(action):
    frame, reads = counted(DATA, 100)
    with pytest.raises(mr.NotApplicableError, match="Dask frame"):
        action(frame)
    assert not reads


@pytest.mark.parametrize(
    "action",
    [
        lambda r: r.influence,
        lambda r: r.wild_test({"e": 1}),
        lambda r: r.conf_set("e", "wild"),
        lambda r: r.weak_iv_test({"e": 1}, "jar"),
        lambda r: r.j_test(reps=9),
        lambda r: r.cluster_diagnostics("e"),
        lambda r: r.bootstrap(9),
        lambda r: mr.average(r, r),
        pickle.dumps,
    ],
)
def test_members_that_need_all_rows(action):
    frame, reads = counted(DATA, 100)
    result = mr.Model(IV, frame).fit("2sls")
    reads.clear()
    with pytest.raises(mr.NotApplicableError, match="Dask frame"):
        action(result)
    assert not reads


def test_names_and_vectors_are_checked_before_reading():
    frame, reads = counted(DATA, 100)
    with pytest.raises(mr.FormulaError, match="z9"):
        mr.Model("y ~ z9", frame)
    with pytest.raises(mr.DataError, match="Unknown cluster column 'idd'"):
        mr.Model(IV, frame).fit(cluster="idd")
    with pytest.raises(mr.OptionError, match="assign"):
        mr.Model(IV, frame).fit(cluster=frame["id"])
    with pytest.raises(mr.OptionError, match="assign"):
        mr.Model(IV, frame, weights=frame["wt"])
    assert not reads


def spoiled(column, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index.isin(DATA.index[[30, 330]]), value)})


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (spoiled("z2", np.inf), IV, {}),
        (spoiled("wt", -1.0), IV, {"weights": "wt"}),
        (DATA, "y ~ log(w)", {}),
        (DATA, IV, {"missing": "raise"}),
        (DATA, IV, {"where": "w > 5"}),
        (DATA.assign(x=DATA.t.astype("string")), IV, {}),
        (DATA[:0], IV, {}),
    ],
)
def test_bad_values_get_the_message_of_data_in_memory(data, formula, options):
    with pytest.raises(mr.DataError) as expected:
        mr.Model(formula, data, **options)
    with pytest.raises(mr.DataError) as found:
        mr.Model(formula, split(data, 200), **options).fit()
    assert str(found.value) == str(expected.value)


def test_ordered_levels_that_the_first_rows_lack():
    data = DATA.assign(size=pd.Categorical(np.repeat(list("smlx"), 100), list("smlx"), True))
    assert_same(*both(lambda d: mr.Model("y ~ I(size >= 'l')", d), split(data, 150), data=data))


def test_a_partition_of_digits_does_not_make_labels_numbers():
    data = DATA.assign(g=np.where(DATA.id < 20, "7", DATA.firm))
    assert_same(*both(lambda d: mr.Model("y ~ g", d), split(data, 80), data=data))


def test_a_dot_in_one_partition_is_missing_with_a_warning():
    with pytest.warns(mr.MomentRegWarning, match="read as missing"):
        mr.Model("y ~ g", split(spoiled("g", "."), 200)).fit()


def test_a_frame_that_changes_between_passes():
    rng = np.random.default_rng(0)
    frame = split(DATA, 200).map_partitions(lambda d: d[rng.random(len(d)) < 0.5], meta=DATA[:0])
    with pytest.raises(mr.DataError, match="same rows"):
        mr.Model(IV, frame).fit()


def test_a_later_change_to_the_frame_is_not_seen():
    frame = split(DATA, 200)
    model = mr.Model(IV, frame)
    frame["y"] = 2 * frame["y"]
    assert_same(model.fit(), mr.Model(IV, DATA).fit())


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown_labels(monkeypatch):
    labels = []
    monkeypatch.setattr(dask_passes, "tick", lambda own: labels.append(own) or progress.tick(own))
    return labels


def test_passes_show_progress(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    labels = shown_labels(monkeypatch)
    mr.Model(IV, split(DATA, 100, 200)).fit("2sls")
    assert labels == [f"pass {i}, partition {j} of 3" for i in (1, 2) for j in (1, 2, 3)]
    assert "steps" in terminal.getvalue()
