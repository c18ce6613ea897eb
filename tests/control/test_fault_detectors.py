"""Each detector on its own, on numbers that can be checked by eye."""

import numpy as np
import pytest

from voltvar.control import ledger
from voltvar.control.controller import device_faults
from voltvar.control.controller.device_faults import DeviceMemory
from voltvar.estimation import meter_faults
from voltvar.estimation.estimator import Estimate
from voltvar.estimation.meter_faults import MeterMemory

SPAN_MVAR, ALL_CHECKED = np.full(3, 2.0), np.ones((1, 4), bool)


def row(*values):
    return np.array([values], float)


def devices(**fields):
    return DeviceMemory.blank(3)._replace(**fields)


def meters(**fields):
    return MeterMemory.blank(4)._replace(**fields)


def estimate(score, distance_pu, misfit):
    return Estimate(None, None, None, row(*distance_pu), row(*score), row(misfit))


@pytest.mark.parametrize(
    ("reported", "counts"),
    [
        (row(0.5, 0.5, 0.1), [0, 0, 2]),  # the last stands still while the others follow
        (row(0.5, 0.5, 0.3), [0, 0, 0]),  # it moves, if not all the way
        (row(0.1, 0.1, 0.1), [0, 0, 1]),  # nobody follows, so the link is at fault
    ],
)
def test_a_device_is_stuck_if_it_stands_still_while_the_others_follow(reported, counts):
    memory = devices(last_command=row(0.5, 0.5, 0.5), last_report=row(0.1, 0.1, 0.1), steps_stuck=row(0, 0, 1))
    assert device_faults.steps_stuck(memory, reported, SPAN_MVAR).tolist() == [counts]


def test_readings_are_late_once_they_have_twice_shown_the_command_before_the_last():
    on_time = late = devices()
    found = []
    for command_mvar in (0.2, 0.4, 0.6):
        on_time, late = (memory.after_command(row(*[command_mvar] * 3)) for memory in (on_time, late))
        on_time = on_time.after_report(on_time.last_command, SPAN_MVAR)
        late = late.after_report(late.command_before, SPAN_MVAR)
        found.append((on_time.is_late.item(), late.is_late.item()))
    assert found == [(False, False), (False, True), (False, True)]


def test_commands_that_stand_still_say_nothing_of_lateness():
    assert device_faults.lateness(devices(lateness=row(0.5)), row(0, 0, 0), SPAN_MVAR) == 0.5


@pytest.mark.parametrize(
    ("readings", "counts"),
    [
        (row(1.0, 1.01, 0.99, 1.0), [3, 0, 0, 0]),
        (row(1.0, 1.0, 1.0, 1.0), [2, 2, 2, 0]),  # all stand, so the feeder may be quiet
        (row(np.nan, 1.01, 0.99, 1.0), [0, 0, 0, 0]),
    ],
)
def test_a_voltage_is_frozen_if_it_stands_while_most_others_move(readings, counts):
    memory, is_voltage = meters(last_reading=row(1, 1, 1, 1), steps_unchanged=row(2, 2, 2, 2)), np.arange(4) < 3
    assert meter_faults.steps_unchanged(memory, readings, is_voltage).tolist() == [counts]


@pytest.mark.parametrize(
    ("found", "blamed"),
    [
        (estimate([1, -6, 2, 0], [0, -0.02, 0.006, 0], misfit=40), [1]),
        (estimate([1, -6, 5, 0], [0, -0.02, 0.02, 0], misfit=70), []),  # the others disagree even without it
        (estimate([1, -6, 2, 0], [0, -0.002, 0, 0], misfit=40), []),  # too little to matter
    ],
)
def test_a_meter_is_blamed_if_the_others_agree_without_it(found, blamed):
    assert np.flatnonzero(meter_faults.blamed_meter(found, ALL_CHECKED)).tolist() == blamed


def test_a_gross_error_is_large_both_in_deviations_and_in_volts():
    found = estimate([13, 13, 5, -13], [0.02, 0.005, 0.02, -0.02], misfit=0)
    assert meter_faults.is_grossly_off(found).tolist() == [[True, False, False, True]]


def test_a_meter_is_left_out_after_three_bad_steps_and_taken_back_once_it_agrees():
    memory, history = meters(), []
    for score in [20] * 3 + [0] * 4:
        own = meter_faults.own_score(memory, row(score, 0, 0, 0), row(score, 0, 0, 0) > 0)
        memory = memory._replace(own_score=own, is_off=1.0 * meter_faults.is_off(memory, own))
        history.append(memory.is_off[0, 0])
    assert history == [0, 0, 1, 1, 1, 0, 0]


def test_one_wild_step_hardly_moves_the_shared_score():
    found = meter_faults.shared_score(meters(), row(100, -100, 2, 100), np.arange(4) < 3)
    assert found[0] == pytest.approx([0.4, -0.4, 0.2, 0])


@pytest.mark.parametrize(("shared", "off", "steps"), [(row(3.5, 0, 0, 0), [0], 9), (row(0, -3.5, 0, 0), [0], 96)])
def test_the_grid_has_changed_for_a_day_once_two_meters_disagree(shared, off, steps):
    is_off = np.isin(np.arange(4), off)[None]
    assert meter_faults.steps_changed(meters(steps_changed=row(10)), shared, is_off) == steps


def test_a_stepper_misses_steps_while_it_is_elsewhere_or_left_alone():
    before = ledger.Ledger.blank(4, 1)._replace(is_open=row(1), steps_missed=row(1, 1, 5, 16))
    assert ledger.steps_missed(before, position=row(0, 1, 0, 1)).tolist() == [[0, 2, 6, 0]]
