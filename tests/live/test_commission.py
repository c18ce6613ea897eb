"""Commissioning on case33bw with few noisy meters, a tap changer and two banks, against spoiled points."""

import argparse
import io
import json
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from helpers import SMALL, merged
from live_rig import Rig
from miswired import ENDPOINT, Miswired
from voltvar.commands import commission as command
from voltvar.commands.main import main
from voltvar.config import Params
from voltvar.errors import InputError, VoltvarError
from voltvar.live.addresses import ModbusAddress
from voltvar.live.commissioned import note_commission, require_commissioned
from voltvar.live.commissioning import procedure, run
from voltvar.live.commissioning.stepping import sendable
from voltvar.live.emulator import moving_grid
from voltvar.live.emulator.equipment import Fault
from voltvar.live.links.numbers import from_registers, to_registers
from voltvar.live.meanings import control_names
from voltvar.live.points import Point, read_points
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.workflow.prepare import prepare
from voltvar.workflow.prepare_true_grid import prepare_true_grid

Q, COMMAND = "inverter_17 Q (kvar)", "inverter_17 Q command (kvar)"
OTHER_Q, OTHER_COMMAND = "inverter_24 Q (kvar)", "inverter_24 Q command (kvar)"
TAP, TAP_COMMAND = "trafo 0 position", "trafo 0 position command"
SWAPPED = {"type": "float32_swapped"}
SETTLE_S = 0.2
usual_of = cache(run.Usual)


class Resting:
    """Local controls that stay put. The emulator's own take ten seconds to tune."""

    settles = True
    position = np.array([1.0, 1.0, 0.0])

    def decide(self, measurement):
        return np.array([0.08, 0.0, 0.0])


@pytest.fixture(scope="module")
def model_and_grid(tmp_path_factory):
    root = tmp_path_factory.mktemp("commission") / "study"
    main(["init", str(root), "--scenario", "utility", "--scenario", "switched"])
    study = Study(root, Params(**merged(Study.open(root).params.model_dump(), SMALL)))
    prepare(study, Recording())
    prepare_true_grid(study, Recording())
    setting = Setting.load(study)
    return TrueGrid.load(study, setting), setting


@pytest.fixture
def wire(model_and_grid, tmp_path, monkeypatch):
    monkeypatch.setattr(moving_grid, "own_controls", lambda *_: {"own_controls": (Resting(), None)})
    monkeypatch.setattr(run, "Usual", usual_of)
    return lambda **options: Miswired(*model_and_grid, tmp_path, **options)


def untested(field):
    feeder = field.setting.feeder
    return require_commissioned(field.files, read_points(field.files.points, feeder), feeder)


def assert_gentle(field):
    """No inverter went further than a quarter of its range, no tap more than two steps, and all were handed back."""
    furthest = np.abs(np.array(field.trail) - field.trail[0]).max(axis=0)
    assert (furthest <= [0.33, 0.33, 0.33, 2, 1, 1]).all()
    assert field.equipment.commands_out_of_range == 0 and field.is_handed_back()


@pytest.mark.parametrize("options", [{}, {"day": 30, "hour": 2, "speed": 600}])
def test_sound_points_pass_and_every_command_is_kept(wire, options):
    field = wire(**options)
    outcome = field.commission()
    assert not outcome.findings and not untested(field)
    assert_gentle(field)
    assert field.steady_s() - 3600 * options.get("hour", 0) < 60
    entries = [json.loads(line) for line in field.files.commission_log.read_text().splitlines()]
    assert sum(len(entry["commands"]) for entry in entries) == field.equipment.writes


def test_points_without_enable_or_clock_pass_and_the_taps_are_put_back(wire):
    field = wire(day=9, hour=8, is_plain=True)
    assert not field.commission(SETTLE_S).findings
    np.testing.assert_array_equal(field.trail[-1], [0, 0, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("name", "cells", "remedy"),
    [
        ("substation P (kW)", {"factor": -1}, "set its factor to 1"),
        ("substation P (kW)", {"factor": 0.001}, "set its factor to 1."),
        ("substation Q (kvar)", SWAPPED, "make its type float32"),
        ("bus 21 V (p.u.)", {"factor": 10}, "set its factor to 1."),
        ("bus 21 V (p.u.)", {"register": 4000}, "is its address"),
        (Q, {"factor": 1000}, "set its factor to 1."),
        (TAP, SWAPPED, "make its type float32"),
        (TAP_COMMAND, {"factor": 0.1}, "set its factor to 1."),
    ],
)
def test_an_implausible_reading_is_found_before_anything_is_written(wire, name, cells, remedy):
    field = wire()
    field.spoil(name, **cells)
    (finding,) = field.commission(SETTLE_S).findings
    assert finding.lines == (field.line(name),) and remedy in finding.text
    assert field.equipment.writes == 0


@pytest.mark.parametrize(
    ("names", "cells", "remedy"),
    [
        ([COMMAND], {"factor": 0.001}, "set its factor to 1."),
        ([COMMAND], SWAPPED, "make its type float32."),
        ([Q], {"factor": -1}, "set its factor to 1."),
        ([Q, COMMAND], {"factor": 0.001}, "set its factor to 1."),
        ([OTHER_Q, OTHER_COMMAND], {"factor": 1000}, "set its factor to 1."),
        ([TAP_COMMAND], {"factor": -1}, "set its factor to 1,"),
        ([TAP, TAP_COMMAND], {"factor": -1}, "set its factor to 1."),
        (["substation Q (kvar)"], {"factor": -1}, "set its factor to 1."),
    ],
)
def test_a_wrong_factor_or_type_is_found_by_gentle_steps(wire, names, cells, remedy):
    field = wire()
    field.spoil(*names, **cells)
    (finding,) = field.commission(SETTLE_S).findings
    assert finding.lines == tuple(map(field.line, names)) and remedy in finding.text
    assert_gentle(field)
    assert [trail for trail in field.trail if trail[0] != 0.08][-1][3] == 1, "the tap was not put back"
    with pytest.raises(InputError, match="failed when they were commissioned"):
        untested(field)


@pytest.mark.parametrize(
    "pairs",
    [[(COMMAND, OTHER_COMMAND)], [(COMMAND, OTHER_COMMAND), (Q, OTHER_Q)], [("bus 17 V (p.u.)", "bus 29 V (p.u.)")]],
)
def test_an_exchanged_pair_is_found(wire, pairs):
    field = wire()
    for pair in pairs:
        field.exchange(*pair)
    (finding,) = field.commission(SETTLE_S).findings
    first, second = map(field.line, pairs[0])
    assert f"Remedy: exchange the addresses of lines {first} and {second}" in finding.text


def test_meters_that_stand_still_leave_the_feedback_to_judge_by(wire):
    field = wire()
    field.equipment.set_faults({None: Fault.FROZEN})
    outcome = field.commission(SETTLE_S)
    assert not outcome.findings and "no meter changed" in outcome.unchecked[-1]


def test_a_local_device_is_not_tested_until_a_later_run(wire):
    field = wire()
    field.equipment.set_faults({1: Fault.LOCAL})
    assert field.commission(SETTLE_S).untested == {"inverter_21": "is set to local"}
    assert untested(field) == {1} and "inverter_21" not in field.files.commission_log.read_text()
    field.equipment.set_faults({0: Fault.OUT})
    field.commission(SETTLE_S)
    assert not untested(field)


def test_a_sleeping_inverter_is_not_tested(wire):
    field = wire()
    setting = field.setting
    net = deepcopy(setting.feeder.net)
    net.sgen.loc[setting.feeder.devices.index[1], "capability_no_vars_below_mw"] = 0.05
    field.setting = replace(setting, feeder=type(setting.feeder).from_net(net))
    outcome = field.commission(SETTLE_S)
    assert not outcome.findings and untested(field) == {1}


def test_an_inverter_that_falls_asleep_after_it_has_followed_counts_as_tested(wire, monkeypatch):
    weigh_meters = procedure.StepTest._weigh_meters

    def at_dusk(test):
        monkeypatch.setattr(procedure, "follows", lambda trial: False)
        monkeypatch.setattr(procedure.Steps, "may_be_limited", lambda *_: True)
        weigh_meters(test)

    monkeypatch.setattr(procedure.StepTest, "_weigh_meters", at_dusk)
    outcome = wire().commission(SETTLE_S)
    assert len(outcome.tested) == 6 and not outcome.untested


def test_a_stop_in_mid_step_puts_the_device_back_and_hands_back(wire):
    field = wire()
    field.after_write = lambda: field.trail[-1][3] != 1 and field.stop.set()
    with pytest.raises(VoltvarError, match="was stopped"):
        field.commission(SETTLE_S)
    assert field.is_handed_back() and not field.files.commission.exists()
    assert json.loads(field.files.commission_log.read_text().splitlines()[-3])["commands"][TAP_COMMAND] == 1


def test_it_refuses_to_ask_without_a_terminal(wire, monkeypatch):
    field = wire()
    field.write_rows()
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    monkeypatch.setattr(command.Setting, "load", lambda study: field.setting)
    monkeypatch.setattr(
        command, "commission_points", lambda *given: run.commission_points(*given[:3], field, lambda *_: field)
    )
    study = Study(field.files.points.parent, field.setting.params)
    with pytest.raises(InputError, match="Give --yes"):
        command.commission(study, argparse.Namespace(points=None, settle=None, yes=False))
    assert field.equipment.writes == 0


@pytest.mark.parametrize("type_name", ["float32", "float64"])
def test_a_sent_float_is_next_to_zero_with_its_words_swapped(type_name):
    address = ModbusAddress(ENDPOINT, "holding", 0, type_name)
    for wanted in (-659.9, 0.123, 80.555):
        sent = sendable(Point("", None, address), wanted)
        assert 0.93 < sent / wanted <= 1
        assert abs(from_registers(to_registers(sent, address), address._replace(is_swapped=True))) < 1e-30


def test_the_service_leaves_an_untested_control_alone(pretrained_study, tmp_path):
    rig = Rig(pretrained_study, tmp_path)
    first, *others = control_names(rig.feeder)
    note_commission(rig.files, read_points(rig.files.points, rig.feeder), rig.feeder, passed=True, tested=others)
    with rig.service() as service:
        record = service.cycle()
        assert rig.commanded() == [False, *[True] * len(others)]
    assert f"{first} has not been tested by `voltvar commission`, and is left alone." in record.alarms
