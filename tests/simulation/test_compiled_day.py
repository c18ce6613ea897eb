"""An environment's compiled step, against the same step through the plant's methods."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

from helpers import small_params
from voltvar.config.params import StrayParams
from voltvar.errors import InputError
from voltvar.runtime.runlog import Recording
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.environment import VoltVarEnv
from voltvar.simulation.setting import Setting
from voltvar.study import Study
from voltvar.workflow.prepare import prepare


class OwnPlant(SimulatedPlant):
    applied = 0

    def apply(self, *controls):
        self.applied += 1
        return super().apply(*controls)


def started_pair(setting, demand):
    plants = [kind(setting.feeder, setting.model, demand) for kind in (SimulatedPlant, OwnPlant)]
    envs = [VoltVarEnv(setting.feeder, plant, setting.history.days("pretrain")) for plant in plants]
    np.testing.assert_array_equal(*(env.reset(options={"day": 0})[0] for env in envs))
    return plants, envs


def step_alike(envs, action):
    ours, theirs = (env.step(action) for env in envs)
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-6, equal_nan=False)
    assert ours[0].dtype == np.float32 and ours[2:4] == theirs[2:4]
    assert ours[1] == pytest.approx(theirs[1], abs=1e-8) and ours[4] == pytest.approx(theirs[4], abs=1e-8)
    return ours


@pytest.fixture(scope="module")
def circuit(tmp_path_factory):
    params = small_params(feeder="ieee13", objective="energy", grid={"taps": "all", "banks": "all"})
    prepare(study := Study(tmp_path_factory.mktemp("circuit"), params), Recording())
    return Setting.load(study)


@pytest.mark.parametrize("name", ["setting", "circuit"])
def test_two_days_are_the_same_either_way(name, request, monkeypatch):
    setting, rng = request.getfixturevalue(name), np.random.default_rng(0)
    demand = setting.demand.straying(StrayParams(load_noise=0.1, source_noise=0.01), rng, 500)
    (plants, envs), steppers, costs = started_pair(setting, demand), setting.feeder.steppers, []
    monkeypatch.setattr(envs[0], "_through_plant", None)
    for forms in ([np.array, list], [np.float32, lambda action: np.repeat(action, 2)[::2]]):
        for step in range(96):
            action = rng.uniform(-0.4, 0.4, setting.feeder.n_devices)
            action[0] = 1.5 if step % 7 == 0 else action[0]  # beyond its range
            costs.append(step_alike(envs, forms[step % 2](action))[4]["cost"])
            np.testing.assert_array_equal(plants[0].q_mvar, plants[1].q_mvar)
        np.testing.assert_allclose(*(plant.measure(5).values for plant in plants), atol=1e-9)
        for plant, env in zip(plants, envs, strict=True):
            plant.apply(setting.feeder.device_set.idle, steppers.clip(steppers.start - 1) if steppers else None)
            env.reset(seed=1)
    assert max(costs) > 0 and plants[1].applied > 2 * 96


def test_what_is_done_to_the_plant_between_steps_counts(circuit):
    feeder = circuit.feeder
    lowered = feeder.steppers.clip(feeder.steppers.start - 3)
    for change in (lambda plant: plant.measure(4000), lambda plant: plant.apply(feeder.device_set.idle, lowered)):
        plants, envs = started_pair(circuit, circuit.demand)
        for plant in plants:
            change(plant)
        for _ in range(3):
            step_alike(envs, np.zeros(feeder.n_devices))


def test_a_step_into_a_diverging_demand_fails_either_way(setting):
    profiles = setting.demand.profiles.copy()
    profiles[setting.history.days("pretrain")[0, 2]] *= 100
    _, envs = started_pair(setting, replace(setting.demand, profiles=profiles))
    assert [step_alike(envs, np.zeros(4))[4]["failed"] for _ in range(2)] == [False, True]


@pytest.mark.parametrize("action", [[0, 0, 0, np.inf], [np.nan, 0, 0, 0], np.zeros(3), np.zeros((1, 4)), 0.0])
def test_a_bad_action_is_refused_and_takes_no_step(setting, action):
    _, envs = started_pair(setting, setting.demand)
    with pytest.raises(InputError, match="4 finite numbers"):
        envs[0].step(action)
    step_alike(envs, np.zeros(4))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_its_own_way(setting, copied):
    _, envs = started_pair(setting, setting.demand)
    step_alike(envs, np.zeros(4))
    twins = [copied(env) for env in envs]
    for env in twins:
        env.reset(options={"day": 5})
    for pair in (envs, twins):
        step_alike(pair, np.full(4, 0.1))
