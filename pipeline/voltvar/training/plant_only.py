"""AL-SAC from nothing on the plant: no model of the grid, no stage one and no safety layer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from voltvar.config import Params
from voltvar.control.alsac.change_critics import ChangeCritics
from voltvar.control.controller.features import Features
from voltvar.control.controller.learned import LearnedController
from voltvar.control.loop import ControlLoop
from voltvar.errors import TrainingError
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.grid.optimise.quadratic import Program, nearest_in_limits
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, Plant
from voltvar.simulation.dataset import scattered
from voltvar.simulation.transitions import Transitions
from voltvar.training.agent import Agent, seeded
from voltvar.training.measured import MeasuredScore
from voltvar.training.recording import to_transitions
from voltvar.training.replay import Replay, sample
from voltvar.training.scalers import scalers_of

_STAGE = 4
_PROBING_DAYS, _PROBE = 10, (0.01, 0.15)  # a move's size, as a share of the half range
_FIRST_ENTROPY = -2.0  # a device
_DAYS_A_REVIEW = 10


class PlantOnlyRun:
    """Of the feeder it takes the limits and the devices' ranges alone.

    The first days probe around the idle set points, and give the scaling of the readings. After that the actor
    controls, and each evening brings the day's updates.
    """

    agent: Agent

    def __init__(self, params: Params, method: str, feeder: Feeder, days: Array) -> None:
        self._params, self._method, self._feeder = params, method, feeder
        self._rng = seeded(params.seed, _STAGE)
        self._days = self._rng.permutation(days)  # so that the first ones hold all seasons

    def days(self, plant: Plant) -> Iterator[tuple[Transitions, dict[str, float]]]:
        """Learn, and yield what each day measured with its point of the curves."""
        feeder, loop = self._feeder, ControlLoop(self._feeder, plant)
        probing = min(_PROBING_DAYS, max(len(self._days) // 4, 1))
        probed = [loop.run(_Prober(feeder, self._rng), day) for day in self._days[:probing]]
        blank = Features.blank(feeder)
        self.agent = self._new_agent(Transitions.join([to_transitions(day, None, feeder, blank) for day in probed]))
        self._replay = Replay(self._days.size, self.agent.encoding(feeder))
        features = self.agent.parts.features
        for number, day in enumerate(self._days):
            if number < probing:
                steps = probed[number]
            else:
                steps = loop.run(LearnedController(feeder, self.agent.parts, self._rng), day)
            measured = to_transitions(steps, None, feeder, features)
            self._replay.add(measured)
            if number + 1 >= probing:
                self._learn(number + 1, probing)
            yield measured, MeasuredScore.of([steps], feeder, features).figures | self.agent.take_metrics()

    def _new_agent(self, probed: Transitions) -> Agent:
        rows = probed.select(probed.valid)
        if len(rows) < 2:
            raise TrainingError("The plant gave no whole measurement in the first days, so there is nothing to learn.")
        scalers = scalers_of(self._params, self._feeder, rows)
        # A few days of small moves show too little of what a bus's power can be.
        features, is_power = scalers.features, self._feeder.metering.quantity != "vm_pu"
        room = is_power * (features.highest[is_power].max() + 2 * self._feeder.half_range_mvar.sum())
        features = replace(features, lowest=features.lowest - room, highest=features.highest + room)
        agent = Agent.create(self._params, self._method, self._feeder, scalers._replace(features=features))
        agent.set_budget(self._feeder.goal, self._params.budget_pu(self._method))
        agent.algorithm.config.actor_noise_share = 0.0  # what it learns from has the meters' own noise
        return agent

    def _learn(self, days_done: int, probing: int) -> None:
        """Make the evening's updates. Exploration narrows as the days go by."""
        params, algorithm, share = self._params, self.agent.algorithm, days_done / len(self._days)
        entropy = _FIRST_ENTROPY + share * (params.agent.target_entropy_per_device - _FIRST_ENTROPY)
        algorithm.config.target_entropy = entropy * self._feeder.n_devices
        n_days, steps_a_day = self._days.shape
        updates_a_day = steps_a_day * params.finetune.plant_only.updates_per_step
        for update in range(algorithm.grad_step, days_done * updates_a_day):
            batch = sample(self._rng, [(self._replay, algorithm.batch_size)])
            self.agent.update(batch, params.finetune.plant_only.learning_rate, update, n_days * updates_a_day)
        reviews_all = (days_done - probing) % _DAYS_A_REVIEW == 0  # since the critics know more by now
        self._estimate_least_costs(0 if reviews_all else max(self._replay.size - steps_a_day, 0))

    def _estimate_least_costs(self, first: int) -> None:
        """No OPF says which violations could have been avoided, so the cost critics do, for the rows from `first`."""
        replay, critics = self._replay, self.agent.algorithm.modules.critics
        assert isinstance(critics, ChangeCritics)
        recent, device = slice(first, replay.size), critics.middle.device
        observations = torch.from_numpy(replay.observations[recent])
        actions = torch.from_numpy(replay.actions[recent])
        outcome = critics.layout.outcome(torch.from_numpy(replay.rewards[recent]))  # a view of the buffer
        met_pu = _as_array(critics.layout.observation(observations).signals + outcome.signal_changes)
        middle_pu, half_width_pu = _as_array(critics.middle), _as_array(critics.half_width)
        limits_pu = Limits(middle_pu - half_width_pu, middle_pu + half_width_pu)

        violating = np.flatnonzero(~limits_pu.hold(met_pu).all(axis=1))
        observation = critics.layout.observation(observations[violating].to(device))
        slopes = _as_array(critics.signal_slopes(observation, actions[violating].to(device)))
        for row, slope in zip(violating, slopes, strict=True):
            outcome.least_cost[row] = _least_violation_pu(_as_array(actions[row]), met_pu[row], slope, limits_pu)


def _least_violation_pu(action: Array, met_pu: Array, slope: Array, limits_pu: Limits) -> float:
    """The violation that the safest action leaves, if the voltages that `action` met follow these slopes."""
    ones = np.ones(len(action))
    program = Program(action, np.diag(ones), action, met_pu, slope, slope, limits_pu, Limits(-ones, ones))
    safest = nearest_in_limits(program, 0.0)
    vm_pu = met_pu + slope @ (safest.setpoint - action)
    return float(np.abs(vm_pu - limits_pu.clip(vm_pu)).sum())


def _as_array(tensor: torch.Tensor) -> Array:
    return tensor.cpu().numpy().astype(float, order="C")


class _Prober:
    """Makes small random moves around the idle set points."""

    def __init__(self, feeder: Feeder, rng: np.random.Generator) -> None:
        self._feeder, self._rng = feeder, rng

    def decide(self, measurement: Measurement) -> Array:
        return scattered(self._feeder, self._feeder.device_set.idle[None], *_PROBE, self._rng)[0]
