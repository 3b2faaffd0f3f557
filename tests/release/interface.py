"""The public names and arguments that the guard on a release records.

Only public names are used here, so that this file runs on the code of the release.
"""

import inspect
import tempfile
from pathlib import Path

import momentreg as mr
from tests.release import cases, kinds


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def _reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "fit.json")
        return mr.load(Path(folder) / "fit.json")


def _returned_objects():
    """One object of each class that a user can be given."""
    result = cases.model("linear").fit()
    return {
        "Model": result.model,
        "Results": result,
        "LoadedResults": _reloaded(result),
        "HypothesisTest": result.j_test(),
        "FTest": result.f_test("e = 1"),
        "StrengthTest": cases.model("linear").fit("2sls").strength_test(),
        "ConfidenceSet": result.conf_set("e", "ar"),
        "Contrast": result.t_test("e = 1"),
        "FirstStage": result.first_stage,
        "RankStatistic": result.first_stage.cragg_donald,
        "ClusterDiagnostics": kinds.fit("2SLS, CR3").cluster_diagnostics("e"),
        "BiasAware": result.bias_aware("e", ["z3"], 0.1),
        "BootstrapResults": result.bootstrap(3, seed=0),
        "Summary": result.summary(),
        "Comparison": mr.compare([result]),
        "AverageResults": mr.average(result, cases.model("linear").fit("2sls")),
        "Simulation": mr.simulate(lambda rng: rng.random(), float, 3, seed=0),
        "ConvergenceError": mr.ConvergenceError("failed"),
    }


def interface():
    """By public name: a callable's arguments, an error's bases, or None for a plain member."""
    entries = {}
    for name in mr.__all__:
        item = getattr(mr, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            entries[name] = sorted(base.__name__ for base in item.__mro__)
        else:
            entries[name] = None if name == "Results" else _arguments(item)
    inherited = set(dir(float)) | set(dir(Exception))
    for owner, item in _returned_objects().items():
        # The class has the members that do not apply to this one object, which may hide them.
        for name in (set(dir(type(item))) | set(dir(item))) - inherited:
            if not name.startswith("_"):
                member = getattr(type(item), name, None)
                is_method = inspect.isroutine(member) and callable(member)
                entries[f"{owner}.{name}"] = _arguments(member) if is_method else None
    return dict(sorted(entries.items()))
