"""What the service says on its standard output: each change, and in shadow mode what it would do."""

from contextlib import suppress
from functools import partial

from voltvar.grid import Feeder
from voltvar.live.journal import Record
from voltvar.live.meanings import control_names
from voltvar.live.service import Status
from voltvar.live.worker import Worker

_MOST_SHOWN = 8  # controls in a line
_KVAR_PER_MVAR = 1e3


class Console:
    """A watcher of the service. It prints on a thread of its own, since a full disk or pipe would block."""

    def __init__(self, feeder: Feeder, shows_every_step: bool) -> None:
        self._names, self._n_devices = control_names(feeder), feeder.n_devices
        self._shows_every_step = shows_every_step
        self._worker = Worker("console")
        self._last: Record | None = None

    def __call__(self, status: Status) -> list[str]:
        record = status.record
        lines = self._changes(record, self._last)
        if self._shows_every_step and record.begins_step:
            lines.append(f"It would set {self._controls_text(record)}.")
        self._last = record
        if lines:
            self._worker.submit(partial(_say, "\n".join(f"{record.time[:19]} {line}" for line in lines)))
        return []

    def close(self) -> None:
        with suppress(TimeoutError):
            self._worker.submit(lambda: None).result(timeout=1.0)
        self._worker.close()

    def _changes(self, record: Record, last: Record | None) -> list[str]:
        lines = []
        if last is None or record.checkpoint_sha256 != last.checkpoint_sha256:
            lines.append(f"The checkpoint is {record.checkpoint_sha256[:12]}.")
        was_in_control = last is not None and last.in_control
        if record.in_control and not was_in_control:
            lines.append("In control.")
        elif not record.in_control and (last is None or record.reason != last.reason):
            lines.append(("Handed back. " if was_in_control else "Standing by. ") + record.reason)
        known = last.alarms if last else []
        lines += [f"Alarm: {alarm}" for alarm in record.alarms if alarm not in known and alarm != record.reason]
        return lines + [f"Cleared: {alarm}" for alarm in known if alarm not in record.alarms]

    def _controls_text(self, record: Record) -> str:
        texts = [
            f"{name} to {_KVAR_PER_MVAR * value:.1f} kvar" if control < self._n_devices else f"{name} to {value:.0f}"
            for control, (name, value) in enumerate(zip(self._names, record.wanted, strict=True))
        ]
        more = len(texts) - _MOST_SHOWN
        return ", ".join(texts[:_MOST_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _say(text: str) -> None:
    with suppress(OSError):
        print(text, flush=True)
