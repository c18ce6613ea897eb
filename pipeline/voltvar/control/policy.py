"""A trained actor as one compiled function, from raw measurements to proposed set points."""

import numpy as np

from voltvar.control.features import Features
from voltvar.grid import Feeder
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

MIN_LOG_STD, MAX_LOG_STD = -9.0, 1.0


class Policy:
    """Gives what `ALSAC.predict` gives on the features, in MVAr, without torch and far sooner.

    `actor` holds the arrays of the actor's `StackedMLP` with a shortcut, and `activation` is `silu` or `relu`.
    """

    def __init__(self, feeder: Feeder, features: Features, actor: dict[str, Array], activation: str) -> None:
        if len(features.views):
            views, projection = features.views, features.view_projection
        else:
            views, projection = np.arange(len(features.mean))[None], features.projection[None]
        layers = range(sum(name.startswith("weight_") for name in actor))
        parts = [projection, actor["shortcut"]]
        parts += [actor[f"{kind}_{layer}"] for layer in layers for kind in ("bias", "weight")]
        self._arguments = (
            views,
            np.stack([features.mean[views], features.lowest[views], features.highest[views]]),
            np.array([projection.shape[2], *(actor[f"bias_{layer}"].shape[2] for layer in layers)]),
            np.hstack([part.reshape(len(views), -1) for part in parts], dtype=np.float32),
            np.stack([feeder.min_q_mvar, feeder.max_q_mvar]),
            activation == "relu",
        )
        self._no_noise = np.zeros(feeder.n_devices)

    def propose(self, observation: Array, noise: Array | None = None) -> Array:
        """Set points in MVAr, and NaN from an actor with a reading that is missing or implausible.

        Standard normal `noise` samples the policy in place of taking its mean.
        """
        return _propose(observation, self._no_noise if noise is None else noise, *self._arguments)


@compiled
def _add_product(outputs: Array, inputs: Array, weights: Array, start: int) -> int:
    """outputs += inputs W, for the matrix stored from `start` on. Returns where it ends."""
    end = start + len(inputs) * len(outputs)
    matrix = weights[start:end].reshape(len(inputs), len(outputs))
    whole = len(inputs) - len(inputs) % 4
    for i in range(0, whole, 4):  # four rows a pass, to store each sum a quarter as often
        a, b, c, d = inputs[i], inputs[i + 1], inputs[i + 2], inputs[i + 3]
        for j in range(len(outputs)):
            outputs[j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for i in range(whole, len(inputs)):
        for j in range(len(outputs)):
            outputs[j] += inputs[i] * matrix[i, j]
    return end


@compiled
def _propose(
    observation: Array,
    noise: Array,
    views: Array,
    readings: Array,
    widths: Array,
    weights: Array,
    limits: Array,
    relu: bool,
) -> Array:
    if len(observation) <= views.max():
        raise ValueError("The observation is too short for this controller.")
    setpoint = np.full(len(noise), np.nan)
    per_actor = widths[-1] // 2
    centred = np.empty(views.shape[1], np.float32)
    for actor in range(len(views)):
        plausible = True
        for k in range(len(centred)):
            reading = observation[views[actor, k]]
            plausible &= readings[1, actor, k] <= reading <= readings[2, actor, k]
            centred[k] = reading - readings[0, actor, k]
        if not plausible:
            continue
        own = weights[actor]
        hidden, outputs = np.zeros(widths[0], np.float32), np.zeros(widths[-1], np.float32)
        position = _add_product(hidden, centred, own, 0)
        position = _add_product(outputs, hidden, own, position)
        for layer in range(1, len(widths)):
            following = own[position : position + widths[layer]].copy()
            position = _add_product(following, hidden, own, position + widths[layer])
            hidden = following
            if layer < len(widths) - 1 and relu:
                hidden = np.maximum(hidden, np.float32(0))
            elif layer < len(widths) - 1:
                for k in range(len(hidden)):
                    hidden[k] /= np.float32(1) + np.exp(-hidden[k])
        for k in range(per_actor):
            device = actor * per_actor + k
            log_std = min(max(outputs[per_actor + k] + hidden[per_actor + k], MIN_LOG_STD), MAX_LOG_STD)
            action = np.tanh(outputs[k] + hidden[k] + np.exp(log_std) * noise[device])
            setpoint[device] = limits[0, device] + (action + 1) / 2 * (limits[1, device] - limits[0, device])
    return setpoint
