"""The sections of `params.yaml` that describe the grid and the history. `config` has the rest."""

import codecs
import re
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, model_validator
from pydantic_core import core_schema

from voltvar.config.schema import Count, NotNegative, Positive, Section, Seed

_POWER_UNITS = [prefix + base for base in ("W", "var") for prefix in ("", "k", "M", "G")]
_UNITS = [unit + kind for kind in ("", "h", "h-counter") for unit in _POWER_UNITS] + ["pu"]


def _label(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError(f"{value!r} should be an index, or a name in quotes")
    return value


def _labels_or_rest(value: Any) -> Any:
    if value != "rest" and not isinstance(value, list):
        raise ValueError(f"{value!r} should be `rest`, or a list of indices and names such as [{value}]")
    return value if value == "rest" else list(map(_label, value))


def _file_name(name: str) -> str:
    if not name.strip(". ") or re.search(r"[/\\\0]", name):
        raise ValueError(f"{name!r} should be a file's name, without a folder")
    return name


def _unit(name: str) -> str:
    spelled = {unit.lower(): unit for unit in _UNITS}
    if name.lower() not in spelled or name.startswith("mW"):
        raise ValueError(
            f"{name!r} should be W, kW, MW, Wh, kWh, MWh, one of the last three with -counter, or pu. "
            "For reactive power, write var for W, as in kvar or kvarh"
        )
    return spelled[name.lower()]


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise ValueError(f"{name!r} should be a time zone such as Europe/Berlin, America/Chicago or UTC") from error
    return name


def _encoding(name: str) -> str:
    try:
        b"a".decode(codecs.lookup(name).name, "replace")
    except (LookupError, ValueError) as error:
        raise ValueError(f"{name!r} should be an encoding such as cp1250 or shift_jis") from error
    return name


Label = Annotated[int | str, BeforeValidator(_label)]
Labels = Annotated[list[int | str] | Literal["rest"], BeforeValidator(_labels_or_rest)]
FileName = Annotated[str, AfterValidator(_file_name)]
Unit = Annotated[str, AfterValidator(_unit)]
Voltage = Annotated[float, Field(ge=0.5, le=1.5)]


class Device(Section):
    """An inverter with a new PV plant of `peak_p_mw`, that of the grid's own `sgens`, or a static var compensator.

    An inverter has its whole range at all times, unless it has a `priority` or lacks a `night_mode`. With a priority,
    its apparent power stays within `sn_mva`. Without a night mode it gives nothing below `no_vars_below_mw` and all
    from `full_vars_from_mw`, which are by default 5% and 20% of its rated power, as in IEEE 1547.
    """

    bus: Label
    min_q_mvar: float
    max_q_mvar: float
    peak_p_mw: NotNegative = 0.0
    sn_mva: Positive | None = None
    sgens: list[Label] = []
    name: str | None = None
    priority: Literal["var", "watt", "power_factor"] | None = None
    night_mode: bool | None = None
    no_vars_below_mw: NotNegative | None = None
    full_vars_from_mw: NotNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.night_mode is not False and (self.no_vars_below_mw or self.full_vars_from_mw):
            raise ValueError(
                "`no_vars_below_mw` and `full_vars_from_mw` need `night_mode: false`. Set it, or remove them"
            )
        return self._require_order("min_q_mvar", "max_q_mvar", strictly=True)


class BusLimits(Section):
    buses: list[Label]
    min_vm_pu: Voltage | None = None
    max_vm_pu: Voltage | None = None


class Meter(Section):
    """At a `bus`, or `at` each of some places. `accuracy` is its noise, as a relative standard deviation."""

    bus: Label | None = None
    at: Literal["substation", "devices", "ends"] | None = None
    quantity: Literal["vm_pu", "p_mw", "q_mvar", "device_p_mw"] = "vm_pu"
    accuracy: Annotated[float, Field(ge=0, le=0.2)] = 0.002

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.bus is None) == (self.at is None):
            raise ValueError("a meter has either a `bus` or an `at`, as in {bus: 11} or {at: substation}")
        return self


def _some_voltage(meters: list[Meter]) -> list[Meter]:
    if not any(meter.quantity == "vm_pu" for meter in meters):
        found = "voltage meter" if meters else "meter at all"
        raise ValueError(f"there is no {found}. List some, as in [{{bus: 11}}], or write null to meter every bus")
    return meters


class Transformer(Section):
    """In front of the substation's bus, with a tap changer on its low side and no iron loss."""

    sn_mva: Positive = 10.0
    vn_hv_kv: Positive = 110.0
    vk_percent: Positive = 8.0
    vkr_percent: NotNegative = 0.4
    tap_steps: Annotated[int, Field(ge=1, le=32)] = 8
    tap_step_percent: Annotated[float, Field(gt=0, le=5)] = 1.25

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tap_steps * self.tap_step_percent > 40:
            raise ValueError("tap_steps times tap_step_percent must be at most 40")
        return self._require_order("vkr_percent", "vk_percent", strictly=True)


class Stepped(Section):
    min_position: int | None = None
    max_position: int | None = None
    max_moves_per_day: Annotated[int, Field(ge=0)] | None = None


class Tap(Stepped):
    trafo: Label | None = None
    trafo3w: Label | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.trafo is None) == (self.trafo3w is None):
            raise ValueError("a tap changer has either a `trafo` or a `trafo3w`, as in {trafo: 0}")
        return self


class Bank(Stepped):
    """One of the grid's `shunt`s, or a new bank at a `bus`."""

    shunt: Label | None = None
    bus: Label | None = None
    step_mvar: Positive | None = None
    steps: Annotated[int, Field(ge=1, le=64)] = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.shunt is None) == (self.bus is None) or (self.bus is None) != (self.step_mvar is None):
            raise ValueError("a bank is a shunt of the grid, as in {shunt: 0}, or new: {bus: 29, step_mvar: 0.3}")
        return self


def _all_or(value: Any, handler: Any) -> Any:
    """Errors in an entry keep their place, which a plain union would bury."""
    if value != "all" and not isinstance(value, list):
        raise ValueError(f"{value!r} should be `all`, a list, or [] to freeze them")
    return value if value == "all" else handler(value)


def _or_all(entry: type) -> Any:
    return GetPydanticSchema(
        lambda _, handler: core_schema.no_info_wrap_validator_function(
            _all_or,
            handler(list[entry]),  # type: ignore[valid-type]
            serialization=core_schema.wrap_serializer_function_ser_schema(_all_or),
        )
    )


class GridParams(Section):
    min_vm_pu: Voltage = 0.95
    max_vm_pu: Voltage = 1.05
    limits: list[BusLimits] = []
    substation_vm_pu: float | None = 1.0
    devices: Annotated[list[Device], Field(min_length=1)] | None = None
    max_devices: Count = 20
    meters: Annotated[list[Meter], AfterValidator(_some_voltage)] | None = None
    transformer: Transformer | None = None
    taps: Annotated[list[Tap] | Literal["all"], _or_all(Tap)] = []
    banks: Annotated[list[Bank] | Literal["all"], _or_all(Bank)] = []
    moves_per_day: Annotated[float, Field(gt=0, le=10_000)] = 6.0
    budget_share: Annotated[float, Field(gt=0, le=1)] = 0.97
    share_out_of_limits: Annotated[float, Field(gt=0, le=0.5)] | None = None
    reduce: bool = False
    impedance_unit: Literal["pu", "ohm"] | None = None
    power_unit: Literal["MW", "kW"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_order("min_vm_pu", "max_vm_pu", strictly=True)
        if self.substation_vm_pu is not None:
            self._require_order("min_vm_pu", "substation_vm_pu", strictly=False)
            self._require_order("substation_vm_pu", "max_vm_pu", strictly=False)
        return self


class TableFile(Section):
    """A file in `inputs/`, and what it leaves open."""

    file: FileName
    dates: Literal["day-first", "month-first", "year-first"] | None = None
    decimal: Literal["point", "comma"] | None = None
    stamps: Literal["start", "end"] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    sheet: Annotated[str, BeforeValidator(str)] | None = None


class HistoryFile(TableFile):
    unit: Unit | None = None
    units: dict[Annotated[str, BeforeValidator(str)], Unit] = {}
    any_year: bool = False
    keep: list[Annotated[str, BeforeValidator(str)]] = []


class LogFile(TableFile):
    shift_minutes: Annotated[int, Field(ge=-1440, le=1440)] = 0


_BY_NAME = BeforeValidator(lambda entry: {"file": entry} if isinstance(entry, str) else entry)


class SeriesUse(Section):
    name: Annotated[str, BeforeValidator(lambda value: str(_label(value)))]
    loads: Labels = []
    sgens: Labels = []
    mode: Literal["power", "shape"] = "power"


class HistoryParams(Section):
    seed: Seed = 0
    pretrain_days: Count = 200
    validation_days: Count = 20
    test_days: Count = 20
    files: list[Annotated[HistoryFile, _BY_NAME]] = []
    series: list[SeriesUse] = []
    reactive: bool = False
    match_numbers: bool = False
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    max_gap_minutes: Annotated[int, Field(ge=0, le=1440)] = 120

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({entry.file for entry in self.files}) < len(self.files):
            raise ValueError("each file may stand once")
        if self.series and not self.files:
            raise ValueError("`series` needs `files` to take them from")
        return self


class LogColumn(Section):
    """It `means` what that heading would, or with null nothing. The checks leave one to `keep` as it is."""

    name: Annotated[str, BeforeValidator(lambda value: str(_label(value)))]
    means: str | None = ""
    factor: float = 1.0
    keep: bool = False


class LogParams(Section):
    files: list[Annotated[LogFile, _BY_NAME]] = []
    columns: list[LogColumn] = []
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    held_out_share: Annotated[float, Field(ge=0.05, le=0.5)] = 0.2
