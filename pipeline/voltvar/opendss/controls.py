"""What a script says of its controls, as the text of their properties."""

from typing import NamedTuple

import numpy as np

from voltvar.opendss.engine import Engine
from voltvar.opendss.inverters import InverterLimits
from voltvar.runtime.types import Array


class Control(NamedTuple):
    """A `RegControl`, `CapControl`, `InvControl` or `ExpControl`. All of its text is in small letters."""

    name: str  # with its class
    properties: dict[str, str]

    def number(self, name: str) -> float:
        return float(self.properties[name])

    def is_set(self, name: str) -> bool:
        return self.properties[name] == "yes"

    @property
    def inverters(self) -> list[str]:
        """Those that an `InvControl` or an `ExpControl` moves, each with its class."""
        listed = self.properties["derlist" if self.name.startswith("invcontrol.") else "pvsystemlist"]
        names = listed.strip("[] ").replace(",", " ").split()
        return [name if name.startswith(("pvsystem.", "storage.")) else f"pvsystem.{name}" for name in names]

    @property
    def has_volt_var_curve(self) -> bool:
        """OpenDSS shows no mode if the script states none, and then takes volt-var."""
        combined, mode = self.properties.get("combimode"), self.properties.get("mode")
        return bool(self.properties.get("vvc_curve1")) and (bool(combined) or mode in ("", "voltvar"))


def controls_of(engine: Engine, *kinds: str) -> list[Control]:
    """Those of these classes that are enabled."""
    return [
        Control(
            f"{kind}.{name}", {key.lower(): element.Properties(key).Val.lower() for key in element.AllPropertyNames}
        )
        for kind in kinds
        for name, element in engine.each(kind)
    ]


def volt_var_curve(engine: Engine, control: Control, limits: InverterLimits) -> tuple[Array, Array]:
    """The points of an `InvControl`'s curve in p.u. and MVAr, for one of its inverters while that makes no power."""
    curves = engine.circuit.XYCurves
    curves.Name = control.properties["vvc_curve1"]
    share = np.array(curves.Yarray)
    if control.properties["refreactivepower"] == "varmax":
        base_mvar = np.where(share > 0, limits.max_injection_mvar, limits.max_absorption_mvar)
    else:
        base_mvar = np.full(len(share), limits.rating_mva)
    return np.array(curves.Xarray), np.clip(share * base_mvar, -limits.max_absorption_mvar, limits.max_injection_mvar)
