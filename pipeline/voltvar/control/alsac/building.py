"""New networks, multipliers and optimisers for each form of AL-SAC."""

import copy

import torch
from d3rlpy.optimizers import OptimizerWrapper
from torch import nn

from voltvar.control.alsac.change_critics import ChangeCritics
from voltvar.control.alsac.impl import ALSACModules
from voltvar.control.alsac.networks import PAPER_CRITICS, Actor, ConvexCritics, MLPCritics, Multipliers, StackedMLP
from voltvar.control.alsac.optimiser import RotatedAdam
from voltvar.control.alsac.rows import Layout
from voltvar.control.alsac.settings import ALSACSettings

_FIRST_LOG_STD = -3.0
_MOST_FIRST_ACTION = 0.9  # nearer to ±1, the tanh would leave the actor little gradient
_BFLOAT16_WIDTH = 256  # narrower layers gain less than the conversions cost


def change_modules(config: ALSACSettings, observation_size: int, action_size: int, device: str) -> ALSACModules:
    """For the critics of change. The actor sees the features alone, and starts close around the idle action."""
    assert config.signal_limits is not None
    layout = Layout.of(observation_size, action_size, len(config.signal_limits))
    layout = layout._replace(has_drifts=bool(config.held_moments), has_ranges=config.action_ranges)
    actor = _actor(config, layout.n_features, action_size, bfloat16=False)
    _start_idle(actor, config.idle_action or [0.0] * action_size)
    critics = ChangeCritics(layout, config.convex_units, config.signal_limits, config.signal_reach)
    return ALSACModules(
        actor=actor.to(device),
        critics=critics.to(device),
        target_critics=nn.Module(),
        multipliers=Multipliers(config.initial_lambda, config.initial_alpha, remembers=True),
        actor_optim=_rotated_adam(actor, config.actor_learning_rate),
        critic_optim=_rotated_adam(critics, config.critic_learning_rate),
    )


def paper_modules(config: ALSACSettings, observation_size: int, action_size: int, device: str) -> ALSACModules:
    """For the paper's form."""
    bfloat16 = _bfloat16_is_faster(config, device) if config.bfloat16 is None else config.bfloat16
    actor = _actor(config, observation_size, action_size, bfloat16)
    critics = _paper_critics(config, observation_size, action_size, bfloat16)
    return ALSACModules(
        actor=actor.to(device),
        critics=critics.to(device),
        target_critics=copy.deepcopy(critics).requires_grad_(False),
        multipliers=Multipliers(config.initial_lambda, config.initial_alpha, remembers=False),
        actor_optim=_adam(actor, config.actor_learning_rate),
        critic_optim=_adam(critics, config.critic_learning_rate),
    )


def _actor(config: ALSACSettings, n_features: int, action_size: int, bfloat16: bool) -> Actor:
    """Each network gives a mean and a log standard deviation for each of its actions."""
    views = config.actor_views
    if views is None:
        members, sizes = 1, [n_features, *config.actor_hidden_units, 2 * action_size]
    else:
        members, sizes = action_size, [len(views[0]), *config.actor_hidden_units, 2]
    return Actor(StackedMLP(members, sizes, config.activation, config.shortcut, bfloat16), views)


def _start_idle(actor: Actor, idle_action: list[float]) -> None:
    members = 1 if actor.views is None else len(actor.views)
    mean = torch.tensor(idle_action).clamp(-_MOST_FIRST_ACTION, _MOST_FIRST_ACTION).atanh().view(members, 1, -1)
    log_std = torch.full_like(mean, _FIRST_LOG_STD)
    actor.body.start_at(torch.cat([mean, log_std], dim=2))


def _paper_critics(config: ALSACSettings, observation_size: int, action_size: int, bfloat16: bool) -> nn.Module:
    def body(n_inputs: int, n_outputs: int) -> StackedMLP:
        sizes = [n_inputs, *config.critic_hidden_units, n_outputs]
        return StackedMLP(PAPER_CRITICS, sizes, config.activation, config.shortcut, bfloat16)

    if config.critic == "mlp":
        return MLPCritics(body(observation_size + action_size, 1))
    n_outputs = 2 + config.convex_units  # a level, a log scale, and each unit's offset
    return ConvexCritics(body(observation_size, n_outputs), action_size, config.convex_units)


def _bfloat16_is_faster(config: ALSACSettings, device: str) -> bool:
    native = any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))
    narrowest = min(config.actor_hidden_units + config.critic_hidden_units, default=0)
    return native and device.startswith("cpu") and narrowest >= _BFLOAT16_WIDTH


def _adam(module: nn.Module, learning_rate: float) -> OptimizerWrapper:
    parameters = list(module.parameters())
    return OptimizerWrapper(parameters, torch.optim.Adam(parameters, learning_rate, fused=True), compiled=False)


def _rotated_adam(module: nn.Module, learning_rate: float) -> OptimizerWrapper:
    parameters = list(module.parameters())
    return OptimizerWrapper(parameters, RotatedAdam(parameters, learning_rate), compiled=False)
