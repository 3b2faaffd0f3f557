"""A dependence that the package has never seen is handled rightly or refused.

The trial is a stratified design: 3 strata of 2 primary units each. It defines only what
``Dependence`` demands, and is added as one line of the table of covariance types.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momentreg as mr
from momentreg.fitting.covariance import types
from momentreg.fitting.covariance.options import CovarianceType
from momentreg.moments.variance.dependence import Dependence
from momentreg.moments.variance.records import CloseRows, Units
from tests.samples import iv_data

DATA = iv_data()
UNIT = np.arange(len(DATA)) % 6
STRATUM = UNIT // 2
DENSE = 2.0 * (UNIT[:, None] == UNIT) - (STRATUM[:, None] == STRATUM)


class Stratified(Dependence):
    def apply(self, values):
        return DENSE @ values

    def units(self, n_rows):
        return Units("primary units", 6, UNIT)

    def close_rows(self):
        return CloseRows((UNIT,), "within a primary unit")

    def rank(self, n_rows):
        return 3

    def degrees_of_freedom(self, n_rows, residual_df):
        return 3

    def small_sample_correction(self, n_rows, residual_df):
        return 1.0

    def describe(self):
        return "3 strata"


def make_stratified(options, built):
    return Stratified()


@pytest.fixture(autouse=True)
def trial_type(monkeypatch):
    trial = CovarianceType(name="trial", label="Stratified", make_dependence=make_stratified)
    monkeypatch.setattr(types, "COVARIANCE_TYPES", [*types.COVARIANCE_TYPES, trial])


@pytest.fixture
def model():
    return mr.Model("y ~ x + [e ~ z1 + z2 + z3]", DATA)


@pytest.fixture
def result(model):
    return model.fit("2sls", cov_type="trial")


@pytest.mark.parametrize(
    "method",
    [
        "apply",
        "units",
        "close_rows",
        "rank",
        "degrees_of_freedom",
        "small_sample_correction",
        "describe",
    ],
)
def test_it_cannot_inherit_the_answer_of_independent_rows(method):
    assert method in Dependence.__abstractmethods__


def test_the_covariance_follows_its_matrix(result):
    regressors = np.column_stack([np.ones(len(DATA)), DATA[["x", "e"]]])
    instruments = np.column_stack([np.ones(len(DATA)), DATA[["x", "z1", "z2", "z3"]]])
    fitted = instruments @ np.linalg.lstsq(instruments, regressors, rcond=None)[0]
    residuals = DATA.y.to_numpy() - regressors @ result.params.to_numpy()
    rows = np.linalg.pinv(fitted) * residuals
    assert_allclose(result.cov_params(), rows @ DENSE @ rows.T, rtol=1e-7)


def test_t_has_its_degrees_of_freedom(model):
    small = model.fit("2sls", cov_type="trial", small=True)
    assert_allclose(small.pvalues, 2 * stats.t.sf(np.abs(small.tvalues), 3))


def test_the_summary_names_it_and_cautions_on_its_few_units(result):
    text = " ".join(str(result.summary()).split())
    assert "Stratified (3 strata)" in text
    assert "Few primary units: there are only 6" in text
    assert "cutoff" not in text and "places" not in text


def test_its_rank_limits_the_weight_matrix(model):
    with pytest.raises(mr.IdentificationError, match="6 primary units and 5 moments"):
        model.fit("gmm", cov_type="trial")


@pytest.mark.parametrize("scheme", ["multiplier", "pairs", "wild", "el", "block"])
def test_no_bootstrap_ignores_its_strata(result, scheme):
    with pytest.raises(mr.NotApplicableError, match="No bootstrap here keeps the dependence"):
        result.bootstrap(reps=5, kind=scheme)


def test_its_units_are_not_taken_for_independent_clusters(result):
    with pytest.raises(mr.NotApplicableError, match="independent rows or one-way clusters"):
        result.wild_test({"e": 1})


def test_it_does_not_go_with_smoothing(model):
    with pytest.raises(mr.NotApplicableError, match="smooth= allows for serial correlation itself"):
        model.fit("el", cov_type="trial", smooth=1)
