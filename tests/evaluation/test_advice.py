"""The loads' response to voltage against pandapower, and what makes advice supported."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.evaluation.advice import Advice
from voltvar.evaluation.advice_replay import ReplayedDay, player
from voltvar.evaluation.load_response import responding
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.report.advice import figures_of


def supplied_mw(net, source_pu):
    net.ext_grid.vm_pu = source_pu
    pp.runpp(net, numba=False)
    return net.res_ext_grid.p_mw.sum()


@pytest.mark.parametrize(("modelled_percent", "true_percent"), [(0, 100), (100, 0)])
def test_loads_of_another_exponent_draw_what_pandapower_says(setting, modelled_percent, true_percent):
    shares = ["const_z_p_percent", "const_z_q_percent"]
    net = copy.deepcopy(setting.feeder.net)
    net.sgen[["p_mw", "q_mvar"]] = 0.0
    net.load[shares] = float(modelled_percent)
    feeder = Feeder.from_net(copy.deepcopy(net))
    logged_mw = supplied_mw(net, 1.0)
    nominal = net.load.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0.0)

    # The true loads draw the same at the logged voltages.
    at_logged = net.res_bus.vm_pu[net.load.bus].to_numpy()[:, None] ** (true_percent / 50)
    net.load[["p_mw", "q_mvar"]] = net.res_load[["p_mw", "q_mvar"]] / at_logged
    net.load[shares] = float(true_percent)
    true_change_mw = supplied_mw(net, 0.97) - logged_mw

    model, idle = feeder.power_flow(), feeder.device_set.idle
    logged = Conditions(feeder, nominal.p_mw.to_numpy(), nominal.q_mvar.to_numpy())
    advised = replace(logged, source=0.97)
    by_model_mw = advised.solve(model, idle).p_mw[0] - logged_mw
    other = responding(advised, true_percent / 50, logged.solve(model, idle).vm_pu, advised.solve(model, idle).vm_pu)
    # It leaves out that the change of load moves the voltage back a little.
    assert 0.85 < (other.solve(model, idle).p_mw[0] - logged_mw - by_model_mw) / (true_change_mw - by_model_mw) < 1.15


@pytest.fixture
def figures(setting, monkeypatch):
    """Of 100 hours in which the advice surely saves energy."""

    def figures(moves=0.0, hours=0.0, unavoidable_hours=0.0, on_other_loads_mwh=9.0):
        goal = replace(setting.feeder.goal, moves_per_day=6.0, share_out_of_limits=0.01)
        feeder = SimpleNamespace(goal=goal, saves_energy=False, steppers=True)
        monkeypatch.setattr(Advice, "moves_per_day", [0.0, moves])
        out = np.tile([5.0, hours, hours, hours], (8, 1))
        energy_mwh = np.tile([10.0, 9.0, 9.0, on_other_loads_mwh], (8, 1))
        totals = {"energy_mwh": energy_mwh, "violation_pu_hours": out, "hours_out_of_limits": out}
        times = pd.date_range("2024-01-01", periods=400, freq="15min")
        return figures_of(Advice(feeder, times, None, None, None, totals, None, 0, unavoidable_hours), None)

    return figures


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"moves": 5.9, "hours": 0.9}, "would have saved"),
        ({"hours": 3.0, "unavoidable_hours": 2.5}, "would have saved"),
        ({"moves": 37.0}, "37.0 moves a day, and `grid.moves_per_day` allows 6"),
        ({"hours": 3.0}, "out of limits for 3.00% of the time"),
        ({"on_other_loads_mwh": 10.5}, "No saving can be promised"),
    ],
)
def test_advice_is_supported_only_within_its_budgets_and_for_any_loads(figures, changes, reason):
    found = figures(**changes)
    assert found["supported"] == (reason == "would have saved")
    assert reason in found["answer"][0]
    assert "do not cover: a wrong topology" in found["answer"][-1]


def test_grids_played_side_by_side_get_the_controls_that_each_would_alone(setting, pretrained_study):
    feeder, steps = setting.feeder, np.arange(40, 46)
    parts = ControllerParts.load(pretrained_study.learner("alsac").pretrained, feeder)
    now, error = Conditions.of(feeder, setting.demand, steps), np.zeros((len(steps), feeder.places.size))
    days = [ReplayedDay(setting.model.with_line_scale(np.full((2, feeder.n_lines), x)), now, error) for x in (0.8, 1.4)]
    alone = [day.played(LearnedController(feeder, parts), steps / 4, feeder.device_set.idle) for day in days]
    together = player(lambda: LearnedController(feeder, parts), 2)(days, steps / 4, feeder.device_set.idle)
    np.testing.assert_allclose(together, alone, atol=1e-5)
    assert np.abs(alone[0] - alone[1]).max() > 1e-4
