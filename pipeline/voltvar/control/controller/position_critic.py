"""What a learned controller knows of its tap changers and capacitor banks."""

from dataclasses import dataclass, field

import numpy as np

from voltvar.control.controller.search import SearchModel, ValueNetwork
from voltvar.grid import Feeder
from voltvar.runtime.rows import side_by_side
from voltvar.runtime.types import Array

_HOURS_A_KNOT = 3.0
CLOCK_KNOTS = np.arange(0.0, 24.0, _HOURS_A_KNOT)
_SOFTNESS_PU = 0.002  # of the smooth minimum over a zone's buses
_LEAST_ROOM_PU = -0.5  # keeps the exponential finite


@dataclass(frozen=True, eq=False)
class PositionCritic:
    """A perceptron for the cost of standing at a position: this step's, and γ times all that follows from it.

    It also sees the price of a move, so it holds for a range of prices. A checkpoint has the fields by these names.
    """

    # How its inputs are made. The first two take the observation, the set points and the position, side by side.
    projection: Array  # to the demand's main components, the source's voltage and the position
    by_setpoint: Array  # to what the set points add to the voltages of the buses that have limits
    zones: Array  # for the lower and then the upper limits: each zone's share of each bus
    mean: Array  # of the inputs, like the next
    scale: Array
    by_step: Array  # steppers × inputs: what one step changes

    # Its weights.
    first: Array
    first_bias: Array
    by_price: Array
    second: Array
    second_bias: Array
    last: Array

    # Three single numbers.
    price_mw: Array  # the budget's multiplier: what a move must save, in MW for a step
    step_mw: Array  # about what one step of a stepper changes of the objective
    rounds: Array  # of training in stage one

    # A linear model of the grid.
    device_slope: Array  # buses with limits × groups of devices, in p.u. per MVAr, less what may be wrong with it
    members: Array  # devices × groups
    effect: Array  # of a step on the observation
    doubt_pu: Array  # the uncertainty of that effect on each bus's voltage

    # How it keeps the budgets. Checkpoints of earlier releases have none of these, and the defaults change nothing.
    tolerance_pu: Array = field(default_factory=lambda: np.zeros(()))  # for each bus: an excursion that may be noise
    spread_pu: Array = field(default_factory=lambda: np.zeros(()))  # of each bus's voltage, while set points are held
    room_stds: Array = field(default_factory=lambda: np.zeros(()))  # so many of those make `room_pu`
    keeps_room: Array = field(default_factory=lambda: np.zeros(()))  # if 1, the safety layer keeps that clear too
    surcharge: Array = field(default_factory=lambda: np.ones(()))  # a move must save so many times its price,
    heeds_surplus: Array = field(default_factory=lambda: np.zeros(()))  # and if this is 1, the ledger's surcharge too
    is_in_reach: Array = field(default_factory=lambda: np.ones(()))  # for each bus with limits: 1 if a move can help it
    is_linear: Array = field(default_factory=lambda: np.zeros(()))  # if 1, its weights were worked out, not learned
    joint_steps: Array = field(default_factory=lambda: np.zeros(0))  # moves × steppers: tried beside the single steps

    @property
    def room_pu(self) -> Array:
        """The margin that the devices must be able to keep at a position, beyond that of the safety layer."""
        return self.room_stds * self.spread_pu

    @property
    def price(self) -> float:
        """The price of a move, in units of what a step is worth."""
        return float(self.price_mw / self.step_mw)

    def inputs(
        self, feeder: Feeder, observation: Array, setpoint_mvar: Array, position: Array, vm_pu: Array, hour: Array
    ) -> Array:
        """The demand's components, the source and the position; each zone's room to its limits; and the time of day.

        Each argument has rows, and `vm_pu` is of the buses that have limits.
        """
        known = side_by_side(observation, setpoint_mvar, position)
        idle_pu = vm_pu - known @ self.by_setpoint.T  # as it would be without the devices
        lowest_pu, highest_pu = feeder.min_vm_pu[feeder.limited], feeder.max_vm_pu[feeder.limited]
        room_pu = np.maximum(side_by_side(idle_pu - lowest_pu, highest_pu - idle_pu), _LEAST_ROOM_PU)
        least_room_pu = -_SOFTNESS_PU * np.log(np.exp(-room_pu / _SOFTNESS_PU) @ self.zones.T)
        return (side_by_side(known @ self.projection, least_room_pu, _clock(hour)) - self.mean) * self.scale

    def search_model(self, feeder: Feeder) -> SearchModel:
        single = np.eye(len(feeder.steppers))
        return SearchModel(
            network=ValueNetwork(self.first, self.first_bias, self.by_price, self.second, self.second_bias, self.last),
            inputs_by_step=self.by_step,
            steps=np.vstack([np.zeros(len(single)), single, -single, self.joint_steps.reshape(-1, len(single))]),
            wear=feeder.steppers.wear,
            device_slope=self.device_slope,
            stepper_slope=feeder.metering.split(self.effect).vm_pu[:, feeder.limited].copy(),
            margin_by_step_pu=self.doubt_pu[:, feeder.limited].copy(),
            tolerance_pu=np.broadcast_to(self.tolerance_pu, feeder.n_buses)[feeder.limited],
        )


def _clock(hour: Array) -> Array:
    """The time of day, shared between the two nearest knots. It is all zeros if the hour is NaN."""
    apart = abs(hour - CLOCK_KNOTS)
    nearness = np.maximum(1 - np.minimum(apart, 24 - apart) / _HOURS_A_KNOT, 0.0)
    return np.where(apart < 25, nearness, 0.0)
