"""Stretches of stage one's days on the twin, under the controller as it stands.

Measured days alone cover few seasons and, with narrow exploration, few actions. An actor also shapes what it sees,
through its last set points, so it must learn on the states that it brings about itself.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.optimise.opf import best_schedule
from voltvar.grid.optimise.planning import explored
from voltvar.history.series import STEPS_PER_DAY, hour_of
from voltvar.runtime.types import Array
from voltvar.simulation.dataset import scattered, simulate_moves
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.family import ModelFamily
from voltvar.simulation.setting import Setting
from voltvar.simulation.transitions import Transitions

_MODELS, _STRETCHES, _STEPS = 4, 192, 4
_SETTLING = {False: 2, True: 8}  # steps before a stretch. Local actors take longer, as they answer each other
# Noise, as shares of the half range: on the set points that carry over, and on the moves that the critics learn from.
_DRIFT, _PROBE = {False: (0.001, 0.2), True: (0.0005, 0.005)}, (0.01, 0.15)  # by whether the actors are local
_PROFILE_NOISE, _MOVED_SHARE, _MOVED_PU = 0.06, 0.02, 0.025
_AT_LIMIT = 0.98
_HARD_SHARE, _NEAR_PU = 0.6, 0.002


class Rehearsal:
    """The few steps that would break the limits decide the scores, so they come up more often."""

    def __init__(self, setting: Setting, family: ModelFamily, twin: PowerFlow) -> None:
        self._setting, self._family, self._days = setting, family, setting.history.days("pretrain")
        self._stretches = min(int(setting.effort * _STRETCHES), self._days.size // _STEPS // _MODELS)
        feeder, beyond_pu = setting.feeder, []
        for day in self._days:
            p_mw, q_mvar = setting.demand.at(day)
            vm_pu = twin.solve(p_mw, q_mvar - feeder.at_buses(feeder.device_set.idle)).vm_pu
            live = feeder.min_vm_pu > 0
            beyond_pu.append([(feeder.min_vm_pu - vm_pu)[:, live].max(axis=1), (vm_pu - feeder.max_vm_pu).max(axis=1)])
        hardness = (np.nan_to_num(np.hstack(beyond_pu)) + _NEAR_PU).clip(0) + 1e-12
        hardness /= hardness.sum(axis=1, keepdims=True) ** 0.5  # the rarer of too low and too high is not drowned
        hardness = (hardness.sum(axis=0) / hardness.sum()).reshape(self._days.shape)
        self._chance = (1 - _HARD_SHARE) / self._days.size + _HARD_SHARE * _ahead(hardness, 1)  # to start a stretch
        self._weight = 1 / (self._days.size * _ahead(self._chance, -1))

    @property
    def size(self) -> int:
        """The rows of all pieces of `moves`."""
        return _MODELS * _STEPS * self._stretches

    def moves(self, parts: ControllerParts, rng: np.random.Generator) -> Iterator[tuple[Transitions, Array]]:
        """A piece for each of a few copies of the model, with the weights that undo its choice of steps."""
        feeder, count = self._setting.feeder, self._stretches
        controller = LearnedController(feeder, parts.for_simulation(feeder))
        settling = _SETTLING[parts.is_local]
        for number in range(_MODELS):
            model, demand = self._family.draw_with(self._varied(rng), rng)
            day, first = np.divmod(rng.choice(self._days.size, count, p=self._chance.ravel()), STEPS_PER_DAY)
            quarters = (first + np.arange(-settling, _STEPS)[:, None]) % STEPS_PER_DAY
            if parts.is_local:
                demand = self._with_source_moved(demand, day, rng)
            previous, chosen = [np.tile(feeder.device_set.idle, (count, 1))], []
            start = Conditions.of(feeder, demand, self._days[day, quarters[0]])
            positions = [explored(start, model, rng).position if parts.position_critic else None]
            for steps in self._days[day, quarters]:
                values = Conditions.of(feeder, demand, steps, positions[-1]).values(model, previous[-1])
                if feeder.meters:
                    values = feeder.metered(values, rng.standard_normal((count, len(feeder.meters.position))))
                decision = controller.decide_rows(values, hour_of(steps))
                chosen.append(decision.setpoint_mvar)
                positions.append(decision.position)
                previous.append(scattered(feeder, chosen[-1], *_DRIFT[parts.is_local], rng))
            steps, weight = (each[day, quarters[settling:]].ravel() for each in (self._days, self._weight))
            before, after = np.vstack(previous[settling:-1]), np.vstack(chosen[settling:])
            position = np.tile(feeder.steppers.start, (len(steps), 1)) if feeder.steppers else None
            position = np.vstack(positions[settling + 1 :]) if parts.position_critic else position  # type: ignore[arg-type]
            safest = _safest(Conditions.of(feeder, demand, steps, position), model, after, parts.is_local)
            tried = scattered(feeder, after, *_PROBE, rng)
            yield simulate_moves(feeder, model, demand, steps, before, tried, safest, number, position), weight

    def _varied(self, rng: np.random.Generator) -> ProfileDemand:
        """Each profile a little larger or smaller, since the days to come hold peaks that these do not."""
        demand = self._setting.demand
        factor = np.exp(_PROFILE_NOISE * rng.standard_normal((len(demand.p_mw), 1)))
        scaled = {name: factor * getattr(demand, name) for name in ("p_mw", "q_mvar", "load_mva", "device_mw")}
        return replace(demand, **scaled)

    def _with_source_moved(self, demand: ProfileDemand, days: Array, rng: np.random.Generator) -> ProfileDemand:
        """On a few days. A local actor would otherwise take such a move for a change of load."""
        source = demand.source(np.arange(len(demand.profiles))) + np.zeros(len(demand.profiles))
        moved = days[rng.random(len(days)) < _MOVED_SHARE]
        source[self._days[moved]] += rng.uniform(-_MOVED_PU, _MOVED_PU, (len(moved), 1))
        return replace(demand, source_factor=source)


def _safest(conditions: Conditions, model: PowerFlow, setpoints: Array, local: bool) -> Array:
    """Set points with the least violation that the actors can be held to. Only a violation takes an OPF.

    Once the device nearest to a violation is at its limit, other local actors cannot see what is missing.
    A higher λ would not mend that, and would cost loss at every other step.
    """
    feeder, safest = conditions.feeder, setpoints.copy()
    vm_pu = conditions.solve(model, setpoints).vm_pu
    rows, idle = ~(feeder.violation_pu(vm_pu) <= 0), np.zeros(feeder.n_buses)
    if local:
        bus = feeder.excursion_pu(vm_pu).argmax(axis=1)
        nearest = model.linearise(idle, idle, feeder.device_bus).sensitivity_pu_per_mvar[bus].argmax(axis=1)
        way = np.sign(feeder.min_vm_pu[bus] - np.take_along_axis(vm_pu, bus[:, None], 1)[:, 0])
        rows &= ~(way * np.take_along_axis(feeder.to_unit(setpoints), nearest[:, None], 1)[:, 0] > _AT_LIMIT)
    safest[rows] = best_schedule(conditions.select(rows), model, tolerance=0.01)
    return safest


def _ahead(by_step: Array, direction: int) -> Array:
    """The mean over a stretch that starts at each step, or with −1 over one that ends there. A day wraps around."""
    return np.mean([np.roll(by_step, -direction * offset, axis=1) for offset in range(_STEPS)], axis=0)
