"""A grid's tap changers and banks: found in its tables, or listed and added in `params.yaml`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from voltvar.config import GridParams, Params
from voltvar.config.inputs import Bank, Label, Stepped
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid.circuit import is_circuit
from voltvar.grid.goal import NO_LIMITS_PU
from voltvar.grid.solver.balanced import bus_nodes, solved_idle
from voltvar.grid.steppers import COLUMNS, POSITION_COLUMNS, Steppers, is_tabled, make_tap_act
from voltvar.readers.grids.limits import set_limits
from voltvar.readers.grids.own_controls import Bands
from voltvar.readers.labels import find_rows
from voltvar.runtime.types import Net

MAX_STEPPERS, _MAX_POSITIONS = 32, 129
_NEEDS = {
    "trafo": "in service and supplied, with a tap_side, a tap_step_percent, a tap_neutral, and tap_min below tap_max",
    "shunt": "in service and supplied, with a q_mvar and a max_step of 1 or more",
}
_Element = tuple[str, int]


def add_hardware(net: Net, params: GridParams) -> list[Bank]:
    """Add `grid.transformer` and the new banks. Returns the listed banks, with each new one as the shunt that it is."""
    if new := params.transformer:
        if net.ext_grid.bus.nunique() > 1:
            raise InputError("params.yaml: `grid.transformer` is for a grid with one substation. Set it to null.")
        low, high = int(net.ext_grid.bus.iloc[0]), pp.create_bus(net, new.vn_hv_kv, "source")
        if new.vn_hv_kv < net.bus.vn_kv[low]:
            raise InputError(f"params.yaml: `grid.transformer.vn_hv_kv` must be {net.bus.vn_kv[low]:g} or more.")
        taps = {"tap_min": -new.tap_steps, "tap_max": new.tap_steps, "tap_step_percent": new.tap_step_percent}
        pp.create_transformer_from_parameters(
            net, high, low, new.sn_mva, new.vn_hv_kv, net.bus.vn_kv[low], new.vkr_percent, new.vk_percent, 0.0, 0.0,
            tap_side="lv", tap_neutral=0, tap_pos=0, tap_changer_type="Ratio", name="substation", **taps,
        )  # fmt: skip
        pp.create_load(net, high, 0.0)
        net.ext_grid["bus"] = high
        set_limits(net, params)
        net.bus.loc[high, ["min_vm_pu", "max_vm_pu"]] = NO_LIMITS_PU
    banks = list(params.banks) if isinstance(params.banks, list) else []
    for number, bank in enumerate(banks):
        if bank.bus is not None and bank.step_mvar:
            bus = _one(net.bus, bank.bus, "bus", f"grid.banks.{number}.bus")
            shunt = pp.create_shunt(net, bus, -bank.step_mvar, step=0, max_step=bank.steps, name=f"bank_{bus}")
            banks[number] = bank.changed({"shunt": int(shunt)})
    return banks


def set_steppers(net: Net, params: Params, bands: Bands) -> list[str]:
    """Give `net` its tables `steppers` and `goal`, unless it needs none. Returns notes."""
    grid, banks = params.grid, add_hardware(net, params.grid)
    if grid.taps or grid.banks or params.objective != "loss" or grid.share_out_of_limits:
        budgets = grid.model_dump(include={"moves_per_day", "budget_share", "share_out_of_limits"}, exclude_none=True)
        net["goal"] = pd.DataFrame([{"objective": params.objective, **budgets}])
    if not (grid.taps or grid.banks):
        return []
    node = pd.Series(net.bus.index if is_circuit(net) else bus_nodes(solved_idle(net)), net.bus.index)
    found, notes = dict(_candidates(net, node)), list[str]()
    chosen = {key: Stepped() for key in found if (grid.banks if key[0] == "shunt" else grid.taps) == "all"}
    for name, entries in (("taps", grid.taps if isinstance(grid.taps, list) else []), ("banks", banks)):
        for number, entry in enumerate(entries):
            table = next(table for table in POSITION_COLUMNS if getattr(entry, table, None) is not None)
            key = table, _one(net[table], getattr(entry, table), table, setting := f"grid.{name}.{number}")
            if key not in found or key in chosen:
                why = "stands twice" if key in chosen else f"cannot be stepped: it must be {_NEEDS[table[:5]]}"
                raise InputError(f"params.yaml: `{setting}` is {table} {key[1]}, which {why}. Mend that, or remove it.")
            chosen[key] = entry
    groups = [group for group in _in_parallel(net, node, found) if chosen.keys() & set(group)]
    if not groups:
        return ["Warning: the grid has no tap changer and no switchable shunt, so nothing switches."]
    if len(groups) > MAX_STEPPERS:
        raise InputError(
            f"params.yaml: {len(groups)} tap changers and banks may move, and the limit is {MAX_STEPPERS}. List those "
            "that switch under load, as in `taps: [{trafo: 0}]` and `banks: [{shunt: 0}]` under `grid`."
        )
    rows = [row for number, group in enumerate(groups) for row in _rows(net, number, group, found, chosen, bands)]
    order = list(found).index
    net["steppers"] = pd.DataFrame(sorted(rows, key=lambda row: order((row["table"], row["element"]))), columns=COLUMNS)
    steppers = Steppers.of(net)
    if steppers.is_tap.any() and not is_circuit(net):  # no tap holds the voltage in front of it
        net.bus.loc[node.isin(node[net.ext_grid.bus]), ["min_vm_pu", "max_vm_pu"]] = NO_LIMITS_PU
    if changed := start_steppers(net):
        notes.append(f"Changed: {listed(changed)} get the tap_changer_type Ratio, or a whole position in their range.")
    ranges = zip(steppers.names, steppers.lowest, steppers.highest, strict=True)
    spans = ", ".join(f"{name} from {lowest:g} to {highest:g}" for name, lowest, highest in ranges)
    notes.append(f"These may move, {grid.moves_per_day:g} times a day in all: {spans}.")
    if own := [name for name, band in zip(steppers.names, steppers.band_pu[0], strict=True) if band > 0]:
        notes.append(f"`own_controls` takes the settings of the net's controllers for {listed(own)}.")
    return notes


def start_steppers(net: Net) -> list[str]:
    """Make the steppers act, and put them where they start. Returns the elements that this changes."""
    steppers, changed = Steppers.of(net), []
    for row, own in zip(steppers.members.itertuples(), steppers.of_elements(steppers.start), strict=True):
        if (
            make_tap_act(net, row.table, row.element)
            or net[row.table].at[row.element, POSITION_COLUMNS[row.table]] != own
        ):
            changed.append(f"{row.table} {row.element}")
    steppers.set_in(net, steppers.start)
    return changed


def _one(table: pd.DataFrame, label: Label, kind: str, setting: str) -> int:
    first, *others = find_rows(table, [label], kind, setting)
    if others:
        raise InputError(f"params.yaml: `{setting}` names several: {kind} {[first, *others]}. Give one's index.")
    return first


def _number(row: pd.Series, column: str) -> float:
    return float(pd.to_numeric(pd.Series([row.get(column)]), errors="coerce").astype(float).iloc[0])


def _candidates(net: Net, node: pd.Series) -> Iterator[tuple[_Element, tuple[float, float, float]]]:
    """What could move, in the tables' order, with its lowest, highest and present position."""
    is_open = net.switch[~net.switch.closed.astype(bool)]
    for table, column in POSITION_COLUMNS.items():
        cut_off = set(is_open.element[is_open.et == {"trafo": "t", "trafo3w": "t3"}.get(table)])
        for index, row in net[table][net[table].in_service.astype(bool)].iterrows():
            if table == "shunt":
                lowest, highest, rest, acts = 0.0, _number(row, "max_step"), 0.0, abs(_number(row, "q_mvar")) > 0
            else:
                lowest, highest, rest = (_number(row, f"tap_{name}") for name in ("min", "max", "neutral"))
                acts = abs(_number(row, "tap_step_percent")) > 0 and str(row.get("tap_changer_type")) != "Ideal"
                acts = acts and np.isfinite(rest) and not abs(abs(_number(row, "tap_step_degree")) - 90) < 30
            lowest, highest = np.ceil(lowest), np.floor(highest)
            if is_tabled(row):  # as far as its table goes without a gap
                steps = net[f"{table[:5]}_characteristic_table"]
                steps = set(steps.step[steps.id_characteristic == row.id_characteristic_table])
                lowest = max(lowest, next(n for n in range(int(row[column]), -999, -1) if n - 1 not in steps))
                highest = min(highest, next(n for n in range(int(row[column]), 999) if n + 1 not in steps))
            live = (node[row.filter(regex=r"^(\wv_)?bus$").astype(int)] >= 0).all() and index not in cut_off
            has_side = table == "shunt" or str(row.get("tap_side")) in ("hv", "mv", "lv")
            if live and has_side and (acts or is_tabled(row)) and 0 < highest - lowest < _MAX_POSITIONS:
                now = np.nan_to_num(_number(row, column), nan=np.nan_to_num(rest))
                yield (table, int(index)), (lowest, highest, float(np.clip(np.round(now), lowest, highest)))


def _in_parallel(net: Net, node: pd.Series, found: dict[_Element, Any]) -> list[list[_Element]]:
    """Transformers that feed one node move together, or current would circle between them."""
    groups: dict[Any, list[_Element]] = {}
    for table, index in found:
        key = (table, index) if table == "shunt" else node[_regulated(net, table, index)]
        groups.setdefault(key, []).append((table, index))
    return list(groups.values())


def _regulated(net: Net, table: str, index: int) -> int:
    row = net[table].loc[index]
    return int(
        row.bus if table == "shunt" else row.mv_bus if table == "trafo3w" and row.tap_side != "lv" else row.lv_bus
    )


def _rows(
    net: Net,
    number: int,
    group: list[_Element],
    found: dict[_Element, Any],
    chosen: dict[_Element, Stepped],
    bands: Bands,
) -> list[dict[str, Any]]:
    def raises(table: str, index: int) -> float:
        row = net[table].loc[index]
        return 1.0 if table == "shunt" else (-1.0) ** ((row.tap_side == "hv") + (_number(row, "tap_step_percent") < 0))

    name = " and ".join(str(net[t].name[index]) if is_circuit(net) else f"{t} {index}" for t, index in group)
    rows, ends, caps = [], [], []
    for key in group:
        (lowest, highest, now), limits, sign = found[key], chosen.get(key, Stepped()), raises(*key) * raises(*group[0])
        lowest = lowest if limits.min_position is None else max(lowest, limits.min_position)
        highest = highest if limits.max_position is None else min(highest, limits.max_position)
        offset = now - sign * found[group[0]][2]
        ends.append([sign * (end - offset) for end in (lowest, highest)][:: int(sign)])
        caps += [] if limits.max_moves_per_day is None else [limits.max_moves_per_day]
        rows.append({"table": key[0], "element": key[1], "sign": sign, "offset": offset})
    lowest, highest = max(low for low, _ in ends), min(high for _, high in ends)
    if lowest >= highest:
        raise InputError(
            f"params.yaml: the limits of {name} leave no two positions. Widen min_position and max_position, "
            "or freeze it by leaving it out of `grid.taps` and `grid.banks`."
        )
    band = next((bands[key] for key in group if key in bands), (_regulated(net, *group[0]), np.nan, np.nan))
    shared = {"name": name, "stepper": number, "lowest": lowest, "highest": highest}
    shared |= {"start": np.clip(found[group[0]][2], lowest, highest), "max_moves_per_day": min(caps, default=np.nan)}
    return [row | shared | dict(zip(("bus", "lower_vm_pu", "upper_vm_pu"), band, strict=True)) for row in rows]
