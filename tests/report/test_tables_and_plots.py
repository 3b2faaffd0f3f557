"""Summaries, comparison tables and plots."""

import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import IV, MODELS, MROZ, dataset, iv_data

DATA = iv_data()
ODD = "<b>a_b & 5% $x^2$ | #{~}\\"
HOSTILE = DATA.assign(**{ODD: DATA.w, "[" + "long name " * 9 + "]": DATA.m * 1e9})


@pytest.fixture(scope="module")
def hostile():
    terms = " + ".join(f"`{name}`" for name in HOSTILE.columns[-2:])
    return mr.Model(f"{IV} + {terms} + C(g)", HOSTILE).fit()


@pytest.fixture(scope="module")
def mroz():
    model = mr.Model(MROZ, dataset("mroz"))
    return {
        "OLS": mr.Model("lwage ~ educ", dataset("mroz")).fit("2sls"),
        "GMM": model.fit(),
        "EL": model.fit("el"),
    }


def flat(result):
    return " ".join(str(result).split())


def test_the_summary_says_what_was_done(mroz):
    for piece in (
        "Two-step GMM",
        "Covariance: robust",
        "428 used, 325 dropped",
        "Instrumented: educ",
        "Instruments: fatheduc, motheduc",
        "effective F = 55.40",
        "chi2(1) = 0.443, p = 0.5055",
    ):
        assert piece in flat(mroz["GMM"])


def test_notes_are_not_warnings():
    wrong, weak = mr.Model(IV, iv_data(invalid=0.6)), mr.Model("y ~ [e ~ w + m]", DATA)
    assert "misspecified=True" in flat(wrong.fit()) and "misspecified=True" not in flat(
        wrong.fit(misspecified=True)
    )
    assert "ETEL" in flat(wrong.fit("el")) and "not root-n" in flat(
        wrong.fit("el", misspecified=True)
    )
    assert "no root-n theory" in flat(wrong.fit(cov_type="HAC", misspecified=True))
    assert "Weak instruments" in flat(weak.fit()) and "Weak" not in flat(wrong.fit())


def test_long_names_and_large_numbers_fit_80_columns(hostile):
    for shown in (
        hostile,
        hostile.first_stage,
        hostile.bootstrap(19, seed=0),
        hostile.t_test("x = 0"),
    ):
        assert max(map(len, str(shown).splitlines())) <= 80


def test_names_are_escaped(hostile):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.append(tag)

        def handle_data(self, data):
            text.append(data)

    table, tags, text = mr.compare({ODD: hostile}, stars=True), [], []
    Reader().feed(table.as_html())
    assert text.count(ODD) == 2 and "b" not in tags
    assert ODD not in hostile._repr_html_() + table.as_latex() + table.as_markdown()
    rows = [line for line in table.as_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {3}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(hostile, tmp_path):
    tables = [
        hostile.summary(),
        *(
            mr.compare({ODD: hostile, "[b]": hostile}, show=show, stars=True)
            for show in ("se", "ci")
        ),
    ]
    body = "\n\n".join(table.as_latex() for table in tables)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-600:]


def test_compare(mroz):
    table = mr.compare(
        mroz, stars=True, drop=["Intercept"], order=["exper"], rename={"educ": "Schooling"}
    ).to_frame()
    assert list(table.index[:6:2]) == ["exper", "Schooling", "expersq"]
    assert list(table.loc["Schooling"]) == ["0.1086***", "0.0611*", "0.0600*"]
    assert list(table.loc["Overidentification p-value"]) == ["", "0.505", "0.506"]
    assert list(table.loc["First-stage F"]) == ["", "50.11", "50.11"]
    brief = mr.compare(
        list(mroz.values()), keep=["educ"], show="ci", digits=2, footer=["nobs"]
    ).to_frame()
    assert list(brief["(1)"]) == ["0.11", "[0.08, 0.13]", "428"]
    with pytest.raises(mr.OptionError, match="'educ'"):
        mr.compare(mroz, keep=["eudc"])


def test_plots_show_the_results(mroz):
    def drawn(plot, *arguments, **options):
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax, **options) is ax
        return ax

    el, smooth = mroz["EL"], MODELS["smooth"](DATA).fit()
    assert_allclose(drawn(el.plot_coefficients).lines[0].get_xdata().astype(float), el.params)
    assert len(drawn(mr.compare(mroz).plot_coefficients).containers) == 3
    assert_allclose(
        drawn(el.plot_implied_probs).collections[0].get_offsets()[:, 1], 428 * el.implied_probs
    )
    values, pvalues = drawn(el.plot_profile, "educ", "ar").lines[0].get_data()
    assert pvalues[9] == pytest.approx(el.weak_iv_test({"educ": values[9]}).pvalue)
    boot = el.bootstrap(39, seed=0)
    assert (
        drawn(boot.plot_distribution, "educ").lines[1].get_xdata()[0]
        == boot.conf_int().lower["educ"]
    )
    assert_allclose(
        drawn(smooth.plot_smooth, "w").lines[0].get_ydata(), smooth.smooth("w").estimate
    )
    assert drawn(mr.Model("y ~ x + s(w, m)", DATA).fit().plot_smooth, "w, m").get_ylabel() == "m"


def test_without_matplotlib_the_error_names_the_extra(mroz, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(mr.MomentRegError, match=r"momentreg\[plot\]"):
        mroz["EL"].plot_coefficients()


def test_importing_leaves_the_slow_libraries_alone():
    code = (
        "import sys, momentreg; print({'sympy', 'matplotlib', 'joblib', 'scipy.stats', "
        "'scipy.special', 'statsmodels', 'dask'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


def test_a_runaway_estimate_gets_a_note():
    euler = mr.Model(
        "~ beta * (1 + r3 / 100) * exp(-gamma * gc) - 1",
        dataset("consump"),
        params={"beta": 1, "gamma": 1},
        instruments="lag(gc) + lag(r3)",
    )
    assert "absurd values" in flat(euler.fit("cue")) and "absurd" not in flat(euler.fit("el"))


def test_labels_stay_text():
    from matplotlib.figure import Figure

    levels = {"a": "$0-$10", "b": "$10--$20", "c": "two\r\nlines"}
    result = mr.Model("y ~ g", iv_data().assign(g=lambda d: d.g.map(levels))).fit()
    table = mr.compare({"2010-2015": result, "_base": result}, rename={"Intercept": "18-24"})
    assert 'class="tex2jax_ignore mathjax_ignore"' in table.as_html()
    assert all(text in table.as_latex() for text in ("& 2010-2015 &", "\n18-24 &", r"10-{}-\$20"))
    for text in (table.as_text(), table.as_latex(), table.as_markdown(), str(result)):
        assert "two lines" in text and "\r" not in text
    legend = table.plot_coefficients(ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["2010-2015", "_base"]
