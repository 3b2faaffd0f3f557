"""Where cautions are shown and kept, and that they cost nothing until they are read."""

import pickle

import numpy as np
from statsmodels.datasets import grunfeld

import momentreg as mr
from momentreg.inference.cautions import evidence
from momentreg.kinds.quantile.cautions import QuantileFigures
from tests.inference.cautions.examples import NULL, normal, quantile_regression, simulated
from tests.manual_tables import DOCS
from tests.simulated.calibration_designs import Design


def test_the_list_has_plain_strings_and_is_the_users_own():
    result = simulated("4 of 40 clusters treated", "ols").result
    assert [type(text) for text in result.cautions] == [str]
    result.cautions.clear()
    assert result.cautions


def test_tables_and_tests_show_the_caution():
    result = simulated("4 of 40 clusters treated", "ols").result
    for table in (result.summary(), mr.compare([result])):
        assert result.cautions[0] in " ".join(table.as_text().split())
    assert result.t_test(NULL).note.startswith("Caution: Few clusters")


def test_a_comparison_counts_a_bootstraps_cautions_whatever_their_text():
    name = "Caution: x"
    data = normal(200, "y").assign(**{name: 1.0 * (np.arange(200) < 6)})
    draws = mr.Model(f"y ~ `{name}`", data).fit("ols").bootstrap(19, seed=0)
    assert len(draws._entry().record.cautions) == 1


def test_a_test_without_a_pvalue_has_no_caution(recwarn):
    result = simulated(Design(200, clusters=4, controls=5)).result
    test = result.wald_test({f"w{j}": 0 for j in range(5)})
    assert np.isnan(test.pvalue) and "Caution" not in test.note


def test_nothing_is_computed_until_a_note_is_read(monkeypatch):
    made = []
    make = evidence.Evidence.__init__
    monkeypatch.setattr(evidence.Evidence, "__init__", lambda *given: made.append(make(*given)))
    result = simulated(Design(2000, clusters=8)).result
    tests = [result.wald_test(NULL), result.t_test(NULL), result.j_test(), result.conf_set("x")]
    assert tests[0].pvalue > 0 and not made
    assert tests[0].note and made


def test_a_quantile_is_not_examined_until_its_cautions_are_read(monkeypatch):
    monkeypatch.setattr(QuantileFigures, "_finding", None)
    assert quantile_regression(400, 0.97).result.converged


def test_a_pickled_test_keeps_its_caution_and_not_its_fit():
    test = simulated(Design(2000, clusters=8)).result.wald_test(NULL)
    stored = pickle.dumps(test)
    assert len(stored) < 5000
    assert pickle.loads(stored).note == test.note != ""


def test_a_result_with_modules_in_its_context_pickles_with_its_cautions():
    data = normal(200, "y").assign(x=1.0 * (np.arange(200) < 4))
    result = mr.Model("y ~ I(np.abs(x) * k)", data, context={"np": np, "k": 2}).fit("ols")
    assert pickle.loads(pickle.dumps(result)).cautions == result.cautions != []


def test_changing_an_argument_later_does_not_change_the_advice():
    keywords = {"groups": "g"}
    model = simulated("4 of 40 clusters treated", "ols").result.model
    result = model.fit("ols", cov_type="cluster", cov_kwds=keywords)
    keywords["groups"] = "other"
    assert 'cluster="g"' in result.cautions[0]


def test_a_table_of_terms_prints_their_cautions():
    result = simulated("4 of 40 clusters treated", "ols").result
    assert "x: Caution: Few clusters" in repr(result.wald_test_terms())


def test_the_manual_quotes_a_real_caution():
    page = (DOCS / "cautions.md").read_text("utf-8")
    quoted = " ".join(line.removeprefix("> ") for line in page.splitlines() if line[:2] == "> ")
    model = mr.Model("invest ~ value + capital", grunfeld.load_pandas().data)
    assert model.fit("ols", cluster="firm").cautions == [quoted]
