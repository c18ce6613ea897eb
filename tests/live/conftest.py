import time

import numpy as np
import pytest

from voltvar.live.emulator.equipment import Equipment
from voltvar.live.emulator.moving_grid import MovingGrid
from voltvar.live.links.opening import open_link


@pytest.fixture(scope="session")
def make_equipment(setting, true_grid):
    """It goes through the first day, on the clock that it is given."""

    def make(steady_s=time.monotonic, speed=1.0):
        return Equipment(setting.feeder, MovingGrid(true_grid, setting, np.arange(96)[None]), steady_s, speed)

    return make


@pytest.fixture
def equipment(make_equipment):
    return make_equipment()


@pytest.fixture
def link_to(monkeypatch):
    """Opens the link to an address, and closes it after the test."""
    for name in ("USER", "PASSWORD", "CERTIFICATE", "KEY", "SERVER_CERTIFICATE"):
        monkeypatch.delenv(f"VOLTVAR_OPCUA_{name}", raising=False)
    opened = []

    def link_to(address, timeout_s=20.0):
        opened.append(open_link(address.endpoint, timeout_s))
        return opened[-1]

    yield link_to
    for link in opened:
        link.close()
