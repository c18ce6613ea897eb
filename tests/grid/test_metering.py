import numpy as np
import pytest

from voltvar.config.params import MeterParams
from voltvar.grid import Solution
from voltvar.grid.devices import DeviceSet
from voltvar.grid.metering import Metering

STATE = Solution(*np.arange(9.0).reshape(3, 3))


def test_meters_everywhere_read_p_then_q_then_v():
    metering = Metering.everywhere(3)
    assert metering.read(STATE).tolist() == list(range(9)) and metering.at([2, 0]).tolist() == [2, 5, 8, 0, 3, 6]
    assert metering.split(np.arange(18.0).reshape(2, 9)).q_mvar.tolist() == [[3, 4, 5], [12, 13, 14]]


def test_a_few_meters_are_read_named_and_put_back_in_their_places():
    metering = Metering(np.array(["vm_pu", "p_mw"]), np.array([2, 0]), 3)
    assert metering.read(STATE).tolist() == [8, 0] and metering.names([10, 20, 30]) == ["vm_pu[30]", "p_mw[10]"]
    assert metering.noise(MeterParams(voltage_noise=0.002, power_noise=0.01)).tolist() == [0.002, 0.01]
    np.testing.assert_array_equal(np.concatenate(metering.split(np.array([8.0, 0.0]))), [0, *[np.nan] * 7, 8])
    with pytest.raises(ValueError, match="3 readings came, where 2"):
        metering.split(np.zeros(3))


def test_a_stepped_device_takes_its_nearest_position():
    devices = DeviceSet(np.array([1, 1]), np.array([-1.0, 0.0]), np.array([1.0, 1.2]), np.array([0.0, 0.3]), 3)
    np.testing.assert_allclose(devices.clip(np.array([[0.41, 0.41], [5, 5]])), [[0.41, 0.3], [1, 1.2]])
    assert devices.at_buses(np.array([0.5, 0.25])).tolist() == [0, 0.75, 0]
