"""The `voltvar` command. Each subcommand imports its libraries itself, so that help comes at once."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltvar import __version__
from voltvar.runtime.process import prepare_process, reported_errors

if TYPE_CHECKING:
    from voltvar.study import Study

_HIGHEST_PORT = 65_533  # the emulator takes three in a row
_LONGEST_PERIOD_S = 900
_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_JSON_HELP = "print the result as one JSON object"

_AddCommand = Callable[[str, str, str], argparse.ArgumentParser]  # from its name, its summary and its page in docs/


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    prepare_process()
    with reported_errors():
        if "alone" in options:
            options.alone(options)
        else:
            from voltvar.study import Study

            options.run(Study.open(Path.cwd()), options)


def _parser() -> argparse.ArgumentParser:
    """The parser of all commands. `make docs` writes `docs/commands.md` from its texts."""
    parser = argparse.ArgumentParser(
        prog="voltvar",
        description="Safe Volt/VAR control, learned in two stages. `dvc repro` runs a study's pipeline.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"voltvar {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, page: str) -> argparse.ArgumentParser:
        epilog = f"For more, see docs/{page}."
        return commands.add_parser(name, help=summary, description=summary, epilog=epilog, allow_abbrev=False)

    _add_sample(command)
    _add_init(command)
    _add_inspect(command)
    _add_log_commands(command)
    _add_export_commands(command)
    _add_live_commands(command)
    _add_study_commands(command)
    _add_sweep(command)
    return parser


def _add_sample(command: _AddCommand) -> None:
    sample = command("sample", "write the files of the tutorial's sample feeder", "tutorial.md")
    sample.add_argument(
        "folder", metavar="DIR", type=Path, nargs="?", default=Path(), help="the folder to write to (default: this one)"
    )
    sample.set_defaults(alone=_in_own_module("sample"))


def _add_init(command: _AddCommand) -> None:
    init = command("init", "make a study of the benchmark, or of your own grid and history", "tutorial.md")
    init.add_argument("folder", metavar="DIR", help="the folder in which to make the study")
    init.add_argument(
        "--grid",
        metavar="NAME_OR_FILE",
        default="case33bw",
        help="a pandapower, MATPOWER or OpenDSS file, a built-in grid's name or a SimBench code (default: %(default)s)",
    )
    init.add_argument(
        "--history",
        metavar="FILE",
        help="a history of load and generation in CSV, Excel or Parquet; repeat it for each file "
        "(default: the built-in year)",
        **_REPEATED,
    )
    init.add_argument(
        "--log",
        metavar="FILE",
        help="a SCADA log of the feeder's meters, on which to calibrate the model; repeat it for each file",
        **_REPEATED,
    )
    init.add_argument(
        "--true-grid",
        metavar="FILE[:CLASS]",
        help="the grid to fine-tune and score on: a second grid file, or your own plant such as `rig.py:Rig` "
        "(default: the model with perturbed lines, or none if there is a log)",
    )
    init.add_argument(
        "--device",
        metavar="BUS,MIN_MVAR,MAX_MVAR[,PV_MW]",
        help="a var compensator to control, or with PV_MW an inverter with a new PV plant; repeat it for each device "
        "(default: the grid's static generators)",
        **_REPEATED,
    )
    init.add_argument(
        "--scenario",
        metavar="NAME",
        help="a preset of parameters: `ideal` (the default) has exact meters at every bus, `field` has few and noisy "
        "meters, `utility` adds meter bias and load that changes between decisions, and `switched` lets tap changers "
        "and capacitor banks move; repeat it to combine them",
        **_REPEATED,
    )
    init.add_argument(
        "--objective",
        choices=["loss", "energy"],
        help="what to minimise: the grid's loss, or the loss plus what the loads draw (default: loss)",
    )
    init.add_argument(
        "--meter",
        metavar="BUS",
        help="a bus with a voltage meter, in place of the bellwether meters that voltvar would choose; the substation "
        "and the devices are then metered as in `field`; repeat it for each meter",
        **_REPEATED,
    )
    init.add_argument(
        "--max-devices",
        metavar="N",
        type=_count,
        help="the most devices to take from a grid that marks no static generator as controllable (default: 20)",
    )
    init.add_argument(
        "--any-year",
        metavar="FILE",
        help="match this history to the others by month and day, whatever its year; repeat it for each file",
        **_REPEATED,
    )
    init.add_argument(
        "--max-gap-minutes",
        metavar="N",
        type=int,
        help="the longest gap in a history that is filled by interpolation (default: 120)",
    )
    _add_reading_options(init)
    init.set_defaults(alone=_in_own_module("init"))


def _add_inspect(command: _AddCommand) -> None:
    inspect = command("inspect", "show how a grid, history or log file is read", "inputs.md")
    inspect.add_argument("file", metavar="FILE", help="the file to read, or the name of a built-in grid")
    inspect.add_argument("--json", action="store_true", help=_JSON_HELP)
    inspect.add_argument(
        "--grid", metavar="NAME_OR_FILE", help="the grid to match a log's columns to (default: the study's grid)"
    )
    inspect.add_argument(
        "--scenario",
        metavar="NAME",
        help="the scenario of the grid that --grid names; give `switched` if its tap changers and capacitor banks move",
        **_REPEATED,
    )
    _add_reading_options(inspect)
    inspect.set_defaults(any_year=[], log=[], meter=[], device=[], max_devices=None, objective=None)
    inspect.set_defaults(alone=_in_own_module("inspect"))


def _add_log_commands(command: _AddCommand) -> None:
    advise = command(
        "advise", "estimate what the controller would have done and saved on a log's days. It moves nothing", "logs.md"
    )
    advise.add_argument("file", metavar="LOG", type=Path, help="the SCADA log whose days to replay")
    advise.add_argument("--json", action="store_true", help=_JSON_HELP)
    advise.add_argument(
        "--learner", help="the learner whose controller to run (default: the first of `learners` in params.yaml)"
    )
    advise.add_argument(
        "--output", metavar="DIR", type=Path, help="the folder to write to (default: `reports/advice/<the log's name>`)"
    )
    _add_reading_options(advise, only_logs=True)
    advise.set_defaults(run=_in_own_module("advise"))

    log = command("log", "write the log that the plant's meters would record under local controls", "logs.md")
    log.add_argument(
        "method",
        nargs="?",
        choices=["droop", "own_controls"],
        default="droop",
        help="the controls that run: `droop` is the inverters' Volt/VAR curve, and `own_controls` adds the dead bands "
        "of tap changers and capacitor banks (default: %(default)s)",
    )
    log.add_argument(
        "--days",
        type=_count,
        default=60,
        help="the number of days to record; validation and test days are skipped (default: %(default)s)",
    )
    log.add_argument(
        "--start", metavar="YYYY-MM-DD", type=_date, help="the first day to record (default: the history's first day)"
    )
    log.add_argument("--output", metavar="FILE", type=Path, required=True, help="the new CSV file to write")
    log.set_defaults(run=_in_own_module("log"))


def _add_export_commands(command: _AddCommand) -> None:
    export = command(
        "export", "write the trained controller as ONNX, with its model card, and as an MLflow model", "export.md"
    )
    export.add_argument("--learner", help="the learner to export (default: each of `learners` in params.yaml)")
    export.add_argument(
        "--output", metavar="DIR", type=Path, help="the folder to write to (default: `exports/<feeder>/<learner>`)"
    )
    export.add_argument(
        "--pretrained",
        action="store_true",
        help="export the promoted checkpoint, which is fine-tuned on no true grid, in place of the champion",
    )
    export.set_defaults(run=_export)

    settings = command(
        "settings",
        "write the retuned settings of inverters, regulators and capacitor banks, with a sheet to print",
        "settings.md",
    )
    settings.add_argument(
        "--output", metavar="DIR", type=Path, help="the folder to write to (default: `exports/<feeder>/settings`)"
    )
    settings.set_defaults(run=_in_own_module("settings"))

    snapshot = command(
        "snapshot", "write a scored step as a pandapower net or OpenDSS script that solves to its figures", "formats.md"
    )
    snapshot.add_argument("method", metavar="METHOD", help="a method that the study has scored, such as `alsac`")
    snapshot.add_argument("row", metavar="ROW", type=int, help="which of the method's test steps, counted from 0")
    snapshot.add_argument("--output", metavar="FILE", type=Path, required=True, help="the file to write")
    snapshot.add_argument(
        "--moment",
        type=int,
        choices=(1, 2, 3),
        help="which of the step's three scored moments, if `true_grid.moves_on` is true "
        "(default: the one with the largest violation)",
    )
    snapshot.set_defaults(run=_in_own_module("snapshot"))


def _add_live_commands(command: _AddCommand) -> None:
    points = command(
        "points", "write a template of points.csv, which holds the address of each reading and command", "points.md"
    )
    points.add_argument("--output", metavar="FILE", type=Path, help="the new file to write (default: points.csv)")
    points.set_defaults(run=_in_own_module("points"))

    emulate = command(
        "emulate", "serve a simulated feeder on 127.0.0.1 as field equipment, and write its points.csv", "live.md"
    )
    emulate.add_argument(
        "--port",
        type=_port,
        default=5020,
        help="the port for Modbus; SunSpec and OPC UA take the next two (default: %(default)s)",
    )
    emulate.add_argument(
        "--speed",
        metavar="X",
        type=_positive,
        default=1.0,
        help="how many times as fast as real time the emulated clock runs (default: %(default)g)",
    )
    emulate.add_argument(
        "--over",
        choices=["mixed", "modbus", "sunspec", "opcua"],
        default="mixed",
        help="the protocol that points.csv uses, or a mix of all three (default: %(default)s)",
    )
    emulate.add_argument(
        "--start", metavar="YYYY-MM-DD", type=_date, help="the first day to run (default: the history's first day)"
    )
    emulate.add_argument(
        "--test-days", action="store_true", help="run the study's test days, to compare with its scores"
    )

    commission = command(
        "commission", "check the points by stepping each device a little and watching the readings", "commissioning.md"
    )
    commission.add_argument(
        "--settle",
        metavar="SECONDS",
        type=_positive,
        help="the time to wait after each step (default: it goes by how soon the feedback and the meters answer)",
    )
    commission.add_argument("--yes", action="store_true", help="step the devices without asking first")

    serve = command("serve", "run the controller on field equipment: in shadow mode, in control or learning", "live.md")
    serve.add_argument(
        "--mode",
        choices=["shadow", "control", "learn"],
        default="shadow",
        help="what the service does: `shadow` decides but writes nothing to the field, `control` sends the commands, "
        "and `learn` also fine-tunes the controller (default: %(default)s)",
    )
    serve.add_argument(
        "--method",
        metavar="NAME",
        help="the controller to run: a learner, an OPF such as `opf_estimated`, or `mpc` (default: the first learner)",
    )
    serve.add_argument(
        "--period",
        metavar="SECONDS",
        type=_period,
        default=900.0,
        help=f"the time between two decisions, at most {_LONGEST_PERIOD_S} (default: %(default)g)",
    )
    serve.add_argument(
        "--decisions", metavar="N", type=_count, help="stop after this many decisions (default: run until stopped)"
    )
    serve.add_argument(
        "--port",
        type=_port,
        help="the port of the status page and the metrics on 127.0.0.1 (default: 8050, or a free one if that is taken)",
    )
    serve.add_argument("--reset", action="store_true", help="resume control after a trip of the interlock")

    verify = command("verify", "measure the saving by comparing the days with and without control", "verifying.md")
    verify.add_argument(
        "--schedule", metavar="DAYS", type=_count, help="write a schedule of this many on and off days instead"
    )
    verify.add_argument(
        "--start",
        metavar="YYYY-MM-DD",
        type=_date,
        help="the first day of the new schedule (default: tomorrow, or on the emulator the history's first day)",
    )
    verify.add_argument("--json", action="store_true", help=_JSON_HELP)

    for name, parser in {"emulate": emulate, "commission": commission, "serve": serve, "verify": verify}.items():
        parser.add_argument(
            "--points", metavar="FILE", type=Path, help="the file with the points' addresses (default: points.csv)"
        )
        parser.set_defaults(run=_in_own_module(name))


def _add_study_commands(command: _AddCommand) -> None:
    ui = command("ui", "open the MLflow UI on this study's runs and checkpoints", "pipeline.md")
    ui.add_argument("--port", type=int, default=5000, help="the port of the UI on 127.0.0.1 (default: %(default)s)")
    ui.add_argument("--no-browser", action="store_true", help="print the address, and open no browser")
    ui.set_defaults(run=_ui)

    promote = command("promote", "list the pretrained checkpoints, or choose the one to fine-tune", "pipeline.md")
    choice = promote.add_mutually_exclusive_group()
    choice.add_argument(
        "version", nargs="?", type=int, metavar="VERSION", help="the version to promote, whatever its validation scores"
    )
    choice.add_argument("--auto", action="store_true", help="let the validation scores and `gate` decide again")
    promote.add_argument(
        "--learner", help="the learner whose checkpoints are meant (default: the first of `learners` in params.yaml)"
    )
    promote.set_defaults(run=_promote)

    pipeline = command(
        "pipeline",
        "write dvc.yaml again, after a change of `log.files`, `true_grid.enabled` or `grid.reduce`",
        "pipeline.md",
    )
    pipeline.set_defaults(run=_in_own_module("pipeline"))

    results = command("results", "print the scores of the last run", "pipeline.md")
    results.set_defaults(run=_results)

    stress = command("stress", "score the controller under faults, and on grids it was not trained for", "meters.md")
    stress.set_defaults(run=_stress)


def _add_sweep(command: _AddCommand) -> None:
    sweep = command(
        "sweep",
        "run all combinations of feeders, scenarios, methods, seeds and parameter values in parallel, on Ray",
        "sweeps.md",
    )
    sweep.epilog = (
        f"What is not given comes from params.yaml. The same command resumes a sweep that was stopped. {sweep.epilog}"
    )
    listed: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    sweep.add_argument(
        "--feeders", metavar="FEEDER", help="the feeders to run on (default: `feeder` in params.yaml)", **listed
    )
    sweep.add_argument(
        "--methods",
        metavar="METHOD[@FEEDER,...]",
        help="the methods to score; `@` limits one to some feeders (default: all that `dvc repro` scores)",
        **listed,
    )
    sweep.add_argument(
        "--scenarios",
        metavar="NAME[+NAME]",
        help="the scenarios to apply on top of params.yaml; `+` combines them, as in `field+switched`",
        **listed,
    )
    sweep.add_argument(
        "--seeds", metavar="SEED", type=int, help="the training seeds (default: `seed` in params.yaml)", **listed
    )
    sweep.add_argument(
        "--set",
        metavar="KEY=V1,V2",
        help="the values to try for a parameter, as in `true_grid.bias=0.8,1.4`; repeat it for each parameter",
        **_REPEATED,
    )
    sweep.add_argument(
        "--name",
        type=_folder_name,
        default="default",
        help="the name of the sweep's folder in `reports/sweeps/` (default: `%(default)s`)",
    )
    place = sweep.add_mutually_exclusive_group()
    place.add_argument("--workers", type=_count, help="the number of workers on this machine (default: one a core)")
    place.add_argument("--address", metavar="HOST:PORT", help="join this Ray cluster, in place of starting one here")
    sweep.set_defaults(run=_sweep)


def _add_reading_options(parser: argparse.ArgumentParser, only_logs: bool = False) -> None:
    group = parser.add_argument_group(
        "what a file leaves open",
        "These options are needed only where a file is ambiguous. `FILE=` limits an option to one history or log, "
        "and the option may then be repeated for another.",
    )
    unit_help = (
        "the unit of a history's values: power (W, kW, MW, kvar), energy per interval (Wh, kWh, MWh, kvarh), a running "
        "total (such as kWh-counter), or pu for a shape. It overrules headings: always with `SERIES=`, and otherwise "
        "if every series has a unit"
    )
    column_help = (
        "what a log's column means, as in `'PT3=bus 17 V (kV)'`, or which quality codes are good, as in "
        "`'quality=good: 0'`; `NAME=` leaves the column out; repeat it for each column"
    )
    for option, metavar, summary in (
        ("--unit", "[FILE=|SERIES=]UNIT", unit_help),
        ("--dates", "[FILE=]ORDER", "the order within a date: `day-first`, `month-first` or `year-first`"),
        ("--decimal", "[FILE=]MARK", "the decimal mark: `point` or `comma`"),
        ("--stamps", "[FILE=]EDGE", "whether a time stamp marks the `start` or the `end` of its interval"),
        ("--encoding", "[FILE=]NAME", "the text encoding of a file that is not UTF-8, UTF-16 or Windows-1252"),
        ("--sheet", "[FILE=]NAME", "the sheet to read from a workbook (default: all sheets that hold data)"),
        ("--keep", "SERIES", "a series that the plausibility checks must leave as it is; repeat it for each series"),
        ("--column", "NAME=HEADING", column_help),
    ):
        if not (only_logs and option in ("--unit", "--keep")):
            group.add_argument(option, metavar=metavar, help=summary, **_REPEATED)
    group.add_argument("--timezone", metavar="ZONE", help="the time zone of local times, such as `Europe/Berlin`")
    if only_logs:
        return
    group.add_argument("--impedance-unit", choices=["pu", "ohm"], help="the unit of a MATPOWER file's impedances")
    group.add_argument("--power-unit", choices=["MW", "kW"], help="the unit of a MATPOWER file's powers")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no whole number of 1 or more")
    return int(text)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > _HIGHEST_PORT:
        raise argparse.ArgumentTypeError(f"{text!r} is no port from 0, which is any free one, to {_HIGHEST_PORT}")
    return int(text)


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is no number above 0")


def _period(text: str) -> float:
    if _positive(text) > _LONGEST_PERIOD_S:
        raise argparse.ArgumentTypeError(f"{text} s is longer than the {_LONGEST_PERIOD_S} s that set points are held")
    return float(text)


def _date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no date such as 2016-05-01") from None


def _folder_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,99}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no folder name: use letters, digits, spaces, . - and _")
    return text


def _in_own_module(name: str) -> Callable[..., None]:
    """The function `name` of the module `name`, imported only when it is called."""
    return lambda *arguments: getattr(import_module(f"voltvar.commands.{name}"), name)(*arguments)


def _export(study: "Study", options: argparse.Namespace) -> None:
    learners = [study.choose_learner(options.learner)] if options.learner else study.params.learners
    from voltvar.workflow.export import export

    for learner in learners:
        parent = options.output or study.root / "exports" / study.params.feeder
        name = f"{learner}_pretrained" if options.pretrained else learner
        export(study, learner, parent if options.output and len(learners) == 1 else parent / name, options.pretrained)


def _sweep(study: "Study", options: argparse.Namespace) -> None:
    study.require_plant("a sweep")
    from voltvar.sweep.plan import parse_settings, plan_jobs

    sources = {name: study.own_method(name).read_bytes() for name in study.params.compare.own}
    settings = parse_settings(options.set)
    jobs = plan_jobs(
        study.params, options.feeders, options.methods, options.seeds, settings, sources, study.root, options.scenarios
    )
    from voltvar.sweep.driver import run_sweep

    run_sweep(study, jobs, study.reports / "sweeps" / options.name, options.address, options.workers)


def _ui(study: "Study", options: argparse.Namespace) -> None:
    from voltvar.tracking.ui import serve

    serve(study.root, options.port, open_browser=not options.no_browser)


def _promote(study: "Study", options: argparse.Namespace) -> None:
    from voltvar.files.text import aligned
    from voltvar.tracking import promotion
    from voltvar.tracking.registry import Registry
    from voltvar.tracking.store import open_store

    learner = study.choose_learner(options.learner)
    with open_store(study.root) as store:
        registry = Registry(store, study.params.feeder, learner)
        if options.auto:
            promotion.release(registry)
            print("The gate chooses again from the next `dvc repro` on.")
        elif options.version is not None:
            promotion.choose(study, registry, options.version)
            print(f"{registry.name} version {options.version} is promoted. `dvc repro` fine-tunes it.")
        elif len(cells := promotion.listing(registry)) > 1:
            print(f"{registry.name}: scores on the validation days, on the ensemble of models\n{aligned(cells)}")
        else:
            print(f"{registry.name} has no pretrained checkpoint yet. `dvc repro` makes one.")


def _stress(study: "Study", options: argparse.Namespace) -> None:
    study.require_plant("the stress benchmark")
    from voltvar.tracking.runs import start_run
    from voltvar.tracking.store import open_store
    from voltvar.workflow.stress import stress

    with open_store(study.root) as store, start_run(store, "stress") as log:
        stress(study, log)


def _results(study: "Study", options: argparse.Namespace) -> None:
    study.require_plant("a table of scores")
    from voltvar.report.table import results_text

    print(results_text(study))
