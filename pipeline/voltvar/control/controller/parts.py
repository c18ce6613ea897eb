"""What a learned controller has learned: the part of a checkpoint that deciding needs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from voltvar.config.params import SafetyParams
from voltvar.control.controller.features import Features
from voltvar.control.controller.position_critic import PositionCritic
from voltvar.control.controller.proposal import Layer
from voltvar.control.controller.voltage_model import VoltageModel
from voltvar.estimation.estimator import Estimator
from voltvar.estimation.knowledge import Knowledge
from voltvar.files.checkpoints import read_checkpoint
from voltvar.files.stored import check_identity, reading
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder
from voltvar.runtime.types import Array
from voltvar.simulation.calibrated import CalibratedModel


@dataclass(frozen=True, eq=False)
class ControllerParts:
    features: Features
    voltage_model: VoltageModel
    actor: dict[str, Array]  # `shortcut`, and each layer's `weight_<n>` and `bias_<n>`. Empty without devices
    safety: SafetyParams
    activation: str = "silu"
    estimator: Estimator | None = None
    knowledge: Knowledge | None = None
    position_critic: PositionCritic | None = None

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        description, state, arrays = read_checkpoint(path)
        with reading(path, "checkpoint"):
            check_identity(path, description.feeder, feeder.identity())
            estimator, position_critic = under("estimator", arrays), under("position_critic", arrays)
            uncertainty = state.get("uncertainty")
            return cls(
                features=Features(**under("features", arrays)),
                voltage_model=VoltageModel(**under("voltage_model", arrays)),
                actor=under("actor", arrays) or under("alsac.actor.body", arrays),
                safety=SafetyParams(**state["safety"]),
                activation=state.get("activation", cls.activation),
                estimator=Estimator.stored(estimator) if estimator else None,
                knowledge=Knowledge.stored(uncertainty, under("knowledge", arrays)) if uncertainty else None,
                position_critic=PositionCritic(**position_critic) if position_critic else None,
            )

    def calibrated(self, feeder: Feeder) -> CalibratedModel | None:
        """What a calibration had found when this checkpoint was made, if there was one."""
        if self.knowledge is None or self.knowledge.line_scale is None:
            return None
        known = self.knowledge.calibrated(feeder)
        if self.knowledge.posterior is not None:
            return known
        doubt = float(self.voltage_model.move_margin)  # with meters at every bus, this is all that is kept of it
        return replace(known, family=known.family.around(known.model, doubt), sensitivity_doubt=doubt)

    def state(self) -> dict[str, Any]:
        """What a checkpoint's header holds of it."""
        known = {"uncertainty": self.knowledge.uncertainty.model_dump()} if self.knowledge else {}
        return {"safety": self.safety.model_dump(), "activation": self.activation} | known

    def arrays(self) -> dict[str, Array]:
        """A checkpoint's arrays, but for the actor, which is stored with its algorithm."""
        arrays = prefixed("features", vars(self.features)) | prefixed("voltage_model", self.voltage_model.arrays())
        if self.estimator:
            arrays |= prefixed("estimator", self.estimator.arrays())
        if self.position_critic:
            arrays |= prefixed("position_critic", vars(self.position_critic))
        if self.knowledge:
            arrays |= prefixed("knowledge", self.knowledge.arrays())
        return arrays

    @property
    def is_local(self) -> bool:
        """Whether each device has an actor of its own."""
        return len(self.features.views) > 0

    @property
    def checks_readings(self) -> bool:
        """Local actors cannot, since none of them sees the whole feeder."""
        return self.estimator is not None and not self.is_local

    @property
    def layers(self) -> list[Layer]:
        """The actor's, from the first to the last."""
        count = sum(name.startswith("weight_") for name in self.actor)
        return [Layer(self.actor[f"weight_{number}"], self.actor[f"bias_{number}"]) for number in range(count)]

    @property
    def move_price_mw(self) -> float:
        return float(self.position_critic.price_mw) if self.position_critic else 0.0

    def for_simulation(self, feeder: Feeder) -> Self:
        """Simulated meters have no faults to look for, so only a feeder with few of them needs the estimator."""
        return self if feeder.meters else replace(self, estimator=None)

    def exploring(self, spread: float) -> Self:
        """With an actor whose samples have this standard deviation, before its tanh."""
        changed = replace(self, actor={name: array.copy() for name, array in self.actor.items()})
        last = changed.layers[-1]
        for array, value in ((changed.actor["shortcut"], 0.0), (last.weight, 0.0), (last.bias, np.log(spread))):
            _, log_std = np.split(array, 2, axis=-1)
            log_std[:] = value
        return changed
