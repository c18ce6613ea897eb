"""Why a device's feedback does not follow its command."""

import numpy as np

from voltvar.live.addresses import SunSpecAddress
from voltvar.live.commissioning.findings import (
    Finding,
    exchange,
    make_type,
    other_types,
    read_as,
    round_ratio,
    set_factor,
    swapped_type,
)
from voltvar.live.commissioning.responses import SURE, Gain, Responses, swing
from voltvar.live.commissioning.stepping import Trial
from voltvar.live.field import Field, Snapshot
from voltvar.live.meanings import Role
from voltvar.live.points import Point
from voltvar.runtime.types import Array

_FOLLOWS = 0.3  # of a step, by which the feedback's may differ
_LIKELIER = 6.0  # in twice the log-likelihood, to choose between two faults that both explain the feedback


def follows(trial: Trial, reported: Array | None = None) -> bool:
    """Whether the control's own feedback, or else `reported`, made the trial's steps."""
    reported = trial.controls[:, trial.control] if reported is None else reported
    return bool(abs(swing(reported) / trial.step - 1) < _FOLLOWS)


def is_unanswered(trial: Trial) -> bool:
    """Whether the control's feedback went to and fro by no more than its noise."""
    reported = trial.controls[:, trial.control]
    with np.errstate(over="ignore", invalid="ignore"):
        noise = np.sqrt(np.mean(np.nan_to_num(reported[2:] - reported[:-2]) ** 2) / len(reported))
    return not abs(swing(reported)) > SURE * noise + 1e-8 * abs(trial.step)


def command_and_feedback(field: Field, control: int) -> tuple[Point, Point]:
    (command,), feedback = field.points_of(Role.COMMAND, control), field.feedback_of(control)
    assert feedback
    return command, feedback


def why_not_followed(field: Field, trial: Trial, responses: Responses) -> Finding:
    """The meters tell whether it is the command or the feedback that is wrong."""
    command, feedback = command_and_feedback(field, trial.control)
    readings = trial.readings[:, field.points.index(feedback)]
    gain = responses.gain(responses.of([trial]), trial.control)
    for other in other_types(feedback):
        # A command with swapped words is next to zero, and an exact echo of that also follows when it is swapped.
        if follows(trial, read_as(feedback, other, readings) * feedback.meaning.size) and gain.admits(1.0):
            remedy = make_type(other)
            if gain.admits(0.0) and (swapped := swapped_type(command)):
                remedy += f", or else for line {command.line}, {make_type(swapped)}"
            return Finding.of([feedback], "it follows the command only when read as another type", remedy)
    if not is_unanswered(trial):
        return _wrong_ratio(command, feedback, round_ratio(swing(trial.controls)[trial.control] / trial.step), gain)
    for control, reported in enumerate(trial.controls.T):
        if field.points_of(Role.COMMAND, control) and follows(trial, reported):
            return _exchanged(field, trial, control, responses)
    if not gain.admits(0.0):
        fault = "the meters show that the device moves, but this does not"
        return Finding.of([feedback], fault, "check its address, and that its factor is not too coarse")
    remedy = "check that the device takes remote commands, this address and factor, and the heartbeat's"
    if swapped := swapped_type(command):
        remedy = f"{make_type(swapped)}. If the type is right, {remedy}"
    return Finding.of([command], "the device does not follow it", f"{remedy}. A slow device needs a longer --settle")


def why_displaced(field: Field, control: int, before: Snapshot, after: Snapshot, is_rising: bool) -> Finding:
    """For a tap changer or bank that moved when it was sent where it stood.

    `is_rising` is whether the voltages say that it went up.
    """
    feeder, (command, feedback) = field.feeder, command_and_feedback(field, control)
    stood, stands = (np.rint(each.values[feeder.places.controls]) for each in (before, after))
    fault = f"sent where it stood, at {stood[control]:g}, the device went to {stands[control]:g}"
    for other in range(feeder.n_devices, len(stood)):
        stepper = control - feeder.n_devices
        taken = np.clip(stood[other], feeder.steppers.lowest[stepper], feeder.steppers.highest[stepper])
        if stands[other] != stood[other] and taken == stands[control] and field.points_of(Role.COMMAND, other):
            other_command, other_feedback = command_and_feedback(field, other)
            remedy = f"{exchange(command, other_command)}, or else {exchange(feedback, other_feedback)}"
            return Finding.of([command, other_command], "each device went to the other's position", remedy)
    if stands[control] == -stood[control]:
        is_reported_rightly = is_rising == (stands[control] > stood[control])
        wrong, right = (command, feedback) if is_reported_rightly else (feedback, command)
        return Finding.of([wrong], fault, f"{set_factor(wrong, -1)}, or else that of line {right.line}")
    remedies = [make_type(swapped)] if (swapped := swapped_type(command)) else []
    if command.factor != 1:
        remedies.insert(0, set_factor(command, 1 / command.factor))
    remedies.append(f"check its address and its sign, and those of line {feedback.line}")
    return Finding.of([command], fault, ", or else ".join(remedies))


def _wrong_ratio(command: Point, feedback: Point, ratio: float, gain: Gain) -> Finding:
    fault = f"the feedback moves by {ratio:g} times the command"
    blames_command, blames_feedback = gain.admits(ratio), gain.admits(1.0)
    if isinstance(command.address, SunSpecAddress) and command.line == feedback.line:
        return Finding.of([command], fault, "check the inverter's own settings, since one factor serves for both")
    if blames_command and not blames_feedback:
        return Finding.of([command], f"{fault}, and so do the meters", set_factor(command, ratio))
    if blames_feedback and not blames_command:
        return Finding.of([feedback], f"{fault}, but the meters do not", set_factor(feedback, 1 / ratio))
    remedies = (
        f"for line {command.line}, {set_factor(command, ratio)}",
        f"for line {feedback.line}, {set_factor(feedback, 1 / ratio)}",
    )
    if abs(gain.value - 1) < abs(gain.value - ratio):
        remedies = remedies[::-1]
    return Finding.of(
        [command, feedback], f"{fault}, and the meters leave open which is wrong", ", or else ".join(remedies)
    )


def _exchanged(field: Field, trial: Trial, other: int, responses: Responses) -> Finding:
    commands, feedbacks = zip(*(command_and_feedback(field, each) for each in (trial.control, other)), strict=True)
    response = responses.of([trial])
    for_other = responses.misfit(response, trial.control)[1] - responses.misfit(response, other)[1]
    likelier, other_pair = (commands, feedbacks) if for_other > 0 else (feedbacks, commands)
    remedy = exchange(*likelier)
    if abs(for_other) < _LIKELIER:
        remedy += f", or else {exchange(*other_pair)}"
    return Finding.of(likelier, "the command of one device moves the feedback of the other", remedy)
