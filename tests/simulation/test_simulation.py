import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

from helpers import replay_in_pandapower
from voltvar.config.inputs import HistoryParams
from voltvar.config.methods import METHODS
from voltvar.config.params import MeterParams
from voltvar.errors import InputError
from voltvar.grid import Feeder, benchmark_net
from voltvar.history import History, simbench_history
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.dataset import simulate_history
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.environment import VoltVarEnv
from voltvar.simulation.meters import NoisyMeters
from voltvar.simulation.parallel import VoltVarParallelEnv
from voltvar.simulation.transitions import Transitions, read_transitions, write_transitions


def make_env(setting):
    plant = SimulatedPlant(setting.feeder, setting.model, setting.demand)
    return VoltVarEnv(setting.feeder, plant, setting.history.days("pretrain"))


def test_the_year_is_whole_and_normalised():
    profiles = simbench_history().profiles
    assert profiles.shape == (35136, 22)
    assert (profiles.index.to_series().diff().dropna() == pd.Timedelta("15min")).all()
    assert profiles.index[0] == pd.Timestamp("2016-01-01 00:00+01:00")
    np.testing.assert_allclose(profiles.iloc[:, :14].quantile(0.999), 1, atol=1e-6)
    np.testing.assert_allclose(profiles.iloc[:, 14:].max(), 1)


def test_the_splits_share_no_day_and_have_every_season():
    history = simbench_history()
    days = {split: history.days(split) for split in ("pretrain", "validation", "test", "finetune")}
    assert [len(steps) for steps in days.values()] == [200, 20, 20, 126]
    assert sorted(np.concatenate(list(days.values())).ravel()) == list(range(35136))
    assert all(history.times(steps[:, 0]).quarter.nunique() == 4 for steps in days.values())
    assert (simbench_history(HistoryParams(pretrain_days=50)).days("test") == days["test"]).all()
    assert (simbench_history(HistoryParams(seed=1)).days("test") != days["test"]).any()


def test_a_history_survives_its_file(setting, tmp_path):
    setting.history.save(tmp_path / "history.parquet")
    loaded = History.load(tmp_path / "history.parquet")
    assert loaded.profiles.equals(setting.history.profiles)
    assert (loaded.days("test") == setting.history.days("test")).all()


def test_buses_and_inverters_follow_their_profiles(setting):
    row, (p_mw, q_mvar) = setting.history.profiles.iloc[17328], setting.demand.at(17328)
    assert row["PV2"] > 0.1
    assert p_mw[21] == pytest.approx(0.09 * row["G3-M"] - 1.5 * row["PV2"], abs=1e-6)  # 21 mod 14 is 7
    assert (p_mw[32], q_mvar[32]) == pytest.approx((0.06 * row["lv_semiurb5"], 0.04 * row["lv_semiurb5"]))


def test_passes_gymnasiums_checker(setting):
    check_env(make_env(setting), skip_render_check=True)


def test_a_day_in_the_environment_matches_pandapower(setting):
    env, net = make_env(setting), benchmark_net("case33bw")
    env.reset(options={"day": 3})
    ends = []
    for _ in range(96):
        _, reward, terminated, truncated, info = env.step(np.array([-0.5, 0, 0.25, -1], np.float32))
        ends.append((terminated, truncated))
    loss_mw, vm_pu = replay_in_pandapower(net, *setting.demand.at(info["step"]), [-1, 0, 0.5, 0])
    assert ends == [(False, False)] * 95 + [(False, True)]
    assert reward == pytest.approx(-loss_mw, abs=1e-7)
    assert info["cost"] == pytest.approx(np.clip(0.95 - vm_pu, 0, None).sum(), abs=1e-7) and info["cost"] > 0


def test_a_diverged_step_ends_the_episode_as_unsafe(setting):
    factor = np.array([[1.0], [30.0]])
    load = setting.feeder.net.load
    demand = RecordedDemand(factor * load.p_mw.to_numpy(), factor * load.q_mvar.to_numpy())
    env = VoltVarEnv(setting.feeder, SimulatedPlant(setting.feeder, setting.model, demand), np.array([[0, 1]]))
    env.reset()
    _, _, terminated, _, info = env.step(np.zeros(4))
    assert terminated and info["failed"] and info["cost"] == pytest.approx(33 * 0.95)
    assert np.isfinite(env.reset()[0]).all()


@pytest.mark.parametrize("action", [[0, 0, 0, np.inf], [np.nan, 0, 0, 0], np.zeros(3), np.zeros((1, 4)), 0.0])
def test_a_bad_action_is_refused_and_takes_no_step(setting, action):
    env = make_env(setting)
    _, first = env.reset(seed=0)
    with pytest.raises(InputError, match="4 finite numbers"):
        env.step(action)
    assert env.step(np.zeros(4))[4]["step"] == first["step"]


@pytest.mark.parametrize("zone_hops", [0, 2])
def test_passes_pettingzoos_tests(setting, zone_hops):
    parallel_api_test(VoltVarParallelEnv(make_env(setting), zone_hops), num_cycles=200)
    parallel_seed_test(lambda: VoltVarParallelEnv(make_env(setting), zone_hops), num_cycles=20)


def test_an_agent_observes_its_bus_and_then_its_zone(setting):
    env = VoltVarParallelEnv(make_env(setting), zone_hops=1)
    observations, _ = env.reset(seed=0)
    np.testing.assert_array_equal(observations["device_0"], env.state()[[17, 50, 83, 16, 49, 82]])


def test_meters_have_the_stated_errors(setting):
    exact = SimulatedPlant(setting.feeder, setting.model, setting.demand)
    noisy = NoisyMeters(
        exact, setting.feeder.metering, MeterParams(voltage_noise=0.002, power_noise=0.01, lost_share=0.2), (0,)
    )
    ratios = np.array([noisy.measure(step).observation / exact.measure(step).observation for step in range(600)])
    assert np.nanstd(ratios.reshape(600, 3, -1), axis=(0, 2)) == pytest.approx([0.01, 0.01, 0.002], rel=0.05)
    assert np.isnan(ratios).any(axis=1).mean() == pytest.approx(0.2, abs=0.05)


@pytest.fixture(scope="module")
def exact_days(setting):
    exact = setting.params.changed(METHODS["alsac_one_model"].dataset)
    return list(islice(simulate_history(replace(setting, params=exact)), 3))


@pytest.fixture
def dataset(setting, exact_days, tmp_path):
    write_transitions(tmp_path / "transitions.parquet", exact_days, setting.feeder, setting.history)
    return tmp_path / "transitions.parquet"


def test_the_dataset_can_be_replayed_in_pandapower(setting, dataset):
    frame, net = pd.read_parquet(dataset), benchmark_net("case33bw")
    header = json.loads(pq.read_schema(dataset).metadata[b"voltvar"])
    assert header["format_version"] == 1 and header["observation_names"][66] == "vm_pu[0]"
    assert frame.timeout.sum() == 3 and frame.timeout[95] and not frame.terminal.any()
    assert (np.stack(frame.next_observation[:95]) == np.stack(frame.observation[1:96])).all()
    row = frame.loc[frame.cost.idxmax()]
    demand = setting.demand.at(setting.history.profiles.index.get_loc(row.time))
    loss_mw, vm_pu = replay_in_pandapower(net, *demand, row.action)
    assert (row.reward, row.cost) == pytest.approx((-loss_mw, np.clip(abs(vm_pu - 1) - 0.05, 0, 1).sum()), abs=1e-6)
    np.testing.assert_allclose(row.observation[66:], replay_in_pandapower(net, *demand, row.previous_action)[1], 1e-6)


def test_the_family_lies_on_both_sides_of_the_model(setting):
    rng, load = np.random.default_rng(0), setting.feeder.net.load
    losses_mw = [setting.family.draw(rng).solve(load.p_mw, load.q_mvar).loss_mw for _ in range(100)]
    assert min(losses_mw) < 0.8 * 0.2027 and max(losses_mw) > 1.45 * 0.2027


def flip_a_byte(content):
    return content[:5000] + bytes([content[5000] ^ 1]) + content[5001:]


@pytest.mark.parametrize("damage", [lambda content: content[:-100], lambda _: b"", lambda _: b"a,b\n", flip_a_byte])
def test_a_damaged_dataset_is_refused(setting, dataset, damage):
    dataset.write_bytes(damage(dataset.read_bytes()))
    with pytest.raises(InputError, match=r"transitions\.parquet: this dataset is damaged.*dvc repro"):
        list(read_transitions(dataset, setting.feeder))


def test_a_dataset_with_nan_is_refused_by_row(setting, exact_days, dataset):
    rows = Transitions.join(exact_days)
    rows.reward[100] = np.nan
    write_transitions(dataset, [rows], setting.feeder, setting.history)
    with pytest.raises(InputError, match="`reward` is not finite in row 100"):
        list(read_transitions(dataset, setting.feeder))


def test_a_dataset_of_another_feeder_is_refused(dataset):
    with pytest.raises(InputError, match=r"another feeder.*case33bw.*case69"):
        list(read_transitions(dataset, Feeder.from_net(benchmark_net("case69"))))


def test_an_interrupted_write_leaves_the_old_file(setting, exact_days, dataset):
    def interrupted():
        yield from exact_days * 40
        raise KeyboardInterrupt

    before = dataset.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        write_transitions(dataset, interrupted(), setting.feeder, setting.history)
    assert dataset.read_bytes() == before and list(dataset.parent.iterdir()) == [dataset]
