"""The safety layer's model of a feeder with many devices."""

import numpy as np

from voltvar.config import GridParams
from voltvar.control.controller.voltage_model import VoltageModel
from voltvar.grid import Feeder, benchmark_net
from voltvar.grid.conditions import Conditions


def test_with_many_devices_a_few_components_give_the_sensitivities_and_are_stored():
    devices = [{"bus": 1 + number % 32, "min_q_mvar": -0.05, "max_q_mvar": 0.05} for number in range(64)]
    feeder = Feeder.from_net(benchmark_net("case33bw", GridParams(devices=devices)))
    flow, rng = feeder.power_flow(), np.random.default_rng(0)
    load_mw = rng.uniform(0, 0.2, (120, 1)) * (np.arange(feeder.n_buses) > 0)
    now, setpoint_mvar = Conditions(feeder, load_mw, load_mw / 2), feeder.from_unit(rng.uniform(-1, 1, (120, 64)))
    fitted = VoltageModel.fit(feeder, flow, now.values(flow, setpoint_mvar)[:100], 0.1)
    model = VoltageModel(**fitted.arrays())
    assert model.slope_by_state.shape == (8, 64, feeder.n_buses)

    vm_pu, unseen_mvar = now.solve(flow, setpoint_mvar).vm_pu[100:], setpoint_mvar[100:]
    found = model.slope_halfway(feeder.device_bus, vm_pu, unseen_mvar, unseen_mvar)
    true = [now.select(row).linearise(flow, setpoint_mvar[row]).sensitivity_pu_per_mvar.T for row in range(100, 120)]
    assert abs(found - true).max() < 0.2 * abs(model.slope - true).max()
