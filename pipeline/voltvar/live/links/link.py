"""What the service asks of each protocol."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol


class LinkError(Exception):
    """The endpoint as a whole does not answer, or refuses the connection. The message is for the operator."""


class Reading(NamedTuple):
    value: float  # as the equipment has it, before any factor. It is NaN if there is a fault
    time_s: float | None = None  # the Unix time at which it was measured, if the protocol says
    fault: str | None = None  # why there is no value, such as a bad quality


class Written(NamedTuple):
    value: float  # as it was sent. A type that holds whole numbers rounds towards zero, so it stays within its range
    fault: str | None = None  # why it was not taken


class Link(Protocol):
    """One endpoint. It connects on first use and again after a `LinkError`, and is used by one thread at a time.

    Each request gives up after the timeout that the link was made with, and is never repeated later.
    """

    def read(self, addresses: Sequence[Any]) -> list[Reading]:
        """One for each address. A point that the equipment refuses is a fault of that point alone."""

    def write(self, values: Mapping[Any, float], expires_s: float) -> list[Written]:
        """In the order given. Where the protocol has a reversion timer, the commands expire after so long."""

    def close(self) -> None: ...
