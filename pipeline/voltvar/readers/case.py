"""A study's grid and history, from its parameters and the user's files."""

from collections.abc import Mapping

from voltvar.config import GridParams, HistoryParams, Params
from voltvar.config.feeder_names import BENCHMARKS
from voltvar.config.inputs import SeriesUse
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.history import History, assign_profiles, simbench_history
from voltvar.history.series import split_days
from voltvar.readers.circuits.model import circuit_model
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.grids.check import check_model
from voltvar.readers.grids.load_shares import set_load_shares
from voltvar.readers.grids.meters import set_meters
from voltvar.readers.grids.model import Model, benchmark_model, build_model, true_feeder, with_demand_of
from voltvar.readers.grids.own_controls import control_bands
from voltvar.readers.grids.steppers import set_steppers
from voltvar.readers.histories import mapping, profiles
from voltvar.readers.histories.quarters import Quarters
from voltvar.readers.histories.reader import Reading
from voltvar.readers.logs.capability import require_device_power
from voltvar.readers.logs.matching import matched
from voltvar.readers.logs.reader import LogTable
from voltvar.readers.reading import Source


def make_model(grid: Source, params: Params, log: LogTable | None = None, is_new: bool = False) -> Model:
    """In a study that `is_new`, the model's devices also have the capability that `init` writes for them."""
    if isinstance(grid, SourceCircuit):
        model = circuit_model(
            grid, params.feeder, params.grid, lambda bus: bool(log and log.reads_voltage_at(bus)), is_new
        )
        model.notes.extend([f"The objective is `{params.objective}`.", *set_steppers(model.net, params, {})])
        return model
    if grid.source in BENCHMARKS:
        model = benchmark_model(grid.net, params.grid)
    else:
        model = build_model(grid, params.feeder, params.grid, is_new)
        model.notes.extend(check_model(grid, model, params.grid, params.objective))
    model.notes.extend(set_load_shares(model.net, grid, params.objective))
    model.notes.extend(set_steppers(model.net, params, control_bands(grid.net)))
    return model


def on_one_calendar(readings: Mapping[str, Reading], params: HistoryParams) -> Quarters | None:
    return Quarters.of(readings, {entry.file for entry in params.files if entry.any_year}) if readings else None


def make_profiles(
    grid: Source, model: Model, quarters: Quarters | None, params: HistoryParams
) -> profiles.Profiles | None:
    """`None` for the benchmark, whose profiles are part of it."""
    elements = mapping.elements_table(model.loads, model.sgens)
    if quarters:
        assigned = mapping.assign(elements, model.place_names, quarters, params.series, params.match_numbers)
        return profiles.from_files(assigned, quarters, params.max_gap_minutes)
    return None if model.is_benchmark else profiles.built_in(elements, grid.profiles)


def default_uses(model: Model, quarters: Quarters, by_number: bool = False) -> list[SeriesUse]:
    elements = mapping.elements_table(model.loads, model.sgens)
    return mapping.default_uses(elements, model.place_names, quarters, by_number)


def completed(
    model: Model, made: profiles.Profiles | None, params: Params, log: LogTable | None = None
) -> tuple[Feeder, History]:
    """Unless the parameters list the meters, a `log`'s columns are them."""
    if made is None:
        assign_profiles(model.net)
    else:
        model.net["demand"] = made.demand
    meters = params.grid.meters
    if log and not meters:
        found, _ = matched(log, Feeder.from_net(model.net))
        if reason := found.lacks:
            raise InputError(f"{log.source}: {reason}")
        require_device_power(found)
        meters = found.meters(params.uncertainty)
    if meters:
        set_meters(model.net, meters, model.is_benchmark)
    history = History(made.table, split_days(made.n_days, params.history)) if made else simbench_history(params.history)
    return Feeder.from_net(model.net), history


def second_feeder(grid: Source, model: Feeder, params: GridParams) -> Feeder:
    """The network of a second file, with the model's demand, devices and limits."""
    if isinstance(grid, SourceCircuit) != model.is_unbalanced:
        raise InputError(f"{grid.source} and the model must both be OpenDSS circuits, or neither. Give another file.")
    if not isinstance(grid, SourceCircuit):
        return true_feeder(grid, model, params)
    read = {*model.bus_names, *(name.partition(".")[0] for name in model.bus_names)}
    net = circuit_model(grid, model.net.name, params, read.__contains__).net
    if net.bus.name.tolist() != model.net.bus.name.tolist():
        odd = sorted(set(net.bus.name) ^ set(model.net.bus.name)) or ["their order"]
        raise InputError(
            f"{grid.source} must have the model's loads, plants, regulators and banks, but differs in {listed(odd)}."
        )
    return with_demand_of(model, net, grid.source)
