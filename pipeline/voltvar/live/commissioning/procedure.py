"""The order of commissioning: look, ask, take control, try each device, weigh the meters' answers, and hand back."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from voltvar.files.text import listed
from voltvar.live.clock import Clock
from voltvar.live.commissioning.by_feedback import (
    command_and_feedback,
    follows,
    why_displaced,
    why_not_followed,
)
from voltvar.live.commissioning.by_meters import MeterCheck, wrong_in_both
from voltvar.live.commissioning.expectation import Sensitivities, Usual
from voltvar.live.commissioning.findings import Finding, make_type, other_types
from voltvar.live.commissioning.plausibility import Plausibility
from voltvar.live.commissioning.responses import SURE, Responses, swing
from voltvar.live.commissioning.stepping import RefusedError, Stepping, Trial, read_as_sole_writer
from voltvar.live.commissioning.steps import Steps
from voltvar.live.field import Field
from voltvar.live.meanings import Role, control_names
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_LOOKS, _LOOK_S = 4, 0.3  # the readings before anything is written, and the time between them
_ROUNDS, _CYCLES = 4, 2  # the most rounds over all inverters, and each one's cycles in a round
_CLOSER_CYCLES = 5  # of an inverter that seems to be mapped wrongly. A tap changer or bank makes two, since it wears
_SLOW_METERS_S = 5.0  # the wait with which a wrong sign or scale is confirmed, unless --settle is given
_OUT_OF_LIMITS_PU = 0.02  # by which a voltage may get further out of its limits before the test is broken off
_NO_ROOM = "cannot be stepped without taking a voltage out of its limits"
_ASLEEP = "has too little reactive power at this active power"


@dataclass
class Outcome:
    findings: list[Finding]
    unchecked: list[str]  # what the evidence was too weak for
    alarms: list[str]  # why readings were missing before the steps
    tested: list[str]
    untested: dict[str, str]  # with the reason

    def add(self, finding: Finding) -> None:
        """Both devices of an exchanged pair lead to the same lines."""
        if all(finding.lines != each.lines for each in self.findings):
            self.findings.append(finding)


def look(field: Field, setting: Setting, usual: Usual, clock: Clock) -> Outcome:
    """It writes nothing."""
    field.connect()
    snapshots = []
    for _ in range(_LOOKS):
        snapshots.append(read_as_sole_writer(field))
        clock.wait(_LOOK_S)
    check = Plausibility(field, setting, usual, snapshots)
    return Outcome(check.findings, check.notes, snapshots[-1].alarms, tested=[], untested={})


class _OutOfLimitsError(Exception):
    """Load or sun has moved on while the controls were held."""


class _DisplacedError(Exception):
    """A tap changer or bank has moved, although it was sent where it stood."""


class StepTest:
    """It adds to the `outcome`. The `proven` controls have passed before, and need no tiny steps."""

    def __init__(
        self,
        field: Field,
        stepping: Stepping,
        sensitivities: Sensitivities,
        outcome: Outcome,
        proven: Collection[str],
        tell: Callable[[str], None],
    ) -> None:
        self._field, self._stepping, self._sensitivities = field, stepping, sensitivities
        self._outcome, self._proven, self._tell = outcome, proven, tell
        self._feeder, self._names = field.feeder, control_names(field.feeder)
        self._steps = Steps(field, sensitivities)
        self._start = stepping.last
        self._standing = self._start.values[self._feeder.places.controls]
        self._all_trials: list[Trial] = []
        self._followed: dict[int, list[Trial]] = {}  # the full steps of each control whose feedback follows

    def run(self) -> None:
        """However it ends, it hands back."""
        outcome, left_over = self._outcome, "was not reached before a fault ended the test"
        try:
            self._step_all()
        except RefusedError as refusal:
            for point, fault in refusal.faults.items():
                remedies = [make_type(other) for other in other_types(point) if "does not fit" in fault]
                remedy = remedies[-1] if remedies else "check its address and factor, and that voltvar may write there"
                outcome.add(Finding.of([point], f"it cannot be written: {fault}", remedy))
        except _DisplacedError:
            pass  # the outcome has the finding
        except _OutOfLimitsError:
            left_over = "was not reached before a voltage left its limits"
            if self._followed:
                self._note(self._meter_check())
        finally:
            if kept := self._stepping.hand_back():
                self._tell(f"Warning: {listed(kept)} could not be handed back. The commands expire by themselves.")
        for control, name in enumerate(self._names):
            if control in self._followed:
                outcome.tested.append(name)
                outcome.untested.pop(name, None)  # an inverter may fall asleep after it has followed
            else:
                outcome.untested.setdefault(name, self._stepping.withdrawn.get(control, left_over))

    def _step_all(self) -> None:
        controls = self._first_controls()
        if np.isnan(controls).all():
            return
        unused = [each for each, why in enumerate(self._start.left_alone) if not why and np.isnan(controls[each])]
        self._stepping.take(controls, unused)
        self._require_steppers_in_place()
        for control in np.flatnonzero(np.isfinite(controls)).tolist():
            self._try(control)
        if self._followed and not self._outcome.findings:
            self._weigh_meters()

    def _first_controls(self) -> Array:
        """Each free control is held where it stands, but an inverter begins at zero: no mapping gets that wrong.

        One that the voltages cannot spare is left on its own settings, if it has an enable point to keep it there.
        """
        start, n_devices = self._start, self._feeder.n_devices
        controls = self._standing.copy()
        controls[n_devices:] = np.rint(controls[n_devices:])
        controls[:n_devices] = self._feeder.clip(controls[:n_devices])
        self._standing, vm_pu = controls.copy(), self._sensitivities.vm_pu(start.values, controls)
        for control, name in enumerate(self._names):
            if why := start.left_alone[control]:
                self._outcome.untested[name] = why
                controls[control] = np.nan
            elif control < n_devices and name not in self._proven:
                at_zero = np.where(np.arange(len(controls)) == control, self._feeder.device_set.idle[control], controls)
                if self._sensitivities.allows(vm_pu, np.nan_to_num(at_zero - self._standing)):
                    controls = at_zero
                elif self._field.points_of(Role.ENABLE, control):
                    self._outcome.untested[name] = "is needed where it stands to keep the voltages within their limits"
                    controls[control] = np.nan
        return controls

    def _require_steppers_in_place(self) -> None:
        """Those that have not been stepped yet. A real one takes some seconds to set off, so this is asked often."""
        now, places = self._stepping.last, self._feeder.places
        moved = np.nan_to_num(now.values[places.controls] - self._standing) * np.isfinite(self._stepping.held)
        voltages = self._feeder.metering.positions("vm_pu")
        per_control = self._sensitivities.vm_pu_per_control
        of_inverters_pu = moved[: self._feeder.n_devices] @ per_control[: self._feeder.n_devices]
        unexplained_pu = np.nan_to_num((now.values - self._start.values)[voltages] - of_inverters_pu)
        stepped = {trial.control for trial in self._all_trials}
        waiting = [each for each in range(self._feeder.n_devices, len(moved)) if each not in stepped]
        displaced = [each for each in waiting if abs(moved[each]) > 0.5]
        for control in displaced:
            is_rising = unexplained_pu @ per_control[control] > 0
            self._outcome.add(why_displaced(self._field, control, self._start, now, is_rising))
        for control in displaced:
            if np.rint(moved[control]) == -2 * self._standing[control]:  # a sign is wrong, so the opposite undoes it
                self._stepping.move(control, -self._standing[control])
        if displaced:
            raise _DisplacedError

    def _try(self, control: int) -> None:
        """From tiny steps to a full one. An inverter that follows then goes back to where it stood."""
        stepping, name = self._stepping, self._names[control]
        if np.isnan(base := stepping.held[control]):
            return
        step = self._steps.first_step(control, stepping.held, stepping.last)
        if (is_asleep := self._steps.is_asleep(control, stepping.last)) or not step:
            self._outcome.untested[name] = _ASLEEP if is_asleep else _NO_ROOM
            return
        self._tell(f"Stepping {name}.")
        if (count := self._steps.count(control)) > abs(step):
            if control >= self._feeder.n_devices or count > self._feeder.half_range_mvar[control] / 2:
                command, _ = command_and_feedback(self._field, control)
                fault = "one count of its register is too large a step for the device"
                self._outcome.add(Finding.of([command], fault, "set its factor to what one count is worth"))
                return
            step = float(np.copysign(count, step))
        tiny_steps = [] if name in self._proven else self._steps.tiny_steps(control, step)
        if any(self._goes_too_far(control, base, tiny, step) for tiny in tiny_steps):
            return
        if self._is_followed(control, (base, base + step), cycles=1):
            stepping.move(control, self._standing[control])

    def _goes_too_far(self, control: int, base: float, tiny: float, full: float) -> bool:
        """Whether a tiny step moves the feeder or a feedback nearly as a full one should. That is a finding."""
        too_far = max(0.25 * abs(full), 4 * abs(tiny))
        for cycles in (1, self._closer_cycles(control)):
            trial = self._alternate(control, (base, base + tiny), cycles, is_tiny=True)
            if not trial.step or control in self._stepping.withdrawn:
                return False
            responses = self._responses()
            gain = responses.gain(responses.of([trial]), control)
            errors = 1.5 if cycles == 1 else SURE  # a first trial only raises the suspicion
            meters_move = (abs(gain.value) - errors * gain.error) * abs(trial.step) > too_far
            feedback_moves = abs(swing(trial.controls)[control]) > too_far
            if not (meters_move or feedback_moves):
                return False
        if follows(trial):
            self._outcome.add(wrong_in_both(self._field, control, gain))
        else:
            self._outcome.add(why_not_followed(self._field, trial, responses))
        return True

    def _is_followed(self, control: int, levels: tuple[float, float], cycles: int) -> bool:
        """Make a full step. If the feedback does not follow, look closer and say why."""
        for count in (cycles, self._closer_cycles(control)):
            trial = self._alternate(control, levels, count)
            if not trial.step or control in self._stepping.withdrawn:
                return False
            if follows(trial):
                self._followed.setdefault(control, []).append(trial)
                return True
            if self._steps.may_be_limited(control, levels, self._stepping.last):
                self._outcome.untested[self._names[control]] = f"did not follow, perhaps because it {_ASLEEP}"
                return False
        self._outcome.add(why_not_followed(self._field, trial, self._responses()))
        return False

    def _weigh_meters(self) -> None:
        """Swing the inverters again while the meters leave something open. Taps and banks are spared that."""
        self._tell("Checking how the meters answer.")
        for _ in range(_ROUNDS):
            for control in [each for each in self._followed if each < self._feeder.n_devices]:
                self._swing(control)
            check = self._meter_check()
            if self._outcome.findings or not (check.findings or check.doubts):
                break
        if check.off_scale:
            # Meters that lag behind the steps look like a wrong sign or scale, and so may a single unlucky step.
            self._stepping.settle_s = self._stepping.settle_s or _SLOW_METERS_S
            for control in set(check.off_scale):
                earlier = len(self._followed[control])
                self._swing(control)
                self._followed[control] = self._followed[control][earlier:] or self._followed[control]
            check = self._meter_check()
        self._note(check)

    def _swing(self, control: int) -> None:
        """An inverter goes to both sides of where it stood, if there is room."""
        stepping = self._stepping
        if np.isnan(held := stepping.held[control]):
            return
        down, up = self._steps.room(control, stepping.held, stepping.last)
        if control >= self._feeder.n_devices:
            down, up = 0.0, self._steps.first_step(control, stepping.held, stepping.last)
        if down or up:
            self._is_followed(control, (held + down, held + up), _CYCLES)

    def _alternate(self, control: int, levels: tuple[float, float], cycles: int, is_tiny: bool = False) -> Trial:
        self._require_steppers_in_place()
        further_pu = self._worst_excursion_pu(self._stepping.last.values) - self._worst_excursion_pu(self._start.values)
        if further_pu > _OUT_OF_LIMITS_PU:
            raise _OutOfLimitsError
        trial = self._stepping.alternate(control, *levels, cycles, is_tiny)
        self._all_trials.append(trial)
        return trial

    def _worst_excursion_pu(self, values: Array) -> float:
        vm_pu = values[self._feeder.metering.positions("vm_pu")]
        return float(np.nan_to_num(self._sensitivities.excursion_pu(vm_pu)).max())

    def _closer_cycles(self, control: int) -> int:
        return _CLOSER_CYCLES if control < self._feeder.n_devices else 2

    def _responses(self) -> Responses:
        return Responses(self._field, self._sensitivities, self._all_trials)

    def _meter_check(self) -> MeterCheck:
        return MeterCheck(self._field, self._responses(), self._followed)

    def _note(self, check: MeterCheck) -> None:
        for finding in check.findings:
            self._outcome.add(finding)
        self._outcome.unchecked += check.doubts
