"""The approximate model and the history."""

from voltvar.errors import InputError
from voltvar.files.notes import arranged
from voltvar.files.stored import sha256
from voltvar.readers import case
from voltvar.readers.grids.model import Model
from voltvar.readers.histories.profiles import Profiles
from voltvar.readers.histories.reader import read_history
from voltvar.readers.logs.reader import LogTable, read_log_table
from voltvar.readers.reading import read_source
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.outlook import outlook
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


def prepare(study: Study, log: RunLog) -> None:
    params = study.params
    log.params(params.pick("feeder", "objective", "grid", "history"))
    recorded = read_log_table(study.log_files(), params.log) if params.log.files else None
    model, made = read_case(study, recorded)
    feeder, history = case.completed(model, made, params, recorded)
    if not feeder.n_devices:
        raise InputError(
            f"{study.grid_file() or params.feeder} has no generator that could be a device. List the devices under "
            "`grid.devices` in params.yaml, as in [{bus: 17, min_q_mvar: -2, max_q_mvar: 2}]."
        )
    size = f"{feeder.n_buses} {feeder.names.bus_noun}"
    notes = [
        f"{params.feeder}: {size}, {feeder.n_devices} devices, {len(history.day_split)} days.",
        *model.notes,
        *(made.notes if made else []),
        *outlook(Setting(params, feeder, history)),
    ]
    feeder.save(study.approximate)
    history.save(study.history)
    log.metrics({"buses": feeder.n_buses, "devices": feeder.n_devices, "load_mw": feeder.nominal_load_mw})
    log.artifact("notes.txt", "\n".join(notes).encode())
    log.dataset(study.relative(study.history), sha256(study.history))
    log.produced(sha256(study.approximate))
    print("\n".join(arranged(notes)))
