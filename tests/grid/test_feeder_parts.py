"""The parts of a feeder, and the released attributes that stand for their members."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from voltvar.grid import Feeder, benchmark_net
from voltvar.grid.switching import PlantReport
from voltvar.grid.values import ValuePlaces
from voltvar.grid.variants import copied

RELEASED = (
    "aimed_moves_per_day at_buses bus_names bus_text clip control_names control_places demand_terms device_bus "
    "device_set device_vm_limits devices drawn_mw excursion_pu from_net from_unit graph half_range_mvar identity "
    "is_regulated_circuit is_unbalanced limited line_names load load_laws max_q_mvar max_vm_pu metered metering "
    "meters min_q_mvar min_vm_pu moves_per_day n_buses n_devices n_lines net nominal_load_mw objective_mw power_flow "
    "reference_tool save saves_energy source_factor source_vm_pu split_values steppers substations to_unit "
    "value_names value_text violation_pu"
)


@pytest.fixture(scope="module")
def whole():
    return Feeder.from_net(benchmark_net("case33bw"))


def test_a_feeder_and_its_copies_have_the_released_attributes(whole):
    for each in (whole, copy.deepcopy(whole), pickle.loads(pickle.dumps(whole))):
        assert [name for name in RELEASED.split() if not hasattr(each, name)] == []


def test_the_goal_has_the_limits_that_the_constructor_was_given(whole):
    vm_pu = np.full(whole.n_buses, 1.0)
    assert whole.violation_pu(vm_pu) == 0
    tight = replace(whole, min_vm_pu=np.full(whole.n_buses, 1.01))
    assert tight.violation_pu(vm_pu) == pytest.approx(0.01 * whole.n_buses)


def test_values_are_joined_in_the_order_of_their_places():
    places = ValuePlaces(n_readings=3, n_devices=2, n_steppers=1)
    values = places.join(np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([7.0, 8]), position=np.array([[9.0], [10]]))
    np.testing.assert_array_equal(values, [[1, 2, 3, 7, 8, np.nan, np.nan, 9], [4, 5, 6, 7, 8, np.nan, np.nan, 10]])
    assert places.controls.tolist() == [3, 4, 7]
    assert places.device_p_mw.tolist() == [5, 6]


def test_a_few_meters_hide_what_meters_at_every_bus_show(whole):
    table = pd.DataFrame({"bus": [5, 17], "quantity": ["vm_pu", "device_p_mw"], "accuracy": 0.01})
    few = copied(whole, meters=table)
    values = np.ones(whole.places.size)
    assert np.isfinite(whole.metered(values)).all()
    seen = [few.value_names[place] for place in np.flatnonzero(np.isfinite(few.metered(values)))]
    assert seen == ["vm_pu[5]", *(f"setpoint_mvar[{device}]" for device in range(4)), "device_p_mw[0]"]
    assert few.value_bus[few.meter_set.position].tolist() == [5, 17]


def test_a_report_is_compared_with_the_model():
    open_branches = {"line": [7], "switch": []}
    status = PlantReport(lines={7: False}, devices_out=[1]).status(3, open_branches)
    assert status.is_out.tolist() == [False, True, False]
    assert not status.is_switched
    assert PlantReport(lines={7: True}).flags(3, open_branches).tolist() == [0, 0, 0, 1]
