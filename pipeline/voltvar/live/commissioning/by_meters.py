"""The faults that only the feeder's physics shows, because command and feedback agree with each other."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voltvar.files.text import listed
from voltvar.live.addresses import SunSpecAddress
from voltvar.live.commissioning.by_feedback import command_and_feedback
from voltvar.live.commissioning.findings import Finding, exchange, make_type, set_factor, swapped_type
from voltvar.live.commissioning.responses import SURE, Gain, Responses
from voltvar.live.commissioning.stepping import Trial
from voltvar.live.field import Field
from voltvar.live.meanings import control_names
from voltvar.runtime.types import Array

# In twice the log-likelihood: by how much an exchange must explain the meters better than `points.csv` does, and
# within how much a second explanation is named as well.
_CONVINCING, _AS_GOOD = 24.0, 8.0
_RIVALS = 4  # the devices that a control is compared with: those that its response resembles most


class _Exchange(NamedTuple):
    evidence: float  # for it. Far below zero, it is ruled out
    finding: Finding
    remedy: str
    names: str
    fits: bool = True  # the meters agree with the model once it is made


def wrong_in_both(field: Field, control: int, gain: Gain) -> Finding:
    command, feedback = command_and_feedback(field, control)
    ratio = _power_of_ten(gain)
    remedy = set_factor(command, ratio)
    if command.line != feedback.line:
        remedy = f"for line {command.line}, {remedy}, and for line {feedback.line}, {set_factor(feedback, ratio)}"
    if gain.admits(0.0):
        if swapped := swapped_type(command):
            remedy += f". Or else, for both lines, {make_type(swapped)}"
        remedy = f"check that these are the device's addresses. If they are, the unit may be wrong: {remedy}"
    fault = f"the feedback follows, but the meters move by {_rounded(gain.value)} times what the model expects"
    return Finding.of([command, feedback], fault, remedy)


class MeterCheck:
    """It judges each control's `trials`, and fills `findings` and `doubts`, which is what the meters leave open."""

    def __init__(self, field: Field, responses: Responses, trials: Mapping[int, Sequence[Trial]]) -> None:
        self._field, self._responses, self._names = field, responses, control_names(field.feeder)
        self._of = {control: responses.of(own) for control, own in trials.items()}
        self.findings: list[Finding] = []
        self.doubts: list[str] = []
        self.off_scale: list[int] = []  # the controls that the meters answer with a wrong sign or size
        if not responses.meters:
            self.doubts.append("Anything beyond each device's own feedback, since no meter changed during the steps.")
            return
        self._check_exchanges()
        if not self.findings:
            self._check_gains(among=~self._wrong_power_meters())

    def _check_exchanges(self) -> None:
        exchanges = sorted([*self._of_devices(), *self._of_voltage_meters()], key=lambda each: -each.evidence)
        likely = [each for each in exchanges if each.fits and each.evidence > _CONVINCING - _AS_GOOD]
        if likely and likely[0].evidence > _CONVINCING:
            best, *others = likely
            also = [f" Or else {each.remedy}." for each in others if each.evidence > best.evidence - _AS_GOOD]
            self.findings.append(best.finding._replace(text=best.finding.text + "".join(also[:2])))
        elif open_pairs := [each.names for each in exchanges if each.evidence > -_AS_GOOD]:
            self.doubts.append(f"Whether these are exchanged, since they answer too much alike: {listed(open_pairs)}.")

    def _of_devices(self) -> Iterator[_Exchange]:
        responses, n_devices = self._responses, self._field.feeder.n_devices
        pairs = set()
        for control, response in self._of.items():
            distance = ((responses.expected - response.mean) ** 2 / np.diag(response.covariance)).sum(axis=1)
            alike = [each for each in self._of if each != control and (each < n_devices) == (control < n_devices)]
            pairs |= {(min(control, each), max(control, each)) for each in sorted(alike, key=distance.item)[:_RIVALS]}
        own = {control: responses.misfit(response, control)[1] for control, response in self._of.items()}
        for first, second in sorted(pairs):
            crossed = np.add(responses.misfit(self._of[first], second), responses.misfit(self._of[second], first))
            commands, feedbacks = zip(
                *(command_and_feedback(self._field, each) for each in (first, second)), strict=True
            )
            remedy = exchange(*commands)
            if not all(isinstance(point.address, SunSpecAddress) for point in commands):
                remedy += f", {exchange(*feedbacks)}, and likewise the two devices' other points"
            finding = Finding.of(commands, "the meters answer each device as they should the other", remedy)
            names = f"{self._names[first]} and {self._names[second]}"
            yield _Exchange(own[first] + own[second] - crossed[1], finding, remedy, names, self._fits(crossed[0], 2))

    def _of_voltage_meters(self) -> Iterator[_Exchange]:
        """Exchanging two meters changes two entries of each residual, so all pairs are weighed at once."""
        responses = self._responses
        evidence, chi_square = np.zeros((len(responses.meters),) * 2), 0.0
        for control, response in self._of.items():
            precision = np.linalg.inv(responses.covariance(response, control))
            residual = response.mean - responses.expected[control]
            pull, own = precision @ residual, np.diag(precision)
            shift = response.mean[None, :] - response.mean[:, None]
            evidence -= 2 * shift * np.subtract.outer(pull, pull) + shift**2 * (np.add.outer(own, own) - 2 * precision)
            chi_square += residual @ pull
        is_pair = np.triu(np.outer(responses.is_voltage, responses.is_voltage), 1)
        for first, second in np.argwhere(is_pair & (evidence > -_AS_GOOD)):
            points = responses.meters[first], responses.meters[second]
            finding = Finding.of(points, "each answers the steps as the other should", exchange(*points))
            fits = self._fits(chi_square - evidence[first, second], len(self._of))
            names = f"lines {points[0].line} and {points[1].line}"
            yield _Exchange(evidence[first, second], finding, exchange(*points), names, fits)

    def _fits(self, chi_square: float, n_controls: int) -> bool:
        freedom = n_controls * len(self._responses.meters)
        return chi_square < freedom + SURE * math.sqrt(2 * freedom)

    def _wrong_power_meters(self) -> Array:
        """A meter of reactive power is at fault if it answers every device wrongly, and the voltages do not."""
        responses = self._responses
        is_wrong = np.zeros(len(responses.meters), bool)
        for meter in np.flatnonzero(~responses.is_voltage).tolist():
            gains = self._gains_at(meter)
            if not gains or any(gain.admits(1.0) for gain in gains.values()):
                continue
            gain = Gain.pooled(list(gains.values()))
            ratio, point = _power_of_ten(gain), responses.meters[meter]
            others = np.arange(len(is_wrong)) != meter
            by_others = Gain.pooled([responses.gain(self._of[each], each, others) for each in gains])
            if not by_others.admits(1.0):
                continue
            is_wrong[meter] = True
            self.off_scale.append(min(gains, key=lambda each: gains[each].error))
            remedy = set_factor(point, 1 / ratio)
            if gain.admits(0.0):
                remedy = f"check its address. If that is right, the unit may be wrong: {remedy}"
            if by_others.admits(ratio):
                remedy += f". If it is right, {listed([self._names[each] for each in gains])} have the wrong factors"
            fault = f"it answers the steps with {_rounded(gain.value)} times what the model expects"
            self.findings.append(Finding.of([point], fault, remedy))
        return is_wrong

    def _gains_at(self, meter: int) -> dict[int, Gain]:
        """For the inverters and banks whose reactive power clearly passes this meter."""
        responses, feeder = self._responses, self._field.feeder
        is_tap = np.append(np.zeros(feeder.n_devices, bool), feeder.steppers.is_tap)
        gains = {}
        for control, response in self._of.items():
            expected, error = responses.expected[control], math.sqrt(response.covariance[meter, meter])
            largest = 1.0 if control < feeder.n_devices else np.abs(expected[~responses.is_voltage]).max()
            if not is_tap[control] and abs(expected[meter]) > max(0.25 * largest, 2 * error):
                gains[control] = Gain(response.mean[meter] / expected[meter], error / abs(expected[meter]))
        return gains

    def _check_gains(self, among: Array) -> None:
        weak, unlike = [], []
        for control, response in self._of.items():
            gain = self._responses.gain(response, control, among)
            if not gain.admits(1.0):
                self.findings.append(wrong_in_both(self._field, control, gain))
                self.off_scale.append(control)
            elif gain.admits(-1.0) or gain.admits(0.0):
                weak.append(self._names[control])
            elif not self._fits(self._responses.misfit(response, control)[0] / 2, 1):
                unlike.append(self._names[control])
        if weak:
            self.doubts.append(f"The sign and scale of {listed(weak)} against the meters, which answer too faintly.")
        if unlike and not self.findings:
            self.doubts.append(f"Where {listed(unlike)} are on the feeder: the meters answer unlike the model.")


def _rounded(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):g}"


def _power_of_ten(gain: Gain) -> float:
    """The model is too rough for more digits. An answer that is lost in the noise is most often a thousandth."""
    if abs(gain.value) < min(SURE * gain.error, 0.3) or not gain.value:
        return 1e-3
    return math.copysign(10.0 ** round(math.log10(abs(gain.value))), gain.value)
