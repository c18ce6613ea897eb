"""One run of commissioning, put together from a study's model and its points."""

import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from voltvar.files.text import listed
from voltvar.live.clock import STEP_S, Clock
from voltvar.live.commissioned import note_commission, proven_controls, require_expiring_commands
from voltvar.live.commissioning.expectation import Sensitivities, Usual
from voltvar.live.commissioning.procedure import Outcome, StepTest, look
from voltvar.live.commissioning.stepping import Stepping
from voltvar.live.commissioning.steps import STEP_PU, STEP_SHARE
from voltvar.live.exchange import OpenLink
from voltvar.live.field import Field
from voltvar.live.files import LiveFiles
from voltvar.live.links.opening import open_link
from voltvar.live.locks import sole_service
from voltvar.live.meanings import control_names
from voltvar.live.points import read_points
from voltvar.simulation.setting import Setting


@dataclass(frozen=True)
class Operator:
    """The person or script that commissions."""

    # It is given what will be done, and raises an error to decline. It returns the event that stops the steps.
    consent: Callable[[str], threading.Event]
    tell: Callable[[str], None] = print
    settle_s: float | None = None


def commission_points(
    setting: Setting, files: LiveFiles, operator: Operator, clock: Clock, open_link: OpenLink = open_link
) -> Outcome:
    """Only a run that comes to its end changes the record. One that passes adds to the controls that have passed."""
    feeder = setting.feeder
    points = read_points(files.points, feeder)
    require_expiring_commands(files, points)
    proven, usual = proven_controls(files, points, feeder), Usual(setting)
    with sole_service(files, points, writes=True), closing(Field(points, feeder, STEP_S, clock, open_link)) as field:
        outcome = look(field, setting, usual, clock)
        if not outcome.findings:
            before = field.read()
            sensitivities = Sensitivities(setting, usual, before.values)
            free = [name for name, why in zip(control_names(feeder), before.left_alone, strict=True) if not why]
            stop = operator.consent(_plan(free))
            stepping = Stepping(field, clock, stop, operator.settle_s, files.commission_log)
            StepTest(field, stepping, sensitivities, outcome, proven, operator.tell).run()
        outcome.untested = {name: why for name, why in outcome.untested.items() if name not in proven}
        outcome.tested = [name for name in control_names(feeder) if name in {*outcome.tested, *proven}]
        note_commission(
            files,
            points,
            feeder,
            passed=not outcome.findings,
            tested=[] if outcome.findings else outcome.tested,
            untested=outcome.untested,
            unchecked=outcome.unchecked,
            findings=[finding._asdict() for finding in outcome.findings],
            commands=files.commission_log.name,
        )
    return outcome


def _plan(names: list[str]) -> str:
    return (
        f"Every point answers plausibly. Next, voltvar takes control of {listed(names, 20) or 'no device'}. Each "
        f"inverter goes to zero and then to and fro by up to {STEP_SHARE:.1%} of its range or {STEP_PU:g} p.u. Each "
        "tap changer and bank moves one step and back. Then all return to their own settings."
    )
