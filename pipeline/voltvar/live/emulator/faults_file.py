"""Faults on demand: a file with a line for each, such as `inverter_17 dead`, which the emulator reads as it runs."""

from pathlib import Path

from voltvar.errors import InputError
from voltvar.files.text import read_text
from voltvar.grid import Feeder
from voltvar.live.emulator.equipment import Fault
from voltvar.live.meanings import control_place
from voltvar.readers.logs.places import Places, UnmatchedError


def read_faults(path: Path, feeder: Feeder) -> dict[int | None, Fault]:
    """By station. `meters` is the station of the meters and the heartbeat, and `all` is every one."""
    faults: dict[int | None, Fault] = {}
    controls = feeder.places.controls.tolist()
    for number, line in enumerate(read_text(path).splitlines() if path.exists() else [], 1):
        if not (words := line.partition("#")[0].split()):
            continue
        name, kind = " ".join(words[:-1]), words[-1].lower()
        known = {fault.value: fault for fault in Fault}
        if kind not in known:
            raise InputError(f"{path}, line {number}: a line is a name and then one of {', '.join(known)}.")
        stations: list[int | None] = [None, *range(len(controls))] if name.lower() == "all" else [None]
        if name.lower() not in ("all", "meters"):
            try:
                stations = [controls.index(control_place(name, Places(feeder)))]
            except UnmatchedError as reason:
                raise InputError(f"{path}, line {number}: {reason}. `meters` and `all` are names too.") from None
        faults |= dict.fromkeys(stations, known[kind])
    return faults
