"""Timing a job, checking its answer, and a row of a table of ratios."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import momentreg as mr

Row = list[str]


def timed(job: Callable[[], Any], seconds: float = 1.5, runs: int = 3) -> tuple[float, Any]:
    """The best of some runs, and the job's result."""
    times: list[float] = []
    while len(times) < runs or sum(times) < seconds:
        began = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - began)
    return min(times), result


def agree(result: mr.Results, theirs: Any, tolerance: float) -> None:
    """Stop unless the estimates differ by less than `tolerance` standard errors."""
    theirs = theirs[result.params.index] if isinstance(theirs, pd.Series) else theirs
    gap = float(np.abs((result.params - theirs) / result.bse).max())
    if not gap < tolerance:
        raise SystemExit(f"The estimates differ by {gap:.3g} standard errors.")


def shown(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def faster(job: str, own: float, peer: str, theirs: float, aim: float) -> Row:
    verdict = "" if theirs / own >= aim else ", not reached"
    return [
        job,
        shown(own),
        f"{peer}, {shown(theirs)}",
        f"{theirs / own:.1f}x faster",
        f"{aim:g}x{verdict}",
    ]


def within(job: str, own: float, peer: str, theirs: float, aim: float) -> Row:
    verdict = "" if own / theirs <= aim else ", not reached"
    return [
        job,
        shown(own),
        f"{peer}, {shown(theirs)}",
        f"{own / theirs:.2f} times",
        f"at most {aim:g}{verdict}",
    ]
