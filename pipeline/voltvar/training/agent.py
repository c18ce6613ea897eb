"""AL-SAC with its scalers and safety layer: what a checkpoint holds."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from d3rlpy.dataset import TransitionMiniBatch

from voltvar.config import Params
from voltvar.config.params import AgentParams
from voltvar.control.alsac import ALSAC, ALSACConfig
from voltvar.control.controller.parts import ControllerParts
from voltvar.errors import InputError, TrainingError
from voltvar.files.checkpoints import Description, read_checkpoint, write_checkpoint
from voltvar.files.stored import reading
from voltvar.files.tensors import prefixed, under
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.goal import Goal
from voltvar.runtime.types import Array
from voltvar.simulation.held import MOMENTS
from voltvar.training.replay import Encoding
from voltvar.training.scalers import Scalers

_COST_UNIT_PU, _MAX_PRICE = 0.01, 30.0
_WARM_UP_UPDATES = 100
_CRITIC_RATE = 4.0  # the critics of change need a larger step than the actor
# Half of the meters' stated noise gives most of the robustness, at a quarter of the cost on exact readings.
_NOISE_SHARE = 0.5


@dataclass(eq=False)
class Agent:
    """The learner, and the parts of a controller that do not learn with it. Its `parts` join the two."""

    algorithm: ALSAC
    _parts: ControllerParts
    zoom: float = 1.0  # the factor on a move's saving, as in `Encoding`
    watched: Array | None = None  # the buses that have a cost critic of change; `None` in the paper's form
    _metrics: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    @classmethod
    def create(cls, params: Params, learner: str, feeder: Feeder, scalers: Scalers) -> Self:
        """An agent that has learned nothing yet."""
        agent, own = params.agent, params.learner(learner)
        n_devices, features = feeder.n_devices, scalers.features
        # With 1 − γ, values that sum a horizon keep the size of one step's reward and cost.
        of_a_step = 1 - agent.gamma if scalers.watched is None else 1.0
        # With few meters an estimate brings its noise along, and a local actor's reading has all of its meter's.
        noise_share = float(len(features.views) > 0) if feeder.meters else _NOISE_SHARE
        config = ALSACConfig(
            batch_size=agent.batch_size,
            gamma=agent.gamma,
            actor_hidden_units=own.actor_hidden_units,
            shortcut=True,
            actor_views=features.actor_views(),
            actor_input_noise=(noise_share * features.noise).tolist(),
            reward_scale=of_a_step / scalers.typical_loss_mw,
            cost_scale=of_a_step / _COST_UNIT_PU,
            initial_lambda=agent.initial_lambda,
            augmented=agent.augmented,
            penalty_weight=own.penalty_weight,
            max_price=max(_MAX_PRICE, own.penalty_weight),
            initial_alpha=0.01 * of_a_step,
            alpha_step=0.008 / n_devices,
            log_alpha=True,
            target_entropy=agent.target_entropy_per_device * n_devices,
            **_critic_settings(agent, feeder, scalers.watched),
        )
        parts = ControllerParts(
            features, scalers.voltage_model, {}, params.safety, config.activation, scalers.estimator, scalers.knowledge
        )
        created = cls(config.create(torch_device(params.device)), parts, scalers.zoom, scalers.watched)
        observation_size, _ = created.encoding(feeder).widths
        created.algorithm.create_impl((observation_size,), n_devices)
        return created

    @classmethod
    def load(cls, path: Path, feeder: Feeder, device: str) -> Self:
        parts = ControllerParts.load(path, feeder)
        _, state, arrays = read_checkpoint(path)
        with reading(path, "checkpoint"):
            algorithm = ALSAC._from_state(state["alsac"], under("alsac", arrays), torch_device(device))
            return cls(algorithm, parts, state.get("zoom", 1.0), arrays.get("watched"))

    def save(self, path: Path, description: Description, progress: dict[str, Any] | None = None) -> None:
        """`progress` is what the run has found beside the agent, and needs if it is resumed."""
        header, arrays = self.algorithm._state()
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise TrainingError("A weight is not finite.")
        state = {"alsac": header, **self._parts.state(), "zoom": self.zoom, "progress": progress}
        watched = {} if self.watched is None else {"watched": self.watched}
        write_checkpoint(path, description, state, prefixed("alsac", arrays) | self._parts.arrays() | watched)

    def encoding(self, feeder: Feeder, twin: PowerFlow | None = None) -> Encoding:
        """How transitions become the rows that this agent learns from."""
        horizon = self.watched is None and self.algorithm.gamma > 0
        estimator = self._parts.estimator if feeder.meters and not self._parts.is_local else None
        return Encoding(
            feeder, self._parts.features, horizon, self.zoom, self.watched, estimator, twin if estimator else None
        )

    @property
    def gamma(self) -> float:
        return float(self.algorithm.gamma)

    @property
    def parts(self) -> ControllerParts:
        """The controller as it stands. Its actor is a copy, which later updates leave alone."""
        return replace(self._parts, actor=self.algorithm.modules.actor.body.arrays())

    def change(self, **parts: Any) -> None:
        """Replace what is not learned, such as the voltage model."""
        self._parts = replace(self._parts, **parts)

    def set_budget(self, goal: Goal, avoidable_pu: float, least_pu: float = 0.0) -> None:
        """Allow a violation of `avoidable_pu` above the least that is possible. Both are means over the steps.

        If the `goal` has a share of the time out of limits, the critics of change are held to that instead.
        """
        config = self.algorithm.config
        if self.watched is None:  # the paper's critics sum the whole cost over the horizon
            config.cost_budget = (avoidable_pu + least_pu) / (1 - config.gamma)
        else:  # the critics of change take the least cost off row by row
            config.cost_budget = goal.aimed_share_out_of_limits or avoidable_pu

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
        modules = self.algorithm.modules
        modules.actor_optim.optim.param_groups[0]["lr"] = rate
        modules.critic_optim.optim.param_groups[0]["lr"] = rate if self.watched is None else _CRITIC_RATE * rate
        metrics = self.algorithm.update(batch) if examples is None else self.algorithm._imitate(batch, examples)
        for name, value in metrics.items():
            self._metrics[name].append(value)

    def take_metrics(self) -> dict[str, float]:
        """The means over the updates since the last call."""
        means = {name: float(np.mean(values)) for name, values in self._metrics.items()}
        self._metrics.clear()
        return means


def _critic_settings(agent: AgentParams, feeder: Feeder, watched: Array | None) -> dict[str, Any]:
    if watched is None:
        own = agent.model_dump(include={"critic", "critic_hidden_units", "update_actor_interval", "lambda_step"})
        return own | {"activation": "silu", "convex_units": max(16, 2 * feeder.n_devices), "huber_delta": 0.05}
    return agent.model_dump(include={"critic", "log_lambda_step"}) | {
        "signal_limits": np.column_stack([feeder.min_vm_pu, feeder.max_vm_pu])[watched].tolist(),
        "idle_action": feeder.to_unit(feeder.device_set.idle).tolist(),
        "convex_units": 24,
        "update_critic_interval": 3,
        "bfloat16": False,
        "held_moments": None if feeder.goal.share_out_of_limits is None else list(MOMENTS),
        "action_ranges": feeder.device_set.has_varying_range,
    }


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
