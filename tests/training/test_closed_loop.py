"""Days that are played side by side give what they give one by one, also where taps and banks carry over midnight."""

import json
import shutil

import numpy as np
import pytest

from imports import ROOT
from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import ControlLoop
from voltvar.history.series import hour_of
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.meters import behind_meters
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import read_transitions
from voltvar.study import Study
from voltvar.training.closed_loop import Episodes, Handover, play
from voltvar.training.guard import LastWeek
from voltvar.training.twin import Twin, as_estimated


@pytest.fixture(scope="module")
def stepped(tmp_path_factory):
    """A trained study with few meters, taps and banks: its setting, its controller and its learner's files."""
    folder = tmp_path_factory.mktemp("stepped")
    shutil.unpack_archive(ROOT / "tests/released/logged_study.tar.xz", folder, filter="data")
    study = Study.open(folder / "study")
    setting, files = Setting.load_calibrated(study), study.learner("alsac")
    return setting, ControllerParts.load(files.promoted, setting.feeder), files


def test_episodes_side_by_side_get_the_commands_of_the_control_loop(stepped):
    setting, parts, _ = stepped
    feeder, rng, groups = setting.feeder, np.random.default_rng(0), []
    for day in setting.history.days("pretrain")[:2, :, None]:
        no_noise = np.zeros((*day.shape, feeder.meter_set.n_noisy))
        groups.append(Episodes(*setting.family.draw_with(setting.demand, rng), day, hour_of(day), no_noise))
    trace, _ = play(feeder, LearnedController(feeder, parts), groups, Handover.at_rest(feeder, 2))

    assert (trace.position != feeder.steppers.start).any()
    for number, group in enumerate(groups):
        plant = behind_meters(SimulatedPlant(feeder, group.model, group.demand), feeder, None)
        ends = [step.after for step in ControlLoop(feeder, plant).run(LearnedController(feeder, parts), group.steps)]
        np.testing.assert_array_equal(trace.position[:, number], [end.position for end in ends])
        np.testing.assert_allclose(trace.setpoint_mvar[:, number], [end.setpoint_mvar for end in ends], atol=1e-4)


def test_the_guards_week_goes_on_from_day_to_day_also_after_a_restart(stepped):
    setting, parts, files = stepped
    twin = Twin(setting, setting.calibrated, as_estimated)
    whole = next(read_transitions(files.learning_day(1), setting.feeder))
    days = [whole.select(whole.valid).select(steps) for steps in (slice(30), slice(30, 55), slice(55, None))]

    def week_of(days, handovers):
        week = LastWeek(setting.feeder, handovers)
        for number, day in enumerate(days, 1):
            week.add(number, day)
        return week.scores(twin, {"learner": parts})["learner"].figures

    handovers = {}
    for evening in (1, 2, 3):
        handovers = json.loads(json.dumps(handovers))
        score = week_of(days[:evening], handovers)
    in_turn = twin.replay_score(parts, days).figures
    assert score == pytest.approx(in_turn, rel=1e-4, abs=1e-7)
    assert week_of(days, {}) != pytest.approx(in_turn, rel=1e-4, abs=1e-7)
