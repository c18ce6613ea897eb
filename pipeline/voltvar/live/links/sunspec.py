"""An inverter with the SunSpec models of IEEE 1547-2018, over Modbus TCP."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from voltvar.live.addresses import Endpoint, SunSpecAddress, SunSpecPoint
from voltvar.live.links.link import Reading, Written
from voltvar.live.links.modbus_unit import ModbusUnit, RefusedError
from voltvar.live.links.numbers import fitted
from voltvar.live.links.sunspec_models import CONTROLS, MEASUREMENTS, OPERATION, RATINGS, SunSpecModels, UnusableError

_MODELS_OF: dict[SunSpecPoint, tuple[int, ...]] = {
    "W": (MEASUREMENTS,),
    "Var": (MEASUREMENTS,),
    "V": (MEASUREMENTS, RATINGS),
    "ConnSt": (MEASUREMENTS,),
    "Local": (OPERATION,),
    "VarSet": (CONTROLS, RATINGS),
    "VarSetEna": (CONTROLS,),
}


class VarMode(IntEnum):
    """The values of `VarSetMod`. All but the last say what `VarSetPct` is a percentage of."""

    W_MAX_PCT = 0
    VAR_MAX_PCT = 1
    VAR_AVAIL_PCT = 2
    VA_MAX_PCT = 3
    VARS = 4


class SunSpecLink:
    """It looks for the device's models whenever it connects, and reads their scale factors with each value."""

    def __init__(self, endpoint: Endpoint, timeout_s: float) -> None:
        self._endpoint, self._unit = endpoint, ModbusUnit(endpoint, timeout_s)
        self._models: SunSpecModels | None = None

    def read(self, addresses: Sequence[SunSpecAddress]) -> list[Reading]:
        models = self._connected()
        fresh: set[int] = set()
        return [_read(models, address.point, fresh) for address in addresses]

    def write(self, values: Mapping[SunSpecAddress, float], expires_s: float) -> list[Written]:
        models = self._connected()
        return [_write(models, address.point, value, expires_s) for address, value in values.items()]

    def close(self) -> None:
        self._unit.close()

    def _connected(self) -> SunSpecModels:
        if self._unit.drop_if_stale() or self._models is None:
            self._models = SunSpecModels(self._unit, self._endpoint)
        return self._models


def _read(models: SunSpecModels, point: SunSpecPoint, fresh: set[int]) -> Reading:
    """`fresh` collects the models that have been read in this cycle."""
    if point == "Local" and not models.has(OPERATION):
        return Reading(0.0)
    try:
        for number in _MODELS_OF[point]:
            if number not in fresh:
                models.refresh(number)
                fresh.add(number)
    except (RefusedError, UnusableError) as reason:
        return Reading(math.nan, fault=str(reason))
    value = _value(models, point)
    return Reading(value, fault=f"it gives no value for {point}" if math.isnan(value) else None)


def _value(models: SunSpecModels, point: SunSpecPoint) -> float:
    match point:
        case "V":
            return _voltage_pu(models)
        case "Local":
            return float(models.raw(OPERATION, "LocRemCtl") == 1)
        case "VarSet":
            return _set_point_var(models)
    return models.value(_MODELS_OF[point][0], point)


def _voltage_pu(models: SunSpecModels) -> float:
    """The standard does not say whether the nominal voltage is line to neutral or line to line. The nearer one is."""
    nominal_v = models.value(RATINGS, "VNom", "VNomRtg") or math.nan
    ratios = [models.value(MEASUREMENTS, name) / nominal_v for name in ("LNV", "LLV")]
    return min(filter(math.isfinite, ratios), key=lambda ratio: abs(ratio - 1), default=math.nan)


def _set_point_var(models: SunSpecModels) -> float:
    mode = models.raw(CONTROLS, "VarSetMod")
    if mode in (VarMode.VARS, None) or not models.step(CONTROLS, "VarSetPct"):
        return models.value(CONTROLS, "VarSet")
    share = models.value(CONTROLS, "VarSetPct") / 100
    match mode:
        case VarMode.VAR_MAX_PCT:
            return share * _most_var(models, is_injected=share >= 0)
        case VarMode.W_MAX_PCT:
            return share * models.value(RATINGS, "WMax", "WMaxRtg")
        case VarMode.VA_MAX_PCT:
            return share * models.value(RATINGS, "VAMax", "VAMaxRtg")
    return math.nan


def _most_var(models: SunSpecModels, is_injected: bool) -> float:
    """The size of the limit in one direction: the device's setting, or else its rating, or NaN."""
    most_injected = models.value(RATINGS, "VarMaxInj", "VarMaxInjRtg")
    if is_injected:
        return most_injected
    for name in ("VarMaxAbs", "VarMaxAbsRtg"):
        if step := models.step(RATINGS, name):
            # It is unsigned, but some devices hold it as a negative number. The two limits are of a like size.
            unsigned = models.value(RATINGS, name)
            signed = 2**16 * step - unsigned
            is_unsigned = unsigned <= signed or abs(unsigned - most_injected) < abs(signed - most_injected)
            return unsigned if is_unsigned else signed
    return math.nan


def _write(models: SunSpecModels, point: SunSpecPoint, value: float, expires_s: float) -> Written:
    try:
        if point == "VarSet":
            return Written(_command(models, fitted(value, "float64"), expires_s))
        if point != "VarSetEna":
            raise UnusableError(f"{point} cannot be written")
        # Only a new set point enables the device. A 1 of its own would put an old one in force.
        if not fitted(value, "bool"):
            _hand_back(models)
    except (RefusedError, UnusableError, ValueError) as reason:
        return Written(value, str(reason))
    return Written(float(value))


def _hand_back(models: SunSpecModels) -> None:
    if not models.has(CONTROLS):
        raise UnusableError(f"it has no SunSpec model {CONTROLS}")
    models.write(CONTROLS, "VarSetEna", 0)


def _command(models: SunSpecModels, q_var: float, expires_s: float) -> float:
    """Gives the set point as it was sent. Nothing is written unless all of it can be."""
    models.refresh(CONTROLS)
    models.refresh(RATINGS)
    for name in ("VarSetRvrtTms", "VarSetEnaRvrt", "VarSetEna"):
        if models.raw(CONTROLS, name) is None:
            raise UnusableError(f"it has no reversion timer ({name} is missing), so it is not commanded")
    timer_s = int(fitted(max(np.ceil(expires_s), 1), "uint32"))  # 0 would mean that it never expires
    most_var = _most_var(models, is_injected=q_var >= 0)
    if abs(q_var) > most_var:
        q_var = math.copysign(most_var, q_var)
    mode, name, step_var = _way_to_command(models, most_var)
    count = int(fitted(q_var / step_var if step_var else 0, "int32" if mode is VarMode.VARS else "int16"))

    if models.raw(CONTROLS, "VarSetEnaRvrt"):
        models.write(CONTROLS, "VarSetEnaRvrt", 0)
    models.write(CONTROLS, "VarSetRvrtTms", timer_s)
    if models.raw(CONTROLS, "VarSetMod") not in (mode, None):
        if models.raw(CONTROLS, "VarSetEna"):
            _hand_back(models)  # or the old value would be in force in the new mode
        models.write(CONTROLS, "VarSetMod", mode)
    models.write(CONTROLS, name, count)
    models.write(CONTROLS, "VarSetEna", 1)
    return count * step_var


def _way_to_command(models: SunSpecModels, most_var: float) -> tuple[VarMode, str, float]:
    """The mode, the point that takes the set point, and what one count of it is worth in var."""
    if step_var := models.step(CONTROLS, "VarSet"):
        return VarMode.VARS, "VarSet", step_var
    step_percent = models.step(CONTROLS, "VarSetPct")
    if not step_percent or models.raw(CONTROLS, "VarSetMod") is None or math.isnan(most_var):
        raise UnusableError("it has neither VarSet, nor VarSetPct with VarSetMod and a rating in var")
    return VarMode.VAR_MAX_PCT, "VarSetPct", most_var * step_percent / 100
