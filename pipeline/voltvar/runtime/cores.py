"""Independent pieces of one stage's work, on two cores."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_MOST_PROCESSES = 2  # each holds a large circuit's scores, so more would take too much memory
_jobs: Sequence[Callable[[], Any]] = ()  # a forked process inherits them, so they need not be pickled


def results_of(jobs: Sequence[Callable[[], _Result]], are_slow: bool) -> Iterator[_Result]:
    """In the order of the jobs. If they `are_slow`, they run in forked processes, where that is safe.

    A job must then return all that it finds, since what it changes stays in its process.
    """
    if not are_slow or sys.platform != "linux" or len(os.sched_getaffinity(0)) < _MOST_PROCESSES:
        yield from (job() for job in jobs)
        return
    global _jobs
    _jobs = jobs
    pool = ProcessPoolExecutor(_MOST_PROCESSES, multiprocessing.get_context("fork"))
    try:
        yield from pool.map(_run, range(len(jobs)))
    finally:
        pool.shutdown(cancel_futures=True)
        _jobs = ()


def _run(number: int) -> Any:
    return _jobs[number]()
