"""What a stage tells of its work. `tracking` sends it to MLflow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol


class RunLog(Protocol):
    def params(self, values: Mapping[str, Any]) -> None: ...

    def metrics(self, values: Mapping[str, float], step: int = 0) -> None: ...

    def tags(self, values: Mapping[str, str]) -> None: ...

    def artifact(self, name: str, content: bytes) -> None: ...

    def dataset(self, source: str, sha256: str) -> None:
        """Name the dataset that the run used or made."""

    def produced(self, sha256: str) -> None:
        """Name an output by its hash, so that later runs can link to this one."""

    def came_from(self, sha256: str) -> None:
        """Link to the run that produced this input."""

    def method(self, name: str, params: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Log an evaluated method as a run of its own."""


@dataclass
class Recording:
    """A `RunLog` that keeps the calls, for another process to replay."""

    calls: list[tuple[str, tuple[Any, ...]]] = field(default_factory=list)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(RunLog, name):
            raise AttributeError(name)
        return lambda *arguments: self.calls.append((name, arguments))

    def replay(self, log: RunLog) -> None:
        for name, arguments in self.calls:
            getattr(log, name)(*arguments)
