"""AL-SAC behind d3rlpy's interface."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, Self

import torch
from d3rlpy.algos.qlearning.base import QLearningAlgoBase
from d3rlpy.base import DeviceArg, LearnableConfigWithShape, register_learnable
from d3rlpy.constants import ActionSpace
from d3rlpy.dataset import TransitionMiniBatch
from d3rlpy.torch_utility import TorchMiniBatch
from d3rlpy.types import Shape

from voltvar.control.alsac.building import change_modules, paper_modules
from voltvar.control.alsac.change import ChangeImpl
from voltvar.control.alsac.held import HeldImpl
from voltvar.control.alsac.impl import ALSACImpl, ALSACModules
from voltvar.control.alsac.paper_form import PaperFormImpl
from voltvar.control.alsac.settings import ALSACSettings
from voltvar.errors import InputError
from voltvar.files.stored import reading
from voltvar.files.tensors import read_tensors, under, write_tensors
from voltvar.runtime.types import Array

_FORMAT, _VERSION = "voltvar.alsac", 2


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
        config = self._config
        if len(observation_shape) != 1 or not isinstance(observation_size := observation_shape[0], int):
            raise InputError(f"AL-SAC takes vector observations, not of shape {observation_shape}.")
        if config.actor_views is not None and len(config.actor_views) != action_size:
            raise InputError(
                f"actor_views has {len(config.actor_views)} entries. Give one for each of the {action_size} actions."
            )
        if config.critic == "change":
            modules = change_modules(config, observation_size, action_size, self._device)
            form = HeldImpl if config.held_moments else ChangeImpl
            self._impl = form(observation_shape, action_size, modules, config, self._device)
        else:
            modules = paper_modules(config, observation_size, action_size, self._device)
            self._impl = PaperFormImpl(observation_shape, action_size, modules, config, self._device)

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

    def _imitate(self, batch: TransitionMiniBatch, examples: TransitionMiniBatch) -> dict[str, float]:
        """An update of the imitation ablation. It takes a second batch, for which d3rlpy's `update` has no room."""
        assert self._impl is not None
        metrics = self._impl.imitate(self._as_tensors(batch), self._as_tensors(examples))
        self.set_grad_step(self.grad_step + 1)
        return metrics

    def _as_tensors(self, batch: TransitionMiniBatch) -> TorchMiniBatch:
        return TorchMiniBatch.from_batch(
            batch,
            gamma=self.gamma,
            compute_returns_to_go=False,
            device=self._device,
            observation_scaler=self.observation_scaler,
            action_scaler=self.action_scaler,
        )

    def _state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """A checkpoint's header and its arrays. An optimiser's state goes by the numbers of its parameters."""
        tensors = {
            f"{name}.{key}": tensor
            for name, module in self.modules.get_torch_modules().items()
            for key, tensor in module.state_dict().items()
        }
        for name, optimiser in self._optimisers().items():
            for number, state in optimiser.state_dict()["state"].items():
                tensors |= {f"{name}.{number}.{key}": tensor for key, tensor in state.items()}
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
            states = {number: tensors(f"{name}.{number}") for number in stored["param_groups"][0]["params"]}
            stored["state"] = {number: state for number, state in states.items() if state}  # none before a first step
            optimiser.load_state_dict(stored)
        algorithm.set_grad_step(header["grad_step"])
        return algorithm

    def _optimisers(self) -> dict[str, torch.optim.Optimizer]:
        return {"actor_optim": self.modules.actor_optim.optim, "critic_optim": self.modules.critic_optim.optim}
