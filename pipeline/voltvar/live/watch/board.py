"""The watcher that keeps the last cycle for the page and the metrics."""

from collections.abc import Callable
from typing import NamedTuple

from voltvar.live.field import Field
from voltvar.live.service import Status
from voltvar.live.watch.drift import DriftWatcher
from voltvar.live.watch.facts import Decisions, Drift, Facts

_STARTING = "The service is starting, and has made no decision yet."
_OVERDUE = "A decision is overdue, so any commands have expired. Look at the service's output, and restart it."


class Run(NamedTuple):
    """What the service was started with."""

    mode: str
    method: str
    period_s: float


class _Posted(NamedTuple):
    status: Status
    steady_s: float
    decisions: int
    drift: Drift | None
    drift_alarms: list[str]  # the service's own record has them only at its next decision


class Board:
    """The service only swaps one reference, and takes no lock. All further work is done on the thread that asks."""

    def __init__(self, run: Run, field: Field, drift: DriftWatcher, steady_s: Callable[[], float]) -> None:
        self._run, self._drift, self._steady_s = run, drift, steady_s
        self._feeder_name, self._expires_s = field.feeder.identity()["name"], field.expires_s
        self._decisions = Decisions(field.feeder, field.points)
        self._posted: _Posted | None = None

    def __call__(self, status: Status) -> list[str]:
        decisions = self._posted.decisions + 1 if self._posted else 1
        self._posted = _Posted(status, self._steady_s(), decisions, self._drift.drift, self._drift.alarms)
        return []

    def facts(self) -> Facts:
        posted = self._posted
        if posted is None:
            return Facts(
                self._feeder_name,
                *self._run,
                in_control=False,
                reason=_STARTING,
                is_overdue=False,
                age_s=None,
                decisions=0,
                alarms=[],
                drift=None,
                decision=None,
            )
        record = posted.status.record
        age_s = self._steady_s() - posted.steady_s
        is_overdue = age_s > self._expires_s
        return Facts(
            self._feeder_name,
            *self._run,
            in_control=record.in_control and not is_overdue,
            reason=_OVERDUE if is_overdue else record.reason,
            is_overdue=is_overdue,
            age_s=age_s,
            decisions=posted.decisions,
            alarms=list(dict.fromkeys([*record.alarms, *posted.drift_alarms])),
            drift=posted.drift,
            decision=self._decisions.of(posted.status),
        )
