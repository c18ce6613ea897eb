"""The interlock's detectors on numbers that can be checked by eye, and the whole of it on a released controller."""

import json
import tarfile
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from imports import ROOT
from voltvar.control import load_controller
from voltvar.control.controller import device_faults
from voltvar.control.controller import feedback_faults as detect
from voltvar.control.controller.explanations import Suspects, explained
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.trips import Causes, InterlockMemory
from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.baselines import NoControl
from voltvar.estimation import meter_faults
from voltvar.estimation.estimator import Estimate
from voltvar.evaluation.scoring import trace_controller
from voltvar.evaluation.stress import Noting, further_out_pu, wrong_inputs
from voltvar.export import ExportedController
from voltvar.export.card import CARD, make_card
from voltvar.export.models import to_onnx
from voltvar.grid.conditions import Conditions
from voltvar.grid.limits import Limits
from voltvar.history.series import hour_of
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study

BAND_PU = Limits(0.95, 1.05)


def row(*values):
    return np.array([values], float)


def test_a_value_is_impossible_only_if_it_has_come():
    assert detect.is_impossible(row(1, 12.5, -1, np.nan), BAND_PU).tolist() == [[False, True, True, False]]


def test_one_impossible_voltage_is_not_a_wrong_unit():
    assert not detect.most_are_impossible(row(12.5, 1, 1), BAND_PU)
    assert detect.most_are_impossible(row(12.5, 12.4, 1, np.nan, np.nan), BAND_PU)


def test_a_position_is_a_whole_number_between_the_ends():
    found = detect.is_no_position(row(2, 2.001, 1.5, -1, np.nan), Limits(0, 4))
    assert found.tolist() == [[False, False, True, True, False]]


def test_commands_arrive_if_half_of_the_devices_report_their_size():
    assert detect.commands_arrive(row(-0.5, 0.1), row(0.5, 0.5), 2.0)
    assert not detect.commands_arrive(row(0.3, 0.1), row(0.5, 0.5), 2.0)


def test_a_mirrored_report_is_the_opposite_of_a_command_that_matters():
    found = detect.is_mirrored(row(-0.49, 0.5, -0.3, -0.01), row(0.5, 0.5, 0.5, 0.01), 2.0)
    assert found.tolist() == [[True, False, False, False]]


def test_a_position_is_astray_while_it_moves_away_from_its_command():
    """They run away upwards, run away downwards, turn round, are slow to follow, and are stuck."""
    found = detect.steps_astray(row(1, -1, -1, 1, 1), row(3, -3, 3, 1, 3), row(2, -2, 2, 0, 3), row(2, -2, 2, 3, 2))
    assert found.tolist() == [[2, -2, 1, 0, 0]]


def test_a_meter_that_is_left_out_already_is_no_bad_fit():
    estimate = Estimate(None, None, None, None, score=row(9, 0), misfit=row(3))
    assert detect.fits_badly(estimate, np.array([[False, False]]))
    assert not detect.fits_badly(estimate, np.array([[True, False]]))


def test_a_correction_explains_a_misfit_only_if_it_takes_nearly_all_of_it_away():
    assert detect.explains(row(200, 200, 20), row(10, 100, 1)).tolist() == [[True, False, False]]


@pytest.mark.parametrize(("reported_mw", "is_blamed"), [(-0.5, True), (0.5, False)])
def test_the_sign_of_the_devices_power_is_blamed_only_if_they_report_consumption(reported_mw, is_blamed):
    class FitsOnlyTheOpposite:
        def estimate(self, values, left_out):
            return Estimate(None, None, None, None, None, misfit=np.where(values[:, :1] == reported_mw, 600.0, 10.0))

    nowhere = np.zeros(2, bool)
    suspects = Suspects(FitsOnlyTheOpposite(), np.array([True, False]), nowhere, nowhere, nowhere, nowhere, nowhere)
    values = row(reported_mw, 1.0)
    assert explained(suspects, values, values, left_out=None).device_p == is_blamed


def test_a_lost_voltage_is_not_out_of_limits():
    assert detect.excursion_pu(row(0.93, 1, 1.06, np.nan), BAND_PU)[0] == pytest.approx([0.02, 0, 0.01, 0])


@pytest.mark.parametrize(
    ("commanded_pu", "left_alone_pu", "is_believed", "is_harm"),
    [
        (row(0.03, 0, 0), row(0, 0, 0), row(1, 1, 1), True),
        (row(0.03, 0, 0), row(0, 0.04, 0), row(1, 1, 1), False),  # the lesser of two evils
        (row(0.03, 0, 0), row(0, 0, 0), row(0, 1, 1), False),  # a faulty meter
        (row(0.03, 0.03, 0), row(0, 0, 0), row(0, 0, 1), True),
    ],
)
def test_commands_do_harm_if_no_control_would_be_better(commanded_pu, left_alone_pu, is_believed, is_harm):
    assert detect.does_harm(commanded_pu, left_alone_pu, is_believed > 0) == is_harm


@pytest.mark.parametrize(
    ("cause", "found", "tripped"),
    [
        ("wrong_voltages", "x.x.....", "........"),
        ("wrong_voltages", "xxx......", ".xxxxx..."),
        ("wrong_position", "xx.......", ".xxxxxxxx"),
    ],
)
def test_the_second_bad_step_trips_until_the_cause_has_gone(cause, found, tripped):
    trip, history = InterlockMemory.blank(1, 0, is_local=False).trip, ""
    for mark in found:
        trip = trip.after(Causes._make(row(mark == "x" and name == cause) > 0 for name in Causes._fields))
        history += "x" if trip.is_tripped else "."
    assert history == tripped


def test_a_sleeping_inverter_is_neither_stuck_nor_late():
    memory, reported_mvar = device_faults.DeviceMemory.blank(3), row(0, 0, 0)
    range_mvar = Limits(row(-1, -1, 0), row(1, 1, 0))
    for command_mvar in (0.2, 0.4, 0.6, 0.8):
        reported_mvar = row(command_mvar, command_mvar, 0)
        memory = memory.after_command(row(*[command_mvar] * 3)).within(range_mvar, reported_mvar)
        memory = memory.after_report(reported_mvar, np.full(3, 2.0))
    assert not memory.steps_stuck.any() and not memory.lateness


def test_of_rounded_meters_only_a_frozen_one_is_left_out():
    rng, memory, is_frozen = np.random.default_rng(0), meter_faults.MeterMemory.blank(7, 30), []
    for _ in range(96):
        readings = rng.normal(1, 0.002, (30, 7)).round(3)
        readings[:, 0] = 1.003
        unchanged = meter_faults.steps_unchanged(memory, readings, np.ones(7, bool))
        memory = memory._replace(last_reading=readings, steps_unchanged=unchanged)
        is_frozen.append(memory.is_frozen)
    assert not np.array(is_frozen)[:, :, 1:].any() and np.array(is_frozen)[16:, :, 0].all()


class Released(NamedTuple):
    study: Study
    grid: TrueGrid
    days: np.ndarray
    parts: ControllerParts

    def controller(self):
        return LearnedController(self.grid.feeder, self.parts)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A study with few meters, taps and banks, which was trained before there was an interlock.

    Its actor idles, so it is given a bias: a set point of zero has no sign and no unit.
    """
    folder = tmp_path_factory.mktemp("interlock")
    with tarfile.open(ROOT / "tests/released/logged_study.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    study = Study.open(folder / "study")
    setting = Setting.load(study)
    parts = ControllerParts.load(study.learner("alsac").champion, setting.feeder)
    parts = replace(parts, actor={name: array.copy() for name, array in parts.actor.items()})
    parts.layers[-1].bias[..., 0] += 0.4
    return Released(study, TrueGrid.load(study, setting), setting.history.days("pretrain"), parts)


class Played(NamedTuple):
    """With a row for each step, and a column for each episode."""

    further_out_pu: np.ndarray
    is_tripped: np.ndarray


def played(released, demand, steps, misread):
    feeder, flow, controller = released.grid.feeder, released.grid.power_flow, released.controller()
    rng, count = np.random.default_rng(0), steps.shape[1]
    idle_mvar, start = np.tile(feeder.device_set.idle, (count, 1)), np.tile(feeder.steppers.start, (count, 1))
    setpoint_mvar, position, memory, history = idle_mvar, start, controller.blank_memory(count), []
    for number, step in enumerate(steps):
        now = Conditions.of(feeder, demand, step, position)
        values = feeder.metered(now.values(flow, setpoint_mvar), rng.standard_normal((count, feeder.meters.n_noisy)))
        setpoint_mvar, position, _, _, memory = controller.decide_rows(misread(number, values), hour_of(step), memory)
        controlled_pu = feeder.excursion_pu(now.at(position).solve(flow, setpoint_mvar).vm_pu)
        left_alone_pu = feeder.excursion_pu(now.at(start).solve(flow, idle_mvar).vm_pu)
        history.append(((controlled_pu - left_alone_pu).max(axis=1), memory.interlock.trip.is_tripped[:, 0] > 0))
    return Played(*map(np.array, zip(*history, strict=True)))


def test_no_wrong_sign_factor_or_offset_on_any_input_does_harm(released):
    feeder, rng = released.grid.feeder, np.random.default_rng(0)
    inputs = np.append(feeder.meters.position, feeder.places.controls)
    is_voltage = np.isin(inputs, feeder.metering.positions("vm_pu"))
    factors, offsets = [], []
    for place, size in zip(inputs, np.where(is_voltage, 0.1, 2.0), strict=True):
        is_hit = np.arange(feeder.places.size) == place
        wrong = [(-1, 0), (1e3, 0), (1e-3, 0), (rng.uniform(0.3, 3), 0), (1, size), (1, -size * rng.random())]
        factors += [np.where(is_hit, factor, 1.0) for factor, _ in wrong]
        offsets += [is_hit * offset for _, offset in wrong]
    steps = rng.choice(released.days[:, 0], len(factors)) + rng.integers(72, size=len(factors)) + np.arange(24)[:, None]
    onset = rng.integers(12, size=(len(factors), 1))

    def misread(number, values):
        return np.where(number >= onset, values * factors + offsets, values)

    found = played(released, released.grid.demand, steps, misread)
    assert found.further_out_pu.max() < 0.02
    assert found.is_tripped.any()


@pytest.mark.parametrize(("load", "sun"), [(1.6, 1), (1, 2)])
def test_it_never_trips_on_a_sound_plant(released, load, sun):
    demand, rng = released.grid.demand, np.random.default_rng(0)
    factor = np.where(demand.p_mw.sum(axis=1) < 0, sun, load)[:, None]
    scaled = {name: factor * getattr(demand, name) for name in ("p_mw", "q_mvar", "load_mva", "device_mw")}
    steps = released.days[:4].reshape(-1, 32).T
    lasting = rng.normal(1, 0.003, (steps.shape[1], len(released.grid.feeder.metering)))

    def as_real_meters_read(number, values):
        observation = released.grid.feeder.split_values(values).observation
        observation[:] = (observation * lasting).round(3)
        return values

    assert not played(released, replace(demand, **scaled), steps, as_real_meters_read).is_tripped.any()


@pytest.fixture(scope="module")
def exported(released):
    folder, models = released.study.root, to_onnx(released.grid.feeder, released.parts, {})
    (folder / "controller.onnx").write_bytes(models["controller.onnx"].content)
    (folder / CARD).write_text(json.dumps(make_card(released.grid.feeder, models)))
    return folder


@pytest.mark.parametrize(
    ("name", "alert"),
    [
        ("tap_sign", "stopped control: the position"),
        ("device_q_sign", "stopped control: the devices' reactive power"),
        ("device_q_in_kvar", "stopped control: the devices' reactive power"),
        ("device_p_in_kw", "stopped control: the devices' active power"),
        ("voltages_in_kv", "stopped control: the voltages"),
        ("substation_p_sign", "stopped control: the substation's power"),
        ("state_nan", "not finite"),
        ("state_infinite", "not finite"),
    ],
)
def test_a_wrong_input_is_named_and_the_export_answers_it_alike(released, exported, name, alert):
    grid, steps = released.grid, released.days[0 if name == "device_p_in_kw" else 1, 44:56]  # with sun, or a tap move
    (wrong,) = (each for each in wrong_inputs(grid.feeder) if each.name == name)
    controller, program = released.controller(), ExportedController(exported)
    noting = Noting(controller, wrong)
    ours = trace_controller(grid, noting, steps)
    assert any(alert in text for text in noting.alerts), noting.alerts
    assert further_out_pu(grid.feeder, ours, trace_controller(grid, NoControl(grid.feeder), steps)) < 0.02
    assert np.isfinite(controller.state).all()

    program.alerts, program.correction_mvar = [], np.zeros(1)
    theirs = trace_controller(grid, Noting(program, wrong), steps)
    np.testing.assert_allclose(theirs.setpoint_mvar, ours.setpoint_mvar, atol=1e-4)
    np.testing.assert_array_equal(theirs.position, ours.position)
    assert program.is_tripped == controller.is_tripped == (wrong.state is None)


def test_a_trip_idles_the_feeder_until_it_is_reset(released, exported):
    feeder = released.grid.feeder
    (wrong,) = (each for each in wrong_inputs(feeder) if each.name == "device_q_in_kvar")
    for controller in (released.controller(), ExportedController(exported)):
        loop, steps = ControlLoop(feeder, released.grid.plant()), released.days[0]
        loop.run(controller, steps[:4])
        loop.run(Noting(controller, wrong), steps[4:6])
        after = loop.run(controller, steps[6:14])[-1].after
        assert controller.is_tripped and not after.setpoint_mvar.any()
        np.testing.assert_array_equal(after.position, feeder.steppers.start)
        controller.reset_interlock()
        assert loop.run(controller, steps[14:17])[-1].after.setpoint_mvar.any() and not controller.is_tripped


def test_a_stored_model_and_a_state_of_the_release_still_work(released):
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(str(released.study.root / "exports/stepped/alsac/mlflow"))
    shapes = {each.name: each.shape for each in model.metadata.signature.inputs.inputs}
    controller = load_controller(released.study.learner("alsac").champion, released.grid.feeder)
    seen = replace(released.grid.plant().measure(released.days[0, 0]), hour=0.0)
    state = np.zeros(shapes["state"][1])
    assert len(state) < len(controller.state)
    controller.state = state
    given = {"observation": seen.observation, "previous_setpoint_mvar": seen.setpoint_mvar, "hour": [0.0]}
    given |= {"device_p_mw": seen.device_p_mw, "previous_position": seen.position, "state": state}
    found = model.predict({name: np.array([given[name]]) for name in shapes})
    np.testing.assert_array_equal(found["setpoint_mvar"][0], controller.decide(seen))
    np.testing.assert_array_equal(found["next_state"][0], controller.state[: len(state)])


def test_a_new_cause_holds_the_commands_at_the_step_at_which_an_old_one_clears():
    nothing = Causes._make(np.zeros((1, 1), bool) for _ in Causes._fields)
    trip = InterlockMemory.blank(2, 0, is_local=False).trip
    for found in 2 * [nothing._replace(wrong_voltages=np.ones((1, 1), bool))] + 3 * [nothing]:
        trip = trip.after(found)
    assert trip.is_tripped
    assert not trip.after(nothing).is_stopped
    assert trip.after(nothing._replace(wrong_device_p=np.ones((1, 1), bool))).is_holding
