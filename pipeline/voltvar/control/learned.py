"""The learned controller: an actor, its safety layer, and the rule for bad measurements."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from voltvar.config.params import SafetyParams
from voltvar.control.decision import CENTRAL_LAYER, LOCAL_LAYER, NO_LAYER, decide
from voltvar.control.features import Features
from voltvar.control.voltage_model import VoltageModel
from voltvar.files.checkpoints import read_checkpoint
from voltvar.files.stored import check_identity, reading
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder
from voltvar.grid.quadratic import inverse_root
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

    def state(self) -> dict[str, Any]:
        return {"safety": self.safety.model_dump(), "activation": self.activation}

    def arrays(self) -> dict[str, Array]:
        """All but the actor, which is stored with its algorithm."""
        return prefixed("features", vars(self.features)) | prefixed("voltage_model", vars(self.voltage_model))

    def policy(self, feeder: Feeder) -> tuple:
        """The scaling and the actor, as `decide` takes them."""
        features, actor, layers = self.features, self.actor, range(len(self.actor) // 2)
        projection = features.view_projection if len(features.views) else features.projection[None]
        weights = [
            projection,
            actor["shortcut"],
            *(actor[f"{kind}_{n}"] for n in layers for kind in ("bias", "weight")),
        ]
        return (
            np.stack([features.mean, features.lowest, features.highest]),
            features.mean_setpoint_mvar + np.zeros(feeder.n_devices),
            features.seen,
            feeder.metering.positions("vm_pu"),
            np.array([projection.shape[2], *(actor[f"bias_{layer}"].shape[2] for layer in layers)]),
            np.hstack([part.reshape(len(projection), -1) for part in weights], dtype=np.float32),
            self.activation == "relu",
            feeder.device_set.limits,
        )

    def layer(self, feeder: Feeder) -> tuple:
        """The safety layer, as `decide` takes it. Local actors each keep their own bus in limits."""
        model, margin_pu = self.voltage_model, self.safety.margin_pu
        return (
            (LOCAL_LAYER if len(self.features.views) else CENTRAL_LAYER) if self.safety.enabled else NO_LAYER,
            feeder.device_bus,
            model.mean_state,
            model.slope,
            model.slope_by_state.reshape(len(model.mean_state), -1),
            inverse_root(model.loss_hessian),
            float(model.move_margin),
            np.stack([feeder.min_vm_pu + margin_pu, feeder.max_vm_pu - margin_pu]),
            feeder.device_set.limits,
        )


class LearnedController:
    """The actor proposes, and the safety layer corrects.

    After each decision, `correction_mvar` and `fell_back` say what happened. With `rng`, the policy is sampled.
    """

    def __init__(self, feeder: Feeder, parts: ControllerParts, rng: np.random.Generator | None = None) -> None:
        self._arguments = np.arange(len(parts.features.seen)), parts.policy(feeder), parts.layer(feeder)
        self._rng, self.fell_back = rng, False
        self._proposal_mvar = self._setpoint_mvar = self._no_noise = np.zeros(feeder.n_devices)

    @property
    def correction_mvar(self) -> Array:
        return self._setpoint_mvar - self._proposal_mvar

    def decide(self, measurement: Measurement) -> Array:
        noise = self._no_noise if self._rng is None else self._rng.standard_normal(len(self._no_noise))
        seen, previous = np.array(measurement.observation, float), np.array(measurement.setpoint_mvar, float)
        self._setpoint_mvar, self._proposal_mvar, self.fell_back = decide(seen, previous, noise, *self._arguments)
        return self._setpoint_mvar


class LayerOnly(LearnedController):
    """The safety layer behind a fixed proposal. With idle devices, it is what the layer does without learning."""

    def __init__(self, feeder: Feeder, parts: ControllerParts, proposal_mvar: Array | None = None) -> None:
        super().__init__(feeder, parts)
        actors, (*policy, _), layer = self._arguments
        no_range = np.stack([feeder.device_set.idle if proposal_mvar is None else proposal_mvar] * 3)
        self._arguments = actors, (*policy, no_range), layer


def load_controller(path: str | Path, feeder: Feeder) -> LearnedController:
    """The controller of a pipeline checkpoint, as it was scored. Needs no torch."""
    return LearnedController(feeder, ControllerParts.load(Path(path), feeder))
