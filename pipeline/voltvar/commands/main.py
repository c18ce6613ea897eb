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
    parser = argparse.ArgumentParser(
        prog="voltvar",
        description="Safe Volt/VAR control, learned in two stages. `dvc repro` runs a study's pipeline.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"voltvar {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    init = command("init", "make a study: the benchmark, or one of your own grid and history")
    init.add_argument("folder", metavar="DIR")
    init.add_argument(
        "--grid", metavar="NAME_OR_FILE", default="case33bw", help="pandapower, MATPOWER, OpenDSS or SimBench"
    )
    many: dict[str, Any] = {"action": "append", "default": []}
    init.add_argument("--history", metavar="FILE", help="CSV, Excel or Parquet; give it once for each file", **many)
    init.add_argument("--log", metavar="FILE", help="what the feeder's meters recorded; once for each file", **many)
    init.add_argument("--true-grid", metavar="FILE[:CLASS]", help="a second grid file, or a plant such as rig.py:Rig")
    init.add_argument("--device", metavar="BUS,MIN_MVAR,MAX_MVAR[,PV_MW]", help="default: the grid's sgens", **many)
    init.add_argument(
        "--scenario", metavar="NAME", help="ideal (default), field, utility, switched (taps and banks)", **many
    )
    init.add_argument("--objective", choices=["loss", "energy"], help="energy adds what the loads draw (default: loss)")
    init.add_argument("--meter", metavar="BUS", help="a voltage meter, in place of those at the feeder's ends", **many)
    init.add_argument("--max-devices", metavar="N", type=_count, help="if no sgen is controllable (default: 20)")
    init.add_argument("--any-year", metavar="FILE", help="match this history to the others by month and day", **many)
    init.add_argument("--max-gap-minutes", metavar="N", type=int, help="the longest that is filled (default: 120)")
    _add_reading_options(init)
    init.set_defaults(alone=_in_own_module("init"))

    inspect = command("inspect", "say what is understood of a grid, history or log file")
    inspect.add_argument("file", metavar="FILE")
    inspect.add_argument("--json", action="store_true", help="print one JSON object")
    inspect.add_argument("--grid", metavar="NAME_OR_FILE", help="to match a log to (default: the study's)")
    inspect.add_argument("--scenario", metavar="NAME", help="with --grid: switched, if its taps and banks move", **many)
    _add_reading_options(inspect)
    inspect.set_defaults(any_year=[], log=[], meter=[], device=[], max_devices=None, objective=None)
    inspect.set_defaults(alone=_in_own_module("inspect"))

    advise = command("advise", "say what the controller would have done and saved on a log's days. It moves nothing")
    advise.add_argument("file", metavar="LOG", type=Path)
    advise.add_argument("--json", action="store_true", help="print one JSON object")
    advise.add_argument("--learner", help="default: the first of `learners` in params.yaml")
    advise.add_argument("--output", metavar="DIR", type=Path, help="default: reports/advice/<the log's name>")
    _add_reading_options(advise, only_logs=True)
    advise.set_defaults(run=_in_own_module("advise"))

    log = command("log", "write the log that the plant's meters would keep under droop or its own controls")
    log.add_argument("method", nargs="?", choices=["droop", "own_controls"], default="droop")
    log.add_argument("--days", type=_count, default=60, help="without validation and test days (default: 60)")
    log.add_argument("--start", metavar="YYYY-MM-DD", type=_date, help="default: the history's first day")
    log.add_argument("--output", metavar="FILE", type=Path, required=True)
    log.set_defaults(run=_in_own_module("log"))

    export = command("export", "write the champion as ONNX, with its card and as an MLflow model")
    export.add_argument("--learner", help="default: each of `learners` in params.yaml")
    export.add_argument("--output", metavar="DIR", type=Path, help="default: exports/<feeder>/<learner>")
    export.add_argument("--pretrained", action="store_true", help="the promoted checkpoint, tuned to no true grid")
    export.set_defaults(run=_export)

    settings = command(
        "settings", "write the fitted settings of inverters, regulators and banks, with a sheet to print"
    )
    settings.add_argument("--output", metavar="DIR", type=Path, help="default: exports/<feeder>/settings")
    settings.set_defaults(run=_in_own_module("settings"))

    snapshot = command("snapshot", "write a scored step as a pandapower net or .dss file that solves to its figures")
    snapshot.add_argument("method", metavar="METHOD")
    snapshot.add_argument("row", metavar="ROW", type=int, help="of its test steps, from 0")
    snapshot.add_argument("--output", metavar="FILE", type=Path, required=True)
    snapshot.add_argument(
        "--moment", type=int, choices=(1, 2, 3), help="of a step on a plant that moves on (default: the worst)"
    )
    snapshot.set_defaults(run=_in_own_module("snapshot"))

    _add_live_commands(command)

    ui = command("ui", "open the MLflow UI on this study's store")
    ui.add_argument("--port", type=int, default=5000, help="on 127.0.0.1 (default: 5000)")
    ui.add_argument("--no-browser", action="store_true", help="only print the address")
    ui.set_defaults(run=_ui)

    promote = command("promote", "list the pretrained checkpoints, or choose the one to fine-tune")
    choice = promote.add_mutually_exclusive_group()
    choice.add_argument("version", nargs="?", type=int, metavar="VERSION", help="the version to promote")
    choice.add_argument("--auto", action="store_true", help="hand the choice back to the gate")
    promote.add_argument("--learner", help="default: the first of `learners` in params.yaml")
    promote.set_defaults(run=_promote)

    command("pipeline", "write dvc.yaml again, after a change of log.files or true_grid.enabled").set_defaults(
        run=_in_own_module("pipeline")
    )
    command("results", "print the scores of the last run").set_defaults(run=_results)
    command("stress", "score the champion on grids that it was not trained for").set_defaults(run=_stress)

    sweep = command("sweep", "run feeders x scenarios x methods x seeds x parameter values in parallel, on Ray")
    sweep.epilog = "What is not given comes from params.yaml. The same command resumes a sweep that was stopped."
    listed: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    sweep.add_argument("--feeders", metavar="FEEDER", **listed)
    sweep.add_argument(
        "--methods", metavar="METHOD[@FEEDER,...]", help="default: all that `dvc repro` scores", **listed
    )
    sweep.add_argument(
        "--scenarios", metavar="NAME[+NAME]", help="on top of params.yaml, as in field+switched", **listed
    )
    sweep.add_argument("--seeds", metavar="SEED", type=int, **listed)
    sweep.add_argument("--set", metavar="KEY=V1,V2", action="append", default=[], help="the values of a parameter")
    sweep.add_argument("--name", type=_folder_name, default="default", help="of its folder in reports/sweeps/")
    place = sweep.add_mutually_exclusive_group()
    place.add_argument("--workers", type=_count, help="of the local Ray (default: one a core)")
    place.add_argument("--address", metavar="HOST:PORT", help="join this Ray cluster")
    sweep.set_defaults(run=_sweep)
    return parser


def _add_live_commands(command: Callable[[str, str], argparse.ArgumentParser]) -> None:
    points = command("points", "write the template of points.csv, which says where the field has each point")
    points.add_argument("--output", metavar="FILE", type=Path, help="default: points.csv")
    points.set_defaults(run=_in_own_module("points"))

    emulate = command("emulate", "serve the true grid on 127.0.0.1 as field equipment, and write its points.csv")
    emulate.add_argument("--port", type=_port, default=5020, help="of Modbus. SunSpec and OPC UA take the next two")
    emulate.add_argument("--speed", metavar="X", type=_positive, default=1.0, help="times real time (default: 1)")
    protocols = ["mixed", "modbus", "sunspec", "opcua"]
    emulate.add_argument("--over", choices=protocols, default="mixed", help="what points.csv uses (default: mixed)")
    emulate.add_argument("--start", metavar="YYYY-MM-DD", type=_date, help="default: the history's first day")
    emulate.add_argument("--test-days", action="store_true", help="run those, to compare with the study's scores")

    commission = command("commission", "step each device a little, and check what answers")
    commission.add_argument("--settle", metavar="SECONDS", type=_positive, help="to wait after each step")
    commission.add_argument("--yes", action="store_true", help="do not ask first")

    serve = command("serve", "run the controller on the field: in the shadow, in control, or learning")
    serve.add_argument("--mode", choices=["shadow", "control", "learn"], default="shadow", help="default: shadow")
    serve.add_argument("--method", metavar="NAME", help="a learner, an OPF or mpc (default: the first learner)")
    serve.add_argument("--period", metavar="SECONDS", type=_period, default=900.0, help="up to 900, the default")
    serve.add_argument("--decisions", metavar="N", type=_count, help="end after so many")
    serve.add_argument("--port", type=_port, help="of the status page and the metrics, on 127.0.0.1 (default: 8050)")
    serve.add_argument("--reset", action="store_true", help="resume control after a trip of the interlock")

    verify = command("verify", "measure the saving from the service's on and off days")
    verify.add_argument("--schedule", metavar="DAYS", type=_count, help="write a schedule of so many days instead")
    verify.add_argument("--start", metavar="YYYY-MM-DD", type=_date, help="of that schedule (default: the next day)")
    verify.add_argument("--json", action="store_true", help="print one JSON object")

    for name, parser in {"emulate": emulate, "commission": commission, "serve": serve, "verify": verify}.items():
        parser.add_argument("--points", metavar="FILE", type=Path, help="default: points.csv")
        parser.set_defaults(run=_in_own_module(name))


def _add_reading_options(parser: argparse.ArgumentParser, only_logs: bool = False) -> None:
    group = parser.add_argument_group("what a file leaves open", "FILE= limits an option to one history or log.")
    units = "W, kW, MW, kvar; Wh, kWh, MWh, kvarh per interval; kWh-counter and so on; pu. "
    overruling = "It overrules headings: with SERIES= always, otherwise if every series has a unit"
    for option, metavar, summary in (
        ("--unit", "[FILE=|SERIES=]UNIT", units + overruling),
        ("--dates", "[FILE=]ORDER", "day-first, month-first or year-first"),
        ("--decimal", "[FILE=]MARK", "point or comma"),
        ("--stamps", "[FILE=]EDGE", "whether a time marks its interval's start or end"),
        ("--encoding", "[FILE=]NAME", "of a file that is not UTF-8, UTF-16 or Windows-1252"),
        ("--sheet", "[FILE=]NAME", "default: all sheets that hold a history"),
        ("--keep", "SERIES", "the checks for sense leave it as it is; give it once for each series"),
        ("--column", "NAME=HEADING", "what a log's column means, as in 'PT3=bus 17 V (kV)' or 'quality=good: 0'"),
    ):
        if not (only_logs and option in ("--unit", "--keep")):
            group.add_argument(option, metavar=metavar, help=summary, action="append", default=[])
    group.add_argument("--timezone", metavar="ZONE", help="of local times, such as Europe/Berlin")
    if only_logs:
        return
    group.add_argument("--impedance-unit", choices=["pu", "ohm"], help="of a MATPOWER file")
    group.add_argument("--power-unit", choices=["MW", "kW"], help="of a MATPOWER file")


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
            print(f"{registry.name}: scores on the validation days, on the family of models\n{aligned(cells)}")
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
