"""What a learned controller knows of its taps and banks."""

from dataclasses import dataclass

import numpy as np

from voltvar.control.ledger import rules_of
from voltvar.grid import Feeder
from voltvar.runtime.types import Array


@dataclass(frozen=True, eq=False)
class PositionCritic:
    """A perceptron for the cost of standing at a position: this step's, and γ times all that follows from it.

    `stepping.critic_inputs` says what it sees. It also sees the price of a move, so it holds for a range of them.
    """

    projection: Array  # from the observation, the set points and the position
    by_setpoint: Array  # from the same, to what the set points add to the limited buses' voltages
    zones: Array  # for the lower and then the upper limits: each zone's share of each bus
    mean: Array  # of the inputs, like the next
    scale: Array
    by_step: Array  # steppers × inputs
    first: Array
    first_bias: Array
    by_price: Array
    second: Array
    second_bias: Array
    last: Array
    price_mw: Array  # a scalar, like the next. It is the budget's multiplier: what a move must save, in MW for a step
    step_mw: Array  # about what one step of a stepper changes of the objective
    rounds: Array  # that stage one gave it
    device_slope: Array  # limited buses × groups of devices, less what may be wrong with it
    members: Array  # devices × groups
    effect: Array  # of a step on the observation
    doubt_pu: Array  # of that effect on each bus's voltage

    def sight(self, feeder: Feeder) -> tuple:
        """As `critic_inputs` takes it."""
        vm_limits = np.stack([feeder.min_vm_pu[feeder.limited], feeder.max_vm_pu[feeder.limited]])
        return self.projection, self.by_setpoint, vm_limits, self.zones, self.mean, self.scale

    def search(self, feeder: Feeder) -> tuple:
        """As `searched` takes it."""
        unit, voltages_at = np.eye(len(feeder.steppers)), feeder.metering.positions("vm_pu")[feeder.limited]
        network = self.first, self.first_bias, self.by_price, self.second, self.second_bias, self.last
        reach = self.device_slope, self.effect[:, voltages_at].copy(), self.doubt_pu[:, feeder.limited].copy()
        return network, self.by_step, np.vstack([0 * unit[0], unit, -unit]), feeder.steppers.wear, reach

    def stepping(self, feeder: Feeder, plausible: Array) -> tuple:
        """As `stepped` takes it."""
        places = feeder.metering.positions("vm_pu")[feeder.limited], feeder.limited
        own = self.sight(feeder), self.search(feeder), float(self.price_mw / self.step_mw), self.effect, self.doubt_pu
        return plausible, *places, self.members, *own, rules_of(feeder)
