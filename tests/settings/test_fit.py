"""The fit of local settings: its ranges, its margin against hunting, and what it gains on the true grid."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import small_params
from voltvar.control.rivals.baselines import Droop
from voltvar.control.rivals.curves import Curves
from voltvar.control.settings.bands import Bands, next_steps
from voltvar.control.settings.curve_shape import CurveShape, DeviceScale, array, tensor
from voltvar.control.settings.fit import fit_settings
from voltvar.control.settings.settings import LocalSettings
from voltvar.control.settings.stability import MOST_LOOP_GAIN, loop_gain
from voltvar.errors import InputError
from voltvar.evaluation.local_settings import hunting_steps, trace_settings
from voltvar.evaluation.scoring import trace_controller, trace_optimum
from voltvar.grid.limits import Limits
from voltvar.grid.sensors import Sensed
from voltvar.runtime.rows import mapped
from voltvar.runtime.runlog import Recording
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid
from voltvar.study import Study
from voltvar.sweep.plan import plan_jobs
from voltvar.workflow.prepare import prepare
from voltvar.workflow.prepare_true_grid import prepare_true_grid
from voltvar.workflow.tuned_settings import settings_of, tuned_settings

SLACK = 1e-6


def assert_within_ieee_1547(curves, range_mvar):
    v1, v2, v3, v4 = curves.vm_pu.T
    reference = (v2 + v3) / 2
    assert Limits(0.95, 1.05).narrowed(-SLACK).hold(reference).all()
    assert Limits(0.0, 0.03 + SLACK).hold(v3 - reference).all()
    assert (np.minimum(v2 - v1, v4 - v3) >= 0.02 - SLACK).all()
    assert (np.maximum(reference - v1, v4 - reference) <= 0.18 + SLACK).all()
    assert (curves.q_mvar[:, 0] >= -SLACK).all() and (curves.q_mvar[:, 3] <= SLACK).all()
    assert (np.diff(curves.q_mvar) <= SLACK).all() and range_mvar.narrowed(-SLACK).hold(curves.q_mvar.T).all()


def test_any_unknowns_give_curves_that_the_standard_allows():
    rng, count = np.random.default_rng(0), 2000
    range_mvar = Limits(-rng.uniform(0, 2, count) * rng.integers(2, size=count), rng.uniform(0.01, 2, count))
    scale = DeviceScale(*map(tensor, range_mvar), tensor(rng.uniform(0.005, 0.1, count)))
    voltages = rng.uniform(0.85, 1.15, (2, count))
    shape = CurveShape(*map(tensor, (*voltages, rng.normal(0, 0.05, count), rng.normal(0, 1, (count, 3)))))
    shape.keep_in_ranges(scale)
    curves = mapped(array, shape.curves(scale))
    assert_within_ieee_1547(curves._replace(vm_pu=curves.vm_pu.round(3)), range_mvar)


def test_a_curve_joins_its_points_and_is_flat_beyond_them():
    curves = Curves(np.array([[0.93, 0.97, 1.01, 1.06]]), np.array([[0.5, 0.2, 0.1, -0.4]]))
    vm_pu = np.linspace(0.85, 1.15, 61)
    expected = np.interp(vm_pu, curves.vm_pu[0], curves.q_mvar[0])
    assert curves.at(vm_pu[:, None])[:, 0] == pytest.approx(expected)
    assert mapped(torch.tensor, curves).at(torch.tensor(vm_pu[:, None])).numpy()[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(20))
def test_below_a_loop_gain_of_one_every_disturbance_dies_away(seed):
    rng = np.random.default_rng(seed)
    sensitivity = rng.uniform(-0.01, 0.05, (5, 5))  # not symmetric, as on a circuit
    curves = Curves(np.sort(rng.uniform(0.9, 1.1, (5, 4))), -np.sort(rng.normal(size=(5, 4))))
    curves = curves._replace(q_mvar=curves.q_mvar * 0.95 / loop_gain(curves, sensitivity[None]))
    idle_pu, q_mvar = rng.uniform(0.92, 1.08, (50, 5)), rng.normal(size=(50, 5))
    for _ in range(400):
        before, q_mvar = q_mvar, curves.at(idle_pu + q_mvar @ sensitivity)
    assert abs(q_mvar - before).max() < 1e-6


@pytest.fixture(scope="module")
def fitted(setting):
    return fit_settings(setting, setting.calibrated, "stated")


@pytest.fixture(scope="module")
def traces(setting, true_grid, fitted):
    days = setting.history.days("validation")
    return {
        "optimum": trace_optimum(true_grid, days),
        "droop": trace_controller(true_grid, Droop(setting.feeder, setting.model), days),
        "tuned": trace_settings(true_grid, setting, fitted, days),
    }


def test_fitted_curves_lose_far_less_than_the_default_on_a_grid_that_they_never_saw(setting, fitted, traces):
    assert_within_ieee_1547(fitted.curves, setting.feeder.device_set.rated)
    droop, tuned = (traces[name].scores(traces["optimum"]) for name in ("droop", "tuned"))
    assert 0 < tuned["gap_percent"] < 0.5 * droop["gap_percent"]
    assert tuned["violation_pu"] <= droop["violation_pu"]
    assert fitted.expected["loop_gain"] < 1.03 * MOST_LOOP_GAIN


def test_they_come_to_rest_undamped_and_steeper_ones_do_not(true_grid, fitted, traces):
    assert hunting_steps(true_grid, fitted, traces["tuned"]).sum() == 0
    steep = Curves(np.tile([0.98, 0.995, 1.005, 1.02], (4, 1)), np.tile([2.0, 0.5, -0.5, -2.0], (4, 1)))
    assert hunting_steps(true_grid, replace(fitted, curves=steep), traces["tuned"]).sum() > 100


def test_settings_come_back_from_their_file_and_a_later_version_is_refused(setting, fitted, tmp_path):
    fitted.save(path := tmp_path / "settings.json", setting.feeder)
    loaded = LocalSettings.load(path, setting.feeder)
    assert np.array_equal(loaded.curves, fitted.curves) and loaded.expected == fitted.expected
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="Upgrade voltvar"):
        LocalSettings.load(path, setting.feeder)


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    """The stage runs before there is a true grid."""
    (job,) = plan_jobs(small_params(), methods=["alsac"], scenarios=["switched"])
    study = Study(tmp_path_factory.mktemp("settings"), job.evaluation.params)
    prepare(study, Recording())
    tuned_settings(study, Recording())
    prepare_true_grid(study, Recording())
    return study


def test_taps_and_banks_keep_their_budgets_and_come_to_rest(switched):
    setting = Setting.load(switched)
    grid, settings = TrueGrid.load(switched, setting), settings_of(switched, setting.feeder)
    days = setting.history.days("test")
    tuned = trace_settings(grid, setting, settings, days)
    droop = trace_controller(grid, Droop(setting.feeder, setting.model), days)
    assert tuned.loss_mw.mean() < 0.9 * droop.loss_mw.mean() and tuned.violation_pu.mean() <= droop.violation_pu.mean()
    assert settings.basis == "stated" and settings.expected["moves_per_day"] <= 6
    assert settings.expected["share_out_of_limits"] < 0.01
    assert hunting_steps(grid, settings, tuned).sum() == 0
    tenths_of_a_volt = 1200 * np.array(settings.bands.limits_pu)
    assert tenths_of_a_volt == pytest.approx(tenths_of_a_volt.round())

    narrow = replace(settings, bands=settings.bands._replace(bandwidth_pu=np.full(3, 0.002)))
    assert hunting_steps(grid, narrow, tuned).sum() > 0


def test_the_shortest_delay_goes_first_and_compensation_raises_the_voltage_with_the_load(switched):
    steppers = Setting.load(switched).feeder.steppers
    ones = np.ones(3)
    bands = Bands(ones, 0.02 * ones, np.array([0.05, 0, 0]), 0 * ones, np.array([30.0, 60.0, 45.0]))

    def steps(vm_pu, load_pu):
        sensed = Sensed(np.array(vm_pu), np.array([load_pu, 0, 0]), 0 * ones)
        return next_steps(bands, steppers, ones, sensed, steppers.start).tolist()

    assert steps([1.0, 1.0, 1.0], 0.1) == [0, 0, 0]
    assert steps([1.0, 0.98, 0.98], 0.5) == [1, 0, 0]
    assert steps([1.0, 0.98, 0.98], 0.1) == [0, 0, 1]
    assert steps([1.0, 1.02, 1.02], -0.5) == [-1, 0, 0]
    assert steps([1.0, 1.02, 1.02], 0.0) == [0, 0, 0]  # the banks are off already
