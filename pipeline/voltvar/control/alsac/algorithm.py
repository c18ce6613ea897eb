"""AL-SAC behind d3rlpy's interface."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, Self

import torch
from d3rlpy.algos.qlearning.base import QLearningAlgoBase
from d3rlpy.base import DeviceArg, LearnableConfigWithShape, register_learnable
from d3rlpy.constants import ActionSpace
from d3rlpy.dataset import TransitionMiniBatch
from d3rlpy.optimizers import OptimizerWrapper
from d3rlpy.torch_utility import TorchMiniBatch
from d3rlpy.types import Shape
from torch import nn

from voltvar.control.alsac.change import ChangeImpl
from voltvar.control.alsac.change_critics import ChangeCritics
from voltvar.control.alsac.impl import ALSACImpl, ALSACModules
from voltvar.control.alsac.networks import Actor, ConvexCritics, MLPCritics, Multipliers, StackedMLP
from voltvar.control.alsac.optimiser import RotatedAdam
from voltvar.control.alsac.settings import ALSACSettings
from voltvar.errors import InputError
from voltvar.files.stored import reading
from voltvar.files.tensors import read_tensors, under, write_tensors
from voltvar.runtime.types import Array

_FORMAT, _VERSION = "voltvar.alsac", 2
_FIRST_LOG_STD = -3.0


@dataclass()
class ALSACConfig(ALSACSettings):
    __doc__ = ALSACSettings.__doc__

    def create(self, device: DeviceArg = False, enable_ddp: bool = False) -> "ALSAC":
        if enable_ddp:
            raise InputError("AL-SAC trains in one process. Leave enable_ddp off.")
        return ALSAC(self, device, enable_ddp)

    @staticmethod
    def get_type() -> str:
        return "alsac"


register_learnable(ALSACConfig)


class ALSAC(QLearningAlgoBase[ALSACImpl, ALSACConfig]):
    """Made by `ALSACConfig.create`.

    d3rlpy's `save` and `load_learnable` work, but use pickle. `save_checkpoint` and
    `load_checkpoint` do not, and also keep `grad_step`.
    """

    def inner_create_impl(self, observation_shape: Shape, action_size: int) -> None:
        config, views = self._config, self._config.actor_views
        if len(observation_shape) != 1 or not isinstance(n_inputs := observation_shape[0], int):
            raise InputError(f"AL-SAC takes vector observations, not of shape {observation_shape}.")
        if views is not None and len(views) != action_size:
            raise InputError(f"actor_views has {len(views)} entries. Give one for each of the {action_size} actions.")

        bfloat16 = self._bfloat16_is_faster() if config.bfloat16 is None else config.bfloat16

        def body(members: int, inputs: int, hidden: list[int], outputs: int) -> StackedMLP:
            return StackedMLP(members, [inputs, *hidden, outputs], config.activation, config.shortcut, bfloat16)

        limits = config.signal_limits or []
        n_inputs -= len(limits) + action_size if limits else 0
        members, seen = (1, n_inputs) if views is None else (action_size, len(views[0]))
        actor = Actor(body(members, seen, config.actor_hidden_units, 2 * action_size // members), views)
        critics: nn.Module
        if limits:
            idle = torch.tensor(config.idle_action or [0.0] * action_size).clamp(-0.9, 0.9).atanh().view(members, 1, -1)
            actor.body.starting_at(torch.cat([idle, torch.full_like(idle, _FIRST_LOG_STD)], dim=2))
            critics = ChangeCritics(n_inputs, action_size, config.convex_units, limits, config.signal_reach)
        elif config.critic == "mlp":
            critics = MLPCritics(body(4, n_inputs + action_size, config.critic_hidden_units, 1))
        else:
            trunk = body(4, n_inputs, config.critic_hidden_units, config.convex_units + 2)
            critics = ConvexCritics(trunk, action_size, config.convex_units)
        modules = ALSACModules(
            actor=actor.to(self._device),
            critics=critics.to(self._device),
            target_critics=(nn.Module() if limits else copy.deepcopy(critics)).requires_grad_(False),
            multipliers=Multipliers(config.initial_lambda, config.initial_alpha, bool(limits)),
            actor_optim=_adam(actor, config.actor_learning_rate, bool(limits)),
            critic_optim=_adam(critics, config.critic_learning_rate, bool(limits)),
        )
        self._impl = (ChangeImpl if limits else ALSACImpl)(
            observation_shape, action_size, modules, config, self._device
        )

    def _bfloat16_is_faster(self) -> bool:
        native = any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))
        narrowest = min(self._config.actor_hidden_units + self._config.critic_hidden_units, default=0)
        return native and self._device.startswith("cpu") and narrowest >= 256

    def get_action_type(self) -> ActionSpace:
        return ActionSpace.CONTINUOUS

    def fit_online(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: d3rlpy's loop would copy the reward into the cost column."""
        raise InputError("d3rlpy's fit_online cannot carry a cost. Call update in a loop of your own.")

    @property
    def modules(self) -> ALSACModules:
        """The networks, multipliers and optimisers."""
        if self._impl is None:
            raise InputError("This AL-SAC has no networks yet. Call fit, build_with_dataset or create_impl.")
        return self._impl.modules

    def save_checkpoint(self, path: str | Path) -> None:
        """Write the settings, networks, multipliers and optimisers as safetensors."""
        header, arrays = self._state()
        write_tensors(Path(path), {"format": _FORMAT, "format_version": _VERSION, **header}, arrays)

    @classmethod
    def load_checkpoint(cls, path: str | Path, device: DeviceArg = False) -> Self:
        with reading(Path(path), "checkpoint"):
            return cls._from_state(*read_tensors(Path(path), _FORMAT, _VERSION), device)

    def _learn(self, batch: TransitionMiniBatch, examples: TransitionMiniBatch | None = None) -> dict[str, float]:
        """As `update`, with no scaler and no copy of the batch. With `examples`, the actor imitates their actions."""
        assert self._impl is not None
        tensors, step = self._tensors(batch), self.grad_step
        metrics = (
            self._impl.update(tensors, step)
            if examples is None
            else self._impl.imitate(tensors, self._tensors(examples))
        )
        self.set_grad_step(step + 1)
        return metrics

    def _tensors(self, batch: TransitionMiniBatch) -> TorchMiniBatch:
        on_cpu, names = self._device.startswith("cpu"), vars(batch).keys() - {"transitions"}
        tensors: dict[str, Any] = {name: torch.from_numpy(getattr(batch, name)) for name in names}
        tensors = tensors if on_cpu else {name: tensor.to(self._device) for name, tensor in tensors.items()}
        return TorchMiniBatch(**tensors, returns_to_go=tensors["rewards"], device=self._device)  # nothing reads those

    def _state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        tensors = {
            f"{name}.{key}": tensor
            for name, module in self.modules.get_torch_modules().items()
            for key, tensor in module.state_dict().items()
        }
        for name, optimiser in self._optimisers().items():
            for position, state in optimiser.state_dict()["state"].items():
                tensors |= {f"{name}.{position}.{key}": tensor for key, tensor in state.items()}
        assert self._impl is not None
        config = LearnableConfigWithShape(self._impl.observation_shape, self._impl.action_size, self._config)
        header = {"algorithm": config.serialize(), "grad_step": self.grad_step}
        return header, {key: tensor.detach().cpu().numpy().copy() for key, tensor in tensors.items()}

    @classmethod
    def _from_state(cls, header: dict[str, Any], arrays: dict[str, Array], device: DeviceArg) -> Self:
        algorithm = LearnableConfigWithShape.deserialize(header["algorithm"]).create(device)
        if not isinstance(algorithm, cls):
            raise ValueError(f"it holds a {type(algorithm).__name__}")

        def tensors(prefix: str) -> dict[str, torch.Tensor]:
            return {key: torch.tensor(array) for key, array in under(prefix, arrays).items()}

        for name, module in algorithm.modules.get_torch_modules().items():
            module.load_state_dict(tensors(name))
        for name, optimiser in algorithm._optimisers().items():
            stored = optimiser.state_dict()
            positions = stored["param_groups"][0]["params"]
            stored["state"] = {position: state for position in positions if (state := tensors(f"{name}.{position}"))}
            optimiser.load_state_dict(stored)
        algorithm.set_grad_step(header["grad_step"])
        return algorithm

    def _optimisers(self) -> dict[str, torch.optim.Optimizer]:
        return {"actor_optim": self.modules.actor_optim.optim, "critic_optim": self.modules.critic_optim.optim}


def _adam(module: nn.Module, rate: float, rotated: bool) -> OptimizerWrapper:
    parameters = list(module.parameters())
    optimiser = RotatedAdam(parameters, rate) if rotated else torch.optim.Adam(parameters, rate, fused=True)
    return OptimizerWrapper(parameters, optimiser, compiled=False)
