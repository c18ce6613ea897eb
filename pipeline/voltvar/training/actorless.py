"""What stands in an `Agent`'s place on a feeder without devices, whose controller is its position critic."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from voltvar.config import Params
from voltvar.control.controller.parts import ControllerParts
from voltvar.files.checkpoints import Description, read_checkpoint, write_checkpoint
from voltvar.files.stored import reading
from voltvar.grid import Feeder
from voltvar.training.agent import Agent
from voltvar.training.replay import Encoding
from voltvar.training.scalers import Scalers


@dataclass(eq=False)
class ActorlessAgent:
    """It has no actor and no cost critics, so it takes no updates. Its checkpoint holds just the `parts`."""

    parts: ControllerParts
    gamma: float  # the position critic's discount

    @classmethod
    def create(cls, params: Params, scalers: Scalers) -> Self:
        known: dict[str, Any] = {"estimator": scalers.estimator, "knowledge": scalers.knowledge}
        parts = ControllerParts(scalers.features, scalers.voltage_model, {}, params.safety, **known)
        return cls(parts, params.agent.gamma)

    @classmethod
    def load(cls, path: Path, feeder: Feeder) -> Self:
        parts = ControllerParts.load(path, feeder)
        _, state, _ = read_checkpoint(path)
        with reading(path, "checkpoint"):
            return cls(parts, state["gamma"])

    def save(self, path: Path, description: Description, progress: dict[str, Any] | None = None) -> None:
        state = {**self.parts.state(), "gamma": self.gamma, "progress": progress}
        write_checkpoint(path, description, state, self.parts.arrays())

    def encoding(self, feeder: Feeder) -> Encoding:
        return Encoding(feeder, self.parts.features)

    def change(self, **parts: Any) -> None:
        self.parts = replace(self.parts, **parts)

    def take_metrics(self) -> dict[str, float]:
        return {}


def load_agent(path: Path, feeder: Feeder, device: str) -> Agent | ActorlessAgent:
    return Agent.load(path, feeder, device) if feeder.n_devices else ActorlessAgent.load(path, feeder)
