"""The emulator's devices as SunSpec inverters, each a Modbus unit with the models 1, 701, 702, 704 and 715."""

import math

from pymodbus.constants import ExcCodes
from sunspec2.device import Model

from voltvar.live.addresses import Endpoint
from voltvar.live.emulator.equipment import Equipment, Fault
from voltvar.live.emulator.modbus_server import MOST_UNIT
from voltvar.live.links.sunspec import VarMode
from voltvar.live.links.sunspec_models import (
    BASES,
    CONTROLS,
    END_MODEL,
    HEADER,
    MARKER,
    MEASUREMENTS,
    OPERATION,
    RATINGS,
    to_bytes,
    to_words,
)
from voltvar.live.meanings import Listed, Role, control_names, meaning_of
from voltvar.readers.logs.places import Places

_COMMON = 1
_NOMINAL_V, _V_EXPONENT = 240.0, -2
_MOST_COUNT = 32_767
_KILO, _MEGA = 1e3, 1e6
_WRITABLE = {"VarSetEna": 0, "VarSetMod": VarMode.W_MAX_PCT, "VarSet": 0, "VarSetEnaRvrt": 0, "VarSetRvrtTms": 0}


class SunSpecRegisters:
    """The first device is unit 1, and those beyond the last unit are not served.

    A power or a voltage that the study's meters do not read is served as not implemented.
    """

    def __init__(self, equipment: Equipment, endpoint: Endpoint) -> None:
        self._equipment, self._endpoint = equipment, endpoint
        self._names = control_names(equipment.feeder)[: min(equipment.feeder.n_devices, MOST_UNIT)]
        places = Places(equipment.feeder)
        self._inverters = {
            station + 1: _Inverter(equipment, station, name, places) for station, name in enumerate(self._names)
        }

    def station(self, unit: int, start: int) -> int | None:
        return self._inverters[unit].station

    def rows(self) -> dict[Listed, list[str]]:
        return {
            point: [self._names[station], str(self._endpoint._replace(unit=station + 1)), "", ""]
            for point in self._equipment.points
            if (station := self._equipment.station(point)) is not None and station < len(self._names)
        }

    def read(self, unit: int, start: int, count: int) -> list[int] | ExcCodes:
        return self._inverters[unit].read(start, count)

    def write(self, unit: int, start: int, words: list[int]) -> ExcCodes | None:
        return self._inverters[unit].write(start, words)


class _Inverter:
    """As on real devices, a set point whose timer is 0 never expires, and enabling puts the last one in force."""

    def __init__(self, equipment: Equipment, station: int, name: str, places: Places) -> None:
        self._equipment, self.station = equipment, station
        self._points = {
            what: Listed(f"{name} {what}", Role.READING, meaning_of(f"{name} {what}", places).places[0])
            for what in ("P (kW)", "Q (kvar)", "V (p.u.)")
        }
        self._registers = list(MARKER)
        self._models: dict[int, Model] = {}
        for number in (_COMMON, MEASUREMENTS, RATINGS, CONTROLS, OPERATION):
            self._models[number] = model = Model(number, BASES[0] + len(self._registers))
            self._set(number, ID=number, L=model.len - HEADER)
            self._registers += [0] * model.len
        self._registers += [END_MODEL, 0]

        rated = equipment.feeder.device_set.rated
        injected_var = max(rated.highest[station], 0) * _MEGA
        absorbed_var = max(-rated.lowest[station], 0) * _MEGA
        self._set(_COMMON, Mn="voltvar", Md="emulator", SN=str(station + 1), DA=station + 1)
        self._set_scaled(RATINGS, "Var_SF", VarMaxInjRtg=injected_var, VarMaxAbsRtg=absorbed_var)
        self._set(RATINGS, VNomRtg=round(_NOMINAL_V / 10**_V_EXPONENT), V_SF=_V_EXPONENT)
        self._set(CONTROLS, VarSet_SF=0, **_WRITABLE)

    def read(self, start: int, count: int) -> list[int] | ExcCodes:
        offset = start - BASES[0]
        if offset < 0 or offset + count > len(self._registers):
            return ExcCodes.ILLEGAL_ADDRESS
        for number, model in self._models.items():
            if model.model_addr < start + count and start < model.model_addr + model.len:
                self._update(number)
                first = model.model_addr - BASES[0]
                self._registers[first : first + model.len] = to_words(model.get_mb())
        return self._registers[offset : offset + count]

    def write(self, start: int, words: list[int]) -> ExcCodes | None:
        controls = self._models[CONTROLS]
        offset = start - controls.model_addr
        writable = [controls.points[name] for name in _WRITABLE]
        points = [point for point in writable if offset <= point.offset <= offset + len(words) - point.len]
        if sum(point.len for point in points) != len(words):
            return ExcCodes.ILLEGAL_ADDRESS
        if self._equipment.fault(self.station) is Fault.REFUSES:
            return ExcCodes.DEVICE_FAILURE
        self._update(CONTROLS)
        for point in points:
            point.set_mb(to_bytes(words[point.offset - offset :]))
        return self._follow_controls()

    def _follow_controls(self) -> ExcCodes | None:
        held = {name: self._models[CONTROLS].points[name].value for name in _WRITABLE}
        if held["VarSetEna"]:
            if held["VarSetMod"] != VarMode.VARS or held["VarSet"] is None:
                return ExcCodes.ILLEGAL_VALUE
            reverts = held["VarSetRvrtTms"] and not held["VarSetEnaRvrt"]
            timer_s = held["VarSetRvrtTms"] if reverts else math.inf
            self._equipment.write(self._point(Role.COMMAND), held["VarSet"] / _KILO, timer_s)
        self._equipment.write(self._point(Role.ENABLE), float(bool(held["VarSetEna"])))
        return None

    def _update(self, number: int) -> None:
        if number == MEASUREMENTS:
            p_kw, q_kvar, vm_pu = map(self._value, self._points.values())
            self._set_scaled(number, "W_SF", W=p_kw * _KILO)
            self._set_scaled(number, "Var_SF", Var=q_kvar * _KILO)
            is_bad = self._equipment.fault(self.station) is Fault.BAD
            voltage = None if is_bad else _count(vm_pu * _NOMINAL_V, _V_EXPONENT)
            self._set(number, LNV=voltage, V_SF=_V_EXPONENT, ConnSt=int(self._value(self._point(Role.IN_SERVICE))))
        elif number == CONTROLS:
            self._set(number, VarSetEna=int(self._equipment.is_commanded(self.station)))
        elif number == OPERATION:
            self._set(number, LocRemCtl=int(self._value(self._point(Role.LOCAL))))

    def _point(self, role: Role) -> Listed:
        return self._points["Q (kvar)"]._replace(role=role)

    def _value(self, point: Listed) -> float:
        value, _ = self._equipment.read(point)
        return value

    def _set(self, number: int, **values: object) -> None:
        for name, value in values.items():
            self._models[number].points[name].value = value

    def _set_scaled(self, number: int, scale_factor: str, **values: float) -> None:
        """With the finest scale factor that holds them all."""
        largest = max((abs(value) for value in values.values() if math.isfinite(value)), default=0.0)
        exponent = math.ceil(math.log10(max(largest / _MOST_COUNT, 1)))
        counts = {name: _count(value, exponent) for name, value in values.items()}
        self._set(number, **counts, **{scale_factor: exponent})


def _count(value: float, exponent: int) -> int | None:
    """None is served as "not implemented"."""
    return round(value / 10**exponent) if math.isfinite(value) else None
