"""The plant of the scenario `utility`: it moves on within a step, and its meters err for good."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from grids import stepped_net
from helpers import replay_in_pandapower
from voltvar.config.params import MeterParams, Params, StrayParams
from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.baselines import Droop, NoControl, RepeatedOPF
from voltvar.errors import PowerFlowError
from voltvar.evaluation.crosscheck import check_against_reference
from voltvar.evaluation.scoring import Trace, trace_controller, trace_optimum
from voltvar.evaluation.steps_file import read_steps, write_steps
from voltvar.grid import Feeder
from voltvar.readers import case
from voltvar.readers.grids.source import SourceGrid
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.held import Instant
from voltvar.simulation.true_grid import TrueGrid

EVENING = np.arange(32_228, 32_234)
WAYS = (1 / 6, 1 / 2, 5 / 6)


def changed(grid, **params):
    return replace(grid, params=grid.params.model_copy(update=params))


@pytest.fixture(scope="module")
def moving(true_grid):
    return changed(true_grid, moves_on=True)


def in_pandapower(grid, step, way, setpoint_mvar):
    first, last = (np.array(grid.demand.at(step + ahead)) for ahead in (0, 1))
    return replay_in_pandapower(copy.deepcopy(grid.feeder.net), *(first + way * (last - first)), setpoint_mvar)


class Watching(NoControl):
    """It notes at which minute of a step it was asked, and what it saw."""

    def __init__(self, feeder):
        super().__init__(feeder)
        self.minutes, self.seen = [], []

    def decide(self, measurement):
        self.minutes.append(round(measurement.hour * 60 % 15, 6))
        self.seen.append(measurement.vm_pu)
        return super().decide(measurement)


def test_a_step_is_the_mean_of_three_moments_as_pandapower_finds(moving):
    setpoint_mvar = np.array([0.1, 0.0, -0.1, 0.2])
    trace = Trace.of(moving, EVENING[:1], setpoint_mvar[None])
    loss_mw, vm_pu = zip(*(in_pandapower(moving, EVENING[0], way, setpoint_mvar) for way in WAYS), strict=True)
    violation_pu = np.maximum(np.abs(np.array(vm_pu) - 1) - 0.05, 0).sum(axis=1)
    assert np.ptp(loss_mw) > 1e-4 and violation_pu.max() > 1e-3
    assert trace.loss_mw == pytest.approx([np.mean(loss_mw)], abs=1e-7)
    assert trace.violation_pu == pytest.approx([violation_pu.mean()], abs=1e-6)
    assert trace.share_out_of_limits == pytest.approx([np.mean(violation_pu > 1e-4)])


def test_a_step_is_read_at_its_start_and_a_move_at_the_first_moment(moving):
    step = ControlLoop(moving.feeder, moving.plant()).step(NoControl(moving.feeder), EVENING[0])
    for reading, way in ((step.before, 0.0), (step.after, 1 / 6)):
        np.testing.assert_allclose(reading.vm_pu, in_pandapower(moving, EVENING[0], way, 0.0)[1], atol=1e-7)


@pytest.mark.parametrize(
    ("local", "each_third", "minutes"),
    [(False, False, [0]), (False, True, [0, 5, 10]), (True, False, [2.5, 7.5, 12.5])],
)
def test_who_acts_when(moving, local, each_third, minutes):
    controller = Watching(moving.feeder)
    controller.acts_locally = local
    trace = trace_controller(moving, controller, EVENING[:2], each_third=each_third)
    assert controller.minutes == 2 * minutes
    _, last_pu = in_pandapower(moving, EVENING[1], minutes[-1] / 15, 0.0)
    np.testing.assert_allclose(controller.seen[-1], last_pu, atol=1e-7)
    np.testing.assert_allclose(trace.loss_mw, Trace.of(moving, EVENING[:2], np.zeros((2, 4))).loss_mw)


def test_the_optimum_and_droop_follow_the_load_and_a_repeated_opf_is_held(moving, true_grid, setting):
    optimum = trace_optimum(moving, EVENING)
    assert optimum.moment_violation_pu.max() < 1e-6

    for moment in trace_controller(moving, Droop(setting.feeder, setting.model), EVENING).moments(moving, 2):
        vm_pu = moment.conditions.solve(moving.power_flow, moment.setpoint_mvar).vm_pu[moving.feeder.device_bus]
        share = np.interp(vm_pu, (0.92, 0.98, 1.02, 1.08), (0.44, 0, 0, -0.44))
        np.testing.assert_allclose(moment.setpoint_mvar, share * moving.feeder.devices.sn_mva, atol=1e-5)

    held, standing = (
        trace_controller(grid, RepeatedOPF(setting.feeder, setting.model), EVENING) for grid in (moving, true_grid)
    )
    np.testing.assert_allclose(held.moment_setpoint_mvar, np.tile(standing.setpoint_mvar, 3))


def test_moves_within_a_step_all_count(moving):
    params = Params(feeder="own", grid={"banks": "all", "substation_vm_pu": None})
    feeder = Feeder.from_net(case.make_model(SourceGrid(stepped_net(), "own.json", []), params).net)
    grid = TrueGrid(feeder, RecordedDemand(*np.zeros((2, 2, feeder.n_buses))), moving.params)
    position = np.tile(feeder.steppers.start, (3, 2, 1))
    position[1, 0, 0] += 1  # up and down again within the first step
    position[2, 1, 0] += 1
    assert Trace.of(grid, np.arange(2), np.zeros((2, 1)), position=position).moves.tolist() == [2, 1]


@pytest.mark.parametrize("priority", ["watt", "var"])
def test_an_inverter_gives_what_it_can_at_each_moment_and_curtailing_is_loss(moving, priority):
    net = copy.deepcopy(moving.feeder.net)
    first = moving.feeder.devices.index[0]
    net.sgen.loc[first, ["capability_rating_mva", "capability_peak_p_mw", "capability_priority"]] = 1.0, 1.5, priority
    grid = replace(moving, feeder=Feeder.from_net(net))
    sun_mw = grid.demand.device_p_mw(np.arange(30_000))[:, 0]
    step = np.flatnonzero((sun_mw[:-1] < 0.95) & (sun_mw[1:] > 0.5) & (np.diff(sun_mw) < -0.05))[0]
    p_mw = np.interp(WAYS, [0, 1], sun_mw[step : step + 2])

    class Absorbing:
        def decide(self, measurement):
            return np.array([-0.95, 0, 0, 0])

    trace = trace_controller(grid, Absorbing(), np.array([step]))
    given_mvar = -np.sqrt(1 - p_mw**2) if priority == "watt" else np.full(3, -0.95)
    curtailed_mw = p_mw - np.sqrt(1 - given_mvar**2)
    np.testing.assert_allclose(trace.moment_setpoint_mvar[0, ::4], given_mvar)
    assert trace.scores(trace)["curtailed_mw"] == pytest.approx(curtailed_mw.mean())

    demand_mw, demand_mvar = np.mean([grid.demand.at(step), grid.demand.at(step + 1)], axis=0)
    demand_mw[grid.feeder.device_bus[0]] += curtailed_mw[1]
    lines_mw, _ = replay_in_pandapower(net, demand_mw, demand_mvar, np.array([given_mvar[1], 0, 0, 0]))
    assert trace.moment_loss_mw[0, 1] == pytest.approx(lines_mw + curtailed_mw[1], abs=1e-7)


def test_droop_on_rounded_readings_stops_hunting_near_its_curve(true_grid, setting):
    class Counted(Droop):
        rounds = 0

        def decide(self, measurement):
            self.rounds += 1
            return super().decide(measurement)

    rounded, droop = (
        changed(true_grid, meters=MeterParams(voltage_step_pu=0.001)),
        Counted(setting.feeder, setting.model),
    )
    hunting = trace_controller(rounded, droop, EVENING)
    exact = trace_controller(true_grid, Droop(setting.feeder, setting.model), EVENING)
    assert droop.rounds < 30 * len(EVENING)
    np.testing.assert_allclose(hunting.vm_pu, exact.vm_pu, atol=0.001)


def test_stored_moments_pass_the_cross_check_and_a_wrong_one_does_not(moving, setting, tmp_path):
    droop = trace_controller(moving, Droop(setting.feeder, setting.model), EVENING)
    write_steps(tmp_path / "steps.parquet", {"droop": droop}, setting, moving, seed=0)
    stored = read_steps(tmp_path / "steps.parquet")["droop"]
    assert check_against_reference(moving, {"droop": stored}, 1) == 1
    held = replace(stored, moment_setpoint_mvar=np.tile(stored.setpoint_mvar, 3))
    with pytest.raises(PowerFlowError, match="disagrees"):
        check_against_reference(moving, {"droop": held}, 1)


def test_lasting_errors_follow_their_laws_in_every_stream(true_grid):
    biased = changed(true_grid, meters=MeterParams(voltage_bias=0.003, power_bias=0.01))
    exact = true_grid.plant()
    for stream, step in enumerate(EVENING[:2]):
        read = biased.plant(stream).measure(step).observation
        np.testing.assert_allclose(read, exact.measure(step).observation * biased.meter_factors)

    errors = np.array([changed(biased, seed=seed).meter_factors - 1 for seed in range(100)])
    by_quantity = true_grid.feeder.metering.split(errors)
    assert [each.std() for each in by_quantity] == pytest.approx([0.01, 0.01, 0.003], rel=0.05)
    assert np.abs(errors.mean()) < 3e-4


def test_voltages_are_rounded_after_the_noise_which_is_fresh_at_each_moment(true_grid):
    noisy = changed(true_grid, meters=MeterParams(voltage_noise=0.002)).plant()
    rounded = changed(true_grid, meters=MeterParams(voltage_noise=0.002, voltage_step_pu=0.001)).plant()
    np.testing.assert_allclose(rounded.measure(7).vm_pu, noisy.measure(7).vm_pu.round(3))
    np.testing.assert_array_equal(noisy.measure(Instant(7)).vm_pu, noisy.measure(7).vm_pu)
    assert (noisy.measure(Instant(7, 0.5)).vm_pu != noisy.measure(7).vm_pu).all()


def test_local_controls_read_the_lasting_error_at_the_devices_alone(true_grid):
    biased = changed(true_grid, meters=MeterParams(voltage_bias=0.003))
    sensed_pu = biased.with_device_sensors(biased.exact_plant()).measure(7).vm_pu
    expected_pu, at_devices = biased.exact_plant().measure(7).vm_pu, biased.feeder.device_bus
    expected_pu[at_devices] = biased.plant().measure(7).vm_pu[at_devices]
    np.testing.assert_allclose(sensed_pu, expected_pu)


def test_power_factors_stray_for_good_and_change_no_other_draw(setting):
    laws = {"load_spread": 0.15, "load_noise": 0.1, "source_noise": 0.005}
    plain, strayed = (
        setting.demand.straying(StrayParams(**laws, reactive_spread=spread), np.random.default_rng(0), 50)
        for spread in (0.0, 0.3)
    )
    np.testing.assert_array_equal(strayed.at(EVENING)[0], plain.at(EVENING)[0])
    np.testing.assert_array_equal(strayed.source(EVENING), plain.source(EVENING))
    factor = strayed.at(EVENING)[1][:, 1:] / plain.at(EVENING)[1][:, 1:]
    assert np.ptp(factor, axis=0).max() < 1e-6
    assert 0.7 <= factor.min() < 0.8 and 1.2 < factor.max() <= 1.3
