"""The fourth step of a decision: the set points that the actor proposes."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.estimate import Situation
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.runtime.rows import any_of, side_by_side
from voltvar.runtime.types import Array

MIN_LOG_STD, MAX_LOG_STD = -9.0, 1.0


class Proposal(NamedTuple):
    setpoint_mvar: Array
    vm_pu: Array  # the voltages that the actor believed, with NaN for the others
    fell_back: Array  # whether an actor lacked a reading, and so held its set points


class Layer(NamedTuple):
    weight: Array
    bias: Array


class Actors(NamedTuple):
    """One central actor, or one local actor for each device. The first axis of each weight counts the actors."""

    plausible: Limits  # of the observation
    centre: Array  # the mean in training of the observation, the set points and the devices' active power
    views: Array  # for each actor, which of those it sees
    projection: Array  # from its view to its features
    hidden_layers: list[Layer]
    activation: Callable[[Array], Array]
    last_layer: Layer
    shortcut: Array  # from the features straight to the outputs
    range_mvar: Limits  # the set points that the actions −1 and 1 stand for

    def only(self, number: int) -> Self:
        """One local actor, for a file of its own. Its action is proposed for every device, and only its own is used."""
        own = [number]
        return self._replace(
            views=self.views[own],
            projection=self.projection[own],
            hidden_layers=[Layer(layer.weight[own], layer.bias[own]) for layer in self.hidden_layers],
            last_layer=Layer(self.last_layer.weight[own], self.last_layer.bias[own]),
            shortcut=self.shortcut[own],
        )


def propose(feeder: Feeder, actors: Actors, situation: Situation, noise: Array) -> Proposal:
    """An actor that lacks a reading, or has one that is implausible, proposes to hold its set points."""
    observation = np.where(actors.plausible.hold(situation.observation), situation.observation, np.nan)
    known = side_by_side(observation, situation.setpoint_mvar, situation.device_p_mw) - actors.centre
    seen = known[:, actors.views]  # rows × actors × readings
    lacks_reading = ~np.isfinite(seen).all(axis=-1)

    mean, log_std = _policy(actors, seen)
    action = np.tanh(mean + np.exp(log_std.clip(MIN_LOG_STD, MAX_LOG_STD)) * noise)
    wanted_mvar = actors.range_mvar.lowest + (action + 1) / 2 * actors.range_mvar.span
    # In training an action beyond what a device can give is cut off. Left in, the safety layer would make up for it.
    wanted_mvar = feeder.device_set.range_at(situation.device_p_mw).clip(wanted_mvar)
    held_mvar = actors.range_mvar.clip(situation.setpoint_mvar)
    return Proposal(
        setpoint_mvar=np.where(lacks_reading, held_mvar, wanted_mvar),
        vm_pu=feeder.metering.split(observation).vm_pu,
        fell_back=any_of(lacks_reading),
    )


def no_proposal(feeder: Feeder, plausible: Limits, situation: Situation, noise: Array) -> Proposal:
    """For a feeder without devices, which has no actor. It still says whether a reading is lost or implausible."""
    observation = np.where(plausible.hold(situation.observation), situation.observation, np.nan)
    return Proposal(situation.setpoint_mvar, feeder.metering.split(observation).vm_pu, any_of(np.isnan(observation)))


def _policy(actors: Actors, seen: Array) -> tuple[Array, Array]:
    """The mean and the log standard deviation of each device's action, before its tanh."""
    features = seen.swapaxes(0, 1).astype(np.float32) @ actors.projection  # actors × rows × features
    hidden = features
    for layer in actors.hidden_layers:
        hidden = actors.activation(hidden @ layer.weight + layer.bias)
    outputs = hidden @ actors.last_layer.weight + actors.last_layer.bias + features @ actors.shortcut

    # An actor gives the means of its devices, and then their log standard deviations.
    n_actors, rows, _ = outputs.shape
    by_kind = outputs.astype(float).reshape((n_actors, rows, 2, -1)).swapaxes(0, 2)  # 2 × rows × actors × devices
    mean, log_std = by_kind.reshape((2, rows, -1))
    return mean, log_std


def silu(values: Array) -> Array:
    return values / (1 + np.exp(-values))


def relu(values: Array) -> Array:
    return np.maximum(values, 0.0)


ACTIVATIONS = {"silu": silu, "relu": relu}
