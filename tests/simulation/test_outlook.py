import pytest

from helpers import small_params
from voltvar.grid import Feeder, benchmark_net
from voltvar.history import assign_profiles
from voltvar.simulation.outlook import outlook
from voltvar.simulation.setting import Setting


@pytest.mark.parametrize(
    ("range_mvar", "min_vm_pu", "useless"), [(1e-4, 0.8, True), (1e-4, 0.95, True), (1.0, 0.8, False)]
)
def test_devices_that_can_gain_next_to_nothing_are_warned_of(setting, range_mvar, min_vm_pu, useless):
    devices = [{"bus": 29, "min_q_mvar": -range_mvar, "max_q_mvar": range_mvar}]
    params = small_params(grid={"devices": devices, "min_vm_pu": min_vm_pu})
    assign_profiles(net := benchmark_net("case33bw", params.grid))
    gain, *warnings = outlook(Setting(params, Feeder.from_net(net), setting.history))
    assert (float(gain.split("save ")[1].split("%")[0]) < 0.1) == useless
    assert any("next to nothing" in warning for warning in warnings) == useless
