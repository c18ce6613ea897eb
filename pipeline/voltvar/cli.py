"""The `voltvar` command. Each subcommand imports its libraries itself, so that help comes at once."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from voltvar import __version__
from voltvar._process import prepare_process, reported_errors

if TYPE_CHECKING:
    from voltvar.study import Study


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    prepare_process()
    with reported_errors():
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

    command("results", "print the scores of the last run").set_defaults(run=_results)
    return parser


def _ui(study: "Study", options: argparse.Namespace) -> None:
    from voltvar.tracking.ui import serve

    serve(study.root, options.port, open_browser=not options.no_browser)


def _promote(study: "Study", options: argparse.Namespace) -> None:
    from voltvar.evaluation.table import aligned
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
            print(
                f"{registry.name}: scores on the validation days, on the family of models\n{aligned(cells)}"
            )
        else:
            print(f"{registry.name} has no pretrained checkpoint yet. `dvc repro` makes one.")


def _results(study: "Study", options: argparse.Namespace) -> None:
    from voltvar.evaluation.table import results_text

    print(results_text(study))
