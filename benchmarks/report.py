"""Command-line options and Markdown output for the benchmarks."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from momentreg.errors import quietly
from momentreg.numerics.runtime.replicates import replicate
from tests.manual_tables import write_table

Sample = Callable[[np.random.Generator], Sequence[float]]


@dataclass(frozen=True)
class Run:
    """A quick run checks that a script works; only a full run can write the manual's tables."""

    quick: bool
    jobs: int
    write: bool
    only: Sequence[str] = ()

    @classmethod
    def from_arguments(cls, description: str | None) -> Run:
        parser = argparse.ArgumentParser(description=description)
        mode = parser.add_mutually_exclusive_group()
        mode.add_argument("--quick", action="store_true", help="few replications, small samples")
        mode.add_argument("--write", action="store_true", help="update the tables in the manual")
        parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
        parser.add_argument("only", nargs="*", help="the tables to make; all by default")
        given = parser.parse_args()
        return cls(given.quick, given.jobs, given.write, given.only)

    def reps(self, full: int) -> int:
        return min(full, 20) if self.quick else full

    def outcomes(self, sample: Sample, full: int, seed: int) -> np.ndarray:
        """A row for each sample, of the numbers that ``sample`` draws and computes."""
        task = partial(_quiet, sample)
        return np.array(list(replicate(task, self.reps(full), seed, self.jobs, "samples")), float)

    def wants(self, name: str) -> bool:
        return not self.only or name in self.only

    def table(
        self,
        name: str,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        saved: int | None = None,
    ) -> None:
        """Print each row as it is computed, and write the ``saved`` first columns if asked."""
        if not self.wants(name):
            return
        table: list[Sequence[object]] = [header, ["---"] * len(header)]
        print(f"\n{name}", *map(_line, table), sep="\n", flush=True)
        for row in rows:
            table.append(row)
            print(_line(row), flush=True)
        if self.write:
            write_table(name, "".join(f"{_line(row[:saved])}\n" for row in table))


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def with_error(row: dict[str, float], column: str, digits: int = 3) -> str:
    """A figure of a simulation's table, with its Monte Carlo standard error."""
    return f"{row[column]:.{digits}f} ({row[column + '_se']:.{digits}f})"


def _quiet(sample: Sample, rng: np.random.Generator) -> Sequence[float]:
    with quietly():
        return sample(rng)


def percent(events: np.ndarray) -> list[str]:
    """The percent of each column that is true; blank for a column of NaN."""
    return ["" if np.isnan(share) else f"{100 * share:.1f}" for share in events.mean(axis=0)]


def rejections(pvalues: np.ndarray) -> list[str]:
    return percent(np.where(np.isnan(pvalues), np.nan, pvalues <= 0.05))
