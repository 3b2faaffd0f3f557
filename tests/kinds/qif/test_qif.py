"""Quadratic inference functions: the classical and the fixed form, and the user's own matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import gamma, norm, poisson

import momentreg as mr
from tests.fitting.test_influence import mass_derivative

pytestmark = pytest.mark.filterwarnings("ignore:Dropped redundant moment")

VISITS = 4
EYE = np.eye(VISITS)
NEIGHBOURS = np.eye(VISITS, k=1) + np.eye(VISITS, k=-1)
FAMILIES = ["gaussian", "poisson", "binomial", "gamma"]
MEANS = {"gaussian": np.positive, "poisson": np.exp, "binomial": expit, "gamma": np.reciprocal}
DEVIATIONS = {
    "gaussian": np.ones_like,
    "poisson": np.sqrt,
    "binomial": lambda mean: np.sqrt(mean * (1 - mean)),
    "gamma": np.positive,
}


def trial(seed, family="poisson", slope=0.0, subjects=200):
    """Two arms with every subject at every visit, and outcomes that are correlated by subject."""
    rng = np.random.default_rng(seed)
    who, visit = np.divmod(np.arange(subjects * VISITS), VISITS)
    x, shock = rng.normal(size=(2, len(who)))
    latent = (rng.normal(size=subjects)[who] + shock) / np.sqrt(2)
    index = slope * x + 0.5 * (who % 2) - 0.2
    outcomes = {
        "gaussian": lambda: index + latent,
        "poisson": lambda: poisson.ppf(norm.cdf(latent), np.exp(index)),
        "binomial": lambda: 1.0 * (norm.cdf(latent) < expit(index)),
        "gamma": lambda: gamma.ppf(norm.cdf(latent), 3) / 3 / (3 + index),
    }
    columns = {"who": who, "visit": visit, "arm": who % 2, "x": x, "y": outcomes[family]()}
    return pd.DataFrame(columns).assign(z=rng.uniform(-1, 1, len(who)))


def qif(formula, data, family="poisson", **options):
    return mr.Model.qif(formula, data, entity="who", time="visit", family=family, **options)


def form_of(result):
    lines = str(result.summary()).splitlines()
    return next(line for line in lines if line.startswith("Form:")).split()[1].strip(",")


def extended_scores(data, family, matrices, theta, factors_at):
    """Each subject's moments from their definition, with the factors evaluated at `factors_at`."""
    rows = []
    for _, subject in data.groupby("who"):
        x = np.column_stack([np.ones(len(subject)), subject.x])
        visits = np.ix_(subject.visit, subject.visit)
        deviation = DEVIATIONS[family](MEANS[family](x @ factors_at))
        residual = (subject.y.to_numpy() - MEANS[family](x @ theta)) / deviation
        rows.append(np.concatenate([x.T * deviation @ m[visits] @ residual for m in matrices]))
    return np.array(rows)


@pytest.mark.parametrize("form", ["classical", "fixed"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_estimate_minimises_the_criterion_of_its_form(family, form):
    data = trial(1, family, slope=0.4, subjects=120).sample(400, random_state=0)
    matrices = [EYE, np.eye(VISITS, k=-1) + 0.5 * np.eye(VISITS, k=2)]
    result = qif("y ~ x", data, family, corr=matrices, form=form).fit()
    glm = qif("y ~ x", data, family, corr="independence").fit().params.to_numpy()

    def criterion(theta):
        rows = extended_scores(data, family, matrices, theta, glm if form == "fixed" else theta)
        return rows.sum(axis=0) @ np.linalg.solve(rows.T @ rows, rows.sum(axis=0))

    theta = result.params.to_numpy()
    assert form_of(result) == form
    assert result.j_test().statistic == pytest.approx(criterion(theta))
    for step in 1e-3 * np.vstack([np.eye(2), -np.eye(2)]):
        assert criterion(theta + step) > criterion(theta)


@pytest.mark.parametrize("corr", ["exchangeable", "ar1-boundary"])
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_slope_of_zero_is_as_uncertain_as_in_the_glm(family, corr):
    """The correlation of one half can lower the standard error by a fifth, but not tenfold."""
    for seed in range(3):
        model = qif("y ~ x + arm", trial(seed, family), family, corr=corr)
        glm = model.fit("onestep")
        for method in ("cue", "gmm", "el"):
            result = model.fit(method)
            assert form_of(result) == "fixed"
            assert 0.65 < result.bse["x"] / glm.bse["x"] < 1.05


def test_the_size_at_a_slope_of_zero():
    fits = [qif("y ~ x + arm", trial(seed)).fit() for seed in range(100)]
    assert np.mean([fit.pvalues["x"] < 0.05 for fit in fits]) < 0.13
    spread = np.std([fit.params["x"] for fit in fits])
    assert np.median([fit.bse["x"] for fit in fits]) == pytest.approx(spread, rel=0.2)


def test_a_clear_slope_keeps_the_classical_form():
    data = trial(0, slope=0.8)
    chosen = qif("y ~ x + arm", data).fit()
    fixed = qif("y ~ x + arm", data, form="fixed").fit()
    assert form_of(chosen) == "classical"
    assert_allclose(chosen.params, qif("y ~ x + arm", data, form="classical").fit().params)
    assert (abs(chosen.params - fixed.params) < 0.5 * chosen.bse).all()


def test_the_classical_form_has_a_caution_where_it_is_not_sound():
    result = qif("y ~ x + arm", trial(0, slope=0.15), form="classical").fit("onestep")
    assert any('form="fixed"' in caution for caution in result.cautions)


def test_a_saturated_model_gives_the_share_of_each_cell():
    data = trial(0, "binomial")
    result = qif("y ~ arm * C(visit)", data, "binomial").fit()
    first_visit = logit(data[data.visit == 0].groupby("arm").y.mean())
    assert result.params["arm"] == pytest.approx(first_visit[1] - first_visit[0])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "ar1-boundary"])
@pytest.mark.parametrize("terms", ["1", "arm", "arm + visit", "arm + C(visit)", "arm * visit"])
def test_a_plain_trial_fits_near_the_glm(terms, corr, family):
    model = qif(f"y ~ {terms}", trial(2, family), family, corr=corr)
    result, glm = model.fit(), model.fit("onestep")
    assert (abs(result.params - glm.params) < 1.5 * glm.bse).all()
    assert (result.bse / glm.bse).between(0.8, 1.1).all()


def test_one_missed_visit_does_not_make_a_moment_of_its_own():
    """That subject's residuals sum to almost zero, which the classical form takes for precision."""
    data = trial(0, "gaussian").drop(index=0)
    glm = qif("y ~ x + arm", data, "gaussian", corr="independence").fit()
    data.loc[data.who == 0, "y"] = glm.fittedvalues[data.who == 0] + 1e-3
    classical = qif("y ~ x + arm", data, "gaussian", form="classical").fit("gmm")
    assert classical.bse["Intercept"] < 0.2 * glm.bse["Intercept"]
    result = qif("y ~ x + arm", data, "gaussian").fit("gmm")
    assert "Left out 1 combination" in str(result.summary())
    balanced = qif("y ~ x + arm", data[data.who > 0], "gaussian").fit("gmm")
    assert_allclose(result.bse, balanced.bse, rtol=0.02)
    assert result.j_test().df == balanced.j_test().df


def test_j_keeps_its_size_if_the_incomplete_subjects_have_few_events():
    def pvalue(seed):
        rng = np.random.default_rng(seed)
        data = trial(seed, subjects=500).drop(index=rng.choice(2000, 25, replace=False))
        data["y"] = 1.0 * (rng.random(len(data)) < 0.03)
        return qif("y ~ z + arm", data, "binomial").fit("gmm").j_test().pvalue

    assert np.mean([pvalue(seed) < 0.05 for seed in range(40)]) < 0.18


def test_matrices_that_barely_identify_the_intercept_are_refused():
    with pytest.raises(mr.IdentificationError, match="Add the identity"):
        qif("y ~ x", trial(0, slope=0.05), corr=[EYE - 1 / VISITS])


@pytest.mark.parametrize("missed", [[], [0, 5]])
def test_the_fixed_form_does_not_depend_on_units_or_the_order_of_terms(missed):
    data = trial(3).drop(index=missed)
    result = qif("y ~ x + arm", data).fit()
    other = qif("y ~ arm + x", data.assign(x=1e6 * data.x + 3e6, arm=1 - data.arm)).fit()
    assert_allclose(
        1e6 * other.to_frame().loc["x"].iloc[:2], result.to_frame().loc["x"].iloc[:2], rtol=1e-5
    )
    assert other.j_test().statistic == pytest.approx(result.j_test().statistic, rel=1e-5)


@pytest.mark.parametrize("method", ["onestep", "gmm", "cue", "etel"])
@pytest.mark.parametrize(
    ("family", "terms"),
    [*((family, "x + arm") for family in FAMILIES), ("poisson", "x + expect(arm, z, df=3)")],
)
def test_robust_rows_of_the_fixed_form_include_the_glm_estimate(family, terms, method):
    data = trial(4, family, slope=0.3).assign(x=lambda d: d.x + 0.1 * d.y.shift(fill_value=0))
    result = qif(f"y ~ {terms}", data, family, corr="ar1", form="fixed").fit(
        method, misspecified=True
    )
    numerical = 200 * mass_derivative(result, (data.who == 7).to_numpy())
    size = result.influence.abs().max()
    assert_allclose(result.influence.loc[7] / size, numerical / size, atol=1e-5)


def test_cr3_of_the_fixed_form_equals_refits_without_each_cluster():
    data = trial(5).assign(clinic=lambda d: d.who // 10)

    def slope(rows):
        return qif("y ~ x", rows, corr="ar1", form="fixed").fit("gmm", cluster="clinic").params["x"]

    changes = np.array([slope(data[data.clinic != j]) for j in range(20)]) - slope(data)
    model = qif("y ~ x", data, corr="ar1", form="fixed")
    result = model.fit("gmm", cov_type="CR3", cluster="clinic")
    assert result.bse["x"] == pytest.approx(np.sqrt(19 / 20 * changes @ changes), rel=1e-5)


@pytest.mark.parametrize("method", ["gmm", "cue"])
@pytest.mark.parametrize(
    ("name", "matrices"),
    [
        ("independence", [EYE]),
        ("ar1", [EYE, NEIGHBOURS]),
        ("ar1", np.array([1e6 * NEIGHBOURS, 3 * EYE])),
        ("exchangeable", (EYE.tolist(), np.ones((VISITS, VISITS)))),
    ],
)
def test_own_matrices_equal_the_named_ones_on_a_shuffled_unbalanced_panel(name, matrices, method):
    data = trial(6, slope=0.5).sample(650, random_state=0)
    own, named = (qif("y ~ x + arm", data, corr=corr).fit(method) for corr in (matrices, name))
    assert_allclose(own.to_frame(), named.to_frame(), rtol=1e-5, atol=1e-10)


def test_one_matrix_gives_generalised_least_squares():
    data = trial(7, "gaussian", slope=1)
    precision = np.linalg.inv(0.5 * EYE + 0.5)
    x, weight = np.column_stack([np.ones(len(data)), data.x]), np.kron(np.eye(200), precision)
    expected = np.linalg.solve(x.T @ weight @ x, x.T @ weight @ data.y)
    assert_allclose(qif("y ~ x", data, "gaussian", corr=[precision]).fit().params, expected)


def test_matrices_keep_their_periods_when_a_whole_visit_is_missing():
    data = trial(8, slope=0.5)
    data["y"] = data.y.where(data.visit != 1)
    own, named = (qif("y ~ x", data, corr=corr).fit() for corr in ([EYE, NEIGHBOURS], "ar1"))
    assert_allclose(own.params, named.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("corr", "words"),
    [
        (EYE, "list of square matrices"),
        ([], "list of square matrices"),
        (["ar1"], "list of square matrices"),
        ([EYE, np.eye(3)], "of one size"),
        ([np.eye(3)], "has 4 periods"),
        ([EYE, 0 * EYE], "Matrix 2 in corr is zero"),
        ([EYE * np.nan], "missing or infinite"),
        ([EYE - 0.25], "Add the identity"),
    ],
)
def test_bad_matrices_are_refused(corr, words):
    with pytest.raises(mr.MomentRegError, match=words):
        qif("y ~ x", trial(0), "gaussian", corr=corr)


@pytest.mark.parametrize("corr", ["ar1", [EYE, NEIGHBOURS]])
def test_without_time_neighbours_follow_the_dates_in_the_index(corr):
    data = trial(9, slope=0.5)
    dated = data.set_index(pd.Timestamp("2020-01-01") + pd.to_timedelta(data.visit, "D"))
    shuffled = dated.rename_axis("day").drop(columns="visit").sample(frac=1, random_state=0)
    with pytest.warns(mr.MomentRegWarning, match="follow those dates"):
        model = mr.Model.qif("y ~ x", shuffled, entity="who", family="poisson", corr=corr)
    assert_allclose(model.fit().params, qif("y ~ x", data, corr="ar1").fit().params, rtol=1e-6)
