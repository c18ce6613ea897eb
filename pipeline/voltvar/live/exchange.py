"""Requests to all endpoints at once, with a deadline. One that is slow or dead holds up no other."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, TypeVar

import numpy as np

from voltvar.errors import InputError
from voltvar.live.addresses import Address, Endpoint
from voltvar.live.links.link import Link, Reading, Written
from voltvar.live.worker import Worker

_LINK_TIMEOUT_S = 2.0
_READ_BACK_SHARE = 1e-4  # by which a value may differ when it is read back, as single precision does
_Result = TypeVar("_Result")
OpenLink = Callable[[Endpoint, float], Link]


class Exchange:
    """An endpoint that failed last time is still asked, but not waited for until it has answered in time."""

    def __init__(self, endpoints: Iterable[Endpoint], open_link: OpenLink) -> None:
        self._links = {endpoint: open_link(endpoint, _LINK_TIMEOUT_S) for endpoint in dict.fromkeys(endpoints)}
        self._workers = {endpoint: Worker(str(endpoint)) for endpoint in self._links}
        self._failures: dict[Endpoint, str | None] = dict.fromkeys(self._links)

    def read(self, addresses: Sequence[Address], wait_s: float) -> dict[Address, Reading]:
        groups = _by_endpoint(dict.fromkeys(addresses))
        jobs = {endpoint: partial(self._links[endpoint].read, own) for endpoint, own in groups.items()}
        found: dict[Address, Reading] = {}
        for endpoint, answer in self._run(jobs, wait_s).items():
            own = groups[endpoint]
            readings = [Reading(np.nan, fault=answer)] * len(own) if isinstance(answer, str) else answer
            found.update(zip(own, readings, strict=True))
        return found

    def write(self, values: Mapping[Address, float], expires_s: float, wait_s: float) -> dict[Address, Written]:
        """Each value is read back, and one that then differs has a fault."""
        groups = {endpoint: {at: values[at] for at in own} for endpoint, own in _by_endpoint(values).items()}
        jobs = {
            endpoint: partial(_write_and_read_back, self._links[endpoint], own, expires_s)
            for endpoint, own in groups.items()
        }
        found: dict[Address, Written] = {}
        for endpoint, answer in self._run(jobs, wait_s).items():
            own = groups[endpoint]
            written = [Written(value, answer) for value in own.values()] if isinstance(answer, str) else answer
            found.update(zip(own, written, strict=True))
        return found

    def close(self) -> None:
        closing = [self._workers[endpoint].submit(link.close) for endpoint, link in self._links.items()]
        for worker in self._workers.values():
            worker.close()
        wait(closing, _LINK_TIMEOUT_S)

    def _run(self, jobs: Mapping[Endpoint, Callable[[], _Result]], wait_s: float) -> dict[Endpoint, _Result | str]:
        """Each job's result, or why there is none. No job queues behind one that hangs, to be sent when it is old."""
        is_sound = {endpoint: self._failures[endpoint] is None for endpoint in jobs}
        futures = {
            endpoint: self._workers[endpoint].submit(partial(self._noting_failure, endpoint, job, wait_s))
            for endpoint, job in jobs.items()
            if not self._workers[endpoint].is_busy
        }
        sound = [future for endpoint, future in futures.items() if is_sound[endpoint]]
        wait(sound or futures.values(), wait_s)
        return {endpoint: self._result(endpoint, futures.get(endpoint)) for endpoint in jobs}

    def _noting_failure(self, endpoint: Endpoint, job: Callable[[], _Result], wait_s: float) -> _Result:
        due_s = time.monotonic() + wait_s
        try:
            result = job()
        except Exception as error:  # a protocol's library may raise anything at a device that misbehaves
            self._failures[endpoint] = str(error).rstrip(".") or type(error).__name__
            raise
        if time.monotonic() < due_s:
            self._failures[endpoint] = None
        return result

    def _result(self, endpoint: Endpoint, future: Future | None) -> Any:
        if future and future.done():
            if isinstance(error := future.exception(), InputError):
                raise error
            if error is None:
                return future.result()
        self._failures[endpoint] = failure = self._failures[endpoint] or f"{endpoint} does not answer in time"
        return failure


def _by_endpoint(addresses: Iterable[Address]) -> dict[Endpoint, list[Address]]:
    groups = defaultdict[Endpoint, list[Address]](list)
    for address in addresses:
        groups[address.endpoint].append(address)
    return groups


def _write_and_read_back(link: Link, values: Mapping[Address, float], expires_s: float) -> list[Written]:
    written = link.write(values, expires_s)
    return [_checked(sent, back) for sent, back in zip(written, link.read(list(values)), strict=True)]


def _checked(sent: Written, back: Reading) -> Written:
    if sent.fault or np.isclose(back.value, sent.value, rtol=_READ_BACK_SHARE, atol=1e-9):
        return sent
    return sent._replace(fault=f"it cannot be read back: {back.fault}" if back.fault else "it reads back otherwise")
