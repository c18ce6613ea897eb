"""The paper's three algorithms, at its settings."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from d3rlpy.algos import DDPGConfig, SACConfig
from d3rlpy.dataset import TransitionMiniBatch
from d3rlpy.models import VectorEncoderFactory
from torch import nn

from voltvar.config.methods import METHODS
from voltvar.config.params import PaperParams
from voltvar.control.alsac import ALSACConfig
from voltvar.control.controller.features import Features
from voltvar.runtime.types import Array


@dataclass(frozen=True, eq=False)
class PaperAlgorithm:
    """d3rlpy's SAC or DDPG on reward − `penalty` × cost, or our AL-SAC, which has no penalty."""

    algorithm: Any
    penalty: float | None
    action_noise: float  # a deterministic actor explores by it

    @classmethod
    def create(cls, method: str, params: PaperParams, features: Features, n_devices: int, device: str) -> Self:
        kind, penalty = (METHODS[method].options[name] for name in ("kind", "penalty"))
        hidden, rate = params.hidden_units, params.learning_rate
        shared: dict[str, Any] = {"batch_size": params.batch_size, "gamma": params.gamma}
        shared |= {"actor_learning_rate": rate, "critic_learning_rate": rate}
        encoders = dict.fromkeys(("actor_encoder_factory", "critic_encoder_factory"), VectorEncoderFactory(hidden))
        config: Any
        if kind == "sac":
            config = SACConfig(
                **shared | encoders, temp_learning_rate=rate, initial_temperature=params.sac_initial_alpha
            )
        elif kind == "ddpg":
            config = DDPGConfig(**shared | encoders)
        else:
            config = ALSACConfig(
                **shared,
                actor_hidden_units=hidden,
                critic_hidden_units=hidden,
                actor_views=features.actor_views(),
                lambda_step=params.multiplier_step,
                alpha_step=params.multiplier_step,
                bfloat16=False,  # the precision that the other two have
            )
        algorithm = config.create(device)
        algorithm.create_impl((features.size,), n_devices)
        return cls(algorithm, penalty, params.ddpg_noise if kind == "ddpg" else 0.0)

    def explore(self, features: Array, rng: np.random.Generator) -> Array:
        """An action in [−1, 1] for one row of features."""
        action = self.algorithm.sample_action(features)[0]
        return np.clip(action + self.action_noise * rng.standard_normal(len(action)), -1, 1)

    def update(self, batch: TransitionMiniBatch) -> dict[str, float]:
        """`batch.rewards` has two columns: reward and cost."""
        if self.penalty is not None:
            batch = replace(batch, rewards=batch.rewards[:, :1] - self.penalty * batch.rewards[:, 1:])
        return dict(self.algorithm.update(batch))

    def actor_arrays(self) -> dict[str, Array]:
        """The deterministic actor, as `ControllerParts` takes it."""
        if self.penalty is None:
            body = self.algorithm.modules.actor.body
            arrays = {name: value.detach().cpu().numpy().copy() for name, value in body.named_parameters()}
        else:
            depth = len(self.algorithm.config.actor_encoder_factory.hidden_units)
            layers = [layer for layer in self.algorithm.impl.policy.modules() if isinstance(layer, nn.Linear)]
            arrays = {}
            for number, layer in enumerate(layers[: depth + 1]):  # the encoder's, and the mean's
                weight, bias = (
                    layer.weight.detach().cpu().numpy().T[None],
                    layer.bias.detach().cpu().numpy()[None, None],
                )
                spread = ((0, 0), (0, 0), (0, weight.shape[2] * (number == depth)))  # outputs that are left at zero
                arrays |= {f"weight_{number}": np.pad(weight, spread), f"bias_{number}": np.pad(bias, spread)}
        outputs = arrays[f"bias_{len(arrays) // 2 - 1}"].shape[2]
        return arrays | {"shortcut": np.zeros((*arrays["weight_0"].shape[:2], outputs), np.float32)}
