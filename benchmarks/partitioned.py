"""Fits on Parquet files four times the size of the workers' memory, and the cost of each method."""

from __future__ import annotations

import pickle
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1]))

import dask
import dask.dataframe as dd
from distributed import Client

import momentreg as mr
from benchmarks.report import Run
from benchmarks.timing import Row, shown, timed
from momentreg.numerics.runtime import dask_passes
from tests.simulated.designs import WIDE_IV, wide_iv

FILE_ROWS, FILES, WORKER_MB = 125_000, 200, 640
# The projection's rows, workers, and rows in a partition.
BILLION, WORKERS, PARTITION = 1e9, 50, 1e6
JOBS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "`2sls`": ("2sls", {}, {}),
    "`liml`": ("liml", {}, {}),
    "`gmm`": ("gmm", {}, {}),
    "`gmm`, misspecified": ("gmm", {}, {"misspecified": True}),
    "`iterated`": ("iterated", {}, {}),
    "`cue`": ("cue", {}, {}),
    "`el`": ("el", {}, {}),
    "`etel`": ("etel", {}, {}),
    "`m3s`": ("m3s", {}, {}),
    "`2sls`, 1,000 clusters": ("2sls", {}, {"cluster": "group"}),
    "`etel`, 1,000 clusters": ("etel", {}, {"cluster": "group"}),
    "`2sls`, 1,000 absorbed levels": ("2sls", {"absorb": "group"}, {}),
}


def write_file(folder: Path, number: int) -> None:
    data = wide_iv(FILE_ROWS, number)
    data.assign(group=data.index % 1000).to_parquet(folder / f"{number:04}.parquet")


@contextmanager
def workers(count: int) -> Iterator[Client]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=count, memory_limit=f"{WORKER_MB}MB", **local) as client:
        client.run(lambda: mr.__version__)
        yield client


def read(files: list[Path]) -> Any:
    return dd.read_parquet([str(path) for path in files])


def fit(files: list[Path], method: str = "2sls") -> mr.Results:
    return mr.Model(WIDE_IV, read(files)).fit(method)


def bare(files: list[Path]) -> Any:
    return read(files).drop(columns="group").sum().compute()


def best(job: Callable[[], Any], runs: int = 2) -> float:
    return timed(job, 0, runs)[0]


def measured(files: list[Path]) -> Iterator[Row]:
    size = sum(path.stat().st_size for path in files) / 1e6
    yield [
        "Parquet files",
        f"{len(files) * FILE_ROWS:,} rows, {size / 1000:.1f} GB",
        f"{size / (2 * WORKER_MB):.1f} times the two workers' memory",
    ]
    with workers(2) as client:
        plain, two = best(partial(bare, files)), best(partial(fit, files))
        yield ["One bare pass, which sums the same columns", shown(plain), ""]
        yield ["2SLS with robust errors", shown(two), f"{two / plain:.1f} bare passes"]
        etel = best(partial(fit, files, "etel"), 1)
        yield ["ETEL", shown(etel), f"{etel / plain:.1f} bare passes"]
        quarter = best(partial(fit, files[: len(files) // 4]))
        yield [
            "2SLS on a quarter of the rows",
            shown(quarter),
            f"all take {two / quarter:.1f} times that",
        ]
        events = [event for _, event in client.get_events("all") if "worker" in event["action"]]
        if len(events) != 2:
            raise SystemExit(f"A worker was lost: {events}")
    with workers(1):
        one = best(partial(fit, files))
    yield ["2SLS on one worker", shown(one), f"two are {one / two:.1f} times as fast"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    yield ["The driver's peak memory, with the scheduler", f"{peak:.0f} MB", ""]


def costs(files: list[Path]) -> Iterator[Row]:
    """On one thread, so that each partition's result and time can be seen."""
    sent: list[tuple[int, int]] = []
    original = dask_passes._on_partition

    def watching(partition: Any, parcel: bytes, number: int) -> Any:
        found = original(partition, parcel, number)
        if not number:
            sent.append((len(parcel), len(pickle.dumps(found))))
        return found

    def row(name: str, job: Callable[[], Any]) -> tuple[Row, Any]:
        sent.clear()
        began = time.perf_counter()
        result = job()
        per_row = (time.perf_counter() - began) / (len(files) * FILE_ROWS)
        out, back = (sum(side) / 1000 for side in zip(*sent))
        cells = [len(sent), f"{out:,.0f}", f"{back:,.0f}", f"{1e9 * per_row:,.0f}"]
        network = back * BILLION / PARTITION / 1e6
        return [name, *cells, f"{per_row * BILLION / WORKERS:.0f} s, {network:.2g} GB"], result

    def fitted(method: str, model: dict[str, Any], options: dict[str, Any]) -> mr.Results:
        return mr.Model(WIDE_IV, read(files), **model).fit(method, **options)

    with (
        dask.config.set(scheduler="sync"),
        mock.patch.object(dask_passes, "_on_partition", watching),
    ):
        for name, job in JOBS.items():
            yield row(name, partial(fitted, *job))[0]
        yield row("`summary()` after `2sls`", fit(files).summary)[0]


def main() -> None:
    run = Run.from_arguments(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        with workers(2) as client:
            numbers = range(8 if run.quick else FILES)
            client.gather(client.map(partial(write_file, Path(folder)), numbers))
        files = sorted(Path(folder).glob("*.parquet"))
        run.table("dask", ["", "Measured", "Ratio"], measured(files))
        header = ["Method", "Passes", "kB to each worker", "kB from each partition", "ns a row"]
        run.table("dask-passes", [*header, "Projection"], costs(files[: 2 if run.quick else 16]))


if __name__ == "__main__":
    main()
