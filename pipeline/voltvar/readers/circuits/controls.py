"""The settings of a circuit's `RegControl`s and `CapControl`s that `own_controls` cannot follow."""

from collections import Counter
from collections.abc import Collection, Iterator

from voltvar.files.text import listed
from voltvar.grid.circuit import controlled_elements
from voltvar.history.series import STEPS_PER_DAY
from voltvar.opendss.engine import Engine
from voltvar.opendss.script import Script
from voltvar.opendss.syntax import fields

_STEP_SECONDS = 24 * 3600 / STEPS_PER_DAY
_DELAYS = {"regcontrol": ("delay", "tapdelay", "revdelay"), "capcontrol": ("delay", "delayoff", "deadtime")}


def control_warnings(script: Script, engine: Engine, movable: Collection[str]) -> list[str]:
    """A warning for each kind of setting, with the controls that have it. `movable` are the elements that may move."""
    by_reason: dict[str, list[str]] = {}
    for control, reason in _unfollowed(engine, movable):
        by_reason.setdefault(reason, []).append(control)
    if _switches_controls_off(script) and (controls := list(controlled_elements(engine))):
        by_reason["the script sets ControlMode=Off, but they act all the same"] = controls
    return [f"Warning: `own_controls` cannot follow {listed(names)}: {reason}." for reason, names in by_reason.items()]


def _switches_controls_off(script: Script) -> bool:
    settings = [field for each in script.commands if each.text.startswith("set ") for field in fields(each.text)]
    modes = [value for name, value in settings if name == "controlmode"]
    return bool(modes) and modes[-1].lower().startswith("o")  # OpenDSS takes any abbreviation of `off`


def _unfollowed(engine: Engine, movable: Collection[str]) -> Iterator[tuple[str, str]]:
    controlled = controlled_elements(engine)
    tapped = {(controlled[f"regcontrol.{each.Name}"], each.TapWinding) for each in engine.circuit.RegControls}
    tapped_windings = Counter(element for element, _ in tapped)
    for kind, delays in _DELAYS.items():
        for name, settings in engine.each(kind):
            control = f"{kind}.{name}"
            if controlled[control] not in movable:
                yield control, "a capacitor in series, or an element without supply, stays as it is"
            if tapped_windings[controlled[control]] > 1:
                yield control, "only one winding of a transformer can move"
            if kind == "capcontrol" and settings.Properties("type").Val.lower() == "follow":
                yield control, "of the load shape that is its ControlSignal, only the peak is read"
            for delay in delays:
                if float(settings.Properties(delay).Val) > _STEP_SECONDS:
                    yield control, f"its `{delay}` is longer than a step, and every control acts within the step"
