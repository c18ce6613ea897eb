"""When a limit excuses a move, and how the ledger holds the budget."""

import numpy as np
import pytest

from voltvar.control.controller.search import SearchModel, SearchStart, ValueNetwork, best_move
from voltvar.control.ledger import Ledger, MoveRules, surcharge
from voltvar.grid.limits import Limits

STEP_PU = 0.00625
TOLERANCE_PU = 0.002


def move(vm_pu, saving=0.0, tolerance_pu=TOLERANCE_PU, times_price=1.0):
    """Of one tap at one bus, whose device can do next to nothing. A step down saves so many times its price."""
    price = 1.0
    linear = np.full(1, 1e3)  # a bias at which the hinge is a straight line of slope 2
    last = np.full(1, saving * price / (1 + price) / 4)
    model = SearchModel(
        network=ValueNetwork(np.ones((1, 1)), linear, np.zeros(1), np.ones((1, 1)), linear, last),
        inputs_by_step=np.ones((1, 1)),
        steps=np.array([[0.0], [1.0], [-1.0]]),
        wear=np.ones(1),
        device_slope=np.full((1, 1), 0.01),
        stepper_slope=np.full((1, 1), STEP_PU),
        margin_by_step_pu=np.zeros((1, 1)),
        tolerance_pu=np.full(1, tolerance_pu),
    )
    start = SearchStart(
        inputs=np.zeros(1),
        price=np.full(1, price),
        surcharge=np.full(1, times_price),
        vm_pu=np.full(1, vm_pu),
        vm_limits_pu=Limits(np.full(1, 0.95), np.full(1, 1.05)),
        setpoint_mvar=np.zeros(1),
        range_mvar=Limits(np.full(1, -1e-4), np.full(1, 1e-4)),
        to_save=Limits(np.full(1, -1.0), np.ones(1)),
        to_hold_limits=Limits(np.full(1, -8.0), np.full(1, 8.0)),
    )
    return best_move(start, model).item()


@pytest.mark.parametrize(("vm_pu", "steps"), [(0.949, 0), (1.051, 0), (0.947, 1), (1.053, -1), (0.943, 2)])
def test_only_an_excursion_beyond_the_noise_forces_a_move_and_that_clears_all_of_it(vm_pu, steps):
    assert move(vm_pu) == steps


def test_with_exact_meters_the_slightest_excursion_forces_a_move():
    assert move(0.9499, tolerance_pu=0.0) == 1


def test_a_saving_may_not_use_the_tolerance():
    assert move(0.951 + STEP_PU, saving=3.0) == -1
    assert move(0.949 + STEP_PU, saving=3.0) == 0


def test_a_surplus_stops_the_moves_that_save_but_not_those_that_the_limits_need():
    rules = MoveRules(*[None] * 5, budget_per_step=6 / 96, most_surplus=36.0)

    def after(surplus_moves):
        return surcharge(Ledger.blank(1)._replace(surplus_moves=np.array([surplus_moves])), rules).item()

    assert move(1.0, saving=1.1, times_price=after(6.0)) == -1
    assert move(1.0, saving=10.0, times_price=after(36.0)) == 0
    assert move(0.947, saving=10.0, times_price=after(36.0)) == 1
