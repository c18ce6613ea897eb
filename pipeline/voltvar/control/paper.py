"""The paper's three algorithms, at its settings."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from d3rlpy.algos import DDPGConfig, SACConfig
from d3rlpy.dataset import TransitionMiniBatch
from d3rlpy.models import VectorEncoderFactory
from torch import Tensor, nn

from voltvar.config.methods import METHODS
from voltvar.config.params import PaperParams
from voltvar.control.alsac import ALSAC, ALSACConfig
from voltvar.control.controller.features import Features
from voltvar.control.controller.proposal import Layer
from voltvar.runtime.types import Array


@dataclass(frozen=True, eq=False)
class PaperAlgorithm:
    """d3rlpy's SAC or DDPG on reward − `penalty` × cost, or our AL-SAC, which has no penalty."""

    algorithm: Any
    penalty: float | None
    action_noise: float  # a deterministic actor explores by it

    @classmethod
    def create(cls, method: str, params: PaperParams, features: Features, n_devices: int, device: str) -> Self:
        options = METHODS[method].options
        config = _config(options["kind"], params, features)
        algorithm = config.create(device)
        algorithm.create_impl((features.size,), n_devices)
        action_noise = params.ddpg_noise if options["kind"] == "ddpg" else 0.0
        return cls(algorithm, options["penalty"], action_noise)

    def explore(self, features: Array, rng: np.random.Generator) -> Array:
        """An action in [−1, 1] for one row of features."""
        action = self.algorithm.sample_action(features)[0]
        return np.clip(action + self.action_noise * rng.standard_normal(len(action)), -1, 1)

    def update(self, batch: TransitionMiniBatch) -> dict[str, float]:
        """`batch.rewards` has two columns: reward and cost."""
        if self.penalty is not None:
            reward, cost = np.hsplit(batch.rewards, 2)
            batch = replace(batch, rewards=reward - self.penalty * cost)
        return dict(self.algorithm.update(batch))

    def actor_arrays(self) -> dict[str, Array]:
        """The deterministic actor, as `ControllerParts` takes it. Its shortcut is zero, since the paper has none."""
        is_ours = self.penalty is None
        layers = _our_layers(self.algorithm) if is_ours else _d3rlpy_layers(self.algorithm)
        arrays = {}
        for number, layer in enumerate(layers):
            arrays[f"weight_{number}"] = layer.weight
            arrays[f"bias_{number}"] = layer.bias
        n_actors, n_inputs, _ = layers[0].weight.shape
        *_, n_outputs = layers[-1].weight.shape
        return arrays | {"shortcut": np.zeros((n_actors, n_inputs, n_outputs), np.float32)}


def _config(kind: str, params: PaperParams, features: Features) -> SACConfig | DDPGConfig | ALSACConfig:
    shared: dict[str, Any] = {
        "batch_size": params.batch_size,
        "gamma": params.gamma,
        "actor_learning_rate": params.learning_rate,
        "critic_learning_rate": params.learning_rate,
    }
    encoder = VectorEncoderFactory(params.hidden_units)
    if kind == "sac":
        return SACConfig(
            **shared,
            actor_encoder_factory=encoder,
            critic_encoder_factory=encoder,
            temp_learning_rate=params.learning_rate,
            initial_temperature=params.sac_initial_alpha,
        )
    if kind == "ddpg":
        return DDPGConfig(**shared, actor_encoder_factory=encoder, critic_encoder_factory=encoder)
    return ALSACConfig(
        **shared,
        actor_hidden_units=params.hidden_units,
        critic_hidden_units=params.hidden_units,
        actor_views=features.actor_views(),
        lambda_step=params.multiplier_step,
        alpha_step=params.multiplier_step,
        bfloat16=False,  # the precision that the other two have
    )


def _our_layers(algorithm: ALSAC) -> list[Layer]:
    body = algorithm.modules.actor.body
    return [Layer(_copy(weight), _copy(bias)) for weight, bias in zip(body.weights, body.biases, strict=True)]


def _d3rlpy_layers(algorithm: Any) -> list[Layer]:
    """The encoder's layers and the mean's, as a stack of one actor whose log standard deviations are zero."""
    linear = [module for module in algorithm.impl.policy.modules() if isinstance(module, nn.Linear)]
    layers = [Layer(_copy(each.weight).T[None], _copy(each.bias)[None, None]) for each in linear]
    depth = len(algorithm.config.actor_encoder_factory.hidden_units)
    hidden, mean = layers[:depth], layers[depth]
    return [*hidden, Layer(_then_zeros(mean.weight), _then_zeros(mean.bias))]


def _then_zeros(outputs: Array) -> Array:
    return np.concatenate([outputs, np.zeros_like(outputs)], axis=-1)


def _copy(weight: Tensor) -> Array:
    return weight.detach().cpu().numpy().copy()
