"""The table for the paper."""

import csv
import pickle
import shutil
import subprocess
import sys

import docx
import numpy as np
import pytest
import statsmodels.formula.api as smf

import momentreg as mr
from momentreg.formula.names import split_levels
from tests.samples import IV, iv_data
from tests.support import KINDS

DATA = iv_data(400)


@pytest.fixture(scope="module")
def fits():
    return {
        "Pooled": mr.Model("y ~ x + e + C(t)", DATA).fit(),
        "FE": mr.Model("y ~ x + e", DATA, absorb="id + t").fit(cluster="id"),
        "IV": mr.Model("y2 ~ x + [I(e) ~ z1 + z2]", DATA, absorb="id").fit(cluster=["id", "group"]),
    }


def row(table, label):
    return list(table.to_frame().loc[label])


def test_pooled_and_fixed_effects_columns_differ(fits):
    table = mr.compare(fits)
    assert row(table, "Dependent variable") == ["y", "y", "y2"]
    assert row(table, "id effects") == ["No", "Yes", "Yes"]
    assert row(table, "t effects") == ["Yes", "Yes", "No"]
    assert row(table, "Clusters: id") == ["", "100", "100"]
    assert row(table, "R²") == [f"{own.rsquared:.3f}" for own in fits.values()]
    assert row(table, "Within R²")[:2] == ["", f"{fits['FE'].rsquared_within:.3f}"]
    assert row(table, "Estimator") == ["OLS", "OLS", "Two-step GMM"]
    assert "Within R²" not in str(mr.compare([fits["Pooled"]]))


@pytest.mark.filterwarnings("ignore::momentreg.MomentRegWarning")
def test_a_dynamic_panel_brings_its_own_rows(fits):
    result = KINDS["dynamic panel"](DATA).fit()
    table = mr.compare([fits["Pooled"], result])
    assert row(table, "AR(2) p-value") == ["", f"{result.ar_test(2).pvalue:.3f}"]
    assert row(table, "Instruments") == ["", str(result.n_instruments)]
    assert row(table, "Groups") == ["", "100"] and row(table, "id effects") == ["No", "Yes"]


def test_whole_terms_and_shared_rows(fits):
    def labels(**options):
        return [own for own in mr.compare(fits, footer=[], **options).to_frame().index if own]

    dummies = ["C(t)[T.1]", "C(t)[T.2]", "C(t)[T.3]"]
    assert labels(drop=["C(t)", "Intercept"]) == ["x", "e", "I(e)"]
    assert labels(keep=["t", "x"], order="x") == ["x", *dummies]
    assert labels(keep="C(t)", rename={"C(t)": "Wave"}) == ["Wave 1", "Wave 2", "Wave 3"]
    assert labels(keep=["x", "e"], rename={"x": "Same", "e": "Same"}) == ["Same", "Same"]
    table = mr.compare(fits, rename={"e": "Price", "I(e)": "Price", "id": "Firm"}, show="t")
    estimates = [own.params.filter(regex=r"^e$|^I\(e").iloc[0] for own in fits.values()]
    assert row(table, "Price") == [f"{value:.4f}" for value in estimates]
    assert row(table, "Firm effects") == ["No", "Yes", "Yes"]
    assert f"({fits['FE'].tvalues['e']:.2f})" in str(table)


@pytest.mark.parametrize(
    ("name", "term", "levels"),
    [
        ("g[T.a]:x", "g:x", ["a"]),
        ("C(t, levels=[1, 2])[T.2]", "C(t, levels=[1, 2])", ["2"]),
        ("bin[T.(0, 1]]:g[b)]", "bin:g", ["(0, 1]", "b)"]),
        ("I(a[0])", "I(a[0])", []),
    ],
)
def test_the_term_of_a_name(name, term, levels):
    assert split_levels(name) == (term, levels)


@pytest.mark.parametrize(
    "options",
    [
        {"rows": {"Controls": ["No", "Yes"]}},
        {"rows": {"Controls": {"OLS": "No"}}},
        {"groups": {"A": ["Pooled", "IV"]}},
        {"groups": {"A": 2, "B": 2}},
        {"groups": {"A": 2, "B": "FE"}},
        {"label": "tab:a}b"},
        {"keep": ["C(id)"]},
        {"footer": ["r2"]},
    ],
)
def test_choices_that_do_not_fit_are_refused(fits, options):
    with pytest.raises(mr.OptionError):
        mr.compare(fits, **options)


def test_bootstraps_averages_and_statsmodels_keep_their_own_numbers():
    robust, plain = mr.Model(IV, DATA).fit(), mr.Model("y ~ x + e", DATA).fit()
    draws, average = robust.bootstrap(39, seed=0), mr.average(robust, plain)
    theirs = smf.ols("y ~ x + e", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.id})
    columns = [
        pickle.loads(pickle.dumps(draws)),
        average,
        theirs,
        smf.logit("I(1 * (y > 1)) ~ e", DATA).fit(disp=0),
    ]
    table = mr.compare(columns, keep="e", stars=True)
    top, below = table.to_frame().to_numpy()[:2].tolist()
    assert top[:3] == [
        f"{draws.params['e']:.4f}**",
        f"{average.params['e']:.4f}",
        f"{theirs.params['e']:.4f}***",
    ]
    low, high = average.conf_int().loc["e"]
    assert below[:3] == [
        f"({draws.bse['e']:.4f})",
        f"[{low:.4f}, {high:.4f}]",
        f"({theirs.bse['e']:.4f})",
    ]
    assert row(table, "Estimator")[1:] == ["Average", "OLS", "Logit"]
    assert row(table, "Clusters: id") == ["", "", "100", ""]
    intervals = mr.compare([draws, theirs], keep="e", show="ci", alpha=0.1).to_frame().iloc[1]
    assert list(intervals) == [
        "[{:.4f}, {:.4f}]".format(*own.conf_int(0.1).loc["e"]) for own in (draws, theirs)
    ]
    with pytest.raises(mr.OptionError, match="DataFrame"):
        mr.compare([DATA])


@pytest.fixture
def table(fits):
    return mr.compare(
        fits,
        stars=True,
        rename={"x": r"$\beta_x$"},
        rows={"Sample": "all", "Controls": [False, True, True], "Mean": {"IV": 0.5}},
        groups={"Least squares of a kind": 2},
        caption=r"Returns, in \%",
        label="tab:returns_1",
        notes=r"See \emph{the text}, where $a < b$.",
        escape=False,
    )


def test_every_file_has_the_same_cells(table, tmp_path):
    cells = table.to_frame().reset_index().to_numpy().tolist()
    assert ["Controls", "No", "Yes", "Yes"] in cells and ["Mean", "", "", "0.5"] in cells
    for extension in ("tex", "html", "md", "csv", "txt", "docx"):
        table.save(tmp_path / f"t.{extension}")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file))[2 : 2 + len(cells)] == cells
    document = docx.Document(tmp_path / "t.docx")
    found = [[cell.text for cell in line.cells] for line in document.tables[0].rows]
    assert (
        found[2:-1] == cells and found[0][1] == "Least squares of a kind" and "See" in found[-1][0]
    )
    assert "Returns" in document.paragraphs[0].text
    for extension in ("tex", "html", "md", "txt"):
        text = (tmp_path / f"t.{extension}").read_text("utf-8")
        assert all(
            own in text for own in ("Returns", "Least squares of a kind", "See", cells[1][1])
        )
    with pytest.raises(mr.OptionError, match=r"\.docx"):
        table.save(tmp_path / "t.xlsx")


def test_raw_latex_only_on_request(table, fits, tmp_path):
    latex = table.as_latex()
    assert (
        r"$\beta_x$ &" in latex
        and r"\label{tab:returns_1}" in latex
        and r"\cmidrule(lr){2-3}" in latex
    )
    assert r"\$\textbackslash{}beta" in mr.compare(fits, rename={"x": r"$\beta$"}).as_latex()
    assert "a &lt; b" in table.as_html()
    named = mr.Model("y ~ x_1", DATA.assign(x_1=DATA.x)).fit()
    assert r"x\_1" in mr.compare([named], escape=False).as_latex()
    if shutil.which("pdflatex"):
        table.save(tmp_path / "t.tex")
        page = (
            r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
        )
        (tmp_path / "p.tex").write_text(page)
        command = ["pdflatex", "-interaction=nonstopmode", "p.tex"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_without_maketables_the_error_names_the_extra(table, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "maketables", None)
    with pytest.raises(mr.MomentRegError, match=r"momentreg\[tables\]"):
        table.save(tmp_path / "t.docx")
    assert not list(tmp_path.iterdir())


def test_maketables_sets_our_fit_beside_pyfixests(fits):
    import maketables
    import pyfixest

    peer = pyfixest.feols("y ~ x + e | id", DATA, vcov={"CRV1": "id"})
    own = mr.Model("y ~ x + e", DATA, absorb="id").fit(cluster="id", small=True)
    stats = ["N", "r2", "r2_within", "se_type"]
    frame = maketables.ETable([own, peer], model_stats=stats).df
    assert len(frame) == 7 and np.array_equal(frame.iloc[:, 0], frame.iloc[:, 1])


def test_summaries_say_ols_and_keep_three_digits_of_a_small_error():
    model = mr.Model("y ~ I(1000 * x) + w", DATA)
    assert {model.fit(m).summary().as_text().split()[0] for m in ("gmm", "2sls", "liml")} == {"OLS"}
    assert "EL (equal to OLS)" in str(model.fit("el")) and "OLS" not in str(
        mr.Model(IV, DATA).fit()
    )
    result = model.fit()
    assert f" {result.bse.iloc[1]:.7f} " in str(result) and f" {result.bse['w']:.4f} " in str(
        result
    )
    assert f" {result.params['w']:.9f} " in str(result.summary(digits=9))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + factor(t)",
        "y ~ x + C(t, Treatment(2))",
        "y ~ x + relevel(as.factor(t), 1)",
        {"a": "y ~ x + C(t)", "b": "y2 ~ C(t)"},
    ],
)
def test_dummies_in_any_spelling_are_effects(fits, formula):
    table = mr.compare([fits["FE"], mr.Model(formula, DATA).fit()], drop=["C(t)"])
    assert row(table, "t effects") == ["Yes", "Yes"]
    assert not any("[" in label for label in table.to_frame().index)


def test_slopes_by_level_and_dummies_in_one_equation_are_no_effects():
    absorbed = mr.Model("y ~ x", DATA, absorb="t:g").fit()
    formulas = ["y ~ C(g) * C(t)", "y ~ C(t):g", {"a": "y ~ C(g):C(t)", "b": "y2 ~ x"}]
    numeric = DATA.assign(g=DATA.g.factorize()[0] + 1.0)
    table = mr.compare([absorbed, *(mr.Model(own, numeric).fit() for own in formulas)])
    assert row(table, "t:g effects") == ["Yes", "Yes", "No", "No"]


def test_factors_with_one_label_share_a_row():
    data = DATA.assign(firm=DATA.id)
    pair = [mr.Model("y ~ x", data, absorb=own).fit(cluster=own) for own in ("id", "firm")]
    table = mr.compare(pair, rename={"id": "Unit", "firm": "Unit"})
    assert row(table, "Unit effects") == ["Yes", "Yes"]
    assert row(table, "Clusters: Unit") == ["100", "100"]
    crossed = [mr.Model("y ~ x", data).fit(cluster=own) for own in ("t:group", "group:t")]
    assert all(row(mr.compare(crossed), "Clusters: t:group"))


def test_a_contrast_and_a_mean_do_not_share_a_row():
    pair = [mr.Model(own, DATA).fit() for own in ("y ~ C(t)", "y ~ 0 + C(t)")]
    cells = mr.compare(pair, rename={"t": "Year"}, footer=[]).to_frame()
    assert not (cells != "").all(axis=1).any()


def test_a_system_is_renamed_equation_by_equation():
    system = mr.Model({"a": "y ~ x + C(t)", "b": "y2 ~ x"}, DATA).fit()
    table = mr.compare([system], rename={"y": "Wage", "x": "X", "t": "Year"}, drop=["Intercept"])
    assert row(table, "Dependent variable") == ["Wage, y2"]
    assert row(table, "b: X") == [f"{system.params['b:x']:.4f}"]
    assert row(table, "a: Year 2") == [f"{system.params['a:C(t)[T.2]']:.4f}"]
    assert not any("Intercept" in label for label in table.to_frame().index)


def test_the_kind_of_model_and_weights_are_named():
    results = [
        mr.Model.quantile("y ~ x", DATA, 0.25).fit(),
        mr.Model.poisson("abs(pos) ~ [e ~ z1 + z2]", DATA).fit(),
        mr.Model("y ~ x", DATA, weights="wt").fit(),
    ]
    table = mr.compare(results)
    assert row(table, "Estimator") == ["Quantile 0.25", "Poisson, Two-step GMM", "OLS"]
    assert row(table, "Weighted") == ["No", "No", "Yes"]


def test_a_mixed_models_scaled_variances_are_left_out():
    noisy = DATA.assign(y=DATA.y + DATA.id % 7)
    mixed = smf.mixedlm("y ~ x", noisy, groups="id").fit()
    table = mr.compare([mixed, smf.phreg("abs(pos) ~ x", DATA).fit()], footer=["nobs"])
    assert [own for own in table.to_frame().index if own] == ["Intercept", "x", "Observations"]
    assert row(table, "Observations") == ["400", "400"]
    assert "random effects are left out" in " ".join(table.as_text().split())


def test_digits_can_follow_the_error():
    result = mr.Model("y ~ I(1000 * x)", DATA).fit()
    cells = mr.compare([result], digits=None, drop=["Intercept"]).to_frame().iloc[:2, 0]
    assert float(cells.iloc[1].strip("()")) == pytest.approx(result.bse.iloc[1], rel=5e-3)
    assert len(cells.iloc[0].partition(".")[2]) == len(cells.iloc[1].partition(".")[2]) - 1


def test_greek_names_and_raw_headings_reach_latex():
    few = mr.Model("y ~ `β≥0`", DATA.assign(**{"β≥0": DATA.x})).fit(cluster="t")
    text = mr.compare({"$a_1$": few}, escape=False).as_latex()
    assert r"$\beta$$\geq$0" in text
    assert "$a_1$: " in text
    assert "β" not in text
