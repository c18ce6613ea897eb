"""The approximate model and the history."""

from voltvar.control.rivals.circuit_controls import usual_position
from voltvar.errors import InputError
from voltvar.estimation.fitting import MOST_CHECKED_BUSES, can_be_supervised
from voltvar.files.notes import arranged
from voltvar.files.stored import sha256
from voltvar.grid import Feeder, variants
from voltvar.history import History
from voltvar.readers import case
from voltvar.readers.grids.model import Model
from voltvar.readers.histories.profiles import Profiles
from voltvar.readers.histories.reader import read_history
from voltvar.readers.logs.reader import LogTable, read_log_table
from voltvar.readers.reading import read_source
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.outlook import outlook
from voltvar.simulation.reduction import reduced
from voltvar.simulation.setting import Setting
from voltvar.study import Study


def read_case(study: Study, recorded: LogTable | None) -> tuple[Model, Profiles | None]:
    params, path = study.params, study.grid_file()
    try:
        grid = read_source(path or params.feeder, params.grid)
        model, history = case.make_model(grid, params, recorded), params.history
        readings = {
            each.file: read_history(
                study.inputs / each.file, each, history.timezone, history.series, reactive=history.reactive
            )
            for each in history.files
        }
        return model, case.make_profiles(grid, model, case.on_one_calendar(readings, history), history)
    except InputError as error:
        hint = " In params.yaml, such options are settings under `grid`, `history` and `history.files`."
        raise InputError(f"{error}{hint if ' --' in str(error) else ''}") from error


def _reduced(study: Study, whole: Feeder, history: History, notes: list[str]) -> Feeder:
    if not whole.is_unbalanced:
        raise InputError("params.yaml: `grid.reduce` is for OpenDSS circuits. Set it to false.")
    if whole.steppers:  # a script has them for its peak load, which would put J1 at 1.25 p.u. in the night
        position = usual_position(whole, ProfileDemand.of(whole, history), history.days("pretrain"))
        whole = variants.copied(whole, steppers=whole.steppers.starting_at(position))
    small, note = reduced(variants.with_demand_table(whole), history, may_group=not study.params.log.files)
    whole.save(study.whole)
    notes.append(note)
    return variants.with_open_lines_of(small, whole)


def prepare(study: Study, log: RunLog) -> None:
    params = study.params
    log.params(params.pick("feeder", "objective", "grid", "history"))
    recorded = read_log_table(study.log_files(), params.log) if params.log.files else None
    model, made = read_case(study, recorded)
    feeder, history = case.completed(model, made, params, recorded)
    if not feeder.control_names:
        raise InputError(
            f"{study.grid_file() or params.feeder} has no generator that could be a device. List the devices under "
            "`grid.devices` in params.yaml, as in [{bus: 17, min_q_mvar: -2, max_q_mvar: 2}]."
        )
    if params.grid.reduce:
        feeder = _reduced(study, feeder, history, model.notes)
    size = f"{feeder.n_buses} {feeder.names.bus_noun}"
    notes = [
        f"{params.feeder}: {size}, {feeder.n_devices} devices, {len(history.day_split)} days.",
        *model.notes,
        *(made.notes if made else []),
        *outlook(Setting(params, feeder, history)),
    ]
    if not can_be_supervised(feeder):
        remedy = "Set `grid.reduce` to true" if feeder.is_unbalanced else "List fewer meters under `grid.meters`"
        notes.append(
            f"Warning: with meters at more than {MOST_CHECKED_BUSES} buses, the controller does not notice a failed "
            f"meter or device, and only its interlock watches over it. {remedy} in params.yaml to have those checks."
        )
    feeder.save(study.approximate)
    history.save(study.history)
    log.metrics({"buses": feeder.n_buses, "devices": feeder.n_devices, "load_mw": feeder.nominal_load_mw})
    log.artifact("notes.txt", "\n".join(notes).encode())
    log.dataset(study.relative(study.history), sha256(study.history))
    log.produced(sha256(study.approximate))
    print("\n".join(arranged(notes)))
