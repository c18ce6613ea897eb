"""AL-SAC with its scalers and safety layer: what a checkpoint holds."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from d3rlpy.dataset import TransitionMiniBatch

from voltvar.config import Params
from voltvar.control.alsac import ALSAC, ALSACConfig
from voltvar.control.features import Features
from voltvar.control.learned import ControllerParts
from voltvar.control.voltage_model import VoltageModel
from voltvar.errors import InputError, TrainingError
from voltvar.files.checkpoints import Description, read_checkpoint, write_checkpoint
from voltvar.files.stored import reading
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder
from voltvar.runtime.types import Array

_COST_UNIT_PU = 0.01
_WARM_UP_UPDATES = 100
# Half of the meters' stated noise gives most of the robustness, at a quarter of the cost on exact readings.
_NOISE_SHARE = 0.5


@dataclass(eq=False)
class Agent:
    algorithm: ALSAC
    _parts: ControllerParts
    zoom: float = 1.0  # as in `Replay`
    _metrics: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    @classmethod
    def create(
        cls,
        params: Params,
        learner: str,
        features: Features,
        voltage_model: VoltageModel,
        typical_loss_mw: float,
        zoom: float = 1.0,
    ) -> Self:
        agent, n_devices = params.agent, len(voltage_model.slope)
        config = ALSACConfig(
            batch_size=agent.batch_size,
            gamma=agent.gamma,
            actor_hidden_units=params.learner(learner).actor_hidden_units,
            critic_hidden_units=agent.critic_hidden_units,
            activation="silu",
            critic=agent.critic,
            convex_units=max(16, 2 * n_devices),
            shortcut=True,
            actor_views=features.actor_views(),
            actor_input_noise=(_NOISE_SHARE * features.noise).tolist(),
            huber_delta=0.05,
            update_actor_interval=agent.update_actor_interval,
            # With 1 − γ, values keep the size of one step's reward and cost whatever the horizon.
            reward_scale=(1 - agent.gamma) / typical_loss_mw,
            cost_scale=(1 - agent.gamma) / _COST_UNIT_PU,
            initial_lambda=agent.initial_lambda,
            lambda_step=agent.lambda_step,
            augmented=agent.augmented,
            initial_alpha=0.01 * (1 - agent.gamma),
            alpha_step=0.008 / n_devices,
            log_alpha=True,
            target_entropy=agent.target_entropy_per_device * n_devices,
        )
        algorithm = config.create(torch_device(params.device))
        algorithm.create_impl((features.size,), n_devices)
        return cls(algorithm, ControllerParts(features, voltage_model, {}, params.safety), zoom)

    @classmethod
    def load(cls, path: Path, feeder: Feeder, device: str) -> Self:
        parts = ControllerParts.load(path, feeder)
        _, state, arrays = read_checkpoint(path)
        with reading(path, "checkpoint"):
            algorithm = ALSAC._from_state(state["alsac"], under("alsac", arrays), torch_device(device))
            return cls(algorithm, parts, state.get("zoom", 1.0))

    def save(self, path: Path, description: Description, progress: dict[str, Any] | None = None) -> None:
        """`progress` is what the run has found beside the agent, and needs if it is resumed."""
        header, arrays = self.algorithm._state()
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise TrainingError("A weight is not finite.")
        state = {"alsac": header, "safety": self._parts.safety.model_dump(), "zoom": self.zoom, "progress": progress}
        write_checkpoint(path, description, state, prefixed("alsac", arrays) | self._parts.arrays())

    @property
    def parts(self) -> ControllerParts:
        """The controller as it stands. Its actor is a copy, which later updates leave alone."""
        body = self.algorithm.modules.actor.body
        actor: dict[str, Array] = {name: value.detach().cpu().numpy().copy() for name, value in body.named_parameters()}
        return replace(self._parts, actor=actor)

    def change(self, **parts: Any) -> None:
        """Replace the voltage model or the safety settings."""
        self._parts = replace(self._parts, **parts)

    def set_budget(self, per_step_pu: float) -> None:
        self.algorithm.config.cost_budget = per_step_pu / (1 - self.algorithm.gamma)

    def update(
        self,
        batch: TransitionMiniBatch,
        peak_rate: float,
        done: int,
        total: int,
        examples: TransitionMiniBatch | None = None,
    ) -> None:
        """One update, at a learning rate that warms up and then falls in a line to 1% of its peak.

        With `examples`, the actor imitates their actions in place of following the critics.
        """
        rate = peak_rate * min(1.0, (done + 1) / _WARM_UP_UPDATES) * (1 - 0.99 * done / total)
        for optimiser in self.algorithm._optimisers().values():
            optimiser.param_groups[0]["lr"] = rate
        metrics = self.algorithm.update(batch) if examples is None else self.algorithm._imitate(batch, examples)
        for name, value in metrics.items():
            self._metrics[name].append(value)

    def take_metrics(self) -> dict[str, float]:
        """The means over the updates since the last call."""
        means = {name: float(np.mean(values)) for name, values in self._metrics.items()}
        self._metrics.clear()
        return means


def torch_device(name: str) -> str:
    """The device that the parameter `device` stands for."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return "cpu:0"
    index = int(name.partition(":")[2] or 0)
    if index >= torch.cuda.device_count():
        raise InputError(f"params.yaml: `device` is {name}, but torch finds no such GPU. Use cpu or auto.")
    return f"cuda:{index}"


def seeded(*key: int) -> np.random.Generator:
    """Seed torch, and return a generator, for one stretch of training. No random state needs storing."""
    rng = np.random.default_rng(key)
    torch.manual_seed(int(rng.integers(2**63)))
    return rng
