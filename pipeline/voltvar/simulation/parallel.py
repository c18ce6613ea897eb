"""The decentralised control problem as a PettingZoo parallel environment."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from voltvar.errors import InputError
from voltvar.runtime.types import Array
from voltvar.simulation.environment import VoltVarEnv
from voltvar.simulation.zones import zone_views

__all__ = ["VoltVarParallelEnv"]

_Infos = dict[str, dict[str, Any]]


class VoltVarParallelEnv(ParallelEnv):
    """An agent a device, named `device_<sgen index>`. All share `env`'s reward and cost.

    An agent observes P, Q and V of its own bus, followed by those of each bus up to `zone_hops`
    branches away. `state()` is the whole observation, for central critics.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "voltvar_v0", "render_modes": []}
    render_mode = None

    def __init__(self, env: VoltVarEnv, zone_hops: int = 0) -> None:
        self._env = env
        self.possible_agents = [f"device_{sgen}" for sgen in env.feeder.devices.index]
        self.agents: list[str] = []
        self._views = dict(zip(self.possible_agents, zone_views(env.feeder, zone_hops), strict=True))
        self.state_space = env.observation_space
        self.observation_spaces = {name: Box(-np.inf, np.inf, view.shape) for name, view in self._views.items()}
        self.action_spaces = {name: Box(-1.0, 1.0, (1,)) for name in self.possible_agents}
        self._state = np.zeros(len(env.feeder.metering), np.float32)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def state(self) -> Array:
        return self._state.copy()

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Array], _Infos]:
        self._state, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(), {name: dict(info) for name in self.agents}

    def step(
        self, actions: dict[str, Array]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], _Infos]:
        names = self.possible_agents
        if missing := [name for name in names if name not in actions]:
            raise InputError(f"Every agent acts at every step, but there is no action for {', '.join(missing)}.")
        self._state, reward, terminated, truncated, info = self._env.step(np.hstack([actions[name] for name in names]))
        if terminated or truncated:
            self.agents = []
        return (
            self._observations(),
            dict.fromkeys(names, reward),
            dict.fromkeys(names, terminated),
            dict.fromkeys(names, truncated),
            {name: dict(info) for name in names},
        )

    def _observations(self) -> dict[str, Array]:
        return {name: self._state[view] for name, view in self._views.items()}
