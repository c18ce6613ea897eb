"""Time rivals side by side."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

Work = Callable[[], object]


@dataclass(frozen=True)
class Comparison:
    """Median seconds for one unit of work, against the peer's fastest setting."""

    ours_s: float
    peer_s: float
    peer: str

    @property
    def ratio(self) -> float:
        return self.peer_s / self.ours_s


def medians(rivals: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """Each round runs every rival once, so that a busy spell of the machine hits them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, work in rivals.items():
            started = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}  # the first round warms up


def compare(ours: Work, peers: Mapping[str, Work], rounds: int, units: int, our_units: int | None = None) -> Comparison:
    """Each call does `units` of work. A short trial picks the peer's best setting, which is then timed anew."""
    trial = medians(peers, 2) if len(peers) > 1 else dict.fromkeys(peers, 0.0)
    best = min(trial, key=trial.__getitem__)
    final = medians({"ours": ours, "peer": peers[best]}, rounds)
    return Comparison(final["ours"] / (our_units or units), final["peer"] / units, best)
