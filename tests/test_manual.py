"""Every code block of the manual, and every example, runs as written from any folder."""

import re
import runpy
import textwrap
from pathlib import Path

import dask.dataframe as dd
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.arguments import advising_on_keywords
from momentreg.estimators.methods import METHODS
from tests.samples import IV, iv_data, iv_moments

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run(page):
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, capsys):
    assert len(run(page)) > 2
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in blocks(page, "text"))


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.name
)
def test_examples(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert "=====" in capsys.readouterr().out


def test_the_estimator_of_the_architecture_page_works(monkeypatch):
    monkeypatch.setitem(METHODS, "unweighted", run(ROOT / "docs" / "architecture.md")["Unweighted"])
    model = mr.Model(IV, iv_data(invalid=0.3), absorb="g")
    expected = model.fit("onestep", weight_matrix="identity", misspecified=True)
    result = model.fit("unweighted", misspecified=True)
    assert_allclose(result.to_frame(), expected.to_frame())
    assert result.j_test().statistic == pytest.approx(expected.j_test().statistic)


def test_the_kind_of_model_of_the_architecture_page_works():
    page = ROOT / "docs" / "architecture.md"
    names = run(page) | {"advising_on_keywords": advising_on_keywords, "mr": mr}
    (constructor,) = [block for block in blocks(page, "py") if "def exponential" in block]
    exec("class Model(mr.Model):\n" + textwrap.indent(constructor, "    "), names)
    data = iv_data().assign(y=np.random.default_rng(0).exponential(3, len(iv_data())))
    result = names["Model"].exponential("y", data, weights="wt").fit("etel", cluster="id")

    def moments(theta, frame):
        return np.column_stack([frame.y - theta[0], frame.y**2 - 2 * theta[0] ** 2])

    by_function = mr.Model.from_function(moments, data, {"mean": 3}, weights="wt")
    assert_allclose(result.to_frame(), by_function.fit("etel", cluster="id").to_frame(), rtol=1e-5)
    assert_allclose(result.median().estimate, np.log(2) * result.params["mean"])
    assert "Moments" in str(mr.compare([result]))


@pytest.mark.parametrize(
    "line", re.findall(r"\| `(mr\..*)` \|", (ROOT / "README.md").read_text("utf-8"))
)
def test_the_lines_of_the_readme(line):
    data = iv_data(1200).assign(count=lambda d: d.pos**2)
    data.to_parquet("data.parquet")
    names = {"mr": mr, "dd": dd, "data": data, "path": "data.parquet", "moments": iv_moments}
    names["implied"] = lambda theta: [theta[0], theta[0] / 2]
    assert (eval(line, names).bse > 0).all()
