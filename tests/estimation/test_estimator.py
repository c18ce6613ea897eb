"""The estimate and its doubt, against pandapower and against the truth of a simulation."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from pandapower.estimation import estimate

from voltvar.config import HistoryParams, Params
from voltvar.config.inputs import Meter
from voltvar.config.methods import METHODS
from voltvar.config.scenarios import SCENARIOS
from voltvar.control.rivals.baselines import ModelOPF
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.fitting import fit_estimator
from voltvar.estimation.meter_faults import MeterMemory, screened
from voltvar.estimation.placement import meter_savings
from voltvar.estimation.sparse_calibration import calibrate_sparse
from voltvar.grid import Feeder, variants
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_schedule
from voltvar.history import simbench_history
from voltvar.readers.grids.meters import set_meters
from voltvar.simulation import Measurement
from voltvar.simulation.dataset import scattered, simulate_moves
from voltvar.simulation.setting import Setting

FIELD = [Meter(**meter) for meter in SCENARIOS["field"]["grid.meters"]]
LAWS = Params(uncertainty={"strays": SCENARIOS["field"]["uncertainty.strays"]})
BIASED = LAWS.changed(
    {
        "uncertainty.voltage_bias": 0.004,
        "uncertainty.shared_voltage_bias": 0.002,
        "uncertainty.power_bias": 0.015,
        "uncertainty.strays.reactive_spread": 0.25,
    }
)
ONE_MODEL = METHODS["alsac_one_model"].dataset


@pytest.fixture(scope="module")
def metered(setting):
    history = simbench_history(HistoryParams())

    def make(meters, params=LAWS):
        set_meters(net := copy.deepcopy(setting.feeder.net), meters, is_benchmark=True)
        return Setting(params, Feeder.from_net(net), history)

    return make


def drawn(setting, rng, rows, split="finetune"):
    """The truth on days that the estimator has not seen, near the optimum, and what the meters make of it."""
    feeder, (model, demand) = setting.feeder, setting.family.draw_with(setting.demand, rng)
    now = Conditions.of(feeder, demand, rng.choice(setting.history.days(split).ravel(), rows))
    truth = now.values(model, scattered(feeder, best_schedule(now, model, 0.03), 0.02, 0.1, rng))
    return truth, feeder.metered(truth, rng.standard_normal((rows, len(feeder.meters.position))))


@pytest.mark.filterwarnings("ignore")
def test_with_every_bus_metered_it_agrees_with_pandapowers_estimator(metered):
    accuracy = {"vm_pu": 0.002, "p_mw": 0.01, "q_mvar": 0.01}
    meters = [Meter(bus=bus, quantity=name, accuracy=share) for name, share in accuracy.items() for bus in range(33)]
    setting = metered([*meters, FIELD[3]], LAWS.changed(ONE_MODEL))
    truth, seen = drawn(setting, np.random.default_rng(0), 8)
    ours, theirs = fit_estimator(setting, setting.family).states(setting.feeder, seen)[0][:, 66:], []
    for row in seen:
        net = copy.deepcopy(setting.feeder.net)
        for (name, share), values, sign in zip(
            accuracy.items(), (row[66:99], row[:33], row[33:66]), (1, -1, -1), strict=True
        ):
            for bus, value in enumerate(values):
                pp.create_measurement(net, name[0], "bus", sign * value, share * abs(value) + 1e-5, bus)
        estimate(net, init="flat")
        theirs.append(net.res_bus_est.vm_pu.to_numpy())
    assert np.sqrt(np.mean(np.square(ours - theirs))) < 3e-4  # a meter's own error is 2e-3
    assert np.std(ours - truth[:, 66:99]) < 1.5 * np.std(theirs - truth[:, 66:99])


@pytest.mark.parametrize("lost", [[], [66 + 17], [0, 66 + 29, 103]])
@pytest.mark.parametrize("changes", [{}, ONE_MODEL])
def test_the_95_percent_intervals_hold_the_truth_about_95_times_in_100(metered, changes, lost):
    setting, rng = metered(FIELD, LAWS.changed(changes)), np.random.default_rng(1)
    truth, seen = (np.vstack(part) for part in zip(*(drawn(setting, rng, 20) for _ in range(60)), strict=True))
    seen[:, lost] = np.nan
    state, std_pu = fit_estimator(setting, setting.family).states(setting.feeder, seen)
    assert 0.92 < np.mean(np.abs(state - truth[:, :99])[:, 66:] < 1.96 * std_pu) < 0.98
    assert np.median(std_pu) < 0.002


def test_calibration_finds_the_sensitivities_from_noisy_readings_alone(metered):
    setting, rng = metered(FIELD), np.random.default_rng(2)
    feeder, steps, idle = setting.feeder, setting.history.spread_days("finetune", 5).ravel(), np.zeros(33)
    true = variants.perturbed(feeder, 3, 1.3, 0.25).power_flow()
    demand = setting.demand.straying(LAWS.uncertainty.strays, rng, 5000)
    best = best_schedule(Conditions.of(feeder, demand, steps), true, 0.03)
    moves = simulate_moves(
        feeder, true, demand, steps, *(scattered(feeder, best, 0.1, 0.1, rng) for _ in range(2)), best, 0
    )
    before, after = (
        feeder.metered(moves.values(late), rng.standard_normal((len(steps), 13)))[:, :99] for late in (False, True)
    )
    posterior = calibrate_sparse(setting, replace(moves, observation=before, outcome=after, reward=None, cost=None))
    twin = setting.model.with_line_scale(posterior.factors(feeder.n_lines)[0])
    found, wanted = (
        np.diag(flow.linearise(idle, idle, feeder.device_bus)[1][feeder.device_bus]) for flow in (twin, true)
    )
    np.testing.assert_allclose(found, wanted, rtol=0.08)


def test_a_meter_saves_most_where_the_ranking_says(metered):
    """Each is tried: an OPF on the estimate, with two standard deviations of margin, meets the same steps and noise."""
    few = [*FIELD[:4], *(Meter(bus=bus) for bus in (21, 24))]
    setting = metered(few, LAWS.changed(ONE_MODEL))
    savings = meter_savings(
        setting, setting.family, setting.model, fit_estimator(setting, setting.family), 2.0
    ).saving_mw

    def loss_mw(*buses):
        tried, rng, losses = (
            metered([*few, *(Meter(bus=bus) for bus in buses)], setting.params),
            np.random.default_rng(0),
            [],
        )
        opf = ModelOPF(tried.feeder, tried.model, True, fit_estimator(tried, tried.family), 2.0)
        for _ in range(60):
            now = Conditions.of(
                tried.feeder, tried.family.draw_with(tried.demand, rng)[1], rng.integers(35136, size=40)
            )
            values, noise = (
                now.values(tried.model, best_schedule(now, tried.model, 0.03)),
                rng.standard_normal((40, 107)),
            )
            seen = tried.feeder.metered(values, noise[:, tried.feeder.meters.position])
            losses.append(
                now.solve(
                    tried.model, np.array([opf.decide(Measurement.of(row, setting.feeder)) for row in seen])
                ).loss_mw
            )
        return np.mean(losses)

    best, middling, worst = loss_mw() - np.array([loss_mw(int(bus)) for bus in savings.index[[0, 20, -1]]])
    assert best > max(middling, worst) and best == pytest.approx(savings.iloc[0], rel=0.5) and len(savings) == 30


def test_without_a_prior_for_them_meters_have_no_lasting_errors(metered):
    setting = metered(FIELD)
    assert setting.family.meter_errors(setting.feeder) is None


def test_the_check_of_meters_bears_the_errors_that_the_prior_allows(metered):
    setting, rng = metered(FIELD, BIASED), np.random.default_rng(3)
    estimator = fit_estimator(setting, setting.family)
    _, seen = drawn(setting, rng, 40)
    seen[:, [66, 66 + 21]] *= [1.01, 0.99]  # two and a half standard deviations, either way
    memory = MeterMemory.blank(estimator.n_readings)
    for row in seen:
        _, memory = screened(estimator, row[None], memory)
        assert not memory.is_off.any() and not memory.steps_changed.any()


def test_calibration_finds_a_meters_own_error_and_keeps_a_margin_for_the_shared_one(metered):
    setting, rng = metered(FIELD, BIASED), np.random.default_rng(4)
    feeder, steps = setting.feeder, setting.history.spread_days("finetune", 6).ravel()[::2]
    true, demand = setting.family.draw_with(setting.demand, rng, steps=5000)
    factor = np.ones(feeder.places.size)
    factor[[66 + 17, 66 + 29]] = 1.008, 0.992

    def read(values):
        return factor * feeder.metered(values, rng.standard_normal((len(values), 13)))

    best = best_schedule(Conditions.of(feeder, demand, steps), true, 0.03)
    moves = simulate_moves(
        feeder, true, demand, steps, *(scattered(feeder, best, 0.1, 0.1, rng) for _ in range(2)), best, 0
    )
    before, after = read(moves.values()), read(moves.values(after=True))
    seen = replace(moves, observation=before[:, :99], outcome=after[:, :99], reward=None, cost=None)
    family = replace(setting.family, posterior=calibrate_sparse(setting, seen, n_steps=2 * len(steps)))
    estimator = Estimator.stored(fit_estimator(setting, family).arrays())

    missed = (estimator.meter_errors.factor - factor[feeder.meters.position])[estimator.is_voltage]
    assert np.abs(missed - missed.mean()).max() < 0.002
    state, std_pu = estimator.states(feeder, after)
    error_pu = (state - moves.outcome)[:, 66:]
    assert error_pu.std() < 0.0015 < std_pu.min()
    assert np.mean(np.abs(error_pu) < 1.96 * std_pu) > 0.9
