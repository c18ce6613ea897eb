"""The sections of `params.yaml` that describe the grid, the history and the log. `params.py` has the rest.

The docstrings of the sections and of their fields are Markdown for users, from which `docs/parameters.md` is written.
"""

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
    """Each entry is an inverter or a static var compensator. An inverter drives some of the grid's own `sgens`, or a
    new PV plant of `peak_p_mw`. An entry with neither is a var compensator.

    An inverter has its whole reactive range at all times, unless `priority` or `night_mode: false` makes [the range
    follow its active power](inputs.md#what-an-inverter-can-give).
    """

    bus: Label
    """The bus to which it is connected, by index or name."""
    min_q_mvar: float
    """The lowest reactive power that it can inject, in MVAr. A negative value means that it absorbs."""
    max_q_mvar: float
    """The highest reactive power that it can inject, in MVAr."""
    peak_p_mw: NotNegative = 0.0
    """The peak power of a new PV plant behind the inverter, in MW. With 0, no plant is added."""
    sn_mva: Positive | None = None
    """The rated apparent power in MVA, by which droop scales its Volt/VAR curve. With `null`, it covers the peak active
    power and the full reactive power together.
    """
    sgens: list[Label] = []
    """The static generators of the grid that the inverter drives, by index or name. They must be at its bus."""
    name: str | None = None
    """The name in reports and exports. With `null`, it is named after its only generator, or after its bus as in
    `inverter_17`.
    """
    priority: Literal["var", "watt", "power_factor"] | None = None
    """What the inverter keeps when its apparent power would exceed `sn_mva`. `var` curtails the active power, `watt`
    clips the reactive power, and `power_factor` reduces both. With `null`, the rating does not limit it.
    """
    night_mode: bool | None = None
    """Whether the inverter gives reactive power while it makes no active power. With `null`, it does."""
    no_vars_below_mw: NotNegative | None = None
    """The active power in MW below which it gives no reactive power. This needs `night_mode: false`. With `null`, it is
    5% of the rated power, as in IEEE 1547.
    """
    full_vars_from_mw: NotNegative | None = None
    """The active power in MW from which it has its whole reactive range. This needs `night_mode: false`. With `null`,
    it is 20% of the rated power, as in IEEE 1547.
    """

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.night_mode is not False and (self.no_vars_below_mw or self.full_vars_from_mw):
            raise ValueError(
                "`no_vars_below_mw` and `full_vars_from_mw` need `night_mode: false`. Set it, or remove them"
            )
        return self._require_order("min_q_mvar", "max_q_mvar", strictly=True)


class BusLimits(Section):
    """Each entry gives some buses voltage limits of their own, as in `{buses: [Hospital, 17], min_vm_pu: 0.97}`."""

    buses: list[Label]
    """The buses, by index or name."""
    min_vm_pu: Voltage | None = None
    """Their lower limit, in p.u. With `null`, `grid.min_vm_pu` applies."""
    max_vm_pu: Voltage | None = None
    """Their upper limit, in p.u. With `null`, `grid.max_vm_pu` applies."""


class Meter(Section):
    """Each entry places [meters](meters.md#meters), and has either a `bus` or an `at`."""

    bus: Label | None = None
    """The bus of a single meter, by index or name."""
    at: Literal["substation", "devices", "ends"] | None = None
    """Places that get a meter each: the substation, the buses of all devices, or the line ends that voltvar chooses for
    bellwether meters.
    """
    quantity: Literal["vm_pu", "p_mw", "q_mvar", "device_p_mw"] = "vm_pu"
    """What is measured. `vm_pu` is the voltage, `p_mw` and `q_mvar` are the bus's injections, and `device_p_mw` is the
    generation at a device's bus.
    """
    accuracy: Annotated[float, Field(ge=0, le=0.2)] = 0.002
    """The meter's noise, as a relative standard deviation. For example, 0.002 is 0.2%."""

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
    """This transformer is added in front of the substation's bus. It has a tap changer on its low side, and no iron
    loss.
    """

    sn_mva: Positive = 10.0
    """The rated apparent power, in MVA."""
    vn_hv_kv: Positive = 110.0
    """The rated voltage of the high side, in kV."""
    vk_percent: Positive = 8.0
    """The short-circuit voltage, in percent."""
    vkr_percent: NotNegative = 0.4
    """The real part of the short-circuit voltage, in percent. It must be below `vk_percent`."""
    tap_steps: Annotated[int, Field(ge=1, le=32)] = 8
    """The number of tap positions on each side of neutral."""
    tap_step_percent: Annotated[float, Field(gt=0, le=5)] = 1.25
    """The change of voltage with each tap step, in percent. Multiplied by `tap_steps`, it may be at most 40."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tap_steps * self.tap_step_percent > 40:
            raise ValueError("tap_steps times tap_step_percent must be at most 40")
        return self._require_order("vkr_percent", "vk_percent", strictly=True)


class Stepped(Section):
    """What a tap changer and a capacitor bank have in common."""

    min_position: int | None = None
    """The lowest position that it may take. With `null`, the equipment's own limit applies."""
    max_position: int | None = None
    """The highest position that it may take. With `null`, the equipment's own limit applies."""
    max_moves_per_day: Annotated[int, Field(ge=0)] | None = None
    """A hard cap on its moves in a day, which is kept even if the voltage limits need more. With `null`, it has no
    cap.
    """


class Tap(Stepped):
    """Each entry lets one tap changer or regulator move, and has either a `trafo` or a `trafo3w`."""

    trafo: Label | None = None
    """A two-winding transformer of the grid, by index or name."""
    trafo3w: Label | None = None
    """A three-winding transformer of the grid, by index or name."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.trafo is None) == (self.trafo3w is None):
            raise ValueError("a tap changer has either a `trafo` or a `trafo3w`, as in {trafo: 0}")
        return self


class Bank(Stepped):
    """Each entry lets one capacitor bank switch. It is either a `shunt` of the grid, or a new bank with a `bus` and a
    `step_mvar`.
    """

    shunt: Label | None = None
    """A shunt of the grid, by index or name."""
    bus: Label | None = None
    """The bus of a new bank, by index or name. The bank starts switched off."""
    step_mvar: Positive | None = None
    """The reactive power of each step of a new bank, in MVAr."""
    steps: Annotated[int, Field(ge=1, le=64)] = 1
    """The number of steps of a new bank."""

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
        ),
        lambda schema, handler: {"anyOf": [{"const": "all"}, handler(schema)]},
    )


class GridParams(Section):
    """This section says what the controller must achieve on the feeder, which equipment it moves, and what it measures.
    [Your own grid](inputs.md) describes the grid files.
    """

    min_vm_pu: Voltage = 0.95
    """The lower voltage limit, in p.u."""
    max_vm_pu: Voltage = 1.05
    """The upper voltage limit, in p.u."""
    limits: list[BusLimits] = []
    """Other voltage limits for some of the buses."""
    substation_vm_pu: float | None = 1.0
    """The voltage of the substation's source in p.u., which must lie within the limits. With `null`, the value in the
    grid file is kept.
    """
    devices: Annotated[list[Device], Field(min_length=1)] | None = None
    """The inverters and var compensators to control. With `null`, they are [found in the grid
    file](inputs.md#devices).
    """
    max_devices: Count = 20
    """The most devices to take from a grid that marks no static generator (`sgen`) as controllable."""
    meters: Annotated[list[Meter], AfterValidator(_some_voltage)] | None = None
    """The meters that controllers can read, of which at least one must measure a voltage. With `null`, every bus has P,
    Q and V, or the columns of the study's log are the meters.
    """
    transformer: Transformer | None = None
    """A new transformer with a tap changer in front of the substation. With `null`, none is added."""
    taps: Annotated[list[Tap] | Literal["all"], _or_all(Tap)] = []
    """The tap changers and regulators that [may move](steppers.md#what-may-move). Those that are not listed stay where
    they are.
    """
    banks: Annotated[list[Bank] | Literal["all"], _or_all(Bank)] = []
    """The capacitor banks that may switch. Those that are not listed stay as they are."""
    moves_per_day: Annotated[float, Field(gt=0, le=10_000)] = 6.0
    """The switching budget: the mean number of moves a day, for all tap changers and capacitor banks together. A move
    is one step of one of them.
    """
    budget_share: Annotated[float, Field(gt=0, le=1)] = 0.97
    """The share of `moves_per_day` that `alsac` and the OPFs aim at, so that chance seldom takes them above the
    budget.
    """
    share_out_of_limits: Annotated[float, Field(gt=0, le=0.5)] | None = None
    """The share of the time for which voltages may be out of limits, beyond the time that no control can avoid. For
    example, 0.01 is 1%. With `null`, the limits are held only at the instant of each decision.
    """
    reduce: bool = False
    """Whether to train on a [reduced copy](large-feeders.md) of a large OpenDSS circuit. After a change, run
    `voltvar pipeline`.
    """
    impedance_unit: Literal["pu", "ohm"] | None = None
    """The unit of the impedances in a MATPOWER file. Give it if the file is refused as implausible."""
    power_unit: Literal["MW", "kW"] | None = None
    """The unit of the powers in a MATPOWER file. Give it if the file is refused as implausible."""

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
    """The name of the file in `inputs/`, without a folder."""
    dates: Literal["day-first", "month-first", "year-first"] | None = None
    """The order of day, month and year in its dates."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of its numbers."""
    stamps: Literal["start", "end"] | None = None
    """Whether a time stamp marks the start or the end of its interval."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """The text encoding, such as `cp1250`, if it is not UTF-8, UTF-16 or Windows-1252."""
    sheet: Annotated[str, BeforeValidator(str)] | None = None
    """The sheet to read from a workbook. With `null`, all sheets that hold data are read."""


class HistoryFile(TableFile):
    """Each entry is one history file, and may be just its name. The other keys settle what the file leaves open. Where
    they are `null`, voltvar finds the answer in the file, or stops and asks for it.
    """

    unit: Unit | None = None
    """The [unit](history-files.md#units) of the series for which the file states none, such as `kW`, `kWh` or
    `kWh-counter`. `pu` marks a shape without a size.
    """
    units: dict[Annotated[str, BeforeValidator(str)], Unit] = {}
    """The units of single series, as in `{Mill: kW}`. They overrule the file's headings."""
    any_year: bool = False
    """Whether to match this file to the others by month and day, whatever its year."""
    keep: list[Annotated[str, BeforeValidator(str)]] = []
    """The series that the [plausibility checks](history-series.md#checks-for-sense) must leave as they are."""


class LogFile(TableFile):
    """Each entry is one log file, and may be just its name. The other keys settle what the file leaves open. Where they
    are `null`, voltvar finds the answer in the file, or stops and asks for it.
    """

    shift_minutes: Annotated[int, Field(ge=-1440, le=1440)] = 0
    """The minutes to add to the file's times, to correct a wrong clock."""


_BY_NAME = BeforeValidator(lambda entry: {"file": entry} if isinstance(entry, str) else entry)


class SeriesUse(Section):
    """Each entry assigns one series of the history files to elements of the grid, and overrules the matching by
    name.
    """

    name: Annotated[str, BeforeValidator(lambda value: str(_label(value)))]
    """The name of the series."""
    loads: Labels = []
    """The loads that follow it, by index or name. `rest` stands for all loads that have no other series."""
    sgens: Labels = []
    """The static generators that follow it, by index or name. `rest` stands for all that have no other series."""
    mode: Literal["power", "shape"] = "power"
    """With `power`, the series is the elements' power, which they share in proportion to their powers in the grid file.
    With `shape`, it is scaled to peak at each element's power in the grid file.
    """


class HistoryParams(Section):
    """The history is the load and generation that the feeder is simulated with. Its whole days are shuffled, and then
    split between stage one, validation and the test. The days that are left are for stage two.
    """

    seed: Seed = 0
    """The random seed of the shuffle."""
    pretrain_days: Count = 200
    """The number of days for stage one."""
    validation_days: Count = 20
    """The number of days on which checkpoints are judged and the baselines are tuned."""
    test_days: Count = 20
    """The number of days on which the methods are scored."""
    files: list[Annotated[HistoryFile, _BY_NAME]] = []
    """The [history files](history-files.md) in `inputs/`. Without any, the built-in year is used."""
    series: list[SeriesUse] = []
    """[Which loads and generators follow which series](history-series.md#from-series-to-elements), where the names do
    not say so. This needs `files`.
    """
    reactive: bool = False
    """Whether loads follow the files' [reactive power](history-series.md#reactive-power), in place of their power
    factor in the grid file. `voltvar init` turns it on.
    """
    match_numbers: bool = False
    """Whether a series such as `Bus 1003` goes to [the only element with its
    number](history-series.md#from-series-to-elements), such as `Load_1003`. `voltvar init` turns it on.
    """
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    """The time zone of the files' local times, such as `Europe/Berlin`."""
    max_gap_minutes: Annotated[int, Field(ge=0, le=1440)] = 120
    """The longest gap in a series that is filled by interpolation. A day with a longer gap is left out."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({entry.file for entry in self.files}) < len(self.files):
            raise ValueError("each file may stand once")
        if self.series and not self.files:
            raise ValueError("`series` needs `files` to take them from")
        return self


class LogColumn(Section):
    """Each entry says how to read one column, as in `{name: F12.PT3, means: bus 17 V (kV)}`."""

    name: Annotated[str, BeforeValidator(lambda value: str(_label(value)))]
    """The column's heading or tag in the file."""
    means: str | None = ""
    """A heading that says what the column holds, such as `bus 17 V (kV)`. With an empty text, the column's own heading
    is used. With `null`, the column is left out.
    """
    factor: float = 1.0
    """A factor on the column's values, such as the ratio of an instrument transformer."""
    keep: bool = False
    """Whether the checks for bad data must leave the column as it is."""


class LogParams(Section):
    """A [log](logs.md) is what the feeder's meters recorded under today's controls, such as a SCADA export. voltvar
    calibrates the model on it before stage one.
    """

    files: list[Annotated[LogFile, _BY_NAME]] = []
    """The logs in `inputs/`. After you add the first or remove the last, run `voltvar pipeline`."""
    columns: list[LogColumn] = []
    """How to read the columns whose headings or values need help."""
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    """The time zone of the files' local times, such as `Europe/Berlin`."""
    held_out_share: Annotated[float, Field(ge=0.05, le=0.5)] = 0.2
    """The share of the log's days that is held out of the calibration, and used to check it."""
