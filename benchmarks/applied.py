"""The rows of speed.py for factors, hard fixed effects, clusters and summaries."""

from __future__ import annotations

import os
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyfixest

import momentreg as mr
from benchmarks.report import Run
from benchmarks.timing import Row, agree, faster, timed, within
from momentreg.numerics.runtime.threads import one_thread
from tests.simulated import designs
from tests.simulated.designs import CONTROLS, INSTRUMENTS, QUARTERS, WIDE_IV, wide_iv

LEAN = {"copy_data": False, "store_data": False, "lean": True}
# A peer's run takes many seconds.
once = partial(timed, seconds=0, runs=1)


def quarters(data: pd.DataFrame, method: str = "2sls") -> mr.Results:
    return summarised(mr.Model(QUARTERS, data).fit(method))


def judges(data: pd.DataFrame) -> mr.Results:
    return summarised(mr.Model("y ~ [e ~ C(judge)]", data, absorb="court").fit("2sls"))


def chained(data: pd.DataFrame, method: str = "2sls", **options: Any) -> mr.Results:
    model = mr.Model(WIDE_IV, data, absorb="worker + year + firm")
    return model.fit(method, cluster="worker", **options)


def gravity(data: pd.DataFrame) -> mr.Results:
    return mr.Model.poisson("trade ~ fta", data, absorb="origin + target + pair").fit(
        cluster="pair"
    )


def clustered(data: pd.DataFrame, method: str) -> mr.Results:
    return mr.Model(WIDE_IV, data).fit(method, cluster=np.arange(len(data)) % 50)


def summarised(result: mr.Results) -> mr.Results:
    assert str(result.summary())
    return result


def agree_on(name: str, result: mr.Results, peer: Any) -> None:
    """The peers name their dummies differently."""
    agree(result, result.params.mask(result.params.index == name, peer.coef()[name]), 1e-3)


def against_pyfixest(scale: int) -> Iterator[Row]:
    data = designs.quarters(330_000 // scale)
    own, result = timed(partial(quarters, data))
    # pyfixest refuses a control inside an instrument, so it gets the same dummies as two factors.
    quarter, formula = data.quarter, "y ~ C(year) + C(state) | e ~ C(first) + C(second)"
    coded = data.assign(
        first=(quarter > 0) * (10 * quarter + data.year),
        second=(quarter * data.state > 0) * (51 * quarter + data.state),
    )
    theirs, peer = once(lambda: pyfixest.feols(formula, coded, vcov="hetero", **LEAN))
    agree_on("e", result, peer)
    job = f"2SLS and summary, 180 dummy instruments and 60 controls, n = {len(data):,}"
    yield faster(job, own, "pyfixest", theirs, 20)
    for method in ("liml", "gmm"):
        yield within(
            f"The same by {method.upper()}",
            timed(partial(quarters, data, method))[0],
            "our 2SLS",
            own,
            2,
        )

    data = designs.judges(100_000 // scale)
    own, result = timed(partial(judges, data))
    theirs, peer = once(
        lambda: pyfixest.feols("y ~ 1 | court | e ~ C(judge)", data, vcov="hetero", **LEAN)
    )
    agree_on("e", result, peer)
    yield faster(
        f"2SLS and summary, 400 judges in 200 court-years, n = {len(data):,}",
        own,
        "pyfixest",
        theirs,
        20,
    )

    data = designs.chained(1_000_000 // scale)
    own, result = timed(partial(chained, data))
    formula = f"y ~ {CONTROLS} | worker + year + firm | e ~ {INSTRUMENTS}"
    options = {"vcov": {"CRV1": "worker"}, "demeaner": pyfixest.LsmrDemeaner(), **LEAN}
    theirs, peer = timed(lambda: pyfixest.feols(formula, data, **options), 0, 2)
    agree(result, peer.coef(), 1e-3)
    job = f"Clustered 2SLS, three weakly connected factors, n = {len(data):,}"
    yield faster(job, own, "pyfixest with LSMR", theirs, 2)
    plain, robust = (
        timed(partial(chained, data, "gmm", misspecified=flag), 0, 2)[0] for flag in (False, True)
    )
    yield within("The same by GMM with `misspecified=True`", robust, "ordinary GMM", plain, 3)

    data = designs.gravity(120 if scale == 1 else 30)
    own, result = timed(partial(gravity, data))
    formula = "trade ~ fta | origin + target + pair"
    theirs, peer = timed(lambda: pyfixest.fepois(formula, data, vcov={"CRV1": "pair"}, **LEAN))
    agree(result, peer.coef(), 1e-3)
    yield faster(f"Three-way gravity PPML, n = {len(data):,}", own, "pyfixest", theirs, 1.5)


def summaries(scale: int) -> Iterator[Row]:
    returns = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 103))).add_prefix("r")
    data = wide_iv(100_000 // scale).assign(g=lambda d: d.index % (1000 // scale))
    jobs = {
        f"GMM, n = {len(data):,}": (WIDE_IV, data, "gmm"),
        "100 equations": ([f"r{j} ~ r100 + r101 + r102" for j in range(100)], returns, "2sls"),
        "100 instrumented equations": (
            [f"r{j} ~ [r100 ~ r101 + r102]" for j in range(100)],
            returns,
            "2sls",
        ),
        f"{1000 // scale:,} dummies": (WIDE_IV + " + C(g)", data, "2sls"),
    }
    for name, (formula, frame, method) in jobs.items():
        runs = [once(lambda f=formula, d=frame, m=method: mr.Model(f, d).fit(m)) for _ in range(3)]
        own = min(once(partial(summarised, result))[0] for _, result in runs)
        yield within(
            f"`summary()`, {name}", own, "building and fitting", min(t for t, _ in runs), 1
        )


def bare_threads() -> str:
    """What two threads gain on work that shares nothing. A busy host can leave them one core."""

    def work(_: int) -> None:
        values = np.ones((2, 31, 4096))
        for _ in range(500):
            values[0] @ values[1].T

    with ThreadPoolExecutor(2) as pool, one_thread():
        one, two = (
            timed(lambda m=how: list(m(work, range(2))), 0, 2)[0] for how in (map, pool.map)
        )
    return f"{one / two:.1f}x"


def on_two_threads(scale: int) -> Iterator[Row]:
    data, before = wide_iv(5_000_000 // scale), dict(os.environ)
    for method in ("gmm", "el", "etel"):
        found: dict[str, list[Any]] = {"1": [], "2": []}
        # In turns, since the machine's load drifts.
        for threads in "12" * 4:
            os.environ["OMP_NUM_THREADS"] = threads
            found[threads].append(once(lambda m=method: mr.Model(WIDE_IV, data).fit(m).to_frame()))
        (one, expected), (two, result) = (
            min(own, key=lambda run: run[0]) for own in found.values()
        )
        if not result.equals(expected):
            raise SystemExit("The numbers depend on the threads.")
        yield faster(
            f"{method.upper()} on two threads, n = {len(data):,}",
            two,
            f"one thread (bare products gain {bare_threads()})",
            one,
            1.5,
        )
    os.environ.pop("OMP_NUM_THREADS")
    os.environ.update(before)


def rows(run: Run) -> Iterator[Row]:
    scale = 10 if run.quick else 1
    yield from against_pyfixest(scale)
    data = wide_iv(100_000 // scale)
    for method in ("gmm", "el"):
        fit, result = timed(partial(clustered, data, method))
        own, draws = once(partial(result.bootstrap, 999, seed=0))
        job = f"999 {method.upper()} draws of 50 clusters, n = {len(data):,}"
        job += f" ({draws.failures} failed)"
        yield faster(job, own, "999 of our fits", 999 * fit, 10)
    yield from summaries(scale)
    yield from on_two_threads(scale)


def peak(job: Callable[[], Any]) -> float:
    tracemalloc.start()
    job()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def growth(run: Run) -> Iterator[Row]:
    """The factors by which time and memory grow for about ten times the rows."""
    scale = 5 if run.quick else 1
    jobs: dict[str, tuple[Any, Any, tuple[int, int]]] = {
        "dummy instruments and controls": (designs.quarters, quarters, (33_000, 330_000)),
        "judges": (designs.judges, judges, (100_000, 1_000_000)),
        "weakly connected factors": (designs.chained, chained, (100_000, 1_000_000)),
        "the same, misspecified GMM": (
            designs.chained,
            partial(chained, method="gmm", misspecified=True),
            (100_000, 1_000_000),
        ),
        "gravity": (designs.gravity, gravity, (38, 120)),
        "GMM and 999 draws of clusters": (
            wide_iv,
            lambda d: clustered(d, "gmm").bootstrap(999, seed=0),
            (100_000, 1_000_000),
        ),
        "dense EL and summary": (
            wide_iv,
            lambda d: summarised(mr.Model(WIDE_IV, d).fit("el")),
            (500_000, 5_000_000),
        ),
    }
    for name, (design, job, sizes) in jobs.items():
        frames = [design(size // scale) for size in sizes]
        (small, low), (large, high) = (
            (timed(partial(job, d), 0.5, 2)[0], peak(partial(job, d))) for d in frames
        )
        shown = " to ".join(f"{len(frame):,}" for frame in frames)
        yield [name, shown, f"{large / small:.1f}", f"{high / low:.1f}", f"{high / 1e6:,.0f}"]
