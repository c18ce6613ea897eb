"""The checks that write nothing: every point answers, and each reading is one that this feeder could give."""

from collections.abc import Callable, Sequence
from datetime import datetime

import numpy as np

from voltvar.live.addresses import SunSpecAddress
from voltvar.live.clock import hour_of_day, zone_of
from voltvar.live.commissioning.expectation import Usual, at_point
from voltvar.live.commissioning.findings import Finding, make_type, other_types, read_as, set_factor, swapped_type
from voltvar.live.field import Field, Snapshot
from voltvar.live.meanings import Role
from voltvar.live.points import Point
from voltvar.readers.logs.matching import fitting_base, voltage_bases
from voltvar.readers.logs.places import Places
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting

_Fits = Callable[[Array], bool]  # whether some readings of a point, in the unit of its `means`, are plausible
_RATIOS = (1e-3, 1e3, 0.1, 10.0, 0.01, 100.0, 1e-6, 1e6, 1e-4, 1e4, 1e-5, 1e5)  # the commonest mistakes first
_MOST_TIMES_PEAK = 4.0  # a power may be so many times the history's largest
_LEAST_SHARE = 1 / 20  # of the history's least load, that the substation must supply
_MOST_TIMES_RATING = 1.5
_SPECK = 1e-10  # MW, MVAr or steps. Swapped words often read as so little, and no meter does
_LIKE_HOURS, _LIKE_SUN_SHARE = 1.5, 0.25  # within which a step of the history counts as like the present


class Plausibility:
    """It judges a few `snapshots` in a row, and fills `findings` and `notes`."""

    def __init__(self, field: Field, setting: Setting, usual: Usual, snapshots: Sequence[Snapshot]) -> None:
        self._field, self._feeder, self._usual = field, field.feeder, usual
        self._places, self._last = Places(field.feeder), snapshots[-1]
        self._controls = self._feeder.places.controls.tolist()
        self._is_like_now = self._steps_like_now(setting)
        self.findings: list[Finding] = []
        self.notes: list[str] = []
        readings = np.stack([snapshot.readings for snapshot in snapshots], axis=1)
        for point, own in zip(field.points, readings, strict=True):
            if np.isfinite(own).any():
                self._check(point, own[np.isfinite(own)])
            elif self._must_answer(point):
                self._report_silent(point)

    def _must_answer(self, point: Point) -> bool:
        """A device that is out need not, nor a SunSpec point that is optional. A command's register may be empty."""
        if point.role.is_written:
            return point.role is Role.HEARTBEAT
        if isinstance(point.address, SunSpecAddress) and point.address.point in ("V", "W"):
            return False
        stations = [*self._controls, *self._feeder.places.device_p_mw.tolist()]
        if point.meaning.places and point.meaning.places[0] in stations:
            control = stations.index(point.meaning.places[0]) % len(self._controls)
            return not self._last.is_withheld[control]
        return True

    def _report_silent(self, point: Point) -> None:
        remedy = f"check that {point.address} is its address, and that the equipment is on"
        if (other := swapped_type(point)) and other.type.startswith("float"):
            remedy += f". If it reads nan, {make_type(other)}"
        if all(point.line not in finding.lines for finding in self.findings):
            self.findings.append(Finding.of([point], "it gives no value", remedy))

    def _check(self, point: Point, readings: Array) -> None:
        place = point.meaning.places[0] if point.meaning.places else None
        if place in self._feeder.places.position and point.role is Role.COMMAND:
            self._check_position_command(point, readings)
        elif point.role is not Role.READING or place is None:
            return
        elif point.meaning.voltage:
            self._check_voltage(point, readings)
        elif place in self._feeder.places.position:
            self._check_position(point, readings)
        elif place in self._feeder.places.setpoint_mvar:
            self._check_device_q(point, readings)
        else:
            self._check_power(point, readings)

    def _require(self, point: Point, readings: Array, fits: _Fits, expected: str) -> bool:
        if not (is_plausible := fits(readings)):
            fault = f"it reads {readings[-1]:.6g}, {expected}"
            self.findings.append(Finding.of([point], fault, _remedy(point, readings, fits)))
        return is_plausible

    def _check_voltage(self, point: Point, readings: Array) -> None:
        assert point.meaning.voltage
        bases = voltage_bases(point.meaning.voltage, point.meaning.places[0], self._places)

        def fits(values: Array) -> bool:
            return all(fitting_base(value, bases) for value in values.tolist())

        if at_point(point, self._usual.values).any():  # the model has the bus supplied
            self._require(point, readings, fits, f"where about {next(iter(bases.values())):.4g} is usual")

    def _check_position(self, point: Point, readings: Array) -> None:
        lowest, highest = self._range_of(point)
        expected = f"which is no position from {lowest:g} to {highest:g}"
        self._require(point, readings, lambda values: _are_positions(values, lowest, highest), expected)

    def _check_position_command(self, point: Point, readings: Array) -> None:
        """A position cannot be tried with a tiny step, so its command is checked as far as can be beforehand."""
        lowest, highest = self._range_of(point)
        if not _are_positions(readings, -np.inf, np.inf):
            expected = "which is no whole position"
            self._require(point, readings, lambda values: _are_positions(values, lowest, highest), expected)
            return
        place = point.meaning.places[0]
        position = self._last.values[place]
        feedback = self._field.feedback_of(self._controls.index(place))
        is_borne_out = np.isclose(readings[-1], position) or (feedback and feedback.factor == point.factor)
        if abs(point.factor) < 1 and abs(position) >= 1 and not is_borne_out:
            fault = f"position {position:g} would be sent as {position / point.factor:g}, which is not safe to try"
            remedy = "set its factor to 1. If the factor is right, first put that value into the register yourself"
            self.findings.append(Finding.of([point], fault, remedy))

    def _range_of(self, point: Point) -> tuple[float, float]:
        stepper = self._feeder.places.position.tolist().index(point.meaning.places[0])
        return self._feeder.steppers.lowest[stepper], self._feeder.steppers.highest[stepper]

    def _check_device_q(self, point: Point, readings: Array) -> None:
        device = self._controls.index(point.meaning.places[0])
        rating = max(-self._feeder.min_q_mvar[device], self._feeder.max_q_mvar[device]) / point.meaning.size

        def fits(values: Array) -> bool:
            return bool((np.abs(values) <= _MOST_TIMES_RATING * rating).all())

        self._require(point, readings, fits, f"where the device is rated {rating:.4g}")

    def _check_power(self, point: Point, readings: Array) -> None:
        feeder, place, size = self._feeder, point.meaning.places[0], point.meaning.size
        usual = at_point(point, self._usual.values) / size
        is_of_a_bus = place < len(feeder.metering)
        is_active = not is_of_a_bus or feeder.metering.quantity[place] == "p_mw"
        is_supply = is_of_a_bus and feeder.metering.bus[place] in feeder.substations
        # Inverters and banks add to the reactive power, and a load may be somewhere else than the model has it.
        allowance_mw = 0.05 * feeder.nominal_load_mw
        if not is_active:
            allowance_mw += 2 * feeder.half_range_mvar.sum() + is_supply * feeder.nominal_load_mw
        most = _MOST_TIMES_PEAK * np.abs(usual).max() + allowance_mw / size
        like_now = usual[self._is_like_now]
        least = _LEAST_SHARE * like_now.min() if is_supply and is_active else 0.0
        is_never_near_zero = is_supply or (is_active and np.abs(usual).max() * size > 1e-6)

        def has_size(values: Array) -> bool:
            is_speck = is_never_near_zero & (values != 0) & (np.abs(values) * size < _SPECK)
            return bool(((np.abs(values) <= most) & (np.abs(values) >= least) & ~is_speck).all())

        expected = f"where the history has {like_now.min():.4g} to {like_now.max():.4g}"
        if self._require(point, readings, has_size, expected) and is_active:
            self._check_sign(point, float(np.median(readings)), like_now if is_supply else usual, is_supply)

    def _check_sign(self, point: Point, reading: float, usual: Array, is_supply: bool) -> None:
        """Of an active power. That of the substation's reactive power shows when the devices are stepped."""
        margin = max(0.05 * np.abs(usual).max(), 0.002 * self._feeder.nominal_load_mw / point.meaning.size)
        lowest, highest = min(2 * usual.min(), 0.0) - margin, max(2 * usual.max(), 0.0) + margin
        is_plausible, is_opposite_plausible = lowest <= reading <= highest, lowest <= -reading <= highest
        if is_opposite_plausible and not is_plausible:
            fault = f"it reads {reading:.6g}, where the history has {usual.min():.4g} to {usual.max():.4g}"
            remedy = f"{set_factor(point, -1)}, since power that enters the feeder counts as positive"
            self.findings.append(Finding.of([point], fault, remedy))
        elif is_supply and is_opposite_plausible:
            self.notes.append(f"The sign of line {point.line} ({point.means!r}): power may flow either way now.")

    def _steps_like_now(self, setting: Setting) -> Array:
        """Those at this time of day if the field has a clock, or else with no more sun than the inverters report."""
        if self._field.points_of(Role.CLOCK):
            hour = hour_of_day(datetime.fromtimestamp(self._last.time_s, zone_of(setting.history)))
            is_like = np.abs((self._usual.hour - hour + 12) % 24 - 12) <= _LIKE_HOURS
        else:
            places = self._feeder.places.device_p_mw
            places = places[np.isfinite(self._last.values[places])]
            made_mw = self._usual.values[:, places].sum(axis=1)
            is_like = made_mw <= 2 * np.abs(self._last.values[places]).sum() + _LIKE_SUN_SHARE * made_mw.mean()
        return is_like if is_like.any() else ~is_like


def _are_positions(values: Array, lowest: float, highest: float) -> bool:
    """A position that a transducer reports may be a little off a whole number, but 0.1 is a tenth of 1."""
    whole = np.rint(values)
    is_whole = np.abs(values - whole) <= np.where(whole == 0, 0.0, 0.05)
    return bool((is_whole & (whole >= lowest) & (whole <= highest)).all())


def _remedy(point: Point, readings: Array, fits: _Fits) -> str:
    """The change of type or factor with which the readings would be plausible."""
    if not readings.any():
        return f"check that {point.address} is its address"
    remedies = []
    for other in other_types(point):
        retyped = read_as(point, other, readings)
        if np.isfinite(retyped).all() and np.abs(retyped).min() > 1e-6 and fits(retyped):
            remedies.append(make_type(other))
    ratios = (ratio for ratio in (-1.0, *_RATIOS) if fits(ratio * readings))
    if ratio := next(ratios, None):
        remedies.append(set_factor(point, ratio))
    return ", or else ".join(remedies) or "check its address, its type, its factor and the unit in its `means`"
