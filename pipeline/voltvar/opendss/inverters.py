"""What a script says of its inverters' reactive power."""

import json
from typing import Any, Literal, NamedTuple

from voltvar.opendss.engine import Engine

_PEAK_PROPERTY = {"pvsystem": "pmpp", "storage": "kwrated"}  # which `%PminNoVars` and `%PminkvarMax` are shares of


class InverterLimits(NamedTuple):
    """The limits of a `PVSystem` or a `Storage`. The comments name OpenDSS's properties."""

    rating_mva: float  # kVA
    max_injection_mvar: float  # kvarMax
    max_absorption_mvar: float  # kvarMaxAbs, which is positive too
    priority: Literal["var", "watt", "power_factor"]  # what it keeps at its rating: WattPriority and PFPriority
    night_mode: bool  # whether it gives reactive power while it is cut out: the opposite of VarFollowInverter
    cut_in_mw: float  # %CutIn
    cut_out_mw: float  # %CutOut
    no_vars_below_mw: float  # %PminNoVars
    full_vars_from_mw: float  # %PminkvarMax
    states_night_mode: bool  # whether the script sets VarFollowInverter, or leaves it at OpenDSS's default


def inverter_limits(engine: Engine) -> dict[str, InverterLimits]:
    """Those of each inverter that is enabled, by its class and name."""
    return {
        f"{kind}.{name}": _limits(element, peak_property, json.loads(engine.circuit.ActiveDSSElement.ToJSON()))
        for kind, peak_property in _PEAK_PROPERTY.items()
        for name, element in engine.each(kind)
    }


def stated_peak_mw(engine: Engine, inverter: str) -> float:
    """The power that an inverter's `%PminNoVars` and `%PminkvarMax` are shares of. Its name has its class."""
    engine.circuit.SetActiveElement(inverter)
    return float(engine.circuit.ActiveCktElement.Properties(_PEAK_PROPERTY[inverter.partition(".")[0]]).Val) / 1e3


def _limits(element: Any, peak_property: str, stated: dict[str, Any]) -> InverterLimits:
    """`stated` has the properties that the script sets."""

    def number(name: str) -> float:
        return float(element.Properties(name).Val)

    def is_set(name: str) -> bool:
        return str(element.Properties(name).Val).lower() == "yes"

    rating_mva, peak_mw = number("kva") / 1e3, number(peak_property) / 1e3
    return InverterLimits(
        rating_mva=rating_mva,
        max_injection_mvar=abs(number("kvarmax")) / 1e3,
        max_absorption_mvar=abs(number("kvarmaxabs")) / 1e3,
        priority="power_factor" if is_set("pfpriority") else "watt" if is_set("wattpriority") else "var",
        night_mode=not is_set("varfollowinverter"),
        cut_in_mw=rating_mva * number("%cutin") / 100,
        cut_out_mw=rating_mva * number("%cutout") / 100,
        no_vars_below_mw=peak_mw * max(number("%pminnovars"), 0.0) / 100,
        full_vars_from_mw=peak_mw * max(number("%pminkvarmax"), 0.0) / 100,
        states_night_mode="VarFollowInverter" in stated,
    )
