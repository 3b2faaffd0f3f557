"""Dummies that stay codes give the numbers of dense columns."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import momentreg as mr
from momentreg.models.columns import dummies
from momentreg.numerics.arrays import beside, group_sums, scale_rows, times
from momentreg.numerics.runtime import memory
from momentreg.numerics.virtual.cells import Cells
from momentreg.numerics.virtual.implicit import Implicit
from tests.samples import fit, iv_data
from tests.support import MEMBERS, attempt

DATA = iv_data(900).assign(a=lambda d: d.group % 15, b=lambda d: d.id % 14, c=lambda d: d.id % 7)
DATA["e"] += np.sin(DATA.b) + DATA.t * np.cos(DATA.a) / 3
DATA["y"] += np.sin(DATA.b) + DATA.t * np.cos(DATA.a) / 3
DATA["far"] = 1e7 + DATA.w
MODELS = {
    "controls": ("y ~ x + far + C(a) + [e ~ z1 + C(b)]", {"weights": "wt"}),
    "no intercept": ("y ~ 0 + C(a) + x:g + [e ~ C(b)]", {}),
    "interactions": ("y ~ C(a) + C(c) + [e ~ C(b) + g:C(a)]", {}),
    "absorbed": ("y ~ x + [e ~ C(b) + C(a)]", {"absorb": "c + g", "weights": "wt"}),
    "collinear": ("y ~ C(b) + C(c) + C(a) + [e ~ z1 + z2]", {"absorb": "t"}),
    "system": (["y ~ C(a) + [e ~ C(b)]", "y2 ~ x + [e ~ C(b)]"], {}),
    "bounded": ("y ~ C(a) + [e ~ C(b)]", {"bounds": {"e": (0, 5)}}),
}


def both(monkeypatch, kind):
    formula, options = MODELS[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dense, before = mr.Model(formula, DATA, **options), len(caught)
        monkeypatch.setattr(dummies, "pays", lambda *_: True)
        coded = mr.Model(formula, DATA, **options)
    messages = [str(warning.message) for warning in caught]
    assert messages[:before] == messages[before:]
    assert isinstance(
        coded._prepared.built().source.moments.product_form().instruments[0], Implicit
    )
    assert (coded.param_names, coded.moment_names) == (dense.param_names, dense.moment_names)
    return dense, coded


def same(first, second, what):
    assert (first is None) == (second is None), what
    if first is not None:
        first, second = (np.asarray(own, dtype=float) for own in (first, second))
        size = np.nanmax(np.abs(first), axis=0 if first.ndim else None)
        assert_allclose(
            (second - first)[np.isfinite(first)], 0, atol=1e-5 * np.max(size) + 1e-9, err_msg=what
        )


@pytest.mark.parametrize("kind", MODELS)
def test_every_member(monkeypatch, kind):
    results = [model.fit("2sls", cluster="id") for model in both(monkeypatch, kind)]
    on_new_rows = {
        "predict": lambda r: r.predict(DATA[:9]),
        "get_prediction": lambda r: r.get_prediction(DATA[:9]).se_mean,
    }
    for name, member in (MEMBERS | on_new_rows).items():
        same(*(attempt(lambda r=r, m=member: m(r)) for r in results), name)
    assert results[0].cautions == results[1].cautions


@pytest.mark.parametrize("kind", ["controls", "absorbed"])
@pytest.mark.parametrize("method", ["2sls", "liml", "gmm", "iterated", "cue", "el", "etel", "m3s"])
def test_every_method_and_covariance(monkeypatch, kind, method):
    models = both(monkeypatch, kind)
    choices = [{}, {"misspecified": True}, {"cluster": "id"}, {"cov_type": "unadjusted"}]
    if method in ("2sls", "gmm"):
        choices += [
            {"cov_type": "HAC"},
            {"cov_type": "CR2", "cluster": "id"},
        ]
    choices += [{"cluster": ["id", "group"]}] * (method == "2sls")
    for options in choices:
        dense, coded = (attempt(lambda m=m, o=options: fit(m, method, **o)) for m in models)
        assert (dense is None) == (coded is None)
        if dense is not None:
            assert_allclose((coded.params - dense.params) / dense.bse, 0, atol=1e-5)
            assert_allclose(coded.bse, dense.bse, rtol=1e-5)


def test_a_level_that_is_fitted_exactly_has_no_error(monkeypatch):
    monkeypatch.setattr(dummies, "pays", lambda *_: True)
    data = DATA.assign(a=np.where(DATA.index == 3, 99, DATA.a))
    with pytest.warns(
        mr.MomentRegWarning, match=r"No standard error is available for C\(a\)\[99\]\."
    ):
        mr.Model("y ~ 0 + C(a)", data).fit("ols")


def test_the_matrix_acts_as_its_array(monkeypatch):
    z = (
        both(monkeypatch, "controls")[1]
        ._prepared.built()
        .source.moments.product_form()
        .instruments[0]
    )
    dense, rng = np.asarray(z), np.random.default_rng(0)
    small, w = rng.normal(size=(z.shape[1], 20)), rng.normal(size=900)
    for action in (
        lambda m: scale_rows(m, w).T @ times(m, small),
        lambda m: w @ (m * small[:, 0] - 2 * m),
        lambda m: m[5:50, 3:] @ small[3:],
        lambda m: m[np.array([4, 2])] + m.T[:, 7],
        lambda m: group_sums(beside(m, w[:, None]), DATA.t.to_numpy(), 4),
        lambda m: (m**2).sum(axis=0) + m.max(),
        lambda m: np.array(list(m.T)),
    ):
        assert_allclose(np.asarray(action(z)), action(dense), atol=1e-9)
    with pytest.raises(TypeError, match="written"):
        np.multiply(dense, 2, out=z)


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_a_fit_and_its_summary_never_make_the_dense_columns(monkeypatch, method):
    model = both(monkeypatch, "controls")[1]
    monkeypatch.setattr(Implicit, "__array__", lambda *_, **__: pytest.fail("dense"))
    assert "Intercept" in str(model.fit(method).summary())


@pytest.mark.parametrize(
    "write_out",
    [
        pytest.param(np.asarray, id="as an array"),
        pytest.param(np.exp, id="a function"),
        pytest.param(lambda matrix: matrix.max(), id="a method"),
        pytest.param(list, id="iteration"),
        pytest.param(lambda matrix: matrix[1:], id="a slice of rows"),
        pytest.param(lambda matrix: matrix[np.arange(len(matrix))], id="rows by position"),
        pytest.param(lambda matrix: matrix.T[:, np.ones(len(matrix), bool)], id="rows by mask"),
        pytest.param(
            lambda matrix: group_sums(matrix, np.arange(len(matrix)), len(matrix)),
            id="sums in many groups",
        ),
    ],
)
def test_every_way_of_writing_the_matrix_out_checks_the_memory(monkeypatch, write_out):
    n, width = 50_000, 100
    cells = Cells(np.arange(n) % width, sparse.identity(width, format="csr"))
    matrix = Implicit(cells, None, np.eye(width), np.ones((n, 1)), np.zeros((1, width)))
    monkeypatch.setattr(memory, "available", lambda: 1e6)
    with pytest.raises(mr.DataError, match="must hold in memory at once"):
        write_out(matrix)
