"""pandapower's own controllers, at the written settings, against our simulation of them."""

import numpy as np
import pandapower as pp
import pytest

from hand_made_settings import hand_made, study_with_files
from voltvar.control.rivals.curves import Curves
from voltvar.control.settings.bands import Bands
from voltvar.evaluation.local_settings import trace_settings
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

GRID = {
    "devices": [
        {"bus": 17, "min_q_mvar": -0.5, "max_q_mvar": 0.5, "peak_p_mw": 1.0, "night_mode": False},
        {"bus": 24, "min_q_mvar": -0.4, "max_q_mvar": 0.4},
    ],
    "transformer": {
        "vn_hv_kv": 110,
        "sn_mva": 6,
        "vk_percent": 8,
        "vkr_percent": 0.5,
        "tap_steps": 8,
        "tap_step_percent": 1.0,
    },
    "taps": "all",
    "banks": [{"bus": 29, "step_mvar": 0.2, "steps": 3}],
    "max_vm_pu": 1.02,
}
SETTINGS = hand_made(
    Curves(
        np.array([[0.9, 0.98, 1.01, 1.09], [0.94, 0.99, 1.01, 1.06]]),
        np.array([[0.5, 0.1, 0.05, -0.5], [0.4, 0.2, 0.1, -0.4]]),
    ),
    Bands(*np.array([[1.0, 0.02, 0.08, 0, 30], [0.995, 0.014, 0, 0, 60]]).T),
)


def test_pandapower_reproduces_the_score(tmp_path):
    setting = Setting.load(study_with_files(tmp_path, SETTINGS, grid=GRID))
    feeder = setting.feeder
    grid = TrueGrid(feeder, setting.demand, setting.params.true_grid, history=setting.history)
    steps = 96 * 150 + np.arange(0, 96, 6)
    ours = trace_settings(grid, setting, SETTINGS, steps[None])
    net = pp.from_json(tmp_path / "exports/case33bw/settings/settings.json")
    assert {type(each).__module__.partition(".")[0] for each in net.controller.object} == {"pandapower"}
    loss_mw, is_out, position, given_mvar = [], [], [], []
    for step in steps:
        now = grid.conditions(step)
        net.load["p_mw"], net.load["q_mvar"] = now.p_mw + feeder.at_buses(now.device_p_mw), now.q_mvar
        net.sgen["p_mw"] = now.device_p_mw
        pp.runpp(net, run_control=True, numba=False)
        loss_mw.append(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
        is_out.append(not net.res_bus.vm_pu.between(0.95, 1.02).all())
        position.append([net.trafo.tap_pos[0], net.shunt.step[0]])
        given_mvar.append(net.res_sgen.q_mvar.tolist())

    assert np.diff(ours.position, axis=0).any(axis=0).all()  # both have moved
    assert 0 < sum(is_out) < len(steps)
    assert given_mvar[0][0] == 0  # by night
    np.testing.assert_array_equal(position, ours.position)
    np.testing.assert_allclose(given_mvar, ours.setpoint_mvar, atol=1e-3)
    assert loss_mw == pytest.approx(ours.loss_mw, rel=2e-3)
    np.testing.assert_array_equal(is_out, ours.violation_pu > 0)
