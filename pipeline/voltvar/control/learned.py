"""The learned controller: an actor, its safety layer, and the rule for bad measurements."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from voltvar.config.params import SafetyParams
from voltvar.control.features import Features
from voltvar.control.policy import Policy
from voltvar.control.safety import LocalSafetyLayer, SafetyLayer, VoltageModel
from voltvar.files.checkpoints import read_checkpoint
from voltvar.files.stored import check_identity, reading
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement


@dataclass(frozen=True, eq=False)
class ControllerParts:
    """The part of a checkpoint that deciding needs."""

    features: Features
    voltage_model: VoltageModel
    actor: dict[str, Array]
    safety: SafetyParams
    activation: str = "silu"

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        description, state, arrays = read_checkpoint(path)
        with reading(path, "checkpoint"):
            check_identity(path, description.feeder, feeder.identity())
            return cls(
                Features(**under("features", arrays)),
                VoltageModel(**under("voltage_model", arrays)),
                under("actor", arrays) or under("alsac.actor.body", arrays),
                SafetyParams(**state["safety"]),
                state.get("activation", cls.activation),
            )

    def arrays(self) -> dict[str, Array]:
        """All but the actor, which is stored with its algorithm."""
        return prefixed("features", vars(self.features)) | prefixed("voltage_model", vars(self.voltage_model))

    def layer(self, feeder: Feeder) -> SafetyLayer | LocalSafetyLayer:
        kind = LocalSafetyLayer if len(self.features.views) else SafetyLayer
        return kind(feeder, self.voltage_model, self.safety.margin_pu)


class LearnedController:
    """The actor proposes, and the safety layer corrects.

    An actor with a missing or implausible reading falls back on a safe rule: it holds its set points,
    and the layer corrects them by the voltages that can be trusted. After each decision,
    `correction_mvar` and `fell_back` say what happened. With `rng`, the policy is sampled.
    """

    def __init__(self, feeder: Feeder, parts: ControllerParts, rng: np.random.Generator | None = None) -> None:
        self._feeder, self._rng = feeder, rng
        self._policy = Policy(feeder, parts.features, parts.actor, parts.activation)
        self._layer = parts.layer(feeder) if parts.safety.enabled else None
        self._features, self._first_voltage = parts.features, 2 * feeder.n_buses
        self._proposal_mvar = self._setpoint_mvar = np.zeros(feeder.n_devices)
        self.fell_back = False

    @property
    def correction_mvar(self) -> Array:
        return self._setpoint_mvar - self._proposal_mvar

    def decide(self, measurement: Measurement) -> Array:
        observation, previous_mvar = measurement.observation, measurement.setpoint_mvar
        noise = None if self._rng is None else self._rng.standard_normal(len(previous_mvar))
        proposal_mvar = self._policy.propose(observation, noise)
        self.fell_back = math.isnan(proposal_mvar.dot(proposal_mvar))
        if self.fell_back:
            observation = np.where(self._features.plausible(observation), observation, np.nan)
            proposal_mvar = np.where(np.isnan(proposal_mvar), self._feeder.clip(previous_mvar), proposal_mvar)
        self._proposal_mvar = self._setpoint_mvar = proposal_mvar
        if self._layer is not None:
            self._setpoint_mvar = self._layer.correct(proposal_mvar, observation[self._first_voltage :], previous_mvar)
        return self._setpoint_mvar


class LayerOnly:
    """The safety layer behind an actor that proposes nothing: what the layer does without learning."""

    def __init__(self, feeder: Feeder, parts: ControllerParts) -> None:
        self._layer, self._idle_mvar = parts.layer(feeder), feeder.clip(np.zeros(feeder.n_devices))
        self.correction_mvar = np.zeros(feeder.n_devices)

    def decide(self, measurement: Measurement) -> Array:
        setpoint_mvar = self._layer.correct(self._idle_mvar, measurement.vm_pu, measurement.setpoint_mvar)
        self.correction_mvar = setpoint_mvar - self._idle_mvar
        return setpoint_mvar


def load_controller(path: str | Path, feeder: Feeder) -> LearnedController:
    """The controller of a pipeline checkpoint, as it was scored. Needs no torch."""
    return LearnedController(feeder, ControllerParts.load(Path(path), feeder))
