"""The note that `voltvar commission` has passed for a set of points."""

import json
from collections.abc import Sequence
from typing import Any

from voltvar.errors import InputError
from voltvar.files.stored import check_format, reading, write_json
from voltvar.grid import Feeder
from voltvar.live.addresses import SunSpecAddress
from voltvar.live.files import LiveFiles
from voltvar.live.meanings import Role, control_names
from voltvar.live.points import Point, fingerprint

_FORMAT, _VERSION = "voltvar.commission", 1


def note_commission(files: LiveFiles, points: Sequence[Point], feeder: Feeder, passed: bool, **details: Any) -> None:
    header = {"format": _FORMAT, "format_version": _VERSION, "points_sha256": fingerprint(points, feeder)}
    write_json(files.commission, header | {"passed": passed, **details})


def require_commissioned(files: LiveFiles, points: Sequence[Point], feeder: Feeder) -> set[int]:
    """Returns the controls that were not tested, and must not be commanded."""
    remedy = "Run `voltvar commission`. Until then, `--mode shadow` shows what voltvar would do."
    if not files.commission.exists():
        raise InputError(f"The points of {files.points} have not been commissioned. {remedy}")
    with reading(files.commission, "record of commissioning", remedy):
        noted = json.loads(files.commission.read_bytes())
        check_format(files.commission, noted, _FORMAT, _VERSION)
        if noted["points_sha256"] != fingerprint(points, feeder):
            raise InputError(f"{files.points} or the feeder has changed since it was commissioned. {remedy}")
        if not noted["passed"]:
            raise InputError(f"The points of {files.points} failed when they were commissioned. {remedy}")
        names = control_names(feeder)
        return {control for control, name in enumerate(names) if name not in noted.get("tested", names)}


def proven_controls(files: LiveFiles, points: Sequence[Point], feeder: Feeder) -> list[str]:
    """The names of those that have passed with these very points."""
    try:
        untested = require_commissioned(files, points, feeder)
    except InputError:
        return []
    return [name for control, name in enumerate(control_names(feeder)) if control not in untested]


def require_expiring_commands(files: LiveFiles, points: Sequence[Point]) -> None:
    """A SunSpec inverter has a reversion timer of its own. Anything else needs the heartbeat."""
    commands = [point for point in points if point.role is Role.COMMAND]
    if not commands:
        raise InputError(f"{files.points} has no command with an address. `voltvar points` lists what it may have.")
    needs_heartbeat = any(not isinstance(point.address, SunSpecAddress) for point in commands)
    if needs_heartbeat and not any(point.role is Role.HEARTBEAT for point in points):
        raise InputError(
            f"{files.points} has no heartbeat, so a command would stay in force if voltvar died. Add a row "
            "`heartbeat`, and have the field return to its own settings when that count stands still."
        )
