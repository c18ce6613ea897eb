import numpy as np

from voltvar.control.controller.search import critic_values
from voltvar.training.position_network import PositionNetwork


def test_the_linear_network_is_exactly_linear_at_any_price():
    rng = np.random.default_rng(0)
    slopes, inputs = rng.standard_normal(12), 5 * rng.standard_normal((20, 12))
    network = PositionNetwork.linear(slopes).arrays()
    for price in (0.1, 50.0):
        np.testing.assert_allclose(critic_values(inputs, price, network), inputs @ slopes, atol=1e-4)
