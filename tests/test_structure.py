"""The rules of docs/architecture.md that import-linter cannot see."""

import ast
import graphlib
import importlib.util
import symtable
from collections import defaultdict
from pathlib import Path

import momentreg as mr
from momentreg.estimators.base import Estimator
from momentreg.fitting.covariance.types import COVARIANCE_TYPES
from momentreg.moments.variance.dependence import Dependence
from momentreg.numerics.virtual.base import Virtual
from momentreg.report.of_fit import recording
from tests.samples import IV, iv_data

ROOT = Path(__file__).parents[1]
PACKAGE = Path(mr.__file__).parent


def family(base):
    return {base.__name__}.union(*map(family, base.__subclasses__()))


def class_tests(names, allowed):
    """Where code outside the folder `allowed` asks whether something is one of these classes."""
    return [
        f"{path.name}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if allowed not in path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("isinstance", "issubclass")
        and names & {getattr(n, "id", getattr(n, "attr", "")) for n in ast.walk(node.args[1])}
    ]


def test_nothing_asks_an_estimator_or_a_dependence_for_its_class():
    assert class_tests(family(Estimator), "nowhere"), "the search must find those inside"
    assert not class_tests(family(Estimator), "estimators")
    assert not class_tests(family(Dependence), "variance")


def test_only_numerics_asks_an_array_whether_it_is_a_stand_in():
    assert class_tests(family(Virtual), "nowhere"), "the search must find those inside"
    assert not class_tests(family(Virtual), "numerics")


def compares_covariance_name(node):
    """Whether this compares a `cov_type`, or anything with a name that only a covariance has."""
    if not isinstance(node, ast.Compare):
        return False
    names = {known.name for known in COVARIANCE_TYPES} - {"robust", "cluster"}
    return any(
        getattr(part, "id", getattr(part, "attr", "")) == "cov_type"
        or (isinstance(part, ast.Constant) and part.value in names)
        for part in ast.walk(node)
    )


def test_only_their_own_folder_compares_the_names_of_covariances():
    assert compares_covariance_name(ast.parse("options.cov_type == name").body[0].value)
    assert compares_covariance_name(ast.parse("name in ('HC2', 'HC3')").body[0].value)
    comparisons = [
        f"{path.name}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if not path.relative_to(PACKAGE).as_posix().startswith("fitting/covariance/")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if compares_covariance_name(node)
    ]
    assert not comparisons


def test_no_folder_is_a_heap():
    for marker in PACKAGE.rglob("__init__.py"):
        assert len(list(marker.parent.glob("*.py"))) <= 14, marker.parent


def test_every_report_reads_one_record(monkeypatch):
    result, calls, j_test = mr.Model(IV, iv_data()).fit(), [], recording.j_test
    monkeypatch.setattr(recording, "j_test", lambda fit: calls.append(1) or j_test(fit))
    pvalue = result.j_test().pvalue
    assert f"{pvalue:.4f}" in repr(result) and f"{pvalue:.4f}" in result.summary(0.1).as_latex()
    assert f"{pvalue:.3f}" in str(mr.compare([result, result]))
    assert len(calls) == 1


def imports_in(folder):
    """The file, the module and the names of each import statement under a folder."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path, node.module, [alias.name for alias in node.names]
            elif isinstance(node, ast.Import):
                yield from ((path, alias.name, []) for alias in node.names)


def test_the_benchmarks_import_only_what_exists():
    """A benchmark is read and not imported, since it may need a peer that is not installed."""
    for path, module, names in imports_in("benchmarks"):
        if module.startswith(("momentreg.", "tests.")):
            imported = importlib.import_module(module)
            for name in names:
                exists = hasattr(imported, name) or importlib.util.find_spec(f"{module}.{name}")
                assert exists, f"{path.name}: {name}"
        elif module.startswith("benchmarks."):
            stem = ROOT / module.replace(".", "/")
            file = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
            source = file.read_text("utf-8")
            defined = symtable.symtable(source, module, "exec").get_identifiers()
            assert set(names) <= set(defined), path.name


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those made only for type checking, count too."""
    imported = defaultdict(set)
    for path, module, names in imports_in("momentreg"):
        importer = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imported[importer] |= {module, *(f"{module}.{name}" for name in names)}
    assert "momentreg.fitting.fit" in imported["momentreg.fitting.run"]
    graphlib.TopologicalSorter(imported).prepare()  # It raises an error that shows any circle.


def test_no_test_imports_a_benchmark():
    assert not [path for path, module, _ in imports_in("tests") if module.startswith("benchmarks")]


def test_every_module_says_what_it_is_for():
    for path in PACKAGE.rglob("*.py"):
        assert ast.get_docstring(ast.parse(path.read_text("utf-8"))), path
