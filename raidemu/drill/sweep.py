"""Running the points of a sweep."""

import concurrent.futures
import contextlib
import logging
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from raidemu.drill import report
from raidemu.drill.result import Result
from raidemu.drill.run import Outcome, run_drill
from raidemu.drill.scenario import Scenario, memory_allowed, memory_needed
from raidemu.drill.summary import write_summary
from raidemu.drill.variation import Point
from raidemu.errors import InputError, RefusedError

_CONNECT_SECONDS = 10

_Outcomes = Iterator[tuple[Point, Outcome]]


def run_sweep(
    points: Sequence[Point],
    out: Path,
    jobs: int | None,
    scheduler: str | None,
    progress: Callable[[int], None],
) -> tuple[list[Result], int]:
    """The results, and how many of them were there already. `progress` gets the number of points done."""
    real = not all(point.scenario.virtual for point in points)
    if scheduler and real:
        raise InputError('a cluster runs only clock = "virtual"; leave out --scheduler')
    results = {
        point.name: report.read_result(out / "points" / point.name / "result.json") for point in points
    }
    missing = [point for point in points if (kept := results[point.name]) is None or kept.command_failed]
    progress(done := len(points) - len(missing))
    if scheduler and missing:
        outcomes = _on_cluster(missing, scheduler)
    elif real or not missing:
        # On the real clock, points that ran together would disturb each other's times.
        outcomes = ((point, run_drill(point.scenario, _directory(out, point))) for point in missing)
    else:
        outcomes = _on_processes(missing, jobs)
    for point, outcome in outcomes:
        report.write_drill(outcome, _directory(out, point))
        results[point.name] = outcome.result
        progress(done := done + 1)
    found = [result for point in points if (result := results[point.name])]
    write_summary(points, found, out)
    return found, len(points) - len(missing)


def _directory(out: Path, point: Point) -> Path:
    (path := out / "points" / point.name).mkdir(parents=True, exist_ok=True)
    return path


def _run_point(scenario: Scenario) -> Outcome:
    logging.getLogger("raidemu").disabled = True
    return run_drill(scenario, Path(tempfile.gettempdir()))


def _on_processes(points: Sequence[Point], jobs: int | None) -> _Outcomes:
    fitting = memory_allowed() // max(1, *(memory_needed(point.scenario) for point in points))
    workers = max(min(jobs or len(os.sched_getaffinity(0)), len(points), fitting), 1)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(
        workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        futures = {pool.submit(_run_point, point.scenario): point for point in points}
        try:
            for future in concurrent.futures.as_completed(futures):
                yield futures[future], future.result()
        except concurrent.futures.BrokenExecutor:
            raise RefusedError(
                "a worker was killed, perhaps for memory; run this again with fewer --jobs"
            ) from None
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()
            raise


def _on_cluster(points: Sequence[Point], address: str) -> _Outcomes:
    try:
        import distributed
    except ImportError:
        raise RefusedError("--scheduler needs Dask; install raidemu with its `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise RefusedError(
            f"cannot reach a Dask scheduler at {address} ({error}); check --scheduler"
        ) from None
    with contextlib.closing(client):
        futures = {client.submit(_run_point, point.scenario, pure=False): point for point in points}
        for future in distributed.as_completed(futures):
            try:
                yield futures[future], future.result()
            except (ImportError, distributed.KilledWorker) as error:
                raise RefusedError(
                    f"a Dask worker failed ({error}); install this raidemu on every worker"
                ) from None
