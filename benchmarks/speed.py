"""Time momentreg beside its peers, from DataFrame and formula to robust standard errors.

The estimates must agree before a time is reported. The R rows need the gmm package (Debian:
r-cran-gmm), and are skipped without it.
"""

from __future__ import annotations

import compileall
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# In place of this folder, whose coverage.py would hide the package that numba imports.
sys.path.pop(0)
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
import pyfixest
from linearmodels import iv

import momentreg as mr
from benchmarks import applied
from benchmarks.report import Run
from benchmarks.timing import Row, agree, faster, timed, within
from tests.simulated import designs
from tests.simulated.designs import CONTROLS, INSTRUMENTS, WIDE_IV, wide_iv


def ours(
    data: pd.DataFrame, method: str, formula: str = WIDE_IV, **model: Any
) -> tuple[float, Any]:
    def job() -> mr.Results:
        result = mr.Model(formula, data, **model).fit(method)
        assert result.bse.notna().all()
        return result

    return timed(job)


def has_r() -> bool:
    command = ["Rscript", "-e", "library(gmm)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def in_r(data: pd.DataFrame, method: str, design: str, repeats: int) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.csv"
        data.to_csv(file, index=False)
        script = Path(__file__).with_name("gel.R")
        command = ["Rscript", str(script), str(file), method.upper(), design, str(repeats)]
        numbers = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(numbers[0]), np.array(numbers[1:], dtype=float)


def in_linearmodels(kind: Any, data: pd.DataFrame, **options: Any) -> tuple[float, pd.Series]:
    def job() -> pd.Series:
        result = kind.from_formula(WIDE_IV, data, **options).fit(cov_type="robust")
        assert result.std_errors.notna().all()
        return result.params

    return timed(job)


def in_pyfixest(data: pd.DataFrame, effects: str = "") -> tuple[float, pd.Series]:
    def job() -> pd.Series:
        formula = f"y ~ {CONTROLS}{effects} | e ~ {INSTRUMENTS}"
        result = pyfixest.feols(
            formula, data, vcov="hetero", copy_data=False, store_data=False, lean=True
        )
        assert result.se().notna().all()
        return result.coef()

    return timed(job)


def linear_rows(large: int) -> Iterator[Row]:
    for n, aim in ((large, 5), (500, 3)):
        data = wide_iv(n)
        fixest = in_pyfixest(data) if n == large else (np.inf, None)
        for method, kind in (("2sls", iv.IV2SLS), ("gmm", iv.IVGMM)):
            own, result = ours(data, method)
            theirs, params = in_linearmodels(kind, data)
            agree(result, params, 1e-6)
            if method == "2sls" and n == large:
                agree(result, fixest[1], 1e-6)
            best, peer = min((theirs, "linearmodels"), (fixest[0], "pyfixest 2SLS"))
            yield faster(f"{method.upper()}, n = {n:,}", own, peer, best, aim)
    data = wide_iv(10_000)
    own, result = ours(data, "cue")
    theirs, params = in_linearmodels(iv.IVGMMCUE, data, center=False)
    agree(result, params, 0.02)
    yield faster("CUE, n = 10,000", own, "linearmodels", theirs, 15)
    rng = np.random.default_rng(1)
    data = wide_iv(large).assign(
        firm=rng.integers(0, large // 10, large), year=rng.integers(0, 100, large)
    )
    own, result = ours(data, "2sls", absorb="firm + year")
    theirs, params = in_pyfixest(data, " | firm + year")
    agree(result, params, 1e-3)
    yield faster(f"2SLS, two absorbed factors, n = {large:,}", own, "pyfixest", theirs, 1)


def likelihood_rows(run: Run) -> Iterator[Row]:
    for n, aim, repeats in ((500, 25, 5), (10_000, 50, 3), (100_000, 100, 1))[
        : 2 if run.quick else 3
    ]:
        data = wide_iv(n)
        for method in ("el",) if run.quick else ("el", "et", "etel"):
            own, result = ours(data, method)
            theirs, params = in_r(data, method, "linear", repeats)
            agree(result, params, 0.02)
            yield faster(f"{method.upper()}, n = {n:,}", own, "R gmm", theirs, aim)
            if (n, method) == (500, "el"):
                own, draws = timed(lambda r=result: r.bootstrap(999, seed=0))
                job = f"999 studentised EL draws, n = 500 ({draws.failures} failed)"
                yield faster(job, own, "999 R fits", 999 * theirs, 150)
    data = designs.draw_d(np.random.default_rng(0), 200, 10)
    model = designs.model_d(data, bounded=False)
    own, result = timed(lambda: model.fit("etel"))
    theirs, params = in_r(data, "etel", "nonlinear", 20)
    agree(result, params, 0.02)
    yield faster("Nonlinear ETEL, design D, K = 10, n = 200", own, "R gmm", theirs, 5)


def overhead_rows(large: int) -> Iterator[Row]:
    from momentreg.fitting.guard import guarded
    from momentreg.results.base import fit_of

    data = wide_iv(large)
    fit = fit_of(mr.Model(WIDE_IV, data).fit("el"))
    z = np.asfortranarray(data.iloc[:, :20].to_numpy())
    # A fresh problem each time, so that the GMM start is included and nothing is cached.
    with guarded(fit.built):
        own = timed(lambda: fit.estimator.fit(fit.problem.reweighted(fit.problem.mass)))[0]
    yield within(f"EL solver alone, n = {large:,}", own, "one Z'Z", timed(lambda: z.T @ z)[0], 15)
    compileall.compile_dir(Path(mr.__file__).parent, quiet=1)  # As an install does.
    own, theirs = (
        timed(
            lambda m=modules: subprocess.run([sys.executable, "-c", f"import {m}"], check=True), 5
        )[0]
        for modules in ("momentreg", "pandas, scipy.linalg, formulaic")
    )
    yield within("`import momentreg`", own, "pandas, scipy.linalg and formulaic", theirs, 1.2)


def rows(run: Run) -> Iterator[Row]:
    large = 50_000 if run.quick else 1_000_000
    if has_r():
        yield from likelihood_rows(run)
    else:
        print("R with the gmm package is not installed, so its rows are skipped.")
    yield from linear_rows(large)
    yield from overhead_rows(large)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*singleton fixed effect")
    warnings.filterwarnings("ignore", module="pyfixest")
    run = Run.from_arguments(__doc__)
    run.table("speed", ["Job", "momentreg", "Peer", "Ratio", "Aim"], rows(run), saved=4)
    run.table("applied", ["Job", "momentreg", "Peer", "Ratio", "Aim"], applied.rows(run), saved=4)
    run.table("growth", ["Job", "Rows", "Time", "Memory", "Peak, MB"], applied.growth(run))
