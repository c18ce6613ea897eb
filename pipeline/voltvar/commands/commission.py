"""`voltvar commission`: step each device a little, and check what answers."""

import argparse
import sys
import threading
from contextlib import suppress
from functools import partial

from voltvar.errors import InputError, VoltvarError
from voltvar.live.clock import Clock
from voltvar.live.commissioning.procedure import Outcome
from voltvar.live.commissioning.run import Operator, commission_points
from voltvar.live.files import LiveFiles, wait_for_emulator
from voltvar.runtime.process import stop_signal
from voltvar.simulation.setting import Setting
from voltvar.study import Study


def commission(study: Study, options: argparse.Namespace) -> None:
    wait_for_emulator(study)
    files = LiveFiles.of(study, options.points)
    operator = Operator(partial(_consent, is_given=options.yes), partial(print, flush=True), options.settle)
    outcome = commission_points(Setting.load(study), files, operator, Clock())
    if outcome.findings:
        notes = "".join(f"\n{alarm}" for alarm in outcome.alarms)
        findings = "".join(f"\n{files.points.name}, {finding.text}" for finding in outcome.findings)
        raise VoltvarError(f"Commissioning has failed. Mend {files.points}, and run it again.{findings}{notes}")
    _print_pass(outcome, files)


def _consent(plan: str, is_given: bool) -> threading.Event:
    print(plan, flush=True)
    if not is_given:
        if not (sys.stdin and sys.stdin.isatty()):
            raise InputError("There is no terminal to ask at, so nothing was written. Give --yes to step the devices.")
        answer = ""
        with suppress(EOFError):
            answer = input("Step the devices now? [y/N] ")
        if answer.strip().casefold() not in ("y", "yes"):
            raise VoltvarError("Nothing was written, and nothing was commissioned.")
    return stop_signal()


def _print_pass(outcome: Outcome, files: LiveFiles) -> None:
    for note in outcome.unchecked:
        print(f"Not checked: {note}")
    for name, why in outcome.untested.items():
        print(f"Not tested: {name} {why}.")
    if outcome.untested:
        print("`voltvar serve` leaves alone what was not tested. Run `voltvar commission` again to add it.")
    total = len(outcome.tested) + len(outcome.untested)
    print(f"Commissioning has passed for {len(outcome.tested)} of {total} controls. {files.commission} has the record.")
