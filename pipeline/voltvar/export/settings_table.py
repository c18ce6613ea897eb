"""Fitted settings device by device, under the names and in the units that their files use."""

import csv
import io
from dataclasses import dataclass
from typing import Self

import numpy as np

from voltvar.control.settings.fit import has_curves
from voltvar.control.settings.settings import LocalSettings
from voltvar.grid import Feeder
from voltvar.grid.installed import Band, Curve, Installed, Relay, installed_controls

HEADINGS = ("device", "setting", "value")
_USUAL_RESPONSE_S = 5.0  # the default of IEEE 1547-2018 for category B
_RESPONSES_IN_A_DELAY = 3  # an inverter goes 90% of its way in one response time


@dataclass(frozen=True, eq=False)
class Retuning:
    """A feeder's controls as they are, and their new settings."""

    feeder: Feeder
    installed: Installed
    curves: dict[int, Curve]  # by the position of each device that is worth a curve
    bands: list[Band]

    @classmethod
    def of(cls, feeder: Feeder, settings: LocalSettings) -> Self:
        vm_pu, q_mvar = settings.curves
        curves = {int(at): Curve(vm_pu[at], q_mvar[at]) for at in np.flatnonzero(has_curves(feeder))}
        bands = [Band(*row) for row in np.column_stack(settings.bands).tolist()]
        return cls(feeder, installed_controls(feeder), curves, bands)

    @property
    def response_time_s(self) -> float:
        """The inverters are at rest before any tap changer or bank acts. The standard allows no less than 1 s."""
        shortest_delay_s = min((band.delay_s for band in self.bands), default=np.inf)
        return float(np.clip(shortest_delay_s / _RESPONSES_IN_A_DELAY, 1.0, _USUAL_RESPONSE_S))

    @property
    def relays(self) -> list[tuple[Relay, dict[str, float]]]:
        """Each with its new settings."""
        pairs = zip(self.installed.relays, self.bands, strict=True)
        return [(relay, _in_volts(relay, band)) for relay, band in pairs]


def _in_volts(relay: Relay, band: Band) -> dict[str, float]:
    setpoint_v, bandwidth_v = relay.volts_per_pu * band.setpoint_pu, relay.volts_per_pu * band.bandwidth_pu
    if relay.is_tap:
        values = {"setpoint_v": setpoint_v, "bandwidth_v": bandwidth_v}
        values |= {"r_v": relay.volts_per_pu * band.r_pu, "x_v": relay.volts_per_pu * band.x_pu}
    else:
        values = {"on_v": setpoint_v - bandwidth_v / 2, "off_v": setpoint_v + bandwidth_v / 2}
    values["delay_s"] = band.delay_s
    if relay.pt_ratio:
        values["pt_ratio"] = relay.pt_ratio
    if relay.regulator:
        values |= {"ct_primary_a": relay.regulator.ct_primary_a, "pt_phase": relay.regulator.phase}
    return values


def settings_csv(retuning: Retuning) -> str:
    devices = []
    for device, curve in retuning.curves.items():
        values = {f"v{point}_pu": vm_pu for point, vm_pu in enumerate(curve.vm_pu, 1)}
        values |= {f"q{point}_mvar": q_mvar for point, q_mvar in enumerate(curve.q_mvar, 1)}
        devices.append((retuning.installed.inverters[device].name, values))
    devices += [(relay.name, values) for relay, values in retuning.relays]

    with io.StringIO() as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(HEADINGS)
        for name, values in devices:
            writer.writerows((_as_text(name), setting, f"{value + 0.0:.7g}") for setting, value in values.items())
        return text.getvalue()


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from taking a name for a formula."""
    name = " ".join(name.split())
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
